"""A fleet's view of one node: its facts, its hardware class and its readings."""

import functools
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from stream_mcdc_connectors.files import names
from stream_mcdc_connectors.nodes.fields import Fields, Names
from stream_mcdc_connectors.nodes.grouping import naming, roles
from stream_mcdc_connectors.nodes.grouping.classes import MAY_BE_UNKNOWN, Classes, Facts
from stream_mcdc_connectors.nodes.grouping.pools import Pools
from stream_mcdc_connectors.nodes.grouping.readings import HARDWARE_FIELD, is_measured
from stream_mcdc_connectors.nodes.load import load_field
from stream_mcdc_connectors.nodes.reports import SOURCE, Record, as_number, exact, rounded
from stream_mcdc_connectors.nodes.tracking.members import Member
from stream_mcdc_connectors.nodes.tracking.state import TOLERANCE, GroupState, State
from stream_mcdc_connectors.nodes.vocabulary import HARDWARE, SIZES, Meaning, as_gib, meaning_of, words_of

_REMEMBERED = 4096
_COUNT_WORDS = frozenset({"count", "num", "number", "id"})


class Hardware:
    def __init__(self, state: State) -> None:
        self._state = state
        self.fields = Fields(state.ignore, state.keep_apart, state.settings)
        self.ignore_case = bool(state.settings.get("ignore_case"))
        self.is_k_given = state.settings.get("n_clusters") is not None
        self.classes = Classes(state.classes, state.tolerance, self.ignore_case)
        self.pools = Pools(self.classes, Names(self.fields.declared))
        self._is_size = functools.lru_cache(_REMEMBERED)(self._may_be_near)

    def note_fields(self, features: Record, tags: Record, before: Record) -> None:
        """Give each field that no node has had a role, and count the changes that only a reading makes."""
        state = self._state
        for name, old in before.items():
            if (new := features.get(name)) != old:
                role = state.roles.get(name)
                if role == "tag" or (role == "fact" and self._is_jitter(name, old, new)):
                    self._count_variation(name)
        for name in [name for name in features if name not in state.roles]:
            state.roles[name] = roles.at_first_sight(name, features[name], tags, self.fields, self.is_k_given)
            if name in state.joined and state.roles[name] == "fact" and not self.fields.is_declared(name):
                state.roles[name] = "tag"
            state.surveyed_at = 0

    def _is_jitter(self, name: str, old: Any, new: Any) -> bool:
        """Whether a number changed by too little for another part to have been put in."""
        a, b = as_number(old), as_number(new)
        return meaning_of(name) not in HARDWARE and bool(a and b and abs(a - b) <= TOLERANCE * abs(a))

    def survey(self) -> set[str]:
        """Find each field's role anew. Returns the fields whose role has changed."""
        state, members = self._state, self._state.members.values()
        varying = {name for name, count in state.novelties.items() if count >= roles.MAX_VARIATIONS}
        features, tags = [member.features for member in members], [member.tags for member in members]
        varying |= {name for name in state.joined if is_measured(features, name)}
        before, state.roles = state.roles, roles.survey(features, tags, self.fields, varying, self.is_k_given)
        for name in state.joined:
            if state.roles.get(name) == "fact" and not self.fields.is_declared(name):
                state.roles[name] = "tag"
        state.surveyed_at = len(members)
        return {name for name, role in state.roles.items() if before.get(name) != role}

    def named(self, role: roles.Role) -> list[str]:
        return [name for name, its_role in self._state.roles.items() if its_role == role]

    def field_names(self) -> list[str]:
        members = self._state.members.values()
        return list(dict.fromkeys(name for each in members for name in (*each.features, *each.tags)))

    def unknown_names(self) -> list[str]:
        """A message for each name in the settings that no node has."""
        fields, state = self.field_names(), self._state
        known = [*fields, state.time_column] if state.time_column else fields
        typed = [*state.ignore, *self.fields.declared]
        return [names.no_such_column(name, fields) for name in typed if not names.matching(name, known)]

    def _may_be_near(self, name: str) -> bool:
        """Whether near numbers are one value of this fact. Counts and codes must be equal."""
        meaning = meaning_of(name)
        if name in self.fields.categorical or not _COUNT_WORDS.isdisjoint(words_of(name)):
            return False
        if meaning in SIZES or meaning is Meaning.EQUIPMENT:
            return True
        return meaning is Meaning.UNKNOWN and name not in self.fields.kept_apart

    def facts(self, member: Member) -> Facts:
        values: Record = {}
        sizes: dict[str, float] = {}
        role_of = self._state.roles.get
        for name, value in member.features.items():
            if role_of(name) != "fact":
                continue
            if isinstance(value, tuple):
                if entries := self._entries(name, value):
                    values[name] = entries
            elif self._is_size(name) and (size := as_number(exact(name, value, member.tags))) is not None:
                sizes[name] = size
            elif meaning_of(name) in SIZES and as_gib(name, 1) is None and (gib := as_gib(name, value)):
                sizes[f"{name}_gib"] = gib  # a text such as 263847324Ki
            else:
                values[name] = value
        # The kernel and the microcode switch flags of one processor on and off.
        if "cpu_model" in values and "cpu_flags" not in self.fields.kept_apart:
            values.pop("cpu_flags", None)
        may_be_open = MAY_BE_UNKNOWN if member.tags.get(SOURCE) in ("scontrol", "sinfo") else ("arch",)
        return Facts(values, sizes, tuple(name for name in may_be_open if name not in member.features))

    def _entries(self, name: str, entries: tuple[Any, ...]) -> tuple[Any, ...]:
        return self.fields.hardware_in(name, entries) if meaning_of(name) is Meaning.FEATURE_LIST else entries

    def pool(self, member: Member) -> int:
        assert member.hardware is not None
        return self.pools.pool_of(member.hardware)

    def classify(self, members: Iterable[Member]) -> None:
        listed, known = list(members), self._state.classes
        first_new = max(known, default=-1) + 1
        found = self.classes.assign(list(map(self.facts, listed)), [member.hardware for member in listed])
        new = Counter(id_ for id_ in found if id_ >= first_new)
        examples = {
            id_: member for member, id_ in zip(listed, found, strict=True) if member.hardware is not None
        }
        from_kubernetes = {id_ for each, id_ in zip(listed, found, strict=True) if _is_from_kubernetes(each)}
        waiting, named = set(new), self._named_groups() if new else {}
        # The fullest descriptions first, so that the others can join them.
        for id_ in sorted(new, key=lambda id_: (-len(known[id_].shown), -new[id_])):
            waiting.remove(id_)
            others = [other for other in known if other != id_ and other not in waiting]
            if not (id_ in examples and self._keeps_name(id_, examples[id_], named)):
                known[id_].pool = self._find_pool(id_, others, named, id_ in from_kubernetes)
        for member, id_ in zip(listed, found, strict=True):
            member.hardware = id_

    def _named_groups(self) -> dict[int, GroupState]:
        """For each pool that has one, the group with the shortest name."""
        groups = sorted(self._state.groups.values(), key=lambda group: -len(group.name))
        return {each.key.hardware: each for each in groups if each.key and each.name and not each.key.limit}

    def _keeps_name(self, new: int, member: Member, named: Mapping[int, GroupState]) -> bool:
        """If a node's new class only describes it in more detail, give that class the node's name."""
        pools, pool, kind = self.pools, self.pool(member), self._state.classes[new]
        if pool not in named or not pools.describes_again(new, member.hardware or 0):
            return False
        group, conflicts = named[pool], HARDWARE.intersection(map(meaning_of, pools.conflicts(new, pool)))
        if not conflicts and pools.may_bear(new, pool, group.name_words):
            kind.pool = pool
        elif conflicts == {Meaning.PROCESSOR} and naming.true_words(kind.shown).issuperset(group.name_words):
            # The pool turns out to have two processors. No group mixes them, but both bear the name.
            kind.inherited = group.name, group.name_words
        return kind.pool is not None or kind.inherited is not None

    def _find_pool(
        self, new: int, others: list[int], named: Mapping[int, GroupState], is_kubernetes: bool
    ) -> int | None:
        """The pool that a new class is part of, if there is just one that it could be."""
        pools, found = self.pools, set()
        for other in others:
            pool = pools.pool_of(other)
            # Only Kubernetes leaves facts open until they are discovered, and says which disk is the root.
            if not (is_kubernetes or pool in named) or not pools.is_same_kind(new, other, is_kubernetes):
                continue
            if pool not in named and pools.says_more(new, other):
                continue
            words = (
                named[pool].name_words
                if pool in named
                else naming.hardware_words(self._state.classes[pool].shown)
            )
            if pools.may_bear(new, pool, words) and not pools.conflicts(new, pool):
                found.add(pool)
        return found.pop() if len(found) == 1 else None

    def reclassify(self, member: Member) -> None:
        """Classify a node's new report. A fact that keeps making new classes becomes a reading."""
        state, before, n_classes = self._state, member.hardware, len(self._state.classes)
        self.classify([member])
        had_changed, member.has_changed_class = member.has_changed_class, member.hardware != before
        if (
            had_changed
            and len(state.classes) > n_classes
            and before is not None
            and member.hardware is not None
        ):
            changed = self.classes.differences(before, member.hardware)
            if not any(self._is_sure(name, member) for name in changed):
                for name in changed:
                    self._count_variation(name)

    def _count_variation(self, name: str) -> None:
        state = self._state
        state.novelties[name] = state.novelties.get(name, 0) + 1
        if state.novelties[name] == roles.MAX_VARIATIONS:
            state.surveyed_at = 0

    def _is_sure(self, name: str, member: Member) -> bool:
        return roles.by_name(name, member.features.get(name), self.fields, self.is_k_given) == "fact"

    def must_leave(self, member: Member, pool: int) -> bool:
        """Whether a node differs from a pool in what a group never mixes."""
        if member.hardware is None or self.pool(member) == pool:
            return False
        differences = self.classes.differences(pool, member.hardware)
        return any(meaning_of(name) in HARDWARE or name in self.fields.kept_apart for name in differences)

    def choose_clustered(self) -> list[str]:
        """The readings that may split a pool into groups. Those that go up and down with the load do not."""
        state, readings = self._state, self.named("reading")
        if self.is_k_given:
            return readings
        binned = Names(state.settings.get("bins") or ())
        if state.health_label or load_field(readings):
            records = [member.features for member in state.members.values()]
            # If no hardware is known, only text fields can tell kinds of node apart.
            has_facts = bool(self.named("fact"))
            return [
                name for name in readings if name in binned or not (has_facts or is_measured(records, name))
            ]
        return [name for name in readings if name in binned or name not in state.joined]

    def readings(self, member: Member) -> Record:
        """What the model sees of a node; nothing if it has no readings."""
        clustered = self._state.clustered
        record = {name: value for name, value in member.features.items() if name in clustered}
        if record and member.hardware is not None and (kind := self._state.classes[self.pool(member)]).shown:
            kind.label = kind.label or " ".join([f"{self.pool(member)}:", *naming.hardware_words(kind.shown)])
            record[HARDWARE_FIELD] = kind.label
        return record

    def kind(self, member: Member) -> Record:
        """What a name may say of a node. With a given number of clusters, its class does not say it."""
        shown = {} if member.hardware is None else self._state.classes[member.hardware].shown
        if member.hardware is not None and not self.is_k_given:
            return shown
        own = (item for item in member.features.items() if meaning_of(item[0]) in HARDWARE)
        return {name: exact(name, value, member.tags) for name, value in own} | shown

    def view(self, member: Member) -> Record:
        """A node as a selection compares it with others: near sizes are equal, and places are left out."""
        role_of = self._state.roles.get
        if member.hardware is None:
            return {name: value for name, value in member.features.items() if role_of(name) != "tag"}
        kind = self._state.classes[member.hardware]
        shown = kind.shown | {name: rounded(kind.shown[name], 4) for name in kind.sizes}
        return shown | {
            name: member.features[name] for name in self._state.clustered if name in member.features
        }


def _is_from_kubernetes(member: Member) -> bool:
    return member.tags.get(SOURCE) == "kubernetes"
