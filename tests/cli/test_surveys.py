"""From a survey's export to named clusters, probabilities and a profile."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stream_mcdc import load

SCALE = ["disagree", "neutral", "agree"]
FIT = ["fit", "survey.csv", "-k", 2, "--ignore", "churn", "--ignore", "wt", "--model", "m", "-q"]


@pytest.fixture
def survey(cli):
    rng, n = np.random.default_rng(0), 300
    group = rng.integers(2, size=n)
    table = pd.DataFrame(
        {f"Q1 [{j}]?": np.take(SCALE, rng.binomial(2, 0.15 + 0.7 * group)) for j in range(4)}
    )
    table = table.assign(age=rng.integers(20, 60, n) + 10 * group, wt=rng.integers(1, 4, n))
    table.assign(churn=np.where(rng.random(n) < 0.1 + 0.3 * group, "yes", "no")).to_csv(
        "survey.csv", index=False
    )
    return pd.read_csv("survey.csv")


def as_frame(result):
    assert result.status == 0, result.err
    return pd.read_csv(io.StringIO(result.out))


def test_one_scale_serves_a_pattern_of_columns(cli, survey):
    scale = ["--ordinal", f"q1 [*]?={','.join(SCALE)}"]
    assert cli(*FIT, *scale).status == 0
    assert load("m").ordinal == dict.fromkeys(survey.columns[:4], SCALE)
    assert [cli("stream", "survey.csv", *scale, "--model", "s").status for _ in range(2)] == [0, 0]
    assert "no column 'Q2*'" in cli(*FIT, "--ordinal", "Q2*").error


def test_names_and_probabilities_are_the_models_own_from_fit_and_predict(cli, survey):
    fitted, model = as_frame(cli(*FIT, "--names", "--probabilities")), load("m")
    assert list(fitted)[-4:] == ["cluster", "cluster_name", "probability_0", "probability_1"]
    assert np.allclose(fitted.iloc[:, -2:], model.predict_proba(survey), atol=1e-6)
    assert fitted.cluster_name.tolist() == [model.describe()["clusters"][c]["name"] for c in model.labels_]
    predicted = as_frame(cli("predict", "m", "survey.csv", "--names", "--probabilities", "--score"))
    pd.testing.assert_frame_equal(predicted.drop(columns="score"), fitted)


def test_a_stream_model_gives_them_too(cli, fleet):
    assert cli("stream", "fleet.csv", "--model", "m").status == 0
    table, model = as_frame(cli("predict", "m", "fleet.csv", "--names", "--probabilities")), load("m")
    names = {cluster["id"]: cluster["name"] for cluster in model.describe()["clusters"]}
    assert table.cluster_name.tolist() == table.cluster.map(names).tolist()
    for id_, probability in model.predict_proba_one(fleet.records[7]).items():
        assert table[f"probability_{id_}"][7] == pytest.approx(probability, abs=1e-6)
    assert "saved by `fit`" in cli("profile", "m", "fleet.csv").error


def test_a_name_or_value_is_never_written_as_a_formula(cli):
    Path("t.csv").write_text("=a,b\n" + "=1+1,x\n@b,y\n" * 20)
    assert as_frame(cli("fit", "t.csv", "--names", "--profile", "p.csv")).cluster_name[0].startswith("'=a: ")
    assert "\n'=a,share,'=1+1," in Path("p.csv").read_text()


@pytest.mark.parametrize("suffix", ["csv", "tsv", "jsonl", "json", "parquet"])
def test_the_profile_is_exported(cli, survey, suffix):
    assert cli(*FIT, "--row-weights", "wt", "--profile", f"a.{suffix}").status == 0
    assert cli("profile", "m", "survey.csv", "--row-weights", "wt", "-o", f"b.{suffix}").status == 0
    assert Path(f"a.{suffix}").read_bytes() == Path(f"b.{suffix}").read_bytes()
    read = {
        "csv": lambda path: pd.read_csv(path, keep_default_na=False),
        "tsv": lambda path: pd.read_csv(path, keep_default_na=False, sep="\t"),
        "jsonl": lambda path: pd.DataFrame(map(json.loads, Path(path).read_text().splitlines())),
        "json": lambda path: pd.DataFrame(json.loads(Path(path).read_text())),
        "parquet": pd.read_parquet,
    }
    pd.testing.assert_frame_equal(read[suffix](f"a.{suffix}"), load("m").profile(survey, survey.wt))


def test_a_profile_goes_over_no_other_file(cli, survey):
    assert "both the input and the profile" in cli(*FIT, "--profile", "survey.csv").error
    assert "not written" in cli(*FIT, "--profile", "p.xlsx").error
    assert "standard output" in cli(*FIT, "--profile", "-").error


def test_the_report_takes_rates_from_a_file(cli, survey):
    assert cli(*FIT).status == 0
    assert "churn</bdi> <i>(not clustered)" in cli("report", "m", "--data", "survey.csv").out


def test_describe_gives_the_share_of_every_value_that_it_names(cli, survey):
    assert cli(*FIT).status == 0
    lines = cli("describe", "m").out.splitlines()
    assert [line.count("=") <= line.count("%") for line in lines] == [True] * len(lines)
    assert {f"  Name: {cluster['name']}" for cluster in load("m").describe()["clusters"]} <= set(lines)


def test_the_summary_lists_the_fit_of_the_level_that_labels(cli, survey):
    (row,) = [line.split() for line in cli(*FIT[:-1]).err.splitlines() if line.startswith("*")]
    description = load("m").describe()
    fit = description["level_fit"][description["level"]]
    assert row[2:6] == ["2", f"{fit['log_likelihood']:,.1f}", f"{fit['bic']:,.1f}", f"{fit['entropy']:.2f}"]
