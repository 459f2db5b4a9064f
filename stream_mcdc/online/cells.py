"""From records and frames to the cells that the kernels read, giving codes to what is new on the way.

Codes are given in the order of the records, and within one in the order of the features, so the chunks
that the records come in make no difference.
"""

import struct
from collections.abc import Hashable
from itertools import repeat
from operator import itemgetter
from typing import Any

import numpy as np

from stream_mcdc.core.records import END, NO_TIME, TIME, TRAILER
from stream_mcdc.core.tables import MASS
from stream_mcdc.encoding.codebook import Codebook, Feature
from stream_mcdc.encoding.columns import Column, Declared
from stream_mcdc.encoding.frames import Frame, plain_record
from stream_mcdc.encoding.packer import Packer, packer
from stream_mcdc.encoding.quantities import as_float, as_floats
from stream_mcdc.encoding.schema import Kind
from stream_mcdc.encoding.values import items_of, key_of, order, plain
from stream_mcdc.limits import MAX_FEATURES
from stream_mcdc.online.columns import MAX_CODES, first_type
from stream_mcdc.online.state import StreamState

_QUICK_WIDTH = 256
_QUICK_SHARE = 0.001  # of the records must have a field for the quick path to look it up
_TRAILER = struct.Struct("=dddd")


def with_trailer(packed: bytes, weight: float, time: float) -> bytes:
    return packed[: -_TRAILER.size] + _TRAILER.pack(END, weight, TIME, time)


class _LenientCodes(dict[Any, float]):
    """A field's codes, which takes any valid value. One without a code gets 0, and is noted in `unseen`."""

    def __init__(self, codes: dict[Any, float], book: Codebook, name: Hashable, unseen: list[Any]) -> None:
        super().__init__(codes)
        self._book, self._name, self._feature, self._unseen = book, name, book.features[name], unseen

    def __missing__(self, given: Any) -> float:
        if (value := plain(given, self._name)) is None:
            return self[None]
        if not (code := self._book.code(self._feature, value)):
            self._unseen.append((self._name, self._feature, value))
        return code


class Encoder:
    def __init__(self, state: StreamState) -> None:
        self._state, self._settings = state, state.config.columns
        self._lookups: dict[Hashable, tuple[dict[Any, float], _LenientCodes]] = {}
        self._layout: object = None
        self._unseen: list[tuple[Hashable, Feature, Any]] = []  # what `_lenient` found no code for
        self._packer = self._lenient = packer([], frozenset())
        self.quick: Packer = self._first_quick
        # A copy of the record last labelled, and its cells: it is usually the next to be learned.
        # They are empty if it has values that are `_unseen`.
        self.last: Any = None
        self.last_packed: bytes | None = None

    def reset(self) -> None:
        """Call after each review. The quick path is made when first used, so frames never pay for it."""
        self.quick, self.last, self.last_packed = self._first_quick, None, None

    def _first_quick(self, record: Any) -> bytes | None:
        state, book = self._state, self._state.book
        least, totals = (
            _QUICK_SHARE * state.arrays.counts[:, MASS].sum(),
            state.arrays.features["total"].tolist(),
        )
        names = [
            name
            for name, feature in book.features.items()
            if feature.absent or (feature.type.kind is not Kind.SET and totals[feature.index] >= least)
        ]
        if self._layout != (book, names):
            self._layout = book, names
            self._make_packers(names if len(names) <= _QUICK_WIDTH else [])
        self.quick = self._packer
        return self.quick(record)

    def _make_packers(self, names: list[Hashable]) -> None:
        book, self._lookups, fields = self._state.book, {}, []
        for name in names:
            feature = book.features[name]
            if feature.edges is None:
                known = {**feature.codes, None: feature.absent, "": feature.absent}
                codes = dict(zip(known, map(float, known.values()), strict=True))
                self._lookups[name] = codes, _LenientCodes(codes, book, name, self._unseen)
            fields.append((name, self._lookups.get(name, (float(feature.first_bin),) * 2)))
        self._state.widen(len(fields))
        self._packer, self._lenient = (
            packer([(name, both[j]) for name, both in fields], self._settings.ignore) for j in range(2)
        )

    def checked(self, record: Any) -> dict[Hashable, Any]:
        return plain_record(record, self._settings.ignore, self._state.book.whole)

    def to_label(self, record: Any) -> bytes:
        """The cells of a record that `quick` turned down, mostly for a new value, which is left out."""
        self._unseen.clear()
        if self.quick is self._packer and (packed := self._lenient(record)):
            self.last, self.last_packed = record.copy(), b"" if self._unseen else packed
            return packed
        self.last = self.last_packed = None
        return self.record(self.checked(record), False)

    def to_learn(self, record: Any, is_last: bool) -> bytes:
        """As `to_label`, but new values get codes. Those of the record last labelled are known already."""
        self.last = self.last_packed = None
        if not is_last:
            self._unseen.clear()
            if self.quick is not self._packer or not self._lenient(record):
                return self.record(self.checked(record), True)
        for name, feature, value in self._unseen:
            self._admit_value(name, feature, value)
        return self.quick(record) or self._lenient(record) or self.record(self.checked(record), True)

    def record(self, checked: dict[Hashable, Any], admit: bool, declared: Any = None) -> bytes:
        """The cells of a checked record. Without `admit`, the model stays as it is."""
        state, found = self._state, []
        book, features = state.book, state.book.features
        if admit and not features.keys() >= checked.keys():
            for name in sorted(checked.keys() - features.keys(), key=order):
                self._admit_field(name, checked[name], declared.get(name) if declared else None)
        items = []
        for name, value in checked.items():
            if value is None:
                continue
            if (feature := features.get(name)) and name != book.pool:
                found.append((feature.index, name, feature, value))
            elif book.pool is not None and key_of(value, False):
                items.append(name)
        if items:
            found.append((features[book.pool].index, book.pool, features[book.pool], tuple(items)))
        for name in self._settings.keep_apart:
            if checked.get(name) is None and name in features:
                found.append((features[name].index, name, features[name], None))
        cells: list[float] = []
        for _, name, feature, value in sorted(found):
            if feature.type.kind is Kind.SET:
                for code in self._item_codes(name, feature, value, admit):
                    cells += code, 0.0 if code else feature.index + 1
            elif code := feature.codes.get(value, 0):
                cells += code, 0.0
            elif feature.edges is not None and (number := as_float(value, feature.type.unit)) == number:
                cells += feature.first_bin, number
            else:
                code = book.code(feature, value) or (admit and self._admit_value(name, feature, value))
                cells += code, 0.0 if code else feature.index + 1
        if admit:
            state.widen(len(cells) // 2)
        return struct.pack(f"={len(cells) + TRAILER}d", *cells, END, 1.0, TIME, NO_TIME)

    def _item_codes(self, name: Hashable, feature: Feature, value: Any, admit: bool) -> list[int]:
        book, items = self._state.book, [item for item in items_of(value) if item is not None]
        codes = [feature.codes.get(item) or book.code(feature, item) for item in items]
        unknown = [item for item, code in zip(items, codes, strict=True) if not code]
        if admit:
            for item in sorted(unknown, key=order):
                codes.append(book.code(feature, item) or self._admit_value(name, feature, item))
        return sorted(set(codes) - {0}) + [0] * (0 if admit else len(set(unknown)))

    def _admit_field(self, name: Hashable, value: Any, declared: Declared | None) -> None:
        state, book = self._state, self._state.book
        if value is None or name in book or len(book.features) >= MAX_FEATURES:
            return
        type_, edges = first_type(name, value, declared, state)
        if type_.kind is not Kind.ITEM or book.pool is None:
            state.add_feature(name, type_, edges)

    def _admit_value(self, name: Hashable, feature: Feature, value: Any) -> int:
        if len(self._state.book.values) >= MAX_CODES:
            return 0
        code = self._state.add_value(feature, value)
        for codes in self._lookups.get(name, ()):
            codes[value] = float(code)
        self.last = self.last_packed = None
        return code

    def frame(self, frame: Frame, admit: bool, weights: Any = 1.0, times: Any = NO_TIME) -> np.ndarray | None:
        """The cells of a dense frame, or None if it has sets and must go record by record."""
        state, book = self._state, self._state.book
        if book.pool is not None or (admit and not self._admit_columns(frame)):
            return None
        names = [n for n in frame.columns.keys() | self._settings.keep_apart if n in book.features]
        names.sort(key=lambda name: book.features[name].index)
        if any(book.features[name].type.kind is Kind.SET for name in names):
            return None
        nothing = Column([None], np.zeros(frame.n_rows, np.uint8))
        cells = np.zeros((len(names) + TRAILER // 2, 2, frame.n_rows))
        news: list[tuple[int, int, Hashable, Any]] = []
        lacking = [
            j for j, name in enumerate(names)
            if self._column(name, frame.columns.get(name, nothing), cells[j], news if admit else None)
        ]  # fmt: skip
        for _, _, name, value in sorted(news, key=itemgetter(0, 1)):
            if not book.code(book.features[name], value):
                self._admit_value(name, book.features[name], value)
        for j in lacking if news else ():
            self._column(names[j], frame.columns[names[j]], cells[j], None)
        cells[-2, 0], cells[-2, 1], cells[-1, 0], cells[-1, 1] = END, weights, TIME, times
        if admit:
            state.widen(len(names))
        return cells.transpose(2, 0, 1).ravel()

    def _admit_columns(self, frame: Frame) -> bool:
        """False, with none admitted, if one of the new columns is a set."""
        state, new = self._state, []
        for name in frame.columns.keys() - state.book.features.keys():
            column = frame.columns[name]
            values = column.values.tolist() if isinstance(column.values, np.ndarray) else column.values
            has = column.cells(np.array([value is not None and value == value for value in values], bool))
            if has.any():
                value = values[has.argmax() if column.index is None else column.index[has.argmax()]]
                new.append((has.argmax(), order(name), name, first_type(name, value, column.declared, state)))
        if any(type_.kind in (Kind.SET, Kind.ITEM) for *_, (type_, _) in new):
            return False
        for *_, name, (type_, edges) in sorted(new)[: max(MAX_FEATURES - len(state.book.features), 0)]:
            state.add_feature(name, type_, edges)
        return True

    def _column(self, name: Hashable, column: Column, out: np.ndarray, news: list[Any] | None) -> bool:
        """Fill in a column's cells. True if some values have no code; their first rows go to `news`."""
        book, feature = self._state.book, self._state.book.features[name]
        if isinstance(column.values, np.ndarray):
            if feature.edges is not None:
                out[0], out[1] = feature.first_bin, column.cells(column.values)
                return False
            distinct = np.unique(cells := column.cells(column.values))
            column = Column([x if x == x else None for x in distinct.tolist()], distinct.searchsorted(cells))
        values = column.values
        numbers: Any
        if feature.edges is None:
            found = list(map(feature.codes.get, values, repeat(0)))
            codes, numbers = np.array(found, np.float64), 0.0
            others = (codes == 0).nonzero()[0].tolist() if 0 in found else []
        else:
            numbers = as_floats(values, feature.type.unit)
            codes, others = (
                np.full(len(values), float(feature.first_bin)),
                np.isnan(numbers).nonzero()[0].tolist(),
            )
        unknown = []
        if others:
            numbers = numbers + np.zeros(len(values))
            for j in others:
                codes[j], numbers[j] = book.code(feature, values[j]), 0.0
                if not codes[j] and values[j] is not None:
                    unknown.append(j)
            numbers[unknown] = feature.index + 1
        out[0] = column.cells(codes)
        out[1] = column.cells(numbers) if isinstance(numbers, np.ndarray) else 0.0
        if unknown and news is not None:
            first = np.full(len(values), -1)
            first[column.cells(np.arange(len(values)))[::-1]] = np.arange(len(column))[::-1]
            rows = first[unknown].tolist()
            news += [
                (row, feature.index, name, values[j])
                for j, row in zip(unknown, rows, strict=True)
                if row >= 0
            ]
        return bool(unknown)
