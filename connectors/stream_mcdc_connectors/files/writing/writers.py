"""Write the input's rows again, with new columns after them."""

import codecs
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stream_mcdc.encoding.nesting import SEPARATOR
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.batch import Batch
from stream_mcdc_connectors.files.coded import Coded
from stream_mcdc_connectors.files.names import fold, listed, new_column
from stream_mcdc_connectors.files.problems import warn
from stream_mcdc_connectors.files.records.json_records import JsonRows, as_cell
from stream_mcdc_connectors.files.source import STANDARD_STREAM, format_suffix
from stream_mcdc_connectors.files.table import FORMAT_OF_SUFFIX, NOT_WRITTEN, Table
from stream_mcdc_connectors.files.typed.parquet import ArrowRows, arrow
from stream_mcdc_connectors.files.writing.output import open_output
from stream_mcdc_connectors.files.writing.spreadsheet import escape_column

ROWS_AT_ONCE = 1 << 14
_DEFAULT_OUTPUT = {"parquet": "csv", "log": "jsonl", **dict.fromkeys(NOT_WRITTEN, "csv")}


def _listed(column: Any) -> list[Any]:
    return column.tolist() if hasattr(column, "tolist") else list(column)


def _texts(column: Any) -> Coded:
    """A new column's cells. Labels are small numbers, which can be their own index."""
    is_integer = isinstance(column, np.ndarray) and column.dtype.kind in "iu"
    if is_integer and 0 <= column.min() <= column.max() < len(column):
        return Coded(list(map(str, range(int(column.max()) + 1))), column)
    return Coded.of(
        str(value) if type(value) in (int, float) else as_cell(value) for value in _listed(column)
    )


class Writer:
    """Rows that came from a pipe go out at once. `names` are those of the new columns."""

    def __init__(self, file: BinaryIO, table: Table, names: Sequence[str]) -> None:
        self._file = file
        self._table = table
        self._wanted = list(names)
        self.names = list(names)
        self.n_rows = 0
        self._input_names: list[str] | None = None

    def add_names(self, names: Sequence[str]) -> None:
        """Before anything is written: more new columns, whose names were not known at the start."""
        self._wanted += names
        self.names += names

    def write(self, batch: Batch, *new_columns: Iterable[Any]) -> None:
        """Write a batch as it was read, followed by the new columns.

        Parameters
        ----------
        batch : Batch
            Rows of the table that the writer was opened for.
        *new_columns : iterable
            One for each of the new names, with a value for each row.
        """
        columns = [column if isinstance(column, np.ndarray) else _listed(column) for column in new_columns]
        if len(columns) != len(self.names) or any(len(column) != len(batch) for column in columns):
            raise ValueError("Each new column needs one value for each row of the batch.")
        if self._input_names is None:
            self._input_names = list(dict.fromkeys(self._names_written(batch)))
            self._avoid(self._input_names)
            self._begin(self._input_names)
        elif self._table.is_json:
            self._avoid(self._names_written(batch))
        for start in range(0, len(batch), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            self._write(
                batch[rows] if len(batch) > ROWS_AT_ONCE else batch, [column[rows] for column in columns]
            )
        self.n_rows += len(batch)
        if self._table.is_pipe:
            self._file.flush()

    def finish(self) -> None:
        """Complete the output, which has a header even if it has no rows."""
        if self._input_names is None:
            self.write(self._table.empty_batch(), *([] for _ in self.names))

    def close(self) -> None:
        """Write out what is held back. It is also called after a failure."""

    def _names_written(self, batch: Batch) -> Iterable[str]:
        """A JSON envelope is written back whole, though a model sees only the record in it."""
        if isinstance(batch.originals, JsonRows):
            return batch.originals.names
        return [*self._table.columns, *batch.names]

    def _avoid(self, input_names: Iterable[str]) -> None:
        """A new column never takes the name of an input column, or of an object that holds one."""
        nested = self._table.layout is None
        taken = {fold(name.partition(SEPARATOR)[0] if nested else name) for name in input_names}
        for position, (name, wanted) in enumerate(zip(self.names, self._wanted, strict=True)):
            others = {fold(other) for other in self.names if other != name}
            self.names[position] = new_column(name, wanted, taken | others)

    def _cells(self, batch: Batch) -> list[Coded]:
        """The original cells under the columns that the output began with."""
        cells, names = batch.originals.cells(), self._input_names or []
        if late := cells.keys() - names:
            raise InputError(
                f"Later records have fields that the first ones lack ({listed(sorted(late))}), "
                "and a table cannot gain columns. Write to a .jsonl file instead."
            )
        return [Coded.of(cells.get(name) or [""] * len(batch)) for name in names]

    def _put(self, text: str) -> None:
        self._file.write(text.encode("utf-8", "backslashreplace"))

    def _begin(self, input_names: list[str]) -> None:
        """Write what comes before the rows."""

    def _write(self, batch: Batch, columns: list[Any]) -> None:
        raise NotImplementedError


class _DelimitedWriter(Writer):
    def __init__(self, file: BinaryIO, table: Table, names: Sequence[str], delimiter: str) -> None:
        super().__init__(file, table, names)
        self._delimiter = delimiter
        self._warned = False

    def _begin(self, input_names: list[str]) -> None:
        header = self._table.layout.header if self._table.layout else input_names
        if header is not None:
            self._put_rows([Coded.of([name]) for name in (*header, *self.names)])

    def _write(self, batch: Batch, columns: list[Any]) -> None:
        self._put_rows([*self._cells(batch), *map(_texts, columns)])

    def _put_rows(self, columns: list[Coded]) -> None:
        from stream_mcdc_connectors.files.writing.joining import join_rows

        escaped, guarded = zip(
            *(escape_column(cells.values, self._delimiter) for cells in columns), strict=True
        )
        if any(guarded) and not self._warned:
            self._warned = True
            warn("Cells that a spreadsheet would run as formulas are written with ' in front.")
        self._file.write(join_rows(escaped, [cells.index for cells in columns], self._delimiter))


class _JsonLinesWriter(Writer):
    def _write(self, batch: Batch, columns: list[Any]) -> None:
        self._put("\n".join(self._objects(batch, columns)) + "\n")

    def _objects(self, batch: Batch, columns: list[Any]) -> list[str]:
        objects = batch.originals.objects()
        for name, column in zip(self.names, columns, strict=True):
            key = json.dumps(name)
            values = (
                value if type(value) is int else json.dumps(value, ensure_ascii=False)
                for value in _listed(column)
            )
            bodies = (text[:-1].rstrip() for text in objects)
            objects = [
                f"{body}{', ' if body != '{' else ''}{key}: {value}}}"
                for body, value in zip(bodies, values, strict=True)
            ]
        return objects


class _JsonArrayWriter(_JsonLinesWriter):
    _separator = "\n"

    def _begin(self, input_names: list[str]) -> None:
        self._put("[")

    def _write(self, batch: Batch, columns: list[Any]) -> None:
        self._put(self._separator + ",\n".join(self._objects(batch, columns)))
        self._separator = ",\n"

    def finish(self) -> None:
        super().finish()
        self._put("\n]\n")


class _ParquetWriter(Writer):
    """Parquet input keeps its types; cells of text stay text."""

    def __init__(self, file: BinaryIO, table: Table, names: Sequence[str]) -> None:
        super().__init__(file, table, names)
        self._parquet = arrow("pyarrow.parquet")
        self._writer: Any = None
        self._group: list[Any] = []

    def _write(self, batch: Batch, columns: list[Any]) -> None:
        pa = arrow()
        if isinstance(batch.originals, ArrowRows):
            rows = batch.originals.table
        else:
            texts = [pa.array(list(cells), pa.string()) for cells in self._cells(batch)]
            rows = pa.table(texts, names=self._input_names)
        for name, column in zip(self.names, columns, strict=True):
            values = pa.array(_listed(column), None if len(column) else pa.int64())
            rows = rows.append_column(name, values) if rows.num_columns else pa.table({name: values})
        self._writer = self._writer or self._parquet.ParquetWriter(self._file, rows.schema)
        self._group.append(rows)
        # Small batches must not each become a row group.
        if sum(map(len, self._group)) >= ROWS_AT_ONCE:
            self._write_group()

    def _write_group(self) -> None:
        group, self._group = self._group, []
        if group:
            self._writer.write_table(arrow().concat_tables(group))

    def finish(self) -> None:
        super().finish()
        if self._writer is None:
            self._write(self._table.empty_batch(), [[] for _ in self.names])
        self.close()

    def close(self) -> None:
        if self._writer is not None:
            self._write_group()
            self._writer.close()


@contextmanager
def open_writer(
    table: Table, new_names: str | Sequence[str], path: str | Path | None = None
) -> Iterator[Writer]:
    """A writer to `path` or to standard output, in the format that the extension names, or else the input's.

    By default a log goes out as JSON Lines, and a format that is not text as CSV. The file appears only if
    the block succeeds; but rows that came from a pipe cannot be had again, so after a failure they are left
    beside it.

    Parameters
    ----------
    table : Table
        The input, from `open_table`.
    new_names : str or sequence of str
        The columns to add.
    path : str or Path, optional

    Returns
    -------
    context manager of Writer
        Its `write(rows, *new_columns)` writes a batch of the input with the new columns after it.
    """
    new_names = [new_names] if isinstance(new_names, str) else new_names
    to_file = path is not None and str(path) != STANDARD_STREAM
    if to_file and table.path and Path(str(path)).is_file() and table.path.samefile(str(path)):
        raise InputError(f"The output {path} is the input file. Choose another name.")
    named = FORMAT_OF_SUFFIX.get(format_suffix(str(path))) if to_file else None
    check_written(named, path)
    output_format = named or _DEFAULT_OUTPUT.get(table.format, table.format)
    writer: Writer | None = None
    with open_output(path, keep_partial=lambda: table.is_pipe and bool(writer and writer.n_rows)) as file:
        if output_format in ("csv", "tsv"):
            # Without the mark, Excel takes UTF-8 for a code page.
            if to_file and (table.has_mark or table.format in NOT_WRITTEN):
                file.write(codecs.BOM_UTF8)
            writer = _DelimitedWriter(file, table, new_names, _output_delimiter(table, named))
        else:
            kinds = {"jsonl": _JsonLinesWriter, "json": _JsonArrayWriter, "parquet": _ParquetWriter}
            writer = kinds[output_format](file, table, new_names)
        try:
            yield writer
        except BaseException:
            writer.close()
            raise
        writer.finish()


def check_written(named: str | None, path: str | Path | None) -> None:
    """Refuse an output whose extension names a format that is only read."""
    if named == "xlsx":
        raise InputError(f"Workbooks are not written. Name the output .csv, which Excel opens, not {path}.")
    if named in NOT_WRITTEN:
        raise InputError(f"SPSS and Stata files are not written. Name the output .csv, not {path}.")


def _output_delimiter(table: Table, named: str | None) -> str:
    own = table.layout.delimiter if table.layout else ","
    if named == "tsv":
        return "\t"
    return "," if named == "csv" and own == "\t" else own
