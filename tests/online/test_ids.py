"""Births, returns and bursts: an id comes promptly, and stays with its group."""

import numpy as np
import pytest

from benchmarks.data import draw, planted
from stream_mcdc import StreamMCDC
from stream_mcdc.online import tuning
from tests.streams import commonest, learned, total_size

P, Q, R, S = (dict.fromkeys("vwxyz", value) for value in "pqrs")


def kinds(model, since):
    return [(event.kind, event.cluster) for event in model.events if event.n_seen > since]


@pytest.mark.parametrize("offset", range(8))
@pytest.mark.parametrize("among_others", [0, 50])
def test_a_plainly_new_group_has_an_id_by_its_20th_record(offset, among_others):
    model = learned([P, Q] * 1500 + [P] * offset)
    labels = model.label_and_learn(([S] + [P, Q] * among_others) * 20).cluster
    assert labels[-1 - 2 * among_others] == 2 and model.cluster_ids == (0, 1, 2)


def test_a_noisy_new_group_has_an_id_by_its_20th_record():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        modes, model = rng.integers(5, size=(4, 12)), StreamMCDC()
        model.learn_many(draw(modes, rng.integers(3, size=3000), 0.2, rng))
        old = model.cluster_ids
        model.learn_many(draw(modes, np.full(20, 3), 0.2, rng))
        assert model.predict_many(modes[3:])[0] not in old


def test_odd_records_get_no_id():
    rng = np.random.default_rng(0)
    records = [
        {name: f"n{rng.integers(50)}" for name in P} if i % 20 == 0 else (P, Q)[i % 2] for i in range(6000)
    ]
    assert len(learned(records).cluster_ids) <= 3  # together they may be one group: that of all the rest


@pytest.mark.parametrize("k", [None, 2])
def test_a_group_has_its_old_id_after_a_flood(k):
    model = learned([P, Q] * 200, n_clusters=k)
    q = model.predict_one(Q)
    model.learn_many([P, R] * 30_000)
    assert model.resolve(q) is None and ("retire", q) in kinds(model, 400)
    assert model.predict_one(Q) in model.cluster_ids and model.predict_one(R) != q
    model.learn_many([P, Q] * 200)
    assert model.predict_one(Q) == q == model.resolve(q)
    assert ("birth", q) in kinds(model, 60_400)
    assert k is None or len(model.cluster_ids) == k


def test_with_k_a_burst_takes_one_place_and_gives_it_back():
    model = learned([P, Q, R] * 2000, n_clusters=3)
    before = model.predict_many([P, Q, R]).tolist()
    model.learn_many([S] * 1500)
    assert [kind for kind, _ in kinds(model, 6000)] == ["birth", "retire"]
    assert model.predict_one(S) not in before
    model.learn_many([P, Q, R] * 300)
    assert model.predict_many([P, Q, R]).tolist() == before and len(model.cluster_ids) == 3


def test_a_flood_does_not_take_over_the_id_of_a_small_group_that_it_resembles():
    like_q = {**Q, "x": "s", "y": "s", "z": "s"}
    model = learned([P] * 1000 + [Q] * 10 + [P] * 100)
    q = model.predict_one(Q)
    model.learn_many([like_q] * 5000)
    assert model.predict_one(Q) == q != model.predict_one(like_q)


@pytest.mark.parametrize("k", [2, 5, 9])
def test_with_k_there_are_k_clusters_as_soon_as_the_records_allow(k):
    rows, model = planted(3000)[0], StreamMCDC(k, refit_every=None, refit_on_drift=False)
    for start in range(0, 3000, 100):
        model.learn_many(rows[start : start + 100])
        assert len(model.cluster_ids) == k
    assert learned([P, Q] * 500, n_clusters=k).cluster_ids == (0, 1)


def test_retired_groups_are_remembered_in_bounded_memory():
    model = StreamMCDC(half_life=50, max_clusters=8)
    for group in range(60):
        model.learn_many([dict.fromkeys("vwxyz", f"g{group}")] * 200)
    assert len(model._stream.state.micro) <= 64
    last = model.predict_one(dict.fromkeys("vwxyz", "g59"))
    model.learn_many([dict.fromkeys("vwxyz", "g54")] * 20)
    assert model.predict_one(dict.fromkeys("vwxyz", "g54")) == last - 5


def switched(monkeypatch, **rules):
    monkeypatch.setattr(tuning, "TUNING", tuning.Tuning(**rules))
    return StreamMCDC(refit_every=None, refit_on_drift=False, half_life=None)


@pytest.mark.parametrize("is_on", [True, False])
def test_the_rival_penalty_absorbs_a_candidate_that_is_like_its_host(monkeypatch, is_on):
    model = switched(monkeypatch, learning_rate=0.1 * is_on)
    model.learn_many([P, Q] * 100 + [{**P, "z": "odd"}] + [P, Q] * 500)
    model.flush()
    assert np.count_nonzero(model._stream.state.masses) == (2 if is_on else 3)
    assert total_size(model) == pytest.approx(1201)


@pytest.mark.parametrize("is_on", [True, False])
def test_a_split_parts_groups_that_founded_no_candidate(monkeypatch, is_on):
    model, (rows, groups) = switched(monkeypatch, split_rows=512 * is_on, max_candidates=0), planted(1000)
    labels = model.label_and_learn(rows).cluster
    assert len({commonest(labels[500:][groups[500:] == group])[0] for group in range(3)}) == (
        3 if is_on else 1
    )
    assert total_size(model) == pytest.approx(1000)


def test_at_max_clusters_a_newcomer_takes_no_id_and_spends_none():
    model = learned([P] * 3000 + [Q, R, S] * 4, max_clusters=1)
    assert [event[:2] for event in model.events] == [("birth", 0)]


def test_records_whose_values_never_come_again_get_no_id():
    records = [dict.fromkeys(P, f"once{i}") if i % 40 == 39 else (P, Q, R)[i % 3] for i in range(4000)]
    assert len(learned(records).events) == 3
