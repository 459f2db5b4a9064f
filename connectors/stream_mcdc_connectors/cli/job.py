"""What `fit` and `partition` share: one whole input, held in memory or left in pieces for Dask."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.cli import options
from stream_mcdc_connectors.cli.models import output_file
from stream_mcdc_connectors.cli.terminal import progress, say
from stream_mcdc_connectors.extras import require

if TYPE_CHECKING:
    import numpy as np

    from stream_mcdc_connectors.dask.labelling import Labeller
    from stream_mcdc_connectors.dask.parquet import Folder
    from stream_mcdc_connectors.files.batch import Batch
    from stream_mcdc_connectors.files.problems import Problems
    from stream_mcdc_connectors.files.writing.writers import Writer


class Whole(NamedTuple):
    """The rows, the same as a model reads them, the model's settings for the columns, and the output."""

    rows: "Batch"
    frame: Any
    weights: "np.ndarray | None"
    settings: dict[str, Any]
    writer: "Writer"


@dataclass(frozen=True)
class Job:
    """Writes the rows of `file` to `output`, with one more column called `new_column`."""

    file: str
    output: Path | None
    new_column: str
    scheduler: str | None
    columns: options.Columns
    reading: options.Reading
    quiet: bool

    @property
    def is_for_dask(self) -> bool:
        return self.scheduler is not None or (self.file != "-" and Path(self.file).is_dir())

    @contextmanager
    def in_memory(self, weights: str | None = None) -> Iterator[Whole]:
        """All of the input. `weights` names a column that holds each row's weight."""
        from stream_mcdc_connectors.cli.labelling import mention_dates
        from stream_mcdc_connectors.files import open_writer

        with (
            self.reading.open(
                self.file,
                ignore_case=not self.columns.case_sensitive,
                named=[*self.columns.named, *filter(None, [weights])],
            ) as table,
            open_writer(table, [self.new_column], output_file(self.output, self.file)) as writer,
        ):
            if table.envelope and not self.quiet:
                say(table.envelope)
            if not table.is_json:
                # A mistyped name should not wait for a large file to be read.
                table.expect_lists(self.columns.settings(table.resolve).get("sets", ()))
            with progress("Reading", quiet=self.quiet) as advance:
                rows = table.read_all(advance)
            settings = options.with_log_settings(self.columns.settings(table.resolve), table)
            weight_column = table.resolve_one(weights, "--row-weights") if weights else None
            if weight_column:
                settings["ignore"] = (*settings.get("ignore", ()), weight_column)
            mention_dates(rows, settings, table.problems)
            rows, frame = _usable(rows, set(settings.get("ignore", ())), table.problems)
            row_weights = weights_of(rows, weight_column, table.problems) if weight_column else None
            yield Whole(rows, frame, row_weights, settings, writer)

    def open_folder(self) -> "Folder":
        """Also checks the output, so that a wrong one fails before the work."""
        require("dask.dataframe", "dask", "A folder, or --scheduler,")
        from stream_mcdc_connectors.dask.parquet import Folder, begins_as_parquet
        from stream_mcdc_connectors.files.cells import Cleaner

        path = Path(self.file)
        if (
            self.file == "-"
            or self.reading.format not in (None, "parquet")
            or not (path.is_dir() or begins_as_parquet(path))
        ):
            raise InputError("On Dask, the input must be a Parquet file or a folder of them.")
        if self.output is not None and str(self.output) != "-":
            _check_output(self.output, path)
        return Folder(
            path, Cleaner(self.reading.na or (), not self.columns.case_sensitive, self.reading.dates)
        )

    def write_folder(self, folder: "Folder", labellers: "Sequence[Labeller]") -> "np.ndarray":
        """To a folder if the output is one or has no extension, or else to one file. Counts each label."""
        from stream_mcdc_connectors.cli.labelling import labelling_progress

        with labelling_progress(self.output, self.quiet):
            if self.output is not None and _is_folder(self.output):
                return folder.write_folder(self.output, self.new_column, labellers)
            return folder.write_file(self.output, self.new_column, labellers)


def _usable(rows: "Batch", ignore: set[str], problems: "Problems") -> tuple["Batch", Any]:
    """The rows that a model takes, and their frame."""
    from stream_mcdc.encoding import frames
    from stream_mcdc_connectors.cli.refusals import accepted
    from stream_mcdc_connectors.files.batch import join_batches

    def read(batch: "Batch") -> frames.Frame:
        return frames.read(batch.for_model(ignore), ignore)

    read(rows[:0])  # Raises an error about the columns here, so that no row is blamed for it.
    pieces = list(accepted(rows, read, problems)) if len(rows) else []
    if not pieces:
        raise problems.error("It has no rows to cluster.")
    if len(pieces) == 1:
        return pieces[0]
    rows = join_batches([piece for piece, _ in pieces])
    return rows, read(rows)


def weights_of(rows: "Batch", name: str, problems: "Problems") -> "np.ndarray":
    """Each row's weight, from the column of that name."""
    import numpy as np

    from stream_mcdc.encoding.values import as_numbers, short

    fields = rows.fields
    cells = list(fields[name]) if isinstance(fields, dict) else [record.get(name) for record in fields]
    weights = as_numbers(cells)
    for row in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[:1].tolist():
        found = "missing" if cells[row] in (None, "") else short(cells[row])
        raise problems.error(
            f"The weight in {name!r} is {found}, and must be a number from 0.", rows.lines[row]
        )
    return weights


def _is_folder(output: Path) -> bool:
    return output.is_dir() or not (output.exists() or output.suffix or str(output) == "-")


def _check_output(output: Path, source: Path) -> None:
    if output.resolve().is_relative_to(source.resolve()):
        raise InputError(f"The output {output} lies in the input. Choose another place.")
    if output.is_dir() and any(output.iterdir()):
        raise InputError(f"The output folder {output} is not empty. Choose a new one.")
    if (output.is_dir() or not output.exists()) and not os.access(output.resolve().parent, os.W_OK):
        raise InputError(f"The output cannot be written: {output.parent} is not a writable folder.")
