"""Names, values and shares as they are shown."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

LONGEST_TEXT = 120
# Control characters, marks that reverse text, and halves of surrogate pairs.
_UNSHOWABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def shown_text(value: object, longest: int = LONGEST_TEXT) -> str:
    """A user's name or value, short and visible. It is not escaped."""
    if isinstance(value, list):  # the items of a set
        value = ", ".join(map(str, value))
    elif isinstance(value, bool | tuple):
        value = json.dumps(value, ensure_ascii=False, default=str)
    elif isinstance(value, float):
        value = str(value).removesuffix(".0")
    text = "(missing)" if value is None else str(value)
    text = text if len(text) <= longest else text[: longest - 1] + "\u2026"
    return _UNSHOWABLE.sub("\ufffd", text)


def percent(share: float) -> str:
    """
    >>> [percent(share) for share in (0, 0.0002, 0.034, 0.5, 0.998, 1)]
    ['0%', '<0.1%', '3.4%', '50%', '99.8%', '100%']
    """
    if 0 < share < 0.001:
        return "<0.1%"
    return f"{share:.1%}" if 0 < share < 0.0995 or 0.995 <= share < 0.9995 else f"{share:.0%}"


def moments(cluster: Mapping[str, Any]) -> tuple[str, str] | None:
    """When a stream's cluster was first and last seen: as times if it has them, and else as records.

    >>> moments({"first_seen": 3, "last_seen": 9, "first_time": 0.0, "last_time": 3661.9})
    ('1970-01-01 00:00:00 UTC', '1970-01-01 01:01:01 UTC')
    """
    if "first_seen" not in cluster:
        return None
    if cluster["first_time"] is not None and cluster["last_time"] is not None:
        with suppress(OverflowError):  # a time that no calendar has
            return _in_utc(cluster["first_time"]), _in_utc(cluster["last_time"])
    return f"record {cluster['first_seen']:,}", f"record {cluster['last_seen']:,}"


def _in_utc(seconds: float) -> str:
    return f"{datetime(1970, 1, 1) + timedelta(seconds=seconds // 1)} UTC"


def seen(cluster: Mapping[str, Any]) -> str:
    """The same as a sentence, which is empty for a cluster of a table.

    >>> seen({"first_seen": 3, "last_seen": 1200, "first_time": None, "last_time": None})
    'First seen at record 3, last seen at record 1,200.'
    """
    both = moments(cluster)
    return f"First seen at {both[0]}, last seen at {both[1]}." if both else ""
