"""Neighbouring values of an ordered feature support each other: each count is shared out along the order.

Value i gives value j a part in proportion to j's share of the data and to exp(-distance / width). The
parts are balanced so that the table of all rows stays as it is. As in a kernel density estimate, the width
follows the spread within the clusters: tight clusters stay sharp, and a feature that is noise is blurred.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_mcdc.core.jit import kernel

WIDTH = 0.3  # of the range, for a feature that is as spread within the clusters as in the whole data
# The part of a count that stays where it is. Without it a rare value would dissolve in its common neighbours.
KEPT = 0.1
_BALANCING_ROUNDS = 8
_PLACE, _SHARE, _LINK, _GIVE, _TAKE, _SUM = range(6)  # the rows of a kernel's `work`


class Smoothing(NamedTuple):
    codes: np.ndarray  # those of all ordered features, each from low to high
    ends: np.ndarray  # where each feature's end among them
    places: np.ndarray  # from 0 to 1 within a feature; the values that occur are evenly spaced
    shares: np.ndarray  # of a feature's weight in the whole data
    keeps_means: bool = False  # otherwise smoothing draws each cluster towards the whole, which damps noise

    @classmethod
    def along(cls, orders: Sequence[Sequence[int]], totals: np.ndarray) -> "Smoothing":
        orders = [order for order in orders if len(order) > 1]
        if not orders:
            return NONE
        codes, lengths = np.concatenate(orders).astype(np.int64), np.array(list(map(len, orders)))
        ends, counts, owner = np.cumsum(lengths), totals[codes], np.repeat(np.arange(len(orders)), lengths)
        occurs = counts > 0
        before: np.ndarray = np.cumsum(occurs) - occurs
        places = (before - before[ends - lengths][owner]) / np.maximum(np.bincount(owner, occurs) - 1, 1)[
            owner
        ]
        return cls(codes, ends, places, counts / np.maximum(np.bincount(owner, counts), 1e-300)[owner])

    def only(self, is_kept: np.ndarray) -> "Smoothing":
        """For those of `codes` that are marked, which must be whole features."""
        ends = np.cumsum(is_kept)[self.ends - 1][is_kept[self.ends - 1]]
        codes, places, shares = (each[is_kept] for each in (self.codes, self.places, self.shares))
        return Smoothing(codes, ends, places, shares, self.keeps_means)

    def __call__(self, tables: np.ndarray) -> np.ndarray:
        if not len(self.codes):
            return tables
        result = self.with_own_parts(tables)[0]
        if self.keeps_means:
            _restore_means(tables, self.codes, self.ends, self.places, result, np.empty((5, tables.shape[1])))
        return result

    def with_own_parts(self, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The smoothed tables, and for each of `codes` the part of its count that it keeps."""
        result, work = tables.copy(), np.zeros((6, len(self.codes)))
        work[_PLACE], work[_SHARE] = self.places, self.shares
        _fill_links(tables, self.codes, self.ends, WIDTH, work)
        _balance(work)
        _smooth(tables, self.codes, work, KEPT, result, np.zeros(tables.shape[1]))
        return result, KEPT + (1 - KEPT) * work[_GIVE] * work[_TAKE]


NONE = Smoothing(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))


@kernel()
def _fill_links(
    tables: np.ndarray, codes: np.ndarray, ends: np.ndarray, most: float, work: np.ndarray
) -> None:
    """The decay from each value to the next, exp(-distance / width)."""
    start = 0
    for end in ends:
        n = within = mean = square = 1e-300
        for c in range(tables.shape[1]):
            size = first = second = 1e-300
            for j in range(start, end):
                count = tables[codes[j], c]
                size, first, second = (
                    size + count,
                    first + count * work[_PLACE, j],
                    second + count * work[_PLACE, j] ** 2,
                )
            n, within = n + size, within + second - first * first / size
        for j in range(start, end):
            mean += work[_SHARE, j] * work[_PLACE, j]
            square += work[_SHARE, j] * work[_PLACE, j] ** 2
        ratio = (within / n + 1e-9) / (square - mean * mean + 1e-9)
        width = most * (1.0 if ratio > 1 else ratio if ratio > 1e-6 else 1e-6)
        for j in range(start + 1, end):
            work[_LINK, j] = np.exp((work[_PLACE, j - 1] - work[_PLACE, j]) / width)
        start = end


@kernel()
def _balance(work: np.ndarray) -> None:
    """Sinkhorn's iteration, in its symmetric form. The last round makes each value give exactly its count."""
    for j in range(work.shape[1]):
        work[_GIVE, j] = 1.0
    for round_ in range(_BALANCING_ROUNDS + 1):
        below = above = 0.0
        for j in range(work.shape[1]):
            work[_TAKE, j] = work[_GIVE, j] * work[_SHARE, j]
            work[_SUM, j] = below = below * work[_LINK, j] + work[_TAKE, j]
        for j in range(work.shape[1] - 1, -1, -1):
            exact = 1 / (work[_SUM, j] + above + 1e-100)
            above = (above + work[_TAKE, j]) * work[_LINK, j]
            work[_GIVE, j] = exact if round_ == _BALANCING_ROUNDS else np.sqrt(work[_GIVE, j] * exact)


@kernel()
def _smooth(
    tables: np.ndarray,
    codes: np.ndarray,
    work: np.ndarray,
    kept: float,
    result: np.ndarray,
    carried: np.ndarray,
) -> None:
    """An exponential kernel needs only one sweep up the order and one down."""
    for j in range(len(codes)):
        v, link, give, take = codes[j], work[_LINK, j], work[_GIVE, j], (1 - kept) * work[_TAKE, j]
        for c in range(len(carried)):
            carried[c] = carried[c] * link + give * tables[v, c]
            result[v, c] = kept * tables[v, c] + take * carried[c]
    for c in range(len(carried)):
        carried[c] = 0.0
    for j in range(len(codes) - 1, -1, -1):
        v, link, give, take = codes[j], work[_LINK, j], work[_GIVE, j], (1 - kept) * work[_TAKE, j]
        for c in range(len(carried)):
            result[v, c] += take * carried[c]
            carried[c] = (carried[c] + give * tables[v, c]) * link


@kernel()
def _restore_means(
    tables: np.ndarray,
    codes: np.ndarray,
    ends: np.ndarray,
    places: np.ndarray,
    result: np.ndarray,
    work: np.ndarray,
) -> None:
    """Tilt each smoothed distribution by about exp(slope * place): one Newton step towards its old mean."""
    size, wanted, mean, slope, total = work[0], work[1], work[2], work[3], work[4]
    start, k = 0, tables.shape[1]
    for end in ends:
        for c in range(k):
            size[c] = total[c] = 1e-300
            wanted[c] = mean[c] = slope[c] = 0.0
        for j in range(start, end):
            v, place = codes[j], places[j]
            for c in range(k):
                size[c] += result[v, c]
                wanted[c] += tables[v, c] * place
                mean[c] += result[v, c] * place
                slope[c] += result[v, c] * place * place
        for c in range(k):
            mean[c] /= size[c]
            slope[c] = (wanted[c] / size[c] - mean[c]) / (slope[c] / size[c] - mean[c] * mean[c] + 1e-6)
        for j in range(start, end):
            v, place = codes[j], places[j]
            for c in range(k):
                t = slope[c] * (place - mean[c])
                series = 1 + abs(t) + t * t / 2
                result[v, c] *= series if t > 0 else 1 / series
                total[c] += result[v, c]
        for j in range(start, end):
            for c in range(k):
                result[codes[j], c] *= size[c] / total[c]
        start = end
