"""The cells of a whole frame, column by column. They are those that its records would give one by one."""

from collections.abc import Hashable
from itertools import repeat
from operator import itemgetter
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.cells import END, NO_TIME, TIME, TRAILER, UNSEEN
from stream_mcdc.encoding.codebook import PRESENT, Feature
from stream_mcdc.encoding.columns import Column
from stream_mcdc.encoding.frames import Frame
from stream_mcdc.encoding.quantities import as_floats
from stream_mcdc.encoding.schema import Kind
from stream_mcdc.encoding.values import order
from stream_mcdc.limits import MAX_FEATURES
from stream_mcdc.online.columns.kinds import first_type
from stream_mcdc.online.inputs.records import RecordReader
from stream_mcdc.online.state.model import StreamState, is_hashed


def frame_cells(state: StreamState, reader: RecordReader, frame: Frame, admit: bool) -> np.ndarray | None:
    """[row, cell, 2] for a dense frame, or None if it has sets or texts and must go record by record."""
    book = state.book
    has_items = any(
        name in book.features and book.features[name].type.kind.has_items for name in frame.columns
    )
    if has_items or book.pool is not None or (admit and not _admit_columns(state, frame)):
        return None
    nothing = Column([None], np.zeros(frame.n_rows, np.uint8))
    columns = [
        (feature, frame.columns.get(name, nothing))
        for name, feature in book.features.items()
        if feature.absent or name in frame.columns
    ]
    cells = np.zeros((len(columns) + TRAILER // 2, 2, frame.n_rows))
    unseen = [_fill(reader, *pair, cells[j]) for j, pair in enumerate(columns)]
    if admit:
        for _, j, value in sorted(
            ((row, j, value) for j, own in enumerate(unseen) for row, value in own), key=itemgetter(0, 1)
        ):
            if not book.code(columns[j][0], value):
                reader.admit_value(columns[j][0], value)
        for j in np.flatnonzero(list(map(len, unseen))).tolist():
            _fill(reader, *columns[j], cells[j])
        state.widen(len(columns))
    cells[-2, 0], cells[-2, 1], cells[-1, 0], cells[-1, 1] = END, 1.0, TIME, NO_TIME
    return np.ascontiguousarray(cells.transpose(2, 0, 1))


def _admit_columns(state: StreamState, frame: Frame) -> bool:
    """False, with none admitted, if one of the new columns has items."""
    new: list[tuple[Any, Any, Hashable, Any]] = []
    for name in frame.columns.keys() - state.book.features.keys():
        column = frame.columns[name]
        values = column.values.tolist() if isinstance(column.values, np.ndarray) else column.values
        has = column.cells(np.array([value is not None and value == value for value in values], bool))
        if has.any():
            value = values[has.argmax() if column.index is None else column.index[has.argmax()]]
            new.append((has.argmax(), order(name), name, first_type(name, value, column.declared, state)))
    if any(type_.kind.has_items or type_.kind is Kind.ITEM for *_, (type_, _) in new):
        return False
    for *_, name, (type_, edges) in sorted(new)[: max(MAX_FEATURES - len(state.book.features), 0)]:
        state.add_feature(name, type_, edges)
    return True


def _fill(reader: RecordReader, feature: Feature, column: Column, out: np.ndarray) -> list[tuple[int, Any]]:
    """Fill in a column's cells. Gives the values without a code, each after the first row that has it."""
    if isinstance(column.values, np.ndarray):
        cells = column.cells(column.values)
        if feature.edges is not None:
            out[0], out[1] = feature.first_bin, cells
            return []
        if is_hashed(feature):
            out[0] = np.where(np.isnan(cells), feature.absent, feature.codes[PRESENT])
            out[1] = np.where(np.isfinite(cells), cells, 0.0)
            return []
        distinct = np.unique(cells)
        column = Column([x if x == x else None for x in distinct.tolist()], distinct.searchsorted(cells))
    values, pairs = column.values, np.zeros((2, len(column.values)))
    if feature.edges is not None:
        pairs[0], pairs[1] = feature.first_bin, as_floats(values, feature.type.unit)
        others = np.isnan(pairs[1]).nonzero()[0]
    else:
        pairs[0] = 0 if is_hashed(feature) else list(map(feature.codes.get, values, repeat(0)))
        others = (pairs[0] == 0).nonzero()[0]
    if len(others):
        pairs.T[others] = [reader.cell(feature, values[j]) for j in others.tolist()]
    out[0] = column.cells(pairs[0])
    out[1] = column.cells(pairs[1]) if feature.edges is not None or is_hashed(feature) else 0.0
    if not reader.unseen:
        return []
    reader.unseen.clear()
    unseen, first = np.flatnonzero(pairs[0] <= UNSEEN), np.full(len(values), -1)
    first[column.cells(np.arange(len(values)))[::-1]] = np.arange(len(column))[::-1]
    return [
        (row, values[j]) for j, row in zip(unseen.tolist(), first[unseen].tolist(), strict=True) if row >= 0
    ]
