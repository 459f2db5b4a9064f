"""Records as people have them: nested, with users and trace ids, with messages, and with fields that copy."""

import datetime as dt
import random
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.data import baskets
from benchmarks.streams import github_events
from stream_mcdc import MCDC, InputError, MCDCWarning, StreamMCDC
from tests.events import events
from tests.streams import learned, same_model
from tests.texts import messages, names, prose

pytestmark = pytest.mark.filterwarnings("ignore:Field .* id-like")
COMMENTS = prose(4000)


def groups_with(extra, n=4000, fields="abcd"):
    rng = random.Random(0)
    groups = [rng.randrange(4) for _ in range(n)]
    return [
        {**{f: f"{f}{g if rng.random() > 0.05 else rng.randrange(4)}" for f in fields}, **extra(i, g, rng)}
        for i, g in enumerate(groups)
    ], groups


def test_events_that_differ_only_in_which_fields_they_have_are_told_apart():
    records, groups = events(4000)
    model = learned(records)
    assert ari(groups, model.predict_many(records)) > 0.95 and len(model.cluster_ids) <= 6


def test_blanks_at_random_make_no_clusters():
    rng, (records, groups) = random.Random(1), groups_with(lambda *_: {}, fields="abcdefghijkl")
    model = learned([{name: v for name, v in record.items() if rng.random() < 0.5} for record in records])
    assert len(model.cluster_ids) == 4 and ari(groups, model.predict_many(records)) > 0.99


@pytest.mark.parametrize(
    "extra",
    [
        lambda i, g, rng: {"trace": f"t{i // 10}", "session": f"s{i // 30}"},
        lambda i, g, rng: {"user": f"u{(n := int(rng.paretovariate(0.3)))}", "url": f"example.org/u{n}"},
        lambda i, g, rng: {"zone": f"z{(n := rng.randrange(3))}", "zone_name": f"zone{n}"},
        lambda i, g, rng: {"comment": COMMENTS[i]},
        lambda i, g, rng: {"hashes": [f"h{rng.randrange(60_000)}" for _ in range(30)]},
        lambda i, g, rng: {"tags": [f"t{rng.randrange(2000)}" for _ in range(10)]},
    ],
    ids=["traces", "users", "a copy", "prose", "a list of hashes", "random tags"],
)
def test_entities_copies_and_prose_do_not_break_up_groups(extra):
    records, groups = groups_with(extra)
    model = learned(records)
    assert len(model.cluster_ids) <= 6 and ari(groups, model.predict_many(records)) > 0.95


def test_baskets_make_groups_beside_fields_that_say_nothing():
    rng, (lists, groups) = random.Random(0), baskets(4000, 1000, 4)
    records = [{"items": each, "x": rng.choice("ab"), "y": rng.choice("abc")} for each in lists]
    assert ari(groups, learned(records).predict_many(records)) > 0.9


def test_many_fields_left_out_make_one_short_warning():
    records, _ = groups_with(lambda i, g, rng: {f"id{j}": f"x{rng.random()}" for j in range(40)}, 3000)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        learned(records)
    assert [each.category for each in heard] == [MCDCWarning] and len(str(heard[0].message)) < 300


def test_public_events_get_their_types(data):
    records, types = github_events()
    labels = StreamMCDC().label_and_learn(records).cluster
    assert ami(types, labels) >= 0.8 and len(set(labels)) <= 40


@pytest.mark.parametrize("n_names", [50, 3000])
def test_names_in_messages_make_no_clusters_in_any_chunks(n_names):
    texts, groups = messages(4000, n_names)
    records = [{"level": "INFO", "message": text} for text in texts]
    model, one_by_one = learned(pd.DataFrame(records)), StreamMCDC()
    for record in records:
        one_by_one.predict_one(record)
        one_by_one.learn_one(record)
    assert len(model.cluster_ids) == 5 and ari(groups, model.predict_many(records)) == 1
    assert same_model(model, one_by_one)
    assert "disk <*> is nearly full" in model.cluster_names.values()


def test_lists_of_words_with_rare_names_among_them():
    rng, people = random.Random(0), names(3000)
    templates = ["user {} signed in", "mail to {} has bounced", "cache was built again", "{} left the room"]
    groups = [rng.randrange(4) for _ in range(3000)]
    records = [{"words": templates[g].format(rng.choice(people)).split()} for g in groups]
    assert ari(groups, learned(records).predict_many(records)) > 0.98


def test_a_new_kind_is_not_known_at_first_and_then_says_when_it_came():
    texts, _ = messages(1000)
    texts[900::10] = [f"lost the lock on shard {j}" for j in range(10)]
    model = StreamMCDC()
    answers = model.label_and_learn([{"message": text} for text in texts], t=1000.0 + np.arange(1000))
    assert not answers.known[900] and answers.known[990] and answers.known[500:900].all()
    (new,) = (each for each in model.describe()["clusters"] if each["id"] == answers.cluster[990])
    assert new["name"] == "lost the lock on shard <*>" == model.explain_one({"message": texts[900]})["name"]
    assert (new["first_seen"], new["last_seen"], new["first_time"], new["last_time"]) == (
        901,
        991,
        1900,
        1990,
    )


def test_numbers_have_true_means_and_keep_their_range_in_other_models():
    records, _ = groups_with(lambda i, g, rng: {"x": rng.gauss(1000 * g, 1)}, fields="abcdefgh")
    model = learned(records[:2000])
    assert sorted(each["x"] for each in model.centers.values()) == pytest.approx([0, 1000, 2000, 3000], abs=5)
    for each in (model.merge(learned(records[2000:])), StreamMCDC.from_batch(MCDC().fit(records))):
        assert each.score_one({**records[0], "x": 1e12}) > 0.8 > each.score_one(records[0])


@pytest.mark.parametrize("form", [lambda day: day, lambda day: np.datetime64(day, "ns")])
def test_dates_get_bins_at_whole_days_in_any_form(form):
    start = dt.date(2024, 1, 1)
    records, _ = groups_with(
        lambda i, g, rng: {"day": form(start + dt.timedelta(90 * g + rng.randrange(80)))}
    )
    model = StreamMCDC()
    for record in records:
        model.learn_one(record)
    shown = [each["typical"]["day"] for each in model.describe()["clusters"]]
    assert all("2024-" in each and ":" not in each for each in shown)


def test_too_many_combinations_to_keep_apart_are_refused_before_any_is_learned():
    model = StreamMCDC(keep_apart=["a", "b"])
    with pytest.raises(InputError, match="4,900 combinations"):
        model.learn_many([{"a": i % 70, "b": i // 70} for i in range(4900)])
    assert model.n_seen == 0
