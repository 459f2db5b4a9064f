"""`stream-mcdc fit`: cluster a whole file."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from stream_mcdc_connectors.cli import options
from stream_mcdc_connectors.cli.job import Job
from stream_mcdc_connectors.cli.models import output_file, require_distinct, require_writable
from stream_mcdc_connectors.cli.scheduler import connected
from stream_mcdc_connectors.cli.signals import interruptibly
from stream_mcdc_connectors.cli.summary import summarise
from stream_mcdc_connectors.cli.terminal import counted, progress, say


class _Extras(NamedTuple):
    """The flags that need the whole file in memory."""

    row_weights: str | None
    names: bool
    probabilities: bool
    profile: Path | None


def fit(
    file: options.InputFile,
    *,
    clusters: options.Clusters = None,
    model_path: Annotated[Path | None, options.model_to_save("Save the model to this file.")] = None,
    output: options.Output = None,
    names: options.Names = False,
    probabilities: options.Probabilities = False,
    profile: Annotated[
        Path | None,
        typer.Option("--profile", metavar="PATH", help="Also write the table that `profile` gives."),
    ] = None,
    method: options.Method = None,
    all_rows: Annotated[
        bool, typer.Option("--all-rows", help="Learn the levels on all rows instead of a sample. Slower.")
    ] = False,
    row_weights: options.RowWeights = None,
    survey_weights: Annotated[
        bool | None,
        typer.Option(
            "--survey-weights/--no-survey-weights",
            help="The row weights scale a survey to its population, so only their ratios count.",
            show_default="no, with a warning if they seem to",
        ),
    ] = None,
    seed: options.Seed = None,
    scheduler: options.Scheduler = None,
    columns: options.Columns,
    reading: options.Reading,
    quiet: options.Quiet = False,
) -> None:
    """Cluster a whole file.

    Writes its rows with a `cluster` column, and finds the number of clusters unless -k gives it.
    FILE may also be a folder of Parquet files larger than memory, with the dask extra.

    \b
    Examples:
      stream-mcdc fit nodes.csv --ignore name -o labelled.csv
      stream-mcdc fit survey.jsonl -k 4 --model survey.mcdc
      stream-mcdc fit survey.sav --ignore churn --names --probabilities --profile profile.csv
    """
    from stream_mcdc_connectors.cli.labelling import LABEL_COLUMN
    from stream_mcdc_connectors.files.writing.export import format_of

    require_distinct(
        input=file,
        output=output_file(output, file) if Path(file).is_file() else output,
        model=model_path,
        profile=profile,
    )
    if profile:
        format_of(profile)
        require_writable(profile, "profile")
        if str(profile) == "-" and str(output or "-") == "-":
            raise typer.BadParameter(
                "The rows go to standard output, unless -o names a file.", param_hint="--profile"
            )
    if model_path:
        require_writable(model_path)
    settings = options.given(
        n_clusters=clusters, method=method, random_state=seed, survey_weights=survey_weights
    )
    if all_rows:
        settings["sample_size"] = None
    job = Job(file, output, LABEL_COLUMN, scheduler, columns, reading, quiet)
    if survey_weights is not None and not row_weights:
        raise typer.BadParameter("It needs --row-weights COLUMN.", param_hint="--survey-weights")
    extras = _Extras(row_weights, names, probabilities, profile)
    for flag, value in extras._asdict().items():
        if value and job.is_for_dask:
            hint = "--" + flag.replace("_", "-")
            raise typer.BadParameter("It is for a single file, without Dask.", param_hint=hint)
    if job.is_for_dask:
        model = _fit_folder(job, settings, model_path)
    else:
        model = _fit_file(job, settings, extras, model_path)
    if not quiet:
        description = model.describe()
        summarise(len(model.labels_) or description["n_seen"], description)
        if model_path:
            say(f"Saved the model to {model_path}.")


def _save(model: Any, job: Job, path: Path) -> None:
    from stream_mcdc_connectors.cli.notes import Flags, Notes, save_with_notes

    save_with_notes(model, Notes(Flags().updated(job.reading)), path)


def _fit_file(job: Job, settings: dict[str, Any], extras: _Extras, model_path: Path | None) -> Any:
    from stream_mcdc.batch.config import Config
    from stream_mcdc.batch.model import BatchModel
    from stream_mcdc_connectors.cli.labelling import Details
    from stream_mcdc_connectors.files.writing.export import export

    with job.in_memory(extras.row_weights) as whole:
        config = Config(**settings, **whole.settings)
        with progress(f"Clustering {counted(len(whole.rows), 'row')}", quiet=job.quiet):
            model = interruptibly(lambda: BatchModel.fit(whole.frame, config, whole.weights))
        if model_path:  # First, so that the model outlives a reader that stops early, such as `head`.
            _save(model, job, model_path)
        if extras.profile:
            export(model.profile(whole.rows.for_model(), whole.weights), extras.profile)
        details = Details(model, names=extras.names, probabilities=extras.probabilities)
        whole.writer.add_names(details.headings)
        whole.writer.write(whole.rows, model.labels_, *details.columns(whole.frame, model.labels_))
    return model


def _fit_folder(job: Job, settings: dict[str, Any], model_path: Path | None) -> Any:
    folder = job.open_folder()
    from stream_mcdc.batch.config import Config
    from stream_mcdc_connectors.dask.fitting import fit_pieces
    from stream_mcdc_connectors.dask.labelling import cluster_labeller

    config, shards = Config(**settings, **job.columns.settings(folder.resolve)), folder.shards()
    with connected(job.scheduler):
        with progress("Clustering", quiet=job.quiet):
            model = fit_pieces(config, folder.shards_to_learn)
        if model_path:
            _save(model, job, model_path)
        labeller = cluster_labeller(model.fitted, shards.names, shards.read)
        job.write_folder(folder, [labeller] * len(shards.pieces))
    return model


def register(app: typer.Typer) -> None:
    app.command()(options.grouped(fit))
