"""The course of a stream: mini-batches, and between them births, reviews and re-fits.

All of it is timed by the records alone, so the chunks that they come in make no difference.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from stream_mcdc.core.incremental import learning
from stream_mcdc.core.incremental.answering import COLUMNS
from stream_mcdc.core.incremental.arrays import LIVE, READY
from stream_mcdc.online.columns.kinds import first_type
from stream_mcdc.online.columns.review import ColumnReview
from stream_mcdc.online.inputs.chunks import Chunk
from stream_mcdc.online.inputs.records import RecordReader
from stream_mcdc.online.outputs.answers import Collector
from stream_mcdc.online.rules import fixed_count, levels, lifecycle
from stream_mcdc.online.rules.refitting import Refitting
from stream_mcdc.online.state.identity import Event
from stream_mcdc.online.state.model import StreamState

TIMELINE_POINTS = 256
_GROWTH = 1.25  # of the number of clusters brings new levels
_REVIEWS_A_HALF_LIFE = 4
_NO_ANSWERS = np.zeros((0, len(COLUMNS)))


@dataclass
class Schedule:
    """What is due when, in counts of records."""

    last_review: int = 0
    next_columns: int = 2
    last_sharing: int = -(2**40)  # when a new micro-cluster last had to share one of the n_clusters ids
    levels_made_for: int = 0  # clusters


class Stream:
    def __init__(self, state: StreamState) -> None:
        self.state, self.reader = state, RecordReader(state)
        self.schedule, self.columns, self.refitting = Schedule(), ColumnReview(), Refitting()
        config = state.config
        self.needs_checks = bool(config.by_time or config.time_field is not None or config.columns.keep_apart)
        self.timeline: list[tuple[int, list[int], list[float]]] = []
        self.pending: list[bytes] = []  # the cells of records that wait for their mini-batch
        self.batch = self.until_update = 1  # the size of that mini-batch, and how many records it lacks
        self.subscribers: list[Callable[[Event], object]] = []

    def start(self) -> None:
        """Fields that are kept apart are there from the start, since for them a missing cell is a value."""
        state = self.state
        for name in sorted(state.config.columns.keep_apart - state.book.features.keys(), key=repr):
            state.add_feature(name, *first_type(name, None, None, state))
        self._plan()

    @property
    def n_seen(self) -> int:
        return self.state.now + self.batch - self.until_update

    # Mini-batches

    def flush(self) -> bool:
        """Learn the waiting records. True if more happened than that."""
        if not self.pending:
            return False
        state, n = self.state, self.batch - self.until_update
        cells = np.frombuffer(bytearray().join(self.pending))
        self.pending = []
        self.batch = self.until_update = size = state.call(
            learning.label_and_learn, state.sample, cells, 0, n, _NO_ANSWERS, -1
        )[2]
        if not size:
            self._between_batches()
        elif self.refitting.running:
            self.refitting.lend_time(state)
        return not size

    def label(self, chunk: Chunk, collect: Collector, start: int, stop: int) -> None:
        for first in range(start, stop, chunk.step):
            part, state = slice(first, min(first + chunk.step, stop)), self.state
            cells, out = chunk.cells(part, admit=False), np.zeros((part.stop - first, len(COLUMNS)))
            state.call(learning.label_and_learn, state.sample, cells, 0, -1, out, collect.detail)
            collect(out)

    def learn(
        self, chunk: Chunk, collect: Collector, weights: np.ndarray | None, times: np.ndarray | None
    ) -> None:
        """Label and learn. A record of weight 0 is only labelled."""
        runs, start = [(True, chunk.n)], 0
        if weights is not None and not weights.all():
            runs = [(counts, len(list(run))) for counts, run in groupby((weights > 0).tolist())]
        for counts, length in runs:
            end = start + length
            if not counts and collect.detail >= 0:
                self.label(chunk, collect, start, end)
            while counts and start < end:  # codes hold only until the next review of the columns
                room = max(self.schedule.next_columns - self.n_seen, self.until_update)
                part = slice(start, start := min(end, start + room, start + chunk.step))
                self._feed(chunk.cells(part, True, weights, times), part.stop - part.start, collect)
            start = end

    def _feed(self, cells: np.ndarray, n: int, collect: Collector) -> None:
        state, waiting = self.state, np.frombuffer(b"".join(self.pending))
        cells, at = np.concatenate([waiting, cells]) if len(waiting) else cells, len(waiting)
        out = np.zeros((n, len(COLUMNS)))
        while len(out):
            before = state.now
            learned, read, left = state.call(
                learning.label_and_learn, state.sample, cells, at, self.until_update, out, collect.detail
            )
            collect(out[:read])
            cells, at, out, self.pending = cells[learned:], 0, out[read:], []
            if left:
                self.batch = self.batch if state.now == before else state.call(learning.batch_size)
                self.until_update = left
            else:
                self._between_batches()
        self.pending = [cells.tobytes()] if len(cells) else []

    def _between_batches(self) -> None:
        state, run = self.state, self.state.run
        try:
            if len(state.slots(READY)):
                self._give_ids()
            if run["now"] >= run["next_review"] or run["clock"] >= run["review_clock"]:
                self._review()
            self._renew_levels()
        finally:
            self.batch = self.until_update = state.call(learning.batch_size)

    def _give_ids(self) -> None:
        state, run, schedule = self.state, self.state.run, self.schedule
        lifecycle.enforce_max_clusters(state)
        lifecycle.give_ids(state)
        if state.config.n_clusters and len(state.slots(LIVE)) > len(state.identity.ids):
            # A review at once starts the count of who still sends records, and the next one reads it.
            wait = state.tuning.singly * (state.now - schedule.last_sharing < state.tuning.singly)
            schedule.last_sharing, run["next_review"] = state.now, min(run["next_review"], state.now + wait)

    # Reviews

    def _review(self) -> None:
        state, schedule, now = self.state, self.schedule, self.state.now
        state.run["is_migrated"] = False
        # 1. Forget.
        state.fade(self._half_lives())
        # 2. Look at the fields: their kinds, bins and weights, and the values to let go.
        if now >= schedule.next_columns:
            schedule.next_columns = self._next_columns()
            self._review_columns(thorough=False)
        # 3. Merge, retire and split micro-clusters.
        self.refitting.watch_for_drift(state)
        lifecycle.merge_rivals(state)
        lifecycle.dissolve_mixtures(state)
        lifecycle.retire_faded(state)
        lifecycle.split_mixed(state)
        # 4. Start a re-fit that is due, and adopt one whose time has come.
        is_refitted = self.refitting.advance(state)
        # 5. Keep to n_clusters and max_clusters.
        self._enforce_counts(is_refitted)
        self._plan()

    def _review_columns(self, thorough: bool) -> None:
        if self.columns.run(self.state, thorough):  # clusters were judged on other evidence
            lifecycle.merge_nearest(self.state)
            self.state.micro["split_tried_at"] = 0

    def _enforce_counts(self, has_new_levels: bool) -> None:
        fixed_count.enforce_n_clusters(self.state)
        lifecycle.enforce_max_clusters(self.state)
        self._renew_levels(always=has_new_levels)

    def _half_lives(self) -> float:
        state, schedule = self.state, self.schedule
        if not state.config.by_time:
            return (state.now - schedule.last_review) / state.config.span
        if state.run["clock"] == -math.inf and schedule.last_review < 1024 <= state.now:
            state.notices.append(
                "half_life is a duration, but no record had a time, so nothing is forgotten."
            )
        return math.log2(state.run["growth"])

    def _next_columns(self) -> int:
        return self.state.now + min(max(self.state.now, 1), 2 * self.state.tuning.review_every)

    def _plan(self) -> None:
        """Note the review that has ended, and time the next."""
        state, schedule, config, now = self.state, self.schedule, self.state.config, self.state.now
        schedule.last_review = now
        interval = min(state.tuning.review_every, max(now - schedule.last_sharing, state.tuning.singly))
        clock = state.run["faded_at"] + config.span / _REVIEWS_A_HALF_LIFE if config.by_time else math.inf
        if not config.by_time:
            interval = int(min(interval, max(config.span / _REVIEWS_A_HALF_LIFE, 2 * state.tuning.batch)))
        next_review = min(now + interval, schedule.next_columns, self.refitting.next_step(state))
        state.arrays.run[["next_review", "review_clock"]] = next_review, max(clock, -1e300)
        state.micro["recent"] = state.micro["votes"] = 0
        self.reader.reset()
        if now and (not self.timeline or now - self.timeline[-1][0] >= now / TIMELINE_POINTS):
            micro = state.micro[state.masses > 0]
            ids, places = np.unique(state.micro["label"][micro["answers_as"]], return_inverse=True)
            self.timeline.append((now, ids.tolist(), np.bincount(places, micro["size"]).tolist()))
            if len(self.timeline) > 2 * TIMELINE_POINTS:  # a bounded, evenly spaced set of points
                step = now / TIMELINE_POINTS
                self.timeline = list({int(point[0] / step): point for point in self.timeline}.values())

    def _renew_levels(self, always: bool = False) -> None:
        """Until then, a new cluster has its nearest cluster's labels at the coarser levels."""
        state, schedule, ids = self.state, self.schedule, self.state.identity.ids
        fewer, more = sorted((len(ids), schedule.levels_made_for))
        has_ended = len(state.coarser) and not ids.issuperset(state.coarser[0, state.slots(LIVE)].tolist())
        if always or has_ended or more >= _GROWTH * fewer:
            schedule.levels_made_for = len(ids)
            levels.make_levels(state)

    # Changes from outside the course of the stream

    def refit_now(self) -> None:
        """Re-fit before returning, in place of any that is under way. A failure is raised."""
        self.flush()
        try:
            if self.state.now:
                self._review_columns(thorough=True)
                self.refitting.run_now(self.state)
        finally:
            self._publish()

    def resume(self) -> None:
        """Go on from clusters that were learned elsewhere."""
        self.schedule.next_columns = self._next_columns()
        self._publish()
        self.start()
        self.batch = self.until_update = self.state.call(learning.batch_size)

    def _publish(self) -> None:
        self._enforce_counts(has_new_levels=True)
        self.state.renew()
        self.state.run["version"] += 1
        self.reader.reset()
        self.batch = self.until_update = self.state.call(learning.batch_size)
