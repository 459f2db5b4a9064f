"""Protobuf messages as plain records, by descriptors from a Schema Registry."""

import base64
import importlib
import re
from collections.abc import Callable, Iterator, MutableSequence
from contextlib import suppress
from functools import cache
from typing import Any

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.extras import MissingExtraError, require
from stream_mcdc_connectors.kafka.decoding.logical_types import decimal

# Producers register no reference to these files, since every Protobuf library brings them along.
_BUILT_IN = re.compile(r"(google/(?:protobuf|type)|confluent(?:/types?)?)/(\w+)\.proto")
_MAX_VARINT_BYTES = 5
# These have one plain value in Protobuf's JSON mapping.
_SCALAR_TYPES = re.compile(r"google\.protobuf\.(Timestamp|Duration|Struct|Value|ListValue)")
_WRAPPERS = re.compile(r"google\.protobuf\.\w+Value")


def _import(module: str) -> Any:
    try:
        return require(f"google.protobuf.{module}", "protobuf", "Reading Protobuf")
    except MissingExtraError as error:
        # One stray message must not stop a topic of Avro. A topic of nothing else stops with this reason.
        raise InputError(str(error)) from None


def split_indexes(data: bytes) -> tuple[tuple[int, ...], bytes]:
    """The path to the message's type among those of its file, and what follows it."""
    position = 0

    def varint() -> int:
        nonlocal position
        number = 0
        for count, byte in enumerate(data[position : position + _MAX_VARINT_BYTES]):
            number |= (byte & 0x7F) << (7 * count)
            if byte < 0x80:
                position += count + 1
                return number >> 1  # Zigzag coding keeps the sign in the lowest bit.
        raise InputError("The message does not name its Protobuf type.")

    indexes = tuple(varint() for _ in range(varint()))
    return indexes or (0,), data[position:]


def _descriptor(text: str, name: str) -> Any:
    try:
        file = _import("descriptor_pb2").FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, _import("message").DecodeError):
        raise InputError(
            "The Schema Registry gives Protobuf schemas only as text, and ignores format=serialized. "
            "Upgrade it, or read the messages with a --decoder."
        ) from None
    file.name = name
    return file


def _built_ins(names: Any, known: set[str]) -> Iterator[Any]:
    """The descriptors of those of the files that come with a library, each after those it needs."""
    for name in names:
        if name not in known and (found := _BUILT_IN.fullmatch(name)):
            package = (
                found[1].replace("/", ".").replace("confluent", "confluent_kafka.schema_registry.confluent")
            )
            with suppress(ImportError):
                serialized = importlib.import_module(f"{package}.{found[2]}_pb2").DESCRIPTOR.serialized_pb
                file = _import("descriptor_pb2").FileDescriptorProto.FromString(serialized)
                known.add(name)
                yield from _built_ins(file.dependency, known)
                yield file


def reader(schema: str, references: dict[str, str]) -> Callable[[bytes], Any]:
    """Reads the indexes of a type and a message of it. The schemas are descriptors in base64."""
    pool, known = _import("descriptor_pool").DescriptorPool(), set(references)
    root = _descriptor(schema, "stream-mcdc-root.proto")
    try:
        for file in (*(_descriptor(text, name) for name, text in references.items()), root):
            for each in (*_built_ins(file.dependency, known), file):
                pool.Add(each)
    except TypeError as error:
        raise InputError(f"The message's Protobuf schema cannot be used: {error}") from None
    malformed = _import("message").DecodeError

    @cache
    def message_class(indexes: tuple[int, ...]) -> Any:
        names, types = [root.package] if root.package else [], root.message_type
        for index in indexes:
            names.append(types[index].name)
            types = types[index].nested_type
        return _import("message_factory").GetMessageClass(pool.FindMessageTypeByName(".".join(names)))

    def read(data: bytes) -> Any:
        indexes, payload = split_indexes(data)
        try:
            return _plain(message_class(indexes).FromString(payload))
        except (IndexError, malformed) as error:
            raise InputError(f"The message does not fit its Protobuf schema: {error}") from None

    return read


def _plain(message: Any) -> Any:
    """Unlike Protobuf's own JSON, this keeps 64-bit integers numbers, and fields that have their default."""
    kind = message.DESCRIPTOR
    if _SCALAR_TYPES.fullmatch(kind.full_name):
        # A time beyond the year 9999 stays seconds and nanoseconds.
        with suppress(ValueError, _import("json_format").Error):
            return _import("json_format").MessageToDict(message)
    elif kind.full_name == "confluent.type.Decimal":
        return decimal(message.value, message.scale)
    elif _WRAPPERS.fullmatch(kind.full_name):
        return message.value
    present = (each for each in kind.fields if not each.has_presence or message.HasField(each.name))
    return {field.name: _field(field, getattr(message, field.name)) for field in present}


def _field(field: Any, value: Any) -> Any:
    if field.message_type and field.message_type.GetOptions().map_entry:
        of_values = field.message_type.fields_by_name["value"]
        return {key: _value(of_values, value[key]) for key in sorted(value)}
    return (
        [_value(field, each) for each in value]
        if isinstance(value, MutableSequence)
        else _value(field, value)
    )


def _value(field: Any, value: Any) -> Any:
    if field.enum_type:
        named = field.enum_type.values_by_number.get(value)
        return named.name if named else value
    return _plain(value) if field.message_type else value
