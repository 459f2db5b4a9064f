"""Column names: making them unique, and finding the one that a user means."""

import re
from collections.abc import Collection, Container, Iterable
from fnmatch import fnmatchcase

from stream_mcdc.encoding.nesting import is_under
from stream_mcdc.encoding.values import did_you_mean
from stream_mcdc_connectors.files.cells import tidy
from stream_mcdc_connectors.files.problems import excerpt, warn

MAX_LISTED = 12


def fold(name: str) -> str:
    """What is left of a name once letter case and stray spaces are set aside."""
    return tidy(name).casefold()


def unused_name(wanted: str, taken: Container[str], first_number: int = 2) -> str:
    """`wanted`, or else `wanted_2`, `wanted_3`... `taken` holds folded names."""
    name, number = wanted, first_number
    while fold(name) in taken:
        name, number = f"{wanted}_{number}", number + 1
    return name


def new_column(name: str, wanted: str, taken: Container[str]) -> str:
    """`name` if the input has no such column, or else a free variant of `wanted`, with a warning."""
    if fold(name) not in taken:
        return name
    free = unused_name(wanted, taken)
    warn(f"The input has a column {name!r}, so the new one is called {free!r}.")
    return free


def column_names(header: Iterable[str]) -> list[str]:
    """A distinct name for each cell of a header.

    >>> column_names(["gpu ", "", "gpu"])
    ['gpu', 'column_2', 'gpu_2']
    """
    names = [tidy(cell) or f"column_{position}" for position, cell in enumerate(header, 1)]
    taken = set(map(fold, names))
    copies: dict[str, int] = {}
    for position, name in enumerate(names):
        copies[name] = copies.get(name, 0) + 1
        if copies[name] > 1:
            names[position] = unused_name(name, taken, copies[name])
            taken.add(fold(names[position]))
    return names


def matching(typed: str, names: Collection[str]) -> list[str]:
    """The column with this name; or else those that differ only in case, are nested in it, or fit it.

    >>> matching("q1_*", ["Q1_a", "Q1_b", "Q10_a"])
    ['Q1_a', 'Q1_b']
    """
    if typed in names:
        return [typed]
    wanted, folded = fold(typed), {name: fold(name) for name in names}
    pattern = re.sub(r"[?\[]", r"[\g<0>]", wanted)  # only * is special, since questions hold ? and [
    return (
        [name for name in names if folded[name] == wanted]
        or [name for name in names if is_under(folded[name], wanted)]
        or [name for name in names if fnmatchcase(folded[name], pattern)]
    )


def listed(names: Collection[str]) -> str:
    """Names for a message; only the first few of many."""
    shown = ", ".join(map(excerpt, list(names)[:MAX_LISTED]))
    return shown if len(names) <= MAX_LISTED else f"{shown} and {len(names) - MAX_LISTED:,} more"


def no_such_column(typed: str, names: Collection[str]) -> str:
    """A message that suggests what was meant."""
    problem = f"There is no column {excerpt(typed)}."
    parts = typed.split(",")
    if len(parts) > 1 and all(matching(part, names) for part in parts):
        return f"{problem} Repeat the flag for each column."
    return problem + (did_you_mean(tidy(typed), names) or f" The columns are {listed(names)}.")
