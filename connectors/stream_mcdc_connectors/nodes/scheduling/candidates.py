"""Selecting from a fleet: which nodes qualify, how busy they are, and what they are compared in."""

from collections.abc import Collection, Iterable

from stream_mcdc_connectors.files import names
from stream_mcdc_connectors.nodes import load
from stream_mcdc_connectors.nodes.grouping.readings import is_measured
from stream_mcdc_connectors.nodes.reports import OBSTACLES, Record, as_number
from stream_mcdc_connectors.nodes.scheduling import conditions, differences, labels, selection
from stream_mcdc_connectors.nodes.scheduling.differences import Difference, Versions
from stream_mcdc_connectors.nodes.tracking.members import Member
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker


def select(
    tracker: Tracker, count: int, where: conditions.Where, level: int | None, tolerate: Iterable[str]
) -> selection.Selection:
    """As `Fleet.select`."""
    members, labelled = tracker.state.members, labels.at_level(tracker, level or 0)
    records = {
        node: {"node": node, "group": (own.group, own.name), **members[node].tags, **members[node].features}
        for node, own in labelled.items()
    }
    if not records:
        raise selection.SelectionError("The fleet has no nodes.")
    wanted = conditions.parse(where, dict.fromkeys([*tracker.hardware.field_names(), "node", "group"]))
    tolerated = set(map(names.fold, tolerate))
    obstacles = {node: _obstacles(members[node], tolerated) for node in records}
    usable = selection.qualifying(records, obstacles, wanted, count)

    found, busy = differences.find(tracker).differences, _loads(tracker)
    odd = {each.node for each in found}
    choice = [
        selection.Candidate(node, max(busy.get(node, 0), selection.busy_share(records[node])), node in odd)
        for node in usable
    ]
    views = _compared_fields(tracker, records, found)
    measured = [name for name in tracker.state.clustered if is_measured(list(views.values()), name)]
    tried = enumerate(labels.by_level(tracker)) if level is None else [(level, labelled)]
    ids = ((number, {node: own.group for node, own in each.items()}) for number, each in tried)
    return selection.most_uniform(views, measured, choice, ids, count, tracker.hardware.ignore_case)


def _obstacles(member: Member, tolerated: Collection[str]) -> list[str]:
    """What keeps a job off a node; "" if its report gave no reason. `tolerated` is in folded case."""
    reasons = () if member.available else member.tags.get(OBSTACLES) or ("",)
    listed = [reasons] if isinstance(reasons, str) else reasons
    return [str(each) for each in listed if names.fold(str(each)) not in tolerated]


def _compared_fields(
    tracker: Tracker, nodes: Iterable[str], found: Iterable[Difference]
) -> dict[str, Record]:
    """Each node's hardware and versions, and what makes it differ from its twins."""
    members, versions = tracker.state.members, Versions(tracker)
    views = {node: tracker.hardware.view(members[node]) | versions.of(members[node]) for node in nodes}
    for each in found:
        if each.node in views:
            views[each.node][each.field] = each.value
    return views


def _loads(tracker: Tracker) -> dict[str, float]:
    """The share of full load at which each node runs, where a reading says so."""
    shares, fields = {}, tracker.hardware.named("reading")
    for twins in tracker.monitor.twins().values():
        records = [member.features for member in twins.values()]
        if name := load.load_field([name for name in fields if any(name in each for each in records)]):
            full = load.full_load(name, records)
            for node, member in twins.items():
                shares[node] = (as_number(member.features.get(name)) or 0) / full
    return shares
