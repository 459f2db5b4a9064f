"""The public functions, over Dask DataFrames."""

import os
from collections.abc import Collection, Container, Hashable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa

from stream_mcdc.batch.mcdc import MGCPL, batch_model
from stream_mcdc.encoding import frames
from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc.partitioning import TOLERANCE, checked_request
from stream_mcdc_connectors.dask.fitting import fit_shards
from stream_mcdc_connectors.dask.labelling import Labeller, cluster_labeller, part_labellers
from stream_mcdc_connectors.dask.parquet import Folder
from stream_mcdc_connectors.dask.shards import Shards
from stream_mcdc_connectors.files.cells import Cleaner

Data = dd.DataFrame | str | os.PathLike[str]
Model = TypeVar("Model", bound=MGCPL)


def fit(model: Model, data: Data) -> Model:
    """Fit a model on data that need not fit in memory.

    Parameters
    ----------
    model : MCDC or MGCPL
        It is fitted in place, by the default method.
    data : Dask DataFrame, or the path of a Parquet file or folder
        It is read several times, so persist a frame that is costly to compute.

    Returns
    -------
    MCDC or MGCPL
        The model. It predicts, describes and saves like any other, but its `labels_` and `levels_` have no
        rows: see `label`.
    """
    _check_model(model)
    fit_shards(model, _open(data).shards_to_learn)
    return model


def label(model: MGCPL, data: Data, *, column: str = "cluster") -> dd.DataFrame:
    """Add each row's cluster to the data, lazily.

    Parameters
    ----------
    model : MCDC or MGCPL
        A fitted model, from Dask or from one machine.
    data : Dask DataFrame, or the path of a Parquet file or folder
    column : str
        The name of the new column.

    Returns
    -------
    Dask DataFrame
    """
    _check_model(model)
    if not hasattr(model, "labels_"):
        raise InputError("The model is not fitted. Call fit(model, data) first.")
    table = _open(data)
    meta, shards = _meta_with(table, column), table.shards()
    labeller = cluster_labeller(batch_model(model).fitted, shards.names, shards.read)
    if isinstance(table, _Partitions):
        return table.frame.map_partitions(partial(_with_labels, labeller=labeller, column=column), meta=meta)
    return dd.from_delayed(shards.each(partial(_with_labels, labeller=labeller, column=column)), meta)


def partition(
    data: Data,
    n_parts: int,
    *,
    model: MGCPL | None = None,
    tolerance: float = TOLERANCE,
    column: str = "part",
) -> dd.DataFrame:
    """Add each row's part to the data, as `stream_mcdc.partition` gives it.

    The parts are planned at once, and the column is computed lazily. No row is moved.

    Parameters
    ----------
    data : Dask DataFrame, or the path of a Parquet file or folder
    n_parts : int
    model : MCDC or MGCPL, optional
        Gives the levels. One that is not fitted only gives its settings, such as columns to ignore.
    tolerance : float
        How far a part's size may lie from the mean, as a share of it.
    column : str
        The name of the new column.

    Returns
    -------
    Dask DataFrame
    """
    model = checked_request(n_parts, model, tolerance)
    table = _open(data)
    meta, shards = _meta_with(table, column), table.shards()
    if not hasattr(model, "labels_"):
        fit_shards(model, table.shards_to_learn)
    labellers = part_labellers(model, shards, n_parts, tolerance)
    pieces = shards.each(partial(_with_labels, column=column), labeller=labellers)
    divisions = None
    # Dask may have joined small partitions, which voids their divisions.
    if (
        isinstance(table, _Partitions)
        and table.frame.known_divisions
        and len(pieces) == table.frame.npartitions
    ):
        divisions = table.frame.divisions
    # Leave verify_meta on: without it, Dask loses tasks when it turns this frame into an array.
    return dd.from_delayed(pieces, meta, divisions)


def _check_model(model: Any) -> None:
    if not isinstance(model, MGCPL):
        raise InputError(f"The first argument must be an MCDC or an MGCPL, not a {type(model).__name__}.")


class _Partitions(NamedTuple):
    """A Dask DataFrame, with the methods of a `Folder`."""

    frame: dd.DataFrame

    def shards(self) -> Shards:
        return self.shards_to_learn(())

    def shards_to_learn(self, ignore: Collection[Hashable]) -> Shards:
        frame, names = self.frame, self.frame.columns
        frames.check_width(len(names))
        if not names.is_unique:
            raise InputError(f"The column name {short(names[names.duplicated()][0])} is repeated.")
        used = [name for name in names if name not in ignore]
        return Shards((frame if len(used) == len(names) else frame[used]).to_delayed(), names.tolist(), _read)

    def empty(self) -> pd.DataFrame:
        return self.frame._meta


def _open(data: Data) -> _Partitions | Folder:
    if isinstance(data, dd.DataFrame):
        return _Partitions(data)
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"Expected a Dask DataFrame or the path of Parquet data, not a {type(data).__name__}. "
            "Data that is in memory needs no Dask."
        )
    if Path(data).exists():
        return Folder(Path(data), Cleaner((), ignore_case=False))
    try:  # a pattern or a URL; by row group, since a file's size says little of the memory that it takes
        frame = dd.read_parquet(data, split_row_groups=True)
    except (pa.ArrowException, ValueError) as error:
        raise InputError(f"{data} cannot be read as Parquet: {error.__cause__ or error}") from error
    if not len(frame.columns):
        raise InputError(f"There is no Parquet data in {data}.")
    return _Partitions(frame)


def _read(piece: pd.DataFrame, ignore: Container[Hashable], whole: Container[Hashable]) -> frames.Frame:
    return frames.read(piece, ignore, whole=whole)


def _meta_with(table: _Partitions | Folder, column: str) -> pd.DataFrame:
    empty = table.empty()
    if column in (empty.column_names if isinstance(empty, pa.Table) else empty.columns):
        raise InputError(f"The data has a column {short(column)} already. Name the new one with column=.")
    return _with_labels(empty, lambda _: np.empty(0, np.int32), column)


def _with_labels(piece: pd.DataFrame | pa.Table, labeller: Labeller, column: str) -> pd.DataFrame:
    labelled = _as_pandas(piece) if isinstance(piece, pa.Table) else piece.copy(deep=False)
    labelled[column] = labeller(piece)
    return labelled


def _as_pandas(piece: pa.Table) -> pd.DataFrame:
    """NumPy's booleans cannot be missing, so their type would depend on the piece."""
    return piece.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get)
