"""Keeping records in the reservoir, so that small and silent groups keep their places."""

import math
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.arrays import CANDIDATE, Arrays, Reservoir
from stream_mcdc.core.incremental.cells import END, code_at
from stream_mcdc.core.jit import inlined, piece
from stream_mcdc.core.tables import MASS

_TOURNAMENT = 3  # rows are drawn, and the one from the most crowded table makes room
_LEAST_PLACES = 8  # that a table is taken to have, so that one which has lost its rows gets new ones


@inlined
def random_draw(run: Any, purpose: int) -> float:
    """A number in [0, 1) by the SplitMix64 hash of the record's number, so there is no state to keep."""
    x = (np.uint64(run.now * 8 + purpose) + np.uint64(run.seed)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (x >> np.uint64(11)) / 2.0**53


@inlined
def _is_drawn(a: Arrays, slot: int, weight: float, purpose: int) -> bool:
    places = max(a.micro[slot].n_sampled, _LEAST_PLACES)
    return random_draw(a.run[0], purpose) * a.counts[slot, MASS] < 2 * places * weight


@inlined
def hand_over(a: Arrays, sample: Reservoir, loser: int, heir: int) -> None:
    """Give one micro-cluster's rows to another.

    All of a candidate's records were kept. They are drawn again at the heir's rate, or odd records would
    pile up in its sample and look like groups.
    """
    run, (rows, codes, numbers), gone = a.run[0], sample, a.micro[loser]
    for i in range(run.n_sampled - 1 if gone.n_sampled else -1, -1, -1):
        if rows[i].owner == loser:
            if (
                gone.role != CANDIDATE
                or run.now <= len(rows)
                or _is_drawn(a, heir, rows[i].weight, 8 * i + 7)
            ):
                rows[i].owner = heir
                a.micro[heir].n_sampled += 1
            else:
                run.n_sampled -= 1
                rows[i] = rows[run.n_sampled]
                for j in range(codes.shape[1]):
                    codes[i, j], numbers[i, j] = codes[run.n_sampled, j], numbers[run.n_sampled, j]
    gone.n_sampled = 0


@piece
def maybe_keep(a: Arrays, sample: Reservoir, cells: np.ndarray, at: int, end: int, slot: int) -> None:
    """Offer a learned record to the reservoir. A table's share follows the square root of its weight."""
    run, rows, micro, i, weight = a.run[0], sample.rows, a.micro, a.run[0].n_sampled, cells[end + 1]
    if i < len(rows):
        run.n_sampled += 1
    elif not _is_drawn(a, slot, weight, 0):
        return
    else:
        most = -1.0
        for draw in range(_TOURNAMENT):
            j = int(random_draw(run, 1 + draw) * len(rows))
            owner = rows[j].owner
            crowding = (micro[owner].n_sampled - 1) / math.sqrt(a.counts[owner, MASS] + run.unit)
            if crowding > most or draw == 0:
                i, most = j, crowding
        micro[rows[i].owner].n_sampled -= 1
    rows[i].owner, rows[i].seen_at, rows[i].weight, rows[i].time = slot, run.now, weight, cells[end + 3]
    micro[slot].n_sampled += 1
    n, codes, numbers = 0, sample.codes, sample.numbers
    while cells[at] != END and n < codes.shape[1]:
        code = code_at(a, cells, at)
        if code:
            codes[i, n], numbers[i, n] = code, cells[at + 1] if cells[at + 1] == cells[at + 1] else 0.0
            n += 1
        at += 2
    for j in range(n, codes.shape[1]):
        codes[i, j], numbers[i, j] = 0, 0.0
