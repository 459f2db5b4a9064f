"""Names, values and shares as they are shown."""

import json
import re
from collections.abc import Mapping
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


def seen(cluster: Mapping[str, Any], description: Mapping[str, Any]) -> str:
    """When a stream's cluster was first and last seen, or nothing if that is not known.

    >>> seen({"first_seen": 3, "last_seen": 1200}, {})
    'First seen at record 3, last seen at record 1,200.'
    """
    if cluster.get("first_seen") is None:
        return ""

    def moment(when: Any) -> str:
        if not isinstance(when, int | float):
            return str(when)
        if not description.get("timed"):
            return f"at record {when:,.0f}"
        try:
            return f"{datetime(1970, 1, 1) + timedelta(seconds=round(when))} UTC"
        except OverflowError:
            return f"at {when:g}"

    return f"First seen {moment(cluster['first_seen'])}, last seen {moment(cluster['last_seen'])}."
