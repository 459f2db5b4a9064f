import base64
import datetime
import io
import json

import fastavro
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format, timestamp_pb2

from stream_mcdc_connectors.kafka import KafkaConnectorError
from stream_mcdc_connectors.kafka.clock import Patience, Stopped
from stream_mcdc_connectors.kafka.decoding.shapes import Shapes
from tests.kafka.broker import free_addresses
from tests.kafka.decoders import decoder, messages, reasons
from tests.kafka.lab import ON_BROKER
from tests.kafka.registry import UNKNOWN, registry_server

GPU = {"type": "record", "name": "Gpu", "fields": [{"name": "model", "type": "string"}]}
NODE = {
    "type": "record",
    "name": "Node",
    "fields": [
        {"name": "gpu", "type": ["null", "Gpu"]},
        {"name": "since", "type": {"type": "int", "logicalType": "date"}},
    ],
}
NODE_WHOLE = NODE | {"fields": [{"name": "gpu", "type": ["null", GPU]}, NODE["fields"][1]]}
REPORT = {"gpu": {"model": "A100"}, "since": datetime.date(2024, 5, 1)}
FLAT_REPORT = {"gpu.model": "A100", "since": "2024-05-01"}


def serialized(serializer, record, headers=None):
    return serializer(record, SerializationContext("in", MessageField.VALUE, headers))


@pytest.mark.parametrize("in_header", [False, True])
def test_avro_with_a_reference_as_confluents_serializer_writes_it(in_header):
    decode = decoder("mock://")
    client = decode._registry._client
    client.register_schema("gpu", Schema(json.dumps(GPU), "AVRO"))
    schema = Schema(json.dumps(NODE), "AVRO", [SchemaReference("Gpu", "gpu", 1)])
    config = {"subject.name.strategy.type": "TOPIC"}
    config |= {"schema.id.serializer": header_schema_id_serializer} if in_header else {}
    headers = []
    value = serialized(AvroSerializer(client, schema, conf=config), REPORT, headers)

    batch = decode(messages(value, value[:-2], value + b"\x00", headers=headers))

    assert bool(headers) == in_header
    assert batch.records == [FLAT_REPORT]
    assert ["does not fit its Avro schema" in reason for reason in reasons(batch)] == [True, True]


def test_json_schema_is_enforced_on_request_with_its_references():
    decode = decoder("mock://", validate=True)
    client = decode._registry._client
    client.register_schema("cores", Schema(json.dumps({"type": "integer"}), "JSON"))
    node = {"title": "Node", "type": "object", "properties": {"cores": {"$ref": "cores.json"}}}
    schema = Schema(json.dumps(node), "JSON", [SchemaReference("cores.json", "cores", 1)])
    value = serialized(
        JSONSerializer(schema, client, conf={"subject.name.strategy.type": "TOPIC"}), {"cores": 8}
    )

    batch = decode(messages(value, value[:5] + b'{"cores": "many"}', b'{"plain": 1}', b"\x00\x00"))

    assert batch.records == [{"cores": 8}, {"plain": 1}]
    assert "$.cores" in reasons(batch)[0]
    assert "malformed" in reasons(batch)[1]


ANSWERS = {
    "/schemas/ids/1": (200, {"schema": json.dumps(NODE_WHOLE)}),
    "/schemas/ids/2": (404, {"error_code": 40403, "message": "Schema not found"}),
    "/schemas/ids/3": (200, {"schema": "syntax", "schemaType": "THRIFT"}),
    "/schemas/ids/4": (401, {"error_code": 401, "message": "Unauthorized"}),
}


def framed(schema_id):
    return b"\x00" + schema_id.to_bytes(4) + b"\x02\x08A100\x88\xb6\x02"


def test_unknown_schemas_are_the_messages_fault_and_share_one_wait():
    answers = ANSWERS | {f"/schemas/ids/{junk}": ANSWERS["/schemas/ids/2"] for junk in range(10, 30)}
    with registry_server(answers) as (url, requests):
        batch = decoder(url, patience=Patience(0.5))(messages(*map(framed, [1, 2, 3, *range(10, 30), 1])))
    assert batch.records == [FLAT_REPORT] * 2
    assert ["no schema 2" in reasons(batch)[0], "THRIFT" in reasons(batch)[1]] == [True, True]
    assert len(requests) < 3 * len(batch.refused)


@pytest.mark.parametrize("trouble", [ANSWERS["/schemas/ids/2"], (503, {}), (429, {})], ids=str)
def test_a_registry_that_lags_or_restarts_is_waited_for(trouble):
    with registry_server({"/schemas/ids/1": [trouble, trouble, ANSWERS["/schemas/ids/1"]]}) as (url, _):
        assert decoder(url)(messages(framed(1), framed(1))).records == [FLAT_REPORT] * 2


def test_a_stop_ends_the_wait_for_the_registry_and_blames_no_message():
    with pytest.raises(Stopped):
        decoder(f"http://{free_addresses(1)[0]}", patience=Patience(3600, lambda: True))(messages(framed(1)))


@pytest.mark.parametrize("logical", ["timestamp-millis", "timestamp-micros", "local-timestamp-millis"])
def test_a_time_beyond_pythons_stays_a_number_and_spoils_nothing(logical):
    fields = [{"name": name, "type": ["null", {"type": "long", "logicalType": logical}]} for name in "ab"]
    schema = {"type": "record", "name": "Lease", "fields": fields}
    never, epoch = b"\x02\xfe" + b"\xff" * 8 + b"\x01", b"\x02\x00"
    with registry_server({"/schemas/ids/1": (200, {"schema": json.dumps(schema)})}) as (url, _):
        [record] = decoder(url)(messages(b"\x00\x00\x00\x00\x01" + never + epoch)).records
    assert (record["a"], record["b"][:10]) == (2**63 - 1, "1970-01-01")


PROTO_FILES = [
    """name: "gpu.proto" package: "fleet" syntax: "proto3"
    message_type { name: "Gpu" field { name: "model" number: 1 type: TYPE_STRING } }""",
    """name: "node.proto" package: "fleet" syntax: "proto3"
    dependency: ["gpu.proto", "google/protobuf/timestamp.proto"]
    enum_type { name: "State" value { name: "UP" number: 0 } value { name: "DOWN" number: 1 } }
    message_type { name: "Unused" }
    message_type { name: "Site" nested_type { name: "Node"
        field { name: "gpu" number: 1 type_name: ".fleet.Gpu" }
        field { name: "spare" number: 2 type_name: ".fleet.Gpu" }
        field { name: "n_bytes" number: 3 type: TYPE_INT64 }
        field { name: "state" number: 4 type_name: ".fleet.State" }
        field { name: "tags" number: 5 type: TYPE_STRING label: LABEL_REPEATED }
        field { name: "since" number: 6 type_name: ".google.protobuf.Timestamp" }
        field { name: "until" number: 7 type_name: ".google.protobuf.Timestamp" }
        field { name: "labels" number: 8 type_name: ".fleet.Site.Node.LabelsEntry" label: LABEL_REPEATED }
        nested_type { name: "LabelsEntry" options { map_entry: true }
            field { name: "key" number: 1 type: TYPE_STRING }
            field { name: "value" number: 2 type: TYPE_STRING } } } }""",
]


@pytest.mark.parametrize("in_header", [False, True])
def test_protobuf_with_imports_as_confluents_serializer_writes_it(in_header):
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
    for text in PROTO_FILES:
        pool.Add(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()))
    Node = message_factory.GetMessageClass(pool.FindMessageTypeByName("fleet.Site.Node"))
    times = {"since": {"seconds": 60}, "until": {"seconds": 2**62}}
    node = Node(gpu={"model": "A100"}, n_bytes=2**40, tags=["a"], labels={"os": "linux"}, **times)
    decode, headers = decoder("mock://"), []
    config = {"subject.name.strategy.type": "TOPIC"}
    config |= {"schema.id.serializer": header_schema_id_serializer} if in_header else {}
    value = serialized(ProtobufSerializer(Node, decode._registry._client, conf=config), node, headers)

    batch = decode(messages(value, value[:-2], headers=headers))

    usual = {"gpu.model": "A100", "n_bytes": 2**40, "state": "UP", "tags": ["a"], "labels.os": "linux"}
    assert batch.records == [
        usual | {"since": "1970-01-01T00:01:00Z", "until.seconds": 2**62, "until.nanos": 0}
    ]
    assert "does not fit its Protobuf schema" in reasons(batch)[0]


def test_protobuf_needs_a_registry_that_gives_descriptors():
    text = {"schema": 'syntax = "proto3"; message Gpu { string model = 1; }', "schemaType": "PROTOBUF"}
    file = text_format.Parse(PROTO_FILES[0], descriptor_pb2.FileDescriptorProto()).SerializeToString()
    answers = {f"/schemas/ids/{number}": (200, text) for number in (1, 2)}
    answers["/schemas/ids/1?subject=in-value&format=serialized"] = (
        200,
        text | {"schema": base64.b64encode(file).decode()},
    )
    with registry_server(answers) as (url, _):
        assert decoder(url)(messages(b"\0\0\0\0\1\0\n\2t4")).records == [{"model": "t4"}]
        assert "only as text" in reasons(decoder(url)(messages(framed(2))))[0]


@pytest.mark.parametrize("trouble", ["login", "wrong-path", "down"])
def test_a_registry_at_fault_stops_the_stream_instead_of_making_dead_letters(trouble):
    with registry_server(ANSWERS) as (url, _):
        url = {"login": url, "wrong-path": f"{url}/api", "down": f"http://{free_addresses(1)[0]}"}[trouble]
        decode = decoder(
            url.replace("//", "//me:hunter2@"), patience=Patience(0.3 if trouble == "down" else 3600)
        )
        with pytest.raises(KafkaConnectorError, match="Check --schema-registry") as raised:
            decode(messages(framed(4)))
    assert "hunter2" not in str(raised.value)


def record_of(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": n, "type": t} for n, t in fields.items()]}


def served(schema, *references, **more):
    named = [{"name": name, "subject": name, "version": 1} for name in references]
    return 200, {"schema": json.dumps(schema), "references": named, **more}


def avro(schema, record, schema_id=1):
    stream = io.BytesIO()
    fastavro.schemaless_writer(stream, schema, record)
    return b"\x00" + schema_id.to_bytes(4) + stream.getvalue()


def test_a_union_of_references_holds_several_kinds_of_event():
    joined, left = record_of("f.Joined", gpu=GPU | {"namespace": "f"}), record_of("f.Left", why="string")
    answers = {
        "/schemas/ids/1": served(["f.Joined", "f.Left"], "f.Joined", "f.Left"),
        "/schemas/ids/2": served("f.Left", "f.Left"),
        "/subjects/f.Joined/versions/1": served(record_of("f.Joined", gpu="f.Gpu"), "f.Gpu"),
        "/subjects/f.Gpu/versions/1": served(GPU | {"namespace": "f"}),
        "/subjects/f.Left/versions/1": served(left),
    }
    values = [avro([joined, left], each) for each in ({"gpu": {"model": "t4"}}, {"why": "heat"})]
    with registry_server(answers) as (url, _):
        batch = decoder(url)(messages(*values, avro(left, {"why": "age"}, 2)))
    assert batch.records == [{"gpu.model": "t4"}, {"why": "heat"}, {"why": "age"}]


def test_an_id_and_its_references_mean_what_the_topics_context_says():
    answers = {
        "/schemas/ids/1": served(record_of("Payment", payer="string")),
        "/schemas/ids/1?subject=in-value": served(record_of("Node", gpu="Gpu"), "Gpu"),
        "/schemas/ids/1/versions": (200, [{"subject": ":.prod:in-value", "version": 1}]),
        "/subjects/Gpu/versions/1": served(record_of("Gpu", wrong="string")),
        "/subjects/:.prod:Gpu/versions/1": served(GPU),
        # Its subject is named after the record, and this registry then finds nothing under the topic's.
        "/schemas/ids/1?subject=payments-value": UNKNOWN,
    }
    value = avro(GPU, {"model": "x"})
    with registry_server(answers) as (url, _):
        batch = decoder(url)([*messages(value), *messages(value, topic="payments")])
    assert batch.records == [{"gpu.model": "x"}, {"payer": "x"}]


@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize("status", [400, 403, 404, 422, 500])
def test_junk_that_a_working_registry_refuses_is_one_dead_letter(status, is_first):
    junk = b"\x01 a stray binary message", framed(7)
    answers = ANSWERS | {"/schemas/ids/7": (status, {"error_code": status, "message": "no"})}
    with registry_server(answers) as (url, _):
        values = [*junk, framed(1)] if is_first else [framed(1), *junk]
        batch = decoder(url, patience=Patience(0.3))(messages(*values))
    assert batch.records == [FLAT_REPORT]
    assert ["refuses schema" in reason for reason in reasons(batch)] == [True, True]


def test_rights_that_are_withdrawn_stop_the_stream():
    forbidden = 403, {"error_code": 40301, "message": "denied"}
    answers = {"/schemas/ids/1": [ANSWERS["/schemas/ids/1"], forbidden], "/schemas/ids/2": forbidden}
    with registry_server(answers) as (url, _), pytest.raises(KafkaConnectorError, match="denied"):
        decoder(url)(messages(framed(1), framed(2)))


@pytest.mark.parametrize(
    ("rule", "good", "bad"),
    [
        ({"multipleOf": 0.01}, [10.01, 19.99, 7], [10.015]),
        ({"pattern": r"^\p{L}+$", "maxLength": 3}, ["été"], ["hiver"]),
        ({"$ref": "part.json"}, [0.3], [0.35, "text"]),
    ],
)
def test_json_is_validated_as_the_specification_says_and_only_on_request(rule, good, bad):
    draft = {"$schema": "http://json-schema.org/draft-07/schema#"}
    schema = draft | {"$id": "https://schemas.invalid/node.json", "properties": {"x": rule}}
    part = draft | {"type": "number", "multipleOf": 0.1}
    answers = {
        "/schemas/ids/1": served(schema, "part.json", schemaType="JSON"),
        "/subjects/part.json/versions/1": served(part, schemaType="JSON"),
    }
    sent = messages(*(b"\0\0\0\0\1" + json.dumps({"x": x}).encode() for x in good + bad))
    with registry_server(answers) as (url, _):
        assert decoder(url)(sent).records == [{"x": x} for x in good + bad]
        assert decoder(url, validate=True)(sent).records == [{"x": x} for x in good]


def test_connects_decimals_under_a_json_schema_are_numbers():
    decimal = {"title": "org.apache.kafka.connect.data.Decimal", "connect.parameters": {"scale": "2"}}
    schema = {"properties": {"price": {"oneOf": [{"type": "null"}, decimal | {"type": "number"}]}}}
    with registry_server({"/schemas/ids/1": served(schema, schemaType="JSON")}) as (url, _):
        batch = decoder(url, validate=True)(messages(b'\0\0\0\0\1{"price": "BNI="}'))
    assert batch.records == [{"price": 12.34}]


def test_a_key_with_a_schema_gives_fields_and_a_binary_one_a_text():
    answers = ANSWERS | {"/schemas/ids/1?subject=in-key": served(GPU), "/schemas/ids/0": UNKNOWN}
    sent = [messages(framed(1), key=key)[0] for key in (avro(GPU, {"model": "t4"}), (7).to_bytes(8))]
    with registry_server(answers) as (url, _):
        batch = decoder(url, patience=Patience(0.1))(sent, Shapes(None, with_key=True))
    assert batch.records == [FLAT_REPORT | {"_key.model": "t4"}, FLAT_REPORT | {"_key": "0000000000000007"}]


@ON_BROKER
def test_avro_from_topic_to_label_once_the_forgotten_flag_is_given(lab):
    lab.send(lab.input, [framed(1)] * 50 + [framed(3)])
    with pytest.raises(KafkaConnectorError, match=r"looks like Avro.*pass --schema-registry"):
        lab.to_end("run")
    login = {"schema.registry.basic.auth.user.info": "me:hunter2"}
    with registry_server(ANSWERS) as (url, requests):
        summary = lab.to_end("run", {"schema_registry": url, "config": login}, include_record=True)
    assert summary[:3] == (50, 50, 1)
    assert lab.labels()[0]["record"] == {"gpu": {"model": "A100"}, "since": "2024-05-01"}
    assert requests[0].startswith("Basic ")
