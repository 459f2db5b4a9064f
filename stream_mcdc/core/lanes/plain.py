"""The operations of `lanes` in ordinary numba, with the same results. Lanes are four tuples of four."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from stream_mcdc.core.jit import inlined


@inlined
def _four(table: np.ndarray, row: int, column: Any) -> Any:
    return table[row, column], table[row, column + 1], table[row, column + 2], table[row, column + 3]


@inlined
def load(table: np.ndarray, row: int, column: int) -> Any:
    first = np.int64(column)
    return (
        _four(table, row, first),
        _four(table, row, first + 4),
        _four(table, row, first + 8),
        _four(table, row, first + 12),
    )


@inlined
def store(table: np.ndarray, row: int, column: int, lanes: Any) -> None:
    for i in range(4):
        for j in range(4):
            table[row, np.int64(column) + 4 * i + j] = lanes[i][j]


@inlined
def zeros(table: np.ndarray) -> Any:
    zero = table.dtype.type(0)
    four = (zero, zero, zero, zero)
    return four, four, four, four


def _on_four(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    @inlined
    def on_four(a: Any, b: Any) -> Any:
        return operation(a[0], b[0]), operation(a[1], b[1]), operation(a[2], b[2]), operation(a[3], b[3])

    return on_four


add = _on_four(_on_four(operator.add))
multiply = _on_four(_on_four(operator.mul))
divide = _on_four(_on_four(operator.truediv))
