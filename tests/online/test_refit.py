import threading

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.data import as_records, drifting, planted
from stream_mcdc import MCDC, InputError, MCDCWarning, StreamMCDC
from stream_mcdc.online.rules import refit
from stream_mcdc.persistence import dumps, loads
from tests.streams import NO_REFIT, learned, same_model, total_size

X, Y = planted(12_000)


def test_refits_come_every_n_records():
    model = StreamMCDC(refit_every=1500)
    model.learn_many(X[:7499])
    before = model.n_refits
    model.learn_many(X[7499:7500])
    assert model.n_refits == before + 1
    model.learn_many(X[7500:])
    assert model.n_refits == before + 4


def test_drift_calls_for_a_refit():
    rows, _ = drifting("sudden", 8000, 6000)
    model = StreamMCDC(refit_every=None)
    model.learn_many(rows[:6000])
    assert model.n_refits == 0
    model.learn_many(rows[6000:])
    assert model.n_refits == 1


@pytest.mark.parametrize("method", ["guarded", "paper"])
def test_a_refit_keeps_ids_and_weight(method):
    model = StreamMCDC(3, half_life=None, refit_method=method, **NO_REFIT)
    model.learn_many(X)
    before = model.predict_many(X)
    model.refit()
    assert (model.predict_many(X) == before).mean() > 0.98
    assert (model.n_refits, total_size(model)) == (1, pytest.approx(len(X)))


def test_bins_follow_the_numbers():
    rng, model = np.random.default_rng(0), StreamMCDC(half_life=500, **NO_REFIT)
    for start, scale in [(0, 1), (6000, 1000)]:
        loads_ = scale * (1 + Y[start : start + 6000] + rng.random(6000) / 2)
        model.learn_many(
            [{**r, "load": v} for r, v in zip(as_records(X[start : start + 6000]), loads_, strict=True)]
        )
    assert len({cluster["typical"]["load"] for cluster in model.describe()["clusters"]}) == 3


def test_a_background_refit_loses_nothing_and_holds_nothing_up(monkeypatch):
    release, run = threading.Event(), refit.run
    monkeypatch.setattr(refit, "run", lambda job: (len(job.places) <= 128 or release.wait(60)) and run(job))
    rows, groups = drifting("new", 12_000, 4000)
    model = StreamMCDC(half_life=None, background=True, refit_every=2000)
    model.learn_many(rows[:128])
    early = model.n_refits
    model.learn_many(rows[128:11_000])
    ids, saved = model.cluster_ids, dumps(model)
    assert model.n_refits == early and len(ids) == 4
    release.set()
    assert model._stream.refitting.running.wait(60)
    model.learn_many(rows[11_000:])
    assert model.n_refits > early
    assert (model.cluster_ids, total_size(model)) == (ids, pytest.approx(12_000))
    assert ari(groups, model.predict_many(rows)) > 0.97
    assert loads(saved)[0]._stream.refitting.is_due


def test_a_failed_refit_leaves_the_model_in_place(monkeypatch):
    def fail(job):
        raise MemoryError("no room")

    monkeypatch.setattr(refit, "run", fail)
    model, without = StreamMCDC(refit_every=4096), StreamMCDC(**NO_REFIT)
    without.learn_many(X[:4096])
    with pytest.warns(MCDCWarning, match="re-fit failed.*no room"):
        model.learn_many(X[:4096])
    with pytest.raises(MemoryError):
        model.refit()
    assert model.cluster_ids == without.cluster_ids and total_size(model) > 3000
    assert (model.predict_many(X) == without.predict_many(X)).mean() > 0.995


@pytest.mark.parametrize("settings", [{}, {"n_clusters": 3}])
def test_a_fitted_model_starts_a_stream(settings):
    rows, groups = drifting("sudden", 28_000, 24_000)
    records = [
        {**r, "load": g + i % 50 / 99}
        for i, (r, g) in enumerate(zip(as_records(rows), groups % 3, strict=True))
    ]
    batch = MCDC(**settings).fit(records[:20_000])
    model = StreamMCDC.from_batch(batch)
    assert (model.predict_many(records[:20_000]) == batch.labels_).mean() > 0.99
    model.learn_many(records[20_000:24_000])
    model.refit()
    assert (model.predict_many(records[:20_000]) == batch.labels_).mean() > 0.99
    model.learn_many(records[24_000:25_000])
    assert ari(groups[25_000:], model.predict_many(records[25_000:])) > 0.95
    with pytest.raises(InputError, match="fitted MCDC"):
        StreamMCDC.from_batch(MCDC())


@pytest.mark.parametrize("k", [None, 4])
def test_shards_with_other_vocabularies_and_bins_merge(k):
    rows, groups = planted(9000, [1] * 4, 12)
    rng = np.random.default_rng(0)
    records = [
        {**r, "load": 100.0**g * rng.uniform(1, 2), "kind": f"k{g}"}
        for r, g in zip(as_records(rows), groups, strict=True)
    ]
    left = [{**r, "cores": 8} for r, g in zip(records[::2], groups[::2], strict=True) if g < 2]
    right = [
        {**r, "cores": rng.random(), "rack": "r"}
        for r, g in zip(records[1::2], groups[1::2], strict=True)
        if g > 0
    ]
    a, b = StreamMCDC(k, half_life=None), StreamMCDC(k, half_life=None)
    a.learn_many(left)
    b.learn_many(right)
    before = dumps(a), dumps(b)
    merged = a.merge(b)
    assert (dumps(a), dumps(b)) == before
    assert merged.n_seen == len(left) + len(right) == pytest.approx(total_size(merged))
    assert ari(groups, merged.predict_many(records)) > 0.99
    assert k or (merged.predict_many(left) == a.predict_many(left)).mean() > 0.99
    assert len({cluster["typical"]["load"] for cluster in merged.describe()["clusters"]}) >= 3
    assert same_model(loads(dumps(merged))[0], merged)
    merged.learn_many(records)
    merged.refit()
    assert ari(groups, merged.predict_many(records)) > 0.99
    assert StreamMCDC().merge(a).n_seen == a.merge(StreamMCDC()).n_seen == a.n_seen


def test_an_early_refit_finds_many_groups_that_are_too_weak_for_births_and_splits():
    rows, groups = planted(4000, [1] * 20, 100, 0.5, n_values=2)
    found, missed = (ari(groups, learned(rows, **each).predict_many(rows)) for each in ({}, NO_REFIT))
    assert found > 0.9 > missed
