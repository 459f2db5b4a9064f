"""Seconds from starting `kafka run` to its first label, and from killing a leader to its standby's first.

Each worker is a new process with no disk and the default timeouts. The kernels are in numba's cache.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from confluent_kafka import Consumer, TopicPartition

from stream_mcdc_connectors.kafka.workers.warm_up import compile_kernels
from tests.kafka.broker import running_broker
from tests.kafka.lab import Lab, records, wait_for

COMMAND = [sys.executable, "-m", "stream_mcdc_connectors"]
ROUNDS = 3


@contextmanager
def worker(lab: Lab, command: list[str], environment: dict | None, *flags: str) -> Iterator[tuple]:
    """A process, and its log."""
    topics = f"--input={lab.input}", f"--output={lab.output}", f"--snapshots={lab.snapshots}"
    with tempfile.NamedTemporaryFile(dir=lab.folder) as log:
        arguments = [*command, "kafka", "run", f"--brokers={lab.address}", *topics, *flags]
        with subprocess.Popen(arguments, env=environment, stderr=log, cwd=lab.folder) as process:
            try:
                yield process, Path(log.name)
            finally:
                process.terminate()


@contextmanager
def new_labels(lab: Lab) -> Iterator[Consumer]:
    """A reader of the labels that are committed from now on."""
    settings = {"bootstrap.servers": lab.address, "group.id": "reader", "fetch.wait.max.ms": 10}
    with closing(Consumer(settings | {"enable.auto.commit": False})) as consumer:
        partitions = [TopicPartition(lab.output, index) for index in range(3)]
        for each in partitions:
            each.offset = consumer.get_watermark_offsets(each)[1]
        consumer.assign(partitions)
        yield consumer


def first_label(lab: Lab, command: list[str], environment: dict | None = None) -> float:
    lab.feed(1000)
    with new_labels(lab) as labels:
        began = time.monotonic()
        with worker(lab, command, environment):
            wait_for(lambda: labels.consume(1, 0.02), "a label")
            return time.monotonic() - began


def takeover(lab: Lab) -> float:
    with worker(lab, COMMAND, None, "--standby") as (leader, _):
        lab.wait_for_labels()
        lab.feed(10)
        lab.wait_for_labels()
        with worker(lab, COMMAND, None, "--standby") as (_, log):
            wait_for(lambda: '"standby"' in log.read_text(), "a standby")
            with new_labels(lab) as labels:
                leader.kill()
                began = time.monotonic()
                lab.send(lab.input, records(10))
                wait_for(lambda: labels.consume(1, 0.02), "a label")
                return time.monotonic() - began


def main() -> None:
    compile_kernels()
    with (
        running_broker() as broker,
        tempfile.TemporaryDirectory() as folder,
        Lab(broker, Path(folder)) as lab,
    ):
        # A new broker makes its internal topics for the first worker.
        lab.feed(20_000)
        first_label(lab, COMMAND)
        rows = {
            "Start to first label": [first_label(lab, COMMAND) for _ in range(ROUNDS)],
            "`kill -9` to the standby's first label": [takeover(lab) for _ in range(ROUNDS)],
        }
        lab.assert_labelled_once()
    print("| Seconds from | Median | Longest |\n|---|--:|--:|")
    for name, seconds in rows.items():
        print(f"| {name} | {statistics.median(seconds):.1f} | {max(seconds):.1f} |")


if __name__ == "__main__":
    main()
