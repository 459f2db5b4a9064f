"""The numeric fields of a stream: their bins, their ranges, and which of them are clocks."""

from collections.abc import Hashable

import numpy as np

from stream_mcdc.encoding.bins import ordered_edges
from stream_mcdc.encoding.schema import FEW_VALUES, Kind
from stream_mcdc.online.columns.kinds import NO_EDGES, Types
from stream_mcdc.online.state.model import StreamState
from stream_mcdc.online.state.views import Cells, numeric_cells

CLOCK = "it rises or falls with the stream, as a clock does"
_OUT_OF_RANGE = 0.02  # of the sampled numbers call for new bins, as do half in the outer bins...
_MORE_ENTROPY = 0.1  # ...which must tell this many nats more of a number
_BLOCKS = 8


def is_clock(numbers: np.ndarray, seen_at: np.ndarray) -> bool:
    """Whether numbers follow the stream. Blocks are compared, so jitter and interleaving do not hide it."""
    if len(numbers) < 4 * _BLOCKS or len(np.unique(numbers)) <= FEW_VALUES:
        return False
    size = len(numbers) // _BLOCKS
    blocks = np.sort(numbers[np.argsort(seen_at, kind="stable")][: size * _BLOCKS].reshape(_BLOCKS, size))
    blocks = blocks if blocks[0, size // 2] < blocks[-1, size // 2] else blocks[::-1]
    middles = blocks[:, size // 2]
    return bool((middles[1:] > middles[:-1]).all() and blocks[0, size * 3 // 4] < middles[-1])


def new_edges(
    state: StreamState, sampled: list[Cells], types: Types, looked_at: dict[Hashable, int]
) -> dict[Hashable, np.ndarray]:
    """The bins that should change. It also renews ranges, and adds clocks that come or go to `types`."""
    book, edges = state.book, {}
    for name, feature in book.features.items():
        type_ = types.get(name, feature.type)
        if feature.edges is None and type_.kind is not Kind.NUMBER:
            continue
        cells = numeric_cells(book, feature, sampled[feature.index], type_.unit)
        cells = cells.take(np.isfinite(cells.numbers))
        numbers = cells.numbers
        if feature.edges is None:
            edges[name] = NO_EDGES
        elif type_.kind is not Kind.ID and len(numbers) < 4 * looked_at.get(name, 0):
            low, high = state.ranges.get(name, (0.0, 0.0))
            is_in_range = np.count_nonzero((numbers < low) | (numbers > high)) <= _OUT_OF_RANGE * len(numbers)
            n_outer = np.count_nonzero(
                (cells.codes == feature.first_bin) | (cells.codes == feature.first_bin + len(feature.edges))
            )
            if is_in_range and 2 * n_outer <= len(numbers):
                continue
        if not len(numbers):
            continue
        looked_at[name] = len(numbers)
        state.set_range(name, float(numbers.min()), float(numbers.max()))
        if not type_.is_declared and is_clock(numbers, state.sample.rows["seen_at"][cells.rows]):
            if type_.kind is not Kind.ID:
                types[name] = type_._replace(kind=Kind.ID, reason=CLOCK)
        elif name not in state.config.columns.bins:
            if type_.kind is Kind.ID:
                types[name] = type_._replace(kind=Kind.NUMBER, reason="it holds many different numbers")
            fresh = ordered_edges(numbers, np.ones(len(numbers)), type_.unit)
            if (
                feature.edges is None
                or _entropy(numbers, fresh) > _entropy(numbers, feature.edges) + _MORE_ENTROPY
            ):
                edges[name] = fresh
    return edges


def _entropy(numbers: np.ndarray, edges: np.ndarray) -> float:
    shares = np.bincount(edges.searchsorted(numbers, "right")) / len(numbers)
    return float(-shares[shares > 0] @ np.log(shares[shares > 0]))
