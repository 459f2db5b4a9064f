"""A stream's records as the kernels take them: one flat array of floats.

A cell is a pair. It is a code and 0, or the first bin of a numeric feature and the number, or the one code
of an id field and the hash of the id. A value without a code is UNSEEN less its feature's index, and the
code 0 is an empty cell. A record ends with two more pairs: END and its weight, and TIME and its time.
"""

import math
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.arrays import Arrays
from stream_mcdc.core.jit import inlined, piece

END, TIME, UNSEEN = -1.0, -2.0, -3.0
TRAILER = 4
NO_TIME = -math.inf
# numba compiles a function once more for each literal that it is called with, but not for these.
as_int64: Any = np.int64
as_bool: Any = np.bool_


@inlined
def code_at(a: Arrays, cells: np.ndarray, at: int) -> Any:
    """The code of a cell, or 0."""
    if cells[at] <= 0:
        return np.uint32(0)
    code = np.uint32(cells[at])
    feature, number = a.features[a.values[code].feature], cells[at + 1]
    if code != feature.first_bin:
        return code
    if number != number:
        return np.uint32(feature.absent)
    one, first = np.uint64(1), np.uint64(feature.first_edge)
    low, n = first, np.uint64(feature.n_edges)
    while n > 0:  # a binary search without branches to guess
        half = n >> one
        is_above = a.edges[low + half] <= number
        low, n = low + (half + one if is_above else np.uint64(0)), n - half - one if is_above else half
    return np.uint32(code + (low - first))


@inlined
def feature_at(a: Arrays, cells: np.ndarray, at: int, code: Any) -> int:
    """The index of a cell's feature, or -1 if the cell is empty."""
    return as_int64(a.values[code].feature) if code else max(as_int64(UNSEEN - cells[at]), -1)


@piece
def read(a: Arrays, cells: np.ndarray, at: int, skip_unseen: bool) -> tuple[int, int]:
    """Put a record's codes into `a.codes`. Gives their number, and the place of the record's END."""
    n, codes = 0, a.codes
    while cells[at] != END:
        code = code_at(a, cells, at)
        if code and n < len(codes) and (a.values[code].total > 0 or not skip_unseen):
            codes[n] = code
            n += 1
        at += 2
    return n, at
