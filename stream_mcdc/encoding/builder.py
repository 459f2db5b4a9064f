"""A codebook for a whole table, from the type and the value counts of each column."""

import heapq
import math
import warnings
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np

from stream_mcdc.encoding import bins
from stream_mcdc.encoding.codebook import PRESENT, Codebook, Feature
from stream_mcdc.encoding.counts import ValueCounts
from stream_mcdc.encoding.frames import check_width
from stream_mcdc.encoding.quantities import as_floats
from stream_mcdc.encoding.review.entities import without_entity_pairs
from stream_mcdc.encoding.review.fields import Review
from stream_mcdc.encoding.schema import FEW_VALUES, Kind
from stream_mcdc.encoding.settings import Settings
from stream_mcdc.encoding.text import MAX_TOKENS
from stream_mcdc.encoding.values import key_of, listed, order, short, stable_hash
from stream_mcdc.encoding.wording import name_tokens
from stream_mcdc.errors import InputError, MCDCWarning
from stream_mcdc.limits import MAX_ITEMS, MAX_VALUES

# A row has room for this many times the mean number of items, so that a huge basket costs the rest nothing.
_ROOM_PER_ITEM, _LEAST_ROOM = 3, 16
_READ_TEXTS = 4096  # in which names are looked for


def build_codebook(
    review: Review, counts: Mapping[Hashable, ValueCounts], n_rows: float, settings: Settings
) -> tuple[Codebook, np.ndarray]:
    """The codebook, and each code's weight in the table. The order of the rows does not affect the codes.

    For a set or a text, `counts` has its items; see `without_names`.
    """
    book, types = Codebook(settings.ignore_case, settings.whole), review.types
    items = [name for name, each in types.items() if each.kind is Kind.ITEM]
    book.left_out = {name: each.reason for name, each in types.items() if each.kind is Kind.ID}
    check_width(len(types) - len(items))
    used = {name: counts[name] for name, each in types.items() if each.kind not in (Kind.ITEM, Kind.ID)}
    used |= {name: without_entity_pairs(used[name]) for name in used if types[name].kind is Kind.SET}
    for name, own in used.items():
        _add_column(book, feature := book.add_feature(name, types[name]), name, own, n_rows, settings)
        has_gaps = own.counts.sum() < (1 - 1e-12) * n_rows
        if has_gaps and (name in settings.keep_apart or name in review.blank_is_value):
            book.add_absent(feature)
    if items:
        pool = book.add_pool(types[items[0]].reason, taken=types)
        used[book.pool] = ValueCounts(list(items), np.array([counts[name].counts.sum() for name in items]))
        _add_items(book, pool, book.pool, used[book.pool], n_rows)
    _warn_of_unused(book, used)
    totals = np.zeros(len(book.values))
    for name, feature in book.features.items():
        np.add.at(totals, np.asarray(book.lookup(feature, used[name].values), int), used[name].counts)
        if feature.absent:
            totals[feature.absent] = n_rows - used[name].counts.sum()
    if not totals[1:].any():
        raise InputError("There is nothing to cluster: every column is empty, ignored or id-like.")
    return book, totals


def without_names(tokens: ValueCounts, texts: ValueCounts, ignore_case: bool) -> ValueCounts:
    """A text column's tokens, less those that come from the names in some of its `texts`."""
    values = texts.plain()
    if len(values) > _READ_TEXTS:
        values = heapq.nsmallest(_READ_TEXTS, values, key=stable_hash)
    names = {key_of(token, ignore_case) for token in name_tokens(values)}
    return tokens.where(np.array([key_of(token, ignore_case) not in names for token in tokens.values], bool))


def _warn_of_unused(book: Codebook, counts: Mapping[Hashable, ValueCounts]) -> None:
    """One warning for all the columns that are left out, and one for all that have too many values."""
    if book.left_out:
        warnings.warn(
            f"Left out as id-like, because the values hardly ever repeat: {listed(book.left_out)}. Ignore "
            "such a column to silence this, or declare it categorical, numeric or text to use it.",
            MCDCWarning,
            stacklevel=3,
        )
    n_codes = np.bincount(book.feature_of[1:], minlength=len(book.features))
    full = [
        name
        for name, feature in book.features.items()
        if _most_values(feature) <= n_codes[feature.index] < len(counts[name].counts)
    ]
    if full:
        warnings.warn(
            f"There are too many different values in {listed(full)}. The {MAX_VALUES:,} most frequent are "
            f"used ({MAX_ITEMS:,} for a set), and the others count as missing.",
            MCDCWarning,
            stacklevel=3,
        )


def _most_values(feature: Feature) -> int:
    return MAX_ITEMS if feature.type.kind.has_items else MAX_VALUES


def _add_column(
    book: Codebook, feature: Feature, name: Hashable, own: ValueCounts, n_rows: float, settings: Settings
) -> None:
    kind, _, unit, declared_order, is_declared = feature.type[:5]
    is_kept_apart = name in settings.keep_apart
    if kind.has_items:
        return _add_items(book, feature, name, own, n_rows)
    if is_kept_apart and kind is not Kind.NUMBER and len(own.counts) > MAX_VALUES:
        raise InputError(f"Column {short(name)} has more than {MAX_VALUES:,} values to keep apart.")
    if kind is Kind.PRESENCE:
        book.add_value(feature, PRESENT)
    elif kind is Kind.CATEGORY:
        _add_values(book, feature, name, own, keep_single=is_declared)
    elif declared_order:
        _add_values(book, feature, name, own, keep_single=True)
        # A value that no row has still separates its neighbours.
        feature.ranked = [
            book.code(feature, value) or book.add_value(feature, value)
            for value in declared_order[:MAX_VALUES]
            if value is not None
        ]
    else:
        numbers = as_floats(own.values, unit)
        is_number = ~np.isnan(numbers)
        if kind is Kind.NUMBER:
            find = partial(bins.ordered_edges, unit=unit) if settings.is_ordered else bins.find_edges
            book.set_edges(
                feature, settings.bins[name] if name in settings.bins else find(numbers, own.counts)
            )
            _add_values(book, feature, name, own.where(~is_number), keep_single=is_kept_apart)
        else:
            _add_values(book, feature, name, own, keep_single=True)
            codes = np.asarray(book.lookup(feature, own.values), int)
            feature.ranked = codes[np.argsort(numbers, kind="stable")[: is_number.sum()]].tolist()
        is_whole = bool((numbers == np.floor(numbers))[is_number].all())
        feature.may_be_codes = is_whole and unit == "number" and not is_declared


def _add_items(book: Codebook, feature: Feature, name: Hashable, own: ValueCounts, n_rows: float) -> None:
    _add_values(book, feature, name, own, keep_single=False)
    room = max(_LEAST_ROOM, math.ceil(_ROOM_PER_ITEM * own.counts.sum() / n_rows))
    feature.room = max(1, min(MAX_TOKENS if feature.type.kind is Kind.TEXT else room, len(own.counts)))


def _add_values(
    book: Codebook, feature: Feature, name: Hashable, own: ValueCounts, keep_single: bool
) -> None:
    values: list[Any] = own.plain()
    if all(type(value) is float and value.is_integer() and abs(value) < 2**53 for value in values):
        values = list(map(int, values))  # in pandas, a column of whole numbers holds floats once it has a gap
    counts = own.counts
    kept = [j for j in range(len(values)) if keep_single or len(values) <= FEW_VALUES or counts[j] > 1]
    kept.sort(key=lambda j: order(key_of(values[j], book.ignore_case)))
    if len(kept) > (most := _most_values(feature)):
        kept = sorted(kept, key=lambda j: -counts[j])[:most]
    for j in kept:
        if name != book.pool or not book.code(feature, values[j]):  # two names may spell one value
            book.add_value(feature, values[j])
