"""One test's topics, records and workers on the shared broker."""

import json
import multiprocessing
import os
import random
import time
import uuid
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import NewTopic

from stream_mcdc import load
from stream_mcdc_connectors.kafka import Connector

ON_BROKER = pytest.mark.xdist_group("kafka")
PATIENCE_SECONDS = 90
ROOT = Path(__file__).parents[2]
N_FEATURES = 8

# The group notices a dead member in two seconds, and the broker a dead transaction in three.
QUICK = {"session.timeout.ms": 2000, "heartbeat.interval.ms": 200, "transaction.timeout.ms": 3000}

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.kafka.faults", __name__])


def _run_command(*arguments):
    from tests.kafka.faults import run_command

    run_command(*arguments)


def records(count, kinds="abc", seed=0):
    """Plainly distinct kinds of record, with a little noise."""
    rng = random.Random(seed)

    def record(kind):
        values = (rng.choice(kinds) if rng.random() < 0.05 else kind for _ in range(N_FEATURES))
        return {"kind": kind} | {f"f{index}": f"{value}{index}" for index, value in enumerate(values)}

    return [record(rng.choice(kinds)) for _ in range(count)]


def wait_for(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"{what} did not come about"
        time.sleep(0.03)
    return result


def place(label):
    return label["topic"], label["partition"], label["offset"]


def ask(port, path):
    """The status and the text with which a worker's port answers."""
    with closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()


def metrics(port):
    rows = [line.split() for line in ask(port, "/metrics")[1].splitlines() if line.startswith("stream_mcdc_")]
    return {name.removeprefix("stream_mcdc_"): float(value) for name, value in rows}


class Thread:
    """A connector's call, running beside the test."""

    def __init__(self, connector, method, arguments):
        self.connector = connector
        pool = ThreadPoolExecutor(1)
        self._future = pool.submit(getattr(connector, method), **arguments)
        pool.shutdown(wait=False)

    def result(self):
        return self._future.result(PATIENCE_SECONDS)

    def stop(self):
        self.connector.stop()
        return self.result()

    def close(self):
        self.connector.stop()
        self._future.exception(PATIENCE_SECONDS)

    def check(self):
        if self._future.done() and not self.connector.exit_at_end:
            self._future.result()


class Process:
    """The command in a process of its own; `fault` names one of tests.kafka.faults."""

    def __init__(self, arguments, log, fault=None):
        self._log = log
        log.touch()
        self._process = _FORKS.Process(target=_run_command, args=(list(map(str, arguments)), log, fault))
        self._process.start()
        self.pid, self.kill, self.terminate = self._process.pid, self._process.kill, self._process.terminate

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)

    @property
    def text(self):
        return self._log.read_text()

    def entries(self, event):
        lines = [json.loads(line) for line in self.text.split("\n")[:-1] if line.startswith("{")]
        return [entry for entry in lines if entry["event"] == event]

    def wait_for(self, event):
        wait_for(lambda: self.entries(event) or self.poll() is not None, event)
        assert self.entries(event), self.text
        return self.entries(event)[0]

    def status(self):
        self._process.join(PATIENCE_SECONDS)
        assert self.poll() is not None, self.text
        return self.poll()

    def close(self):
        self.kill()
        self._process.join()


class Lab(ExitStack):
    """`input` and `output` exist from the start; `sent` has the record at each place that `send` filled."""

    def __init__(self, broker, folder, n_partitions=3):
        super().__init__()
        self.broker, self.address, self.folder = broker, broker.address, folder
        self.state = folder / "state"
        self.sent, self._threads = {}, []
        self._prefix = uuid.uuid4().hex[:8]
        self.input, self.output = self.topic("in", n_partitions), self.topic("out", n_partitions)
        self.snapshots = self.name("model")
        self.group = f"stream-mcdc-{self.output}"
        self._client = {"bootstrap.servers": self.address, "log_level": 0}

    def name(self, suffix):
        return f"{self._prefix}-{suffix}"

    def topic(self, suffix, n_partitions=1, config=None):
        name = self.name(suffix)
        self.broker.admin.create_topics([NewTopic(name, n_partitions, config=config or {})])[name].result()
        wait_for(lambda: name in self.broker.admin.list_topics(timeout=5).topics)
        return name

    def delete(self, name):
        self.broker.admin.delete_topics([name])[name].result()
        wait_for(lambda: name not in self.broker.admin.list_topics(timeout=5).topics)

    def recreate_input(self):
        self.delete(self.input)
        self.sent.clear()
        self.topic("in", 3)

    def expire(self, topic):
        """Do to all that a topic holds what retention would."""
        everything = [TopicPartition(topic, index, -1) for index in self._partitions(topic)]
        for deleted in self.broker.admin.delete_records(everything).values():
            deleted.result()

    def _partitions(self, topic):
        return list(self.broker.admin.list_topics(topic, timeout=10).topics[topic].partitions)

    def producer(self, **config):
        settings = {"enable.idempotence": True, "retry.backoff.ms": 10, "message.max.bytes": 10**7}
        producer = Producer(self._client | settings | config)
        # A client that has not asked for metadata waits half a second before its first write or read.
        with suppress(KafkaException):
            producer.list_topics(self.output, timeout=1)
        return producer

    def send(self, topic, values, producer=None, **fields):
        """Send dicts and lists as JSON and anything else as it is, each under a key of its own."""
        producer, failures = self.producer() if producer is None else producer, []
        for index, value in enumerate(values, len(self.sent)):

            def delivered(error, message, value=value):
                failures.extend([error] if error else [])
                self.sent[topic, message.partition(), message.offset()] = value

            data = json.dumps(value).encode() if isinstance(value, dict | list) else value
            producer.produce(topic, data, on_delivery=delivered, **{"key": f"key-{index}"} | fields)
        assert producer.flush(PATIENCE_SECONDS) == 0
        assert not failures

    def feed(self, count, kinds="abc"):
        self.send(self.input, records(count, kinds, seed=len(self.sent)))

    def read(self, topic, isolation="read_committed"):
        """Every message that the topic shows now."""
        settings = {"group.id": "reader", "enable.partition.eof": True, "isolation.level": isolation}
        quick = {"enable.auto.commit": False, "fetch.wait.max.ms": 10, "fetch.queue.backoff.ms": 10}
        messages = []
        with closing(Consumer(self._client | settings | quick)) as consumer:
            unread = set(consumer.list_topics(topic, PATIENCE_SECONDS).topics[topic].partitions)
            consumer.assign([TopicPartition(topic, index, OFFSET_BEGINNING) for index in unread])

            def drained():
                while unread and (fetched := consumer.consume(10_000, 0.02)):
                    for message in fetched:
                        if not message.error():
                            messages.append(message)
                        elif message.error().code() == KafkaError._PARTITION_EOF:
                            unread.discard(message.partition())
                return not unread

            wait_for(drained, f"the end of {topic}")
        return messages

    def committed(self, group=None):
        """The sum of the group's offsets in the input."""
        asked = [TopicPartition(self.input, index) for index in self._partitions(self.input)]
        with closing(Consumer(self._client | {"group.id": group or self.group})) as consumer:
            return sum(max(each.offset, 0) for each in consumer.committed(asked, PATIENCE_SECONDS))

    def labels(self, topic=None):
        return [json.loads(message.value()) for message in self.read(topic or self.output)]

    def wait(self, condition, what="the condition"):
        """Wait, but fail at once with the error of a worker that has died."""

        def checked():
            for thread in self._threads:
                thread.check()
            return condition()

        return wait_for(checked, what)

    def wait_for_labels(self, topic=None):
        self.wait(lambda: set(map(place, self.labels(topic))) >= self.sent.keys(), "a label for each record")

    def assert_labelled_once(self, topic=None, places=None):
        counts = Counter(map(place, self.labels(topic)))
        expected = set(self.sent if places is None else places)
        repeated = sorted(where for where, count in counts.items() if count > 1)
        assert not repeated, f"{len(repeated)} labelled twice, from {repeated[0]} to {repeated[-1]}"
        assert counts.keys() == expected, f"{len(expected - counts.keys())} of {len(expected)} have no label"

    def ids_by_kind(self, labels):
        """For each kind, how often it got each id."""
        ids = defaultdict(Counter)
        for label in labels:
            ids[self.sent[place(label)]["kind"]][label["cluster"]] += 1
        return ids

    def n_seen(self, state=None):
        return load((state or self.state) / "checkpoint.mcdc").n_seen

    def connector(self, topics=None, *, config=None, **options):
        options = {"brokers": self.address, "config": QUICK | (config or {})} | options
        return Connector(topics or self.input, **options)

    def _arguments(self, method):
        return {
            "run": {"output": self.output, "state": self.state},
            "learn": {"snapshots": self.snapshots, "state": self.state},
            "label": {"snapshots": self.snapshots, "output": self.output},
        }[method]

    def to_end(self, method, options=None, **arguments):
        """Do all that the input holds, in this thread."""
        connector = self.connector(exit_at_end=True, **options or {})
        return getattr(connector, method)(**self._arguments(method) | arguments)

    def start(self, method, options=None, **arguments):
        thread = Thread(self.connector(**options or {}), method, self._arguments(method) | arguments)
        self._threads.append(thread)
        return self.enter_context(closing(thread))

    def forget(self, thread):
        """Its failure was expected, and is no reason for later waits to fail."""
        self._threads.remove(thread)

    def command(self, method, *flags):
        named = {"brokers": self.address, "input": self.input} | self._arguments(method)
        settings = [f"-X{name}={value}" for name, value in QUICK.items()]
        return ["kafka", method, *(f"--{name}={value}" for name, value in named.items()), *settings, *flags]

    def spawn(self, method, *flags, fault=None):
        log = self.folder / f"{method}-{uuid.uuid4().hex[:6]}.log"
        return self.enter_context(closing(Process(self.command(method, *flags), log, fault)))
