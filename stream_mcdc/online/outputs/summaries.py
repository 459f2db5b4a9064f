"""A stream model's clusters as a whole: their names, their centers, and what `describe` gives."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.arrays import FREE, LIVE, RETIRED
from stream_mcdc.core.incremental.cells import END
from stream_mcdc.core.tables import MASS, Rows, summed, tally
from stream_mcdc.description import Clusters, Description, describe, level_index
from stream_mcdc.encoding.quantities import as_floats
from stream_mcdc.encoding.schema import Kind
from stream_mcdc.naming import cluster_names
from stream_mcdc.online.outputs.answers import read_cells
from stream_mcdc.online.state.model import StreamState
from stream_mcdc.online.state.views import (
    as_table,
    cells_by_feature,
    level_labels,
    numbers_of,
    numeric_cells,
    value_codes,
)


def _tables(state: StreamState, labels: np.ndarray, pending: bytes = b"") -> tuple[np.ndarray, ...]:
    """The slots that are part of a cluster, the clusters' ids, and their tables at their faded sizes.

    `labels` are by slot. Records that wait for their mini-batch count where the model labels them.
    """
    micro, n_codes = state.micro, len(state.book.values)
    slots = np.flatnonzero((micro["role"] != FREE) & ((micro["role"] != RETIRED) | (micro["size"] > 0)))
    ids, groups = np.unique(labels[slots], return_inverse=True)
    if not len(ids):
        return slots, ids, np.zeros((n_codes, 0))
    sizes = np.maximum(micro["size"][slots] / state.run["growth"], 1e-12)
    scaled = state.arrays.counts[slots, :n_codes].T * (sizes / np.maximum(state.masses[slots], 1e-300))
    pairs = np.frombuffer(pending).reshape(-1, 2)
    weights = pairs[pairs[:, 0] == END, 1]
    codes, best = read_cells(state, pending, len(weights))
    waiting = tally(Rows(codes.astype(np.uint32), weights), ids.searchsorted(labels[best]), len(ids), n_codes)
    return slots, ids, summed(np.ascontiguousarray(scaled), groups) + waiting


def names(state: StreamState, pending: bytes) -> dict[int, str]:
    levels, answer = level_labels(state)
    (_, ids, tables), (book, _, keep) = (
        _tables(state, levels[answer], pending),
        as_table(state, state.sample.codes[:0]),
    )
    return dict(zip(ids.tolist(), cluster_names(book, tables[keep], ids) if len(ids) else (), strict=True))


def centers(state: StreamState) -> dict[int, dict[Hashable, float]]:
    """Each cluster's mean record: the mean of a numeric field, and the share of an item or of a category."""
    book, labels, means, sampled = state.book, state.micro["label"][state.micro["answers_as"]], {}, None
    _, ids, tables = _tables(state, labels)
    for name, feature in book.features.items() if len(ids) else ():
        own = value_codes(feature)
        values = [book.values[code] for code in own]
        if feature.type.kind is Kind.ID:
            continue
        if feature.type.kind.has_items or (
            feature.edges is None and np.isnan(as_floats(values, "number")).any()
        ):
            for code, value in zip(own, values, strict=True):
                means[value if name == book.pool else f"{name}_{value}"] = tables[code] / tables[MASS]
            continue
        codes, middles = numbers_of(book, feature, feature.type.unit)
        sums, counts = np.outer(middles, np.full(len(ids), 1e-9)), np.full((len(codes), len(ids)), 1e-9)
        if feature.edges is not None:  # a bin stands for the mean of the cluster's sampled numbers in it
            sampled = sampled or cells_by_feature(state)
            cells = numeric_cells(book, feature, sampled[feature.index], feature.type.unit)
            cells = cells.take(np.isfinite(cells.numbers))
            places = cells.codes - feature.first_bin, ids.searchsorted(labels[state.owners[cells.rows]])
            np.add.at(sums, places, cells.numbers)
            np.add.at(counts, places, 1.0)
            sums, counts = (each + 1e-6 * each.sum(axis=1, keepdims=True) for each in (sums, counts))
        means[name] = (sums / counts * tables[codes]).sum(axis=0) / np.maximum(
            tables[codes].sum(axis=0), 1e-300
        )
    rows = np.array(list(means.values())).reshape(len(means), len(ids)).T.tolist()
    return {id_: dict(zip(means, row, strict=True)) for id_, row in zip(ids.tolist(), rows, strict=True)}


def description(state: StreamState, level: int | None, pending: bytes, **facts: Any) -> Description:
    levels, answer = level_labels(state)
    index = answer if level is None else level_index(level, len(levels))
    slots, ids, tables = _tables(state, levels[index], pending)
    rows = np.flatnonzero(np.isin(state.owners, slots))
    book, codes, keep = as_table(state, state.sample.codes[rows])
    first = slots[np.unique(levels[index, slots], return_index=True)[1]]
    parents = levels[index + 1, first] if index + 1 < len(levels) else None
    labels = ids.searchsorted(levels[index][state.owners[rows]]).astype(np.int32)
    sizes, live = [len(set(each)) for each in levels[:, slots].tolist() if each], state.slots(LIVE).tolist()
    is_structured = len(live) > 1 and any(
        state.distinction_of(slot, state.nearest(slot), has_passed=True) > 0 for slot in live
    )
    result = describe(
        book,
        Clusters(ids, tables[keep], parents, codes, labels),
        kind="stream",
        structured=is_structured,
        level=index,
        level_sizes=sizes,
        stage_sizes=sizes,
        events=[event._asdict() for event in state.identity.events],
        **facts,
    )
    for cluster in result["clusters"]:
        members = state.micro[slots[levels[index, slots] == cluster["id"]]]
        cluster |= _when_seen(members[members["role"] == LIVE] if LIVE in members["role"] else members)
    return result


def _when_seen(members: np.ndarray) -> dict[str, Any]:
    """As numbers of records from 1, and as seconds from 1970 if records had times."""
    first, last = float(members["first_time"].min()), float(members["last_time"].max())
    return {
        "first_seen": int(members["first_seen"].min()) + 1,
        "last_seen": int(members["last_seen"].max()) + 1,
        "first_time": first if np.isfinite(first) else None,
        "last_time": last if np.isfinite(last) else None,
    }
