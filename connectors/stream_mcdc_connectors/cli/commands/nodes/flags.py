"""The arguments and flags of the `nodes` commands."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.cli import options
from stream_mcdc_connectors.cli.kafka_options import (
    AllowGaps,
    ExitAtEnd,
    topic,
)
from stream_mcdc_connectors.cli.models import require_distinct
from stream_mcdc_connectors.cli.options import Columns, Reading, given
from stream_mcdc_connectors.cli.signals import interruptibly
from stream_mcdc_connectors.cli.terminal import counted, progress

if TYPE_CHECKING:
    from stream_mcdc_connectors.nodes import Fleet, Report

FORMATS = (
    "kubectl get nodes -o json or yaml, scontrol show nodes, sinfo, slurmrestd's JSON, pbsnodes -a, "
    "Prometheus's metrics, or a table as fit reads it; - is standard input"
)
Nodes = Annotated[
    str, typer.Argument(metavar="NODES", help=f"A state directory, or an inventory: {FORMATS}.")
]
Id = Annotated[
    str | None,
    typer.Option(
        "--id",
        metavar="COLUMN",
        help="Column, or label of a metric, that names the node.",
        show_default="found",
    ),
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
Readings = Annotated[
    list[Path] | None,
    typer.Option(
        "--readings",
        metavar="FILE",
        help="Prometheus's metrics or a table, to join to the nodes by name. Repeat it for more.",
    ),
]
HealthLabel = Annotated[
    bool | None,
    typer.Option(
        "--health-label/--no-health-label",
        help="Mark an unhealthy node with the label mcdc/health, and let it keep its group and name.",
        show_default="it leaves its group",
    ),
]
Level = Annotated[
    int, typer.Option("--level", min=0, metavar="N", help="0 is the finest; a higher one joins like groups.")
]


def tolerance_setting(percent: float | None) -> dict[str, float]:
    return {} if percent is None else {"tolerance": percent / 100}


def reading_flags(reading: Reading, columns: Columns) -> dict[str, Any]:
    return given(**asdict(reading)) | {"named": columns.named}


def read_readings(paths: list[Path] | None, id: str | None = None) -> list["Report"]:
    from stream_mcdc_connectors.nodes import read_nodes

    return [report for path in paths or () for report in read_nodes(path, id=id)]


def _with_readings(fleet: "Fleet", readings: list["Report"]) -> "Fleet":
    """A check that has used none of its readings must not pass."""
    if readings and fleet._tracker.joiner.n_left_out >= len(readings):
        raise InputError(
            "--readings: None of them is of a node in the inventory. Give the series a label such as node, "
            "or name the label or column that has the node with --id."
        )
    return fleet


@dataclass(frozen=True)
class Grouping:
    """How an inventory is grouped."""

    id: Id = None
    clusters: options.Clusters = None
    tolerance: Tolerance = None
    seed: options.Seed = None
    health_label: HealthLabel = None
    readings: Readings = None

    def protect_inputs(self, nodes: str, output: Path | None) -> None:
        for path in (nodes, *(self.readings or ())):
            require_distinct(input=path, output=output)

    def open(self, nodes: str, columns: Columns, reading: Reading, quiet: bool) -> "Fleet":
        from stream_mcdc_connectors.nodes import Fleet, read_nodes
        from stream_mcdc_connectors.nodes.reports import is_from_scheduler

        if Path(nodes).is_dir() or nodes.endswith(".mcdc"):
            if (replace(self, readings=None, id=None if self.readings else self.id), columns, reading) != (
                Grouping(),
                Columns(),
                Reading(),
            ):
                raise InputError(
                    f"{nodes} is grouped already. Leave out the flags that say how to read or group."
                )
            fleet = Fleet.load(nodes)
            fleet.update(readings := read_readings(self.readings, self.id))
            return _with_readings(fleet, readings)
        reports = list(read_nodes(nodes, id=self.id, **reading_flags(reading, columns)))
        # A scheduler names its nodes itself, so --id can only be meant for the readings.
        has_names = all(is_from_scheduler(report.tags) for report in reports)
        readings = read_readings(self.readings, self.id if has_names else None)
        settings = given(n_clusters=self.clusters, random_state=self.seed, health_label=self.health_label)
        settings |= columns.settings() | tolerance_setting(self.tolerance)
        with progress(f"Grouping {counted(len(reports), 'node')}", quiet=quiet):
            fleet = interruptibly(lambda: Fleet.from_inventory(reports + readings, **settings))
        return _with_readings(fleet, readings)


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
    health_label: HealthLabel = None

    def timing(self) -> dict[str, Any]:
        timing = given(settle=self.settle, expire_after=self.expire_after)
        return {name: value or None for name, value in timing.items()}


@dataclass(frozen=True)
class Topic:
    """Kafka as the source of reports."""

    topic: TopicName = None
    exit_at_end: ExitAtEnd = False
    allow_gaps: AllowGaps = False


@dataclass(frozen=True)
class Kubernetes:
    """A cluster's API server as the source of reports."""

    kubernetes: Annotated[
        bool, typer.Option("--kubernetes", help="Watch the nodes of a cluster instead of reading FILE.")
    ] = False
    kubeconfig: Annotated[
        Path | None,
        typer.Option(
            "--kubeconfig",
            metavar="FILE",
            help="The cluster and its credentials.",
            show_default="as for kubectl, or the pod's service account",
        ),
    ] = None
    context: Annotated[
        str | None,
        typer.Option("--context", metavar="NAME", help="Context of the kubeconfig.", show_default="current"),
    ] = None
    apply: Annotated[
        bool, typer.Option("--apply", help="Set the mcdc/ labels of the cluster's nodes. Needs --state.")
    ] = False
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Print what --apply would do, and change neither nodes nor state."),
    ] = False
    max_relabel: Annotated[
        float | None,
        typer.Option(
            "--max-relabel",
            min=0,
            max=100,
            metavar="PERCENT",
            help="Share of the nodes whose labels may be replaced within ten minutes.",
            show_default="25, or two nodes",
        ),
    ] = None
