"""The cells of a whole frame, column by column. They are those that its records would give one by one."""

from collections.abc import Hashable
from itertools import repeat
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.cells import END, NO_TIME, TIME, TRAILER, UNSEEN
from stream_mcdc.encoding.codebook import PRESENT, Feature
from stream_mcdc.encoding.columns import Column
from stream_mcdc.encoding.frames import Frame
from stream_mcdc.encoding.quantities import as_floats
from stream_mcdc.encoding.schema import Kind
from stream_mcdc.encoding.values import id_hash, order
from stream_mcdc.limits import MAX_FEATURES
from stream_mcdc.online.columns.kinds import first_type
from stream_mcdc.online.inputs.records import RecordReader
from stream_mcdc.online.state.model import StreamState, is_hashed

_LONGEST_LIST = 64  # with more items in a cell, padding all rows to that would cost more than it saves


def frame_cells(state: StreamState, reader: RecordReader, frame: Frame, admit: bool) -> np.ndarray | None:
    """[row, cell, 2] for a dense frame, or None if it must go record by record."""
    book = state.book
    if book.pool is not None or (admit and not _admit_columns(state, frame)):
        return None
    nothing = Column([None], np.zeros(frame.n_rows, np.uint8))
    columns = [
        (feature, _as_listed(feature, frame.columns.get(name, nothing)))
        for name, feature in book.features.items()
        if feature.absent or name in frame.columns
    ]
    columns.sort(key=lambda pair: pair[0].type.kind.has_items)
    found = [_pairs(reader, feature, column) for feature, column in columns]
    has_names = any(value is None for _, value in reader.unseen)
    reader.unseen.clear()
    if (admit and has_names) or any(len(pairs) > _LONGEST_LIST for pairs in found):
        return None
    if admit:
        _admit_values(state, reader, columns, found)
    cells, at = np.zeros((sum(map(len, found)) + TRAILER // 2, 2, frame.n_rows)), 0
    for (_, column), pairs in zip(columns, found, strict=True):
        cells[at : at + len(pairs)] = pairs if column.index is None else pairs.take(column.index, axis=2)
        at += len(pairs)
    cells[-2, 0], cells[-2, 1], cells[-1, 0], cells[-1, 1] = END, 1.0, TIME, NO_TIME
    if admit:
        state.widen(at)
    return np.ascontiguousarray(cells.transpose(2, 0, 1))


def _admit_columns(state: StreamState, frame: Frame) -> bool:
    """False, with none admitted, if one of the new columns is an item."""
    new: list[tuple[Any, Any, Hashable, Any]] = []
    for name in frame.columns.keys() - state.book.features.keys():
        column = frame.columns[name]
        values = column.values.tolist() if isinstance(column.values, np.ndarray) else column.values
        has = column.cells(np.array([value is not None and value == value for value in values], bool))
        if has.any():
            value = values[has.argmax() if column.index is None else column.index[has.argmax()]]
            new.append((has.argmax(), order(name), name, first_type(name, value, column.declared, state)))
    if any(type_.kind is Kind.ITEM for *_, (type_, _) in new):
        return False
    for *_, name, (type_, edges) in sorted(new)[: max(MAX_FEATURES - len(state.book.features), 0)]:
        state.add_feature(name, type_, edges)
    return True


def _as_listed(feature: Feature, column: Column) -> Column:
    """With its values in a list, unless they are floats that need no looking up."""
    if not isinstance(column.values, np.ndarray) or feature.edges is not None or is_hashed(feature):
        return column
    distinct = np.unique(cells := column.cells(column.values))
    return Column([x if x == x else None for x in distinct.tolist()], distinct.searchsorted(cells))


def _pairs(reader: RecordReader, feature: Feature, column: Column) -> np.ndarray:
    """[cell, 2, value]: the cells of each of a column's values."""
    values, pairs = column.values, np.zeros((1, 2, len(column.values)))
    if feature.type.kind.has_items:
        packed = [reader.item_cells(feature, value) for value in values]
        size = min(max(map(len, packed)), (_LONGEST_LIST + 1) * pairs.itemsize * 2)
        padded = bytearray().join(each[:size].ljust(size, b"\0") for each in packed)
        pairs = np.frombuffer(padded).reshape(len(values), size // pairs.itemsize // 2, 2).transpose(1, 2, 0)
    elif is_hashed(feature) and isinstance(values, np.ndarray):
        pairs[0, 0] = np.where(np.isnan(values), feature.absent, feature.codes[PRESENT])
        pairs[0, 1] = np.where(np.isfinite(values), values, 0.0)
    elif is_hashed(feature):
        pairs[0, 0] = [feature.absent if value is None else feature.codes[PRESENT] for value in values]
        pairs[0, 1] = [0.0 if value is None else id_hash(value) for value in values]
    else:
        if feature.edges is not None:
            pairs[0, 0], pairs[0, 1] = feature.first_bin, as_floats(values, feature.type.unit)
        else:
            pairs[0, 0] = list(map(feature.codes.get, values, repeat(0)))
        if not isinstance(values, np.ndarray):
            for j in np.flatnonzero((pairs[0, 0] == 0) | np.isnan(pairs[0, 1])).tolist():
                pairs[0, 0, j], pairs[0, 1, j] = reader.cell(feature, values[j])
    return pairs


def _admit_values(
    state: StreamState, reader: RecordReader, columns: list[tuple[Feature, Column]], found: list[np.ndarray]
) -> None:
    """Give codes to the values that have none, in the order of their first rows, and mend `found`."""
    new = []
    for j, ((_, column), pairs) in enumerate(zip(columns, found, strict=True)):
        if len(unseen := np.flatnonzero((pairs[:, 0] <= UNSEEN).any(axis=0))):
            first = np.full(len(column.values), -1)
            first[column.cells(np.arange(len(first)))[::-1]] = np.arange(len(column))[::-1]
            new += [
                (row, j, v)
                for row, v in zip(first[unseen].tolist(), unseen.tolist(), strict=True)
                if row >= 0
            ]
    for _, j, v in sorted(new):
        feature, value = columns[j][0], columns[j][1].values[v]
        if feature.type.kind.has_items:
            reader.item_cells(feature, value)
            reader.admit_unseen()
            own = np.frombuffer(reader.item_cells(feature, value))[::2]
            found[j][:, 0, v] = 0
            found[j][: len(own), 0, v] = own
        else:
            found[j][0, 0, v] = (
                state.book.code(feature, value) or reader.admit_value(feature, value) or found[j][0, 0, v]
            )
    reader.unseen.clear()
