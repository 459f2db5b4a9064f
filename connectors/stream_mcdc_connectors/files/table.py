"""Open any supported input as a table that is read in batches."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Literal, Self, cast, get_args

from stream_mcdc.checks import check_choice, check_whole
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files import names
from stream_mcdc_connectors.files.batch import Batch, join_batches
from stream_mcdc_connectors.files.cells import Cleaner
from stream_mcdc_connectors.files.dates import DateOrder
from stream_mcdc_connectors.files.grids import quoting, workbook
from stream_mcdc_connectors.files.grids.delimited import DelimitedReader
from stream_mcdc_connectors.files.grids.grid import GridReader
from stream_mcdc_connectors.files.grids.layout import NO_HEADER, Layout, find_layout, no_rows, parse_delimiter
from stream_mcdc_connectors.files.grids.numbers import Mark
from stream_mcdc_connectors.files.grids.saved import SavedReading
from stream_mcdc_connectors.files.problems import BadRows, Problems
from stream_mcdc_connectors.files.records import json_records, logs
from stream_mcdc_connectors.files.records.log_lines import TIME
from stream_mcdc_connectors.files.source import Source, format_suffix
from stream_mcdc_connectors.files.text import MAX_SAMPLE_LINES, Text
from stream_mcdc_connectors.files.typed import labelled, parquet

Format = Literal["csv", "tsv", "jsonl", "json", "parquet", "xlsx", "log", "spss", "stata"]

FORMAT_OF_SUFFIX: dict[str, Format] = {
    "csv": "csv",
    "tsv": "tsv",
    "tab": "tsv",
    "jsonl": "jsonl",
    "ndjson": "jsonl",
    "json": "json",
    "parquet": "parquet",
    "pq": "parquet",
    **dict.fromkeys(("xlsx", "xlsm", "xlsb", "xls", "ods"), "xlsx"),
    "sav": "spss",
    "zsav": "spss",
    "dta": "stata",
}
NOT_WRITTEN = ("xlsx", "spss", "stata")  # their rows go out as CSV
# JSON field names may never repeat, and memory must stay flat.
MAX_REMEMBERED_NAMES = 10_000

_LEAST_SAMPLED = 3  # rows of a file below its first, of which two may yet belong to a long header
_SPLITTERS: dict[Format, Callable[[Text, Problems], Iterator[json_records.Item | None]]] = {
    "jsonl": json_records.split_json_lines,
    "json": json_records.split_json_document,
}
_LOG_NAME = re.compile(r"\.log(?:[.-][\d-]+)?(?:\.gz)?$", re.IGNORECASE)  # also once it is rotated
_JSON_START = re.compile(r'\{\s*(?:["}]|$)|\[\s*(?:[\[\]{"]|$)')
_SPANS_LINES = re.compile(r"(?:[\[{:]|[^}\s]\s*,)$")


class Table:
    """An open input. Iterate over it once, for batches of whatever rows have arrived.

    The keywords are those of `open_table`, and two that the commands pass: `named` are the fields that flags
    or a model refer to, and `saved` is how that model's data was read. The table closes `source`.

    Attributes
    ----------
    path : Path or None
        None for standard input.
    is_pipe : bool
        Whether what is read cannot be read again.
    format : str
        "csv" (any delimiter), "jsonl", "json", "log", "parquet", "spss", "stata" or "xlsx" (any workbook).
    layout : Layout or None
        The delimiter and the header, for "csv" and "xlsx".
    part : str or None
        The sheet, or the path that was given to the records.
    has_mark : bool
        Whether the text began with a byte-order mark.
    problems : Problems
        Reports an error, a warning or a bad row under the input's name.
    """

    def __init__(
        self,
        source: Source,
        *,
        format: Format | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: Mark | None = None,
        dates: DateOrder | None = None,
        header_line: int | None = None,
        header_rows: int | None = None,
        keep_blank_rows: bool = False,
        na: str | Iterable[str] = (),
        ignore_case: bool = True,
        sheet: str | int | None = None,
        records: str | None = None,
        named: Collection[str] = (),
        saved: SavedReading | None = None,
    ) -> None:
        self.path, self.is_pipe, self.problems = source.path, source.is_pipe, source.problems
        self.source = source
        saved = saved or SavedReading()
        self.has_mark = False
        self.part = records
        self._reader: (
            GridReader
            | json_records.JsonReader
            | logs.LogReader
            | parquet.ParquetReader
            | labelled.LabelledReader
        )
        problems, cleaner = self.problems, Cleaner([na] if isinstance(na, str) else na, ignore_case, dates)

        with ExitStack() as resources:
            resources.enter_context(closing(source))
            for name, value, choices in (
                ("format", format, Format),
                ("decimal", decimal, Mark),
                ("dates", dates, DateOrder),
            ):
                if value is not None:
                    check_choice(name, value, get_args(choices))
            check_whole("header_rows", header_rows, optional=True)
            if header_rows and header_line == NO_HEADER:
                raise problems.error(
                    "--header-rows needs a header, and --header-line 0 says that there is none."
                )
            if delimiter is not None:
                delimiter = parse_delimiter(delimiter, problems)
            elif format == "tsv":
                delimiter = "\t"
            if saved.delimiter is not None:
                saved = replace(saved, delimiter=parse_delimiter(saved.delimiter, problems))
            by_suffix = FORMAT_OF_SUFFIX.get(format_suffix(self.path or ""))
            head = source.start()
            if format == "parquet" or (format is None and _is_parquet(head, by_suffix)):
                self.format: Format = "parquet"
                self._reader = parquet.ParquetReader(source, cleaner, resources, saved.counts_durations)
            elif program := (format if format in ("spss", "stata") else labelled.program_of(head, by_suffix)):
                self.format = program
                self._reader = labelled.LabelledReader(source, cast(labelled.Program, program), cleaner)
            elif format == "xlsx" or head.startswith(workbook.MAGICS):
                self.format = "xlsx"
                self._reader = workbook.WorkbookReader(
                    source, sheet, header_line, header_rows, saved, cleaner, decimal
                )
                self.part = self._reader.sheet
            else:
                text = Text(source, encoding, saved.encoding)
                self.has_mark = text.has_mark
                self.format = _text_format(text, format or ("csv" if delimiter else None), by_suffix)
                is_open = (
                    self.format == "csv" and not (format or delimiter or by_suffix) and header_line is None
                )
                if is_open and logs.is_log(text, _LOG_NAME.search(str(self.path)) is not None):
                    self.format = "log"
                if self.format == "log":
                    self._reader = logs.LogReader(text, cleaner)
                elif self.format == "csv":
                    layout = _read_layout(text, delimiter, header_line, header_rows, saved, problems)
                    self._reader = DelimitedReader(text, layout, cleaner, decimal, problems)
                else:
                    items = _SPLITTERS[self.format](text, problems)
                    self._reader = json_records.JsonReader(
                        items, cleaner, problems, records=records, named=named
                    )
            if sheet is not None and self.format != "xlsx":
                raise problems.error("--sheet is for workbooks, and this is none.")
            self.layout = self._reader.layout if isinstance(self._reader, GridReader) else None
            if isinstance(self._reader, GridReader):
                self._reader.keeps_blank_rows = keep_blank_rows
            self._batches = self._reader.batches()
            self._names: dict[str, None] = dict.fromkeys(self._reader.empty_batch().names)
            self._exhausted = False
            self._first = self._next() if self.is_json else None
            self._resources = resources.pop_all()

    @property
    def is_json(self) -> bool:
        """Whether it is read as records with no header, as JSON and logs are. Each has its own fields."""
        return self.format in ("json", "jsonl", "log")

    @property
    def envelope(self) -> str | None:
        """A sentence on where the records are taken from, if each JSON value is not itself one."""
        picker = self._reader.picker if isinstance(self._reader, json_records.JsonReader) else None
        return picker.description if picker else None

    @property
    def columns(self) -> list[str]:
        """The column names; for JSON, the flattened names seen so far."""
        return list(self._names)

    @property
    def has_log_times(self) -> bool:
        """Before reading: whether this is a log, and its first lines have times."""
        return self.format == "log" and self._first is not None and any(self._first.columns[TIME])

    def resolve(self, typed: str) -> list[str]:
        """The columns that a typed name means. A mistyped one raises InputError with a suggestion."""
        if found := names.matching(typed, self._names):
            return found
        message = names.no_such_column(typed, self._names)
        if self.is_json and not self._exhausted:
            self.problems.warn(f"{message} Going on, as later records may have it.")
            return [typed]
        raise self.problems.error(message)

    def resolve_one(self, typed: str, flag: str) -> str:
        """As `resolve`, for a flag that takes a single column."""
        name, *others = self.resolve(typed)
        if others:
            raise self.problems.error(f"{flag} takes one column, and {typed!r} stands for several.")
        return name

    def expect_lists(self, columns: Iterable[str]) -> None:
        """Before reading: in these columns 80,443 is two items, and not a number."""
        if isinstance(self._reader, GridReader):
            self._reader.numbers.lists = set(columns)

    def __iter__(self) -> Iterator[Batch]:
        batch, self._first = self._first or self._next(), None
        while batch is not None:
            yield batch
            batch = self._next()

    def empty_batch(self) -> Batch:
        """The table's columns without any row."""
        return self._reader.empty_batch()

    def read_all(self, on_rows: Callable[[int], None] = lambda rows: None) -> Batch:
        """Read all the remaining rows.

        Parameters
        ----------
        on_rows : callable, optional
            Called with the number of rows in each batch that is read, to show progress.

        Returns
        -------
        Batch
        """
        batches = []
        for batch in self:
            batches.append(batch)
            on_rows(len(batch))
        return join_batches(batches or [self.empty_batch()])

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _next(self) -> Batch | None:
        batch = next(self._batches, None)
        self._exhausted = batch is None
        if batch is not None and self.is_json:
            unseen = (name for name in batch.names if name not in self._names)
            self._names |= dict.fromkeys(islice(unseen, MAX_REMEMBERED_NAMES - len(self._names)))
        return batch


def open_table(path: str | Path, *, bad_rows: BadRows = "stop", **options: Any) -> Table:
    """Open a file, or standard input for "-". Iterate over it once, or call its `read_all`.

    Parameters
    ----------
    path : str or Path
    bad_rows : "stop", "skip" or "pad"
        What to do at a ragged or malformed row.
    **options
        `format`, `encoding`, `delimiter`, `decimal`, `dates`, `header_line`, `header_rows`, `na`, `sheet`,
        `records` and `keep_blank_rows`, as on the command line; and `ignore_case`, which is whether the
        markers in `na` match in any letter case.

    Returns
    -------
    Table
        A context manager. It has `columns`, and gives its rows in batches. A batch has `data`, which any
        model takes, `records()`, and the `lines` on which its rows begin.
    """
    return Table(Source(path, bad_rows), **options)


def _is_parquet(head: bytes, named: Format | None) -> bool:
    """A header may well begin with PAR1, but goes on as text."""
    return head.startswith(parquet.MAGIC) and (named == "parquet" or head[4:5] in (b"\x15", b"\0"))


def _first_content(lines: list[str]) -> str:
    stripped = (line.strip() for line in lines)
    return next((line for line in stripped if line and not line.startswith(json_records.COMMENT_STARTS)), "")


def _text_format(text: Text, given: Format | None, named: Format | None) -> Format:
    """What the text holds counts for more than the file's name."""
    if given:
        return "csv" if given == "tsv" else given
    first = _first_content(text.sample(lambda lines: bool(_first_content(lines)), whole_lines=False))
    if not first or not (_JSON_START.match(first) or named in ("json", "jsonl")):
        return "csv"
    if first.startswith("["):
        return "json"
    whole_line = _first_content(text.sample(lambda lines: bool(_first_content(lines))))
    return "json" if _SPANS_LINES.search(whole_line) else "jsonl"


def _read_layout(
    text: Text,
    delimiter: str | None,
    header_line: int | None,
    header_rows: int | None,
    saved: SavedReading,
    problems: Problems,
) -> Layout:
    def find(lines: list[str]) -> Layout | None:
        return saved.layout(
            partial(find_layout, lines, header_rows=header_rows, problems=problems), delimiter, header_line
        )

    def reaches_data(lines: list[str]) -> bool:
        # Doubt about the delimiter may pass with the next line.
        with suppress(InputError):
            layout = find(lines)
            return layout is not None and layout.n_sampled >= (1 if text.is_pipe else _LEAST_SAMPLED)
        return len(lines) > 1

    quoting.allow_long_cells()
    lines = text.sample(reaches_data)
    layout = find(lines)
    if layout is None and len(lines) > MAX_SAMPLE_LINES:
        raise problems.error(f"No table begins in its first {MAX_SAMPLE_LINES:,} lines.")
    if layout is None:
        raise no_rows(header_line, problems)
    return layout
