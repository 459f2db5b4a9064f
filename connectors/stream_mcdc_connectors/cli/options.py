"""Options that commands share, singly and in groups.

A group is a dataclass of options. A command takes it as one parameter and is registered through `grouped`:

    def fit(file: InputFile, *, reading: Reading, columns: Columns, clusters: Clusters = None): ...
    app.command()(grouped(fit))

Model settings default to None, so that the library's defaults stand in one place, and so that a command
which resumes a model can tell what the user asked for.
"""

import csv
import dataclasses
import functools
import inspect
import math
import os
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    from stream_mcdc_connectors.cli.notes import Notes
    from stream_mcdc_connectors.files.table import Table

MAX_SEED = 2**32 - 1


def _repeatable(flag: str, metavar: str, help_text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{help_text} Repeat it for more.")


def _count(*flags: str, least: int, help_text: str, default: str | bool = False) -> Any:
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
    _count("-k", "--clusters", least=1, help_text="Number of clusters.", default="found from the data"),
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
    _count("--level", least=0, help_text="Level to show; 0 is the finest.", default="the one that labels"),
]
Ignore = Annotated[
    list[str] | None, _repeatable("--ignore", "COLUMN", "Leave this column out of the clustering.")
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
    _count(
        "--refit-every",
        least=0,
        help_text="Re-fit in full every N records; 0 for no schedule.",
        default="50000",
    ),
]


def given(**settings: Any) -> dict[str, Any]:
    """The settings that the user set."""
    return {name: value for name, value in settings.items() if value is not None}


def _parse_bins(text: str) -> tuple[str, list[float]]:
    name, _, listed = text.rpartition("=")
    try:
        edges = [float(edge) for edge in listed.split(",")]
    except ValueError:
        edges = []
    if not (name and edges and all(map(math.isfinite, edges))):
        raise typer.BadParameter(
            f"{text!r} is not COLUMN=EDGE,EDGE,... as in usage=20,80.", param_hint="--bins"
        )
    return name, edges


def _parse_order(text: str) -> tuple[str, list[str] | None]:
    """Values may hold an equals sign, as <=50K does, and in quotes a comma."""
    name, has_order, listed = text.partition("=")
    order = [
        " ".join(value.split())
        for row in csv.reader(listed.splitlines(), skipinitialspace=True)
        for value in row
    ]
    if not name or (has_order and (len(order) < 2 or not all(order))):
        raise typer.BadParameter(
            f"{text!r} is not COLUMN or COLUMN=LOWEST,...,HIGHEST as in size=S,M,L.", param_hint="--ordinal"
        )
    return name, order or None


def _parse_weight(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    with suppress(ValueError):
        if name:
            return name, float(number)
    raise typer.BadParameter(f"{text!r} is not COLUMN=WEIGHT as in gpu=2.", param_hint="--feature-weights")


@dataclass(frozen=True)
class Columns:
    """How a new model treats columns."""

    ignore: Ignore = None
    categorical: Annotated[
        list[str] | None, _repeatable("--categorical", "COLUMN", "Take this column's numbers as categories.")
    ] = None
    numeric: Annotated[
        list[str] | None, _repeatable("--numeric", "COLUMN", "Bin this column, however few its values.")
    ] = None
    bins: Annotated[
        list[str] | None, _repeatable("--bins", "COLUMN=EDGES", "Bin a column at these edges: usage=20,80.")
    ] = None
    ordinal: Annotated[
        list[str] | None,
        _repeatable("--ordinal", "COLUMN[=ORDER]", "Take the values as ordered: size=S,M,L or 'Q*=no,yes'."),
    ] = None
    sets: Annotated[
        list[str] | None,
        _repeatable(
            "--sets", "COLUMN", "Take each cell as a set of items, split at ; or |, or else at commas."
        ),
    ] = None
    text: Annotated[
        list[str] | None,
        _repeatable("--text", "COLUMN", "Compare this column's messages by their fixed wording."),
    ] = None
    keep_apart: Annotated[
        list[str] | None,
        _repeatable("--keep-apart", "COLUMN", "Never put different values of this column in one cluster."),
    ] = None
    feature_weights: Annotated[
        list[str] | None,
        _repeatable("--feature-weights", "COLUMN=WEIGHT", "Let a column count this many times: gpu=2."),
    ] = None
    case_sensitive: Annotated[
        bool, typer.Option("--case-sensitive", help="Keep values apart that differ only in letter case.")
    ] = False

    @property
    def named(self) -> list[str]:
        """The column names as they were typed."""
        return [
            name for names in self.settings().values() if isinstance(names, tuple | dict) for name in names
        ]

    def settings(self, resolve: Callable[[str], list[str]] = lambda name: [name]) -> dict[str, Any]:
        """Keyword arguments for either model. `resolve` turns a typed name into the columns it means."""
        settings: dict[str, Any] = {}
        for setting in ("ignore", "categorical", "numeric", "sets", "text", "keep_apart"):
            if names := getattr(self, setting):
                settings[setting] = tuple(column for name in names for column in resolve(name))
        parsers: dict[str, Any] = {
            "bins": _parse_bins,
            "ordinal": _parse_order,
            "feature_weights": _parse_weight,
        }
        for setting, parse in parsers.items():
            if texts := getattr(self, setting):
                pairs = map(parse, texts)
                settings[setting] = {column: value for name, value in pairs for column in resolve(name)}
        return settings | {"ignore_case": not self.case_sensitive}


def with_log_settings(settings: dict[str, Any], table: "Table") -> dict[str, Any]:
    """A log's message is text and its time is not clustered, unless `settings` say otherwise."""
    from stream_mcdc_connectors.files.records.log_lines import MESSAGE, TIME

    if table.format != "log":
        return settings
    kinds = (each for setting, each in settings.items() if setting != "feature_weights")
    named = {name for each in kinds if isinstance(each, tuple | dict) for name in each}
    defaults = {"ignore": TIME, "text": MESSAGE}
    return settings | {
        setting: (*settings.get(setting, ()), name) for setting, name in defaults.items() if name not in named
    }


def _parse_half_life(text: str | None) -> int | str | None:
    """A duration stays text, which the model reads."""
    if text is None:
        return None
    try:
        count = int(text)
    except ValueError:
        if text[:1].isdigit() and text[-1].isalpha():
            return text
    else:
        if count >= 0:
            return count
    raise typer.BadParameter(
        f"{text!r} is neither a number of records nor a duration such as 6h.", param_hint="--half-life"
    )


@dataclass(frozen=True)
class Learning:
    """How a new stream model learns."""

    clusters: Clusters = None
    half_life: HalfLife = None
    time_field: Annotated[
        str | None,
        typer.Option(
            "--time-field",
            metavar="COLUMN",
            help="Column with each record's time, for a --half-life that is a duration. It is not clustered.",
        ),
    ] = None
    refit_every: RefitEvery = None
    no_drift_refit: Annotated[
        bool, typer.Option("--no-drift-refit", help="Do not re-fit in full when the data changes.")
    ] = False
    method: Method = None
    seed: Seed = None

    def settings(self) -> dict[str, Any]:
        """Keyword arguments for `StreamMCDC`: only those that the user set."""
        periods = given(half_life=_parse_half_life(self.half_life), refit_every=self.refit_every)
        return {name: period or None for name, period in periods.items()} | given(
            n_clusters=self.clusters,
            time_field=self.time_field,
            refit_on_drift=False if self.no_drift_refit else None,
            refit_method=self.method,
            seed=self.seed,
        )


@dataclass(frozen=True)
class Reading:
    """How a file is read, where looking at it does not settle that."""

    format: Annotated[
        Literal["csv", "tsv", "jsonl", "json", "parquet", "xlsx", "log", "spss", "stata"] | None,
        typer.Option("--format", help="Format of the input.", show_default="detected"),
    ] = None
    encoding: Annotated[
        str | None,
        typer.Option(
            "--encoding", metavar="NAME", help="Text encoding, such as cp1252.", show_default="detected"
        ),
    ] = None
    delimiter: Annotated[
        str | None,
        typer.Option(
            "--delimiter", metavar="CHAR", help="Cell separator, or 'tab'.", show_default="detected"
        ),
    ] = None
    decimal: Annotated[
        Literal["point", "comma"] | None,
        typer.Option("--decimal", help="Decimal mark of numbers.", show_default="detected"),
    ] = None
    dates: Annotated[
        Literal["day-first", "month-first"] | None,
        typer.Option("--dates", help="Read 01/02/2024 and the like as dates, in this order."),
    ] = None
    header_line: Annotated[
        int | None,
        _count(
            "--header-line", least=0, help_text="Line of the column names; 0 if none.", default="detected"
        ),
    ] = None
    header_rows: Annotated[
        int | None,
        _count("--header-rows", least=1, help_text="Rows that the header takes up.", default="detected"),
    ] = None
    keep_blank_rows: Annotated[
        bool, typer.Option("--keep-blank-rows", help="Take a row of empty cells for a record.")
    ] = False
    sheet: Annotated[
        str | None,
        typer.Option(
            "--sheet",
            metavar="NAME",
            help="Sheet of a workbook: its name, or its place from 1.",
            show_default="the first",
        ),
    ] = None
    records: Annotated[
        str | None,
        typer.Option(
            "--records",
            metavar="PATH",
            help="Where the records are in each JSON value, such as data.items; . is the whole value.",
            show_default="detected",
        ),
    ] = None
    na: Annotated[
        list[str] | None, _repeatable("--na", "TEXT", "Take this value as missing, like an empty cell.")
    ] = None
    bad_rows: Annotated[
        Literal["stop", "skip", "pad"],
        typer.Option(
            "--bad-rows",
            help="At a ragged or malformed row: stop, skip it with a warning, or pad it if short.",
        ),
    ] = "stop"

    def open(
        self,
        source: str | Path,
        *,
        ignore_case: bool = True,
        named: Collection[str] = (),
        notes: "Notes | None" = None,
    ) -> "Table":
        """Open a file, or standard input for "-", with these options, or else those in a model's `notes`.

        `named` are the columns that flags or the model refer to.
        """
        from stream_mcdc_connectors.files import open_table
        from stream_mcdc_connectors.files.grids.saved import SavedReading

        flags = given(**dataclasses.asdict(self))
        if notes is not None:
            old = notes.flags
            flags = given(decimal=old.decimal, dates=old.dates, records=old.records, na=old.na) | flags
            flags["saved"] = SavedReading(
                named, old.encoding, old.delimiter, old.header_line, old.sheet, notes.counts_durations
            )
        return open_table(source, ignore_case=ignore_case, named=named, **flags)


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each field of a dataclass parameter as an option, and hand `command` the dataclass."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(command, eval_str=True).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(groups[parameter.name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def regroup(**values: Any) -> None:
        built = {
            name: group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        command(**values, **built)

    flat = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    regroup.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    regroup.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return regroup
