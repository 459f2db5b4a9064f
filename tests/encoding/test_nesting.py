import datetime as dt
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from stream_mcdc import MCDC, InputError, StreamMCDC, load, modelfile
from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.encoding.frames import plain_record
from stream_mcdc.encoding.quantities import as_seconds
from stream_mcdc.encoding.settings import AUTOMATIC
from stream_mcdc.encoding.values import plain
from stream_mcdc.inputs import read_training

KINDS = [{"status": "up", "tags": {"a": f"a{g}", "b": f"b{g}", "in": {"c": f"c{g}"}}} for g in range(3)]
NESTED = KINDS * 60
FLAT = [{"status": "up", "tags.a": f"a{g}", "tags.b": f"b{g}", "tags.in.c": f"c{g}"} for g in range(3)] * 60
TABLES = [list, pd.DataFrame, pl.DataFrame, pa.Table.from_pylist]


@pytest.mark.parametrize("table", TABLES)
def test_nested_and_flat_records_are_read_alike(table):
    model = MCDC().fit(table(NESTED))
    assert list(model.feature_names_in_) == list(FLAT[0])
    assert model.n_clusters_ == 3
    assert (model.predict(FLAT) == model.labels_).all()
    assert (MCDC().fit(FLAT).predict(table(NESTED)) == model.labels_).all()
    stream = StreamMCDC()
    stream.learn_many(table(NESTED))
    labels = [stream.predict_one(x) for x in KINDS]
    assert len(set(labels)) == 3
    assert labels == [stream.predict_one(x) for x in FLAT[:3]]


@pytest.mark.parametrize("records", [NESTED, FLAT], ids=["nested", "flat"])
@pytest.mark.parametrize("table", TABLES)
def test_ignoring_a_parent_ignores_what_is_under_it(table, records):
    model = MCDC(3, ignore=["tags.in"]).fit(table(records))
    assert list(model.describe()["features"]) == ["status", "tags.a", "tags.b"]


def test_a_column_is_not_nested_in_one_beside_it():
    assert plain_record({"x": 1, "x.1": 2}, {"x"}) == {"x.1": 2}


def test_a_field_that_a_setting_names_stays_whole_after_saving(tmp_path):
    MCDC(sets=["tags"]).fit(NESTED).save(tmp_path / "m")
    model = load(tmp_path / "m")
    assert list(model.describe()["features"]) == ["status", "tags"]
    assert len(set(model.predict(KINDS))) == 3


@pytest.mark.parametrize(("settings", "opens"), [({"sets": ["tags"]}, False), ({}, True)])
def test_a_codebook_of_an_older_format_reads_as_it_was_taught(settings, opens):
    state = MCDC(**settings).fit(NESTED)._book.state()
    del state["whole"], state["is_from_old_format"]
    book = Codebook.from_state(modelfile.decode(modelfile.encode(Codebook.from_state(state).copy().state())))
    assert book.is_from_old_format
    assert ("tags.a" in plain_record(KINDS[0], (), book.whole)) == opens


def test_a_list_of_dicts_is_a_bounded_set_of_pairs():
    commits = [{"by": {"bot": True}, "note": f"{n} " * 500} for n in range(1000)]
    pairs = plain_record({"commits": commits}, ())["commits"]
    assert pairs[0] == "by.bot=True"
    assert sum(map(len, pairs)) < 10_000
    rows = [{"l": [{"k": f"k{g}"}, {"m": f"m{g}"}, {"n": g}]} for g in range(3)] * 50
    assert (MCDC(3).fit(pd.DataFrame(rows)).labels_ == MCDC(3).fit(rows).labels_).all()


def test_a_record_that_holds_itself_is_refused():
    record = {}
    record["self"] = record
    with pytest.raises(InputError, match="nested more than"):
        plain_record(record, ())


@pytest.mark.parametrize(
    "make",
    [
        lambda n: "disk full " * 50_000 + str(n) + " again" * 100_000,
        lambda n: b"\0" * 500_000 + bytes([n]) + b"\0" * 500_000,
        lambda n: [f"item {n} {j}" for j in range(100_000)],
        lambda n: np.arange(100_000) + n * 100_000,
        lambda n: {f"{n} {j}": j for j in range(20_000)},
        lambda n: [[n, j] for j in range(100_000)],
        lambda n: [f"{n} {j}" * 1000 for j in range(100)],
    ],
    ids=["text", "bytes", "list", "array", "dict", "lists", "long items"],
)
def test_a_large_value_is_shortened_and_still_tells_values_apart(make):
    kept = plain(make(1), "f")
    assert len(repr(kept)) < 15_000
    assert kept == plain(make(1), "f") == plain(kept, "f") != plain(make(2), "f")


def test_a_long_list_is_shortened_alike_in_every_process_and_order():
    code = "from stream_mcdc.encoding.values import plain; print(plain(list(map(str, range(50_000))), 0))"
    other = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": "1"})
    assert other.decode().strip() == str(plain(list(map(str, range(50_000)))[::-1], 0))


def test_many_unusable_columns_make_two_short_warnings():
    n = 10_000
    table = {f"id{j}": [f"r{i}" for i in range(n)] for j in range(20)}
    table |= {f"wide{j}": [f"v{i // 2}" for i in range(n)] for j in range(3)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read_training(table, None, AUTOMATIC)
    assert len(caught) == 2
    assert max(len(str(each.message)) for each in caught) < 300


@pytest.mark.parametrize("unit", ["D", "s", "ns"])
@pytest.mark.parametrize("setting", ["bins", "ordinal"])
def test_numpy_times_in_a_setting_mean_the_same_after_saving(setting, unit, tmp_path):
    days = np.array(["2024-03-01", "2024-09-01"], f"datetime64[{unit}]")
    StreamMCDC(**{setting: {"day": days}}).save(tmp_path / "m")
    assert list(load(tmp_path / "m").settings[setting]["day"]) == [
        dt.datetime(2024, 3, 1),
        dt.datetime(2024, 9, 1),
    ]


@pytest.mark.parametrize(
    "time",
    [86_400, "86400", "1970-01-02", "1970-01-02T01:00+01:00", "19700102T000000Z", dt.datetime(1970, 1, 2),
     np.datetime64("1970-01-02", "ns"), pd.Timestamp("1970-01-02")],
)  # fmt: skip
def test_every_spelling_of_a_time_gives_the_same_seconds(time):
    assert as_seconds(time) == 86_400
