"""A pass over all rows, block by block. What it learns of each block adds up, here or across machines."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from stream_mcdc.core.mixture import expected_counts, likelihood_and_entropy, misfit, worst
from stream_mcdc.core.scoring import Scorer
from stream_mcdc.core.tables import Rows, code_dtype, collapse, summed, tally

MISFITS = 512
# Blocks do not depend on the number of threads, so neither do sums.
_BLOCK_CELLS = 2**19
_MIN_BLOCK_ROWS = 4096

Result = TypeVar("Result")


class Plan(NamedTuple):
    """What a pass is to do: label each row in every set of `scorer`, and count."""

    scorer: Scorer
    surprise: np.ndarray | None = None  # with it, keep the rows that fit the first set worst
    shares_rows: bool = False  # count a row for each cluster of the only set by its probability, as EM does
    measuring_step: int = 0  # measure the likelihood on one row in so many; with 0, on none


class PassResult(NamedTuple):
    tables: list[np.ndarray]  # for each set
    overlaps: list[np.ndarray]  # [cluster of a set, cluster of the next]: the weight that they share
    misfits: Rows
    misfit: np.ndarray
    # [set, 3]: the log likelihood, the entropy of the memberships and the weight of the measured rows
    measured: np.ndarray | float = 0.0


def count(
    rows: Rows, labels: Sequence[np.ndarray] | np.ndarray, sizes: Sequence[int], n_codes: int
) -> PassResult:
    """The tables and overlaps of rows whose labels in each set are known."""
    # Levels nearly nest, so the rows fall into few cells with the same labels throughout: count those once.
    cells, cell_labels = labels[0], [np.arange(sizes[0])]
    for each, k in zip(labels[1:], sizes[1:], strict=True):
        pairs = cells * k + each
        used = np.bincount(pairs) > 0
        cells, (earlier, own) = (
            (np.cumsum(used, dtype=np.int32) - 1)[pairs],
            np.divmod(np.flatnonzero(used), k),
        )
        cell_labels = [*(level[earlier] for level in cell_labels), own]
    if len(cell_labels[0]) * n_codes < rows.codes.size:  # adding up tables is less work than counting rows
        by_cell = tally(rows, cells, len(cell_labels[0]), n_codes)
        tables = [summed(by_cell, each, k) for each, k in zip(cell_labels, sizes, strict=True)]
    else:
        tables = [tally(rows, each, k, n_codes) for each, k in zip(labels, sizes, strict=True)]
    weights = np.bincount(cells, rows.weights, len(cell_labels[0]))
    overlaps = [
        overlap(cell_labels[j], cell_labels[j + 1], sizes[j : j + 2], weights) for j in range(len(sizes) - 1)
    ]
    return PassResult(tables, overlaps, rows.take(np.arange(0)), np.empty(0))


def overlap(fine: np.ndarray, coarse: np.ndarray, sizes: Sequence[int], weights: np.ndarray) -> np.ndarray:
    return np.bincount(fine * sizes[1] + coarse, weights, sizes[0] * sizes[1]).reshape(sizes)


def visit_block(rows: Rows, plan: Plan) -> tuple[PassResult, np.ndarray]:
    """One block's result, and its labels [set, row]."""
    labels, _ = plan.scorer.assign(rows.codes)
    result = count(rows, labels, np.diff(plan.scorer.starts).tolist(), len(plan.scorer.table) - 1)
    if plan.shares_rows:
        result = result._replace(tables=[expected_counts(rows, plan.scorer)])
    if plan.measuring_step:
        result = result._replace(measured=measure(rows, plan.scorer, plan.measuring_step))
    if plan.surprise is not None:
        misfits = misfit(rows.codes, labels[0], plan.surprise)
        kept = worst(misfits, MISFITS)
        result = result._replace(misfits=rows.take(kept), misfit=misfits[kept])
    return result, labels


def measure(rows: Rows, scorer: Scorer, step: int) -> np.ndarray:
    """The `measured` of a `PassResult`."""
    part = rows.take(np.arange(0, len(rows.codes), step))
    return np.c_[likelihood_and_entropy(part, scorer), np.full(len(scorer.starts) - 1, part.weights.sum())]


def combine(a: PassResult, b: PassResult) -> PassResult:
    """The result of two blocks together."""
    misfits = np.concatenate([a.misfit, b.misfit])
    kept = worst(misfits, MISFITS)
    return PassResult(
        [x + y for x, y in zip(a.tables, b.tables, strict=True)],
        [x + y for x, y in zip(a.overlaps, b.overlaps, strict=True)],
        Rows.joined([a.misfits, b.misfits]).take(kept),
        misfits[kept],
        a.measured + b.measured,
    )


def one_of_each(rows: Rows, columns: np.ndarray) -> Rows:
    """The first row with each combination of codes in these columns."""
    place = collapse(Rows(rows.codes[:, columns], rows.weights))[1]
    return rows.take(np.unique(place, return_index=True)[1])


class Source(Protocol):
    """Encoded rows, wherever they lie."""

    @property
    def n_rows(self) -> int: ...

    def sample(self, size: int, rng: np.random.Generator) -> Rows:
        """`size` rows that stand for all, with weights of about 1; all rows if there are no more."""

    def combinations(self, columns: np.ndarray) -> Rows:
        """`one_of_each` for all rows."""

    def run_pass(self, plan: Plan) -> PassResult: ...


class InMemory:
    """Rows in one array, visited by several threads. It keeps the labels of the last pass.

    The codes may be single bytes, and the weights one repeated number: a block is widened when it is used.
    """

    def __init__(self, rows: Rows, n_jobs: int | None) -> None:
        self.rows, self.n_jobs = rows, n_jobs
        self.labels = np.empty((0, self.n_rows), np.int32)

    @property
    def n_rows(self) -> int:
        return len(self.rows.codes)

    def _take(self, index: np.ndarray | slice) -> Rows:
        codes, weights = self.rows.take(index)
        return Rows(codes.astype(np.promote_types(codes.dtype, code_dtype(0)), copy=False), weights.copy())

    def sample(self, size: int, rng: np.random.Generator) -> Rows:
        weights = self.rows.weights
        if self.n_rows <= size:
            return self._take(slice(None))
        if weights.min() == weights.max():
            return Rows(self._take(rng.choice(self.n_rows, size, replace=False)).codes, np.ones(size))
        # Priority sampling: heavy rows are all taken, and a light one stands for the threshold's weight.
        priority = weights / (1 - rng.random(self.n_rows))
        kept = worst(priority, size)
        threshold = priority[kept].min()
        return Rows(self._take(kept).codes, np.maximum(weights[kept], threshold) / max(threshold, 1))

    def combinations(self, columns: np.ndarray) -> Rows:
        return InMemory(one_of_each(self.rows, columns), 1)._take(slice(None))

    def run_pass(self, plan: Plan) -> PassResult:
        if len(self.labels) != len(plan.scorer.starts) - 1:
            self.labels = np.empty((len(plan.scorer.starts) - 1, self.n_rows), np.int32)

        def visit(block: slice) -> PassResult:
            result, self.labels[:, block] = visit_block(self._take(block), plan)
            return result

        return reduce(combine, in_blocks(visit, self.rows.codes.shape, self.n_jobs, plan.scorer.table.size))


def in_blocks(
    visit: Callable[[slice], Result], shape: tuple[int, ...], n_jobs: int | None, result_size: int = 0
) -> Iterable[Result]:
    """`visit` each block of a table's rows; the results come in order. `n_jobs` None or -1 is all cores.

    A block has at least as many cells as its result has numbers, or adding up results would be the main work.
    """
    step = max(_MIN_BLOCK_ROWS, max(_BLOCK_CELLS, result_size) // max(shape[1], 1))
    blocks = [slice(start, start + step) for start in range(0, max(shape[0], 1), step)]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = min(len(blocks), cores if n_jobs is None else n_jobs if n_jobs > 0 else cores + 1 + n_jobs)
    if threads <= 1:
        yield from map(visit, blocks)
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield from pool.map(visit, blocks)
