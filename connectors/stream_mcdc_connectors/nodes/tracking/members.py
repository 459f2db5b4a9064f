"""One node's place in the fleet, and the damping that keeps it from flapping."""

from collections import Counter
from typing import Any, Literal, NamedTuple

import msgspec

from stream_mcdc_connectors.nodes.grouping.outliers import Limit

# However often a node has flapped, this many times `settle` reports in a row move it.
MAX_PATIENCE = 5


class Change(NamedTuple):
    """Something that happened to a node.

    Attributes
    ----------
    kind : str
        "join", "move" to another group, "rename" of its group, or "expire", which includes deletion. A fleet
        with `health_label` also gives "unhealthy" and "healthy".
    node : str
        The node's name.
    group, name : int, str
        The id and the name of its group.
    previous : int or None
        The group that it moved from.
    time : float
        Seconds since 1970, or on the clock of the reports.
    """

    kind: Literal["join", "move", "rename", "expire", "unhealthy", "healthy"]
    node: str
    group: int
    name: str
    previous: int | None
    time: float


class Health(msgspec.Struct, array_like=True):
    """The limit that a node is past, if any, and the same damping counts as `Member` has for its group."""

    limit: Limit | None = None
    pending: list[Limit | None] = []
    n_stable: int = 0
    extra_settle: int = 0


class Member(msgspec.Struct, array_like=True):
    """A node's latest report, and its group. The order of the fields is part of the saved format."""

    features: dict[str, Any]
    tags: dict[str, Any]
    available: bool
    last_seen: float | None = None  # None for a node of an inventory, until the following begins
    is_timed: bool = False  # whether `last_seen` is the report's own time
    hardware: int | None = None  # the class of its latest report
    has_changed_class: bool = False  # whether that report changed its class
    is_unlearned: bool = False  # whether the model is yet to see its latest readings
    learned_at: int = 0  # the fleet's `n_news` when the model last learned from it
    group: int | None = None
    pending: list[int] = []  # the groups of its latest reports in a row that fell outside `group`
    n_stable: int = 0  # its reports in a row that are in `group`
    extra_settle: int = 0  # how many reports beyond `settle` it takes to move it
    health: Health | None = None  # None until it has readings

    def observe(self, group: int, settle: int) -> int | None:
        """Count a report that fell in `group`. Returns the node's new group, once a change has lasted."""
        if not has_lasted(self, group, self.group, settle):
            return None
        # A node that has left may waver between two other groups; of equals, the later wins.
        return Counter(reversed(self.pending)).most_common(1)[0][0]


def has_lasted(counts: Member | Health, seen: Any, present: Any, settle: int) -> bool:
    """Count one report. Returns whether enough in a row have shown something else than `present`.

    With a fixed count, a node whose reading hovers at a limit would still flap by chance. So each change
    that does not last raises the count by one, and each `settle` stable reports lower it again.
    """
    if seen == present:
        if counts.pending:
            counts.extra_settle = min(counts.extra_settle + 1, (MAX_PATIENCE - 1) * settle)
        counts.pending, counts.n_stable = [], counts.n_stable + 1
        if counts.n_stable >= settle:
            counts.n_stable, counts.extra_settle = 0, max(counts.extra_settle - 1, 0)
        return False
    counts.pending.append(seen)
    counts.n_stable = 0
    return len(counts.pending) >= settle + counts.extra_settle
