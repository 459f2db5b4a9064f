import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from benchmarks.data import planted
from benchmarks.paper import knockouts, methods, published, quality
from benchmarks.paper.__main__ import main

PAGE = Path(__file__).parents[2] / "benchmarks" / "paper" / "results" / "README.md"
BLOCKS = re.compile(r"<!-- (\w+) -->\n(.*?)<!-- end -->", re.DOTALL)


def write_table(path, seed):
    rows, groups = planted(60, [1, 1], 8, 0.1, seed)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([[*"abcdefgh", "class"], *np.c_[rows, groups].tolist()])


def test_the_command_refreshes_every_table_and_plot_of_the_page(tmp_path, monkeypatch, capsys):
    for seed, name in enumerate([*(f"table3/{name}" for name in published.TABLES), "labelled/one"]):
        write_table(tmp_path / f"{name}.csv", seed)
    monkeypatch.setenv("STREAM_MCDC_DATA", str(tmp_path))
    page = Path(shutil.copy(PAGE, tmp_path))
    main(["--runs", "1", "--scale", "0.005", "--output", str(tmp_path)])

    old, new = (path.read_text(encoding="utf-8") for path in (PAGE, page))
    printed, blocks = capsys.readouterr().out, dict(BLOCKS.findall(new))
    assert BLOCKS.sub("", new) == BLOCKS.sub("", old)
    assert all(block in printed and block not in old and "nan" not in block for block in blocks.values())
    assert "| ROCK | quoted | 0.023 |" in blocks["ARI"]
    assert float(re.search(r"\| default \| file order .* ([\d.]+) \|", blocks["ARI"])[1]) > 0.9
    assert sorted(re.findall(r"\((paper-\w+\.png)\)", new)) == sorted(
        path.name for path in tmp_path.glob("*.png")
    )


def test_accuracy_matches_clusters_to_classes_one_to_one():
    assert quality.accuracy(np.array(list("aaaabb")), np.array([2, 2, 2, 0, 1, 1])) == 5 / 6


def test_the_verdict_has_a_direction():
    gaps = np.arange(1, 9) / 100
    verdicts = [
        quality.verdict(each, np.zeros(8))
        for each in (gaps, -gaps, gaps * [1, -1, -1, 1, 1, -1, -1, 1], 0 * gaps)
    ]
    assert verdicts == ["+", "worse", "-", "-"]


def test_every_ablation_finds_clear_groups():
    rows, groups = planted(200, [1, 1], 12, noise=0.02)
    versions, stages = methods.ablations(rows, 2)
    assert [adjusted_rand_score(groups, labels) for labels in versions.values()] == [1] * 6
    assert (stages[0], stages[-1]) == (14, 2)


def test_a_part_that_no_fit_reached_is_not_reported_as_useless():
    with pytest.raises(RuntimeError, match="never called"), knockouts.without("CAME"):
        pass
