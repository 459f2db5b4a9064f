"""Pooling the rare values of a feature into one, where they say nothing about the other features.

A column with hundreds of stray values makes every table large, and rows that share one by chance look like
a group. So clusters are searched for under fewer codes. A pooled value's probability in a cluster is that of
its pool, times its share of the pool in the whole data.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_mcdc.core.jit import kernel
from stream_mcdc.core.tables import MISSING, UNSEEN, Prior, Rows, prior_from, set_features

MANY_VALUES = 32  # only a feature with more is pooled, and only its values with a share under one in so many
_LINK_NATS = 4.0  # by which a value's strongest link to another value must beat chance
_TAIL_DEVIATIONS = 3.0  # by which the links of a feature's other rare values must, taken together
_PROVEN_PRIOR_ROWS = 8.0
_BUDGET, _LEAST_PARTNERS = 2**24, 32  # pairs of cells that are counted, and columns that one is compared with


class Pooling(NamedTuple):
    """A map from all codes to fewer."""

    code_of: np.ndarray  # [code]: its code after pooling
    share: np.ndarray  # [code]: its share of that code's weight, which is 1 unless it is pooled
    prior: Prior  # for the pooled codes
    full_prior: Prior

    @classmethod
    def of(cls, rows: Rows, prior: Prior, exempt: Sequence[int] | np.ndarray = ()) -> "Pooling":
        """What these rows allow. Sets, ordered features and the `exempt` ones keep all their values."""
        (is_pooled, is_doubtful), n_codes = _rare_values(rows, prior, exempt), len(prior.alpha)
        if not is_pooled.any() and is_doubtful[prior.alpha > UNSEEN].all():
            return cls(np.arange(n_codes), np.ones(n_codes), prior, prior)
        pooled, target = np.flatnonzero(is_pooled), np.arange(n_codes)
        _, first, owner = np.unique(prior.feature_of[pooled], return_index=True, return_inverse=True)
        target[pooled] = pooled[first][owner]
        kept, code_of = np.unique(target, return_inverse=True)
        alpha = np.where(prior.alpha > UNSEEN, prior.alpha, 0.0)
        totals = np.bincount(code_of, alpha)
        share = np.divide(alpha, totals[code_of], out=np.ones(n_codes), where=is_pooled)
        smooth = prior.smooth._replace(codes=code_of[prior.smooth.codes])
        fewer = prior_from(totals, prior.feature_of[kept], len(prior.strength), prior.weight)
        # A strong prior guards against chance coincidences. Values that are proven no chance need less.
        doubtful = np.bincount(prior.feature_of, alpha * is_doubtful, len(prior.strength)) / prior.strength
        wanted = np.minimum(fewer.strength, np.maximum(_PROVEN_PRIOR_ROWS, doubtful * fewer.strength))
        alpha = np.maximum(fewer.alpha * (wanted / fewer.strength)[fewer.feature_of], UNSEEN)
        return cls(
            code_of,
            share,
            fewer._replace(alpha=alpha, strength=wanted, smooth=smooth, pools=tuple(code_of[pooled[first]])),
            prior,
        )

    @property
    def is_identity(self) -> bool:
        return len(self.code_of) == len(self.prior.alpha)

    def rows(self, rows: Rows) -> Rows:
        """The rows under the pooled codes."""
        if self.is_identity:
            return rows
        return Rows(self.code_of.astype(rows.codes.dtype)[rows.codes], rows.weights)

    def tables(self, tables: np.ndarray) -> np.ndarray:
        """Tables of all codes as tables of the pooled ones."""
        if self.is_identity:
            return tables
        return np.column_stack([np.bincount(self.code_of, table) for table in tables.T])

    def expanded(self, tables: np.ndarray) -> np.ndarray:
        """Tables of the pooled codes as tables of all."""
        return tables if self.is_identity else tables[self.code_of] * self.share[:, None]

    def expanded_scores(self, scores: np.ndarray) -> np.ndarray:
        """Log probabilities of the pooled codes as those of all."""
        if self.is_identity:
            return scores
        within = self.prior.weight[self.prior.feature_of[self.code_of]] * np.log(self.share)
        return scores[self.code_of] + within[:, None].astype(scores.dtype)


def _rare_values(
    rows: Rows, prior: Prior, exempt: Sequence[int] | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[code]: whether to pool it, and whether it is kept without proof that it goes with other values.

    A rare value is kept if it is linked to another value. Of the rest, those with the weakest links are
    pooled: as many as show no dependence even together.
    """
    feature_of, d, (n, width) = prior.feature_of, len(prior.strength), rows.codes.shape
    is_seen = prior.alpha > UNSEEN
    has_many = np.bincount(feature_of[is_seen], minlength=d) > MANY_VALUES
    if not has_many.any() or width == 1:
        return np.zeros(len(feature_of), bool), is_seen
    has_many[np.r_[set_features(rows, prior), feature_of[prior.smooth.codes], exempt].astype(int)] = False
    is_rare = is_seen & has_many[feature_of] & (MANY_VALUES * prior.alpha < prior.strength[feature_of])
    n_partners = min(width - 1, max(_LEAST_PARTNERS, _BUDGET // (n * max(1, has_many.sum()))))
    is_doubtful, work = ~has_many[feature_of], np.zeros((2, len(feature_of)))
    for r in np.flatnonzero(has_many):
        tail = np.flatnonzero(is_rare[rows.codes[:, r]])
        tail = tail[np.argsort(rows.codes[tail, r], kind="stable")]
        values, starts = np.unique(rows.codes[tail, r], return_index=True)
        partners = np.take(rows.codes[tail], r + 1 + np.arange(n_partners), axis=1, mode="wrap")
        strongest, excess = np.zeros((2, len(values)))
        _measure_links(partners, rows.weights[tail], np.r_[starts, len(tail)], work, strongest, excess)
        is_linked = strongest > _LINK_NATS + np.log(n_partners)
        is_rare[values[is_linked]] = False
        order = np.flatnonzero(~is_linked)[np.argsort(excess[~is_linked], kind="stable")]
        is_beyond = np.cumsum(excess[order]) > _TAIL_DEVIATIONS * np.sqrt(np.cumsum(excess[order] ** 2))
        is_doubtful[values[order[is_beyond]]] = True
    return is_rare & ~is_doubtful, is_doubtful


@kernel()
def _measure_links(
    partners: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    work: np.ndarray,
    strongest: np.ndarray,
    excess: np.ndarray,
) -> None:
    """For each rare value, whose rows are partners[starts[j] : starts[j + 1]], two measures of dependence.

    `strongest` is the log likelihood ratio of the other value that its rows share most surprisingly, less
    the cost of naming that value. `excess` is how much more often two of its rows agree than any two rows
    do, and has mean 0 under independence. `work` is zero before and after.
    """
    everywhere, here = work[0], work[1]
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i]
        for u in partners[i]:
            if u != MISSING:
                squares += weights[i] * (2 * everywhere[u] + weights[i] - 1)
                everywhere[u] += weights[i]
    for j in range(len(strongest)):
        size = 0.0
        for i in range(starts[j], starts[j + 1]):
            size += weights[i]
            for u in partners[i]:
                here[u] += weights[i]
        here[MISSING] = 0.0
        is_testable = size > 1 and total > 1
        if is_testable:
            excess[j] = (size - 1) * squares / (total * (total - 1))
        for i in range(starts[j], starts[j + 1]):
            for u in partners[i]:
                count, here[u] = here[u], 0.0
                if count > 0 and is_testable:
                    excess[j] += (
                        count * (count - 1 - 2 * (size - 1) * (everywhere[u] - 1) / (total - 1)) / size
                    )
                    share = everywhere[u] / total
                    if count > 1 and count > size * share:
                        rest = size - count
                        ratio = count * np.log(count / (size * share)) + np.log(share)
                        if rest > 1e-9:
                            ratio += rest * np.log(rest / (size * (1 - share)))
                        strongest[j] = max(strongest[j], ratio)
    for i in range(len(weights)):
        for u in partners[i]:
            everywhere[u] = 0.0
