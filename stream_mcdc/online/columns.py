"""What a stream's columns are, as they show it bit by bit: kinds, bins and clocks, and what to let go."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from stream_mcdc.core.tables import MISSING
from stream_mcdc.encoding.bins import ordered_edges
from stream_mcdc.encoding.codebook import Codebook, Feature
from stream_mcdc.encoding.columns import Declared
from stream_mcdc.encoding.counts import ValueCounts
from stream_mcdc.encoding.quantities import as_floats
from stream_mcdc.encoding.schema import FEW_VALUES, MIN_ID_VALUES, ColumnType, Kind, Summary, infer, infer_all
from stream_mcdc.encoding.values import key_of, short
from stream_mcdc.errors import InputError
from stream_mcdc.limits import MAX_ITEMS, MAX_VALUES
from stream_mcdc.online.change_types import Change, Recode, Retype
from stream_mcdc.online.state import StreamState

MAX_CODES = 200_000  # values of all features together
USUAL_FEATURES = 1024  # the fields that are kept, or twice as many as a usual record has
_ID_VALUES = 512  # that an id-like field keeps, to show it if they do start to repeat
_FADED = 0.05  # of one record's weight
_WORTH_SWEEPING = 0.1  # of the codes
_WARN_AFTER = 1024  # records; among fewer, a field with many values looks like an id
_OUT_OF_RANGE = 0.02  # of the sampled numbers call for new bins...
_MORE_ENTROPY = 0.1  # ...which must tell this many nats more of a number
_BLOCKS = 8
CLOCK = "it rises or falls with the stream, as a clock does"
_NO_EDGES = np.empty(0)


def first_type(
    name: Hashable, value: Any, declared: Declared | None, state: StreamState
) -> tuple[ColumnType, np.ndarray | None]:
    """A new field's type, from its first value, and its bin edges if it is numeric."""
    settings, book = state.config.columns, state.book
    may_be_item = book.pool is not None and name not in settings.feature_weights
    try:
        type_ = infer(name, Summary(ValueCounts([value], np.ones(1)), 1 + may_be_item, declared), settings)
    except InputError:  # the first value of a declared column may be a marker such as "?"
        type_ = infer(name, Summary(ValueCounts([], np.ones(0)), 1, declared), settings)
    if declared is not None and type_.kind is Kind.CATEGORY:
        type_ = type_._replace(is_declared=True)
    return type_, settings.bins.get(name, _NO_EDGES) if type_.kind is Kind.NUMBER else None


def is_clock(numbers: np.ndarray, seen_at: np.ndarray) -> bool:
    """Whether numbers follow the stream. Blocks are compared, so jitter and interleaving do not hide it."""
    if len(numbers) < 4 * _BLOCKS or len(np.unique(numbers)) <= FEW_VALUES:
        return False
    size = len(numbers) // _BLOCKS
    blocks = np.sort(numbers[np.argsort(seen_at, kind="stable")][: size * _BLOCKS].reshape(_BLOCKS, size))
    blocks = blocks if blocks[0, size // 2] < blocks[-1, size // 2] else blocks[::-1]
    middles = blocks[:, size // 2]
    return bool((middles[1:] > middles[:-1]).all() and blocks[0, size * 3 // 4] < middles[-1])


class ColumnReview:
    """Gathers summaries for the schema, and proposes another codebook when the present one will not do."""

    def __init__(self, state: StreamState) -> None:
        self._state = state
        self.looked_at: dict[Hashable, int] = {}  # how many values or numbers a feature had then
        self.warned: set[Hashable] = set()

    def changes(self, thorough: bool) -> Iterator[Change]:
        """A `thorough` review looks at every column again."""
        state, book = self._state, self._state.book
        if thorough:
            self.looked_at.clear()
        totals = state.arrays.counts.sum(axis=0)[: len(book.values)]
        types = self._new_types(totals)
        numbers = self._numbers(types)
        edges, ranges = self._new_edges(types, numbers)
        keep, kept_features = self._worth_keeping(totals, types)
        has_items = any(type_.kind is Kind.ITEM for type_ in types.values())
        is_reordered = not state.config.columns.ordinal.keys().isdisjoint(types)
        if edges or has_items or is_reordered or not keep.all() or not kept_features.all():
            yield _recode(state, types, edges, numbers, keep, kept_features)
            self.looked_at = {name: n for name, n in self.looked_at.items() if name in state.book.features}
            self.warned &= state.book.features.keys()
            types = {}
        yield Retype(types, {name: each for name, each in ranges.items() if name in state.book.features})
        if thorough or state.now >= _WARN_AFTER:
            self._warn()

    def _new_types(self, totals: np.ndarray) -> dict[Hashable, ColumnType]:
        state, book, settings = self._state, self._state.book, self._state.config.columns
        n_rows, summaries = totals[MISSING], {}
        n_values = np.bincount(book.feature_of[1:], minlength=len(book.features)).tolist()
        per_record = state.run["weight_seen"] / max(state.now, 1)
        for name, feature in book.features.items():
            n, before, kind = n_values[feature.index], self.looked_at.get(name, 0), feature.type.kind
            is_settled = kind is Kind.SET or (kind is Kind.CATEGORY and feature.type.is_declared)
            if is_settled or feature.edges is not None or feature.type.order:
                continue
            if n == 1 or kind is Kind.ID or (n != before if n <= 2 * FEW_VALUES else n > 2 * before):
                self.looked_at[name] = n
                codes = sorted(set(feature.codes.values()) - {feature.absent})
                counts = ValueCounts([book.values[code] for code in codes], totals[codes] / per_record)
                if n > 1 or (codes and key_of(counts.values[0], False) == 1):
                    summaries[name] = Summary(counts, n_rows / per_record)
        types = {}
        for name, summary in summaries.items():
            try:
                types[name] = infer(name, summary, settings)
            except InputError as error:
                if name not in self.warned:
                    self.warned.add(name)
                    state.notices.append(str(error))
        items = [name for name, type_ in types.items() if type_.kind is Kind.ITEM]
        if items and book.pool is None:  # whether a column is an item also depends on the others
            types = infer_all({name: summaries[name] for name in types}, settings)
        return {
            name: type_
            for name, type_ in types.items()
            if not type_.kind.has_items  # cells that were counted whole cannot be taken apart
            and (type_.kind is not Kind.NUMBER or len(summaries[name].counts.values) >= MIN_ID_VALUES)
            and (type_ != book.features[name].type or name in settings.ordinal)
        }

    def _numbers(self, types: dict[Hashable, ColumnType]) -> np.ndarray:
        """The number in each cell of the reservoir, NaN where there is none or none is wanted."""
        state, book, n = self._state, self._state.book, len(self._state.owners)
        of_code, is_bin = np.full(len(book.values), np.nan), np.zeros(len(book.values), bool)
        for name, feature in book.features.items():
            if feature.edges is not None:
                is_bin[feature.bin_codes] = True
            elif name in types and types[name].kind is Kind.NUMBER:
                own = sorted(set(feature.codes.values()))
                of_code[own] = as_floats([book.values[code] for code in own], types[name].unit)
        if not is_bin.any() and np.isnan(of_code).all():
            return np.full(state.sample.codes[:n].shape, np.nan)
        codes = state.sample.codes[:n]
        return np.where(is_bin[codes], state.sample.numbers[:n], of_code[codes])

    def _new_edges(
        self, types: dict[Hashable, ColumnType], numbers: np.ndarray
    ) -> tuple[dict[Any, Any], ...]:
        """New bins and ranges. A feature that is, or is no more, a clock goes into `types`."""
        state, book, settings = self._state, self._state.book, self._state.config.columns
        edges, ranges = {}, {}
        rows, columns = np.isfinite(numbers).nonzero()
        owners = book.feature_of[state.sample.codes[rows, columns]].astype(np.int16)
        ranked = np.argsort(owners, kind="stable")
        starts = np.r_[0, np.bincount(owners, minlength=len(book.features)).cumsum()].tolist()
        rows, cells = rows[ranked], numbers[rows, columns][ranked]
        for name, feature in book.features.items():
            type_, part = types.get(name, feature.type), slice(*starts[feature.index : feature.index + 2])
            own = cells[part]
            if feature.edges is None and type_.kind is Kind.NUMBER:
                edges[name] = _NO_EDGES
            elif feature.edges is None or not len(own):
                continue
            elif type_.kind is not Kind.ID and len(own) < 4 * self.looked_at.get(name, 0):
                low, high = state.ranges.get(name, (0.0, 0.0))
                if np.count_nonzero((own < low) | (own > high)) <= _OUT_OF_RANGE * len(own):
                    continue
            if len(own):
                self.looked_at[name], ranges[name] = len(own), (float(own.min()), float(own.max()))
            if not type_.is_declared and is_clock(own, state.sample.rows["seen_at"][rows[part]]):
                if type_.kind is not Kind.ID:
                    types[name] = type_._replace(kind=Kind.ID, reason=CLOCK)
            elif name not in settings.bins:
                if type_.kind is Kind.ID:
                    types[name] = type_._replace(kind=Kind.NUMBER, reason="it holds many different numbers")
                fresh = ordered_edges(own, np.ones(len(own)))
                if (
                    feature.edges is None
                    or _entropy(own, fresh) > _entropy(own, feature.edges) + _MORE_ENTROPY
                ):
                    edges[name] = fresh
        return edges, ranges

    def _worth_keeping(self, totals: np.ndarray, types: dict[Hashable, ColumnType]) -> tuple[np.ndarray, ...]:
        """Marks the codes and features that stay: not what has faded, nor the lightest beyond a limit."""
        state, book = self._state, self._state.book
        feature_of, faded = book.feature_of, _FADED * state.run["weight_seen"] / max(state.now, 1)
        is_loose = np.ones(len(totals), bool)
        is_loose[MISSING] = False
        for feature in book.features.values():
            if feature.edges is not None:
                is_loose[feature.bin_codes] = False
            elif feature.type.order:
                is_loose[feature.ranked] = False
            is_loose[feature.absent] = False
        drop = is_loose & (totals < faded)
        if drop.sum() < _WORTH_SWEEPING * len(totals):
            drop[:] = False
        sizes = np.bincount(feature_of[is_loose], minlength=len(book.features)).tolist()
        for name, feature in book.features.items():
            kind = types.get(name, feature.type).kind
            limit = MAX_ITEMS if kind is Kind.SET else _ID_VALUES if kind is Kind.ID else MAX_VALUES
            if sizes[feature.index] > limit * 1.25 and not feature.absent:
                drop |= _beyond(totals, is_loose & (feature_of == feature.index), limit)
        if len(totals) > 0.75 * MAX_CODES:
            drop |= _beyond(totals, is_loose & ~drop, MAX_CODES // 2)
        present = np.bincount(feature_of[1:], totals[1:], len(book.features))
        is_free = np.array([not (f.absent or f.type.kind is Kind.ID) for f in book.features.values()], bool)
        gone = is_free & (present < faded)
        if len(gone) > USUAL_FEATURES:
            usual_width = int(present.sum() / totals[MISSING])
            gone |= _beyond(present, is_free & ~gone, max(USUAL_FEATURES, 2 * usual_width))
        return ~drop, ~gone

    def _warn(self) -> None:
        for name, feature in self._state.book.features.items():
            if feature.type.kind is Kind.ID and name not in self.warned:
                self.warned.add(name)
                self._state.notices.append(
                    f"Field {short(name)} is left out as id-like: {feature.type.reason}. Ignore it to "
                    "silence this, or declare it categorical or numeric to use it."
                )


def _entropy(numbers: np.ndarray, edges: np.ndarray) -> float:
    shares = np.bincount(edges.searchsorted(numbers, "right")) / max(len(numbers), 1)
    return float(-shares[shares > 0] @ np.log(shares[shares > 0]))


def _beyond(weights: np.ndarray, among: np.ndarray, limit: int) -> np.ndarray:
    """Marks the lightest of `among` that exceed the limit; of equals, the oldest."""
    index, marked = np.flatnonzero(among), np.zeros(len(weights), bool)
    marked[index[np.argsort(weights[index], kind="stable")[: max(len(index) - limit, 0)]]] = True
    return marked


def _ranked(book: Codebook, feature: Feature) -> list[int]:
    codes = sorted(set(feature.codes.values()))
    numbers = as_floats([book.values[code] for code in codes], feature.type.unit).tolist()
    return [
        code for _, code in sorted(pair for pair in zip(numbers, codes, strict=True) if pair[0] == pair[0])
    ]


def bin_middles(edges: np.ndarray) -> np.ndarray:
    """A number in each bin, to stand for cells whose own is not known."""
    if not len(edges):
        return np.zeros(1)
    middles = edges[:-1] / 2 + edges[1:] / 2
    return np.r_[
        np.nextafter(edges[0], -np.inf), np.where(middles < edges[1:], middles, edges[:-1]), edges[-1]
    ]


def numbers_of(book: Codebook, feature: Feature, unit: Any) -> tuple[np.ndarray, np.ndarray]:
    """A feature's codes that stand for numbers, and a number for each."""
    if feature.edges is not None:
        middles = bin_middles(feature.edges)
        return feature.first_bin + np.arange(len(middles)), middles
    codes = np.array(sorted(set(feature.codes.values())), np.int64)
    numbers = as_floats([book.values[code] for code in codes.tolist()], unit)
    return codes[~np.isnan(numbers)], numbers[~np.isnan(numbers)]


def _recode(
    state: StreamState,
    types: dict[Hashable, ColumnType],
    edges: dict[Hashable, np.ndarray],
    numbers: np.ndarray,
    keep: np.ndarray,
    kept_features: np.ndarray,
) -> Recode:
    old, items = state.book, [name for name, type_ in types.items() if type_.kind is Kind.ITEM]
    kept_features[[old.features[name].index for name in items]] = False
    keep = keep & kept_features[old.feature_of] if len(kept_features) else keep
    binned = {}
    for name in edges:
        feature = old.features[name]
        if kept_features[feature.index]:
            binned[name] = numbers_of(old, feature, types.get(name, feature.type).unit)
            keep[binned[name][0] if feature.edges is None else feature.bin_codes] = False
    keep[MISSING] = True
    book, new_code = old.select(keep, kept_features), np.where(keep, np.cumsum(keep) - 1, MISSING)
    for name, feature in book.features.items():
        feature.type = types.get(name, feature.type)
        if name in binned:
            feature.edges = None
            book.set_edges(feature, edges[name])
            new_code[binned[name][0]] = feature.bin(binned[name][1])
        elif name in types and feature.edges is None:
            feature.ranked = _ranked(book, feature) if feature.type.kind is Kind.ORDERED else []
    if items and book.pool is None:
        book.add_pool(types[items[0]].reason, old.features)
    for name in items:
        pool = book.features[book.pool]
        new_code[list(old.features[name].codes.values())] = book.code(pool, name) or book.add_value(
            pool, name
        )
    old_codes = state.sample.codes[: len(numbers)]
    codes, has_number = new_code[old_codes].astype(np.int32), ~np.isnan(numbers)
    owners = np.where(has_number, old.feature_of[old_codes], -1) if binned else old_codes
    for name in binned:
        own = owners == old.features[name].index
        codes[own] = book.features[name].bin(numbers[own])
    return Recode(book, new_code, codes, np.where(has_number, numbers, 0.0))
