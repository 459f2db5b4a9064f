"""Many records at once: checked as a whole, and then turned into cells part by part."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.cells import NO_TIME
from stream_mcdc.encoding import frames
from stream_mcdc.encoding.frames import Frame
from stream_mcdc.online.inputs.frames import frame_cells
from stream_mcdc.online.inputs.records import RecordReader, with_trailer
from stream_mcdc.online.inputs.times import all_seconds, time_in
from stream_mcdc.online.state.model import StreamState

_BLOCK_CELLS = 2**18  # that are encoded at a time


class Chunk:
    """The checked input of one call. Making it changes nothing."""

    def __init__(
        self,
        state: StreamState,
        reader: RecordReader,
        X: Any,
        names: Sequence[Hashable] | None,
        recent: dict[Any, Any],
    ) -> None:
        self._state, self._reader, config = state, reader, state.config
        self._frame: Frame | None = None
        self._declared: dict[Hashable, Any] = {}
        self._times: Any = None
        reader.forget_last()
        if frames.is_records(X):
            self._records = X
        else:
            ignore = config.columns.ignore - {config.time_field}
            frame = frames.read(X, ignore, names, recent=recent, whole=state.book.whole)
            self._declared = {name: each.declared for name, each in frame.columns.items() if each.declared}
            if frame.is_sparse:
                self._records = frame.records()
            else:
                self._times, self._frame = frame.columns.pop(config.time_field, None), frame
        self.n = len(self._records) if self._frame is None else self._frame.n_rows
        self.step = max(_BLOCK_CELLS // max(len(self._frame.columns) if self._frame else 32, 1), 64)
        if self._frame is None:
            self._pack_known()

    def _pack_known(self) -> None:
        """Pack the records that hold nothing new, which also checks them, and check the others."""
        reader, unseen = self._reader, self._reader.unseen
        self._packed: list[bytes | None] = []
        self._checked: dict[int, dict[Hashable, Any]] = {}
        for i, record in enumerate(self._records):
            if (packed := reader.quick(record)) is None:
                self._checked[i] = reader.checked(record)
            self._packed.append(None if unseen else packed)
            unseen.clear()
        self._book = self._state.book

    def checked_records(self) -> Iterator[dict[Hashable, Any]]:
        yield from map(self._reader.checked, self._frame.records() if self._frame else self._records)

    def times(self, given: Any) -> np.ndarray | None:
        """Each record's time, from those given or else from the time field."""
        config = self._state.config
        if given is None and self._times is not None:
            return self._times.cells(all_seconds(self._times.values, len(self._times.values), config))
        if given is None and config.time_field is not None and self._frame is None:
            given = [time_in(record, config) for record in self._records]
        return all_seconds(given, self.n, config)

    def cells(self, part: slice, admit: bool, weights: Any = None, times: Any = None) -> np.ndarray:
        """The cells of some records. With `admit`, what is new gets codes."""
        reader = self._reader
        if self._frame is None:
            known = (
                self._packed[part] if self._state.book is self._book else [None] * (part.stop - part.start)
            )
            packed = [
                each or self._pack(self._records[i], self._checked.get(i), admit)
                for i, each in enumerate(known, part.start)
            ]
        else:
            frame = self._frame.part(part.start, part.stop)
            reader.unseen.clear()
            if (cells := frame_cells(self._state, reader, frame, admit)) is not None:
                for place, column in [(-2, weights), (-1, times)]:
                    if column is not None:
                        cells[:, place, 1] = column[part]
                return cells.ravel()
            packed = [self._pack(record, record, admit) for record in frame.records()]
        if weights is not None or times is not None:
            own_weights = np.ones(len(packed)) if weights is None else weights[part]
            own_times = np.full(len(packed), NO_TIME) if times is None else times[part]
            packed = list(map(with_trailer, packed, own_weights, own_times))
        return np.frombuffer(bytearray().join(packed))

    def _pack(self, record: Any, checked: dict[Hashable, Any] | None, admit: bool) -> bytes:
        reader = self._reader
        return reader.to_learn(record, checked, self._declared) if admit else reader.to_label(record, checked)
