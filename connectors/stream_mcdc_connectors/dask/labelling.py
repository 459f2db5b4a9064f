"""What is worked out for each row, piece by piece: its cluster, or its part."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stream_mcdc.batch.fitted import Fitted
from stream_mcdc.batch.mcdc import MGCPL, batch_model
from stream_mcdc.core.packing import Packing, pack
from stream_mcdc.encoding.nesting import parents
from stream_mcdc.encoding.values import listed
from stream_mcdc.errors import InputError
from stream_mcdc.inputs import warn_of_absent
from stream_mcdc.partitioning import Leaves, Tree, check_enough_rows
from stream_mcdc_connectors.dask.shards import Encoder, Reader, Shards, check_unchanged, computed

# Gives one whole number for each row of a piece.
Labeller = Callable[[Any], np.ndarray]


def cluster_labeller(fitted: Fitted, names: list[Any], read: Reader) -> Labeller:
    _check_columns(fitted, names)
    return partial(_clusters, encode=Encoder(read, fitted.book), fitted=fitted)


def _clusters(piece: Any, encode: Encoder, fitted: Fitted) -> np.ndarray:
    return fitted.predict(encode(piece))


def part_labellers(model: MGCPL, shards: Shards, n_parts: int, tolerance: float) -> list[Labeller]:
    """One for each piece, after a pass that counts the rows of each leaf in each piece."""
    tree = Tree.of(batch_model(model))
    _check_columns(tree.fitted, shards.names)
    encode = Encoder(shards.read, tree.fitted.book)
    paths, sizes = zip(*computed(shards.each(partial(_count_leaves, encode=encode, tree=tree))), strict=True)
    all_sizes = np.concatenate(sizes)
    check_enough_rows(int(all_sizes.sum()), n_parts)
    # Lined up by path, and within a leaf by piece, the rows stand as they would on one machine.
    leaves = Leaves.of(np.concatenate(paths))
    lined_up = all_sizes[leaves.order]
    firsts = np.empty_like(all_sizes)
    firsts[leaves.order] = np.cumsum(lined_up) - lined_up
    leaf_sizes = np.add.reduceat(lined_up, leaves.sizes.cumsum() - leaves.sizes)
    packing = pack(leaves.paths, leaf_sizes, n_parts, tolerance, tree.depth)
    own_firsts = np.split(firsts, np.cumsum([len(each) for each in sizes])[:-1])
    return [
        partial(_parts, encode=encode, tree=tree, packing=packing, sizes=own_sizes, firsts=own)
        for own_sizes, own in zip(sizes, own_firsts, strict=True)
    ]


def _count_leaves(piece: Any, encode: Encoder, tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    leaves = Leaves.of(tree.paths(encode(piece)))
    return leaves.paths, leaves.sizes


def _parts(
    piece: Any, encode: Encoder, tree: Tree, packing: Packing, sizes: np.ndarray, firsts: np.ndarray
) -> np.ndarray:
    leaves = Leaves.of(tree.paths(encode(piece)))
    check_unchanged(np.array_equal(leaves.sizes, sizes))
    places = np.arange(len(piece)) + np.repeat(firsts - (sizes.cumsum() - sizes), sizes)
    parts = np.empty(len(piece), np.int32)
    parts[leaves.order] = packing.part_at(places)
    return parts


def _check_columns(fitted: Fitted, names: list[Any]) -> None:
    """Before the work begins: a worker's warning would not reach the user."""
    book, given = fitted.book, set(names)
    names = [*names, *(name for name in book.features if not given.isdisjoint(parents(name)))]
    if not any(name in book for name in names):
        raise InputError(f"The data has none of the model's columns, which are {listed(book.features)}.")
    warn_of_absent(book, names)
