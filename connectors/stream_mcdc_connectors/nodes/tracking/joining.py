"""Joining reports of readings to what an inventory says of the same node."""

from collections.abc import Mapping
from typing import Any

from stream_mcdc.encoding.values import listed
from stream_mcdc_connectors.files.problems import warn
from stream_mcdc_connectors.nodes.reports import (
    ADDRESSES,
    DISCOVERED,
    EXACT,
    PROMETHEUS,
    SOURCE,
    Record,
    Report,
    comparable,
    is_from_scheduler,
)
from stream_mcdc_connectors.nodes.tracking.members import Member
from stream_mcdc_connectors.nodes.tracking.state import State
from stream_mcdc_connectors.nodes.vocabulary import HARDWARE, Meaning, meaning_of


class Joiner:
    """Completes each report from its node's last. `state.joined` names the fields of the other sources."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._unmatched: dict[str, None] = {}  # nodes that have readings, and that the inventory lacks
        self.n_left_out = 0  # their reports
        self._warned_of: dict[str, None] = {}
        self._aliases: dict[str, str | None] | None = None
        self._has_own_nodes = False  # whether any node is known from more than its metrics
        self._has_scheduler = any(map(is_from_scheduler, (each.tags for each in state.members.values())))

    def note_arrival(self, report: Report) -> None:
        self._has_own_nodes |= report.tags.get(SOURCE) != PROMETHEUS
        if self._aliases is not None:
            _add_aliases(self._aliases, report.node, report.tags)

    def has_readings(self, member: Member) -> bool:
        """Whether another source than the inventory reports on a node."""
        return not self._state.joined.keys().isdisjoint(member.features)

    def note_departure(self) -> None:
        self._aliases = None

    def warn_of_unmatched(self) -> None:
        """Name the nodes whose readings were left out, unless the last warning named them."""
        unmatched, self._unmatched = self._unmatched, {}
        if unmatched.keys() - self._warned_of:
            self._warned_of = unmatched
            warn(f"The inventory has no node {listed(list(unmatched))}, so those readings are left out.")

    def _inventory_name(self, name: str) -> str | None:
        """An exporter may know a node by its address, or with or without its domain."""
        if self._aliases is None:
            self._aliases, members = {}, self._state.members
            self._has_own_nodes = any(each.tags.get(SOURCE) != PROMETHEUS for each in members.values())
            for node, member in members.items():
                _add_aliases(self._aliases, node, member.tags)
        by_host = self._aliases.get(_short(name))
        return self._aliases.get(name.lower()) or (by_host if by_host and "." not in by_host else None)

    def _own_hardware(self, member: Member) -> Record:
        state = self._state
        return {
            name: value
            for name, value in member.features.items()
            if meaning_of(name) in HARDWARE
            and name not in state.joined
            and state.roles.get(name) != "reading"
        }

    def _lacks_hardware(self, report: Report, member: Member) -> bool:
        """Whether a row of a table adds to a node's description, and does not replace it."""
        known, given = self._own_hardware(member), report.features
        repeated = known.keys() & given.keys()
        return len(repeated) < len(known) and all(
            meaning_of(name) not in (Meaning.CPU_COUNT, Meaning.MEMORY)
            and comparable(given[name]) == comparable(known[name])
            for name in repeated
        )

    def complete(self, report: Report) -> tuple[Report, bool] | None:
        """The node's whole description, and whether the report gave only a part. None for an unknown node."""
        members, source = self._state.members, report.tags.get(SOURCE)
        self._has_scheduler |= is_from_scheduler(report.tags)
        if source == PROMETHEUS or (source is None and self._has_scheduler and _has_no_hardware(report)):
            if report.node not in members and (node := self._inventory_name(report.node)):
                report = report._replace(node=node)
            if report.node not in members and self._has_own_nodes:
                self._unmatched[report.node] = None
                self.n_left_out += 1
                return None
        member = members.get(report.node)
        if source == PROMETHEUS:
            self._note(report, {})
        if member is None:
            return report, False
        if source == PROMETHEUS or (source is None and self._lacks_hardware(report, member)):
            return self._added(report, member), True
        return self._replaced(report, member), False

    def _note(self, report: Report, known: Record) -> None:
        is_exporter = report.tags.get(SOURCE) == PROMETHEUS
        for name in (*report.features, *report.tags):
            is_fixed = name in known or name == SOURCE or name.startswith(EXACT)
            if not (is_fixed or (is_exporter and name in report.features and meaning_of(name) in HARDWARE)):
                self._state.joined[name] = None

    def _added(self, report: Report, member: Member) -> Report:
        if member.tags.get(SOURCE) == report.tags.get(SOURCE) == PROMETHEUS:  # There is no inventory.
            features, tags = dict(report.features), dict(report.tags)
        else:
            role_of, joined = self._state.roles.get, self._state.joined
            self._note(report, {name: None for name in member.features if role_of(name) == "fact"})
            features = {name: value for name, value in report.features.items() if name in joined}
            tags = {name: value for name, value in report.tags.items() if name in joined}
        available = member.available and report.available
        return Report(report.node, member.features | features, report.time, available, member.tags | tags)

    def _replaced(self, report: Report, member: Member) -> Report:
        joined, given = self._state.joined, report.features
        for name in given if joined and report.tags.get(SOURCE) != PROMETHEUS else ():
            if meaning_of(name) in HARDWARE:
                joined.pop(name, None)
        missing = {name: value for name, value in member.features.items() if name not in given}
        kept = {name: value for name, value in missing.items() if name in joined}
        # Labels go while the add-on that sets them restarts, or for good, and the machine is still the same.
        found = DISCOVERED.intersection(missing) if report.tags.get(SOURCE) == "kubernetes" else set()
        if found and all(
            given.get(name, value) == value for name, value in self._own_hardware(member).items()
        ):
            kept |= {name: missing[name] for name in sorted(found)}
        if not (kept or joined):
            return report
        tags = {
            name: value for name, value in member.tags.items() if name in joined or name[len(EXACT) :] in kept
        }
        return report._replace(features={**given, **kept}, tags={**tags, **report.tags})


def _add_aliases(aliases: dict[str, str | None], node: str, tags: Mapping[str, Any]) -> None:
    """An alias that two nodes share stands for neither."""
    addresses = tags.get(ADDRESSES)
    for alias in {node.lower(), _short(node), *(addresses if isinstance(addresses, tuple) else ())}:
        aliases[alias] = None if alias in aliases else node


def _has_no_hardware(report: Report) -> bool:
    return all(meaning_of(name) not in HARDWARE - {Meaning.GPU_MEMORY} for name in report.features)


def _short(host: str) -> str:
    """
    >>> _short("GPU07.example.org"), _short("10.0.0.7")
    ('gpu07', '10.0.0.7')
    """
    first = host.partition(".")[0]
    return host if first.isdecimal() else first.lower()
