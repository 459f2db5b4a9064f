"""Whether features still depend on each other within the clusters, as a mixture says they do not.

Each feature is read as a few standardised contrasts. The correlation of two contrasts, less what the clusters
explain of it, is noise of a known size if the mixture is right. The eigenvalues of a matrix of such noise end
at a known edge (Marchenko and Pastur), so each eigenvalue beyond it is a pattern that the clusters miss. With
all rows in one cluster, this is a test of whether the data has any structure.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_mcdc.core.tables import MASS, UNSEEN, Prior, Rows, present_weight, set_features, total_table

_MOST_CONTRASTS = 192  # a wider table is judged by evenly spaced features
_MOST_GROUPS = 5  # a feature's values are dealt into so many groups
_ROWS_A_PARAMETER = 2
_EDGE_MARGIN = 2.5  # in units of the largest eigenvalue's spread (Tracy and Widom)


class _Moments(NamedTuple):
    owner: np.ndarray  # [contrast]: its feature
    codes: np.ndarray  # of those features
    basis: np.ndarray  # [code, contrast]
    products: np.ndarray  # [contrast, contrast]: summed over the rows
    both: np.ndarray  # the weight of the rows that have both features
    scale: np.ndarray  # one over a product's standard deviation, and 0 within a feature


class Residuals:
    """The correlations among the features of some rows, which are counted when they are first needed.

    Sets are left out, and so are features with a weight under 1, since copies are known to be dependent.
    """

    def __init__(self, rows: Rows, prior: Prior) -> None:
        self._rows, self._prior = rows, prior

    @cached_property
    def _moments(self) -> _Moments:
        rows, (owner, codes, basis) = self._rows, _contrasts(self._rows, self._prior)
        place = np.zeros(len(self._prior.alpha), np.intp)
        place[codes] = np.arange(1, len(codes) + 1)
        cells = place[rows.codes[:, owner]]
        z = np.vstack([np.zeros(len(owner)), basis]).astype(np.float32)[cells, np.arange(len(owner))]
        root = np.sqrt(rows.weights).astype(np.float32)[:, None]
        products, both, squares = (
            (each.T @ each).astype(np.float64) for each in (root * z, root * (cells > 0), root * z * z)
        )
        # Two rare values that meet once are no sign of dependence, so the larger of two variances is taken.
        spread = np.sqrt(np.maximum(np.maximum(both, squares), 1.0))
        return _Moments(owner, codes, basis, products, both, (owner[:, None] != owner) / spread)

    @property
    def is_testable(self) -> bool:
        return bool(self._moments.scale.any())

    def can_judge(self, k: int) -> bool:
        """Whether there are enough rows: a mixture with nearly a parameter for each would fit anything."""
        prior = self._prior
        free = np.bincount(prior.feature_of[prior.alpha > UNSEEN], minlength=len(prior.weight)) - 1
        free[prior.feature_of[prior.smooth.codes]] = 1
        return self._rows.weights.sum() >= _ROWS_A_PARAMETER * k * free.clip(0).sum() and self.is_testable

    @cached_property
    def patterns(self) -> np.ndarray:
        """The patterns that one cluster misses beyond chance. Independent features have none."""
        found = self.missed_by(total_table(self._rows, len(self._prior.alpha))[:, None])
        return found[found > 1]

    def missed_by(self, tables: np.ndarray) -> np.ndarray:
        """The strength of each pattern that these clusters miss, strongest first. Chance stays below 1."""
        if not self.is_testable:
            return np.empty(0)
        owner, codes, basis, products, both, scale = self._moments
        sizes, sums, d = tables[MASS] + UNSEEN, basis.T @ tables[codes], len(owner)
        present = present_weight(tables, self._prior.feature_of, len(self._prior.strength))[owner]
        expected = both * ((sums / sizes) @ sums.T) / ((present / sizes) @ present.T + UNSEEN)
        widening = 1 + np.sqrt(d / self._rows.weights.sum())
        edge = np.sqrt(d) * (1 + widening) + _EDGE_MARGIN * widening ** (4 / 3) / d ** (1 / 6)
        return np.linalg.eigvalsh((products - expected) * scale)[::-1] / edge


def _contrasts(rows: Rows, prior: Prior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each contrast's feature, the codes of those features, and [code, contrast]: the contrasts' values."""
    feature_of, d = prior.feature_of, len(prior.strength)
    totals = total_table(rows, len(feature_of))
    occurring = np.flatnonzero(totals[1:] > 0) + 1
    n_values = np.bincount(feature_of[occurring], minlength=d)
    is_used = (n_values > 1) & (prior.weight >= 1)
    is_used[set_features(rows, prior)] = False
    rank = np.full(len(feature_of), -1)
    rank[prior.smooth.codes] = np.arange(len(prior.smooth.codes))
    widths = np.minimum(n_values, _MOST_GROUPS) - 1
    widths[feature_of[prior.smooth.codes]] = 1
    features = np.flatnonzero(is_used)
    features = features[:: max(1, -(-int(widths[features].sum()) // _MOST_CONTRASTS))]
    codes = occurring[np.isin(feature_of[occurring], features)]
    owner = np.repeat(features, widths[features])
    basis = np.zeros((len(codes), len(owner)))
    for r in features:
        own = np.flatnonzero(feature_of[codes] == r)
        shares, ranks = totals[codes[own]] / totals[codes[own]].sum(), rank[codes[own]]
        values = _trend(shares, ranks) if ranks.max() >= 0 else _helmert(shares)
        basis[np.ix_(own, owner == r)] = values / np.sqrt(shares @ values**2 + UNSEEN)
    return owner, codes, basis


def _trend(shares: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """[value, 1]: an ordered feature's centred mid-ranks. A value outside the order, of rank -1, gets 0."""
    order = np.argsort(ranks)[(ranks < 0).sum() :]
    values = np.zeros((len(shares), 1))
    values[order, 0] = np.cumsum(shares[order]) - (shares[order] + shares[order].sum()) / 2
    return values


def _helmert(shares: np.ndarray) -> np.ndarray:
    """[value, contrast]: each group of values against the later groups. They are uncorrelated."""
    groups = np.argsort(np.argsort(-shares, kind="stable")) % _MOST_GROUPS
    own = np.bincount(groups, shares)
    later, steps = np.cumsum(own[::-1])[::-1][1:], np.arange(len(own) - 1)
    return (groups[:, None] == steps) * later - (groups[:, None] > steps) * own[:-1]
