"""A reader of payloads for each kind of schema that a registry holds."""

import io
import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

import msgspec

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.extras import require
from stream_mcdc_connectors.kafka.decoding import protobuf

Read = Callable[[bytes], Any]

_LENIENT = "stream-mcdc-"


def _import(module: str) -> ModuleType:
    return require(module, "avro", "Reading Avro and JSON Schema")


def _or_as_it_is(convert: Callable[..., Any], data: Any, *schemas: Any) -> Any:
    try:
        return convert(data, *schemas)
    except (ArithmeticError, ValueError, OSError):
        return data


def _with_lenient_types(part: dict[str, Any]) -> dict[str, Any]:
    """Avro's dates reach further than Python's, and producers write the largest for "never".

    Such a value stays a number. The lenient types get names of their own, because fastavro's table of them is
    shared with the rest of the program.
    """
    readers, logical = _import("fastavro.read").LOGICAL_READERS, part.get("logicalType")
    if convert := readers.get(f"{part.get('type')}-{logical}"):
        part["logicalType"] = f"{_LENIENT}{logical}"
        readers[f"{part['type']}-{part['logicalType']}"] = partial(_or_as_it_is, convert)
    return part


def _avro_reader(schema: str, references: dict[str, str]) -> Read:
    fastavro, load = _import("fastavro"), partial(json.loads, object_hook=_with_lenient_types)
    named: dict[str, Any] = {}
    for reference in references.values():
        # Two references may both define a type; the first definition stands.
        with suppress(fastavro.schema.SchemaParseException):
            fastavro.parse_schema(load(reference), named)
    parsed = fastavro.parse_schema(load(schema), named)

    def read(payload: bytes) -> Any:
        stream = io.BytesIO(payload)
        try:
            record = fastavro.schemaless_reader(stream, parsed)
        except (EOFError, IndexError, ValueError) as error:
            raise InputError(f"The message does not fit its Avro schema: {error!r}") from None
        if stream.tell() != len(payload):
            raise InputError("The message does not fit its Avro schema: bytes are left over.")
        return record

    return read


def _json_reader(text: str, references: dict[str, str]) -> Read:
    jsonschema, referencing = _import("jsonschema"), _import("referencing.jsonschema")
    resource = partial(referencing.Resource.from_contents, default_specification=referencing.DRAFT7)
    # With a registry of its own, the validator fetches no URL that a schema names.
    resources = ((name, resource(json.loads(each))) for name, each in references.items())
    schema = json.loads(text)
    validator = jsonschema.validators.validator_for(schema, jsonschema.Draft7Validator)(
        schema, registry=referencing.EMPTY_REGISTRY.with_resources(resources)
    )

    def read(payload: bytes) -> Any:
        record = msgspec.json.decode(payload)
        if error := next(validator.iter_errors(record), None):
            raise InputError(f"The message breaks its JSON Schema at {error.json_path}: {error.message}")
        return record

    return read


# Each takes a schema's text, and the texts of those that it refers to by name.
READERS: dict[str, Callable[[str, dict[str, str]], Read]] = {
    "AVRO": _avro_reader,
    "JSON": _json_reader,
    "PROTOBUF": protobuf.reader,
}
