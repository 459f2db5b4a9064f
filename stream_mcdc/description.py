"""Clusters in words: what `describe` returns, read out of the count tables."""

from collections.abc import Hashable
from html import escape
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.core.mixture import misfit
from stream_mcdc.core.similarity import feature_weights
from stream_mcdc.core.tables import MASS, present_weight, value_shares
from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.encoding.schema import Kind
from stream_mcdc.errors import InputError
from stream_mcdc.naming import MIN_CONTRAST, cluster_names, templates, wording_around

N_DISTINCTIVE = 8
N_REPRESENTATIVES = 3
N_SHARES = 12  # values of each feature: those with the highest share in some cluster
_SUMMARY_CLUSTERS = 20


class Clusters(NamedTuple):
    """The clusters of one level, and some of their rows."""

    ids: np.ndarray
    tables: np.ndarray
    parents: np.ndarray | None
    codes: np.ndarray
    labels: np.ndarray  # each row's place among the clusters


class Description(dict[str, Any]):
    """A plain dict that prints, and shows in a notebook, as a short summary."""

    def _summary(self) -> tuple[str, list[tuple[str, str, str]], str]:
        sizes = " > ".join(map(str, self["level_sizes"])) or "none yet"
        clusters = "1 cluster" if self["n_clusters"] == 1 else f"{self['n_clusters']} clusters"
        records = "1 record" if self["n_seen"] == 1 else f"{self['n_seen']:,} records"
        title = f"{clusters} in {records}; levels: {sizes}"
        if self["n_seen"] and not self.get("structured", True):
            title += "; no cluster structure found"
        largest = sorted(self["clusters"], key=lambda cluster: -cluster["size"])[:_SUMMARY_CLUSTERS]
        rows = [(str(cluster["id"]), f"{cluster['share']:.1%}", cluster["name"]) for cluster in largest]
        left_out = self["n_clusters"] - len(rows)
        return title, rows, f"and {left_out} smaller" if left_out else ""

    def __str__(self) -> str:
        title, rows, rest = self._summary()
        return "\n".join(
            [title, *(f"{id_:>5} {share:>7}  {name}" for id_, share, name in rows), rest]
        ).rstrip()

    def _repr_html_(self) -> str:
        title, rows, rest = self._summary()
        body = "".join(
            f"<tr><td>{id_}</td><td>{share}</td><td style='text-align:left'>{escape(name)}</td></tr>"
            for id_, share, name in rows
        )
        head = "<tr><th>cluster</th><th>share</th><th style='text-align:left'>name</th></tr>"
        return f"<div><p>{escape(title)}</p><table>{head}{body}</table><p>{rest}</p></div>"


def level_index(level: Any, n_levels: int) -> int:
    """A level counted from the finest or, if negative, from the coarsest."""
    if not isinstance(level, int | np.integer) or not -n_levels <= level < n_levels:
        raise InputError(f"There is no level {level!r}: the model has {n_levels}, counted from 0.")
    return int(level) % n_levels


def describe(book: Codebook, clusters: Clusters, **facts: Any) -> Description:
    """`facts` about the model, and a profile of each cluster."""
    profiles = _profiles(book, clusters) if len(clusters.ids) else []
    return Description(
        **facts,
        n_clusters=len(profiles),
        features=list(book.features),
        columns=_columns(book),
        clusters=profiles,
        shares=_shares(book, clusters.tables) if profiles else [],
    )


def _columns(book: Codebook) -> list[dict[str, Any]]:
    """What each column was taken for, and why."""
    used = [
        {
            "name": name,
            "kind": str(feature.type.kind),
            "reason": "; ".join(filter(None, [feature.type.reason, feature.weight_reason])),
            "weight": feature.weight,
        }
        for name, feature in book.features.items()
    ]
    return used + [
        {"name": n, "kind": "id", "reason": why, "weight": 0.0} for n, why in book.left_out.items()
    ]


def _profiles(book: Codebook, clusters: Clusters) -> list[dict[str, Any]]:
    tables, feature_of, names = clusters.tables, book.feature_of, list(book.features)
    d = max(len(names), 1)
    shares = value_shares(tables, feature_of, d)
    others = np.maximum(tables.sum(axis=1, keepdims=True) - tables, 0)
    # Contrasts are over all rows, not those that have the feature: having it at all can set a cluster apart.
    inside, outside = (np.minimum(each / np.maximum(each[MASS], 1e-9), 1) for each in (tables, others))
    contrast = (inside - outside) * (others[MASS] > 1e-9)
    weights = feature_weights(tables, feature_of, d)
    present = present_weight(tables, feature_of, d)
    typicality = misfit(clusters.codes, clusters.labels, shares)
    in_set, in_text = (_codes_of_kind(book, kind) for kind in (Kind.SET, Kind.TEXT))
    purity = np.where((in_set | in_text)[:, None], inside, shares)
    items = np.flatnonzero(in_set)  # several items of one set may set a cluster apart
    titles, all_templates = cluster_names(book, tables, clusters.ids), templates(book, tables)

    def value_and_share(v: int, c: int, share: float) -> tuple[Any, float]:
        """A token of a text stands for the cluster's template or, without one, for the wording around it."""
        if not in_text[v]:
            return book.values[v], float(share)
        template = all_templates[c].get(feature_of[v])
        if template and inside[v, c] >= template.share - 1e-9:
            return template.text, template.share
        return wording_around(book, tables[:, c], v), float(share)

    profiles = []
    for c, id_ in enumerate(clusters.ids.tolist()):
        commonest = [v for v in _best_of_each(shares[:, c], feature_of) if present[feature_of[v], c] > 0]
        typical = {names[feature_of[v]]: value_and_share(v, c, purity[v, c]) for v in commonest}
        best_items = items[np.argsort(-contrast[items, c], kind="stable")[:N_DISTINCTIVE]].tolist()
        candidates = dict.fromkeys([*_best_of_each(contrast[:, c], feature_of), *best_items])
        marks = sorted(candidates, key=lambda v: -contrast[v, c])[:N_DISTINCTIVE]
        members = np.flatnonzero(clusters.labels == c)
        profiles.append(
            {
                "id": id_,
                "name": titles[c],
                "size": float(tables[MASS, c]),
                "share": float(tables[MASS, c] / max(tables[MASS].sum(), 1e-300)),
                "parent": None if clusters.parents is None else int(clusters.parents[c]),
                "typical": {name: value for name, (value, _) in typical.items()},
                "purity": {name: share for name, (_, share) in typical.items()},
                "distinctive": [
                    {
                        "feature": names[feature_of[v]],
                        "value": value,
                        "share": share,
                        "share_elsewhere": float(outside[v, c]),
                    }
                    for v in marks
                    if contrast[v, c] >= MIN_CONTRAST
                    for value, share in [value_and_share(v, c, inside[v, c])]
                ],
                "weights": dict(zip(names, weights[:, c].tolist(), strict=False)),
                "representatives": _first_distinct(
                    book, clusters.codes[members[np.argsort(-typicality[members])]]
                ),
            }
        )
    return profiles


def _codes_of_kind(book: Codebook, kind: Kind) -> np.ndarray:
    """[code]: whether it belongs to a feature of that kind."""
    marks = np.isin(
        book.feature_of, [each.index for each in book.features.values() if each.type.kind is kind]
    )
    marks[MASS] = False
    return marks


def _shares(book: Codebook, tables: np.ndarray) -> list[dict[str, Any]]:
    """Each feature's main values, in its own order, with their share of all records and of each cluster's."""
    totals, names = tables.sum(axis=1), list(book.features)
    inside = np.minimum(tables / np.maximum(tables[MASS], 1e-300), 1)
    codes = np.flatnonzero((totals[1:] > 0) & ~_codes_of_kind(book, Kind.TEXT)[1:]) + 1
    codes = codes[np.lexsort((-inside.max(axis=1)[codes], book.feature_of[codes]))]
    owners = book.feature_of[codes]
    codes = codes[np.arange(len(codes)) - owners.searchsorted(owners) < N_SHARES]
    rank = np.zeros(len(tables), int)
    for feature in book.features.values():
        rank[feature.ranked] = np.arange(-len(feature.ranked), 0)
    codes = codes[np.lexsort((codes, rank[codes], book.feature_of[codes]))]
    overall = np.minimum(totals[codes] / totals[MASS], 1).tolist()
    return [
        {"feature": names[book.feature_of[v]], "value": book.values[v], "all": share, "clusters": own}
        for v, share, own in zip(codes.tolist(), overall, inside[codes].tolist(), strict=True)
    ]


def _best_of_each(scores: np.ndarray, feature_of: np.ndarray) -> list[int]:
    """The code with the highest score in each feature, in the order of the features."""
    ranked = np.lexsort((-scores[1:], feature_of[1:])) + 1
    return ranked[np.flatnonzero(np.diff(feature_of[ranked], prepend=-1))].tolist()


def _first_distinct(book: Codebook, codes: np.ndarray) -> list[dict[Hashable, Any]]:
    found: dict[bytes, np.ndarray] = {}
    for row in codes:
        found[row.tobytes()] = row
        if len(found) == N_REPRESENTATIVES:
            break
    return [book.decode(row) for row in found.values()]
