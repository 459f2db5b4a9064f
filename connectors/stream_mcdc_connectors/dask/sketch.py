"""What is known of one column in some of the pieces. Sketches add up, and stay small whatever the column."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pandas.util import hash_array

from stream_mcdc.encoding.columns import Declared
from stream_mcdc.encoding.counts import ValueCounts, merged
from stream_mcdc.encoding.quantities import as_floats, commonest_unit
from stream_mcdc.encoding.schema import Sampled, Summary
from stream_mcdc.encoding.values import as_numbers, key_of, order
from stream_mcdc.limits import MAX_VALUES

CAPACITY = 2 * MAX_VALUES  # distinct values
_GRID, _GAPS = 1024, 2048  # numbers are summarised by about this many ranks, and by their widest gaps
_EXACT_INTEGERS = 2.0**53


class Sketch(NamedTuple):
    """A column with few values is counted in full. Of any other, a random share of its values is."""

    listed: ValueCounts  # each value whose hash is below `share`, with its count in all the pieces
    share: float
    n_cells: float  # that are not missing
    repeats: bool  # whether any value is known to occur twice
    numbers: ValueCounts  # stand-ins for all the numbers
    declared: Declared | None

    @classmethod
    def of(cls, listed: ValueCounts, ignore_case: bool, declared: Declared | None = None) -> "Sketch":
        listed = merged([listed], ignore_case)
        numbers = as_floats(listed.values, commonest_unit(listed.values)[0])
        known = ~np.isnan(numbers)
        summary = _thinned(ValueCounts(numbers[known], listed.counts[known]))
        return cls(listed, 1.0, float(listed.counts.sum()), False, summary, declared)._bounded(ignore_case)

    def plus(self, other: "Sketch", ignore_case: bool) -> "Sketch":
        return Sketch(
            merged([self.listed, other.listed], ignore_case),
            min(self.share, other.share),
            self.n_cells + other.n_cells,
            self.repeats or other.repeats,
            _thinned(merged([self.numbers, other.numbers], ignore_case)),
            self.declared or other.declared,
        )._bounded(ignore_case)

    def summary(self, n_rows: int) -> Summary:
        return Summary(self.listed, n_rows, self.declared, Sampled(self.share, self.n_cells, self.repeats))

    def _bounded(self, ignore_case: bool) -> "Sketch":
        listed, share = self.listed, self.share
        repeats = self.repeats or bool((listed.counts > 1).any())
        if share < 1 or len(listed.counts) > CAPACITY:
            draws = hashes(listed.values, ignore_case) / 2.0**64
            if len(draws) > CAPACITY:
                share = min(share, float(np.partition(draws, CAPACITY)[CAPACITY]))
            listed = listed.where(draws < share)
        return self._replace(listed=listed, share=share, repeats=repeats)


def hashes(values: list[Any] | np.ndarray, ignore_case: bool) -> np.ndarray:
    """The same on every machine and for all spellings of a value: 1 in one piece may be 1.0 in the next."""
    keys = values if isinstance(values, np.ndarray) else [key_of(value, ignore_case) for value in values]
    numbers = as_numbers(keys)
    result = hash_array(numbers + 0.0)  # which turns -0.0 into 0.0
    others = np.flatnonzero(~(np.abs(numbers) < _EXACT_INTEGERS))
    texts = np.array([_spelled(keys[j]) for j in others.tolist()], object)
    result[others] = hash_array(texts, categorize=False)
    return result


def _spelled(key: Any) -> bytes:
    if isinstance(key, float):
        key = int(key) if key.is_integer() else float(key)
    return (key if isinstance(key, str) else repr(order(key))).encode("utf-8", "backslashreplace")


def _thinned(numbers: ValueCounts) -> ValueCounts:
    """Runs of neighbours, each replaced by its two ends. No run crosses a wide gap, where edges belong."""
    points, counts = merged([numbers], ignore_case=False)
    if len(points) <= _GRID + _GAPS:
        return ValueCounts(points, counts)
    points = np.asarray(points)
    after = np.cumsum(counts) * (_GRID / counts.sum())
    crosses_rank = np.diff(np.floor(after), prepend=0) > 0
    is_last = crosses_rank[:-1] | crosses_rank[1:]  # so a frequent number is a run of its own
    is_last[np.argpartition(np.diff(points / 2), -_GAPS)[-_GAPS:]] = True
    lasts = np.r_[np.flatnonzero(is_last), len(points) - 1]
    firsts = np.r_[0, lasts[:-1] + 1]
    halves = np.add.reduceat(counts, firsts) / 2
    return merged(
        [ValueCounts(points[firsts], halves), ValueCounts(points[lasts], halves)], ignore_case=False
    )


def by_column(add: Callable[[Any, Any], Any], a: dict[Any, Any], b: dict[Any, Any]) -> dict[Any, Any]:
    """A nested field may be in only one of the two."""
    return a | {name: add(a[name], own) if name in a else own for name, own in b.items()}
