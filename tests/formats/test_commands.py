"""Models that the table commands saved. Never make these files again."""

import datetime
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from stream_mcdc import load
from stream_mcdc_connectors.cli.main import run

HERE = Path(__file__).parent
TEXT = "gpu:disk:net\n" + "a100:nvme:ib\nnone:hdd:?\n" * 30
SURVEY = "q1,q2,heard\n" + 'yes,yes,"Web, or app;TV"\nyes,refused,"Web, or app;TV"\nno,no,Radio;Post\n' * 20
JOBS = pa.table(
    {
        "took": pa.array(
            [datetime.timedelta(minutes=1 + 59 * (i % 2)) for i in range(200)], pa.duration("ms")
        ),
        "day": [datetime.date(2024, 1, 1 + i % 2) for i in range(200)],
        "queue": [("short", "long")[i % 2] for i in range(200)],
    }
)


def test_format_1_still_knows_the_dates_and_durations_of_parquet(tmp_path, capsys):
    """`fit` made the file from JOBS, and labelled the even rows 1 and the odd rows 0."""
    for column in ("took", "day"):
        pq.write_table(JOBS.select([column]), tmp_path / "jobs.parquet")
        assert run(["predict", str(HERE / "commands-1.mcdc"), str(tmp_path / "jobs.parquet")]) == 0
        assert [line[-1] for line in capsys.readouterr().out.splitlines()[1:]] == ["1", "0"] * 100


def test_format_3_reads_a_survey_with_its_flags_and_its_options_with_commas(tmp_path, capsys):
    """`fit` made the file from SURVEY with `--na refused --sets heard --ordinal 'q*=no,maybe,yes'`."""
    (tmp_path / "survey.csv").write_text(SURVEY + 'refused,refused,"Web, or app"\nrefused,refused,Radio\n')
    assert run(["predict", str(HERE / "commands-3.mcdc"), str(tmp_path / "survey.csv")]) == 0
    printed = capsys.readouterr()
    assert "--na refused" in printed.err
    assert [line[-1] for line in printed.out.splitlines()[1:]] == ["0", "0", "1"] * 20 + ["0", "1"]


def test_format_2_keeps_its_reading_flags_and_its_place_in_a_file(tmp_path, capsys):
    model = shutil.copy(HERE / "commands-2.mcdc", tmp_path)
    (tmp_path / "log.txt").write_text(TEXT + "a100:nvme:ib\n")
    assert run(["stream", str(tmp_path / "log.txt"), "--model", model]) == 0
    assert "--delimiter : --na '?'" in capsys.readouterr().err
    assert load(model).n_seen == 61
