"""Numbers, times and durations as floats, and back as text. Times count seconds from 1970 in UTC."""

import datetime as dt
import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from stream_mcdc.encoding import values

Unit = Literal["number", "time", "duration"]
UNITS: tuple[Unit, ...] = ("number", "time", "duration")

_EPOCH = dt.datetime(1970, 1, 1)
_LATEST = 1e11
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")


def unit_of(value: Any) -> Unit | None:
    """What a plain value measures, if anything."""
    if type(value) is str and value[:1].isalpha():
        return None
    if values.is_quantity(value):
        return "number"
    if not math.isnan(_time(value)):
        return "time"
    return None if math.isnan(_duration(value)) else "duration"


def as_float(value: Any, unit: Unit) -> float:
    """NaN if it is no value of that unit. Among times and durations, a number counts seconds."""
    seconds = math.nan if unit == "number" else _time(value) if unit == "time" else _duration(value)
    return values.as_number(value) if math.isnan(seconds) else seconds


def as_seconds(time: Any) -> float:
    """A record's time as seconds from 1970, or NaN if it is no time. A time without a zone is in UTC.

    >>> as_seconds("171"), as_seconds(1_700_000_000_500), as_seconds("1970-01-01T00:01:00")
    (171.0, 1700000000.5, 60.0)
    """
    value = values.from_numpy(time) if isinstance(time, np.generic) else time
    number = math.nan if values.is_missing(value) else as_float(value, "time")
    if math.isnan(number) and isinstance(value, str):
        number = _iso_time(value)
    if abs(number) < _LATEST:
        return number
    return float(scaled_to_seconds(number)) if math.isfinite(number) else math.nan


def scaled_to_seconds(numbers: Any) -> Any:
    """Times beyond the year 5000 are taken for milliseconds, microseconds or nanoseconds."""
    return numbers / 1000.0 ** np.searchsorted(
        [_LATEST, _LATEST * 1e3, _LATEST * 1e6], np.abs(numbers), "right"
    )


def as_floats(cells: Sequence[Any] | np.ndarray, unit: Unit) -> np.ndarray:
    if unit == "number" or isinstance(cells, np.ndarray):
        return values.as_numbers(cells)
    return np.fromiter(map(partial(as_float, unit=unit), cells), np.float64, len(cells))


def commonest_unit(cells: Sequence[Any] | np.ndarray) -> tuple[Unit, float]:
    """The unit that most of these values have, and their share. Of many values, a few hundred are read."""
    peeked = values.peek(cells)
    if isinstance(cells, np.ndarray) or set(map(type, peeked)) <= {int, float}:
        return "number", 1.0
    unit, count = (Counter(filter(None, map(unit_of, peeked))).most_common(1) or [("number", 0)])[0]
    return unit, count / max(len(peeked), 1)


def as_text(number: float, unit: Unit) -> str:
    try:
        if unit == "time":
            return str(_EPOCH + dt.timedelta(seconds=number)).removesuffix(" 00:00:00")
        if unit == "duration":
            return "-" * (number < 0) + str(dt.timedelta(seconds=abs(number)))
    except OverflowError:
        pass
    return f"{number:.15g}"


def _iso_time(text: str) -> float:
    try:
        return _time(dt.datetime.fromisoformat(text))
    except ValueError:
        return math.nan


def _time(value: Any) -> float:
    if isinstance(value, str):
        return _iso_time(value) if _ISO_DATE.match(value) else math.nan
    if hasattr(value, "start_time"):  # pandas' Period
        value = value.start_time
    if isinstance(value, dt.datetime):
        return (value if value.tzinfo else value.replace(tzinfo=dt.UTC)).timestamp()
    return (value - _EPOCH.date()).total_seconds() if isinstance(value, dt.date) else math.nan


def _duration(value: Any) -> float:
    """A time of day is the duration since midnight."""
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    if isinstance(value, dt.time):
        value = value.replace(tzinfo=None).isoformat()
    if isinstance(value, str) and (match := _CLOCK.fullmatch(value)):
        return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3] or 0)
    return math.nan
