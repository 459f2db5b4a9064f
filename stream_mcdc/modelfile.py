"""The bytes of a model file: plain data in MessagePack, compressed, versioned and checksummed.

    8 bytes   signature
    4 bytes   format version, little-endian
    8 bytes   length of the body, little-endian
    body      zlib-compressed MessagePack
    32 bytes  SHA-256 of all that precedes it

In the body, dicts with text keys, text, numbers and None stand for themselves. Everything else is an
array that starts with the name of its type. Nothing in it can name code to run.
"""

import datetime
import hashlib
import importlib
import os
import struct
import sys
import uuid
import zlib
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import msgspec
import numpy as np

from stream_mcdc.atomic import write_atomically
from stream_mcdc.encoding.values import from_numpy, order, short
from stream_mcdc.errors import ModelFileError

SIGNATURE = b"\x89MCDC\r\n\x1a"
VERSION = 3
_HEADER = struct.Struct("<8sIQ")
_CHECKSUM_BYTES = 32
_DTYPES = ("|b1", "|u1", "<u2", "<u4", "<i4", "<i8", "<f4", "<f8")

# Values that are stored as text: their type, and how the text is written and read. A datetime is a date.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "int": (int, hex, lambda text: int(text, 16)),
    "str": (
        str,
        lambda text: text.encode("unicode_escape").decode(),
        lambda t: t.encode().decode("unicode_escape"),
    ),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "decimal": (Decimal, str, Decimal),
    "fraction": (Fraction, str, Fraction),
    "uuid": (uuid.UUID, str, uuid.UUID),
}
_FROM_ITEMS: dict[str, Callable[[list[Any]], Any]] = {
    "list": list,
    "tuple": tuple,
    "set": set,
    "frozenset": frozenset,
    "pairs": dict,
    "timedelta": lambda parts: datetime.timedelta(*parts),
    "Interval": lambda parts: _interval(*parts),
    "Period": lambda parts: _pandas().Period(ordinal=parts[0], freq=parts[1]),
    "Timestamp": lambda parts: _pandas().Timestamp(*parts),
    "Timedelta": lambda parts: _pandas().Timedelta(*parts),
}


def save(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    write_atomically(path, encode(state))


def encode(state: dict[str, Any]) -> bytes:
    body = zlib.compress(msgspec.msgpack.encode(_tagged(state)), 1)
    content = _HEADER.pack(SIGNATURE, VERSION, len(body)) + body
    return content + hashlib.sha256(content).digest()


def check_signature(start: bytes) -> None:
    """Refuse a foreign file by its first bytes."""
    if not start:
        raise ModelFileError("The file is empty.")
    if not SIGNATURE.startswith(start[: len(SIGNATURE)]):
        raise ModelFileError("This is not a stream-mcdc model file.")


def decode(data: bytes) -> dict[str, Any]:
    """The saved state, with the file's format version under "format"."""
    check_signature(data)
    if len(data) < _HEADER.size:
        raise ModelFileError(f"The model file is truncated: it has only {len(data)} bytes.")
    _, version, length = _HEADER.unpack_from(data)
    if version > VERSION:
        raise ModelFileError(
            f"The model file has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade stream-mcdc."
        )
    end = _HEADER.size + length
    if len(data) < end + _CHECKSUM_BYTES:
        raise ModelFileError(
            f"The model file is truncated: {len(data):,} of {end + _CHECKSUM_BYTES:,} bytes."
        )
    if hashlib.sha256(data[:end]).digest() != data[end:]:
        raise ModelFileError("The model file is corrupt: its checksum does not match.")
    state = _untagged(msgspec.msgpack.decode(zlib.decompress(data[_HEADER.size : end])))
    return {**state, "format": version}


def plain_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Constructor arguments with every collection as a built-in one."""
    return {name: plain_value(value) for name, value in settings.items()}


def plain_value(value: Any) -> Any:
    """A copy of a setting, in which an index, a range or a generator has become a list."""
    if isinstance(value, Mapping):
        return {key: plain_value(item) for key, item in value.items()}
    if isinstance(value, set):
        return set(value)
    is_mutable = isinstance(value, Iterable) and not isinstance(value, str | bytes | tuple | frozenset)
    return list(value) if is_mutable else value


def _is_utf8(text: str) -> bool:
    """False for text with lone surrogates, such as a file name that was not valid in its encoding."""
    return text.isascii() or text.encode(errors="replace").decode() == text


def _tagged(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = from_numpy(value)
    if value is None or isinstance(value, bool | bytes):
        return value
    if isinstance(value, float):
        return float(value)
    if isinstance(value, str) and _is_utf8(value):
        return str.__str__(value)
    if isinstance(value, int) and -(2**63) <= value < 2**63:
        return int(value)
    if isinstance(value, np.ndarray) and value.dtype.newbyteorder("<").str in _DTYPES:
        array = value.astype(value.dtype.newbyteorder("<"), copy=False)
        return ["array", array.dtype.str, array.shape, array.tobytes()]
    if isinstance(value, dict):
        if all(type(key) is str and _is_utf8(key) for key in value):
            return {key: _tagged(item) for key, item in value.items()}
        return ["pairs", *map(_tagged, value.items())]
    for kind in (list, tuple, set, frozenset):
        if isinstance(value, kind):
            items = sorted(value, key=order) if isinstance(value, set | frozenset) else value
            return [kind.__name__, *map(_tagged, items)]
    if parts := _pandas_parts(value):
        return [type(value).__name__, *map(_tagged, parts)]
    if isinstance(value, datetime.timedelta):
        return ["timedelta", value.days, value.seconds, value.microseconds]
    for tag, (text_kind, write, _) in _AS_TEXT.items():
        if isinstance(value, text_kind):
            return [tag, write(value)]
    raise ModelFileError(
        f"The value {short(value)} of type {type(value).__name__} cannot be saved without pickle. Give the "
        "model text, numbers, bytes, dates, UUIDs or tuples of those, or use `pickle` on it yourself."
    )


def _pandas_parts(value: Any) -> list[Any] | None:
    """What rebuilds one of pandas' own values, unless a plain Python value is equal to it."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return None
    if isinstance(value, pandas.Interval):
        return [value.left, value.right, value.closed]
    if isinstance(value, pandas.Period):
        return [value.ordinal, value.freqstr]
    if isinstance(value, pandas.Timestamp) and value.nanosecond:
        return [value.isoformat()]
    return [value.value] if isinstance(value, pandas.Timedelta) and value.nanoseconds else None


def _interval(left: Any, right: Any, closed: str) -> Any:
    pandas = _pandas()
    kinds = {datetime.datetime: pandas.Timestamp, datetime.timedelta: pandas.Timedelta}
    ends = [kinds[type(end)](end) if type(end) in kinds else end for end in (left, right)]
    if getattr(ends[0], "tz", None) is not None:  # summer time may begin in between
        ends[1] = ends[1].tz_convert(ends[0].tz)
    return pandas.Interval(*ends, closed)


def _pandas() -> Any:
    try:
        return importlib.import_module("pandas")
    except ImportError:
        raise ModelFileError("The model holds pandas' intervals or periods. Install pandas.") from None


def _untagged(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _untagged(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    tag, *parts = value
    if tag == "array":
        dtype = np.dtype(_DTYPES[_DTYPES.index(parts[0])])
        return np.frombuffer(parts[2], dtype).reshape(parts[1]).astype(dtype.newbyteorder("="))
    if tag in _AS_TEXT:
        return _AS_TEXT[tag][2](*parts)
    return _FROM_ITEMS[tag]([_untagged(part) for part in parts])
