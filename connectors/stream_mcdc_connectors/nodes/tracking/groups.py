"""A fleet's groups: the key of each, its nodes and its name."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from stream_mcdc_connectors.nodes.grouping import naming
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
        self._left: dict[str, None] = {}  # the names of groups that a node has left
        self.sizes = Counter(member.group for member in state.members.values())
        self._index()

    def _index(self) -> None:
        self._ids = {group.key: id_ for id_, group in self._state.groups.items() if group.key}
        self._of_class: dict[int, list[Key]] = {}
        for key in self._ids:
            self._of_class.setdefault(key.hardware, []).append(key)

    def key_of(self, member: Member) -> Key | None:
        return None if member.group is None else self._state.groups[member.group].key

    def id_for(self, key: Key) -> int:
        """The group with this key, which is made if there is none."""
        if key not in self._ids:
            state = self._state
            self._ids[key], state.groups[state.next_group] = state.next_group, GroupState(key)
            self._of_class.setdefault(key.hardware, []).append(key)
            state.next_group += 1
        return self._ids[key]

    def nearest(self, key: Key, member: Member) -> int:
        """As `id_for`, but a cluster without a group falls back to the node's own, or its pool's largest."""
        if key in self._ids:
            return self._ids[key]
        usual = [each for each in self._of_class.get(key.hardware, ()) if not each.limit]
        if (own := self.key_of(member)) in usual:
            return self._ids[own]
        return self.id_for(max(usual, key=lambda each: self.sizes[self._ids[each]], default=key))

    def follow_keys(self, keys: Mapping[str, Key], *, across_classes: bool) -> None:
        """Give each key a group. A group whose key is out of use takes the key of most of its nodes."""
        state, held = self._state, Counter(keys.values())
        votes = Counter((key, state.members[node].group) for node, key in keys.items())
        taken, replaced = {key for key, id_ in self._ids.items() if self.sizes[id_]}, []

        def rank(key: Key, id_: int | None) -> tuple[int, int]:
            # When the clusters of a pool are joined, the shortest of their names is kept.
            is_joining = key.cluster is None and not across_classes
            return len(state.groups[id_].name) if is_joining and id_ is not None else 0, -votes[key, id_]

        for key, id_ in sorted(votes, key=lambda vote: rank(*vote)):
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
        return not group.name_words or naming.true_words(kind).issuperset(group.name_words)

    def drop(self, ids: Collection[int]) -> None:
        """Forget groups that have no nodes."""
        for id_ in ids:
            del self._state.groups[id_]
        for member in self._state.members.values() if ids else ():
            member.pending = [id_ for id_ in member.pending if id_ in self._state.groups]
        self._index()

    def tidy(self, held: Collection[Key]) -> None:
        """Drop the empty groups that no node is likely to join, and the classes that nothing refers to."""
        state = self._state
        awaited = {id_ for member in state.members.values() for id_ in member.pending}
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
        pool_of = self._hardware.pools.pool_of
        needed = {each.hardware for each in state.members.values()} | in_use | self._of_class.keys()
        # A pool that has scaled to no nodes keeps all its classes, so that any of them brings it back.
        needed |= {
            id_ for id_ in state.classes if pool_of(id_) in self._of_class and pool_of(id_) not in in_use
        }
        for id_ in state.classes.keys() - needed:
            self._hardware.classes.remove(id_)

    def place(self, targets: Mapping[str, int], moment: float) -> None:
        """Put nodes in groups. All are put before any group is named, so that a name suits them all."""
        state, previous = self._state, {}
        for node, id_ in targets.items():
            member = state.members[node]
            if member.group != id_:
                previous[node], member.group, member.pending, member.n_stable = member.group, id_, [], 0
                self.sizes[previous[node]] -= 1
                self.sizes[id_] += 1
        # A pool that changes as a whole, in something that its name does not say, keeps the name.
        emptied = {id_ for id_ in previous.values() if id_ is not None and not self.sizes[id_]}
        old_names = {name: None for id_ in sorted(emptied) for name in self._name_for_jobs(id_)}
        self.keep_names_true(targets, moment, unannounced=previous, yielding=emptied)
        self._left |= old_names
        for node, before in previous.items():
            id_ = targets[node]
            name = state.groups[id_].name
            self.changes.append(Change("join" if before is None else "move", node, id_, name, before, moment))

    def _name_for_jobs(self, id_: int) -> list[str]:
        """A group's name, unless it only marks unhealthy nodes."""
        group = self._state.groups[id_]
        return [] if group.key and group.key.limit else [group.name]

    def lost_names(self) -> list[str]:
        """The names that have lost their last node since the last call."""
        left, self._left = self._left, {}
        in_use = {group.name for id_, group in self._state.groups.items() if self.sizes[id_]} if left else ()
        return [name for name in left if name not in in_use]

    def note_health(self, node: str, is_healthy: bool, moment: float) -> None:
        if (id_ := self._state.members[node].group) is not None:
            name = self._state.groups[id_].name
            self.changes.append(
                Change("healthy" if is_healthy else "unhealthy", node, id_, name, None, moment)
            )

    def remove(self, node: str, moment: float) -> None:
        member = self._state.members.pop(node)
        self.sizes[member.group] -= 1
        if member.group is not None:
            name = self._state.groups[member.group].name
            self._left |= dict.fromkeys(self._name_for_jobs(member.group))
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
            if member.group is None or member.pending or (member.group, member.hardware) in seen:
                continue
            if not self._hardware.is_k_given:
                seen.add((member.group, member.hardware))
            group = state.groups[member.group]
            # A class joins a pool only if the pool's name is true of it.
            has_joined = member.hardware is not None and state.classes[member.hardware].pool is not None
            if not (group.name and (has_joined or self._is_true(group, self._hardware.kind(member)))):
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
            if group.name not in kept and group.name in named:
                self.drop([named.pop(group.name)])
            kept[group.name] = id_
            renamed = (node for node in inside[id_] if node not in unannounced)
            self.changes += (Change("rename", node, id_, group.name, None, moment) for node in renamed)

    def _inherited_name(self, key: Key) -> tuple[str, list[str]] | None:
        """The name that a pool's nodes had before, which goes to the pool's first ordinary group."""
        inherited = self._state.classes[key.hardware].inherited
        given = (self._state.groups[self._ids[each]].name for each in self._of_class[key.hardware])
        return None if key.limit or not inherited or inherited[0] in given else inherited

    def _name(self, id_: int, members: list[Member], taken: Mapping[str, int]) -> None:
        state, group = self._state, self._state.groups[id_]
        if group.key and (inherited := self._inherited_name(group.key)):
            group.name, group.name_words = inherited
            return
        if self._hardware.is_k_given or group.key is None:
            group.name_words = naming.common_words([self._hardware.kind(member) for member in members])
        else:
            own = group.key.hardware

            def rival(name: str) -> Record | None:
                key = state.groups[taken[name]].key if name in taken else None
                return state.classes[key.hardware].shown if key and key.hardware != own else None

            group.name_words = naming.class_words(
                self._hardware.pools.shared_facts(own), self._hardware.fields.kept_apart, rival
            )
        group.name = naming.compose(group.name_words, id_, taken, group.key and group.key.limit)
