"""Avro messages as plain records, by schemas from a Schema Registry."""

import io
import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.extras import require

_LENIENT = "stream-mcdc-"


def _import(module: str) -> ModuleType:
    return require(module, "avro", "Reading Avro")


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


def reader(schema: str, references: dict[str, str]) -> Callable[[bytes], Any]:
    fastavro, load = _import("fastavro"), partial(json.loads, object_hook=_with_lenient_types)
    named: dict[str, Any] = {}
    for reference in references.values():
        # Two references may both define a type; the first definition stands.
        with suppress(fastavro.schema.SchemaParseException):
            fastavro.parse_schema(load(reference), named)
    # fastavro keeps the referenced types only with a record, and a union of references is none. A record of
    # one field is encoded as just that field.
    wrapper = {
        "type": "record",
        "name": "StreamMcdcMessage",
        "fields": [{"name": "it", "type": load(schema)}],
    }
    parsed = fastavro.parse_schema(wrapper, named)

    def read(payload: bytes) -> Any:
        stream = io.BytesIO(payload)
        try:
            record = fastavro.schemaless_reader(stream, parsed)["it"]
        except (EOFError, IndexError, ValueError) as error:
            raise InputError(f"The message does not fit its Avro schema: {error!r}") from None
        if stream.tell() != len(payload):
            raise InputError("The message does not fit its Avro schema: bytes are left over.")
        return record

    return read
