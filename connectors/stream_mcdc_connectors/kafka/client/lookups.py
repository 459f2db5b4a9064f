"""Look up the bounds and the last messages of partitions, without moving the worker's own consumer."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from stream_mcdc_connectors.kafka.client.brokers import CALL_SECONDS, Brokers, is_transient
from stream_mcdc_connectors.kafka.client.offsets import Offsets, Partition
from stream_mcdc_connectors.kafka.client.topics import DELETED
from stream_mcdc_connectors.kafka.errors import ends_the_client

# The offset and the timestamp of a message. Where topics have no ids, finding it again identifies its topic.
Landmark = tuple[int, int]

_UNKNOWN = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_PARTITION)


def is_end(message: Message) -> bool:
    error = message.error()
    return error is not None and error.code() == KafkaError._PARTITION_EOF


def listed(offsets: Mapping[Partition, int]) -> list[TopicPartition]:
    return [TopicPartition(*partition, offset) for partition, offset in offsets.items()]


def partitions_of(items: Iterable[TopicPartition]) -> list[Partition]:
    return [(item.topic, item.partition) for item in items]


def place_of(message: Any) -> tuple[Partition, int]:
    return (message.topic(), message.partition()), message.offset()


def landmark_of(message: Message) -> tuple[Partition, Landmark]:
    partition, offset = place_of(message)
    return partition, (offset, message.timestamp()[1])


def checked(items: list[TopicPartition]) -> dict[Partition, TopicPartition]:
    for item in items:
        if item.error:
            raise KafkaException(item.error)
    return dict(zip(partitions_of(items), items, strict=True))


def bounds(brokers: Brokers, consumer: Consumer, partitions: Sequence[Partition]) -> tuple[Offsets, Offsets]:
    """Each partition's first offset, and the end of what is committed in it."""

    def at(where: int) -> Offsets:
        asked = listed(dict.fromkeys(partitions, where))
        try:
            found = checked(consumer.offsets_for_times(asked, CALL_SECONDS)) if asked else {}
        except KafkaException as failure:
            # The consumer learns of a new partition or leader only when it asks, and a broker may lag too.
            is_unknown = failure.args[0].code() in _UNKNOWN
            names = {topic for topic, _ in partitions}
            if is_unknown:
                brokers.require_all(names, DELETED)
            for name in names if is_unknown or is_transient(failure.args[0]) else ():
                consumer.list_topics(name, CALL_SECONDS)
            if is_unknown:
                raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE)) from None
            raise
        return {partition: item.offset for partition, item in found.items()}

    return brokers.retry("look up offsets", lambda: (at(OFFSET_BEGINNING), at(OFFSET_END)))


def last_messages(
    brokers: Brokers, consumer: Consumer, group: str, partitions: Sequence[Partition], count: int
) -> list[Message]:
    """The records among the last `count` offsets of each partition."""
    firsts, ends = bounds(brokers, consumer, partitions)
    starts = {key: max(firsts[key], end - count) for key, end in ends.items() if end > firsts[key]}
    return sample(brokers, group, starts, count) if starts else []


def sample(brokers: Brokers, group: str, starts: Offsets, count: int) -> list[Message]:
    """Up to `count` records of each partition from these offsets on, through a consumer of its own."""
    found: list[Message] = []
    left = dict.fromkeys(starts, count)
    consumer = brokers.settings.consumer(group, {"auto.offset.reset": "earliest"}, len(starts))

    def read() -> None:
        while left:
            if (message := consumer.poll(CALL_SECONDS)) is None:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            if (error := message.error()) and ends_the_client(error):
                raise KafkaException(error)
            if (partition := place_of(message)[0]) in left and not error:
                found.append(message)
                left[partition] -= 1
            if partition in left and (is_end(message) or not left[partition]):
                del left[partition]
                consumer.pause([TopicPartition(*partition)])

    with closing(consumer):
        consumer.assign(listed(starts))
        brokers.retry("read the input", read)
    return found
