import numpy as np
import pandas as pd
import pytest
from river import anomaly, metrics, preprocessing
from sklearn.metrics import roc_auc_score

from benchmarks.data import as_records, planted
from stream_mcdc import InputError, StreamMCDC
from tests.streams import learned, same_model

ROWS, TRUTH = planted(3000, noise=0.1)
RECORDS = as_records(ROWS)
P, S = (dict.fromkeys("wxyz", value) for value in "ps")


@pytest.mark.parametrize("k", [None, 2])
def test_label_and_learn_gives_what_the_single_calls_would(k):
    records = [{**record, "load": 1.5 * (i * 37 % 101)} for i, record in enumerate(RECORDS[:700])]
    weights = np.arange(700) % 5
    one, expected = StreamMCDC(k), []
    for record, weight in zip(records, weights, strict=True):
        confidence = one.label_many([record]).confidence[0]
        expected.append(
            (one.predict_one(record), one.levels_one(record), confidence, one.version, one.score_one(record))
        )
        one.learn_one(record, weight)
    for X in (records, pd.DataFrame(records)):
        model, found = StreamMCDC(k), []
        for start in range(0, 700, 333):
            answers = model.label_and_learn(X[start : start + 333], weights[start : start + 333], scores=True)
            found += [
                (c, [j for j in levels if j >= 0], *rest) for c, levels, *rest in zip(*answers, strict=True)
            ]
        assert found == expected and same_model(model, one)


def test_answers_stand_until_the_update_and_then_the_version_rises():
    model = StreamMCDC()
    while model.n_seen < 600:
        version, before, left = model.version, model.score_many(RECORDS[:20]).tolist(), model.until_update
        model.learn_many(RECORDS[model.n_seen :][: left - 1])
        assert (model.version, model.score_many(RECORDS[:20]).tolist()) == (version, before)
        model.learn_one(RECORDS[model.n_seen])
        assert model.version > version


def test_a_young_model_claims_no_confidence():
    model = StreamMCDC()
    confidence = model.label_and_learn(RECORDS[:100]).confidence
    assert not confidence[:32].any() and confidence[32:].all() and model.is_warm


def test_a_rare_group_is_unusual_though_it_has_a_cluster():
    model = learned(([P] * 199 + [S]) * 30)
    assert model.predict_one(S) != model.predict_one(P)
    assert 0 <= model.score_one(P) < 0.1 < 0.5 < model.score_one(S) < 1


def test_a_rare_value_counts_for_less_where_most_values_are_rare():
    rng = np.random.default_rng(0)
    model = learned([{**P, "user": f"u{rng.integers(300)}"} for _ in range(3000)] + [{**P, "w": "odd"}] * 10)
    assert (
        model.score_one({**P, "user": "new"}) < 0.25 < 0.5 < model.score_one({**P, "w": "odd", "user": "u0"})
    )


def test_a_new_value_is_learned_alike_whether_or_not_its_record_was_labelled_before():
    records = [
        {**r, "name": f"N{i // 3}" if i % 2 else f"n{i // 3}", "n": i % 7 or np.nan}
        for i, r in enumerate(RECORDS)
    ]
    model = StreamMCDC(ignore_case=True)
    for start in range(0, 600, 4):
        first, second, third, fourth = records[start : start + 4]
        model.predict_one(first)
        model.learn_one(first)
        model.predict_one(third)
        model.learn_many([second])
        model.learn_one(third)
        model.predict_one(records[start + 9])
        model.learn_one(fourth)
    assert same_model(model, learned(records[:600], ignore_case=True))


def test_what_is_no_record_is_refused_after_a_record_was_labelled():
    model = learned(RECORDS[:100])
    model.predict_one(RECORDS[0])
    model.learn_many([{"f0": "new"}])
    with pytest.raises(InputError, match="must be a dict"):
        model.learn_one(None)
    assert model.n_seen == 101


def test_a_mixture_of_two_groups_is_unusual():
    mixed = as_records(np.hstack([ROWS[TRUTH == 0][:100, :5], ROWS[TRUTH == 1][:100, 5:]]))
    assert roc_auc_score([0] * 3000 + [1] * 100, learned(RECORDS).score_many(RECORDS + mixed)) > 0.9


def test_a_number_is_more_unusual_the_further_out_of_range_it_lies():
    model = learned([{**P, "bytes": x} for x in np.random.default_rng(0).normal(100, 10, 3000).tolist()])
    usual, far, absurd = ({**P, "bytes": x} for x in (120, 1000, 1e12))
    assert model.score_one(usual) < model.score_one(far) < model.score_one(absurd) < 1
    assert model.explain_one(usual)["novelty"] < 0.5 < model.explain_one(absurd)["novelty"]


def test_it_works_in_a_river_anomaly_filter():
    detector = anomaly.QuantileFilter(StreamMCDC(), q=0.99, protect_anomaly_detector=False)
    for record in RECORDS:
        detector.learn_one(record)
    odd = dict.fromkeys(RECORDS[0], "never seen")
    assert detector.classify(detector.score_one(odd))
    assert np.mean([detector.classify(detector.score_one(record)) for record in RECORDS]) < 0.05


def test_centers_are_mean_records_and_give_a_silhouette():
    model = learned([{**P, "n": 1}, {**P, "n": 3}, {**S, "n": 10}] * 200)
    center = model.centers[model.predict_one(P)]
    assert (center["w_p"], center["w_s"], center["n"]) == pytest.approx((1, 0, 2), abs=0.05)
    encoder, model, score = preprocessing.OneHotEncoder(), StreamMCDC(), metrics.Silhouette()
    for record in RECORDS[:500]:
        encoder.learn_one(record)
        x = encoder.transform_one(record)
        model.learn_one(x)
        if len(model.centers) > 1:
            score.update(x, model.predict_one(x), model.centers)
    assert 0 < score.get() < 0.6


def test_a_record_with_none_of_the_fields_is_not_ordinary():
    model = learned([P, S] * 200)
    assert model.score_one({"command": "rm"}) > 0.9 > model.score_one(P)
