"""Change events, Connect's logical types, and keys and headers as fields."""

import json

import pytest

from stream_mcdc_connectors.cli.main import run as command
from stream_mcdc_connectors.kafka.decoding.shapes import Shapes
from tests.kafka.decoders import decoder, messages, reasons
from tests.kafka.lab import ON_BROKER, records

ROW = {"id": 7, "gpu": "t4", "cores": 8}
CONNECT = "org.apache.kafka.connect.data."


def change(operation, database="postgresql", **rows):
    return {"before": None, "after": None, "source": {"connector": database}, "op": operation} | rows


def read(*contents, shapes=None, key=None, **options):
    sent = messages(*(json.dumps(each).encode() for each in contents), key=key)
    return decoder(**options)(sent, shapes or Shapes(None))


def with_schema(field, value):
    return {"schema": {"type": "struct", "fields": [field | {"field": "x"}]}, "payload": {"x": value}}


PRICE = {"type": "bytes", "name": f"{CONNECT}Decimal", "parameters": {"scale": "2"}}


@pytest.mark.parametrize(
    ("field", "value", "expected"),
    [
        (PRICE, "BNI=", {"x": 12.34}),
        (PRICE, "+y4=", {"x": -12.34}),
        (PRICE, 12.34, {"x": 12.34}),
        (PRICE, None, {"x": None}),
        ({"type": "array", "items": PRICE}, ["ZA=="], {"x": [1.0]}),
        ({"type": "map", "values": PRICE}, [[7, "ZA=="]], {"x.7": 1.0}),
        ({"name": f"{CONNECT}Date"}, 19844, {"x": "2024-05-01"}),
        ({"name": f"{CONNECT}Timestamp"}, 1500, {"x": "1970-01-01T00:00:01.500000Z"}),
        ({"name": f"{CONNECT}Timestamp"}, 2**63 - 1, {"x": 2**63 - 1}),
        ({"name": "io.debezium.time.MicroTimestamp"}, 60 * 10**6, {"x": "1970-01-01T00:01:00Z"}),
        ({"name": "io.debezium.data.VariableScaleDecimal"}, {"scale": 1, "value": "ZA=="}, {"x": 10.0}),
    ],
)
def test_connects_logical_types(field, value, expected):
    message = with_schema(field, value)
    batch = read(message, keep_originals=True)
    assert batch.records == [expected]
    assert json.loads(batch.originals[0]) == message


def test_a_damaged_decimal_is_refused_and_an_old_model_reads_as_it_was_taught():
    assert "not a decimal" in reasons(read(with_schema(PRICE, "12.34")))[0]
    old = Shapes(None, logical_types=False)
    assert read(with_schema({"name": f"{CONNECT}Date"}, 19844), shapes=old).records == [{"x": 19844}]


def test_a_mongodb_document_is_read_as_extended_json():
    document = {
        "_id": {"$oid": "0" * 24},
        "bytes": {"$numberLong": "8589934592"},
        "price": {"$numberDecimal": "1.5"},
        "seen": [{"$date": 0}, {"$date": {"$numberLong": "1000"}}],
        "gpu": {"model": "t4", "serial": {"$binary": "AQ==", "$type": "00"}},
    }
    event = change("c", "mongodb", after=json.dumps(document))
    for sent in (event, {"schema": {"type": "struct", "fields": []}, "payload": event}):
        assert read(sent).records == [
            {
                "_id": "0" * 24,
                "bytes": 2**33,
                "price": 1.5,
                "seen": ["1970-01-01T00:00:00Z", "1970-01-01T00:00:01Z"],
                "gpu.model": "t4",
                "gpu.serial": "AQ==",
            }
        ]


@pytest.mark.parametrize(
    ("event", "key", "cause"),
    [
        (change("t"), None, "truncation"),
        ({"source": {"connector": "postgresql"}, "op": "t"}, None, "truncation"),
        (change("m", message={"prefix": "a"}), None, "log"),
        (change("d", before={"id": 7}), None, "REPLICA IDENTITY"),
        (change("d", before={"id": 7, "gpu": "", "cores": 0, "at": "1970-01-01T00:00:00Z"}), b"7", "key"),
        (change("d", before=ROW | {"cores": None}), b'{"id": 7, "gpu": "t4"}', "key"),
        (change("d", "mongodb"), None, "capture.mode"),
        (change("u", "mongodb", before=json.dumps(ROW), updateDescription={}), None, "capture.mode"),
    ],
)
def test_a_change_without_a_whole_row_is_set_aside_and_decides_no_shape(event, key, cause):
    shapes = Shapes(None)
    for _ in range(2):
        batch = read(event, shapes=shapes, key=key)
        assert not batch.records
        assert cause in reasons(batch)[0]
        assert read(change("c", after=ROW), shapes=shapes).records == [ROW]


def test_a_stray_first_message_decides_no_shape_and_ten_plain_ones_do():
    saved = {}
    read({"test": 1}, shapes=Shapes(None, saved))
    assert read(change("c", after=ROW), shapes=Shapes(None, saved)).records == [ROW]
    shapes = Shapes(None)
    for _ in range(10):
        read(ROW, shapes=shapes)
    assert read(change("c", after=ROW), shapes=shapes).records[0]["after.gpu"] == "t4"


def test_whole_deletions_and_records_that_only_look_like_changes_are_read():
    sparse = {"id": 7, "gpu": None}
    assert read(change("d", before=ROW), key=b'{"id": 7}').records == [ROW]
    assert read(change("d", "mysql", before=sparse)).records == [sparse]
    assert read({"op": "t", "source": "cron"}).records == [{"op": "t", "source": "cron"}]
    assert read(change("t"), shapes=Shapes(".")).records[0]["op"] == "t"


@pytest.mark.parametrize(
    ("key", "fields"),
    [(b"007", {"_key": "007"}), (b'{"a": {"b": 1}}', {"_key.a.b": 1}), (b"\xff", {"_key": "ff"}), (None, {})],
)
def test_keys_and_headers_as_fields(key, fields):
    headers = [("ce_type", b"old"), ("ce_type", b"seen"), ("ce_id", None), ("other", b"x")]
    sent = messages(b'[{"n": 1}, {"n": 2}]', key=key, headers=headers)
    batch = decoder()(sent, Shapes(None, with_key=True, with_headers=["ce_*"]))
    assert batch.records == [{"n": n, "_headers.ce_type": "seen"} | fields for n in (1, 2)]


@ON_BROKER
def test_a_truncation_as_the_only_message_stops_nothing_and_fixes_no_shape(lab):
    lab.send(lab.input, [change("t")])
    assert lab.to_end("run")[:3] == (0, 0, 1)
    lab.send(lab.input, [change("c", after=row) for row in records(200)])
    assert "kind" in lab.to_end("run").model.describe()["features"]


@ON_BROKER
def test_labellers_read_the_keys_and_headers_that_the_learner_was_told_to(lab):
    for kind in "abc" * 5:
        lab.send(
            lab.input, [{"kind": kind, "site": "x"}] * 40, key=kind, headers={"type": kind, "to": kind * 2}
        )
    flags = ["--with-key", "--with-header=t*", "--field=site", "--exit-at-end"]
    assert command(lab.command("learn", *flags)) == 0
    model = lab.to_end("label").model
    assert {"_key", "_headers.type"} <= set(model.describe()["features"])
    ids = lab.ids_by_kind(lab.labels())
    assert sorted(map(len, ids.values())) == [1] * 3
    assert len(set().union(*ids.values())) == 3
