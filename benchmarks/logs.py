"""Quality and speed on Loghub's logs beside Drain3, each line labelled before it is learned.

python -m benchmarks.logs [drain3.ini]

Drain3 masks each word with a digit, or else uses the masks of that file.
"""

import csv
import gzip
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from drain3 import TemplateMiner
from drain3.masking import MaskingInstruction
from drain3.template_miner_config import TemplateMinerConfig
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

from benchmarks.data import data_folder, record_by_record
from stream_mcdc import MCDCWarning, StreamMCDC
from stream_mcdc.encoding import text

Records = list[dict[str, str]]
REPEATS = 3
UNLABELLED = -1
WORD_WITH_A_DIGIT = r"(?<!\S)[^\s\d]*\d\S*"


def read_log(path: Path) -> tuple[Records, list[str]]:
    """The records, and the template of each."""
    with gzip.open(path, "rt", encoding="utf-8", newline="") as file:
        records = list(csv.DictReader(file))
    return records, [record.pop("class") for record in records]


def ours(records: Records) -> list[int]:
    """The caches of messages are emptied, so that a repeat of the run gains nothing from the last."""
    for each in vars(text).values():
        if hasattr(each, "cache_clear"):
            each.cache_clear()
    return record_by_record(StreamMCDC(), records)


def ours_if_known(records: Records) -> np.ndarray:
    """The same labels, less those of the lines that fit no known cluster."""
    answers = StreamMCDC().label_and_learn(records)
    return np.where(answers.known, answers.cluster, UNLABELLED)


def read_masks(path: str | None) -> list[MaskingInstruction]:
    if path is None:
        return [MaskingInstruction(WORD_WITH_A_DIGIT, "NUM")]
    config = TemplateMinerConfig()
    config.load(path)
    if not config.masking_instructions:
        raise SystemExit(f"No masks were found in {path}.")
    return config.masking_instructions


def drain(masks: list[MaskingInstruction], records: Records) -> list[int]:
    """Drain3 labels and learns in one call. A line that founds a cluster had no label before that."""
    config = TemplateMinerConfig()
    config.masking_instructions = masks
    miner = TemplateMiner(config=config)
    results = (miner.add_log_message(record["Content"]) for record in records)
    return [
        UNLABELLED if each["change_type"] == "cluster_created" else each["cluster_id"] for each in results
    ]


def scores(truth: list[str], labels: Any) -> tuple[float, float]:
    """AMI and ARI over all lines. The unlabelled ones count as one more cluster."""
    return adjusted_mutual_info_score(truth, labels), adjusted_rand_score(truth, labels)


def race(records: Records, truth: list[str], *runs: Callable[[Records], list[int]]) -> np.ndarray:
    """[measure, run]: AMI, ARI, and the least processor time. The runs take turns, since machines drift."""
    figures = np.full((3, len(runs)), np.inf)
    for _, j in np.ndindex(REPEATS, len(runs)):
        start = time.process_time()
        labels = runs[j](records)
        figures[2, j] = min(figures[2, j], time.process_time() - start)
        figures[:2, j] = scores(truth, labels)
    return figures


def print_row(name: str, templates: object, n_lines: float, figures: np.ndarray) -> None:
    quality = [f"{score:.3f}" for score in figures[:2].ravel()]
    speeds = [f"{n_lines / seconds:,.0f}" for seconds in figures[2]]
    print(
        "|",
        " | ".join([name, str(templates), *quality, *speeds, f"{figures[2, 1] / figures[2, 0]:.2f}"]),
        "|",
    )


def main(masks_path: str | None = None) -> None:
    peer = partial(drain, read_masks(masks_path))
    warnings.simplefilter("ignore", MCDCWarning)
    folder = data_folder() / "logs"
    logs = {path.name.split(".")[0]: read_log(path) for path in sorted(folder.glob("*.csv.gz"))}
    if not logs:
        raise SystemExit(f"There is no .csv.gz file in {folder}; see docs/benchmarks.md.")
    print("| Log | Templates | AMI | Drain3 | ARI | Drain3 | Lines/s | Drain3 | Times faster |")
    print("|---" + "|--:" * 8 + "|")
    found = []
    for name, (records, truth) in logs.items():
        found.append(race(records, truth, ours, peer))
        print_row(name, len(set(truth)), len(records), found[-1])
    print_row("**all**", "", np.mean([len(truth) for _, truth in logs.values()]), np.mean(found, axis=0))
    ami, ari = np.mean([scores(truth, ours_if_known(records)) for records, truth in logs.values()], axis=0)
    print(f"\nWith the lines that are not `known` left unlabelled: AMI {ami:.3f}, ARI {ari:.3f}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
