"""The entry point: checks the settings, makes the parts, and runs a worker until it is told to stop."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from stream_mcdc import StreamMCDC
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.picking import DETECT, Picker
from stream_mcdc_connectors.kafka.client.brokers import Brokers
from stream_mcdc_connectors.kafka.client.reader import Reader
from stream_mcdc_connectors.kafka.client.settings import ClientSettings
from stream_mcdc_connectors.kafka.clock import Patience, Stopped
from stream_mcdc_connectors.kafka.decoding.decoder import Decoder
from stream_mcdc_connectors.kafka.logs import log
from stream_mcdc_connectors.kafka.output.outbox import LabelFormat, Outbox
from stream_mcdc_connectors.kafka.output.writer import Writer
from stream_mcdc_connectors.kafka.workers import metrics
from stream_mcdc_connectors.kafka.workers.labeller import Labeller
from stream_mcdc_connectors.kafka.workers.learner import Learner, LearnerConfig
from stream_mcdc_connectors.kafka.workers.options import Options, check, check_seconds, names
from stream_mcdc_connectors.kafka.workers.resume import RequestedSettings, new_id, newest
from stream_mcdc_connectors.kafka.workers.snapshots import TOPIC_CONFIG, Snapshots
from stream_mcdc_connectors.kafka.workers.state import StateDirectory
from stream_mcdc_connectors.kafka.workers.worker import Parts, Worker
from stream_mcdc_connectors.state import locked

GROUP_PREFIX = "stream-mcdc-"
LEARNER_SUFFIX = "-learn"
CHECKPOINT_SECONDS = 5.0

Names = str | Sequence[str] | None


class Summary(NamedTuple):
    """What one call did. `model` is None if it was stopped before it had one."""

    n_learned: int
    n_labelled: int
    n_dead_letters: int
    model: StreamMCDC | None


class _Job(NamedTuple):
    """What tells `run`, `learn` and `label` apart. A job without `state` only labels."""

    output: str | None = None
    snapshots: str | None = None
    events: str | None = None
    form: LabelFormat = LabelFormat()
    state: Path | None = None
    requested: RequestedSettings = RequestedSettings()
    checkpoint_interval: float = CHECKPOINT_SECONDS


@dataclass
class Connector(Options):
    """Reads records from `topics`, and learns them, labels them, or both.

    `run`, `learn` and `label` block until `stop` is called, SIGTERM or Ctrl-C arrives (in the main thread),
    or, with `exit_at_end`, all that the topics held at the start is done.

    Parameters
    ----------
    topics
        The topic, or topics, to read. A name that starts with ^ is a regular expression.
    brokers
        `host:port`, or several with commas.
    config, config_file
        Any librdkafka settings, as a dict and as a properties file; `STREAM_MCDC_KAFKA_*` variables count
        too. Those that start with `schema.registry.` go to the registry's client, and `oauth_cb` is a
        function that returns an OAUTHBEARER token and its expiry.
    schema_registry
        URL of a Schema Registry, for Avro, Protobuf and JSON Schema. Without it, messages are JSON.
    decoder
        Your own function from a message's bytes to a dict, or to a list of them.
    pipeline
        River transformers that stand before the model. What they learn is saved with it.
    dead_letter
        Topic for messages that cannot be used. Without it they are counted and logged.
    group
        The consumer group; by default `stream-mcdc-` and the name of the output (or snapshot) topic.
        `learn` adds `-learn` to it, so that it can share its settings with the labellers.
    start
        Where to begin in a topic for which nothing is saved.
    allow_gaps
        Go on, with a warning, when offsets have expired or a topic was recreated.
    skip_unreadable
        Set messages aside even if none in their topic can be read.
    forward_tombstones
        Write a tombstone to the output under the same key. Otherwise it is a dead letter.
    at_least_once
        Use no transactions. The model still counts each record once; a crash may repeat labels.
    exit_at_end
        Return at the end of what the topics held at the start.
    commit_interval
        Seconds between writes, unless there is a backlog.
    connect_timeout, outage_timeout
        Seconds to wait for the cluster at the start, and for it or the registry later on.
    metrics_port, metrics_host
        Where to serve Prometheus metrics; without a port, nowhere.
    """

    _stopping: bool = field(default=False, init=False, repr=False)

    def run(
        self,
        *,
        output: str,
        state: str | Path,
        model: StreamMCDC | None = None,
        fields: Names = None,
        ignore: Names = None,
        records: str | None = None,
        events: str | None = None,
        include_record: bool = False,
        score: bool = False,
        copy_headers: Names = None,
        keep_timestamp: bool = False,
        checkpoint_interval: float = CHECKPOINT_SECONDS,
    ) -> Summary:
        """Label each record into the topic `output`, then learn it.

        The directory `state` holds the checkpoint, renewed every `checkpoint_interval` seconds; `model` is
        where to start if it has none. `records` is the path to the records in a message, and the model sees
        only their `fields`, and not `ignore`; all three are saved, and None keeps the saved ones. Births,
        splits, merges and retirements go to the topic `events`.

        A label gets the whole record with `include_record`, and its anomaly score with `score`. It carries
        the source's headers that match `copy_headers`, and with `keep_timestamp` its Kafka timestamp.
        """
        requested = _requested(model, fields, ignore, records)
        form = LabelFormat(include_record, score, names(copy_headers or ()), keep_timestamp)
        return self._do(_Job(output, None, events, form, Path(state), requested, checkpoint_interval))

    def learn(
        self,
        *,
        snapshots: str,
        state: str | Path,
        model: StreamMCDC | None = None,
        fields: Names = None,
        ignore: Names = None,
        records: str | None = None,
        events: str | None = None,
        checkpoint_interval: float = CHECKPOINT_SECONDS,
    ) -> Summary:
        """Learn, and publish each checkpoint to the topic `snapshots`. The rest is as in `run`."""
        requested = _requested(model, fields, ignore, records)
        return self._do(
            _Job(None, snapshots, events, LabelFormat(), Path(state), requested, checkpoint_interval)
        )

    def label(
        self,
        *,
        snapshots: str,
        output: str,
        include_record: bool = False,
        score: bool = False,
        copy_headers: Names = None,
        keep_timestamp: bool = False,
    ) -> Summary:
        """Label with the newest model in `snapshots`, sharing the partitions with the rest of the group."""
        form = LabelFormat(include_record, score, names(copy_headers or ()), keep_timestamp)
        return self._do(_Job(output, snapshots, form=form))

    def stop(self) -> None:
        """Have the running call, or else the next, checkpoint, commit and return. Safe from any thread."""
        self._stopping = True

    def _own_topics(self, job: _Job) -> list[str]:
        return [
            name for name in (job.output, job.snapshots, job.events, self.dead_letter) if name is not None
        ]

    def _do(self, job: _Job) -> Summary:
        check(self, self._own_topics(job))
        check_seconds("checkpoint_interval", job.checkpoint_interval)
        settings = ClientSettings(self.brokers, self.config, self.config_file, self.schema_registry)
        figures, worker = metrics.Figures(), None
        try:
            with (
                settings.explaining("go on"),
                _stopping_on_signals(self.stop),
                ExitStack() as stack,
                suppress(Stopped),
            ):
                worker = self._worker(job, settings, figures, stack)
                worker.work()
        finally:
            self._stopping = False
        log("stopped", "Stopped.", **figures.totals())
        model = worker.scorer.model if worker else None
        return Summary(figures.records_learned, figures.labels, figures.dead_letters, model)

    def _worker(
        self, job: _Job, settings: ClientSettings, figures: metrics.Figures, stack: ExitStack
    ) -> Worker:
        # 1. What can fail on this machine.
        state = None
        if job.state is not None:
            stack.enter_context(locked(job.state))
            state = StateDirectory(job.state)
        saved = state.load() if state else None
        decoder = Decoder(
            settings,
            self.decoder,
            keep_originals=job.form.include_record,
            keep_tombstones=self.forward_tombstones,
            patience=Patience(self.outage_timeout, lambda: self._stopping),
        )
        if self.metrics_port is not None:
            stack.enter_context(metrics.serving(figures, self.metrics_host, self.metrics_port))
        # 2. The topics, and whether the snapshots are of this model: a mistake must not fence a learner.
        brokers = Brokers(settings, lambda: self._stopping, self.connect_timeout, self.outage_timeout)
        group, transactional_id = self._identity(job, settings)
        reader = Reader(
            brokers, names(self.topics), group, allow_gaps=self.allow_gaps, own=self._own_topics(job)
        )
        stack.enter_context(closing(reader.consumer))
        reader.check_group()
        snapshots = None
        if job.snapshots is not None:
            if state:
                brokers.create([job.snapshots], 1, TOPIC_CONFIG)
            snapshots = stack.enter_context(closing(Snapshots(brokers, job.snapshots, group)))
            if state:
                newest(saved, snapshots)
        # 3. The producer. From here on no earlier learner can write, so what is read next is final.
        written = [job.output, job.events, self.dead_letter, job.snapshots if state else None]
        writer = Writer(brokers, list(filter(None, written)), transactional_id)
        stack.enter_context(closing(writer))
        outbox = Outbox(job.output, self.dead_letter, settings.max_message_bytes, job.form)
        parts = Parts(self, brokers, reader, decoder, outbox, writer, figures)
        if state is not None:
            config = LearnerConfig(
                state, saved, job.requested, job.checkpoint_interval, job.events, snapshots
            )
            return Learner(parts, config)
        assert snapshots is not None
        return stack.enter_context(closing(Labeller(parts, snapshots)))

    def _identity(self, job: _Job, settings: ClientSettings) -> tuple[str, str | None]:
        """The group and the transactional id. A learner's id is fixed, so that a second one fences it."""
        default = f"{GROUP_PREFIX}{job.output or job.snapshots}"
        group = self.group or settings.group or default
        if job.state is None:
            name = f"{settings.transactional_id or group}-{new_id()}"
        elif job.output is None:
            # Two learners collide in the snapshot topic, whatever their groups.
            group, name = group + LEARNER_SUFFIX, settings.transactional_id or default + LEARNER_SUFFIX
        else:
            name = settings.transactional_id or group
        return group, None if self.at_least_once else name


def _requested(model: Any, fields: Names, ignore: Names, records: str | None) -> RequestedSettings:
    if model is not None and not isinstance(model, StreamMCDC):
        raise InputError(
            f"The model must be a StreamMCDC, not {type(model).__name__}. Transformers go in `pipeline`, "
            "and StreamMCDC.from_batch continues a batch model."
        )
    if records not in (None, DETECT):
        Picker(records)
    return RequestedSettings(
        model, None if fields is None else names(fields), None if ignore is None else names(ignore), records
    )


@contextmanager
def _stopping_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """A handler that raised inside `consume` would lose a batch. A second Ctrl-C acts as it did before."""
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main}
    before = {number: handler for number, handler in before.items() if handler not in (None, signal.SIG_IGN)}

    def on_signal(number: int, _: object) -> None:
        stop()
        if number == signal.SIGINT:
            signal.signal(number, before[signal.SIGINT])

    for number in before:
        signal.signal(number, on_signal)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
