from itertools import islice

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.data import PLANTED, draw, drifting, planted, prequential, read_labelled
from benchmarks.shapes import shapes
from benchmarks.streams import ALL_NAMES, measure, read_stream
from stream_mcdc import MCDC, InputError, StreamMCDC
from tests.streams import NO_REFIT, commonest, learned

CHANGE = 6100
refits = pytest.mark.parametrize("settings", [{}, NO_REFIT], ids=["default", "no re-fit"])


@pytest.mark.parametrize("name", PLANTED)
@pytest.mark.parametrize("settings", [{}, NO_REFIT, {"n_clusters": True}], ids=["default", "no re-fit", "k"])
def test_it_finds_planted_groups(name, settings):
    shares, _, noise = PLANTED[name]
    for seed in range(3):
        X, y = planted(6000, *PLANTED[name], seed=seed)
        model = StreamMCDC(len(shares)) if "n_clusters" in settings else StreamMCDC(**settings)
        assert ari(y[2000:], prequential(model, X)[2000:]) >= (0.97 if noise == 0.2 else 0.85)


@pytest.mark.parametrize("settings", [{}, NO_REFIT, {"n_clusters": True}], ids=["default", "no re-fit", "k"])
@pytest.mark.parametrize(("kind", "k"), [("sudden", 3), ("new", 4)])
def test_it_recovers_within_1000_records(kind, k, settings):
    for seed in range(3):
        X, y = drifting(kind, CHANGE + 1500, CHANGE, seed)
        labels = prequential(StreamMCDC(k) if "n_clusters" in settings else StreamMCDC(**settings), X)
        assert ari(y[-500:], labels[-500:]) >= 0.95


def test_silent_groups_give_up_their_places_though_parts_of_new_ones_have_joined_them():
    for seed in range(24):
        X, y = drifting("sudden", CHANGE + 1500, CHANGE, seed)
        assert ari(y[-500:], prequential(StreamMCDC(3, refit_every=None), X)[-500:]) >= 0.95


@refits
def test_gradual_change_is_followed_and_dead_groups_retire(settings):
    X, y = drifting("gradual", 40_000, CHANGE)
    model = StreamMCDC(**settings)
    labels = prequential(model, X)
    assert ari(y[CHANGE:], labels[CHANGE:]) >= 0.95
    assert model.cluster_ids == tuple(sorted(commonest(labels[y == group])[0] for group in (3, 4, 5)))
    assert {e.cluster for e in model.events if e.kind == "retire"} >= set(labels[CHANGE - 500 : CHANGE])


@pytest.mark.parametrize("settings", [{}, NO_REFIT, {"n_clusters": 3}], ids=["default", "no re-fit", "k"])
def test_a_recurring_group_gets_its_id_back(settings):
    X, y = drifting("recurring", 24_000, CHANGE)
    assert ari(y[2000:], prequential(StreamMCDC(**settings), X)[2000:]) >= 0.95


@refits
def test_a_steady_stream_keeps_its_ids_and_its_rare_group(settings):
    X, y = planted(100_000, [50, 30, 19, 1], 12)
    model = StreamMCDC(**settings)
    labels = prequential(model, X)
    found = [commonest(labels[y == group]) for group in range(4)]
    assert model.cluster_ids == tuple(sorted(id_ for id_, _ in found))
    assert min(share for _, share in found[:3]) >= 0.98
    assert ari(y[2000:] == 3, labels[2000:] == found[3][0]) >= 0.98
    assert max(event.n_seen for event in model.events) < 2000


def test_noise_has_no_clusters():
    models = [learned(np.random.default_rng(seed).integers(5, size=(10_000, 10))) for seed in range(8)]
    assert sum(len(model.events) == 1 for model in models) >= 7
    assert all(len(model.cluster_ids) == 1 and not model.describe()["structured"] for model in models)


@pytest.mark.parametrize(("n_fields", "n_values"), [(6, 12), (10, 20), (4, 50), (15, 10)])
def test_noise_with_many_values_gets_no_id(n_fields, n_values):
    for seed in range(5):
        cells = np.random.default_rng(seed).integers(n_values, size=(3000, n_fields))
        assert len(learned(np.char.add("v", cells.astype(str))).events) == 1


def test_plain_kinds_have_their_ids_within_the_first_few_records():
    scores = []
    for seed in range(20):
        kinds = np.random.default_rng(seed).integers(4, size=600)
        scores.append(ari(kinds, prequential(StreamMCDC(), np.repeat(kinds[:, None], 5, axis=1))))
    assert np.median(scores) >= 0.95


@pytest.mark.parametrize("k", [None, 2])
def test_b_keeps_its_id_and_that_of_a_is_not_reused(k):
    rng = np.random.default_rng(1)
    groups = np.r_[rng.integers(2, size=3000), 1 + rng.integers(2, size=9000)]
    model, heard = StreamMCDC(k, half_life=500), []
    model.subscribe(heard.append)
    labels = prequential(model, draw(rng.integers(5, size=(3, 12)), groups, 0.2, rng))
    (a, _), (b, share), (c, _) = (commonest(labels[groups == group]) for group in range(3))
    assert share > 0.98 and c > max(a, b)
    assert (model.resolve(a), model.resolve(b), model.cluster_ids) == (None, b, (b, c))
    assert heard == model.events and ("retire", a) in [event[:2] for event in heard]
    with pytest.raises(InputError, match="never had"):
        model.resolve(c + 1)


def test_splits_and_merges_name_their_relatives():
    X, y = planted(3000, [1, 1], 12)
    model = StreamMCDC.from_batch(MCDC(1).fit(X), n_clusters=None)
    model.refit()
    assert model.events[-1][:3] == ("split", 1, 0)
    assert ari(y, model.predict_many(X)) > 0.99
    model = StreamMCDC.from_batch(MCDC(4).fit(X), n_clusters=None)
    model.refit()
    merges = [event for event in model.events if event.kind == "merge"]
    assert len(merges) == len(model.cluster_ids) == 2
    assert all(model.resolve(event.cluster) == event.related in model.cluster_ids for event in merges)


def test_one_pass_comes_near_the_batch_fit(data):
    batch, stream = [], []
    for path in sorted((data / "labelled").glob("*.csv")):
        X, y = read_labelled(path)
        for seed in range(2):
            shuffled, model = X[np.random.default_rng(seed).permutation(len(y))], StreamMCDC(len(set(y)))
            model.learn_many(shuffled)
            stream.append(ari(y, model.predict_many(X)))
            batch.append(ari(y, MCDC(len(set(y))).fit(shuffled).predict(X)))
    assert np.mean(stream) >= 0.9 * np.mean(batch)


@pytest.mark.filterwarnings("ignore:Field .* id-like")
def test_real_streams(data):
    streams = [read_stream(name, 25_000) for name in ALL_NAMES]
    found = [measure(stream, prequential(StreamMCDC(), stream.frame)) for stream in streams]
    ami, ari_, *_, ids = np.mean(found, axis=0)
    assert ami >= 0.52 and ari_ >= 0.4 and ids <= 60


@pytest.mark.filterwarnings("ignore:Field .* id-like")
def test_planted_groups_of_any_shape():
    missed = [
        each for each in islice(shapes(0), 12) if not each.is_found_by(prequential(StreamMCDC(), each.rows))
    ]
    assert len(missed) <= 1 and all(each.noise for each in missed), [each[:5] for each in missed]


@pytest.mark.parametrize(("k", "width"), [(2, 2), (5, 3), (30, 6), (30, 16), (100, 30)])
def test_noiseless_groups_each_get_one_id(k, width):
    kinds = np.char.add("v", np.repeat(np.arange(k)[:, None], width, axis=1).astype(str))
    model = learned(kinds[np.random.default_rng(k).integers(k, size=4000)])
    assert len(set(model.predict_many(kinds))) == len(model.cluster_ids) == k


def test_a_tiny_group_outlasts_a_run_of_others():
    rare, common = (dict.fromkeys("abcde", value) for value in "xy")
    model = StreamMCDC()
    model.learn_many([rare] * 4 + [common] * 2000)
    assert model.predict_one(rare) != model.predict_one(common)
