"""A fleet's groups: the key that each is for, who is in it, and its name."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from stream_mcdc_connectors.nodes.grouping import naming
from stream_mcdc_connectors.nodes.grouping.outliers import Limit
from stream_mcdc_connectors.nodes.reports import Record
from stream_mcdc_connectors.nodes.tracking.hardware import Hardware
from stream_mcdc_connectors.nodes.tracking.members import Change, Member
from stream_mcdc_connectors.nodes.tracking.state import GroupState, Key, State

# A group without nodes keeps its id and name for when its pool scales up again. So many are remembered.
MAX_EMPTY = 1024


class Groups:
    """The only code that changes a node's group, or a group's key or name. It notes each in `changes`."""

    def __init__(self, state: State, hardware: Hardware) -> None:
        self._state, self._hardware = state, hardware
        self.changes: list[Change] = []
        self.sizes = Counter(member.group for member in state.members.values())
        self._index()

    def _index(self) -> None:
        self._ids = {group.key: id_ for id_, group in self._state.groups.items() if group.key}
        self._of_class: dict[int, list[Key]] = {}
        for key in self._ids:
            self._of_class.setdefault(key.hardware, []).append(key)

    def key_of(self, member: Member) -> Key | None:
        return None if member.group is None else self._state.groups[member.group].key

    def is_outlier(self, member: Member) -> bool:
        key = self.key_of(member)
        return bool(key and key.limit)

    def limits(self, hardware: int) -> list[Limit]:
        return [key.limit for key in self._of_class.get(hardware, ()) if key.limit]

    def id_for(self, key: Key) -> int:
        """The group with this key, which is made if there is none."""
        if key not in self._ids:
            state = self._state
            self._ids[key], state.groups[state.next_group] = state.next_group, GroupState(key)
            self._of_class.setdefault(key.hardware, []).append(key)
            state.next_group += 1
        return self._ids[key]

    def nearest(self, key: Key, member: Member) -> int:
        """As `id_for`, but a cluster that has no group in this class yet is no reason to make one."""
        if key in self._ids:
            return self._ids[key]
        usual = [each for each in self._of_class.get(key.hardware, ()) if not each.limit]
        if (own := self.key_of(member)) in usual:
            return self._ids[own]
        return self.id_for(max(usual, key=lambda each: self.sizes[self._ids[each]], default=key))

    def follow_keys(self, keys: Mapping[str, Key], *, across_classes: bool) -> None:
        """Make a group for each of the nodes' keys. One that all its nodes have left follows most of them."""
        state, held = self._state, Counter(keys.values())
        votes = Counter((key, state.members[node].group) for node, key in keys.items())
        taken, replaced = {key for key, id_ in self._ids.items() if self.sizes[id_]}, []
        for (key, id_), _ in votes.most_common():
            if id_ is None or key in taken or (old := state.groups[id_].key) in held:
                continue
            if across_classes and not self._is_true(state.groups[id_], state.classes[key.hardware].shown):
                continue
            if key.limit == (old and old.limit) and (
                across_classes or (old and old.hardware == key.hardware)
            ):
                replaced += [self._ids[key]] if key in self._ids else []
                state.groups[id_].key = key
                taken.add(key)
        self.drop(replaced)
        for key, _ in held.most_common():
            self.id_for(key)

    def _is_true(self, group: GroupState, kind: Record) -> bool:
        return not group.claims or naming.true_words(kind).issuperset(group.claims)

    def close(self, key: Key) -> int:
        """Take a group's key away, so that no node can join it. Returns its id."""
        id_ = self._ids[key]
        self._state.groups[id_].key = None
        self._index()
        return id_

    def drop(self, ids: Collection[int]) -> None:
        """Forget groups that have no nodes."""
        for id_ in ids:
            del self._state.groups[id_]
        for member in self._state.members.values() if ids else ():
            member.away = [id_ for id_ in member.away if id_ in self._state.groups]
        self._index()

    def tidy(self, held: Collection[Key]) -> None:
        """Drop the empty groups that no node is likely to join, and the classes that nothing refers to."""
        state = self._state
        awaited = {id_ for member in state.members.values() for id_ in member.away}
        in_use = {key.hardware for key in held}
        unused: list[int] = []
        dormant: list[int] = []
        for id_, group in state.groups.items():
            if not (self.sizes[id_] or id_ in awaited or group.key in held):
                is_lasting = (
                    group.name and group.key and not group.key.limit and group.key.hardware not in in_use
                )
                (dormant if is_lasting else unused).append(id_)
        self.drop(unused + dormant[:-MAX_EMPTY])
        for id_ in (
            state.classes.keys() - self._of_class.keys() - {each.hardware for each in state.members.values()}
        ):
            self._hardware.classes.remove(id_)

    def place(self, targets: Mapping[str, int], moment: float) -> None:
        """Put nodes in groups. All are put before any group is named, so that a name suits them all."""
        state, previous = self._state, {}
        for node, id_ in targets.items():
            member = state.members[node]
            if member.group != id_:
                previous[node], member.group, member.away, member.calm = member.group, id_, [], 0
                self.sizes[previous[node]] -= 1
                self.sizes[id_] += 1
        # A pool that changes as a whole, in something that its name does not say, keeps the name.
        emptied = {id_ for id_ in previous.values() if id_ is not None and not self.sizes[id_]}
        self.keep_names_true(targets, moment, unannounced=previous, yielding=emptied)
        for node, before in previous.items():
            id_ = targets[node]
            name = state.groups[id_].name
            self.changes.append(Change("join" if before is None else "move", node, id_, name, before, moment))

    def remove(self, node: str, moment: float) -> None:
        member = self._state.members.pop(node)
        self.sizes[member.group] -= 1
        if member.group is not None:
            name = self._state.groups[member.group].name
            self.changes.append(Change("expire", node, member.group, name, None, moment))

    def keep_names_true(
        self,
        nodes: Iterable[str],
        moment: float,
        unannounced: Collection[str] = (),
        yielding: Collection[int] = (),
    ) -> None:
        """Name the groups of these nodes that have no name, or one that is not true of them."""
        state, wrong, seen = self._state, set(), set()
        for member in map(state.members.__getitem__, nodes):
            if member.group is None or member.away or (member.group, member.hardware) in seen:
                continue
            if not self._hardware.is_k_given:
                seen.add((member.group, member.hardware))
            group = state.groups[member.group]
            if not (group.name and self._is_true(group, self._hardware.kind(member))):
                wrong.add(member.group)
        if not wrong:
            return
        inside: dict[int, list[str]] = {id_: [] for id_ in wrong}
        for node, member in state.members.items():
            if member.group in inside:
                inside[member.group].append(node)
        named = {each.name: id_ for id_, each in state.groups.items() if each.name and id_ not in wrong}
        kept = {name: id_ for name, id_ in named.items() if id_ not in yielding}
        # Of two groups that are alike, the larger gets the shorter name.
        for id_ in sorted(wrong, key=lambda id_: (-self.sizes[id_], id_)):
            group = state.groups[id_]
            self._name(id_, [state.members[node] for node in inside[id_]], kept)
            if group.name in named:
                self.drop([named.pop(group.name)])
            kept[group.name] = id_
            renamed = (node for node in inside[id_] if node not in unannounced)
            self.changes += (Change("rename", node, id_, group.name, None, moment) for node in renamed)

    def _name(self, id_: int, members: list[Member], taken: Mapping[str, int]) -> None:
        state, group = self._state, self._state.groups[id_]
        if self._hardware.is_k_given or group.key is None:
            group.claims = naming.common_words([self._hardware.kind(member) for member in members])
        else:
            own = group.key.hardware

            def rival(name: str) -> Record | None:
                key = state.groups[taken[name]].key if name in taken else None
                return state.classes[key.hardware].shown if key and key.hardware != own else None

            group.claims = naming.class_words(
                state.classes[own].shown, self._hardware.fields.kept_apart, rival
            )
        group.name = naming.compose(group.claims, id_, taken, group.key and group.key.limit)
