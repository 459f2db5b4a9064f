"""The nodes that differ from their twins: in a version, in a missing part or in a reading."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from stream_mcdc_connectors.nodes.grouping import naming
from stream_mcdc_connectors.nodes.grouping.outliers import Rule
from stream_mcdc_connectors.nodes.reports import (
    DEVICE,
    DISCOVERED,
    FREE,
    INSTALLED_GPUS,
    PART_COUNTS,
    SOURCE,
    Record,
    as_number,
    as_text,
    exact,
    rounded,
)
from stream_mcdc_connectors.nodes.tracking.members import Member
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker
from stream_mcdc_connectors.nodes.vocabulary import (
    HARDWARE,
    Meaning,
    as_gib,
    is_version,
    meaning_of,
    meaning_of_feature,
)

Twins = Mapping[str, Member]

# Equal machines report memory sizes up to 2% apart, and one DIMM of 32 is 3%.
_MEMORY_SHORTFALL = 0.025
# A node that lacks this share of its twins' memory, or of their GPUs, is taken for another model.
_OTHER_MODEL = {Meaning.MEMORY: 0.2, Meaning.GPU_COUNT: 0.5}
_SEEN = {"seen_gpus": "gpu_count", "seen_memory_gib": "memory_gib"}
_VERSION_TAGS = ("osImage", "OS")
# Labels that repeat a version of the kubelet's own, or that only have a word such as "kernel" in their key.
_NO_VERSION = re.compile(
    r"feature\.node\.kubernetes\.io/(?:kernel|system)-|.*(?:LaunchTemplate|[tT]imestamp)"
)
_VERSION_PART = re.compile(r"(.*?)(?:-version)?\.(?:major|minor|rev|revision)")


class Difference(NamedTuple):
    """One way in which a node differs from its twins.

    Attributes
    ----------
    node : str
        The node's name.
    field : str
        What differs, such as "kernelVersion", "gpu_count" or "clock_mhz".
    value : object
        The node's own value, or None if it lacks the part.
    usual : object
        The value that its twins have. For a reading it is their median at equal load.
    device : str or None
        The device that gave the reading, if an exporter named one.
    """

    node: str
    field: str
    value: Any
    usual: Any
    device: str | None = None


class Findings(NamedTuple):
    differences: list[Difference]
    upgrades: dict[str, Counter[str]]  # for each version that is being rolled out, the nodes with each value


def find(tracker: Tracker) -> Findings:
    pools = tracker.monitor.twins()
    found = unhealthy(tracker) + [each for twins in pools.values() for each in _parts(twins)]
    found += _incomplete_classes(tracker)
    odd_versions, upgrades = _versions(tracker, pools)
    order = {node: place for place, node in enumerate(tracker.state.members)}
    distinct = {(each.node, each.field): each for each in (*found, *odd_versions)}
    # An exporter's count says nothing new if the inventory shows the same part to be missing.
    for node, field in [key for key in distinct if (key[0], _SEEN.get(key[1])) in distinct]:
        del distinct[node, field]
    return Findings(sorted(distinct.values(), key=lambda each: order[each.node]), upgrades)


def unhealthy(tracker: Tracker) -> list[Difference]:
    """Only the differences in readings."""
    return [
        each for pool, twins in tracker.monitor.twins().items() for each in _readings(tracker, pool, twins)
    ]


def _is_rare(count: int, total: int) -> bool:
    """Whether so few of the twins are exceptions, and not a second kind or an upgrade under way.

    >>> [max(count for count in range(total) if _is_rare(count, total)) for total in (2, 3, 8, 16, 100)]
    [0, 1, 2, 3, 9]
    """
    return count < math.sqrt(total) and (4 * count <= total or (count == 1 and total > 2))


def _readings(tracker: Tracker, pool: int, twins: Twins) -> Iterator[Difference]:
    """The nodes whose latest readings break a rule, or that were unhealthy when they last had work."""
    records = [member.features for member in twins.values()]
    for rule in tracker.monitor.current_rules(pool, list(twins.values())):
        field, usual = rule.limit.field, _usual_reading(rule, records)
        for node, member in twins.items():
            if rule.is_broken(member.features):
                value = rounded(as_number(member.features[field]) or 0, 4)
                yield Difference(node, field, value, usual, member.tags.get(DEVICE + field))
            elif tracker.monitor.limit(member) == rule.limit and not rule.is_kept(member.features):
                last = f"{rule.limit.side} {as_text(rule.limit.number)} when it was last busy"
                yield Difference(node, field, last, usual)


def _usual_reading(rule: Rule, records: list[Record]) -> float | None:
    values = (as_number(record.get(rule.limit.field)) for record in records if rule.applies(record))
    numbers = [number for number in values if number is not None]
    return rounded(statistics.median(numbers), 4) if numbers else None


def _parts(twins: Twins) -> Iterator[Difference]:
    """Missing parts that do not take a node out of its pool."""
    amounts: dict[str, dict[str, float]] = {}
    for node, member in twins.items():
        features, tags = member.features, member.tags
        if INSTALLED_GPUS in tags:
            yield Difference(node, "gpu_count", features.get("gpu_count"), tags[INSTALLED_GPUS])
        # Only Kubernetes takes failed cards off what is free. Other schedulers take off those in use.
        usable, cards = as_number(tags.get(FREE["gpu_count"])), as_number(features.get("gpu_count"))
        if tags.get(SOURCE) == "kubernetes" and usable is not None and cards and usable < cards:
            yield Difference(node, "allocatable_gpus", rounded(usable, 4), rounded(cards, 4))
        for name, value in features.items():
            if meaning_of(name) is Meaning.MEMORY and (size := _amount(name, exact(name, value, tags))):
                amounts.setdefault(name, {})[node] = size
        for name in PART_COUNTS.intersection(tags):
            amounts.setdefault(name, {})[node] = as_number(tags[name]) or 0
    for name, of_node in sorted(amounts.items()):
        usual = statistics.median_high(of_node.values())
        short = {node: amount for node, amount in of_node.items() if amount < (1 - _MEMORY_SHORTFALL) * usual}
        if _is_rare(len(short), len(of_node)):
            yield from (
                Difference(node, name, rounded(own, 4), rounded(usual, 4)) for node, own in short.items()
            )


def _amount(name: str, value: Any) -> float | None:
    number = as_number(value)
    return as_gib(name, value) if number is None else number


def _incomplete_classes(tracker: Tracker) -> Iterator[Difference]:
    """Rare hardware classes that are a common one with a part missing."""
    hardware, known = tracker.hardware, tracker.state.classes
    nodes: dict[int, list[str]] = {}
    for node, member in tracker.state.members.items():
        if member.hardware is not None:
            nodes.setdefault(member.hardware, []).append(node)
    largest_first = sorted(nodes, key=lambda id_: -len(nodes[id_]))
    for id_, rare in nodes.items():
        for other in largest_first:
            if not _is_rare(len(rare), len(rare) + len(nodes[other])):
                break
            own, usual = known[id_].shown, known[other].shown
            fields = hardware.pools.differences(id_, other)
            if _lacks_parts(fields, own, usual) and not any(map(hardware.fields.is_declared, fields)):
                for name in sorted(fields):
                    values = [_shown(facts.get(name)) for facts in (own, usual)]
                    yield from (Difference(node, name, *values) for node in rare)
                break


def _shown(value: Any) -> Any:
    number = as_number(value)
    return value if number is None else rounded(number, 4)


def _lacks_parts(fields: set[str], own: Record, usual: Record) -> bool:
    """Whether `own` is `usual` with something missing. Without an instance type, only one thing may be."""
    is_same_type = any(meaning_of(name) is Meaning.INSTANCE_TYPE for name in own.keys() - fields)
    if not naming.has_accelerator(own):  # A node without cards has no model of card either.
        fields = {name for name in fields if name == "gpu_count" or not name.startswith("gpu_")}
    if not fields or (len(fields) > 1 and not is_same_type):
        return False
    return all(_is_less(name, own.get(name), usual.get(name), is_same_type) for name in fields)


def _is_less(name: str, own: Any, usual: Any, is_same_type: bool) -> bool:
    meaning = meaning_of(name)
    if isinstance(usual, tuple):
        missing = set(usual) - set(own or ())
        is_part = meaning is not Meaning.FEATURE_LIST or all(
            meaning_of_feature(as_text(entry)) is Meaning.EQUIPMENT for entry in missing
        )
        return isinstance(own, tuple) and set(own) < set(usual) and is_part
    if name == "smt":  # a setting of the firmware
        return own is not None and usual is not None
    less, more = as_number(own), as_number(usual)
    if more is None or (less is None and (own is not None or meaning in HARDWARE or name in DISCOVERED)):
        return False
    shortfall = 1 - (less or 0) / more if more > 0 else 0
    if meaning in HARDWARE and not is_same_type:
        return 0 < shortfall < _OTHER_MODEL.get(meaning, 0)
    return shortfall > 0


class Versions:
    """Picks the versions of software and firmware out of a node's fields."""

    def __init__(self, tracker: Tracker) -> None:
        members, ignored = tracker.state.members.values(), tracker.hardware.fields.ignored
        tags = set().union(*(member.tags for member in members))
        named = {name for name in tags if name in _VERSION_TAGS or is_version(name)}
        whole = [name for name in named if name.endswith(".full")]
        # The major and minor numbers of a version say nothing more than its full form.
        parts = {
            name for name in named if (part := _VERSION_PART.fullmatch(name)) and _starts(whole, part[1])
        }
        chosen = {name for name in named - parts if not _NO_VERSION.match(name)} - {"VERSION"}
        self._names = sorted(
            name for name in chosen | {*tracker.hardware.named("version")} if name not in ignored
        )

    def of(self, member: Member) -> dict[str, str]:
        found = {}
        for name in self._names:
            if name in member.features:
                found[name] = as_text(member.features[name])
            elif name in member.tags and _has_version(name, text := as_text(member.tags[name])):
                found[name] = text
        return found


def _starts(names: list[str], start: str) -> bool:
    return any(name.startswith(start) for name in names)


def _has_version(name: str, text: str) -> bool:
    """A label such as gpu.deploy.driver=true is a switch."""
    return "/" not in name or any(map(str.isdigit, text))


def _versions(
    tracker: Tracker, pools: Mapping[int, Twins]
) -> tuple[list[Difference], dict[str, Counter[str]]]:
    versions, upgrades = Versions(tracker), dict[str, Counter[str]]()
    rare: list[Difference] = []
    for twins in pools.values():
        columns: dict[str, dict[str, str]] = {}
        for node, member in twins.items():
            for name, value in versions.of(member).items():
                columns.setdefault(name, {})[node] = value
        for name, of_node in columns.items():
            counts = Counter(of_node.values())
            (usual, most), *others = counts.most_common()
            common = Counter({value: n for value, n in others if n == most or not _is_rare(n, len(of_node))})
            if common:
                upgrades.setdefault(name, Counter()).update(common + Counter({usual: most}))
            odd = (item for item in of_node.items() if item[1] != usual and item[1] not in common)
            rare += (Difference(node, name, value, usual) for node, value in odd)
    # An upgrade that is under way in one pool also explains the first and the last node of another.
    under_way = {name: set(counts) for name, counts in upgrades.items()}
    found = []
    for each in rare:
        if {each.value, each.usual} <= under_way.get(each.field, set()):
            upgrades[each.field][each.value] += 1
        else:
            found.append(each)
    return found, upgrades
