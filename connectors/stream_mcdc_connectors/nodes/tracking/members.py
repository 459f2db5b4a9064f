"""One node's place in the fleet, and the damping that keeps it from flapping."""

from collections import Counter
from typing import Any, Literal, NamedTuple

import msgspec

# However restless a node is, this many times `settle` reports in a row move it.
MAX_PATIENCE = 5


class Change(NamedTuple):
    """A node joins the fleet, moves to another group, has its group renamed, or expires or is deleted."""

    kind: Literal["join", "move", "rename", "expire"]
    node: str
    group: int
    name: str
    previous: int | None  # the group that it moved from
    time: float


class Member(msgspec.Struct, array_like=True):
    """A node's latest report, and its group. The order of the fields is part of the saved format."""

    features: dict[str, Any]
    tags: dict[str, Any]
    available: bool
    heard: float | None = None  # None for a node of an inventory, until the following begins
    is_timed: bool = False  # whether `heard` is the report's own time
    hardware: int | None = None  # the class of its latest report
    is_restless: bool = False  # whether that report changed its class
    is_unlearned: bool = False  # whether the model is yet to see its latest readings
    learned_at: int = 0  # the fleet's `n_news` when the model last learned from it
    group: int | None = None
    away: list[int] = []  # the groups of its latest reports, while none of them is `group`
    calm: int = 0  # its reports in a row that are in `group`
    doubt: int = 0  # how many more than `settle` it takes to move it

    def observe(self, group: int, settle: int) -> int | None:
        """Count a report that fell in `group`. Returns the node's new group, once a change has lasted.

        A fixed count alone lets a node on a bin's edge through whenever chance gives it a run. So each
        excursion that ends early raises the count by one, and each `settle` calm reports lower it again.
        """
        if group == self.group:
            if self.away:
                self.doubt = min(self.doubt + 1, (MAX_PATIENCE - 1) * settle)
            self.away, self.calm = [], self.calm + 1
            if self.calm >= settle:
                self.calm, self.doubt = 0, max(self.doubt - 1, 0)
            return None
        self.away.append(group)
        self.calm = 0
        if len(self.away) < settle + self.doubt:
            return None
        # A node that has left may waver between two other groups; of equals, the later wins.
        return Counter(reversed(self.away)).most_common(1)[0][0]
