"""How cost grows: time against rows, columns, values and clusters, peak memory, and start-up.

python -m benchmarks.growth [time] [memory] [start]
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.data import planted
from stream_mcdc import MCDC

NOISE = 0.3
USUAL = {"Rows": 20_000, "Columns": 10, "Values": 20, "Clusters": 4}
GROWN = [
    ("Rows", 20_000, 200_000), ("Rows", 200_000, 2_000_000), ("Columns", 10, 100), ("Columns", 100, 1000),
    ("Values", 20, 400), ("Values", 50, 1000), ("Clusters", 4, 40),
]  # fmt: skip


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def resident(field: str) -> float:
    """This process's resident bytes, now (VmRSS) or at their peak (VmHWM). Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def fit_seconds(shape: dict[str, int], is_k_given: bool) -> float:
    """The median CPU time of one thread, over three planted tables."""
    n, d, m, k = shape.values()
    model, times = MCDC(k if is_k_given else None, categorical=range(d), n_jobs=1), []
    for seed in range(3):
        X = planted(n, [1] * k, d, NOISE, seed, m)[0]
        times.append(min(timeit.repeat(partial(model.fit, X), timer=time.process_time, number=1, repeat=2)))
    return float(np.median(times))


def time_against_size() -> None:
    print("| Grown | From | To | Time, k given | Time, no k |\n|---|--:|--:|--:|--:|")
    for name, small, large in GROWN:
        ratios = [
            fit_seconds(USUAL | {name: large}, given) / fit_seconds(USUAL | {name: small}, given)
            for given in (True, False)
        ]
        print(f"| {name} | {small:,} | {large:,} | {ratios[0]:.1f}x | {ratios[1]:.1f}x |", flush=True)


def peak_over_input(path: Path) -> float:
    X = np.load(path)
    MCDC().fit(X[:10_000])
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    idle = resident("VmRSS")
    MCDC().fit(X)
    return (resident("VmHWM") - idle) / X.nbytes


def memory() -> None:
    print("| 1,000,000 x 20 as | Peak above the idle process, in times the input |\n|---|--:|")
    X = planted(1_000_000, features=20)[0]
    with tempfile.TemporaryDirectory() as folder:
        for dtype in ("int64", "int8"):
            np.save(path := Path(folder, "X.npy"), X.astype(dtype))
            print(f"| {dtype} | {in_a_new_process(peak_over_input, path):.2f} |", flush=True)


def start_up() -> None:
    print("| Command | First run, which compiles, in seconds |\n|---|--:|")
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table.csv")
        np.savetxt(table, planted(5000)[0], "v%d", ",", header=",".join("abcdefghij"), comments="")
        for arguments in (["fit", table], ["stream", table]):
            cache = {**os.environ, "NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
            command = [Path(sys.executable).with_name("stream-mcdc"), *arguments]
            run = partial(subprocess.run, command, env=cache, check=True, capture_output=True)
            first = timeit.timeit(run, number=1)
            shown = " ".join("FILE" if part is table else part for part in arguments)
            print(f"| `{shown}` | {first:.0f} |", flush=True)


PARTS = {"time": time_against_size, "memory": memory, "start": start_up}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
        print()
