"""Scattered bad messages are set aside; a topic that is read the wrong way is left as it is."""

import pytest

from stream_mcdc_connectors.cli.main import run as command
from stream_mcdc_connectors.kafka import KafkaConnectorError
from stream_mcdc_connectors.kafka.decoding import unreadable
from tests.kafka.lab import ON_BROKER, records

pytestmark = ON_BROKER

AVRO = b"\x00\x00\x00\x00\x01\x02a"


@pytest.mark.parametrize("count", [3, 3000])
def test_nothing_is_skipped_until_the_flag_says_so(lab, capsys, count):
    dead = lab.topic("dead")
    lab.send(lab.input, [AVRO] * count)
    flags = ["--exit-at-end", f"--dead-letter={dead}"]

    assert command(lab.command("run", *flags)) == 1
    assert "pass --schema-registry" in capsys.readouterr().err.splitlines()[-1]
    assert (lab.committed(), lab.read(dead)) == (0, [])

    assert command(lab.command("run", *flags, "--skip-unreadable")) == 0
    assert lab.committed() == len(lab.read(dead)) == count


@pytest.mark.parametrize(
    ("arguments", "cause"), [({"fields": "typo"}, "--field"), ({"records": "typo"}, "--records")]
)
def test_a_mistyped_name_loses_no_record(lab, arguments, cause):
    lab.feed(100)
    with pytest.raises(KafkaConnectorError, match=cause):
        lab.to_end("run", **arguments)
    assert lab.to_end("run", fields=[], records="@auto")[:3] == (100, 100, 0)


@pytest.mark.parametrize("method", ["run", "learn", "label"])
def test_after_a_restart_one_bad_message_passes_and_a_new_format_stops(lab, method):
    lab.feed(100)
    if method == "label":
        lab.to_end("learn")
    lab.to_end(method)
    lab.send(lab.input, [AVRO])
    assert lab.to_end(method).n_dead_letters == 1

    lab.send(lab.input, [AVRO] * 600)
    with pytest.raises(KafkaConnectorError, match="looks like Avro"):
        lab.to_end(method)
    assert lab.to_end(method, {"decoder": lambda value: {"kind": "a"}})[2] == 0
    assert (lab.n_seen() if method == "learn" else len(lab.labels())) == 700


def test_a_first_bad_message_waits_for_a_good_one_and_holds_up_no_other_topic(lab, logged):
    other, dead = lab.topic("other"), lab.topic("dead")
    lab.send(lab.input, [b"junk"])
    worker = lab.start("run", {"topics": [lab.input, other], "dead_letter": dead})
    lab.wait(lambda: logged("unreadable"))
    lab.send(other, records(50))
    lab.wait(lambda: len(lab.labels()) == 50)
    assert (lab.committed(), lab.read(dead)) == (0, [])

    lab.feed(1)
    lab.wait(lambda: lab.committed() == 2)
    assert worker.stop()[:3] == (51, 51, 1)
    assert len(lab.read(dead)) == 1


def test_a_long_run_of_bad_messages_before_good_ones_passes(lab):
    lab.send(lab.input, [b"junk"] * 5000, partition=0)
    lab.send(lab.input, records(10), partition=0)
    assert lab.to_end("run")[:3] == (10, 10, 5000)


def test_a_change_of_format_under_a_running_worker_stops_it(lab, monkeypatch):
    monkeypatch.setattr(unreadable, "N_TRUSTED", 500)
    lab.feed(50)
    worker = lab.start("run")
    lab.wait_for_labels()
    lab.send(lab.input, [AVRO] * 3000)
    with pytest.raises(KafkaConnectorError, match="looks like Avro"):
        worker.result()
    assert lab.committed() <= 550
