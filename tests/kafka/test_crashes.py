"""Each record is counted once and labelled once, whoever dies and whenever."""

import json
import shutil
import signal
import threading
import time

import pytest
from confluent_kafka import Consumer, TopicPartition

from stream_mcdc import InputError, load
from stream_mcdc_connectors.kafka.output.writer import Writer
from tests.kafka.crashes import crash
from tests.kafka.lab import ON_BROKER, PATIENCE_SECONDS, QUICK, ask, place

pytestmark = ON_BROKER


def test_kills_at_random_moments(lab):
    assert crash(lab, "run", n_kills=3, n_records=10_000, seed=0)[:3] == (10_000,) * 3


def test_a_kill_in_a_transaction_leaves_the_checkpoint_ahead_of_the_group(lab):
    lab.feed(2000)
    assert lab.spawn("run", fault="kill-in-transaction").status() == -signal.SIGKILL
    learned = lab.n_seen()
    assert learned > 0

    assert lab.to_end("run")[:2] == (2000 - learned, 2000)
    assert lab.n_seen() == 2000
    lab.assert_labelled_once()
    assert len(lab.read(lab.output, "read_uncommitted")) > 2000


def test_at_least_once_may_repeat_labels_but_counts_exactly(lab):
    lab.feed(2000)
    assert lab.spawn("run", "--at-least-once", fault="kill-in-transaction").status() == -signal.SIGKILL
    lab.to_end("run", {"at_least_once": True})
    labels = lab.labels()
    assert lab.n_seen() == 2000 < len(labels)
    assert set(map(place, labels)) == lab.sent.keys()


def test_the_groups_offsets_are_ahead_of_the_checkpoint(lab, tmp_path):
    lab.feed(600)
    lab.to_end("run")
    backup = shutil.copytree(lab.state, tmp_path / "backup")
    lab.feed(500)
    lab.to_end("run")
    lab.feed(400)

    assert lab.to_end("run", state=backup)[:2] == (900, 400)
    assert lab.n_seen(backup) == 1500
    lab.assert_labelled_once()


def test_a_lost_state_directory_is_pointed_out_and_labels_name_the_new_model(lab, tmp_path, logged):
    for state in (lab.state, tmp_path / "empty"):
        lab.feed(200)
        lab.to_end("run", state=state)
    lab.assert_labelled_once()
    assert len({label["model_id"] for label in lab.labels()}) == 2
    assert len(logged("other_model")) == 1


def test_losing_the_groups_offsets_repeats_nothing_and_rewinding_them_teaches_nothing(lab):
    lab.feed(300)
    lab.to_end("run")
    lab.broker.admin.delete_consumer_groups([lab.group])[lab.group].result()
    assert lab.to_end("run")[:2] == (0, 0)

    operator = Consumer({"bootstrap.servers": lab.address, "group.id": lab.group})
    operator.commit(offsets=[TopicPartition(lab.input, index, 0) for index in range(3)], asynchronous=False)
    operator.close()
    assert lab.to_end("run")[:2] == (0, 300)


def test_no_id_is_written_before_a_checkpoint_holds_it(lab, monkeypatch):
    write, checked = Writer.write, set()

    def checking(writer, outbox, *rest):
        saved = load(lab.state / "checkpoint.mcdc")
        known = {*saved.cluster_ids, *(event.cluster for event in saved.events)}
        ids = {json.loads(label)["cluster"] for run in outbox.runs for label in run.values()}
        assert ids <= known
        checked.update(ids)
        write(writer, outbox, *rest)

    monkeypatch.setattr(Writer, "write", checking)
    lab.feed(600)
    lab.start("run", checkpoint_interval=3600)
    for kinds in ("abcd", "abcde"):
        lab.wait_for_labels()
        lab.feed(1200, kinds)
    lab.wait_for_labels()
    assert len(checked) >= 5


def test_sigterm_in_mid_transaction_then_a_restart(lab):
    lab.feed(2000)
    process = lab.spawn("run", fault="term-in-transaction")
    assert process.status() == 0, process.text
    assert lab.n_seen() == len(lab.labels()) == process.entries("stopped")[0]["labels"] > 0

    lab.feed(500)
    lab.to_end("run")
    assert lab.n_seen() == 2500
    lab.assert_labelled_once()


def test_a_state_directory_admits_one_process_and_ctrl_c_checkpoints(lab):
    lab.feed(500)
    process = lab.spawn("run", "--checkpoint-interval=3600")
    lab.wait_for_labels()
    with pytest.raises(InputError, match=f"in use by process {process.pid}"):
        lab.to_end("run")
    lab.feed(100)
    lab.wait_for_labels()

    process.send_signal(signal.SIGINT)
    assert process.status() == 0, process.text
    assert lab.n_seen() == 600


def test_a_transaction_that_times_out_is_done_again_and_not_taken_for_a_takeover(lab, monkeypatch, logged):
    produce, events = Writer._produce, lab.topic("events")

    def dawdle_once(writer, outbox, others):
        produce(writer, outbox, others)
        if outbox.n_labels and others:
            monkeypatch.setattr(Writer, "_produce", produce)
            writer._producer.flush()
            # Until the broker has ended the transaction, it holds back this message from readers.
            lab.send(events, [b"behind"])
            lab.wait(lambda: lab.read(events))

    monkeypatch.setattr(Writer, "_produce", dawdle_once)
    lab.feed(600)
    inputs = set(lab.sent)
    model = lab.to_end("run", {"config": {"transaction.timeout.ms": 1000}}, events=events).model

    assert logged("write_failed")
    assert lab.n_seen() == 600
    lab.assert_labelled_once(places=inputs)
    assert len(lab.read(events)) == 1 + len(model.events)


@pytest.mark.parametrize("method", ["run", "label"])
def test_a_call_that_the_client_never_returns_from_is_given_up(lab, monkeypatch, logged, method):
    unless_stuck, is_over = Writer._unless_stuck, threading.Event()
    lab.callback(is_over.set)

    def stuck_once(writer, _):
        monkeypatch.setattr(Writer, "_unless_stuck", unless_stuck)
        unless_stuck(writer, is_over.wait)

    lab.feed(300)
    if method == "label":
        lab.to_end("learn")
    monkeypatch.setattr(Writer, "_unless_stuck", stuck_once)
    lab.to_end(method, {"config": {"transaction.timeout.ms": 2000}})
    assert "coordinator does not answer" in logged("write_failed")[0].getMessage()
    lab.assert_labelled_once()


def test_the_broker_restarts_during_a_commit(lab, tmp_path, monkeypatch, logged):
    """One restart for every kind of worker, each caught with labels produced and offsets not yet sent."""
    # Kafka 4.4.0 loses the marker of a transaction that times out while it stops or starts, so none may.
    monkeypatch.setitem(QUICK, "transaction.timeout.ms", 120_000)
    outputs = {name: lab.topic(name) for name in ("staying", "loose", "leaving")}
    options = {"loose": {"at_least_once": True}, "staying": {"metrics_port": 0}}
    lab.feed(600)
    runs = {
        name: lab.start("run", options.get(name), output=output, state=tmp_path / name)
        for name, output in outputs.items()
    }
    learner, labeller = lab.start("learn"), lab.start("label")
    for topic in (*outputs.values(), lab.output):
        lab.wait_for_labels(topic)

    produce, caught, broker_is_down = Writer._produce, set(), threading.Event()

    def produce_and_wait(writer, outbox, others):
        produce(writer, outbox, others)
        if outbox.n_labels and not broker_is_down.is_set():
            writer._producer.flush()
            caught.add(outbox.output)
            broker_is_down.wait(PATIENCE_SECONDS)

    monkeypatch.setattr(Writer, "_produce", produce_and_wait)
    lab.feed(600)
    lab.wait(lambda: len(caught) == len(runs) + 1)
    lab.broker.stop()
    broker_is_down.set()
    # One worker is told to stop while the broker is away: it must not wait for it.
    began = time.monotonic()
    left = runs["leaving"].stop()
    assert time.monotonic() - began < PATIENCE_SECONDS / 3
    assert lab.n_seen(tmp_path / "leaving") == left.n_learned > left.n_labelled
    port = logged("metrics")[0].fields["port"]
    lab.wait(lambda: ask(port, "/readyz")[0] == 503)
    assert ask(port, "/healthz")[0] == 200
    lab.broker.start()
    lab.wait(lambda: ask(port, "/readyz")[0] == 200)

    runs["leaving"] = lab.start("run", output=outputs["leaving"], state=tmp_path / "leaving")
    lab.feed(600)
    for name, worker in runs.items():
        lab.wait_for_labels(outputs[name])
        worker.stop()
        assert lab.n_seen(tmp_path / name) == 1800
        if name != "loose":
            lab.assert_labelled_once(outputs[name])
    lab.wait_for_labels()
    labeller.stop()
    lab.assert_labelled_once()
    learner.stop()
    assert lab.to_end("learn").model.n_seen == 1800
    assert logged("waiting")
