"""What the micro-clusters say of one record: its label, how sure that is, and how unusual the record is."""

import math

import numpy as np

from stream_mcdc.core.incremental.arrays import CANDIDATE, LIVE, PRESENT, Arrays
from stream_mcdc.core.incremental.cells import END, TRAILER, as_bool, as_int64, code_at, feature_at
from stream_mcdc.core.incremental.scoring import best_slot, is_unexplained
from stream_mcdc.core.jit import kernel, piece, uncounted
from stream_mcdc.core.special import log

SLOT, VERSION, CONFIDENCE, KNOWN, SCORE = COLUMNS = range(5)  # of the answers
_LEAST_SURPRISE = 0.1  # nats added to a feature's usual surprise, which is 0 for a constant one
_HALF_UNUSUAL = 2.0  # times the usual surprise gives the score 0.5


@piece
def _confidence(a: Arrays, best: int) -> float:
    """The probability of the best slot's cluster, where a cluster scores what its best slot does."""
    micro, scores, labels, tops, n = a.micro, a.scores[0], a.codes, a.scores[1], 0
    for c in range(a.run[0].n_slots):
        if scores[c] > scores[best] - 20:
            label, j = np.uint32(micro[micro[c].answers_as].label), 0
            while j < n and labels[j] != label:
                j += 1
            tops[j] = scores[c] if j == n else max(tops[j], scores[c])
            labels[j], n = label, max(n, j + 1)
    total = 0.0
    for j in range(n):
        total += math.exp(tops[j] - scores[best])
    return 1.0 / max(total, 1.0) if a.run[0].now >= a.run[0].warm_after else 0.0


@kernel()
def beyond_range(number: float, low: float, high: float) -> float:
    """The log of how many times the known range a number lies outside it."""
    distance = max(number - high, low - number)
    return log(1.0 + min(distance / (high - low), 1e12)) if distance > 0 and high > low else 0.0


@piece
def _anomaly(a: Arrays, cells: np.ndarray, at: int, best: int) -> float:
    """From 0 to 1: how surprising the values are, and how far numbers lie out of range.

    A value's surprise is its negative log share in the stream, and the log of how many times more often the
    best micro-cluster should have had it by that share. It is divided by its feature's entropy, so that a
    rare value counts for little where most values are rare. A record with no known field is as surprising
    as a new value in a constant one.
    """
    values, features, run = a.values, a.features, a.run[0]
    total, weight, far = 0.0, 0.0, 0.0
    if a.micro[best].role == CANDIDATE and not run.is_migrated:  # its few odd records expect nothing
        best = a.micro[best].rival
    while cells[at] != END:
        code = code_at(a, cells, at)
        r = feature_at(a, cells, at, code)
        if r >= 0 and features[r].total > 0 and features[r].weight > 0 and not values[code].is_muted:
            feature, count = features[r], values[code].total if code else 0.0
            rarity = max(log((feature.total + run.unit) / (count if count > 0 else run.unit)), 0.0)
            expected = a.sums[PRESENT, r, best] * count / feature.total
            misfit = max(log((expected + run.unit) / (a.counts[best, code] + run.unit)), 0.0)
            own = feature.weight if run.is_migrated else feature.given_weight  # a copy, too, can be odd
            total += own * (rarity + misfit) / (feature.entropy + _LEAST_SURPRISE)
            weight += own
            if cells[at] == feature.first_bin and code:
                far = max(far, beyond_range(cells[at + 1], feature.low, feature.high))
        at += 2
    if weight <= 0:
        total, weight = 0.0 if run.is_migrated else log(1.0 + run.now), _LEAST_SURPRISE
    times_usual = total / weight + far
    return times_usual / (times_usual + _HALF_UNUSUAL)


@piece
def answer(a: Arrays, cells: np.ndarray, at: int, out: np.ndarray, detail: int) -> int:
    """Fill in the columns of one record's answer up to `detail`. Gives the place of its END."""
    best, n, end = best_slot(a, cells, at)
    out[SLOT], out[VERSION] = a.micro[best].answers_as, a.run[0].version
    if detail >= CONFIDENCE:
        out[CONFIDENCE] = _confidence(a, best)
    if detail >= KNOWN:
        is_live = n > 0 and a.micro[best].role == LIVE
        out[KNOWN] = is_live and not is_unexplained(a, cells, at, best, as_bool(False))
    if detail >= SCORE:
        out[SCORE] = _anomaly(a, cells, at, best)
    return end


@kernel(nogil=False, **uncounted())  # getting the GIL back would take longer than this does
def label_one(a: Arrays, cells: np.ndarray) -> int:
    return a.micro[a.micro[best_slot(a, cells, as_int64(0))[0]].answers_as].label


@kernel(nogil=False, **uncounted())
def score_one(a: Arrays, cells: np.ndarray) -> float:
    return _anomaly(a, cells, as_int64(0), best_slot(a, cells, as_int64(0))[0])


@kernel(**uncounted())
def read_records(a: Arrays, cells: np.ndarray, codes: np.ndarray, slots: np.ndarray) -> None:
    """Each record's seen values and best slot. The last one's scores stay in `a.scores`."""
    at = as_int64(0)
    for i in range(len(codes)):
        slots[i], n, end = best_slot(a, cells, at)
        at = end + TRAILER
        for j in range(min(n, codes.shape[1])):
            codes[i, j] = a.codes[j]
