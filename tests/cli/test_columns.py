"""What a file and the flags say of a column reaches the model, and the commands show what came of it."""

import datetime
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.metrics import adjusted_rand_score

from stream_mcdc import MCDC, load
from stream_mcdc_connectors.files import open_table

SIZES = ["S", "M", "L", "XL"]
BOTH = pytest.mark.parametrize("command", ["fit", "stream"])


def kinds(path):
    return {column["name"]: column["kind"] for column in load(path).describe()["columns"]}


@pytest.fixture
def typed(fleet):
    rng, groups = np.random.default_rng(0), np.array(fleet.groups)
    return pd.DataFrame(fleet.records).assign(
        size=pd.Categorical.from_codes(groups + rng.integers(2, size=1200), SIZES, ordered=True),
        port=pd.Categorical(rng.integers(100, size=1200).astype(str)),
        tags=[[f"t{group}", f"u{rng.integers(5)}"] for group in groups],
        day=[datetime.date(2024, 1, 1) + datetime.timedelta(int(n)) for n in rng.integers(200, size=1200)],
        seen=pd.to_datetime(rng.integers(10**7, size=1200) // 50000 * 50000, unit="s", utc=True),
        took=pd.to_timedelta(100 * groups + rng.integers(99, size=1200), unit="s"),
    )


@BOTH
def test_the_types_of_parquet_reach_the_model(cli, typed, tmp_path, command, monkeypatch):
    monkeypatch.setattr("stream_mcdc_connectors.files.typed.parquet.BATCH_CELLS", 5000)
    typed.to_parquet("in.parquet", row_group_size=500)
    assert cli(command, "in.parquet", "--model", "m").status == 0
    expected = {"size": "ordered", "port": "category", "tags": "set"} | dict.fromkeys(
        ("day", "seen", "took"), "number"
    )
    assert kinds(tmp_path / "m").items() >= expected.items()
    typical = load(tmp_path / "m").describe()["clusters"][0]["typical"]
    assert "0:0" in typical["took"]
    assert "2024-" in typical["day"]


def test_a_file_gets_the_labels_that_its_data_frame_gets(cli, typed, tmp_path):
    typed.to_parquet("in.parquet")
    model = MCDC(ignore_case=True).fit(typed)
    model.save(tmp_path / "m")
    assert (
        cli("fit", "in.parquet").labels == cli("predict", "m", "in.parquet").labels == model.labels_.tolist()
    )


@pytest.mark.skipif(pl.__version__.startswith("1."), reason="Early Polars does not mark an Enum as ordered")
def test_a_polars_enum_keeps_its_order(cli, typed, tmp_path):
    frame = pl.from_pandas(typed.drop(columns="tags"))
    frame.with_columns(pl.col("size").cast(pl.String).cast(pl.Enum(SIZES))).write_parquet("in.parquet")
    cli("fit", "in.parquet", "--model", "m")
    assert kinds(tmp_path / "m")["size"] == "ordered"
    with open_table("in.parquet") as table:
        assert table.read_all().fields["size"].categories == tuple(SIZES)


@BOTH
def test_json_lists_are_sets_unless_declared_one_category(cli, typed, tmp_path, command):
    typed[["f0", "f1", "tags"]].to_json("in.jsonl", orient="records", lines=True)
    cli(command, "in.jsonl", "--model", "a")
    cli(command, "in.jsonl", "--model", "b", "--categorical", "tags")
    assert (kinds(tmp_path / "a")["tags"], kinds(tmp_path / "b")["tags"]) == ("set", "category")


def test_records_of_items_are_labelled_by_their_saved_model(cli, fleet, tmp_path):
    baskets = [{f"{name}_{value}": 1 for name, value in record.items()} for record in fleet.records]
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, baskets)))
    fitted = cli("fit", "in.jsonl", "--model", "m", "-k", "3")
    assert cli("predict", "m", "in.jsonl", "-q") == (0, fitted.out, "")


@BOTH
def test_the_column_flags_reach_the_model_and_are_shown(cli, typed, tmp_path, command):
    table = typed[["f0", "f1", "f2", "f3", "size"]].assign(
        tags=typed["tags"].map(";".join), site=["a", "b"] * 600
    )
    table.to_csv("in.csv", index=False)
    flags = [
        "--ordinal",
        "Size=S, M,L,XL",
        "--sets",
        "tags",
        "--keep-apart",
        "SITE",
        "--feature-weights",
        "f0=2.5",
    ]
    result = cli(command, "in.csv", "--model", "m", *flags)
    model = load(tmp_path / "m")
    assert (list(model.ordinal["size"]), model.feature_weights) == (SIZES, {"f0": 2.5})
    assert table.groupby(cli("predict", "m", "in.csv").labels)["site"].nunique().max() == 1
    for text in (result.err, cli("describe", "m").out):
        assert "ordered   size (declared ordinal" in text
        assert "set       tags (declared a set" in text
        assert "weight 2.5)" in text


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--ordinal f0=v1", "COLUMN=LOWEST"),
        ("--ordinal f0", "List them from low to high"),
        ("--feature-weights f0=heavy", "COLUMN=WEIGHT"),
        ("--feature-weights f0=-1", "from 0"),
        ("--keep-apart f0 --method paper", "--keep-apart needs"),
        ("--sets f00", "Did you mean 'f0'?"),
        ("--survey-weights", "needs --row-weights"),
        ("--row-weights f0", "line 2: The weight in 'f0' is 'v"),
    ],
)
def test_a_wrong_column_flag_is_explained(cli, fleet, flags, cause):
    assert cause in cli("fit", "fleet.csv", *flags.split()).error


def test_survey_weights_do_not_turn_noise_into_clusters(cli):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.choice(list("abcd"), (300, 5))).assign(people=rng.uniform(500, 3000, 300))
    table.to_csv("survey.csv", index=False)
    counted = cli("fit", "survey.csv", "--row-weights", "people")
    assert "pass --survey-weights. If" in counted.err
    assert "Labelled 300 rows" in counted.err
    assert len(set(counted.labels)) > 1
    assert set(cli("fit", "survey.csv", "--row-weights", "people", "--survey-weights").labels) == {0}


@BOTH
def test_spreadsheet_dates_are_pointed_out_and_read_on_request(cli, typed, tmp_path, command):
    typed[["f0", "f1", "f2"]].assign(day=[f"{day:%d/%m/%Y}" for day in typed["day"]]).to_csv(
        "in.csv", index=False
    )
    assert "--dates day-first" in cli(command, "in.csv").err
    assert "--dates" not in cli(command, "in.csv", "--ignore", "day").err
    assert "--dates" not in cli(command, "in.csv", "--dates", "day-first", "--model", "m").err
    assert kinds(tmp_path / "m")["day"] == "number"
    assert "--dates day-first" in cli("describe", "m").out


@pytest.mark.parametrize("command", ["fit", "stream"])
@pytest.mark.parametrize(
    "nest", [lambda inner: [inner], lambda inner: {"a": inner}], ids=["lists", "objects"]
)
def test_nesting_of_32_is_read_and_deeper_is_a_bad_row(cli, fleet, tmp_path, command, nest):
    def run(depth, *flags):
        value = "x"
        for _ in range(depth):
            value = nest(value)
        records = [*fleet.records[:99], fleet.records[99] | {"deep": value}, *fleet.records[100:]]
        (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, records)))
        return cli(command, "in.jsonl", "-q", *flags)

    assert len(run(32).out.splitlines()) == 1200
    assert "line 100" in run(33).error
    assert len(run(33, "--bad-rows", "skip").out.splitlines()) == 1199


def test_fit_names_the_line_of_a_value_that_is_too_long_unless_it_is_ignored(cli, fleet, write_csv):
    write_csv(
        "long.csv", [*fleet.records[:700], fleet.records[0] | {"f3": "x" * 10_000_001}, *fleet.records[700:]]
    )
    assert "line 702" in cli("fit", "long.csv").error
    assert adjusted_rand_score(cli("fit", "long.csv", "--bad-rows", "skip").labels, fleet.groups) > 0.98
    assert len(cli("fit", "long.csv", "--ignore", "f3", "--model", "m").labels) == 1201
    assert len(cli("predict", "m", "long.csv").labels) == 1201


@BOTH
def test_a_set_of_numbers_is_not_read_as_one_number(cli, fleet, write_csv, tmp_path, command):
    ports = ["80,443", "22,3306", "53"]
    records = [{"f0": r["f0"], "f1": r["f1"], "ports": ports[group]} for r, group in zip(*fleet, strict=True)]
    assert "warning" not in cli(command, write_csv("in.csv", records), "--sets", "ports", "--model", "m").err
    labels = cli(
        "predict", "m", write_csv("new.csv", [{"Ports": text} for text in ("443,80", "3306,22")])
    ).labels
    known = cli("predict", "m", "in.csv").labels
    assert labels == [known[fleet.groups.index(group)] for group in (0, 1)]
    assert labels[0] != labels[1]
