"""One learner and a group of labellers."""

import signal
import threading
import time

import pytest
from confluent_kafka.admin import ConfigResource, NewPartitions

from stream_mcdc import StreamMCDC
from stream_mcdc.online.rules import refit
from stream_mcdc_connectors.kafka import KafkaConnectorError
from stream_mcdc_connectors.kafka.scoring import checkpoint
from stream_mcdc_connectors.kafka.workers.snapshots import chunks
from stream_mcdc_connectors.kafka.workers.state import StateDirectory
from tests.kafka.lab import ON_BROKER, PATIENCE_SECONDS, records

pytestmark = ON_BROKER


def members(lab):
    """How many partitions each member of the labellers' group has."""
    group = lab.broker.admin.describe_consumer_groups([lab.group])[lab.group].result()
    return [len(member.assignment.topic_partitions) for member in group.members]


def wait_for_members(lab, count):
    lab.wait(lambda: len(shares := members(lab)) == count and all(shares), f"a group of {count}")


def assert_one_id_a_kind(lab, labels):
    ids = lab.ids_by_kind(labels)
    assert all(len(seen) == 1 for seen in ids.values()), ids
    assert len({cluster for seen in ids.values() for cluster in seen}) == len(ids)


@pytest.fixture
def learned(lab):
    lab.feed(1500)
    return lab.to_end("learn").model


def test_labellers_join_and_die_and_all_give_the_same_ids(lab, learned):
    steady = lab.start("label")
    lab.wait_for_labels()
    doomed = lab.spawn("label", fault="kill-in-transaction")
    wait_for_members(lab, 2)
    lab.feed(1500)
    assert doomed.status() == -signal.SIGKILL
    late = lab.start("label")
    lab.wait_for_labels()
    wait_for_members(lab, 2)
    lab.feed(1500)
    assert steady.stop().n_labelled >= 1500
    lab.feed(1500)
    lab.wait_for_labels()
    assert late.stop().n_labelled >= 1500

    lab.assert_labelled_once()
    assert len(lab.read(lab.output, "read_uncommitted")) > len(lab.sent)
    assert_one_id_a_kind(lab, lab.labels())
    assert {label["model_version"] for label in lab.labels()} == {learned.version}


def test_a_labeller_that_froze_cannot_write_what_another_has_taken_over(lab, learned):
    frozen = lab.spawn("label", fault="freeze-before-commit")
    frozen.wait_for("assigned")
    heir = lab.start("label")
    lab.wait_for_labels()
    heir.stop()
    frozen.send_signal(signal.SIGCONT)
    frozen.wait_for("lost")
    lab.feed(300)
    lab.wait_for_labels()
    frozen.terminate()
    assert frozen.status() == 0, frozen.text
    lab.assert_labelled_once()


@pytest.mark.parametrize(
    "options",
    [
        {"config": {"partition.assignment.strategy": "range"}},
        {"config": {"group.protocol": "consumer"}},
        {"at_least_once": True},
    ],
    ids=["eager", "new-protocol", "at-least-once"],
)
def test_partitions_are_handed_over_under_load(lab, learned, options, monkeypatch):
    if options.get("config", {}).get("group.protocol"):
        monkeypatch.setattr("tests.kafka.lab.QUICK", {})
    # Labels wait in the outbox, so that each rebalance finds some there.
    options = options | {"commit_interval": 3600}
    first = lab.start("label", options)
    wait_for_members(lab, 1)
    lab.feed(1000)
    second = lab.start("label", options)
    wait_for_members(lab, 2)
    lab.feed(1000)
    first.stop()
    second.stop()
    lab.to_end("label", options)

    if options.get("at_least_once"):
        lab.wait_for_labels()
    else:
        lab.assert_labelled_once()


def test_labellers_wait_for_the_learner_and_follow_it_to_new_clusters_and_partitions(lab, logged):
    # A group.id in a shared settings file must not make the learner commit for the labellers.
    shared = {"config": {"group.id": lab.group}}
    labeller = lab.start("label", shared)
    lab.start("learn", shared, ignore="f0", checkpoint_interval=0.1)
    lab.wait(lambda: logged("waiting"))
    lab.feed(1500)
    lab.wait_for_labels()
    lab.broker.admin.create_partitions([NewPartitions(lab.input, 4)])[lab.input].result()
    lab.wait(lambda: len(lab._partitions(lab.input)) == 4)

    def newcomers_have_their_own_id():
        lab.send(lab.input, records(300, "z", seed=len(lab.sent)), partition=3)
        lab.wait_for_labels()
        ids = lab.ids_by_kind(lab.labels())
        return ids["z"].keys() - {cluster for kind in "abc" for cluster in ids[kind]}

    lab.wait(newcomers_have_their_own_id)
    assert "f0" not in labeller.stop().model.describe()["features"]
    lab.assert_labelled_once()
    topic = ConfigResource("topic", lab.snapshots)
    assert lab.broker.admin.describe_configs([topic])[topic].result()["cleanup.policy"].value == "compact"
    assert lab._partitions(lab.snapshots) == [0]


def test_a_second_learner_fences_the_first_and_keeps_its_ids(lab, tmp_path):
    lab.feed(1500)
    first = lab.start("learn", checkpoint_interval=0.1)
    lab.wait(lambda: (lab.state / "checkpoint.mcdc").exists() and lab.n_seen() == 1500)
    lab.to_end("label")
    second = lab.start("learn", {"group": "another"}, state=tmp_path / "second", checkpoint_interval=0.1)
    with pytest.raises(KafkaConnectorError, match="Fenced: another learner"):
        first.result()
    lab.forget(first)

    lab.feed(600)
    lab.wait(
        lambda: (tmp_path / "second/checkpoint.mcdc").exists() and lab.n_seen(tmp_path / "second") == 2100
    )
    assert second.stop().n_learned < 2100
    # The first comes back to find that the model has moved on without it.
    back = lab.to_end("learn")
    assert (back.n_learned, back.model.n_seen) == (0, 2100)
    lab.to_end("label")
    lab.assert_labelled_once()
    assert len({label["model_id"] for label in lab.labels()}) == 1
    assert all(
        ids.most_common(1)[0][1] > 0.95 * ids.total() for ids in lab.ids_by_kind(lab.labels()).values()
    )


def test_a_second_run_fences_the_first(lab, tmp_path):
    lab.feed(300)
    first = lab.start("run")
    lab.wait_for_labels()
    lab.to_end("run", state=tmp_path / "second")
    lab.feed(300)
    with pytest.raises(KafkaConnectorError, match="Fenced"):
        first.result()
    assert len(lab.labels()) == 300


def test_a_learner_with_another_model_is_refused_and_fences_nobody(lab, learned, tmp_path):
    lab.to_end("run", state=tmp_path / "other")
    rightful = lab.start("learn", checkpoint_interval=0.1)
    lab.feed(100)
    lab.wait(lambda: lab.n_seen() == 1600)
    with pytest.raises(KafkaConnectorError, match="holds another model"):
        lab.to_end("learn", state=tmp_path / "other")
    assert rightful.stop().n_learned == 100


def test_run_refuses_the_group_of_live_labellers(lab, learned, tmp_path):
    lab.start("label")
    wait_for_members(lab, 1)
    with pytest.raises(KafkaConnectorError, match="live members"):
        lab.to_end("run", state=tmp_path / "other")


def test_a_chunked_snapshot_is_found_behind_markers_and_aborted_ones(lab):
    lab.feed(1500)
    model = lab.to_end("learn", {"config": {"message.max.bytes": 2000}}).model
    assert int(dict(lab.read(lab.snapshots)[-1].headers())["stream-mcdc.count"]) > 1
    producer = lab.producer(**{"transactional.id": lab.name("dying")})
    producer.init_transactions()
    producer.begin_transaction()
    for chunk in chunks(lab.snapshots, b"never committed" * 100, 10):
        producer.produce(chunk.topic, chunk.value, chunk.key, headers=chunk.headers)
    producer.flush()
    producer.abort_transaction()

    assert lab.to_end("label").model.n_seen == model.n_seen == 1500
    lab.assert_labelled_once()


def test_retention_has_emptied_the_snapshot_topic(lab, logged):
    lab.topic("model", config={"cleanup.policy": "compact,delete"})
    lab.feed(1500)
    lab.to_end("learn")
    lab.expire(lab.snapshots)
    with pytest.raises(KafkaConnectorError, match=r"holds no model.*kafka learn"):
        lab.to_end("label", {"connect_timeout": 1})

    lab.start("learn")
    lab.wait(lambda: lab.read(lab.snapshots))
    lab.expire(lab.snapshots)
    assert lab.to_end("label").model.n_seen == 1500
    assert logged("snapshot_lost")
    lab.assert_labelled_once()


def test_workers_join_and_leave_during_a_restore(lab, learned, monkeypatch, logged):
    loads, restoring, may_finish = checkpoint.loads, threading.Event(), threading.Event()

    def slow_once(data):
        monkeypatch.setattr(checkpoint, "loads", loads)
        restoring.set()
        may_finish.wait(PATIENCE_SECONDS)
        return loads(data)

    lab.start("learn", checkpoint_interval=0.1)
    # The learner restores too, and must be past that, or the pause would fall on it.
    lab.wait(lambda: logged("started"), "the learner's start")
    lab.start("label", {"config": {"max.poll.interval.ms": 2000}})
    lab.wait_for_labels()
    monkeypatch.setattr(checkpoint, "loads", slow_once)
    lab.feed(600)
    lab.wait(restoring.is_set)
    # The restore outlasts max.poll.interval.ms, so the visitor gets every partition before it leaves.
    visitor = lab.start("label")
    lab.feed(600)
    lab.wait_for_labels()
    assert visitor.stop().n_labelled >= 600
    may_finish.set()
    lab.feed(600)
    lab.wait_for_labels()
    lab.assert_labelled_once()


def test_a_long_refit_holds_up_no_label_and_costs_no_membership(lab, tmp_path, monkeypatch, logged):
    run, refitting, may_finish = refit.run, threading.Semaphore(0), threading.Event()

    def slow(job):
        refitting.release()
        may_finish.wait(PATIENCE_SECONDS)
        return run(job)

    monkeypatch.setattr(refit, "run", slow)
    lab.callback(may_finish.set)
    impatient, other = {"config": {"max.poll.interval.ms": 4000}}, lab.topic("other")
    models = [StreamMCDC(background=True, refit_every=2000) for _ in range(2)]
    lab.start("learn", impatient, model=models[0], checkpoint_interval=0.1)
    lab.start("label", impatient)
    alone = lab.start("run", impatient, model=models[1], output=other, state=tmp_path / "alone")
    lab.feed(3000)
    assert all(refitting.acquire(timeout=PATIENCE_SECONDS) for _ in range(2))
    began = time.monotonic()
    while time.monotonic() - began < 4.5:
        lab.feed(100)
        lab.wait_for_labels()
        lab.wait_for_labels(other)
    may_finish.set()
    lab.feed(600)
    lab.wait_for_labels(other)

    assert alone.stop().n_learned == len(lab.sent)
    assert (len(logged("assigned")), logged("lost"), logged("write_failed")) == (1, [], [])


def test_a_checkpoint_is_slow_during_a_rebalance(lab, learned, monkeypatch):
    save, saving, may_finish = StateDirectory.save, threading.Event(), threading.Event()

    def slow(state, data):
        saving.set()
        may_finish.wait(PATIENCE_SECONDS)
        save(state, data)

    impatient = {"max.poll.interval.ms": 2000, "transaction.timeout.ms": 1000}
    learner = lab.start("learn", {"config": impatient}, checkpoint_interval=0.1)
    first = lab.start("label")
    lab.wait_for_labels()
    monkeypatch.setattr(StateDirectory, "save", slow)
    lab.feed(600)
    lab.wait(saving.is_set)
    began = time.monotonic()
    lab.start("label")
    wait_for_members(lab, 2)
    first.stop()
    lab.feed(600)
    lab.wait_for_labels()
    lab.wait(lambda: time.monotonic() - began > 2.5)
    may_finish.set()

    lab.wait(lambda: lab.n_seen() == 2700)
    assert learner.stop().n_learned == 1200
    lab.assert_labelled_once()
