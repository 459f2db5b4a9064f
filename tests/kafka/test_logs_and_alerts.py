"""Plain-text messages, and what labels and events say for those who alert on them."""

import time

import pytest

from stream_mcdc_connectors.cli.main import run as command
from stream_mcdc_connectors.kafka import KafkaConnectorError
from stream_mcdc_connectors.kafka.decoding.decoder import read_plain_text
from tests.kafka.decoders import decoder, messages, reasons
from tests.kafka.lab import ON_BROKER, place, records


def test_a_log_line_is_text_whatever_its_colours_and_binary_is_not():
    lines = (
        b"2024-05-01 10:00:00 \x1b[31mERROR\x1b[0m disk full\n",
        b"caf\xe9 is closed",
        b"\0\0\0\0\1\2a",
        b" ",
    )
    batch = decoder(decode=read_plain_text)(messages(*lines))
    assert batch.records == [
        {"time": "2024-05-01T10:00:00", "level": "ERROR", "message": "disk full"},
        {"time": None, "message": "caf\ufffd is closed"},
    ]
    assert ["not plain text" in reasons(batch)[0], "empty" in reasons(batch)[1]] == [True, True]


@ON_BROKER
def test_plain_text_stops_a_worker_without_the_flag_and_is_read_with_it(lab):
    wordings = "INFO user {} logged in", "ERROR disk {} is full", "INFO job {} has ended well"
    lines = [f"2024-05-01 10:{n // 60:02}:{n % 60:02} {wordings[n % 3].format(n * 7)}" for n in range(1500)]
    lab.send(lab.input, [line.encode() for line in lines], partition=0)
    with pytest.raises(KafkaConnectorError, match="pass --plain-text"):
        lab.to_end("run", state=lab.folder / "without")

    assert command(lab.command("run", "--plain-text", "--include-name", "--exit-at-end")) == 0

    lab.assert_labelled_once()
    last = sorted(lab.labels(), key=place)[-3:]
    assert len({label["cluster"] for label in last}) == 3
    assert all(word in label["name"] for word, label in zip(("logged", "full", "ended"), last, strict=True))


@ON_BROKER
@pytest.mark.parametrize("method", ["run", "label"])
def test_a_label_says_on_request_that_its_record_fits_no_known_cluster(lab, method):
    lab.feed(900)
    lab.to_end("learn" if method == "label" else "run")
    lab.send(lab.input, [*records(1, "a"), *records(1, "z"), *records(1, "b")], partition=0)
    output = lab.topic("asked")

    assert command(lab.command(method, f"--output={output}", "--include-known", "--exit-at-end")) == 0

    known = {place(label): label["known"] for label in lab.labels(output)}
    assert [known[where] for where in list(lab.sent)[-3:]] == [True, False, True]
    assert not any("known" in label for label in lab.labels())


@ON_BROKER
def test_events_have_the_time_of_their_message_and_the_name_that_labels_have(lab):
    events, hour = lab.topic("events"), 3_600_000
    began = round(1000 * time.time()) - 3 * hour
    lab.send(lab.input, records(900), partition=0, timestamp=began)
    lab.send(lab.input, records(900, "abcz", seed=1), partition=0, timestamp=began + hour)

    model = lab.to_end("run", events=events, include_name=True).model

    last = next(x for x in sorted(lab.labels(), key=place)[::-1] if lab.sent[place(x)]["kind"] == "z")
    told = lab.labels(events)
    birth = [event for event in told if event["cluster"] == last["cluster"]][-1]
    assert (told[0]["timestamp"], birth["timestamp"]) == (began, began + hour)
    assert "z" in birth["name"] and "z" in last["name"]
    seen = {each["id"]: (each["first_time"], each["last_time"]) for each in model.describe()["clusters"]}
    early, late = began / 1000, (began + hour) / 1000
    assert seen.pop(last["cluster"]) == (late, late)
    assert set(seen.values()) == {(early, late)}
