"""The most frequent values of columns that have too many to list, in two passes of bounded size.

A rare group's value may occur only once in each piece, among values that never repeat, so no piece can tell
that it matters. The first pass therefore adds all counts into hashed buckets. The second counts exactly
the values whose buckets are fullest.
"""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np

from stream_mcdc.encoding.counts import ValueCounts, merged
from stream_mcdc.encoding.nesting import AllBut
from stream_mcdc.encoding.quantities import as_floats
from stream_mcdc.encoding.schema import ColumnType, Kind
from stream_mcdc.encoding.settings import Settings
from stream_mcdc_connectors.dask.shards import Reader, Shards, total
from stream_mcdc_connectors.dask.sketch import CAPACITY, by_column, hashes

_BUCKET_BITS = 16
_HASHINGS = 64 // _BUCKET_BITS


def frequent_values(
    shards: Shards, types: Mapping[Hashable, ColumnType], settings: Settings
) -> dict[Hashable, ValueCounts]:
    """For each column, up to CAPACITY values with their counts: a set's items, or the texts among numbers."""
    if not types:
        return {}
    ignore_case = settings.ignore_case
    counted = partial(_count_values, read=shards.read, types=types, settings=settings)
    fill = partial(_fill_buckets, counted=counted, ignore_case=ignore_case)
    buckets = total(shards.each(fill), partial(by_column, np.add))
    count = partial(_count_likeliest, counted=counted, buckets=buckets, ignore_case=ignore_case)
    return total(shards.each(count), partial(_add_likeliest, buckets=buckets, ignore_case=ignore_case))


def _count_values(
    piece: Any, read: Reader, types: Mapping[Hashable, ColumnType], settings: Settings
) -> dict[Hashable, ValueCounts]:
    counted, ignore_case = {}, settings.ignore_case
    for name, column in read(piece, AllBut(types), settings.whole).columns.items():
        if name not in types:
            continue
        own = ValueCounts.of(column, None)
        if types[name].kind is Kind.NUMBER:
            own = own.where(np.isnan(as_floats(own.values, types[name].unit)))
        kind = types[name].kind
        counted[name] = (
            own.items(ignore_case, types[name].items_of) if kind.has_items else merged([own], ignore_case)
        )
    return counted


def _buckets_of(digests: np.ndarray) -> np.ndarray:
    """[hashing, value]: each hashing has buckets of its own, and takes other bits of the digest."""
    hashing = np.arange(_HASHINGS, dtype=np.uint64)[:, None]
    own = (digests >> (hashing * _BUCKET_BITS)) % 2**_BUCKET_BITS
    return (own + (hashing << _BUCKET_BITS)).astype(np.intp)


def _fill_buckets(piece: Any, counted: Any, ignore_case: bool) -> dict[Hashable, np.ndarray]:
    return {
        name: np.bincount(
            _buckets_of(hashes(values, ignore_case)).ravel(),
            np.tile(counts, _HASHINGS),
            _HASHINGS * 2**_BUCKET_BITS,
        ).astype(np.float32)
        for name, (values, counts) in counted(piece).items()
    }


def _likeliest(listed: ValueCounts, buckets: np.ndarray, ignore_case: bool) -> ValueCounts:
    """A value's rank is the same everywhere, so one that is kept in the end was kept in every piece."""
    digests = hashes(listed.values, ignore_case)
    at_most = buckets[_buckets_of(digests)].min(axis=0)
    marks = np.zeros(len(digests), bool)
    marks[np.lexsort((digests, -at_most))[:CAPACITY]] = True
    return listed.where(marks)


def _count_likeliest(
    piece: Any, counted: Any, buckets: Mapping[Hashable, np.ndarray], ignore_case: bool
) -> dict[Hashable, ValueCounts]:
    return {name: _likeliest(listed, buckets[name], ignore_case) for name, listed in counted(piece).items()}


def _add_likeliest(
    a: dict[Hashable, ValueCounts],
    b: dict[Hashable, ValueCounts],
    buckets: Mapping[Hashable, np.ndarray],
    ignore_case: bool,
) -> dict[Hashable, ValueCounts]:
    both = by_column(lambda x, y: merged([x, y], ignore_case), a, b)
    return {name: _likeliest(listed, buckets[name], ignore_case) for name, listed in both.items()}
