"""Speed on the real streams beside a peer in the same run, compilation excluded, and a long stream's memory.

python -m benchmarks.stream_speed [one] [frames] [calls] [long]

`long` takes many minutes, and runs only when it is named.
"""

import gc
import sys
import time
import warnings
from collections.abc import Callable
from statistics import geometric_mean

import numpy as np
from river import cluster
from sklearn.cluster import MiniBatchKMeans
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder

from benchmarks.data import as_records, planted, record_by_record
from benchmarks.growth import in_a_new_process, resident
from benchmarks.streams import NAMES, Stream, behind_river_encoders, read_stream
from stream_mcdc import StreamMCDC

ROWS, FRAME, REPEATS = 20_000, 1000, 3
STRETCH = 100_000
MARKS = (200_000, 1_000_000, 10_000_000)
NEVER_REPEATING: dict[str, Callable[[int], dict[str, str]]] = {
    "10 fields": lambda i: {},
    "and a value that never repeats": lambda i: {"id": f"n{i}"},
    "and a field name that never repeats": lambda i: {f"key{i}": "x"},
}


def least_seconds(*runs: Callable[[], object]) -> list[float]:
    """The least processor time of each. They take turns, since machines drift."""
    times = np.empty((REPEATS, len(runs)))
    for repeat, j in np.ndindex(times.shape):
        start = time.process_time()
        runs[j]()
        times[repeat, j] = time.process_time() - start
    return times.min(axis=0).tolist()


def longest_calls() -> None:
    """By the clock on the wall, over whole streams, since a call may wait for the thread of a re-fit."""
    print("| Stream | Mean `learn_one`, µs | Longest, ms | Times the mean |\n|---|--:|--:|--:|")
    for name in NAMES:
        records = read_stream(name).records()
        times = np.empty((2, len(records)))
        gc.collect()
        gc.freeze()  # or the collector's passes over all these records would count
        for own in times:
            model = StreamMCDC()
            for i, record in enumerate(records):
                start = time.perf_counter()
                model.learn_one(record)
                own[i] = time.perf_counter() - start
        mean, longest = times[1].mean(), times[1].max()  # the first run loads the compiled code
        print(f"| {name} | {1e6 * mean:.1f} | {1e3 * longest:.0f} | {longest / mean:,.0f} |", flush=True)


def one_by_one(stream: Stream) -> list[float]:
    records = stream.records()
    times = least_seconds(
        lambda: record_by_record(StreamMCDC(), records),
        lambda: record_by_record(behind_river_encoders(stream, cluster.DBSTREAM()), records),
    )
    return times


def in_frames(stream: Stream) -> list[float]:
    frames = [stream.frame.iloc[start : start + FRAME] for start in range(0, len(stream.frame), FRAME)]
    numbers = list(stream.frame.select_dtypes("number").columns)
    texts = [name for name in stream.frame.columns if name not in numbers]

    def ours() -> None:
        model = StreamMCDC()
        for frame in frames:
            model.label_and_learn(frame)

    def peer() -> None:
        encoder = make_column_transformer(
            (OneHotEncoder(handle_unknown="ignore"), texts),
            (make_pipeline(SimpleImputer(keep_empty_features=True), MinMaxScaler()), numbers),
        ).fit(frames[0])
        model = MiniBatchKMeans(len(set(stream.truth)), random_state=0)
        for frame in frames:
            encoded = encoder.transform(frame)
            if frame is not frames[0]:
                model.predict(encoded)
            model.partial_fit(encoded)

    return least_seconds(ours, peer)


def race(work: Callable[[Stream], list[float]], peer: str) -> None:
    print(f"| Stream | StreamMCDC, µs a record | {peer}, µs | Times faster |")
    print("|---|--:|--:|--:|")
    ratios = []
    for name in NAMES:
        stream = read_stream(name, ROWS)
        ours, theirs = work(stream)
        ratios.append(theirs / ours)
        per_record = 1e6 / len(stream.frame)
        print(
            f"| {name} | {ours * per_record:.1f} | {theirs * per_record:.1f} | {ratios[-1]:.1f} |",
            flush=True,
        )
    print(f"| Geometric mean | | | {geometric_mean(ratios):.1f} |")


def long_stream(kind: str) -> list[tuple[float, float]]:
    """Microseconds a record and resident megabytes, over the stretch before each mark."""
    warnings.simplefilter("ignore")
    base, model, marks = as_records(planted(STRETCH)[0]), StreamMCDC(), []
    for first in range(0, MARKS[-1], STRETCH):
        seconds = 0.0
        for start in range(0, STRETCH, 2000):
            chunk = [{**base[i], **NEVER_REPEATING[kind](first + i)} for i in range(start, start + 2000)]
            before = time.process_time()
            model.learn_many(chunk)
            seconds += time.process_time() - before
        if model.n_seen in MARKS:
            marks.append((1e6 * seconds / STRETCH, resident("VmRSS") / 1e6))
    return marks


def long() -> None:
    print(
        "| Records with | " + " | ".join(f"At {mark:,}" for mark in MARKS) + " |\n|---|" + "--:|" * len(MARKS)
    )
    for kind in NEVER_REPEATING:
        cells = [f"{micros:.1f} µs, {size:.0f} MB" for micros, size in in_a_new_process(long_stream, kind)]
        print(f"| {kind} | {' | '.join(cells)} |", flush=True)


PARTS: dict[str, Callable[[], None]] = {
    "one": lambda: race(one_by_one, "DBSTREAM"),
    "frames": lambda: race(in_frames, "MiniBatchKMeans"),
    "calls": longest_calls,
    "long": long,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("one", "frames", "calls"):
        PARTS[part]()
        print()
