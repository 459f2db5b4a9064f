"""Read CSV and TSV in batches."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from stream_mcdc.errors import InputError
from stream_mcdc.limits import MAX_RECORD_CHARS
from stream_mcdc_connectors.files.batch import Batch
from stream_mcdc_connectors.files.cells import Cleaner, tidy
from stream_mcdc_connectors.files.coded import Coded
from stream_mcdc_connectors.files.grids import quoting
from stream_mcdc_connectors.files.grids.grid import GridReader
from stream_mcdc_connectors.files.grids.layout import Layout
from stream_mcdc_connectors.files.grids.numbers import Mark
from stream_mcdc_connectors.files.problems import Problems
from stream_mcdc_connectors.files.text import Text, split_lines

if TYPE_CHECKING:
    from stream_mcdc_connectors.files.grids.arrow_csv import ArrowParser

# A shorter input is read row by row in less time than importing pyarrow takes.
ARROW_AFTER_CHARS = 1 << 18
# The same goes for the few lines that a live pipe brings at a time, and a call of pyarrow.
ARROW_LEAST_LINES = 16
# More threads gain nothing, since one thread decodes and cleans what they parse.
N_THREADS = 3

Item = TypeVar("Item")


class _Block(NamedTuple):
    text: str
    first_line: int
    n_lines: int


def _ahead(items: Iterator[Item], n_ahead: int) -> Iterator[Item]:
    """The items, each made `n_ahead` turns early. An error still comes only after the items before it."""
    made: deque[Item] = deque()
    try:
        for item in items:
            made.append(item)
            if len(made) > n_ahead:
                yield made.popleft()
    except InputError:
        yield from made
        raise
    yield from made


class DelimitedReader(GridReader):
    """pyarrow parses each block of ordinary rows in a long input. Any other block is read row by row."""

    def __init__(
        self, text: Text, layout: Layout, cleaner: Cleaner, decimal: Mark | None, problems: Problems
    ) -> None:
        super().__init__(layout, cleaner, decimal, problems)
        self._text = text

    def _batches(self) -> Iterator[Batch]:
        pending: list[str] = []  # The lines of a record that has not ended yet.
        first_line = self.layout.first_data_line
        with ThreadPoolExecutor(N_THREADS) as threads:
            # A pipe may have nothing more for now, so it is not asked for blocks in advance.
            for block, parsing in _ahead(self._blocks(threads), 0 if self._text.is_pipe else N_THREADS):
                parsed = parsing.result() if parsing and not pending else None
                if parsed and not self._may_hold_non_data(parsed[0]):
                    self._has_rows = True
                    yield self._batch(*parsed)
                else:
                    lines = pending + split_lines(block.text)
                    pending = yield from self._split_rows(lines, first_line, final=False)
                first_line = block.first_line + block.n_lines - len(pending)
        yield from self._split_rows(pending, first_line, final=True)

    def _blocks(self, threads: Executor) -> Iterator[tuple[_Block, Future | None]]:
        """The blocks below the header, each with its parsing by pyarrow if that is worth starting."""
        next_line = self.layout.first_data_line
        to_skip, n_chars = next_line - 1, 0
        for text, n_lines in self._text.blocks():
            n_chars += len(text)
            if skipped := min(to_skip, n_lines):
                text, to_skip = "".join(split_lines(text)[skipped:]), to_skip - skipped
            block = _Block(text, next_line, n_lines - skipped)
            next_line += block.n_lines
            is_worth_it = n_chars >= ARROW_AFTER_CHARS and block.n_lines >= ARROW_LEAST_LINES
            yield block, threads.submit(self._arrow.parse, *block) if is_worth_it and self._arrow else None

    @cached_property
    def _arrow(self) -> "ArrowParser | None":
        delimiter = self.layout.delimiter
        if delimiter == " " or not delimiter.isascii():  # A run of spaces is one separator.
            return None
        from stream_mcdc_connectors.files.grids.arrow_csv import ArrowParser

        return ArrowParser(delimiter, self.layout.width)

    def _may_hold_non_data(self, columns: Sequence[Coded]) -> bool:
        """Whether some row has nothing but filler and the names of its columns."""
        suspects = None
        for column, name in zip(columns, self._header or [""] * len(columns), strict=True):
            if suspects is None:  # The first column gets a cheap test, as all its values are read.
                odd = [cell.strip(" \ufeff") == name or quoting.is_filler([cell]) for cell in column.values]
                suspects = np.flatnonzero(np.take(odd, column.index)) if any(odd) else np.arange(0)
            else:
                cells = Coded(column.values, column.index[suspects]).compact()
                odd = [quoting.is_blank(cell) or tidy(cell) == name for cell in cells.values]
                suspects = suspects[np.take(odd, cells.index)]
            if not len(suspects):
                return False
        return True

    def _split_rows(
        self, lines: list[str], first_line: int, *, final: bool
    ) -> Generator[Batch, None, list[str]]:
        """Yield the rows as one batch, and return the lines of a record that has not ended yet."""
        rows: list[list[str]] = []
        numbers: list[int] = []
        position = 0
        try:
            while position < len(lines):
                line, n_lines = first_line + position, 1
                try:
                    cells, n_lines = quoting.split_record(lines, position, self.layout.delimiter)
                except quoting.QuoteError as error:
                    may_close = isinstance(error, quoting.OpenQuoteError) and not final
                    if may_close and sum(map(len, lines[position:])) <= MAX_RECORD_CHARS:
                        break
                    self._problems.reject(str(error), line)
                else:
                    if (row := self._fit_row(cells, line)) is not None:
                        rows.append(row)
                        numbers.append(line)
                position += n_lines
        except InputError:
            # The rows before a bad one come out wherever the block happened to begin.
            yield self._batch_of_rows(rows, numbers)
            raise
        yield self._batch_of_rows(rows, numbers)
        return lines[position:]
