"""What a worker has done so far, for the log and for Prometheus."""

import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from stream_mcdc import StreamMCDC
from stream_mcdc_connectors.kafka.clock import Stopwatch
from stream_mcdc_connectors.kafka.logs import log, warn
from stream_mcdc_connectors.kafka.output.outbox import Outbox

REPORT_SECONDS = 10.0
REFUSALS_LOGGED_PER_REPORT = 10


def _counter(meaning: str) -> Any:
    return field(default=0, metadata={"family": "CounterMetricFamily", "meaning": meaning})


def _gauge(meaning: str) -> Any:
    return field(default=0, metadata={"family": "GaugeMetricFamily", "meaning": meaning})


@dataclass
class Figures:
    messages_read: int = _counter("Messages read, those read again after a rewind included.")
    records_learned: int = _counter("Records that this process has learned.")
    labels: int = _counter("Labels that this process has committed.")
    dead_letters: int = _counter("Messages that could not be used.")
    rewinds: int = _counter("Writes that failed, after which the input was read again.")
    checkpoints: int = _counter("Checkpoints written.")
    refits: int = _counter("Full re-fits in the model's life.")
    messages_per_second: int = _gauge("Messages read a second, lately.")
    lag: int = _gauge("Offsets not yet labelled or learned, over this process's partitions.")
    last_commit_timestamp_seconds: float = _gauge("When the last commit ended; 0 before the first.")
    ready: int = _gauge("1 if /readyz answers 200, and otherwise 0.")
    leader: int = _gauge("1 if this process owns the model; 0 for a standby or a labeller.")
    clusters: int = _gauge("Clusters in the model.")
    model_version: int = _gauge("Version of the model.")
    model_records: int = _gauge("Records learned in the model's life.")

    def totals(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in ("records_learned", "labels", "dead_letters")}


class Reporter:
    """Keeps the figures current, and tells the log of progress and of some dead letters."""

    def __init__(self, figures: Figures) -> None:
        self._figures = figures
        self._since_update, self._since_report = Stopwatch(), Stopwatch()
        self._read_at_update = self._read_at_report = figures.messages_read
        self._n_refusals_logged = 0

    def count_written(self, outbox: Outbox) -> None:
        self._figures.last_commit_timestamp_seconds = round(time.time(), 3)
        self._figures.labels += outbox.n_labels
        self._figures.dead_letters += len(outbox.refused)
        for message, reason, _ in outbox.refused[: REFUSALS_LOGGED_PER_REPORT - self._n_refusals_logged]:
            self._n_refusals_logged += 1
            where = {"topic": message.topic(), "partition": message.partition(), "offset": message.offset()}
            warn("dead_letter", reason, **where)

    def update(self, lag: int, model: StreamMCDC) -> None:
        figures = self._figures
        n_read, self._read_at_update = figures.messages_read - self._read_at_update, figures.messages_read
        figures.messages_per_second, figures.lag = round(n_read / self._since_update.seconds), lag
        self._since_update.reset()
        figures.clusters, figures.refits = len(model.cluster_ids), model.n_refits
        figures.model_version, figures.model_records = model.version, model.n_seen
        if self._since_report.seconds >= REPORT_SECONDS:
            if figures.messages_read > self._read_at_report:
                log("progress", "Working.", **asdict(replace(figures, ready=1)))
            self._read_at_report, self._n_refusals_logged = figures.messages_read, 0
            self._since_report.reset()
