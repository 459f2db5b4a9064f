"""Pre-partitioning: parts of nearly equal size that keep similar rows together."""

import numbers
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
from sklearn.base import clone

from stream_mcdc.batch.fitted import Fitted
from stream_mcdc.batch.mcdc import MCDC, MGCPL, batch_model
from stream_mcdc.batch.model import BatchModel
from stream_mcdc.checks import check_whole
from stream_mcdc.core.packing import pack
from stream_mcdc.core.tables import present_weight, value_shares
from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError

TOLERANCE = 0.05
# Below the finest level, a cluster is divided by the values of the features that vary most in it.
_DIVIDING_FEATURES = 3
_BRANCHES = 6  # for each of them; further values share branches, so that the leaves stay few


def partition(
    X: Any, n_parts: int, *, model: MGCPL | None = None, tolerance: float = TOLERANCE
) -> np.ndarray:
    """Each row's part, from 0 to n_parts - 1.

    Coarse clusters stay together where they fit, and are split along finer levels where they do not.

    Parameters
    ----------
    X : array, data frame or list of dicts
        For a Dask frame, see `stream_mcdc_connectors.dask.partition`.
    n_parts : int
    model : MCDC, MGCPL or None
        Gives the levels. One that is not fitted only gives its settings, such as columns to ignore.
    tolerance : float
        How far a part's size may lie from the mean, as a share of it. The whole numbers next to the mean
        are always allowed.

    Returns
    -------
    array of shape (rows,)

    Examples
    --------
    >>> rows = [["a", "x", "p"], ["b", "y", "q"], ["a", "x", "p"], ["c", "z", "r"]] * 20
    >>> parts = partition(rows, 2)
    >>> np.bincount(parts).tolist()
    [40, 40]
    >>> bool(parts[0] == parts[2] != parts[1] == parts[3])
    True
    """
    if nw.dependencies.is_dask_dataframe(X):
        raise InputError("For a Dask frame, call stream_mcdc_connectors.dask.partition, which is lazy.")
    model = checked_request(n_parts, model, tolerance)
    if not hasattr(model, "labels_"):
        model.fit(X)
    fitted = batch_model(model)
    codes = fitted.encode(X)
    check_enough_rows(len(codes), n_parts)
    tree = Tree.of(fitted)
    leaves = Leaves.of(tree.paths(codes, model.n_jobs))
    packing = pack(leaves.paths, leaves.sizes, n_parts, tolerance, tree.depth)
    parts = np.empty(len(codes), np.int32)
    parts[leaves.order] = packing.part_at(np.arange(len(codes)))
    return parts


def checked_request(n_parts: Any, model: Any, tolerance: Any) -> MGCPL:
    """The caller's model if it is fitted, and otherwise one that may be."""
    check_whole("n_parts", n_parts)
    if (
        isinstance(tolerance, bool)
        or not isinstance(tolerance, numbers.Real)
        or not 0 <= float(tolerance) < 1
    ):
        raise InputError(f"tolerance must be a share from 0 to below 1, not {short(tolerance)}.")
    if model is None:
        return MCDC()
    if not isinstance(model, MGCPL):
        raise InputError(f"model must be an MCDC or an MGCPL, not a {type(model).__name__}.")
    return model if hasattr(model, "labels_") else clone(model)


def check_enough_rows(n_rows: int, n_parts: int) -> None:
    if n_rows < n_parts:
        raise InputError(f"{n_rows:,} row(s) cannot fill {n_parts:,} part(s).")


class Tree(NamedTuple):
    """Gives each row a path: its clusters from coarse to fine, and then a few of its values."""

    fitted: Fitted
    dividers: np.ndarray  # [finest cluster, step]: a feature
    depth: int  # the steps down to the finest clusters that are known to differ

    @classmethod
    def of(cls, model: BatchModel) -> "Tree":
        fitted = model.fitted
        is_natural = model.config.method == "guarded" and model.config.n_clusters is None
        finest = fitted.answer if is_natural and isinstance(fitted.answer, int) else 0
        tables, feature_of, d = fitted.levels[0].tables, fitted.book.feature_of, len(fitted.book.features)
        shares = value_shares(tables, feature_of, d)
        impurity = present_weight(shares * (1 - shares), feature_of, d)
        dividers = np.argsort(-impurity.T, axis=1, kind="stable")[:, :_DIVIDING_FEATURES]
        return cls(fitted, dividers, len(fitted.levels) - finest)

    def paths(self, codes: np.ndarray, n_jobs: int | None = 1) -> np.ndarray:
        levels = self.fitted.transform(codes, n_jobs)
        values = np.take_along_axis(codes, self.dividers[levels[:, 0]], axis=1) % _BRANCHES
        narrow = np.min_scalar_type(max(_BRANCHES, *(level.k for level in self.fitted.levels)))
        return np.hstack([levels[:, ::-1], values], dtype=narrow, casting="unsafe")


class Leaves(NamedTuple):
    """Rows grouped by their paths."""

    paths: np.ndarray  # distinct and sorted
    sizes: np.ndarray
    order: np.ndarray  # the rows, lined up by path; those of one leaf keep their order

    @classmethod
    def of(cls, paths: np.ndarray) -> "Leaves":
        order = np.lexsort(paths.T[::-1])
        lined_up = paths[order]
        is_first = np.ones(len(paths), bool)
        is_first[1:] = (lined_up[1:] != lined_up[:-1]).any(axis=1)
        firsts = np.flatnonzero(is_first)
        return cls(lined_up[firsts], np.diff(firsts, append=len(paths)), order)
