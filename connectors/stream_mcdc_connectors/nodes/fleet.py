"""The fleet: every node's current group, and what can be asked of them."""

import math
import numbers
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, Self, get_args

from stream_mcdc.batch.config import Config
from stream_mcdc.checks import check_choice, check_whole
from stream_mcdc.encoding.values import listed, short
from stream_mcdc.errors import InputError, MCDCWarning
from stream_mcdc_connectors.files import names
from stream_mcdc_connectors.nodes.fields import check
from stream_mcdc_connectors.nodes.grouping import readings
from stream_mcdc_connectors.nodes.reports import DELETED, OBSTACLES, Report
from stream_mcdc_connectors.nodes.scheduling import commands, conditions, selection
from stream_mcdc_connectors.nodes.scheduling.commands import Scheduler
from stream_mcdc_connectors.nodes.tracking import levels, saving
from stream_mcdc_connectors.nodes.tracking.members import Change, Member
from stream_mcdc_connectors.nodes.tracking.state import TOLERANCE, State
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker

SETTLE = 3
EXPIRE_AFTER = 3600.0

# An inventory's settings that also hold once it is followed, under the stream model's names.
_LASTING = {"random_state": "seed", "method": "refit_method"} | {
    name: name for name in ("n_clusters", "ignore_case", *readings.BY_COLUMN)
}


class Group(NamedTuple):
    """Nodes that are alike. The id is never reused; the name stays for as long as it is true."""

    id: int
    name: str
    nodes: list[str]


def _names(given: str | Iterable[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())


def _for_model(settings: dict[str, Any]) -> dict[str, Any]:
    lists: dict[str, list[str]] = {
        key: _names(settings[key]) for key in ("categorical", "numeric", "sets") if key in settings
    }
    if isinstance(settings.get("ordinal"), str):
        lists["ordinal"] = [settings["ordinal"]]
    return {"ignore_case": True} | settings | lists


def checked_timing(settle: int, expire_after: float | None) -> tuple[int, float | None]:
    check_whole("settle", settle)
    if expire_after is None:
        return int(settle), None
    if not (isinstance(expire_after, numbers.Real) and 0 < float(expire_after) < math.inf):
        raise InputError(f"expire_after must be a number of seconds, or None, not {short(expire_after)}.")
    return int(settle), float(expire_after)


class Fleet:
    """Groups of compute nodes, kept current from their reports. Use it from one thread.

    A group never mixes hardware. Readings, such as load, are clustered among nodes of the same hardware.

    Parameters
    ----------
    settle
        How many reports in a row must have readings outside a node's group before it moves. A node that keeps
        leaving and coming back needs more. 1 turns the damping off. A node whose accelerators, processor or
        memory change moves at once.
    expire_after
        Seconds of silence after which a node is dropped; None keeps it.
    ignore
        Fields to select by but not to group by. Names, addresses and racks need no mention.
    keep_apart
        More fields whose values never share a group, such as a zone. "features=gen*" names entries of a
        feature list.
    tolerance
        The share by which sizes in one group may differ.
    **settings
        For `StreamMCDC`. A field declared numeric is a reading, and a categorical one a fact. With
        `n_clusters`, only `keep_apart` is kept apart and the model groups by all the rest.

    Examples
    --------
    >>> gpu, cpu = {"gpu": "A100", "gpus": 8, "ram_gib": 1007}, {"gpu": "none", "cpus": 32, "ram_gib": 64}
    >>> fleet = Fleet.from_inventory(Report(f"n{i}", cpu if i % 3 else gpu) for i in range(30))
    >>> [(group.name, len(group.nodes)) for group in fleet.groups()]
    [('32cpu-64g', 20), ('8xa100-1024g', 10)]
    >>> fleet.select(2, where="gpu=a100").nodes
    ['n0', 'n3']
    >>> [(change.kind, change.node, change.name) for change in fleet.update([Report("n1", gpu)])]
    [('move', 'n1', '8xa100-1024g')]
    """

    _tracker: Tracker
    _saver: saving.Saver

    def __init__(
        self,
        *,
        settle: int = SETTLE,
        expire_after: float | None = EXPIRE_AFTER,
        ignore: str | Iterable[str] = (),
        keep_apart: str | Iterable[str] = (),
        tolerance: float = TOLERANCE,
        **settings: Any,
    ) -> None:
        settle, expire_after = checked_timing(settle, expire_after)
        if not (isinstance(tolerance, numbers.Real) and 0 <= float(tolerance) <= 1):
            raise InputError(f"tolerance must be a share from 0 to 1, such as 0.04, not {short(tolerance)}.")
        self._saver = saving.Saver()
        self._tracker = Tracker(
            State(
                settle=settle,
                expire_after=expire_after,
                ignore=_names(ignore),
                keep_apart=_names(keep_apart),
                tolerance=float(tolerance),
                settings=readings.checked_settings(_for_model(settings)),
            )
        )

    @classmethod
    def from_inventory(
        cls,
        reports: Iterable[Report],
        *,
        settle: int = SETTLE,
        expire_after: float | None = EXPIRE_AFTER,
        ignore: str | Iterable[str] = (),
        keep_apart: str | Iterable[str] = (),
        tolerance: float = TOLERANCE,
        **settings: Any,
    ) -> Self:
        """Group nodes by the last report of each. `settings` are for `MCDC`."""
        Config(**settings)  # It refuses a bad setting, though no fit may be needed.
        lasting = {_LASTING[name]: value for name, value in settings.items() if name in _LASTING}
        if not isinstance(lasting.get("seed", 0), int):
            del lasting["seed"]
        fleet = cls(
            settle=settle,
            expire_after=expire_after,
            ignore=ignore,
            keep_apart=keep_apart,
            tolerance=tolerance,
        )
        fleet._tracker.state.settings = _for_model(lasting)
        tracker = fleet._tracker = Tracker(fleet._tracker.state)
        n_reports = 0
        for report in map(check, reports):
            if report.tags.get(DELETED):
                n_reports -= report.node in tracker.state.members
                tracker.remove(report.node, time.time())
            else:
                n_reports += 1
                tracker.store(tracker.hardware.fields.sort(report))
        members = tracker.state.members
        if not members:
            raise InputError("The inventory lists no nodes.")
        if n_reports > len(members):
            message = f"There are {n_reports:,} reports of {len(members):,} nodes; the last of each counts."
            warnings.warn(message, MCDCWarning, stacklevel=2)
        if mistakes := fleet._mistyped():
            raise InputError(mistakes[0])
        tracker.review(_for_model(settings))
        if not (tracker.hardware.named("fact") or tracker.hardware.named("reading")):
            raise InputError("There is nothing to group by: every field is ignored or differs on each node.")
        tracker.collect()
        return fleet

    def _field_names(self) -> list[str]:
        members = self._tracker.state.members.values()
        return list(dict.fromkeys(name for each in members for name in (*each.features, *each.tags)))

    def _mistyped(self) -> list[str]:
        """A message for each name in the settings that no node has."""
        fields, kept = self._field_names(), self._tracker.state
        known = [*fields, kept.time_column] if kept.time_column else fields
        typed = [*kept.ignore, *self._tracker.hardware.fields.declared]
        return [names.no_such_column(name, fields) for name in typed if not names.matching(name, known)]

    def update(self, reports: Iterable[Report]) -> list[Change]:
        """Learn from reports, and return what changed. If one is refused, none is learned.

        New nodes have a group when the call ends, so pass all that have arrived in one call.
        """
        tracker, checked = self._tracker, [check(report) for report in reports]
        if checked:
            tracker.take(checked)
            tracker.place_newcomers()
        return tracker.collect()

    def expire(self, now: float | None = None) -> list[Change]:
        """Drop the nodes that are silent at `now`, by default the present. A timed report does so too."""
        self._tracker.expire(time.time() if now is None else now)
        return self._tracker.collect()

    def groups(self, level: int = 0) -> list[Group]:
        """The groups that have nodes, largest first. A higher `level` joins groups that are alike."""
        nodes: dict[tuple[int, str], list[str]] = {}
        for node, label in self._labels(level).items():
            nodes.setdefault(label, []).append(node)
        groups = (Group(*label, inside) for label, inside in nodes.items())
        return sorted(groups, key=lambda group: (-len(group.nodes), group.id))

    def _labels(self, level: int = 0) -> dict[str, tuple[int, str]]:
        """Each node's group and its name, in the order in which the nodes came."""
        check_whole("level", level, least=0)
        found = list(islice(self._levels(), level + 1))
        if len(found) <= level:
            raise InputError(
                f"There is no level {level}: the coarsest that these nodes have is {len(found) - 1}."
            )
        return found[level]

    def _levels(self) -> Iterator[dict[str, tuple[int, str]]]:
        members = self._tracker.state.members
        for level in levels.levels(self._tracker):
            yield {node: level[member.group] for node, member in members.items() if member.group is not None}

    def select(
        self,
        count: int,
        where: conditions.Where = (),
        *,
        level: int | None = None,
        tolerate: str | Iterable[str] = (),
    ) -> selection.Selection:
        """The most uniform `count` nodes that can take a job now. Raises SelectionError if there are none.

        Parameters
        ----------
        where
            A condition such as "gpu_model~a100" or "memory_gib>=500", a list of them, or a dict of wanted
            values.
        level
            The level of the group that they come from; by default the finest that has enough.
        tolerate
            Taints, conditions and Slurm states that do not rule a node out.
        """
        check_whole("count", count)
        hardware, members = self._tracker.hardware, self._tracker.state.members
        labels = self._labels(level or 0)
        records = {
            node: {"node": node, "group": label, **members[node].tags, **members[node].features}
            for node, label in labels.items()
        }
        if not records:
            raise selection.SelectionError("The fleet has no nodes.")
        wanted = conditions.parse(where, dict.fromkeys([*self._field_names(), "node", "group"]))
        tolerated = set(map(names.fold, _names(tolerate)))
        obstacles = {node: _obstacles(members[node], tolerated) for node in records}
        choice = [
            selection.Candidate(
                node, selection.busy_share(records[node]), self._tracker.groups.is_outlier(members[node])
            )
            for node in selection.candidates(records, obstacles, wanted, count)
        ]
        views = {node: hardware.view(members[node]) for node in records}
        measured = [
            name for name in hardware.named("reading") if readings.is_measured(list(views.values()), name)
        ]
        tried = enumerate(self._levels()) if level is None else [(level, labels)]
        ids = ((number, {node: label[0] for node, label in each.items()}) for number, each in tried)
        return selection.most_uniform(views, measured, choice, ids, count, hardware.ignore_case)

    def commands(
        self, scheduler: Scheduler, nodes: Iterable[str] | None = None, *, level: int = 0
    ) -> list[str]:
        """Shell commands that label these nodes, or all, for "kubectl" or "slurm". Nothing is run."""
        check_choice("scheduler", scheduler, get_args(Scheduler))
        labels = self._labels(level)
        chosen = list(labels) if nodes is None else _names(nodes)
        if unknown := [node for node in chosen if node not in labels]:
            raise InputError(f"The fleet has no node {listed(unknown)}.")
        return [
            commands.command(scheduler, node, *labels[node], self._tracker.fresh_tags(node))
            for node in chosen
        ]

    def mislabelled(self, scheduler: Scheduler) -> list[str]:
        """The nodes whose latest report from that scheduler did not show their group's labels."""
        check_choice("scheduler", scheduler, get_args(Scheduler))
        members = self._tracker.state.members
        labels = self._labels().items()
        return [
            node
            for node, label in labels
            if commands.is_labelled(scheduler, *label, members[node].tags) is False
        ]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fleet and its model to one file, atomically; a directory gets a checkpoint."""
        self._saver.save(self._tracker, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open what `save` wrote, or a state directory. It goes on exactly where it was."""
        fleet = cls()
        fleet._tracker = fleet._saver.load(path)
        return fleet


def _obstacles(member: Member, tolerated: set[str]) -> list[str]:
    """What keeps a job off a node; "" if its report gave no reason."""
    reasons = () if member.available else member.tags.get(OBSTACLES) or ("",)
    return [str(each) for each in _names(reasons) if names.fold(str(each)) not in tolerated]
