"""The kernels against the equations written plainly, and against cases worked out on paper."""

import math

import numba
import numpy as np
import pytest
from scipy.special import softmax

from stream_mcdc.core import mixture, scoring, special
from stream_mcdc.core.competition import Contest
from stream_mcdc.core.evidence import Merger, evidence, gain_at_equal_size
from stream_mcdc.core.scoring import Scorer
from stream_mcdc.core.seeding import dense_seeds, spread_seeds
from stream_mcdc.core.similarity import feature_weights, similarity_table
from stream_mcdc.core.tables import Rows, collapse, prior_from, tally
from stream_mcdc.paper.modes import aggregate, huang_weights

D, M = 4, 3
FEATURE_OF = np.array([0, *np.repeat(range(D), M)], np.int32)
BINARY = np.array([0, 0, 0, 1, 1], np.int32)  # two features: codes 1, 2 and 3, 4


def rows_of(codes, weights=None):
    return Rows(
        np.array(codes, np.uint16), np.ones(len(codes)) if weights is None else np.array(weights, float)
    )


@pytest.fixture(params=[3, 19], ids="{} clusters".format)
def case(request):
    rng, k = np.random.default_rng(request.param), request.param
    codes = rng.integers(M, size=(90, D)) + 1 + M * np.arange(D)
    codes[rng.random(codes.shape) < 0.15] = 0
    rows, labels = rows_of(codes, rng.uniform(0.5, 2, 90)), np.arange(90) % k
    tables = tally(rows, labels, k, len(FEATURE_OF))
    return rows, labels, tables, prior_from(tables.sum(axis=1), FEATURE_OF, D)


def share(rows, members, r, code):
    column = rows.codes[:, r]
    present = rows.weights[members & (column > 0)].sum()
    return rows.weights[members & (column == code)].sum() / present if code and present else 0.0


def plain_weights(rows, members):
    h = []
    for r in range(D):
        codes = np.flatnonzero(FEATURE_OF[1:] == r) + 1
        alpha = math.sqrt(
            sum((share(rows, members, r, v) - share(rows, ~members, r, v)) ** 2 for v in codes) / 2
        )
        own = [rows.weights[i] * share(rows, members, r, rows.codes[i, r]) for i in np.flatnonzero(members)]
        h.append(alpha * sum(own) / rows.weights[members].sum())
    return np.array(h) / sum(h)


def plain_evidence(table, prior):
    total = 0.0
    for r in range(D):
        codes = np.flatnonzero(FEATURE_OF[1:] == r) + 1
        total += math.lgamma(prior.strength[r]) - math.lgamma(prior.strength[r] + table[codes].sum())
        total += sum(math.lgamma(table[v] + prior.alpha[v]) - math.lgamma(prior.alpha[v]) for v in codes)
    return total


def plain_gain(a, b, prior):
    cost = math.lgamma(a[0] + b[0] + 2) - math.lgamma(a[0] + 1) - math.lgamma(b[0] + 1)
    return plain_evidence(a, prior) + plain_evidence(b, prior) - plain_evidence(a + b, prior) - cost


def test_log_and_lgamma_match_the_c_library():
    both = numba.njit(lambda x: (special.log(x), special.lgamma(x)))
    for x in np.geomspace(1e-100, 1e15, 2000):
        assert both(x) == pytest.approx((math.log(x), math.lgamma(x)), rel=1e-12, abs=1e-9)


def test_tally_skips_missing_cells():
    tables = tally(rows_of([[1, 3], [1, 0], [2, 4]], [1, 2, 5]), np.array([0, 0, 1]), 2, 5)
    assert tables.T.tolist() == [[3, 3, 0, 1, 0], [5, 0, 5, 0, 5]]


def test_feature_weights_on_paper():
    # Cluster 0 is (a, x), (a, y); cluster 1 is (b, x), (b, x). For cluster 0, feature 0 has alpha = beta = 1,
    # and feature 1 has alpha = beta = 1/2. For cluster 1, feature 1 has alpha = 1/2 and beta = 1.
    tables = tally(rows_of([[1, 3], [1, 4], [2, 3], [2, 3]]), np.array([0, 0, 1, 1]), 2, 5)
    weights = feature_weights(tables, BINARY, 2)
    assert pytest.approx(np.array([[4 / 5, 1 / 5], [2 / 3, 1 / 3]])) == weights.T
    of_a_x = similarity_table(tables, weights, BINARY)[[1, 3]].sum(axis=0)
    assert of_a_x == pytest.approx([4 / 5 + 1 / 10, 1 / 3])


def test_feature_weights_follow_the_equations(case):
    rows, labels, tables, _ = case
    expected = [plain_weights(rows, labels == c) for c in range(tables.shape[1])]
    assert pytest.approx(np.array(expected)) == feature_weights(tables, FEATURE_OF, D).T


@pytest.mark.parametrize("guarded", [False, True])
def test_a_competitive_pass_follows_the_equations(case, guarded):
    rows = case[0].take(case[0].codes.any(axis=1))
    contest = Contest(rows, np.arange(case[2].shape[1]), FEATURE_OF)
    contest.compete()  # leaves uneven feature weights, so that no two scores tie
    k, labels, w = contest.k, contest.labels.copy(), contest.weights
    g, all_g, delta = contest.wins.copy(), contest.all_wins, contest.delta.copy()
    rivals = np.add.outer(range(k), range(k)) % 2 == 0 if guarded else np.ones((k, k), bool)
    for i, weight in enumerate(rows.weights):
        s = [sum(w[r, c] * share(rows, labels == c, r, rows.codes[i, r]) for r in range(D)) for c in range(k)]
        score = np.where(rivals[np.argmax(s)], (1 - g / all_g) / (1 + np.exp(5 - 10 * delta)) * s, -1)
        v, h = np.argsort(-score, kind="stable")[:2]
        g[v], all_g, labels[i] = g[v] + weight, all_g + weight, v
        delta[v] += 0.03 * weight
        delta[h] -= 0.03 * weight * s[h] * (score[h] >= 0)
    contest.compete(rivals) if guarded else contest.compete()
    alive, expected = np.unique(labels, return_inverse=True)
    assert contest.labels.tolist() == expected.tolist()
    assert contest.delta == pytest.approx(delta[alive])
    assert contest.wins == pytest.approx(g[alive])
    assert contest.tables == pytest.approx(tally(rows, expected, len(alive), len(FEATURE_OF)))


def test_rival_penalisation_on_paper():
    # Each row wins with its own cluster, and has similarity 1/2 with the other, which is the rival.
    contest = Contest(rows_of([[1, 3], [1, 3], [1, 4]]), np.array([0, 2]), BINARY)
    assert contest.compete() == 0
    assert contest.wins.tolist() == [3, 2]
    assert contest.delta == pytest.approx([1 + 2 * 0.03 - 0.015, 1 + 0.03 - 2 * 0.015])


def test_evidence_on_paper():
    # One feature with even shares and 2 prior rows: P(a, a) = 1/2 * 2/3, and P(a, a, b, b) = 1/30.
    # Saying which of four rows are the two in the first cluster costs log(5 * 6).
    tables, prior = np.array([[2.0, 2], [2, 0], [0, 2]]), prior_from(np.array([4.0, 2, 2]), BINARY[:3], 1)
    assert np.exp(evidence(tables, prior)) == pytest.approx([1 / 3, 1 / 3])
    assert Merger(tables, prior).gains[0, 1] == pytest.approx(math.log(30 / 9) - math.log(30))


def test_gains_follow_the_equations_and_survive_a_merge(case):
    _, _, tables, prior = case
    merger, k = Merger(tables, prior), tables.shape[1]
    expected = [[plain_gain(a, b, prior) for b in tables.T] for a in tables.T]
    assert merger.gains[~np.eye(k, dtype=bool)] == pytest.approx(np.array(expected)[~np.eye(k, dtype=bool)])
    a, b = divmod(merger.gains.argmin(), k)
    groups = merger.absorb(k - 1)
    other = next(c for c in range(k) if c not in (a, b))
    assert groups[a] == groups[b] != groups[other]
    assert merger.gains[a, other] == pytest.approx(
        plain_gain(tables[:, a] + tables[:, b], tables[:, other], prior)
    )


def test_gain_at_equal_size_scales_the_heavier_table(case):
    _, _, tables, prior = case
    a, b = tables[:, 0], 50 * tables[:, 1]
    assert gain_at_equal_size(a, b[:, None], prior) == pytest.approx([plain_gain(a, b * a[0] / b[0], prior)])


def test_scores_and_an_em_step_follow_the_mixture(case):
    rows, _, tables, prior = case
    expected = np.tile(np.log(tables[0] / tables[0].sum()), (len(rows.codes), 1))
    for i, r in np.argwhere(rows.codes):
        v, present = rows.codes[i, r], tables[1:][FEATURE_OF[1:] == r].sum(axis=0)
        expected[i] += np.log((tables[v] + prior.alpha[v]) / (present + prior.strength[r]))
    scorer = Scorer.of([mixture.log_scores(tables, prior)])
    assert scorer.scores(rows.codes) == pytest.approx(expected, abs=1e-4)
    assert scorer.assign(rows.codes)[0][0].tolist() == expected.argmax(axis=1).tolist()
    has = np.array([[v == 0 or v in row for v in range(len(tables))] for row in rows.codes])
    after = has.T @ (softmax(expected, axis=1) * rows.weights[:, None])
    assert mixture.refine(rows, tables, prior, 1) == pytest.approx(after, abs=1e-3)


def test_misfit_is_standardised_under_the_cluster_itself():
    tables, rng = np.array([[1000.0], [900], [100], [700], [300]]), np.random.default_rng(0)
    prior = prior_from(tables[:, 0], BINARY, 2)
    codes = (np.array([1, 3]) + (rng.random((40_000, 2)) < [0.1, 0.3])).astype(np.uint16)
    surprise = mixture.surprise_table(mixture.log_scores(tables, prior), prior)
    misfit = mixture.misfit(codes, np.zeros(len(codes), np.int32), surprise)
    variance = 0.09 * math.log(9) ** 2 + 0.21 * math.log(7 / 3) ** 2
    assert (misfit.mean(), misfit.var()) == pytest.approx((0, variance / (variance + 1)), abs=0.015)


def test_the_scoring_loop_adds_vectors(case):
    rows, _, tables, prior = case
    scorer, fresh = Scorer.of([mixture.log_scores(tables, prior)]), numba.njit(scoring._score_rows.py_func)
    fresh(rows.codes, scorer.table, np.empty((len(rows.codes), scorer.table.shape[1]), np.float32))
    (code,) = fresh.inspect_llvm().values()
    assert "fadd <16 x float>" in code
    assert "fadd float" not in code


def test_smoothing_keeps_each_cluster_and_the_whole_and_reaches_only_ordered_values(case):
    _, _, tables, _ = case
    whole = tables.sum(axis=1)
    smoothed = prior_from(whole, FEATURE_OF, D, orders=[[3, 1, 2], [4, 5, 6]]).smooth(tables)
    assert smoothed[1:4].sum(axis=0) == pytest.approx(tables[1:4].sum(axis=0))
    assert smoothed.sum(axis=1) == pytest.approx(whole, rel=0.01)
    assert not np.allclose(smoothed[1:7], tables[1:7]) and np.array_equal(smoothed[7:], tables[7:])


def test_smoothing_leaves_tight_clusters_sharp():
    smooth = prior_from(np.r_[60, np.full(6, 10.0)], np.zeros(7, np.int32), 1, orders=[range(1, 7)]).smooth
    tight = np.vstack([np.full(6, 10.0), 10 * np.eye(6)])
    assert smooth(tight) == pytest.approx(tight, abs=1e-6)
    spread = np.array([[30.0, 30], *[[10, 0], [0, 10]] * 3])
    assert smooth(spread)[1:].min() > 2


def test_a_feature_weight_multiplies_scores_and_evidence(case):
    _, _, tables, prior = case
    doubled = prior._replace(weight=2 * prior.weight)
    assert mixture.log_scores(tables, doubled)[1:] == pytest.approx(2 * mixture.log_scores(tables, prior)[1:])
    assert evidence(tables, doubled) == pytest.approx(2 * evidence(tables, prior))


def test_seeds():
    rows = rows_of([[2, 3], [1, 3], [1, 3], [2, 4], [1, 4]])
    # (a, x) is densest; (b, y) shares nothing with it, which outweighs its lower density.
    assert dense_seeds(rows, 2, BINARY).tolist() == [1, 3]
    seeds = spread_seeds(rows, 9, np.random.default_rng(0))
    assert len(seeds) == len(collapse(rows.take(seeds))[0].codes) == 4


def test_came_on_paper():
    levels = np.array([[0, 0], [0, 0], [1, 0], [2, 1], [3, 1], [3, 1]])
    labels, found = aggregate(levels, np.ones(6), 2)
    assert (labels.tolist(), found.modes.tolist()) == ([0, 0, 0, 1, 1, 1], [[0, 0], [3, 1]])
    assert found.theta == pytest.approx([4 / 10, 6 / 10])
    # Two rows differ from their mode on the fine level and none on the coarse: (1/3)^2 against 1.
    assert aggregate(levels, np.ones(6), 2, huang_weights)[1].theta == pytest.approx([1 / 10, 9 / 10])
