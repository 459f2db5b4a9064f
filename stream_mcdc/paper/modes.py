"""CAME's algorithm: k-modes on a table of level labels, with a learned weight for each level."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stream_mcdc.core.seeding import dense_seeds
from stream_mcdc.core.tables import Rows, code_dtype, collapse, renumber

MAX_ROUNDS = 100
HUANG_EXPONENT = 2.0

# From each level's weight of rows that agree with their mode, and the weight of all rows.
WeightRule = Callable[[np.ndarray, float], np.ndarray]


class Modes(NamedTuple):
    """Prototype rows of level labels. A row belongs to the prototype that it agrees with most."""

    modes: np.ndarray  # [prototype, level]
    theta: np.ndarray  # [level]: what a mismatch costs

    def distances(self, levels: np.ndarray) -> np.ndarray:
        """[row, prototype]: the weighted Hamming distance of Eq. 20."""
        total = np.zeros((len(levels), len(self.modes)))
        for r, weight in enumerate(self.theta):
            total += weight * (levels[:, r, None] != self.modes[:, r])
        return total


def shares_of(agreement: np.ndarray) -> np.ndarray:
    """Each row scaled to sum to 1. A row that agrees with no mode is shared equally."""
    agreement = np.where(agreement.max(axis=1, keepdims=True) > 1e-12, np.maximum(agreement, 0), 1.0)
    return agreement / agreement.sum(axis=1, keepdims=True)


def agreement_weights(agreeing: np.ndarray, total: float) -> np.ndarray:
    """Eq. 21."""
    return agreeing / agreeing.sum()


def huang_weights(agreeing: np.ndarray, total: float) -> np.ndarray:
    """The weights of Huang et al. (2005) that minimise sum_r w_r^beta D_r, raised to beta.

    D_r is the weight of the rows that differ from their mode, plus one: a level that fits perfectly
    would otherwise take all the weight. A constant in D_r keeps the proof of convergence.
    """
    inverse = (total - agreeing + 1) ** (-1 / (HUANG_EXPONENT - 1))
    theta = inverse**HUANG_EXPONENT
    return theta / theta.sum()


def equal_weights(agreeing: np.ndarray, total: float) -> np.ndarray:
    return np.full(len(agreeing), 1 / len(agreeing))


def aggregate(
    levels: np.ndarray, weights: np.ndarray, k: int, rule: WeightRule = agreement_weights
) -> tuple[np.ndarray, Modes]:
    """Algorithm 2 on `levels[row, level]`, whose labels count from 0. Gives labels and their modes.

    There are fewer than k clusters only if there are fewer than k distinct rows.
    """
    sizes = levels.max(axis=0) + 1
    offsets = np.cumsum(sizes) - sizes + 1
    feature_of = np.repeat(np.r_[0, np.arange(len(sizes))], np.r_[1, sizes]).astype(np.int32)
    rows = Rows(np.ascontiguousarray(levels + offsets, code_dtype(len(feature_of))), weights)
    (codes, weights), place = collapse(rows)
    table = codes - offsets
    k = min(k, len(table))
    model = Modes(table[place[dense_seeds(rows, k, feature_of)]], np.ones(len(sizes)))
    labels = np.full(len(table), -1)
    for _ in range(MAX_ROUNDS):
        before = labels
        labels, model = _k_modes(table, weights, model)
        if np.array_equal(labels, before):
            break
        agreeing = (weights[:, None] * (table == model.modes[labels])).sum(axis=0)
        model = Modes(model.modes, rule(agreeing, float(weights.sum())))
    labels = model.distances(table).argmin(axis=1)
    return renumber(labels)[0][place], Modes(model.modes[np.unique(labels)], model.theta)


def _k_modes(table: np.ndarray, weights: np.ndarray, model: Modes) -> tuple[np.ndarray, Modes]:
    """To a fixed point. The smallest label wins ties; an empty cluster takes the worst-served row."""
    k, labels = len(model.modes), np.full(len(table), -1)
    for _ in range(MAX_ROUNDS + k):
        distances = model.distances(table)
        before, labels = labels, distances.argmin(axis=1)
        empty = np.flatnonzero(np.bincount(labels, minlength=k) == 0)
        if len(empty):
            model.modes[empty[0]] = table[(weights * distances.min(axis=1)).argmax()]
            continue
        if np.array_equal(labels, before):
            break
        for r, level in enumerate(table.T):
            size = int(level.max()) + 1
            model.modes[:, r] = np.bincount(labels * size + level, weights, k * size).reshape(k, -1).argmax(1)
    return labels, model
