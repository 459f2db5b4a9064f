"""The fleet: every node's current group, and what can be asked of them."""

import os
import time
from collections.abc import Iterable
from typing import Any, NamedTuple, Self, get_args

from stream_mcdc.batch.config import Config
from stream_mcdc.checks import check_choice, check_whole
from stream_mcdc.encoding.values import listed
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.nodes.fields import check
from stream_mcdc_connectors.nodes.grouping import readings
from stream_mcdc_connectors.nodes.reports import Report
from stream_mcdc_connectors.nodes.scheduling import candidates, commands, differences, labels
from stream_mcdc_connectors.nodes.scheduling.commands import Scheduler
from stream_mcdc_connectors.nodes.scheduling.conditions import Where
from stream_mcdc_connectors.nodes.scheduling.differences import Difference
from stream_mcdc_connectors.nodes.scheduling.selection import Selection
from stream_mcdc_connectors.nodes.tracking import inventory, saving
from stream_mcdc_connectors.nodes.tracking.members import Change
from stream_mcdc_connectors.nodes.tracking.settings import (
    as_list,
    checked_timing,
    checked_tolerance,
    for_model,
)
from stream_mcdc_connectors.nodes.tracking.state import TOLERANCE, State
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker

SETTLE = 3
EXPIRE_AFTER = 3600.0
NO_COMPLETE_LIST = (
    "The complete list has no nodes. The command that made it may have failed, so none is dropped."
)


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


class Fleet:
    """Groups of compute nodes, kept current from their reports. Use it from one thread.

    A group never mixes hardware. Readings, such as a clock rate, are compared among twins at equal load.

    Parameters
    ----------
    settle : int
        How many reports in a row must have readings outside a node's group before it moves. A node that keeps
        leaving and coming back needs more. 1 turns the damping off. A node whose accelerators, processor or
        memory change moves at once.
    expire_after : float or None
        Seconds of silence after which a node is dropped; None keeps it.
    ignore : field names
        Fields to select by but not to group by. Names, addresses and racks need no mention.
    keep_apart : field names
        More fields whose values never share a group, such as a zone. "features=gen*" names entries of a
        feature list.
    tolerance : float
        The share by which sizes in one group may differ.
    health_label : bool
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
        self._saver = saving.Saver()
        self._tracker = Tracker(
            State(
                settle=settle,
                expire_after=expire_after,
                ignore=as_list(ignore),
                keep_apart=as_list(keep_apart),
                tolerance=checked_tolerance(tolerance),
                health_label=bool(health_label),
                settings=readings.checked_settings(for_model(settings)),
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
        reports : iterable of Report
            The inventory. Reports that have only readings may follow it, and are joined to their nodes.
        settle, expire_after, ignore, keep_apart, tolerance, health_label
            As for `Fleet`.
        **settings
            For `MCDC`.

        Returns
        -------
        Fleet
            Ready to be asked, saved or updated.

        Raises
        ------
        InputError
            If there are no nodes, or a setting names a field that no node has.
        """
        Config(**settings)  # It refuses a bad setting, though no fit may be needed.
        fleet = cls(
            settle=settle,
            expire_after=expire_after,
            ignore=ignore,
            keep_apart=keep_apart,
            tolerance=tolerance,
            health_label=health_label,
        )
        fleet._tracker = inventory.group(fleet._tracker.state, reports, settings)
        return fleet

    def update(self, reports: Iterable[Report], *, complete: bool = False) -> list[Change]:
        """Learn from reports. If one is refused, none is learned.

        Parameters
        ----------
        reports : iterable of Report
            New nodes have a group when the call ends, so pass all that have arrived in one call. A report
            that has only readings is joined to its node's hardware.
        complete : bool
            Whether the reports list every node, so that the others are dropped.

        Returns
        -------
        list of Change
            The nodes that joined, moved, expired or changed their health, in the order in which they did.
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
        now : float or None
            Seconds since 1970; by default the present.

        Returns
        -------
        list of Change
            One for each node that was dropped.
        """
        self._tracker.expire(time.time() if now is None else now)
        return self._tracker.collect()

    def check(self) -> list[Difference]:
        """Find the nodes that differ from their twins in a version, a missing part or a reading.

        A version that many twins have, as during a rolling upgrade, is no difference.

        Returns
        -------
        list of Difference
            One for each field in which a node differs; empty if no node does.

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
        level : int
            0 is the finest, and each higher level joins groups that are alike.

        Returns
        -------
        list of Group
            The largest first.
        """
        nodes: dict[tuple[int, str], list[str]] = {}
        for node, label in labels.at_level(self._tracker, level).items():
            nodes.setdefault((label.group, label.name), []).append(node)
        groups = (Group(*label, inside) for label, inside in nodes.items())
        return sorted(groups, key=lambda group: (-len(group.nodes), group.id))

    def select(
        self,
        count: int,
        where: Where = (),
        *,
        level: int | None = None,
        tolerate: str | Iterable[str] = (),
    ) -> Selection:
        """Pick the most uniform nodes that can take a job now.

        Nodes that `check` names come last, and idle nodes come first.

        Parameters
        ----------
        count : int
            How many nodes.
        where : str, list of str or dict
            A condition such as "gpu_model~a100" or "memory_gib>=500", a list of them, or a dict of wanted
            values.
        level : int or None
            The level of the group that they come from; by default the finest that has enough.
        tolerate : str or list of str
            Taints, conditions and Slurm states that do not rule a node out.

        Returns
        -------
        Selection
            The nodes, and how uniform they are.

        Raises
        ------
        SelectionError
            If there is no such set. The message says why.
        """
        check_whole("count", count)
        return candidates.select(self._tracker, count, where, level, as_list(tolerate))

    def commands(
        self, scheduler: Scheduler, nodes: Iterable[str] | None = None, *, level: int = 0
    ) -> list[str]:
        """Write the shell commands that label nodes. Nothing is run.

        Parameters
        ----------
        scheduler : {"kubectl", "slurm"}
            The program that the commands are for.
        nodes : list of str or None
            The nodes to label; by default all.
        level : int
            As for `groups`.

        Returns
        -------
        list of str
            A line for each node.

        Examples
        --------
        >>> Fleet.from_inventory([Report("n1", {"cpus": 64})]).commands("kubectl")
        ['kubectl label node n1 mcdc/group=0 mcdc/name=64cpu --overwrite']
        """
        check_choice("scheduler", scheduler, get_args(Scheduler))
        wanted = labels.at_level(self._tracker, level)
        chosen = list(wanted) if nodes is None else as_list(nodes)
        if unknown := [node for node in chosen if node not in wanted]:
            raise InputError(f"The fleet has no node {listed(unknown)}.")
        return [
            commands.command(scheduler, node, wanted[node], self._tracker.fresh_tags(node)) for node in chosen
        ]

    def mislabelled(self, scheduler: Scheduler) -> list[str]:
        """List the nodes whose latest report from a scheduler did not show their labels.

        Parameters
        ----------
        scheduler : {"kubectl", "slurm"}
            Whose reports to look at.

        Returns
        -------
        list of str
            Their names.
        """
        check_choice("scheduler", scheduler, get_args(Scheduler))
        members = self._tracker.state.members
        return [
            node
            for node, wanted in labels.at_level(self._tracker).items()
            if commands.is_labelled(scheduler, wanted, members[node].tags) is False
        ]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fleet and its model to one file, atomically.

        Parameters
        ----------
        path : str or path
            The file, or an existing directory, which becomes a state directory.
        """
        self._saver.save(self._tracker, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a saved fleet, which goes on exactly where it was.

        Parameters
        ----------
        path : str or path
            What `save` wrote, or a state directory.

        Returns
        -------
        Fleet
            With the ids and names that it had.

        Raises
        ------
        ModelFileError
            If the file is damaged, holds no fleet, or is from a newer release.
        """
        fleet = cls()
        fleet._tracker = fleet._saver.load(path)
        return fleet
