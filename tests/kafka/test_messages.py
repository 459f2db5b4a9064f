"""The shapes that messages come in, and what their labels carry."""

import json
import time

import pytest
from sklearn.metrics import adjusted_rand_score

from stream_mcdc import StreamMCDC, load, persistence
from stream_mcdc_connectors.cli.main import run as command
from stream_mcdc_connectors.kafka import KafkaConnectorError
from stream_mcdc_connectors.kafka.client import topics
from stream_mcdc_connectors.kafka.scoring import checkpoint
from tests.kafka.lab import ON_BROKER, place, records
from tests.messages import SHAPES, messages

pytestmark = ON_BROKER


def features(model):
    return set(model.describe()["features"])


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_gives_its_kinds_with_a_label_for_each_record(lab, shape, logged):
    sent, kinds = messages(shape, 2000)
    lab.send(lab.input, sent)
    kinds_of = dict(zip(map(id, sent), kinds, strict=True))
    # These shapes alternate between two metrics with different fields, which are kinds of their own.
    n_metrics = 2 if shape in ("otlp-metrics", "telegraf", "array") else 1
    expected = {
        (*where, item): f"{kind} {item % n_metrics}"
        for where, value in lab.sent.items()
        for item, kind in enumerate(kinds_of[id(value)])
    }

    lab.to_end("run")

    labels = lab.labels()
    places = [(*place(label), label.get("item", 0)) for label in labels]
    assert sorted(places) == sorted(expected)
    assert (
        adjusted_rand_score([expected[at] for at in places], [label["cluster"] for label in labels]) >= 0.95
    )
    saved = checkpoint.loads((lab.state / "checkpoint.mcdc").read_bytes())[1]
    assert saved.detected == {lab.input: logged("records")[0].fields["path"]}


def test_a_path_of_ones_own_is_saved_and_labellers_follow_it(lab):
    dead = lab.topic("dead")
    lab.send(lab.input, [{"site": "x", "data": {"hosts": records(3, seed=seed)}} for seed in range(100)])
    lab.to_end("learn", records="data.hosts")
    good, too_long = records(1)[0], {"x" * 10_001: "kind"}
    lab.send(lab.input, [{"data": {"hosts": [too_long, good, too_long]}}])

    assert lab.to_end("learn").model.n_seen == 301
    assert lab.to_end("label", {"dead_letter": dead}, include_record=True)[1:3] == (301, 1)

    assert all(x["record"] == lab.sent[place(x)]["data"]["hosts"][x["item"]] for x in lab.labels())
    [letter] = lab.read(dead)
    assert dict(letter.headers())["stream-mcdc.items"] == b"0,2"


def test_a_model_from_a_file_brings_its_path_to_the_records(lab, tmp_path):
    sent = [{"hosts": records(3, seed=seed)} for seed in range(100)]
    source, model = tmp_path / "in.jsonl", tmp_path / "first.mcdc"
    source.write_text("".join(json.dumps(message) + "\n" for message in sent))
    assert command(["fit", str(source), "--records=hosts", f"--model={model}", "-q"]) == 0
    lab.send(lab.input, sent)
    assert command(lab.command("run", f"--model={model}", "--exit-at-end")) == 0
    assert len(lab.labels()) == 300


@pytest.mark.parametrize(
    ("arguments", "feature"),
    [
        ({"fields": ["after.chip", "op"]}, "after.chip"),
        ({"ignore": ["source", "ts_ms"]}, "after.chip"),
        ({"fields": ["CHIP"]}, "chip"),
    ],
)
def test_names_written_for_the_whole_message_read_it_whole(lab, arguments, feature):
    lab.send(lab.input, messages("debezium", 200)[0])
    assert feature in features(lab.to_end("run", **arguments).model)


def test_a_checkpoint_of_format_1_goes_on_reading_whole_messages_and_exact_names(lab):
    section = {"format": 1, "model_id": "m", "owner": "o", "group": lab.group, "ignore": ["OP"]}
    lab.state.mkdir()
    (lab.state / "checkpoint.mcdc").write_bytes(persistence.dumps(StreamMCDC(), {"kafka": section}))
    for ignore in ("OP", None):
        lab.send(lab.input, messages("debezium", 200)[0])
        model = lab.to_end("run", ignore=ignore).model
        assert features(model) >= {"after.chip", "op"}
        assert "chip" not in features(model)


def test_labels_carry_the_sources_time_and_chosen_headers(lab):
    sent_at = int(1000 * time.time()) - 60_000
    lab.send(
        lab.input, records(20), timestamp=sent_at, headers=[("trace-id", b"7"), ("secret", b"x"), ("b", None)]
    )
    flags = ["--copy-header=trace-*", "--copy-header=b", "--keep-timestamp", "--exit-at-end"]
    assert command(lab.command("run", *flags)) == 0
    found = {
        (m.timestamp()[1], json.loads(m.value())["timestamp"], *m.headers()) for m in lab.read(lab.output)
    }
    assert found == {(sent_at, sent_at, ("trace-id", b"7"), ("b", None))}


def test_the_column_flags_reach_the_model_in_any_case_and_agree_with_it_on_a_restart(lab, logged):
    odd = [{"Size": "SML"[n % 3], "Tags": f"a,b{n % 2}", "Port": n % 40, "Note": "x"} for n in range(400)]
    lab.send(lab.input, [one | other for one, other in zip(records(400), odd, strict=True)])
    flags = ["--ordinal=size=S,M,L", "--sets=tags", "--keep-apart=KIND", "--feature-weights=F0=2"]
    flags += ["--categorical=port", "--ignore=note", "--exit-at-end"]
    for _ in range(2):
        assert command(lab.command("run", *flags)) == 0

    columns = {each["name"]: each for each in load(lab.state / "checkpoint.mcdc").describe()["columns"]}
    assert [columns[name]["kind"] for name in ("size", "tags", "port")] == ["ordered", "set", "category"]
    assert (columns["F0"]["weight"], "KIND" in columns, "Note" in columns) == (2, True, False)
    assert not logged("setting_ignored")


def test_an_object_that_is_declared_a_set_is_read_as_in_python(lab):
    sent = [{"tags": {f"{each['kind']}{n}": n for n in range(4)}, "gpu": {"n": 1}} for each in records(600)]
    lab.send(lab.input, sent[:1] * 100, partition=0)
    lab.to_end("learn", model=StreamMCDC(sets=["TAGS"]))
    lab.send(lab.input, sent, partition=0)
    model = lab.to_end("learn").model
    lab.to_end("label")

    in_python = StreamMCDC(sets=["tags"])
    in_python.learn_many(sent[:1] * 100 + sent)
    assert len(model.cluster_ids) == 3
    labelled = [label["cluster"] for label in sorted(lab.labels(), key=place)[100:]]
    assert adjusted_rand_score(labelled, in_python.predict_many(sent)) == 1
    assert not [name for name in model.describe()["features"] if name.startswith("tags.")]


@pytest.mark.parametrize("source", ["kafka", "field"])
def test_a_half_life_in_hours_goes_by_the_records_time(lab, source):
    now = int(time.time())
    for count, hours_ago in ((800, 12), (200, 0)):
        then = now - 3600 * hours_ago
        stamp = {"timestamp": 1000 * then} if source == "kafka" else {}
        lab.send(lab.input, [{"At": then, "row": row} for row in records(count)], **stamp)
    flags = ["--half-life=6h", "--field=row", "--exit-at-end", *["--time-field=at"] * (source == "field")]

    assert command(lab.command("run", *flags)) == 0

    sizes = [cluster["size"] for cluster in load(lab.state / "checkpoint.mcdc").describe()["clusters"]]
    assert sum(sizes) == pytest.approx(800 / 4 + 200, rel=0.1)


@pytest.mark.parametrize("method", ["run", "label"])
def test_a_strange_record_gets_the_highest_score(lab, method):
    lab.send(lab.input, records(600), partition=0)
    if method == "label":
        lab.to_end("learn")
    lab.send(lab.input, [dict.fromkeys(records(1)[0], "strange"), *records(20, seed=1)], partition=0)
    lab.to_end(method, score=True)
    assert max(sorted(lab.labels(), key=place)[300:], key=lambda label: label["score"])["offset"] == 600


def test_tombstones_are_forwarded_in_their_turn(lab):
    [row] = records(1)
    for key, values in {"gone": [row, None], "back": [row, None, row], None: [None]}.items():
        lab.send(lab.input, values, key=key)

    assert lab.to_end("run", {"forward_tombstones": True})[:3] == (3, 3, 1)

    written = lab.read(lab.output)
    for key, are_labels in {b"gone": [True, False], b"back": [True, False, True]}.items():
        assert [message.value() is not None for message in written if message.key() == key] == are_labels


def test_a_young_model_claims_no_confidence(lab):
    lab.send(lab.input, records(600), partition=0)
    lab.to_end("run")
    confidences = [label["confidence"] for label in sorted(lab.labels(), key=place)]
    assert set(confidences[:20]) == {0}
    assert sum(confidences[-100:]) > 90


@pytest.mark.parametrize("method", ["run", "label"])
def test_a_pattern_follows_topics_that_come_and_go_and_never_reads_the_output(
    lab, method, monkeypatch, logged
):
    monkeypatch.setattr(topics, "LIST_SECONDS", 0)
    lab.feed(300)
    if method == "label":
        lab.to_end("learn")
    with pytest.raises(KafkaConnectorError, match="No topic"):
        lab.to_end(method, {"topics": f"^{lab.name('absent')}"})
    worker = lab.start(method, {"topics": f"^{lab.name('')}.*"})
    lab.wait_for_labels()
    late = lab.topic("late", 2)
    lab.send(late, records(100))
    lab.wait_for_labels()
    lab.delete(late)
    lab.wait(lambda: logged("topic_gone"))
    lab.feed(100)
    lab.wait_for_labels()
    assert worker.stop().n_labelled == 500
    lab.assert_labelled_once()
