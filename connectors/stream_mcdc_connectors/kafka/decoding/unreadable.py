"""Tell scattered bad messages, which are set aside, from a topic that is being read the wrong way."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from confluent_kafka import Message

from stream_mcdc_connectors.kafka.client.lookups import place_of
from stream_mcdc_connectors.kafka.client.offsets import Offsets
from stream_mcdc_connectors.kafka.clock import Stopwatch
from stream_mcdc_connectors.kafka.decoding.batch import Batch
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.logs import warn

# A few bad messages may be followed by good ones, so they only wait.
N_TO_STOP = 20
# After a good message, this many bad ones in a row pass before the topic is in doubt again.
N_TRUSTED = 10_000
RECHECK_SECONDS = 10.0


@dataclass
class _Held:
    """The refused messages of a topic that may be unreadable. `to_write` has those not yet written."""

    firsts: Offsets = field(default_factory=dict)
    reasons: Counter[str] = field(default_factory=Counter)
    to_write: Batch = field(default_factory=lambda: Batch([], []))
    since_check: Stopwatch | None = None


class UnreadableGuard:
    """Holds back the refusals of a topic until one of its messages proves readable.

    `has_readable` looks among a topic's newest messages, whatever the offsets and whoever reads them.
    """

    def __init__(self, has_readable: Callable[[str], bool]) -> None:
        self._has_readable = has_readable
        self._n_trusted: dict[str, int] = {}
        self._held: dict[str, _Held] = {}

    @property
    def firsts(self) -> Offsets:
        """Per partition, the first offset that is held back. No later one may be committed."""
        return {key: offset for held in self._held.values() for key, offset in held.firsts.items()}

    def clear(self) -> None:
        """Forget the held messages, because they are about to be read again."""
        self._held.clear()

    def screen(self, batch: Batch, *, write: bool) -> list[Batch]:
        """Hold back the refusals of doubtful topics, and release those of topics that this batch has read."""
        readable = set(batch.topics)
        self._n_trusted |= dict.fromkeys(readable, N_TRUSTED)
        released = [self._held.pop(topic).to_write for topic in readable & self._held.keys()]
        # A tombstone, or a change event without a row, is neither readable nor unreadable.
        bad = [each for each in batch.refused if id(each.message) not in batch.recordless]
        for topic, count in Counter(_topic(each.message) for each in bad).items():
            if topic not in readable:
                self._n_trusted[topic] = self._n_trusted.get(topic, 0) - count
                if self._n_trusted[topic] < 0:
                    held = self._held.setdefault(topic, _Held())
                    held.reasons.update(each.reason for each in bad if _topic(each.message) == topic)
                    held.since_check = None
        for topic, held in self._held.items():
            theirs = batch.take_unlabelled(topic)
            for message in (*(each.message for each in theirs.refused), *theirs.tombstones):
                partition, offset = place_of(message)
                held.firsts[partition] = min(offset, held.firsts.get(partition, offset))
            if write:
                held.to_write.refused += theirs.refused
                held.to_write.tombstones += theirs.tombstones
        return released

    def decide(self, *, at_end: bool = False) -> Batch | None:
        """Probe the doubtful topics. Return the held messages of one that is readable, or raise if due."""
        for topic, held in self._held.items():
            if not (at_end or held.since_check is None or held.since_check.seconds >= RECHECK_SECONDS):
                continue
            if self._has_readable(topic):
                self._n_trusted[topic] = N_TRUSTED
                return self._held.pop(topic).to_write
            [(reason, _)] = held.reasons.most_common(1)
            problem = f"None of the latest messages in {topic!r} can be read. {reason}"
            if at_end or held.reasons.total() >= N_TO_STOP:
                raise KafkaConnectorError(
                    f"{problem} They stay in place for the next start; --skip-unreadable sets them aside."
                )
            warn("unreadable", f"{problem} Waiting for one that can.", topic=topic)
            held.since_check = Stopwatch()
        return None


def _topic(message: Message) -> str:
    return place_of(message)[0][0]
