"""Hardware classes: nodes whose facts are equal, and whose sizes are within a tolerance of each other."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import msgspec

from stream_mcdc_connectors.nodes.reports import Record, comparable

# A node that is powered down, or whose memory is not configured, leaves these open.
MAY_BE_UNKNOWN = ("arch", "memory_gib", "instance_type")


class Facts(NamedTuple):
    """What one node is."""

    values: Record
    sizes: dict[str, float]
    unknown: tuple[str, ...] = ()


class HardwareClass(msgspec.Struct, array_like=True):
    """The order of the fields is part of the saved format."""

    values: dict[str, Any]
    sizes: dict[str, tuple[float, float]]  # the least and the most that any of its nodes has had
    unknown: tuple[str, ...]
    shown: dict[str, Any]  # all facts, with the sizes of a typical node
    label: str = ""  # what the model of the readings knows it by
    pool: int | None = None  # the class whose groups its nodes are in, if that is another
    inherited: tuple[str, list[str]] | None = None  # the name that its nodes had before, and its words


class Classes:
    """Finds each node's class in `known`, and adds to that where a node is of a new kind."""

    def __init__(self, known: dict[int, HardwareClass], tolerance: float, ignore_case: bool) -> None:
        self.known, self._tolerance, self._ignore_case = known, tolerance, ignore_case
        self._candidates: dict[Hashable, list[int]] = defaultdict(list)
        for id_, each in known.items():
            self._candidates[self._key(each)].append(id_)

    def _comparable(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(self._comparable, value))
        return comparable(value, self._ignore_case)

    def _key(self, kind: Facts | HardwareClass) -> Hashable:
        values = (item for item in kind.values.items() if item[0] not in MAY_BE_UNKNOWN)
        sizes = frozenset(kind.sizes).difference(MAY_BE_UNKNOWN)
        return frozenset((name, self._comparable(value)) for name, value in values), sizes

    def _are_near(self, low: float, high: float) -> bool:
        return high - low <= self._tolerance * min(abs(low), abs(high))

    def _fits(self, facts: Facts, kind: HardwareClass) -> bool:
        if facts.sizes.keys() & kind.unknown:  # The class has a name that would not state this size.
            return False
        for name in MAY_BE_UNKNOWN:
            if name not in facts.unknown and name not in kind.unknown:
                own, theirs = (self._comparable(each.values.get(name)) for each in (facts, kind))
                if own != theirs or (name in facts.sizes) != (name in kind.sizes):
                    return False
        return all(
            self._are_near(min(size, kind.sizes[name][0]), max(size, kind.sizes[name][1]))
            for name, size in facts.sizes.items()
            if name in kind.sizes
        )

    def find(self, facts: Facts, present: int | None = None) -> int | None:
        """The class that takes a node in, which is its `present` one for as long as that fits."""
        fitting = [
            id_ for id_ in self._candidates.get(self._key(facts), ()) if self._fits(facts, self.known[id_])
        ]
        if present in fitting and set(self.known[present].unknown) <= set(facts.unknown):
            fitting = [present]
        elif len(fitting) > 1:
            # A node that fits two classes joins neither, but one of nodes that lack the same facts.
            fitting = [id_ for id_ in fitting if set(self.known[id_].unknown) == set(facts.unknown)] or [
                id_ for id_ in fitting if not self._open_choices(facts, fitting)
            ]
            fitting.sort(key=lambda id_: _distance(facts, self.known[id_]))
        if not fitting:
            return None
        _take_in(facts, self.known[fitting[0]])
        return fitting[0]

    def _open_choices(self, facts: Facts, ids: list[int]) -> bool:
        return any(len({self.known[id_].shown.get(name) for id_ in ids}) > 1 for name in facts.unknown)

    def assign(self, nodes: Sequence[Facts], present: Sequence[int | None]) -> list[int]:
        """A class for each node. Those that state the most come first, so that the rest can join them."""
        found: dict[int, int] = {}
        for n_unknown in sorted({len(facts.unknown) for facts in nodes}):
            new: dict[Hashable, list[int]] = defaultdict(list)
            for index, facts in enumerate(nodes):
                if len(facts.unknown) != n_unknown:
                    continue
                if (id_ := self.find(facts, present[index])) is not None:
                    found[index] = id_
                else:
                    stated = tuple(self._comparable(facts.values.get(name)) for name in MAY_BE_UNKNOWN)
                    new[self._key(facts), stated, frozenset(facts.sizes), facts.unknown].append(index)
            for alike in new.values():
                for bunch in self._split_by_size(alike, nodes):
                    found |= dict.fromkeys(bunch, self._add([nodes[index] for index in bunch]))
        return [found[index] for index in range(len(nodes))]

    def _split_by_size(self, indices: list[int], nodes: Sequence[Facts]) -> Iterator[list[int]]:
        """Cut at the widest gap until all sizes are near, so that no cut separates close sizes."""
        waiting = [indices]
        while waiting:
            part = waiting.pop()
            for name in sorted(nodes[part[0]].sizes):
                sizes = sorted({nodes[index].sizes[name] for index in part})
                if not self._are_near(sizes[0], sizes[-1]):
                    gaps = pairwise(sizes)
                    cut, _ = max(gaps, key=lambda gap: (gap[1] - gap[0]) / (abs(gap[0]) + abs(gap[1])))
                    waiting.append([index for index in part if nodes[index].sizes[name] > cut])
                    waiting.append([index for index in part if nodes[index].sizes[name] <= cut])
                    break
            else:
                yield part

    def _add(self, nodes: Sequence[Facts]) -> int:
        first, id_ = nodes[0], max(self.known, default=-1) + 1
        sizes = {name: sorted(node.sizes[name] for node in nodes) for name in first.sizes}
        kind = self.known[id_] = HardwareClass(
            dict(first.values),
            {name: (listed[0], listed[-1]) for name, listed in sizes.items()},
            first.unknown,
            first.values | {name: listed[len(listed) // 2] for name, listed in sizes.items()},
        )
        self._candidates[self._key(kind)].append(id_)
        return id_

    def differences(self, one: int, other: int) -> set[str]:
        """The facts in which two classes differ."""
        a, b = self.known[one], self.known[other]
        found = set()
        for name in a.shown.keys() | b.shown.keys():
            if name in a.sizes and name in b.sizes:
                ends = a.sizes[name] + b.sizes[name]
                is_same = self._are_near(min(ends), max(ends))
            else:
                is_same = self._comparable(a.shown.get(name)) == self._comparable(b.shown.get(name))
            if not is_same:
                found.add(name)
        return found

    def remove(self, id_: int) -> None:
        self._candidates[self._key(self.known.pop(id_))].remove(id_)


def _distance(facts: Facts, kind: HardwareClass) -> float:
    shared = facts.sizes.keys() & kind.sizes.keys()
    return sum(abs(facts.sizes[name] - kind.shown[name]) / (abs(facts.sizes[name]) or 1) for name in shared)


def _take_in(facts: Facts, kind: HardwareClass) -> None:
    for name, size in facts.sizes.items():
        low, high = kind.sizes[name]
        kind.sizes[name] = min(low, size), max(high, size)
    for name in kind.unknown:
        if name in facts.values:
            kind.values[name] = kind.shown[name] = facts.values[name]
    kind.unknown = tuple(name for name in kind.unknown if name in facts.unknown)
