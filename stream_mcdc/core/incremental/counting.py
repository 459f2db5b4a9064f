"""Changing the count tables, and with them all that scoring reads."""

from typing import Any

import numpy as np

from stream_mcdc.core.distinction import base_of, discounted, distinction
from stream_mcdc.core.incremental.arrays import (
    CANDIDATE,
    DISTINCT,
    ESCAPE,
    FREE,
    NOBODY,
    PRESENT,
    SCALE,
    SLOT_BLOCK,
    Arrays,
    Reservoir,
)
from stream_mcdc.core.incremental.cells import as_bool
from stream_mcdc.core.incremental.sampling import hand_over
from stream_mcdc.core.jit import inlined, kernel, piece, uncounted
from stream_mcdc.core.special import log
from stream_mcdc.core.tables import MASS


@inlined
def _set_own(a: Arrays, slot: int, v: Any, feature: Any, unit: float) -> None:
    value, own = a.values[v], discounted(a.counts[slot, v], feature, unit)
    if value.spread > 0:
        below = discounted(a.counts[slot, value.below], feature, unit)
        own += value.spread * (below + discounted(a.counts[slot, value.above], feature, unit) - 2 * own)
    a.own[v, slot] = own


@inlined
def _set_factors(a: Arrays, slot: int, r: Any) -> None:
    feature = a.features[r]
    scale = 1.0 / (a.sums[PRESENT, r, slot] + feature.strength)
    a.factors[SCALE, r, slot] = scale
    a.factors[ESCAPE, r, slot] = (feature.strength + feature.discount * a.sums[DISTINCT, r, slot]) * scale


@inlined
def set_log_size(a: Arrays, slot: int) -> None:
    micro = a.micro[slot]
    a.own[MASS, slot] = log(max(micro.size / a.run[0].unit, 1.0)) if micro.role != FREE else NOBODY


@inlined
def _add_count(a: Arrays, slot: int, v: Any, weight: float) -> None:
    value, unit = a.values[v], a.run[0].unit
    feature, before = a.features[value.feature], a.counts[slot, v]
    a.counts[slot, v] = after = max(before + weight, 0.0)
    a.sums[PRESENT, value.feature, slot] += weight
    a.sums[DISTINCT, value.feature, slot] += min(after, unit) - min(before, unit)
    _set_own(a, slot, v, feature, unit)
    if value.spread > 0:
        _set_own(a, slot, value.below, feature, unit)
        _set_own(a, slot, value.above, feature, unit)


@piece
def add_record(a: Arrays, codes: np.ndarray, slot: int, weight: float) -> None:
    """Add a record to a table, or with a negative weight take it out."""
    a.counts[slot, MASS] += weight
    for v in codes:
        _add_count(a, slot, v, weight)
        _set_factors(a, slot, a.values[v].feature)


@inlined
def _add_total(value: Any, feature: Any, weight: float, unit: float) -> None:
    value.total += weight
    base = base_of(value.total, unit)
    feature.base_total, value.base = feature.base_total + (base - value.base), base


@inlined
def add_to_base(a: Arrays, codes: np.ndarray, weight: float) -> None:
    for v in codes:
        value, unit = a.values[v], a.run[0].unit
        feature = a.features[value.feature]
        feature.total += weight
        _add_total(value, feature, weight * (1 - 2 * value.spread), unit)
        if value.spread > 0:
            _add_total(a.values[value.below], feature, weight * value.spread, unit)
            _add_total(a.values[value.above], feature, weight * value.spread, unit)


@piece
def add_table(a: Arrays, source: int, target: int) -> None:
    """Move all counts of one table to another."""
    run, moved = a.run[0], a.counts[source]
    a.counts[target, MASS] += moved[MASS]
    moved[MASS] = 0.0
    for v in range(np.uint32(1), np.uint32(run.n_codes)):
        if moved[v] > 0:
            _add_count(a, target, v, moved[v])
            moved[v] = a.own[v, source] = 0.0
            if a.values[v].spread > 0:
                a.own[a.values[v].below, source] = a.own[a.values[v].above, source] = 0.0
    for r in range(run.n_features):
        if a.sums[PRESENT, r, source] != 0:
            a.sums[PRESENT, r, source] = a.sums[DISTINCT, r, source] = 0.0
            _set_factors(a, source, r)
            _set_factors(a, target, r)


@kernel(**uncounted())
def absorb(a: Arrays, sample: Reservoir, loser: int, heir: int) -> None:
    """Add one micro-cluster to another, with its rows in the reservoir, and free its slot."""
    add_table(a, loser, heir)
    hand_over(a, sample, loser, heir)
    gone, kept = a.micro[loser], a.micro[heir]
    kept.size, kept.recent = kept.size + gone.size, kept.recent + gone.recent
    kept.n_records += gone.n_records
    if gone.role != CANDIDATE:  # an odd record from long ago does not date a new group
        kept.first_seen, kept.first_time = (
            min(kept.first_seen, gone.first_seen),
            min(kept.first_time, gone.first_time),
        )
    kept.last_seen, kept.last_time = max(kept.last_seen, gone.last_seen), max(kept.last_time, gone.last_time)
    kept.idle = min(kept.idle, gone.idle)
    gone.role = FREE
    set_log_size(a, heir)
    set_log_size(a, loser)


@kernel(**uncounted())
def compare(
    a: Arrays, one: np.ndarray, other: np.ndarray, price: float, margin: float, chance: float
) -> float:
    """`distinction` of two tables, under the stream's base."""
    run = a.run[0]
    return distinction(
        one, other, a.values[: run.n_codes], a.features[: run.n_features], run.unit, price, margin, chance
    )


@kernel(**uncounted())
def refresh(a: Arrays, slot: int, recount: bool) -> None:
    """Work out what scoring reads of a table that was changed as a whole. Without `recount`, `sums` stand."""
    run, counts = a.run[0], a.counts[slot]
    for r in range(run.n_features if recount else 0):
        a.sums[PRESENT, r, slot] = a.sums[DISTINCT, r, slot] = 0.0
    for v in range(np.uint32(1), np.uint32(run.n_codes)):
        if counts[v] > 0:
            value = a.values[v]
            feature = a.features[value.feature]
            if recount:
                a.sums[PRESENT, value.feature, slot] += counts[v]
                a.sums[DISTINCT, value.feature, slot] += min(counts[v], run.unit)
            _set_own(a, slot, v, feature, run.unit)
            if value.spread > 0:
                _set_own(a, slot, value.below, feature, run.unit)
                _set_own(a, slot, value.above, feature, run.unit)
    for r in range(run.n_features):
        _set_factors(a, slot, r)
    set_log_size(a, slot)
    if a.micro[slot].role != FREE:
        run.n_slots = max(run.n_slots, (slot // SLOT_BLOCK + 1) * SLOT_BLOCK)


@kernel()
def renew(a: Arrays, kept: np.ndarray) -> None:
    """Multiply each table by its entry of `kept`, and work out the base and all else afresh."""
    run, values, features = a.run[0], a.values, a.features
    totals = np.zeros(run.n_codes)
    run.n_slots = SLOT_BLOCK
    for slot in range(len(a.micro)):
        if a.micro[slot].role != FREE:
            counts, factor = a.counts[slot], kept[slot]
            for v in range(np.uint32(run.n_codes)):
                counts[v] *= factor
                totals[v] += counts[v]
            refresh(a, slot, as_bool(True))
    for r in range(run.n_features):
        features[r].total, features[r].entropy, features[r].base_total = 0.0, 0.0, 1.0
    for v in range(1, run.n_codes):
        value, own = values[v], totals[v]
        value.total = own + value.spread * (totals[value.below] + totals[value.above] - 2 * own)
        value.base = base_of(value.total, run.unit)
        features[value.feature].total += own
        features[value.feature].base_total += value.base
    for v in range(1, run.n_codes):
        if totals[v] > 0:
            feature = features[values[v].feature]
            feature.entropy -= totals[v] / feature.total * log(max(values[v].total / feature.total, 1e-300))
