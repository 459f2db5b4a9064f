"""`stream --model` learns each row of a file once."""

import gzip
import json

import pandas as pd
import pytest

from stream_mcdc import load
from stream_mcdc_connectors.files.writing.writers import Writer

CONTENT = {
    "csv": lambda records: pd.DataFrame(records).to_csv(index=False).encode(),
    "csv.gz": lambda records: gzip.compress(CONTENT["csv"](records)),
    "jsonl": lambda records: "".join(json.dumps(record) + "\n" for record in records).encode(),
    "json": lambda records: json.dumps(records).encode(),
    "parquet": lambda records: pd.DataFrame(records).to_parquet(),
}


@pytest.mark.parametrize("kind", CONTENT)
def test_an_interrupted_file_ends_in_the_model_of_one_whole_run(cli, fleet, tmp_path, monkeypatch, kind):
    (tmp_path / f"in.{kind}").write_bytes(CONTENT[kind](fleet.records))
    monkeypatch.setattr("stream_mcdc_connectors.cli.streaming.STEP_ROWS", 100)
    cli("stream", f"in.{kind}", "--model", "whole", "-o", "whole.csv")
    write = Writer.write

    def interrupted(writer, *columns):
        write(writer, *columns)
        if writer.n_rows > 500:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "write", interrupted)
        assert cli("stream", f"in.{kind}", "--model", "m", "-o", "out.csv").status == 130
    n_learned = load(tmp_path / "m").n_seen
    assert 500 < n_learned < 1200

    again = cli("stream", f"in.{kind}", "--model", "m", "-o", "out.csv")
    assert f"already learned the first {n_learned} rows" in again.err
    assert load(tmp_path / "m").describe() == load(tmp_path / "whole").describe()
    resumed, whole = (pd.read_csv(tmp_path / name) for name in ("out.csv", "whole.csv"))
    assert resumed[n_learned:].equals(whole[n_learned:])
    assert resumed.drop(columns="cluster").equals(whole.drop(columns="cluster"))


def test_only_the_new_rows_of_a_grown_file_are_learned(cli, fleet, write_csv, tmp_path):
    for name, n_rows, n_seen in [("a", 500, 500), ("b", 100, 600), ("a", 500, 600), ("a", 1200, 1300)]:
        assert len(cli("stream", write_csv(name, fleet.records[:n_rows]), "--model", "m").labels) == n_rows
        assert load(tmp_path / "m").n_seen == n_seen


def test_new_content_under_an_old_name_and_a_pipe_and_relearn_are_learned(cli, fleet, write_csv, tmp_path):
    cli("stream", write_csv("today.csv", fleet.records[:300]), "--model", "m")
    assert (
        "counts as new" in cli("stream", write_csv("today.csv", fleet.records[300:700]), "--model", "m").err
    )
    assert load(tmp_path / "m").n_seen == 700
    cli("stream", "today.csv", "--model", "m", "--relearn")
    assert load(tmp_path / "m").n_seen == 1100
    for _ in range(2):
        cli("stream", "-", "--model", "m", stdin=(tmp_path / "today.csv").read_bytes())
    assert load(tmp_path / "m").n_seen == 1900
