"""`stream-mcdc profile`: a table of what each cluster holds."""

import typer

from stream_mcdc_connectors.cli import options
from stream_mcdc_connectors.cli.models import output_file, require_distinct


def profile(
    model_path: options.SavedModel,
    file: options.InputFile,
    *,
    output: options.Output = None,
    level: options.Level = None,
    row_weights: options.RowWeights = None,
    reading: options.Reading,
    quiet: options.Quiet = False,
) -> None:
    """Tabulate shares, means and rates for each cluster.

    Labels the file with a model saved by `fit`, and writes each value's share and each number's mean and
    median, in every cluster and in all rows. Columns that were not clustered are included. The file is held
    in memory, and the table is CSV unless the extension of -o says otherwise.

    \b
    Example:
      stream-mcdc profile survey.mcdc survey.csv -o profile.csv
    """
    from stream_mcdc_connectors.cli.notes import open_with_notes
    from stream_mcdc_connectors.cli.profiles import read_for_profile
    from stream_mcdc_connectors.files.writing.export import export, format_of

    format_of(output := output_file(output, file, ".csv"))
    require_distinct(model=model_path, input=file, output=output)
    model, notes = open_with_notes(model_path)
    data, weights = read_for_profile(model, notes, file, reading, row_weights, quiet)
    export(model.profile(data, weights, level=level), output)


def register(app: typer.Typer) -> None:
    app.command()(options.grouped(profile))
