"""The labels that each node of a fleet should have."""

from collections.abc import Iterator
from itertools import islice

from stream_mcdc.checks import check_whole
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.nodes.grouping import naming
from stream_mcdc_connectors.nodes.scheduling.commands import HEALTHY, Labels
from stream_mcdc_connectors.nodes.tracking import levels
from stream_mcdc_connectors.nodes.tracking.members import Member
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker


def by_level(tracker: Tracker) -> Iterator[dict[str, Labels]]:
    """Each node's labels, in the order in which the nodes came, from the finest level to the coarsest."""
    members = tracker.state.members.items()
    for level in levels.levels(tracker):
        yield {
            node: Labels(*level[member.group], _health(tracker, member))
            for node, member in members
            if member.group is not None
        }


def at_level(tracker: Tracker, level: int = 0) -> dict[str, Labels]:
    check_whole("level", level, least=0)
    found = list(islice(by_level(tracker), level + 1))
    if len(found) <= level:
        raise InputError(
            f"There is no level {level}: the coarsest that these nodes have is {len(found) - 1}."
        )
    return found[level]


def of_node(tracker: Tracker, node: str) -> Labels | None:
    """A node's labels at level 0; None if it is gone, or has no group yet."""
    state = tracker.state
    if (member := state.members.get(node)) is None or member.group is None:
        return None
    return Labels(member.group, state.groups[member.group].name, _health(tracker, member))


def _health(tracker: Tracker, member: Member) -> str | None:
    if not tracker.state.health_label:
        return None
    limit = tracker.monitor.limit(member)
    return naming.limit_name(limit) if limit else HEALTHY
