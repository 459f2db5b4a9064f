"""The profile table: shares, means and medians in each cluster beside the whole, from the rows themselves."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from stream_mcdc.encoding import frames
from stream_mcdc.encoding.codebook import Codebook, Feature
from stream_mcdc.encoding.columns import Column
from stream_mcdc.encoding.counts import ValueCounts, merged
from stream_mcdc.encoding.nesting import AllBut
from stream_mcdc.encoding.quantities import as_floats, commonest_unit
from stream_mcdc.encoding.schema import FEW_VALUES, MAJORITY, ColumnType, Kind, Summary, infer
from stream_mcdc.encoding.settings import Settings
from stream_mcdc.encoding.values import key_of, order
from stream_mcdc.errors import InputError

UNIT_NAMES = {"number": None, "duration": "seconds", "time": "seconds since 1970"}


class Line(NamedTuple):
    """One row of the table."""

    column: Hashable
    statistic: str  # "size", "share", "missing", "mean" or "median"
    value: Any
    figures: np.ndarray  # for all rows, and then for each cluster


class _Groups(NamedTuple):
    """The cluster and the weight of each row, or of each cell of a column."""

    labels: np.ndarray
    weights: np.ndarray
    k: int

    def of(self, column: Column) -> "_Groups":
        rows = slice(None) if column.rows is None else column.rows
        return _Groups(self.labels[rows], self.weights[rows], self.k)

    def sums(self, places: np.ndarray, n_places: int) -> np.ndarray:
        """[place, 1 + cluster]: the weight at each place, after that in all clusters together."""
        flat = np.bincount(places.astype(np.int64) * self.k + self.labels, self.weights, n_places * self.k)
        by_cluster = flat.reshape(n_places, self.k)
        return np.column_stack([by_cluster.sum(axis=1), by_cluster])


def read_all(X: Any, book: Codebook, names: Sequence[Hashable]) -> frames.Frame:
    """Every column that can be read. One that the model does not use may hold anything."""
    if frames.is_sparse_matrix(X) and book.pool is None:
        X = X.toarray()  # the fit saw zeros as values
    with suppress(InputError):
        return frames.read(X, (), names, whole=book.whole)
    frame = frames.read(X, AllBut(book), names, whole=book.whole)
    for name in [name for name in frame.names if name not in book]:
        with suppress(InputError):
            frame.columns.update(frames.read(X, AllBut([name]), names).columns)
    return frame


def profile(
    frame: frames.Frame, book: Codebook, settings: Settings, labels: np.ndarray, weights: np.ndarray, k: int
) -> Iterator[Line]:
    """The lines for the rows of `frame`, which have these `labels` among `k` clusters."""
    groups = _Groups(labels, weights, k)
    sizes = groups.sums(np.zeros(len(labels)), 1)[0]
    yield Line(None, "size", None, sizes)
    yield Line(None, "share", None, _ratio(sizes, sizes[0]))
    for name in [name for name in frame.names if name in frame.columns and name not in book.left_out]:
        column, feature = frame.columns[name], book.features.get(name)
        index = column.cells(np.arange(len(column.values)))
        counts = groups.of(column).sums(index, len(column.values))
        values = column.values.tolist() if isinstance(column.values, np.ndarray) else column.values
        values = [None if value != value else value for value in values]
        if feature is None and name in book:
            has = np.array([bool(value and key_of(value, False)) for value in values], bool)
            yield Line(book.pool, "share", name, _ratio(counts[has].sum(axis=0), sizes))
            continue
        type_ = feature.type if feature else _type_of_unused(name, column, frame.n_rows, settings)
        if type_.kind is Kind.ID:
            continue
        if type_.kind not in (Kind.TEXT, Kind.PRESENCE) or len(set(values)) <= FEW_VALUES:
            yield from _averages(name, type_, values, counts)
            for value, total in _totals(book, feature, type_, values, counts):
                yield Line(name, "share", value, _ratio(total, sizes))
        missing = sizes - counts[[value is not None for value in values]].sum(axis=0)
        if missing[0] > 1e-9 * sizes[0]:
            yield Line(name, "missing", None, _ratio(np.maximum(missing, 0), sizes))


def as_table(X: Any, lines: list[Line]) -> Any:
    """A data frame of the same library as `X`; for other input, a list of dicts."""
    figures = np.array([line.figures for line in lines]).T.tolist()
    headings = ["all", *(f"cluster_{c}" for c in range(len(figures) - 1))]
    table: dict[str, list[Any]] = {
        "column": [_text(line.column) for line in lines],
        "statistic": [line.statistic for line in lines],
        "value": [_text(line.value) for line in lines],
        **dict(zip(headings, figures, strict=True)),
    }
    if nw.dependencies.is_into_dataframe(X):
        return nw.from_dict(table, backend=nw.get_native_namespace(X)).to_native()
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def _text(value: Any) -> str:
    return "" if value is None else str(value).removesuffix(".0") if type(value) is float else str(value)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """NaN for a cluster that has none of these rows."""
    return np.divide(part, whole, np.full(len(part), np.nan), where=whole > 0)


def _type_of_unused(name: Hashable, column: Column, n_rows: int, settings: Settings) -> ColumnType:
    counts = merged([ValueCounts.of(column, None)], settings.ignore_case)
    return infer(name, Summary(counts, n_rows, column.declared), settings)


def _averages(name: Hashable, type_: ColumnType, values: list[Any], counts: np.ndarray) -> Iterator[Line]:
    """The mean and the median of a column's numbers, unless it was declared to hold categories."""
    unit, share = commonest_unit([value for value in values if value is not None])
    if type_.kind is Kind.NUMBER:
        unit = type_.unit
    elif share < MAJORITY or type_.kind is Kind.SET or (type_.kind is Kind.CATEGORY and type_.is_declared):
        return
    numbers = as_floats(values, unit)
    usable = np.flatnonzero(np.isfinite(numbers) & (counts[:, 0] > 0))
    if not len(usable):
        return
    usable = usable[np.argsort(numbers[usable], kind="stable")]
    numbers, below = numbers[usable], counts[usable].cumsum(axis=0)
    yield Line(name, "mean", UNIT_NAMES[unit], _ratio(numbers @ counts[usable], below[-1]))
    # Where exactly half the weight lies below a gap, the median is the middle of that gap.
    low, high = (numbers[(below >= below[-1] * (0.5 + slack)).argmax(axis=0)] for slack in (-1e-12, 1e-12))
    yield Line(name, "median", UNIT_NAMES[unit], np.where(below[-1] > 0, low / 2 + high / 2, np.nan))


def _totals(
    book: Codebook, feature: Feature | None, type_: ColumnType, values: list[Any], counts: np.ndarray
) -> list[tuple[Any, np.ndarray]]:
    """Each value, item or bin with its weights, in the column's own order if it has one."""
    if type_.kind is Kind.NUMBER:
        if feature is None:
            return []
        codes = np.asarray(book.lookup(feature, values), np.int64)
        used = np.unique(codes[(counts[:, 0] > 0) & (codes != feature.absent) & (codes > 0)]).tolist()
        return [(book.values[code], counts[codes == code].sum(axis=0)) for code in used]
    spellings: dict[Any, Any] = {}
    places: dict[Any, list[int]] = {}
    for place in np.flatnonzero(counts[:, 0]).tolist():
        held = type_.items_of(values[place]) if type_.kind is Kind.SET else [values[place]]
        for key, spelling in {key_of(v, book.ignore_case): v for v in held if v is not None}.items():
            spellings.setdefault(key, spelling)
            places.setdefault(key, []).append(place)
    rank = {key_of(value, book.ignore_case): j for j, value in enumerate(type_.order)}
    keys = sorted(places, key=lambda key: (rank.get(key, len(rank)), order(key)))
    return [(spellings[key], counts[places[key]].sum(axis=0)) for key in keys]
