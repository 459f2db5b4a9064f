"""What `run` reads and writes when nothing goes wrong with the machines."""

import json

import pytest
from confluent_kafka.admin import NewPartitions
from river import compose, preprocessing

from stream_mcdc import StreamMCDC, load
from stream_mcdc_connectors.cli.main import run as command
from stream_mcdc_connectors.kafka import KafkaConnectorError
from stream_mcdc_connectors.kafka.scoring import checkpoint, pipeline
from tests.kafka.lab import ON_BROKER, metrics, place, records

pytestmark = ON_BROKER

LABEL_FIELDS = {
    "cluster",
    "levels",
    "confidence",
    "topic",
    "partition",
    "offset",
    "timestamp",
    "model_version",
    "model_id",
}


def test_the_command_labels_each_record_of_several_topics_under_its_key(lab, capsys):
    second = lab.topic("second")
    lab.feed(1500)
    lab.send(second, records(500, seed=1))

    assert command(lab.command("run", f"--input={second}", "--exit-at-end")) == 0

    lab.assert_labelled_once()
    keys = {(m.topic(), m.partition(), m.offset()): m.key() for t in (lab.input, second) for m in lab.read(t)}
    messages = lab.read(lab.output)
    labels = [json.loads(message.value()) for message in messages]
    assert [message.key() for message in messages] == [keys[place(label)] for label in labels]
    assert all(label.keys() == LABEL_FIELDS and 0 <= label["confidence"] <= 1 for label in labels)
    usual = [ids.most_common(1)[0] for ids in lab.ids_by_kind(labels).values()]
    assert len({cluster for cluster, _ in usual}) == 3
    assert sum(count for _, count in usual) >= 0.9 * len(labels)

    log = [json.loads(line) for line in capsys.readouterr().err.splitlines() if line.startswith("{")]
    assert (log[-1]["event"], log[-1]["records_learned"], log[-1]["labels"]) == ("stopped", 2000, 2000)
    assert command(["describe", str(lab.state), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_seen"] == 2000


def test_labels_are_those_of_a_model_fed_record_by_record(lab):
    single = lab.topic("single")
    history, fresh = records(500), records(700, "abcd", seed=1)
    lab.send(single, fresh)
    ours, plain = StreamMCDC(), StreamMCDC()
    ours.learn_many(history)
    plain.learn_many(history)

    lab.to_end("run", {"topics": single}, model=ours)

    expected = []
    for record in fresh:
        expected.append(plain.predict_one(record))
        plain.learn_one(record)
    assert [label["cluster"] for label in sorted(lab.labels(), key=place)] == expected


@pytest.mark.parametrize("at_least_once", [False, True])
def test_a_restart_goes_on_where_it_stopped(lab, at_least_once):
    for count in (700, 0, 300):
        lab.feed(count)
        summary = lab.to_end("run", {"at_least_once": at_least_once})
        assert (summary.n_learned, summary.n_labelled) == (count, count)
    assert lab.n_seen() == summary.model.n_seen == 1000
    lab.assert_labelled_once()


def test_a_new_output_is_labelled_from_the_start_without_learning_twice(lab):
    lab.feed(400)
    lab.to_end("run")
    other = lab.topic("other")
    summary = lab.to_end("run", output=other)
    assert (summary.n_learned, lab.n_seen()) == (0, 400)
    lab.assert_labelled_once(other)


def test_start_latest_is_pinned_at_the_first_start(lab):
    lab.feed(50)
    old = set(lab.sent)
    lab.to_end("run", {"start": "latest"})
    lab.feed(70)
    lab.to_end("run", {"start": "latest"})
    assert lab.n_seen() == 70
    lab.assert_labelled_once(places=lab.sent.keys() - old)


def test_aborted_input_is_left_out_and_its_markers_do_not_hide_the_end(lab):
    producer = lab.producer(**{"transactional.id": lab.name("upstream")})
    producer.init_transactions()
    producer.begin_transaction()
    lab.send(lab.input, records(60), producer)
    producer.commit_transaction()
    committed = set(lab.sent)
    producer.begin_transaction()
    lab.send(lab.input, records(40), producer)
    producer.abort_transaction()

    assert lab.to_end("run").n_learned == 60
    lab.assert_labelled_once(places=committed)


def test_unusable_messages_go_to_the_dead_letter_topic_with_their_bytes_and_the_reason(lab):
    dead = lab.topic("dead")
    reasons = {
        b"{not json": "not JSON",
        b"\xff\xfe\x00": "not JSON",
        b"": "not JSON",
        b"[1, 2]": "not a list",
        b"{}": "no field",
        b"\x00\x00\x00\x00\x01\x02a": "--schema-registry",
        None: "tombstone",
        json.dumps({"x" * 10_001: "kind"}).encode(): "10,000",
    }
    lab.feed(300)
    lab.send(lab.input, reasons, headers=[("trace", b"7")])
    lab.feed(300)

    summary = lab.to_end("run", {"dead_letter": dead})

    assert (summary.n_learned, summary.n_dead_letters, lab.n_seen()) == (600, len(reasons), 600)
    lab.assert_labelled_once(places=[where for where, value in lab.sent.items() if isinstance(value, dict)])
    letters = lab.read(dead)
    assert len(letters) == len(reasons)
    for letter in letters:
        said = {name.removeprefix("stream-mcdc."): value.decode() for name, value in letter.headers()}
        assert reasons[letter.value()] in said["reason"]
        assert lab.sent[said["topic"], int(said["partition"]), int(said["offset"])] == letter.value()
        assert said["trace"] == "7"


def test_without_a_dead_letter_topic_they_are_counted_and_logged_within_bounds(lab, logged):
    lab.send(lab.input, [b"junk"] * 200)
    lab.feed(10)
    assert lab.to_end("run")[:3] == (10, 10, 200)
    assert 0 < len(logged("dead_letter")) < 200


def test_messages_too_large_to_pass_on_do_not_stall_the_stream(lab):
    dead, packing = lab.topic("dead"), lab.producer(**{"compression.type": "zstd"})
    lab.send(lab.input, [b"?" * 2_000_000, {"kind": "a", "blob": "x" * 2_000_000}], packing)
    lab.send(lab.input, [{"kind": "a"}], packing, key=b"k" * 2_000_000)

    summary = lab.to_end("run", {"dead_letter": dead}, ignore="blob", include_record=True)

    assert summary[:3] == (1, 1, 2)
    assert "record" not in lab.labels()[0]
    assert [dict(letter.headers())["stream-mcdc.truncated"] for letter in lab.read(dead)] == [b"true"] * 2


def test_nested_fields_are_chosen_and_the_choice_is_saved(lab, logged):
    nested = [{"hw": record, "meta": {"time": index}} for index, record in enumerate(records(300))]
    lab.send(lab.input, nested)
    lab.to_end("run", fields=["hw", "mata"], ignore="hw.f0", include_record=True)
    lab.send(lab.input, nested)
    model = lab.to_end("run", include_record=True).model

    assert set(model.describe()["features"]) == {f"hw.{name}" for name in records(1)[0]} - {"hw.f0"}
    assert all(label["record"] == lab.sent[place(label)] for label in lab.labels())
    assert logged("field_not_seen")[0].fields == {"field": "mata"}


def test_fields_appear_and_vanish_in_mid_stream(lab):
    lab.feed(900)
    lab.to_end("run")
    early = set(lab.sent)
    changed = [{"new": r["kind"]} | {n: v for n, v in r.items() if n > "f1"} for r in records(900, seed=1)]
    lab.send(lab.input, changed)
    summary = lab.to_end("run")

    assert (summary.n_dead_letters, lab.n_seen()) == (0, 1800)
    assert "new" in summary.model.describe()["features"]
    lab.assert_labelled_once()
    usual = [
        ids.most_common(1)[0]
        for ids in lab.ids_by_kind(x for x in lab.labels() if place(x) not in early).values()
    ]
    assert len({cluster for cluster, _ in usual}) == 3


def test_a_decoder_and_a_learning_pipeline_survive_a_restart(lab):
    def decode(value):
        kind, load = value.decode().split()
        return {"kind": kind, "load": float(load)}

    def options():
        scale = compose.Select("load") | preprocessing.StandardScaler()
        return {"decoder": decode, "pipeline": compose.Select("kind") + scale}

    for first in (0, 200):
        lab.send(lab.input, [b"junk", *(b"a %d" % load for load in range(first, first + 200))])
        assert lab.to_end("run", options())[:3] == (200, 200, 1)

    saved = checkpoint.loads((lab.state / "checkpoint.mcdc").read_bytes())[1].pipeline
    restored = pipeline.Pipeline(options()["pipeline"], saved)
    assert restored.transform({"kind": "a", "load": 199.5})["load"] == pytest.approx(0, abs=1e-9)
    with pytest.raises(KafkaConnectorError, match="behind a pipeline"):
        lab.to_end("run", {"decoder": decode})


def test_the_command_starts_from_a_saved_model_with_the_users_own_code(lab, tmp_path, logged):
    code, path = tmp_path / "mine.py", tmp_path / "first.mcdc"
    code.write_text(
        "import json\nfrom river import compose\n"
        "decode = lambda value: json.loads(value[::-1])\nsteps = compose.Discard('f0')\n"
    )
    first = StreamMCDC(half_life=777)
    first.learn_many([{"kind": record["kind"], "f1": record["f1"]} for record in records(300)])
    first.save(path)
    lab.send(lab.input, [json.dumps(record).encode()[::-1] for record in records(100)])
    flags = [f"--decoder={code}:decode", f"--pipeline={code}:steps", "--exit-at-end"]

    assert command(lab.command("run", *flags, f"--model={path}")) == 0
    assert command(lab.command("run", *flags, "--half-life=50")) == 0

    model = load(lab.state / "checkpoint.mcdc")
    assert (model.n_seen, model.half_life, model.background) == (400, 777, True)
    assert "f0" not in model.describe()["features"]
    assert "half_life" in [entry.fields["setting"] for entry in logged("setting_ignored")]


def test_new_partitions_and_new_clusters_are_noticed_and_metrics_tell(lab, logged):
    events = lab.topic("events")
    lab.feed(900)
    worker = lab.start("run", {"metrics_port": 0}, events=events)
    lab.wait_for_labels()
    lab.broker.admin.create_partitions([NewPartitions(lab.input, 5)])[lab.input].result()
    lab.wait(lambda: len(lab._partitions(lab.input)) == 5)
    lab.send(lab.input, records(900, "z"), partition=4)
    lab.wait_for_labels()
    served = logged("metrics")[0].fields

    def scraped():
        figures = metrics(served["port"])
        return figures["model_records"] == figures["labels_total"] == 1800 and figures

    figures = lab.wait(scraped)
    model = worker.stop().model

    assert served["host"] == "127.0.0.1"
    assert (figures["labels_total"], figures["lag"], figures["dead_letters_total"]) == (1800, 0, 0)
    assert figures["clusters"] >= 4
    assert {"messages_per_second", "refits_total"} <= figures.keys()
    lab.assert_labelled_once()
    newcomer = lab.ids_by_kind(lab.labels())["z"].most_common(1)[0][0]
    told = [json.loads(message.value()) for message in lab.read(events)]
    assert [(e["kind"], e["cluster"]) for e in told] == [(e.kind, e.cluster) for e in model.events]
    assert newcomer in [event["cluster"] for event in told if event["n_seen"] >= 900]
