"""`stream-mcdc stream`: label each record, then learn it."""

from pathlib import Path
from typing import Annotated

import typer

from stream_mcdc_connectors.cli import options
from stream_mcdc_connectors.cli.models import output_file, require_distinct, require_writable


def stream(
    file: options.InputFile,
    *,
    model_path: Annotated[
        Path | None,
        options.model_to_save("Resume this model if it exists, and save it on stopping."),
    ] = None,
    output: options.Output = None,
    score: options.Score = False,
    names: options.Names = False,
    known: Annotated[
        bool, typer.Option("--known", help="Add a `known` column: false if the row fits no known cluster.")
    ] = False,
    relearn: Annotated[
        bool,
        typer.Option("--relearn", help="Learn the file's rows even if the model has learned them before."),
    ] = False,
    learning: options.Learning,
    columns: options.Columns,
    reading: options.Reading,
    quiet: options.Quiet = False,
) -> None:
    """Label each record as it arrives, then learn it.

    Memory stays constant. The first labels are rough, because the model has seen little; a model saved
    by `fit` avoids that. Ctrl-C and SIGTERM stop cleanly and save the model.

    \b
    Examples:
      stream-mcdc stream events.csv.gz --time-field time --half-life 6h --score -o labelled.csv
      tail -f nodes.jsonl | stream-mcdc stream - --model fleet.mcdc
      tail -F app.log | stream-mcdc stream - --names --known
    """
    from stream_mcdc_connectors.cli.labelling import open_for
    from stream_mcdc_connectors.cli.notes import Notes
    from stream_mcdc_connectors.cli.resuming import resume, start
    from stream_mcdc_connectors.cli.streaming import StreamRun

    output = output_file(output, file)
    require_distinct(input=file, output=output, model=model_path)
    if model_path:
        require_writable(model_path)
    if model_path and model_path.exists():
        saved, notes = resume(model_path)
        table = open_for(saved, notes, file, reading, quiet)
    else:
        saved, notes = None, Notes()
        table = reading.open(
            file,
            ignore_case=not columns.case_sensitive,
            named=[*columns.named, *filter(None, [learning.time_field])],
        )
    with table:
        notes.flags = notes.flags.updated(reading)
        model = start(saved, table, learning, columns)
        StreamRun(
            table,
            model,
            notes,
            model_path,
            score=score,
            names=names,
            known=known,
            relearn=relearn,
            quiet=quiet,
        ).run(output)


def register(app: typer.Typer) -> None:
    app.command()(options.grouped(stream))
