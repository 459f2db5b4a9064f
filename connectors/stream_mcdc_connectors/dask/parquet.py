"""Parquet folders in pieces: values as the command line reads them in one file, and the same types out."""

import os
import secrets
import shutil
from collections.abc import Collection, Container, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from stream_mcdc.encoding import frames
from stream_mcdc.encoding.columns import from_cells
from stream_mcdc.encoding.nesting import used_names
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.dask.labelling import Labeller
from stream_mcdc_connectors.dask.shards import Shards, call, computed
from stream_mcdc_connectors.files import open_table, open_writer
from stream_mcdc_connectors.files.batch import Batch
from stream_mcdc_connectors.files.cells import Cleaner
from stream_mcdc_connectors.files.coded import Coded
from stream_mcdc_connectors.files.names import fold, matching, new_column, no_such_column
from stream_mcdc_connectors.files.typed.parquet import MAGIC, ArrowRows, flat, read_column

PIECE_CELLS = 2**22  # smaller row groups of one file are read together, up to this
_SUFFIXES = (".parquet", ".parq", ".pq", "")  # Hive writes none
# Text that is read as codes has this mark, since a file's own dictionary declares a column categorical.
_CODED, _MARK = pa.dictionary(pa.int32(), pa.string()), {b"stream_mcdc": b"text"}
_HIDDEN = (".", "_")


class Folder:
    """Files in the order of their names. Folders named like `site=lyon` add a column."""

    def __init__(self, path: Path, cleaner: Cleaner) -> None:
        self._files = _parquet_files(path)
        with _reporting_damage(path):
            # Workers need not share this process's working directory.
            root = str((path if path.is_dir() else path.parent).absolute())
            found = ds.dataset(self._files, format="parquet", partitioning="hive", partition_base_dir=root)
            files = list(found.get_fragments())
            schemas = [file.physical_schema for file in files]
            own = {name for schema in schemas for name in schema.names}
            keys = pa.schema([field for field in found.schema if field.name not in own])
            self._schema = pa.unify_schemas([*schemas, keys], promote_options="permissive")
            self._pieces = [piece for file in files for piece in _split(file, len(self._schema))]
        if not self._pieces:
            raise InputError(f"{path} has no rows to cluster.")
        self._names = flat(self._schema.empty_table()).column_names
        self._read = partial(_read, cleaner=cleaner)

    def shards(self) -> Shards:
        """The pieces as they are, to be written out again."""
        pieces = [call(partial(_load, piece, self._schema)) for piece in self._pieces]
        return Shards(pieces, self._names, self._read)

    def shards_to_learn(self, ignore: Collection[Hashable]) -> Shards:
        """The pieces without the columns to ignore, and with texts as the codes that Parquet stores.

        Spelling out every cell, only to number the texts again, would take most of a pass.
        """
        used = [field for field in self._schema if field.name not in ignore]
        texts = [field.name for field in used if field.type in (pa.string(), pa.large_string())]
        schema = pa.schema([pa.field(f.name, _CODED, metadata=_MARK) if f.name in texts else f for f in used])
        pieces = [call(partial(_load_coded, piece, schema, texts)) for piece in self._pieces]
        return Shards(pieces, self._names, self._read)

    def empty(self) -> pa.Table:
        """A piece without rows."""
        return self._schema.empty_table()

    def resolve(self, typed: str) -> list[str]:
        """The columns that a typed name means."""
        if found := matching(typed, self._names):
            return found
        raise InputError(no_such_column(typed, self._names))

    def write_folder(self, output: Path, column: str, labellers: Sequence[Labeller]) -> np.ndarray:
        """The workers write one file a piece. The folder appears when all have. Gives each label's count."""
        name = new_column(column, column, set(map(fold, self._schema.names)))
        output = Path(os.path.realpath(output))
        unfinished = output.with_name(f".{output.name[:50]}.{secrets.token_hex(4)}.partial")
        unfinished.mkdir()
        digits = len(str(len(self._pieces)))
        paths = [unfinished / f"part-{j:0{digits}}.parquet" for j in range(len(self._pieces))]
        try:
            counts = computed(
                self.shards().each(partial(_write, column=name), labeller=labellers, path=paths)
            )
            for leftover in set(unfinished.iterdir()).difference(paths):  # of a worker that died
                leftover.unlink()
            unfinished.replace(output)
        except BaseException:
            shutil.rmtree(unfinished, ignore_errors=True)
            raise
        return _summed(counts)

    def write_file(self, output: Path | None, column: str, labellers: Sequence[Labeller]) -> np.ndarray:
        """This process reads, labels and writes one piece after the other. Gives each label's count."""
        counts = []
        with open_table(self._files[0]) as first, open_writer(first, [column], output) as writer:
            for piece, labeller in zip(self._pieces, labellers, strict=True):
                table = _load(piece, self._schema)
                labels = labeller(table)
                counts.append(np.bincount(labels))
                names: dict[str, list[Any]] = {name: [] for name in self._names}
                writer.write(Batch(names, range(len(table)), ArrowRows(table)), labels)
        return _summed(counts)


def _parquet_files(path: Path) -> list[str]:
    if not path.is_dir():
        path.stat()
        return [str(path.absolute())]
    files = [
        str(file.absolute())
        for file in sorted(path.rglob("*"))
        if file.is_file()
        and not any(part.startswith(_HIDDEN) for part in file.relative_to(path).parts)
        and file.suffix.lower() in _SUFFIXES
        and (file.suffix or begins_as_parquet(file))
    ]
    if not files:
        raise InputError(f"There are no Parquet files in the folder {path}.")
    return files


def begins_as_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


@contextmanager
def _reporting_damage(path: Path | str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as one Parquet table: {str(error).strip()}") from None


def _split(file: Any, n_columns: int) -> Iterator[Any]:
    groups: list[int] = []
    n_rows = 0
    for group in file.row_groups:
        if groups and (n_rows + group.num_rows) * n_columns > PIECE_CELLS:
            yield file.subset(row_group_ids=groups)
            groups, n_rows = [], 0
        if group.num_rows:
            groups.append(group.id)
            n_rows += group.num_rows
    if groups:
        yield file.subset(row_group_ids=groups)


def _load(piece: Any, schema: pa.Schema) -> pa.Table:
    with _reporting_damage(piece.path):
        return piece.to_table(schema=schema, use_threads=False)


def _load_coded(piece: Any, schema: pa.Schema, texts: list[str]) -> pa.Table:
    coding = ds.ParquetFileFormat(read_options=ds.ParquetReadOptions(dictionary_columns=texts))
    with _reporting_damage(piece.path):
        groups = [group.id for group in piece.row_groups]
        coded = coding.make_fragment(piece.path, piece.filesystem, piece.partition_expression, groups)
        return coded.to_table(schema=schema, use_threads=False, batch_size=PIECE_CELLS)


def _read(
    piece: pa.Table, ignore: Container[Hashable], whole: Container[Hashable], cleaner: Cleaner
) -> frames.Frame:
    table = flat(piece)
    used = used_names(dict.fromkeys(table.column_names), ignore, whole)
    texts = {field.name for field in table.schema if field.metadata == _MARK}
    columns = {n: (_text_column if n in texts else _column)(table[n], n, cleaner) for n in used}
    return frames.read(frames.Frame(len(table), columns, table.column_names), ignore, whole=whole)


def _text_column(cells: pa.ChunkedArray, name: str, cleaner: Cleaner) -> frames.Column:
    array = cells.combine_chunks()
    if len(array.dictionary) > len(array):  # a few rows of a piece
        return _column(cells.cast(pa.string()), name, cleaner)
    values, index = array.dictionary.to_pylist(), array.indices
    if index.null_count:
        values, index = [*values, None], index.fill_null(len(values))
    return Coded.indexed(values, [index]).with_values(cleaner.cleaned(values)).for_model(name)


def _column(cells: pa.ChunkedArray, name: str, cleaner: Cleaner) -> frames.Column:
    # Measurements are nearly all distinct, and have nothing to clean.
    if cells.type == pa.float64() and not cleaner.typed_changes(()):
        return frames.Column(cells.to_numpy())
    column = read_column(cells, cleaner)
    return column.for_model(name) if isinstance(column, Coded) else from_cells(column, name)


def _write(piece: pa.Table, labeller: Labeller, column: str, path: Path) -> np.ndarray:
    labels = labeller(piece)
    # A task may run twice, if its first worker was given up for dead.
    own = path.with_name(f".{secrets.token_hex(8)}")
    pq.write_table(piece.append_column(column, pa.array(labels, pa.int64())), own)
    with own.open("rb+") as file:
        os.fsync(file.fileno())
    own.replace(path)
    return np.bincount(labels)


def _summed(counts: Sequence[np.ndarray]) -> np.ndarray:
    longest = max(map(len, counts))
    return np.sum([np.pad(each, (0, longest - len(each))) for each in counts], axis=0)
