"""The Kafka cluster: reaching it, waiting out its outages, and what topics it has."""

import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import ConsumerGroupState, KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import ConfigResource, NewTopic, ResourceType

from stream_mcdc_connectors.kafka.client.settings import ClientSettings
from stream_mcdc_connectors.kafka.clock import (
    CONNECT_SECONDS,
    OUTAGE_SECONDS,
    PAUSE_SECONDS,
    Patience,
    Stopped,
)
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError, explain, is_fatal
from stream_mcdc_connectors.kafka.logs import log, warn

# Calls to the cluster are short and repeated, so that a signal is noticed between them.
CALL_SECONDS = 2.0
# A topic that was just made takes a moment to appear on every broker.
_APPEAR_SECONDS = 2.0
_QUIET_SECONDS = 3.0
STOP_GRACE_SECONDS = 5.0
_NO_TOPIC_ID = "AAAAAAAAAAAAAAAAAAAAAA"

_TRANSIENT = {
    KafkaError._TIMED_OUT,
    KafkaError._TIMED_OUT_QUEUE,
    KafkaError._TRANSPORT,
    KafkaError._ALL_BROKERS_DOWN,
    KafkaError._RESOLVE,
    KafkaError._DESTROY_BROKER,
    KafkaError._WAIT_COORD,
    KafkaError._AUTHENTICATION,
    KafkaError.REQUEST_TIMED_OUT,
    KafkaError.NETWORK_EXCEPTION,
    KafkaError.BROKER_NOT_AVAILABLE,
    KafkaError.REPLICA_NOT_AVAILABLE,
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.NOT_CONTROLLER,
    KafkaError.NOT_COORDINATOR,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.UNSTABLE_OFFSET_COMMIT,
}
_WITH_MEMBERS = {
    ConsumerGroupState.STABLE,
    ConsumerGroupState.PREPARING_REBALANCING,
    ConsumerGroupState.COMPLETING_REBALANCING,
}
_LOGIN_HINTS = {
    KafkaError._AUTHENTICATION: "Check sasl.mechanism, and sasl.username and sasl.password or the token.",
    KafkaError._SSL: "Check security.protocol and the ssl.* settings.",
}

Result = TypeVar("Result")


class Topic(NamedTuple):
    """`id` tells a topic from an earlier one of the same name. It is None where the broker has no ids."""

    id: str | None
    n_partitions: int


def same_topic(one_id: str | None, other_id: str | None) -> bool:
    return one_id is None or other_id is None or one_id == other_id


def is_transient(error: KafkaError) -> bool:
    """Whether the same call may well succeed a little later."""
    if is_fatal(error) or error.txn_requires_abort():
        return False
    return error.retriable() or error.code() in _TRANSIENT


class Brokers:
    """Connects at once, or says why it cannot."""

    def __init__(
        self,
        settings: ClientSettings,
        stopping: Callable[[], bool] = lambda: False,
        connect_timeout: float = CONNECT_SECONDS,
        outage_timeout: float = OUTAGE_SECONDS,
    ) -> None:
        self.settings, self.stopping = settings, stopping
        self.connect_timeout, self.outage_timeout = connect_timeout, outage_timeout
        # A list of its own, because a callback that held `self` would keep the client's threads alive.
        troubles: list[KafkaError] = []
        self._troubles = troubles
        self._admin = settings.admin({"error_cb": troubles.append})
        self._connect()

    def _connect(self) -> None:
        deadline = time.monotonic() + self.connect_timeout
        while not self.stopping():
            try:
                found = self._admin.list_topics(timeout=min(CALL_SECONDS, self.connect_timeout))
            except KafkaException as failure:
                error = self._last_trouble() or failure.args[0]
                if error.code() in _LOGIN_HINTS or time.monotonic() >= deadline:
                    raise self._unreachable(error, self.connect_timeout, "--connect-timeout") from None
            else:
                # librdkafka's embedded broker has no controller, and admin calls would wait for one.
                self.has_admin = not str(found.cluster_id).startswith("mockCluster")
                return
        raise Stopped

    def _last_trouble(self) -> KafkaError | None:
        """Why the last connection failed. "All brokers are down" follows each failure and says nothing."""
        self._admin.poll(0)
        self._troubles[:] = [e for e in self._troubles if e.code() != KafkaError._ALL_BROKERS_DOWN][-1:]
        return self._troubles[0] if self._troubles else None

    def _unreachable(self, error: KafkaError, seconds: float, flag: str) -> KafkaConnectorError:
        where, cause = self.settings.brokers, self.settings.redact(error.str())
        if hint := _LOGIN_HINTS.get(error.code()):
            return KafkaConnectorError(f"Cannot log in to the Kafka broker at {where}: {cause}. {hint}")
        return KafkaConnectorError(
            f"Cannot reach a Kafka broker at {where} within {seconds:g} s: {cause}. Check that it is up, and "
            f"--brokers and security.protocol; {flag} sets how long to wait."
        )

    def retry(self, doing: str, call: Callable[[], Result], patience: float | None = None) -> Result:
        """Repeat a call through an outage. An error that waiting cannot mend is raised as it came.

        So is the last error once `patience` has run out, if that is given.
        """
        started, warned = time.monotonic(), False
        while True:
            try:
                result = call()
            except KafkaException as failure:
                error, waited = failure.args[0], time.monotonic() - started
                if not is_transient(error) or (patience is not None and waited >= patience):
                    raise
                if self.stopping() and waited >= STOP_GRACE_SECONDS:
                    raise Stopped from None
                error = self._last_trouble() or error
                if waited >= self.outage_timeout:
                    raise self._unreachable(error, self.outage_timeout, "--outage-timeout") from None
                if waited >= _QUIET_SECONDS and not warned:
                    warned = True
                    warn("waiting", f"Still trying to {doing}: {self.settings.redact(error.str())}")
                time.sleep(PAUSE_SECONDS)
            else:
                if warned:
                    log("resumed", "The cluster answers again.", seconds=round(time.monotonic() - started, 1))
                return result

    def pause(self) -> None:
        """One step of a wait that a stop may end at once."""
        Patience(stopping=self.stopping).sleep()

    def topic_names(self) -> list[str]:
        return list(
            self.retry("list the topics", lambda: self._admin.list_topics(timeout=CALL_SECONDS)).topics
        )

    def find_all(self, names: Collection[str]) -> dict[str, Topic | None]:
        """Each topic as it is now, or None if there is none."""
        found = self.retry("look up topics", lambda: self._describe(names)) if names else {}
        self._admin.poll(0)
        self._troubles.clear()
        return found

    def find(self, name: str) -> Topic | None:
        return self.find_all([name])[name]

    def _describe(self, names: Collection[str]) -> dict[str, Topic | None]:
        asked: Any = dict.fromkeys(names)
        if self.has_admin:
            asked = self._admin.describe_topics(TopicCollection(list(names)), request_timeout=CALL_SECONDS)
        found: dict[str, Topic | None] = {}
        for name, answer in asked.items():
            try:
                found[name] = self._listed(name) if answer is None else _topic(answer.result())
            except KafkaException as failure:
                if (
                    is_transient(error := failure.args[0])
                    and error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART
                ):
                    self._refresh(name)
                    raise
                if error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                    raise KafkaConnectorError(explain(error, f"use the topic {name!r}")) from None
                found[name] = None
        return found

    def _listed(self, name: str) -> Topic:
        listed = self._admin.list_topics(name, timeout=CALL_SECONDS).topics[name]
        if listed.error:
            raise KafkaException(listed.error)
        return Topic(None, len(listed.partitions))

    def _refresh(self, name: str) -> None:
        """Admin calls go to the one broker that the last metadata named, dead or not. Any answers this."""
        with suppress(KafkaException):
            self._admin.list_topics(name, timeout=CALL_SECONDS)

    def wait_for_all(
        self, names: Collection[str], patience: float = _APPEAR_SECONDS
    ) -> dict[str, Topic | None]:
        """As `find_all`, but it asks again for a missing topic, which one broker may not know of yet."""
        found = self.find_all(names)
        deadline = time.monotonic() + patience
        while (missing := [name for name in found if found[name] is None]) and time.monotonic() < deadline:
            self.pause()
            found |= self.find_all(missing)
        return found

    def require_all(
        self, names: Collection[str], way_out: str, patience: float = _APPEAR_SECONDS
    ) -> dict[str, Topic]:
        """Topics that must exist."""
        found = {}
        for name, topic in self.wait_for_all(names, patience).items():
            if topic is None:
                raise KafkaConnectorError(
                    f"The topic {name!r} does not exist on {self.settings.brokers}. {way_out}"
                )
            found[name] = topic
        return found

    def require(self, name: str, way_out: str, patience: float = _APPEAR_SECONDS) -> Topic:
        return self.require_all([name], way_out, patience)[name]

    def topic_settings(self, names: Collection[str]) -> dict[str, dict[str, str]]:
        """The settings of those of the topics that exist, and that the account may describe."""

        def describe() -> dict[str, dict[str, str]]:
            asked = [ConfigResource(ResourceType.TOPIC, name) for name in names]
            found = {}
            for topic, answer in self._admin.describe_configs(asked, request_timeout=CALL_SECONDS).items():
                try:
                    found[topic.name] = {name: each.value for name, each in answer.result().items()}
                except KafkaException as failure:
                    error = failure.args[0]
                    if is_transient(error) and error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                        self._refresh(topic.name)
                        raise
            return found

        return self.retry("read the topics' settings", describe) if names and self.has_admin else {}

    def has_members(self, group: str) -> bool:
        """Whether consumers have joined a group, as far as the cluster will say just now.

        No admin call may go to a group's coordinator, as `describe_consumer_groups` does: librdkafka aborts
        the process if that broker dies (its issue 4605).
        """
        if not self.has_admin:
            return False
        try:
            asked = self._admin.list_consumer_groups(states=_WITH_MEMBERS, request_timeout=CALL_SECONDS)
            return any(
                each.group_id == group and each.state in _WITH_MEMBERS for each in asked.result().valid
            )
        except KafkaException:
            return False

    def delete(self, names: list[str]) -> None:
        if self.has_admin:
            for name, deleted in self._admin.delete_topics(names, request_timeout=CALL_SECONDS).items():
                if error := deleted.exception():
                    warn("topic_left", explain(error.args[0], f"delete the topic {name!r}"), topic=name)

    def create(self, names: Iterable[str], n_partitions: int, config: dict[str, Any] | None = None) -> None:
        """Make the topics that do not exist yet."""
        for name in names:
            if self.find(name):
                continue
            if not self.has_admin:
                # The embedded broker makes a topic when a producer asks about it.
                self.settings.producer(None, {}).list_topics(name, self.connect_timeout)
                continue
            try:
                self.retry(f"create the topic {name!r}", partial(self._create, name, n_partitions, config))
            except KafkaException as failure:
                if (error := failure.args[0]).code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise KafkaConnectorError(
                        f"Cannot create the topic {name!r}: {error.str()} Have it created with "
                        f"{n_partitions} partition(s) and the settings {config or {}}."
                    ) from None
            else:
                log("topic_created", f"Created the topic {name!r}.", topic=name)

    def _create(self, name: str, n_partitions: int, config: dict[str, Any] | None) -> None:
        self._refresh(name)
        wanted = NewTopic(name, n_partitions, config=config or {})
        self._admin.create_topics([wanted], request_timeout=self.connect_timeout)[name].result()


def _topic(description: Any) -> Topic:
    topic_id = str(description.topic_id)
    return Topic(None if topic_id == _NO_TOPIC_ID else topic_id, len(description.partitions))
