import datetime as dt
import gzip

import pytest

from stream_mcdc_connectors.files import open_table
from stream_mcdc_connectors.files.records.log_lines import parse_line

T = "2024-03-01T10:00:07"


@pytest.mark.parametrize(
    ("line", "time", "level", "message"),
    [
        ("2024-03-01T10:00:07Z ERROR disk full", T + "Z", "ERROR", "disk full"),
        ("2024-03-01 10:00:07,25 - app.db - WARNING - slow", T + ".25", "WARNING", "app.db - slow"),
        ("[2024-03-01 10:00:07 +0100] [7] [INFO] up", T + "+0100", "INFO", "[7] up"),
        ("2024-03-01 10:00:07.5 | DEBUG    | a:b:3 - up", T + ".5", "DEBUG", "a:b:3 - up"),
        ("2024-03-01 10:00:07 [pool 1] INFO  a.B - up", T, "INFO", "[pool 1] a.B - up"),
        ("2024/03/01 10:00:07 [error] 7#7: no file", T, "ERROR", "7#7: no file"),
        ("INFO  [2024-03-01 10:00:07] up", T, "INFO", "up"),
        ('time="2024-03-01T10:00:07Z" level=warn msg="slow"', T + "Z", "WARN", 'msg="slow"'),
        ("[Fri Mar 01 10:00:07 2024] [core:notice] up", T, "NOTICE", "up"),
        ('10.0.0.1 - ann [01/Mar/2024:10:00:07 -0700] "GET /"', T + "-0700", None, '10.0.0.1 - ann "GET /"'),
        ("1709287207 up", T + "+00:00", None, "up"),
        ("\x1b[32m2024-03-01 10:00:07\x1b[0m \x1b[1mINFO\x1b[0m up", T, "INFO", "up"),
        ("ERROR:root:no", None, "ERROR", "root:no"),
        ("24/03/01 10:00:07 INFO up", None, "INFO", "24/03/01 10:00:07 up"),
        ("2024-03-01 10:00:07 Error reading the INFO file", T, None, "Error reading the INFO file"),
        ("2024-13-01 10:00:07 up", None, None, "2024-13-01 10:00:07 up"),
        ("backup of 2024-03-01 10:00:07 failed", None, None, "backup of 2024-03-01 10:00:07 failed"),
    ],
)
def test_the_time_and_the_level_are_recognised(line, time, level, message):
    record = parse_line(line)
    assert (record["time"], record.get("level"), record["message"]) == (time, level, message)


@pytest.mark.parametrize(
    ("line", "rest"),
    [
        ("Mar  1 10:00:07 web sshd[7]: up", {"host": "web", "message": "sshd[7]: up"}),
        ("<34>Mar 1 10:00:07 web cron: up", {"host": "web", "message": "cron: up"}),
        ("E0301 10:00:07 1 a.go:7] no", {"level": "ERROR", "message": "1 a.go:7] no"}),
    ],
)
def test_a_date_without_a_year_lies_in_the_past_year(line, rest):
    record = parse_line(line)
    time = dt.datetime.fromisoformat(record.pop("time"))
    assert (time.month, time.day, time.hour, record) == (3, 1, 10, rest)
    assert -2 <= (dt.datetime.now() - time).days <= 366


TRACES = [
    'Traceback (most recent call last):\n  File "a.py", line 1, in f\n    g()\nGone: 7\n\n'
    "During handling of the above exception, another exception occurred:\n\n"
    'Traceback (most recent call last):\n  File "a.py", line 3, in f\nKeyError: 7',
    "a.b.BadException: no\n\tat a.B.c(B.java:7)\nCaused by: a.Full\n\t... 3 more",
    "goroutine 1 [running]:\nmain.f(0x1)\n\t/a/b.go:3 +0x1d\nmain.main()\n\t/a/b.go:9",
]


@pytest.mark.parametrize("trace", TRACES)
def test_a_stack_trace_stays_with_its_line_wherever_a_block_ends(trace, tmp_path):
    (path := tmp_path / "out").write_text(f"{T} ERROR failed\n{trace}\nstray words\n" * 1500)
    with open_table(path) as table:
        rows = table.read_all()
    assert [x["message"] for x in rows.data] == [" ".join(f"failed {trace}".split()), "stray words"] * 1500
    assert rows.lines[1] == trace.count("\n") + 3


@pytest.mark.filterwarnings("ignore:.*skipping the title")
@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.log", "started, at last\nstopped\n", "log"),
        ("a.log.1.gz", "started\nstopped\n", "log"),
        ("a.txt", "2024-03-01 10:00:07,250 up, a\n2024-03-01 10:00:08,250 up, b\n", "log"),
        ("a", "[INFO] up\n[WARN] down\n", "log"),
        ("a", "[2024-03-01 10:00:07] up\n", "log"),
        ("a.txt", "disk 3 is full\nno reply in 5 ms, retrying\nuser ann has left\n", "log"),
        ("a", "=== Shop 2.1 ===\n2024-03-01 10:00:07 INFO up, at last\n", "log"),
        ("a", "the time\tlevel\n2024-03-01 10:00:07\tINFO\n", "csv"),
        ("a", "Time to reply in ms\n12\n13\n", "csv"),
        ("a", "What did you like?\nthe price is fair\nit came in 2 days\n", "csv"),
        ("a", "Sales of week 3\nitem;sold\nbox of 6 eggs;3\nbag of 2 kg;4\n", "csv"),
        ("a", "message\ndisk 3 is full\ndisk 4 is full\n", "csv"),
        ("a.log", '{"a": 1}\n', "jsonl"),
        ("a.log", "time,what\n2024-03-01 10:00:07,up\n", "csv"),
        ("a", "time,what\n2024-03-01 10:00:07 UTC,up\n", "csv"),
        ("a", "INFO\tWARN\n1\t2\n", "csv"),
        ("a", "colour\nred\n", "csv"),
    ],
)
def test_a_log_is_told_from_a_table(name, text, expected, tmp_path):
    (tmp_path / name).write_bytes(gzip.compress(text.encode()) if name.endswith("gz") else text.encode())
    with open_table(tmp_path / name) as table:
        assert table.format == expected
