"""Following a Kubernetes cluster through its API server."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path

from stream_mcdc.errors import InputError, MCDCError
from stream_mcdc_connectors.files.problems import warn
from stream_mcdc_connectors.nodes.fields import check
from stream_mcdc_connectors.nodes.follow.follower import Follower
from stream_mcdc_connectors.nodes.follow.labelling import Labeller
from stream_mcdc_connectors.nodes.reports import Record, Report
from stream_mcdc_connectors.nodes.sources.inputs import IDLE_SECONDS, read_nodes
from stream_mcdc_connectors.nodes.sources.kubernetes import node as kubernetes
from stream_mcdc_connectors.nodes.sources.kubernetes.api import Api, ApiError
from stream_mcdc_connectors.nodes.sources.kubernetes.watch import Event, Listing, Watch

# A Node that stays as it is sends no events, so a change that is yet to settle is counted again this often.
RECOUNT_SECONDS = 2.0
_RETRY_SECONDS = 1.0
# A server that has just started refuses everyone for a moment, until it has loaded its roles.
_REFUSAL_SECONDS = 3.0
_REPEAT_WARNING_SECONDS = 60.0
_RIGHTS = "Following needs the rights to list and watch nodes, and --apply also to patch them."


class Cluster:
    """Feeds a follower from the watch, and from files of readings whenever they change."""

    def __init__(
        self,
        follower: Follower,
        labeller: Labeller | None,
        readings: Sequence[Path],
        say: Callable[[str], None],
    ) -> None:
        self._follower, self._labeller, self._say = follower, labeller, say
        self._read_at: dict[Path, int | None] = dict.fromkeys(readings)
        self._unsettled: dict[str, Report] = {}
        self._warned: dict[str, float] = {}
        self._recounted = self._failed = 0.0
        self._n_saved = 0
        self._refused_since: float | None = None
        self._is_connected = self._has_listed = False

    def follow(self, api: Api) -> None:
        """Run until interrupted."""
        try:
            with closing(Watch(api)) as watch:
                has_work = False
                while True:
                    self._take_news(watch, api, 0 if has_work else IDLE_SECONDS)
                    if self._is_connected:
                        self._recount()
                        self._take_readings()
                    self._follower.tick(None)  # The server says which nodes are gone, so silence drops none.
                    has_work = self._is_connected and self._label_or_warn()
        finally:
            self._follower.save()

    def follow_once(self, api: Api) -> None:
        """List the nodes, label them and stop. Any failure is an error."""
        self._take_listing(api.list_nodes()[0])
        for path in self._read_at:
            self._take(list(read_nodes(path, id=self._follower.rows.label)))
        with self._follower.changing():
            self._follower.tracker.place_newcomers()
        self._follower.save()
        while self._labeller and self._labeller.run(self._save_changes):
            pass

    def _take_news(self, watch: Watch, api: Api, seconds: float) -> None:
        for news in watch.take(seconds):
            if isinstance(news, Listing):
                self._take_listing(news.nodes)
                if not self._is_connected:
                    self._say(f"Watching {len(news.nodes):,} nodes at {api.host}.")
                if not self._has_listed:
                    self._refused_since = None
                self._is_connected = self._has_listed = True
            elif isinstance(news, Event):
                self._take_nodes([news.node], news.kind)
            elif isinstance(news, MCDCError):
                # After a refusal the nodes can still be listed again and again, which keeps them current.
                self._is_connected &= isinstance(news, ApiError) and news.is_refusal
                self._report(news, has_worked=self._has_listed)
            else:
                raise news

    def _report(self, error: MCDCError, *, has_worked: bool) -> None:
        """Missing rights end a run that has never had them. Everything else may pass."""
        now, message = time.monotonic(), str(error)
        if isinstance(error, ApiError) and error.is_refusal:
            message = f"{message} {_RIGHTS}"
            if not has_worked:
                self._refused_since = self._refused_since or now
                if now - self._refused_since > _REFUSAL_SECONDS:
                    raise ApiError(message, error.status)
                return
        self._warn(f"{message} Trying again.")

    def _warn(self, message: str) -> None:
        now = time.monotonic()
        self._warned = {text: at for text, at in self._warned.items() if now - at < _REPEAT_WARNING_SECONDS}
        if message not in self._warned:
            self._warned[message] = now
            warn(message)

    def _take_listing(self, nodes: list[Record]) -> None:
        with self._follower.changing():
            self._follower.tracker.keep_only({node["metadata"]["name"] for node in nodes})
        self._take_nodes(nodes)

    def _take_nodes(self, nodes: list[Record], event: str | None = None) -> None:
        reports = []
        for node in nodes:
            metadata: Mapping[str, str] = node["metadata"]
            try:
                reports.append(check(kubernetes.to_report(node, event)))
            except InputError as error:
                self._warn(f"{error} It is skipped.")
            else:
                if self._labeller:
                    self._labeller.saw(metadata["name"], metadata["resourceVersion"])
        self._take(reports)
        self._keep_unsettled(self._unsettled | {report.node: report for report in reports})

    def _take(self, reports: list[Report]) -> None:
        with self._follower.changing(surely=bool(reports)):
            self._follower.take(reports, in_order=False)

    def _keep_unsettled(self, reports: Mapping[str, Report]) -> None:
        members = self._follower.tracker.state.members
        if not self._unsettled:
            self._recounted = time.monotonic()
        self._unsettled = {
            node: each for node, each in reports.items() if node in members and members[node].pending
        }

    def _recount(self) -> None:
        if self._unsettled and time.monotonic() - self._recounted > RECOUNT_SECONDS:
            self._recounted = time.monotonic()
            self._take(list(self._unsettled.values()))
            self._keep_unsettled(self._unsettled)

    def _take_readings(self) -> None:
        for path, read_at in self._read_at.items():
            try:
                if (changed_at := path.stat().st_mtime_ns) == read_at:
                    continue
                self._read_at[path] = changed_at
                reports = list(read_nodes(path, id=self._follower.rows.label))
            except (InputError, OSError) as error:
                self._warn(f"Going on without new readings: {error}")
            else:
                self._take(reports)

    def _save_changes(self) -> None:
        """Ids are saved before they become labels, so that a crash cannot give one to another group."""
        if self._n_saved < self._follower.n_changes:
            self._follower.save()
            self._n_saved = self._follower.n_changes

    def _label_or_warn(self) -> bool:
        """Returns whether more labels are waiting."""
        if not self._labeller or time.monotonic() - self._failed < _RETRY_SECONDS:
            return False
        try:
            return self._labeller.run(self._save_changes)
        except ApiError as error:
            self._failed = time.monotonic()
            self._report(error, has_worked=self._labeller.n_labelled > 0)
            return False
