"""The times of records, as seconds from 1970."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.cells import NO_TIME
from stream_mcdc.encoding.nesting import SEPARATOR, flatten
from stream_mcdc.encoding.quantities import as_seconds, scaled_to_seconds
from stream_mcdc.encoding.values import plain, short
from stream_mcdc.errors import InputError
from stream_mcdc.online.config import Config


def seconds(time: Any, config: Config) -> float:
    """A time that cannot be read is refused only where forgetting depends on it."""
    if time is None or (value := plain(time, "t")) is None:
        return NO_TIME
    if not math.isnan(number := as_seconds(value)):
        return number
    if config.by_time:
        raise InputError(
            f"A time must be seconds from 1970, a datetime or ISO 8601 text, not {short(value)}."
        )
    return NO_TIME


def time_in(record: Mapping[Any, Any], config: Config) -> Any:
    """The value of the time field, which may be nested."""
    name = config.time_field
    if name is None or name in record or SEPARATOR not in str(name):
        return record.get(name) if name is not None else None
    return flatten(record).get(name)


def all_seconds(times: Any, n: int, config: Config) -> np.ndarray | None:
    """For n records, from one time for all or one for each."""
    if isinstance(times, str) or (not isinstance(times, list) and np.ndim(times) == 0):
        return None if times is None else np.full(n, seconds(times, config))
    cells = np.asarray(times) if hasattr(times, "__array__") else np.fromiter(times, object)
    if cells.shape != (n,):
        if config.by_time:
            raise InputError(f"There are {n:,} rows, but the times have shape {cells.shape}.")
        return None
    if cells.dtype.kind in "iuf" and not np.isinf(cells).any():
        return np.where(np.isnan(cells), NO_TIME, scaled_to_seconds(cells.astype(np.float64)))
    return np.array([seconds(each, config) for each in cells], np.float64)
