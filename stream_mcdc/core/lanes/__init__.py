"""Arithmetic on `LANES` clusters at once, for the scoring loops.

The loop over clusters is short, and LLVM's own vectoriser leaves short loops scalar. So tables are padded
to a multiple of `LANES` clusters, and kernels call these on C-ordered tables of floats:

    lanes.load(table, row, column)            table[row, column : column + LANES]
    lanes.store(table, row, column, values)   the reverse
    lanes.zeros(table)                        zeros of the table's type
    lanes.add, lanes.multiply, lanes.divide   element by element

They come from `vector` if that works with the installed numba, and else from `plain`, which is many times
slower. The choice is made when a kernel is compiled, so write `lanes.load` and do not import `load`: a
process that finds its kernels in the cache then never pays for the trial.
"""

import importlib
import warnings
from functools import cache
from types import ModuleType
from typing import Any

import numba
import numpy as np

from stream_mcdc.core.lanes.padding import LANES, padded, padded_size
from stream_mcdc.errors import MCDCWarning

__all__ = ["LANES", "padded", "padded_size"]

_OPERATIONS = ("load", "store", "zeros", "add", "multiply", "divide")


def _try_out(module: Any) -> None:
    """Compile every operation, since an internal that has moved may fail only then."""

    @numba.njit
    def square_over(table: np.ndarray) -> None:
        first, second = module.load(table, 0, 0), module.load(table, 1, 0)
        result = module.divide(module.multiply(first, first), second)
        module.store(table, 0, 0, module.add(module.zeros(table), result))

    table = np.arange(2 * LANES, dtype=np.float32).reshape(2, LANES)
    expected = table[0] * table[0] / table[1]
    square_over(table)
    if not np.array_equal(table[0], expected):
        raise ArithmeticError("The vector instructions give wrong results.")


@cache
def _implementation() -> ModuleType:
    try:
        module = importlib.import_module("stream_mcdc.core.lanes.vector")
        _try_out(module)
    except Exception as error:  # Whatever a later numba may raise.
        warnings.warn(
            f"The vector instructions do not work with numba {numba.__version__} ({type(error).__name__}). "
            "Results are the same without them, but clustering is slower.",
            MCDCWarning,
            stacklevel=1,
        )
        return importlib.import_module("stream_mcdc.core.lanes.plain")
    return module


def __getattr__(name: str) -> Any:
    if name not in _OPERATIONS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_implementation(), name)
