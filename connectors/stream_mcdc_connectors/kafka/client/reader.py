"""The input topics, read from explicit offsets so that no record is ever skipped in silence."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
from confluent_kafka import (
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from stream_mcdc_connectors.kafka.client.brokers import CALL_SECONDS, Brokers, Topic, is_transient, same_topic
from stream_mcdc_connectors.kafka.client.lookups import (
    Landmark,
    bounds,
    checked,
    is_end,
    landmark_of,
    last_messages,
    listed,
    place_of,
    sample,
)
from stream_mcdc_connectors.kafka.client.offsets import Offsets, Partition
from stream_mcdc_connectors.kafka.client.topics import InputTopics, is_pattern, recreated
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError, ends_the_client, explain
from stream_mcdc_connectors.kafka.logs import warn

BATCH_MESSAGES = 2048
# A quiet topic makes `consume` wait all of this, so it adds to every label's latency.
POLL_SECONDS = 0.02
NOTE_FORMAT = 1

_UNREADABLE = (KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._NOT_IMPLEMENTED)


class Note(msgspec.Struct, omit_defaults=True):
    """Committed with each offset, and so in the same transaction as what was written."""

    format: int
    topic_id: str | None = None
    model_id: str | None = None
    session: str | None = None
    n_events: int = 0
    landmark: Landmark | None = None


class Commit(NamedTuple):
    offset: int
    note: Note


class OutOfRange(Exception):
    """A partition no longer holds the next offset to read."""


class Reader:
    """A consumer of the input topics. `positions` has the next offset of each partition that it reads."""

    def __init__(
        self,
        brokers: Brokers,
        names: Sequence[str],
        group: str,
        *,
        allow_gaps: bool,
        own: Collection[str] = (),
    ) -> None:
        self._brokers, self.group, self._allow_gaps = brokers, group, allow_gaps
        self._inputs = InputTopics(brokers, names, own)
        self.topics: dict[str, Topic] = self._inputs.current
        self.only_topic = names[0] if len(names) == 1 and not is_pattern(names[0]) else None
        self.consumer = brokers.settings.consumer(group, n_partitions=len(self.partitions))
        self.positions: Offsets = {}
        self.landmarks: dict[Partition, Landmark] = {}
        self.is_behind = False

    def check_group(self) -> None:
        """A consumer that may not use its group would wait for the coordinator for ever."""
        # No transaction can be pending on a partition that does not exist.
        asked = [TopicPartition(name, topic.n_partitions) for name, topic in self.topics.items()][:1]

        def ask() -> None:
            try:
                self.consumer.committed(asked, CALL_SECONDS)
            except KafkaException as failure:
                told = [message.error() for message in self.consumer.consume(BATCH_MESSAGES, 0)]
                for error in filter(None, [*told, failure.args[0]]):
                    if ends_the_client(error):
                        raise KafkaConnectorError(explain(error, f"use the group {self.group!r}")) from None
                if is_transient(failure.args[0]):
                    raise

        self._brokers.retry("find the group's coordinator", ask)

    @property
    def partitions(self) -> list[Partition]:
        return [(name, index) for name, topic in self.topics.items() for index in range(topic.n_partitions)]

    def bounds(self, partitions: Sequence[Partition]) -> tuple[Offsets, Offsets]:
        return bounds(self._brokers, self.consumer, partitions)

    def committed(self, partitions: Sequence[Partition]) -> dict[Partition, Commit]:
        """The group's offsets, once no transaction is pending on them."""
        asked = [TopicPartition(*partition) for partition in partitions]
        found = self._brokers.retry(
            "read the group's offsets",
            lambda: checked(self.consumer.committed(asked, CALL_SECONDS)) if asked else {},
        )
        commits = {key: Commit(item.offset, _read_note(item.metadata)) for key, item in found.items()}
        # An offset in an earlier topic of the same name means nothing in this one.
        commits = {
            partition: commit
            for partition, commit in commits.items()
            if commit.offset >= 0 and same_topic(commit.note.topic_id, self.topics[partition[0]].id)
        }
        landmarks = {key: each.note.landmark for key, each in commits.items() if each.note.landmark}
        replaced = self.replaced(landmarks)
        self.landmarks = {key: at for key, at in landmarks.items() if key[0] not in replaced} | self.landmarks
        return {partition: commit for partition, commit in commits.items() if partition[0] not in replaced}

    def to_commit(self, offsets: Offsets, **noted: Any) -> list[TopicPartition]:
        def note(key: Partition) -> str:
            made = Note(NOTE_FORMAT, self.topics[key[0]].id, landmark=self.landmarks.get(key), **noted)
            return msgspec.json.encode(made).decode()

        return [TopicPartition(*key, offset, note(key)) for key, offset in offsets.items()]

    def latest(self, topic: str, count: int) -> list[Message]:
        """The records among the last `count` offsets of each of a topic's partitions."""
        partitions = [partition for partition in self.partitions if partition[0] == topic]
        return last_messages(self._brokers, self.consumer, self.group, partitions, count)

    def replaced(self, landmarks: Mapping[Partition, Landmark]) -> set[str]:
        """The topics in which some of these messages differ or lie beyond the end, and none is found."""
        if not landmarks:
            return set()
        firsts, ends = self.bounds([key for key in self.partitions if key in landmarks])
        starts = {key: landmarks[key][0] for key in ends if firsts[key] <= landmarks[key][0] < ends[key]}
        found = dict(map(landmark_of, sample(self._brokers, self.group, starts, 1))) if starts else {}
        same = {key[0] for key, landmark in found.items() if landmark == landmarks[key]}
        # Compaction may have removed the message, and then a later one is found.
        other = {key[0] for key, landmark in found.items() if landmark[0] == landmarks[key][0]}
        shorter = {key[0] for key, (offset, _) in landmarks.items() if offset >= ends.get(key, 0)}
        return (other | shorter) - same

    def require_same_topics(self) -> None:
        """Stop if a topic has been replaced, by whatever means the cluster has to tell."""
        self.look_again()
        for name in self.replaced({key: at for key, at in self.landmarks.items() if key[0] in self.topics}):
            raise recreated(name)

    def within_bounds(self, *marks: Offsets) -> list[Offsets]:
        """Each set of offsets, if it can still be read from; or the nearest that can, if gaps are allowed."""
        firsts, ends = self.bounds(list(marks[0]))
        for key in marks[0]:
            lowest, highest = min(each[key] for each in marks), max(each[key] for each in marks)
            where = f"{key[0]!r} partition {key[1]}"
            if lowest < firsts[key]:
                self._gap(f"Offsets {lowest} to {firsts[key] - 1} of {where} expired before they were done.")
            if highest > ends[key]:
                self._gap(f"{where} was cut short: it ends at offset {ends[key]}, before {highest}.")
        return [{key: min(max(at, firsts[key]), ends[key]) for key, at in each.items()} for each in marks]

    def _gap(self, gap: str) -> None:
        self.look_again()
        if not self._allow_gaps:
            raise KafkaConnectorError(
                f"{gap} Pass --allow-gaps to go on without those records, and check the topic's retention."
            )
        warn("gap", gap)

    def look_again(self) -> bool:
        """Stop if a topic is gone or has been replaced; tell whether the partitions have changed."""
        return self._inputs.look_again()

    def fetch(self, limit: int = BATCH_MESSAGES) -> list[Message]:
        """Whatever has arrived: records, ends of partitions and errors."""
        fetched = self.consumer.consume(limit, POLL_SECONDS)
        self.is_behind = len(fetched) == limit
        return fetched

    def advance(self, fetched: list[Message]) -> list[Message]:
        """Move `positions` past what was fetched, and return the records in it."""
        errors = list(filter(Message.error, fetched))
        self.raise_errors(errors)
        records = [message for message in fetched if not message.error()] if errors else fetched
        partitions: Iterable[Any] = map(Message.partition, records)
        if len(self.topics) > 1:
            partitions = zip(map(Message.topic, records), partitions, strict=True)
        for last in dict(zip(partitions, records, strict=True)).values():
            self._move(last, 1)
            partition, landmark = landmark_of(last)
            if (
                partition[0] in self.topics
                and self.topics[partition[0]].id is None
                and self._brokers.has_admin
            ):
                self.landmarks[partition] = landmark
        # The end of a partition comes with the offset after its last transaction marker.
        for end in filter(is_end, errors):
            self._move(end, 0)
        return records

    def _move(self, message: Message, past: int) -> None:
        partition, offset = place_of(message)
        if partition in self.positions:
            self.positions[partition] = max(offset + past, self.positions[partition])

    def raise_errors(self, fetched: list[Message]) -> None:
        for message in fetched:
            self._check(message)

    def _check(self, message: Message) -> None:
        error = message.error()
        if error is None or is_end(message):
            return
        if error.code() == KafkaError._AUTO_OFFSET_RESET:
            raise OutOfRange
        if ends_the_client(error) or error.code() in _UNREADABLE:
            raise KafkaConnectorError(explain(error, "read the input"))
        warn("client", self._brokers.settings.redact(error.str()), code=error.name())

    def last_known_ends(self) -> Offsets:
        """Where the partitions ended at the last fetch."""
        ends = (self.consumer.get_watermark_offsets(item, cached=True)[1] for item in listed(self.positions))
        return dict(zip(self.positions, ends, strict=True))


def _read_note(metadata: str | None) -> Note:
    try:
        return msgspec.json.decode(metadata or "", type=Note)
    except msgspec.DecodeError:
        # Kafka's own tools commit offsets too.
        return Note(NOTE_FORMAT)
