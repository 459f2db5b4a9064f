"""The codebook that a single machine would make of a table in pieces, from sketches of its columns."""

from collections.abc import Hashable
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.encoding.builder import build_codebook, without_names
from stream_mcdc.encoding.codebook import PRESENT, Codebook
from stream_mcdc.encoding.columns import Column
from stream_mcdc.encoding.counts import ValueCounts
from stream_mcdc.encoding.nesting import parents
from stream_mcdc.encoding.review.fields import review_fields, rows_to_review
from stream_mcdc.encoding.schema import ColumnType, Kind, infer_all
from stream_mcdc.encoding.settings import NAMING, Settings
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.dask.frequent import frequent_values
from stream_mcdc_connectors.dask.shards import Reader, Shards, computed, total
from stream_mcdc_connectors.dask.sketch import Sketch, by_column


class Columns(NamedTuple):
    book: Codebook
    totals: np.ndarray  # [code]: its weight in all rows
    sizes: list[int]  # the rows of each piece


class _Overview(NamedTuple):
    sizes: list[int]
    names: dict[Hashable, None]  # of all columns, once flattened
    sketches: dict[Hashable, Sketch]


def learn_columns(shards: Shards, settings: Settings) -> Columns:
    """One pass, and a second for a sample of rows if there are gaps or entities.

    Two more are for sets, texts, and columns that are no ids and overfill a sketch.
    """
    ignore_case = settings.ignore_case
    if not any(parents(name) for setting in NAMING for name in getattr(settings, setting)):
        settings.check_names(shards.names)  # before the pass; a nested name is known only after it
    sizes, names, sketches = total(
        shards.each(partial(_sketch, read=shards.read, settings=settings)),
        partial(_add_overviews, ignore_case=ignore_case),
    )
    settings.check_names(dict.fromkeys(shards.names) | names)
    if not sum(sizes):
        raise InputError("The data has no rows to cluster.")
    summaries = {name: sketch.summary(sum(sizes)) for name, sketch in sketches.items()}
    types = infer_all(summaries, settings)
    rows = rows_to_review(types, summaries, sum(sizes), settings)
    review = review_fields(
        types, summaries, _sample(shards, sizes, rows, settings), np.ones(len(rows)), settings
    )
    types = dict(review.types)
    unlisted = {name: each for name, each in types.items() if _is_unlisted(each, sketches[name])}
    counts = {name: sketch.listed for name, sketch in sketches.items()}
    counts.update(frequent := frequent_values(shards, unlisted, settings))
    for name, sketch in sketches.items():
        if types[name].kind is Kind.NUMBER and sketch.share < 1:
            counts[name] = _with_texts(sketch.numbers, frequent.get(name))
        elif types[name].kind is Kind.PRESENCE:
            counts[name] = ValueCounts([PRESENT], np.array([sketch.n_cells]))
        elif types[name].kind is Kind.TEXT:
            counts[name] = without_names(counts[name], sketch.listed, ignore_case)
    return Columns(*build_codebook(review, counts, sum(sizes), settings), sizes)


def _sketch(piece: Any, read: Reader, settings: Settings) -> _Overview:
    frame = read(piece, settings.ignore, settings.whole)
    sketches = {
        name: Sketch.of(ValueCounts.of(column, None), settings.ignore_case, column.declared)
        for name, column in frame.columns.items()
    }
    return _Overview([len(piece)], dict.fromkeys(frame.names), sketches)


def _add_overviews(a: _Overview, b: _Overview, ignore_case: bool) -> _Overview:
    add = partial(Sketch.plus, ignore_case=ignore_case)
    return _Overview(a.sizes + b.sizes, a.names | b.names, by_column(add, a.sketches, b.sketches))


def _sample(shards: Shards, sizes: list[int], rows: np.ndarray, settings: Settings) -> dict[Hashable, Column]:
    if not len(rows):
        return {}
    pieces = computed(shards.at_rows(partial(_records, read=shards.read, settings=settings), rows, sizes))
    records = list(chain.from_iterable(pieces))
    names = dict.fromkeys(chain.from_iterable(records))
    return {name: Column([record.get(name) for record in records]) for name in names}


def _records(piece: Any, read: Reader, settings: Settings) -> list[dict[Hashable, Any]]:
    return read(piece, settings.ignore, settings.whole).records()


def _is_unlisted(column: ColumnType, sketch: Sketch) -> bool:
    """Whether the codebook needs values that the sketch lacks."""
    if column.kind.has_items:
        return True
    has_texts = round(sketch.numbers.counts.sum()) < sketch.n_cells
    return (
        sketch.share < 1
        and column.kind not in (Kind.ID, Kind.PRESENCE)
        and (column.kind is not Kind.NUMBER or has_texts)
    )


def _with_texts(numbers: ValueCounts, texts: ValueCounts | None) -> ValueCounts:
    if texts is None:
        return numbers
    return ValueCounts([*numbers.plain(), *texts.plain()], np.r_[numbers.counts, texts.counts])
