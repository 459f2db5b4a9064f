"""A backlog is learned in the order of its timestamps."""

import json
import random
import time
from collections import Counter
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, Message
from sklearn.metrics import adjusted_rand_score

from stream_mcdc_connectors.kafka.client import ordering
from stream_mcdc_connectors.kafka.client.reader import OutOfRange, Reader
from tests.kafka.lab import ON_BROKER, place, records


class Client:
    """Hands over a partition's messages in runs, as librdkafka does. `logs` has each partition's times."""

    def __init__(self, logs, run=500, silent=()):
        self.logs, self._run, self._silent = logs, run, silent
        self.at, self.paused, self.errors = dict.fromkeys(logs, 0), set(), []
        self._turn = 0
        reader = SimpleNamespace(consumer=self, topics={"in": None}, fetch=self.fetch, is_behind=False)
        reader.raise_errors = lambda errors: [Reader._check(reader, error) for error in errors]
        self.reader, self.order = reader, ordering.TimeOrder(reader)
        self.order.read_from({("in", index): 0 for index in logs})

    def assign(self, _):
        self.paused.clear()

    def pause(self, partitions):
        self.paused |= {each.partition for each in partitions}

    def resume(self, partitions):
        self.paused -= {each.partition for each in partitions}

    def get_watermark_offsets(self, partition, cached):
        return 0, len(self.logs[partition.partition])

    def fetch(self):
        live = [
            p for p in self.logs if p not in {*self.paused, *self._silent} and self.at[p] <= len(self.logs[p])
        ]
        self.reader.is_behind, self._turn = bool(live), self._turn + 1
        if self.errors or not live:
            return self.errors
        index = live[self._turn % len(live)]
        start, log = self.at[index], self.logs[index]
        self.at[index] = min(start + self._run, len(log)) if start < len(log) else start + 1
        if start == len(log):
            return [Message("in", index, start, error=KafkaError(KafkaError._PARTITION_EOF))]
        return [
            Message("in", index, at, None, b"x", timestamp=(1, log[at]))
            for at in range(start, self.at[index])
        ]

    def take_all(self):
        """The records in the order given, and the most that were ever held."""
        taken, most = [], 0
        for _ in range(1000):
            taken += [message for message in self.order.take(700) if not message.error()]
            most = max(most, sum(self.at.values()) - len(taken))
        for index in self.logs.keys() - self._silent:
            assert [m.offset() for m in taken if m.partition() == index] == list(range(len(self.logs[index])))
        return taken, most


def logs_of(shares, count=30_000):
    """Partitions that share `count` milliseconds unevenly."""
    owners = random.Random(0).choices(range(len(shares)), shares, k=count)
    return {index: [at for at, owner in enumerate(owners) if owner == index] for index in range(len(shares))}


def test_uneven_and_empty_partitions_are_merged_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(ordering, "MAX_HELD_MESSAGES", 1000)
    taken, most = Client(logs_of([20, 4, 4, 1, 0]), run=200).take_all()
    assert max(abs(message.timestamp()[1] - index) for index, message in enumerate(taken)) < 200
    assert most < 2500


@pytest.mark.parametrize(
    "spoil",
    [lambda at, rng: 7, lambda at, rng: -1, lambda at, rng: rng.choices([at, 0, 2**60], [98, 1, 1])[0]],
    ids=["all-equal", "none", "wrong-clocks"],
)
def test_poor_timestamps_still_mix_the_partitions(spoil):
    rng = random.Random(0)
    logs = {index: [spoil(at, rng) for at in log] for index, log in logs_of([1, 1, 1]).items()}
    taken, _ = Client(logs).take_all()
    for start in range(0, 29_000, 300):
        assert len({message.partition() for message in taken[start : start + 300]}) == 3


def test_a_partition_that_does_not_answer_holds_nothing_up_for_long(logged):
    Client(logs_of([1, 1, 1], 3000), silent={1}).take_all()
    assert [entry.fields["partitions"] for entry in logged("partition_silent")] == [[("in", 1)]]


def test_what_waits_is_handed_out_before_a_gap_is_reported():
    client = Client(logs_of([1, 1], 3000))
    assert client.order.take(1000) == []
    client.errors = [Message("in", 0, 0, error=KafkaError(KafkaError._AUTO_OFFSET_RESET))]
    assert len(client.order.take(1000)) == 500
    with pytest.raises(OutOfRange):
        client.order.take(1000)


def send_keyed_by_kind(lab, topic, kinds, count, first_millisecond):
    """Each kind has a partition of its own. Returns the kinds, partition by partition."""
    producer, weights = lab.producer(), range(len(kinds), 3 * len(kinds), 2)
    # In small pools the same noisy records would come again and again, and be kinds of their own.
    noisy = records(1000 * len(kinds), kinds)
    pools = {kind: [json.dumps(x) for x in noisy if x["kind"] == kind] for kind in kinds}
    rng = random.Random(count)
    for at, index in enumerate(rng.choices(range(len(kinds)), weights, k=count), first_millisecond):
        producer.produce(topic, rng.choice(pools[kinds[index]]), kinds[index], index, timestamp=at)
        if at % 50_000 == 0:
            producer.flush()
    assert producer.flush() == 0


@ON_BROKER
def test_every_id_survives_a_backlog_on_a_topic_keyed_by_kind(lab, monkeypatch):
    # Less room than the backlog needs, so that partitions are paused and resumed.
    monkeypatch.setattr(ordering, "MAX_HELD_MESSAGES", 25_000)
    kinds, began = "abcdefghijklmnopqrstuvwx", int(1000 * time.time()) - 10**6
    topic = lab.topic("keyed", len(kinds) + 1)
    send_keyed_by_kind(lab, topic, kinds, 12_000, began)
    before = lab.to_end("run", {"topics": topic}).model
    ids = {kind: before.predict_one(records(1, kind)[0]) for kind in kinds}
    assert len(set(ids.values())) == len(kinds)

    send_keyed_by_kind(lab, topic, kinds, 150_000, began + 12_000)
    output = lab.topic("backlog")
    after = lab.to_end("run", {"topics": topic, "group": lab.group}, output=output).model

    labels = lab.labels(output)
    assert len(set(map(place, labels))) == len(labels) == after.n_seen - 12_000 == 150_000
    assert set(ids.values()) <= set(after.cluster_ids)
    pairs = [(kinds[label["partition"]], label["cluster"]) for label in labels]
    assert {pair for pair, _ in Counter(pairs).most_common(len(kinds))} == set(ids.items())
    assert adjusted_rand_score(*zip(*pairs, strict=True)) >= 0.98
    assert max(abs(label["timestamp"] - at) for at, label in enumerate(labels, began + 12_000)) < 1000


@ON_BROKER
def test_an_open_transaction_in_one_partition_holds_up_no_other(lab, logged):
    upstream = lab.producer(**{"transactional.id": lab.name("upstream")})
    upstream.init_transactions()
    upstream.begin_transaction()
    lab.send(lab.input, records(10), upstream, partition=0)
    lab.start("run")
    lab.send(lab.input, records(200), partition=1)
    lab.wait(lambda: len(lab.labels()) == 200)
    upstream.commit_transaction()
    lab.wait_for_labels()
    assert not logged("partition_silent")
