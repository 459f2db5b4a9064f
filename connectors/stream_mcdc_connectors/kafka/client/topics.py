"""Which topics are read: those named, and those that match a pattern."""

import re
from collections.abc import Collection, Sequence

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.kafka.client.brokers import Brokers, Topic, same_topic
from stream_mcdc_connectors.kafka.clock import Stopwatch
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.logs import log, warn

# Listing every topic is heavy on a large cluster.
LIST_SECONDS = 5.0
DELETED = "It was deleted while the connector ran. Create it, and start again with --allow-gaps."

_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")


def is_pattern(name: str) -> bool:
    """As in librdkafka, a regular expression is marked by its ^."""
    return isinstance(name, str) and name.startswith("^")


def check_names(inputs: Sequence[str], written: Sequence[str]) -> None:
    if not inputs:
        raise InputError("No topic to read is named.")
    for pattern in filter(is_pattern, inputs):
        try:
            re.compile(pattern)
        except re.error as error:
            raise InputError(f"The topic pattern {pattern!r} is no regular expression: {error}.") from None
    every = [*(name for name in inputs if not is_pattern(name)), *written]
    for name in every:
        if not (isinstance(name, str) and _TOPIC_NAME.fullmatch(name)):
            raise InputError(
                f"{name!r} is not a topic name: use up to 249 letters, digits, '.', '_' and '-'. "
                "A pattern of input topics starts with ^."
            )
        if every.count(name) > 1:
            raise InputError(f"The topic {name!r} is named for two purposes; each needs a topic of its own.")


def recreated(name: str) -> KafkaConnectorError:
    return KafkaConnectorError(
        f"The topic {name!r} was deleted and recreated, so the saved offsets mean nothing in it. "
        "Start again with --allow-gaps to keep the model and read the new topic from its beginning."
    )


class InputTopics:
    """`current` has the topics as last seen. No pattern matches the topics in `own`, or Kafka's."""

    def __init__(self, brokers: Brokers, names: Sequence[str], own: Collection[str] = ()) -> None:
        self._brokers, self._own = brokers, own
        self._named = [name for name in names if not is_pattern(name)]
        self._patterns = [re.compile(name) for name in names if is_pattern(name)]
        self._since_listing = Stopwatch()
        self.current = brokers.require_all(self._named, "Check --input, or create the topic.")
        self.current |= {name: topic for name, topic in brokers.find_all(self._matching()).items() if topic}
        if not self.current:
            raise KafkaConnectorError(f"No topic on {brokers.settings.brokers} matches {', '.join(names)}.")
        if brokers.has_admin and any(topic.id is None for topic in self.current.values()):
            warn(
                "old_broker",
                "This cluster has no topic ids (Kafka 2.8 brought them), so a recreated input is noticed "
                "only while the last record read has not expired. Before Kafka 2.5, 'kafka label' may also "
                "repeat labels in a rebalance.",
            )

    def _matching(self) -> list[str]:
        self._since_listing.reset()
        names = self._brokers.topic_names() if self._patterns else []
        others = (name for name in names if name not in self._own and not name.startswith("__"))
        return sorted(name for name in others if any(pattern.match(name) for pattern in self._patterns))

    def look_again(self) -> bool:
        """Stop if a named topic is gone or any was replaced; tell whether the partitions have changed."""
        matched = [name for name in self.current if name not in self._named]
        if self._since_listing.seconds >= LIST_SECONDS:
            matched += [name for name in self._matching() if name not in self.current]
        found = self._brokers.require_all(self._named, DELETED) | self._brokers.wait_for_all(matched)
        before = dict(self.current)
        for name, topic in found.items():
            known = before.get(name)
            if topic is None:
                if self.current.pop(name, None):
                    warn("topic_gone", f"The topic {name!r} was deleted; going on without it.", topic=name)
            elif known is None:
                self.current[name] = topic
                log("topic_added", f"Reading the new topic {name!r}.", topic=name)
            elif not same_topic(known.id, topic.id):
                raise recreated(name)
            elif topic.n_partitions > known.n_partitions:
                self.current[name] = Topic(known.id, topic.n_partitions)
        return self.current != before
