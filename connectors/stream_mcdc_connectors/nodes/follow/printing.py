"""Groups, changes and selections as text for the command line."""

import json
import statistics
from collections.abc import Iterable, Iterator

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.problems import warn
from stream_mcdc_connectors.files.writing.spreadsheet import escape_column
from stream_mcdc_connectors.nodes.fleet import Fleet, Group
from stream_mcdc_connectors.nodes.reports import as_number
from stream_mcdc_connectors.nodes.scheduling import commands
from stream_mcdc_connectors.nodes.scheduling.selection import Selection
from stream_mcdc_connectors.nodes.tracking.members import Change
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker

_SHOWN_GROUPS, _SHOWN_FEATURES, _SHOWN_VALUES = 20, 8, 4


def as_table(fleet: Fleet, level: int) -> list[str]:
    """CSV, with a row for each node."""
    labels = fleet._labels(level)
    cells, _ = escape_column(list(labels), ",")
    rows = (f"{cell},{group},{name}" for cell, (group, name) in zip(cells, labels.values(), strict=True))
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
        member = tracker.state.members.get(node)
        if member is None or member.group is None:
            continue
        label = member.group, tracker.state.groups[member.group].name
        tags = member.tags if node in just_read else {}  # An earlier report may be out of date.
        is_labelled = commands.is_labelled(scheduler, *label, tags)
        if is_labelled is False or (is_labelled is None and node in changed):
            try:
                lines.append(commands.command(scheduler, node, *label, tags))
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
    rows = [f"{group.id:>7} {len(group.nodes):>7,}  {group.name}" for group in groups]
    lines = ["  group   nodes  name", *_first(rows, _SHOWN_GROUPS)]
    for start, fields in (
        ("Grouped by", tracker.hardware.named("fact")),
        (
            "Clustered by" if tracker.hardware.is_k_given else "Clustered by the readings",
            tracker.hardware.named("reading"),
        ),
    ):
        if fields:
            lines.append(f"{start} {', '.join(_first(fields, 4 * _SHOWN_FEATURES))}.")
    if tracker.hardware.is_k_given:
        lines.append("With -k, a group can mix any hardware that --keep-apart does not name.")
    return lines + _first(list(_outlier_lines(tracker)), _SHOWN_FEATURES)


def _outlier_lines(tracker: Tracker) -> Iterator[str]:
    members = tracker.state.members
    for node, member in members.items():
        if (key := tracker.groups.key_of(member)) and key.limit and key.limit.holds(member.features):
            field = key.limit.field
            twins = (each.features.get(field) for each in members.values() if each.hardware == key.hardware)
            usual = statistics.median(number for number in map(as_number, twins) if number is not None)
            own = as_number(member.features[field])
            yield f"{node} stands out: its {field} is {own:.4g}, and that of its twins is {usual:.4g}."


def selection_lines(selection: Selection) -> list[str]:
    """How uniform a set is, and where it is not."""
    differences = [
        f"  {name}: "
        + ", ".join(_first([f"{n} x {value or 'none'}" for value, n in counts.items()], _SHOWN_VALUES))
        for name, counts in selection.differences.items()
    ]
    verdict = "They differ in:" if differences else "They are the same in every feature."
    head = f"From level {selection.level}, with a uniformity of {selection.uniformity:.3f}. {verdict}"
    return [head, *_first(differences, _SHOWN_FEATURES)]
