"""The coarser levels, which group the clusters ever more broadly."""

import numpy as np

from stream_mcdc.core.discovery import coarser_k
from stream_mcdc.core.evidence import Merger
from stream_mcdc.core.incremental.arrays import LIVE
from stream_mcdc.core.tables import MASS, prior_from, summed
from stream_mcdc.online.state.model import StreamState

_COMPARED_CODES = 256  # the commonest values, by which whole clusters are ranked


def merger(state: StreamState, slots: np.ndarray, groups: np.ndarray) -> Merger:
    """Ranks the pairs among groups of micro-clusters by likeness. Tables count at their faded sizes."""
    book, a = state.book, state.arrays
    weights, values = a.features["weight"][: max(len(book.features), 1)], a.values[1 : len(book.values)]
    totals = values["total"] * (weights[values["feature"]] > 0)
    codes = np.r_[MASS, np.sort(np.argsort(-totals, kind="stable")[:_COMPARED_CODES]) + 1]
    unit = state.run["unit"]
    scale = np.maximum(state.micro["size"][slots], unit) / np.maximum(state.masses[slots], 1e-300) / unit
    tables = summed(a.counts[np.ix_(slots, codes)].T * scale, groups)
    return Merger(tables, prior_from(tables.sum(axis=1), book.feature_of[codes], len(weights), weights))


def make_levels(state: StreamState) -> None:
    """Merge the clusters level by level. A coarser cluster goes by the id of its oldest member."""
    live, coarser = state.slots(LIVE), []
    ids, groups = np.unique(state.micro["label"][live], return_inverse=True)
    merging = merger(state, live, groups) if len(ids) > 2 else None
    while merging and merging.k > 2:
        parents = merging.absorb(coarser_k(merging.k, 2))
        coarser.append(np.zeros(len(state.micro), np.int64))
        coarser[-1][live] = ids[np.unique(parents, return_index=True)[1]][parents][groups]
    state.coarser = np.array(coarser, np.int64).reshape(len(coarser), len(state.micro))
