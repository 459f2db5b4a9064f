"""Numbers as spreadsheets spell them (1.234,5 or 1,234.5 or 1 234,5), respelled plainly."""

import re
from collections.abc import Collection, Mapping
from typing import Literal

from stream_mcdc_connectors.files.problems import Problems, excerpt

Mark = Literal["point", "comma"]


def _whole_value(pattern: str) -> re.Pattern[str]:
    """A pattern for a signed value that fills a line, to search a column's values joined by line feeds."""
    return re.compile(rf"^[-+]?(?:{pattern})$", re.MULTILINE | re.ASCII)


def _grouped(separators: str) -> str:
    return rf"[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+"


_EXPONENT = r"(?:[eE][-+]?\d+)?"
_SPACES = " '\u2019"
# Numbers that need respelling under each decimal mark, and how.
_SPELLED = {
    "point": _whole_value(rf"{_grouped(',' + _SPACES)}(?:\.\d+)?"),
    "comma": _whole_value(rf"{_grouped('.' + _SPACES)}(?:,\d+)?|\d+,\d+{_EXPONENT}"),
}
_PLAIN = {
    "point": str.maketrans("", "", "," + _SPACES),
    "comma": str.maketrans(",", ".", "." + _SPACES),
}
# 1,234 and 1.234 can be read either way; these cannot.
_EITHER = r"[1-9]\d{0,2}[.,]\d{3}$"
_PROOF: dict[Mark, re.Pattern[str]] = {
    "comma": _whole_value(rf"(?!{_EITHER})(?:\d+,\d+{_EXPONENT}|{_grouped('.' + _SPACES)},\d+)"),
    "point": _whole_value(
        rf"(?!{_EITHER})(?:\d+\.\d+{_EXPONENT}|{_grouped(',' + _SPACES)}\.\d+|{_grouped(',')})"
    ),
}
_AMBIGUOUS = _whole_value(r"[1-9]\d{0,2},\d{3}")
_LIST = _whole_value(rf"(?!{_grouped(',')}$)\d+(?:,\d+){{2,}}")


class NumberReader:
    """Learns each column's decimal mark from the first value that shows it, and keeps to it.

    A column that has not shown its mark follows the others, or else the delimiter: semicolons go with
    decimal commas. A column with a value such as 1,2,3 holds lists, and is left alone.
    """

    def __init__(self, given: Mark | None, delimiter: str, problems: Problems) -> None:
        self._given = given
        self._delimiter = delimiter
        self._problems = problems
        self._marks: dict[str, Mark | None] = {}
        self._warned = False
        self.lists: Collection[str] = ()  # The columns that are known to hold lists.

    def changes(self, columns: Mapping[str, Collection[str]]) -> dict[str, dict[str, str]]:
        """For each column, given its distinct clean values, the plain spelling of those that need one."""
        texts = {name: "\n".join(values) for name, values in columns.items() if name not in self.lists}
        if not self._given:
            for name, text in texts.items():
                if name not in self._marks and ("," in text or "." in text):
                    self._learn(name, text)
        shown = set(self._marks.values())
        return {name: self._respell(name, texts.get(name, ""), shown) for name in columns}

    def _learn(self, name: str, text: str) -> None:
        if "," in text and _LIST.search(text):
            self._marks[name] = None
        elif "," in text and (proof := _PROOF["comma"].search(text)):
            self._marks[name] = "comma"
            if self._delimiter == ",":
                self._warn_of_guess(name, proof[0], "comma")
        elif _PROOF["point"].search(text):
            self._marks[name] = "point"

    def _respell(self, name: str, text: str, shown: set[Mark | None]) -> dict[str, str]:
        mark = self._given or self._marks.get(name, "comma" if "comma" in shown else "point")
        if mark is None:
            return {}
        if not (self._given or any(shown)) and "," in text and (unsure := _AMBIGUOUS.search(text)):
            mark = "comma" if self._delimiter == ";" else "point"
            self._warn_of_guess(name, unsure[0], mark)
        if mark == "point" and not any(separator in text for separator in "," + _SPACES):
            return {}
        return {number: number.translate(_PLAIN[mark]) for number in _SPELLED[mark].findall(text)}

    def _warn_of_guess(self, name: str, value: str, mark: Mark) -> None:
        if not self._warned:
            self._warned = True
            other = "point" if mark == "comma" else "comma"
            self._problems.warn(
                f"Reading {excerpt(value)} in column {excerpt(name)} as the number "
                f"{value.translate(_PLAIN[mark])}. If wrong, pass --decimal {other}."
            )
