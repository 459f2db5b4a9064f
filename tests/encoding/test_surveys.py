"""Survey answers mean the same however the export has spelled them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.metrics import adjusted_rand_score

from stream_mcdc import MCDC, StreamMCDC, load
from stream_mcdc.encoding.codebook import Codebook

pytestmark = pytest.mark.filterwarnings("ignore::stream_mcdc.MCDCWarning")


def kinds(model):
    return [column["kind"] for column in model.describe()["columns"]]


@pytest.mark.parametrize("tick", ["its name", "x", 1, 3, True])
def test_a_tick_box_that_holds_something_or_nothing_is_as_good_as_one_and_zero(tick):
    rng = np.random.default_rng(1)
    groups = rng.integers(3, size=500)
    ticks = pd.DataFrame(rng.random((500, 9)) < np.where(np.arange(9) % 3 == groups[:, None], 0.85, 0.1))
    cells = {
        j: [(f"option {j}" if tick == "its name" else tick) if t else None for t in ticks[j]] for j in ticks
    }
    scores = [adjusted_rand_score(groups, MCDC(3).fit(each).labels_) for each in (ticks, pd.DataFrame(cells))]
    assert scores[1] > scores[0] - 0.03 > 0.7


def test_a_stream_goes_on_from_a_fit_on_tick_boxes():
    rows = [{"tea": "Tea", "jam": "Jam", "ham": None}, {"tea": None, "jam": None, "ham": "Ham"}] * 40
    model = MCDC(2).fit(rows)
    stream = StreamMCDC.from_batch(model)
    stream.learn_many(rows)
    assert stream.predict_many(rows).tolist() == model.labels_.tolist()
    assert len(set(model.labels_)) == 2


@pytest.mark.parametrize(
    ("cells", "items"),
    [
        (["Yes, often;Radio", "Yes, often", "No, never|Radio"], ["No, never", "Radio", "Yes, often"]),
        (["Web (a, b), Radio", "Web (a, b)", "TV,Radio"], ["Radio", "TV", "Web (a, b)"]),
        (['["a, b", "c"]', "['c', 'it is d']"], ["a, b", "c", "it is d"]),
        (["a,b", "b,c", "a,c", "c,b", "b,a", "a;c"], ["a", "b", "c"]),
        (["a (1,b", "b,don't"], ["a (1", "b", "don't"]),
    ],
)
def test_a_comma_inside_an_option_does_not_cut_it(cells, items, tmp_path):
    table = {"heard": cells * 10}
    model = MCDC(2, sets=["heard"]).fit(table)
    model.save(tmp_path / "model")
    assert [row["value"] for row in model.profile(table)[2:]] == items
    assert model._fitted.book.values[1:] == items
    assert load(tmp_path / "model").score_samples(table).tolist() == model.score_samples(table).tolist()


def test_a_set_in_a_model_of_format_2_is_still_cut_at_every_comma():
    state = MCDC(2, sets=["s"]).fit({"s": ["a;b", "c"] * 9})._fitted.book.state()
    del state["details"][0][0][5:]
    assert Codebook.from_state(state).features["s"].type.commas == "all"


@pytest.mark.parametrize(("n", "n_items", "seed"), [(300, 8, 0), (3000, 5, 1), (1000, 10, 2)])
def test_ranks_are_ordered_but_the_items_in_order_of_choice_are_codes(n, n_items, seed):
    rng = np.random.default_rng(seed)
    liking = rng.normal(0, 1.5, (4, n_items))[rng.integers(4, size=n)] + rng.gumbel(size=(n, n_items))
    choices = np.argsort(-liking)
    assert set(kinds(MCDC(4).fit(np.argsort(choices) + 1))) == {"ordered"}
    if n >= 1000:
        assert kinds(MCDC(4).fit(choices + 1)).count("category") >= n_items - 1


@pytest.fixture(scope="module")
def decimals():
    rng = np.random.default_rng(0)
    groups = rng.integers(3, size=900)
    return pd.DataFrame({
        "rating": np.array([0.1, 0.7, 9.3])[(groups + (rng.random(900) < 0.2)) % 3],
        "length": rng.normal(2 * groups, 1).round(1),
        "fee": np.where(rng.random(900) < 0.2 + 0.3 * groups, 0.3, rng.random(900).round(3)),
    })  # fmt: skip


@pytest.mark.parametrize(
    "narrowed",
    [
        lambda table: table.astype("float32"),
        lambda table: table.astype("Float32"),
        lambda table: table.astype("float32[pyarrow]"),
        lambda table: pl.from_pandas(table.astype("float32")),
        lambda table: [dict(zip(table, row, strict=True)) for row in table.to_numpy("float32")],
    ],
)
def test_float32_gives_the_same_model_as_float64(decimals, narrowed):
    wide, narrow = MCDC(3).fit(decimals), MCDC(3).fit(narrowed(decimals))
    assert narrow.describe() == wide.describe()
    assert narrow.predict(decimals.astype(str)).tolist() == wide.predict(narrowed(decimals)).tolist()


def test_exact_numbers_are_still_known_after_a_round_trip_through_float32(decimals):
    plain = decimals[["rating", "fee"]][decimals.fee == 0.3]
    for one, other in [("float64", "float32"), ("float32", "float64")]:
        model = MCDC(3).fit(decimals[["rating", "fee"]].astype(one).astype("float64"))
        same, twin = (model.score_samples(plain.astype(each).astype("float64")) for each in (one, other))
        assert same.tolist() == twin.tolist()


def test_whole_numbers_with_a_gap_are_shown_whole():
    description = MCDC(2).fit(pd.DataFrame(dict.fromkeys("ab", [2, 5] * 30 + [None]))).describe()
    assert sorted(cluster["name"] for cluster in description["clusters"]) == ["a: 2, b: 2", "a: 5, b: 5"]
    assert {type(value) for each in description["clusters"] for value in each["typical"].values()} == {int}


@pytest.mark.parametrize(("scale", "declared"), [(1, None), (1, True), (900, True), (900, None)])
def test_survey_weights_change_nothing_about_what_a_column_is(decimals, scale, declared):
    table = decimals.assign(id=range(900), mail=[f"m{i}" for i in range(900)], code=np.arange(900) // 30)
    weights = scale * np.random.default_rng(0).lognormal(0, 0.5, 900)
    weighted, plain = MCDC(3, survey_weights=declared).fit(table, sample_weight=weights), MCDC(3).fit(table)
    assert kinds(weighted)[-2:] == ["id", "id"]
    assert weighted._fitted.book.values == plain._fitted.book.values
    largest = max(weighted.describe()["clusters"], key=lambda cluster: cluster["share"])
    assert largest["share"] == pytest.approx(np.bincount(weighted.labels_, weights).max() / weights.sum())
