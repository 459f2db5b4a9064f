"""Client settings: gathered from the environment, a properties file and flags, and kept out of logs."""

import logging
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from stream_mcdc_connectors.kafka.client.oauth import TokenSource
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError, explain
from stream_mcdc_connectors.kafka.logs import log, warn

ENVIRONMENT_PREFIX = "STREAM_MCDC_KAFKA_"
REGISTRY_PREFIX = "schema.registry."
HIDDEN = "[hidden]"

# An open transaction holds readers back for this long after its writer has died.
TRANSACTION_TIMEOUT_MS = 10_000
_MAX_MESSAGE_BYTES = 1_000_000
# Merging by time holds a fetch of each partition, so many partitions get smaller ones.
_FETCH_BYTES = 32 * 2**20

# The guarantees rest on these, so they are not the user's to set.
_FIXED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
}
# When librdkafka 2.16 bootstraps anew in an outage, calls under way fail, or never return.
_COMMON = {"client.id": "stream-mcdc", "reconnect.backoff.max.ms": 1000, "metadata.recovery.strategy": "none"}
_CONSUMER = {"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 100}
# The newer group protocol refuses these two: the broker decides them.
_CLASSIC_GROUP = {"partition.assignment.strategy": "cooperative-sticky", "session.timeout.ms": 15_000}
# Replicas elect their leader by the classic protocol, in which the client chooses the session's length.
# The sticky assignor leaves the lead where it is when a standby joins. Metadata is refreshed often, because a
# broker may not know of the new snapshot topic yet, and until it does nobody is elected.
_ELECTION = {
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1000,
    "topic.metadata.refresh.interval.ms": 3000,
}
_NOT_FOR_ELECTIONS = ("group.protocol", "group.remote.assignor", "group.instance.id")
# murmur2 puts a key in the partition where a Java client would put it.
_PRODUCER = {"enable.idempotence": True, "partitioner": "murmur2_random", "retry.backoff.ms": 20}
_WITH_TOKEN = {"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER"}
_TRANSACTIONS = {"transaction.timeout.ms": TRANSACTION_TIMEOUT_MS}

_SECRET_NAME = re.compile(r"password|passphrase|secret|token$|user\.info|jaas|\.pem$|oauthbearer\.config")
_URL_CREDENTIALS = re.compile(r"(?<=://)[^/\s]+(?=@)")
# Kubernetes gives each pod such variables for every Service, and one may well be named stream-mcdc-kafka.
_SERVICE_LINK = re.compile(r".*_(SERVICE_HOST|SERVICE_PORT(_\w+)?|PORT(_\d+_(TCP|UDP|SCTP)(_\w+)?)?)")
_PROPERTY = re.compile(r"([\w.-]+)\s*[=:]\s*(.*)")
# Settings meant for the other kind of client, and failed attempts, which are reported once as an outage.
_ROUTINE_FACILITIES = ("CONFWARN", "FAIL", "GETPID", "ADDOFFSETS", "REQTMOUT")

Client = TypeVar("Client")


def read_properties(path: Path) -> dict[str, str]:
    """The `name=value` lines of a file. Errors give a line's number, never its text, which may be secret."""
    try:
        text = path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError:
        raise KafkaConnectorError(f"{path} is not a properties file in UTF-8.") from None
    properties = {}
    for number, line in _logical_lines(text):
        if not (found := _PROPERTY.fullmatch(line)):
            raise KafkaConnectorError(f"Line {number} of {path} is not name=value.")
        properties[found[1]] = found[2]
    return properties


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    carried = ""
    for number, raw in enumerate([*text.split("\n"), ""], 1):
        line = carried + raw.strip()
        if line.startswith(("#", "!")):
            continue
        carried = line[:-1] if line.endswith("\\") else ""
        if line and not carried:
            yield number, line


def parse_flags(flags: Iterable[str]) -> dict[str, str]:
    """Settings typed as `name=value`."""
    found = [_PROPERTY.fullmatch(flag) for flag in flags]
    if None in found:
        raise KafkaConnectorError(f"Client setting number {found.index(None) + 1} (-X) is not NAME=VALUE.")
    return {pair[1]: pair[2] for pair in found if pair}


def _variables() -> dict[str, str]:
    """For each setting in the environment, its variable."""
    ours = (name for name in os.environ if name.startswith(ENVIRONMENT_PREFIX))
    return {
        name.removeprefix(ENVIRONMENT_PREFIX).lower().replace("_", ".").replace("..", "_"): name
        for name in ours
        if not _SERVICE_LINK.fullmatch(name)
    }


class ClientSettings:
    """Makes clients. A file is overridden by the environment, and that by `config` and the named settings."""

    def __init__(
        self,
        brokers: str | None = None,
        config: Mapping[str, Any] | None = None,
        config_file: str | Path | None = None,
        schema_registry: str | None = None,
    ) -> None:
        named = {"bootstrap.servers": brokers, f"{REGISTRY_PREFIX}url": schema_registry}
        values: dict[str, Any] = read_properties(Path(config_file)) if config_file else {}
        variables, direct = _variables(), {**(config or {}), **{n: v for n, v in named.items() if v}}
        sources = dict.fromkeys(values, str(config_file)) | {
            n: f"the variable {v}" for n, v in variables.items()
        }
        self._sources = {name: source for name, source in sources.items() if name not in direct}
        values |= {name: os.environ[variable] for name, variable in variables.items()} | direct
        self._tokens = None
        if "oauth_cb" in values:
            values["oauth_cb"] = self._tokens = TokenSource(values["oauth_cb"])
            # The client would only say, after ten seconds, that it has no token.
            self._tokens.fetch(values.get("sasl.oauthbearer.config"))
            values = _WITH_TOKEN | values
        secrets = (str(value) for name, value in values.items() if value and _SECRET_NAME.search(name))
        self._secrets = sorted(secrets, key=len, reverse=True)
        if not values.get("bootstrap.servers"):
            raise KafkaConnectorError("No broker is named. Pass --brokers HOST:PORT.")
        for name, fixed in _FIXED.items():
            if str(values.pop(name, fixed)).lower() != str(fixed).lower():
                hint = " Use --start and --allow-gaps instead." if name == "auto.offset.reset" else ""
                warn("setting_ignored", f"The connector sets {name} itself.{hint}", setting=name)
        self.brokers = self.redact(str(values["bootstrap.servers"]))
        self.group: str | None = values.pop("group.id", None)
        self.transactional_id: str | None = values.pop("transactional.id", None)
        self.registry = {
            name.removeprefix(REGISTRY_PREFIX): values.pop(name)
            for name in list(values)
            if name.startswith(REGISTRY_PREFIX)
        }
        self._values = values
        self.max_message_bytes = self._whole("message.max.bytes", _MAX_MESSAGE_BYTES)
        self.batch_bytes = self._whole("batch.size", _MAX_MESSAGE_BYTES)
        self.transaction_seconds = self._whole("transaction.timeout.ms", TRANSACTION_TIMEOUT_MS) / 1000

    def _whole(self, name: str, default: int) -> int:
        """librdkafka would read 10000s as 10000."""
        try:
            return int(self._values.get(name, default))
        except (TypeError, ValueError, OverflowError):
            raise KafkaConnectorError(f"The setting {name} takes a whole number, without a unit.") from None

    @property
    def cooperative(self) -> bool:
        """Whether a rebalance names only the partitions that move."""
        strategy = (self._group_defaults() | self._values).get("partition.assignment.strategy")
        return strategy in (None, "cooperative-sticky")

    def _group_defaults(self) -> dict[str, Any]:
        return {} if self._values.get("group.protocol") == "consumer" else _CLASSIC_GROUP

    def redact(self, text: str) -> str:
        """Text from a client, without the secrets that it may quote."""
        for secret in filter(None, [self._tokens.latest if self._tokens else "", *self._secrets]):
            text = text.replace(secret, HIDDEN)
        return _URL_CREDENTIALS.sub(HIDDEN, text)

    @contextmanager
    def explaining(self, doing: str) -> Iterator[None]:
        """Turn a client's exception inside the block into the connector's own, without secrets."""
        try:
            yield
        except KafkaException as failure:
            raise KafkaConnectorError(self.redact(explain(failure.args[0], doing))) from None

    def consumer(
        self, group: str, overrides: Mapping[str, Any] | None = None, n_partitions: int = 1
    ) -> Consumer:
        """A consumer that commits nothing by itself and reports an offset that has expired."""
        fixed = {**_FIXED, "group.id": group, **(overrides or {})}
        each = min(max(_FETCH_BYTES // n_partitions, 2**16), 2**20)
        defaults = _CONSUMER | self._group_defaults() | {"max.partition.fetch.bytes": each}
        return self._make(Consumer, defaults, fixed)

    def member(self, group: str) -> Consumer:
        """A consumer that only holds a place in the group in which replicas elect their leader."""
        fixed = _FIXED | {"group.id": group, "auto.offset.reset": "latest"}
        fixed["partition.assignment.strategy"] = "cooperative-sticky"
        return self._make(Consumer, _CONSUMER | _ELECTION, fixed, without=_NOT_FOR_ELECTIONS)

    def producer(self, transactional_id: str | None, overrides: Mapping[str, Any]) -> Producer:
        if transactional_id is None:
            return self._make(Producer, _PRODUCER, overrides)
        fixed = {**overrides, "transactional.id": transactional_id}
        return self._make(Producer, _PRODUCER | _TRANSACTIONS, fixed)

    def admin(self, overrides: Mapping[str, Any]) -> AdminClient:
        # Asking about a mistyped topic must not create it.
        return self._make(AdminClient, {}, {**overrides, "allow.auto.create.topics": False})

    def _make(
        self,
        kind: Callable[[dict[str, Any]], Client],
        defaults: Mapping[str, Any],
        fixed: Mapping[str, Any],
        without: Collection[str] = (),
    ) -> Client:
        given = {name: value for name, value in self._values.items() if name not in without}
        try:
            return kind({**_COMMON, **defaults, **given, **fixed, "logger": self})
        except (KafkaException, TypeError, ValueError) as error:
            cause = error.args[0].str() if isinstance(error, KafkaException) else str(error)
            named = (
                f"{name} comes from {at}. " for name, at in self._sources.items() if f'"{name}"' in cause
            )
            raise KafkaConnectorError(
                f"A client setting is wrong: {self.redact(cause).rstrip('.')}. {''.join(named)}"
                "Settings go by librdkafka's names, which differ from Java's in places."
            ) from None

    def log(self, level: int, template: str, facility: str, *details: object) -> None:
        """Take a line of librdkafka's own log, as its `logger`."""
        if level < logging.WARNING or facility in _ROUTINE_FACILITIES:
            level = logging.INFO if "debug" in self._values else logging.DEBUG
        log("client", self.redact(template % (facility, *details)), level=min(level, logging.WARNING))
