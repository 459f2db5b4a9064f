"""`stream-mcdc nodes follow`."""

import warnings
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_mcdc.errors import InputError, MCDCWarning
from stream_mcdc_connectors.cli import options
from stream_mcdc_connectors.cli.commands.nodes.flags import (
    FORMATS,
    Following,
    Kubernetes,
    Readings,
    Scheduler,
    Tolerance,
    Topic,
    read_readings,
    reading_flags,
    tolerance_setting,
)
from stream_mcdc_connectors.cli.commands.nodes.inventory import summarise, write_lines
from stream_mcdc_connectors.cli.kafka_options import (
    Connection,
    Decoding,
    Logging,
)
from stream_mcdc_connectors.cli.options import Columns, Learning, Reading
from stream_mcdc_connectors.cli.signals import uninterrupted
from stream_mcdc_connectors.cli.terminal import counted, say
from stream_mcdc_connectors.state import locked

if TYPE_CHECKING:
    from stream_mcdc_connectors.nodes import Change, Fleet
    from stream_mcdc_connectors.nodes.follow.follower import Follower


def _announce(
    fleet: "Fleet", scheduler: Scheduler | None, changes: list["Change"], reported: list[str]
) -> None:
    from stream_mcdc_connectors.nodes.follow.printing import as_json, needed_commands

    if lines := needed_commands(fleet, scheduler, changes, reported) if scheduler else as_json(changes):
        write_lines(lines)


def _follow_topic(follower: "Follower", source: Topic, connection: Connection, decoding: Decoding) -> None:
    from stream_mcdc_connectors.kafka.client.brokers import Brokers
    from stream_mcdc_connectors.kafka.client.settings import ClientSettings
    from stream_mcdc_connectors.nodes.follow.topic import follow_topic

    with Logging(log_format="text", log_level="warning").to_standard_error():
        how = decoding.settings()
        settings = ClientSettings(**connection.settings(), schema_registry=how.pop("schema_registry", None))
        follow_topic(follower, Brokers(settings, **connection.timeouts()), **asdict(source), **how)


def _follow_cluster(
    follower: "Follower", flags: Kubernetes, readings: list[Path], once: bool, quiet: bool
) -> None:
    from stream_mcdc_connectors.nodes.follow.cluster import Cluster
    from stream_mcdc_connectors.nodes.follow.labelling import MAX_RELABEL, Labeller
    from stream_mcdc_connectors.nodes.sources.kubernetes.api import Api

    api, labeller = Api(flags.kubeconfig, flags.context), None
    if flags.apply or flags.dry_run:
        share = MAX_RELABEL if flags.max_relabel is None else flags.max_relabel / 100
        labeller = Labeller(
            follower.tracker, None if flags.dry_run else api, share, lambda line: write_lines([line])
        )
        follower.announce = lambda changes, _: labeller.reconsider(change.node for change in changes)
    cluster = Cluster(follower, labeller, readings, (lambda _: None) if quiet else say)
    if not once:
        return cluster.follow(api)
    cluster.follow_once(api)
    if labeller and labeller.n_held:
        raise InputError(f"The labels of {counted(labeller.n_held, 'node')} were held back by --max-relabel.")


def _refuse(refusals: dict[str, object]) -> None:
    """Stop at the first message whose condition holds."""
    for message in (message for message, holds in refusals.items() if holds):
        raise typer.BadParameter(message)


def follow(
    file: Annotated[str | None, typer.Argument(metavar="FILE", help=f"Reports: {FORMATS}.")] = None,
    *,
    state: Annotated[
        Path | None,
        typer.Option("--state", metavar="DIR", help="Resume from this directory, and save to it."),
    ] = None,
    scheduler: Annotated[
        Scheduler | None,
        typer.Option("--for", help="Write a command for each node that lacks its labels, instead of JSON."),
    ] = None,
    complete: Annotated[
        bool, typer.Option("--complete", help="FILE lists every node, so drop the others when it ends.")
    ] = False,
    readings: Readings = None,
    tolerance: Tolerance = None,
    following: Following,
    cluster: Kubernetes,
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
      stream-mcdc nodes follow --kubernetes --apply --state fleet
      scontrol show nodes | stream-mcdc nodes follow - --complete --state fleet --for slurm | sh
      stream-mcdc nodes follow --brokers localhost:9092 --topic reports --state fleet
    """
    # A cluster shares --exit-at-end with a topic.
    of_kafka = replace(source, exit_at_end=False) if cluster.kubernetes else source
    is_labelling = cluster.apply or cluster.dry_run
    _refuse(
        {
            "Give one of FILE, --topic and --kubernetes.": (
                (file is not None) + (source.topic is not None) + cluster.kubernetes != 1
            ),
            "The flags for Kafka go with --topic.": (
                source.topic is None
                and (of_kafka, connection, decoding) != (Topic(), Connection(), Decoding())
            ),
            "The flags for reading a file go with FILE, not with --topic or --kubernetes.": (
                file is None and (complete or reading != Reading())
            ),
            "The flags for a cluster go with --kubernetes.": not cluster.kubernetes
            and cluster != Kubernetes(),
            "--readings goes with FILE or --kubernetes, not with --topic.": readings and source.topic,
            "--complete would drop the nodes that --bad-rows skips.": complete and reading.bad_rows == "skip",
            "--for only prints commands, so it does not go with --apply or --dry-run.": scheduler
            and is_labelling,
            "--apply needs --state, which keeps the ids and names.": cluster.apply
            and not (state or cluster.dry_run),
            "--max-relabel goes with --apply or --dry-run.": cluster.max_relabel is not None
            and not is_labelling,
        }
    )
    from stream_mcdc_connectors.nodes.follow.follower import Follower
    from stream_mcdc_connectors.nodes.follow.startup import resume
    from stream_mcdc_connectors.nodes.sources.inputs import Input
    from stream_mcdc_connectors.nodes.sources.rows import Rows

    saved_to = None if cluster.dry_run else state
    with ExitStack() as held:
        if saved_to:
            held.enter_context(locked(saved_to))
        by_column = {name: value for name, value in columns.settings().items() if value is not True}
        how = learning.settings()
        time = following.time or how.pop("time_field", None)
        fleet = resume(
            state, following.timing(), how, by_column | tolerance_setting(tolerance), following.health_label
        )
        kept = fleet._tracker.state
        rows = Rows(following.id or kept.id_column, time or kept.time_column)
        rows.label = following.id
        follower = Follower(fleet, rows, partial(_announce, fleet, scheduler), saved_to, uninterrupted)
        if file is not None:
            opened = held.enter_context(closing(Input(file, rows, **reading_flags(reading, columns))))
            follower.follow_file(opened, complete=complete, readings=read_readings(readings))
        elif cluster.kubernetes:
            _follow_cluster(follower, cluster, readings or [], source.exit_at_end, quiet)
        else:
            _follow_topic(follower, source, connection, decoding)
    if stale := follower.tracker.n_stale:
        message = f"Skipped {counted(stale, 'report')} that came after a later one of the same node."
        warnings.warn(message, MCDCWarning, stacklevel=1)
    if not quiet:
        say(f"{counted(follower.n_reports, 'report')}, {counted(follower.n_changes, 'change')}.")
        summarise(fleet)
