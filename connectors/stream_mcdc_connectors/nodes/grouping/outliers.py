"""Nodes whose reading is far from that of all their twins, such as a throttled one.

A model needs many records to call something a cluster, and one slow node is enough to hold a job up.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from stream_mcdc_connectors.nodes.reports import Record, as_number, rounded

MIN_TWINS = 4
_MAX_SHARE = 0.25
# The gap to the others must be this many times their spread, and this share of their size.
_MIN_SPREADS, _MIN_SHARE = 2.0, 0.05
# Among few nodes it must be wider still: so wide that evenly spread readings leave it with this chance.
_CHANCE = 1 / 3000
_TRIMMED = 0.1


class Limit(NamedTuple):
    """The readings on one side of a number."""

    field: str
    side: Literal["under", "over"]
    number: float

    def holds(self, record: Record) -> bool:
        value = as_number(record.get(self.field))
        return value is not None and (value < self.number if self.side == "under" else value > self.number)


def find_limits(twins: Sequence[Record], fields: Sequence[str]) -> list[Limit]:
    """Limits that set outlying nodes apart, the clearest first. Each catches a node that the earlier miss."""
    if len(twins) < MIN_TWINS:
        return []
    found = sorted((each for field in fields for each in _candidates(twins, field)), reverse=True)
    limits, rest = [], list(twins)
    for _, limit in found:
        inside = [record for record in rest if not limit.holds(record)]
        if (1 - _MAX_SHARE) * len(twins) <= len(inside) < len(rest):
            limits.append(limit)
            rest = inside
    return limits


def _candidates(twins: Sequence[Record], field: str) -> Iterator[tuple[float, Limit]]:
    numbers = [number for record in twins if (number := as_number(record.get(field))) is not None]
    if len(numbers) < MIN_TWINS:
        return
    ascending = sorted(numbers)
    for sign, values in ((1, ascending), (-1, [-number for number in reversed(ascending)])):
        # The most outliers first, so that a slow node is not hidden by a slower one.
        for n_rest in range(len(values) - int(_MAX_SHARE * len(values)), len(values)):
            last, gap = values[n_rest - 1], values[n_rest] - values[n_rest - 1]
            trimmed = int(_TRIMMED * n_rest)
            spread = values[n_rest - 1 - trimmed] - values[trimmed]
            spreads = max(_MIN_SPREADS, _CHANCE ** (-1 / (n_rest - 1)) - 1)
            needed = max(spreads * spread, _MIN_SHARE * abs(values[n_rest // 2]))
            if needed < gap < math.inf:
                number = sign * _round_between(last + gap / 4, last + gap * 3 / 4)
                yield 1 - needed / gap, Limit(field, "over" if sign > 0 else "under", number)
                break


def _round_between(low: float, high: float) -> float:
    """
    >>> _round_between(1320, 1760), _round_between(0.61, 0.69)
    (1500, 0.65)
    """
    middle = (low + high) / 2
    return next((each for digits in range(1, 16) if low <= (each := rounded(middle, digits)) <= high), middle)
