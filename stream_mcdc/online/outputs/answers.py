"""What a stream model says of records: labels, levels and probabilities. Nothing here changes it."""

from typing import NamedTuple

import numpy as np

from stream_mcdc.core.incremental.answering import (
    COLUMNS,
    CONFIDENCE,
    KNOWN,
    SCORE,
    SLOT,
    VERSION,
    read_records,
)
from stream_mcdc.core.incremental.arrays import FREE
from stream_mcdc.core.incremental.cells import END
from stream_mcdc.online.state.model import MAX_CELLS, StreamState
from stream_mcdc.online.state.views import level_labels


class Labels(NamedTuple):
    """Answers for many records."""

    cluster: np.ndarray
    levels: np.ndarray  # [record, level], fine to coarse
    confidence: np.ndarray  # the probability of `cluster`


class _Answers(NamedTuple):
    cluster: np.ndarray
    levels: np.ndarray  # [record, level]; filled up with -1 where the model had fewer levels
    confidence: np.ndarray
    version: np.ndarray
    score: np.ndarray | None


class Answers(_Answers):
    """Answers for many records, each from the model as it was when the record came.

    They unpack into five arrays. The attribute `known` is False where a record fits no known cluster.
    """

    known: np.ndarray


class Collector:
    """Turns the kernel's answers, which name slots, into labels while those slots still mean the same."""

    def __init__(self, state: StreamState, detail: int) -> None:
        self._state, self.detail = state, detail
        self._parts: list[tuple[np.ndarray, np.ndarray, int]] = []

    def __call__(self, out: np.ndarray) -> None:
        if self.detail >= 0:
            labels, answer = level_labels(self._state)
            self._parts.append((out, labels.T[out[:, SLOT].astype(np.intp)], answer))

    def answers(self) -> Answers:
        if not self._parts:
            self(np.zeros((0, len(COLUMNS))))
        out = np.concatenate([part for part, _, _ in self._parts])
        levels, start = np.full((len(out), max(each.shape[1] for _, each, _ in self._parts)), -1), 0
        for _, each, _ in self._parts:
            levels[start : start + len(each), : each.shape[1]] = each
            start += len(each)
        cluster = np.concatenate([each[:, answer] for _, each, answer in self._parts])
        score = out[:, SCORE].copy() if self.detail >= SCORE else None
        answers = Answers(cluster, levels, out[:, CONFIDENCE].copy(), out[:, VERSION].astype(np.int64), score)
        answers.known = out[:, KNOWN] > 0
        return answers


def read_cells(state: StreamState, cells: bytes, n: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The seen values and the best slot of n records."""
    flat = np.frombuffer(bytearray(cells))
    width = np.diff(np.r_[0, np.flatnonzero(flat[::2] == END)]).max(initial=0)
    codes, slots = np.zeros((n, min(width, MAX_CELLS)), np.int32), np.zeros(n, np.int32)
    state.call(read_records, flat, codes, slots)
    return codes, slots


def levels_of(state: StreamState, cells: bytes) -> list[int]:
    return level_labels(state)[0][:, read_cells(state, cells)[1][0]].tolist()


def probabilities(state: StreamState, cells: bytes) -> dict[int, float]:
    """Of one record, by cluster id. A cluster scores what its best micro-cluster does."""
    read_cells(state, cells)
    used, ids = np.flatnonzero(state.micro["role"] != FREE), sorted(state.identity.ids)
    scores = np.full(len(ids), -np.inf)
    labels = state.micro["label"][state.micro["answers_as"][used]]
    np.maximum.at(scores, np.searchsorted(ids, labels), state.arrays.scores[0, used])
    odds = np.exp(scores - scores.max(initial=-np.inf))
    return dict(zip(ids, (odds / odds.sum()).tolist(), strict=True)) or {0: 1.0}
