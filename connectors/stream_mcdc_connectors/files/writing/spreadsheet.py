"""Write cells of delimited text so that a spreadsheet shows them and never runs them."""

import re

from stream_mcdc_connectors.files.cells import FORMULA_GUARD, FORMULA_SIGNS
from stream_mcdc_connectors.files.grids.quoting import QUOTE

_FORMULA = re.compile(rf"[\s\0\ufeff]*[{re.escape(FORMULA_SIGNS)}]")
# A signed number, or a dash that stands for "none", computes nothing.
_HARMLESS = re.compile(r"\s*(?:[-+][.,]?\d[\d.,\s']*(?:[eE][-+]?\d+)?%?|[-+]+\s*)")
# For many cells at once, each after a line feed. It finds every formula, and passes over plain numbers.
_SUSPECT = re.compile(rf"\n(?!-[0-9][0-9.]*\n)(?:[^\S\n]|[\0\ufeff])*[{re.escape(FORMULA_SIGNS)}]")


def is_formula(cell: str) -> bool:
    """
    >>> [is_formula(cell) for cell in ("=1+1", " @SUM(A1)", "-1+2", "-1.5", "-", "a=b")]
    [True, True, True, False, False, False]
    """
    return bool(_FORMULA.match(cell)) and not _HARMLESS.fullmatch(cell)


def escape_column(cells: list[str], delimiter: str) -> tuple[list[str], bool]:
    """The cells as they are written, and whether any had to be guarded against becoming a formula."""
    joined = "\n".join(["", *cells, ""])
    needs_quotes = joined.count("\n") > len(cells) + 1 or any(
        each in joined for each in (delimiter, QUOTE, "\r")
    )
    if not (needs_quotes or _SUSPECT.search(joined)):
        return cells, False
    escaped: dict[str, str] = {}
    guarded = False
    for cell in set(cells):
        text = cell
        if is_formula(cell):
            text, guarded = FORMULA_GUARD + cell, True
        if delimiter in text or QUOTE in text or "\n" in text or "\r" in text:
            text = QUOTE + text.replace(QUOTE, QUOTE * 2) + QUOTE
        escaped[cell] = text
    return list(map(escaped.__getitem__, cells)), guarded
