import json

import pytest
from sklearn.metrics import adjusted_rand_score

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.cli.main import run as command
from stream_mcdc_connectors.files.records.picking import Picker, detect
from tests.messages import SHAPES, messages

SITES = {
    "at": 1,
    "a.b": {"c": 5},
    "sites": [{"name": "x", "racks": [{"u": 1}, {"u": 2, "name": "own"}]}, {"name": "y", "racks": {"u": 3}}],
    "stats": {"in": {"points": [{"v": 1}]}, "out": {"points": [{"v": 2}]}, "unit": "s"},
}


@pytest.mark.parametrize(
    ("path", "records", "in_list"),
    [
        (".", [SITES], False),
        ("sites.racks", [{"u": 1}, {"u": 2, "name": "own"}, {"u": 3}], True),
        (".sites[].racks[]", [{"u": 1}, {"u": 2, "name": "own"}, {"u": 3}], True),
        ("sites+name.racks", [{"name": "x", "u": 1}, {"name": "own", "u": 2}, {"name": "y", "u": 3}], True),
        ("stats+unit.*.points", [{"unit": "s", "v": 1}, {"unit": "s", "v": 2}], True),
        (r"absent|a\.b|sites", [{"c": 5}], False),
    ],
)
def test_a_path_leads_to_its_records(path, records, in_list):
    assert Picker(path)(SITES) == (records, in_list)


@pytest.mark.parametrize(
    ("path", "message", "cause"),
    [
        ("a..b", {}, "lacks a name"),
        ("", {}, "lacks a name"),
        ("@other", {}, "@debezium"),
        ("a", {"a": []}, "no record at 'a'"),
        ("a", {"a": [{}, 1]}, "not a number"),
        (".", [{"a": 1}], "not a list"),
        ("[]", [], "not a list"),
        ("a", json.loads('{"a":' * 60 + "1" + "}" * 60), "nested more than"),
    ],
)
def test_what_leads_nowhere_says_why(path, message, cause):
    with pytest.raises(InputError, match=cause):
        Picker(path)(message)


def test_keys_and_typed_values_become_ordinary_fields():
    values = {
        "n": {"intValue": "7"},
        "up": {"boolValue": True},
        "tags": {"arrayValue": {"values": [{"stringValue": "a"}]}},
        "os": {"kvlistValue": {"values": [{"key": "name", "value": {"stringValue": "linux"}}]}},
    }
    pairs = [{"key": name, "value": value} for name, value in values.items()]
    [record] = Picker("span")({"span": {"attributes": pairs, "timeUnixNano": "12", "id": "34"}}).records
    plain = {"n": 7, "up": True, "tags": ["a"], "os": {"name": "linux"}}
    assert record == {"attributes": plain, "timeUnixNano": 12, "id": "34"}


@pytest.mark.parametrize(
    "message",
    [
        {"metrics": [{"name": "a", "fields": {}}], "host": "h"},
        {"payload": {"a": 1}, "kind": "b"},
        {"schema": "v2", "payload": {"a": 1}},
        {"before": {"a": 1}, "after": {"a": 2}},
    ],
)
def test_a_record_that_only_resembles_an_envelope_stays_whole(message):
    assert detect([message])(message).records == [message]


@pytest.mark.parametrize(
    ("named", "opened"),
    [(["chip"], True), (["typo"], True), (["After.Chip"], False), (["chip", "op"], False)],
)
def test_names_written_for_the_whole_message_keep_it_whole(named, opened):
    assert detect([{"stray": 1}, *messages("debezium", 5)[0]], named).keeps_objects_whole != opened


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_gives_its_kinds_from_a_file(shape, tmp_path):
    sent, kinds = messages(shape, 400)
    source, output = tmp_path / "in.jsonl", tmp_path / "out.jsonl"
    source.write_text("".join(json.dumps(message) + "\n" for message in sent))

    assert command(["fit", str(source), "-o", str(output)]) == 0

    rows = [json.loads(line) for line in output.read_text().splitlines()]
    # Metrics with different names have different fields, so each host's are kinds of their own.
    hosts = [host for each in kinds for host in each]
    truth = [f"{host} {row.get('name')}" for host, row in zip(hosts, rows, strict=True)]
    assert adjusted_rand_score(truth, [row.pop("cluster") for row in rows]) >= 0.95
    if len(rows) == len(sent):
        assert rows == sent
    elif shape != "array":
        places = [(line, item) for line, each in enumerate(kinds, 1) for item in range(len(each))]
        assert [(row["_line"], row["_item"]) for row in rows] == places
