import datetime as dt

import numpy as np
import pandas as pd
import pytest

from benchmarks.data import as_records, planted
from stream_mcdc import InputError, MCDCWarning, StreamMCDC
from stream_mcdc.persistence import dumps, loads
from tests.streams import learned, same_model, total_size

RECORDS = as_records(planted(2400)[0])
START = 1_700_000_000
P, Q = (dict.fromkeys("wxyz", value) for value in "pq")


@pytest.mark.parametrize("half_life", ["6h", "360m", " 0.25 d", dt.timedelta(hours=6)])
def test_records_count_half_after_a_half_life(half_life):
    model = StreamMCDC(half_life=half_life)
    model.learn_many(RECORDS[:1200], t=START)
    model.learn_many(RECORDS[1200:], t=START + 6 * 3600)
    assert total_size(model) == pytest.approx(1800, abs=2)
    assert model.forgets_by_time and loads(dumps(model))[0].half_life == half_life


@pytest.mark.parametrize(
    "form",
    [
        lambda t: 1000 * t,
        lambda t: 10**9 * t,
        lambda t: dt.datetime.fromtimestamp(t, dt.UTC),
        lambda t: dt.datetime.fromtimestamp(t, dt.UTC).isoformat(),
        lambda t: np.datetime64(t, "s"),
    ],
)
def test_a_time_may_come_in_any_form_and_by_any_way(form):
    times = [START + 8 * i for i in range(600)]
    expected = StreamMCDC(half_life="10m", time_field="ts")
    expected.learn_many(RECORDS[:600], t=times)
    stamped = [{**record, "ts": form(t)} for record, t in zip(RECORDS, times, strict=False)]
    one, argument = expected.clone(), expected.clone()
    for record in stamped:
        one.learn_one(record)
    argument.learn_many(RECORDS[:600], t=list(map(form, times)))
    listed, frame = (learned(X, half_life="10m", time_field="ts") for X in (stamped, pd.DataFrame(stamped)))
    assert all(same_model(model, expected) for model in (one, argument, listed, frame))
    assert "ts" not in frame.describe()["features"]


def test_late_repeated_absent_and_one_wild_time_forget_nothing():
    times = np.random.default_rng(0).choice([START, START - 86_400, np.nan], 2400)
    times[:2], times[1000], times[[999, 1001]] = START, START + 1e8, START
    model = StreamMCDC(half_life="1h")
    model.learn_many(RECORDS, t=times)
    assert total_size(model) == pytest.approx(2400)


def test_a_slow_stream_retires_a_dead_group_by_the_clock():
    model = StreamMCDC(half_life="1h")
    model.learn_many([P, Q] * 30, t=START + 60 * np.arange(60))
    q = model.predict_one(Q)
    model.learn_many([P] * 100, t=START + 3600 + 300 * np.arange(100))
    assert model.resolve(q) is None and len(model.cluster_ids) == 1


def test_a_bad_time_refuses_all_and_no_time_at_all_warns():
    model = StreamMCDC(half_life="1h")
    for times, message in [([START, "noon"], "not 'noon'"), ([START], "times have shape")]:
        with pytest.raises(InputError, match=message):
            model.learn_many(RECORDS[:2], t=times)
    assert same_model(model, model.clone())
    with pytest.warns(MCDCWarning, match="no record had a time"):
        model.learn_many(RECORDS)
    with pytest.raises(InputError, match="such as '90s'"):
        StreamMCDC(half_life="6 fortnights")


def test_shards_are_merged_at_the_later_of_their_clocks():
    early, late = StreamMCDC(half_life="1h"), StreamMCDC(half_life="1h")
    early.learn_many([P] * 400, t=START)
    late.learn_many([Q] * 400, t=START + 3600)
    for merged in (early.merge(late), late.merge(early)):
        merged.learn_many([Q] * 8, t=START + 3600)
        assert total_size(merged) == pytest.approx(608, abs=2)
