"""`stream-mcdc kafka run | learn | label`."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_mcdc_connectors.cli.kafka_options import Connection, Decoding, Logging, Operation, seconds, topic
from stream_mcdc_connectors.cli.options import Columns, Learning, given, grouped

if TYPE_CHECKING:
    from stream_mcdc_connectors.kafka import Connector

Inputs = Annotated[
    list[str], topic("--input", "Topic to read, or ^PATTERN. Repeat it, or use commas, for more.")
]
Output = Annotated[str, topic("--output", "Topic for the labels.")]
Snapshots = Annotated[str, topic("--snapshots", "Topic through which the learner hands over its model.")]


@dataclass(frozen=True)
class Labelling:
    """What labels carry beyond the usual fields."""

    include_record: Annotated[
        bool, typer.Option("--include-record", help="Put the whole record into its label.")
    ] = False
    score: Annotated[bool, typer.Option("--score", help="Put the record's anomaly score into its label.")] = (
        False
    )
    include_name: Annotated[
        bool, typer.Option("--include-name", help="Put the cluster's name into each label.")
    ] = False
    include_known: Annotated[
        bool,
        typer.Option("--include-known", help="Say in each label whether the record fits a known cluster."),
    ] = False
    copy_headers: Annotated[
        list[str] | None,
        typer.Option(
            "--copy-header", metavar="NAME", help="Copy this header; * is any text. Repeat it for more."
        ),
    ] = None
    keep_timestamp: Annotated[
        bool, typer.Option("--keep-timestamp", help="Give a label its source's Kafka timestamp.")
    ] = False


@dataclass(frozen=True)
class Keeping:
    """What the process that owns the model is told."""

    state: Annotated[
        Path | None,
        typer.Option(
            "--state", metavar="DIR", help="Directory for the checkpoint; optional with --snapshots."
        ),
    ] = None
    standby: Annotated[
        bool,
        typer.Option("--standby", help="Let replicas elect one leader; another takes over if it dies."),
    ] = False
    model_path: Annotated[
        Path | None,
        typer.Option(
            "--model", metavar="PATH", help="Start from this saved model if there is no checkpoint."
        ),
    ] = None
    fields: Annotated[
        list[str] | None,
        typer.Option("--field", metavar="NAME", help="Cluster by these fields only. Repeat it for more."),
    ] = None
    records: Annotated[
        str | None,
        typer.Option(
            "--records",
            metavar="PATH",
            help="Where the records are in each message, such as data.items; . is the whole message.",
            show_default="detected",
        ),
    ] = None
    with_key: Annotated[
        bool | None,
        typer.Option("--with-key/--without-key", help="Cluster by the message's key too, as the field _key."),
    ] = None
    with_headers: Annotated[
        list[str] | None,
        typer.Option(
            "--with-header",
            metavar="NAME",
            help="Cluster by this header too, as the field _headers.NAME; * is any text. Repeat it for more.",
        ),
    ] = None
    events: Annotated[str | None, topic("--events", "Topic for births, splits, merges and retirements.")] = (
        None
    )
    checkpoint_interval: Annotated[
        float | None, seconds("--checkpoint-interval", "Time between checkpoints.", "5")
    ] = None

    def settings(self, learning: Learning, columns: Columns, plain_text: bool) -> dict[str, Any]:
        from stream_mcdc_connectors.cli.notes import open_with_notes
        from stream_mcdc_connectors.state import CHECKPOINT_NAME

        saved, records = None, self.records
        if self.model_path is not None:
            saved, notes = open_with_notes(self.model_path, light=False)
            if records is None and not (self.state and (self.state / CHECKPOINT_NAME).exists()):
                records = notes.flags.records
        return given(
            state=self.state,
            standby=self.standby,
            model=self._first_model(saved, learning, columns, plain_text),
            fields=self.fields,
            ignore=columns.ignore,
            records=records,
            with_key=self.with_key,
            with_headers=self.with_headers,
            events=self.events,
            checkpoint_interval=self.checkpoint_interval,
        )

    def _first_model(self, saved: Any, learning: Learning, columns: Columns, plain_text: bool) -> Any:
        from stream_mcdc import StreamMCDC
        from stream_mcdc.errors import InputError
        from stream_mcdc_connectors.files.records.log_lines import MESSAGE

        # The connector drops ignored fields itself, with all that is nested in them.
        by_column = {name: value for name, value in columns.settings().items() if name != "ignore"}
        if saved is None:
            if plain_text and MESSAGE not in columns.named:
                by_column["text"] = (*by_column.get("text", ()), MESSAGE)
            return StreamMCDC(background=True, **learning.settings(), **by_column)
        is_stream = isinstance(saved, StreamMCDC)
        if Columns(ignore=columns.ignore) != columns or (is_stream and learning.settings()):
            raise InputError(f"{self.model_path} keeps its own settings. Leave out those flags, or --model.")
        if not is_stream:
            return StreamMCDC.from_batch(saved, background=True, **learning.settings())
        return _refitting_in_background(saved)


def _refitting_in_background(model: Any) -> Any:
    """A model reads its settings only when it is made, so it is made anew from what it saves."""
    from stream_mcdc import modelfile, persistence

    state = modelfile.decode(persistence.dumps(model))
    state["settings"]["background"] = True
    return persistence.loads(modelfile.encode(state))[0]


@contextmanager
def _connector(
    inputs: list[str], logging: Logging, connection: Connection, decoding: Decoding, operation: Operation
) -> Iterator["Connector"]:
    from stream_mcdc_connectors.kafka import Connector

    settings = connection.settings() | connection.timeouts() | decoding.settings() | operation.settings()
    # Each full collection would walk all that numba has imported, while labels wait.
    gc.freeze()
    try:
        with logging.to_standard_error():
            # A pattern may have commas of its own.
            topics = [
                name for each in inputs for name in ([each] if each.startswith("^") else each.split(","))
            ]
            yield Connector(topics, **settings)
    finally:
        gc.unfreeze()


def run(
    *,
    connection: Connection,
    inputs: Inputs,
    output: Output,
    snapshots: Annotated[
        str | None, topic("--snapshots", "Topic that keeps the model, so that no disk is needed.")
    ] = None,
    keeping: Keeping,
    labelling: Labelling,
    decoding: Decoding,
    learning: Learning,
    columns: Columns,
    operation: Operation,
    logging: Logging,
) -> None:
    """Label each record and learn from it, in one process.

    Each record is counted once and labelled once, across crashes. Ctrl-C and SIGTERM stop cleanly.

    \b
    Example:
      stream-mcdc kafka run --brokers localhost:9092 --input nodes --output labels --state state/
    """
    with _connector(inputs, logging, connection, decoding, operation) as connector:
        connector.run(
            output=output,
            snapshots=snapshots,
            **vars(labelling),
            **keeping.settings(learning, columns, operation.plain_text),
        )


def learn(
    *,
    connection: Connection,
    inputs: Inputs,
    snapshots: Snapshots,
    keeping: Keeping,
    decoding: Decoding,
    learning: Learning,
    columns: Columns,
    operation: Operation,
    logging: Logging,
) -> None:
    """Learn, and publish the model for `label` workers.

    Run one, or several with --standby. Without it, a second takes over and the first stops.

    \b
    Example:
      stream-mcdc kafka learn --brokers localhost:9092 --input nodes --snapshots model --state state/
    """
    with _connector(inputs, logging, connection, decoding, operation) as connector:
        connector.learn(snapshots=snapshots, **keeping.settings(learning, columns, operation.plain_text))


def label(
    *,
    connection: Connection,
    inputs: Inputs,
    snapshots: Snapshots,
    output: Output,
    labelling: Labelling,
    decoding: Decoding,
    operation: Operation,
    logging: Logging,
) -> None:
    """Label with the model that `learn` publishes.

    Run as many as the input has partitions; they share the work and keep no state.

    \b
    Example:
      stream-mcdc kafka label --brokers localhost:9092 --input nodes --snapshots model --output labels
    """
    with _connector(inputs, logging, connection, decoding, operation) as connector:
        connector.label(snapshots=snapshots, output=output, **vars(labelling))


def register(app: typer.Typer) -> None:
    kafka = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    for command in (run, learn, label):
        kafka.command()(grouped(command))
    app.add_typer(kafka, name="kafka", help="Learn from Kafka topics and write labels back.")
