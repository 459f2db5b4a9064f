"""A message that the output would refuse is set aside; an output that refuses them all stops the worker."""

import time

import pytest

from stream_mcdc_connectors.kafka import KafkaConnectorError
from stream_mcdc_connectors.kafka.client.brokers import Brokers
from tests.kafka.lab import ON_BROKER, records

pytestmark = ON_BROKER

STRICT = {
    "cleanup.policy": "compact",
    "message.timestamp.before.max.ms": "86400000",
    "max.message.bytes": "20000",
}
ODD = {
    "has no key": {"key": None},
    "too old": {"timestamp": int(1000 * (time.time() - 3 * 86400))},
    "key is too long": {"key": b"k" * 30_000},
}


@pytest.mark.parametrize(("method", "may_describe"), [("run", True), ("run", False), ("label", True)])
def test_what_the_output_refuses_is_a_dead_letter(lab, method, may_describe, monkeypatch, logged):
    if not may_describe:
        monkeypatch.setattr(Brokers, "topic_settings", lambda *_: {})
    output, dead = lab.topic("strict", config=STRICT), lab.topic("dead", config=STRICT)
    lab.feed(600)
    good = set(lab.sent)
    for fields in ODD.values():
        lab.send(lab.input, records(1), **fields)
    if method == "label":
        lab.to_end("learn")

    lab.to_end(method, {"dead_letter": dead}, output=output, keep_timestamp=True)

    lab.assert_labelled_once(output, good)
    causes = [dict(letter.headers())["stream-mcdc.reason"].decode() for letter in lab.read(dead)]
    assert [sum(cause in each for each in causes) for cause in ODD] == [1, 1, 1]
    if may_describe:
        assert not logged("write_failed")
        assert method == "label" or lab.n_seen() == 600


@pytest.mark.parametrize("cause", ["has no key", "too old"])
def test_an_output_that_refuses_every_label_stops_the_worker_with_nothing_skipped(lab, cause):
    output = lab.topic("strict", config=STRICT)
    lab.send(lab.input, records(100), **ODD[cause])
    with pytest.raises(KafkaConnectorError, match=cause):
        lab.to_end("run", {"group": lab.group}, output=output, keep_timestamp=True)
    assert lab.to_end("run")[:3] == (100, 100, 0)
