"""What delimited text and workbooks share: rows of text cells under a header, made into clean batches."""

import re
from abc import ABC, abstractmethod
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass

import msgspec

from stream_mcdc_connectors.files.batch import Batch, join_columns, slice_columns
from stream_mcdc_connectors.files.cells import Cleaner, tidy
from stream_mcdc_connectors.files.coded import Coded
from stream_mcdc_connectors.files.grids import quoting
from stream_mcdc_connectors.files.grids.layout import Layout
from stream_mcdc_connectors.files.grids.numbers import Mark, NumberReader
from stream_mcdc_connectors.files.names import column_names, listed
from stream_mcdc_connectors.files.problems import Problems

_TOTAL = re.compile(r"\s*(grand )?(totals?|sum|summe|gesamt|totale|suma|итого|合計|合计):?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class TextRows:
    """Cells of text, as they were written."""

    columns: Mapping[str, Coded]

    def __getitem__(self, rows: slice) -> "TextRows":
        return TextRows(slice_columns(self.columns, rows))

    def followed_by(self, others: Sequence["TextRows"]) -> "TextRows":
        return TextRows(join_columns([part.columns for part in (self, *others)]))

    def cells(self) -> Mapping[str, Coded]:
        return self.columns

    def objects(self) -> list[str]:
        rows = zip(*self.columns.values(), strict=True)
        return [msgspec.json.encode(dict(zip(self.columns, row, strict=True))).decode() for row in rows]


class GridReader(ABC):
    """A subclass finds the cells, in `_batches`."""

    def __init__(self, layout: Layout, cleaner: Cleaner, decimal: Mark | None, problems: Problems) -> None:
        self.layout = layout
        self._cleaner = cleaner
        self.numbers = NumberReader(decimal, layout.delimiter, problems)
        self._problems = problems
        self._header = [tidy(cell) for cell in layout.header or ()]
        self._has_rows = False
        self._n_blank = 0
        self.keeps_blank_rows = False
        self.names = column_names(layout.header or [""] * layout.width)
        for message, line in layout.warnings:
            problems.warn(message, line)
        if renamed := [new for old, new in zip(self._header, self.names, strict=False) if old and old != new]:
            problems.warn(f"Some columns share a name; the later ones go by {listed(renamed)}.")

    def batches(self) -> Iterator[Batch]:
        last = None
        for batch in self._batches():
            if len(batch):
                yield (last := batch)
        if last is not None:
            self._check_for_totals(last[-1:])
        if self._n_blank > 1:
            self._problems.warn(f"In all, {self._n_blank:,} blank rows were left out.")

    def empty_batch(self) -> Batch:
        return self._batch_of_rows([], [])

    @abstractmethod
    def _batches(self) -> Iterator[Batch]: ...

    def _repeats_header(self, cells: list[str]) -> bool:
        """As in files joined with `cat`. In a single column the name could well be a value."""
        header = self._header
        return (
            len(header) > 1
            and (cells[0].strip(" \ufeff") == header[0] or quoting.is_blank(cells[0]))
            and list(map(tidy, cells[: len(header)])) == header
        )

    def _fit_row(self, cells: list[str], line: int) -> list[str] | None:
        """The row at the table's width, or None if it is not data."""
        width = self.layout.width
        if quoting.is_filler(cells):
            is_row = len(cells) >= width and quoting.is_blank(cells[0])  # and no mere empty line
            if is_row and self.keeps_blank_rows:
                return cells[:width]
            if is_row:
                self._leave_out_blank(line)
            return None
        if self._repeats_header(cells):
            self._problems.warn("The header is repeated here, and is skipped.", line)
            return None
        if len(cells) >= width and all(map(quoting.is_blank, cells[width:])):
            self._has_rows = True
            return cells[:width]
        cause = f"The row has {len(cells)} cell{'s' * (len(cells) > 1)} where the table has {width}"
        if len(cells) < width and self._problems.bad_rows == "pad":
            self._problems.warn(f"{cause}. The rest count as missing.", line)
            return cells + [""] * (width - len(cells))
        remedy = "--bad-rows skip or --bad-rows pad" if len(cells) < width else "--bad-rows skip"
        if not self._has_rows:
            remedy += (
                "; if the layout was misread, pass --header-line or --delimiter, or for a log --format log"
            )
        self._problems.reject(cause, line, remedy)
        return None

    def _leave_out_blank(self, line: int) -> None:
        """It may be a spreadsheet's spacer, or a respondent who answered nothing."""
        self._n_blank += 1
        if self._n_blank == 1:
            message = "This row is blank, and such rows are left out. To keep them, pass --keep-blank-rows."
            self._problems.warn(message, line)

    def _batch_of_rows(self, rows: list[list[str]], lines: list[int], numbers: Container[str] = ()) -> Batch:
        columns = zip(*rows, strict=True) if rows else [()] * len(self.names)
        is_unbroken = lines and lines[-1] - lines[0] + 1 == len(lines)
        numbered = range(lines[0], lines[-1] + 1) if is_unbroken else lines
        return self._batch(list(map(Coded.of, columns)), numbered, numbers)

    def _batch(self, columns: Sequence[Coded], lines: Sequence[int], numbers: Container[str] = ()) -> Batch:
        """`numbers` are texts known to be plainly spelled numbers, whatever the decimal mark of others."""
        originals = dict(zip(self.names, columns, strict=True))
        clean = {
            name: cells.replaced(self._cleaner.changes(cells.values)) for name, cells in originals.items()
        }
        unsure = {
            name: [value for value in cells.values if value not in numbers] if numbers else cells.values
            for name, cells in clean.items()
        }
        fields = {name: clean[name].replaced(plain) for name, plain in self.numbers.changes(unsure).items()}
        return Batch(fields, lines, TextRows(originals))

    def _check_for_totals(self, last: Batch) -> None:
        cells = [column[0] for column in last.columns.values()]
        if any(map(_TOTAL.fullmatch, cells[:2])) and len(cells) > 1:
            message = "The last row looks like totals, but was read as data. If it is not data, remove it."
            self._problems.warn(message, last.lines[0])
