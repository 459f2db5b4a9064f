"""Writing a fleet's labels to a cluster's Nodes, but not to too many at once."""

import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from stream_mcdc_connectors.files.problems import warn
from stream_mcdc_connectors.nodes.scheduling import commands
from stream_mcdc_connectors.nodes.scheduling.labels import of_node
from stream_mcdc_connectors.nodes.sources.kubernetes.api import Api, ApiError
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker

MAX_RELABEL = 0.25
# The limit counts all that were relabelled in this time, since a faulty rollout changes nodes one by one.
WINDOW_SECONDS = 600
_ALWAYS_ALLOWED = 2
# Labelling a large fleet takes a while, so it pauses this often for the events that have come.
_TURN_SECONDS = 1.0


class _Edit(NamedTuple):
    node: str
    labels: commands.Labels
    is_relabelling: bool  # whether it changes or removes a label, which jobs may select on


class Labeller:
    """Brings the labels of the nodes in `due` up to date. Without `api` it is a dry run.

    `done` gets the kubectl command that equals each edit.
    """

    def __init__(
        self, tracker: Tracker, api: Api | None, max_share: float, done: Callable[[str], None]
    ) -> None:
        self._tracker, self._api, self._max_share, self._done = tracker, api, max_share, done
        self._members = tracker.state.members
        self._due: dict[str, None] = {}
        self._versions: dict[str, str] = {}
        self._relabelled: dict[str, float] = {}  # when, for the nodes in the window
        self._first_labelled: dict[str, float] = {}  # the same for nodes that had no labels
        self._lacked: dict[str, list[str]] = {}  # what these did not offer at that time
        self._shown: dict[str, commands.Labels] = {}
        self.n_held = self.n_labelled = 0

    def saw(self, node: str, version: str) -> None:
        self._versions[node], self._due[node] = version, None

    def reconsider(self, nodes: Iterable[str]) -> None:
        self._due |= dict.fromkeys(nodes)

    def _edits(self) -> list[_Edit]:
        edits = []
        for node in list(self._due):
            labels, member = of_node(self._tracker, node), self._members.get(node)
            if member is None:
                for kept in (self._due, self._versions, self._shown, self._lacked):
                    kept.pop(node, None)
            elif labels is None:
                continue
            elif node not in self._versions or commands.is_labelled("kubectl", labels, member.tags):
                del self._due[node]
            else:
                wanted = labels.for_kubernetes().items()
                changes = any(member.tags.get(key, value) != value for key, value in wanted)
                # A new node offers its GPUs only once their driver is up, and a whole pool may be new.
                is_starting = node in self._first_labelled and any(
                    map(member.features.get, self._lacked.get(node, ()))
                )
                edits.append(_Edit(node, labels, changes and not is_starting))
        return edits

    def _within_limit(self, edits: list[_Edit]) -> list[_Edit]:
        wanted = {edit.node for edit in edits if edit.is_relabelling}
        n_nodes, n_all = len(self._members), len(wanted | self._relabelled.keys())
        limit = max(int(self._max_share * n_nodes), _ALWAYS_ALLOWED if self._max_share else 0)
        n_before, self.n_held = self.n_held, len(wanted) if n_all > limit and self._max_share < 1 else 0
        if self.n_held > n_before:
            warn(
                f"Holding back new labels for {self.n_held:,} of {n_nodes:,} nodes, such as {min(wanted)}: "
                f"at most {limit:,} are relabelled within {WINDOW_SECONDS // 60} minutes. "
                "Pass --max-relabel 100 with --dry-run to see the changes, or with --apply to allow them."
            )
        return [edit for edit in edits if not (self.n_held and edit.is_relabelling)]

    def run(self, before_writing: Callable[[], None]) -> bool:
        """Make the edits that are due. Returns whether some are left for another turn. May raise ApiError."""
        now = time.monotonic()
        for recent in (self._relabelled, self._first_labelled):
            for node in [node for node, moment in recent.items() if now - moment > WINDOW_SECONDS]:
                del recent[node]
        edits = self._within_limit(self._edits())
        if edits:
            before_writing()
        began, rejection = time.monotonic(), None
        for edit in edits:
            if time.monotonic() - began > _TURN_SECONDS:
                return True
            try:
                self._make(edit)
            except ApiError as error:
                if error.status is None:
                    raise
                # An admission rule may protect one node, which must not hold up the others.
                rejection = rejection or error
                self._due[edit.node] = self._due.pop(edit.node)
        if rejection:
            raise rejection
        return False

    def _make(self, edit: _Edit) -> None:
        node, member = edit.node, self._members[edit.node]
        if self._api:
            is_made = self._api.label(node, edit.labels.for_kubernetes(), self._versions[node])
        else:
            is_made, self._shown[node] = self._shown.get(node) != edit.labels, edit.labels
        del self._due[node]
        if not is_made:
            return
        self._first_labelled.pop(node, None)
        if edit.is_relabelling:
            self._relabelled[node] = time.monotonic()
        elif commands.KEYS[0] not in member.tags:
            self._first_labelled[node] = time.monotonic()
            self._lacked[node] = [name for name in ("cpus", "gpu_count") if not member.features.get(name)]
        self.n_labelled += 1
        self._done(commands.command("kubectl", node, edit.labels, member.tags))
