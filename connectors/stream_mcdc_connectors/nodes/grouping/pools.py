"""Which hardware classes are one pool: the same kind of machine, set up or described differently.

A pool is known by its first class. Its nodes share a group, so a new root disk or a newly installed
discovery add-on takes no name away.
"""

import re
from collections.abc import Collection, Container

from stream_mcdc_connectors.nodes.grouping import naming
from stream_mcdc_connectors.nodes.grouping.classes import Classes
from stream_mcdc_connectors.nodes.reports import DISCOVERED, Record
from stream_mcdc_connectors.nodes.vocabulary import Meaning, is_device, meaning_of

_ROOT_DISK = re.compile(
    r"disk_gib|(?:root|boot|ephemeral)[-_ ]?(?:disk|volume|storage)(?:[-_ ]?(?:size|gi?b))*"
)
# Resources that network, virtualisation and scheduling add-ons offer on any machine.
_ADD_ON = re.compile(
    r"(?:vpc\.amazonaws\.com|[^/]*kubevirt\.io|smarter-devices|squat\.ai|[^/]*kubernetes\.io|[^/]*gke\.io)/.*"
    r"|.*/(?:[^/]*-)?(?:eni|eniip|ip|fuse|kvm|tun|bandwidth)"
)
# A node that does not state one of these has none, so stating it is a change and not a further detail.
_NONE_IF_MISSING = (Meaning.GPU_DETAIL, Meaning.SYSTEM)


class Pools:
    """Compares classes. The facts in `declared` were named by the user, and always keep classes apart."""

    def __init__(self, classes: Classes, declared: Container[str]) -> None:
        self._classes, self._known, self._declared = classes, classes.known, declared

    def pool_of(self, class_: int) -> int:
        pool = self._known[class_].pool
        return class_ if pool is None else pool

    def classes_of(self, pool: int) -> list[int]:
        return [id_ for id_, each in self._known.items() if pool in (id_, each.pool)]

    def shared_facts(self, pool: int) -> Record:
        """The facts that hold for the whole pool."""
        others = (id_ for id_ in self.classes_of(pool) if id_ != pool)
        varying = set().union(*(self._classes.differences(pool, id_) for id_ in others))
        return {name: value for name, value in self._known[pool].shown.items() if name not in varying}

    def _is_setup(self, name: str, facts: Record) -> bool:
        """Whether a fact says how a machine is set up, and not what it is."""
        if name in self._declared:
            return False
        if "/" in name:  # an extended resource of Kubernetes; an instance type fixes the real devices
            return not is_device(name) and bool(_ADD_ON.fullmatch(name) or "instance_type" in facts)
        return bool(_ROOT_DISK.fullmatch(name.lower()))

    def differences(self, one: int, other: int) -> set[str]:
        """The facts in which two classes differ, other than their setup."""
        facts = self._known[one].shown
        return {name for name in self._classes.differences(one, other) if not self._is_setup(name, facts)}

    def _adds_detail(self, name: str, brief: int, full: int) -> bool:
        """Whether the class `full` says more about a fact than `brief` does, and nothing against it."""
        less, more = self._known[brief].shown.get(name), self._known[full].shown.get(name)
        if name in self._declared or (meaning_of(name) in _NONE_IF_MISSING and name not in DISCOVERED):
            return False
        return less is None or (isinstance(less, tuple) and isinstance(more, tuple) and set(less) < set(more))

    def conflicts(self, new: int, pool: int) -> set[str]:
        """The facts in which a class contradicts one of the pool's."""
        found = set()
        for other in self.classes_of(pool):
            found |= {
                name
                for name in self.differences(new, other)
                if not (self._adds_detail(name, new, other) or self._adds_detail(name, other, new))
            }
            if len({naming.has_accelerator(self._known[id_].shown) for id_ in (new, other)}) > 1:
                found.add("gpu_count")
        return found

    def describes_again(self, new: int, old: int) -> bool:
        """Whether a node that goes from one class to another is the same machine, described no less fully."""
        # A node that has not yet said what it is, like one whose kubelet is starting, has no name to keep.
        is_described = bool(naming.hardware_words(self._known[old].shown))
        return is_described and all(self._adds_detail(name, old, new) for name in self.differences(new, old))

    def is_same_kind(self, new: int, other: int, has_discovery: bool) -> bool:
        """Whether two classes differ only in their setup, and in what discovery has found out so far."""
        if self._known[new].shown.get("cpus") != self._known[other].shown.get("cpus"):
            return False  # Most pairs end here, which keeps a fleet of many classes quick.
        return self.differences(new, other) <= (DISCOVERED if has_discovery else set())

    def says_more(self, new: int, other: int) -> bool:
        return not all(self._adds_detail(name, new, other) for name in self.differences(new, other))

    def may_bear(self, new: int, pool: int, name_words: Collection[str]) -> bool:
        """Whether the words of a pool's name hold for a class."""
        differences = self._classes.differences(new, pool)
        # The name was made from the pool's own description, so `8xgpu` stays true once the model is known.
        confirmed = {
            name: value
            for name, value in self._known[pool].shown.items()
            if name not in differences or self._adds_detail(name, pool, new)
        }
        return (naming.true_words(confirmed) | naming.true_words(self._known[new].shown)).issuperset(
            name_words
        )
