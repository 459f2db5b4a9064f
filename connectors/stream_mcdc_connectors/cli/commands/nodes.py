"""`stream-mcdc nodes group | follow | select | labels`."""

import warnings
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from stream_mcdc.errors import InputError, MCDCWarning
from stream_mcdc_connectors.cli import options
from stream_mcdc_connectors.cli.kafka_options import (
    AllowGaps,
    Connection,
    Decoding,
    ExitAtEnd,
    Logging,
    topic,
)
from stream_mcdc_connectors.cli.models import output_file, require_distinct
from stream_mcdc_connectors.cli.options import Columns, Learning, Reading, given
from stream_mcdc_connectors.cli.signals import interruptibly, uninterrupted
from stream_mcdc_connectors.cli.terminal import counted, progress, say
from stream_mcdc_connectors.state import locked, model_file

if TYPE_CHECKING:
    from stream_mcdc_connectors.nodes import Change, Fleet
    from stream_mcdc_connectors.nodes.follow.follower import Follower

_FORMATS = (
    "kubectl get nodes -o json or yaml, scontrol show nodes, sinfo, slurmrestd's JSON, "
    "or a table as fit reads it; - is standard input"
)
Nodes = Annotated[
    str, typer.Argument(metavar="NODES", help=f"A state directory, or an inventory: {_FORMATS}.")
]
Id = Annotated[
    str | None,
    typer.Option("--id", metavar="COLUMN", help="Column that names the node.", show_default="found"),
]
TopicName = Annotated[str | None, topic("--topic", "Read this Kafka topic instead of FILE.")]
Scheduler = Literal["kubectl", "slurm"]
Tolerance = Annotated[
    float | None,
    typer.Option(
        "--tolerance",
        min=0,
        max=100,
        metavar="PERCENT",
        help="How far sizes in one group may differ.",
        show_default="4",
    ),
]
Level = Annotated[
    int, typer.Option("--level", min=0, metavar="N", help="0 is the finest; a higher one joins like groups.")
]


def _tolerance(percent: float | None) -> dict[str, float]:
    return {} if percent is None else {"tolerance": percent / 100}


def _reading_flags(reading: Reading, columns: Columns) -> dict[str, Any]:
    return given(**asdict(reading)) | {"named": columns.named}


@dataclass(frozen=True)
class Grouping:
    """How an inventory is grouped."""

    id: Id = None
    clusters: options.Clusters = None
    tolerance: Tolerance = None
    seed: options.Seed = None

    def open(self, nodes: str, columns: Columns, reading: Reading, quiet: bool) -> "Fleet":
        from stream_mcdc_connectors.nodes import Fleet, read_nodes

        if Path(nodes).is_dir() or nodes.endswith(".mcdc"):
            if (self, columns, reading) != (Grouping(), Columns(), Reading()):
                raise InputError(
                    f"{nodes} is grouped already. Leave out the flags that say how to read or group."
                )
            return Fleet.load(nodes)
        reports = list(read_nodes(nodes, id=self.id, **_reading_flags(reading, columns)))
        settings = given(n_clusters=self.clusters, random_state=self.seed) | columns.settings()
        settings |= _tolerance(self.tolerance)
        with progress(f"Grouping {counted(len(reports), 'node')}", quiet=quiet):
            return interruptibly(lambda: Fleet.from_inventory(reports, **settings))


def _write(lines: list[str], output: Path | None = None) -> None:
    from stream_mcdc_connectors.files.writing.output import open_output

    with open_output(output) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def _summarise(fleet: "Fleet", level: int = 0) -> None:
    from stream_mcdc_connectors.nodes.follow.printing import group_lines

    groups = fleet.groups(level)
    head = f"{counted(sum(len(each.nodes) for each in groups), 'node')} in {counted(len(groups), 'group')}."
    say("\n".join([head, *group_lines(fleet, groups)]))


def group(
    nodes: Nodes,
    *,
    state: Annotated[
        Path | None,
        typer.Option("--state", metavar="DIR", help="Save the groups in this new state directory."),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Write a JSON line for each group instead.")
    ] = False,
    level: Level = 0,
    output: options.Output = None,
    grouping: Grouping,
    columns: Columns,
    reading: Reading,
    quiet: options.Quiet = False,
) -> None:
    """Write each node's group and its name, as CSV.

    A group never mixes accelerators, processors or memory sizes. Names, racks and owners split nothing.

    \b
    Examples:
      kubectl get nodes -o json | stream-mcdc nodes group - --state fleet
      stream-mcdc nodes group inventory.csv --keep-apart zone
    """
    from stream_mcdc_connectors.nodes.follow import printing

    output = output_file(output, nodes, ".jsonl" if as_json else ".csv")
    require_distinct(input=nodes, output=output)
    with ExitStack() as held:
        if state:
            held.enter_context(locked(state))
            require_distinct(state=state, output=output)
            if model_file(state).exists():
                raise InputError(
                    f"{state} already holds a checkpoint. To update it and keep its ids, use 'nodes follow'."
                )
        fleet = grouping.open(nodes, columns, reading, quiet)
        lines = printing.as_json(fleet.groups(level)) if as_json else printing.as_table(fleet, level)
        if state:
            fleet.save(state)
    _write(lines, output)
    if not quiet:
        _summarise(fleet, level)


def select(
    nodes: Nodes,
    *,
    count: Annotated[int, typer.Option("-n", "--count", min=1, metavar="N", help="How many nodes.")],
    where: Annotated[
        list[str] | None,
        typer.Option(
            "--where",
            metavar="CONDITION",
            help="FIELD=VALUE, FIELD~PART, or with !=, !~, >=, <=, > or <. Repeat it for more.",
        ),
    ] = None,
    tolerate: Annotated[
        list[str] | None,
        typer.Option(
            "--tolerate",
            metavar="NAME",
            help="A taint's key, a condition or a Slurm state that rules no node out. Repeat it for more.",
        ),
    ] = None,
    level: Annotated[
        int | None,
        typer.Option(
            "--level", min=0, metavar="N", help="Level to pick from.", show_default="the finest with enough"
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Write JSON, with how the nodes differ.")] = False,
    output: options.Output = None,
    grouping: Grouping,
    columns: Columns,
    reading: Reading,
    quiet: options.Quiet = False,
) -> None:
    """Write the most uniform set of nodes that can take a job now.

    It comes from the finest level that has enough. If there is none, the error says why.

    \b
    Example:
      scontrol show nodes | stream-mcdc nodes select - -n 16 --where gpu_model=a100
    """
    from stream_mcdc_connectors.nodes.follow import printing

    output = output_file(output, nodes, ".json" if as_json else ".txt")
    require_distinct(input=nodes, output=output)
    fleet = grouping.open(nodes, columns, reading, quiet)
    selection = fleet.select(count, where or (), level=level, tolerate=tolerate or ())
    _write(printing.as_json([selection]) if as_json else selection.nodes, output)
    if not quiet:
        say("\n".join(printing.selection_lines(selection)))


def labels(
    nodes: Nodes,
    *,
    scheduler: Annotated[Scheduler, typer.Option("--for", help="Whose commands to write.")],
    level: Level = 0,
    output: options.Output = None,
    grouping: Grouping,
    columns: Columns,
    reading: Reading,
    quiet: options.Quiet = False,
) -> None:
    """Write the commands that would label each node with its group. None is run.

    \b
    Example:
      stream-mcdc nodes labels fleet --for kubectl -o label.sh
    """
    output = output_file(output, nodes, ".sh")
    require_distinct(input=nodes, output=output)
    fleet = grouping.open(nodes, columns, reading, quiet)
    _write(fleet.commands(scheduler, level=level), output)
    if not quiet:
        _summarise(fleet, level)


@dataclass(frozen=True)
class Following:
    """What turns reports into changes. A state directory remembers it."""

    id: Id = None
    time: Annotated[
        str | None,
        typer.Option(
            "--time",
            metavar="COLUMN",
            help="Column with the time of a report, as seconds or ISO 8601.",
            show_default="its arrival, or its Kafka timestamp",
        ),
    ] = None
    settle: Annotated[
        int | None,
        typer.Option(
            "--settle",
            min=1,
            metavar="N",
            help="Reports in a row whose readings move a node; 1 for no damping.",
            show_default="3",
        ),
    ] = None
    expire_after: Annotated[
        float | None,
        typer.Option(
            "--expire-after",
            min=0,
            metavar="SECONDS",
            help="Silence that drops a node; 0 for never.",
            show_default="3600",
        ),
    ] = None

    def timing(self) -> dict[str, Any]:
        timing = given(settle=self.settle, expire_after=self.expire_after)
        return {name: value or None for name, value in timing.items()}


@dataclass(frozen=True)
class Topic:
    """Kafka as the source of reports."""

    topic: TopicName = None
    exit_at_end: ExitAtEnd = False
    allow_gaps: AllowGaps = False


def _announce(
    fleet: "Fleet", scheduler: Scheduler | None, changes: list["Change"], reported: list[str]
) -> None:
    from stream_mcdc_connectors.nodes.follow.printing import as_json, needed_commands

    if lines := needed_commands(fleet, scheduler, changes, reported) if scheduler else as_json(changes):
        _write(lines)


def _follow_topic(follower: "Follower", source: Topic, connection: Connection, decoding: Decoding) -> None:
    from stream_mcdc_connectors.kafka.client.brokers import Brokers
    from stream_mcdc_connectors.kafka.client.settings import ClientSettings
    from stream_mcdc_connectors.nodes.follow.topic import follow_topic

    with Logging(log_format="text", log_level="warning").to_standard_error():
        how = decoding.settings()
        settings = ClientSettings(**connection.settings(), schema_registry=how.pop("schema_registry", None))
        follow_topic(follower, Brokers(settings, **connection.timeouts()), **asdict(source), **how)


def follow(
    file: Annotated[str | None, typer.Argument(metavar="FILE", help=f"Reports: {_FORMATS}.")] = None,
    *,
    state: Annotated[
        Path | None,
        typer.Option("--state", metavar="DIR", help="Resume from this directory, and save to it."),
    ] = None,
    scheduler: Annotated[
        Scheduler | None,
        typer.Option("--for", help="Write a command for each node that lacks its labels, instead of JSON."),
    ] = None,
    tolerance: Tolerance = None,
    following: Following,
    source: Topic,
    connection: Connection,
    decoding: Decoding,
    learning: Learning,
    columns: Columns,
    reading: Reading,
    quiet: options.Quiet = False,
) -> None:
    """Follow repeated reports, and write each change that lasts.

    A change is a JSON line: a node joins, moves, has its group renamed, or expires or is deleted.

    \b
    Examples:
      kubectl get nodes -o json --watch | stream-mcdc nodes follow - --state fleet --for kubectl
      stream-mcdc nodes follow --brokers localhost:9092 --topic reports --state fleet
    """
    if (file is None) == (source.topic is None):
        raise typer.BadParameter("Give either FILE or --topic.")
    if file is not None and (source, connection, decoding) != (Topic(), Connection(), Decoding()):
        raise typer.BadParameter("The flags for Kafka go with --topic, not with FILE.")
    if file is None and reading != Reading():
        raise typer.BadParameter("The flags for reading a file go with FILE, not with --topic.")
    from stream_mcdc_connectors.nodes.follow.follower import Follower
    from stream_mcdc_connectors.nodes.follow.startup import resume
    from stream_mcdc_connectors.nodes.sources.inputs import Input
    from stream_mcdc_connectors.nodes.sources.rows import Rows

    with ExitStack() as held:
        if state:
            held.enter_context(locked(state))
        by_column = {name: value for name, value in columns.settings().items() if value is not True}
        how = learning.settings()
        time = following.time or how.pop("time_field", None)
        fleet = resume(state, following.timing(), how, by_column | _tolerance(tolerance))
        kept = fleet._tracker.state
        rows = Rows(following.id or kept.id_column, time or kept.time_column)
        follower = Follower(fleet, rows, partial(_announce, fleet, scheduler), state, uninterrupted)
        if file is not None:
            follower.follow_file(
                held.enter_context(closing(Input(file, rows, **_reading_flags(reading, columns))))
            )
        else:
            _follow_topic(follower, source, connection, decoding)
    if stale := follower.tracker.n_stale:
        message = f"Skipped {counted(stale, 'report')} that came after a later one of the same node."
        warnings.warn(message, MCDCWarning, stacklevel=1)
    if not quiet:
        say(f"{counted(follower.n_reports, 'report')}, {counted(follower.n_changes, 'change')}.")
        _summarise(fleet)


def register(app: typer.Typer) -> None:
    nodes = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    for command in (group, follow, select, labels):
        nodes.command()(options.grouped(command))
    app.add_typer(nodes, name="nodes", help="Group compute nodes, follow them, and pick uniform sets.")
