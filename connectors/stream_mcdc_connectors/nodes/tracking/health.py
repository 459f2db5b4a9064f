"""Each node's health: whether one of its readings is past a limit that its twins keep at equal load."""

from collections.abc import Iterable, Sequence

from stream_mcdc_connectors.nodes.grouping import outliers
from stream_mcdc_connectors.nodes.grouping.outliers import Limit, Rule
from stream_mcdc_connectors.nodes.load import Kind, kind_of
from stream_mcdc_connectors.nodes.reports import Record
from stream_mcdc_connectors.nodes.tracking.hardware import Hardware
from stream_mcdc_connectors.nodes.tracking.members import Health, Member, has_lasted
from stream_mcdc_connectors.nodes.tracking.state import State


class Monitor:
    """Keeps `state.rules` for each pool, and each node's `health`."""

    def __init__(self, state: State, hardware: Hardware) -> None:
        self._state, self._hardware = state, hardware

    def twins(self) -> dict[int, dict[str, Member]]:
        """The nodes of each pool."""
        pools: dict[int, dict[str, Member]] = {}
        for node, member in self._state.members.items():
            if member.hardware is not None:
                pools.setdefault(self._hardware.pool(member), {})[node] = member
        return pools

    def _rules(self, member: Member) -> list[Rule]:
        return self._state.rules.get(self._hardware.pool(member), [])

    def limit(self, member: Member) -> Limit | None:
        """The limit that a node has been past for long enough to count."""
        limit = member.health and member.health.limit
        return limit if limit and any(rule.limit == limit for rule in self._rules(member)) else None

    def current_rules(self, pool: int, twins: Sequence[Member]) -> list[Rule]:
        """The pool's rules that still set a few nodes apart, and new ones for its latest readings."""
        readings = [] if self._hardware.is_k_given else self._hardware.named("reading")
        asked = self._hardware.fields.readings
        judged = [name for name in readings if kind_of(name) not in (Kind.LOAD, Kind.USAGE) or name in asked]
        if not judged:
            return []
        records = [member.features for member in twins]
        in_use = {
            limit for each in twins if each.health for limit in (each.health.limit, *each.health.pending)
        }
        kept = [
            rule.limit
            for rule in self._state.rules.get(pool, ())
            if rule.limit.field in judged and (rule.limit in in_use or any(map(rule.is_broken, records)))
        ]
        return outliers.find_rules(records, judged, readings, kept)

    def review(self) -> list[str]:
        """Bring the rules up to date, and judge nodes for the first time. Returns the nodes that changed."""
        state, changed = self._state, []
        pools = self.twins()
        found = {pool: self.current_rules(pool, list(twins.values())) for pool, twins in pools.items()}
        state.rules = {pool: rules for pool, rules in found.items() if rules}
        for twins in pools.values():
            for node, member in twins.items():
                if member.health and member.health.limit and not self.limit(member):
                    member.health = Health()
                    changed.append(node)
            changed += self.judge_new(twins.items())
        return changed

    def judge_new(self, members: Iterable[tuple[str, Member]]) -> list[str]:
        """A node's first readings count at once. Returns the nodes that they show to be unhealthy."""
        unhealthy, readings = [], set(self._hardware.named("reading"))
        for node, member in members:
            if member.health is None and not readings.isdisjoint(member.features):
                member.health = Health(broken_limit(self._rules(member), member.features))
                unhealthy += [node] if member.health.limit else []
        return unhealthy

    def observe(self, member: Member, reported: Record) -> bool:
        """Count a report, which brought the fields `reported`. Returns whether the node's health changed."""
        if (health := member.health) is None:
            return False
        rules, present = self._rules(member), self.limit(member)
        own = [rule for rule in rules if rule.limit == present]
        seen = broken_limit([*own, *rules], member.features)
        if deciding := seen or present or next(filter(None, health.pending), None):
            # A slow node has not recovered just because it is idle, or because another exporter reports.
            can_tell = seen or not own or own[0].is_kept(member.features)
            if not (can_tell and deciding.field in reported):
                return False
        if not has_lasted(health, seen, present, self._state.settle):
            return False
        member.health = Health(seen, extra_settle=health.extra_settle)
        return True


def broken_limit(rules: Iterable[Rule], record: Record) -> Limit | None:
    return next((rule.limit for rule in rules if rule.is_broken(record)), None)
