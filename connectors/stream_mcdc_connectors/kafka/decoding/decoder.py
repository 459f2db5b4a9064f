"""Messages into flat records. A message that cannot be used is set aside with the reason."""

import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import msgspec
from confluent_kafka import Message

from stream_mcdc.encoding.nesting import flatten
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.records.log_lines import parse_line
from stream_mcdc_connectors.files.records.picking import WHOLE, Picker
from stream_mcdc_connectors.kafka.client.settings import ClientSettings
from stream_mcdc_connectors.kafka.clock import Patience
from stream_mcdc_connectors.kafka.decoding.batch import NOT_THE_MESSAGES_FAULT, Batch
from stream_mcdc_connectors.kafka.decoding.columns import AlikeReader, Record
from stream_mcdc_connectors.kafka.decoding.envelopes import NoRecord, payload, require_row, with_plain_values
from stream_mcdc_connectors.kafka.decoding.headers import headers_of
from stream_mcdc_connectors.kafka.decoding.registry import FRAME_BYTES, ID_HEADERS, Registry
from stream_mcdc_connectors.kafka.decoding.shapes import Shapes

Decode = Callable[[bytes], Any]

KEY_FIELD, HEADERS_FIELD = "_key", "_headers"

_WHOLE_MESSAGES = Shapes(WHOLE)
_DEBEZIUM = Picker("@debezium").path
_NOT_IN_TEXT = re.compile(r"[\x00-\x08\x0e-\x1f\ufffd]")
_NOT_IN_LOGS = re.compile(r"[\x00-\x06\x0e-\x1a\x1c-\x1f]")
_OTHER_FORMATS = {b"Obj\x01": "an Avro file", b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"<": "XML"}

# Refuses nested values, so that what it accepts needs no flattening.
_decode_flat = msgspec.json.Decoder(dict[str, str | int | float | bool | None]).decode
_decode_json = msgspec.json.Decoder().decode


def _plain_value(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _plain(content: Any) -> Any:
    """Dates, decimals, bytes and the like as JSON would hold them."""
    return msgspec.to_builtins(content, str_keys=True, enc_hook=_plain_value)


def _likely_format(message: Message, value: bytes) -> str | None:
    """What a message that is not JSON may be, and how to read it."""
    if value[:1] in FRAME_BYTES or ID_HEADERS["value"] in dict(headers_of(message)):
        return "This looks like Avro or Protobuf from a Schema Registry: pass --schema-registry."
    if value.lstrip()[:1] in (b"", b"{", b"["):
        return None
    is_text = not _NOT_IN_TEXT.search(value[:100].decode(errors="replace")[:-1])
    otherwise = "plain text" if is_text else "a binary format, such as Protobuf without a registry"
    kind = next((name for start, name in _OTHER_FORMATS.items() if value.startswith(start)), otherwise)
    return f"This looks like {kind}: pass {'--plain-text or ' * (kind == 'plain text')}a --decoder."


def _read_json(message: Message, value: bytes) -> Any:
    try:
        return _decode_json(value)
    except ValueError as error:
        problem = str(error).removeprefix("JSON is malformed: ")
    # Python's own producers write NaN, and Windows' a byte-order mark; a lone surrogate stays an error.
    with suppress(ValueError):
        return _decode_json(msgspec.json.encode(json.loads(value)))
    likely = _likely_format(message, value)
    raise InputError(
        f"The message is not JSON. {likely}" if likely else f"The message is not JSON: {problem}."
    )


def read_plain_text(value: bytes) -> Record:
    """A message as one line of a log. Binary messages are refused, so that a wrong flag stops the worker."""
    text = value.decode("utf-8-sig", errors="replace")
    # A log may hold colour codes, and a few bytes of another encoding.
    if _NOT_IN_LOGS.search(text) or text.count("\ufffd") > len(text) // 4:
        raise InputError("The message is not plain text. Check --plain-text.")
    if not text.strip():
        raise NoRecord("The message is an empty line.")
    return parse_line(text)


def _as_text(value: bytes) -> str:
    """Bytes that are not text are written in hexadecimal."""
    text = value.decode(errors="replace")
    return value.hex() if _NOT_IN_TEXT.search(text) else text


def _read_unframed_key(_: Message, key: bytes) -> Any:
    """A JSON object has fields. Any other key is one text, which keeps `7` and `007` apart."""
    with suppress(ValueError, RecursionError):
        if isinstance(content := _decode_json(key), dict):
            return content
    return _as_text(key)


class _Decoded(NamedTuple):
    """`opened` is the content made ready for its envelope to be opened, or the reason why it cannot be."""

    message: Message
    content: Any
    opened: Any


class Decoder:
    """Reads JSON, or through the registry that `settings` name, or with the user's `decode`."""

    def __init__(
        self,
        settings: ClientSettings,
        decode: Decode | None = None,
        *,
        keep_originals: bool = False,
        keep_tombstones: bool = False,
        validate: bool = False,
        patience: Patience | None = None,
    ) -> None:
        self._decode = decode
        self._registry = (
            Registry(settings, patience or Patience(), validate=validate)
            if settings.registry and not decode
            else None
        )
        self._keep_originals, self._keep_tombstones = keep_originals, keep_tombstones
        self._read_alike = AlikeReader()

    def __call__(
        self, messages: list[Message], shapes: Shapes = _WHOLE_MESSAGES, only_topic: str | None = None
    ) -> Batch:
        """`only_topic`, if all messages are known to be of one, saves asking each for its own."""
        batch = Batch(messages, [])
        if only_topic:
            batch.topics = [only_topic] * len(messages)
        pickers = {topic: shapes.known(topic) for topic in set(batch.topics)}
        are_plain = all(picker and picker.keeps_objects_whole for picker in pickers.values())
        if are_plain and not (self._decode or self._registry or shapes.adds_fields):
            values: list[Any] = list(map(Message.value, messages))
            with suppress(ValueError, TypeError, RecursionError):
                batch.records = self._read_alike(values, shapes.unflattened) or list(
                    map(_decode_flat, values)
                )
                batch.originals = values if self._keep_originals else None
                return batch
        batch = Batch([], [])
        decoded = self._decode_each(messages, shapes, batch)
        chosen = {
            topic: shapes.choose(topic, (each.opened for each in decoded if each.message.topic() == topic))
            for topic in pickers
        }
        self._pick(decoded, chosen, shapes, batch)
        return batch

    def _decode_each(self, messages: list[Message], shapes: Shapes, batch: Batch) -> list[_Decoded]:
        """The messages that can be decoded, with what they hold. `batch` gets the others."""
        decoded = []
        for message in messages:
            try:
                if (value := message.value()) is not None:
                    content = self._content(message, value)
                    decoded.append(_Decoded(message, content, self._opened(message, content, shapes)))
                elif self._keep_tombstones and message.key() is not None:
                    batch.tombstones.append(message)
                else:
                    raise NoRecord("The message has no value (a tombstone).")
            except NOT_THE_MESSAGES_FAULT:
                raise
            except Exception as error:
                batch.refuse(message, error)
        return decoded

    def _opened(self, message: Message, content: Any, shapes: Shapes) -> Any:
        picker = shapes.known(str(message.topic()))
        if picker and picker.keeps_objects_whole:
            return content
        try:
            opened = with_plain_values(content) if shapes.logical_types else content
            if picker is None or picker.path == _DEBEZIUM:
                require_row(opened, partial(self._key, message))
        except InputError as error:
            return error
        return opened

    def _key(self, message: Message) -> Any:
        if (key := message.key()) is None:
            return None
        if self._registry:
            # Java writes an integer key with the same first byte as a schema's id.
            with suppress(InputError):
                return _plain(self._registry.read(message, key, _read_unframed_key, "key"))
        return payload(with_plain_values(_read_unframed_key(message, key)))

    def _added_fields(self, message: Message, shapes: Shapes) -> Record:
        added: Record = {KEY_FIELD: self._key(message)} if shapes.with_key else {}
        if is_wanted := shapes.is_header_wanted:
            wanted = {name: value for name, value in headers_of(message) if is_wanted(name)}
            added[HEADERS_FIELD] = {name: _as_text(value) for name, value in wanted.items() if value}
        return flatten({name: value for name, value in added.items() if value not in (None, {})})

    def _content(self, message: Message, value: bytes) -> Any:
        if self._decode:
            return _plain(self._decode(value))
        if self._registry:
            return _plain(self._registry.read(message, value, _read_json))
        return _read_json(message, value)

    def _pick(
        self, decoded: list[_Decoded], pickers: dict[Any, Picker], shapes: Shapes, batch: Batch
    ) -> None:
        records: list[Record] = []
        items: list[int | None] = []
        originals: list[bytes] = []
        known = {topic: shapes.known(topic) for topic in pickers}
        closed = {topic for topic, picker in known.items() if picker and picker.keeps_objects_whole}
        for message, content, opened in decoded:
            try:
                source = content if (topic := message.topic()) in closed else opened
                if isinstance(source, InputError):
                    raise source
                found, in_list = pickers[topic](source)
                flat = [flatten(record, shapes.unflattened) for record in found]
                if shapes.adds_fields:
                    added = self._added_fields(message, shapes)
                    flat = [record | added for record in flat]
                if self._keep_originals:
                    originals += list(map(msgspec.json.encode, found if in_list else [content]))
            except (ValueError, RecursionError, InputError) as error:
                batch.refuse(message, error)
            else:
                records += flat
                items += range(len(flat)) if in_list else [None]
                batch.messages += [message] * len(flat)
        batch.records, batch.items = records, items
        batch.originals = originals if self._keep_originals else None
