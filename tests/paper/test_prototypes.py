"""What FKMAWCW and GUDMM both promise."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.data import as_records, planted
from stream_mcdc import FKMAWCW, GUDMM, MCDC, InputError, MCDCWarning, load

both = pytest.mark.parametrize("kind", [FKMAWCW, GUDMM])


@pytest.mark.filterwarnings("ignore::stream_mcdc.MCDCWarning")
@parametrize_with_checks([FKMAWCW(3, n_init=2), GUDMM(3)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@both
def test_weights_are_repeats_and_order_is_nothing(kind):
    rows, _ = planted(200, noise=0.5)
    weights = np.random.default_rng(0).integers(4, size=200)
    weighted = kind(3, n_init=2).fit(rows, sample_weight=weights)
    repeated = kind(3, n_init=2).fit(rows.repeat(weights, axis=0)[::-1])
    assert weighted.modes_.tolist() == repeated.modes_.tolist()
    assert weighted.labels_.tolist() == repeated.predict(rows).tolist() == weighted.predict(rows).tolist()


@both
def test_missing_and_unseen_values_are_skipped(kind):
    rows, groups = planted(600, noise=0.05)
    frame = pd.DataFrame(as_records(rows)).mask(np.random.default_rng(0).random(rows.shape) < 0.2)
    model = kind(3, n_init=3).fit(frame.assign(nothing=None))
    assert adjusted_rand_score(groups, model.labels_) > 0.95
    assert model.predict(frame.fillna("new").assign(extra=1)).tolist() == model.labels_.tolist()
    assert pd.notna(model.modes_).all(axis=0).tolist() == [True] * 10 + [False]


@both
def test_an_id_column_keeps_its_place_in_the_modes(kind):
    rows = [{"name": f"node-{i}", "gpu": f"g{i % 2}", "net": f"n{i % 2}"} for i in range(40)]
    with pytest.warns(MCDCWarning, match="id-like"):
        assert sorted(kind(2).fit(rows).modes_.tolist(), key=str) == [[None, "g0", "n0"], [None, "g1", "n1"]]


@both
def test_too_few_distinct_rows_give_fewer_clusters(kind):
    with pytest.warns(MCDCWarning, match=r"Found 2 cluster\(s\), not the 3"):
        assert sorted(np.bincount(kind(3).fit_predict([["a", "x"]] * 5 + [["b", "y"]] * 4))) == [4, 5]


@both
def test_memory_is_linear_when_all_rows_are_distinct(kind):
    rows = np.unique(planted(10_000, features=16, noise=0.7)[0], axis=0)
    kind(2, n_init=1).fit(rows[:50])
    tracemalloc.start()
    try:
        kind(3, n_init=1).fit(rows).predict(rows)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(rows) ** 2 / 10  # not even a bit for each pair


@both
@pytest.mark.parametrize("method", ["guarded", "paper"])
def test_as_the_aggregator_of_a_saved_model(kind, method, tmp_path):
    rows, groups = planted(800, [1] * 8, 12)
    model = MCDC(8, method=method, aggregator=kind(n_init=5)).fit(rows)
    assert adjusted_rand_score(groups, model.labels_) > 0.9
    model.save(tmp_path / "m")
    loaded = load(tmp_path / "m")
    assert loaded.aggregator.get_params() == kind(n_init=5).get_params()
    assert loaded.predict(rows).tolist() == model.predict(rows).tolist()


@both
@pytest.mark.parametrize("setting", [{"n_clusters": 0}, {"n_clusters": None}, {"n_init": 0}])
def test_a_bad_setting_is_named(kind, setting):
    with pytest.raises(InputError, match=f"{next(iter(setting))} must be a whole number"):
        kind(**setting).fit([["a"], ["b"]])
