"""Planted groups of many shapes, kept only where the model that made them can tell them apart."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.data import draw

GROUPS, COLUMNS = (2, 3, 5, 8, 20, 50, 100), (2, 3, 4, 6, 10, 30, 100)
VALUES, NOISE, SKEW = (2, 5, 20, 200, 1000), (0.0, 0.05, 0.2, 0.5), (0, 1)
LEAST_ARI = 0.9  # of the true model
SLACK = 0.1  # by which a learner may fall behind it


class Shape(NamedTuple):
    groups: int
    columns: int
    values: int
    noise: float
    skew: int  # a group's share falls with its rank to this power
    rows: np.ndarray
    truth: np.ndarray
    best: float  # the true model's score

    def is_found_by(self, labels: np.ndarray) -> bool:
        return _late_ari(self.truth, labels) >= self.best - SLACK


def _late_ari(truth: np.ndarray, labels: np.ndarray) -> float:
    return ari(truth[len(truth) // 2 :], labels[len(truth) // 2 :])


def shapes(seed: int, n_rows: int = 8000) -> Iterator[Shape]:
    """An endless series. Any two groups differ in at least two columns."""
    rng = np.random.default_rng(seed)
    while True:
        k, d, m, noise, skew = (rng.choice(each).item() for each in (GROUPS, COLUMNS, VALUES, NOISE, SKEW))
        modes, shares = rng.integers(m, size=(k, d)), np.arange(1.0, k + 1) ** -skew
        if (modes[:, None] != modes).sum(axis=2)[np.triu_indices(k, 1)].min() < 2:
            continue
        truth = rng.choice(k, n_rows, p=shares / shares.sum())
        rows = draw(modes, truth, noise, rng, m)
        odds = np.log(1 - noise + noise / m) - np.log(noise / m + 1e-12)  # of a cell that has the mode
        scores = np.column_stack([odds * (rows == mode).sum(axis=1) for mode in modes]) + np.log(shares)
        if (best := _late_ari(truth, scores.argmax(axis=1))) >= LEAST_ARI:
            yield Shape(k, d, m, noise, skew, np.char.add("v", rows.astype(str)), truth, best)
