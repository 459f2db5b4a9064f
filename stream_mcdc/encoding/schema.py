"""What a column is: the one rule, for tables in memory, streams and Dask. They only gather summaries.

A setting wins over the column's own type, and that wins over a guess from the values.
"""

import re
from collections.abc import Collection, Hashable, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.encoding import wording
from stream_mcdc.encoding.columns import Declared
from stream_mcdc.encoding.counts import ValueCounts
from stream_mcdc.encoding.quantities import Unit, as_floats, commonest_unit
from stream_mcdc.encoding.settings import Settings
from stream_mcdc.encoding.text import tokens
from stream_mcdc.encoding.values import Commas, items_of, key_of, listed, peek, separating_commas, short
from stream_mcdc.errors import InputError

FEW_VALUES = 32  # up to this many repeated numbers stay exact; beyond it, a text seen once says nothing
MAJORITY = 0.8  # of the distinct values decide a column's kind; the others, such as "?", stay categories
# With fewer values than this an id is kept as categories. Each occurs once, so they decide nothing.
MIN_ID_VALUES = 13
OPEN_SHARE = 0.1  # with this chance that the next cell is new, a column has no fixed list of values
_ID_NAME = re.compile(r"(^|[\W_])(?i:id|index|serial)$|[a-z](Id|ID)$")


class Kind(StrEnum):
    CATEGORY = "category"  # exact values without an order
    ORDERED = "ordered"  # exact values, of which neighbours support each other
    NUMBER = "number"  # numbers, dates or durations in ordered bins
    SET = "set"  # any number of items in a cell
    TEXT = "text"  # a message, whose tokens are the items
    ITEM = "item"  # the column's name is an item that a row has or lacks; all such columns are one set
    PRESENCE = "presence"  # an id that counts only by being there or not
    ID = "id"  # left out

    @property
    def has_items(self) -> bool:
        """Whether a row has several codes of such a feature."""
        return self is Kind.SET or self is Kind.TEXT


class ColumnType(NamedTuple):
    kind: Kind
    reason: str
    unit: Unit = "number"
    order: tuple[Any, ...] = ()  # a declared order of the values
    is_declared: bool = False  # otherwise whole numbers may yet prove to be codes, which have no order
    commas: Commas = "outer"  # which of them separate the items in the text of a set

    def items_of(self, value: Any) -> Collection[Any]:
        """The items of a set's cell, or the tokens of a text."""
        return tokens(value) if self.kind is Kind.TEXT else items_of(value, self.commas)


class Sampled(NamedTuple):
    """Said of a summary that lists a random share of a column's distinct values, each with its full count."""

    share: float
    n_cells: float
    repeats: bool  # whether any value, listed or not, occurs twice


class Summary(NamedTuple):
    counts: ValueCounts  # with each value once
    n_rows: float
    declared: Declared | None = None
    sampled: Sampled | None = None

    @property
    def coverage(self) -> Sampled:
        counts = self.counts.counts
        return self.sampled or Sampled(1.0, float(counts.sum()), bool((counts > 1).any()))

    @property
    def has_gaps(self) -> bool:
        return self.coverage.n_cells < (1 - 1e-9) * self.n_rows

    @property
    def share_seen_once(self) -> float:
        """Of the cells. It estimates the chance that the next cell holds a new value (Good and Turing)."""
        counts, (share, n_cells, _) = self.counts.counts, self.coverage
        return float(counts[counts <= 1].sum() / share / n_cells) if n_cells else 0.0


_SPARSE_ITEM = ColumnType(Kind.ITEM, "the columns of a sparse matrix", is_declared=True)


def infer_all(summaries: Mapping[Hashable, Summary], settings: Settings) -> dict[Hashable, ColumnType]:
    """The type of each column of a table. Whether a column is an item also depends on the others."""
    types = {name: infer(name, summary, settings) for name, summary in summaries.items()}
    items = [name for name, each in types.items() if each.kind is Kind.ITEM]
    if len(items) == 1 and not types[items[0]].is_declared:
        types[items[0]] = ColumnType(Kind.CATEGORY, "it has one value")
    elif 2 * len(items) > len(types):  # a bag of words: where a word is counted twice, it is still an item
        for name, each in types.items():
            if _may_count_an_item(each, summaries[name]):
                types[name] = types[items[0]]
    if settings.is_ordered and (name := _lone_message(types, summaries)) is not None:
        types[name] = ColumnType(Kind.TEXT, "it holds messages, and little else varies")
    return types


def _lone_message(types: Mapping[Hashable, ColumnType], summaries: Mapping[Hashable, Summary]) -> Hashable:
    """A column of fixed sentences with at most one other beside it, where categories make no clusters."""
    varying = [
        name
        for name, each in types.items()
        if each.kind is not Kind.ID and each.unit != "time" and len(summaries[name].counts.values) > 1
    ]
    found = [
        name
        for name in (varying if len(varying) <= 2 else ())
        if types[name].kind is Kind.CATEGORY
        and not (types[name].is_declared or summaries[name].declared)
        and wording.are_different_sentences(list(peek(summaries[name].counts.values)))
    ]
    return found[0] if len(found) == 1 else None


def infer(name: Hashable, summary: Summary, settings: Settings) -> ColumnType:
    return (
        _from_settings(name, summary, settings)
        or _from_dtype(summary, settings)
        or _guess(name, summary, settings)
    )


def _from_settings(name: Hashable, summary: Summary, settings: Settings) -> ColumnType | None:
    values = summary.counts.values
    if name in settings.numeric or name in settings.bins:
        unit = commonest_unit(values)[0]
        if len(values) and np.isnan(as_floats(values, unit)).all():
            raise InputError(
                f"Column {short(name)} is declared numeric, but holds no numbers: {listed(values)}."
            )
        return ColumnType(Kind.NUMBER, "declared numeric", unit, is_declared=True)
    if name in settings.sets:
        return ColumnType(Kind.SET, "declared a set", is_declared=True, commas=separating_commas(values))
    if name in settings.text:
        return ColumnType(Kind.TEXT, "declared text", is_declared=True)
    if name in settings.ordinal:
        return _declared_order(name, summary, settings)
    if name in settings.categorical or name in settings.keep_apart:
        reason = "kept apart" if name in settings.keep_apart else "declared categorical"
        return ColumnType(Kind.CATEGORY, reason, is_declared=True)
    return None


def _declared_order(name: Hashable, summary: Summary, settings: Settings) -> ColumnType:
    values = summary.counts.plain()
    order = settings.ordinal[name] or (summary.declared.order if summary.declared else ())
    unit, share = commonest_unit(values)
    if order:
        keys = {key_of(value, settings.ignore_case) for value in order}
        if values and not any(key_of(value, settings.ignore_case) in keys for value in values):
            raise InputError(
                f"The order of {short(name)} ({listed(order)}) has none of its values: {listed(values)}."
            )
    elif values and share < 0.5:
        raise InputError(
            f"Column {short(name)} is declared ordinal, but its values ({listed(values)}) are no numbers or "
            "dates. List them from low to high."
        )
    kind = Kind.ORDERED if order or len(values) <= FEW_VALUES or name in settings.keep_apart else Kind.NUMBER
    return ColumnType(kind, "declared ordinal", unit, order, is_declared=True)


def _from_dtype(summary: Summary, settings: Settings) -> ColumnType | None:
    declared = summary.declared
    if declared is None:
        return None
    if declared.kind == "item":
        return _SPARSE_ITEM
    if declared.kind == "ordered":
        return ColumnType(Kind.ORDERED, "its type is ordered", order=declared.order, is_declared=True)
    found = _category_or_id(summary, "its type is categorical")
    return (found.kind is Kind.ID and _text_type(summary, settings)) or found


def _guess(name: Hashable, summary: Summary, settings: Settings) -> ColumnType:
    values = summary.counts.values
    if not len(values):
        return ColumnType(Kind.CATEGORY, "it is empty")
    if settings.whole_numbers_are_labels and all(isinstance(value, int) for value in values):
        return ColumnType(Kind.CATEGORY, "it holds labels", is_declared=True)
    if not settings.whole_numbers_are_labels:
        if len(values) == 1 and key_of(values[0], False) == 1 and summary.has_gaps:
            return ColumnType(Kind.ITEM, "fields that are either 1 or absent")
        peeked = peek(values)
        if sum(isinstance(value, tuple | frozenset) for value in peeked) >= MAJORITY * len(peeked):
            return ColumnType(Kind.SET, "its cells are lists or sets")
    unit, share = commonest_unit(values)
    markers = round((1 - share) * len(values))
    if share < MAJORITY and not (markers == 1 and len(values) > 3):
        return _text_type(summary, settings) or _category_or_id(summary, "its values are names")
    if _is_serial(name, summary, unit):
        kind = Kind.ID if len(values) >= MIN_ID_VALUES else Kind.CATEGORY
        return ColumnType(kind, "it numbers the rows")
    if unit != "number":
        return ColumnType(Kind.NUMBER, "it holds dates" if unit == "time" else "it holds durations", unit)
    if len(values) > FEW_VALUES or (len(values) > 2 and summary.share_seen_once > 0.5):
        return ColumnType(Kind.NUMBER, "it holds many different numbers")
    if len(values) - markers <= 2:
        return ColumnType(Kind.CATEGORY, "it has at most two values")
    return ColumnType(Kind.ORDERED, "it holds a few repeated numbers")


def _text_type(summary: Summary, settings: Settings) -> ColumnType | None:
    """Messages are text if new ones keep coming, or if they are many variants of far fewer templates."""
    values = summary.counts.values
    if len(values) < 2 or not settings.is_ordered:  # the published methods take plain categories
        return None
    new_share, peeked = summary.share_seen_once, list(peek(values))
    is_open = new_share >= OPEN_SHARE
    if len(values) < MIN_ID_VALUES and not (new_share >= 0.5 and wording.have_variable_parts(peeked)):
        return None
    if not (is_open or len(values) > FEW_VALUES):
        return None
    if not wording.has_sentences(peeked, any_case=new_share >= MAJORITY or len(values) > len(peeked)):
        return None
    if not is_open and 2 * len(set(wording.templates(peeked).values())) > len(peeked):
        return None
    if is_open and wording.is_prose(peeked):
        return (
            ColumnType(Kind.ID, "it holds prose, whose wording hardly repeats") if new_share > 0.5 else None
        )
    return ColumnType(Kind.TEXT, "it holds messages")


def _category_or_id(summary: Summary, reason: str) -> ColumnType:
    if len(summary.counts.values) >= MIN_ID_VALUES and summary.share_seen_once >= MAJORITY:
        return ColumnType(Kind.ID, "its values hardly ever repeat")
    return ColumnType(Kind.CATEGORY, reason)


def _may_count_an_item(column: ColumnType, summary: Summary) -> bool:
    if column.is_declared or column.kind is Kind.ITEM or 2 * summary.coverage.n_cells > summary.n_rows:
        return False
    numbers = as_floats(summary.counts.values, "number")
    return bool(len(numbers) and ((numbers > 0) & (numbers == np.floor(numbers))).all())


def _is_serial(name: Hashable, summary: Summary, unit: Unit) -> bool:
    """Never repeating: evenly spaced times, or whole numbers nearly consecutive or named like an id."""
    _, n_cells, repeats = summary.coverage
    if repeats or n_cells < 3:
        return False
    numbers = as_floats(summary.counts.values, unit)
    if not (np.abs(numbers) < 2**64).all() or (numbers != np.floor(numbers)).any():
        return False
    step = 1 if unit == "number" else np.gcd.reduce((numbers - numbers.min()).astype(np.int64))
    return _ID_NAME.search(str(name)) is not None or np.ptp(numbers) < 2 * n_cells * step
