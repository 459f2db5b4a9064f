"""Avro, Protobuf and JSON Schema messages, in the Schema Registry's framing."""

import math
import re
import time
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from http import HTTPStatus
from typing import Any

from confluent_kafka import Message

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.extras import require
from stream_mcdc_connectors.kafka.client.settings import REGISTRY_PREFIX, ClientSettings
from stream_mcdc_connectors.kafka.clock import Patience, Stopwatch
from stream_mcdc_connectors.kafka.decoding.headers import headers_of
from stream_mcdc_connectors.kafka.decoding.schemas import READERS, Read
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.logs import log, warn

ID_HEADER = "__value_schema_id"
# The first byte of a frame says how the schema is named: by a 4-byte number or a 16-byte GUID.
FRAME_BYTES = {b"\x00": 5, b"\x01": 17}

# A replica may not know a new schema yet, but junk names schemas too, and must not stall the stream. So waits
# for unknown schemas share this many seconds, which come back at a tenth of the speed of the clock.
LAG_SECONDS = 30.0
_LAG_SHARE = 0.1
# A run of messages that name one unusable schema costs one request a second, not one each.
_REMEMBER_UNUSABLE_SECONDS = 1.0
_MAX_REMEMBERED = 1000
_RETRY_SECONDS = 0.25
_PASSING_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_DEFAULTS = {"timeout": 10, "max.retries": 0, "retries.wait.ms": 500}
_NUMERIC = (*_DEFAULTS, "retries.max.wait.ms", "cache.capacity", "cache.latest.ttl.sec")
_BASE64 = re.compile(r"[A-Za-z0-9+/=]*")
# Any other spelling would have a part of its password taken for the host, and quoted in an error.
_URL = re.compile(r"\s*(?:https?|mock)://(?:[^/?#\s]*@)?[^@\s]*\s*")


class _UnknownSchema(InputError):
    """The registry answers, and does not have it."""


class Registry:
    """Reads a message by the schema it names.

    A message at fault raises an ordinary error. A registry at fault raises `KafkaConnectorError`, so that
    good messages are never taken for dead letters.
    """

    def __init__(self, settings: ClientSettings, patience: Patience) -> None:
        self._package = require(
            "confluent_kafka.schema_registry", "avro", "Reading through a Schema Registry"
        )
        self._patience = patience
        self._lag_seconds = min(LAG_SECONDS, patience.seconds)
        self._lag_spent, self._since_lag = 0.0, Stopwatch()
        self._redact = settings.redact
        self._readers: dict[bytes, Read] = {}
        self._unusable: dict[bytes, tuple[float, str]] = {}
        config = _DEFAULTS | settings.registry
        url = str(config.get("url", ""))
        if not all(map(_URL.fullmatch, url.split(","))):
            raise KafkaConnectorError(
                "--schema-registry takes a URL such as https://HOST:PORT. Percent-encode a password in it, "
                f"or set {REGISTRY_PREFIX}basic.auth.user.info instead."
            )
        self._url = self._redact(url)
        try:
            config |= {name: int(config[name]) for name in _NUMERIC if isinstance(config.get(name), str)}
            self._client = self._package.SchemaRegistryClient.new_client(config)
            # A client remembers a schema in the first format that it got.
            self._descriptor_client = self._package.SchemaRegistryClient.new_client(config)
        except (TypeError, ValueError, OSError) as error:
            raise KafkaConnectorError(
                f"A {REGISTRY_PREFIX}* setting is wrong: {self._redact(str(error))}"
            ) from None

    def read(self, message: Message, value: bytes, unframed: Callable[[Message, bytes], Any]) -> Any:
        """The content of a message; `unframed` reads one that names no schema."""
        header = dict(headers_of(message)).get(ID_HEADER)
        if isinstance(header, bytes):
            # What follows the id in a header, such as Protobuf's type, belongs before the payload.
            value = header + value if len(header) >= FRAME_BYTES.get(header[:1], math.inf) else b""
        elif value[:1] not in FRAME_BYTES:
            return unframed(message, value)
        size = FRAME_BYTES.get(value[:1], 0)
        frame = value[:size]
        return (self._readers.get(frame) or self._reader_for(frame))(value[size:])

    def _reader_for(self, frame: bytes) -> Read:
        if len(frame) != FRAME_BYTES.get(frame[:1]):
            raise InputError("The message's schema id is malformed.")
        until, reason = self._unusable.get(frame, (0.0, ""))
        if time.monotonic() < until:
            raise InputError(reason)
        try:
            reader = self._readers[frame] = self._build_in_time(frame[1:], is_new=frame not in self._unusable)
        except InputError as error:
            if len(self._unusable) >= _MAX_REMEMBERED:
                self._unusable.clear()
            self._unusable[frame] = time.monotonic() + _REMEMBER_UNUSABLE_SECONDS, str(error)
            raise
        return reader

    def _build_in_time(self, name: bytes, *, is_new: bool) -> Read:
        """Give a registry that lags the time to learn of a schema."""
        self._lag_spent = max(self._lag_spent - _LAG_SHARE * self._since_lag.seconds, 0)
        self._since_lag.reset()
        warned = False
        while True:
            try:
                return self._build(name)
            except _UnknownSchema as error:
                if not is_new or self._lag_spent + _RETRY_SECONDS > self._lag_seconds:
                    raise
                if not warned:
                    warned = True
                    warn("waiting", f"{error} Waiting for it, in case the registry lags.")
            self._patience.sleep(_RETRY_SECONDS)
            self._lag_spent += _RETRY_SECONDS
            self._since_lag.reset()

    def _build(self, name: bytes) -> Read:
        if len(name) == FRAME_BYTES[b"\x00"] - 1:
            schema = self._fetch("get_schema", int.from_bytes(name, signed=True))
        else:
            schema = self._fetch("get_schema_by_guid", str(uuid.UUID(bytes=name)))
        kind = schema.schema_type or "AVRO"
        if kind not in READERS:
            raise InputError(f"The message's schema is {kind}, which needs a --decoder.")
        return READERS[kind](schema.schema_str, dict(self._references(schema)))

    def _references(self, schema: Any) -> Iterator[tuple[str, str]]:
        """Every schema that this one refers to, each after those that it needs itself."""
        for reference in schema.references or ():
            found = self._fetch("get_version", reference.subject, reference.version, True)
            yield from self._references(found)
            yield reference.name, found.schema_str

    def _fetch(self, method: str, *arguments: object) -> Any:
        """A schema; one of Protobuf as a descriptor, since its text would take a compiler."""
        found = self._ask(getattr(self._client, method), *arguments)
        schema = getattr(found, "schema", found)
        if schema.schema_type == "PROTOBUF" and not _BASE64.fullmatch(schema.schema_str):
            found = self._ask(partial(getattr(self._descriptor_client, method), fmt="serialized"), *arguments)
        return getattr(found, "schema", found)

    def _ask(self, request: Callable[..., Any], *arguments: object) -> Any:
        """Wait through an outage."""
        outage = None
        while True:
            try:
                answer = request(*arguments)
            except Exception as error:
                # A bare 404 comes from a wrong URL; the registry adds a code of its own, such as 40403.
                if (getattr(error, "error_code", None) or 0) // 100 == HTTPStatus.NOT_FOUND:
                    raise _UnknownSchema(f"The Schema Registry has no schema {arguments[0]}.") from None
                problem = f"Cannot fetch a schema from the Schema Registry at {self._url}: "
                problem += self._redact(str(error)).rstrip(".") + "."
                if not _is_passing(error) or (outage and outage.seconds >= self._patience.seconds):
                    raise KafkaConnectorError(
                        f"{problem} Check --schema-registry, and {REGISTRY_PREFIX}basic.auth.user.info if it "
                        "needs a password; --outage-timeout sets how long to wait."
                    ) from None
                if outage is None:
                    outage = Stopwatch()
                    warn("waiting", f"{problem} Waiting for it.")
                self._patience.sleep(_RETRY_SECONDS)
            else:
                if outage:
                    log("resumed", "The Schema Registry answers again.", seconds=round(outage.seconds, 1))
                return answer


def _is_passing(error: Exception) -> bool:
    """No answer, or one that says to try later."""
    status = getattr(error, "http_status_code", None)
    if status is None:
        return not isinstance(error, ValueError | LookupError | TypeError)
    return status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _PASSING_STATUSES
