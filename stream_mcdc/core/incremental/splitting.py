"""Finding the distinct groups among the sampled rows of one micro-cluster."""

import numpy as np

from stream_mcdc.core.incremental.arrays import BARRED, ESCAPE, NOBODY, SLOT_BLOCK, Arrays
from stream_mcdc.core.incremental.cells import as_bool
from stream_mcdc.core.incremental.counting import add_record, add_table, compare
from stream_mcdc.core.incremental.scoring import score_record
from stream_mcdc.core.jit import inlined, kernel, piece
from stream_mcdc.core.special import log
from stream_mcdc.core.tables import MASS

MAX_PARTS = SLOT_BLOCK


@inlined
def _cells(row: np.ndarray) -> np.ndarray:
    n = len(row)
    while n > 0 and row[n - 1] == 0:
        n -= 1
    return row[:n]


@kernel()
def _small_arrays(a: Arrays, codes: np.ndarray) -> tuple[Arrays, np.ndarray]:
    """Empty tables for just the values in these rows, and the rows in their codes. The base stays."""
    small_code, rows, n = np.zeros(a.run[0].n_codes, np.uint32), np.zeros(codes.shape, np.uint32), 1
    values = np.empty(min(3 * codes.size + 1, len(small_code)), a.values.dtype)
    values[0] = a.values[0]
    for i in range(len(codes)):
        for j in range(len(_cells(codes[i]))):
            v = np.uint32(codes[i, j])
            if not small_code[v] or a.values[v].spread > 0:
                for u in (v, a.values[v].below, a.values[v].above):
                    if u and not small_code[u]:
                        small_code[u], values[n] = n, a.values[u]
                        n += 1
            rows[i, j] = small_code[v]
    for value in values[:n]:
        value.below, value.above = small_code[value.below], small_code[value.above]
    run, d = np.empty(1, a.run.dtype), a.run[0].n_features
    run[0] = a.run[0]
    run[0].n_codes, run[0].n_slots = n, MAX_PARTS
    own, factors = np.zeros((n, MAX_PARTS), np.float32), np.zeros((2, d, MAX_PARTS), np.float32)
    for c in range(MAX_PARTS):
        own[MASS, c] = NOBODY
        for r in range(d):
            factors[ESCAPE, r, c] = 1.0
    counts, sums = np.zeros((MAX_PARTS, n)), np.zeros((2, d, MAX_PARTS))
    return Arrays(
        counts, own, sums, factors, values, a.features, a.edges, a.micro, run, a.codes, a.scores
    ), rows


@kernel()
def _seed(t: Arrays, rows: np.ndarray, parts: np.ndarray, draws: np.ndarray) -> None:
    """Start a part from one row for each draw, as k-means++ does. Ids and muted values do not count."""
    n, seed = len(rows), 0
    nearest, has = np.full(n, np.inf), np.zeros(t.run[0].n_codes, np.bool_)
    counts_for = np.zeros(len(has))
    for v in range(1, len(has)):
        counts_for[v] = 0.0 if t.values[v].is_muted else t.features[t.values[v].feature].weight
    for part in range(len(draws)):
        parts[seed], total = part, 0.0
        for v in rows[seed]:
            has[v] = True
        for i in range(n):
            distance = 0.0
            for v in rows[i]:
                distance += 0.0 if has[v] else counts_for[v]
            nearest[i] = min(nearest[i], distance * distance)
            total += nearest[i]
        for v in rows[seed]:
            has[v] = False
        if total == 0:
            return
        seed, left = -1, draws[part] * total
        while left >= 0 and seed < n - 1:
            seed += 1
            left -= nearest[seed]


@piece
def _reassign(
    t: Arrays, rows: np.ndarray, weights: np.ndarray, parts: np.ndarray, rivals: np.ndarray, is_first: bool
) -> None:
    """One pass in which each row leaves its part and joins the likeliest. The first places the new rows."""
    for c in range(MAX_PARTS):
        mass = t.counts[c, MASS] / t.run[0].unit
        t.own[MASS, c] = NOBODY if mass < 1e-6 else 0.0 if is_first else log(mass)
        for other in range(MAX_PARTS):
            rivals[c, other] = 0.0
    for i in range(len(rows)):
        if is_first and parts[i] >= 0:
            continue
        codes = _cells(rows[i])
        if parts[i] >= 0:
            add_record(t, codes, parts[i], -weights[i])
            if t.counts[parts[i], MASS] < 1e-6 * weights[i]:
                t.own[MASS, parts[i]] = NOBODY
        parts[i] = best = score_record(t, codes)
        second, top = best, BARRED / 2
        for c in range(MAX_PARTS):
            if c != best and t.scores[0, c] > top:
                second, top = c, t.scores[0, c]
        rivals[best, second] += 1
        add_record(t, codes, best, weights[i])


@kernel()
def _merge_alike(t: Arrays, parts: np.ndarray, rivals: np.ndarray, price: float) -> int:
    """Merge parts, the smallest first, with their usual rival unless they are distinct. Gives how many."""
    sizes, is_done = np.zeros(MAX_PARTS), np.zeros(MAX_PARTS, np.bool_)
    has_grown, n_merged = np.zeros(MAX_PARTS, np.bool_), 0
    for part in parts:
        sizes[part] += 1
    for _ in range(MAX_PARTS):
        one, other = -1, -1
        for c in range(MAX_PARTS):
            if sizes[c] and not is_done[c] and (one < 0 or sizes[c] < sizes[one]):
                one = c
        for c in range(MAX_PARTS if one >= 0 else 0):
            if sizes[c] and c != one and (other < 0 or rivals[one, c] > rivals[one, other]):
                other = c
        if other < 0:
            break
        is_done[one] = True
        if has_grown[other] and sizes[one] > 1:
            continue  # it is judged after the next pass, which shows what the merged part is like
        if (
            sizes[one] < 2
            or compare(t, t.counts[one], t.counts[other], price, t.run[0].margin, t.run[0].chance) <= 0
        ):
            add_table(t, one, other)
            for i in range(len(parts)):
                parts[i] = other if parts[i] == one else parts[i]
            sizes[other], sizes[one] = sizes[other] + sizes[one], 0
            has_grown[other] = is_done[other] = True
            n_merged += 1
    return n_merged


@kernel()
def find_parts(
    a: Arrays, codes: np.ndarray, weights: np.ndarray, parts: np.ndarray, draws: np.ndarray, price: float
) -> None:
    """Change `parts` into groups of which each is distinct from its rival, by competition and merging.

    They start as given, or with `draws` from that many seeds. Halving would not do: two halves of many
    groups hardly differ, though any two of the groups do. With an infinite negative `price`, the seeds stand.
    """
    t, rows = _small_arrays(a, codes)
    rivals = np.zeros((MAX_PARTS, MAX_PARTS))
    _seed(t, rows, parts, draws)
    for i in range(len(rows)):
        if parts[i] >= 0:
            add_record(t, _cells(rows[i]), parts[i], weights[i])
    _reassign(t, rows, weights, parts, rivals, as_bool(True))
    while price > -np.inf and parts.min() < parts.max():
        _reassign(t, rows, weights, parts, rivals, as_bool(False))
        if not _merge_alike(t, parts, rivals, price):
            break


@kernel()
def best_among(a: Arrays, codes: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """For each sampled row, the likeliest of these slots."""
    best = np.empty(len(codes), np.int64)
    for i in range(len(codes)):
        cells = _cells(codes[i])
        for j in range(len(cells)):
            a.codes[j] = cells[j]
        score_record(a, a.codes[: len(cells)])
        best[i] = slots[0]
        for slot in slots:
            best[i] = slot if a.scores[0, slot] > a.scores[0, best[i]] else best[i]
    return best
