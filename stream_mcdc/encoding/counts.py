"""How often a column holds each value: all that the schema and the codebook need to know of it."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.encoding.columns import Column
from stream_mcdc.encoding.values import key_of


class ValueCounts(NamedTuple):
    """A column's values that are not missing, and the weight of each."""

    values: list[Any] | np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, column: Column, weights: np.ndarray | None) -> "ValueCounts":
        """A value may be listed twice, until `merged`."""
        counts = column.counts(weights)
        if isinstance(column.values, np.ndarray):
            present = ~np.isnan(column.values) & (counts > 0)
            values, place = np.unique(column.values[present], return_inverse=True)
            return cls(values, np.bincount(place, counts[present]))
        kept = [j for j in np.flatnonzero(counts).tolist() if column.values[j] is not None]
        return cls([column.values[j] for j in kept], counts[kept])

    def plain(self) -> list[Any]:
        return self.values.tolist() if isinstance(self.values, np.ndarray) else self.values

    def where(self, marks: np.ndarray) -> "ValueCounts":
        if isinstance(self.values, np.ndarray):
            return ValueCounts(self.values[marks], self.counts[marks])
        return ValueCounts([self.values[j] for j in np.flatnonzero(marks).tolist()], self.counts[marks])

    def items(self, ignore_case: bool, items_of: Callable[[Any], Iterable[Any]]) -> "ValueCounts":
        """For a column of sets or texts: the weight of the cells that have each item."""
        found: Counter[Any] = Counter()
        for value, count in zip(self.plain(), self.counts.tolist(), strict=True):
            own = dict.fromkeys(items_of(value), count)
            found.update(own.keys() if count == 1 else own)
        del found[None]
        return merged([ValueCounts(list(found), np.array(list(found.values()), np.float64))], ignore_case)


def by_key(parts: Iterable[ValueCounts], ignore_case: bool) -> dict[Any, tuple[Any, float]]:
    """For each distinct value: the spelling to show, and its weight."""
    found: dict[Any, tuple[Any, float]] = {}
    for part in parts:
        for value, count in zip(part.plain(), part.counts.tolist(), strict=True):
            key = key_of(value, ignore_case)
            spelling, before = found.get(key, (value, 0))
            found[key] = spelling, before + count
    return found


def _have_own_keys(values: list[Any] | np.ndarray, ignore_case: bool) -> bool:
    """A quick test. Different texts share a key only if they differ in case, or as 1 and 1.0 do."""
    kinds = set(map(type, values))
    if kinds != {str}:
        return kinds == {int} and len(set(values)) == len(values)
    texts = set(map(str.casefold, values) if ignore_case else values)
    twins = (
        text for text in texts if text.endswith(".0") or "e+" in text or text.lower() in ("true", "false")
    )
    return len(texts) == len(values) and not any(twins)


def merged(parts: Iterable[ValueCounts], ignore_case: bool) -> ValueCounts:
    """The sum of several counts, with each value once, under its first spelling."""
    parts = [each for each in parts if len(each.counts)]
    if all(isinstance(each.values, np.ndarray) for each in parts):
        values, counts = (np.concatenate([np.empty(0), *(each[j] for each in parts)]) for j in (0, 1))
        distinct, place = np.unique(values, return_inverse=True)
        return ValueCounts(distinct, np.bincount(place, counts))
    if len(parts) == 1 and _have_own_keys(parts[0].values, ignore_case):
        return parts[0]
    pairs = by_key(parts, ignore_case).values()
    return ValueCounts([value for value, _ in pairs], np.array([count for _, count in pairs], np.float64))
