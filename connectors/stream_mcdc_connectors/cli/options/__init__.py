"""Options that commands share, singly and in groups.

A group is a dataclass of options. A command takes it as one parameter and is registered through `grouped`:

    def fit(file: InputFile, *, reading: Reading, columns: Columns, clusters: Clusters = None): ...
    app.command()(grouped(fit))

Model settings default to None, so that the library's defaults stand in one place, and so that a command
which resumes a model can tell what the user asked for.
"""

from stream_mcdc_connectors.cli.options.columns import Columns, with_log_settings
from stream_mcdc_connectors.cli.options.groups import grouped
from stream_mcdc_connectors.cli.options.learning import Learning
from stream_mcdc_connectors.cli.options.reading import Reading
from stream_mcdc_connectors.cli.options.single import (
    Clusters,
    InputFile,
    Level,
    Method,
    Names,
    Output,
    Probabilities,
    Quiet,
    RowWeights,
    SavedModel,
    Scheduler,
    Score,
    Seed,
    given,
    model_to_save,
)

__all__ = [
    "Clusters",
    "Columns",
    "InputFile",
    "Learning",
    "Level",
    "Method",
    "Names",
    "Output",
    "Probabilities",
    "Quiet",
    "Reading",
    "RowWeights",
    "SavedModel",
    "Scheduler",
    "Score",
    "Seed",
    "given",
    "grouped",
    "model_to_save",
    "with_log_settings",
]
