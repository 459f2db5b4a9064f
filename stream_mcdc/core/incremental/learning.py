"""Labelling and learning records, one after another, inside one kernel."""

import math
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.answering import answer
from stream_mcdc.core.incremental.arrays import (
    BARRED,
    CANDIDATE,
    FREE,
    NOBODY,
    READY,
    RETIRED,
    SLOT_BLOCK,
    Arrays,
    Reservoir,
)
from stream_mcdc.core.incremental.cells import END, NO_TIME, TRAILER, as_bool, as_int64, read
from stream_mcdc.core.incremental.counting import absorb, add_record, add_to_base, compare, set_log_size
from stream_mcdc.core.incremental.sampling import maybe_keep
from stream_mcdc.core.incremental.scoring import best_slot, is_unexplained, score_record
from stream_mcdc.core.jit import inlined, kernel, piece, uncounted
from stream_mcdc.core.tables import MASS

_FITS = 64  # the latest records of a table, whose fit is taken for usual
_MOST_HALF_LIVES = 60.0  # that sizes fade by at once, which keeps them finite


@inlined
def _advance_clock(run: Any, time: float) -> None:
    """It takes two records to move the clock, so that one wrong time cannot."""
    run.clock, run.last_time = max(run.clock, min(time, run.last_time)), time
    if run.faded_at > NO_TIME:
        run.growth = 2.0 ** min((run.clock - run.faded_at) / run.half_life, _MOST_HALF_LIVES)


@inlined
def _runners_up(a: Arrays, winner: int) -> tuple[int, int]:
    """The second best slot, and the best that is no candidate; -1 for none that is open to the record."""
    rival, proven, second, best_proven = -1, -1, BARRED / 2, BARRED / 2
    for c in range(a.run[0].n_slots):
        own = a.scores[0, c]
        if own > second and c != winner:
            rival, second = c, own
        if own > best_proven and a.micro[c].role >= READY:
            proven, best_proven = c, own
    return rival, proven


@piece
def _create_candidate(a: Arrays, sample: Reservoir, answers_as: int) -> int:
    """Its slot, or -1. If there are too many, the one that has waited longest for a record is absorbed."""
    run, micro, slot, stalest, n_candidates = a.run[0], a.micro, -1, -1, 0
    for c in range(len(micro)):
        if micro[c].role == FREE and slot < 0:
            slot = c
        elif micro[c].role == CANDIDATE:
            n_candidates += 1
            stalest = c if stalest < 0 or micro[c].last_seen < micro[stalest].last_seen else stalest
    if stalest >= 0 and (slot < 0 or n_candidates >= run.max_candidates):
        absorb(a, sample, as_int64(stalest), micro[stalest].rival)
        slot = stalest
    if slot >= 0:
        new = micro[slot]
        new.role, new.answers_as, new.label, new.own_label, new.serial = CANDIDATE, answers_as, 0, -1, -1
        new.votes = new.n_records = new.split_tried_at = 0
        new.size, new.recent, new.delta, new.n_fits = 0.0, 0.0, 1.0, 0
        new.first_seen, new.first_time, new.last_time = run.now, math.inf, NO_TIME
        run.n_slots = max(run.n_slots, (slot // SLOT_BLOCK + 1) * SLOT_BLOCK)
    return slot


@inlined
def _compete(a: Arrays, sample: Reservoir, winner: int, rival: int) -> None:
    """The award and the rival penalty (Eqs. 12 and 13). Only a candidate is penalised, by its likeness."""
    rate, won, lost = a.run[0].learning_rate, a.micro[winner], a.micro[rival]
    won.delta = min(1.0, won.delta + rate)
    if lost.role == CANDIDATE:
        behind = (a.scores[0, rival] - a.own[MASS, rival]) - (a.scores[0, winner] - a.own[MASS, winner])
        lost.delta -= rate * math.exp(min(behind, 0.0))
        if lost.delta < 0.5:  # where its weight u (Eq. 11) falls below a half
            absorb(a, sample, rival, winner)
    elif won.role != CANDIDATE:  # Boyer and Moore's majority vote
        won.rival = rival if won.votes == 0 else won.rival
        won.votes += 1 if won.rival == rival else -1


@inlined
def _note_fit(a: Arrays, slot: int) -> None:
    """Follow the mean and variance of the log likelihood ratios of a table's records."""
    micro = a.micro[slot]
    micro.n_fits += 1
    rate, change = 1 / min(micro.n_fits, _FITS), a.scores[0, slot] - a.own[MASS, slot] - micro.mean_fit
    micro.mean_fit += rate * change
    micro.fit_variance = (1 - rate) * (micro.fit_variance + rate * change * change)


@inlined
def _count(a: Arrays, codes: np.ndarray, slot: int, weight: float, time: float) -> None:
    run, micro = a.run[0], a.micro[slot]
    add_record(a, codes, slot, weight)
    add_to_base(a, codes, weight)
    micro.size, micro.recent = micro.size + weight * run.growth, micro.recent + weight
    micro.last_seen, micro.idle, micro.n_records = run.now, 0.0, micro.n_records + 1
    if time > NO_TIME:
        micro.first_time, micro.last_time = min(micro.first_time, time), max(micro.last_time, time)
    set_log_size(a, slot)


@inlined
def _is_repeated(a: Arrays, codes: np.ndarray, slot: int) -> bool:
    """Whether a table without an id has more than a one-off record.

    A message needs no second one, since what varies in it is masked and the rest is wording that a program
    will use again. Nor does a value that is kept apart.
    """
    is_enough = a.micro[slot].size > 1.5 * a.run[0].unit
    for v in codes:
        feature = a.features[a.values[v].feature]
        is_enough |= feature.is_apart > 0 or (feature.is_text > 0 and feature.weight > 0)
    return is_enough


@inlined
def _test_candidate(a: Arrays, sample: Reservoir, codes: np.ndarray, slot: int, proven: int) -> None:
    run, own = a.run[0], a.micro[slot]
    own.rival = max(proven, 0)
    if proven < 0 or (
        _is_repeated(a, codes, slot)
        and compare(a, a.counts[slot], a.counts[proven], run.price, run.margin, run.chance) > 0
    ):
        own.role = READY
    elif own.n_records >= run.most_records:
        absorb(a, sample, slot, proven)


@piece
def _learn(a: Arrays, sample: Reservoir, cells: np.ndarray, at: int) -> tuple[int, bool]:
    """Learn one record. Gives the place of the next, and whether a micro-cluster now wants an id."""
    run, micro = a.run[0], a.micro
    n, end = read(a, cells, at, as_bool(False))
    codes, weight, time = a.codes[:n], cells[end + 1], cells[end + 3]
    if time > NO_TIME:
        _advance_clock(run, time)
    # 1. Score.
    winner = score_record(a, codes)
    rival, proven = _runners_up(a, winner)
    # 2. Found a candidate, or compete.
    if proven < 0 or (run.max_candidates > 0 and is_unexplained(a, cells, at, winner, as_bool(True))):
        has_tables = a.scores[0, winner] > NOBODY / 2
        slot = _create_candidate(a, sample, micro[best_slot(a, cells, at)[0]].answers_as if has_tables else 0)
        read(a, cells, at, as_bool(False))
        winner = slot if slot >= 0 else max(proven, 0)
    else:
        _note_fit(a, winner)
        if rival >= 0:
            _compete(a, sample, winner, rival)
    # 3. Count.
    _count(a, codes, winner, weight, time)
    maybe_keep(a, sample, cells, at, end, winner)
    run.now, run.weight_seen = run.now + 1, run.weight_seen + weight
    # 4. Test.
    if micro[winner].role == CANDIDATE:
        _test_candidate(a, sample, codes, winner, proven)
    elif micro[winner].role == RETIRED and _is_repeated(a, codes, winner):
        micro[winner].role = READY
    if micro[winner].role == READY:
        run.last_birth = run.now
    return end + TRAILER, micro[winner].role == READY


@kernel(**uncounted())
def batch_size(a: Arrays) -> int:
    """The size of the next mini-batch. After a birth records come singly, as new kinds come in bursts."""
    run = a.run[0]
    size = 1 if run.now < run.last_birth + run.singly else run.batch - run.now % run.batch
    return max(min(size, run.next_review - run.now), 1)


@piece
def _learn_batch(a: Arrays, sample: Reservoir, cells: np.ndarray) -> int:
    """Learn a mini-batch. Gives the size of the next, or 0 if a birth or a review must come first."""
    run, at, is_due = a.run[0], as_int64(0), False
    while at < len(cells):
        at, is_ready = _learn(a, sample, cells, at)
        is_due |= is_ready
    run.version += 1
    return 0 if is_due or run.now >= run.next_review or run.clock >= run.review_clock else batch_size(a)


@kernel(nogil=False, **uncounted())
def label_and_learn(
    a: Arrays, sample: Reservoir, cells: np.ndarray, at: int, left: int, out: np.ndarray, detail: int
) -> tuple[int, int, int]:
    """Label records from `at` on, and learn each mini-batch that they complete, of which the first starts
    at 0 and lacks `left` records. Fills the columns of `out` up to `detail`, for none if it is negative.

    Gives the place up to which all is learned, the number of records read, and how many the open
    mini-batch lacks: 0 if it stopped for a birth or a review.
    """
    start, i = 0, 0
    while at < len(cells) and left != 0:
        if detail >= 0:
            at = answer(a, cells, at, out[i], detail)
        while cells[at] != END:
            at += 2
        at, i, left = at + TRAILER, i + 1, left - 1
        if left == 0:
            left, start = _learn_batch(a, sample, cells[start:at]), at
    return start, i, left
