"""The categorical mixture that a set of tables defines: its scores, its refinement by EM, and misfit."""

import math

import numpy as np

from stream_mcdc.core import lanes
from stream_mcdc.core.jit import inlined, kernel
from stream_mcdc.core.scoring import Scorer, score_row
from stream_mcdc.core.special import log
from stream_mcdc.core.tables import MASS, MISSING, UNSEEN, Prior, Rows, present_weight, renumber, tally

_NEGLIGIBLE = -12.0  # a cluster this many nats behind the best gets none of a row
_CONVERGED = 1e-5  # nats a row


def log_scores(tables: np.ndarray, prior: Prior) -> np.ndarray:
    """[code, cluster]: each value's log probability, and in row 0 the cluster's log share of the rows."""
    scores = np.empty(tables.shape, np.float32)
    _fill_scores(tables, prior, scores)
    return scores


def _fill_scores(tables: np.ndarray, prior: Prior, scores: np.ndarray) -> None:
    feature_of, alpha, strength, weight, smooth, _ = prior
    _log_probabilities(smooth(tables), tables[MASS], feature_of, alpha, strength, weight, scores)


@kernel()
def _log_probabilities(
    tables: np.ndarray,
    sizes: np.ndarray,
    feature_of: np.ndarray,
    alpha: np.ndarray,
    strength: np.ndarray,
    weight: np.ndarray,
    scores: np.ndarray,
) -> None:
    """A value without weight scores 0: it is ignored."""
    total = UNSEEN
    for size in sizes:
        total += size
    for c in range(len(sizes)):
        scores[MASS, c] = log((sizes[c] + UNSEEN) / total)
    present = present_weight(tables, feature_of, len(strength))
    for v in range(1, tables.shape[0]):
        r, pseudo = feature_of[v], alpha[v]
        factor, prior_rows = weight[r] if pseudo > UNSEEN else 0.0, strength[r]
        for c in range(tables.shape[1]):
            scores[v, c] = factor * log((tables[v, c] + pseudo) / (present[r, c] + prior_rows))


def classify(rows: Rows, tables: np.ndarray, prior: Prior) -> np.ndarray:
    """Each row's most probable cluster."""
    return Scorer.of([log_scores(tables, prior)]).assign(rows.codes)[0][0]


def harden(rows: Rows, tables: np.ndarray, prior: Prior) -> np.ndarray:
    """The tables of the rows that each cluster wins outright. Clusters that win none are gone."""
    return tally(rows, *renumber(classify(rows, tables, prior)), len(tables))


def refine(
    rows: Rows, tables: np.ndarray, prior: Prior, steps: int, tolerance: float = _CONVERGED
) -> np.ndarray:
    """The tables after that many EM steps, or after fewer if the likelihood has stopped rising."""
    k, weight, before = tables.shape[1], float(rows.weights.sum()), -np.inf
    table = np.zeros((len(tables) + 1, lanes.padded_size(k)), np.float32)  # laid out as a Scorer's
    work = np.empty_like(table[:1]), np.zeros((1, table.shape[1]))
    for _ in range(steps):
        _fill_scores(tables, prior, table)
        table[-1], table[0] = table[0], 0
        counts = np.zeros((len(tables), table.shape[1]))
        likelihood = _em_step(*rows, table, k, counts, *work)
        tables = np.ascontiguousarray(counts[:, :k])
        if abs(likelihood - before) < tolerance * weight:
            break
        before = likelihood
    return tables


def expected_counts(rows: Rows, scorer: Scorer) -> np.ndarray:
    """The tables of one EM step, from the scores of one set of clusters."""
    table, k = scorer.table, int(scorer.starts[-1])
    counts = np.zeros((len(table) - 1, table.shape[1]))
    _em_step(*rows, table, k, counts, np.empty_like(table[:1]), np.zeros((1, table.shape[1])))
    return np.ascontiguousarray(counts[:, :k])


@inlined
def _has_share(shares: np.ndarray, start: int) -> bool:
    total = 0.0
    for c in range(start, start + lanes.LANES):
        total += shares[0, c]
    return total > 0


@kernel()
def _em_step(
    codes: np.ndarray,
    weights: np.ndarray,
    table: np.ndarray,
    k: int,
    counts: np.ndarray,
    scores: np.ndarray,
    shares: np.ndarray,
) -> float:
    """Adds each row to `counts` in proportion to its posterior. Returns the log likelihood."""
    likelihood = 0.0
    for i in range(codes.shape[0]):
        score_row(codes, i, table, scores, 0)
        top, total = scores[0, 0], 0.0
        for c in range(1, k):
            top = scores[0, c] if scores[0, c] > top else top
        for c in range(k):
            behind = scores[0, c] - top
            shares[0, c] = math.exp(behind) if behind > _NEGLIGIBLE else 0.0
            total += shares[0, c]
        likelihood += weights[i] * (top + log(total))
        scale = weights[i] / total
        for c in range(k):
            shares[0, c] *= scale
        for start in range(0, counts.shape[1], lanes.LANES):
            if k > lanes.LANES and not _has_share(shares, start):
                continue
            share = lanes.load(shares, 0, start)
            lanes.store(counts, MASS, start, lanes.add(lanes.load(counts, MASS, start), share))
            for r in range(codes.shape[1]):
                v = codes[i, r]
                if v != MISSING:  # most of the room for a set is empty
                    lanes.store(counts, v, start, lanes.add(lanes.load(counts, v, start), share))
    return likelihood


def likelihood_and_entropy(rows: Rows, scorer: Scorer) -> np.ndarray:
    """[set, 2]: the rows' log likelihood under each set of clusters, and the entropy of their memberships."""
    sums = np.zeros((len(scorer.starts) - 1, 2))
    _add_likelihood_and_entropy(*rows, *scorer, sums, np.empty_like(scorer.table[:1]))
    return sums


@inlined
def _rounded(nats: float) -> float:
    """Sums of such numbers are exact, so they do not depend on how the rows are divided into blocks."""
    return np.floor(nats * 2**20 + 0.5) / 2**20


@kernel()
def _add_likelihood_and_entropy(
    codes: np.ndarray,
    weights: np.ndarray,
    table: np.ndarray,
    starts: np.ndarray,
    sums: np.ndarray,
    scores: np.ndarray,
) -> None:
    for i in range(codes.shape[0]):
        score_row(codes, i, table, scores, 0)
        for j in range(len(sums)):
            top, total, behind_on_average = scores[0, starts[j]], 0.0, 0.0
            for c in range(starts[j], starts[j + 1]):
                top = scores[0, c] if scores[0, c] > top else top
            for c in range(starts[j], starts[j + 1]):
                behind = scores[0, c] - top
                if behind > _NEGLIGIBLE:
                    odds = math.exp(behind)
                    total, behind_on_average = total + odds, behind_on_average + odds * behind
            sums[j, 0] += weights[i] * _rounded(top + log(total))
            sums[j, 1] += weights[i] * _rounded(log(total) - behind_on_average / total)


def log_likelihood(rows: Rows, tables: np.ndarray, prior: Prior) -> float:
    """Of the rows under the mixture."""
    return float(likelihood_and_entropy(rows, Scorer.of([log_scores(tables, prior)]))[0, 0])


def membership_entropy(rows: Rows, tables: np.ndarray, prior: Prior) -> float:
    """How much the clusters overlap: the nats by which the rows' clusters are uncertain."""
    return float(likelihood_and_entropy(rows, Scorer.of([log_scores(tables, prior)]))[0, 1])


def shared_out(rows: Rows, tables: np.ndarray, prior: Prior) -> tuple[np.ndarray, float]:
    """The tables after one EM step, and the entropy of the memberships that made them."""
    return refine(rows, tables, prior, 1), membership_entropy(rows, tables, prior)


def surprise_table(scores: np.ndarray, prior: Prior) -> np.ndarray:
    """[code, cluster]: what a value adds to a row's misfit, given the clusters' `log_scores`.

    Misfit is how far a row's log likelihood lies below its cluster's mean, in standard deviations. One
    nat is added to the variance, so that a cluster of identical rows does not find everything infinite.
    """
    surprise, k = np.zeros(scores.shape), scores.shape[1]
    weight = np.where(prior.alpha > UNSEEN, prior.weight[prior.feature_of] if len(prior.weight) else 0.0, 0.0)
    _fill_surprise(scores, prior.feature_of, weight, surprise, np.zeros((len(prior.strength), k)), np.ones(k))
    return surprise


@kernel()
def _fill_surprise(
    scores: np.ndarray,
    feature_of: np.ndarray,
    weight: np.ndarray,
    surprise: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    n_codes, k = scores.shape
    for v in range(1, n_codes):
        for c in range(k if weight[v] > 0 else 0):
            surprise[v, c] = math.exp(scores[v, c] / weight[v])  # the probability, for now
            mean[feature_of[v], c] += surprise[v, c] * scores[v, c]
    for v in range(1, n_codes):
        for c in range(k if weight[v] > 0 else 0):
            excess = mean[feature_of[v], c] - scores[v, c]
            variance[c] += surprise[v, c] * excess * excess
            surprise[v, c] = excess
    for v in range(1, n_codes):
        for c in range(k):
            surprise[v, c] /= math.sqrt(variance[c])


def misfit(codes: np.ndarray, labels: np.ndarray, surprise: np.ndarray) -> np.ndarray:
    """How badly each row fits its cluster; near 0 for a typical row."""
    out = np.empty(len(codes))
    _misfit(codes, labels, surprise, out)
    return out


@kernel()
def _misfit(codes: np.ndarray, labels: np.ndarray, surprise: np.ndarray, out: np.ndarray) -> None:
    for i in range(codes.shape[0]):
        total, cluster = 0.0, np.uint32(labels[i])
        for r in range(codes.shape[1]):
            total += surprise[codes[i, r], cluster]
        out[i] = total


def worst(misfits: np.ndarray, count: int) -> np.ndarray:
    """The places of the `count` largest, in their old order."""
    if len(misfits) <= count:
        return np.arange(len(misfits))
    return np.sort(np.argpartition(misfits, -count)[-count:])
