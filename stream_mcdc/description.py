"""Clusters in words: what `describe` returns, read out of the count tables."""

from collections.abc import Hashable
from html import escape
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.core.mixture import misfit
from stream_mcdc.core.similarity import feature_weights
from stream_mcdc.core.tables import MASS, present_weight, value_shares
from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.errors import InputError
from stream_mcdc.naming import MIN_CONTRAST, cluster_names

N_DISTINCTIVE = 8
N_REPRESENTATIVES = 3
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
    inside, outside = (each / np.maximum(each[MASS], 1e-9) for each in (tables, others))
    contrast = (inside - outside) * (others[MASS] > 1e-9)
    weights = feature_weights(tables, feature_of, d)
    present = present_weight(tables, feature_of, d)
    typicality = misfit(clusters.codes, clusters.labels, shares)
    sets = [feature.index for feature in book.features.values() if feature.type.kind.has_items]
    in_set = np.flatnonzero(np.isin(feature_of[1:], sets)) + 1  # several items may set a cluster apart
    purity = shares.copy()
    purity[in_set] = np.minimum(inside[in_set], 1)
    titles = cluster_names(book, tables, clusters.ids, clusters.codes, clusters.labels)
    profiles = []
    for c, id_ in enumerate(clusters.ids.tolist()):
        typical = [v for v in _best_of_each(shares[:, c], feature_of) if present[feature_of[v], c] > 0]
        items = in_set[np.argsort(-contrast[in_set, c], kind="stable")[:N_DISTINCTIVE]].tolist()
        candidates = dict.fromkeys([*_best_of_each(contrast[:, c], feature_of), *items])
        marks = sorted(candidates, key=lambda v: -contrast[v, c])
        members = np.flatnonzero(clusters.labels == c)
        profiles.append(
            {
                "id": id_,
                "name": titles[c],
                "size": float(tables[MASS, c]),
                "share": float(tables[MASS, c] / max(tables[MASS].sum(), 1e-300)),
                "parent": None if clusters.parents is None else int(clusters.parents[c]),
                "typical": {names[feature_of[v]]: book.values[v] for v in typical},
                "purity": {names[feature_of[v]]: float(purity[v, c]) for v in typical},
                "distinctive": [
                    {
                        "feature": names[feature_of[v]],
                        "value": book.values[v],
                        "share": min(1.0, float(inside[v, c])),
                        "share_elsewhere": min(1.0, float(outside[v, c])),
                    }
                    for v in marks[:N_DISTINCTIVE]
                    if contrast[v, c] >= MIN_CONTRAST
                ],
                "weights": dict(zip(names, weights[:, c].tolist(), strict=False)),
                "representatives": _first_distinct(
                    book, clusters.codes[members[np.argsort(-typicality[members])]]
                ),
            }
        )
    return profiles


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
