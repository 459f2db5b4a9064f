"""What a single cell means: missing, a number or a category, and which spellings are one value."""

import difflib
import hashlib
import heapq
import math
import numbers
import re
import sys
import zlib
from bisect import bisect_right
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import accumulate, count
from typing import Any, Literal

import numpy as np

from stream_mcdc.errors import InputError
from stream_mcdc.limits import MAX_DEPTH, MAX_KEPT_SIZE, MAX_LIST_ITEMS, MAX_TEXT_CHARS

GOLDEN = 2654435761  # 2^32 over the golden ratio, Knuth's multiplier for hashing
_KEPT_START, _KEPT_END = 1000, 300  # characters of a long text
_KEPT_ITEMS = 256  # of a long list

_TRUTHS = {"true": True, "True": True, "TRUE": True, "false": False, "False": False, "FALSE": False}
_NUMBER_STARTS = frozenset("-0123456789")
_LONGEST_NUMBER = 32
# No leading zeros: 02139 is a code, not a quantity.
_QUANTITY = re.compile(r"[+-]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_PEEK = 256

# Which commas separate the items of a set: all, as in models of earlier releases; those outside round
# brackets and quotes; or none, because the column's items are separated by `;` or `|`.
Commas = Literal["all", "outer", "none"]
_QUOTED = r"""\s*(?:"[^"]*"|'[^']*')\s*(?=[,;|]|$)"""
_ITEM = {
    "all": re.compile("[^,;|]+"),
    "outer": re.compile(rf"{_QUOTED}|(?:\([^()]*\)|[^,;|])+"),
    "none": re.compile(r"(?:\([^()]*\)|[^;|])+"),
}


def is_missing(value: Any) -> bool:
    """None, the empty string, and anything that is not equal to itself: NaN, NaT, pandas' NA."""
    if isinstance(value, str):
        return not value
    if isinstance(value, Decimal):
        return value.is_nan()
    pandas = sys.modules.get("pandas")
    return value is None or (pandas is not None and value is pandas.NA) or bool(value != value)


def are_plain_texts(values: Collection[Any]) -> bool:
    """A quick test that all are text, none missing and none too long. False only calls for a closer look."""
    try:
        is_short = len("".join(values)) <= MAX_KEPT_SIZE or max(map(len, values)) <= MAX_KEPT_SIZE
        return is_short and all(values)
    except TypeError:
        return False


def plain(value: Any, name: Hashable) -> Any:
    """A cell of field `name` as a hashable Python value of bounded size, or None if it is missing.

    A large value is shortened, in the same way in every process. One past the limits is refused.
    """
    kind = type(value)
    if kind is str and len(value) <= MAX_KEPT_SIZE:
        return value or None
    if value is None or kind is bool or kind is float or (kind is int and value.bit_length() <= 64):
        return value if value == value else None
    is_short_list = kind is list and len(value) <= MAX_KEPT_SIZE and are_plain_texts(value)
    if is_short_list and sum(map(len, value)) <= MAX_KEPT_SIZE:
        return tuple(value)
    return _frozen(value, name, MAX_DEPTH, count(1))


def _check_size(size: int, limit: int, what: str, name: Hashable) -> None:
    if size > limit:
        raise InputError(
            f"A value of field {short(name)} has {size:,} {what}, and the limit is {limit:,}. "
            "Shorten it, or ignore the field."
        )


def _frozen(value: Any, name: Hashable, depth: int, n_read: Iterator[int]) -> Any:
    if depth < 0:
        raise InputError(f"A value of field {short(name)} is nested more than {MAX_DEPTH} deep.")
    _check_size(next(n_read), MAX_LIST_ITEMS, "items or more", name)
    if isinstance(value, np.ndarray):
        _check_size(value.size, MAX_LIST_ITEMS, "items", name)
    if isinstance(value, np.generic | np.ndarray):
        value = from_numpy(value)
    if isinstance(value, str | bytes | bytearray):
        _check_size(len(value), MAX_TEXT_CHARS, "characters", name)
        return _shortened(bytes(value) if isinstance(value, bytearray) else value)
    if isinstance(value, list | tuple | Mapping | set | frozenset):
        return _frozen_items(value, name, depth, n_read)
    if isinstance(value, int):
        _check_size(_size(value), MAX_KEPT_SIZE, "digits or so", name)
    if isinstance(value, complex):
        raise InputError(f"Complex data not supported: field {short(name)} holds {value}.")
    if is_missing(value):
        return None
    try:
        hash(value)
    except TypeError:
        raise InputError(
            f"Field {short(name)} holds a {type(value).__name__}, which is not hashable and so cannot be "
            "a category. Convert it, or ignore the field."
        ) from None
    return value


def from_numpy(value: np.generic | np.ndarray) -> Any:
    """As Python values. NumPy itself would turn times in nanoseconds into integers."""
    if value.dtype.kind in "Mm":
        value = value.astype(f"{value.dtype.kind}8[us]")
    elif value.dtype.kind == "f":
        value = widened(np.ravel(value)).reshape(value.shape)
    return value.tolist()


def _shortened(text: Any) -> Any:
    """Both ends of a long text stay readable, and a digest between them tells it from others."""
    if len(text) <= MAX_KEPT_SIZE:
        return None if isinstance(text, str) and not text else text
    is_bytes = isinstance(text, bytes)
    digest = hashlib.sha256(text if is_bytes else text.encode(errors="surrogatepass")).hexdigest()
    middle = f" [...{digest[:32]}...] "
    return text[:_KEPT_START] + (middle.encode() if is_bytes else middle) + text[-_KEPT_END:]


def _frozen_items(value: Any, name: Hashable, depth: int, n_read: Iterator[int]) -> Any:
    """A list as a tuple, a set as a frozenset, and a dict as a frozenset of its pairs."""
    _check_size(len(value), MAX_LIST_ITEMS, "items", name)
    is_list, items = isinstance(value, list | tuple), value.items() if isinstance(value, Mapping) else value
    if len(value) > MAX_KEPT_SIZE:
        if isinstance(value, Mapping):
            items = [(key, value[key]) for key in _sample(value)]
        else:
            is_flat = not is_list or set(map(type, value)) <= {str, int, float, bool, type(None)}
            items = _sample(set(value)) if is_flat else value[:_KEPT_ITEMS]
    # The pairs of a dict are not a level of nesting.
    frozen = [_frozen(item, name, depth - (is_list or not isinstance(item, tuple)), n_read) for item in items]
    if sum(map(_size, frozen)) > MAX_KEPT_SIZE:
        frozen = _sample(set(frozen))
        frozen = frozen[: max(1, bisect_right(list(accumulate(map(_size, frozen))), MAX_KEPT_SIZE))]
    return tuple(frozen) if is_list else frozenset(frozen)


def _sample(items: Iterable[Any]) -> list[Any]:
    """The items with the lowest hashes, so that lists which share most items share most of the sample."""
    hashes = {item: stable_hash(item) for item in items if not is_missing(item)}
    highest = max(heapq.nsmallest(_KEPT_ITEMS, hashes.values()), default=0)
    lowest = [item for item, own in hashes.items() if own <= highest]
    return sorted(lowest, key=lambda item: (hashes[item], order(item)))[:_KEPT_ITEMS]


def stable_hash(item: Any) -> int:
    """Python's own hash of a text differs from one process to the next."""
    if isinstance(item, int | float):
        return hash(item) * GOLDEN & 0xFFFFFFFF
    text = item[:MAX_KEPT_SIZE] if isinstance(item, str) else repr(order(item))
    return zlib.crc32(text.encode(errors="surrogatepass")) * GOLDEN & 0xFFFFFFFF


def id_hash(value: Any) -> float:
    """A number that tells one plain value of a field of ids from the others. A number is its own."""
    if isinstance(value, int | float):
        return float(value) if abs(value) <= sys.float_info.max else 0.0
    return float(stable_hash(value))


def _size(value: Any) -> int:
    if isinstance(value, tuple | frozenset):
        return sum(map(_size, value)) or 1
    if isinstance(value, int):
        return value.bit_length() // 3 + 1
    return len(value) if isinstance(value, str | bytes) else 1


def key_of(value: Any, ignore_case: bool) -> Any:
    """What a plain value is looked up by. A number and its plain spelling have one key."""
    if not isinstance(value, str):
        return value
    text = value.casefold() if ignore_case else value
    if text[:1] in _NUMBER_STARTS and len(text) <= _LONGEST_NUMBER and _QUANTITY.fullmatch(text):
        number = int(text) if text.lstrip("-").isdigit() else float(text)
        if str(number) == text:
            return number
    return _TRUTHS.get(text, text)


def items_of(value: Any, commas: Commas = "outer") -> Collection[Any]:
    """The items in a cell of a set column. Text is a list in JSON, or is split at `,`, `;` and `|`.

    >>> items_of("Web (Google, Bing), Radio"), items_of("Yes, often; No", "none")
    (['Web (Google, Bing)', 'Radio'], ['Yes, often', 'No'])
    """
    if isinstance(value, tuple | frozenset):
        return value
    if isinstance(value, str):
        parts = _ITEM[commas].findall(value.strip("[]{} "))
        return [item for part in parts if (item := part.strip(" '\""))]
    return () if value is None else (value,)


def separating_commas(cells: Iterable[Any]) -> Commas:
    """From a set column's distinct cells. Where `;` or `|` separates, a comma is part of an item's text.

    A few cells with a `;`, among many more that have only commas, do not count.
    """
    texts = [cell for cell in cells if isinstance(cell, str)]
    marks = [(len(items_of(text, "none")), len(items_of(text))) for text in texts]
    n_with_others = sum(without_commas > 1 for without_commas, _ in marks)
    n_with_commas_only = sum(without_commas == 1 < with_commas for without_commas, with_commas in marks)
    has_commas = any(without_commas < with_commas for without_commas, with_commas in marks)
    return "none" if has_commas and 4 * n_with_others >= max(n_with_commas_only, 1) else "outer"


def widened(numbers: np.ndarray) -> np.ndarray:
    """Floats as float64. A narrower one becomes the short decimal that it stands for, if there is one.

    >>> widened(np.array([0.1, 16777216, 1 / 3], np.float32)).tolist()
    [0.1, 16777216.0, 0.3333333432674408]
    """
    wide = numbers.astype(np.float64)
    if numbers.dtype.itemsize >= wide.itemsize:
        return wide
    with np.errstate(all="ignore"):
        places = np.flatnonzero(wide != np.floor(wide))
        scale = 10.0 ** (np.finfo(numbers.dtype).precision - 1 - np.floor(np.log10(np.abs(wide[places]))))
        for _ in range(2):  # with the digits that the type always keeps, and then with one more
            rounded = np.rint(wide[places] * scale) / scale
            is_same = rounded.astype(numbers.dtype) == numbers[places]
            wide[places[is_same]] = rounded[is_same]
            places, scale = places[~is_same], 10 * scale[~is_same]
    return wide


def float32_twins(number: float) -> list[float]:
    """The other floats that a short decimal turns into on its way through float32, or back."""
    if not abs(number) < 2**23:
        return []
    narrow = float(np.float32(number))
    decimal = float(f"{narrow:.6g}") if np.float32(f"{narrow:.6g}") == narrow else float(f"{narrow:.7g}")
    return [narrow, decimal] if number in (narrow, decimal) and np.float32(decimal) == narrow else []


def is_quantity(value: Any) -> bool:
    """Whether a value counts towards making its column numeric."""
    if isinstance(value, str):
        return _QUANTITY.fullmatch(value) is not None
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)


def as_numbers(values: Sequence[Any] | np.ndarray) -> np.ndarray:
    """Values of a numeric column as floats, NaN where one is no number."""
    if isinstance(values, np.ndarray):
        return values.astype(np.float64, copy=False)
    try:
        return np.fromiter(map(float, values), np.float64, len(values))
    except (TypeError, ValueError, OverflowError):
        return np.fromiter(map(as_number, values), np.float64, len(values))


def as_number(value: Any) -> float:
    """NaN if it is no number."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def peek(values: Sequence[Any] | np.ndarray) -> Sequence[Any] | np.ndarray:
    """A few hundred values that stand for all."""
    return values[:: max(len(values) // _PEEK, 1)]


def order(value: Any) -> tuple[int, Any]:
    """A sort key for mixed values that depends on neither hashes nor the order they came in."""
    if isinstance(value, str):
        return 1, value
    if isinstance(value, int | float):
        return 0, value
    if isinstance(value, tuple):
        return 2, [order(item) for item in value]
    if isinstance(value, frozenset):
        return 3, sorted(order(item) for item in value)
    return 4, repr(value)


def short(value: Any) -> str:
    """A value as it is quoted in a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def listed(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, for a message."""
    quoted = [short(value) for value in values]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def did_you_mean(typed: Any, known: Iterable[Any]) -> str:
    """A sentence to append to a message, with its leading space, if one of `known` is spelled much alike.

    >>> did_you_mean("Colour", ["size", "color"])
    " Did you mean 'color'?"
    """
    by_folded = {str(each).casefold(): each for each in known}
    close = difflib.get_close_matches(" ".join(str(typed).casefold().split()), by_folded, n=1)
    return f" Did you mean {short(by_folded[close[0]])}?" if close else ""
