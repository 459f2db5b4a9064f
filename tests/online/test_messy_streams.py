"""What must hold on any stream, tried on ones whose fields change kind, vanish and come back."""

import copy
import datetime as dt
import pickle
import random
from itertools import pairwise

import pandas as pd
import pytest

from stream_mcdc import StreamMCDC
from stream_mcdc.persistence import dumps, loads
from tests.streams import total_size

pytestmark = pytest.mark.filterwarnings("ignore:Field .* id-like")

N_RECORDS, N_GROUPS = 600, 4
PARTS = ["disk", "link", "fan", "cache", "queue", "lease", "route", "shard"]
KINDS = {
    "category": lambda rng, group: f"v{group if rng.random() < 0.9 else rng.randrange(9)}",
    "message": lambda rng, group: (
        f"{PARTS[group]} check on {PARTS[-1 - group]} failed after {rng.randrange(999)} ms"
    ),
    "id": lambda rng, group: f"{rng.getrandbits(64):016x}",
    "user": lambda rng, group: f"u{int(rng.paretovariate(0.4)) % 900}",
    "number": lambda rng, group: rng.gauss(3 * group, 1),
    "marked": lambda rng, group: rng.choice(["?", "", None]) if rng.random() < 0.1 else rng.gauss(group, 1),
    "date": lambda rng, group: str(dt.date(2020, 1, 1) + dt.timedelta(90 * group + rng.randrange(50))),
    "list": lambda rng, group: [f"t{3 * group + rng.randrange(4)}" for _ in range(rng.randrange(5))],
    "nested": lambda rng, group: {"model": f"m{group}", f"part{group % 3}": {"slots": group % 2}},
    "dicts": lambda rng, group: [{"name": f"label{group}"}, {"name": "open"}],
    "optional": lambda rng, group: f"s{rng.randrange(3)}" if group % 2 else None,
    "optional id": lambda rng, group: f"{rng.getrandbits(64):x}" if group % 2 else None,
    "absent": lambda rng, group: None,
}
SETTINGS = [
    {},
    {"n_clusters": 3, "refit_every": 200},
    {"reservoir_size": 16, "refit_every": 200},
    {"max_clusters": 2, "reservoir_size": 64},
    {"keep_apart": ["site"], "refit_every": 200},
    {"half_life": 50},
    {"half_life": "2m", "n_clusters": 2},
]
COPIES = [
    lambda model: loads(dumps(model))[0],
    lambda model: pickle.loads(pickle.dumps(model)),
    copy.deepcopy,
    lambda model: model.clone(include_attributes=True),
]


def messy_records(rng):
    """Five fields each go through three kinds, and between them through all."""
    kinds = rng.sample(list(KINDS), len(KINDS)) + rng.sample(list(KINDS), 2)
    changes = [(rng.randrange(10, 200), rng.randrange(250, 450)) for _ in range(5)]
    for i in range(N_RECORDS):
        group = rng.randrange(N_GROUPS)
        record = {name: KINDS["category"](rng, group) for name in ("site", "rack")}
        for j, (first, second) in enumerate(changes):
            record[f"f{j}"] = KINDS[kinds[3 * j + (i >= first) + (i >= second)]](rng, group)
        yield {name: value for name, value in record.items() if value is not None}


class Case:
    def __init__(self, seed):
        rng = random.Random(seed)
        self.settings = {"half_life": None, **SETTINGS[seed]}
        self.records = list(messy_records(rng))
        self.weights = [rng.choice([0, 0.25, 1, 1, 3]) if seed % 2 else 1 for _ in self.records]
        self.times = [1.7e9 + i for i in range(N_RECORDS)]
        # The re-fits that end at multiples of 200 are under way at 190 and 390.
        cuts = sorted({0, 1, 190, 390, N_RECORDS, *rng.sample(range(N_RECORDS), 4)})
        self.parts = [slice(*pair) for pair in pairwise(cuts)]
        self.model = self.learn(StreamMCDC(**self.settings), slice(None))

    def learn(self, model, part, form=list):
        model.learn_many(form(self.records[part]), self.weights[part], t=self.times[part])
        return model


@pytest.fixture(scope="module", params=range(len(SETTINGS)), ids=lambda seed: "-".join(SETTINGS[seed]))
def case(request):
    return Case(request.param)


def test_single_records_with_predictions_between_them_give_the_same_model(case):
    model = StreamMCDC(**case.settings)
    for i, (record, weight, time) in enumerate(zip(case.records, case.weights, case.times, strict=True)):
        model.score_one(case.records[-1 - i])
        model.predict_one(record)
        model.learn_one(record, weight, t=time)
    assert dumps(model) == dumps(case.model)


def test_frames_of_any_size_give_the_same_model(case):
    model = StreamMCDC(**case.settings)
    for part in case.parts:
        case.learn(model, part, lambda records: pd.DataFrame(records, dtype=object))
    assert dumps(model) == dumps(case.model)


def test_a_copy_made_at_any_moment_goes_on_to_the_same_model(case):
    model = StreamMCDC(**case.settings)
    for i, part in enumerate(case.parts):
        model = COPIES[i % len(COPIES)](case.learn(model, part))
    assert dumps(model) == dumps(case.model)


def test_no_weight_is_lost_without_forgetting(case):
    model = StreamMCDC(**{**case.settings, "half_life": None})
    for part in case.parts:
        assert total_size(case.learn(model, part)) == pytest.approx(sum(case.weights[: part.stop]))
    model.refit()
    assert total_size(model) == pytest.approx(sum(case.weights))
    assert total_size(model.merge(model)) == pytest.approx(2 * sum(case.weights))
