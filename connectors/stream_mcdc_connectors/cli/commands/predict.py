"""`stream-mcdc predict`: label a file with a saved model."""

from collections.abc import Callable
from typing import Any

import typer

from stream_mcdc_connectors.cli import options
from stream_mcdc_connectors.cli.models import output_file, require_distinct
from stream_mcdc_connectors.cli.terminal import counted, say


def predict(
    model_path: options.SavedModel,
    file: options.InputFile,
    *,
    output: options.Output = None,
    score: options.Score = False,
    names: options.Names = False,
    probabilities: options.Probabilities = False,
    reading: options.Reading,
    quiet: options.Quiet = False,
) -> None:
    """Label a file of any size with a saved model.

    The model stays as it is. Columns are matched by name; columns and values that the model has never
    seen are passed over.

    \b
    Example:
      stream-mcdc predict fleet.mcdc new-nodes.csv -o labelled.csv
    """
    from stream_mcdc_connectors.cli.labelling import (
        Details,
        Labeller,
        labelling_progress,
        new_names,
        open_for,
    )
    from stream_mcdc_connectors.cli.notes import open_with_notes
    from stream_mcdc_connectors.files import open_writer

    output = output_file(output, file)
    require_distinct(model=model_path, input=file, output=output)
    model, notes = open_with_notes(model_path)
    details = Details(model, names=names, probabilities=probabilities)
    answer = _answering(model, score)

    def new_columns(data: Any) -> list[Any]:
        labels, *scores = answer(data)
        return [labels, *scores, *details.columns(data, labels)]

    with (
        open_for(model, notes, file, reading, quiet) as table,
        open_writer(table, [*new_names(score), *details.headings], output) as writer,
        labelling_progress(output, quiet) as advance,
    ):
        if table.envelope and not quiet:
            say(table.envelope)
        labeller = Labeller(table, model, new_columns)
        for batch in table:
            for rows, labels in labeller.label(batch):
                writer.write(rows, *labels)
                advance(len(rows))
    if not quiet:
        say(f"Labelled {counted(writer.n_rows, 'row')}.")


def _answering(model: Any, with_score: bool) -> Callable[[Any], Any]:
    from stream_mcdc_connectors.cli.labelling import new_columns

    is_stream = hasattr(model, "predict_many")
    predict = model.predict_many if is_stream else model.predict
    if not with_score:
        return lambda data: [predict(data)]
    from stream_mcdc import StreamMCDC

    # A batch model's likelihood passes over values that it has never seen, which are the most unusual of all.
    scorer = model if is_stream else StreamMCDC.from_batch(model)
    return lambda data: new_columns(predict(data), scorer.score_many(data))


def register(app: typer.Typer) -> None:
    app.command()(options.grouped(predict))
