"""Messages into flat records. A message that cannot be used is set aside with the reason."""

import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import msgspec
from confluent_kafka import Message

from stream_mcdc.encoding.nesting import flatten
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.picking import WHOLE, Picker
from stream_mcdc_connectors.kafka.client.settings import ClientSettings
from stream_mcdc_connectors.kafka.clock import Patience
from stream_mcdc_connectors.kafka.decoding.batch import NOT_THE_MESSAGES_FAULT, Batch
from stream_mcdc_connectors.kafka.decoding.columns import AlikeReader, Record
from stream_mcdc_connectors.kafka.decoding.headers import headers_of
from stream_mcdc_connectors.kafka.decoding.registry import FRAME_BYTES, ID_HEADER, Registry
from stream_mcdc_connectors.kafka.decoding.shapes import Shapes

Decode = Callable[[bytes], Any]

_WHOLE_MESSAGES = Shapes(WHOLE)
_NOT_IN_TEXT = re.compile(r"[\x00-\x08\x0e-\x1f\ufffd]")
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
    if value[:1] in FRAME_BYTES or ID_HEADER in dict(headers_of(message)):
        return "This looks like Avro or Protobuf from a Schema Registry: pass --schema-registry."
    if value.lstrip()[:1] in (b"", b"{", b"["):
        return None
    is_text = not _NOT_IN_TEXT.search(value[:100].decode(errors="replace")[:-1])
    otherwise = "plain text" if is_text else "a binary format, such as Protobuf without a registry"
    kind = next((name for start, name in _OTHER_FORMATS.items() if value.startswith(start)), otherwise)
    return f"This looks like {kind}: pass a --decoder."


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


class Decoder:
    """Reads JSON, or through the registry that `settings` name, or with the user's `decode`."""

    def __init__(
        self,
        settings: ClientSettings,
        decode: Decode | None = None,
        *,
        keep_originals: bool = False,
        keep_tombstones: bool = False,
        patience: Patience | None = None,
    ) -> None:
        self._decode = decode
        self._registry = (
            Registry(settings, patience or Patience()) if settings.registry and not decode else None
        )
        self._keep_originals, self._keep_tombstones = keep_originals, keep_tombstones
        self._read_alike = AlikeReader()

    def __call__(self, messages: list[Message], shapes: Shapes = _WHOLE_MESSAGES) -> Batch:
        batch = Batch(messages, [])
        pickers = {topic: shapes.known(topic) for topic in set(batch.topics)}
        are_plain = all(picker and picker.keeps_objects_whole for picker in pickers.values())
        if are_plain and not (self._decode or self._registry):
            values: list[Any] = list(map(Message.value, messages))
            with suppress(ValueError, TypeError, RecursionError):
                batch.records = self._read_alike(values) or list(map(_decode_flat, values))
                batch.originals = values if self._keep_originals else None
                return batch
        batch = Batch([], [])
        contents = self._contents(messages, batch)
        chosen = {
            topic: shapes.choose(topic, (each for message, each in contents if message.topic() == topic))
            for topic in pickers
        }
        self._pick(contents, chosen, batch)
        return batch

    def _contents(self, messages: list[Message], batch: Batch) -> list[tuple[Message, Any]]:
        """The messages that can be decoded, with what they hold. `batch` gets the others."""
        contents = []
        for message in messages:
            try:
                if (value := message.value()) is not None:
                    contents.append((message, self._content(message, value)))
                elif self._keep_tombstones and message.key() is not None:
                    batch.tombstones.append(message)
                else:
                    raise InputError("The message has no value (a tombstone).")
            except NOT_THE_MESSAGES_FAULT:
                raise
            except Exception as error:
                batch.refuse(message, error)
        return contents

    def _content(self, message: Message, value: bytes) -> Any:
        if self._decode:
            return _plain(self._decode(value))
        if self._registry:
            return _plain(self._registry.read(message, value, _read_json))
        return _read_json(message, value)

    def _pick(self, contents: list[tuple[Message, Any]], pickers: dict[Any, Picker], batch: Batch) -> None:
        records: list[Record] = []
        items: list[int | None] = []
        originals: list[bytes] = []
        for message, content in contents:
            try:
                found, in_list = pickers[message.topic()](content)
                flat = list(map(flatten, found))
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
