"""Groups, changes and selections as text for the command line."""

import json
from collections.abc import Iterable

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.problems import warn
from stream_mcdc_connectors.files.writing.spreadsheet import escape_column
from stream_mcdc_connectors.nodes.fleet import Fleet, Group
from stream_mcdc_connectors.nodes.load import Kind, kind_of, load_field
from stream_mcdc_connectors.nodes.reports import as_text
from stream_mcdc_connectors.nodes.scheduling import commands, differences, labels
from stream_mcdc_connectors.nodes.scheduling.differences import Difference, Findings
from stream_mcdc_connectors.nodes.scheduling.selection import Selection
from stream_mcdc_connectors.nodes.tracking.members import Change

_SHOWN_GROUPS, _SHOWN_FEATURES, _SHOWN_VALUES = 20, 8, 4


def as_table(fleet: Fleet, level: int) -> list[str]:
    """CSV, with a row for each node."""
    wanted = labels.at_level(fleet._tracker, level)
    cells, _ = escape_column(list(wanted), ",")
    rows = (f"{cell},{own.group},{own.name}" for cell, own in zip(cells, wanted.values(), strict=True))
    return ["node,group,name", *rows]


def as_json(items: Iterable[Group | Change | Selection]) -> list[str]:
    return [json.dumps(item._asdict()) for item in items]


def needed_commands(
    fleet: Fleet, scheduler: commands.Scheduler, changes: list[Change], reported: list[str]
) -> list[str]:
    """A command for each node whose report lacks its labels or, if its labels are unknown, that has changed.

    One node that cannot be named in a command must not stop the others from being followed.
    """
    tracker, lines = fleet._tracker, []
    changed, just_read = dict.fromkeys(change.node for change in changes), dict.fromkeys(reported)
    for node in changed | just_read:
        if (wanted := labels.of_node(tracker, node)) is None:
            continue
        # The tags of an earlier report may be out of date.
        tags = tracker.state.members[node].tags if node in just_read else {}
        is_labelled = commands.is_labelled(scheduler, wanted, tags)
        if is_labelled is False or (is_labelled is None and node in changed):
            try:
                lines.append(commands.command(scheduler, node, wanted, tags))
            except InputError as error:
                warn(f"{error} It gets no command.")
    return lines


def _first(items: list[str], most: int) -> list[str]:
    return items if len(items) <= most else [*items[:most], f"and {len(items) - most:,} more"]


def group_lines(fleet: Fleet, groups: list[Group]) -> list[str]:
    """The largest groups, the fields that they rest on, and the nodes that stand out among their twins."""
    if not groups:
        return []
    tracker = fleet._tracker
    readings = tracker.hardware.named("reading")
    rows = [f"{group.id:>7} {len(group.nodes):>7,}  {group.name}" for group in groups]
    lines = ["  group   nodes  name", *_first(rows, _SHOWN_GROUPS)]
    for start, fields in (
        ("Grouped by", tracker.hardware.named("fact")),
        (
            "Clustered by" if tracker.hardware.is_k_given else "Clustered by the readings",
            tracker.state.clustered,
        ),
        ("Readings that split no group:", [name for name in readings if name not in tracker.state.clustered]),
    ):
        if fields:
            lines.append(f"{start} {', '.join(_first(fields, 4 * _SHOWN_FEATURES))}.")
    if tracker.hardware.is_k_given:
        lines.append("With -k, a group can mix any hardware that --keep-apart does not name.")
    outliers = [
        f"{each.node} stands out: its {each.field} is {_own(each)}, "
        f"and that of its twins is {_text(each.usual)}."
        for each in differences.unhealthy(tracker)
    ]
    return lines + _first(outliers, _SHOWN_FEATURES)


def _text(value: object) -> str:
    return "none" if value is None or value == () else as_text(value)


def _own(difference: Difference) -> str:
    return _text(difference.value) + (f" on {difference.device}" if difference.device else "")


def odd_nodes(found: list[Difference], as_json: bool) -> list[str]:
    """A line for each node, with all its differences."""
    of_node: dict[str, list[Difference]] = {}
    for each in found:
        of_node.setdefault(each.node, []).append(each)
    lines = []
    for node, own in of_node.items():
        if as_json:
            listed = [{key: value for key, value in each._asdict().items() if key != "node"} for each in own]
            lines.append(json.dumps({"node": node, "differences": listed}, default=str))
        else:
            parts = (f"{each.field} is {_own(each)} (twins: {_text(each.usual)})" for each in own)
            lines.append(" ".join(f"{node}: {'; '.join(parts)}".splitlines()))
    return lines


def _tally(counts: dict[str, int]) -> str:
    return ", ".join(_first([f"{n} x {value or 'none'}" for value, n in counts.items()], _SHOWN_VALUES))


def check_lines(fleet: Fleet, findings: Findings) -> list[str]:
    """How many nodes are odd, the upgrades under way, and what could not be compared."""
    tracker, odd = fleet._tracker, {each.node for each in findings.differences}
    lines = [f"Nodes that differ from their twins: {len(odd):,} of {len(tracker.state.members):,}."]
    versions = [
        f"{name} ({_tally(dict(counts.most_common()))})" for name, counts in findings.upgrades.items()
    ]
    if versions:
        lines.append(f"Twins are split between versions, as in a rolling upgrade: {'; '.join(versions)}.")
    alone = {node for twins in tracker.monitor.twins().values() if len(twins) == 1 for node in twins} - odd
    if alone:
        lines.append(f"Nodes without a twin to compare with: {len(alone):,}.")
    readings = tracker.hardware.named("reading")
    speeds = {each.field for each in findings.differences if kind_of(each.field) is Kind.SPEED}
    if any(name in readings and not load_field(readings, name) for name in speeds):
        lines.append("No reading, such as gpu_util, gives the load, so an idle node can look slow.")
    return lines


def selection_lines(selection: Selection) -> list[str]:
    """How uniform a set is, and where it is not."""
    differing = [f"  {name}: {_tally(counts)}" for name, counts in selection.differences.items()]
    verdict = "They differ in:" if differing else "They are the same in every feature."
    head = f"From level {selection.level}, with a uniformity of {selection.uniformity:.3f}. {verdict}"
    return [head, *_first(differing, _SHOWN_FEATURES)]
