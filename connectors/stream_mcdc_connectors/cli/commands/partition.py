"""`stream-mcdc partition`: split rows into parts of nearly equal size."""

from typing import Annotated, Any

import typer

from stream_mcdc_connectors.cli import options
from stream_mcdc_connectors.cli.job import Job
from stream_mcdc_connectors.cli.models import require_distinct
from stream_mcdc_connectors.cli.scheduler import connected
from stream_mcdc_connectors.cli.signals import interruptibly
from stream_mcdc_connectors.cli.terminal import counted, progress, say

PART_COLUMN = "part"


def partition(
    file: options.InputFile,
    *,
    parts: Annotated[int, typer.Option("-p", "--parts", min=1, metavar="N", help="Number of parts.")],
    tolerance: Annotated[
        float | None,
        typer.Option(
            "--tolerance",
            metavar="SHARE",
            help="How far a part's size may lie from the mean.",
            show_default="0.05",
        ),
    ] = None,
    output: options.Output = None,
    seed: options.Seed = None,
    scheduler: options.Scheduler = None,
    columns: options.Columns,
    reading: options.Reading,
    quiet: options.Quiet = False,
) -> None:
    """Split rows into equal parts of similar rows.

    Writes the rows with a `part` column. Coarse clusters stay together where they fit, and are split along
    finer levels where they do not. FILE may be a folder of Parquet files.

    \b
    Examples:
      stream-mcdc partition jobs.csv --parts 8 --ignore name -o parts.csv
      stream-mcdc partition events/ --parts 64 -o parts/ --scheduler tcp://127.0.0.1:8786
    """
    require_distinct(input=file, output=output)
    if tolerance is not None and not 0 <= tolerance < 1:
        raise typer.BadParameter("It is a share from 0 to below 1, such as 0.05.", param_hint="--tolerance")
    from stream_mcdc.partitioning import TOLERANCE

    job = Job(file, output, PART_COLUMN, scheduler, columns, reading, quiet)
    split = _partition_folder if job.is_for_dask else _partition_file
    sizes = split(job, options.given(random_state=seed), parts, TOLERANCE if tolerance is None else tolerance)
    if not quiet:
        spread = (f"{sizes.min():,} to " if sizes.min() < sizes.max() else "") + counted(sizes.max(), "row")
        say(f"Split {counted(sizes.sum(), 'row')} into {counted(parts, 'part')} of {spread}.")


def _partition_file(job: Job, settings: dict[str, Any], n_parts: int, tolerance: float) -> Any:
    import numpy as np

    from stream_mcdc import MCDC, partitioning

    with job.in_memory() as (rows, frame, _, by_column, writer):
        partitioning.check_enough_rows(len(rows), n_parts)
        model = MCDC(**settings, **by_column)
        with progress(f"Partitioning {counted(len(rows), 'row')}", quiet=job.quiet):
            parts = interruptibly(
                lambda: partitioning.partition(frame, n_parts, model=model, tolerance=tolerance)
            )
        writer.write(rows, parts)
    return np.bincount(parts)


def _partition_folder(job: Job, settings: dict[str, Any], n_parts: int, tolerance: float) -> Any:
    folder = job.open_folder()
    from stream_mcdc import MCDC
    from stream_mcdc_connectors.dask.fitting import fit_shards
    from stream_mcdc_connectors.dask.labelling import part_labellers

    model = MCDC(**settings, **job.columns.settings(folder.resolve))
    with connected(job.scheduler):
        with progress("Partitioning", quiet=job.quiet):
            fit_shards(model, folder.shards_to_learn)
            labellers = part_labellers(model, folder.shards(), n_parts, tolerance)
        return job.write_folder(folder, labellers)


def register(app: typer.Typer) -> None:
    app.command()(options.grouped(partition))
