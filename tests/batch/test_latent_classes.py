"""Where features are independent within the groups, the fit is as good as plain latent class analysis."""

import itertools
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.data import likert, survey
from stream_mcdc import MCDC, MCDCWarning, load
from stream_mcdc.batch.residuals import Residuals
from stream_mcdc.core.tables import Rows, prior_from, tally, total_table


def test_planted_surveys_come_close_to_the_true_model():
    behind = []
    for seed in range(36):
        X, groups, best = survey(seed)
        behind.append(ari(groups, best) - ari(groups, MCDC(groups.max() + 1).fit_predict(X)))
    assert np.mean(np.array(behind) > 0.05) <= 1 / 12


@pytest.mark.parametrize("n", [2000, 30_000])
@pytest.mark.parametrize("k", [2, None])
def test_overlapping_classes_keep_their_sizes_and_their_doubt(n, k):
    rng = np.random.default_rng(n)
    groups = rng.integers(2, size=n)
    X = rng.random((n, 5)) < 0.25 + 0.5 * groups[:, None]
    model = MCDC(k).fit(X)
    accuracy = max(np.mean(model.labels_ == groups), np.mean(model.labels_ != groups))
    assert accuracy > 0.88
    assert model.predict_proba(X).max(axis=1).mean() == pytest.approx(accuracy, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_weak_groups_in_a_likert_survey_are_found_without_k(seed):
    X, groups = likert(1000, seed)
    found, given = MCDC().fit(X), MCDC(3).fit(X)
    assert found.n_clusters_ == 3
    assert ari(groups, found.labels_) > ari(groups, given.labels_) - 0.05 > 0.3


@pytest.mark.filterwarnings("ignore::stream_mcdc.MCDCWarning")
def test_fits_with_and_without_k_agree_on_whether_there_is_structure():
    verdicts = []
    for seed, spread in enumerate(np.linspace(0.1, 0.45, 8)):
        X = likert(300, seed, spread)[0]
        verdicts.append({MCDC(k, random_state=seed).fit(X).describe()["structured"] for k in (None, 2, 4)})
    assert all(len(each) == 1 for each in verdicts)
    assert set.union(*verdicts) == {False, True}


@pytest.mark.parametrize("k", [4, None])
def test_a_declared_order_that_means_nothing_does_no_harm(k, tmp_path):
    rng, names = np.random.default_rng(0), np.array(list("abcdefghijkl"))
    groups = rng.integers(4, size=1500)
    cells = names[4 * rng.integers(3, size=(1500, 6)) + groups[:, None]]  # no group has two neighbours
    X = pl.DataFrame(cells, schema={name: pl.Enum(names) for name in "uvwxyz"}, orient="row")
    MCDC(k).fit(X).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert ari(groups, model.labels_) == 1
    assert model.describe()["stability"][model.describe()["level"]] > 0.99


def test_an_answer_that_does_not_repeat_warns_and_one_that_does_is_silent():
    rng = np.random.default_rng(0)
    traits = rng.normal(size=(400, 8))  # eight pairs of columns, none of which is a better cut than another
    X = np.repeat(traits, 2, axis=1) + rng.normal(size=(400, 16)) > 0
    with pytest.warns(MCDCWarning, match="do not repeat"):
        MCDC().fit(X)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        MCDC().fit(likert(1000, 0, 0.7)[0])


@pytest.mark.filterwarnings("ignore:The data shows no cluster structure")
@pytest.mark.parametrize("method", ["guarded", "paper"])
def test_each_level_lists_how_well_it_fits(method, tmp_path):
    X = likert(5000, 0, 0.5)[0][:, :8]
    MCDC(method=method).fit(X).save(tmp_path / "model")
    model = load(tmp_path / "model")
    levels = model.describe()["level_fit"]
    assert [each["n_clusters"] for each in levels] == model.level_sizes_
    smallest = [np.bincount(labels).min() / len(X) for labels in model.levels_.T]
    assert [each["smallest_share"] for each in levels] == pytest.approx(smallest)
    if method == "guarded":
        own, p = levels[model.describe()["level"]], model.predict_proba(X)
        assert own["log_likelihood"] == pytest.approx(model.score_samples(X).sum(), abs=0.1)
        assert own["bic"] == pytest.approx(model.bic(X), abs=0.2)
        entropy = -(p * np.log(p)).sum(axis=1).mean()
        assert own["entropy"] == pytest.approx(1 - entropy / np.log(p.shape[1]), abs=1e-3)


def test_the_likelihood_of_a_large_table_is_estimated_closely():
    X = pd.DataFrame(likert(100_000, 0, 0.8)[0][:, :8])
    model = MCDC(3).fit(X)
    own = model.describe()["level_fit"][model.describe()["level"]]
    assert own["log_likelihood"] == pytest.approx(model.score_samples(X).sum(), rel=0.003)


def residuals_of(cells, n_values):
    """Of cells that count from 0, where -1 is missing."""
    d = cells.shape[1]
    rows = Rows(((cells + 1 + n_values * np.arange(d)) * (cells >= 0)).astype(np.uint16), np.ones(len(cells)))
    feature_of = np.r_[0, np.repeat(np.arange(d), n_values)].astype(np.int32)
    return rows, Residuals(rows, prior_from(total_table(rows, len(feature_of)), feature_of, d))


def test_independent_features_show_no_pattern_however_skewed_or_incomplete():
    rng, found = np.random.default_rng(0), []
    for n, d, m, blank, _ in itertools.product((30, 300, 3000), (2, 8, 40), (2, 9), (0, 0.4), range(3)):
        cells = np.column_stack([rng.choice(m, n, p=rng.dirichlet(np.full(m, 0.5))) for _ in range(d)])
        cells[rng.random(n) < blank, d // 2 :] = -1
        found.append(len(residuals_of(cells, m)[1].patterns))
    assert np.count_nonzero(found) <= 1


def test_the_true_groups_explain_the_patterns_and_fewer_do_not():
    rng = np.random.default_rng(0)
    groups = rng.integers(3, size=2000)
    cells = np.where(rng.random((2000, 9)) < 0.4, groups[:, None], rng.integers(3, size=(2000, 9)))
    cells[rng.random(cells.shape) < 0.15 * groups[:, None]] = -1
    rows, residuals = residuals_of(cells, 3)
    assert len(residuals.patterns) == 2
    assert residuals.missed_by(tally(rows, groups, 3, 28))[0] < 1
    assert (residuals.missed_by(tally(rows, groups // 2, 2, 28)) > 1).sum() == 1
