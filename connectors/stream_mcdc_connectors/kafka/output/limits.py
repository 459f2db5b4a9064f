"""What each written topic accepts, so that one message that it would refuse cannot stop the others.

A broker refuses a whole batch for one message in it. So the limits are read from the topics' settings, and
such a message is set aside before the model learns it. Where the account may not read those settings, the
limits are inferred from the broker's refusals.
"""

import math
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from confluent_kafka import KafkaError

from stream_mcdc_connectors.kafka.client.brokers import Brokers

# Room in a message for the protocol's framing, our own headers and a label.
OVERHEAD_BYTES = 4096
TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
REFUSALS = (*TOO_LARGE, KafkaError.INVALID_RECORD, KafkaError.INVALID_TIMESTAMP)

_MIN_BYTES = 1000
_MAX_INFERENCES = 50
# A label waits for its transaction, and must not become too old meanwhile.
_WAIT_SECONDS = 10.0


@dataclass(frozen=True)
class Limits:
    """One topic's largest message, whether it needs a key, and the greatest age of a timestamp in seconds."""

    max_bytes: int
    needs_key: bool = False
    max_age: float = math.inf

    @property
    def room(self) -> int:
        """Bytes for the key, the headers and the content that come from a source message."""
        return max(self.max_bytes - OVERHEAD_BYTES, self.max_bytes // 2)

    def oldest(self, now: float) -> float:
        """The earliest timestamp, in milliseconds, that is safe to write."""
        return 1000 * (now - self.max_age + min(_WAIT_SECONDS, self.max_age / 10))


class TopicLimits:
    """The limits of each topic. `max_bytes` is the client's own, which holds for all of them."""

    def __init__(self, max_bytes: int) -> None:
        self._usual = Limits(max_bytes)
        self._by_topic: dict[str | None, Limits] = {}
        self._n_inferences = 0

    def __getitem__(self, topic: str | None) -> Limits:
        return self._by_topic.get(topic, self._usual)

    @property
    def smallest_bytes(self) -> int:
        return min(each.max_bytes for each in (self._usual, *self._by_topic.values()))

    def read(self, brokers: Brokers, topics: Collection[str]) -> set[str]:
        """Take the limits from the topics' settings, and return the topics whose settings could be read."""
        found = brokers.topic_settings(topics)
        self._by_topic.update({topic: self._from_settings(each) for topic, each in found.items()})
        return set(found)

    def _from_settings(self, settings: Mapping[str, str]) -> Limits:
        # Kafka 3.6 split the first of these settings into one for the past and one for the future.
        ages = [settings.get(f"message.timestamp.{name}.max.ms") for name in ("difference", "before")]
        is_restamped = settings.get("message.timestamp.type") == "LogAppendTime"
        return Limits(
            min(int(settings.get("max.message.bytes") or self._usual.max_bytes), self._usual.max_bytes),
            "compact" in settings.get("cleanup.policy", ""),
            math.inf if is_restamped else min((int(ms) / 1000 for ms in ages if ms), default=math.inf),
        )

    def adapt(self, brokers: Brokers, topic: str, code: int, *, keyless: bool, oldest: int | None) -> bool:
        """After a refusal, tell whether narrower limits were found with which the write may pass.

        `keyless` is whether a message without a key was sent, and `oldest` the earliest timestamp given.
        """
        before = self[topic]
        is_known = topic in self.read(brokers, [topic])
        if self[topic] != before:
            return True
        age = 0 if oldest is None else time.time() - oldest / 1000
        if code in TOO_LARGE and not is_known and before.max_bytes // 2 >= _MIN_BYTES:
            self._by_topic[topic] = replace(before, max_bytes=before.max_bytes // 2)
        elif code == KafkaError.INVALID_RECORD and keyless and not before.needs_key:
            self._by_topic[topic] = replace(before, needs_key=True)
        elif code == KafkaError.INVALID_TIMESTAMP and age > (before.max_age if is_known else _WAIT_SECONDS):
            self._by_topic[topic] = replace(before, max_age=min(age, before.max_age))
        else:
            return False
        self._n_inferences += not is_known
        return self._n_inferences <= _MAX_INFERENCES
