"""Find the delimiter and the header of delimited text from its first lines."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

from stream_mcdc_connectors.files.grids.header_rows import (
    NUMBER,
    count_header_rows,
    holds_options,
    joined_names,
)
from stream_mcdc_connectors.files.grids.quoting import QUOTE, QuoteError, is_blank, is_filler, split_record
from stream_mcdc_connectors.files.problems import Problems

DELIMITERS = ("\t", ",", ";", "|")
NO_HEADER = 0
SAMPLE_ROWS = 100
MAX_COLUMNS = 100_000

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)


class Row(NamedTuple):
    line: int
    n_lines: int
    cells: list[str]

    @property
    def n_filled(self) -> int:
        return sum(not is_blank(cell) for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#")


@dataclass
class Layout:
    """`warnings` each have their line, and are held back until the layout is final."""

    delimiter: str
    header: list[str] | None
    width: int
    first_data_line: int
    n_sampled: int  # rows of data that it was found from
    warnings: list[tuple[str, int]] = field(default_factory=list)


def parse_delimiter(text: str, problems: Problems) -> str:
    delimiter = _DELIMITER_NAMES.get(text.lower(), text)
    if len(delimiter) != 1 or delimiter in f"{QUOTE}\r\n\0":
        raise problems.error(f"--delimiter takes one character other than a quote, or 'tab', not {text!r}.")
    return delimiter


def find_layout(
    lines: list[str],
    delimiter: str | None,
    header_line: int | None,
    header_rows: int | None,
    problems: Problems,
) -> Layout | None:
    """The layout, or None if the lines hold no row."""
    start = max((header_line or 1) - 1, 0)
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0])) and hint[1] != QUOTE:
        delimiter, start = delimiter or hint[1], max(start, 1)
    warnings: list[tuple[str, int]] = []
    delimiter = delimiter or _find_delimiter(lines, start, problems, warnings)
    rows = _sample_rows(lines, start, delimiter)
    layout = layout_of_rows(rows, delimiter, header_line, header_rows, problems) if rows else None
    return layout and replace(layout, warnings=warnings + layout.warnings)


def no_rows(header_line: int | None, problems: Problems) -> Exception:
    return problems.error(
        f"It has no row from {problems.unit} {header_line} on." if header_line else "It is empty."
    )


def layout_of_rows(
    rows: list[Row], delimiter: str, header_line: int | None, header_rows: int | None, problems: Problems
) -> Layout:
    """From the first rows that hold anything. With `header_line`, they begin at that line."""
    warnings: list[tuple[str, int]] = []
    if (widest := max(len(row.cells) for row in rows)) > MAX_COLUMNS:
        raise problems.error(f"A row has {widest:,} cells, and the limit is {MAX_COLUMNS:,}.")
    if header_line == NO_HEADER:
        return Layout(delimiter, None, len(rows[0].cells), rows[0].line, len(rows), warnings)

    position = _find_header(rows) if header_line is None else 0
    cells = [row.cells for row in rows]
    if position and rows[position - 1].n_filled > 1:
        # Questions above their options leave most cells empty, and so look like a title.
        spans_options = header_rows not in (None, 1) and is_blank(cells[position][0])
        position -= spans_options or holds_options(cells[position - 1], cells[position])
    n_rows = (
        _n_filled_among(rows[position:], header_rows) if header_rows else count_header_rows(cells[position:])
    )
    heading, data = rows[position : position + n_rows], rows[position + n_rows :]
    header = heading[0]._replace(cells=joined_names([row.cells for row in heading]))
    if n_rows > 1 and header_rows is None:
        message = f"Taking {n_rows} rows from here as the header. If wrong, pass --header-rows."
        warnings.append((message, header.line))
    if position:
        warnings.append(
            (
                "Taking this as the header, and skipping the title above it. If wrong, pass --header-line.",
                header.line,
            )
        )
    if header_line is None and _looks_like_data(header, data):
        warnings.append(
            ("The header looks like data. If there is no header, pass --header-line 0.", header.line)
        )
    names = _without_trailing_separators(header, data)
    if header_rows is None and data and _looks_like_units(data[0], data[1:]):
        warnings.append(
            (
                "This looks like a row of units, but is read as data. If wrong, pass --header-rows 2.",
                data[0].line,
            )
        )
    elif header_rows is None and _looks_like_questions(data):
        message = (
            "This looks like part of the header, but is read as data. If it is not data, pass --header-rows."
        )
        warnings.append((message, data[0].line))
    return Layout(delimiter, names, len(names), heading[-1].line + heading[-1].n_lines, len(data), warnings)


def _n_filled_among(rows: list[Row], n_first: int) -> int:
    """How many of `rows` are among the first rows of the file from there, where blank rows count too."""
    steps = (1 + after.line - before.line - before.n_lines for before, after in pairwise(rows))
    return sum(place < n_first for place in accumulate(steps, initial=0))


def _sample_rows(lines: list[str], start: int, delimiter: str) -> list[Row]:
    rows: list[Row] = []
    while start < len(lines) and len(rows) < SAMPLE_ROWS:
        try:
            cells, n_lines = split_record(lines, start, delimiter)
        except QuoteError:
            # Under the wrong delimiter quotes make no sense; under the right one the reader reports them.
            cells, n_lines = [lines[start].rstrip("\r\n")], 1
        if not is_filler(cells):
            rows.append(Row(start + 1, n_lines, cells))
        start += n_lines
    return rows


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells above one, and how many rows have it. Earlier rows win ties."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    width, count = widths.most_common(1)[0] if widths else (1, 0)
    # In a single column, a few values may hold a comma.
    if width > 1 and len(rows[0].cells) == 1 and widths.total() * 2 < sum(not row.is_comment for row in rows):
        return 1, 0
    return width, count


def _find_delimiter(lines: list[str], start: int, problems: Problems, warnings: list[tuple[str, int]]) -> str:
    """The delimiter that gives the most rows one width, and then the most columns."""
    scores: dict[str, tuple[bool, int, int]] = {}
    first_line = start + 1
    for delimiter in DELIMITERS:
        if rows := _sample_rows(lines, start, delimiter):
            width, count = _usual_width(rows)
            scores[delimiter] = (len(rows[0].cells) > 1 and not rows[0].is_comment, count, width)
    if not any(count for _, count, _ in scores.values()):
        return ","
    # A delimiter that is absent from the first row must win by more than that row.
    rank = {name: (count + splits_first, width) for name, (splits_first, count, width) in scores.items()}
    best, *others = sorted(rank, key=rank.__getitem__, reverse=True)
    rival = next((other for other in others if rank[other][0] == rank[best][0]), None)
    if rival is None:
        return best
    if "\t" in (best, rival):  # Values hold commas far more often than tabs.
        return "\t"
    if rank[rival] == rank[best]:
        raise problems.error(f"Both {best!r} and {rival!r} could separate the cells. Pass --delimiter.")
    warnings.append(
        (
            f"Splitting cells at {best!r}, though {rival!r} would also do. If wrong, pass --delimiter.",
            first_line,
        )
    )
    return best


def _find_header(rows: list[Row]) -> int:
    """The position of the first row that is not a title, a comment or a line of export details."""
    width = _usual_width(rows)[0]
    fullest = max((row.n_filled for row in rows if len(row.cells) == width), default=width)
    for position, row in enumerate(rows[:-1]):
        if not _is_preamble(row, rows[position + 1], width, fullest):
            break
    else:
        position = len(rows) - 1
    header = rows[position]
    names = [cell for cell in header.cells if not is_blank(cell)]
    # A sparse header above rows of data must not be skipped as a title.
    skipped_a_candidate = any(len(row.cells) > 1 and not row.is_comment for row in rows[:position])
    if skipped_a_candidate and (
        all(map(NUMBER.fullmatch, names[-2:])) or _looks_like_data(header, rows[position + 1 :])
    ):
        return 0
    return position


def _is_preamble(row: Row, following: Row, width: int, fullest: int) -> bool:
    if width == 1:
        return row.cells[0].startswith("# ")
    if len(row.cells) < width and (row.is_comment or following.line > row.line + row.n_lines):
        return True
    is_index_header = is_blank(row.cells[0]) and row.n_filled == width - 1
    return row.n_filled * 2 <= fullest and not is_index_header


def _looks_like_data(header: Row, data: list[Row]) -> bool:
    """Names do not come back as values of their own column."""
    others = [row.cells for row in data if row.cells != header.cells and len(row.cells) == len(header.cells)]
    recurring = sum(
        not is_blank(name) and name in column
        for name, column in zip(header.cells, zip(*others, strict=True), strict=False)
    )
    return recurring * 2 > len(header.cells)


def _looks_like_units(first: Row, rest: list[Row]) -> bool:
    """Text above every column of numbers, and nothing above the others."""
    others = [row.cells for row in rest if len(row.cells) == len(first.cells)]
    if not others or first.n_filled == 0:
        return False
    return all(
        is_blank(cell)
        or (not NUMBER.fullmatch(cell) and all(NUMBER.fullmatch(v) or is_blank(v) for v in column))
        for cell, column in zip(first.cells, zip(*others, strict=True), strict=True)
    )


def _looks_like_questions(data: list[Row]) -> bool:
    """The first row has words of its own above each of several columns whose values otherwise repeat."""
    rows = [row.cells for row in data if len(row.cells) == len(data[0].cells)]
    repeating = [column for column in zip(*rows, strict=True) if 4 * len(set(column)) <= len(column)]
    return len(repeating) > 2 and all(
        " " in first.strip() and first not in rest for first, *rest in repeating
    )


def _without_trailing_separators(header: Row, data: list[Row]) -> list[str]:
    names = list(header.cells)
    used = max(
        (i for row in (header, *data) for i, cell in enumerate(row.cells) if not is_blank(cell)), default=0
    )
    return names[: used + 1]
