"""Cluster ids, and the events that tell of their coming and going."""

from collections import deque
from typing import Any, Literal, NamedTuple

import numpy as np

from stream_mcdc.errors import InputError

MAX_EVENTS = 10_000  # and as many successors of merged ids


class Event(NamedTuple):
    """A change in the set of clusters."""

    kind: Literal["birth", "split", "merge", "retire"]
    cluster: int  # the id that appears or disappears
    related: int | None  # the cluster that it split from, or merged into
    n_seen: int


class Identity:
    """The ids of the current clusters. New ones come from a counter, so none goes to another group."""

    def __init__(self) -> None:
        self.ids: set[int] = set()
        self.next_id = 0
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self.unannounced: list[Event] = []
        self.successors: dict[int, int] = {}

    def begin(self, cluster: int, parent: int | None, n_seen: int) -> None:
        self.ids.add(cluster)
        self.next_id = max(self.next_id, cluster + 1)
        self.successors.pop(cluster, None)
        self._record(Event("birth" if parent is None else "split", cluster, parent, n_seen))

    def end(self, cluster: int, heir: int | None, n_seen: int) -> None:
        self.ids.discard(cluster)
        if heir is not None:
            self.successors[cluster] = heir
            if len(self.successors) > MAX_EVENTS:
                del self.successors[next(iter(self.successors))]
        self._record(Event("retire" if heir is None else "merge", cluster, heir, n_seen))

    def _record(self, event: Event) -> None:
        self.events.append(event)
        self.unannounced.append(event)

    def resolve(self, cluster: int) -> int | None:
        if not isinstance(cluster, int | np.integer) or not 0 <= cluster < max(self.next_id, 1):
            raise InputError(f"This model has never had a cluster {cluster!r}.")
        for _ in range(len(self.successors)):
            if cluster not in self.successors:
                break
            cluster = self.successors[cluster]
        return int(cluster) if cluster in self.ids or not self.next_id else None

    def state(self) -> dict[str, Any]:
        ids, events = np.array(sorted(self.ids), np.int64), [tuple(event) for event in self.events]
        return {"ids": ids, "next_id": self.next_id, "events": events, "successors": self.successors}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Identity":
        identity = cls()
        identity.ids, identity.next_id = set(map(int, state["ids"])), int(state["next_id"])
        identity.events.extend(Event(*event) for event in state["events"])
        identity.successors.update(state["successors"])
        return identity
