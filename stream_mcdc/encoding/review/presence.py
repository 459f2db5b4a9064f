"""Which fields tell something by being absent, as in events of several kinds, and are not just blank."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from stream_mcdc.encoding.nesting import parents
from stream_mcdc.encoding.schema import FEW_VALUES

_EXPECTED_ROWS = 16  # so many rows do not all lack a field by chance, even among thousands of tests
_STRAY_SHARE = 0.05  # of the expected rows may have it all the same
_BUDGET, _LEAST_KINDS = (
    2**32,
    128,
)  # multiplications, which limit the kinds of row that are tried in wide data


def telling_absences(numbered: Mapping[Hashable, np.ndarray], weights: np.ndarray) -> list[Hashable]:
    """The fields that some kind of row hardly ever has. See `entity_fields` for `numbered`.

    A kind of row is those that have another field, that lack it, or that have one value in it. Cells that
    are blank at random, however many and even if some rows have more of them, leave no such gap.
    """
    gappy = [name for name, cells in numbered.items() if cells.any() and not cells.all()]
    if not gappy:
        return []
    present = np.array([numbered[name] > 0 for name in gappy], np.float32) * weights.astype(np.float32)
    kinds = list(islice(_kinds_of_row(numbered, weights), max(_BUDGET // present.size, _LEAST_KINDS)))
    if not kinds:
        return []
    members = np.array([rows for _, rows in kinds], np.float32)
    expected = np.outer(present.sum(axis=1) / weights.sum(), members @ weights)
    is_gap = (expected >= _EXPECTED_ROWS) & (present @ members.T <= _STRAY_SHARE * expected)
    return [
        name
        for name, gaps in zip(gappy, is_gap, strict=True)
        if any(kinds[j][0] != name for j in np.flatnonzero(gaps))
    ]


def _kinds_of_row(
    numbered: Mapping[Hashable, np.ndarray], weights: np.ndarray
) -> Iterator[tuple[Any, np.ndarray]]:
    """A field, and a mark on the rows that have it, that lack it, or that have one of its few values."""
    for name, cells in numbered.items():
        sizes = np.bincount(cells, weights)
        if sizes[0] and sizes[1:].any():
            yield name, cells > 0
            yield name, cells == 0
    for name, cells in numbered.items():
        values = np.flatnonzero(np.bincount(cells, weights)[1:] >= _EXPECTED_ROWS) + 1
        if 1 < len(values) <= FEW_VALUES:
            yield from ((name, cells == value) for value in values)


def of_one_object(numbered: Mapping[Hashable, np.ndarray]) -> list[list[Hashable]]:
    """Groups of fields that the same rows have because they are nested in one object, which is one fact."""
    has: dict[Hashable, Any] = defaultdict(bool)
    for name, cells in numbered.items():
        for parent in parents(name):
            has[parent] = has[parent] | (cells > 0)
    groups = defaultdict(list)
    for name, cells in numbered.items():
        outermost = next((each for each in parents(name) if np.array_equal(has[each], cells > 0)), None)
        groups[name if outermost is None else (outermost, "object")].append(name)
    return list(groups.values())
