"""From one record to its cells, giving codes to what is new on the way.

Codes are given in the order of the records, and within one in the order of the features with sets and texts
last. So the chunks that records come in, and whether they were labelled before, make no difference.
"""

import struct
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.cells import END, NO_TIME, TIME, UNSEEN
from stream_mcdc.encoding.codebook import PRESENT, Feature
from stream_mcdc.encoding.columns import Declared
from stream_mcdc.encoding.frames import plain_record
from stream_mcdc.encoding.nesting import is_list_of_dicts
from stream_mcdc.encoding.quantities import as_float
from stream_mcdc.encoding.schema import Kind
from stream_mcdc.encoding.values import id_hash, key_of, order, plain
from stream_mcdc.encoding.wording import NamePlaces
from stream_mcdc.limits import MAX_CODES, MAX_FEATURES
from stream_mcdc.online.columns.kinds import first_type
from stream_mcdc.online.inputs.packer import Field, Packer, packer
from stream_mcdc.online.state.model import StreamState, is_hashed

_QUICK_WIDTH = 256
_QUICK_SHARE = 0.001  # of the records must have a field for the quick path to look it up
_KNOWN_WORDINGS, _KNOWN_CHARS = 4096, 300  # texts whose cells are kept, and the length of one
_PAIR, _TRAILER = struct.Struct("=dd"), struct.Struct("=dddd")


def with_trailer(packed: bytes, weight: float, time: float) -> bytes:
    return packed[: -_TRAILER.size] + _TRAILER.pack(END, weight, TIME, time)


class _Codes(dict[Any, float]):
    """The codes of a field's values, which asks `look_up` for any other value."""

    look_up: Callable[[Any], float]

    def __missing__(self, value: Any) -> float:
        return self.look_up(value)


class RecordReader:
    """`quick` gives the cells of a flat record of usual fields, or None, and `slowly` those of any record.

    Neither changes the model. Both list the values without a code in `unseen`, for `admit`. An entry without
    a value says only that the cells may not be used later.
    """

    def __init__(self, state: StreamState) -> None:
        self._state, self._settings = state, state.config.columns
        self._codes: dict[int, _Codes] = {}
        self._wordings: dict[tuple[Feature, Any], bytes] = {}  # another codebook has other features
        self._name_places: dict[Feature, NamePlaces] = {}
        self._layout: object = None
        self._packer = packer([], frozenset())
        self.quick: Packer = self._first_quick
        self.unseen: list[tuple[Feature, Any]] = []
        # A copy of the record last labelled, and its cells: it is usually the next to be learned.
        self.last: Any = None
        self.last_packed: bytes | None = None

    def reset(self) -> None:
        """Call after each review. The quick path is made when first used, so frames never pay for it."""
        self.quick, self.last, self.last_packed = self._first_quick, None, None
        self._name_places.clear()

    def forget_last(self) -> None:
        self.last = self.last_packed = None
        self.unseen.clear()

    def checked(self, record: Any) -> dict[Hashable, Any]:
        return plain_record(record, self._settings.ignore, self._state.book.whole)

    def to_label(self, record: Any, checked: dict[Hashable, Any] | None = None) -> bytes:
        self.forget_last()
        return self.quick(record) or self.slowly(self.checked(record) if checked is None else checked)

    def to_learn(
        self,
        record: Any,
        checked: dict[Hashable, Any] | None = None,
        declared: Mapping[Any, Declared] | None = None,
    ) -> bytes:
        """As `to_label`, but new fields and values get codes."""
        self.forget_last()
        if packed := self.quick(record):
            return self.admit(record) if self.unseen else packed
        checked, features = self.checked(record) if checked is None else checked, self._state.book.features
        for name in sorted(checked.keys() - features.keys(), key=order):
            self._admit_field(name, checked[name], declared.get(name) if declared else None)
        packed = self.slowly(checked)
        if self.unseen:
            self.admit_unseen()
            packed = self.slowly(checked)
        self._state.widen(len(packed) // _PAIR.size)
        return packed

    def admit(self, record: Any) -> bytes:
        """The cells of the record that `quick` has just packed, now with codes for its `unseen` values."""
        self.admit_unseen()
        return self.quick(record) or self.slowly(self.checked(record))

    def admit_unseen(self) -> None:
        for feature, value in self.unseen:
            if value is not None and not self._state.book.code(feature, value):
                self.admit_value(feature, value)
        self.unseen.clear()

    def admit_value(self, feature: Feature, value: Any) -> int:
        """Its code, or 0 if the codebook is full."""
        self.last = self.last_packed = None
        if len(self._state.book.values) >= MAX_CODES:
            return 0
        code = self._state.add_value(feature, value)
        if feature.index in self._codes:
            self._codes[feature.index][value] = float(code)
        return code

    def _admit_field(self, name: Hashable, value: Any, declared: Declared | None) -> None:
        state, book = self._state, self._state.book
        if value is not None and name not in book and len(book.features) < MAX_FEATURES:
            type_, edges = first_type(name, value, declared, state)
            if type_.kind is not Kind.ITEM or book.pool is None:
                state.add_feature(name, type_, edges)

    # The one rule from a plain value to its cell

    def cell(self, feature: Feature, value: Any) -> tuple[float, float]:
        if value is None:
            return feature.absent, 0.0
        if is_hashed(feature):
            return feature.codes[PRESENT], id_hash(value)
        if code := feature.codes.get(value):
            return code, 0.0
        if feature.edges is not None and (number := as_float(value, feature.type.unit)) == number:
            return feature.first_bin, number
        if code := self._state.book.code(feature, value):
            return code, 0.0
        self.unseen.append((feature, value))
        return UNSEEN - feature.index, 0.0

    def item_cells(self, feature: Feature, value: Any) -> bytes:
        """The cells of a set or a text. A new name in a text has none, where names are known to stand."""
        book, items, is_text = self._state.book, feature.type.items_of(value), feature.type.kind is Kind.TEXT
        if is_text and (packed := self._wordings.get((feature, items))):
            return packed
        codes = {
            item: feature.codes.get(item) or book.code(feature, item) for item in items if item is not None
        }
        unseen = [item for item, code in codes.items() if not code]
        is_final = not unseen
        if is_text and unseen and (names := self._new_names(feature, codes)):
            unseen = [token for token in unseen if token not in names]
            self.unseen.append((feature, None))
        self.unseen += [(feature, item) for item in sorted(unseen, key=order)]
        cells = [*sorted(set(codes.values()) - {0}), *[UNSEEN - feature.index] * len(unseen)]
        packed = struct.pack("=" + "d8x" * len(cells), *cells)
        if is_text and is_final:
            if len(self._wordings) >= _KNOWN_WORDINGS:
                self._wordings.clear()
            self._wordings[feature, items] = packed
        return packed

    def _new_names(self, feature: Feature, codes: dict[str, int]) -> set[str]:
        book, is_muted = self._state.book, self._state.arrays.values["is_muted"]
        if feature not in self._name_places:
            muted = np.flatnonzero(is_muted[: len(book.values)] * (book.feature_of == feature.index))
            self._name_places[feature] = NamePlaces.around([book.values[code] for code in muted.tolist()])
        places = self._name_places[feature]
        return (
            places.names_in({t: not code or is_muted[code] for t, code in codes.items()})
            if places.before
            else set()
        )

    def slowly(self, checked: dict[Hashable, Any]) -> bytes:
        book, features = self._state.book, self._state.book.features
        self.unseen.clear()
        found = {feature.index: (feature, None) for feature in self._state.may_be_absent}
        items = []
        for name, value in checked.items():
            if value is None:
                continue
            if (feature := features.get(name)) and name != book.pool:
                found[feature.index] = feature, value
            elif book.pool is not None and key_of(value, False):
                items.append(name)
        if items:
            found[features[book.pool].index] = features[book.pool], tuple(items)  # type: ignore[assignment]
        cells: list[float] = []
        lists = []
        for index in sorted(found):
            feature, value = found[index]
            if feature.type.kind.has_items:
                lists.append((feature, value))
            else:
                cells += self.cell(feature, value)
        parts = [struct.pack(f"={len(cells)}d", *cells), *(self.item_cells(*each) for each in lists)]
        return b"".join([*parts, _TRAILER.pack(END, 1.0, TIME, NO_TIME)])

    # The quick path, which puts look-up tables before that rule

    def _first_quick(self, record: Any) -> bytes | None:
        state, book = self._state, self._state.book
        least, totals = _QUICK_SHARE * state.masses.sum(), state.arrays.features["total"].tolist()
        names = [
            name
            for name, feature in book.features.items()
            if feature.absent or (name != book.pool and totals[feature.index] >= least)
        ]
        if self._layout != (book, names):
            self._layout, self._codes = (book, names), {}
            names = sorted(names, key=lambda name: book.features[name].type.kind.has_items)
            fields = [self._field(name, len(names)) for name in names] if len(names) <= _QUICK_WIDTH else []
            self._packer = packer(fields, self._settings.ignore)
            state.widen(len(fields))
        self.quick = self._packer
        return self.quick(record)

    def _field(self, name: Hashable, width: int) -> Field:
        feature = self._state.book.features[name]

        def checked(value: Any) -> Any:
            if type(value) is not str and (isinstance(value, Mapping) or is_list_of_dicts(value)):
                raise TypeError("it may have to be flattened")
            return plain(value, name)

        if feature.type.kind.has_items:
            return Field(name, "items", self._items_packer(feature, checked, width))
        if feature.edges is not None and feature.type.unit == "number":
            return Field(name, "number", float(feature.first_bin))
        if feature.edges is not None or is_hashed(feature):
            return Field(name, "cell", lambda value: _PAIR.pack(*self.cell(feature, checked(value))))
        known = {**feature.codes, None: feature.absent, "": feature.absent}
        codes = self._codes[feature.index] = _Codes(zip(known, map(float, known.values()), strict=True))
        codes.look_up = lambda value: self.cell(feature, checked(value))[0]
        return Field(name, "category", codes)

    def _items_packer(
        self, feature: Feature, checked: Callable[[Any], Any], width: int
    ) -> Callable[[Any], bytes]:
        known: dict[str, bytes] = {}
        n_lists = sum(each.type.kind.has_items for each in self._state.book.features.values())
        longest = 0

        def cells(value: Any) -> bytes:
            nonlocal longest
            is_short = type(value) is str and 0 < len(value) <= _KNOWN_CHARS
            if is_short and (packed := known.get(value)):
                return packed
            n_unseen, packed = (
                len(self.unseen),
                self.item_cells(feature, value if is_short else checked(value)),
            )
            if len(packed) > longest:
                longest = len(packed)
                self._state.widen(width + n_lists * longest // _PAIR.size)
            if is_short and len(self.unseen) == n_unseen and len(known) < _KNOWN_WORDINGS:
                known[value] = packed
            elif not isinstance(value, str | tuple | None):  # the caller may change it before it is learned
                self.unseen.append((feature, None))
            return packed

        return cells
