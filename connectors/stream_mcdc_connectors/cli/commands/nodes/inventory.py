"""`stream-mcdc nodes group | select | check | labels`, which each read one inventory."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.cli import options
from stream_mcdc_connectors.cli.commands.nodes.flags import (
    Grouping,
    Level,
    Nodes,
    Scheduler,
)
from stream_mcdc_connectors.cli.models import output_file, require_distinct
from stream_mcdc_connectors.cli.options import Columns, Reading
from stream_mcdc_connectors.cli.terminal import counted, printable, say
from stream_mcdc_connectors.state import locked, model_file

if TYPE_CHECKING:
    from stream_mcdc_connectors.nodes import Fleet


def write_lines(lines: list[str], output: Path | None = None) -> None:
    from stream_mcdc_connectors.files.writing.output import open_output

    with open_output(output) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def summarise(fleet: "Fleet", level: int = 0) -> None:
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
    grouping.protect_inputs(nodes, output)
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
    write_lines(lines, output)
    if not quiet:
        summarise(fleet, level)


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
    grouping.protect_inputs(nodes, output)
    fleet = grouping.open(nodes, columns, reading, quiet)
    selection = fleet.select(count, where or (), level=level, tolerate=tolerate or ())
    write_lines(printing.as_json([selection]) if as_json else selection.nodes, output)
    if not quiet:
        say("\n".join(printing.selection_lines(selection)))


def check(
    nodes: Nodes,
    *,
    as_json: Annotated[bool, typer.Option("--json", help="Write a JSON line for each odd node.")] = False,
    output: options.Output = None,
    grouping: Grouping,
    columns: Columns,
    reading: Reading,
    quiet: options.Quiet = False,
) -> None:
    """Write each node that differs from its twins, and in what. The status is 1 if there is any.

    It compares kernels, drivers, kubelets and firmware, looks for a missing DIMM, GPU or link, and compares
    readings at equal load. A rolling upgrade is one line of the summary.

    \b
    Examples:
      kubectl get nodes -o json | stream-mcdc nodes check -
      scontrol show nodes | stream-mcdc nodes check - --readings dcgm.txt --json
    """
    from stream_mcdc_connectors.nodes.follow import printing
    from stream_mcdc_connectors.nodes.scheduling import differences

    output = output_file(output, nodes, ".jsonl" if as_json else ".txt")
    grouping.protect_inputs(nodes, output)
    fleet = grouping.open(nodes, columns, reading, quiet)
    findings = differences.find(fleet._tracker)
    lines = printing.odd_nodes(findings.differences, as_json)
    write_lines(list(map(printable, lines)), output)
    if not quiet:
        say("\n".join(printing.check_lines(fleet, findings)))
    if lines:
        raise typer.Exit(1)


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
    grouping.protect_inputs(nodes, output)
    fleet = grouping.open(nodes, columns, reading, quiet)
    write_lines(fleet.commands(scheduler, level=level), output)
    if not quiet:
        summarise(fleet, level)
