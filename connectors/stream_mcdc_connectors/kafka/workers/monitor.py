"""Prometheus metrics and health checks, which stay true while the worker's loop is stuck."""

import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import fields, replace
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from typing import Any

from confluent_kafka import OFFSET_END, Consumer, KafkaException

from stream_mcdc_connectors.extras import require
from stream_mcdc_connectors.kafka.client.brokers import CALL_SECONDS
from stream_mcdc_connectors.kafka.client.lookups import listed, partitions_of
from stream_mcdc_connectors.kafka.client.offsets import Offsets, lag
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.logs import log
from stream_mcdc_connectors.kafka.workers.health import Health
from stream_mcdc_connectors.kafka.workers.metrics import Figures

PREFIX = "stream_mcdc_"
SAMPLE_SECONDS = 1.0
RATE_SECONDS = 5.0
# One failed look-up may only mean that a partition is new, or has a new leader.
_FAILURES_TO_REPORT = 2


class Monitor:
    """Measures lag and rate in a thread of its own. `done` gives the first unfinished offsets."""

    def __init__(self, figures: Figures, health: Health) -> None:
        self._figures, self.health = figures, health
        self.done: Callable[[], Offsets] = dict
        self._ends: Offsets = {}
        self._counts = deque([(time.monotonic(), 0)], round(RATE_SECONDS / SAMPLE_SECONDS))

    def current(self) -> Figures:
        then, n_read = self._counts[0]
        rate = (self._figures.messages_read - n_read) / max(time.monotonic() - then, SAMPLE_SECONDS)
        return replace(
            self._figures,
            lag=lag(self.done(), self._ends),
            messages_per_second=round(rate),
            ready=int(self.health.why_unready() is None),
        )

    @contextmanager
    def sampling(self, consumer: Consumer) -> Iterator[None]:
        """Follow the ends of the partitions inside the block, through a consumer that is then closed."""
        is_over = threading.Event()

        def sample() -> None:
            n_failures = 0
            with closing(consumer):
                while not is_over.wait(SAMPLE_SECONDS):
                    self._counts.append((time.monotonic(), self._figures.messages_read))
                    n_failures = 0 if self._look_up_ends(consumer) else n_failures + 1
                    self.health.reaches_input = n_failures < _FAILURES_TO_REPORT

        thread = threading.Thread(target=sample, name="stream-mcdc-lag", daemon=True)
        thread.start()
        try:
            yield
        finally:
            is_over.set()
            thread.join(2 * CALL_SECONDS)

    def _look_up_ends(self, consumer: Consumer) -> bool:
        """Whether every partition answered. One that did not keeps its last known end."""
        asked, found = dict.fromkeys(self.done(), OFFSET_END), []
        with suppress(KafkaException):
            consumer.poll(0)
            found = consumer.offsets_for_times(listed(asked), CALL_SECONDS) if asked else []
        found = [item for item in found if not item.error and item.offset >= 0]
        self._ends = self._ends | dict(
            zip(partitions_of(found), (item.offset for item in found), strict=True)
        )
        missing = asked.keys() - partitions_of(found)
        with suppress(KafkaException):
            for topic in {topic for topic, _ in missing}:
                consumer.list_topics(topic, CALL_SECONDS)
        return not missing


class _Collector:
    def __init__(self, monitor: Monitor, families: Any) -> None:
        self._monitor, self._families = monitor, families

    def collect(self) -> Iterator[Any]:
        figures = self._monitor.current()
        for each in fields(figures):
            family = getattr(self._families, each.metadata["family"])
            yield family(PREFIX + each.name, each.metadata["meaning"], getattr(figures, each.name))


def _handler(monitor: Monitor) -> Any:
    prometheus = require("prometheus_client", "prometheus", "Serving metrics")
    registry = prometheus.CollectorRegistry()
    registry.register(_Collector(monitor, prometheus.metrics_core))
    prometheus.ProcessCollector(registry=registry)
    checks = {"/healthz": monitor.health.why_broken, "/readyz": monitor.health.why_unready}
    metrics_handler: Any = prometheus.MetricsHandler.factory(registry)

    class Handler(metrics_handler):
        timeout = 10  # seconds, for a client that sends nothing

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path.removesuffix("/") == "/metrics":
                super().do_GET()
            elif path not in checks:
                self._answer(HTTPStatus.NOT_FOUND, "The paths are /metrics, /healthz and /readyz.")
            elif problem := checks[path]():
                self._answer(HTTPStatus.SERVICE_UNAVAILABLE, problem)
            else:
                self._answer(HTTPStatus.OK, "ok")

        def _answer(self, status: HTTPStatus, text: str) -> None:
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; charset=utf-8")
            self.end_headers()
            self.wfile.write(f"{text}\n".encode())

    return Handler


class _Server(ThreadingHTTPServer):
    def __init__(self, host: str, port: int, handler: Any) -> None:
        self.address_family, *_, address = socket.getaddrinfo(
            host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )[0]
        super().__init__((str(address[0]), port), handler)

    def handle_error(self, *_: object) -> None:
        """A probe that hangs up early must not put a traceback into the log."""


@contextmanager
def serving(monitor: Monitor, host: str, port: int) -> Iterator[None]:
    """Answer on the port inside the block. Port 0 takes a free one, which the log names."""
    handler = _handler(monitor)
    try:
        server = _Server(host, port, handler)
    except OSError as error:
        raise KafkaConnectorError(
            f"Cannot serve metrics on {host}:{port}: {error.strerror}. "
            "Check --metrics-port and --metrics-host."
        ) from None
    threading.Thread(
        target=server.serve_forever, args=(0.1,), name="stream-mcdc-metrics", daemon=True
    ).start()
    log("metrics", "Serving metrics.", host=server.server_address[0], port=server.server_address[1])
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
