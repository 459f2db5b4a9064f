"""`stream-mcdc report`: a saved model as a web page."""

import sys
from typing import Annotated

import typer

from stream_mcdc_connectors.cli import options
from stream_mcdc_connectors.cli.models import output_file, require_distinct


def report(
    model_path: options.SavedModel,
    *,
    output: options.Output = None,
    level: options.Level = None,
    title: Annotated[
        str | None,
        typer.Option("--title", metavar="TEXT", help="Heading.", show_default="the model's file name"),
    ] = None,
    data: Annotated[
        str | None,
        typer.Option(
            "--data", metavar="FILE", help="Show this file's means, and the rates of its unclustered columns."
        ),
    ] = None,
    row_weights: options.RowWeights = None,
    reading: options.Reading,
) -> None:
    """Write one self-contained HTML page about a model.

    It shows how the levels nest and fit, each cluster's name and profile, the shares of the main values, and
    a stream's history. The flags on reading are for --data.

    \b
    Example:
      stream-mcdc report fleet.mcdc -o report.html
    """
    from stream_mcdc_connectors.cli.notes import open_with_notes
    from stream_mcdc_connectors.cli.profiles import read_for_profile
    from stream_mcdc_connectors.files.writing.output import open_output
    from stream_mcdc_connectors.report import render_report

    if output is None and sys.stdout.isatty():
        raise typer.BadParameter(
            "A page is for a browser: name a file, as in -o report.html.", param_hint="-o"
        )
    output = output_file(output, model_path, ".html")
    require_distinct(model=model_path, input=data, output=output)
    if row_weights and not data:
        raise typer.BadParameter("It needs --data FILE.", param_hint="--row-weights")
    model, notes = open_with_notes(model_path)
    rows, weights = (
        read_for_profile(model, notes, data, reading, row_weights, False) if data else (None, None)
    )
    title = title or model_path.resolve().name
    page = render_report(model, title=title, level=level, data=rows, sample_weight=weights)
    with open_output(output) as file:
        file.write(page.encode())


def register(app: typer.Typer) -> None:
    app.command()(options.grouped(report))
