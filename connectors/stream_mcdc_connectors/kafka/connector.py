"""The entry point: checks the settings, makes the parts, and runs a worker until it is told to stop."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from stream_mcdc import StreamMCDC
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.records.picking import DETECT, Picker
from stream_mcdc_connectors.kafka.client.settings import ClientSettings
from stream_mcdc_connectors.kafka.logs import log
from stream_mcdc_connectors.kafka.output.outbox import LabelFormat
from stream_mcdc_connectors.kafka.workers.job import CHECKPOINT_SECONDS, Job, Runner
from stream_mcdc_connectors.kafka.workers.options import Options, check, check_seconds, names
from stream_mcdc_connectors.kafka.workers.resume import RequestedSettings

Names = str | Sequence[str] | None


class Summary(NamedTuple):
    """What one call did.

    Attributes
    ----------
    n_learned, n_labelled, n_dead_letters
        The records learned and labelled, and the messages set aside.
    model
        The model as it was at the end; None if the call was stopped before it had one.
    """

    n_learned: int
    n_labelled: int
    n_dead_letters: int
    model: StreamMCDC | None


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
    validate_json
        Set aside JSON that breaks its schema in the registry.
    plain_text
        Read each message as a line of a log.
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
        Where to serve `/metrics`, `/healthz` and `/readyz`; without a port, nowhere.

    Examples
    --------
    >>> connector = Connector("events", brokers="localhost:9092", exit_at_end=True)
    >>> connector.run(output="labels", snapshots="model").n_labelled  # doctest: +SKIP
    1000
    """

    _stopping: bool = field(default=False, init=False, repr=False)

    def run(
        self,
        *,
        output: str,
        state: str | Path | None = None,
        snapshots: str | None = None,
        standby: bool = False,
        model: StreamMCDC | None = None,
        fields: Names = None,
        ignore: Names = None,
        records: str | None = None,
        with_key: bool | None = None,
        with_headers: Names = None,
        events: str | None = None,
        include_record: bool = False,
        score: bool = False,
        copy_headers: Names = None,
        keep_timestamp: bool = False,
        include_name: bool = False,
        include_known: bool = False,
        checkpoint_interval: float = CHECKPOINT_SECONDS,
    ) -> Summary:
        """Label each record, and then learn it.

        Parameters
        ----------
        output
            Topic for the labels.
        state, snapshots
            The directory and the topic that keep the model. Give either, or both.
        standby
            Elect one leader among the replicas that share `snapshots`, and wait while another leads.
        model
            Where to start if no model is saved. Make it with `background=True`, or labels wait for re-fits.
        fields, ignore
            The only fields that the model sees, and those that it does not.
        records
            The path to the records in a message.
        with_key, with_headers
            Make fields of the message's key, and of the headers that match these names. Like `fields`,
            `ignore` and `records` they are saved with the model, and None keeps what is saved.
        events
            Topic for births, splits, merges and retirements.
        include_record, include_name, score
            Put the record, the cluster's name and the anomaly score into each label.
        include_known
            Say in each label whether the record fits a known cluster.
        copy_headers, keep_timestamp
            Give a label those of its source's headers that match these names, and its Kafka timestamp.
        checkpoint_interval
            Seconds between checkpoints.

        Returns
        -------
        Summary

        Raises
        ------
        KafkaConnectorError
            For trouble with Kafka or the registry.
        InputError
            For a wrong argument, or a state directory that is in use.
        """
        requested = _requested(model, fields, ignore, records, with_key, with_headers)
        copied = names(copy_headers or ())
        form = LabelFormat(include_record, score, copied, keep_timestamp, include_name, include_known)
        return self._do(
            Job(
                True, output, snapshots, events, form, _folder(state), requested, checkpoint_interval, standby
            )
        )

    def learn(
        self,
        *,
        snapshots: str,
        state: str | Path | None = None,
        standby: bool = False,
        model: StreamMCDC | None = None,
        fields: Names = None,
        ignore: Names = None,
        records: str | None = None,
        with_key: bool | None = None,
        with_headers: Names = None,
        events: str | None = None,
        checkpoint_interval: float = CHECKPOINT_SECONDS,
    ) -> Summary:
        """Learn, and publish the model for `label`.

        Parameters
        ----------
        snapshots
            Topic to which each checkpoint is published.
        state, standby, model, fields, ignore, records, with_key, with_headers, events, checkpoint_interval
            As in `run`.

        Returns
        -------
        Summary
        """
        requested = _requested(model, fields, ignore, records, with_key, with_headers)
        return self._do(
            Job(
                True,
                None,
                snapshots,
                events,
                LabelFormat(),
                _folder(state),
                requested,
                checkpoint_interval,
                standby,
            )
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
        include_name: bool = False,
        include_known: bool = False,
    ) -> Summary:
        """Label with the learner's newest model, sharing the partitions with the rest of the group.

        Parameters
        ----------
        snapshots
            Topic to which the learner publishes.
        output, include_record, include_name, include_known, score, copy_headers, keep_timestamp
            As in `run`.

        Returns
        -------
        Summary
        """
        copied = names(copy_headers or ())
        form = LabelFormat(include_record, score, copied, keep_timestamp, include_name, include_known)
        return self._do(Job(False, output, snapshots, form=form))

    def stop(self) -> None:
        """Have the running call, or else the next, checkpoint, commit and return. Safe from any thread."""
        self._stopping = True

    def _do(self, job: Job) -> Summary:
        check(self, job.own_topics(self))
        _check_job(job, self)
        settings = ClientSettings(self.brokers, self.config, self.config_file, self.schema_registry)
        runner = Runner(self, job, settings, lambda: self._stopping)
        try:
            with settings.explaining("go on"), _stopping_on_signals(self.stop):
                runner.run()
        finally:
            self._stopping = False
        figures = runner.figures
        log("stopped", "Stopped.", **figures.totals())
        return Summary(figures.records_learned, figures.labels, figures.dead_letters, runner.model)


def _check_job(job: Job, options: Options) -> None:
    check_seconds("checkpoint_interval", job.checkpoint_interval)
    if job.state is None and job.snapshots is None:
        raise InputError("The model must be kept somewhere. Pass --state DIR, --snapshots TOPIC, or both.")
    if job.standby and job.snapshots is None:
        raise InputError("A standby takes the model over from a topic. Pass --snapshots with --standby.")
    if job.standby and options.at_least_once:
        raise InputError(
            "--standby needs transactions to shut out a former leader. Leave out --at-least-once."
        )


def _folder(state: str | Path | None) -> Path | None:
    return None if state is None else Path(state)


def _requested(
    model: Any, fields: Names, ignore: Names, records: str | None, with_key: bool | None, with_headers: Names
) -> RequestedSettings:
    if model is not None and not isinstance(model, StreamMCDC):
        raise InputError(
            f"The model must be a StreamMCDC, not {type(model).__name__}. Transformers go in `pipeline`, "
            "and StreamMCDC.from_batch continues a batch model."
        )
    if records not in (None, DETECT):
        Picker(records)
    kept, ignored, headers = (
        None if each is None else names(each) for each in (fields, ignore, with_headers)
    )
    return RequestedSettings(model, kept, ignored, records, with_key, headers)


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
