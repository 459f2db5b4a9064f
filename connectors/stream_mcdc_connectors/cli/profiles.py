"""Read a whole file for the profile of a saved model."""

from typing import Any

import numpy as np

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.cli.job import weights_of
from stream_mcdc_connectors.cli.labelling import Labeller, open_for
from stream_mcdc_connectors.cli.notes import Notes
from stream_mcdc_connectors.cli.options import Reading


def read_for_profile(
    model: Any, notes: Notes, file: str, reading: Reading, weights: str | None, quiet: bool
) -> tuple[Any, np.ndarray | None]:
    """All the file's columns under the model's names, and the weights in the column called `weights`."""
    if not hasattr(model, "profile"):
        raise InputError("A profile needs a model saved by `fit`. For a stream model, use `describe`.")
    with open_for(model, notes, file, reading, quiet) as table:
        labeller = Labeller(table, model, lambda data: [])
        rows = table.read_all()
        if not len(rows):
            raise table.problems.error("It has no rows to profile.")
        column = table.resolve_one(weights, "--row-weights") if weights else None
        data = rows.renamed(labeller.renames(rows)).for_model()
        return data, weights_of(rows, column, table.problems) if column else None
