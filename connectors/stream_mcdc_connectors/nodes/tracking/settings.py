"""Checking a fleet's settings, and translating them for its models."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from stream_mcdc.checks import check_whole
from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.nodes.grouping import readings

# The settings of a batch fit that still apply once an inventory is followed, under the stream model's names.
_STREAM_NAMES = {"random_state": "seed", "method": "refit_method"} | {
    name: name for name in ("n_clusters", "ignore_case", *readings.BY_COLUMN)
}


def as_list(names: str | Iterable[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def for_model(settings: Mapping[str, Any]) -> dict[str, Any]:
    """With lists for single column names, and letter case ignored unless the user says otherwise."""
    lists = {
        key: as_list(settings[key]) for key in ("categorical", "numeric", "sets", "text") if key in settings
    }
    if isinstance(settings.get("ordinal"), str):
        lists["ordinal"] = [settings["ordinal"]]
    return {"ignore_case": True, **settings, **lists}


def for_stream(batch_settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of `StreamMCDC` that continue a fit with these settings of `MCDC`."""
    kept = {_STREAM_NAMES[name]: value for name, value in batch_settings.items() if name in _STREAM_NAMES}
    if not isinstance(kept.get("seed", 0), int):
        del kept["seed"]
    return for_model(kept)


def checked_timing(settle: int, expire_after: float | None) -> tuple[int, float | None]:
    check_whole("settle", settle)
    if expire_after is None:
        return int(settle), None
    if not (isinstance(expire_after, numbers.Real) and 0 < float(expire_after) < math.inf):
        raise InputError(f"expire_after must be a number of seconds, or None, not {short(expire_after)}.")
    return int(settle), float(expire_after)


def checked_tolerance(tolerance: float) -> float:
    if not (isinstance(tolerance, numbers.Real) and 0 <= float(tolerance) <= 1):
        raise InputError(f"tolerance must be a share from 0 to 1, such as 0.04, not {short(tolerance)}.")
    return float(tolerance)
