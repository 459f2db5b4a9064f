"""The number of lanes, and tables widened to a multiple of it."""

import numpy as np

LANES = 16


def padded_size(k: int) -> int:
    return -(-k // LANES) * LANES


def padded(table: np.ndarray, dtype: type) -> np.ndarray:
    """A copy with zeros added along the last axis, up to a multiple of LANES."""
    k = table.shape[-1]
    wide: np.ndarray = np.zeros((*table.shape[:-1], padded_size(k)), dtype)
    wide[..., :k] = table
    return wide
