"""Nodes whose reading is far from that of all their twins at equal load, such as a throttled one.

A model needs many records to call something a cluster, and one slow node is enough to hold a job up.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Literal, NamedTuple

from stream_mcdc_connectors.nodes.load import Kind, full_load, kind_of, load_field
from stream_mcdc_connectors.nodes.reports import Record, as_number, rounded

MIN_TWINS = 4
_MAX_SHARE = 0.25
# The gap to the others must be this many times their spread, and this share of their size.
_MIN_SPREADS, _MIN_SHARE = 2.0, 0.05
# Among few nodes it must be wider still: uniform readings leave such a gap with at most this probability.
_CHANCE = 1 / 3000
# Equal machines run at nearly equal speed, so a gap of this share only has to exceed the others' spread.
_SURELY_SLOW = 0.15
# At a known load three twins are enough for that, if the gap is this many times that between the other two.
_MIN_BUSY_TWINS, _MIN_SPREADS_OF_TWO = 3, 5.0
_TRIMMED = 0.1
# Loads that differ by up to this share of full load are equal, and a node below it is idle.
LOAD_STEP = 0.1

# The sign that puts a reading's bad values last.
_SIGNS = {Kind.SPEED: (-1,), Kind.STRAIN: (1,), Kind.ERRORS: (1,)}


class Limit(NamedTuple):
    """The readings on one side of a number."""

    field: str
    side: Literal["under", "over"]
    number: float

    def holds(self, record: Record) -> bool:
        value = as_number(record.get(self.field))
        return value is not None and (value < self.number if self.side == "under" else value > self.number)


class Rule(NamedTuple):
    """A limit, and the loads at which healthy twins keep it. Without a `load` field it always applies."""

    limit: Limit
    load: str | None = None
    lowest: float = 0
    highest: float = 0

    def applies(self, record: Record) -> bool:
        if self.load is None:
            return True
        return (load := as_number(record.get(self.load))) is not None and self.lowest <= load <= self.highest

    def is_broken(self, record: Record) -> bool:
        return self.limit.holds(record) and self.applies(record)

    def is_kept(self, record: Record) -> bool:
        """Whether a record shows that a node is healthy. Any node is cool when it has little to do."""
        is_enough = self.limit.side == "under" or self.applies(record)
        return is_enough and not self.limit.holds(record)


class _Column:
    """One reading of the twins that have it, without the idle ones if it depends on their load."""

    def __init__(self, field: str, twins: Sequence[Record], readings: Collection[str]) -> None:
        self.field, self.kind = field, kind_of(field)
        self.records = [record for record in twins if as_number(record.get(field)) is not None]
        has_load = [name for name in readings if any(name in record for record in self.records)]
        depends = self.kind not in (Kind.ERRORS, Kind.LOAD, Kind.USAGE)
        self.load = load_field(has_load, field) if depends else None
        self.step = LOAD_STEP * full_load(self.load, self.records) if self.load else 0
        self.records = [record for record in self.records if self._load_of(record) >= self.step]
        self._min_twins = _MIN_BUSY_TWINS if self.load and self.kind is Kind.SPEED else MIN_TWINS

    def _load_of(self, record: Record) -> float:
        return as_number(record.get(self.load or "")) or 0

    def rule(self, limit: Limit, records: Sequence[Record]) -> Rule:
        """A limit with the loads of the `records` that keep it."""
        if self.load is None:
            return Rule(limit)
        loads = [self._load_of(record) for record in records if not limit.holds(record)]
        if not loads:
            return Rule(limit, self.load, 0, -1)
        # More load makes no node slower, so it never excuses a low speed.
        highest = math.inf if self.kind is Kind.SPEED else max(loads) + self.step
        return Rule(limit, self.load, max(min(loads) - self.step, self.step), highest)

    def is_usual(self, limit: Limit) -> bool:
        """Whether most twins are past a limit, so that it marks no fault."""
        return 2 * sum(map(limit.holds, self.records)) > len(self.records) >= self._min_twins

    def find(self, known: Collection[Rule]) -> Iterator[tuple[float, Rule]]:
        """Rules for the nodes that break none of the `known`, each with how clear its gap is."""
        records = [record for record in self.records if not any(rule.is_broken(record) for rule in known)]
        n_tried = 0
        # The busiest twins first, then more and more: those at part load can hide a slow one among the busy.
        for steps in range(round(1 / LOAD_STEP) - 1, 0, -1):
            busy = [record for record in records if self._load_of(record) >= steps * self.step]
            if len(busy) > n_tried and len(busy) >= self._min_twins:
                n_tried = len(busy)
                for clearness, limit in self._gaps([as_number(record[self.field]) or 0 for record in busy]):
                    yield clearness, self.rule(limit, self.records)

    def _gaps(self, numbers: list[float]) -> Iterator[tuple[float, Limit]]:
        for sign in _SIGNS.get(self.kind, (1, -1)):
            values = sorted(sign * number for number in numbers)
            # The most outliers first, so that a slow node is not hidden by a slower one.
            for n_rest in range(len(values) - _max_outliers(len(values)), len(values)):
                last, gap = values[n_rest - 1], values[n_rest] - values[n_rest - 1]
                trimmed, size = int(_TRIMMED * n_rest), abs(values[n_rest // 2])
                spread = values[n_rest - 1 - trimmed] - values[trimmed]
                by_chance = (_CHANCE ** (-1 / (n_rest - 1)) - 1) * spread
                needed = max(by_chance, _MIN_SPREADS * spread, _MIN_SHARE * size)
                if len(values) < MIN_TWINS:
                    needed = max(_MIN_SPREADS_OF_TWO * spread, _SURELY_SLOW * size)
                elif self.kind is Kind.SPEED:
                    needed = min(needed, max(spread, _SURELY_SLOW * size))
                if needed < gap < math.inf:
                    number = sign * _round_between(last + gap / 4, last + gap * 3 / 4)
                    yield 1 - needed / gap, Limit(self.field, "over" if sign > 0 else "under", number)
                    break


def find_rules(
    twins: Sequence[Record], judged: Sequence[str], readings: Collection[str], known: Sequence[Limit] = ()
) -> list[Rule]:
    """Rules that set a few twins apart by the `judged` readings. Loads are looked for among `readings`.

    The `known` limits come first, unless most twins have passed them. Each new rule catches a further node.
    """
    columns = {field: _Column(field, twins, readings) for field in judged}
    kept = ((limit, columns[limit.field]) for limit in known)
    rules = [column.rule(limit, column.records) for limit, column in kept if not column.is_usual(limit)]
    rest = [record for record in twins if not any(rule.is_broken(record) for rule in rules)]
    least = len(rest) - _max_outliers(len(rest))
    for _, rule in sorted((each for column in columns.values() for each in column.find(rules)), reverse=True):
        inside = [record for record in rest if not rule.is_broken(record)]
        if least <= len(inside) < len(rest):
            rules.append(rule)
            rest = inside
    return rules


def _max_outliers(n_twins: int) -> int:
    return max(int(_MAX_SHARE * n_twins), 1)


def _round_between(low: float, high: float) -> float:
    """
    >>> _round_between(1320, 1760), _round_between(0.61, 0.69)
    (1500, 0.65)
    """
    middle = (low + high) / 2
    return next((each for digits in range(1, 16) if low <= (each := rounded(middle, digits)) <= high), middle)
