"""Columns with hundreds of values: stray ones are pooled, and telling ones are kept."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.data import planted
from stream_mcdc import MCDC
from stream_mcdc.core.evidence import Merger, evidence, label_costs
from stream_mcdc.core.tables import Rows, prior_from, summed, tally


def fit(X, k=None, **settings):
    return MCDC(k, categorical=range(X.shape[1]), **settings).fit(X)


@pytest.mark.parametrize(("d", "noise", "least"), [(10, 0.5, 0.98), (4, 0.2, 0.98), (2, 0.2, 0.85)])
def test_stray_values_make_no_clusters_and_need_no_more_seeds(d, noise, least):
    X, groups = planted(8000, [1] * 4, d, noise, n_values=1000)
    model = fit(X)
    assert model.n_clusters_ == 4 and ari(groups, model.labels_) > least
    assert model.describe()["stage_sizes"][0] == 32


def test_many_small_groups_in_few_columns_stay_apart():
    X, groups = planted(4000, [1] * 100, 4, 0, n_values=1000)
    assert ari(groups, fit(X).labels_) > 0.98


@pytest.mark.parametrize("seed", range(2))
def test_dozens_of_noisy_groups_of_skewed_sizes_get_enough_seeds(seed):
    X, groups = planted(4000, 1 / np.arange(1, 51), 30, 0.5, seed)
    assert ari(groups, fit(X).labels_) > 0.9


def test_rare_values_are_kept_where_only_they_tell_the_groups_apart():
    rng = np.random.default_rng(0)
    groups = rng.integers(4, size=4000)
    X = 4 * rng.integers(60, size=(4000, 8)) + groups[:, None]
    assert ari(groups, fit(X).labels_) > 0.98


def test_a_rare_group_is_found_though_its_values_were_pooled():
    X, _ = planted(60_000, features=12, noise=0.1, n_values=500)
    X[:20] = 7 + np.arange(12)
    labels = fit(X).labels_
    assert np.flatnonzero(labels == labels[0]).tolist() == list(range(20))


def test_pooled_scores_are_log_probabilities():
    model = fit(planted(6000, features=2, noise=0.3, n_values=60)[0], 3)
    every_row = np.indices((60, 60)).reshape(2, -1).T
    assert np.exp(model.score_samples(every_row)).sum() == pytest.approx(1, abs=1e-4)


def test_values_that_are_kept_apart_are_not_pooled():
    X, _ = planted(3000, noise=0.5, n_values=80)
    labels = fit(X, keep_apart=[0]).labels_
    assert all(len(set(X[labels == c, 0])) == 1 for c in set(labels))


def test_the_sparse_gains_of_pairs_match_the_evidence_after_merging():
    rng, k = np.random.default_rng(0), 24
    X = planted(600, [1] * 6, 5, 0.5, n_values=80)[0]
    feature_of = np.r_[0, np.repeat(np.arange(5), 80)].astype(np.int32)
    rows = Rows((X + 1 + 80 * np.arange(5)).astype(np.uint16), rng.uniform(0.5, 2, 600))
    tables = tally(rows, rng.integers(k, size=600), k, 401)
    prior = prior_from(tables.sum(axis=1), feature_of, 5, np.array([1, 0.5, 1, 2, 1]))
    merger = Merger(tables, prior)
    for left in (k, 15, 4):
        groups = merger.absorb(left)
        merged, alive = summed(tables, groups), np.unique(groups, return_index=True)[1]
        a, b = np.triu_indices(left, 1)
        own, together = evidence(merged, prior), evidence((merged[:, a] + merged[:, b]).copy(), prior)
        expected = own[a] + own[b] - together - label_costs(merged[0])[a, b]
        assert merger.gains[alive[a], alive[b]] == pytest.approx(expected, abs=1e-4)
