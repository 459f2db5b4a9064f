import copy
import datetime as dt
import hashlib
import os
import pickle
import struct
import uuid
from decimal import Decimal

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.cluster import KMeans

from benchmarks.data import as_records, drifting
from stream_mcdc import CAME, MCDC, MCDCWarning, ModelFileError, StreamMCDC, load
from stream_mcdc.persistence import dumps, loads
from tests.streams import same_model

ROWS, GROUPS = drifting("sudden", 9000, 4000)
RECORDS = [{**r, "id": f"n{i}", "load": GROUPS[i] + i % 83 / 100} for i, r in enumerate(as_records(ROWS))]
SMALL = as_records(ROWS[:300])
pytestmark = pytest.mark.filterwarnings("ignore:.*id-like")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"n_clusters": 2, "bins": {"load": np.array([1, 2])}},
        {"method": "paper"},
        {"aggregator": KMeans(n_init=2)},
        {"aggregator": CAME()},
    ],
)
def test_a_batch_model_opens_whole(tmp_path, settings):
    model = MCDC(**settings).fit(RECORDS[:900])
    model.save(tmp_path / "m")
    for other in (
        load(tmp_path / "m"),
        pickle.loads(pickle.dumps(model)),
        clone(load(tmp_path / "m")).fit(RECORDS[:900]),
    ):
        assert other.describe() == model.describe()
        assert np.array_equal(other.levels_, model.levels_) and np.array_equal(other.labels_, model.labels_)
        assert np.array_equal(other.predict_proba(RECORDS), model.predict_proba(RECORDS))


def test_a_custom_aggregator_is_left_out_with_a_warning():
    model = MCDC(3, aggregator=type("Mine", (KMeans,), {})()).fit(SMALL)
    with pytest.warns(MCDCWarning, match="Set `aggregator` again"):
        assert loads(dumps(model))[0].predict(SMALL).tolist() == model.labels_.tolist()


@pytest.mark.parametrize(
    "settings", [{"seed": None}, {"n_clusters": 3, "refit_every": 2500, "half_life": 700}]
)
def test_save_load_and_go_on_equals_never_stopping(tmp_path, settings):
    model = StreamMCDC(**settings)
    steady = copy.deepcopy(model)
    steady.learn_many(RECORDS)
    for start, stop in zip([0, 1, 37, 1001, 4300, 4700], [1, 37, 1001, 4300, 4700, 9000], strict=True):
        model.learn_many(RECORDS[start:stop])
        model.save(tmp_path / "m")
        model = pickle.loads(pickle.dumps(load(tmp_path / "m")))
        assert model.n_seen == stop
    assert same_model(model, steady)
    assert model.clone().n_seen == 0 and model.clone().half_life == model.half_life


def test_values_keep_their_types():
    values = [
        "\udcff", "é\0", 2**70, -1.5, b"\xff", ("a", (1, None)), frozenset([1, "x"]), Decimal("1.10"),
        uuid.UUID(int=1), dt.timedelta(1, 2, 3),
        dt.date(2020, 1, 2), dt.datetime(2020, 1, 2, 3, tzinfo=dt.UTC), dt.time(1, 2),
    ]  # fmt: skip
    model = MCDC().fit([{"a": value, 2: value, ("b", 1): value, "c": value} for value in values * 20])
    assert model.n_clusters_ == len(values)
    assert repr(loads(dumps(model))[0]._book.values) == repr(model._book.values)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    model, path = StreamMCDC(), tmp_path / "m"
    model.save(path)
    model.learn_one({"a": 1})
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full)
        model.save(path)
    model.learn_one({"a": object()})
    with pytest.raises(ModelFileError, match="type object cannot be saved"):
        model.save(path)
    assert list(tmp_path.iterdir()) == [path] and load(path).n_seen == 0


def resealed(data):
    return data[:-32] + hashlib.sha256(data[:-32]).digest()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "empty"),
        (lambda data: data[:5], "truncated"),
        (lambda data: data[:-1], "truncated"),
        (lambda data: data + b"\0", "corrupt"),
        (lambda data: data[:99] + bytes([data[99] ^ 1]) + data[100:], "checksum"),
        (lambda data: resealed(data[:99] + bytes([data[99] ^ 1]) + data[100:]), "not a model"),
        (lambda data: pickle.dumps({"a": 1}), "not a stream-mcdc model"),
        (lambda data: resealed(data[:8] + struct.pack("<I", 99) + data[12:]), "version 99.*Upgrade"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, message):
    (tmp_path / "m").write_bytes(damage(dumps(MCDC().fit(SMALL))))
    with pytest.raises(ModelFileError, match=message):
        load(tmp_path / "m")
