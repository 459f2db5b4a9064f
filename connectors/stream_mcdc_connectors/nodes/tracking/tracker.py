"""Following nodes from report to report: who is new, who has changed, and who has fallen silent.

A node's facts put it in a hardware class by rule, and so in a pool. Its readings count only within that.
"""

import math
import time
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

from stream_mcdc_connectors.nodes.grouping import readings
from stream_mcdc_connectors.nodes.reports import DELETED, EXACT, Record, Report
from stream_mcdc_connectors.nodes.tracking import migration
from stream_mcdc_connectors.nodes.tracking.groups import Groups
from stream_mcdc_connectors.nodes.tracking.hardware import Hardware
from stream_mcdc_connectors.nodes.tracking.health import Monitor
from stream_mcdc_connectors.nodes.tracking.joining import Joiner
from stream_mcdc_connectors.nodes.tracking.members import Change, Member
from stream_mcdc_connectors.nodes.tracking.state import Key, State

# A review comes after as many reports as there are nodes, and at least so many.
_MIN_ROUND = 8
# A review looks at every node, so an early one still waits for this many reports for each.
_MIN_ROUND_SHARE = 0.01
# New nodes bring the review forward if they are this share of the fleet.
_MANY_NEW = 0.1
# So that the model does not forget an unchanged node, it learns it again after this share of a half-life.
_REFRESH_SHARE, _USUAL_HALF_LIFE = 0.2, 5000


class Tracker:
    """A `State`, and the model of its readings if it has any. Changes gather until they are collected."""

    def __init__(self, state: State, model: Any = None) -> None:
        self.state, self.model = state, model
        self.hardware = Hardware(state)
        self.groups = Groups(state, self.hardware)
        self.monitor, self.joiner = Monitor(state, self.hardware), Joiner(state)
        self.n_stale = 0
        self.clock: float | None = None  # the latest time reported since this object was made
        self.newcomers = {node: None for node, member in state.members.items() if member.group is None}
        self.fresh: set[str] = set()  # the nodes whose reports did not come out of a saved state
        self._unjudged: dict[str, None] = {}  # the nodes whose first readings have just been joined to them
        # No last report is older than this: of a node that has no joined readings, and of one that has.
        self._earliest = [-math.inf, -math.inf]

    def collect(self) -> list[Change]:
        changes, self.groups.changes = self.groups.changes, []
        return changes

    def fresh_tags(self, node: str) -> Record:
        """A node's tags, unless they come out of a saved state and may be out of date."""
        return self.state.members[node].tags if node in self.fresh else {}

    def add_to_inventory(self, report: Report) -> bool:
        """Keep a report without grouping its node. Returns whether it replaced an earlier one."""
        if (found := self.joiner.complete(self.hardware.fields.sort(report))) is None:
            return False
        completed, is_partial = found
        is_repeat = completed.node in self.state.members and not is_partial
        self._store(completed, is_partial)
        return is_repeat

    def _store(self, report: Report, is_partial: bool) -> Member:
        """Keep a node's whole description, with its fields sorted."""
        if (member := self.state.members.get(report.node)) is None:
            member = self.state.members[report.node] = Member({}, {}, True)
            self.newcomers[report.node] = None
            self.joiner.note_arrival(report)
        self.hardware.note_fields(dict(report.features), dict(report.tags), member.features)
        member.features, member.tags, member.available = (
            dict(report.features),
            dict(report.tags),
            report.available,
        )
        if not is_partial:
            self.fresh.add(report.node)
        return member

    def remove(self, node: str, moment: float) -> None:
        if node in self.state.members:
            self.groups.remove(node, moment)
            self.newcomers.pop(node, None)
            self.state.outdated.pop(node, None)
            self.fresh.discard(node)
            self._unjudged.pop(node, None)
            self.joiner.note_departure()

    def keep_only(self, nodes: Container[str]) -> None:
        """Drop the nodes that a complete list lacks."""
        for node in [node for node in self.state.members if node not in nodes]:
            self.remove(node, self._now())

    def take(self, reports: Sequence[Report], *, in_order: bool = True) -> None:
        """Follow checked reports. If they come `in_order`, each one's time expires the nodes before it.

        The outcome does not depend on how the reports are cut into calls.
        """
        state, now = self.state, time.time()
        state.is_followed = True
        if self.model is not None:
            self.model = readings.go_live(self.model, state.settings)
        for report in reports:
            # One clock that runs ahead must not expire everyone else.
            moment, is_timed = (now, False) if report.time is None else (min(report.time, now), True)
            member = state.members.get(report.node)
            if (
                member
                and is_timed
                and member.is_timed
                and member.last_seen is not None
                and moment < member.last_seen
            ):
                self.n_stale += 1
                continue
            self.clock = moment if self.clock is None else max(self.clock, moment)
            if is_timed and in_order:
                self.expire(moment)
            if report.tags.get(DELETED):
                self.remove(report.node, moment)
            elif found := self.joiner.complete(sorted_ := self.hardware.fields.sort(report)):
                self._observe(*found, dict(sorted_.features), moment, is_timed)

    def _observe(
        self, report: Report, is_partial: bool, given: Record, moment: float, is_timed: bool
    ) -> None:
        """`report` is the node's whole description, of which only the features `given` are new."""
        state, node = self.state, report.node
        if node in state.outdated and not is_partial:
            migration.refresh_twins(state, node, report)
        has_changed = node not in state.members or _differs(report, state.members[node])
        member = self._store(report, is_partial)
        if is_partial and member.health is None:
            self._unjudged[node] = None
        member.last_seen, member.is_timed = moment, is_timed
        has_readings = self.joiner.has_readings(member)
        self._earliest[has_readings] = min(self._earliest[has_readings], moment)
        if not is_partial:
            state.described_at = moment
        # An unchanged report is not learned again, or groups could split though nothing has changed.
        state.n_news += has_changed
        member.is_unlearned |= has_changed
        if member.group is None or state.must_regroup:
            # New nodes are grouped together when the input pauses, or else after a few reports of one.
            member.n_stable += 1
            if member.n_stable >= max(state.settle, 2):
                self.place_newcomers()
            return
        if has_changed:
            self.hardware.reclassify(member)
        else:
            member.has_changed_class = False
        if self.monitor.observe(member, given):
            self._mark_health([node], moment)
        own, target = self.groups.key_of(member), self._target(member)
        if own is None or self.hardware.must_leave(member, own.hardware):
            self.groups.place({node: target}, moment)
        elif (lasting := member.observe(target, state.settle)) is not None:
            self.groups.place({node: lasting if self._may_join(member, lasting) else target}, moment)
        elif self.hardware.is_k_given:
            self.groups.keep_names_true([node], moment)
        self._review_if_due(node)

    def _review_if_due(self, node: str) -> None:
        """Count a node's report. If only some nodes report, as when few have GPUs, two each are a round."""
        state = self.state
        state.reporting[node] = None
        state.until_review, state.n_reports = state.until_review - 1, state.n_reports + 1
        enough = max(2 * len(state.reporting), _MIN_ROUND, _MIN_ROUND_SHARE * len(state.members))
        if state.until_review <= 0 or state.n_reports >= enough:
            self.review()

    def _may_join(self, member: Member, group: int) -> bool:
        key = self.state.groups[group].key
        return key is not None and key.hardware == self.hardware.pool(member)

    def _limit_key(self, member: Member) -> Key | None:
        """The key of an unhealthy node's group, unless health has a label of its own."""
        limit = None if self.state.health_label else self.monitor.limit(member)
        return limit and Key(self.hardware.pool(member), limit=limit)

    def _target(self, member: Member) -> int:
        """The group that a node's latest report falls in."""
        if key := self._limit_key(member):
            return self.groups.id_for(key)
        record = None if self.model is None else self.hardware.readings(member)
        cluster = self.model.predict_one(record) if record else None
        return self.groups.nearest(Key(self.hardware.pool(member), cluster), member)

    def _mark_health(self, nodes: Iterable[str], moment: float) -> None:
        """Announce a change of health, or move the node for it."""
        members = {node: self.state.members[node] for node in nodes}
        if self.state.health_label:
            for node, member in members.items():
                self.groups.note_health(node, self.monitor.limit(member) is None, moment)
        else:
            self.groups.place({node: self._target(member) for node, member in members.items()}, moment)

    def _now(self) -> float:
        return time.time() if self.clock is None else self.clock

    def place_newcomers(self) -> None:
        """At a pause: give a group to each node that has none yet, and judge first readings."""
        state, waiting = self.state, self.newcomers | self._unjudged
        if not (waiting or (state.must_regroup and self.fresh)):
            return
        if state.must_regroup or self._needs_survey() or len(waiting) >= _MANY_NEW * len(state.members):
            return self.review()
        members = {node: state.members[node] for node in self.newcomers}
        self.hardware.classify(members.values())
        unhealthy = self.monitor.judge_new((node, state.members[node]) for node in waiting)
        self.groups.place({node: self._target(member) for node, member in members.items()}, self._now())
        self._mark_health(unhealthy, self._now())
        self.newcomers.clear()
        self._unjudged.clear()

    def _needs_survey(self) -> bool:
        return len(self.state.members) >= 2 * self.state.surveyed_at

    def review(self, fit_settings: Mapping[str, Any] | None = None) -> None:
        """Bring classes, limits, the model and the groups up to date. An inventory gives `fit_settings`."""
        state, groups, members = self.state, self.groups, self.state.members
        state.until_review, state.reporting, state.n_reports = max(_MIN_ROUND, len(members)), {}, 0

        # 1. Find each field's role. If one has changed on a node that has a group, regroup all nodes.
        if state.must_regroup or self._needs_survey():
            changed = self.hardware.survey()
            placed = (member for member in members.values() if member.group is not None)
            changed -= state.joined.keys()  # They were never facts.
            state.must_regroup |= any(not changed.isdisjoint(member.features) for member in placed)
        is_regrouping, state.must_regroup = state.must_regroup, False
        moving = list(members if is_regrouping else self.newcomers)
        self.hardware.classify(members[node] for node in moving)
        if is_regrouping:
            self.model = None
            for member in members.values():
                member.pending, member.n_stable = [], 0

        # 2. Find the nodes whose readings are far from their twins', and cluster the others' readings.
        rejudged = self.monitor.review()
        keys = {
            node: self._limit_key(each) or Key(self.hardware.pool(each)) for node, each in members.items()
        }
        for key in (keys[node] for node in rejudged if keys[node].limit):
            groups.id_for(key)
        before, state.clustered = state.clustered, self.hardware.choose_clustered()
        # A model is told of a declared column when it is made, in that column's own spelling.
        is_newly_declared = any(map(self.hardware.fields.is_declared, set(state.clustered) - set(before)))
        if is_newly_declared or not state.clustered:
            self.model = None
        usual = (node for node in keys if state.clustered and not keys[node].limit)
        records = {node: record for node in usual if (record := self.hardware.readings(members[node]))}
        self._learn(records, fit_settings)
        for node, cluster in zip(records, self._clusters(list(records.values())), strict=True):
            keys[node] = keys[node]._replace(cluster=cluster)

        # 3. Update each group's key. A node whose readings have changed moves only after `settle` reports.
        groups.follow_keys(keys, across_classes=is_regrouping)
        groups.place({node: groups.id_for(keys[node]) for node in moving}, self._now())
        self._mark_health(rejudged if state.health_label else _without(rejudged, moving), self._now())
        self.newcomers.clear()
        self._unjudged.clear()
        groups.tidy(set(keys.values()))

    def _learn(self, records: Mapping[str, Record], fit_settings: Mapping[str, Any] | None) -> None:
        state = self.state
        due: Iterable[str] = records
        if records and self.model is None:
            settings = state.settings if fit_settings is None else fit_settings
            self.model = readings.start(
                list(records.values()), settings, is_inventory=fit_settings is not None
            )
        elif records:
            half_life = self.model.half_life or math.inf
            span = _REFRESH_SHARE * (half_life if isinstance(half_life, int | float) else _USUAL_HALF_LIFE)
            faded = state.n_news - max(len(state.members), span)
            members = state.members
            due = [node for node in records if members[node].is_unlearned or members[node].learned_at < faded]
            if due:
                readings.learn(self.model, [records[node] for node in due], self._now())
        for node in due:
            state.members[node].is_unlearned, state.members[node].learned_at = False, state.n_news
        state.has_model = self.model is not None

    def _clusters(self, records: list[Record]) -> list[int]:
        return readings.clusters_of(self.model, records) if records else []

    def expire(self, now: float) -> None:
        """Drop the nodes that have been silent for too long by `now`.

        A source of readings says nothing of the nodes that it does not cover. Those age only as reports of
        the inventory arrive.
        """
        state, limit = self.state, self.state.expire_after
        described_at = -math.inf if state.described_at is None else min(state.described_at, now)
        clocks = (described_at if state.joined else now, now)
        if limit is None or all(c <= first + limit for c, first in zip(clocks, self._earliest, strict=True)):
            return
        self._earliest = [math.inf, math.inf]
        for node, member in list(state.members.items()):
            member.last_seen = now if member.last_seen is None else member.last_seen
            has_readings = self.joiner.has_readings(member)
            if clocks[has_readings] - member.last_seen <= limit:
                self._earliest[has_readings] = min(self._earliest[has_readings], member.last_seen)
            else:
                self.remove(node, now)


def _without(nodes: list[str], others: list[str]) -> list[str]:
    left_out = set(others)
    return [node for node in nodes if node not in left_out]


def _differs(report: Report, member: Member) -> bool:
    sizes = (EXACT + name for name in report.features)
    return report.features != member.features or any(
        report.tags.get(key) != member.tags.get(key) for key in sizes
    )
