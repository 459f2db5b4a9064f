"""A table that lies in pieces, and passes over them whose results add up."""

import uuid
from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import dask
import dask.bag
import numpy as np
from dask.delayed import Delayed

from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.encoding.frames import Frame
from stream_mcdc.encoding.nesting import AllBut
from stream_mcdc.errors import InputError

_FAN_IN = 8

Result = TypeVar("Result")
# Reads a piece, given the columns to ignore and those not to flatten.
# A piece has `len` and `take`, as pandas and Arrow tables do.
Reader = Callable[[Any, Container[Hashable], Container[Hashable]], Frame]


class Shards(NamedTuple):
    pieces: Sequence[Delayed]  # in the order of their rows
    names: list[Any]  # of the columns
    read: Reader

    def each(self, visit: Callable[..., Any], **own: Sequence[Any]) -> list[Delayed]:
        """Lazily `visit` each piece. A keyword has one value for each piece."""
        return [
            call(partial(visit, **{name: values[j] for name, values in own.items()}), piece)
            for j, piece in enumerate(self.pieces)
        ]

    def at_rows(self, visit: Callable[..., Any], rows: np.ndarray, sizes: list[int]) -> list[Delayed]:
        """Lazily `visit` these rising `rows` of the table, in pieces that have these `sizes`."""
        ends = np.cumsum(sizes)
        shares = np.split(rows, rows.searchsorted(ends[:-1]))
        return [
            call(partial(_draw, visit=visit, rows=own - (end - n), size=n), piece)
            for piece, own, end, n in zip(self.pieces, shares, ends, sizes, strict=True)
            if len(own)
        ]


def _draw(piece: Any, visit: Callable[[Any], Any], rows: np.ndarray, size: int) -> Any:
    check_unchanged(len(piece) == size)
    return visit(piece.take(rows))


@dataclass(frozen=True)
class Encoder:
    """Turns a piece into codes."""

    read: Reader
    book: Codebook

    def __call__(self, piece: Any) -> np.ndarray:
        return self.book.encode(self.read(piece, AllBut(self.book), self.book.whole))


def call(function: partial[Any], *inputs: Delayed) -> Delayed:
    """A task. What is bound to `function` is neither searched nor hashed by Dask, which would be slow."""
    name = function.func.__name__.strip("_")
    return dask.delayed(function, name=name, traverse=False)(
        *inputs, dask_key_name=f"{name}-{uuid.uuid4().hex}"
    )


def computed(tasks: Sequence[Delayed]) -> list[Any]:
    """The tasks' results.

    They go by way of a bag, whose chains of tasks Dask fuses. A piece is then visited by the task that
    reads it, and is never held, spilled or sent to another worker.
    """
    bag = dask.bag.from_delayed([call(partial(_in_list), task) for task in tasks])
    return [result for (result,) in dask.compute(*bag.to_delayed())]


def _in_list(result: Result) -> list[Result]:
    return [result]


def total(tasks: Sequence[Delayed], add: Callable[[Result, Result], Result]) -> Result:
    """The sum of the results. Its order is fixed, so it does not depend on which worker ran what, or when."""
    while len(tasks) > 1:
        tasks = [call(partial(_add_up, add), *tasks[j : j + _FAN_IN]) for j in range(0, len(tasks), _FAN_IN)]
    return computed(tasks)[0]


def _add_up(add: Callable[[Result, Result], Result], *results: Result) -> Result:
    return reduce(add, results)


def check_unchanged(is_unchanged: bool) -> None:
    if not is_unchanged:
        raise InputError(
            "The data changed between two passes over it. Do not write to its files meanwhile, and persist "
            "a frame that is not computed the same way each time."
        )
