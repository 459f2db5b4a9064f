"""Parse a block of well-formed delimited text with pyarrow, which is many times as fast as `quoting`.

pyarrow accepts stray quotes and guesses at them, so it is only given blocks that follow RFC 4180.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from pyarrow import csv

from stream_mcdc.limits import MAX_RECORD_CHARS
from stream_mcdc_connectors.files.coded import Coded
from stream_mcdc_connectors.files.grids.quoting import QUOTE
from stream_mcdc_connectors.files.text import BYTE_ORDER_MARK

# Some programs end each row with separators.
MAX_EXTRA_CELLS = 16


class ArrowParser:
    """For a table of `width` columns."""

    def __init__(self, delimiter: str, width: int) -> None:
        self._width = width
        self._parse = csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False)
        names = (f"f{position}" for position in range(width + MAX_EXTRA_CELLS))
        self._convert = csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string())), check_utf8=False
        )
        self._beside_quote = np.zeros(256, bool)
        self._beside_quote[list(f"{delimiter}{QUOTE}\r\n".encode())] = True

    def parse(self, block: str, first_line: int, n_lines: int) -> tuple[list[Coded], Sequence[int]] | None:
        """The columns and the line of each row; None unless all rows are well formed and equally wide."""
        if len(block) > MAX_RECORD_CHARS or block.startswith(BYTE_ORDER_MARK):
            return None
        try:
            data = block.encode()
            if QUOTE in block and not self._is_strictly_quoted(data):
                return None
            read = csv.ReadOptions(
                autogenerate_column_names=True, use_threads=False, block_size=len(data) + 1
            )
            table = csv.read_csv(pa.BufferReader(data), read, self._parse, self._convert)
        except (pa.ArrowInvalid, UnicodeError):
            return None
        if not self._width <= table.num_columns <= self._width + MAX_EXTRA_CELLS:
            return None
        columns = [
            Coded.indexed(column.chunk(0).dictionary.to_pylist(), (chunk.indices for chunk in column.chunks))
            for column in table.unify_dictionaries().columns
        ]
        if any(column.values != [""] for column in columns[self._width :]):
            return None
        lines = range(first_line, first_line + n_lines)
        return columns[: self._width], lines if len(table) == n_lines else _row_lines(data, first_line)

    def _is_strictly_quoted(self, data: bytes) -> bool:
        """Quotes open and close in turn, each at the edge of a cell or beside another quote."""
        codes = np.frombuffer(b"\n" + data + b"\n", np.uint8)
        quotes = np.flatnonzero(codes == ord(QUOTE))
        outside = np.concatenate([codes[quotes[::2] - 1], codes[quotes[1::2] + 1]])
        return len(quotes) % 2 == 0 and bool(self._beside_quote.take(outside).all())


def _row_lines(data: bytes, first_line: int) -> list[int]:
    """Where cells span lines, a row begins after each line end that is outside quotes."""
    codes = np.frombuffer(data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\n"), np.uint8)
    quotes_before = np.searchsorted(np.flatnonzero(codes == ord(QUOTE)), np.flatnonzero(codes == ord("\n")))
    return [first_line, *(np.flatnonzero(quotes_before % 2 == 0) + first_line + 1).tolist()]
