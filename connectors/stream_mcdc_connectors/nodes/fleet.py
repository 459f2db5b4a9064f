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
from stream_mcdc_connectors.nodes.grouping import naming, readings
from stream_mcdc_connectors.nodes.reports import DELETED, Report
from stream_mcdc_connectors.nodes.scheduling import candidates, commands, conditions, differences, selection
from stream_mcdc_connectors.nodes.scheduling.commands import Scheduler
from stream_mcdc_connectors.nodes.tracking import levels, saving
from stream_mcdc_connectors.nodes.tracking.members import Change
from stream_mcdc_connectors.nodes.tracking.state import TOLERANCE, State
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker

SETTLE = 3
EXPIRE_AFTER = 3600.0
NO_COMPLETE_LIST = "The complete list has no nodes. That is rather a failed command, so none is dropped."

# An inventory's settings that also hold once it is followed, under the stream model's names.
_LASTING = {"random_state": "seed", "method": "refit_method"} | {
    name: name for name in ("n_clusters", "ignore_case", *readings.BY_COLUMN)
}


class Group(NamedTuple):
    """Nodes that are alike.

    Attributes
    ----------
    id : int
        It is never given to another group.
    name : str
        What holds for all its nodes, such as "8xa100-96cpu-1024g". It stays for as long as it is true.
    nodes : list of str
        Their names.
    """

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

    A group never mixes hardware. Readings, such as a clock rate, are compared among twins at equal load.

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
    health_label
        Give each node's health a label of its own. By default an unhealthy node leaves its group instead.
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
        health_label: bool = False,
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
                health_label=bool(health_label),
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
        health_label: bool = False,
        **settings: Any,
    ) -> Self:
        """Group nodes by the last report of each.

        Parameters
        ----------
        reports
            The inventory. Reports that have only readings may follow it, and are joined to their nodes.
        settle, expire_after, ignore, keep_apart, tolerance, health_label
            As for `Fleet`.
        **settings
            For `MCDC`.

        Returns
        -------
        Fleet
        """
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
            health_label=health_label,
        )
        fleet._tracker.state.settings = _for_model(lasting)
        tracker = fleet._tracker = Tracker(fleet._tracker.state)
        n_repeats = 0
        for report in map(check, reports):
            if report.tags.get(DELETED):
                tracker.remove(report.node, time.time())
            else:
                n_repeats += tracker.add_to_inventory(report)
        members = tracker.state.members
        if not members:
            raise InputError("The inventory lists no nodes.")
        if n_repeats:
            n_reports = len(members) + n_repeats
            message = f"There are {n_reports:,} reports of {len(members):,} nodes; the last of each counts."
            warnings.warn(message, MCDCWarning, stacklevel=2)
        if mistakes := fleet._mistyped():
            raise InputError(mistakes[0])
        tracker.joiner.warn_of_unmatched()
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

    def update(self, reports: Iterable[Report], *, complete: bool = False) -> list[Change]:
        """Learn from reports. If one is refused, none is learned.

        Parameters
        ----------
        reports
            New nodes have a group when the call ends, so pass all that have arrived in one call. A report
            that has only readings is joined to its node's hardware.
        complete
            Whether the reports list every node, so that the others are dropped.

        Returns
        -------
        list of Change
        """
        tracker, checked = self._tracker, [check(report) for report in reports]
        if complete and not checked:
            raise InputError(NO_COMPLETE_LIST)
        if checked:
            tracker.take(checked)
            if complete:
                tracker.keep_only({report.node for report in checked})
            tracker.place_newcomers()
            tracker.joiner.warn_of_unmatched()
        return tracker.collect()

    def expire(self, now: float | None = None) -> list[Change]:
        """Drop the nodes that have been silent for too long. A report that has a time does so too.

        Parameters
        ----------
        now
            Seconds since 1970; by default the present.

        Returns
        -------
        list of Change
        """
        self._tracker.expire(time.time() if now is None else now)
        return self._tracker.collect()

    def check(self) -> list[differences.Difference]:
        """Find the nodes that differ from their twins in a version, a missing part or a reading.

        A version that many twins have, as during a rolling upgrade, is no difference.

        Returns
        -------
        list of Difference

        Examples
        --------
        >>> kernels = {"a": "6.8", "b": "6.8", "c": "5.15"}
        >>> reports = [Report(node, {"cpus": 64, "kernel": kernel}) for node, kernel in kernels.items()]
        >>> Fleet.from_inventory(reports).check()
        [Difference(node='c', field='kernel', value='5.15', usual='6.8', device=None)]
        """
        return differences.find(self._tracker).differences

    def groups(self, level: int = 0) -> list[Group]:
        """List the groups that have nodes.

        Parameters
        ----------
        level
            0 is the finest, and each higher level joins groups that are alike.

        Returns
        -------
        list of Group
            The largest first.
        """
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

    def _with_health(self, node: str, group: int, name: str) -> commands.Labels:
        state = self._tracker.state
        if not state.health_label:
            return commands.Labels(group, name)
        limit = self._tracker.monitor.limit(state.members[node])
        return commands.Labels(group, name, naming.limit_name(limit) if limit else commands.HEALTHY)

    def _wanted(self, node: str) -> commands.Labels | None:
        """A node's labels at level 0; None if it is gone, or has no group yet."""
        state = self._tracker.state
        if (member := state.members.get(node)) is None or member.group is None:
            return None
        return self._with_health(node, member.group, state.groups[member.group].name)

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
        """Pick the most uniform nodes that can take a job now.

        Nodes that `check` names come last, and idle nodes come first.

        Parameters
        ----------
        count
            How many nodes.
        where
            A condition such as "gpu_model~a100" or "memory_gib>=500", a list of them, or a dict of wanted
            values.
        level
            The level of the group that they come from; by default the finest that has enough.
        tolerate
            Taints, conditions and Slurm states that do not rule a node out.

        Returns
        -------
        Selection

        Raises
        ------
        SelectionError
            If there is no such set. The message says why.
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
        obstacles = {node: candidates.obstacles(members[node], tolerated) for node in records}
        usable = selection.qualifying(records, obstacles, wanted, count)
        found, busy = self.check(), candidates.loads(self._tracker)
        odd = {each.node for each in found}
        choice = [
            selection.Candidate(
                node, max(busy.get(node, 0), selection.busy_share(records[node])), node in odd
            )
            for node in usable
        ]
        views = candidates.compared_fields(self._tracker, records, found)
        measured = [
            name for name in self._tracker.state.clustered if readings.is_measured(list(views.values()), name)
        ]
        tried = enumerate(self._levels()) if level is None else [(level, labels)]
        ids = ((number, {node: label[0] for node, label in each.items()}) for number, each in tried)
        return selection.most_uniform(views, measured, choice, ids, count, hardware.ignore_case)

    def commands(
        self, scheduler: Scheduler, nodes: Iterable[str] | None = None, *, level: int = 0
    ) -> list[str]:
        """Write the shell commands that label nodes. Nothing is run.

        Parameters
        ----------
        scheduler
            "kubectl" or "slurm".
        nodes
            The nodes to label; by default all.
        level
            As for `groups`.

        Returns
        -------
        list of str
            A line for each node.
        """
        check_choice("scheduler", scheduler, get_args(Scheduler))
        labels = self._labels(level)
        chosen = list(labels) if nodes is None else _names(nodes)
        if unknown := [node for node in chosen if node not in labels]:
            raise InputError(f"The fleet has no node {listed(unknown)}.")
        return [
            commands.command(
                scheduler, node, self._with_health(node, *labels[node]), self._tracker.fresh_tags(node)
            )
            for node in chosen
        ]

    def mislabelled(self, scheduler: Scheduler) -> list[str]:
        """List the nodes whose latest report from a scheduler did not show their labels.

        Parameters
        ----------
        scheduler
            "kubectl" or "slurm".

        Returns
        -------
        list of str
        """
        check_choice("scheduler", scheduler, get_args(Scheduler))
        members = self._tracker.state.members
        labels = self._labels().items()
        return [
            node
            for node, label in labels
            if commands.is_labelled(scheduler, self._with_health(node, *label), members[node].tags) is False
        ]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fleet and its model to one file, atomically.

        Parameters
        ----------
        path
            The file, or an existing directory, which becomes a state directory.
        """
        self._saver.save(self._tracker, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a saved fleet, which goes on exactly where it was.

        Parameters
        ----------
        path
            What `save` wrote, or a state directory.

        Returns
        -------
        Fleet
        """
        fleet = cls()
        fleet._tracker = fleet._saver.load(path)
        return fleet
