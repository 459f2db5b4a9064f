"""What a stream takes its columns for, and the settings that tell it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.data import as_records, planted
from stream_mcdc import MCDC, MCDCWarning, StreamMCDC
from stream_mcdc.persistence import dumps, loads
from tests.streams import learned, same_model

ROWS, TRUTH = planted(5000)
RECORDS = as_records(ROWS)
NOISE = np.random.default_rng(0).random(len(ROWS))


def kind_of(model, name):
    return next(column["kind"] for column in model.describe()["columns"] if column["name"] == name)


def with_field(cell):
    return [{**record, "x": cell(i)} for i, record in enumerate(RECORDS)]


@pytest.mark.parametrize(
    "clock",
    [
        lambda i: 10 * i + int(3000 * NOISE[i]),
        lambda i: i + 700.5 * (i % 3),
        lambda i: -(i // 4),
        lambda i: f"2024-01-01T{i // 3600:02}:{i // 60 % 60:02}:{i % 60:02}",
    ],
    ids=["jitter", "interleaved", "falling", "text"],
)
def test_a_clock_is_left_out(clock):
    with pytest.warns(MCDCWarning, match="'x' is left out as id-like"):
        model = learned(with_field(clock))
    assert kind_of(model, "x") == "id" and len(model.cluster_ids) == 3


@pytest.mark.parametrize(
    "cell", [lambda i: i % 48, lambda i: i % 300 / 7, lambda i: f"u{int(300 * NOISE[i])}"]
)
def test_a_field_that_cycles_or_repeats_is_kept(cell):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert kind_of(learned(with_field(cell)), "x") != "id"


def test_a_declared_type_wins_over_a_guess():
    frame = pd.DataFrame(with_field(lambda i: int(100 * NOISE[i])))
    assert kind_of(learned(frame), "x") == "number"
    assert kind_of(learned(frame.astype({"x": "category"})), "x") == "category"


@pytest.mark.parametrize("form", ["items", "lists", "text", "matrix"])
def test_sets_cluster_in_any_form_and_any_chunks(form):
    rng = np.random.default_rng(0)
    baskets = [
        (15 * group + rng.choice(15, rng.integers(3, 8), replace=False)).tolist() for group in TRUTH[:900]
    ]
    X = {
        "items": [{f"t{item}": 1 for item in basket} for basket in baskets],
        "lists": pd.DataFrame({"tags": baskets}),
        "text": [{"tags": ";".join(f"t{item}" for item in basket)} for basket in baskets],
        "matrix": scipy.sparse.csr_matrix([[item in basket for item in range(45)] for basket in baskets]),
    }[form]
    settings = {"sets": ["tags"]} if form == "text" else {}
    model, chunked = learned(X, **settings), StreamMCDC(**settings)
    for start in range(0, 900, 7):
        chunked.learn_many(X[start : start + 7])
    assert ari(TRUTH[:900], model.predict_many(X)) > 0.9
    assert [column["kind"] for column in model.describe()["columns"]] == ["set"]
    assert same_model(model, chunked) and same_model(loads(dumps(model))[0], model)


@pytest.mark.parametrize("k", [None, 2])
def test_values_that_are_kept_apart_never_share_a_cluster(k):
    records = with_field(lambda i: "one" if i == 700 else [None, "a", "b"][int(3 * NOISE[i] ** 4)])[:3000]
    model = StreamMCDC(k, keep_apart=["x"], max_clusters=3)
    for start in range(0, 3000, 500):
        model.learn_many(records[start : start + 500])
        model.flush()
        model = loads(dumps(model))[0]
        seen = records[: start + 500]
        pairs = set(zip(model.predict_many(seen).tolist(), (record["x"] for record in seen), strict=True))
        assert len(pairs) == len({label for label, _ in pairs})


@pytest.mark.parametrize("k", [None, 3])
def test_values_are_kept_apart_from_the_first_records_on(k):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        rows = rng.integers(6, size=(96, 7))
        rows[:, :2] = rng.integers(2, size=(96, 2)) * np.arange(96)[:, None] // 40
        model = StreamMCDC(k, keep_apart=[0, 1], seed=seed)
        for stop in range(8, 97, 8):
            model.learn_many(rows[stop - 8 : stop])
            model.flush()
            labels = model.predict_many(rows[:stop])
            assert len(np.unique(np.c_[labels, rows[:stop, :2]], axis=0)) == len(set(labels))


def test_a_declared_order_lets_neighbours_stand_in():
    sizes = ["xs", "s", "m", "l", "xl", "xxl"]
    records = [
        {**record, "x": ["xs", "xxl", "xxl"][group]} for record, group in zip(RECORDS, TRUTH, strict=True)
    ]
    model = learned(records, ordinal={"x": sizes})
    assert model.predict_one({"x": "s"}) == model.predict_one({"x": "xs"}) != model.predict_one({"x": "xl"})


def test_feature_weights_decide_which_fields_count():
    other = as_records(planted(5000, seed=1)[0])
    records = [
        {**a, **{f"g{name}": value for name, value in b.items()}} for a, b in zip(RECORDS, other, strict=True)
    ]
    model = learned(records, feature_weights={f"g{name}": 0 for name in other[0]})
    assert ari(TRUTH, model.predict_many(records)) > 0.98


def test_an_array_after_from_batch_has_the_columns_of_the_fit():
    frame = pd.DataFrame(RECORDS[:500])
    model = loads(dumps(StreamMCDC.from_batch(MCDC().fit(frame))))[0]
    assert model.predict_many(frame.to_numpy()).tolist() == model.predict_many(frame).tolist()


def test_settings_are_saved_as_used_and_assigning_one_warns():
    names = ["f1"]
    model = StreamMCDC(ignore=iter(["f0"]), categorical=names)
    names.append("f2")
    with pytest.warns(MCDCWarning, match="assigning half_life has no effect"):
        model.half_life = 50
    settings = loads(dumps(model))[0].settings
    assert (settings["ignore"], settings["categorical"], settings["half_life"]) == (["f0"], ["f1"], 5000)


def test_values_stay_apart_when_a_silent_cluster_gives_up_its_id():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        kinds = rng.integers(3, size=3000) + np.arange(3000) // 500
        records = [{**dict.fromkeys("abcd", f"v{kind}"), "x": f"x{kind % 3}"} for kind in kinds]
        model = StreamMCDC(3, keep_apart=["x"], half_life=200, refit_every=None, refit_on_drift=False)
        model.learn_many(records)
        pairs = set(zip(model.predict_many(records[-400:]), kinds[-400:] % 3, strict=True))
        assert len(pairs) == len({label for label, _ in pairs})
