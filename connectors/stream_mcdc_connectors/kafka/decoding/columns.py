"""The fast path for JSON: messages that all have the same fields, decoded straight into columns."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain, repeat
from types import NoneType
from typing import Any, Literal

import msgspec

from stream_mcdc.encoding.nesting import flatten

# Below this many messages, or above this many fields, making a decoder costs more than it saves.
MIN_MESSAGES = 64
MAX_FIELDS = 256
MAX_TEXTS, MAX_CHARS = 32, 4096  # that one field is expected to hold
MAX_PAUSE = 256  # batches

Record = dict[str, Any]
# An object's field names, each with the shape of its value if that is an object too.
Shape = tuple[tuple[str, "Shape | None"], ...]
Texts = tuple[str, ...]  # empty if a field may hold anything

_LEAF: Any = str | int | float | bool | list | None


class Columns(Sequence[Record]):
    """Flat records, held as one list for each field."""

    def __init__(self, cells: dict[str, list[Any]], n_records: int) -> None:
        self.cells, self._n_records = cells, n_records

    def __len__(self) -> int:
        return self._n_records

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[place] for place in range(self._n_records)[index]]
        place = range(self._n_records)[index]
        return {name: column[place] for name, column in self.cells.items()}


def _shape(content: dict[str, Any]) -> Shape:
    return tuple((name, _shape(v) if v and isinstance(v, dict) else None) for name, v in content.items())


def _struct(shape: Shape, leaves: Iterator[Any]) -> type:
    """Accepts exactly these fields, in any order. Their names need not be identifiers."""
    fields = [
        (f"f{index}", next(leaves) if inner is None else _struct(inner, leaves), msgspec.field(name=name))
        for index, (name, inner) in enumerate(shape)
    ]
    return msgspec.defstruct("Fields", fields, forbid_unknown_fields=True, gc=False)


@lru_cache(maxsize=16)
def _decoder(shape: Shape, texts: tuple[Texts, ...] = ()) -> Callable[[bytes], Any]:
    leaves = chain((Literal[each] | None if each else _LEAF for each in texts), repeat(_LEAF))
    return msgspec.json.Decoder(_struct(shape, leaves)).decode


def _columns(shape: Shape, rows: Iterable[Any]) -> Iterator[list[Any]]:
    cells = list(chain.from_iterable(map(msgspec.structs.astuple, rows)))
    for index, (_, inner) in enumerate(shape):
        column = cells[index :: len(shape)]
        yield from [column] if inner is None else _columns(inner, column)


def _few_texts(column: list[Any]) -> Texts:
    if not set(map(type, column)) <= {str, NoneType}:
        return ()
    texts = set(column) - {None}
    return tuple(sorted(texts)) if len(texts) <= MAX_TEXTS and sum(map(len, texts)) <= MAX_CHARS else ()


class AlikeReader:
    """Decodes with each field typed as a `Literal` of the texts in the last batch, which interns them.

    A new text makes that fail. The batch is then decoded untyped, and the next try backs off exponentially.
    """

    def __init__(self) -> None:
        self._expected: tuple[Shape, tuple[Texts, ...]] | None = None
        self._pause = self._until_next_try = 0

    def __call__(self, values: Sequence[bytes], unflattened: Container[Any] = ()) -> Columns | None:
        """The flattened records, if every value is a JSON object with just the fields of the first."""
        if len(values) < MIN_MESSAGES:
            return None
        with suppress(ValueError, TypeError, RecursionError):
            first = msgspec.json.decode(values[0], type=dict)
            flat = flatten(first, unflattened)
            if 0 < len(flat) <= MAX_FIELDS and dict not in map(type, flat.values()):
                return Columns(dict(zip(flat, self._read(_shape(first), values), strict=True)), len(values))
        return None

    def _read(self, shape: Shape, values: Sequence[bytes]) -> list[list[Any]]:
        expected, self._expected = self._expected, None
        if expected is not None:
            with suppress(msgspec.ValidationError):
                if expected[0] == shape:
                    columns = list(_columns(shape, map(_decoder(*expected), values)))
                    self._expected, self._pause = expected, max(self._pause - 1, 0)
                    return columns
            self._pause = self._until_next_try = min(2 * self._pause + 1, MAX_PAUSE)
        columns = list(_columns(shape, map(_decoder(shape), values)))
        if self._until_next_try:
            self._until_next_try -= 1
        else:
            self._expected = shape, tuple(map(_few_texts, columns))
        return columns
