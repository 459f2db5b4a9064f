"""A worker is working, or says that it is not."""

import json
import threading
import time

import pytest

from stream_mcdc_connectors.kafka import KafkaConnectorError
from stream_mcdc_connectors.kafka.workers import health, monitor
from tests.kafka.lab import ON_BROKER, PATIENCE_SECONDS, ask, metrics, records
from tests.kafka.registry import registry_server

pytestmark = ON_BROKER


@pytest.fixture
def port(lab, logged, monkeypatch):
    """Gives the port of the last worker started. Its clocks are quick."""
    monkeypatch.setattr(health, "STALLED_SECONDS", 1)
    monkeypatch.setattr(monitor, "SAMPLE_SECONDS", 0.2)
    monkeypatch.setattr(monitor, "RATE_SECONDS", 1)
    return lambda: lab.wait(lambda: logged("metrics"))[-1].fields["port"]


def wait_for_status(lab, port, path, status):
    lab.wait(lambda: ask(port(), path)[0] == status, f"{status} at {path}")


def test_while_the_registry_is_down_the_figures_are_true_and_no_restart_is_asked_for(lab, port):
    answers = {"/schemas/ids/1": (503, {})}
    with registry_server(answers) as (url, _):
        lab.feed(300)
        began = time.time()
        lab.start("run", {"metrics_port": 0, "schema_registry": url})
        lab.wait_for_labels()
        wait_for_status(lab, port, "/readyz", 200)
        assert [ask(port(), path)[0] for path in ("/healthz", "/metrics?a=b", "/", "/ready")] == [
            200,
            200,
            404,
            404,
        ]

        lab.send(lab.input, [b'\0\0\0\0\1{"kind": "a"}'])
        wait_for_status(lab, port, "/readyz", 503)
        stuck = time.time()
        lab.feed(5000)
        lab.wait(lambda: (now := metrics(port()))["lag"] == 5001 and not now["messages_per_second"])
        assert began < metrics(port())["last_commit_timestamp_seconds"] < stuck
        assert (ask(port(), "/healthz")[0], metrics(port())["ready"]) == (200, 0)

        answers["/schemas/ids/1"] = 200, {"schema": "{}", "schemaType": "JSON"}
        wait_for_status(lab, port, "/readyz", 200)
        lab.wait(lambda: metrics(port())["lag"] == 0)
        assert metrics(port())["last_commit_timestamp_seconds"] > stuck
    lab.assert_labelled_once()


def test_a_leader_that_hangs_asks_for_a_restart_and_gives_way_to_its_standby(lab, port, logged):
    may_return = threading.Event()

    def hanging(value):
        may_return.wait(PATIENCE_SECONDS)
        return json.loads(value)

    replica = {"snapshots": lab.snapshots, "standby": True, "state": None}
    hung = lab.start("run", {"metrics_port": 0, "decoder": hanging, "outage_timeout": 4}, **replica)
    lab.callback(may_return.set)
    wait_for_status(lab, port, "/readyz", 200)
    lab.start("run", **replica)
    lab.feed(200)
    wait_for_status(lab, port, "/healthz", 503)
    lab.wait_for_labels()
    may_return.set()
    with pytest.raises(KafkaConnectorError, match="has not returned"):
        hung.result()
    lab.assert_labelled_once()


def test_a_labeller_is_ready_only_once_it_has_a_model(lab, port, logged):
    lab.topic("model")
    lab.start("label", {"metrics_port": 0})
    lab.wait(lambda: logged("waiting"))
    assert [ask(port(), path)[0] for path in ("/healthz", "/readyz")] == [200, 503]
    lab.send(lab.input, records(300))
    lab.to_end("learn")
    wait_for_status(lab, port, "/readyz", 200)


def test_a_fatal_client_error_ends_the_process_with_status_1(lab):
    lab.feed(300)
    lab.to_end("learn")
    first = lab.spawn("label", "-Xgroup.instance.id=pod-0")
    first.wait_for("assigned")
    lab.start("label", {"config": {"group.instance.id": "pod-0"}})
    assert first.status() == 1
    assert "fenced" in first.text.splitlines()[-1].lower()
    lab.feed(300)
    lab.wait_for_labels()
    lab.assert_labelled_once()
