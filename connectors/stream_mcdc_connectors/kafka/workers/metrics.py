"""What a worker has done so far, for the log and for Prometheus."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from stream_mcdc import StreamMCDC
from stream_mcdc_connectors.extras import require
from stream_mcdc_connectors.kafka.clock import Stopwatch
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.logs import log, warn
from stream_mcdc_connectors.kafka.output.outbox import Outbox

PREFIX = "stream_mcdc_"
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
    lag: int = _gauge("Offsets not yet read, over this process's partitions.")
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
        self._read_at_update = self._read_at_report = self._n_refusals_logged = 0

    def count_written(self, outbox: Outbox) -> None:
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
                log("progress", "Working.", **asdict(figures))
            self._read_at_report, self._n_refusals_logged = figures.messages_read, 0
            self._since_report.reset()


class _Collector:
    def __init__(self, figures: Figures, families: Any) -> None:
        self._figures, self._families = figures, families

    def collect(self) -> Iterator[Any]:
        for each in fields(self._figures):
            family = getattr(self._families, each.metadata["family"])
            yield family(PREFIX + each.name, each.metadata["meaning"], getattr(self._figures, each.name))


@contextmanager
def serving(figures: Figures, host: str, port: int) -> Iterator[None]:
    """Answer Prometheus inside the block. Port 0 takes a free one, which the log names."""
    prometheus = require("prometheus_client", "prometheus", "Serving metrics")
    registry = prometheus.CollectorRegistry()
    registry.register(_Collector(figures, prometheus.metrics_core))
    prometheus.ProcessCollector(registry=registry)
    try:
        server, thread = prometheus.start_http_server(port, host, registry)
    except OSError as error:
        raise KafkaConnectorError(
            f"Cannot serve metrics on {host}:{port}: {error.strerror}. "
            "Check --metrics-port and --metrics-host."
        ) from None
    log("metrics", "Serving metrics.", host=server.server_address[0], port=server.server_address[1])
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
        thread.join()
