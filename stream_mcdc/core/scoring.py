"""Scoring rows against fixed clusters: a row's score is the sum of one table row for each of its values."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from stream_mcdc.core import lanes
from stream_mcdc.core.jit import inlined, kernel


class Scorer(NamedTuple):
    """One or more sets of clusters side by side, so that one pass over a row scores them all."""

    table: np.ndarray  # float32 [code + 1, padded clusters]: row 0 is zero, the last row is the bias
    starts: np.ndarray  # set j has the columns starts[j] to starts[j + 1]

    @classmethod
    def of(cls, scores: Sequence[np.ndarray]) -> "Scorer":
        """From arrays [code, cluster] whose row 0 holds each cluster's bias."""
        starts = [0, *accumulate(each.shape[1] for each in scores)]
        table = np.zeros((len(scores[0]) + 1, lanes.padded_size(starts[-1])), np.float32)
        for start, each in zip(starts, scores, strict=False):
            table[:-1, start : start + each.shape[1]] = each
        table[-1], table[0] = table[0], 0
        return cls(table, np.array(starts))

    def sets(self) -> list[np.ndarray]:
        """The arrays that `of` was given."""
        stacked = np.concatenate([self.table[-1:], self.table[1:-1]])
        return [stacked[:, start:stop] for start, stop in pairwise(self.starts)]

    def assign(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[set, row]: the best cluster of each set, and its score."""
        shape = (len(self.starts) - 1, len(codes))
        labels, best = np.empty(shape, np.int32), np.empty(shape, np.float32)
        _assign(codes, self.table, self.starts, labels, best, np.empty_like(self.table[:1]))
        return labels, best

    def scores(self, codes: np.ndarray) -> np.ndarray:
        """[row, cluster]: every score."""
        out = np.empty((len(codes), self.table.shape[1]), np.float32)
        _score_rows(codes, self.table, out)
        return out[:, : self.starts[-1]]


def softmax(scores: np.ndarray) -> np.ndarray:
    """Probabilities from log scores, along the last axis."""
    odds = np.exp(scores - scores.max(axis=-1, keepdims=True), dtype=np.float64)
    return odds / odds.sum(axis=-1, keepdims=True)


@inlined
def score_row(codes: np.ndarray, i: int, table: np.ndarray, out: np.ndarray, row: int) -> None:
    """Row i's score for every cluster, into out[row]."""
    for start in range(0, table.shape[1], lanes.LANES):
        total = lanes.load(table, table.shape[0] - 1, start)
        for r in range(codes.shape[1]):
            total = lanes.add(total, lanes.load(table, codes[i, r], start))
        lanes.store(out, row, start, total)


@kernel()
def _score_rows(codes: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for i in range(codes.shape[0]):
        score_row(codes, i, table, out, i)


@kernel()
def _assign(
    codes: np.ndarray,
    table: np.ndarray,
    starts: np.ndarray,
    labels: np.ndarray,
    best: np.ndarray,
    work: np.ndarray,
) -> None:
    for i in range(codes.shape[0]):
        score_row(codes, i, table, work, 0)
        for j in range(len(starts) - 1):
            winner = first = np.uint64(starts[j])
            top = work[0, first]
            for c in range(first + np.uint64(1), np.uint64(starts[j + 1])):
                winner = np.uint64(c) if work[0, c] > top else winner
                top = work[0, c] if work[0, c] > top else top
            labels[j, i], best[j, i] = winner - first, top
