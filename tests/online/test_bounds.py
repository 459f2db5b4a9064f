"""The model's size, by counting what it holds. Time and memory are measured in benchmarks/."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.data import as_records, planted
from stream_mcdc import StreamMCDC
from stream_mcdc.online.columns import vocabulary
from tests.streams import total_size

ROWS, TRUTH = planted(24_000)
RECORDS = as_records(ROWS)
pytestmark = pytest.mark.filterwarnings("ignore:Field .* id-like")


@pytest.mark.parametrize("half_life", [None, 2000])
@pytest.mark.parametrize(
    "extra",
    [
        lambda i: {"id": f"n{i}"},
        lambda i: {f"key{i}": "x"},
        lambda i: {"session": f"s{i // 2}"},
        lambda i: {f"key{i // 8}": "x"},
    ],
    ids=["new values", "new names", "short-lived values", "short-lived names"],
)
def test_nothing_grows_with_the_stream(extra, half_life):
    model = StreamMCDC(half_life=half_life, reservoir_size=512)
    model.learn_many([{**record, **extra(i)} for i, record in enumerate(RECORDS)])
    state = model._stream.state
    assert len(state.book.features) <= 1024 + 2048
    assert len(state.book.values) <= 5120 + 2048
    assert state.sample.codes.size <= 512 * 256
    assert len(state.micro) <= 64
    assert len(model.cluster_ids) == 3
    assert ari(TRUTH, model.predict_many(RECORDS)) > 0.98


@pytest.mark.parametrize("half_life", [None, 500])
def test_old_values_make_room_for_new_ones(half_life, monkeypatch):
    monkeypatch.setattr(vocabulary, "MAX_VALUES", 64)
    model = StreamMCDC(half_life=half_life)
    model.learn_many([{**record, "zone": f"old{i % 100}"} for i, record in enumerate(RECORDS[:2000])])
    model.learn_many([{**record, "zone": f"new{g}"} for record, g in zip(RECORDS, TRUTH, strict=True)])
    assert {cluster["typical"]["zone"] for cluster in model.describe()["clusters"]} == {
        "new0",
        "new1",
        "new2",
    }
    n_old = sum(str(value).startswith("old") for value in model._stream.state.book.values)
    assert n_old <= 64 if half_life is None else n_old == 0


def test_the_number_of_clusters_is_capped_and_no_weight_is_lost():
    model = StreamMCDC(max_clusters=5, half_life=None)
    model.learn_many(planted(3000, [1] * 12, 12)[0])
    assert len(model.cluster_ids) == 5
    assert total_size(model) == pytest.approx(3000)


def test_the_timeline_is_thinned_evenly():
    model = StreamMCDC(half_life=1000, refit_every=None)
    model.learn_many(np.tile(ROWS, (8, 1)))
    when = [point["n_seen"] for point in model.describe()["timeline"]]
    assert 200 <= len(when) <= 512
    assert max(np.diff(when)) < model.n_seen / 100
