"""Files of every released format open whole. Never make these again: add the next format's beside them."""

import json
from pathlib import Path

import numpy as np
import pytest

from stream_mcdc import load
from tests.formats.records import EVENTS, RECORDS, RICH

HERE = Path(__file__).parent
N_LEARNED = 300


def holds(found, saved):
    """Whether all that was saved is found. A later release may add keys."""
    if isinstance(saved, dict):
        if np.__version__ < "2":  # it sorts equally typical rows in another order than the saved one
            saved = {key: value for key, value in saved.items() if key != "representatives"}
        return all(holds(found[key], value) for key, value in saved.items())
    if isinstance(saved, list):
        return len(found) == len(saved) and all(map(holds, found, saved))
    return found == (pytest.approx(saved, abs=1e-4) if isinstance(saved, float) else saved)


@pytest.mark.parametrize("name", ["batch-1", "paper-1", "stream-1", "stream-2"])
def test_it_answers_as_when_it_was_saved(name):
    model, saved = load(HERE / f"{name}.mcdc"), json.loads((HERE / f"{name}.json").read_text())
    predict = model.predict_many if name.startswith("stream") else model.predict
    assert predict(RECORDS).tolist() == saved["labels"]
    assert holds(model.describe(), saved["description"])


def test_a_stream_model_explains_as_when_it_was_saved():
    model, saved = load(HERE / "stream-1.mcdc"), json.loads((HERE / "stream-1-explained.json").read_text())
    for record, explanation in saved:
        found = model.explain_one(record)
        found["probabilities"] = {str(cluster): p for cluster, p in found["probabilities"].items()}
        found["features"].sort(key=lambda each: each["feature"])
        assert holds(found, explanation)


def test_a_batch_model_keeps_its_settings_and_levels():
    model = load(HERE / "batch-1.mcdc")
    assert (model.n_clusters, model.ignore, model.random_state) == (3, ["node"], 7)
    assert np.array_equal(model.levels_, model.transform(RECORDS[:N_LEARNED]))
    assert np.array_equal(model.labels_, model.predict_proba(RECORDS[:N_LEARNED]).argmax(axis=1))


@pytest.mark.filterwarnings("error")  # it has warned of the id field already
def test_a_stream_model_goes_on():
    model = load(HERE / "stream-1.mcdc")
    assert (model.n_seen, model.half_life, model.seed) == (N_LEARNED, None, 7)
    before = model.predict_many(RECORDS)
    model.learn_many([{**record, "node": f"m{i}"} for i, record in enumerate(RECORDS)])
    model.refit()
    assert sum(cluster["size"] for cluster in model.describe()["clusters"]) == pytest.approx(model.n_seen)
    assert model.n_seen == N_LEARNED + len(RECORDS)
    assert np.array_equal(model.predict_many(RECORDS), before)


@pytest.mark.filterwarnings("ignore:Field .* id-like")
def test_a_stream_model_of_nested_events_saved_during_a_refit_answers_as_then_and_goes_on():
    model, saved = load(HERE / "stream-3.mcdc"), json.loads((HERE / "stream-3.json").read_text())
    assert model.predict_many(EVENTS).tolist() == saved["labels"]
    assert model.score_many(EVENTS[:30]).tolist() == pytest.approx(saved["scores"], abs=1e-4)
    assert holds(model.describe(), saved["description"])
    model.learn_many(EVENTS[model.n_seen : 410])
    assert (model.n_refits, model.predict_many(EVENTS).tolist()) == (1, saved["labels"])


def test_a_batch_model_of_nested_events_with_text_answers_as_when_it_was_saved():
    model, saved = load(HERE / "batch-3.mcdc"), json.loads((HERE / "batch-3.json").read_text())
    assert model.predict(EVENTS).tolist() == saved["labels"]
    assert model.predict([{"message": each["message"]} for each in EVENTS]).tolist() == saved["labels"]
    assert model.score(EVENTS) == pytest.approx(saved["score"])
    assert holds(model.describe(), saved["description"])


def test_a_batch_model_with_every_kind_of_column_answers_as_when_it_was_saved():
    model, saved = load(HERE / "batch-2.mcdc"), json.loads((HERE / "batch-2.json").read_text())
    assert model.predict(RICH).tolist() == saved["labels"]
    assert holds(model.describe(), saved["description"])
    assert (model.keep_apart, model.feature_weights) == (["site"], {"f0": 2})
