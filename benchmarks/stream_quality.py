"""Stream quality: the label that each record got before it was learned, beside River's clusterers.

python -m benchmarks.stream_quality [real] [events] [shapes] [anomalies] [ablation] [planted] [tables] [peers]
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from river import cluster, preprocessing
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import roc_auc_score

from benchmarks.data import PLANTED, as_records, data_folder, drifting, planted, prequential, record_by_record
from benchmarks.shapes import shapes
from benchmarks.streams import (
    ALL_NAMES,
    NAMES,
    Measures,
    Stream,
    behind_river_encoders,
    github_events,
    measure,
    read_stream,
)
from stream_mcdc import MCDC, StreamMCDC
from stream_mcdc.encoding.nesting import flatten
from stream_mcdc.online import tuning

ROWS, WARM_UP, CHANGE, RECOVERY = 4000, 2000, 3000, 1000
PEER_ROWS = 5000
RADII = (0.5, 1.0, 1.5)  # DBSTREAM's clustering_threshold; its default is 1
NO_REFIT: dict[str, Any] = {"refit_every": None, "refit_on_drift": False}
# What is switched off: thresholds of the learner, and settings.
ABLATIONS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "Nothing": ({}, {}),
    "Nothing, with another seed": ({}, {"seed": 1}),
    "Candidates": ({"max_candidates": 0}, {}),
    "Award and rival penalty": ({"learning_rate": 0.0}, {}),
    "Splits": ({"split_rows": 0}, {}),
    "Re-fits": ({}, NO_REFIT),
    "The discount": ({"discount": 0.0}, {}),
    "The order of numbers": ({"spread": 0.0}, {}),
}
SHAPE_SEEDS = (101, 102, 103)
COLUMNS = "AMI | ARI | Flips | Returns that keep their id | Ids |"


def header(columns: str) -> None:
    print(f"| {columns}\n|---|" + "--:|" * (columns.count("|") - 1))


def cells(found: list[Measures]) -> str:
    ami, ari_, flips, kept, returns, ids = np.nanmean(found, axis=0)
    n, flipped = len(found), "" if np.isnan(flips) else f"{flips:.1%}"
    return f"{ami:.3f} | {ari_:.3f} | {flipped} | {kept * n:.0f} of {returns * n:.0f} | {ids:.0f} |"


def real() -> None:
    header(f"Stream | Records | {COLUMNS}")
    found, plain = [], []
    for stream in map(read_stream, ALL_NAMES):
        found.append(measure(stream, prequential(StreamMCDC(), stream.frame)))
        plain.append(measure(stream, stream.frame.groupby(stream.frame.columns[0], dropna=False).ngroup()))
        print(f"| {stream.name} | {len(stream.truth):,} | {cells(found[-1:])}", flush=True)
    print(f"| Mean | | {cells(found)}\n| Grouping by the first field | | {cells(plain)}")


def events() -> None:
    records, types = github_events()
    stream = Stream("github", pd.DataFrame({"n": range(len(types))}), pd.factorize(np.array(types))[0], None)
    fields = [
        " ".join(sorted(name for name, v in flatten(each).items() if v is not None)) for each in records
    ]
    header("GitHub's events | AMI | ARI | Ids |")
    for title, labels in [
        ("StreamMCDC", prequential(StreamMCDC(), records)),
        ("Grouping by the fields present", pd.factorize(np.array(fields))[0]),
    ]:
        found = measure(stream, labels)
        print(f"| {title} | {found.ami:.3f} | {found.ari:.3f} | {found.ids} |")


def on_shapes() -> None:
    header("Seed | Shapes that hold, of 60 | Noiseless ones that do not | Longest, in seconds |")
    for seed in SHAPE_SEEDS:
        missed, longest = [], 0.0
        for shape in islice(shapes(seed), 60):
            start = time.process_time()
            missed += [] if shape.is_found_by(prequential(StreamMCDC(), shape.rows)) else [shape]
            longest = max(longest, time.process_time() - start)
        n_noiseless = sum(not shape.noise for shape in missed)
        print(f"| {seed} | {60 - len(missed)} | {n_noiseless} | {longest:.1f} |", flush=True)


def peers() -> None:
    def river(stream: Stream, model: Any, drop_zeros: bool = True) -> Measures:
        return measure(
            stream, record_by_record(behind_river_encoders(stream, model, drop_zeros), stream.records())
        )

    found: dict[str, list[Measures]] = {}
    for name in NAMES:
        stream = read_stream(name, PEER_ROWS)
        grid = {radius: river(stream, cluster.DBSTREAM(radius)) for radius in RADII}
        # KMeans moves a centre only along the keys that a record has, so it needs the zeros.
        k_means = cluster.KMeans(min(len(set(stream.truth)), 20), halflife=0.1, sigma=0.1, seed=0)
        for title, measures in {
            "StreamMCDC": measure(stream, prequential(StreamMCDC(), stream.frame)),
            "DBSTREAM": grid[1.0],
            "DBSTREAM, the best radius for each stream": max(grid.values()),
            "KMeans, k given": river(stream, k_means, drop_zeros=False),
        }.items():
            found.setdefault(title, []).append(measures)
    header(f"Model | {COLUMNS}")
    for title, each in found.items():
        print(f"| {title} | {cells(each)}")


def anomalies() -> None:
    header("Stream | `score_one` | Rarity of the values alone |")
    for stream in (each.thinned() for each in map(read_stream, NAMES) if each.alerts is not None):
        scores = StreamMCDC().label_and_learn(stream.frame, scores=True).score
        before = np.column_stack([stream.frame.groupby(name).cumcount() for name in stream.frame])
        rarity = np.nanmean(np.log(np.arange(1, len(before) + 1)[:, None] / (before + 1)), axis=1)
        print(
            f"| {stream.name} | "
            + " | ".join(f"{roc_auc_score(stream.alerts, s):.2f}" for s in (scores, rarity))
            + " |"
        )


def planted_streams() -> Iterator[tuple[str, np.ndarray, np.ndarray, int]]:
    """Name, rows, truth, and the first row that is scored."""
    for name, recipe in PLANTED.items():
        yield name, *planted(ROWS, *recipe), WARM_UP
    for kind, n in [("sudden", 5000), ("new", 5000), ("gradual", 9000), ("recurring", 10_000)]:
        yield f"drift: {kind}", *drifting(kind, n, CHANGE), CHANGE + RECOVERY


def on_planted() -> None:
    header("Stream | StreamMCDC | No re-fit | k given | One-hot DBSTREAM |")
    for name, rows, truth, start in planted_streams():
        k = 3 if name == "drift: recurring" else len(set(truth[start:]))
        labels = [prequential(model, rows) for model in (StreamMCDC(), StreamMCDC(**NO_REFIT), StreamMCDC(k))]
        peer = preprocessing.OneHotEncoder(drop_zeros=True) | cluster.DBSTREAM()
        labels.append(np.array(record_by_record(peer, as_records(rows))))
        print(
            f"| {name} | " + " | ".join(f"{ari(truth[start:], each[start:]):.3f}" for each in labels) + " |",
            flush=True,
        )


def tables(folder: str) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Each table of a folder, shuffled."""
    for path in sorted((data_folder() / folder).glob("*.csv")):
        X = pd.read_csv(path, dtype=str if folder == "labelled" else None).sample(frac=1, random_state=0)
        y = pd.factorize(X.pop("class"), sort=True)[0]
        yield X, y


def one_pass(model: StreamMCDC, X: pd.DataFrame, y: np.ndarray) -> float:
    model.learn_many(X)
    return ari(y, model.predict_many(X))


def on_tables() -> None:
    header("Tables | Batch fit | One pass, shuffled | One pass, sorted by class |")
    for folder in ("labelled", "mixed"):
        for is_given in (True, False):
            scores = []
            for X, y in tables(folder):
                k, by_class = len(set(y)) if is_given else None, np.argsort(y, kind="stable")
                passes = one_pass(StreamMCDC(k), X, y), one_pass(StreamMCDC(k), X.iloc[by_class], y[by_class])
                scores.append([ari(y, MCDC(k).fit_predict(X)), *passes])
            batch, *others = np.mean(scores, axis=0)
            shown = " | ".join(f"{each:.3f} ({each / batch:.0%})" for each in others)
            print(f"| {folder}, {'k given' if is_given else 'no k'} | {batch:.3f} | {shown} |", flush=True)


def ablation() -> None:
    header(f"Switched off | {COLUMNS} ARI on tables |")
    streams, shuffled = list(map(read_stream, ALL_NAMES)), [*tables("labelled"), *tables("mixed")]
    for name, (rules, settings) in ABLATIONS.items():
        with mock.patch.object(tuning, "TUNING", replace(tuning.TUNING, **rules)):
            found = [measure(stream, prequential(StreamMCDC(**settings), stream.frame)) for stream in streams]
            on_them = np.mean([one_pass(StreamMCDC(**settings), X, y) for X, y in shuffled])
        print(f"| {name} | {cells(found)} {on_them:.3f} |", flush=True)


PARTS: dict[str, Callable[[], None]] = {
    "real": real,
    "events": events,
    "shapes": on_shapes,
    "anomalies": anomalies,
    "ablation": ablation,
    "planted": on_planted,
    "tables": on_tables,
    "peers": peers,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
        print()
