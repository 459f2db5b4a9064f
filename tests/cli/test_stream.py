import json
from datetime import UTC, datetime

import pytest
from sklearn.metrics import adjusted_rand_score

from stream_mcdc import StreamMCDC, load
from stream_mcdc.persistence import dumps


def test_the_labels_are_those_of_going_record_by_record(cli, fleet):
    model, expected = StreamMCDC(ignore_case=True), []
    for record in fleet.records:
        expected.append(model.predict_one(record))
        model.learn_one(record)
    assert cli("stream", "fleet.csv").labels == expected


def test_resuming_equals_never_having_stopped(cli, fleet, write_csv):
    flags = ["--half-life", "900", "--ignore", "f0"]
    first = cli("stream", write_csv("a.csv", fleet.records[:500]), "--model", "m", *flags)
    shouted = [{name.upper(): cell for name, cell in record.items()} for record in fleet.records[500:]]
    second = cli("stream", write_csv("b.csv", shouted), "--model", "m", *flags)
    assert first.labels + second.labels == cli("stream", "fleet.csv", *flags).labels
    assert "it has seen 1,200 rows" in second.err


@pytest.mark.parametrize("flag", ["-k 2", "--half-life 0", "--ignore f1", "--case-sensitive", "--bins f1=2"])
def test_a_flag_that_a_resumed_model_cannot_follow_is_refused(cli, fleet, flag):
    cli("stream", "fleet.csv", "--model", "m")
    assert f"{flag.split()[0]} differs" in cli("stream", "fleet.csv", "--model", "m", *flag.split()).error


def test_a_fitted_model_gives_good_labels_from_the_first_record(cli, fleet, tmp_path):
    cli("fit", "fleet.csv", "--model", "m")
    labels = cli("stream", "fleet.csv", "--model", "m", "--half-life", "0").labels
    assert adjusted_rand_score(fleet.groups[:50], labels[:50]) > 0.9
    assert load(tmp_path / "m").half_life is None


@pytest.mark.parametrize("content", [b"not a model", None], ids=["foreign", "checkpoint"])
def test_a_file_that_is_not_a_plain_model_is_never_overwritten(cli, fleet, tmp_path, content):
    (tmp_path / "m").write_bytes(content := content or dumps(StreamMCDC(), {"offsets": [5]}))
    assert cli("stream", "fleet.csv", "--model", "m").error.startswith(("error: m ", "error: Cannot open m."))
    assert (tmp_path / "m").read_bytes() == content


def test_a_row_that_the_model_refuses_is_named_by_line(cli, fleet, write_csv, tmp_path):
    records = [*fleet.records[:700], fleet.records[0] | {"f3": "x" * 10_000_001}, *fleet.records[700:]]
    write_csv("long.csv", records)
    stopped = cli("stream", "long.csv", "--model", "m")
    assert "line 702" in stopped.error
    assert len(stopped.out.splitlines()) == 701
    assert not (tmp_path / "m").exists()

    skipped = cli("stream", "long.csv", "--bad-rows", "skip")
    assert skipped.labels == cli("stream", "fleet.csv").labels
    assert "line 702" in skipped.err


def test_fields_that_appear_later_in_an_ignored_object_are_ignored(cli, fleet, tmp_path):
    objects = [record | {"meta": {f"k{i // 600}": "x"}} for i, record in enumerate(fleet.records)]
    cli("stream", "-", "--ignore", "meta", "--model", "m", stdin="\n".join(map(json.dumps, objects)).encode())
    assert sorted(load(tmp_path / "m").describe()["features"]) == sorted(fleet.records[0])


def test_a_header_alone_gives_a_header(cli):
    result = cli("stream", "-", stdin=b"a,b\n")
    assert (result.status, result.out) == (0, "a,b,cluster\n")


def test_the_scores_are_those_of_going_record_by_record(cli, fleet):
    model, expected = StreamMCDC(ignore_case=True), []
    for record in fleet.records:
        expected.append(model.score_one(record))
        model.learn_one(record)
    result = cli("stream", "fleet.csv", "--score")
    assert [float(row["score"]) for row in result.rows] == pytest.approx(expected, abs=1e-5)
    assert result.labels == cli("stream", "fleet.csv").labels


@pytest.mark.parametrize("spell", [str, lambda second: f"{datetime.fromtimestamp(second, UTC):%FT%TZ}"])
def test_a_half_life_in_hours_follows_the_time_column(cli, fleet, write_csv, tmp_path, spell):
    def timed(name, records, hour):
        return write_csv(name, [record | {"Time": spell(1_700_000_000 + 3600 * hour)} for record in records])

    flags = ["--half-life", "6h", "--time-field", "time", "--model", "m"]
    assert cli("stream", timed("a.csv", fleet.records[:1024], 0), *flags).status == 0
    assert cli("stream", timed("b.csv", fleet.records[:128], 12), *flags).status == 0
    model = load(tmp_path / "m")
    model.flush()
    description = model.describe()
    assert sum(cluster["size"] for cluster in description["clusters"]) == pytest.approx(
        1024 / 4 + 128, rel=0.03
    )
    assert "Time" not in description["features"]
    assert "no column 'Time'" in cli("stream", "fleet.csv", "--model", "m").error


def test_without_a_time_column_a_pipe_goes_by_arrival_and_a_file_is_refused(
    cli, fleet, tmp_path, monkeypatch
):
    assert "pass --time-field" in cli("stream", "fleet.csv", "--half-life", "6h").error
    monkeypatch.setattr("stream_mcdc_connectors.files.source._is_pipe", lambda file: True)
    for now in (1e9, 1e9 + 6 * 3600):
        monkeypatch.setattr("time.time", lambda now=now: now)
        assert cli("stream", "fleet.csv", "--half-life", "6h", "--model", "m").status == 0
    sizes = [cluster["size"] for cluster in load(tmp_path / "m").describe()["clusters"]]
    assert sum(sizes) == pytest.approx(1800, rel=0.03)


@pytest.mark.parametrize("text", ["-5", "soon", "6 parsecs", "2.5"])
def test_a_wrong_half_life_is_explained(cli, fleet, text):
    assert "6h" in cli("stream", "fleet.csv", f"--half-life={text}").error
