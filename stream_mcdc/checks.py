"""Checks of the settings and weights that every estimator shares."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from stream_mcdc.encoding.values import listed, short
from stream_mcdc.errors import InputError

METHODS = ("guarded", "paper")
MAX_WEIGHT = 1e12  # above this, sums of weights lose single records


def check_whole(name: str, value: Any, least: int = 1, most: float = 2**62, optional: bool = False) -> None:
    if value is None and optional:
        return
    if isinstance(value, numbers.Integral) and int(value) > most:
        raise InputError(f"{name} must be at most {most:,}, not {short(value)}.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        allowed = f"a whole number of at least {least}" + (", or None" if optional else "")
        raise InputError(f"{name} must be {allowed}, not {short(value)}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listed(choices)}, not {short(value)}.")


def checked_weights(given: Any, n_rows: int) -> np.ndarray:
    """A new array with one weight for each row."""
    try:
        weights = np.array(np.asarray(given), np.float64)
    except (TypeError, ValueError):
        raise InputError(f"Weights must be numbers, not {short(given)}.") from None
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise InputError(f"There are {n_rows:,} rows, but the weights have shape {weights.shape}.")
    if not ((weights >= 0) & (weights <= MAX_WEIGHT)).all():
        raise InputError(f"Weights must be numbers from 0 to {MAX_WEIGHT:g}.")
    return weights


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.Generator):
        return random_state
    if isinstance(random_state, numbers.Integral) and int(random_state) >= 0:
        return np.random.default_rng(int(random_state))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        source: Any = random_state or np.random  # None follows `np.random.seed`, as in scikit-learn
        return np.random.default_rng(source.randint(2**31 - 1))
    raise InputError(
        f"random_state must be None, a generator or a whole number from 0, not {random_state!r}."
    )
