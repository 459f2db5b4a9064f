"""GUDMM: a distance between the values of a feature, from how they occur with those of all features."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import entr

from stream_mcdc.core.jit import kernel
from stream_mcdc.core.tables import MISSING, tally
from stream_mcdc.paper.prototypes import Distinct, ModeClusterer, Solution

MAX_ITERATIONS = 100


class GUDMM(ModeClusterer):
    """k-modes under the generalised multi-aspect distance of Mousavi and Sehhati (2023).

    Two values of a feature are far apart if their rows together spread over many values of the features
    that depend on it. Its authors cluster the matrix of all pairs of rows spectrally; k-modes needs only a
    table for each feature. Time grows with the square of the number of features.

    As `MCDC(aggregator=GUDMM())` it is the MCDC paper's MCDC+G. Whole numbers are categories, other numbers
    are binned, and missing cells are skipped. The order of the rows does not matter.

    Parameters
    ----------
    n_clusters : int
    n_init : int
        Starts from spread-out rows. The one with the least total distance wins.
    random_state : int, generator or None

    Attributes
    ----------
    labels_, n_clusters_
    modes_ : array of shape (n_clusters_, columns)
        For each feature, the value with the least total distance to the cluster's.

    Examples
    --------
    >>> rows = [["a", "x", "p"]] * 3 + [["a", "x", "q"]] + [["b", "y", "q"]] * 4
    >>> model = GUDMM(n_clusters=2).fit(rows)
    >>> model.modes_[model.predict([["a", "x", "q"]])].tolist()
    [['a', 'x', 'p']]
    """

    def __init__(self, n_clusters: int = 8, *, n_init: int = 10, random_state: Any = 0) -> None:
        self.n_clusters = n_clusters
        self.n_init = n_init
        self.random_state = random_state

    def _solver(self, data: Distinct) -> Callable[[np.ndarray], Solution]:
        return partial(_k_modes, data, value_distances(data))


def value_distances(data: Distinct) -> list[np.ndarray]:
    """For each feature r, D_r[a, b] of its values in the order of `data.values`, times d / (d + 1)."""
    d, n = len(data.values), data.rows.weights.sum()
    sizes = np.array([len(own) for own in data.values])
    codes, feature_of = np.concatenate(data.values), np.repeat(np.arange(d), sizes)
    tables = []
    for r, own in enumerate(data.values):
        place = np.full(len(data.counts), -1)
        place[own] = np.arange(len(own))
        distances = np.zeros((len(own), len(own)))
        if len(own) > 1:
            joint = tally(data.rows, place[data.rows.codes[:, r]], len(own), len(place))[codes] / n
            weights = _dependence(joint, feature_of, d) / np.log(np.maximum(sizes, 2)) / (d + 1)
            _add_entropies(joint, weights[feature_of], distances, np.empty(len(own), np.int64))
            alone = weights[feature_of] @ entr(joint)
            distances += alone + alone[:, None]
            np.fill_diagonal(distances, 0)
        tables.append(distances)
    return tables


def _dependence(joint: np.ndarray, feature_of: np.ndarray, d: int) -> np.ndarray:
    """R[r, s] = I(r; s) / H(r) for each s, over the rows that have both. `joint` is [code, r's value]."""
    of_r = np.zeros((d, joint.shape[1]))
    np.add.at(of_r, feature_of, joint)
    present = np.maximum(of_r.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    shares = joint / present[feature_of]
    h_r = entr(of_r / present).sum(axis=1)
    h_r_given_s = np.bincount(feature_of, entr(shares).sum(axis=1) - entr(shares.sum(axis=1)), d)
    return np.divide(h_r - h_r_given_s, h_r, out=np.zeros(d), where=h_r > 0).clip(0, 1)


@kernel()
def _add_entropies(joint: np.ndarray, weights: np.ndarray, distances: np.ndarray, met: np.ndarray) -> None:
    """Adds how the entropy of two values pooled differs from the sum of their own.

    It differs only at values v that occur with both, so features with many values stay cheap.
    """
    for v in range(joint.shape[0]):
        n_met = 0
        for a in range(joint.shape[1]):
            x = joint[v, a]
            if x > 0:
                for b in met[:n_met]:
                    y = joint[v, b]
                    change = weights[v] * (x * math.log(x / (x + y)) + y * math.log(y / (x + y)))
                    distances[a, b] += change
                    distances[b, a] += change
                met[n_met] = a
                n_met += 1


def _k_modes(data: Distinct, tables: list[np.ndarray], modes: np.ndarray) -> Solution:
    """To a fixed point. An empty cluster takes the row that is served worst."""
    (codes, weights), k = data.rows, len(modes)
    modes, labels = modes.copy(), np.full(len(codes), -1)
    for _ in range(MAX_ITERATIONS + k):
        costs = _costs(data, tables, modes)
        distances = data.cells @ costs
        before, labels, losses = labels, distances.argmin(axis=1), weights * distances.min(axis=1)
        solution = Solution(modes.copy(), costs, float(losses.sum()))
        empty = np.flatnonzero(np.bincount(labels, minlength=k) == 0)
        if len(empty) and losses.any():
            modes[empty[0]] = data.as_modes(int(losses.argmax()))
        elif np.array_equal(labels, before):
            break
        else:
            counts = tally(data.rows, labels, k, len(data.counts))
            for r, own in enumerate(data.values):
                modes[:, r] = own[(tables[r] @ counts[own]).argmin(axis=0)] if len(own) else MISSING
    return solution


def _costs(data: Distinct, tables: list[np.ndarray], modes: np.ndarray) -> np.ndarray:
    costs = np.zeros((len(data.counts), len(modes)))
    for own, table, mode in zip(data.values, tables, modes.T, strict=True):
        if len(own):
            costs[own] = table[:, own.searchsorted(mode)]
    return costs
