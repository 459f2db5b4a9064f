import csv
import json

import pytest
from sklearn.metrics import adjusted_rand_score

from stream_mcdc import load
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
