"""Read one sheet of a workbook (.xlsx, .xls, .ods) as the cells that saving it as CSV would give."""

import datetime
import io
from collections.abc import Iterator
from itertools import dropwhile, islice
from typing import Any

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.batch import Batch
from stream_mcdc_connectors.files.cells import Cleaner
from stream_mcdc_connectors.files.grids.grid import GridReader
from stream_mcdc_connectors.files.grids.layout import SAMPLE_ROWS, Layout, Row, layout_of_rows, no_rows
from stream_mcdc_connectors.files.grids.numbers import Mark
from stream_mcdc_connectors.files.grids.quoting import is_blank, is_filler
from stream_mcdc_connectors.files.grids.saved import SavedReading
from stream_mcdc_connectors.files.names import fold, listed
from stream_mcdc_connectors.files.problems import Problems, excerpt
from stream_mcdc_connectors.files.source import Source

# A zip archive, and the container of Excel 97 and of workbooks that have a password.
MAGICS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
BATCH_CELLS = 1 << 17
# Excel shows no more, so 0.1 + 0.2 is 0.3 to its user.
_DIGITS = 15


def cell_text(value: Any) -> str:
    """
    >>> [cell_text(value) for value in (8.0, 0.1 + 0.2, True, datetime.date(2024, 3, 1))]
    ['8', '0.3', 'true', '2024-03-01']
    """
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 2**63 else f"{value:.{_DIGITS}g}"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" if value < datetime.timedelta() else ""
        return f"{sign}{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:06.3f}".removesuffix(".000")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value).lower() if isinstance(value, bool) else str(value)


class WorkbookReader(GridReader):
    """Holds the whole sheet, which has at most about a million rows."""

    def __init__(
        self,
        source: Source,
        sheet: str | int | None,
        header_line: int | None,
        header_rows: int | None,
        saved: SavedReading,
        cleaner: Cleaner,
        decimal: Mark | None,
    ) -> None:
        problems = source.problems
        problems.unit = "row"
        self.sheet, self._rows = _read_sheet(source, None if sheet is None else str(sheet), saved)
        # Empty columns to the left of the table are no part of it.
        filled = (next((j for j, v in enumerate(row) if v != ""), len(row)) for row in self._rows)
        self._margin = min(filled, default=0)
        layout = saved.layout(
            lambda _, line: self._find_layout(line, header_rows, problems), None, header_line
        )
        if layout is None:
            raise no_rows(header_line, problems)
        super().__init__(layout, cleaner, decimal, problems)

    def _texts(self, start: int, stop: int | None = None) -> Iterator[Row]:
        for position in range(len(self._rows))[start:stop]:
            yield Row(position + 1, 1, list(map(cell_text, self._rows[position][self._margin :])))

    def _find_layout(
        self, header_line: int | None, header_rows: int | None, problems: Problems
    ) -> Layout | None:
        rows = (row for row in self._texts(max((header_line or 1) - 1, 0)) if not is_filler(row.cells))
        sample = list(islice(rows, SAMPLE_ROWS))
        return layout_of_rows(sample, ",", header_line, header_rows, problems) if sample else None

    def _batches(self) -> Iterator[Batch]:
        width = self.layout.width
        step = max(BATCH_CELLS // width, 1)
        for start in range(self.layout.first_data_line - 1, len(self._rows), step):
            values = (value for row in self._rows[start : start + step] for value in row)
            numbers = set(map(cell_text, {value for value in values if type(value) is float}))
            rows, lines = [], []
            try:
                for line, _, cells in self._texts(start, start + step):
                    beyond = list(dropwhile(is_blank, reversed(cells[width:])))
                    if (row := self._fit_row(cells[: width + len(beyond)], line)) is not None:
                        rows.append(row)
                        lines.append(line)
            except InputError:
                yield self._batch_of_rows(rows, lines, numbers)
                raise
            yield self._batch_of_rows(rows, lines, numbers)


def _read_sheet(source: Source, wanted: str | None, saved: SavedReading) -> tuple[str, list[list[Any]]]:
    import python_calamine as calamine

    problems = source.problems
    content = io.BytesIO(b"".join(iter(source.read, b"")))
    try:
        book = calamine.CalamineWorkbook.from_filelike(content)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
        shown = [sheet.name for sheet in sheets if sheet.visible == calamine.SheetVisibleEnum.Visible]
        name = _choose([sheet.name for sheet in sheets], shown, wanted, saved, problems)
        return name, book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except calamine.PasswordError:
        raise problems.error("The workbook has a password. Save a copy without one.") from None
    except calamine.CalamineError as error:
        raise problems.error(
            f"It cannot be read as a workbook ({error}). An archive of other files has to be unpacked."
        ) from None


def _find(wanted: str, names: list[str], shown: list[str]) -> str | None:
    """By name, since a sheet may be called 2024, and else by its place among the tabs."""
    by_place = {str(place): name for place, name in enumerate(shown, 1)}
    return (by_place | {fold(name): name for name in names}).get(fold(wanted))


def _choose(
    names: list[str], shown: list[str], wanted: str | None, saved: SavedReading, problems: Problems
) -> str:
    if not names:
        raise problems.error("The workbook has no sheet of cells.")
    if wanted is not None:
        if name := _find(wanted, names, shown):
            return name
        raise problems.error(f"There is no sheet {excerpt(wanted)}. The sheets are {listed(names)}.")
    if saved.sheet is not None and (name := _find(saved.sheet, names, shown)):
        return name
    first, *others = shown or names
    if others:
        problems.warn(f"Reading the first sheet, {excerpt(first)}. For {listed(others)}, pass --sheet.")
    return first
