"""Message headers: the connector's own, and those that a message came with."""

import re
from collections.abc import Callable, Sequence
from fnmatch import translate
from typing import Any

from confluent_kafka import Message

HEADER_PREFIX = "stream-mcdc."

Headers = list[tuple[str, Any]]


def headers(**values: object) -> Headers:
    return [(HEADER_PREFIX + name, str(value).encode()) for name, value in values.items()]


def matcher(patterns: Sequence[str]) -> Callable[[str], object]:
    """Tells whether a header's name is one of these, in which * stands for any text."""
    return re.compile("|".join(map(translate, patterns))).match


def headers_of(message: Message) -> Headers:
    """A message's headers; none if the name of one is not UTF-8."""
    try:
        found: Any = message.headers()
    except (SystemError, UnicodeDecodeError):
        # The client keeps the half-made list, and would hand it to the next caller.
        message.set_headers([])
        return []
    return found or []
