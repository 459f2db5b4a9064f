"""The one process that owns the model: `run`, which also labels, and `learn`, which publishes it."""

from collections.abc import Iterable
from dataclasses import dataclass

from confluent_kafka import Message

from stream_mcdc_connectors.kafka.client.lookups import place_of
from stream_mcdc_connectors.kafka.client.offsets import Marks, Partition
from stream_mcdc_connectors.kafka.client.ordering import TimeOrder
from stream_mcdc_connectors.kafka.client.reader import Commit
from stream_mcdc_connectors.kafka.clock import Stopped, Stopwatch
from stream_mcdc_connectors.kafka.decoding.batch import Batch
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.logs import log, warn
from stream_mcdc_connectors.kafka.output.outbox import OutgoingMessage, event_message
from stream_mcdc_connectors.kafka.output.writer import NotWritten
from stream_mcdc_connectors.kafka.scoring.scorer import Scorer
from stream_mcdc_connectors.kafka.workers import resume
from stream_mcdc_connectors.kafka.workers.saving import Checkpoints
from stream_mcdc_connectors.kafka.workers.snapshots import Snapshots
from stream_mcdc_connectors.kafka.workers.state import StateDirectory
from stream_mcdc_connectors.kafka.workers.worker import Additions, Parts, Work, Worker

# An idle learner still commits, so that it notices being fenced and its offsets do not expire.
HEARTBEAT_SECONDS = 3.0
# Asking for a group's members means asking every broker.
MEMBERS_SECONDS = 5.0


@dataclass(frozen=True)
class LearnerConfig:
    state: StateDirectory
    saved: resume.Saved | None
    requested: resume.RequestedSettings
    checkpoint_interval: float
    events: str | None
    snapshots: Snapshots | None
    standby: bool = False


class Fenced(KafkaConnectorError):
    """Another learner has taken over."""


class Learner(Worker):
    """Assigns itself every partition. It joins no group, so no slow step can cost it a membership."""

    def __init__(self, parts: Parts, config: LearnerConfig) -> None:
        super().__init__(parts)
        self._events, self._snapshots = config.events, config.snapshots
        saved = self._newest(config)
        model, self._progress = resume.model_to_use(saved, config.requested, self.options, self.reader.group)
        self.scorer = Scorer(model, self._progress, self.options.pipeline)
        self._checkpoints = Checkpoints(
            config.state,
            self.scorer,
            self._progress,
            config.checkpoint_interval,
            keep_events=bool(config.events),
        )
        self._order = TimeOrder(self.reader)
        self._session = resume.new_id()
        self._known_sessions: set[str | None] = {None, self._session}
        self._has_committed = False  # with the present producer
        self._since_members = Stopwatch()
        self.resumed_from = self._progress.saved_at

    def _newest(self, config: LearnerConfig) -> resume.Saved | None:
        if config.snapshots is None:
            return config.saved
        # A replica may have saved a first model and died before it could publish it.
        saved = resume.newest(config.saved, config.snapshots, topic_wins=config.standby)
        if saved is not None and saved is not config.saved:
            if config.saved is not None and config.saved[1].model_id != saved[1].model_id:
                config.state.set_aside(config.saved[1].model_id)
            log("snapshot_adopted", "Going on from the last snapshot.")
        if self.outbox.output is None:
            # The transactional id of `learn` is named after the topic, and keeps other writers out.
            config.snapshots.stop_following()
        else:
            config.snapshots.watch_writers()
        return saved

    def start(self) -> None:
        self._refuse_shared_group()
        labels = self.outbox.output is not None
        self.offsets |= resume.first_offsets(self._progress, self.reader, self.options, labels=labels)
        commits = self.reader.committed(self.reader.partitions)
        self._known_sessions |= {each.note.session for each in commits.values()}
        self.warn_of_other_model(commits.values())
        self._read_from(commits)
        self._ends = self.reader.bounds(self.reader.partitions)[1]
        self.save_if_due(force=True)

    def _read_from(self, commits: dict[Partition, Commit]) -> None:
        """Drop the unwritten labels, and read from the first offset that is not both learned and written."""
        written = self.offsets.column("written") | {key: commit.offset for key, commit in commits.items()}
        ours = [each.note.n_events for each in commits.values() if each.note.model_id == self.scorer.model_id]
        self._checkpoints.forget_events(max(ours, default=0))
        learned, written = self.reader.within_bounds(self.offsets.column("learned"), written)
        for key, marks in self.offsets.items():
            marks.learned, marks.queued, marks.written = learned[key], written[key], written[key]
        self.outbox.clear()
        self._assign()

    def _assign(self) -> None:
        self.guard.clear()
        self._order.read_from({key: min(marks.learned, marks.queued) for key, marks in self.offsets.items()})

    def read(self, limit: int) -> Iterable[Work]:
        positions = self.reader.positions
        is_new = all(
            positions[key] >= max(marks.learned, marks.queued) for key, marks in self.offsets.items()
        )
        messages = self.reader.advance(self._order.take(limit))
        if is_new:
            return [Work(messages, learn=True, write=True)]
        # After a restart some messages are only learned or only written. In a partition they precede the new.
        kinds: dict[tuple[bool, bool], list[Message]] = {
            (True, False): [],
            (False, True): [],
            (True, True): [],
        }
        for message in messages:
            partition, offset = place_of(message)
            marks = self.offsets[partition]
            kinds.get((offset >= marks.learned, offset >= marks.queued), []).append(message)
        return [Work(some, *todo) for todo, some in kinds.items()]

    def note_scored(self, batch: Batch) -> None:
        self._checkpoints.record_events(batch)

    def save_if_due(self, *, force: bool) -> None:
        if force or self._checkpoints.is_due(self.offsets, self.outbox):
            # Offsets read in a recreated topic must never be saved under the old topic's id.
            self._look_for_partitions()
            self._save()

    def _save(self) -> None:
        data = self._checkpoints.save(self.offsets, self.reader, self.outbox)
        # Every label names its model, so `run` publishes one even before it has a cluster.
        if self._snapshots and (self.scorer.model.cluster_ids or self.outbox.output):
            self._snapshots.unpublished = data
        self.figures.checkpoints += 1

    def additions(self, *, force: bool) -> Additions | None:
        messages: list[OutgoingMessage] = []
        if self._events is not None:
            messages += (event_message(self._events, event) for event in self._checkpoints.events_to_write())
        snapshot: list[OutgoingMessage] = []
        if self._snapshots:
            room = self.outbox.limits[self._snapshots.name].room
            snapshot = self._snapshots.to_publish(room, self._session)
        is_idle = self._has_committed and self.since_commit.seconds < HEARTBEAT_SECONDS
        if is_idle and not (force or messages or snapshot or self.outbox):
            return None
        n_events = self._checkpoints.n_saved_events
        note = {"model_id": self.scorer.model_id, "session": self._session, "n_events": n_events}
        return Additions(messages, note, snapshot)

    def can_write(self) -> bool:
        return self._has_committed

    def note_written(self) -> None:
        self._has_committed = True
        self._checkpoints.forget_events(self._checkpoints.n_saved_events or 0)
        if self._snapshots:
            self._snapshots.unpublished = None

    def watch(self) -> None:
        self._look_for_partitions()
        if self._since_members.seconds >= MEMBERS_SECONDS:
            self._refuse_shared_group()
        if self._snapshots and self._snapshots.has_lost_ours():
            warn("snapshot_lost", "The snapshot topic has lost the last snapshot; publishing it again.")
            self.save_if_due(force=True)
        if self._snapshots and self.outbox.output and self._snapshots.has_other_writer(self._session):
            self._stop_if_taken_over()
            raise KafkaConnectorError(
                f"Another job publishes in {self._snapshots.name!r} too. Give each its own --snapshots."
            )

    def _refuse_shared_group(self) -> None:
        # The broker would take this process's offsets, and both sides would label the same records.
        if self.brokers.has_members(self.reader.group):
            raise KafkaConnectorError(
                f"The group {self.reader.group!r} has live members, such as 'kafka label' workers. "
                "Stop them, or pass another --group."
            )
        self._since_members.reset()

    def _look_for_partitions(self) -> None:
        self.reader.look_again()
        added = [partition for partition in self.reader.partitions if partition not in self.offsets]
        gone = [partition for partition in self.offsets if partition[0] not in self.reader.topics]
        for partition in gone:
            del self.offsets[partition]
            self.reader.landmarks.pop(partition, None)
            self._progress.topics.pop(partition[0], None)
        if added:
            self.offsets |= {key: Marks(at, at, at) for key, at in self.reader.bounds(added)[0].items()}
            log("partitions_added", "Reading new partitions.", partitions=added)
        if added or gone:
            self._assign()

    def rewind(self, failure: NotWritten) -> None:
        if failure.fenced:
            raise self._fenced()
        self._look_for_partitions()
        if failure.broken:
            if self.brokers.stopping():
                raise Stopped
            # Opening a producer fences the last one, so first make sure that this one was our own.
            self._stop_if_taken_over()
            self.writer.open()
            self._has_committed = False
        self._read_from(self._stop_if_taken_over())

    def _stop_if_taken_over(self) -> dict[Partition, Commit]:
        """The group's offsets, unless a learner that started later has committed them."""
        commits = self.reader.committed(list(self.offsets))
        if any(each.note.session not in self._known_sessions for each in commits.values()):
            raise self._fenced()
        return commits

    def _fenced(self) -> Fenced:
        return Fenced(
            f"Fenced: another learner has taken over the group {self.reader.group!r}. Only one may run; "
            "pass --standby to both to keep one in reserve, add 'kafka label' workers for speed, or give an "
            "unrelated job its own --group and topics."
        )

    def skip_gap(self) -> None:
        # What was learned before the gap cannot be read again, so it is saved before any error is raised.
        try:
            self.commit(force=True)
        except NotWritten as failure:
            self.rewind(failure)
        self._read_from({})

    def has_read_to_end(self) -> bool:
        return all(self.reader.positions.get(partition, end) >= end for partition, end in self._ends.items())

    def finish(self) -> None:
        self.scorer.selection.warn_of_unmatched()
        super().finish()
        # Save the committed offsets too, because the group's copy expires after a week without use.
        self._save()

    def work(self) -> None:
        unsubscribe = self.scorer.model.subscribe(self._checkpoints.note_event)
        try:
            super().work()
        except Stopped:
            if self._checkpoints.n_saved_events is not None:
                self._save()
                warn("not_written", "Stopped during an outage; the next start writes what is left.")
        finally:
            unsubscribe()
