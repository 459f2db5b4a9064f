"""CAME: Cluster Aggregation based on MGCPL Encoding."""

import copy
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from stream_mcdc.checks import check_choice, check_whole
from stream_mcdc.core.tables import collapse, renumber, tally
from stream_mcdc.description import Clusters, Description, describe
from stream_mcdc.encoding.settings import LEVEL_LABELS
from stream_mcdc.estimator import CategoricalEstimator
from stream_mcdc.inputs import read_training, warn_if_fewer
from stream_mcdc.paper import modes

_RULES = {"paper": modes.agreement_weights, "huang": modes.huang_weights, "equal": modes.equal_weights}


class CAME(ClusterMixin, TransformerMixin, CategoricalEstimator):
    """Weighted k-modes on a table of level labels, such as MGCPL's.

    It has no randomness, and the order of the rows does not matter.

    Parameters
    ----------
    n_clusters : int or None
        None takes the number of clusters of the coarsest level.
    weighting : {"paper", "huang", "equal"}
        How a level's weight is learned. "paper": by the number of rows that agree with their mode on
        it. "huang": by the update of Huang et al. (2005), which is sure to converge. "equal": not at all.

    Attributes
    ----------
    labels_, n_clusters_
    level_weights_ : array of shape (levels,)
        What a mismatch on each level costs. They sum to 1.
    modes_ : array of shape (n_clusters_, levels)

    Examples
    --------
    >>> levels = [[0, 0], [0, 0], [1, 0], [2, 1], [3, 1], [3, 1]]
    >>> came = CAME(n_clusters=2).fit(levels)
    >>> came.labels_.tolist(), came.level_weights_.tolist()
    ([0, 0, 0, 1, 1, 1], [0.4, 0.6])
    """

    def __init__(self, n_clusters: int | None = None, *, weighting: str = "paper") -> None:
        self.n_clusters = n_clusters
        self.weighting = weighting

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the rows by their level labels.

        Parameters
        ----------
        X : array or data frame of shape (rows, levels)
        y : ignored
        sample_weight : array of shape (rows,), optional
            A row counts as that many repeats.

        Returns
        -------
        self
        """
        check_whole("n_clusters", self.n_clusters, optional=True)
        check_choice("weighting", self.weighting, _RULES)
        data = read_training(X, sample_weight, LEVEL_LABELS)
        distinct, place = collapse(data.rows)  # so that the order of the rows settles no tie
        by_level = distinct.codes.T
        levels = np.column_stack([renumber(codes)[0] for codes in by_level])
        k = self.n_clusters or int(levels.max(axis=0).min()) + 1
        labels, found = modes.aggregate(levels, distinct.weights, k, _RULES[self.weighting])
        labels = labels[place]
        mode_codes = [np.unique(codes)[mode] for codes, mode in zip(by_level, found.modes.T, strict=True)]
        self._modes = modes.Modes(np.column_stack(mode_codes), found.theta)
        self.modes_ = np.array(
            [[data.book.values[code] for code in row] for row in self._modes.modes], object
        )
        self.level_weights_ = found.theta / found.theta.sum()
        self.labels_ = data.spread(labels, self._modes.distances(data.weightless).argmin(axis=1))
        self.n_clusters_ = len(found.modes)
        self._set_inputs(data.names, data.book)
        tables = tally(data.rows, labels, self.n_clusters_, len(data.book.values))
        clusters = Clusters(np.arange(self.n_clusters_), tables, None, data.rows.codes, labels)
        sizes = (levels.max(axis=0) + 1).tolist()
        self._description = describe(data.book, clusters, n_seen=len(labels), level_sizes=sizes)
        warn_if_fewer(self.n_clusters_, self.n_clusters)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Give each row's weighted Hamming distance to each mode.

        Parameters
        ----------
        X : array or data frame of shape (rows, levels)

        Returns
        -------
        array of shape (rows, n_clusters_)
            From 0 to 1.
        """
        codes = self._encode(X)
        return self._modes.distances(codes) / self._modes.theta.sum()

    def predict(self, X: Any) -> np.ndarray:
        """Label rows with their nearest mode.

        Parameters
        ----------
        X : array or data frame of shape (rows, levels)

        Returns
        -------
        array of shape (rows,)
        """
        codes = self._encode(X)
        return self._modes.distances(codes).argmin(axis=1).astype(np.int32)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give each row's agreement with each mode.

        Parameters
        ----------
        X : array or data frame of shape (rows, levels)

        Returns
        -------
        array of shape (rows, n_clusters_)
            Each row sums to 1. It ranks the clusters, and is not calibrated.
        """
        return modes.shares_of(1 - self.transform(X))

    def describe(self) -> Description:
        """Summarise each cluster: its size, and the level labels that are typical of it and set it apart.

        Returns
        -------
        dict
            As from `MCDC.describe`.
        """
        check_is_fitted(self, "labels_")
        return copy.deepcopy(self._description)
