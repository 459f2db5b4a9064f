"""The options that say how a file is read."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from stream_mcdc_connectors.cli.options.single import given, repeatable, whole_number

if TYPE_CHECKING:
    from stream_mcdc_connectors.cli.notes import Notes
    from stream_mcdc_connectors.files.table import Table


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
        whole_number(
            "--header-line", least=0, help_text="Line of the column names; 0 if none.", default="detected"
        ),
    ] = None
    header_rows: Annotated[
        int | None,
        whole_number(
            "--header-rows", least=1, help_text="Rows that the header takes up.", default="detected"
        ),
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
        list[str] | None, repeatable("--na", "TEXT", "Take this value as missing, like an empty cell.")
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
