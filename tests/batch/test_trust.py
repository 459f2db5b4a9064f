"""What makes an answer trustworthy: no clusters in noise, weak ones found, scores, and settings that hold."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.model_selection import GridSearchCV

from benchmarks.data import planted
from stream_mcdc import MCDC, MCDCWarning, load
from stream_mcdc.batch.partitions import most_probable
from stream_mcdc.batch.stability import adjusted_rand, is_well_separated
from stream_mcdc.core.tables import Rows, prior_from, tally

pytestmark = pytest.mark.filterwarnings("ignore:The data shows no cluster structure")


@pytest.mark.parametrize("as_text", [False, True])
def test_noise_is_one_cluster(as_text):
    rng = np.random.default_rng(0)
    shapes = [(n, d, m) for n in (20, 50, 150, 1000) for d in (3, 10, 25) for m in (2, 7, 12, 20)]
    tables = (rng.integers(m, size=(n, d)) for n, d, m in shapes)
    found = [MCDC().fit(np.char.add("v", X.astype(str)) if as_text else X).n_clusters_ for X in tables]
    assert np.mean(np.equal(found, 1)) >= 0.95


def test_a_few_rows_of_noise_are_no_rare_group_but_a_few_alike_rows_are():
    X = np.random.default_rng(0).integers(20, size=(1000, 30))
    assert MCDC(categorical=range(30)).fit(X).n_clusters_ == 1
    X[:6] = X[0]
    labels = MCDC(categorical=range(30)).fit_predict(X)
    assert len(set(labels[:6])) == 1 and (labels == labels[0]).sum() < 20


def test_weak_groups_over_many_features_are_found():
    rng = np.random.default_rng(0)
    groups = rng.integers(3, size=4000)
    answers = np.digitize(rng.normal(rng.normal(0, 0.4, (3, 25))[groups]), [-1.5, -0.5, 0.5, 1.5])
    found, given = MCDC().fit(answers), MCDC(3).fit(answers)
    assert found.n_clusters_ == 3 and given.describe()["structured"]
    assert ari(groups, found.labels_) > 0.9 * ari(groups, given.labels_) > 0.3


def test_groups_in_many_mostly_zero_amounts_are_found():
    rng = np.random.default_rng(0)
    groups = rng.integers(3, size=1500)
    is_bought = (np.arange(75) // 25 == groups[:, None]) & (rng.random((1500, 75)) < 0.2)
    assert ari(groups, MCDC().fit_predict(is_bought * rng.lognormal(2, 1, (1500, 75)))) > 0.95


def test_stability_is_high_at_the_planted_level_and_low_above_it():
    for k in (None, 4):
        description = MCDC(k).fit(planted(2000, [1] * 4, 12)[0]).describe()
        stability = description["stability"]
        assert len(stability) == len(description["level_sizes"])
        assert stability[description["level"]] > 0.98
    assert MCDC(6).fit(np.random.default_rng(0).integers(4, size=(500, 6))).describe()["stability"][0] < 0.3


def test_the_rand_index_matches_scikit_learn_on_many_rows():
    one, other = np.random.default_rng(0).integers(4, size=(2, 50_000))
    assert adjusted_rand(one, one // 2 + other // 3, np.ones(50_000)) == pytest.approx(
        ari(one, one // 2 + other // 3), abs=1e-3
    )


@pytest.mark.parametrize("method", ["guarded", "paper"])
def test_scores_are_log_probabilities(method):
    rows = planted(500, features=3)[0]
    model, every_row = MCDC(3, method=method).fit(rows), np.indices((5, 5, 5)).reshape(3, -1).T
    assert np.exp(model.score_samples(every_row)).sum() == pytest.approx(1, abs=1e-4)
    assert model.score(rows) == pytest.approx(model.score_samples(rows).mean())
    n_parameters = model.n_clusters_ * (1 + 3 * 4) - 1
    assert model.bic(rows) == pytest.approx(n_parameters * np.log(500) - 1000 * model.score(rows))


def test_a_search_and_bic_choose_the_planted_number():
    rows = planted(900, [1] * 4)[0]
    assert GridSearchCV(MCDC(), {"n_clusters": [2, 3, 4]}, cv=2).fit(rows).best_params_ == {"n_clusters": 4}
    assert min(range(1, 8), key=lambda k: MCDC(k).fit(rows).bic(rows)) == 4


def test_survey_weights_warn_and_can_be_declared():
    rng = np.random.default_rng(0)
    X, weights = rng.integers(3, size=(400, 6)), rng.uniform(500, 4000, 400)
    with pytest.warns(MCDCWarning, match="survey_weights=True"):
        assert MCDC().fit(X, sample_weight=weights).n_clusters_ > 1
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The sample weights")
        model = MCDC(survey_weights=True).fit(X, sample_weight=weights)
        MCDC(2, survey_weights=False).fit(X, sample_weight=weights)
        MCDC(2).fit(X, sample_weight=rng.integers(1, 50, 400))
    (cluster,) = model.describe()["clusters"]
    assert cluster["size"] == pytest.approx(weights.sum() ** 2 / (weights**2).sum())


def test_absent_columns_warn_and_an_array_has_the_order_of_the_fit():
    X = pd.DataFrame(planted(300)[0], columns=list("jihgfedcba"))
    model = MCDC().fit(X)
    with pytest.warns(MCDCWarning, match="lacks some of the model's columns.*'j', 'i'"):
        model.predict(X.drop(columns=["i", "j"]))
    assert (
        model.predict(X.to_numpy()).tolist() == model.predict(X[sorted(X)]).tolist() == model.labels_.tolist()
    )


def test_settings_are_saved_as_the_fit_used_them(tmp_path):
    X, weighed = pd.DataFrame(planted(300)[0], columns=list("abcdefghij")), {"c": 2}
    model = MCDC(3, ignore=(name for name in "ab"), feature_weights=weighed).fit(X)
    assert model.fit(X).describe()["features"] == list("cdefghij")
    weighed["c"] = 9
    model.set_params(n_clusters=7).save(tmp_path / "m")
    loaded = load(tmp_path / "m")
    assert (loaded.n_clusters, loaded.ignore, loaded.feature_weights) == (3, ["a", "b"], {"c": 2})


def test_of_two_partitions_that_gain_alike_the_one_with_less_overlap_wins():
    tables = np.array([[100.0, 100], [80, 20], [20, 80], [80, 20], [20, 80]])
    prior = prior_from(tables.sum(axis=1), np.array([0, 0, 0, 1, 1], np.int32), 2)
    assert most_probable([tables, tables], [60.0, 20.0], prior) == 1
    assert most_probable([tables, tables], [20.0, 60.0], prior) == 0


@pytest.mark.parametrize(("features", "expected"), [(2, False), (12, True)])
def test_clusters_are_well_separated_if_many_columns_tell_them_apart(features, expected):
    groups = np.arange(600) % 3
    rows = Rows((1 + groups[:, None] + 3 * np.arange(features)).astype(np.uint16), np.ones(600))
    feature_of = np.r_[0, np.repeat(np.arange(features), 3)].astype(np.int32)
    tables = tally(rows, groups, 3, len(feature_of))
    assert is_well_separated(rows, tables, prior_from(tables.sum(axis=1), feature_of, features)) == expected


def test_hundreds_of_kinds_of_log_line_are_not_answered_with_a_few(data):
    lines = pd.read_csv(data / "logs" / "mac.csv.gz")
    words = lines["Content"].str.split(expand=True).iloc[:, :12]
    with warnings.catch_warnings(action="ignore"):
        assert MCDC().fit(words).n_clusters_ > 20
