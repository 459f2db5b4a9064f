"""What FKMAWCW and GUDMM share: a cluster is a mode, and a row's distance to it is a sum over values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array
from sklearn.base import ClusterMixin

from stream_mcdc.checks import check_whole, generator
from stream_mcdc.core.seeding import spread_seeds
from stream_mcdc.core.tables import MISSING, Rows, collapse, renumber, total_table
from stream_mcdc.encoding.settings import LEVEL_LABELS
from stream_mcdc.estimator import CategoricalEstimator
from stream_mcdc.inputs import read_training, warn_if_fewer


class Distinct(NamedTuple):
    """The distinct rows of a table."""

    rows: Rows
    cells: csr_array  # [row, code]: 1 where the row has that value
    counts: np.ndarray  # [code]
    values: list[np.ndarray]  # [feature]: the codes that occur

    @classmethod
    def of(cls, rows: Rows, feature_of: np.ndarray) -> "Distinct":
        counts = total_table(rows, len(feature_of))
        counts[MISSING] = 0
        values = [np.flatnonzero((feature_of == r) & (counts > 0)) for r in range(rows.codes.shape[1])]
        return cls(rows, indicators(rows.codes, len(feature_of)), counts, values)

    def as_modes(self, rows: np.ndarray | int) -> np.ndarray:
        """These rows, with the most frequent value in place of a missing one."""
        usual = [own[self.counts[own].argmax()] if len(own) else MISSING for own in self.values]
        return np.where(self.rows.codes[rows] == MISSING, usual, self.rows.codes[rows])


class Solution(NamedTuple):
    modes: np.ndarray  # [cluster, feature]: codes
    costs: np.ndarray  # [code, cluster]: what a value adds to a row's distance; 0 for a missing one
    loss: float
    weights: tuple[np.ndarray, ...] = ()  # whatever else the method learns of each cluster


def indicators(codes: np.ndarray, n_codes: int) -> csr_array:
    n, d = codes.shape
    return csr_array((np.ones(n * d), codes.ravel(), np.arange(n + 1) * d), shape=(n, n_codes))


class ModeClusterer(ClusterMixin, CategoricalEstimator, ABC):
    """Runs a method from several starts, on the distinct rows with their weights."""

    n_clusters: int
    n_init: int
    random_state: Any

    @abstractmethod
    def _solver(self, data: Distinct) -> Callable[[np.ndarray], Solution]:
        """The method, as a function of the modes that it starts from."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn the modes of the clusters.

        Parameters
        ----------
        X : data frame, array or list of dicts
        y : ignored
        sample_weight : array of shape (rows,), optional
            A row counts as that many repeats.

        Returns
        -------
        self
        """
        check_whole("n_clusters", self.n_clusters)
        check_whole("n_init", self.n_init)
        rng = generator(self.random_state)
        training = read_training(X, sample_weight, LEVEL_LABELS)
        rows, place = collapse(training.rows)
        data = Distinct.of(rows, training.book.feature_of)
        solve, k = self._solver(data), min(self.n_clusters, len(rows.codes))
        solutions = (solve(data.as_modes(spread_seeds(rows, k, rng))) for _ in range(self.n_init))
        best = min(solutions, key=lambda each: (-len(np.unique(nearest(data, each.costs))), each.loss))
        labels = nearest(data, best.costs)
        used = np.unique(labels)
        self._set_inputs(training.names, training.book)
        self._costs, self.n_clusters_ = best.costs[:, used], len(used)
        self.modes_ = self._by_column(np.fromiter(training.book.values, object)[best.modes[used]], None)
        self._keep_weights(*(each[used] for each in best.weights))
        weightless = self._distances(training.weightless).argmin(axis=1)
        self.labels_ = training.spread(renumber(labels)[0][place], weightless)
        warn_if_fewer(self.n_clusters_, self.n_clusters)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Label rows with their nearest cluster.

        Parameters
        ----------
        X : data frame, array or list of dicts
            Values and columns that the fit did not see are ignored.

        Returns
        -------
        array of shape (rows,)
        """
        codes = self._encode(X)
        return self._distances(codes).argmin(axis=1).astype(np.int32)

    def _distances(self, codes: np.ndarray) -> np.ndarray:
        return indicators(codes, len(self._costs)) @ self._costs

    def _keep_weights(self, *weights: np.ndarray) -> None:
        """Publish the solution's `weights`, if the method has any."""

    def _by_column(self, by_feature: np.ndarray, unused: Any) -> np.ndarray:
        """[cluster, column of the input], of which the id-like ones are no features."""
        table = np.full((len(by_feature), len(self._names)), unused, by_feature.dtype)
        table[:, [self._names.index(name) for name in self._book.features]] = by_feature
        return table


def nearest(data: Distinct, costs: np.ndarray) -> np.ndarray:
    return (data.cells @ costs).argmin(axis=1)
