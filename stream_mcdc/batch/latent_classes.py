"""Plain latent class analysis: the most likely mixture, where features are independent within clusters.

The default method corrects for features that depend on each other. Where they do not, the mixture is the
right model, and any correction only moves the answer away from it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_mcdc.batch.residuals import Residuals
from stream_mcdc.core.mixture import log_likelihood, refine
from stream_mcdc.core.tables import MASS, Prior, Rows

_FIRST_STEPS, _STEPS, _LAST_STEPS = 10, 30, 300  # of EM: for all starts, for the finalists, for the best
_FINALISTS = 3
_TOLERANCE = 1e-6  # nats a row. Where clusters overlap, EM moves far while the likelihood hardly rises.
_HOPELESS = 2.0  # so much dependence is not removed by further steps


class Mixture(NamedTuple):
    """Clusters that share the rows, and the prior that they are to be scored with."""

    tables: np.ndarray
    prior: Prior
    dependence: float = np.inf  # what is left within the clusters; chance leaves less than 1

    @property
    def fits(self) -> bool:
        return self.dependence < 1


def most_likely(rows: Rows, starts: Sequence[np.ndarray], prior: Prior, residuals: Residuals) -> Mixture:
    """The best mixture that EM reaches from these starts. It converges only if the mixture may fit."""
    prior = prior._replace(smooth=prior.smooth._replace(keeps_means=True))
    for steps, n_kept in ((_FIRST_STEPS, _FINALISTS), (_STEPS, 1)):
        starts = [refine(rows, each, prior, steps) for each in starts]
        if len(starts) > n_kept:
            starts = sorted(starts, key=lambda each: -log_likelihood(rows, each, prior))[:n_kept]
    tables = starts[0]
    if (dependence := _dependence(tables, residuals)) < _HOPELESS:
        for _ in range(2):
            prior = _without_false_orders(tables, prior)
            tables = refine(rows, tables, prior, _LAST_STEPS // 2, _TOLERANCE)
        dependence = _dependence(tables, residuals)
    return Mixture(tables, prior, dependence)


def _dependence(tables: np.ndarray, residuals: Residuals) -> float:
    return float(residuals.missed_by(tables).max(initial=0)) if tables[MASS].min() >= 1 else np.inf


def _without_false_orders(tables: np.ndarray, prior: Prior) -> Prior:
    """The prior without the orders whose smoothing loses more likelihood than it saves parameters (AIC)."""
    codes, d = prior.smooth.codes, len(prior.strength)
    if not len(codes):
        return prior
    counts, owner = tables[codes], prior.feature_of[codes]
    pseudo = prior.alpha[codes, None]
    lost = (counts * np.log((counts + pseudo) / (prior.smooth(tables)[codes] + pseudo))).sum(axis=1)
    saved = (tables.shape[1] - 1) * np.maximum(np.bincount(owner, counts.any(axis=1), d) - 2, 1)
    return prior.without_orders(np.flatnonzero(np.bincount(owner, lost, d) > saved))
