"""Read Parquet in batches."""

import datetime
import importlib
import json
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO

from stream_mcdc.errors import MCDCError
from stream_mcdc_connectors.files.batch import Batch, Columns
from stream_mcdc_connectors.files.cells import Cleaner
from stream_mcdc_connectors.files.coded import Coded
from stream_mcdc_connectors.files.names import column_names
from stream_mcdc_connectors.files.records.json_records import as_cell
from stream_mcdc_connectors.files.source import CHUNK_BYTES, Source

MAGIC = b"PAR1"
BATCH_CELLS = 1 << 17
_MICROSECONDS = {"s": 10**6, "ms": 1000, "us": 1, "ns": 1e-3}
_PANDAS_INDEX = ("__index_level_", "__null_dask_index__")


def arrow(module: str = "pyarrow") -> Any:
    """Imported on first use, which a short CSV file never comes to."""
    return importlib.import_module(module)


def flat(table: Any) -> Any:
    """With struct fields named by their path, as in JSON, and without the row numbers that pandas stores."""
    while any(map(arrow().types.is_struct, table.schema.types)):
        table = table.flatten()
    table = table.select(
        [i for i, name in enumerate(table.column_names) if not name.startswith(_PANDAS_INDEX)]
    )
    return table.rename_columns(column_names(table.column_names))


def plain_values(column: Any) -> list[Any]:
    """Python values that JSON has too. Dates, decimals and the like become the text that CSV would hold."""
    pa = arrow()
    column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_floating(kind):
        # By way of text, a 32-bit 0.1 stays 0.1.
        wide = (
            column if kind == pa.float64() else column.cast(pa.float32()).cast(pa.string()).cast(pa.float64())
        )
        return [None if value != value else value for value in wide.to_pylist()]
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return column.to_pylist()
    if pa.types.is_nested(kind):
        return json.loads(json.dumps(column.to_pylist(), default=str))
    try:
        return column.cast(pa.large_string()).to_pylist()
    except pa.ArrowException:  # Bytes that are not text, and extension types.
        return [v.hex() if isinstance(v, bytes) else v if v is None else str(v) for v in column.to_pylist()]


def read_column(column: Any, cleaner: Cleaner, *, counts_durations: bool = False) -> Coded | list[Any]:
    """Clean values for a model, of which only the distinct ones become Python objects.

    Dates stay text, which a model knows for dates, so that the same table as CSV has the same values.
    """
    pa = arrow()

    def cleaned(array: Any) -> list[Any]:
        if pa.types.is_duration(array.type) and not counts_durations:
            tick, counts = _MICROSECONDS[array.type.unit], array.cast(pa.int64()).to_pylist()
            return [None if n is None else datetime.timedelta(microseconds=n * tick) for n in counts]
        return cleaner.cleaned(plain_values(pa.chunked_array([array])))

    array, declared = column.combine_chunks(), {}
    if pa.types.is_dictionary(array.type):
        order = cleaned(array.dictionary) if array.type.ordered else ()
        categories = tuple(each for each in dict.fromkeys(order) if each not in (None, ""))
        declared = {"categories": categories, "is_ordered": array.type.ordered}
        array = array.dictionary_decode()
    kind = array.type
    if pa.types.is_nested(kind) or pa.types.is_null(kind) or isinstance(kind, pa.BaseExtensionType):
        return cleaned(array)
    coded = (array.cast(pa.float32()) if kind == pa.float16() else array).dictionary_encode("encode")
    values = cleaned(coded.dictionary)
    return replace(Coded.indexed(values, [coded.indices]).with_values(values), **declared)


def _plain_columns(table: Any) -> Columns:
    table = flat(table)
    return dict(zip(table.column_names, map(plain_values, table.columns), strict=True))


@dataclass(frozen=True)
class ArrowRows:
    """An Arrow table, so that Parquet output keeps its types."""

    table: Any

    def __getitem__(self, rows: slice) -> "ArrowRows":
        return ArrowRows(self.table[rows])

    def followed_by(self, others: Sequence["ArrowRows"]) -> "ArrowRows":
        return ArrowRows(arrow().concat_tables([part.table for part in (self, *others)]))

    def cells(self) -> Mapping[str, list[str]]:
        return {name: list(map(as_cell, column)) for name, column in _plain_columns(self.table).items()}

    def objects(self) -> list[str]:
        columns = _plain_columns(self.table)
        rows = zip(*columns.values(), strict=True)
        return [as_cell(dict(zip(columns, row, strict=True))) for row in rows]


def arrow_batch(table: Any, n_before: int, read: Callable[[Any], Coded | list[Any]]) -> Batch:
    """An Arrow table that follows `n_before` rows. `read` is `read_column` with its settings."""
    columns = flat(table)
    data = dict(zip(columns.column_names, map(read, columns.columns), strict=True))
    return Batch(data, range(n_before + 1, n_before + len(table) + 1), ArrowRows(table))


class ParquetReader:
    """Holds one batch at a time, not one row group."""

    def __init__(
        self, source: Source, cleaner: Cleaner, resources: ExitStack, counts_durations: bool
    ) -> None:
        parquet = arrow("pyarrow.parquet")
        self._read_column = partial(read_column, cleaner=cleaner, counts_durations=counts_durations)
        self._problems = source.problems
        self._problems.unit = "row"
        file = source.seekable_file() or _spool(source, resources)
        with self._reporting_damage():
            self._file = parquet.ParquetFile(file, buffer_size=CHUNK_BYTES, pre_buffer=False)
            self._empty = arrow_batch(self._file.schema_arrow.empty_table(), 0, self._read_column)
        self.names = list(self._empty.names)

    def batches(self) -> Iterator[Batch]:
        n_rows = 0
        batch_rows = max(BATCH_CELLS // max(len(self.names), 1), 1)
        with self._reporting_damage():
            for part in self._file.iter_batches(batch_rows, use_threads=False):
                part.validate(full=True)
                yield arrow_batch(arrow().Table.from_batches([part]), n_rows, self._read_column)
                n_rows += len(part)

    def empty_batch(self) -> Batch:
        return self._empty

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except MCDCError:
            raise
        except (arrow().ArrowException, OSError, ValueError, OverflowError) as error:
            raise self._problems.error(
                f"The Parquet data is damaged or cut short ({str(error).strip()})."
            ) from None


def _spool(source: Source, resources: ExitStack) -> BinaryIO:
    """Parquet keeps its index at the end, so a pipe has to be stored first."""
    file = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    file.writelines(iter(source.read, b""))
    return file
