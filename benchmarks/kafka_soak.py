"""Two supervised replicas of `kafka run --standby` on three brokers, with kills and bad messages.

Each restart gets an empty disk. At the end every good record must be counted once and labelled once, and
every bad message set aside once, all under one model id.
"""

import argparse
import json
import random
import shutil
import statistics
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path
from types import SimpleNamespace

from confluent_kafka import KafkaException

from tests.kafka.broker import admin_client, running_brokers
from tests.kafka.lab import Lab, Process, records, wait_for
from tests.kafka.registry import UNKNOWN, registry_server

KINDS = "abcdefghijkl"
RECORDS_A_BATCH, BATCH_SECONDS, BATCHES_A_KIND = 40, 0.2, 300
OUTPUT = {
    "cleanup.policy": "compact",
    "message.timestamp.before.max.ms": "86400000",
    "max.message.bytes": "50000",
}
SCHEMA = {"type": "record", "name": "Node", "fields": [{"name": "kind", "type": "string"}]}
REGISTRY = {"/schemas/ids/1": (200, {"schema": json.dumps(SCHEMA)}), "/schemas/ids/2": UNKNOWN}
GOOD = b'{"kind": "a"}'
BAD = {
    "not JSON": (b"{oops", {}),
    "no record": (b"[1, 2]", {}),
    "tombstone": (None, {}),
    "past the model's limits": (json.dumps({"x" * 20_000: 1}).encode(), {}),
    "does not fit its schema": (b"\0\0\0\0\1\x7f", {}),
    "taken for a schema GUID": (b"\1 a stray binary message", {}),
    "no key for a compacted output": (GOOD, {"key": None}),
    "key too long for the output": (GOOD, {"key": b"k" * 60_000}),
    "too old for the output": (GOOD, {"timestamp": 10**12}),
}
# A worker waits 30 s for a schema that the registry does not know, so these come seldom.
UNKNOWN_SCHEMA, BATCHES_AN_UNKNOWN_SCHEMA = b"\0\0\0\0\2\2a", 1500
# A short session makes for more takeovers in the time. Transactions have the connector's own timeout.
TIMEOUTS = ["-Xsession.timeout.ms=3000", "-Xtransaction.timeout.ms=10000"]


class Soak:
    def __init__(self, lab: Lab, brokers: list, registry: str, seed: int) -> None:
        self.lab, self._brokers, self._rng = lab, brokers, random.Random(seed)
        self._output, self._dead = lab.topic("labels", 3, OUTPUT), lab.topic("dead")
        self._events = lab.topic("events")
        self._flags = [
            *("--standby", "--keep-timestamp", f"--schema-registry={registry}", f"--output={self._output}"),
            *(f"--snapshots={lab.snapshots}", f"--dead-letter={self._dead}", f"--events={self._events}"),
            *TIMEOUTS,
        ]
        self.is_over = threading.Event()
        self.tally: Counter[str] = Counter()
        self.takeovers: list[float] = []
        self.own_exits: list[str] = []
        self._replicas = [self._start(index) for index in range(2)]

    def _start(self, index: int) -> Process:
        disk = self.lab.folder / f"disk-{index}"
        shutil.rmtree(disk, ignore_errors=True)
        interval = self._rng.choice([0.3, 5])
        return self.lab.spawn("run", *self._flags, f"--state={disk}", f"--checkpoint-interval={interval}")

    def _supervise(self) -> None:
        for index, replica in enumerate(self._replicas):
            if replica.poll() is not None:
                self.own_exits.append(replica.text.splitlines()[-1])
                self._replicas[index] = self._start(index)

    def _leader(self) -> int | None:
        """The replica that has begun to read, and has not lost the lead since."""
        self._supervise()
        for index, replica in enumerate(self._replicas):
            text = replica.text
            if text.rfind('"event": "started"') > text.rfind('"event": "lead_lost"'):
                return index
        return None

    def _wait_for_leader(self) -> int:
        return wait_for(lambda: (leader := self._leader()) is not None and [leader], "a leader")[0]

    def feed(self) -> None:
        """Send records, of a new kind now and then, with each kind of bad message among them in turn."""
        lab, producer, bad = self.lab, self.lab.producer(), list(BAD.values())
        for batch in count(1):
            kinds = KINDS[: 3 + batch // BATCHES_A_KIND]
            lab.send(lab.input, records(RECORDS_A_BATCH, kinds, seed=batch), producer)
            value, fields = bad[batch % len(bad)]
            lab.send(lab.input, [value], producer, **fields)
            if batch % BATCHES_AN_UNKNOWN_SCHEMA == 0:
                lab.send(lab.input, [UNKNOWN_SCHEMA], producer)
            if self.is_over.wait(BATCH_SECONDS) and batch >= len(bad):
                return

    def kill_worker(self) -> None:
        """Mostly the leader at work; otherwise either replica at any moment, as in a takeover."""
        rng = self._rng
        is_aimed = rng.random() < 0.7 or not self.takeovers
        index = self._wait_for_leader() if is_aimed else rng.randrange(2)
        time.sleep(rng.uniform(0, 2 if is_aimed else 4))
        was_leader = self._leader() == index
        self._replicas[index].close()
        killed = time.monotonic()
        self._replicas[index] = self._start(index)
        self.tally["leader" if was_leader else "other"] += 1
        if was_leader and (rng.random() < 0.7 or not self.takeovers):
            self._wait_for_leader()
            self.takeovers.append(time.monotonic() - killed)

    def kill_broker(self) -> None:
        """Kill each broker in turn, once all replicas are in sync, and start it again a little later."""

        def is_in_sync() -> bool:
            with suppress(KafkaException):
                topics = self.lab.broker.admin.list_topics(timeout=5).topics.values()
                return all(len(each.isrs) == 3 for topic in topics for each in topic.partitions.values())
            return False

        wait_for(is_in_sync, "the replicas' catching up")
        broker = self._brokers[self.tally["broker"] % 3]
        broker.stop()
        self.tally["broker"] += 1
        time.sleep(self._rng.uniform(1, 6))
        broker.start()

    def count(self) -> dict[str, int]:
        """Let the replicas finish, read the model with an empty disk, and compare all with what was sent."""
        lab = self.lab

        def has_caught_up() -> bool:
            self._supervise()
            with suppress(KafkaException):
                return lab.committed(f"stream-mcdc-{self._output}") >= len(lab.sent)
            return False

        wait_for(has_caught_up, "the replicas' catching up")
        for replica in self._replicas:
            replica.close()
        last = lab.spawn("run", *self._flags, "--exit-at-end")
        assert last.status() == 0, last.text
        good = {where for where, value in lab.sent.items() if isinstance(value, dict)}
        lab.assert_labelled_once(self._output, good)
        letters = [dict(letter.headers()) for letter in lab.read(self._dead)]
        aside = [
            (lab.input, *(int(each[f"stream-mcdc.{name}"]) for name in ("partition", "offset")))
            for each in letters
        ]
        assert sorted(aside) == sorted(lab.sent.keys() - good)
        assert lab.n_seen() == len(good)
        labels, events = lab.labels(self._output), lab.labels(self._events)
        assert [event["sequence"] for event in events] == list(range(1, len(events) + 1))
        model_ids = {each["model_id"] for each in (*labels, *events)}
        assert len(model_ids) == 1
        return {
            "Good records sent": len(good),
            "Counted by the model": lab.n_seen(),
            "Labels": len(labels),
            "Bad messages sent": len(lab.sent) - len(good),
            "Dead letters": len(letters),
            "Model ids": len(model_ids),
        }


def soak(
    lab: Lab, brokers: list, worker_kills: int, broker_kills: int, seed: int, minutes: float = 600
) -> dict:
    """The figures of a run that has passed its checks. After `minutes` it makes no further kills."""
    deadline = time.monotonic() + 60 * minutes
    with (
        registry_server(REGISTRY) as (registry, _),
        ThreadPoolExecutor(1) as feeder,
        ThreadPoolExecutor(1) as killer,
    ):
        run = Soak(lab, brokers, registry, seed)
        feeding, outages = feeder.submit(run.feed), []
        try:
            for kill in range(1, worker_kills + 1):
                run.kill_worker()
                while len(outages) < (kill * broker_kills + worker_kills // 2) // worker_kills:
                    for outage in outages:
                        outage.result()
                    outages.append(killer.submit(run.kill_broker))
                if time.monotonic() > deadline or feeding.done():
                    break
            for outage in outages:
                outage.result()
        finally:
            run.is_over.set()
        feeding.result()
        counts = run.count()
    return {
        "Workers killed": run.tally["leader"] + run.tally["other"],
        "Of these, leaders": run.tally["leader"],
        "Brokers killed": run.tally["broker"],
        **counts,
        "Takeover, median seconds": round(statistics.median(run.takeovers or [0]), 1),
        "Takeover, longest": round(max(run.takeovers, default=0), 1),
        "Workers that ended by themselves": run.own_exits,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worker-kills", type=int, default=200)
    parser.add_argument("--broker-kills", type=int, default=20)
    parser.add_argument("--minutes", type=float, default=600, help="stop killing after this long, and count")
    parser.add_argument("--logs", type=Path, help="keep the workers' logs in this folder")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    given = parser.parse_args()
    print(f"Seed {given.seed}\n", flush=True)
    with running_brokers(3) as brokers, tempfile.TemporaryDirectory() as scratch:
        address, folder = ",".join(broker.address for broker in brokers), given.logs or Path(scratch)
        folder.mkdir(exist_ok=given.logs is None)
        with Lab(SimpleNamespace(address=address, admin=admin_client(address)), folder) as lab:
            figures = soak(lab, brokers, given.worker_kills, given.broker_kills, given.seed, given.minutes)
    print("| | |\n|---|--:|")
    for name, value in figures.items():
        print(f"| {name} | {len(value) if isinstance(value, list) else value:,} |")
    print(*figures["Workers that ended by themselves"], sep="\n")


if __name__ == "__main__":
    main()
