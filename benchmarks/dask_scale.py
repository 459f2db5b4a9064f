"""Fit, label and partition a Parquet folder on workers whose memory is smaller than the data."""

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from distributed import Client, LocalCluster
from sklearn.metrics import adjusted_rand_score

from benchmarks.data import N_VALUES, draw
from benchmarks.partition import departure
from stream_mcdc import MCDC
from stream_mcdc_connectors.dask import fit, label, partition

FILE_ROWS = 250_000
FEATURES, NOISE = 20, 0.15
COMMON_SHARES = (0.5, 0.25, 0.15, 0.07, 0.03)
RARE_SHARES = (2e-4, 1e-4, 1e-4, 5e-5, 2e-5, 1e-5)  # a sample of 4,096 expects less than one row of each
N_PARTS = 64
MEGABYTE = 1e6


def write_file(number: int, folder: Path) -> tuple[np.ndarray, int]:
    """Text columns and one of measurements. Gives the rows' groups, and their bytes in memory."""
    shares = np.array([*COMMON_SHARES, *RARE_SHARES])
    modes = np.random.default_rng(0).integers(N_VALUES, size=(len(shares), FEATURES), dtype=np.uint8)
    rng = np.random.default_rng([1, number])
    groups = rng.choice(len(shares), FILE_ROWS, p=shares / shares.sum())
    values = pa.array([f"v{v}" for v in range(N_VALUES)], pa.large_string())
    columns = {f"f{r}": values.take(cells) for r, cells in enumerate(draw(modes, groups, NOISE, rng).T)}
    table = pa.table({**columns, "load": rng.normal(groups % len(COMMON_SHARES), 0.5)})
    pq.write_table(table, folder / f"{number:05}.parquet")
    return groups.astype(np.uint8), table.nbytes


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def bytes_sent(dask_worker: Any) -> int:
    return dask_worker.transfer_outgoing_bytes_total


def rare_groups_found(groups: np.ndarray, labels: np.ndarray) -> int:
    """A group is found if one cluster has nine tenths of it, and is nine tenths made of it."""
    sizes, found = np.bincount(labels), 0
    for group in len(COMMON_SHARES) + np.arange(len(RARE_SHARES)):
        shared = np.bincount(labels[groups == group], minlength=len(sizes))
        found += bool((shared > 0.9 * np.maximum(sizes, shared.sum())).any())
    return found


def measure(folder: Path, n_files: int, n_workers: int, memory_limit: int) -> None:
    each_group, each_size = zip(*(write_file(number, folder) for number in range(n_files)), strict=True)
    groups = np.concatenate(each_group)
    seconds = {}
    with (
        LocalCluster(
            n_workers=n_workers, threads_per_worker=1, memory_limit=memory_limit, host="127.0.0.1",
            dashboard_address=None, scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):  # fmt: skip
        warm_up = partial(_warm_up, next(folder.iterdir()))
        warm_up()
        client.run(warm_up)
        workers = set(client.nthreads())
        reading = dd.read_parquet(folder).map_partitions(pd.DataFrame.count)
        _, seconds["Dask: read and count the cells (the least a pass can take)"] = timed(reading.compute)
        before = sum(client.run(bytes_sent).values())
        model, seconds["Dask: `fit`"] = timed(lambda: fit(MCDC(), folder))
        sent = sum(client.run(bytes_sent).values()) - before
        labels, seconds["Dask: `label`"] = timed(lambda: _column(label(model, folder), "cluster"))
        parts, seconds[f"Dask: `partition` into {N_PARTS}, with that model"] = timed(
            lambda: _column(partition(folder, N_PARTS, model=model), "part")
        )
        peak, lost = max(client.run(peak_bytes).values()), len(workers - set(client.nthreads()))
    alone, peer = timed(lambda: MCDC().fit(pd.read_parquet(folder)))
    seconds["One process: `read_parquet` and `MCDC.fit`"] = peer

    print("| Step | Seconds | Million rows a second | Time against one process |\n|---|---|---|---|")
    for step, taken in seconds.items():
        print(f"| {step} | {taken:.1f} | {len(groups) / taken / 1e6:.2f} | {taken / peer:.2f}x |")
    on_disk = sum(path.stat().st_size for path in folder.iterdir())
    facts = {
        "Rows": f"{len(groups):,}",
        "Data in memory; as Parquet": f"{sum(each_size) / MEGABYTE:,.0f} MB; {on_disk / MEGABYTE:,.0f} MB",
        "Workers and their memory limit": f"{n_workers} x {memory_limit / MEGABYTE:,.0f} MB",
        "Peak memory of a worker; workers lost": f"{peak / MEGABYTE:,.0f} MB; {lost}",
        "Peak memory of one process": f"{peak_bytes() / MEGABYTE:,.0f} MB",
        "Sent by the workers during `fit`": f"{sent / MEGABYTE:.1f} MB",
        "ARI with one process's labels": f"{adjusted_rand_score(alone.labels_, labels):.4f}",
        "ARI with the planted groups": f"{adjusted_rand_score(groups, labels):.4f}",
        "Clusters found; planted": f"{model.n_clusters_}; {len(COMMON_SHARES) + len(RARE_SHARES)}",
        "Rare groups found": f"{rare_groups_found(groups, labels)} of {len(RARE_SHARES)}",
        "Largest departure from equal parts": f"{departure(parts, N_PARTS):.1%}",
    }
    print(
        "\n| Measure | Value |\n|---|---|",
        *(f"| {name} | {value} |" for name, value in facts.items()),
        sep="\n",
    )


def _warm_up(path: Path) -> None:
    """Imports and compilation are not timed."""
    MCDC().fit(pd.read_parquet(path))


def _column(frame: dd.DataFrame, name: str) -> np.ndarray:
    """Without the index, which a worker would have to hold for all rows at once."""
    return frame[name].astype(np.uint8).to_dask_array().compute()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=8_000_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory", type=int, default=1000, help="each worker's limit, in MB")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        n_files = max(1, arguments.rows // FILE_ROWS)
        measure(Path(folder), n_files, arguments.workers, int(arguments.memory * MEGABYTE))


if __name__ == "__main__":
    main()
