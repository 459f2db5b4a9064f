"""Picking the most uniform set of nodes, from the finest level that has enough."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.errors import MCDCError
from stream_mcdc_connectors.nodes.reports import FREE, Record, as_number, as_text, comparable
from stream_mcdc_connectors.nodes.scheduling.conditions import Condition

_STEPS = 16  # into which a measured feature's range is cut, so that near values differ less than far ones
_OUTLIER_SHARE = 0.01
_STARTS = 16
_TIE = 1e-9
_SHOWN_REASONS = 6


class SelectionError(MCDCError):
    """There is no such set of nodes; the message says why."""


class Selection(NamedTuple):
    """Nodes for a task.

    Attributes
    ----------
    nodes : list of str
        Their names.
    level : int
        The level at which they are one group; 0 is the finest.
    uniformity : float
        The share of their hardware and versions in which two of them agree, on average. A difference that
        `Fleet.check` finds counts too.
    differences : dict
        For each field in which they differ, how many have each value ("" for none).
    """

    nodes: list[str]
    level: int
    uniformity: float
    differences: dict[str, dict[str, int]]


def qualifying(
    records: Mapping[str, Record],
    obstacles: Mapping[str, Sequence[str]],
    conditions: list[Condition],
    count: int,
) -> list[str]:
    """The nodes that meet all conditions and can take a job, if there are enough."""
    left, steps = list(records), [f"the fleet has {len(records):,}"]
    for condition in conditions:
        left = [node for node in left if condition.holds(records[node])]
        if not left and not any(map(condition.holds, records.values())):
            raise SelectionError(f"No node has {condition}. {condition.why_unmet(list(records.values()))}")
        steps.append(f"{len(left):,} of them with {condition}")
    if reasons := Counter(obstacles[node][0] for node in left if obstacles[node]):
        left = [node for node in left if not obstacles[node]]
        tally = ", ".join(f"{n:,} x {reason}" for reason, n in reasons.most_common(_SHOWN_REASONS) if reason)
        steps.append(f"{len(left):,} of them in service" + (f" (ruled out: {tally})" if tally else ""))
    usable = [node for node in left if all(condition.is_free(records[node]) for condition in conditions)]
    if len(usable) < len(left):
        steps.append(f"{len(usable):,} of them with that much free")
    if len(usable) < count:
        raise SelectionError(f"There are not enough nodes for a set of {count:,}: {', '.join(steps)}.")
    return usable


def busy_share(record: Record) -> float:
    """The largest share of its CPUs or GPUs that a node cannot give out."""
    pairs = (
        (as_number(record.get(FREE[name])), as_number(record.get(name))) for name in ("cpus", "gpu_count")
    )
    return max(
        (1 - math.ceil(free) / total for free, total in pairs if total and free is not None), default=0
    )


class Candidate(NamedTuple):
    node: str
    busy: float = 0
    is_odd: bool = False  # whether it differs from its twins


def most_uniform(
    features: Mapping[str, Record],
    measured: Collection[str],
    choice: Sequence[Candidate],
    levels: Iterable[tuple[int, Mapping[str, int]]],
    count: int,
    ignore_case: bool,
) -> Selection:
    """The best `count` of `choice`, from the first of `levels` at which one group has enough.

    `features` are those of the whole fleet, and each level gives every node's group.
    """
    choice = sorted(choice, key=lambda each: each.busy)
    codes, weights = _encode(list(features.values()), measured, ignore_case)
    row_of = {node: row for row, node in enumerate(features)}
    codes = codes[[row_of[each.node] for each in choice]]
    largest = level = 0
    for level, group_of in levels:
        groups: dict[int, list[int]] = {}
        for row, each in enumerate(choice):
            groups.setdefault(group_of[each.node], []).append(row)
        largest = max(map(len, groups.values()))
        sets = []
        for rows in (rows for rows in groups.values() if len(rows) >= count):
            # Odd nodes only fill up a set for which the group has too few others.
            usual = [row for row in rows if not choice[row].is_odd]
            pool, fixed = (usual, []) if len(usual) >= count else (rows, usual)
            busy = np.array([choice[row].busy for row in pool])
            kept = np.isin(pool, fixed)
            uniformity, chosen = _best_subset(codes[pool], weights, busy, kept, count)
            picked = [choice[pool[at]] for at in chosen]
            n_odd = sum(each.is_odd for each in picked)
            # Of equal sets, that of the smallest group leaves the large groups whole for large tasks.
            sets.append(((n_odd, -round(uniformity, 9), float(busy[chosen].sum()), len(rows)), picked))
        if sets:
            rank, picked = min(sets, key=lambda each: each[0])
            nodes = sorted((each.node for each in picked), key=row_of.__getitem__)
            return Selection(
                nodes, level, -rank[1], _differences([features[node] for node in nodes], ignore_case)
            )
    raise SelectionError(
        f"{len(choice):,} nodes qualify, but no {count:,} of them are alike: even at level {level}, "
        f"the largest group holds {largest:,} of them."
    )


def _encode(
    records: Sequence[Record], measured: Collection[str], ignore_case: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Codes [node, column], no two columns sharing one, and each column's weight.

    A measured feature becomes one column for each step that it may exceed, and these share its weight.
    """
    columns: list[np.ndarray] = []
    weights: list[float] = []
    for name in sorted(set().union(*records)):
        values = [comparable(record.get(name), ignore_case) for record in records]
        if name in measured:
            numbers = np.array(list(map(as_number, values)), np.float64)
            low, high = np.nanquantile(numbers / 2, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE])
            steps = np.linspace(low, high, _STEPS + 2)[1:-1]
            columns += [np.where(np.isnan(numbers), 2, numbers / 2 > step) for step in steps]
            weights += [1 / _STEPS] * _STEPS
        else:
            code_of = {value: code for code, value in enumerate(dict.fromkeys(values))}
            columns.append(np.array([code_of[value] for value in values]))
            weights.append(1.0)
    if not columns:
        return np.zeros((len(records), 1), np.int64), np.ones(1)
    codes = np.column_stack(columns)
    sizes = codes.max(axis=0) + 1
    return codes + (sizes.cumsum() - sizes), np.array(weights) / sum(weights)


def _best_subset(
    codes: np.ndarray, weights: np.ndarray, busy: np.ndarray, kept: np.ndarray, count: int
) -> tuple[float, np.ndarray]:
    """The rows that agree most, pair by pair. Finding the very best is NP-hard, so this is a local search.

    The rows are in the order of `busy`, and those marked in `kept` are in the set in any case.
    """
    if kept.any():
        nearest = _agreement(codes, weights, np.flatnonzero(kept))
        chosen = np.lexsort((-nearest, ~kept))[:count]
        return float(_agreement(codes, weights, chosen)[chosen].sum() - count) / (count * (count - 1)), chosen
    _, first, kind, copies = np.unique(
        codes, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if copies.max() >= count:
        enough = sorted(np.flatnonzero(copies >= count), key=lambda each: -copies[each])
        sets = (np.flatnonzero(kind == each)[:count] for each in enough)
        return 1.0, min(sets, key=lambda rows: busy[rows].sum())
    centrality = _agreement(codes, weights, np.arange(len(codes)))[first]
    starts = first[np.lexsort((-centrality, -copies))][:_STARTS]
    return max((_climb(codes, weights, start, count) for start in starts), key=lambda found: found[0])


def _agreement(codes: np.ndarray, weights: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Each row's agreement with the chosen rows, summed; a chosen row counts itself."""
    return np.asarray(np.bincount(codes[chosen].ravel(), minlength=codes.max() + 1)[codes] @ weights)


def _climb(codes: np.ndarray, weights: np.ndarray, start: int, count: int) -> tuple[float, np.ndarray]:
    """Gather the rows nearest to one, then those nearest to them, and so on; then trade single rows."""
    chosen, total = np.array([start]), -1.0
    agreement = _agreement(codes, weights, chosen)
    while True:
        nearest = np.argsort(-agreement, kind="stable")[:count]
        with_nearest = _agreement(codes, weights, nearest)
        if with_nearest[nearest].sum() <= total + _TIE:
            break
        chosen, agreement, total = nearest, with_nearest, with_nearest[nearest].sum()
    while True:
        weakest = int(agreement[chosen].argmin())
        rest = np.delete(chosen, weakest)
        with_rest = _agreement(codes, weights, rest)
        with_rest[rest] = -1
        if with_rest.max() <= with_rest[chosen[weakest]] + _TIE:
            return float(agreement[chosen].sum() - count) / (count * (count - 1)), chosen
        chosen = np.append(rest, with_rest.argmax())
        agreement = _agreement(codes, weights, chosen)


def _differences(records: Sequence[Record], ignore_case: bool) -> dict[str, dict[str, int]]:
    found = {}
    for name in sorted(set().union(*records)):
        spelling: dict[Any, str] = {}
        values = (record.get(name, "") for record in records)
        counts = Counter(spelling.setdefault(comparable(each, ignore_case), as_text(each)) for each in values)
        if len(counts) > 1:
            found[name] = dict(counts.most_common())
    return found
