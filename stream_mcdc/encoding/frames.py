"""Every kind of input as one `Frame` of columns, checked against the limits."""

import sys
from collections import Counter
from collections.abc import Callable, Collection, Container, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from stream_mcdc.encoding.columns import (
    BYTE_VALUES,
    ITEM,
    NESTED,
    Column,
    from_cells,
    from_pandas,
    from_series,
    from_vector,
)
from stream_mcdc.encoding.nesting import SCALARS, flatten, is_list_of_dicts, pairs_of, used_names
from stream_mcdc.encoding.values import are_plain_texts, is_missing, plain, short
from stream_mcdc.errors import InputError
from stream_mcdc.limits import MAX_FEATURES, MAX_NAME_CHARS

_BLOCK_CELLS = 2**17  # a block of an array that stays in the cache while it is transposed
_RECENT_CELLS = 2**20  # a larger frame is not held on to


class Frame(NamedTuple):
    n_rows: int
    columns: dict[Hashable, Column]  # without the ignored ones
    names: list[Hashable]  # of all columns

    @property
    def is_sparse(self) -> bool:
        return any(column.rows is not None for column in self.columns.values())

    def part(self, start: int, stop: int) -> "Frame":
        """Some rows of a frame without sparse columns."""
        if stop - start == self.n_rows:
            return self
        return Frame(stop - start, {n: c.part(start, stop) for n, c in self.columns.items()}, self.names)

    def records(self) -> list[dict[Hashable, Any]]:
        records: list[dict[Hashable, Any]] = [{} for _ in range(self.n_rows)]
        for name, column in self.columns.items():
            places = column.cells(np.arange(len(column.values))).tolist()
            rows = range(self.n_rows) if column.rows is None else column.rows
            for row, place in zip(rows, places, strict=True):
                records[row][name] = plain(column.values[place], name)
        return records


def is_records(X: Any) -> bool:
    return isinstance(X, list | tuple) and not isinstance(X, Frame) and (not X or isinstance(X[0], Mapping))


def read(
    X: Any,
    ignore: Container[Hashable],
    names: Sequence[Hashable] | None = None,
    model: str = "the model",
    recent: dict[Hashable, tuple[Any, Column]] | None = None,
    whole: Container[Hashable] = (),
) -> Frame:
    """Read records, a dict of columns, a data frame, an array or a sparse matrix.

    `names` are for an array's columns, and `model` for messages. With the same `recent` in each call, a
    frame that is first labelled and then learned is read once.
    Dicts are flattened, except in the fields `whole`.
    """
    if is_records(X):
        return read_records(X, ignore, whole)
    frame = _read_table(X, ignore, names, model, recent)
    if ignore and len(used := used_names(dict.fromkeys(frame.names), ignore, whole)) < len(frame.columns):
        frame = frame._replace(columns={name: frame.columns[name] for name in used if name in frame.columns})
    return _opened(frame, ignore, whole) if _is_nested(frame) else frame


def _read_table(
    X: Any,
    ignore: Container[Hashable],
    names: Sequence[Hashable] | None,
    model: str,
    recent: dict[Hashable, tuple[Any, Column]] | None,
) -> Frame:
    if is_sparse_matrix(X):
        return _read_sparse(X, ignore, _array_names(X.shape, names, model))
    if isinstance(X, Frame):
        return X._replace(columns={name: column for name, column in X.columns.items() if name not in ignore})
    if isinstance(X, Mapping):
        return _read_mapping(X, ignore)
    if nw.dependencies.is_pandas_dataframe(X):
        return _read_pandas(X, ignore, {} if recent is None or X.size > _RECENT_CELLS else recent)
    if nw.dependencies.is_dask_dataframe(X):
        raise InputError("A Dask frame goes to stream_mcdc_connectors.dask, which keeps it out of memory.")
    if not nw.dependencies.is_into_dataframe(X):
        array = _as_array(X)
        return _read_array(array, ignore, _array_names(array.shape, names, model))
    frame = nw.from_native(X, eager_only=True)
    return _dense(len(frame), list(frame.columns), ignore, lambda _, name: from_series(frame[name], name))


def is_sparse_matrix(X: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(X)


def _array_names(shape: tuple[int, ...], names: Sequence[Hashable] | None, model: str) -> list[Hashable]:
    if len(shape) != 2:
        raise InputError(f"Expected a 2D matrix, not one of shape {shape}. Reshape it to rows by columns.")
    if names is not None and shape[1] != len(names):
        raise InputError(
            f"X has {shape[1]} features, but {model} is expecting {len(names)} features as input."
        )
    return list(names or range(shape[1]))


def _read_sparse(X: Any, ignore: Container[Hashable], names: list[Hashable]) -> Frame:
    """Each column is an item, which the rows have where the matrix is not zero."""
    matrix = X.tocsc(copy=True)
    matrix.sum_duplicates()
    matrix.data[matrix.data != matrix.data] = 0
    matrix.eliminate_zeros()
    starts, zeros, columns = matrix.indptr.tolist(), np.zeros(X.shape[0], np.int32), {}
    for j in np.flatnonzero(np.diff(matrix.indptr)).tolist():
        if names[j] not in ignore:
            rows = matrix.indices[starts[j] : starts[j + 1]]
            columns[names[j]] = Column([1], zeros[: len(rows)], rows, ITEM)
    return Frame(X.shape[0], columns, names)


def _read_pandas(X: Any, ignore: Container[Hashable], recent: dict[Hashable, tuple[Any, Column]]) -> Frame:
    names = X.columns.tolist()
    if len(set(names)) < len(names):
        raise InputError(f"The column name {short(X.columns[X.columns.duplicated()][0])} is repeated.")
    for name in recent.keys() - names:
        del recent[name]
    # Making a Series of each column takes longer than reading a thousand of its cells.
    array_of = getattr(X, "_get_column_array", None) or (lambda j: X.iloc[:, j].array)
    return _dense(len(X), names, ignore, lambda j, name: from_pandas(array_of(j), name, recent))


def _dense(
    n_rows: int, names: list[Any], ignore: Container[Hashable], column: Callable[[int, Any], Column]
) -> Frame:
    check_width(len(names))
    _check_names(names)
    return Frame(n_rows, {name: column(j, name) for j, name in enumerate(names) if name not in ignore}, names)


def check_width(n_fields: int) -> None:
    if n_fields > MAX_FEATURES:
        raise InputError(
            f"The data has {n_fields:,} fields, and the limit is {MAX_FEATURES:,}. Each key of a nested dict "
            "counts as a field, unless the dict is ignored or declared a set."
        )


def _check_names(names: Collection[Hashable]) -> None:
    for name in () if are_plain_texts(names) else names:
        if isinstance(name, str) and len(name) > MAX_NAME_CHARS:
            raise InputError(f"The field name {short(name)} is longer than the limit of {MAX_NAME_CHARS:,}.")


def plain_record(record: Any, ignore: Container[Hashable], whole: Container[Hashable] = ()) -> dict[Any, Any]:
    """A checked and flattened copy of one record, without its ignored fields and those nested in them.

    >>> plain_record({"gpu": {"model": "A100"}, "owner": {"id": 7}, "ports": [80]}, ignore={"owner"})
    {'gpu.model': 'A100', 'ports': (80,)}
    """
    return _plain_fields(_flat(record, ignore, whole), ignore, whole)


def _flat(record: Any, ignore: Container[Hashable], whole: Container[Hashable]) -> Mapping[Any, Any]:
    if type(record) is not dict and not isinstance(record, Mapping):
        raise InputError(f"A record must be a dict of field names and values, not {short(record)}.")
    check_width(len(record))
    if not SCALARS.issuperset(map(type, record.values())):
        check_width(len(record := flatten(record, whole, ignore)))
    _check_names(record)
    return record


def _plain_fields(
    flat: Mapping[Any, Any], ignore: Container[Hashable], whole: Container[Hashable]
) -> dict[Any, Any]:
    used = {name: flat[name] for name in used_names(flat, ignore, whole)} if ignore else dict(flat)
    if not are_plain_texts(used.values()):
        for name, value in used.items():
            opens = type(value) not in SCALARS and name not in whole and is_list_of_dicts(value)
            used[name] = pairs_of(value, name) if opens else plain(value, name)
    return used


def read_records(records: Sequence[Any], ignore: Container[Hashable], whole: Container[Hashable]) -> Frame:
    return _read_uniform(records, ignore, whole) or _read_varied(records, ignore, whole)


def _read_uniform(
    records: Sequence[Any], ignore: Container[Hashable], whole: Container[Hashable]
) -> Frame | None:
    """Flat records that all have the same fields, as dense columns; None for others."""
    if set(map(type, records)) != {dict} or len(set(map(len, records))) != 1:
        return None
    unused = records[0].keys() - used_names(records[0], ignore, whole)
    try:
        frame = _dense(
            len(records),
            list(records[0]),
            unused,
            lambda _, name: from_cells([r[name] for r in records], name),
        )
    except KeyError:
        return None
    # Where one record has an ignored field, another may have one that is used.
    is_uniform = all(name in record for name in unused for record in records)
    return frame if is_uniform and not _is_nested(frame) else None


def _read_varied(records: Sequence[Any], ignore: Container[Hashable], whole: Container[Hashable]) -> Frame:
    found: dict[Hashable, tuple[list[Any], list[int]]] = {}
    names: dict[Hashable, None] = {}
    for row, record in enumerate(records):
        flat = _flat(record, ignore, whole)
        names.update(dict.fromkeys(flat))
        for name, value in _plain_fields(flat, ignore, whole).items():
            values, rows = found.get(name) or found.setdefault(name, ([], []))
            values.append(value)
            rows.append(row)
    columns = {name: Column(values, None, rows) for name, (values, rows) in found.items()}
    return Frame(len(records), columns, list(names))


def _is_nested(frame: Frame) -> bool:
    return any(column.declared is NESTED for column in frame.columns.values())


def _opened(frame: Frame, ignore: Container[Hashable], whole: Container[Hashable]) -> Frame:
    """With a sparse column for each field of the dicts in its cells."""
    columns: dict[Hashable, Column] = {}
    names: list[Hashable] = []
    for name in frame.names:
        column = frame.columns.get(name)
        if column is None or column.declared is not NESTED:
            inner = Frame(frame.n_rows, {} if column is None else {name: column}, [name])
        else:
            records = [{} if _is_blank(cell) else {name: cell} for cell in column.values]
            inner = _read_varied(records, ignore, whole)
        columns.update(inner.columns)
        names += inner.names
    for name, n in Counter(names).most_common(1):
        if n > 1:
            raise InputError(f"The field {short(name)} occurs twice once nested objects are flattened.")
    return Frame(frame.n_rows, columns, names)


def _is_blank(cell: Any) -> bool:
    return not isinstance(cell, Collection) and is_missing(cell)


def _read_mapping(X: Mapping[Any, Any], ignore: Container[Hashable]) -> Frame:
    if any(isinstance(each, str | bytes) or not isinstance(each, Collection | Column) for each in X.values()):
        raise InputError("A dict of data maps each column name to a list. For one record, pass [record].")
    lengths = {len(cells) for cells in X.values()}
    if len(lengths) > 1:
        raise InputError(f"The columns differ in length: from {min(lengths):,} to {max(lengths):,} cells.")

    def column(_: int, name: Hashable) -> Column:
        return X[name] if isinstance(X[name], Column) else from_cells(list(X[name]), name)

    return _dense(max(lengths, default=0), list(X), ignore, column)


def _as_array(X: Any) -> np.ndarray:
    if isinstance(X, np.ma.MaskedArray):
        X = np.where(np.ma.getmaskarray(X), np.array(None), X.data)
    array = np.array(X, dtype=object) if isinstance(X, list | tuple) else np.asarray(X)
    if array.ndim != 2:
        raise InputError(
            "Expected a 2D array, a data frame or a list of dicts, with rows of one length; got "
            f"{type(X).__name__} with {array.ndim} dimension(s). Reshape your data to rows by columns."
        )
    return array


def _read_array(X: np.ndarray, ignore: Container[Hashable], names: list[Any]) -> Frame:
    n = len(X)
    if X.dtype.kind in "iu" and X.size and (narrow := _narrow_columns(X)):
        values, index = narrow
        return _dense(n, names, ignore, lambda j, _: Column(values, index[j]))
    return _dense(n, names, ignore, lambda j, name: from_vector(X[:, j], name))


def _narrow_columns(X: np.ndarray) -> tuple[list[int], np.ndarray] | None:
    """An array of small integers as one byte a cell, column by column, from one sweep through memory."""
    index = np.empty(X.shape[::-1], np.uint8)
    step, highest = max(64, _BLOCK_CELLS // X.shape[1]), 0
    for start in range(0, len(X), step):
        block = X[start : start + step]
        highest |= int(np.bitwise_or.reduce(block, axis=None))
        if not 0 <= highest < BYTE_VALUES:
            return None
        index[:, start : start + step] = block.astype(np.uint8).T
    return list(range(highest + 1)), index
