"""Split lines of delimited text into cells, one record at a time."""

import csv
import re

from stream_mcdc.limits import MAX_RECORD_CHARS

QUOTE = '"'
CODE_FENCE = "```"
# With the DOS end-of-file mark.
_BLANK = " \t\xa0\0\x1a"


class QuoteError(Exception):
    """A record's quotes do not make sense."""


class OpenQuoteError(QuoteError):
    """The lines end inside a quoted cell."""


def allow_long_cells() -> None:
    """The csv module's limit is process-wide, so it is only ever raised."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_CHARS))


def is_blank(cell: str) -> bool:
    return not cell.strip(_BLANK)


def is_filler(cells: list[str]) -> bool:
    """A row with nothing in it, or the fence around a table copied from Markdown."""
    return all(map(is_blank, cells)) or (len(cells) == 1 and cells[0].startswith(CODE_FENCE))


def needs_space_skipped(text: str, delimiter: str) -> bool:
    """Whether spaces stand before an opening quote. Elsewhere they are part of the cell."""
    return delimiter == " " or (
        ' "' in text and bool(re.search(f'(?m)(?:^|[\r{re.escape(delimiter)}]) +"', text))
    )


def split_record(lines: list[str], start: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of the record that begins at `lines[start]`, and the number of lines it takes."""
    line = lines[start]
    if QUOTE not in line and delimiter != " ":
        return line.rstrip("\r\n").split(delimiter), 1
    skip_space = needs_space_skipped(line, delimiter)
    following = map(lines.__getitem__, range(start, len(lines)))
    reader = csv.reader(following, delimiter=delimiter, skipinitialspace=skip_space, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error as error:
        still_open = "end of data" in str(error)
    if (cells := _split_loosely(line, delimiter, skip_space, still_open)) is not None:
        return cells, 1
    if still_open:
        raise OpenQuoteError("A quote is never closed")
    raise QuoteError("A quote is not closed where its cell ends")


def _split_loosely(line: str, delimiter: str, skip_space: bool, still_open: bool) -> list[str] | None:
    """Read a line that breaks the quoting rules in a way that has only one meaning."""
    if still_open or len(line) > MAX_RECORD_CHARS:
        return None
    line = line.rstrip("\r\n")
    tidied = re.sub(f'" +(?={re.escape(delimiter)}|$)', QUOTE, line)
    try:
        return next(csv.reader([tidied], delimiter=delimiter, skipinitialspace=skip_space, strict=True))
    except csv.Error:
        # Writers that never quote leave cells such as: "big" node
        cells = line.split(delimiter)
        return (
            None
            if any(cell.lstrip().startswith(QUOTE) and cell.count(QUOTE) % 2 for cell in cells)
            else cells
        )
