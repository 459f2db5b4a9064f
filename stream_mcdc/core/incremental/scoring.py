"""A record's score in each table: the log of the size times its likelihood ratio to the base."""

import math
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.arrays import BARRED, ESCAPE, SCALE, Arrays
from stream_mcdc.core.incremental.cells import END, as_bool, as_int64, code_at, feature_at, read
from stream_mcdc.core.jit import inlined, kernel, piece
from stream_mcdc.core.special import log
from stream_mcdc.core.tables import MASS

_F = np.float32
# Ratios are multiplied four at a time before a logarithm is taken. Within these bounds a float32 holds that.
_FACTORS, _LEAST, _MOST = 4, _F(1e-9), _F(1e9)
_MANTISSA_BITS, _SQRT_HALF_BITS, _LOG_2 = 23, 0x3F3504F3, _F(math.log(2.0))


@inlined
def _log32(x: Any) -> Any:
    """As `special.log`, for float32."""
    bits = _F(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS)
    m = np.int32(bits - np.int32(exponent << _MANTISSA_BITS)).view(np.float32)
    s = (m - _F(1)) / (m + _F(1))
    z = s * s
    return _F(exponent) * _LOG_2 + s * (_F(2) + z * (_F(2 / 3) + z * _F(2 / 5)))


@inlined
def _multiply(a: Arrays, v: Any, k: Any) -> None:
    value, product = a.values[v], a.scores[1]
    inverse = _F(a.features[value.feature].base_total / value.base if value.base > 0 else 0.0)
    own, scale, escape = a.own[v], a.factors[SCALE, value.feature], a.factors[ESCAPE, value.feature]
    for c in range(k):
        product[c] *= min(max(own[c] * inverse * scale[c] + escape[c], _LEAST), _MOST)


@inlined
def _take_log(a: Arrays, weight: float, k: Any) -> None:
    total, product, factor = a.scores[0], a.scores[1], _F(weight)
    for c in range(k):
        total[c] += factor * _log32(product[c])
        product[c] = 1.0


@piece
def score(a: Arrays, codes: np.ndarray, shares: np.ndarray) -> int:
    """Put a record's scores into `a.scores[0]`, and give the best slot. `shares`, if any, weigh its cells."""
    k, total, product = np.uint64(a.run[0].n_slots), a.scores[0], a.scores[1]
    for c in range(k):
        total[c], product[c] = a.own[MASS, c], 1.0
    n_factors, common_weight = 0, 1.0
    for j in range(len(codes)):
        v = codes[j]
        feature = a.features[a.values[v].feature]
        weight = feature.weight * (shares[j] if len(shares) else 1.0)
        if feature.is_apart:
            for c in range(k):
                total[c] += _F(0.0) if a.own[v, c] > 0 else _F(BARRED)
        elif weight > 0 and not a.values[v].is_muted:
            if n_factors == _FACTORS or (n_factors and weight != common_weight):
                _take_log(a, common_weight, k)
                n_factors = 0
            _multiply(a, v, k)
            n_factors, common_weight = n_factors + 1, weight
    _take_log(a, common_weight, k)
    best, top = 0, _F(-np.inf)
    for c in range(k):
        if total[c] > top:
            best, top = as_int64(c), total[c]
    return best


@inlined
def score_record(a: Arrays, codes: np.ndarray) -> int:
    return score(a, codes, a.edges[:0])


@inlined
def best_slot(a: Arrays, cells: np.ndarray, at: int) -> tuple[int, int, int]:
    """The slot that answers, and what `read` gives. Values that were never seen say nothing of it."""
    n, end = read(a, cells, at, as_bool(True))
    return score_record(a, a.codes[:n]), n, end


@piece
def is_unexplained(a: Arrays, cells: np.ndarray, at: int, slot: int, has_scored_unseen: bool) -> bool:
    """Whether the record that was just scored belongs in a new table rather than in this one.

    It does if an empty table would score more, or if it fits far worse than this table's records usually do.
    """
    run, usual, own_score = a.run[0], a.micro[slot], float(a.scores[0, slot])
    while not has_scored_unseen and cells[at] != END:
        code = code_at(a, cells, at)
        r = feature_at(a, cells, at, code) if not code or a.values[code].total == 0 else -1
        if r >= 0 and a.features[r].total > 0:
            escape = float(a.factors[ESCAPE, r, slot])
            own_score += BARRED if a.features[r].is_apart else a.features[r].weight * log(escape)
        at += 2
    lack = usual.mean_fit - (own_score - a.own[MASS, slot])
    return own_score < 0 or (
        usual.n_fits > 0 and lack > run.margin + run.misfit * math.sqrt(usual.fit_variance)
    )


@kernel()
def mean_scores(a: Arrays, slot: int) -> np.ndarray:
    """What an average record of one micro-cluster scores in each."""
    counts, n = a.counts[slot], 0
    codes, shares = np.empty(a.run[0].n_codes, np.uint32), np.empty(a.run[0].n_codes)
    for v in range(1, len(codes)):
        if counts[v] > 0:
            codes[n], shares[n] = v, counts[v] / counts[MASS]
            n += 1
    score(a, codes[:n], shares[:n])
    return a.scores[0]
