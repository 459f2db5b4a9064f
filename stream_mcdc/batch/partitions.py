"""Scoring whole partitions of the same rows: against each other, and against independent features."""

from collections.abc import Sequence

import numpy as np

from stream_mcdc.core.evidence import MARGIN, gammaln
from stream_mcdc.core.jit import inlined, kernel
from stream_mcdc.core.special import lgamma, log
from stream_mcdc.core.tables import MASS, UNSEEN, Prior, columns, present_weight, value_shares

_PAIR_DISCOUNT, _OVERLAP_PRICE = 0.5, 0.375  # with an overlap price of 0.5, real tables lose
_RATE_STEPS = 8
# Multiples of the prior's strength: for a feature that sets clusters apart, and for one that does not.
_FEATURE_CASES = (0.5, 15.0)


def most_probable(partitions: Sequence[np.ndarray], overlaps: Sequence[float], prior: Prior) -> int:
    """Which of several partitions of the same rows, given as tables, the evidence favours.

    Each feature may either set the clusters apart or hardly differ among them, and the two cases are
    averaged. Under the first alone, a few near copies of a row outweigh a real difference in a few of
    many features. It only decides among partitions that the average leaves within MARGIN of the best.

    The first feature of a partition only pays for its labels, and the second counts half: two columns that
    depend on each other are a weaker sign of groups than the same gain from many. Part of each
    partition's overlap, the entropy of its memberships, counts against it: a mere trend can be cut anywhere.
    """
    averaged, sharp = np.empty((2, len(partitions)))
    whole = _evidence_by_feature(partitions[0].sum(axis=1, keepdims=True), prior, _FEATURE_CASES[0])
    for j, tables in enumerate(partitions):
        apart, alike = (_evidence_by_feature(tables, prior, scale) for scale in _FEATURE_CASES)
        second = np.sort(np.r_[0, prior.weight * (apart - whole)])[-2]
        of_labels = gammaln(tables[MASS] + 1).sum() - _PAIR_DISCOUNT * second - _OVERLAP_PRICE * overlaps[j]
        averaged[j], sharp[j] = np.array([np.logaddexp(apart, alike), apart]) @ prior.weight + of_labels
    return int(np.where(averaged >= averaged.max() - MARGIN, sharp, -np.inf).argmax())


def adapted(tables: np.ndarray, prior: Prior) -> Prior:
    """The prior in which each feature has the more probable of its two cases (see `most_probable`).

    An ordered feature's is worth one row, since smoothing already damps it where it is noise.
    """
    apart, alike = (_evidence_by_feature(tables, prior, scale) for scale in _FEATURE_CASES)
    scale = np.where(apart > alike, *_FEATURE_CASES)
    ordered = prior.feature_of[prior.smooth.codes]
    scale[ordered] = 1 / prior.strength[ordered]
    alpha = np.where(prior.alpha > UNSEEN, prior.alpha * scale[prior.feature_of], UNSEEN)
    return prior._replace(alpha=alpha, strength=prior.strength * scale)


def _evidence_by_feature(tables: np.ndarray, prior: Prior, scale: float) -> np.ndarray:
    stays, support = np.ones(len(tables)), np.zeros(tables.shape)
    if len(prior.smooth.codes):
        smoothed, stays[prior.smooth.codes] = prior.smooth.with_own_parts(tables)
        support = np.maximum(smoothed - stays[:, None] * tables, 0)
    present, total = (
        present_weight(tables, prior.feature_of, len(prior.strength)),
        np.zeros(len(prior.strength)),
    )
    _add_evidence(
        tables, support, stays, prior.feature_of, scale * prior.alpha, present, scale * prior.strength, total
    )
    return total


@inlined
def _ordered_term(count: float, support: float, alpha: float, stays: float) -> float:
    """The log of the product of an ordered value's smoothed counts, each as it was when a row arrived.

    The neighbours' `support` is taken to arrive evenly among the value's own rows. Without neighbours this
    is the Dirichlet's term, lgamma(count + alpha) - lgamma(alpha).
    """
    between = support / (count + 0.5)
    start = (alpha + between / 2) / (stays + between)
    return count * log(stays + between) + lgamma(count + start) - lgamma(start)


@kernel()
def _add_evidence(
    tables: np.ndarray,
    support: np.ndarray,
    stays: np.ndarray,
    feature_of: np.ndarray,
    alpha: np.ndarray,
    present: np.ndarray,
    strength: np.ndarray,
    total: np.ndarray,
) -> None:
    for c in range(tables.shape[1]):
        for v in range(1, tables.shape[0]):
            if tables[v, c] > 0:
                total[feature_of[v]] += _ordered_term(tables[v, c], support[v, c], alpha[v], stays[v])
        for r in range(len(strength)):
            total[r] -= lgamma(present[r, c] + strength[r]) - lgamma(strength[r])


def gain_over_chance(
    tables: np.ndarray, entropy: float, prior: Prior, background: int | None = None
) -> float:
    """By how many nats a mixture explains its rows better than independent features with their true shares.

    The tables may share rows, and `entropy` is that of the rows' memberships: the result is the variational
    lower bound on the evidence, so it is fair to groups that overlap. Each feature may set the clusters
    apart, or differ a little among them, or not at all. A `background` cluster is taken to be like the whole
    data, so that it neither gains anything nor pays for a table.
    """
    whole, (k, sizes) = tables.sum(axis=1, keepdims=True), (tables.shape[1], tables[MASS])
    if background is not None:
        tables = columns(tables, np.arange(k) != background)
    counts, shares = tables[1:].sum(axis=1), value_shares(whole, prior.feature_of, len(prior.strength))[1:, 0]
    chance = np.bincount(prior.feature_of[1:], counts * np.log(shares + UNSEEN), len(prior.strength))
    cases = (
        np.array([*(_evidence_by_feature(tables, prior, scale) for scale in _FEATURE_CASES), chance]) - chance
    )
    odds, rates = np.exp(cases - cases.max(axis=0)), np.full(3, 1 / 3)
    for _ in range(_RATE_STEPS):  # how common each case is, by EM with one feature of each added
        rates = (rates * (odds / (rates @ odds)).sum(axis=1) + 1) / (len(chance) + 3)
    by_feature = cases.max(axis=0) + np.log(rates @ odds)
    of_labels = gammaln(sizes + 1).sum() + gammaln(k) - gammaln(sizes.sum() + k) + gammaln(k + 1)
    return float(by_feature @ prior.weight + of_labels + entropy) if k > 1 else 0.0
