import json
import random
import re
import threading

import numpy as np
import pytest
from river import base, compose, feature_extraction, preprocessing, stats, utils

from stream_mcdc_connectors.kafka import KafkaConnectorError
from stream_mcdc_connectors.kafka.scoring.pipeline import Pipeline


class Own(base.Transformer):
    def __init__(self):
        self.pattern, self.lock = re.compile(r"\w"), threading.Lock()
        self.totals, self.seen, self.rng = np.zeros(2), set(), random.Random(0)

    def learn_one(self, x):
        self.totals += x["load"], self.rng.random()
        self.seen.add(x["site"])

    def transform_one(self, x):
        return {"sum": self.totals.sum(), "sites": len(self.seen), "first": self.pattern.match(x["site"])[0]}


def on_load(step):
    return compose.Select("load") | step


PIPELINES = {
    "stateless": lambda: compose.Discard("site") | compose.Renamer({"load": "busy"}),
    "functions": lambda: compose.FuncTransformer(lambda x: {"a": x["site"]}) + (lambda x: {"b": x["load"]}),
    "scaler": lambda: on_load(preprocessing.StandardScaler()) + compose.Select("site"),
    "min-max": lambda: on_load(preprocessing.MinMaxScaler()),
    "robust": lambda: on_load(preprocessing.RobustScaler()),
    "adaptive": lambda: on_load(preprocessing.AdaptiveStandardScaler()),
    "ordinal": lambda: preprocessing.OrdinalEncoder(),
    "hasher": lambda: preprocessing.FeatureHasher(8, seed=1),
    "imputer": lambda: preprocessing.StatImputer(("load", stats.Mean())),
    "rolling": lambda: feature_extraction.Agg("load", "site", utils.Rolling(stats.Mean, window_size=3)),
    "words": lambda: feature_extraction.TFIDF(on="site"),
    "own": Own,
}


def stream(count):
    rng = random.Random(0)
    return [{"site": rng.choice(["lyon", "nancy", "lille"]), "load": rng.random()} for _ in range(count)]


def through_json(pipeline):
    return json.loads(json.dumps(pipeline.saved(), allow_nan=False))


@pytest.mark.parametrize("make", PIPELINES.values(), ids=PIPELINES)
def test_saved_and_restored_equals_never_having_stopped(make, logged):
    plain, ours = make(), Pipeline(make())
    for index, record in enumerate(stream(60)):
        if index % 20 == 10:
            ours = Pipeline(make(), through_json(ours))
        plain.learn_one(dict(record))
        assert ours.learn_and_transform(dict(record)) == plain.transform_one(dict(record))
    assert not logged("pipeline_differs")


def test_a_changed_pipeline_is_pointed_out_or_refused(logged):
    saved = through_json(Pipeline(compose.Discard("site")))
    assert Pipeline(compose.Discard("load"), saved).transform({"site": 1, "load": 2}) == {"load": 2}
    assert logged("pipeline_differs")
    with pytest.raises(KafkaConnectorError, match=r"needs .*Own"):
        Pipeline(compose.Discard("site"), through_json(Pipeline(Own())))


CHANGES = {
    "direction": (compose.Renamer({"a": "b"}), compose.Renamer({"b": "a"})),
    "order": (compose.Prefixer("a") | compose.Suffixer("b"), compose.Suffixer("b") | compose.Prefixer("a")),
    "sign": (preprocessing.StatImputer(("a", 1)), preprocessing.StatImputer(("a", -1))),
    "punctuation": (compose.Prefixer("a-"), compose.Prefixer("a+")),
    "join": (compose.Select("a") | compose.Prefixer("p"), compose.Select("a") + compose.Prefixer("p")),
    "window": [feature_extraction.Agg("a", "b", utils.Rolling(stats.Mean, window_size=n)) for n in (3, 4)],
    "code": (
        compose.FuncTransformer(lambda x: {"a": x["a"] + 1}),
        compose.FuncTransformer(lambda x: {"a": x["a"] - 1}),
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_any_change_is_noticed(change, logged):
    before, after = CHANGES[change]
    saved = through_json(Pipeline(before))
    Pipeline(after, saved)
    assert len(logged("pipeline_differs")) == 1
    if change != "code":
        format_1 = {"fingerprint": "of another kind", "state": saved["state"]}
        Pipeline(before, format_1)
        assert len(logged("pipeline_differs")) == 1
        Pipeline(after, format_1)
        assert len(logged("pipeline_differs")) == 2


@pytest.mark.parametrize("name", ["builtins:print", "pathlib:Path", "river.base.base:copy"])
def test_saved_state_can_name_nothing_outside_the_pipeline(name):
    empty = ["tuple"]
    saved = {"fingerprint": "", "state": ["object", ["part", name], empty, empty, empty, None]}
    with pytest.raises(KafkaConnectorError, match=f"needs {name}"):
        Pipeline(compose.Discard("site"), saved)


def test_state_that_cannot_be_saved_is_named():
    class Careless(Own):
        def learn_one(self, x):
            self.later = iter(x)

    pipeline = Pipeline(Careless())
    pipeline.learn_and_transform(stream(1)[0])
    with pytest.raises(KafkaConnectorError, match="dict_keyiterator"):
        pipeline.saved()
