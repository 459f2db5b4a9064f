"""When re-fits start and when they are adopted.

A re-fit runs in a thread while the stream goes on, and is adopted a fixed number of records later. So the
model does not depend on timing, and no single call has to wait for all the work.
"""

import math
from dataclasses import dataclass

import numpy as np

from stream_mcdc.core.incremental.arrays import LIVE
from stream_mcdc.online.rules import lifecycle, refit
from stream_mcdc.online.state.model import StreamState

_WAIT = 0.02  # seconds that a mini-batch lends to a running re-fit
_AT_ONCE = 128  # a re-fit of so few records takes milliseconds, and a thread would come late
_EARLY_GROWTH = 1.35  # of a young stream with n_clusters set brings its next re-fit


def _unscheduled_lead(state: StreamState) -> int:
    """The records until an early or a drift re-fit is adopted: at most a sixteenth of those so far."""
    batch = state.tuning.batch
    return min(state.tuning.refit_lead, state.now // (16 * batch) * batch) if state.now > _AT_ONCE else 0


@dataclass
class Refitting:
    n_done: int = 0
    last: int = 0  # when the last one started
    next_early: int = 32
    is_due: bool = False
    adopt_at: int = 0
    known_serials: int = 0  # micro-clusters that had been born by the last review...
    old_serials: int = 0  # ...and by the one before
    running: refit.Running | None = None

    def watch_for_drift(self, state: StreamState) -> None:
        """The stream has drifted if most of its latest records went to micro-clusters that are new."""
        config, micro = state.config, state.micro
        gap = config.reservoir_size * (1 if config.n_clusters else 8)
        if config.refit_on_drift and state.now >= (self.last + gap if self.last else state.tuning.young):
            is_new = (micro["role"] == LIVE) & (micro["serial"] >= self.old_serials)
            self.is_due |= bool(2 * micro["recent"][is_new].sum() > micro["recent"].sum())

    def next_step(self, state: StreamState) -> float:
        """The count of records at which `advance` must next be called."""
        if self.running and not state.config.background:
            return self.adopt_at
        return min(self._next_scheduled(state, state.now + 1)[0], max(self._next_early(state), state.now + 1))

    def _next_scheduled(self, state: StreamState, start: int) -> tuple[float, int]:
        """The start and end of the first re-fit from `start` on. It ends at a multiple of refit_every."""
        if (every := state.config.refit_every) is None:
            return math.inf, 0
        lead = min(state.tuning.refit_lead, every // 4)
        end = -(-(start + lead) // every) * every
        return end - lead, end

    def _next_early(self, state: StreamState) -> float:
        """With n_clusters set, a young stream may be a whole table, and should come near its batch fit.

        Without, one that is nearly all one cluster may hold groups that are too weak for births and splits.
        """
        young = state.tuning.young
        if state.config.refit_every is None or self.running:
            return math.inf
        if state.config.n_clusters:
            return self.next_early if max(self.next_early, state.now) <= 2 * young else math.inf
        is_undivided = state.masses.max() >= 0.9 * state.masses.sum()
        return young if is_undivided and self.last < young >= state.now else math.inf

    def advance(self, state: StreamState) -> bool:
        """True if a re-fit was adopted. A failure leaves the model as it is, with a warning."""
        now, is_free = state.now, bool(state.config.background)
        self.old_serials, self.known_serials = self.known_serials, state.next_serial
        start, end = self._next_scheduled(state, now)
        self.is_due |= start == now or now >= self._next_early(state)
        if self.is_due and not self.running and (job := self._job(state)):
            self.adopt_at = end if start == now else now + _unscheduled_lead(state)
            self.running = refit.Running(job, in_thread=self.adopt_at > now, is_daemon=is_free)
        may_adopt = is_free or now >= self.adopt_at
        if not (self.running and may_adopt and self.running.wait(0 if is_free else None)):
            return False
        outcome, self.running = self.running.outcome, None
        if isinstance(outcome, np.ndarray):
            self._adopt(state, outcome)
        else:
            state.notices.append(f"A re-fit failed, and the model goes on without it: {outcome!r}")
        return isinstance(outcome, np.ndarray)

    def lend_time(self, state: StreamState) -> None:
        if self.running and not state.config.background:
            self.running.wait(_WAIT)

    def run_now(self, state: StreamState) -> None:
        self.running = None
        if job := self._job(state):
            self._adopt(state, refit.run(job))

    def _job(self, state: StreamState) -> refit.Job | None:
        self.is_due, self.last, self.next_early = False, state.now, int(_EARLY_GROWTH * state.now) + 1
        return refit.prepare(state)

    def _adopt(self, state: StreamState, result: np.ndarray) -> None:
        refit.adopt(state, result)
        lifecycle.merge_nearest(state)
        self.n_done += 1
