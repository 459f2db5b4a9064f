import re
import runpy
from pathlib import Path

DEMOS = Path(__file__).parents[1] / "demos"


def output_of(name, capsys):
    runpy.run_path(str(DEMOS / name), run_name="__main__")
    return capsys.readouterr().out


def test_river_pipeline(capsys):
    output = output_of("river_pipeline.py", capsys)
    assert float(re.search(r"AdjustedRand: ([\d.]+)", output)[1]) > 0.95
    assert float(re.search(r"Accuracy: ([\d.]+)%", output)[1]) > 95
    assert "3 clusters in 4,000 records" in output


def test_drift(capsys):
    output = output_of("drift.py", capsys)
    assert [float(score) > 0.95 for score in re.findall(r"ARI ([\d.]+)", output)] == [True] * 3
    assert "retire of cluster" in output
    assert "3 clusters in 18,000 records" in output


def test_logs(capsys):
    before, during, after = output_of("logs.py", capsys).split("\n\n")
    *unknown, birth = during.splitlines()
    assert before.startswith("4 clusters in 1,000 records")
    assert 1 <= len(unknown) <= 3
    assert all("could not write /var/spool" in line for line in unknown)
    assert re.fullmatch(r"birth of cluster \d+: jobs could not write <\*> .* No space left on device", birth)
    assert after.startswith("5 clusters in 3,000 records")
