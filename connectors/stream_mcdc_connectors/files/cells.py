"""Clean cells for the model: stray spaces, Unicode forms, missing markers and dates."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from itertools import chain
from typing import Any

from stream_mcdc_connectors.files.dates import DateOrder, as_iso
from stream_mcdc_connectors.files.problems import excerpt, warn

FORMULA_GUARD = "'"
FORMULA_SIGNS = "=+-@"

_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u2060\ufeff"))
_GUARDED = tuple(FORMULA_GUARD + sign for sign in FORMULA_SIGNS + " ")
COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")


def tidy(text: str) -> str:
    """One spelling for texts that look alike.

    >>> tidy(" Tesla\\xa0 T4\\t")
    'Tesla T4'
    """
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", COLOUR_CODE.sub("", text).translate(_INVISIBLE))
        # JSON can spell half of a surrogate pair, which no encoding can store.
        text = text.encode("utf-8", "replace").decode()
    text = " ".join(text.split())
    # Our own output, read again, must give the same values.
    return text[1:].lstrip() if text.startswith(_GUARDED) else text


def _all_tidy(texts: Iterable[str]) -> bool:
    """A quick test of many texts at once, which may say no when the answer is yes."""
    joined = "|".join(texts)
    return (
        joined.isascii()
        and joined.isprintable()
        and FORMULA_GUARD not in joined
        and not any(spaces in f"|{joined}|" for spaces in ("| ", " |", "  "))
    )


class Cleaner:
    """Works on the distinct values of a batch, which are few in categorical data."""

    def __init__(self, markers: Iterable[str], ignore_case: bool, dates: DateOrder | None = None) -> None:
        self._dates = dates
        self._warned = False
        self._fold = str.casefold if ignore_case else str
        self._markers = {self._fold(tidy(marker)) for marker in markers}
        self._numeric_markers = {float(m) for m in self._markers if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", m)}

    def changes(self, texts: Collection[str]) -> dict[str, str]:
        """The clean form of each text that is not clean; "" for a missing marker."""
        if not (self._markers or self._dates) and _all_tidy(texts):
            return {}
        cleaned = ((text, tidy(text)) for text in texts)
        marked = ((text, "" if self._fold(clean) in self._markers else clean) for text, clean in cleaned)
        if order := self._dates:
            marked = ((text, self._date(clean, order)) for text, clean in list(marked))
        return {text: clean for text, clean in marked if clean != text}

    def _date(self, text: str, order: DateOrder) -> str:
        try:
            return as_iso(text, order) or text
        except ValueError:
            if not self._warned:
                self._warned = True
                warn(f"With --dates {order}, {excerpt(text)} is no date, so it stays as it is.")
            return text

    def typed_changes(self, values: Iterable[Any]) -> dict[Any, str]:
        """As `changes`, among values of any type, where `--na -1` also means the number."""
        texts = {value for value in values if type(value) is str}
        return {**self.changes(texts), **dict.fromkeys(self._numeric_markers, "")}

    def cleaned(self, values: list[Any]) -> list[Any]:
        """Values of any type, each in its clean form."""
        changes = self.typed_changes(values)
        return [changed(value, changes) for value in values] if changes else values

    def cleaned_records(self, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Flat records, with each value in its clean form."""
        changes = self.typed_changes(chain.from_iterable(map(dict.values, records)))
        if not changes:
            return records
        return [{name: changed(value, changes) for name, value in record.items()} for record in records]


def changed(value: Any, changes: dict[Any, str]) -> Any:
    """Apply `typed_changes` to one value. True equals 1, but is not that number."""
    return changes.get(value, value) if type(value) in (str, int, float) else value
