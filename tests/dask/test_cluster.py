"""On worker processes."""

import os
import signal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import get_task_stream
from sklearn.metrics import adjusted_rand_score

import stream_mcdc
from benchmarks.data import PLANTED
from stream_mcdc import MCDC, InputError
from stream_mcdc.persistence import dumps
from stream_mcdc_connectors.dask import fit, label, partition
from tests.dask.tables import planted_frame, scattered, write_folder

pytestmark = pytest.mark.xdist_group("dask-cluster")


@pytest.mark.parametrize("name", PLANTED)
def test_labels_agree_with_one_machine(client, tmp_path, name):
    frame, _ = planted_frame(30_000, *PLANTED[name])
    folder = write_folder(frame, tmp_path / "in")
    labels = label(fit(MCDC(), folder), folder)["cluster"].compute()
    assert adjusted_rand_score(MCDC().fit(frame).labels_, labels) >= 0.99


def test_the_model_does_not_depend_on_who_ran_what(client):
    frame, groups = planted_frame(20_000, *PLANTED["skewed-5"])
    data = scattered(frame.assign(load=np.random.default_rng(0).normal(groups, 0.3)), 11)
    on_workers = dumps(fit(MCDC(4), data))
    with dask.config.set(scheduler="synchronous"):
        assert on_workers == dumps(fit(MCDC(4), data))


def _die_once(piece, visits, partition_info):
    """In the third pass, the worker that reads piece 3 is killed in the middle of its task."""
    if partition_info["number"] == 3:
        with visits.open("a") as file:
            print(os.getpid(), file=file)
        if len(visits.read_text().split()) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
    return piece


def test_a_worker_killed_midway_changes_nothing(client, tmp_path):
    frame, _ = planted_frame(30_000, *PLANTED["zipf-20"])
    data, visits = dd.read_parquet(write_folder(frame, tmp_path / "in", 10)), tmp_path / "visits"
    model = fit(MCDC(), data.map_partitions(_die_once, visits, meta=data._meta))
    readers = list(map(int, visits.read_text().split()))
    assert len(readers) > 3
    with pytest.raises(ProcessLookupError):
        os.kill(readers[2], 0)
    assert dumps(model) == dumps(fit(MCDC(), data))


def test_no_piece_leaves_its_worker(client, tmp_path):
    """Only the result of a task can travel, and none is as large as a piece."""
    frame, _ = planted_frame(240_000)
    folder = write_folder(frame, tmp_path / "in", 6)
    with get_task_stream(client) as stream:
        fit(MCDC(), folder)
    held = [task["nbytes"] for task in stream.data]
    assert len(held) > 20
    assert max(held) < frame.size / 6 / 4  # a quarter of a byte for each cell of a piece


def test_parts_are_those_of_one_machine(client):
    frame, _ = planted_frame(20_000, *PLANTED["skewed-5"])
    parts = partition(scattered(frame, 7), 6)["part"].compute()
    assert parts.tolist() == stream_mcdc.partition(frame, 6).tolist()


def test_the_parted_frame_feeds_further_work(client, tmp_path):
    parted = partition(write_folder(planted_frame(2000)[0], tmp_path / "in"), 4, tolerance=0)
    assert np.bincount(parted["part"].astype("uint8").to_dask_array().compute()).tolist() == [500] * 4
    assert fit(MCDC(ignore=["part"]), parted).n_clusters_ == 3


def test_a_workers_complaint_reaches_the_caller(client):
    with pytest.raises(InputError, match="A value of field 'note' has 10,000,001 char"):
        fit(MCDC(), scattered(pd.DataFrame({"note": ["a"] * 99 + ["x" * 10_000_001]})))


def test_the_commands_use_the_cluster(cluster, cli, tmp_path):
    frame, groups = planted_frame(6000)
    write_folder(frame, tmp_path / "in")
    for command, column in ((["fit"], "cluster"), (["partition", "-p", 3], "part")):
        before = cluster.scheduler.n_tasks
        result = cli(*command, "in", "-o", column, "--scheduler", cluster.scheduler_address)
        assert result.status == 0, result.err
        assert cluster.scheduler.n_tasks > before
        assert adjusted_rand_score(groups, pd.read_parquet(tmp_path / column)[column]) > 0.95


def test_a_worker_with_another_release_is_named(client, cli, tmp_path, monkeypatch):
    here = os.getpid()
    monkeypatch.setattr("importlib.metadata.version", lambda _: "1.0" if os.getpid() == here else "0.9")
    write_folder(planted_frame(100)[0], tmp_path / "in")
    error = cli("fit", "in", "--scheduler", client.scheduler.address).error
    assert "needs stream-mcdc 1.0" in error and "has release 0.9" in error
