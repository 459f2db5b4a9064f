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
from stream_mcdc_connectors.kafka.decoding import avro, json_schema, protobuf
from stream_mcdc_connectors.kafka.decoding.headers import headers_of
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.logs import log, warn

Read = Callable[[bytes], Any]

ID_HEADERS = {"key": "__key_schema_id", "value": "__value_schema_id"}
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
_BUSY_STATUSES = (
    HTTPStatus.REQUEST_TIMEOUT,
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
)
_CONTEXT = re.compile(r":\.[^:]*:")
_DEFAULTS = {"timeout": 10, "max.retries": 0, "retries.wait.ms": 500}
_NUMERIC = (*_DEFAULTS, "retries.max.wait.ms", "cache.capacity", "cache.latest.ttl.sec")
_BASE64 = re.compile(r"[A-Za-z0-9+/=]*")
# Any other spelling would have a part of its password taken for the host, and quoted in an error.
_URL = re.compile(r"\s*(?:https?|mock)://(?:[^/?#\s]*@)?[^@\s]*\s*")


class _UnknownSchema(InputError):
    """The registry works, and does not give this schema."""


class Registry:
    """Reads a message by the schema it names.

    A message at fault raises an ordinary error. A registry at fault raises `KafkaConnectorError`, so that
    good messages are never taken for dead letters.
    """

    def __init__(self, settings: ClientSettings, patience: Patience, *, validate: bool = False) -> None:
        self._package = require(
            "confluent_kafka.schema_registry", "avro", "Reading through a Schema Registry"
        )
        self._patience = patience
        self._lag_seconds = min(LAG_SECONDS, patience.seconds)
        self._lag_spent, self._since_lag = 0.0, Stopwatch()
        self._redact = settings.redact
        # Each takes a schema's text, and the texts of those that it refers to by name.
        self._kinds: dict[str, Callable[[str, dict[str, str]], Read]] = {
            "AVRO": avro.reader,
            "JSON": partial(json_schema.reader, validate=validate),
            "PROTOBUF": protobuf.reader,
        }
        # By subject and frame, because an id is unique only within the context that has the subject.
        self._readers: dict[tuple[str, bytes], Read] = {}
        self._unusable: dict[tuple[str, bytes], tuple[float, str]] = {}
        self._last_found: tuple[Any, ...] | None = None  # a method of the client, and its arguments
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
            self._new_client = partial(self._package.SchemaRegistryClient.new_client, config)
            self._client = self._new_client()
            # A client remembers a schema in the first format that it got.
            self._descriptor_client = self._new_client()
        except (TypeError, ValueError, OSError) as error:
            raise KafkaConnectorError(
                f"A {REGISTRY_PREFIX}* setting is wrong: {self._redact(str(error))}"
            ) from None

    def read(
        self, message: Message, value: bytes, unframed: Callable[[Message, bytes], Any], part: str = "value"
    ) -> Any:
        """The content of a message's value or key; `unframed` reads one that names no schema."""
        header = dict(headers_of(message)).get(ID_HEADERS[part])
        if isinstance(header, bytes):
            # What follows the id in a header, such as Protobuf's type, belongs before the payload.
            value = header + value if len(header) >= FRAME_BYTES.get(header[:1], math.inf) else b""
        elif value[:1] not in FRAME_BYTES:
            return unframed(message, value)
        size = FRAME_BYTES.get(value[:1], 0)
        named = f"{message.topic()}-{part}", value[:size]
        return (self._readers.get(named) or self._reader_for(*named))(value[size:])

    def _reader_for(self, subject: str, frame: bytes) -> Read:
        if len(frame) != FRAME_BYTES.get(frame[:1]):
            raise InputError("The message's schema id is malformed.")
        named = subject, frame
        until, reason = self._unusable.get(named, (0.0, ""))
        if time.monotonic() < until:
            raise InputError(reason)
        try:
            reader = self._build_in_time(subject, frame[1:], is_new=named not in self._unusable)
        except InputError as error:
            if len(self._unusable) >= _MAX_REMEMBERED:
                self._unusable.clear()
            self._unusable[named] = time.monotonic() + _REMEMBER_UNUSABLE_SECONDS, str(error)
            raise
        self._readers[named] = reader
        return reader

    def _build_in_time(self, subject: str, name: bytes, *, is_new: bool) -> Read:
        """Give a registry that lags the time to learn of a schema."""
        self._lag_spent = max(self._lag_spent - _LAG_SHARE * self._since_lag.seconds, 0)
        self._since_lag.reset()
        warned = False
        while True:
            try:
                return self._build(subject, name)
            except _UnknownSchema as error:
                if not is_new or self._lag_spent + _RETRY_SECONDS > self._lag_seconds:
                    raise
                if not warned:
                    warned = True
                    warn("waiting", f"{error} Waiting for it, in case the registry lags.")
            self._patience.sleep(_RETRY_SECONDS)
            self._lag_spent += _RETRY_SECONDS
            self._since_lag.reset()

    def _build(self, subject: str, name: bytes) -> Read:
        context = ""
        if len(name) == FRAME_BYTES[b"\x00"] - 1:
            number = int.from_bytes(name, signed=True)
            try:
                schema = self._fetch("get_schema", number, subject)
            except InputError:
                # The subject may be named after the record, and some registries then find nothing.
                schema = self._fetch("get_schema", number)
            else:
                context = self._context(number, subject) if schema.references else ""
        else:
            schema = self._fetch("get_schema_by_guid", str(uuid.UUID(bytes=name)))
        kind = schema.schema_type or "AVRO"
        if kind not in self._kinds:
            raise InputError(f"The message's schema is {kind}, which needs a --decoder.")
        return self._kinds[kind](schema.schema_str, dict(self._references(schema, context)))

    def _context(self, number: int, subject: str) -> str:
        """The prefix, such as `:.prod:`, of the subjects in a schema's context. Many registries have none."""
        try:
            versions = self._client.get_schema_versions(number, subject)
        except Exception:
            return ""
        return _context_of(versions[0].subject) if versions else ""

    def _references(self, schema: Any, context: str) -> Iterator[tuple[str, str]]:
        """Every schema that this one refers to, each after those that it needs itself."""
        for reference in schema.references or ():
            subject = reference.subject if _context_of(reference.subject) else context + reference.subject
            found = self._fetch("get_version", subject, reference.version, True)
            yield from self._references(found, _context_of(subject))
            yield reference.name, found.schema_str

    def _fetch(self, method: str, *arguments: object) -> Any:
        """A schema; one of Protobuf as a descriptor, since its text would take a compiler."""
        found = self._ask(getattr(self._client, method), *arguments)
        self._last_found = method, *arguments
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
                cause = self._redact(str(error)).rstrip(".") + "."
                if _is_unknown(error):
                    raise _UnknownSchema(f"The Schema Registry has no schema {arguments[0]}.") from None
                if self._is_about_one_schema(error):
                    # Only a failure inside the registry may mend by itself.
                    refusal = _UnknownSchema if _is_transient(error) else InputError
                    raise refusal(f"The Schema Registry refuses schema {arguments[0]}: {cause}") from None
                problem = f"Cannot fetch a schema from the Schema Registry at {self._url}: {cause}"
                if not _is_transient(error) or (outage and outage.seconds >= self._patience.seconds):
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

    def _is_about_one_schema(self, error: Exception) -> bool:
        """Whether the registry answers another question well, so that its URL and the login are right.

        Junk may name a schema by a GUID, which many registries have no route for, or by an id that is
        out of range or belongs to another team.
        """
        status = getattr(error, "http_status_code", None)
        if status is None or status == HTTPStatus.UNAUTHORIZED or status in _BUSY_STATUSES:
            return False
        method, *arguments = self._last_found or ("get_schema", 1)
        try:
            # A new client, because the old one would answer from its cache.
            getattr(self._new_client(), method)(*arguments)
        except Exception as other:
            # An account with rights to some subjects may be refused schema 1 too. If it has none at all, no
            # message can be read, and that stops the worker.
            is_forbidden = status == getattr(other, "http_status_code", None) == HTTPStatus.FORBIDDEN
            return _is_unknown(other) or (is_forbidden and self._last_found is None)
        return True


def _context_of(subject: str) -> str:
    return found[0] if (found := _CONTEXT.match(subject)) else ""


def _is_unknown(error: Exception) -> bool:
    """A bare 404 may come from a wrong URL; the registry adds a code of its own, such as 40403."""
    return (getattr(error, "error_code", None) or 0) // 100 == HTTPStatus.NOT_FOUND


def _is_transient(error: Exception) -> bool:
    """No answer, or one that says to try later."""
    status = getattr(error, "http_status_code", None)
    if status is None:
        return not isinstance(error, ValueError | LookupError | TypeError)
    return status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _BUSY_STATUSES
