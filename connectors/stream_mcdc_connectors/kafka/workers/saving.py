"""When a learner saves its model, and what of the saved state it has yet to publish."""

import time
from typing import Any

from stream_mcdc_connectors.kafka.client.offsets import OffsetTable
from stream_mcdc_connectors.kafka.client.reader import Reader
from stream_mcdc_connectors.kafka.clock import Stopwatch
from stream_mcdc_connectors.kafka.decoding.batch import Batch
from stream_mcdc_connectors.kafka.logs import log
from stream_mcdc_connectors.kafka.output.outbox import Outbox
from stream_mcdc_connectors.kafka.scoring import checkpoint
from stream_mcdc_connectors.kafka.scoring.checkpoint import Progress, TopicProgress
from stream_mcdc_connectors.kafka.scoring.scorer import Scorer
from stream_mcdc_connectors.kafka.workers.state import StateDirectory

# A change of clusters is published ahead of the schedule, but no more often than this.
MIN_SNAPSHOT_SECONDS = 0.5


class Checkpoints:
    """`n_saved_events` counts the model's events up to the last checkpoint; None before the first."""

    def __init__(
        self, state: StateDirectory, scorer: Scorer, progress: Progress, interval: float, *, keep_events: bool
    ) -> None:
        self._state, self._scorer, self._progress = state, scorer, progress
        self._interval, self._keep_events = interval, keep_events
        self._since_saving = Stopwatch()
        self._saved_fine_ids: set[int] = set()
        self._new_events: list[Any] = []
        self.n_saved_events: int | None = None
        # A cluster that goes can no longer be asked for its name.
        scorer.names.of((), fresh=True)

    def note_event(self, event: Any) -> None:
        """The model calls this while it learns, so the rest waits for `record_events`."""
        self._new_events.append(event)

    def record_events(self, batch: Batch | None = None) -> None:
        """Give each new event its cluster's name, and the time of the message in `batch` that led to it."""
        if not self._new_events:
            return
        events, self._new_events = self._new_events, []
        names = self._scorer.names.of({event.cluster for event in events}, fresh=True)
        times = batch.timestamps if batch else []
        for event in events:
            index = min(max(len(times) - 1 - (self._scorer.model.n_seen - event.n_seen), 0), len(times) - 1)
            self._progress.n_events += 1
            details = event._asdict() | {
                "sequence": self._progress.n_events,
                "model_id": self._scorer.model_id,
                "timestamp": times[index] if times and times[index] > 0 else round(1000 * time.time()),
                "name": names.get(event.cluster),
            }
            log("cluster", f"Cluster {event.cluster}: {event.kind}.", **details)
            if self._keep_events:
                self._progress.events.append(details)

    def events_to_write(self) -> list[dict[str, Any]]:
        return [event for event in self._progress.events if event["sequence"] <= (self.n_saved_events or 0)]

    def forget_events(self, n_written: int) -> None:
        self._progress.events = [event for event in self._progress.events if event["sequence"] > n_written]

    def is_due(self, offsets: OffsetTable, outbox: Outbox) -> bool:
        waited = self._since_saving.seconds
        if waited >= self._interval and offsets.has_unsaved:
            return True
        has_new_events = self._progress.n_events != self.n_saved_events
        if outbox.n_labels:
            # Clusters announce themselves by events. With a fixed k, the finer level under them does not.
            return has_new_events or not outbox.fine_ids <= self._saved_fine_ids
        return has_new_events and waited >= MIN_SNAPSHOT_SECONDS

    def save(self, offsets: OffsetTable, reader: Reader, outbox: Outbox) -> bytes:
        """Write the checkpoint, and return its bytes."""
        self.record_events()
        for name, topic in reader.topics.items():
            keys = sorted(key for key in offsets if key[0] == name)
            self._progress.topics[name] = TopicProgress(
                topic.id,
                [offsets[key].learned for key in keys],
                [offsets[key].written for key in keys],
                [reader.landmarks.get(key) for key in keys] if topic.id is None else [],
            )
        if self._scorer.pipeline is not None:
            self._progress.pipeline = self._scorer.pipeline.saved()
        self._progress.saved_at = time.time()
        data = checkpoint.dumps(self._scorer.model, self._progress)
        self._state.save(data)
        offsets.mark_saved()
        self.n_saved_events = self._progress.n_events
        # Ids come and go, so only so many are remembered; a forgotten one costs one more checkpoint.
        kept = self._saved_fine_ids if len(self._saved_fine_ids) < 100_000 else set()
        self._saved_fine_ids = kept | outbox.fine_ids
        self._since_saving.reset()
        return data
