"""Many records at once: checked as a whole, then labelled and learned as they would be one by one."""

import math
from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from stream_mcdc.checks import checked_weights
from stream_mcdc.core.records import NO_TIME
from stream_mcdc.encoding import frames
from stream_mcdc.encoding.frames import Frame
from stream_mcdc.encoding.quantities import as_float
from stream_mcdc.encoding.values import plain, short
from stream_mcdc.errors import InputError
from stream_mcdc.online.answers import Collector
from stream_mcdc.online.cells import with_trailer
from stream_mcdc.online.step import Stream

_BLOCK_CELLS = 2**18  # that are encoded at a time
_LATEST = 1e11


def _in_seconds(numbers: Any) -> Any:
    """Numbers beyond the year 5000 are taken for milliseconds, microseconds or nanoseconds."""
    return numbers / 1000.0 ** np.searchsorted(
        [_LATEST, _LATEST * 1e3, _LATEST * 1e6], np.abs(numbers), "right"
    )


def seconds(time: Any) -> float:
    """A record's time as seconds from 1970."""
    if (value := plain(time, "t")) is None:
        return NO_TIME
    if not math.isfinite(number := as_float(value, "time")):
        raise InputError(
            f"A time must be seconds from 1970, a datetime or ISO 8601 text, not {short(value)}."
        )
    return float(_in_seconds(number)) if abs(number) >= _LATEST else number


class Chunk:
    """The checked input of one call. Making it changes nothing."""

    def __init__(
        self, stream: Stream, X: Any, names: Sequence[Hashable] | None, recent: dict[Any, Any]
    ) -> None:
        self._stream, config = stream, stream.state.config
        self._field = config.time_field if config.by_time else None
        self._frame: Frame | None = None
        self._declared: dict[Hashable, Any] = {}
        self._times: Any = None
        if frames.is_records(X):
            self._records = X
        else:
            frame = frames.read(
                X, config.columns.ignore - {self._field}, names, recent=recent, whole=stream.state.book.whole
            )
            self._declared = {name: each.declared for name, each in frame.columns.items() if each.declared}
            if frame.is_sparse:
                self._records = frame.records()
            else:
                self._times, self._frame = frame.columns.pop(self._field, None), frame
        if self._frame is None:
            self._packed = [stream.encoder.quick(record) for record in self._records]
            self._quick = stream.encoder.quick
            checked = stream.encoder.checked
            self._plain = {
                i: checked(self._records[i]) for i, each in enumerate(self._packed) if each is None
            }
        self.n = len(self._records) if self._frame is None else self._frame.n_rows

    def _checked_times(self, given: Any) -> np.ndarray | None:
        if not self._stream.state.config.by_time:
            return None
        if given is None and self._times is not None:
            return self._times.cells(np.array([seconds(each) for each in self._times.values], np.float64))
        if given is None and self._field is not None and self._frame is None:
            given = [record.get(self._field) for record in self._records]
        if isinstance(given, str) or np.ndim(given) == 0:
            return np.full(self.n, seconds(given))
        cells = np.asarray(given) if hasattr(given, "__array__") else np.array(given, object)
        if cells.shape != (self.n,):
            raise InputError(f"There are {self.n:,} rows, but the times have shape {cells.shape}.")
        if cells.dtype.kind in "iuf" and not np.isinf(cells).any():
            return np.where(np.isnan(cells), NO_TIME, _in_seconds(cells.astype(np.float64)))
        return np.array([seconds(each) for each in cells], np.float64)

    def label(self, collect: Collector, start: int = 0, stop: int | None = None) -> None:
        state, stop = self._stream.state, self.n if stop is None else stop
        for first in range(start, stop, step := self._step()):
            out = np.zeros((min(step, stop - first), 4))
            state.label_and_learn(self._cells(first, first + len(out), False), 0, -1, out, collect.detail)
            collect(out)

    def learn(self, collect: Collector, w: Any, t: Any) -> None:
        """A record of weight 0 is labelled, but not learned."""
        stream, times = self._stream, self._checked_times(t)
        weights = None if w is None else checked_weights(w, self.n)
        runs = [(True, self.n)]
        if weights is not None and not weights.all():
            runs = [(counts, len(list(run))) for counts, run in groupby((weights > 0).tolist())]
        start = 0
        for counts, length in runs:
            end = start + length
            if not counts and collect.detail >= 0:
                self.label(collect, start, end)
            while counts and start < end:
                room = max(stream.schedule.next_columns - stream.n_seen, stream.until_update)
                part = slice(start, min(end, start + room, start + self._step()))
                own = (None if each is None else each[part] for each in (weights, times))
                stream.feed(
                    self._cells(start, part.stop, True, *own), part.stop - start, collect.detail, collect
                )
                start = part.stop
            start = end

    def _step(self) -> int:
        return max(_BLOCK_CELLS // max(len(self._frame.columns) if self._frame else 32, 1), 64)

    def _cells(
        self, start: int, stop: int, admit: bool, weights: Any = None, times: Any = None
    ) -> np.ndarray:
        encoder = self._stream.encoder
        if self._frame is None:
            is_current = encoder.quick is self._quick
            quick = self._packed[start:stop] if is_current else [None] * (stop - start)
            packed = [
                each or self._slowly(self._records[i], self._plain.get(i), admit)
                for i, each in enumerate(quick, start)
            ]
        else:
            part, extras = self._frame.part(start, stop), {"weights": weights, "times": times}
            cells = encoder.frame(
                part, admit, **{name: each for name, each in extras.items() if each is not None}
            )
            if cells is not None:
                return cells
            packed = [encoder.record(record, admit, self._declared) for record in part.records()]
        if weights is not None or times is not None:
            ones, none = np.ones(len(packed)), np.full(len(packed), NO_TIME)
            packed = list(
                map(
                    with_trailer,
                    packed,
                    ones if weights is None else weights,
                    none if times is None else times,
                )
            )
        return np.frombuffer(bytearray().join(packed))

    def _slowly(self, record: Any, checked: Any, admit: bool) -> bytes:
        encoder = self._stream.encoder
        return encoder.quick(record) or encoder.record(
            checked or encoder.checked(record), admit, self._declared
        )
