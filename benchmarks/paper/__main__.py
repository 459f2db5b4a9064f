"""Rerun the paper's experiments: print their tables, draw their plots, and refresh both in results/."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

from benchmarks.data import data_folder
from benchmarks.paper import knockouts, page, quality, timing
from stream_mcdc import MCDCWarning

EXPERIMENTS = {
    "scores": lambda asked: quality.scores(data_folder(), asked.runs, asked.output),
    "ablation": lambda asked: quality.ablation(data_folder(), asked.runs, asked.output),
    "times": lambda asked: timing.timing(asked.scale, asked.output),
    "knockouts": lambda asked: knockouts.knockouts(data_folder(), asked.runs, asked.scale),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--only", action="append", choices=EXPERIMENTS, help="repeat it for more")
    parser.add_argument("--runs", type=int, default=5, help="seeds, and shuffles, for each figure")
    parser.add_argument("--scale", type=float, default=1.0, help="shrinks the generated tables")
    parser.add_argument(
        "--output", type=Path, default=Path(__file__).parent / "results", help="the page's folder"
    )
    asked = parser.parse_args(arguments)
    if asked.runs < 1 or asked.scale < timing.MIN_SCALE:
        parser.error(f"--runs must be at least 1, and --scale at least {timing.MIN_SCALE}")
    asked.output.mkdir(parents=True, exist_ok=True)
    for name in asked.only or EXPERIMENTS:
        with warnings.catch_warnings(action="ignore", category=MCDCWarning):  # three tables have no structure
            blocks = EXPERIMENTS[name](asked)
        for title, block in blocks.items():
            print(f"## {title}\n\n{block}\n", flush=True)
        if (asked.output / "README.md").exists():
            page.refresh(asked.output / "README.md", blocks)


if __name__ == "__main__":
    main()
