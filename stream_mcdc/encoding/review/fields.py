"""What a sample of whole rows adds to the columns' types: which name entities, and whose absence counts."""

from collections.abc import Collection, Container, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.encoding.columns import Column
from stream_mcdc.encoding.review.entities import entity_fields
from stream_mcdc.encoding.review.presence import of_one_object, telling_absences
from stream_mcdc.encoding.schema import MIN_ID_VALUES, ColumnType, Kind, Summary
from stream_mcdc.encoding.settings import Settings
from stream_mcdc.encoding.values import key_of

_SAMPLE_ROWS = 4096
_ENTITY = ColumnType(Kind.ID, "it names users, addresses or the like, as other columns do")


class Review(NamedTuple):
    types: Mapping[Hashable, ColumnType]
    blank_is_value: frozenset[Hashable]  # the columns in which a missing cell is counted like any value


def rows_to_review(
    types: Mapping[Hashable, ColumnType],
    summaries: Mapping[Hashable, Summary],
    n_rows: int,
    settings: Settings,
) -> np.ndarray:
    """The rows that `review_fields` needs, in rising order. A table without gaps or entities needs none."""
    own = [(types[name].kind, each) for name, each in summaries.items()]
    has_gaps = any(kind is not Kind.ITEM and each.has_gaps for kind, each in own)
    n_many = sum(kind is Kind.CATEGORY and len(each.counts.counts) >= MIN_ID_VALUES for kind, each in own)
    if not (
        settings.is_ordered and (has_gaps or n_many > 1)
    ):  # the published methods take columns as they are
        return np.arange(0)
    if n_rows <= _SAMPLE_ROWS:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng(0).choice(n_rows, _SAMPLE_ROWS, replace=False))


def review_fields(
    types: Mapping[Hashable, ColumnType],
    summaries: Mapping[Hashable, Summary],
    sample: Mapping[Hashable, Column],
    weights: np.ndarray,
    settings: Settings,
) -> Review:
    """`sample` has the rows from `rows_to_review` as dense columns, and `weights` their weights.

    Entities are left out like ids. Where the absence of such a field counts, it stays as present or absent.
    """
    tick_boxes = {  # only their blanks can tell rows apart
        name
        for name, each in summaries.items()
        if types[name].kind is Kind.CATEGORY and len(each.counts.counts) == 1 and each.has_gaps
    }
    if not weights.any():
        return Review(types, frozenset(tick_boxes))
    numbered = {
        name: _numbered(sample[name], settings.ignore_case)[weights > 0]
        for name, each in types.items()
        if name in sample and each.kind is not Kind.ITEM
    }
    return review_numbered(numbered, types, weights[weights > 0], tick_boxes, settings.feature_weights)


def review_numbered(
    numbered: Mapping[Hashable, np.ndarray],
    types: Mapping[Hashable, ColumnType],
    weights: np.ndarray,
    tick_boxes: Collection[Hashable] = (),
    kept: Container[Hashable] = (),
) -> Review:
    """As `review_fields`, from each field's values as numbers from 1, with 0 for a missing cell.

    The blanks of `tick_boxes` count in any case, and the fields `kept` are never taken for entities.
    """
    entities = [name for name in entity_fields(numbered, types) if name not in kept]
    reviewed = {**types, **dict.fromkeys(entities, _ENTITY)}
    telling = {*tick_boxes, *telling_absences(numbered, weights)}
    counted = set(tick_boxes) - numbered.keys()
    for group in of_one_object(numbered) if telling else ():
        if own := [name for name in group if name in telling and not types[name].kind.has_items]:
            name = min(own, key=lambda name: (reviewed[name].kind is Kind.ID, len(np.unique(numbered[name]))))
            counted.add(name)
            if reviewed[name].kind is Kind.ID:
                reviewed[name] = ColumnType(Kind.PRESENCE, "it is an id, which only some rows have")
    return Review(reviewed, frozenset(counted))


def _numbered(column: Column, ignore_case: bool) -> np.ndarray:
    """A number from 1 for each value, and 0 for a missing cell."""
    if isinstance(column.values, np.ndarray):
        cells = column.cells(column.values)
        return np.where(np.isnan(cells), 0, np.unique(cells, return_inverse=True)[1] + 1)
    numbers: dict[Any, int] = {None: 0}
    own = [numbers.setdefault(key_of(value, ignore_case), len(numbers)) for value in column.values]
    return column.cells(np.array(own))
