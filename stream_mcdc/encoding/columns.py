"""One column of input, from whatever library holds it, as its distinct values and an index into them."""

import sys
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from stream_mcdc.core.jit import kernel
from stream_mcdc.encoding.nesting import is_list_of_dicts
from stream_mcdc.encoding.values import are_plain_texts, plain, widened

BYTE_VALUES = 256  # an index into no more values than this takes one byte a cell


class Declared(NamedTuple):
    """What a column's own type says of it."""

    kind: str  # "category", "ordered", "item" or "nested"
    order: tuple[Any, ...] = ()  # the values of an ordered one, from low to high


CATEGORICAL, ITEM = Declared("category"), Declared("item")
NESTED = Declared("nested")  # the cells hold dicts and are as they came: `frames` opens them


@dataclass(slots=True)
class Column:
    """Cell i is values[index[i]], and lies in row i or, in a sparse column, in row rows[i]."""

    values: list[Any] | np.ndarray  # plain values with None for missing, or floats with NaN
    index: np.ndarray | None = None  # None: one value for each cell
    rows: list[int] | np.ndarray | None = None
    declared: Declared | None = None

    def __len__(self) -> int:
        """The number of cells."""
        return len(self.values if self.index is None else self.index)

    @property
    def is_all_ones(self) -> bool:
        """Whether it is a column of a sparse matrix. Those come in thousands, so they take short cuts."""
        return self.declared is ITEM and self.rows is not None

    def cells(self, per_value: np.ndarray) -> np.ndarray:
        """Spread something known of each value over the cells."""
        return per_value if self.index is None else per_value.take(self.index)

    def part(self, start: int, stop: int) -> "Column":
        """Some rows of a dense column."""
        if self.index is None:
            return Column(self.values[start:stop], declared=self.declared)
        index = self.index[start:stop]
        if len(self.values) <= len(index):
            return Column(self.values, index, declared=self.declared)
        return Column([self.values[i] for i in index.tolist()], declared=self.declared)

    def take(self, rows: np.ndarray) -> "Column":
        """These rows, which must rise, as a dense column."""
        cells, has = rows, np.ones(len(rows), bool)
        if self.rows is not None:
            cells = np.searchsorted(self.rows, rows)
            has = np.r_[self.rows, -1][cells] == rows
        places = cells[has] if self.index is None else self.index[cells[has]]
        used, index = np.unique(places, return_inverse=True)
        spread = np.full(len(rows), len(used))
        spread[has] = index
        if isinstance(self.values, np.ndarray):
            return Column(np.r_[self.values[used], np.nan][spread])
        return Column([*(self.values[j] for j in used.tolist()), None], spread)

    def counts(self, weights: np.ndarray | None) -> np.ndarray:
        """Each value's number of cells, or its weight."""
        if weights is not None and self.rows is not None:
            weights = weights[self.rows]
        if self.index is None:
            return np.ones(len(self.values)) if weights is None else weights
        if weights is None and self.index.dtype == np.uint8:
            counts = np.zeros((4, BYTE_VALUES), np.int64)
            _count_bytes(np.require(self.index, requirements=["C", "W"]), counts)
            return counts[:, : len(self.values)].sum(axis=0)
        return np.bincount(self.index, weights, len(self.values))


@kernel()
def _count_bytes(index: np.ndarray, counts: np.ndarray) -> None:
    for i in range(len(index)):
        counts[i & 3, index[i]] += 1  # four counters in turn, so that a run of one value does not stall


def from_vector(cells: np.ndarray, name: Hashable) -> Column:
    if cells.dtype.kind == "f":
        return Column(widened(cells))
    if cells.dtype.kind in "iubMm":
        values, index = np.unique(cells, return_inverse=True)
        return from_distinct(list(values) if cells.dtype.kind in "Mm" else values.tolist(), index, name)
    return from_cells(cells.tolist(), name)


def from_cells(cells: Sequence[Any], name: Hashable) -> Column:
    places: dict[Any, int] = defaultdict(count().__next__)
    try:
        numbered = list(map(places.__getitem__, cells))
    except TypeError:
        if any(isinstance(cell, Mapping) or is_list_of_dicts(cell) for cell in cells):
            return Column(list(cells), declared=NESTED)
        return from_cells([plain(cell, name) for cell in cells], name)
    if len(places) <= BYTE_VALUES:
        return from_distinct(list(places), np.frombuffer(bytearray(numbered), np.uint8), name)
    return from_distinct(list(places), np.array(numbered, np.int32), name)


def from_distinct(
    values: list[Any], index: np.ndarray, name: Hashable, declared: Declared | None = None
) -> Column:
    """Cell i is values[index[i]]. The values are checked here."""
    if not are_plain_texts(values) and not are_plain_texts([each for each in values if each is not None]):
        if set(map(type, values)) == {float}:
            return Column(np.array(values).take(index), declared=declared)
        values = [plain(value, name) for value in values]
    narrow = index.astype(np.uint8, copy=False) if len(values) <= BYTE_VALUES else index
    return Column(values, narrow, declared=declared)


def categorical(categories: list[Any], is_ordered: bool, name: Hashable) -> Declared:
    """What a categorical type with these categories declares."""
    return Declared("ordered", tuple(plain(each, name) for each in categories)) if is_ordered else CATEGORICAL


def from_pandas(array: Any, name: Hashable, recent: dict[Hashable, tuple[Any, Column]]) -> Column:
    """From the array behind a pandas column. `recent` has the last Arrow data read under each name."""
    if isinstance(array, np.ndarray) and array.dtype.kind == "f":
        return from_vector(array, name)
    if getattr(array.dtype, "kind", "") == "f" and hasattr(array.dtype, "numpy_dtype"):  # nullable floats
        return from_vector(array.to_numpy(array.dtype.numpy_dtype, na_value=np.nan), name)
    if getattr(array.dtype, "storage", None) == "pyarrow":
        chunks = array.__arrow_array__()
        if name not in recent or recent[name][0] is not chunks:  # Arrow data cannot change in place
            recent[name] = chunks, _from_arrow(chunks, name)
        return recent[name][1]
    pandas = sys.modules["pandas"]
    if isinstance(array.dtype, pandas.IntervalDtype):
        array = pandas.Categorical(array, ordered=True)
    if isinstance(array.dtype, pandas.CategoricalDtype):
        values = array.categories.tolist()
        declared = categorical(values, array.ordered, name)
        return from_distinct([None, *values], array.codes.astype(np.int32) + 1, name, declared)
    try:
        index, values = pandas.factorize(array)
    except TypeError:
        return from_cells(array.tolist(), name)
    if isinstance(array, np.ndarray) and array.dtype.kind in "iub":  # none is missing or too large
        return Column(values.tolist(), index.astype(np.uint8) if len(values) <= BYTE_VALUES else index)
    return from_distinct([None, *values.tolist()], index + 1, name)  # pandas marks missing with -1


def _from_arrow(chunks: Any, name: Hashable) -> Column:
    array = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()
    try:
        encoded = array.dictionary_encode()
    except sys.modules["pyarrow"].ArrowNotImplementedError:
        return from_cells(array.to_pylist(), name)
    values, index, declared = encoded.dictionary.to_pylist(), encoded.indices, None
    if sys.modules["pyarrow"].types.is_dictionary(array.type):
        declared = categorical(values, array.type.ordered, name)
    if index.null_count:
        values, index = [*values, None], index.cast("int32").fill_null(len(values))
    return from_distinct(values, index.to_numpy(), name, declared)


def from_series(series: Any, name: Hashable) -> Column:
    """From a narwhals series."""
    native = series.to_native()
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return from_vector(series.to_numpy(), name)
    if series.implementation.is_pyarrow():
        return _from_arrow(native, name)
    if series.implementation.is_polars() and series.dtype in (nw.String, nw.Categorical, nw.Enum):
        text = native.cast(str).fill_null("")
        values = text.unique(maintain_order=True)
        index = text.cast(sys.modules["polars"].Enum(values)).to_physical().to_numpy()
        declared = None if series.dtype == nw.String else CATEGORICAL
        if series.dtype == nw.Enum:  # Polars sorts and compares an Enum by the order of its categories
            declared = categorical(native.dtype.categories.to_list(), True, name)
        return from_distinct(values.to_list(), index, name, declared)
    return from_cells(series.to_list(), name)
