"""Moving the count tables and the reservoir to another codebook, with no record's weight lost."""

import numpy as np

from stream_mcdc.core.tables import MASS
from stream_mcdc.encoding.codebook import PRESENT, Codebook, Feature
from stream_mcdc.encoding.values import id_hash
from stream_mcdc.online.state.model import MAX_SAMPLED_CELLS, StreamState, is_hashed
from stream_mcdc.online.state.views import Cells, cells_by_feature, numbers_of, numeric_cells, value_codes


class Recoding:
    """Collects what each feature's counts and cells become in `book`, which may grow meanwhile.

    A value that no method is called for is dropped. Absences are worked out at the end.
    """

    def __init__(self, state: StreamState, book: Codebook) -> None:
        self._state, self._old, self._book = state, state.book, book
        self._sampled = cells_by_feature(state)
        self._new_code = np.zeros(len(state.book.values), np.int64)  # of values that stay one value
        self._cells: list[Cells] = []
        self._counts: list[tuple[np.ndarray, np.ndarray]] = []  # new codes, and [slot, those codes]

    def keep(self, codes: np.ndarray | list[int], new_codes: np.ndarray | list[int] | int) -> None:
        """These values stay values, under other codes."""
        self._new_code[codes] = new_codes

    def rebin(self, old: Feature, new: Feature) -> None:
        """A count goes where its table's sampled numbers go, or without any to the middle of its bin."""
        state, unit = self._state, new.type.unit
        codes, middles = numbers_of(self._old, old, unit)
        cells = numeric_cells(self._old, old, self._sampled[old.index], unit)
        cells = cells.take(np.isin(cells.codes, codes))
        places, new_codes = (
            (state.owners[cells.rows], codes.searchsorted(cells.codes)),
            new.bin(cells.numbers),
        )
        counts, n_sampled = state.arrays.counts[:, codes], np.zeros((len(state.micro), len(codes)))
        np.add.at(n_sampled, places, 1)
        binned = np.zeros((len(counts), len(new.ranked)))
        np.add.at(binned, (places[0], new_codes - new.first_bin), counts[places] / n_sampled[places])
        np.add.at(binned.T, new.bin(middles) - new.first_bin, (counts * (n_sampled == 0)).T)
        self._counts.append((np.array(new.ranked), binned))
        self._cells.append(cells._replace(codes=new_codes))

    def to_items(self, old: Feature, new: Feature) -> None:
        """Values that were counted whole are taken apart."""
        book, codes, cells = self._book, value_codes(old), self._sampled[old.index]
        items = {}
        for code in codes:
            own = new.type.items_of(self._old.values[code])
            items[code] = sorted({book.code(new, item) or book.add_value(new, item) for item in own})
        sources = np.repeat(codes, [len(items[code]) for code in codes]).astype(np.int64)
        targets = np.array([item for code in codes for item in items[code]], np.int64)
        self._counts.append((targets, self._state.arrays.counts[:, sources]))
        found = [items.get(code, []) for code in cells.codes.tolist()]  # a bin has no items
        rows = np.repeat(cells.rows, list(map(len, found)))
        self._cells.append(Cells(rows, np.concatenate([[], *found]).astype(np.int64), np.zeros(len(rows))))

    def to_hashes(self, old: Feature, new: Feature) -> None:
        """All values become one, and the reservoir tells them apart by their hashes."""
        state, cells = self._state, self._sampled[old.index]
        code = new.codes.get(PRESENT) or self._book.add_value(new, PRESENT)
        own = np.flatnonzero(self._old.feature_of == old.index)
        present = state.arrays.counts[:, own[(own > 0) & (own != old.absent)]].sum(axis=1)
        self._counts.append((np.array([code]), np.minimum(present, state.masses)[:, None]))
        if old.edges is None and not is_hashed(old):
            hashes = [id_hash(self._old.values[each]) for each in cells.codes.tolist()]
            cells = cells._replace(
                numbers=np.where(cells.codes == old.codes.get(PRESENT), cells.numbers, hashes)
            )
        rows, place = np.unique(cells.rows, return_inverse=True)
        self._cells.append(
            Cells(rows, np.full(len(rows), code), np.bincount(place, cells.numbers, len(rows)))
        )

    def apply(self) -> None:
        state, book, n_rows = self._state, self._book, len(self._state.owners)
        kept = np.flatnonzero(self._new_code)
        counts = np.zeros((len(book.values), len(state.micro)))
        for codes, part in [(self._new_code[kept], state.arrays.counts[:, kept]), *self._counts]:
            if len(np.unique(codes)) == len(codes):
                counts[codes] += part.T
            else:
                np.add.at(counts, codes, part.T)
        counts[MASS] = state.masses
        mapped = _joined(self._sampled)
        cells = _joined([mapped._replace(codes=self._new_code[mapped.codes]), *self._cells])
        cells = cells.take(cells.codes > 0)
        parts, owners = [cells], book.feature_of[cells.codes]
        for feature in book.features.values():
            if feature.absent:
                lacking = counts[MASS] - counts[1:][book.feature_of[1:] == feature.index].sum(axis=0)
                counts[feature.absent] = np.where(lacking > 1e-9 * counts[MASS], lacking, 0.0)
                rows = np.setdiff1d(np.arange(n_rows), cells.rows[owners == feature.index])
                parts.append(Cells(rows, np.full(len(rows), feature.absent), np.zeros(len(rows))))
        muted = self._new_code[np.flatnonzero(state.arrays.values["is_muted"][: len(self._new_code)])]
        state.set_tables(book, counts.T, *_as_rows(_joined(parts), n_rows))
        state.arrays.values["is_muted"][muted[muted > 0]] = True


def _joined(parts: list[Cells]) -> Cells:
    none = Cells(np.arange(0), np.arange(0), np.zeros(0))
    return Cells(*map(np.concatenate, zip(none, *parts, strict=True)))


def _as_rows(cells: Cells, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The reservoir's codes and numbers, with each row's cells on the left."""
    cells = cells.take(np.argsort(cells.rows, kind="stable"))
    lengths = np.bincount(cells.rows, minlength=n_rows)
    places = np.arange(len(cells.rows)) - (lengths.cumsum() - lengths)[cells.rows]
    shape = n_rows, lengths.max(initial=0)
    codes, numbers = np.zeros(shape, np.int32), np.zeros(shape)
    codes[cells.rows, places], numbers[cells.rows, places] = cells.codes, cells.numbers
    return codes[:, :MAX_SAMPLED_CELLS], numbers[:, :MAX_SAMPLED_CELLS]
