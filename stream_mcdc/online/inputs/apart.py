"""Refusing records that would take the combinations of values that are kept apart past their limit."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.arrays import FREE, RETIRED
from stream_mcdc.encoding.values import key_of, listed
from stream_mcdc.errors import InputError
from stream_mcdc.limits import MAX_COMBINATIONS
from stream_mcdc.online.state.model import StreamState


def check_combinations(state: StreamState, n: int, records: Iterable[Mapping[Any, Any]]) -> None:
    """`records` are n checked ones. They are read only if there are enough to pass the limit."""
    book, names = state.book, sorted(state.config.columns.keep_apart, key=repr)
    if not names or len(state.micro) + n <= MAX_COMBINATIONS:
        return
    features, counts = [book.features[name] for name in names], state.arrays.counts
    slots = np.flatnonzero(~np.isin(state.micro["role"], (FREE, RETIRED)))
    codes = [1 + np.flatnonzero(book.feature_of[1:] == feature.index) for feature in features]
    known: set[Any] = set(
        zip(*(own[counts[np.ix_(slots, own)].argmax(axis=1)].tolist() for own in codes), strict=True)
    )
    n_known = len(known)
    for record in records:
        values = zip(features, map(record.get, names), strict=True)
        known.add(
            tuple(
                book.code(feature, value) or (key_of(value, book.ignore_case),) for feature, value in values
            )
        )
    if len(known) > max(MAX_COMBINATIONS, n_known):
        raise InputError(
            f"The values of {listed(names)} would make {len(known):,} combinations to keep apart, and the "
            f"limit is {MAX_COMBINATIONS:,}. Keep fewer fields apart."
        )
