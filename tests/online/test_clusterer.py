import copy
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from river import checks, compose, evaluate, linear_model, metrics, preprocessing
from river.checks import common

from benchmarks.data import as_records, planted
from stream_mcdc import InputError, MCDCWarning, MultiGranularEncoder, StreamMCDC
from stream_mcdc.persistence import dumps, loads
from tests.streams import NO_REFIT, learned, same_model, total_size

ROWS, TRUTH = planted(3000)
RECORDS = as_records(ROWS)
MESSY = [
    {
        **record,
        "id": f"n{i}",
        "load": TRUTH[i] * 40 + i * 7919 % 101 / 5,
        f"field{i % 150}": "x",
        "f0": None if i % 5 else "v",
    }
    for i, record in enumerate(RECORDS)
]
cells = st.sampled_from(["a", "b", "A", "", None, 1, 2, (1, 2)]) | st.floats() | st.integers(0, 99)
streams = st.lists(st.dictionaries(st.sampled_from("pqrst"), cells), min_size=1, max_size=60)
pytestmark = pytest.mark.filterwarnings("ignore:Field .* id-like")


@pytest.mark.parametrize("model", [StreamMCDC(), StreamMCDC(3), MultiGranularEncoder()], ids=str)
def test_river_checks(model):
    checks.check_estimator(model)


RIVER_CHECKS = (
    "learn_one pickling shuffle_features_no_impact emerging_features disappearing_features "
    "radically_disappearing_features seeding_is_idempotent"
)


@pytest.mark.parametrize("name", RIVER_CHECKS.split())
def test_river_checks_on_string_records(name):
    check = getattr(common, f"check_{name}", None) or pytest.skip("This release of River lacks the check.")
    check(StreamMCDC(), [(dict(record), label) for record, label in zip(RECORDS[:300], TRUTH, strict=False)])


def test_a_new_model_answers():
    model = StreamMCDC()
    assert (model.predict_one({}), model.predict_one({"a": 1}), model.predict_proba_one({})) == (0, 0, {0: 1})
    assert model.label_many([{"a": 1}]).levels.tolist() == [[0]]
    assert model.explain_one({"a": 1})["novelty"] == 1
    model.refit()
    model.learn_many([])
    assert (model.describe()["clusters"], model.n_seen, loads(dumps(model))[0].n_seen) == ([], 0, 0)
    model.learn_many([{}] * 100)
    assert total_size(model) > 99


@pytest.mark.parametrize("k", [None, 3])
def test_chunks_key_order_and_predictions_leave_the_same_model(k):
    one = StreamMCDC(k)
    for record in MESSY:
        one.predict_one(record)
        one.learn_one(dict(reversed(record.items())))
    one.refit()
    for size, form in [(7, list), (1000, list), (1000, pd.DataFrame), (333, pl.DataFrame)]:
        model = StreamMCDC(k)
        for start in range(0, len(MESSY), size):
            chunk = (
                form(MESSY[start : start + size])
                if form is not pl.DataFrame
                else pl.from_dicts(MESSY[start : start + size], infer_schema_length=None)
            )
            model.learn_many(chunk)
            model.label_many(chunk)
        model.describe()
        model.refit()
        assert same_model(model, one)


@given(streams, st.sampled_from([None, 2]), st.sampled_from(["guarded", "paper"]))
def test_weight_is_conserved_and_asking_changes_nothing(records, k, method):
    model = learned(records * 5, n_clusters=k, half_life=None, refit_method=method)
    before = dumps(model)
    answers = [model.explain_one(record)["cluster"] for record in records]
    assert (
        answers == [model.predict_one(record) for record in records] == model.predict_many(records).tolist()
    )
    assert total_size(model) == pytest.approx(model.n_seen) == 5 * len(records)
    assert set(answers) <= set(model.cluster_ids)
    assert dumps(model) == before


@pytest.mark.parametrize("seed", range(3))
def test_weighted_equals_repeated_cluster_by_cluster(seed):
    def profiles(model):
        """Six copies of a record with two odd values are a group, so this reads the level of three."""
        model.flush()
        clusters = model.describe(model.describe()["level_sizes"].index(3))["clusters"]
        return {tuple(sorted(c["typical"].items())): c["size"] for c in clusters}

    rows, groups = planted(1500, [6, 3, 1], 12, 0.02, seed)
    records, weights = as_records(rows), np.random.default_rng(seed).integers(0, 3, 1500) * (1 + groups)
    weighted = StreamMCDC(half_life=None)
    weighted.learn_many(records, weights)
    repeated = learned([r for r, w in zip(records, weights, strict=True) for _ in range(w)], half_life=None)
    assert profiles(weighted) == pytest.approx(profiles(repeated), rel=0.02)
    assert sorted(profiles(weighted).values()) == pytest.approx(
        sorted(np.bincount(groups, weights)), rel=0.02
    )


def test_old_records_fade_by_half_life():
    model = learned([{"a": "x"}] * 1024, half_life=512, **NO_REFIT)
    model.learn_many([{"a": "y"}] * 1024)
    assert model.describe()["clusters"][0]["purity"]["a"] == pytest.approx(0.8, abs=0.03)


def test_the_description_is_current_straight_after_learning():
    model = learned(RECORDS[:2100], half_life=None)
    assert model.until_update > 1
    sizes = [cluster["size"] for cluster in model.describe()["clusters"]]
    assert sum(sizes) == pytest.approx(2100)
    assert sizes == pytest.approx(
        np.bincount(model.predict_many(RECORDS[:2100]))[list(model.cluster_ids)], abs=15
    )


def test_it_keeps_no_hold_on_the_callers_data():
    model, record, frame = learned(RECORDS[:2100]), dict(RECORDS[0]), pd.DataFrame(RECORDS[:5])
    model.learn_one(record)
    model.learn_many(frame)
    before = dumps(model)
    record["f0"] = "changed"
    frame.iloc[:] = pd.DataFrame(RECORDS[5:10])
    assert dumps(model) == before
    assert model.predict_many(frame).tolist() == model.predict_many(RECORDS[5:10]).tolist()


@pytest.mark.parametrize("value", ["v0", "v1", "new", pd.NA, np.array([1, 2])], ids=repr)
def test_a_record_changed_after_its_prediction_is_learned_as_it_is_then(value):
    asked, unasked, record = learned(RECORDS[:2100]), learned(RECORDS[:2100]), dict(RECORDS[0])
    asked.predict_one(record)
    record["f0"] = value
    for model in (asked, unasked):
        model.learn_one(record)
    assert same_model(asked, unasked)


@pytest.mark.parametrize("k", [None, 2])
def test_answers_for_one_record(k):
    model = learned(RECORDS, n_clusters=k)
    description, labels = model.describe(), model.label_many(RECORDS[:20])
    for record, levels, confidence in zip(RECORDS, labels.levels.tolist(), labels.confidence, strict=False):
        answer = model.explain_one(record)
        assert answer["levels"] == levels and levels[description["level"]] == answer["cluster"]
        assert answer["probabilities"][answer["cluster"]] == pytest.approx(confidence)
        assert sum(answer["probabilities"].values()) == pytest.approx(1)
    typical = model.describe(0)["clusters"][0]["typical"]
    answer = model.explain_one(typical)
    assert answer["novelty"] < 0.05
    assert (
        model.explain_one(dict.fromkeys(list(typical)[:3], "new") | dict(list(typical.items())[3:]))[
            "novelty"
        ]
        > 0.5
    )
    assert (
        answer["features"][0]["weight"] > 1
        and answer["features"][0]["value"] == typical[answer["features"][0]["feature"]]
    )
    novelty = [
        model.explain_one(record)["novelty"] for record in RECORDS[:200] + as_records(planted(200, seed=5)[0])
    ]
    assert np.median(novelty[:200]) < 0.1 and np.median(novelty[200:]) > 0.4


def test_frames_come_back_in_kind():
    model, records = learned(RECORDS), RECORDS[:3]
    expected, series = (
        model.predict_many(records).tolist(),
        model.predict_many(pd.DataFrame(records, index=[7, 5, 6])),
    )
    assert series.to_dict() == dict(zip([7, 5, 6], expected, strict=True))
    assert model.predict_many(pl.DataFrame(records)).to_list() == expected
    assert model.predict_many(pa.Table.from_pylist(records)).to_pylist() == expected


def test_it_ends_a_pipeline():
    pipeline = compose.Discard("f0") | StreamMCDC()
    score = evaluate.progressive_val_score(zip(RECORDS, TRUTH, strict=True), pipeline, metrics.AdjustedRand())
    assert score.get() > 0.95
    batched, frame = pipeline.clone(), pd.DataFrame(RECORDS)
    batched = compose.Select(*frame.columns[1:]) | batched["StreamMCDC"]
    batched.learn_many(frame)
    assert batched.predict_many(frame).tolist() == [pipeline.predict_one(record) for record in RECORDS]


def test_the_encoder_feeds_later_steps():
    pipeline = MultiGranularEncoder() | preprocessing.OneHotEncoder() | linear_model.LogisticRegression()
    assert (
        evaluate.progressive_val_score(
            zip(RECORDS, TRUTH == 0, strict=True), pipeline, metrics.Accuracy()
        ).get()
        > 0.95
    )
    encoder = pipeline["MultiGranularEncoder"]
    expected = [encoder.transform_one(record) for record in RECORDS[:5]]
    assert encoder.transform_many(pd.DataFrame(RECORDS[:5])).to_dict("records") == expected
    assert encoder.clone().model.n_seen == 0


def test_a_failing_subscriber_costs_no_record():
    model = StreamMCDC()
    unsubscribe = model.subscribe(lambda event: 1 / 0)
    with pytest.warns(MCDCWarning, match="subscriber failed.*ZeroDivisionError"):
        model.learn_many(RECORDS)
    assert same_model(model, learned(RECORDS))
    unsubscribe()
    assert not model._stream.subscribers


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"f0": "x" * 10_000_001}, "'f0' has 10,000,001 characters"),
        ({"f0": [[0] * 1_000_001]}, "1,000,001 items"),
        ({"x" * 10_001: 1}, "field name"),
        (dict.fromkeys(range(10_001), 1), "10,001 fields"),
        ("text", "must be a dict"),
    ],
    ids=["value", "nested value", "name", "fields", "no dict"],
)
def test_a_refused_record_leaves_the_model_as_it_was(bad, message):
    model = learned(RECORDS[:500])
    before = copy.deepcopy(model)
    for call in (model.learn_one, model.predict_one, lambda x: model.learn_many([*RECORDS, x])):
        with pytest.raises(InputError, match=message):
            call(bad)
    for w in (-1, float("nan"), "heavy"):
        with pytest.raises(InputError, match="Weights must be"):
            model.learn_one(RECORDS[0], w)
    assert same_model(model, before)


@pytest.mark.parametrize("setting", [{"half_life": 0}, {"n_clusters": 1.5}, {"refit_every": 0}, {"seed": -1}])
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        StreamMCDC(**setting)


def test_results_do_not_depend_on_the_hash_seed():
    script = """if True:
        import hashlib, warnings
        from benchmarks.data import as_records, planted
        from stream_mcdc import MCDC, StreamMCDC
        from stream_mcdc.persistence import dumps
        warnings.simplefilter("ignore")
        records = as_records(planted(900)[0])
        for i, record in enumerate(records):
            record.update({"id": f"n{i}", "tags": {record["f0"], record["f1"], "t"}, f"k{i % 200}": "x"})
        stream = StreamMCDC(ignore={"f2", "f3", "f4"})
        stream.learn_many(records)
        print(hashlib.sha256(dumps(stream) + dumps(MCDC(2).fit(records))).hexdigest())
    """
    environments = [{**os.environ, "PYTHONHASHSEED": seed} for seed in "12"]
    assert (
        len({subprocess.check_output([sys.executable, "-c", script], env=env) for env in environments}) == 1
    )


@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, lambda model: model.clone(include_attributes=True)],
    ids=["copy", "deepcopy", "clone"],
)
def test_a_copy_goes_on_as_the_original_and_shares_nothing_with_it(duplicate):
    model = learned(MESSY[:503])
    model.predict_one(MESSY[0])
    twin, before = duplicate(model), dumps(model)
    for record in MESSY[503:1500]:
        twin.learn_one(record)
    assert dumps(model) == before
    model.learn_many(MESSY[503:1500])
    assert same_model(model, twin)


def test_a_trained_encoder_stays_trained_in_a_union():
    encoder = MultiGranularEncoder(learned(RECORDS))
    union = encoder + compose.Select("f0")
    assert [union.transform_one(x)["level_0"] for x in RECORDS[:20]] == [
        encoder.transform_one(x)["level_0"] for x in RECORDS[:20]
    ]
