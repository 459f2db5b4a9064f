"""A long run over a file, a pipe or a topic: when to announce, to expire and to save."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.problems import warn
from stream_mcdc_connectors.nodes.fleet import NO_COMPLETE_LIST, Fleet
from stream_mcdc_connectors.nodes.reports import Report, is_from_scheduler
from stream_mcdc_connectors.nodes.sources.inputs import Input
from stream_mcdc_connectors.nodes.sources.rows import Rows
from stream_mcdc_connectors.nodes.tracking.members import Change

SAVE_SECONDS = 5.0
# New nodes are placed once the input has paused, which ends a round of reports, or after this long anyway.
PAUSE_SECONDS, NEWCOMER_SECONDS = 0.5, 10.0


class Follower:
    """Changes are announced before they are saved: a crash may repeat some, and loses none.

    `announce` also gets the nodes that have reported since it was last called.
    `guard` holds signals back while the fleet is half changed.
    """

    def __init__(
        self,
        fleet: Fleet,
        rows: Rows,
        announce: Callable[[list[Change], list[str]], None],
        path: Path | None,
        guard: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        self.fleet, self.tracker, self.rows = fleet, fleet._tracker, rows
        self.announce, self._path, self._guard = announce, path, guard
        self.n_reports = self.n_changes = 0
        self._reported: dict[str, None] = {}
        self._began = time.time()
        self._arrived = self._saved = self._none_waited = time.monotonic()
        self._is_timed = self._is_unsaved = self._is_half_changed = False

    @contextmanager
    def changing(self, *, surely: bool = True) -> Iterator[None]:
        """What happens inside is saved whole, after it has been announced, or not at all."""
        with self._guard():
            self._is_half_changed = True
            yield
            changes, reported = self.tracker.collect(), []
            if not self.tracker.state.must_regroup:
                reported = [node for node in self._reported if node not in self.tracker.newcomers]
                self._reported = {node: None for node in self._reported if node in self.tracker.newcomers}
            if changes or reported:
                self.announce(changes, reported)
            # A node that still waits for its group may be the next to bear a name.
            for name in () if self.tracker.newcomers else self.tracker.groups.lost_names():
                warn(f"No node has the name {name} any more, so a job that asks for it will wait.")
            self.tracker.joiner.warn_of_unmatched()
            self.n_changes += len(changes)
            self._is_half_changed, self._is_unsaved = False, self._is_unsaved or surely or bool(changes)

    def take(self, reports: list[Report], *, in_order: bool) -> None:
        """Call it inside `changing`."""
        if not reports:
            return
        state, had_newcomers = self.tracker.state, bool(self.tracker.newcomers or self._reported)
        state.id_column, state.time_column = self.rows.id, self.rows.time
        self.tracker.take(reports, in_order=in_order)
        # Only a scheduler's own report shows a node's labels.
        self._reported |= {report.node: None for report in reports if is_from_scheduler(report.tags)}
        for message in () if self.n_reports or not state.members else self.tracker.hardware.unknown_names():
            warn(f"{message} Going on, as later reports may have it.")
        self.n_reports += len(reports)
        self._is_timed, self._arrived = reports[-1].time is not None, time.monotonic()
        if not had_newcomers:
            self._none_waited = self._arrived

    def now(self) -> float | None:
        """The reports' own time, which runs on while none comes. None if it is too early to expire."""
        if self._is_timed and self.tracker.clock is not None:
            return self.tracker.clock + time.monotonic() - self._arrived
        # The time for which the follower was stopped does not count as a node's silence.
        has_listened = time.time() - self._began > (self.tracker.state.expire_after or 0)
        return time.time() if has_listened else None

    def tick(self, expire_at: float | None) -> None:
        """What a live source does between reports."""
        now = time.monotonic()
        with self.changing(surely=False):
            if now - self._arrived > PAUSE_SECONDS or now - self._none_waited > NEWCOMER_SECONDS:
                self.tracker.place_newcomers()
            if expire_at is not None:
                self.tracker.expire(expire_at)
        if now - self._saved > SAVE_SECONDS:
            self.save()

    def finish(self) -> None:
        """The input has ended, so a node that was not in it has been silent."""
        with self.changing():
            self.tracker.place_newcomers()
            if (clock := self.tracker.clock) is not None:
                # Reports without times are a snapshot: however long it took to read, none in it is old.
                spared = math.inf if self._is_timed else self._began + (self.tracker.state.expire_after or 0)
                self.tracker.expire(min(clock, spared))
        self.save()

    def save(self) -> None:
        if self._path and self._is_unsaved and not self._is_half_changed:
            with self._guard():
                self.fleet.save(self._path)
            self._is_unsaved, self._saved = False, time.monotonic()

    def follow_file(self, source: Input, *, complete: bool = False, readings: Sequence[Report] = ()) -> None:
        """A file is saved only if all went well, as it can be corrected and run again. A pipe cannot.

        If the input is `complete`, the nodes that it lacks are dropped at its end. `readings` come last.
        """
        listed: set[str] = set()
        if source.is_pipe:
            source.on_idle = lambda: self.tick(self.now())
        try:
            for reports in source.batches():
                with self.changing(surely=bool(reports)):
                    self.take(reports, in_order=True)
                if source.on_idle:
                    source.on_idle()
                listed.update(report.node for report in reports if complete)
            if complete and not listed:
                raise InputError(NO_COMPLETE_LIST)
            with self.changing():
                if complete:
                    self.tracker.keep_only(listed)
                self.take(list(readings), in_order=True)
            self.finish()
        finally:
            if source.is_pipe:
                self.save()
