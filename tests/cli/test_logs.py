import csv
import gzip
import json
import re
import warnings
from unittest.mock import Mock

import pytest
from sklearn.metrics import adjusted_rand_score

from stream_mcdc import MCDCWarning, StreamMCDC, load
from stream_mcdc.online.outputs import summaries
from tests.texts import messages


@pytest.fixture
def groups(tmp_path):
    texts, groups = messages(1200, 40)
    lines = (f"2024-03-01 10:{j // 60:02}:{j % 60:02} INFO {text}\n" for j, text in enumerate(texts))
    (tmp_path / "app.log").write_text("".join(lines))
    return groups


def records(result):
    assert result.status == 0, result.err
    return list(map(json.loads, result.out.splitlines()))


def test_fit_clusters_a_log_by_its_wording_and_not_by_its_times(cli, groups, tmp_path):
    fitted = cli("fit", "app.log", "--model", "m")
    rows = records(fitted)
    assert "warning" not in fitted.err
    assert list(rows[0]) == ["time", "level", "message", "cluster"]
    assert adjusted_rand_score(groups, [row["cluster"] for row in rows]) == 1
    assert records(cli("predict", "m", "-", stdin=(tmp_path / "app.log").read_bytes())) == rows
    assert cli("predict", "m", "app.log", "-o", "out.csv").status == 0
    table = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert [row["message"] for row in table] == [row["message"] for row in rows]


def test_stream_forgets_by_the_times_of_a_log(cli, groups, tmp_path):
    assert len(records(cli("stream", "app.log", "--half-life", "1h", "--model", "m"))) == len(groups)
    assert load(tmp_path / "m").settings["time_field"] == "time"
    assert len(records(cli("stream", "app.log", "--model", "m", "--relearn"))) == len(groups)


USUAL = {
    "disk {} is nearly full": "disk <*> is nearly full",
    "no reply within {} ms": "no reply within <*>",
    "order {} was paid": "order <*> was paid",
}
NEW, FIRST_NEW, LAST_NEW = "fan {} has stopped turning", 600, 890


@pytest.fixture
def kinds(tmp_path):
    """A log of 1,000 lines, in which a new kind comes and goes. bare.txt has its messages alone."""
    kinds = [NEW if FIRST_NEW <= j <= LAST_NEW and j % 10 == 0 else list(USUAL)[j % 3] for j in range(1000)]
    lines = [kind.format(j * j % 97) + "\n" for j, kind in enumerate(kinds)]
    (tmp_path / "bare.txt").write_text("".join(lines))
    stamped = (f"2024-03-01 10:{j // 60:02}:{j % 60:02} INFO {line}" for j, line in enumerate(lines))
    (tmp_path / "app.log").write_text("".join(stamped))
    return kinds


def test_stream_says_that_a_new_kind_is_not_known_and_then_names_it(cli, kinds):
    rows = records(cli("stream", "app.log", "--names", "--known", "--score"))
    assert list(rows[0])[3:] == ["cluster", "score", "cluster_name", "known"]
    assert [row["cluster"] for row in rows] == [row["cluster"] for row in records(cli("stream", "app.log"))]
    unknown = [j for j in range(100, 1000) if rows[j]["known"] is False]
    assert unknown in ([FIRST_NEW], [FIRST_NEW, FIRST_NEW + 10])
    for j in set(range(100, 1000)).difference(unknown):
        assert rows[j]["cluster_name"] == USUAL.get(kinds[j], "fan <*> has stopped turning")


def test_names_are_current_line_by_line_yet_seldom_made(cli, kinds, monkeypatch):
    monkeypatch.setattr("stream_mcdc_connectors.cli.streaming.NAMED_STEP_ROWS", 1)
    monkeypatch.setattr(summaries, "names", naming := Mock(wraps=summaries.names))
    rows = records(cli("stream", "app.log", "--names", "--known"))
    new = {row["cluster_name"] for row, kind in zip(rows, kinds, strict=True) if kind == NEW and row["known"]}
    assert new == {"fan <*> has stopped turning"}
    assert 4 <= naming.call_count < 60


def test_a_cluster_that_ends_has_a_name_to_its_last_row(cli, tmp_path):
    lines = (f"INFO {[*USUAL, NEW][j // 300].format(j)}\n" for j in range(1200))
    (tmp_path / "app.log").write_text("".join(lines))
    rows = records(cli("stream", "app.log", "--names", "--half-life", "20", "--model", "m"))
    assert "retire" in {event.kind for event in load(tmp_path / "m").events}
    assert all(row["cluster_name"] for row in rows)


@pytest.mark.parametrize(
    ("source", "first", "last"),
    [
        ("app.log", "2024-03-01 10:10:00 UTC", "2024-03-01 10:14:50 UTC"),
        ("-", "2024-03-01 10:10:00 UTC", "2024-03-01 10:14:50 UTC"),
        ("bare.txt", "record 601", "record 891"),
    ],
)
def test_a_cluster_says_when_it_was_first_and_last_seen(cli, kinds, tmp_path, source, first, last):
    result = cli("stream", source, "--model", "m", stdin=(tmp_path / "app.log").read_bytes())
    assert len(records(result)) == len(kinds)
    assert re.search(rf"% +{first} +{last} +fan <\*> has stopped turning\n", result.err)
    assert f"stopped turning\n  First seen at {first}, last seen at {last}.\n" in cli("describe", "m").out


def test_times_count_though_the_first_lines_have_none(cli, kinds, tmp_path):
    path = tmp_path / "app.log"
    path.write_text("the shop is starting\n" * 9000 + path.read_text())
    assert "2024-03-01 10:10:00 UTC  2024-03-01 10:14:50 UTC  fan <*>" in cli("stream", "app.log").err


def test_a_name_is_no_formula_in_a_spreadsheet_and_no_escape_in_a_terminal(cli, tmp_path):
    kinds = [{"=a": f"{kind}\x1b[2J\u202e", "=b": kind, "=c": kind} for kind in "xy"] * 100
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, kinds)))
    result = cli("stream", "in.jsonl", "--names", "--known", "--model", "m", "-o", "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["cluster_name"][:2] for row in rows} == {"'="}
    assert {row["known"] for row in rows} == {"true", "false"}
    for shown in (rows[-1]["cluster_name"], result.err, cli("describe", "m").out):
        assert "\\u202e" in shown
        assert not {"\x1b", "\u202e"} & set(shown)


def test_nested_events_get_the_labels_that_they_get_in_python(cli, data):
    path = data / "events" / "github.jsonl.gz"
    result = cli("stream", path, "--ignore", "type")
    with gzip.open(path, "rt", encoding="utf-8") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", MCDCWarning)
        expected = StreamMCDC(ignore=["type"]).label_and_learn(list(map(json.loads, file))).cluster
    assert [row["cluster"] for row in records(result)] == expected.tolist()
    assert result.err.count("warning: ") <= 5
