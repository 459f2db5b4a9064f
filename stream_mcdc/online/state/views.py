"""The state in other forms: the reservoir as a list of cells or as a table, and each slot's labels."""

from typing import NamedTuple

import numpy as np

from stream_mcdc.core.incremental.arrays import LIVE
from stream_mcdc.core.tables import MISSING
from stream_mcdc.encoding.codebook import Codebook, Feature
from stream_mcdc.encoding.quantities import Unit, as_floats
from stream_mcdc.encoding.schema import Kind
from stream_mcdc.online.state.model import StreamState


class Cells(NamedTuple):
    """Cells of the reservoir."""

    rows: np.ndarray
    codes: np.ndarray
    numbers: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Cells":
        return Cells(self.rows[index], self.codes[index], self.numbers[index])


def cells_by_feature(state: StreamState) -> list[Cells]:
    """[feature]: its cells in the reservoir, by row, without those that say that it is absent."""
    codes, book = state.sample.codes[: len(state.owners)], state.book
    feature_of = book.feature_of.astype(np.int16)
    feature_of[[MISSING, *(each.absent for each in book.features.values())]] = len(book.features)
    owners = feature_of[codes.ravel()]
    ends = np.bincount(owners, minlength=len(book.features) + 1).cumsum().tolist()
    ranked = np.argsort(owners, kind="stable")
    cells = Cells(
        ranked // max(codes.shape[1], 1), codes.ravel()[ranked], state.sample.numbers.ravel()[ranked]
    )
    return [cells.take(slice(start, stop)) for start, stop in zip([0, *ends], ends[:-1], strict=False)]


def value_codes(feature: Feature) -> list[int]:
    """The codes of a feature's values, without its bins and its code for absence."""
    return sorted(set(feature.codes.values()) - {feature.absent})


def bin_middles(edges: np.ndarray) -> np.ndarray:
    """A number in each bin, to stand for cells whose own is not known."""
    if not len(edges):
        return np.zeros(1)
    middles = edges[:-1] / 2 + edges[1:] / 2
    inner = np.where(middles < edges[1:], middles, edges[:-1])
    return np.r_[np.nextafter(edges[0], -np.inf), inner, edges[-1]]


def numbers_of(book: Codebook, feature: Feature, unit: Unit) -> tuple[np.ndarray, np.ndarray]:
    """A feature's codes that stand for numbers, in rising order, and a number for each."""
    if feature.edges is not None:
        middles = bin_middles(feature.edges)
        return feature.first_bin + np.arange(len(middles)), middles
    codes = np.array(value_codes(feature), np.int64)
    numbers = as_floats([book.values[code] for code in codes.tolist()], unit)
    return codes[~np.isnan(numbers)], numbers[~np.isnan(numbers)]


def numeric_cells(book: Codebook, feature: Feature, cells: Cells, unit: Unit) -> Cells:
    """Those of a feature's cells that hold a number, whether or not the feature has bins yet."""
    if feature.edges is not None:
        return cells.take((cells.codes >= feature.first_bin) & (cells.codes < feature.bin_codes.stop))
    codes, numbers = numbers_of(book, feature, unit)
    cells = cells.take(np.isin(cells.codes, codes))
    return cells._replace(numbers=numbers[codes.searchsorted(cells.codes)])


def as_table(state: StreamState, rows: np.ndarray) -> tuple[Codebook, np.ndarray, np.ndarray]:
    """The codebook without ids and muted values, these rows in its columns, and the codes that it kept."""
    old = state.book
    is_used = np.array([feature.type.kind is not Kind.ID for feature in old.features.values()], bool)
    keep = np.r_[True, is_used[old.feature_of[1:]]] & (
        state.arrays.values["is_muted"][: len(old.values)] == 0
    )
    book, rows = old.select(keep, is_used), np.where(keep, np.cumsum(keep) - 1, MISSING)[rows]
    book.left_out |= {name: f.type.reason for name, f in old.features.items() if not is_used[f.index]}
    row, cell = rows.nonzero()
    codes = rows[row, cell]
    columns = book.feature_of[codes].astype(np.int64)
    sets = [(f, np.flatnonzero(columns == f.index)) for f in book.features.values() if f.type.kind.has_items]
    for feature, own in sets:
        feature.room = int(np.bincount(row[own]).max(initial=1))
    for feature, own in sets:
        columns[own] = book.places(feature)[np.arange(len(own)) - row[own].searchsorted(row[own])]
    table = np.zeros((len(rows), book.width), book.dtype)
    table[row, columns] = codes
    return book, table, keep


def level_labels(state: StreamState) -> tuple[np.ndarray, int]:
    """[level, slot]: the labels that slots answer with, from fine to coarse. Then the clusters' level."""
    micro = state.micro
    finer = [micro["serial"]] if np.count_nonzero(micro["role"] == LIVE) > len(state.identity.ids) else []
    return np.array([*finer, micro["label"], *state.coarser])[:, micro["answers_as"]], len(finer)


def combinations(state: StreamState, slots: np.ndarray) -> np.ndarray:
    """A number for each of these slots, the same for those with the same values that are kept apart."""
    a = state.arrays
    codes = 1 + np.flatnonzero(a.features["is_apart"][state.book.feature_of[1:]])
    return np.unique(a.counts[np.ix_(slots, codes)] > 0, axis=0, return_inverse=True)[1].ravel()
