"""`kill -9` one of three brokers, then count. The long form is `python -m tests.kafka.failovers`."""

import argparse
import random
import signal
import tempfile
import time
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path
from types import SimpleNamespace

from confluent_kafka import KafkaException

from tests.kafka.broker import admin_client, running_brokers
from tests.kafka.lab import Lab, records, wait_for

ROLES = ("group coordinator", "controller", "transaction coordinator", "input leader", "output leader")
RECORDS_A_KILL = 2000
N_BATCHES = 10
# The connector's own timeouts: the short ones of other tests would not outlast an election.
USUAL = ["-Xsession.timeout.ms=15000", "-Xtransaction.timeout.ms=10000"]


class Failovers:
    """`run`, and beside it `learn` with `label`, on one input."""

    def __init__(self, lab, brokers):
        self._lab, self._brokers = lab, brokers
        self._second = lab.topic("second", 3)
        self._flags = {
            "run": [],
            "learn": [f"--state={lab.folder / 'learner'}"],
            "label": [f"--output={self._second}"],
        }
        self._producer = lab.producer()
        lab.feed(RECORDS_A_KILL)
        self._workers = {method: self._spawn(method) for method in self._flags}
        self._catch_up()

    def _spawn(self, method):
        return self._lab.spawn(method, *USUAL, *self._flags[method])

    def _stop(self, method):
        worker = self._workers[method]
        worker.wait_for("started")
        worker.terminate()
        assert worker.status() == 0, worker.text

    def _partitions(self):
        topics = self._lab.broker.admin.list_topics(timeout=5).topics
        return {name: list(topic.partitions.values()) for name, topic in topics.items()}

    def _catch_up(self):
        def is_done():
            for worker in self._workers.values():
                assert worker.poll() is None, worker.text
            with suppress(KafkaException):
                groups = (
                    self._lab.group,
                    f"stream-mcdc-{self._second}",
                    f"stream-mcdc-{self._lab.snapshots}-learn",
                )
                return all(self._lab.committed(group) >= len(self._lab.sent) for group in groups)

        try:
            wait_for(is_done, "the workers' catching up")
        except AssertionError as failure:
            for method, worker in self._workers.items():
                if worker.poll() is None:
                    worker.send_signal(signal.SIGUSR1)  # to have it log its stack
                    time.sleep(1)
                failure.add_note(f"The log of {method} ends:\n{worker.text[-3000:]}")
            raise

    def _holder(self, role):
        if role == "controller":
            return self._brokers[0].controller()
        topic = {
            "transaction coordinator": "__transaction_state",
            "group coordinator": "__consumer_offsets",
            "input leader": self._lab.input,
            "output leader": self._lab.output,
        }[role]
        return self._partitions()[topic][0].leader

    def kill(self, role, restarted, rng):
        """Kill the broker with this role amid traffic, and start the workers `restarted` just after."""
        for method in restarted:
            self._stop(method)
        self._wait_until_in_sync()
        victim, fatal_batch = self._brokers[self._holder(role)], rng.randrange(1, N_BATCHES // 2)
        values = records(RECORDS_A_KILL, seed=rng.random())
        for batch in range(N_BATCHES):
            self._lab.send(self._lab.input, values[batch::N_BATCHES], self._producer)
            time.sleep(rng.uniform(0, 0.1))
            if batch == fatal_batch:
                victim.stop()
                killed = time.monotonic()
                self._workers |= {method: self._spawn(method) for method in restarted}
        self._catch_up()
        return victim, time.monotonic() - killed

    def _wait_until_in_sync(self):
        """Killing the only broker that has a partition would leave nothing to fail over to."""

        def is_in_sync():
            with suppress(KafkaException):
                return all(len(each.isrs) == 3 for listed in self._partitions().values() for each in listed)

        wait_for(is_in_sync, "the replicas' catching up")

    def count(self):
        lab = self._lab
        for method in self._workers:
            self._stop(method)
        assert lab.n_seen() == lab.n_seen(lab.folder / "learner") == len(lab.sent)
        for topic in (lab.output, self._second):
            lab.assert_labelled_once(topic)
        return len(lab.sent)


def fail_over(folder, n_kills, seed, tell=lambda line: None):
    """The number of records, each of which both learners counted once and both outputs show once."""
    rng = random.Random(seed)
    with running_brokers(3) as brokers:
        address = ",".join(broker.address for broker in brokers)
        with Lab(SimpleNamespace(address=address, admin=admin_client(address)), folder) as lab:
            failovers = Failovers(lab, brokers)
            turns = zip(cycle(ROLES), cycle([(), ("run", "label"), (), ("learn",)]))
            for kill, (role, restarted) in enumerate(islice(turns, n_kills), 1):
                victim, seconds = failovers.kill(role, restarted, rng)
                tell(f"| {kill} | {role} | {', '.join(restarted)} | {seconds:.0f} |")
                if kill < n_kills:
                    victim.start()
            return failovers.count()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    arguments = parser.parse_args()
    print(f"Seed {arguments.seed}\n")
    print("| Kill | Broker | Started just after | Seconds until all had caught up |\n|--:|---|---|--:|")
    with tempfile.TemporaryDirectory() as folder:
        count = fail_over(Path(folder), arguments.kills, arguments.seed, lambda line: print(line, flush=True))
    print(f"\nBoth learners counted {count:,} records, and both outputs have one label for each.")


if __name__ == "__main__":
    main()
