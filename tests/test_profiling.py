"""The profile table has the figures that pandas gives for the same rows and labels."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from stream_mcdc import MCDC, InputError

pytestmark = pytest.mark.filterwarnings("ignore::stream_mcdc.MCDCWarning")


@pytest.fixture(scope="module")
def customers():
    rng, n = np.random.default_rng(0), 600
    group = rng.integers(3, size=n)
    table = pd.DataFrame(
        {f"q{j}": np.array(list("abcd"))[np.where(rng.random(n) < 0.9, group, 3)] for j in range(4)}
    )
    return table.assign(
        rating=np.where(rng.random(n) < 0.1, np.nan, group + rng.integers(1, 4, size=n)),
        spend=rng.lognormal(group, 0.5),
        size=np.array(["small", "medium", "large"])[(group + (rng.random(n) < 0.3)) % 3],
        tags=[["new;app", "app", "", "web;new"][(g + i % 2) % 4] for i, g in enumerate(group)],
        email=[f"u{i}@example.org" for i in range(n)],
        churn=np.where(rng.random(n) < 0.1 + 0.2 * group, "yes", "no"),
        revenue=rng.normal(100 * group, 10),
    )


@pytest.fixture(scope="module")
def model(customers):
    order = {"size": ["small", "medium", "large"]}
    return MCDC(3, ignore=["churn", "revenue"], sets=["tags"], ordinal=order).fit(customers)


def figures(table, column, statistic, value=""):
    table = pd.DataFrame(table).set_index(["column", "statistic", "value"])
    return pytest.approx(table.loc[column, statistic, value].tolist(), nan_ok=True)


def by_pandas(series, labels, how="mean"):
    return [series.agg(how), *series.groupby(labels).agg(how)]


def test_shares_means_medians_and_the_rates_of_ignored_columns(model, customers):
    table, labels = model.profile(customers), model.labels_
    assert list(table) == ["column", "statistic", "value", "all", "cluster_0", "cluster_1", "cluster_2"]
    assert figures(table, "", "size") == [600, *np.bincount(labels)]
    for column, value, text in [("q1", "d", "d"), ("churn", "yes", "yes"), ("rating", 4, "4")]:
        assert figures(table, column, "share", text) == by_pandas(customers[column] == value, labels)
    for column in ("rating", "spend", "revenue"):
        for how in ("mean", "median"):
            assert figures(table, column, how) == by_pandas(customers[column], labels, how)
    assert figures(table, "rating", "missing") == by_pandas(customers.rating.isna(), labels)
    assert figures(table, "tags", "share", "new") == by_pandas(customers.tags.str.contains("new"), labels)
    assert table.value[table.column == "size"].tolist() == ["small", "medium", "large"]
    assert "email" not in set(table.column)
    shares = table[table.statistic.isin(["share", "missing"]) & (table.column != "tags")]
    assert np.allclose(shares.groupby("column")["all"].sum(), 1)


def test_a_weight_counts_as_repeats(model, customers):
    weights = np.arange(600) % 3
    repeated = customers.loc[customers.index.repeat(weights)].drop(columns=["revenue"])
    pd.testing.assert_frame_equal(
        model.profile(customers.drop(columns=["revenue"]), weights), model.profile(repeated)
    )


@pytest.mark.parametrize(
    ("convert", "kind"),
    [
        (pl.from_pandas, pl.DataFrame),
        (pa.Table.from_pandas, pa.Table),
        (lambda t: t.to_dict("records"), list),
    ],
)
def test_the_table_is_of_the_same_kind_as_the_input(model, customers, convert, kind):
    table = model.profile(convert(customers))
    assert isinstance(table, kind)
    found = pd.DataFrame(table) if kind is list else table.to_pandas()
    pd.testing.assert_frame_equal(found, model.profile(customers))


def test_another_level_and_a_cluster_without_rows(model, customers):
    assert figures(model.profile(customers, level=-1), "", "size") == [
        600,
        *np.bincount(model.levels_[:, -1]),
    ]
    own = customers[model.labels_ == 0]
    assert figures(model.profile(own), "spend", "median") == [own.spend.median()] * 2 + [np.nan] * 2
    with pytest.raises(InputError, match="no level 99"):
        model.profile(customers, level=99)


def test_a_column_that_cannot_be_read_costs_no_other(model, customers):
    table = model.profile(customers.assign(blob=[slice(1)] * 599 + [1j]))
    pd.testing.assert_frame_equal(table, model.profile(customers))


def test_the_columns_of_a_sparse_matrix_are_items():
    rng = np.random.default_rng(0)
    has = rng.random((400, 40)) < np.where(np.arange(40) // 20 == np.arange(400)[:, None] % 2, 0.3, 0.01)
    model = MCDC(2).fit(sparse.csr_matrix(has))
    table = model.profile(sparse.csr_matrix(has))
    assert figures(table, "items", "share", "7") == by_pandas(pd.Series(has[:, 7]), model.labels_)


def test_a_column_of_messages_gives_how_often_it_is_missing(customers):
    table = customers.assign(note=[f"order {i} was late" if i % 4 else None for i in range(600)])
    profile = MCDC(3, text=["note"]).fit(table).profile(table)
    assert profile.loc[profile.column == "note", ["statistic", "all"]].to_numpy().tolist() == [
        ["missing", 0.25]
    ]
