"""The options that say how a new model treats columns."""

import csv
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_mcdc_connectors.cli.options.single import (
    Ignore,
    repeatable,
)

if TYPE_CHECKING:
    from stream_mcdc_connectors.files.table import Table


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
        list[str] | None, repeatable("--categorical", "COLUMN", "Take this column's numbers as categories.")
    ] = None
    numeric: Annotated[
        list[str] | None, repeatable("--numeric", "COLUMN", "Bin this column, however few its values.")
    ] = None
    bins: Annotated[
        list[str] | None, repeatable("--bins", "COLUMN=EDGES", "Bin a column at these edges: usage=20,80.")
    ] = None
    ordinal: Annotated[
        list[str] | None,
        repeatable("--ordinal", "COLUMN[=ORDER]", "Take the values as ordered: size=S,M,L or 'Q*=no,yes'."),
    ] = None
    sets: Annotated[
        list[str] | None,
        repeatable(
            "--sets", "COLUMN", "Take each cell as a set of items, split at ; or |, or else at commas."
        ),
    ] = None
    text: Annotated[
        list[str] | None,
        repeatable("--text", "COLUMN", "Compare this column's messages by their fixed wording."),
    ] = None
    keep_apart: Annotated[
        list[str] | None,
        repeatable("--keep-apart", "COLUMN", "Never put different values of this column in one cluster."),
    ] = None
    feature_weights: Annotated[
        list[str] | None,
        repeatable("--feature-weights", "COLUMN=WEIGHT", "Let a column count this many times: gpu=2."),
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
