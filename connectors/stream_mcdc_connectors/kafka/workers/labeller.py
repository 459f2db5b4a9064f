"""A member of a consumer group that labels with the learner's newest snapshot, and has no state to lose."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from stream_mcdc_connectors.kafka.client.brokers import CALL_SECONDS
from stream_mcdc_connectors.kafka.client.lookups import listed, partitions_of
from stream_mcdc_connectors.kafka.client.offsets import NOTHING, Marks, Offsets, Partition
from stream_mcdc_connectors.kafka.client.reader import OutOfRange
from stream_mcdc_connectors.kafka.clock import PAUSE_SECONDS, Stopwatch
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.logs import log, warn
from stream_mcdc_connectors.kafka.output.writer import NotWritten
from stream_mcdc_connectors.kafka.scoring.scorer import Scorer
from stream_mcdc_connectors.kafka.workers.snapshots import Snapshots
from stream_mcdc_connectors.kafka.workers.worker import WATCH_SECONDS, Additions, Parts, Work, Worker

_SEEK_SECONDS = 1.0
_ASK_GROUP_SECONDS = 0.25

Callback = Callable[[Consumer, list[TopicPartition]], None]


class Labeller(Worker):
    def __init__(self, parts: Parts, snapshots: Snapshots) -> None:
        super().__init__(parts)
        self._snapshots = snapshots
        self._rebalanced = False
        self._failure: Exception | None = None
        self._since_asking = Stopwatch()
        self._working = self._is_member = False
        # The model is loaded before joining, so that the group never waits for a newcomer.
        self.scorer = self._first_model()

    def _first_model(self) -> Scorer:
        scorer, waiting = self._open(self._snapshots.latest()), Stopwatch()
        if scorer is None:
            warn("waiting", f"Waiting for 'kafka learn' to publish a model in {self._snapshots.name!r}.")
        since_watch = Stopwatch()
        while scorer is None:
            if self.options.exit_at_end and waiting.seconds >= self.options.connect_timeout:
                raise KafkaConnectorError(
                    f"The topic {self._snapshots.name!r} holds no model. Run 'stream-mcdc kafka learn' first."
                )
            self.brokers.pause()
            scorer = self._open(self._snapshots.newer())
            if scorer is None and since_watch.seconds >= WATCH_SECONDS:
                since_watch.reset()
                scorer = self._open(self._snapshots.latest()) if self._snapshots.replaced() else None
        return scorer

    def _open(self, data: bytes | None) -> Scorer | None:
        """A snapshot's model, if it has clusters to label with."""
        if data is None:
            return None
        model, progress = self._snapshots.open(data)
        return Scorer(model, progress, self.options.pipeline) if model.cluster_ids else None

    def _adopt(self, data: bytes | None) -> None:
        if (newer := self._open(data)) is None:
            return
        known, self.scorer = self.scorer, newer
        if known.model_id != self.scorer.model_id:
            warn("other_model", "The snapshots now come from another model, whose ids mean other things.")
            return
        self.scorer.shapes.fill_from(known.shapes)
        if known.selection.same_as(self.scorer.selection):
            self.scorer.selection = known.selection

    def start(self) -> None:
        # The first call may compile the kernels, which takes longer than a group waits.
        self.scorer.model.label_many([{}])
        self._firsts, self._ends = self.reader.bounds(self.reader.partitions)
        self.warn_of_other_model(())
        self._working = True
        self._subscribe()

    def _subscribe(self) -> None:
        self._subscribed = set(self.reader.topics)
        if not self._subscribed:
            return
        self.reader.consumer.subscribe(
            list(self.reader.topics),
            on_assign=self._callback(self._take),
            on_revoke=self._callback(self._hand_over),
            on_lost=self._callback(self._drop),
        )

    def _callback(self, action: Callable[[list[Partition]], None]) -> Callback:
        def call(_: Consumer, items: list[TopicPartition]) -> None:
            self._rebalanced = True
            # The client would swallow an error, or leave the rebalance half done.
            try:
                if self._working:
                    action(partitions_of(items))
            except Exception as failure:
                if self._failure is None or not isinstance(failure, NotWritten):
                    self._failure = failure

        return call

    def _go_to_committed(self, partitions: list[Partition]) -> Offsets:
        """Set the partitions' marks and positions to where the group has got."""
        partitions = [key for key in partitions if key[0] in self.reader.topics]
        written = {key: marks.written for key, marks in self.offsets.items() if marks.written != NOTHING}
        written |= {key: commit.offset for key, commit in self.reader.committed(partitions).items()}
        firsts = self.reader.bounds(partitions)[0]
        # A partition added since the start is read from its beginning, whatever `start` says.
        starts = firsts | (self._ends if self.options.start == "latest" else {})
        [offsets] = self.reader.within_bounds({key: written.get(key, starts[key]) for key in partitions})
        self.offsets |= {key: Marks(at, at, written.get(key, NOTHING)) for key, at in offsets.items()}
        self.reader.positions |= offsets
        return offsets

    def _take(self, partitions: list[Partition]) -> None:
        offsets = self._go_to_committed(partitions)
        self._is_member = True
        consumer = self.reader.consumer
        (consumer.incremental_assign if self.brokers.settings.cooperative else consumer.assign)(
            listed(offsets)
        )
        if partitions:
            log("assigned", "Took partitions.", partitions=partitions)

    def _hand_over(self, partitions: list[Partition]) -> None:
        try:
            if self._failure is None:
                self.commit()
        finally:
            self._release(partitions)
        log("revoked", "Handed partitions over.", partitions=partitions)

    def _drop(self, partitions: list[Partition]) -> None:
        """Others may own these by now, so what was scored but not written is given up."""
        self._release(partitions)
        self.outbox.clear()
        warn("lost", "The group has moved on without this worker; joining it again.", partitions=partitions)
        raise NotWritten(KafkaError(KafkaError._ASSIGNMENT_LOST))

    def _release(self, partitions: list[Partition]) -> None:
        # What the guard holds back is read again, by whoever has its partition from now on.
        self.reader.positions |= self.guard.firsts
        self.guard.clear()
        for partition in partitions:
            for each in (self.reader.positions, self.reader.landmarks, self.offsets):
                each.pop(partition, None)

    def read(self, limit: int) -> Iterable[Work]:
        self._adopt(self._snapshots.newer())
        self._rebalanced = False
        fetched = self.reader.fetch(limit)
        failure, self._failure = self._failure, None
        if failure is not None:
            # The client reports a fatal error only once, and it may be why the partitions were lost.
            with suppress(OutOfRange):
                self.reader.raise_errors(fetched)
            raise failure
        if self._rebalanced:
            # Messages fetched around a rebalance may be of the old assignment or the new; read them again.
            self.reader.raise_errors(fetched)
            self._seek()
            return []
        return [Work(self.reader.advance(fetched), learn=False, write=True)]

    def _seek(self) -> None:
        waiting = Stopwatch()
        for position in listed(self.reader.positions):
            while not self._try_seek(position):
                if waiting.seconds >= _SEEK_SECONDS:
                    self._rejoin()
                    return
                time.sleep(PAUSE_SECONDS)

    def _try_seek(self, position: TopicPartition) -> bool:
        """The client refuses until it has begun to fetch the partition."""
        with suppress(KafkaException):
            self.reader.consumer.seek(position)
            return True
        return False

    def _rejoin(self) -> None:
        """Give up every partition, unwritten labels included, and take an assignment afresh."""
        self.outbox.clear()
        self._release(list(self.reader.positions))
        self.reader.consumer.unsubscribe()
        self._subscribe()

    def additions(self, *, force: bool) -> Additions | None:
        return Additions([], {"model_id": self.scorer.model_id}) if self.offsets.has_unwritten else None

    def membership(self) -> object:
        membership = super().membership()
        # A client that has lost its place forgets its member id before it calls back, and the broker
        # checks nothing of a transaction that names no member.
        if not self.reader.consumer.memberid():
            raise NotWritten(KafkaError(KafkaError._ASSIGNMENT_LOST))
        return membership

    def can_write(self) -> bool:
        return self._is_member

    def watch(self) -> None:
        self._is_member = bool(self.reader.consumer.memberid())
        self._look_for_partitions()
        if self._snapshots.replaced():
            self._adopt(self._snapshots.latest())

    def _look_for_partitions(self) -> None:
        has_changed = self.reader.look_again()
        if set(self.reader.topics) != self._subscribed:
            self._release([key for key in self.offsets if key[0] not in self.reader.topics])
            # Labels of a deleted topic cannot be made again, so they go out before rejoining.
            self.commit()
            self._rejoin()
        elif has_changed:
            # Fresh metadata makes the group rebalance now, and not minutes later.
            self.brokers.retry(
                "look up topics", partial(self.reader.consumer.list_topics, None, CALL_SECONDS)
            )

    def rewind(self, failure: NotWritten) -> None:
        if failure.broken:
            self.writer.open()
        self.outbox.clear()
        self.guard.clear()
        self._go_to_committed(list(self.offsets))
        self._seek()

    def skip_gap(self) -> None:
        try:
            self._look_for_partitions()
            self.commit()
        except NotWritten as failure:
            self.rewind(failure)
        self.reader.within_bounds(self.reader.positions)
        self._rejoin()

    def has_read_to_end(self) -> bool:
        return all(offset >= self._ends.get(key, 0) for key, offset in self.reader.positions.items())

    def others_are_done(self) -> bool:
        """Workers stay until the whole group is done, so that one who dies leaves no partition behind."""
        theirs = (key for key in self._ends if key not in self.offsets and key[0] in self.reader.topics)
        others = [key for key in theirs if self._firsts[key] < self._ends[key]]
        if not others:
            return True
        if self._since_asking.seconds < _ASK_GROUP_SECONDS:
            return False
        self.commit()
        commits = self.reader.committed(others)
        self._since_asking.reset()
        return all(key in commits and commits[key].offset >= self._ends[key] for key in others)

    def close(self) -> None:
        """Leaving the group calls back once more, when nothing may be written any longer."""
        self._working = False
