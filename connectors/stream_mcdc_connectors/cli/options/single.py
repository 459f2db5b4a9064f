"""Options that stand alone."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

MAX_SEED = 2**32 - 1


def repeatable(flag: str, metavar: str, help_text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{help_text} Repeat it for more.")


def whole_number(*flags: str, least: int, help_text: str, default: str | bool = False) -> Any:
    return typer.Option(*flags, min=least, metavar="N", help=help_text, show_default=default)


def _output_path(text: str) -> Path:
    """A path that ends in a slash is a folder. It is made here, because a `Path` forgets the slash."""
    if str(text).endswith(("/", os.sep)):
        Path(text).mkdir(exist_ok=True)
    return Path(text)


def _model_path(text: str) -> Path:
    if str(text).endswith(("/", os.sep)):
        raise typer.BadParameter(f"It takes the name of a file, such as {text}model.mcdc, not a folder.")
    return Path(text)


def model_to_save(help_text: str) -> Any:
    return typer.Option("--model", metavar="PATH", parser=_model_path, help=help_text)


InputFile = Annotated[
    str,
    typer.Argument(
        metavar="FILE",
        help="CSV, JSON, Parquet, Excel, SPSS, Stata or a log, plain or gzipped; - is standard input.",
    ),
]
SavedModel = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A file saved with --model, or a state directory.")
]
Output = Annotated[
    Path | None,
    typer.Option(
        "-o",
        "--output",
        metavar="PATH",
        parser=_output_path,
        help="Write to this file, or into this folder/, instead of standard output.",
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Work on this Dask cluster. Its workers must see the Parquet input under the same path.",
    ),
]
Quiet = Annotated[bool, typer.Option("-q", "--quiet", help="Print no summary or progress.")]
Clusters = Annotated[
    int | None,
    whole_number("-k", "--clusters", least=1, help_text="Number of clusters.", default="found from the data"),
]
Method = Annotated[
    Literal["guarded", "paper"] | None,
    typer.Option(
        "--method",
        help="How a full fit finds clusters: on evidence only, or exactly as published.",
        show_default="guarded",
    ),
]
Seed = Annotated[
    int | None,
    typer.Option("--seed", min=0, max=MAX_SEED, metavar="N", help="Random seed.", show_default="0"),
]
Level = Annotated[
    int | None,
    whole_number(
        "--level", least=0, help_text="Level to show; 0 is the finest.", default="the one that labels"
    ),
]
Ignore = Annotated[
    list[str] | None, repeatable("--ignore", "COLUMN", "Leave this column out of the clustering.")
]
HalfLife = Annotated[
    str | None,
    typer.Option(
        "--half-life",
        metavar="N|DURATION",
        help="A record weighs half after N more, or after a time such as 30m, 6h or 7d; 0 never forgets.",
        show_default="5000",
    ),
]
Score = Annotated[
    bool, typer.Option("--score", help="Add a `score` column: how unusual the row is, from 0 to 1.")
]
Names = Annotated[bool, typer.Option("--names", help="Add a `cluster_name` column.")]
Probabilities = Annotated[
    bool, typer.Option("--probabilities", help="Add a `probability_N` column for each cluster N.")
]
RowWeights = Annotated[
    str | None,
    typer.Option("--row-weights", metavar="COLUMN", help="Each row counts as often as this column says."),
]
RefitEvery = Annotated[
    int | None,
    whole_number(
        "--refit-every",
        least=0,
        help_text="Re-fit in full every N records; 0 for no schedule.",
        default="50000",
    ),
]


def given(**settings: Any) -> dict[str, Any]:
    """The settings that the user set."""
    return {name: value for name, value in settings.items() if value is not None}
