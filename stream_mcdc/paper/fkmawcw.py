"""FKMAWCW: fuzzy k-modes with automated attribute weights and cluster weights."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc.paper.prototypes import Distinct, ModeClusterer, Solution

P_STEP, P_STEPS = 0.01, 50  # the exponent of the cluster weights rises by these
MAX_ITERATIONS = 200
_CONVERGED = 1e-5  # the relative change of any weight
_MEMORY = 0.5  # of the old cluster weights; without it they swing between two states as p nears 0.5
_FLOOR = 1e-12  # of the largest dispersion: what one of zero counts as


class FKMAWCW(ModeClusterer):
    """Fuzzy k-modes that learns a weight for each cluster, and for each feature within each cluster.

    The method of Oskouei, Balafar and Motamed (2021), with fuzzifier 2. As `MCDC(aggregator=FKMAWCW())`
    it is the MCDC paper's MCDC+F. Whole numbers are categories, other numbers are binned, and missing
    cells are skipped. The order of the rows does not matter.

    Parameters
    ----------
    n_clusters : int
        Modes can coincide, which leaves fewer clusters, with a warning.
    phi : float above 0
        The scale of the kernel that turns the difference of two values into a distance.
    beta : float above 0.5, up to 1
        What a mismatch counts. A match counts 1 - beta.
    q : float below 0 or above 1
        The exponent of the feature weights.
    n_init : int
        Starts from spread-out rows. The one that keeps most clusters wins, and then the tightest.
    random_state : int, generator or None

    Attributes
    ----------
    labels_, n_clusters_
    modes_ : array of shape (n_clusters_, columns)
    feature_weights_ : array of shape (n_clusters_, columns)
        A feature counts by its weight to the power q, so with q < 0 a small weight marks an important
        one. Columns that tell no rows apart have 0, and do not count.
    cluster_weights_ : array of shape (n_clusters_,)

    Examples
    --------
    >>> rows = [["a", "x", "p"]] * 3 + [["a", "x", "q"]] + [["b", "y", "q"]] * 4
    >>> model = FKMAWCW(n_clusters=2).fit(rows)
    >>> model.modes_[model.predict([["a", "x", "q"]])].tolist()
    [['a', 'x', 'p']]
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        phi: float = 0.01,
        beta: float = 0.9,
        q: float = -8.0,
        n_init: int = 10,
        random_state: Any = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.phi = phi
        self.beta = beta
        self.q = q
        self.n_init = n_init
        self.random_state = random_state

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give each row's fuzzy membership of each cluster.

        Parameters
        ----------
        X : data frame, array or list of dicts

        Returns
        -------
        array of shape (rows, n_clusters_)
            Each row sums to 1.
        """
        codes = self._encode(X)
        return _memberships(self._distances(codes))

    def _solver(self, data: Distinct) -> Callable[[np.ndarray], Solution]:
        _check("phi", self.phi, lambda phi: phi > 0, "above 0")
        _check("beta", self.beta, lambda beta: 0.5 < beta <= 1, "above 0.5, up to 1")
        _check("q", self.q, lambda q: not 0 <= q <= 1, "below 0 or above 1")
        return _Problem(data, self.phi, self.beta, self.q).solve

    def _keep_weights(self, *weights: np.ndarray) -> None:
        of_features, of_clusters = weights
        self.feature_weights_ = self._by_column(of_features, 0.0)
        self.cluster_weights_ = of_clusters / of_clusters.sum()


def _check(name: str, value: Any, is_allowed: Callable[[Any], bool], allowed: str) -> None:
    if not (isinstance(value, numbers.Real) and np.isfinite(float(value)) and is_allowed(value)):
        raise InputError(f"{name} must be a number {allowed}, not {short(value)}.")


def _memberships(distances: np.ndarray) -> np.ndarray:
    """In proportion to 1 / distance. Clusters at distance 0 share the whole row."""
    least = distances.min(axis=1, keepdims=True)
    closeness = np.divide(least, distances, out=np.ones(distances.shape), where=distances > 0)
    return closeness / closeness.sum(axis=1, keepdims=True)


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    return log_weights - np.logaddexp.reduce(log_weights, axis=-1, keepdims=True)


class _State(NamedTuple):
    """Weights are kept as logarithms, because their q-th powers overflow."""

    modes: np.ndarray  # [cluster, feature]
    differences: np.ndarray  # [code, cluster]: from the mode's value
    log_w: np.ndarray  # [cluster, feature in use]
    log_c: np.ndarray  # [cluster]
    log_loss: float

    def is_near(self, other: "_State") -> bool:
        change = max(np.abs(self.log_w - other.log_w).max(), np.abs(self.log_c - other.log_c).max())
        return bool(change < _CONVERGED and np.array_equal(self.modes, other.modes))


class _Problem:
    """One table and the settings."""

    def __init__(self, data: Distinct, phi: float, beta: float, q: float) -> None:
        self.data, self.beta, self.q = data, beta, q
        # A constant feature is dropped, and so is one whose values never repeat: its differences are all 0.
        self.used = [r for r, own in enumerate(data.values) if len(own) > 1 and data.counts[own].max() > 1]
        self.chance = np.zeros(len(data.counts))  # P: that two rows both have this value
        self.scale = np.zeros(len(data.counts))  # lambda of the value's feature
        self.feature, self.slot = np.zeros((2, len(data.counts)), int)  # among all, and among those in use
        for slot, r in enumerate(self.used):
            own = data.values[r]
            f, n = data.counts[own], data.counts[own].sum()
            self.chance[own] = f * np.maximum(f - 1, 0) / (n * (n - 1))
            unevenness = np.sqrt(((f.max() - f) ** 2).sum() / (len(own) - 1)) / n
            self.scale[own] = phi / max(1 - unevenness, _FLOOR)
            self.feature[own], self.slot[own] = r, slot

    def differences(self, modes: np.ndarray) -> np.ndarray:
        """[code, cluster]: e of each value and the mode's value for its feature."""
        theirs = modes[:, self.feature].T
        t = np.where(theirs == np.arange(len(theirs))[:, None], 1 - self.beta, self.beta)
        return -np.expm1(-self.scale[:, None] * (t * (self.chance[:, None] + self.chance[theirs])) ** 2)

    def start(self, modes: np.ndarray) -> _State:
        """With equal weights."""
        k, d = len(modes), max(len(self.used), 1)
        return _State(
            modes, self.differences(modes), np.full((k, d), -np.log(d)), np.full(k, -np.log(k)), np.inf
        )

    def costs(self, state: _State, p: float) -> np.ndarray:
        """[code, cluster]: c^p w^q e, up to one factor for all."""
        log_factors = p * state.log_c[:, None] + self.q * state.log_w
        return np.exp(log_factors - log_factors.max())[:, self.slot].T * state.differences

    def step(self, distances: np.ndarray, state: _State, p: float) -> _State:
        """Memberships, then modes, feature weights and cluster weights."""
        votes = self.data.cells.T @ (self.data.rows.weights[:, None] * _memberships(distances) ** 2)
        modes = state.modes.copy()
        for r in self.used:
            modes[:, r] = self.data.values[r][votes[self.data.values[r]].argmax(axis=0)]
        differences = self.differences(modes)
        dispersion = np.array([np.bincount(self.slot, each) for each in (votes * differences).T])  # A
        log_a = np.log(np.maximum(dispersion, max(_FLOOR * dispersion.max(), np.finfo(float).tiny)))
        log_w = _normalised(-log_a / (self.q - 1))
        log_spread = np.logaddexp.reduce(self.q * log_w + log_a, axis=1)
        log_c = _normalised(_MEMORY * state.log_c + (1 - _MEMORY) * log_spread / (1 - p))
        return _State(modes, differences, log_w, log_c, np.logaddexp.reduce(log_spread))

    def solve(self, modes: np.ndarray) -> Solution:
        """The exponent p rises step by step. It goes back a step, for good, when a cluster empties."""
        state, is_rising = self.start(modes), True
        earlier: list[_State] = []  # the state at each lower p
        for _ in range(MAX_ITERATIONS):
            distances = self.data.cells @ self.costs(state, P_STEP * len(earlier))
            if not np.bincount(distances.argmin(axis=1), minlength=len(modes)).all():
                is_rising = False
                if earlier:
                    state = earlier.pop()
                    continue
            is_rising = is_rising and len(earlier) < P_STEPS
            if is_rising:
                earlier.append(state)
            before, state = state, self.step(distances, state, P_STEP * len(earlier))
            if not is_rising and state.is_near(before):
                break
        feature_weights = np.zeros(modes.shape)
        feature_weights[:, self.used] = np.exp(state.log_w[:, : len(self.used)])
        costs = self.costs(state, P_STEP * len(earlier))
        return Solution(state.modes, costs, state.log_loss, (feature_weights, np.exp(state.log_c)))
