"""The snapshot topic, through which one learner hands its model to the labellers."""

import hashlib

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from stream_mcdc import StreamMCDC
from stream_mcdc.errors import ModelFileError
from stream_mcdc_connectors.kafka.client.brokers import CALL_SECONDS, Brokers, same_topic
from stream_mcdc_connectors.kafka.client.lookups import bounds
from stream_mcdc_connectors.kafka.decoding.headers import HEADER_PREFIX, headers, headers_of
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError, ends_the_client, explain
from stream_mcdc_connectors.kafka.output.outbox import OutgoingMessage
from stream_mcdc_connectors.kafka.scoring import checkpoint

FORMAT = 1
PARTITION = 0
# Compaction spares the segment being written, so small segments keep the topic small.
TOPIC_CONFIG = {"cleanup.policy": "compact", "segment.bytes": str(64 * 2**20)}

_FIRST_WINDOW = 8
_WINDOW_GROWTH = 8
_NO_SUCH_TOPIC = "Check --snapshots, and start 'stream-mcdc kafka learn', which creates it."


def chunks(topic: str, data: bytes, size: int, writer: str = "") -> list[OutgoingMessage]:
    """Keyed by their index, so that compaction keeps exactly the newest snapshot whole."""
    digest, starts = hashlib.sha256(data).hexdigest(), range(0, len(data), size)
    return [
        OutgoingMessage(
            topic,
            f"chunk-{index}".encode(),
            data[start : start + size],
            headers(format=FORMAT, sha256=digest, index=index, count=len(starts), writer=writer),
            PARTITION,
        )
        for index, start in enumerate(starts)
    ]


class Assembler:
    """Joins chunks. A snapshot that lacks one, through compaction or a crash, is passed over."""

    def __init__(self) -> None:
        self._chunks: list[bytes] = []
        self.n_ours = self.n_foreign = 0
        self.writers: set[bytes | None] = set()

    def add(self, message: Message) -> bytes | None:
        named = dict(headers_of(message))
        version, digest, index, count = (
            named.get(HEADER_PREFIX + name) for name in ("format", "sha256", "index", "count")
        )
        if version is None:
            self.n_foreign += 1
            return None
        if version != b"%d" % FORMAT:
            raise KafkaConnectorError(
                f"The snapshots in {message.topic()!r} come from a later release. Upgrade stream-mcdc here."
            )
        self.n_ours += 1
        self.writers.add(named.get(f"{HEADER_PREFIX}writer"))
        if index != b"%d" % len(self._chunks):
            self._chunks.clear()
        self._chunks.append(message.value() or b"")
        if count != b"%d" % len(self._chunks):
            return None
        data, self._chunks = b"".join(self._chunks), []
        return data if hashlib.sha256(data).hexdigest().encode() == digest else None


class Snapshots:
    """Follows the committed snapshots of a topic."""

    def __init__(self, brokers: Brokers, name: str, group: str) -> None:
        self._brokers, self.name = brokers, name
        # Labellers are often started together with their learner, so it gets time to create the topic.
        self._topic = brokers.require(name, _NO_SUCH_TOPIC, brokers.connect_timeout)
        self._consumer = brokers.settings.consumer(group, {"auto.offset.reset": "earliest"})
        self._for_bounds, self._group = self._consumer, group
        self._assembler = Assembler()
        self._at_end = False
        self.unpublished: bytes | None = None
        self._published_at: int | None = None

    def to_publish(self, chunk_bytes: int, writer: str) -> list[OutgoingMessage]:
        """The messages that carry the snapshot in `unpublished`, if there is one."""
        if self.unpublished is None:
            return []
        self._published_at = self.bounds()[1]
        return chunks(self.name, self.unpublished, chunk_bytes, writer)

    def watch_writers(self) -> None:
        """Go on following the topic, for `has_other_writer`."""
        self._assembler.writers.clear()
        # A question to the broker would wait behind the following consumer's fetch.
        self._for_bounds = self._brokers.settings.consumer(self._group)

    def has_other_writer(self, writer: str) -> bool:
        """Whether anyone else has published since `watch_writers`."""
        self.newer()
        return bool(self._assembler.writers - {writer.encode()})

    def has_lost_ours(self) -> bool:
        """Whether retention or a deletion has taken the last snapshot that was published from here."""
        if self._published_at is None or self.unpublished:
            return False
        return self.replaced() or self.bounds()[0] > self._published_at

    def bounds(self) -> tuple[int, int]:
        firsts, ends = bounds(self._brokers, self._for_bounds, [(self.name, PARTITION)])
        return firsts[self.name, PARTITION], ends[self.name, PARTITION]

    def latest(self) -> bytes | None:
        """The newest snapshot, sought from the end backwards; `newer` goes on from there."""
        first, end = self.bounds()
        window = _FIRST_WINDOW
        while True:
            start = max(first, end - window)
            newest = self._read_from(start)
            if self._assembler.n_foreign and not self._assembler.n_ours:
                raise KafkaConnectorError(
                    f"The topic {self.name!r} holds messages that are not snapshots. Check --snapshots."
                )
            if newest is not None or start == first:
                return newest
            window *= _WINDOW_GROWTH

    def _read_from(self, offset: int) -> bytes | None:
        self._consumer.assign([TopicPartition(self.name, PARTITION, offset)])
        self._assembler, self._at_end = Assembler(), False
        newest = None

        def read_to_end() -> None:
            nonlocal newest
            # The last offsets are transaction markers, so only the client can tell where the end is.
            while not self._at_end:
                message = self._consumer.poll(CALL_SECONDS)
                if message is None:
                    raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
                newest = self._take(message) or newest

        self._brokers.retry("read the snapshots", read_to_end)
        return newest

    def newer(self) -> bytes | None:
        """The newest snapshot that has arrived since the last call, without waiting."""
        newest = None
        while (message := self._consumer.poll(0)) is not None:
            newest = self._take(message) or newest
        return newest

    def _take(self, message: Message) -> bytes | None:
        if (error := message.error()) is None:
            return self._assembler.add(message)
        if ends_the_client(error):
            raise KafkaConnectorError(explain(error, f"read the snapshots in {self.name!r}"))
        self._at_end |= error.code() == KafkaError._PARTITION_EOF
        return None

    def open(self, data: bytes) -> tuple[StreamMCDC, checkpoint.Progress]:
        """What one of this topic's snapshots holds."""
        try:
            return checkpoint.loads(data)
        except ModelFileError as error:
            raise ModelFileError(
                f"Cannot use the last snapshot in {self.name!r}: {error} To go back to an earlier release, "
                "restore the learner's state directory, and delete this topic or pass another --snapshots."
            ) from None

    def replaced(self) -> bool:
        """Whether the topic has been deleted and made anew since the last call."""
        known, self._topic = self._topic, self._brokers.find(self.name) or self._topic
        return not same_topic(known.id, self._topic.id)

    def stop_following(self) -> None:
        self._consumer.unassign()

    def close(self) -> None:
        for consumer in {self._consumer, self._for_bounds}:
            consumer.close()
