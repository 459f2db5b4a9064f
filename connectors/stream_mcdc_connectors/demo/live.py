"""Feed the fleet into Kafka, run the connector on it, and show what comes back."""

import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from typing import Any

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Producer
from rich.console import Console
from rich.live import Live

from stream_mcdc_connectors.demo.board import Board
from stream_mcdc_connectors.demo.fleet import ARRIVES_AT, reports
from stream_mcdc_connectors.kafka import Connector, KafkaConnectorError
from stream_mcdc_connectors.kafka.client.brokers import Brokers
from stream_mcdc_connectors.kafka.client.lookups import listed
from stream_mcdc_connectors.kafka.client.reader import BATCH_MESSAGES, POLL_SECONDS
from stream_mcdc_connectors.kafka.client.settings import ClientSettings
from stream_mcdc_connectors.kafka.clock import CONNECT_SECONDS
from stream_mcdc_connectors.kafka.workers.resume import new_id

N_REPORTS = 12_000
N_PARTITIONS = 4
# The embedded broker drops all but its last few megabytes, so the fleet never gets far ahead.
MAX_UNLABELLED = 1000
REDRAW_SECONDS = 0.25


@contextmanager
def embedded_broker() -> Iterator[str]:
    """The address of librdkafka's own mock broker, which listens on loopback while its client lives."""
    with Producer({"test.mock.num.brokers": 1, "log_level": 0}) as host:
        broker = next(iter(host.list_topics(timeout=CONNECT_SECONDS).brokers.values()))
        yield f"{broker.host}:{broker.port}"


class _Audience:
    """Stands at both ends of the connector: sends the reports and reads the labels."""

    def __init__(self, brokers: Brokers, source: str, labels: str, duration: float) -> None:
        self.board, self.over = Board(N_REPORTS), threading.Event()
        self._source, self._rate = source, N_REPORTS / duration
        self._reports, self._n_sent = reports(N_REPORTS), 0
        self._failures: list[str] = []
        self._producer = brokers.settings.producer(None, {})
        n_partitions = brokers.require(labels, "Let this account create topics.").n_partitions
        self._consumer = brokers.settings.consumer(labels)
        self._consumer.assign(listed({(labels, index): OFFSET_BEGINNING for index in range(n_partitions)}))

    def watch(self, console: Console) -> None:
        board, shown, drawn = self.board, False, 0.0
        last, allowance = time.monotonic(), 0.0
        with closing(self._consumer), Live(board, console=console, auto_refresh=False) as live:
            while board.n_labels < N_REPORTS and not self.over.is_set():
                # Time spent waiting for the connector is not made up for in a rush.
                now = time.monotonic()
                allowance = min(allowance + (now - last) * self._rate, board.n_labels + MAX_UNLABELLED)
                last = now
                self._send(int(allowance) - self._n_sent)
                for message in self._consumer.consume(BATCH_MESSAGES, POLL_SECONDS):
                    if not message.error():
                        board.add(msgspec.json.decode(message.value() or b""))
                if now - drawn >= REDRAW_SECONDS:
                    drawn = now
                    live.refresh()
                # A log cannot be redrawn, so it gets the groups once before the new GPU model too.
                if not (console.is_terminal or shown) and self._n_sent >= N_REPORTS * ARRIVES_AT:
                    shown = True
                    console.print(board, "")

    def _send(self, count: int) -> None:
        for report in islice(self._reports, count):
            value = msgspec.json.encode(report)
            self._producer.produce(self._source, value, report["node"], on_delivery=self._delivered)
            self._n_sent += 1
        self._producer.poll(0)
        if self._failures:
            raise KafkaConnectorError(f"Cannot write to {self._source!r}: {self._failures[0]}")

    def _delivered(self, error: Any, _: object) -> None:
        if error:
            self._failures.append(error.str())


def show(
    connection: dict[str, Any], timeouts: dict[str, Any], duration: float, *, at_least_once: bool
) -> None:
    """Run the demo on the cluster that `connection` names, or on the embedded broker if it names none."""
    console = Console(markup=False, highlight=False)
    with ExitStack() as stack:
        if any(connection.values()):
            settings = ClientSettings(**connection)
            where = f"Kafka at {settings.brokers}"
        else:
            # Its transactions only appear to work, and it knows nothing of a real cluster's login.
            at_least_once = True
            address = stack.enter_context(embedded_broker())
            connection = {"brokers": address, "config": {"security.protocol": "plaintext"}}
            settings, where = ClientSettings(**connection), "an embedded Kafka broker"
        prefix = f"stream-mcdc-demo-{new_id()}"
        source, labels = f"{prefix}-nodes", f"{prefix}-labels"
        connector = Connector(source, group=labels, at_least_once=at_least_once, **connection, **timeouts)
        stack.enter_context(settings.explaining("run the demo"))
        brokers = Brokers(settings, **timeouts)
        brokers.create([source, labels], N_PARTITIONS)
        stack.callback(brokers.delete, [source, labels])
        audience = _Audience(brokers, source, labels, duration)
        console.print(f"Compute nodes report to {where}.")
        console.print("The connector is told nothing about them, not even how many kinds there are.\n")
        state = stack.enter_context(tempfile.TemporaryDirectory(prefix="stream-mcdc-demo-"))
        watching = stack.enter_context(ThreadPoolExecutor(1)).submit(audience.watch, console)
        watching.add_done_callback(lambda _: connector.stop())
        stack.callback(audience.over.set)
        connector.run(output=labels, state=state, ignore="node", include_record=True)
    with settings.explaining("run the demo"):
        watching.result()
    # Only on a terminal does the last board end its line.
    console.line(1 if console.is_terminal else 2)
    console.print("On your own topics:")
    console.print("  stream-mcdc kafka run --brokers B --input T --output T --state DIR", soft_wrap=True)
