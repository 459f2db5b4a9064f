"""What cannot work says why, and how to get out of it."""

import base64
import json
import logging
import time

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from stream_mcdc import persistence
from stream_mcdc.errors import ModelFileError
from stream_mcdc_connectors.cli.main import run as command
from stream_mcdc_connectors.kafka import KafkaConnectorError
from stream_mcdc_connectors.kafka.client import brokers
from stream_mcdc_connectors.kafka.client.reader import Reader
from tests.kafka.broker import OUTSIDER, PASSWORD, USER
from tests.kafka.lab import ON_BROKER, records

pytestmark = ON_BROKER

SASL = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "PLAIN"}


def logged_in(lab, user, password=PASSWORD, **options):
    config = SASL | {"sasl.username": user, "sasl.password": password}
    return {"brokers": lab.broker.sasl_address, "config": config} | options


def test_sasl_from_a_file_a_flag_and_the_environment_leaves_no_secret(lab, tmp_path, monkeypatch, capfd):
    properties = tmp_path / "client.properties"
    properties.write_text("".join(f"{name}={value}\n" for name, value in SASL.items()))
    monkeypatch.setenv("STREAM_MCDC_KAFKA_SASL_PASSWORD", PASSWORD)
    lab.feed(100)
    flags = [f"--brokers={lab.broker.sasl_address}", f"--config-file={properties}", f"-Xsasl.username={USER}"]

    assert command(lab.command("run", *flags, "-Xdebug=all", "--log-level=debug", "--exit-at-end")) == 0

    lab.assert_labelled_once()
    log = capfd.readouterr().err
    assert "SASL" in log
    assert PASSWORD not in log
    assert PASSWORD not in str(persistence.loads((lab.state / "checkpoint.mcdc").read_bytes())[1])


def token(seconds):
    """An unsigned token, which the test broker takes, and its expiry in milliseconds as AWS gives it."""
    claims = {"sub": USER, "iat": int(time.time()), "exp": int(time.time()) + seconds}
    parts = (base64.urlsafe_b64encode(json.dumps(each).encode()) for each in ({"alg": "none"}, claims))
    return b".".join([*(part.rstrip(b"=") for part in parts), b""]).decode(), 1000 * claims["exp"]


def test_a_token_function_on_the_command_line(lab, tmp_path, capfd):
    secret, expiry = token(3600)
    (tmp_path / "login.py").write_text(f"def fetch():\n    return {secret!r}, {expiry}\n")
    lab.feed(100)
    flags = [f"--brokers={lab.broker.sasl_address}", "-Xsecurity.protocol=SASL_PLAINTEXT", "-Xdebug=security"]

    assert (
        command(lab.command("run", *flags, f"--oauth-token={tmp_path}/login.py:fetch", "--exit-at-end")) == 0
    )

    lab.assert_labelled_once()
    assert secret not in capfd.readouterr().err


def test_tokens_are_renewed_before_they_expire(lab):
    issued = []

    def fetch(_):
        issued.append(token(5))
        return issued[-1]

    config = {"security.protocol": "SASL_PLAINTEXT", "oauth_cb": fetch}
    worker = lab.start("run", {"brokers": lab.broker.sasl_address, "config": config})
    lab.feed(50)
    lab.wait_for_labels()
    last_expiry = issued[-1][1] / 1000
    lab.wait(lambda: time.time() > last_expiry)
    lab.feed(50)
    lab.wait_for_labels()
    assert worker.stop().n_labelled == 100


def test_bad_credentials(lab, caplog):
    caplog.set_level(logging.DEBUG)
    # It would take an hour if a refused login were waited out like an absent broker.
    options = logged_in(lab, USER, "wrong-password", connect_timeout=3600)
    with pytest.raises(KafkaConnectorError, match=r"Cannot log in.*sasl\.password") as raised:
        lab.start("run", options).result()
    assert "wrong-password" not in str(raised.value) + caplog.text


def test_a_login_is_needed_and_none_is_given(lab):
    with pytest.raises(KafkaConnectorError, match=r"Cannot reach.*security\.protocol"):
        lab.to_end("run", {"brokers": lab.broker.sasl_address, "connect_timeout": 1})


def allow(lab, kind, name, operation=AclOperation.ALL):
    rule = (f"User:{OUTSIDER}", "*", operation, AclPermissionType.ALLOW)
    binding = AclBinding(kind, name, ResourcePatternType.PREFIXED, *rule)
    lab.broker.admin.create_acls([binding])[binding].result()
    time.sleep(0.3)


def test_the_documented_rights_are_enough_for_a_standby_and_a_message_that_the_output_refuses(lab):
    output = lab.topic("compacted", config={"cleanup.policy": "compact"})
    lab.topic("model")
    for topic in (lab.input, lab.snapshots):
        allow(lab, ResourceType.TOPIC, topic, AclOperation.READ)
    for topic in (output, lab.snapshots):
        allow(lab, ResourceType.TOPIC, topic, AclOperation.WRITE)
    allow(lab, ResourceType.GROUP, f"stream-mcdc-{output}", AclOperation.READ)
    allow(lab, ResourceType.TRANSACTIONAL_ID, f"stream-mcdc-{output}", AclOperation.WRITE)
    replica = {"output": output, "snapshots": lab.snapshots, "standby": True, "state": None}
    for _ in range(2):
        lab.feed(100)
        lab.send(lab.input, records(1), key=None)
        assert lab.to_end("run", logged_in(lab, OUTSIDER), **replica)[1:3] == (100, 1)


def test_an_account_without_rights_is_told_which_it_lacks(lab):
    lab.feed(100)
    options = logged_in(lab, OUTSIDER)
    with pytest.raises(KafkaConnectorError, match=f"{lab.input}.*Grant this account Read on the topics"):
        lab.to_end("run", options)
    allow(lab, ResourceType.TOPIC, lab.name(""))
    with pytest.raises(KafkaConnectorError, match="Read on the group"):
        lab.to_end("run", options)
    allow(lab, ResourceType.GROUP, lab.group)
    with pytest.raises(KafkaConnectorError, match=r"transactional id.*--at-least-once"):
        lab.to_end("run", options)
    assert lab.to_end("run", options | {"at_least_once": True}).n_labelled == 100


@pytest.mark.parametrize(
    ("method", "options", "arguments", "way_out"),
    [
        ("run", {"topics": "absent"}, {}, "Check --input"),
        ("run", {}, {"output": "absent"}, "Create it"),
        ("label", {"connect_timeout": 1}, {"snapshots": "absent"}, "kafka learn"),
    ],
)
def test_a_missing_topic(lab, method, options, arguments, way_out):
    with pytest.raises(KafkaConnectorError, match=f"'absent' does not exist.*{way_out}"):
        lab.to_end(method, options, **arguments)


def test_a_topic_of_something_else_is_not_taken_for_snapshots(lab):
    lab.send(lab.output, [b"precious"], partition=0)
    with pytest.raises(KafkaConnectorError, match="not snapshots"):
        lab.to_end("learn", snapshots=lab.output)
    assert len(lab.read(lab.output)) == 1


@pytest.mark.parametrize("at_least_once", [False, True])
def test_an_output_that_refuses_the_labels_loses_nothing(lab, at_least_once):
    lab.feed(300)
    narrow, options = (
        lab.topic("narrow", config={"max.message.bytes": "100"}),
        {"at_least_once": at_least_once},
    )
    with pytest.raises(KafkaConnectorError, match=rf"{narrow}.*max\.message\.bytes"):
        lab.to_end("run", options | {"group": lab.group}, output=narrow)
    lab.to_end("run", options)
    assert lab.n_seen() == 300
    lab.assert_labelled_once()


def test_a_tiny_producer_queue_only_slows_things_down(lab):
    lab.feed(200)
    lab.to_end("run", {"config": {"queue.buffering.max.messages": 50}})
    lab.assert_labelled_once()


def test_a_damaged_checkpoint_is_reported_and_left_alone(lab):
    lab.feed(100)
    lab.to_end("run")
    path = lab.state / "checkpoint.mcdc"
    path.write_bytes(damaged := path.read_bytes()[:-20])
    with pytest.raises(ModelFileError, match="Cannot resume from"):
        lab.to_end("run")
    assert path.read_bytes() == damaged


@pytest.mark.parametrize("method", ["run", "label"])
def test_the_saved_offset_has_expired(lab, method, logged):
    lab.feed(300)
    if method == "label":
        lab.to_end("learn")
    lab.to_end(method)
    done = set(lab.sent)
    lab.feed(300)
    lab.expire(lab.input)
    lab.sent = dict.fromkeys(done)
    lab.feed(200)

    with pytest.raises(KafkaConnectorError, match=r"expired.*--allow-gaps"):
        lab.to_end(method)
    assert lab.to_end(method, {"allow_gaps": True}).n_labelled == 200
    assert len(logged("gap")) == 3
    assert lab.to_end(method).n_labelled == 0
    lab.assert_labelled_once()


@pytest.mark.parametrize(("method", "allow_gaps"), [("run", False), ("run", True), ("label", True)])
def test_offsets_expire_under_a_running_worker(lab, method, allow_gaps, monkeypatch):
    lab.feed(300)
    if method == "label":
        lab.to_end("learn")
    worker = lab.start(method, {"allow_gaps": allow_gaps})
    lab.wait_for_labels()
    fetch, steps = Reader.fetch, ["fall behind"]

    def fall_behind(reader, *limit):
        if steps:
            done = dict(lab.sent)
            reader.consumer.pause(reader.consumer.assignment())
            lab.feed(300)
            lab.expire(lab.input)
            lab.sent = done
            reader.consumer.resume(reader.consumer.assignment())
            steps.clear()
        return fetch(reader, *limit)

    monkeypatch.setattr(Reader, "fetch", fall_behind)
    if not allow_gaps:
        with pytest.raises(KafkaConnectorError, match=r"expired.*--allow-gaps"):
            worker.result()
        assert lab.n_seen() == 300
        return
    lab.wait(lambda: not steps)
    lab.feed(200)
    lab.wait_for_labels()
    assert worker.stop().n_labelled == 500
    lab.assert_labelled_once()


def test_the_input_is_recreated_while_stopped(lab):
    lab.feed(300)
    lab.to_end("run")
    lab.recreate_input()
    lab.feed(900)
    with pytest.raises(KafkaConnectorError, match=r"recreated.*--allow-gaps"):
        lab.to_end("run")
    assert lab.to_end("run", {"allow_gaps": True})[:2] == (900, 900)
    assert lab.n_seen() == 1200


@pytest.mark.parametrize("n_new", [30, 900])
def test_without_topic_ids_a_recreated_input_is_told_by_its_messages(lab, monkeypatch, logged, n_new):
    monkeypatch.setattr(brokers, "_topic", lambda found: brokers.Topic(None, len(found.partitions)))
    for _ in range(2):
        lab.feed(150)
        assert lab.to_end("run")[:2] == (150, 150)
    assert logged("old_broker")
    lab.recreate_input()
    lab.feed(n_new)
    with pytest.raises(KafkaConnectorError, match=r"recreated.*--allow-gaps"):
        lab.to_end("run")
    assert lab.to_end("run", {"allow_gaps": True})[:2] == (n_new, n_new)
    assert lab.to_end("run")[:2] == (0, 0)


def test_under_a_quota_transactions_shrink_until_they_pass(lab, logged):
    client = lab.name("throttled")
    lab.broker.limit_producer(client, bytes_a_second=30_000)
    lab.feed(2200)
    # The first transaction, of 2,048 labels, is more than the quota allows within its timeout.
    config = {"client.id": client, "transaction.timeout.ms": 2000, "batch.size": 20_000}

    lab.to_end("run", {"config": config})

    lab.assert_labelled_once()
    assert lab.n_seen() == 2200
    assert logged("write_failed")[-1].fields["next_transaction"] <= 512
    assert logged("throttled")


def test_the_input_is_recreated_while_running(lab, tmp_path):
    lab.feed(300)
    lab.to_end("learn", state=tmp_path / "learner")
    other = lab.topic("other")
    workers = [lab.start("run", checkpoint_interval=0.05), lab.start("label", output=other)]
    lab.wait_for_labels()
    lab.wait_for_labels(other)
    lab.wait(lambda: lab.n_seen() == 300)
    lab.recreate_input()
    lab.feed(900)
    for worker in workers:
        with pytest.raises(KafkaConnectorError, match=r"recreated.*--allow-gaps"):
            worker.result()

    assert lab.to_end("run", {"allow_gaps": True})[:2] == (900, 900)
    assert lab.n_seen() == 1200
    assert lab.to_end("label", output=other).n_labelled == 900
