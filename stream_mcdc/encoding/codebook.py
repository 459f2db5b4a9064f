"""The codebook: which features and values a model knows, and their codes."""

import math
from bisect import bisect_right
from collections.abc import Container, Hashable, Iterator
from itertools import chain
from typing import Any, get_args

import numpy as np

from stream_mcdc.core.jit import kernel
from stream_mcdc.core.tables import MISSING, Prior, code_dtype, prior_from
from stream_mcdc.encoding.bins import MAX_BINS, bin_names
from stream_mcdc.encoding.columns import Column
from stream_mcdc.encoding.frames import Frame
from stream_mcdc.encoding.nesting import parents
from stream_mcdc.encoding.quantities import UNITS, as_float, as_floats
from stream_mcdc.encoding.schema import ColumnType, Kind
from stream_mcdc.encoding.text import template
from stream_mcdc.encoding.values import GOLDEN, Commas, float32_twins, key_of

UNKNOWN = ColumnType(Kind.CATEGORY, "")
PRESENT = "(present)"  # the one value of a feature of the kind PRESENCE

_BLOCK_CELLS, _MIN_BLOCK_ROWS = 2**20, 4096
_TILE = 32  # rows whose codes stay in the cache while they are filled column by column


@kernel()
def _look_up(indexes: np.ndarray, table: np.ndarray, targets: np.ndarray, codes: np.ndarray) -> None:
    """targets[j] is the feature of column j, and where its values' codes start in `table`."""
    for start in range(0, codes.shape[0], _TILE):
        stop = start + _TILE if start + _TILE < codes.shape[0] else codes.shape[0]
        for j in range(len(targets)):
            feature, first = targets[j, 0], targets[j, 1]
            for i in range(np.uint64(start), np.uint64(stop)):
                codes[i, feature] = table[first + indexes[j, i]]


@kernel()
def _fill_sets(rows: np.ndarray, items: np.ndarray, places: np.ndarray, codes: np.ndarray) -> None:
    """Put each item into its row's `places`, in an order that the order of arrival does not affect.

    The order is that of a hash, so a row with too many items keeps a fair sample of them.
    """
    for j in range(len(rows)):
        item = np.int64(items[j])
        for place in places:
            held = np.int64(codes[rows[j], place])
            if item in (MISSING, held):
                break
            if held == MISSING or (item * GOLDEN) & 0xFFFFFFFF < (held * GOLDEN) & 0xFFFFFFFF:
                codes[rows[j], place], item = item, held


def _rows_with_item(column: Column) -> np.ndarray:
    if column.is_all_ones:
        return np.asarray(column.rows)
    if isinstance(column.values, np.ndarray):
        has = np.nan_to_num(column.values) != 0
    else:
        has = np.array([bool(value and key_of(value, False)) for value in column.values], bool)
    own = np.flatnonzero(column.cells(has))
    return own if column.rows is None else np.asarray(column.rows, np.int64)[own]


class Feature:
    """One column's type and codes."""

    def __init__(self, index: int, type_: ColumnType = UNKNOWN) -> None:
        self.index, self.type = index, type_
        self.codes: dict[Any, int] = {}  # by key, and by the spelling shown
        self.edges: np.ndarray | None = None
        self.first_bin = MISSING  # the bins have consecutive codes
        self.ranked: list[int] = []  # codes from low to high, if neighbours are to support each other
        self.may_be_codes = False  # whole numbers, whose order the data has yet to confirm
        self.room = 1  # how many items a row can have, if this is a set or a text
        self.absent = MISSING  # the code of a missing cell, if that counts as a value
        self.weight, self.weight_reason = 1.0, ""  # what its log likelihood is multiplied by, and why

    @property
    def bin_codes(self) -> slice:
        """The codes set aside for bins: enough for any edges that the model finds later."""
        assert self.edges is not None
        return slice(self.first_bin, self.first_bin + max(MAX_BINS, len(self.edges) + 1))

    def bin(self, numbers: np.ndarray, edges: np.ndarray | None = None) -> np.ndarray:
        """The codes of numbers under these edges or its own. NaN is missing."""
        edges = self.edges if edges is None else edges
        assert edges is not None
        for exact in edges[:-1][
            (np.nextafter(edges[:-1], np.inf) == edges[1:]) & (edges[:-1] % 1 != 0)
        ].tolist():
            numbers = np.where(np.isin(numbers, float32_twins(exact)), exact, numbers)
        return np.where(np.isnan(numbers), MISSING, self.first_bin + edges.searchsorted(numbers, "right"))


class Codebook:
    """Turns cells into codes. What it does not know is missing.

    Column r of the codes belongs to feature r. A set has further columns, after those of all features.
    """

    def __init__(self, ignore_case: bool, whole: frozenset[Hashable] = frozenset()) -> None:
        self.ignore_case = ignore_case
        self.whole = whole  # the fields that are not flattened
        self.is_from_old_format = False  # whether it was first saved in format 1 or 2
        self.features: dict[Hashable, Feature] = {}
        self.values: list[Any] = [None]  # [code]: the spelling to show
        self.pool: Hashable = None  # the name of the set whose items are columns of the data, if any are
        self.left_out: dict[Hashable, str] = {}  # columns, with the reason
        self._owners = [0]
        self._feature_of = np.zeros(1, np.int32)

    @property
    def feature_of(self) -> np.ndarray:
        if len(self._feature_of) != len(self._owners):
            self._feature_of = np.array(self._owners, np.int32)
        return self._feature_of

    @property
    def dtype(self) -> type[np.unsignedinteger[Any]]:
        return code_dtype(len(self.values))

    @property
    def width(self) -> int:
        """The number of codes in a row."""
        return sum(feature.room for feature in self.features.values())

    def places(self, feature: Feature) -> np.ndarray:
        """The columns of the codes that belong to a feature."""
        earlier = sum(each.room - 1 for each in self.features.values() if each.index < feature.index)
        return np.r_[feature.index, len(self.features) + earlier + np.arange(feature.room - 1)]

    def __contains__(self, name: object) -> bool:
        """Whether it reads the column of that name."""
        return name in self.features or (
            self.pool is not None and bool(self.code(self.features[self.pool], name))
        )

    def __iter__(self) -> Iterator[Hashable]:
        """The names of the columns that it reads."""
        return chain(self.features, () if self.pool is None else self.features[self.pool].codes)

    def prior(self, totals: np.ndarray) -> Prior:
        """The prior for data whose single table is `totals`, with the features' weights and orders."""
        features = self.features.values()
        weights, orders = np.array([each.weight for each in features]), [each.ranked for each in features]
        return prior_from(totals, self.feature_of, len(features), weights, orders)

    def add_feature(self, name: Hashable, type_: ColumnType = UNKNOWN) -> Feature:
        return self.features.setdefault(name, Feature(len(self.features), type_))

    def add_pool(self, reason: str, taken: Container[Hashable]) -> Feature:
        """The set of all columns that are items, under a name that no column has."""
        name = "items"
        while name in taken or name in self.features:
            name += "_"
        self.pool = name
        return self.add_feature(name, ColumnType(Kind.SET, reason))

    def add_absent(self, feature: Feature) -> None:
        """Make a missing cell of this feature a value."""
        feature.absent = self.add_value(feature, None)

    def add_value(self, feature: Feature, value: Any) -> int:
        key = key_of(value, self.ignore_case)
        code = feature.codes[value] = feature.codes[key] = len(self.values)
        for twin in float32_twins(key) if type(key) is float else ():
            feature.codes.setdefault(twin, code)
        self.values.append(value)
        self._owners.append(feature.index)
        return code

    def set_edges(self, feature: Feature, edges: np.ndarray) -> None:
        """Make a feature numeric, or move its edges."""
        is_new, feature.edges = feature.edges is None, edges
        if is_new:
            feature.first_bin = len(self.values)
        room = feature.bin_codes.stop - feature.first_bin
        self.values[feature.bin_codes] = [
            *bin_names(edges, feature.type.unit),
            *[None] * (room - len(edges) - 1),
        ]
        feature.ranked = list(range(feature.first_bin, feature.first_bin + len(edges) + 1))
        self._owners[feature.bin_codes] = [feature.index] * room

    def select(self, codes: np.ndarray, features: np.ndarray) -> "Codebook":
        """A codebook with only the marked codes and features, in the same order."""
        book, new_code = Codebook(self.ignore_case, self.whole), (np.cumsum(codes) - 1).tolist()
        book.is_from_old_format = self.is_from_old_format
        for name, old in self.features.items():
            if features[old.index]:
                new = book.add_feature(name)
                vars(new).update(vars(old), index=new.index, absent=new_code[old.absent])
                new.ranked = [new_code[code] for code in old.ranked if codes[code]]
                new.codes = {key: new_code[code] for key, code in old.codes.items() if codes[code]}
                new.first_bin = new_code[old.first_bin]
        book.pool, book.left_out = self.pool if self.pool in book.features else None, dict(self.left_out)
        book.values = [value for value, kept in zip(self.values, codes.tolist(), strict=True) if kept]
        book._owners = [0, *(np.cumsum(features) - 1)[self.feature_of[codes][1:]].tolist()]
        return book

    def copy(self) -> "Codebook":
        return self.select(np.ones(len(self.values), bool), np.ones(len(self.features), bool))

    def code(self, feature: Feature, value: Any) -> int:
        """The code of a plain value."""
        code = feature.codes.get(value)
        if code is not None or value is None:
            return code or MISSING
        if feature.type.kind in (Kind.PRESENCE, Kind.ID) and PRESENT in feature.codes:
            return feature.codes[PRESENT]
        if feature.edges is not None and not math.isnan(number := as_float(value, feature.type.unit)):
            return feature.first_bin + bisect_right(feature.edges.tolist(), number)
        return feature.codes.get(key_of(value, self.ignore_case), MISSING)

    def encode(self, frame: Frame, dtype: type[np.uint8] | None = None) -> np.ndarray:
        """The codes of a frame, a row for each of its rows."""
        codes = np.zeros((frame.n_rows, self.width), dtype or self.dtype)
        lookups: list[int] = []
        indexes, places = [], []
        for each in self.features.values():
            if each.absent:
                codes[:, each.index] = each.absent
        if self.pool is not None:
            self._encode_pool(frame, codes)
        for name, column in frame.columns.items():
            feature = self.features.get(name)
            if feature and feature.type.kind.has_items:
                self._encode_set(feature, column, codes)
            elif feature:
                lookup = self.lookup(feature, column.values)
                if column.index is not None and column.index.dtype == np.uint8:
                    indexes.append(column.index)
                    places.append((feature.index, len(lookups)))
                    lookups.extend(lookup)
                else:
                    rows = slice(None) if column.rows is None else column.rows
                    codes[rows, feature.index] = column.cells(np.asarray(lookup))
        if indexes:
            table, targets = np.array(lookups, np.uint32), np.array(places, np.uint32)
            step = max(_MIN_BLOCK_ROWS, _BLOCK_CELLS // len(indexes))
            for start in range(0, frame.n_rows, step):
                block = (
                    indexes if frame.n_rows <= step else [index[start : start + step] for index in indexes]
                )
                _look_up(np.array(block), table, targets, codes[start : start + step])
        return codes

    def _encode_set(self, feature: Feature, column: Column, codes: np.ndarray) -> None:
        values = column.values.tolist() if isinstance(column.values, np.ndarray) else column.values
        sets = [feature.type.items_of(value) for value in values]
        items = np.array(self.lookup(feature, list(chain.from_iterable(sets))), np.int64)
        owners = np.repeat(np.arange(len(sets)), list(map(len, sets)))
        by_value = np.zeros((len(sets), feature.room), codes.dtype)
        _fill_sets(owners, items, np.arange(feature.room), by_value)
        rows = np.arange(len(codes)) if column.rows is None else np.asarray(column.rows, np.int64)
        codes[np.ix_(rows, self.places(feature))] = by_value[column.cells(np.arange(len(sets)))]

    def _encode_pool(self, frame: Frame, codes: np.ndarray) -> None:
        """A row has an item where its column is neither missing, 0 nor false."""
        feature, found = self.features[self.pool], [(MISSING, np.arange(0))]
        for name, column in frame.columns.items():
            if name not in self.features and (code := self.code(feature, name)):
                found.append((code, _rows_with_item(column)))
        found.sort(key=lambda each: (each[0] * GOLDEN) & 0xFFFFFFFF)  # then no item has to make way
        items, rows = zip(*found, strict=True)
        _fill_sets(np.concatenate(rows), np.repeat(items, list(map(len, rows))), self.places(feature), codes)

    def lookup(self, feature: Feature, values: list[Any] | np.ndarray) -> list[int] | np.ndarray:
        """The code of each of a column's values."""
        if feature.edges is not None:
            lookup = feature.bin(as_floats(values, feature.type.unit))
            if isinstance(values, np.ndarray):
                lookup[np.isnan(values)] = feature.absent
            elif feature.codes:
                for j in np.flatnonzero(lookup == MISSING).tolist():
                    lookup[j] = self.code(feature, values[j])
            return lookup
        if isinstance(values, np.ndarray) and feature.type.kind is Kind.PRESENCE:
            return np.where(np.isnan(values), feature.absent, self.code(feature, PRESENT))
        if isinstance(values, np.ndarray):
            distinct, place = np.unique(values, return_inverse=True)
            known = [feature.codes.get(x if x == x else None, MISSING) for x in distinct.tolist()]
            return np.array(known, np.int64)[place]
        return [feature.codes.get(value) or self.code(feature, value) for value in values]

    def decode(self, codes: np.ndarray) -> dict[Hashable, Any]:
        """One row's values and bin names, without its missing cells."""
        record: dict[Hashable, Any] = {}
        for name, feature in self.features.items():
            if feature.type.kind.has_items and codes[feature.index]:
                items = [self.values[code] for code in sorted(codes[self.places(feature)]) if code]
                record[name] = template(dict.fromkeys(items, 1)) if feature.type.kind is Kind.TEXT else items
            elif codes[feature.index] not in (MISSING, feature.absent):
                record[name] = self.values[codes[feature.index]]
        return record

    def check_tables(self, tables: np.ndarray, k: int) -> None:
        """Kernels do not check bounds, so arrays from a file are checked against the codebook first."""
        if tables.shape != (len(self.values), k) or tables.dtype.kind != "f" or not np.isfinite(tables).all():
            raise ValueError("a table does not match the codebook")

    def check_codes(self, codes: np.ndarray, weights: np.ndarray) -> None:
        fits = codes.shape == (len(weights), self.width) and codes.dtype == self.dtype
        if (
            not fits
            or weights.dtype != np.float64
            or weights.ndim != 1
            or codes.max(initial=0) >= len(self.values)
        ):
            raise ValueError("stored rows do not match the codebook")

    def state(self) -> dict[str, Any]:
        return {
            "ignore_case": self.ignore_case,
            "features": [[name, f.edges, f.first_bin] for name, f in self.features.items()],
            "details": [
                [list(f.type), f.ranked, f.room, f.absent, f.weight, f.weight_reason]
                for f in self.features.values()
            ],
            "pool": self.pool,
            "whole": self.whole,
            "is_from_old_format": self.is_from_old_format,
            "left_out": self.left_out,
            "values": self.values,
            "feature_of": self.feature_of,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Codebook":
        book = cls(state["ignore_case"])
        features = [book.add_feature(name) for name, _, _ in state["features"]]
        for feature, (_, edges, first_bin) in zip(features, state["features"], strict=True):
            feature.edges, feature.first_bin = edges, first_bin
        if len(book.features) != len(features) or state["feature_of"].min() < 0:
            raise ValueError("the features do not match their values")
        for value, owner in zip(state["values"][1:], state["feature_of"][1:].tolist(), strict=True):
            feature = features[owner]
            if feature.edges is not None and feature.first_bin <= len(book.values) < feature.bin_codes.stop:
                book.values.append(value)
                book._owners.append(owner)
            else:
                book.add_value(feature, value)
        for feature in features:
            if feature.edges is not None and not 0 < feature.first_bin < feature.bin_codes.stop <= len(
                book.values
            ):
                raise ValueError("a feature's bins lie outside the codebook")
            kind = Kind.CATEGORY if feature.edges is None else Kind.NUMBER
            feature.type = ColumnType(kind, "an earlier release took it for that")
        if "details" in state:  # format 1 has none
            for feature, details in zip(features, state["details"], strict=True):
                book._restore_details(feature, *details)
            book.pool, book.left_out = (
                state["pool"],
                {name: str(why) for name, why in state["left_out"].items()},
            )
            if book.pool is not None and book.features[book.pool].type.kind is not Kind.SET:
                raise ValueError("the items belong to no set")
        if "whole" in state:
            book.whole, book.is_from_old_format = frozenset(state["whole"]), bool(state["is_from_old_format"])
        else:  # these formats took a dict for one value, unless a command had flattened it
            taught = frozenset([*book.features, *book.left_out]) - {book.pool}
            book.whole, book.is_from_old_format = taught.difference(*map(parents, taught)), True
        return book

    def _restore_details(
        self,
        feature: Feature,
        type_: list[Any],
        ranked: list[int],
        room: int,
        absent: int,
        weight: float,
        why: str,
    ) -> None:
        feature.type = ColumnType(Kind(type_[0]), str(type_[1]), UNITS[UNITS.index(type_[2])], *type_[3:])
        if len(type_) < len(ColumnType._fields):  # format 2
            feature.type = feature.type._replace(commas="all")
        if feature.type.commas not in get_args(Commas):
            raise ValueError("a set's separators are unknown")
        feature.ranked, feature.room, feature.absent = list(map(int, ranked)), int(room), int(absent)
        feature.weight, feature.weight_reason = float(weight), str(why)
        own = [*feature.ranked, *([feature.absent] if feature.absent else [])]
        if not all(0 < code < len(self.values) and self._owners[code] == feature.index for code in own):
            raise ValueError("a feature names codes that are not its own")
        if (
            not 0 < feature.room <= (2**16 if feature.type.kind.has_items else 1)
            or not 0 <= weight < math.inf
        ):
            raise ValueError("a feature's room or weight is out of range")
