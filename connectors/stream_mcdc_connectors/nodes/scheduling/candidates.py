"""What a selection needs to know of each node of a fleet."""

from collections.abc import Collection, Iterable

from stream_mcdc_connectors.files import names
from stream_mcdc_connectors.nodes import load
from stream_mcdc_connectors.nodes.reports import OBSTACLES, Record, as_number
from stream_mcdc_connectors.nodes.scheduling.differences import Difference, Versions
from stream_mcdc_connectors.nodes.tracking.members import Member
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker


def obstacles(member: Member, tolerated: Collection[str]) -> list[str]:
    """What keeps a job off a node; "" if its report gave no reason. `tolerated` is in folded case."""
    reasons = () if member.available else member.tags.get(OBSTACLES) or ("",)
    listed = [reasons] if isinstance(reasons, str) else reasons
    return [str(each) for each in listed if names.fold(str(each)) not in tolerated]


def compared_fields(tracker: Tracker, nodes: Iterable[str], found: Iterable[Difference]) -> dict[str, Record]:
    """Each node's hardware and versions, and what makes it differ from its twins."""
    members, versions = tracker.state.members, Versions(tracker)
    views = {node: tracker.hardware.view(members[node]) | versions.of(members[node]) for node in nodes}
    for each in found:
        if each.node in views:
            views[each.node][each.field] = each.value
    return views


def loads(tracker: Tracker) -> dict[str, float]:
    """The share of full load at which each node runs, where a reading says so."""
    shares, fields = {}, tracker.hardware.named("reading")
    for twins in tracker.monitor.twins().values():
        records = [member.features for member in twins.values()]
        if name := load.load_field([name for name in fields if any(name in each for each in records)]):
            full = load.full_load(name, records)
            for node, member in twins.items():
                shares[node] = (as_number(member.features.get(name)) or 0) / full
    return shares
