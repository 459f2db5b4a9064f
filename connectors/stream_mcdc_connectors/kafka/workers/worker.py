"""The loop that learners and labellers share: read, score, commit, and keep watch."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec
from confluent_kafka import KafkaException, Message

from stream_mcdc_connectors.kafka.client.brokers import Brokers
from stream_mcdc_connectors.kafka.client.lookups import last_messages
from stream_mcdc_connectors.kafka.client.offsets import NOTHING, Offsets, OffsetTable, lag
from stream_mcdc_connectors.kafka.client.reader import BATCH_MESSAGES, Commit, OutOfRange, Reader
from stream_mcdc_connectors.kafka.clock import Stopwatch
from stream_mcdc_connectors.kafka.decoding.batch import Batch
from stream_mcdc_connectors.kafka.decoding.decoder import Decoder
from stream_mcdc_connectors.kafka.decoding.unreadable import UnreadableGuard
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError, explain
from stream_mcdc_connectors.kafka.logs import log, warn
from stream_mcdc_connectors.kafka.output.outbox import Outbox, OutgoingMessage
from stream_mcdc_connectors.kafka.output.writer import NotWritten, Refused, Writer
from stream_mcdc_connectors.kafka.scoring.scorer import Scorer
from stream_mcdc_connectors.kafka.workers.health import STALLED_SECONDS, Health
from stream_mcdc_connectors.kafka.workers.metrics import Figures, Reporter
from stream_mcdc_connectors.kafka.workers.options import Options

WATCH_SECONDS = 1.0
# Behind a backlog nobody waits for the newest label, and fewer, larger transactions are faster.
BACKLOG_COMMIT_SECONDS = 1.0
MAX_OUTBOX_BYTES = 16 * 2**20
# How many of each partition's latest messages tell whether a topic can be read at all.
N_PROBED = 100
# How many of each partition's last offsets hold its last label, behind the markers of transactions.
N_LAST = 10


@dataclass(frozen=True)
class Parts:
    """The clients and helpers that `job.py` builds for a worker."""

    options: Options
    brokers: Brokers
    reader: Reader
    decoder: Decoder
    outbox: Outbox
    writer: Writer
    figures: Figures
    health: Health


class Work(NamedTuple):
    """Messages, and whether they still have to be learned, written, or both."""

    messages: list[Message]
    learn: bool
    write: bool


class Additions(NamedTuple):
    """What goes into a transaction beside the outbox: messages, and the note on each offset."""

    messages: list[OutgoingMessage]
    note: dict[str, Any]
    snapshot: Sequence[OutgoingMessage] = ()


class Worker(ABC):
    scorer: Scorer

    def __init__(self, parts: Parts) -> None:
        self.options, self.brokers, self.figures = parts.options, parts.brokers, parts.figures
        self.reader, self.decoder = parts.reader, parts.decoder
        self.outbox, self.writer = parts.outbox, parts.writer
        self._health = parts.health
        self.offsets = OffsetTable()
        self.guard = UnreadableGuard(self._has_readable)
        self.since_commit, self._since_watch = Stopwatch(), Stopwatch()
        self._n_queued = 0  # messages read since the outbox was last empty
        self._reporter = Reporter(self.figures)
        self._failing: Stopwatch | None = None
        self._is_first_step = True
        # The checkpoint's time. Messages that are learned again after a crash have their age checked against
        # it, so that the same ones are refused as before the crash.
        self.resumed_from: float | None = None

    @abstractmethod
    def start(self) -> None:
        """Get a model and begin to read."""

    @abstractmethod
    def read(self, limit: int) -> Iterable[Work]:
        """Up to `limit` messages that have arrived, with the reader's positions moved past them."""

    def note_scored(self, batch: Batch) -> None:  # noqa: B027
        """Called once the model has labelled a batch, and perhaps learned it."""

    def save_if_due(self, *, force: bool) -> None:  # noqa: B027
        """Write a checkpoint, if this worker has a model of its own."""

    @abstractmethod
    def additions(self, *, force: bool) -> Additions | None:
        """What the next transaction holds besides the outbox, or None if no transaction is needed."""

    def note_written(self) -> None:  # noqa: B027
        """Called once the last `additions` have been committed."""

    @abstractmethod
    def watch(self) -> None:
        """Check for new partitions, deleted topics and other learners. It is called every second."""

    @abstractmethod
    def rewind(self, failure: NotWritten) -> None:
        """Go back to the group's offsets."""

    @abstractmethod
    def skip_gap(self) -> None:
        """Go on, or stop, now that a partition no longer holds the next offset."""

    @abstractmethod
    def has_read_to_end(self) -> bool:
        """Whether this worker has read all that its partitions held at the start."""

    @abstractmethod
    def can_write(self) -> bool:
        """Whether the broker has accepted this worker as the writer of its partitions."""

    def done(self) -> Offsets:
        """The first unfinished offset of each partition. Another thread may ask."""
        table = self.offsets.copy().items()
        if self.outbox.output is None:
            return {key: marks.learned for key, marks in table}
        return {
            key: min(marks.learned, marks.queued if marks.written == NOTHING else marks.written)
            for key, marks in table
        }

    def warn_of_other_model(self, commits: Iterable[Commit]) -> None:
        """Point out that the output's readers are about to see ids with new meanings."""
        if self.outbox.output is None:
            return
        earlier = {each.note.model_id for each in commits} - {None, self.scorer.model_id}
        if earlier or self._last_writer(self.outbox.output) not in (None, self.scorer.model_id):
            warn(
                "other_model",
                f"The earlier labels in {self.outbox.output!r} came from another model, whose cluster ids "
                "mean other things. Tell them apart by model_id; --snapshots keeps a model without a disk.",
            )

    def _last_writer(self, output: str) -> str | None:
        """The model of the newest label, if the account may read the output."""
        topic = self.brokers.find(output)
        partitions = [(output, index) for index in range(topic.n_partitions if topic else 0)]
        with suppress(KafkaException, msgspec.DecodeError):
            last = last_messages(self.brokers, self.reader.consumer, self.reader.group, partitions, N_LAST)
            if labels := [message for message in last if message.value()]:
                newest = max(labels, key=lambda message: (message.timestamp()[1], message.offset()))
                return msgspec.json.decode(newest.value() or b"", type=dict).get("model_id")
        return None

    def others_are_done(self) -> bool:
        return True

    def finish(self) -> None:
        """Commit all that is done, so that the next start repeats nothing."""
        self.commit(force=True)

    def membership(self) -> object:
        """What the broker checks to tell whether this process may still commit."""
        return self.reader.consumer.consumer_group_metadata()

    def work(self) -> None:
        self.start()
        self._report()
        log("started", "Reading.", topics=list(self.reader.topics), group=self.reader.group)
        while not self.brokers.stopping():
            try:
                self._step()
                self._health.note_turn(is_working=self._failing is None and self.can_write())
                if self.options.exit_at_end and self.has_read_to_end():
                    self._settle_unreadable(at_end=True)
                    if self.others_are_done():
                        self.finish()
                        return
            except OutOfRange:
                self.reader.require_same_topics()
                self.skip_gap()
            except NotWritten as failure:
                self._health.note_turn(is_working=False)
                self.rewind(failure)
        try:
            self.finish()
        except NotWritten as failure:
            warn("not_written", f"The last labels are left for the next start: {failure}")

    def _step(self) -> None:
        self._n_queued = self._n_queued if self.outbox else 0
        self._score(self.read(min(BATCH_MESSAGES, max(self.writer.pacing.limit - self._n_queued, 1))))
        self._settle_unreadable()
        interval = self.options.commit_interval
        if self.reader.is_behind:
            interval = max(interval, BACKLOG_COMMIT_SECONDS)
        is_full = self._n_queued >= self.writer.pacing.limit or self.outbox.n_bytes >= MAX_OUTBOX_BYTES
        if is_full or self._is_first_step or self.since_commit.seconds >= interval:
            self._is_first_step = False
            self.commit()
        if self._since_watch.seconds >= WATCH_SECONDS:
            self.writer.look_again()
            self.watch()
            self._report()
            self._since_watch.reset()

    def _report(self) -> None:
        behind = lag(self.done(), self.reader.last_known_ends())
        self._reporter.update(behind, self.scorer.model)
        # A labeller may have nothing left to write again, as when others have taken its partitions.
        if not (behind or self.offsets.has_unwritten) and self.since_commit.seconds >= STALLED_SECONDS:
            self._failing = None

    def _score(self, work: Iterable[Work]) -> None:
        scorer, outbox = self.scorer, self.outbox
        # Decode everything first, since that can be interrupted. Learning and advancing the offsets cannot.
        decoded = [
            (self.decoder(each.messages, scorer.shapes, self.reader.only_topic), each)
            for each in work
            if each.messages
        ]
        for batch, (messages, learn, write) in decoded:
            labels = write and outbox.output is not None
            outbox.set_aside_unwritable(batch, (not write and self.resumed_from) or time.time())
            answers = scorer.score(batch, learn=learn, scores=labels and outbox.form.score)
            self.note_scored(batch)
            for released in () if self.options.skip_unreadable else self.guard.screen(batch, write=write):
                outbox.add(released)
            if write:
                outbox.add(batch, answers, scorer.model_id, scorer.names)
                self._n_queued += len(messages)
            self.figures.messages_read += len(messages)
            self.figures.records_learned += len(batch.records) if learn else 0
        self.offsets.advance(self.reader.positions | self.guard.firsts)

    def _settle_unreadable(self, *, at_end: bool = False) -> None:
        while (released := self.guard.decide(at_end=at_end)) is not None:
            self.outbox.add(released)
            self.offsets.advance(self.reader.positions | self.guard.firsts)

    def _has_readable(self, topic: str) -> bool:
        batch = self.decoder(self.reader.latest(topic, N_PROBED), self.scorer.shapes)
        self.outbox.set_aside_unwritable(batch, time.time())
        return bool(self.scorer.score(batch, learn=False))

    def commit(self, *, force: bool = False) -> None:
        """Save and write what is done. Whichever step a crash follows, `offsets.py` tells where to go on."""
        # 1. Save the model with its offsets, so that no reader sees an id that a crash could undo.
        self.save_if_due(force=force)
        # 2. Gather what else must go out: events, the snapshot, and a note on who commits.
        additions = self.additions(force=force)
        if additions is None:
            return
        # 3. Write that, the outbox and the group's offsets in one transaction.
        offsets = self.reader.to_commit(self.offsets.column("queued"), **additions.note)
        self.writer.wait_for_quota()
        self.since_commit.reset()
        try:
            self.writer.write(
                self.outbox,
                additions.messages,
                offsets,
                self.reader.consumer,
                self.membership(),
                additions.snapshot,
            )
        except NotWritten as failure:
            self._count_failure(failure)
            raise
        # 4. Count it as written.
        self.offsets.mark_written()
        self.note_written()
        self._reporter.count_written(self.outbox)
        # 5. Begin the next transaction, sized by how long this one took.
        self.writer.pacing.passed(self._n_queued if self.outbox else 0, self.since_commit.seconds)
        self._failing = None
        self.outbox.clear()

    def _count_failure(self, failure: NotWritten) -> None:
        if not isinstance(failure, Refused):
            self.writer.pacing.failed(self._n_queued if self.outbox else 0)
        elif not self.outbox.adapt_to(self.brokers, failure.topic, failure.error.code()):
            raise KafkaConnectorError(explain(failure.error, f"write to {failure.topic!r}"))
        self.outbox.clear()
        self.figures.rewinds += 1
        self._failing = self._failing or Stopwatch()
        problem = self.brokers.settings.redact(explain(failure.error, "commit"))
        if self._failing.seconds >= self.options.outage_timeout:
            raise KafkaConnectorError(f"{problem} That has lasted longer than --outage-timeout.")
        warn("write_failed", problem, next_transaction=self.writer.pacing.limit)
