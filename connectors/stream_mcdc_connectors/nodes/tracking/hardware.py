"""A fleet's view of one node: its facts, its hardware class and its readings."""

import functools
from collections.abc import Iterable
from typing import Any

from stream_mcdc_connectors.nodes.fields import Fields
from stream_mcdc_connectors.nodes.grouping import naming, roles
from stream_mcdc_connectors.nodes.grouping.classes import MAY_BE_UNKNOWN, Classes, Facts
from stream_mcdc_connectors.nodes.grouping.readings import HARDWARE_FIELD
from stream_mcdc_connectors.nodes.reports import SOURCE, Record, as_number, exact, rounded
from stream_mcdc_connectors.nodes.tracking.members import Member
from stream_mcdc_connectors.nodes.tracking.state import TOLERANCE, State
from stream_mcdc_connectors.nodes.vocabulary import HARDWARE, SIZES, Meaning, as_gib, meaning_of, words_of

_REMEMBERED = 4096
# These labels go for a moment while the program that sets them restarts, which says nothing of the hardware.
_FROM_LABELS = frozenset({"gpu_model", "gpu_family", "gpu_memory_gib", "cpu_model", "cpu_vendor"})
_COUNT_WORDS = frozenset({"count", "num", "number", "id"})


class Hardware:
    def __init__(self, state: State) -> None:
        self._state = state
        self.fields = Fields(state.ignore, state.keep_apart, state.settings)
        self.ignore_case = bool(state.settings.get("ignore_case"))
        self.is_k_given = state.settings.get("n_clusters") is not None
        self.classes = Classes(state.classes, state.tolerance, self.ignore_case)
        self._is_size = functools.lru_cache(_REMEMBERED)(self._may_be_near)

    def note_fields(self, features: Record, before: Record) -> None:
        """Give each field that no node has had a role, and count the changes that only a reading makes."""
        state = self._state
        for name, old in before.items():
            if (new := features.get(name)) != old:
                role = state.roles.get(name)
                if role == "tag" or (role == "fact" and self._wavers(name, old, new)):
                    self._count_novelty(name)
        for name in [name for name in features if name not in state.roles]:
            state.roles[name] = roles.at_first_sight(name, features[name], self.fields, self.is_k_given)
            state.surveyed_at = 0

    def _wavers(self, name: str, old: Any, new: Any) -> bool:
        """Whether a number changed by too little for another part to have been put in."""
        a, b = as_number(old), as_number(new)
        return meaning_of(name) not in HARDWARE and bool(a and b and abs(a - b) <= TOLERANCE * abs(a))

    def survey(self) -> set[str]:
        """Find each field's role anew. Returns the fields whose role has changed."""
        state, members = self._state, self._state.members.values()
        varying = {name for name, count in state.novelties.items() if count >= roles.MAX_NOVELTIES}
        features, tags = [member.features for member in members], [member.tags for member in members]
        before, state.roles = state.roles, roles.survey(features, tags, self.fields, varying, self.is_k_given)
        state.surveyed_at = len(members)
        return {name for name, role in state.roles.items() if before.get(name) != role}

    def named(self, role: roles.Role) -> list[str]:
        return [name for name, its_role in self._state.roles.items() if its_role == role]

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

    def classify(self, members: Iterable[Member]) -> None:
        listed = list(members)
        found = self.classes.assign(list(map(self.facts, listed)), [member.hardware for member in listed])
        for member, id_ in zip(listed, found, strict=True):
            member.hardware = id_

    def reclassify(self, member: Member) -> None:
        """After a new report. A fact that keeps making new classes is a reading after all."""
        state, before, n_classes = self._state, member.hardware, len(self._state.classes)
        self.classify([member])
        was_restless, member.is_restless = member.is_restless, member.hardware != before
        if (
            was_restless
            and len(state.classes) > n_classes
            and before is not None
            and member.hardware is not None
        ):
            changed = self.classes.differences(before, member.hardware)
            if not any(self._is_sure(name, member) for name in changed):
                for name in changed:
                    self._count_novelty(name)

    def _count_novelty(self, name: str) -> None:
        state = self._state
        state.novelties[name] = state.novelties.get(name, 0) + 1
        if state.novelties[name] == roles.MAX_NOVELTIES:
            state.surveyed_at = 0

    def _is_sure(self, name: str, member: Member) -> bool:
        return roles.by_name(name, member.features.get(name), self.fields, self.is_k_given) == "fact"

    def must_leave(self, member: Member, hardware: int) -> bool:
        """Whether a node differs from a class in what a group never mixes."""
        if member.hardware in (hardware, None):
            return False
        differences = self.classes.differences(hardware, member.hardware or 0)
        if member.tags.get(SOURCE) == "kubernetes":
            differences -= _FROM_LABELS.difference(member.features)
        return any(meaning_of(name) in HARDWARE or name in self.fields.kept_apart for name in differences)

    def readings(self, member: Member) -> Record:
        """What the model sees of a node; nothing if it has no readings."""
        role_of = self._state.roles.get
        record = {name: value for name, value in member.features.items() if role_of(name) == "reading"}
        if record and member.hardware is not None and (kind := self._state.classes[member.hardware]).shown:
            kind.label = kind.label or " ".join([f"{member.hardware}:", *naming.hardware_words(kind.shown)])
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
        others = (item for item in member.features.items() if role_of(item[0]) in ("reading", "version"))
        return shown | dict(others)
