"""The kind of each field: from its first value, from its counts, and from whole sampled rows."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from stream_mcdc.core.tables import MASS
from stream_mcdc.encoding.codebook import PRESENT, Feature
from stream_mcdc.encoding.columns import Declared
from stream_mcdc.encoding.counts import ValueCounts
from stream_mcdc.encoding.review.entities import without_entity_pairs
from stream_mcdc.encoding.review.fields import Review, review_numbered
from stream_mcdc.encoding.schema import MIN_ID_VALUES, ColumnType, Kind, Summary, infer, infer_all
from stream_mcdc.encoding.values import key_of
from stream_mcdc.errors import InputError
from stream_mcdc.online.state.model import StreamState, is_hashed
from stream_mcdc.online.state.views import Cells, value_codes

Types = dict[Hashable, ColumnType]

NO_EDGES = np.empty(0)
ENOUGH_ROWS = 16  # before which only messages are told from categories
_ENOUGH_TEXTS = 128  # among fewer, the messages of a log are as new as prose
_MOST_ABSENCES = 128  # that are counted; each takes a cell in every record
_REPEATS_AGAIN = 0.7  # a hashed field is no id any more if less than this share of its cells occur once


def first_type(
    name: Hashable, value: Any, declared: Declared | None, state: StreamState
) -> tuple[ColumnType, np.ndarray | None]:
    """A new field's type, from its first value, and its bin edges if it is numeric."""
    settings, book = state.config.columns, state.book
    may_be_item = book.pool is not None and name not in settings.feature_weights
    try:
        type_ = infer(name, Summary(ValueCounts([value], np.ones(1)), 1 + may_be_item, declared), settings)
    except InputError:  # the first value of a declared column may be a marker such as "?"
        type_ = infer(name, Summary(ValueCounts([], np.ones(0)), 1, declared), settings)
    if declared is not None and type_.kind is Kind.CATEGORY:
        type_ = type_._replace(is_declared=True)
    return type_, settings.bins.get(name, NO_EDGES) if type_.kind is Kind.NUMBER else None


def _is_settled(feature: Feature) -> bool:
    """Whether its counts can say nothing more of its kind."""
    if feature.type.kind.has_items or feature.type.kind is Kind.CATEGORY:
        return feature.type.is_declared
    return feature.edges is not None or bool(feature.type.order) or is_hashed(feature)


def from_counts(
    state: StreamState, names: Iterable[Hashable], totals: np.ndarray, sizes: list[int]
) -> tuple[Types, dict[Hashable, str]]:
    """The new types among these fields, and what is wrong with any.

    `totals` count the records by code, and `sizes` the codes by feature.
    """
    book, types, errors, summaries = state.book, {}, {}, {}
    settings = state.config.columns._replace(is_ordered=not book.is_from_old_format)  # those read no text
    for name in names:
        if _is_settled(feature := book.features[name]):
            continue
        codes = [code for code in value_codes(feature) if code != feature.codes.get(PRESENT)]
        counts = ValueCounts([book.values[code] for code in codes], totals[codes])
        if feature.type.kind.has_items:
            if settings.is_ordered and name != book.pool and (reason := _why_useless(feature, counts)):
                types[name] = ColumnType(Kind.ID, reason)
        elif len(codes) > 1 or (codes and key_of(counts.values[0], False) == 1):
            try:
                types[name] = infer(name, summary := Summary(counts, totals[MASS]), settings)
                summaries[name] = summary
            except InputError as error:
                errors[name] = str(error)
    varying = [each.type for each in book.features.values() if sizes[each.index] > 1]
    n_varying = sum(each.kind is not Kind.ID and each.unit != "time" for each in varying)
    # Whether a field is an item, or a lone message, also depends on the others.
    if n_varying <= 2 or (book.pool is None and any(each.kind is Kind.ITEM for each in types.values())):
        together = infer_all(summaries, settings)
        types |= {
            name: each for name, each in together.items() if n_varying <= 2 or each.kind is not Kind.TEXT
        }
    return {
        name: type_
        for name, type_ in types.items()
        if type_.kind is not Kind.SET  # lists that were counted whole stay so
        and (state.now >= ENOUGH_ROWS or type_.kind is Kind.TEXT or type_.is_declared)
        and (type_.kind is not Kind.NUMBER or len(summaries[name].counts.values) >= MIN_ID_VALUES)
        and (type_ != book.features[name].type or name in settings.ordinal)
    }, errors


def _why_useless(feature: Feature, items: ValueCounts) -> str:
    if feature.type.kind is Kind.SET:
        is_ids = 2 * without_entity_pairs(items).counts.sum() < items.counts.sum()
        return "it lists users, addresses or the like" if is_ids else ""
    n_texts = sum(n for token, n in zip(items.values, items.counts, strict=True) if token.startswith("^ "))
    is_prose = n_texts >= _ENOUGH_TEXTS and 2 * items.counts[items.counts <= 1].sum() > items.counts.sum()
    return "it holds prose, whose wording hardly repeats" if is_prose else ""


def from_rows(state: StreamState, sampled: list[Cells], types: Types, rows: np.ndarray) -> Review:
    """All fields' types once entities are left out, and the fields whose absence counts.

    `types` are the new ones so far, and `rows` the rows of the reservoir to judge by.
    """
    book, weights, n = state.book, state.sample.rows["weight"][rows] / state.run["unit"], len(state.owners)
    types = {name: types.get(name, feature.type) for name, feature in book.features.items()}
    sizes = np.bincount(book.feature_of[1:], minlength=len(types))
    unordered = [book.features[name] for name in types if types[name].kind in (Kind.CATEGORY, Kind.ID)]
    many = sum(sizes[feature.index] >= MIN_ID_VALUES for feature in unordered)
    has_gaps = any(len(cells.rows) < n for cells in sampled)
    if not has_gaps and many < 2 and not any(map(is_hashed, book.features.values())):
        return Review(types, frozenset())
    numbered, tick_boxes = {}, set()
    for (name, feature), cells in zip(book.features.items(), sampled, strict=True):
        if (
            types[name].kind is Kind.ITEM
            or name == book.pool
            or (len(cells.rows) < 2 and not is_hashed(feature))
        ):
            continue
        # A cell is told from others by its number or hash if it has one, and a list by the sum of its items.
        marks = np.where(cells.numbers != 0, np.nan_to_num(cells.numbers), np.pi + np.sqrt(cells.codes))
        has, keys = (np.bincount(cells.rows, each, n)[rows] for each in (None, marks))
        numbered[name] = own = np.zeros(len(rows), np.int64)
        _, place, counts = np.unique(keys[has > 0], return_inverse=True, return_counts=True)
        own[has > 0] = place + 1
        if is_hashed(feature):
            is_id = np.count_nonzero(counts == 1) >= _REPEATS_AGAIN * len(place) or len(place) < ENOUGH_ROWS
            reason = feature.type.reason if is_id else "its values have begun to repeat"
            types[name] = ColumnType(Kind.ID if is_id else Kind.CATEGORY, reason)
        elif types[name].kind is Kind.CATEGORY and len(counts) == 1 and ENOUGH_ROWS <= len(place) < len(rows):
            tick_boxes.add(name)
    review = review_numbered(numbered, types, weights, tick_boxes, state.config.columns.feature_weights)
    counted = [name for name in numbered if name in review.blank_is_value]
    counted.sort(key=lambda name: -np.count_nonzero(numbered[name]))
    return review._replace(blank_is_value=frozenset(counted[:_MOST_ABSENCES]))
