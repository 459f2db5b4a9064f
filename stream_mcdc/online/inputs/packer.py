"""A function that is written out for one list of fields, and packs a record's cells without a loop."""

import math
import struct
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from stream_mcdc.core.incremental.cells import END, NO_TIME, TIME

Packer = Callable[[Any], bytes | None]


class Field(NamedTuple):
    name: Hashable
    kind: Literal["category", "number", "cell", "items"]  # fields of the last kind come last
    source: Any  # by kind: the values' codes, the first bin, or a function from a value to its cells


# For each kind: its format for `struct`, and its expression for a field that is there, or that may not be.
_FORMS = {
    "category": ("d8x", "source{0}[x[name{0}]], ", "source{0}[get(name{0})], "),
    "number": ("dd", "source{0}, x[name{0}], ", "source{0}, nan if (v := get(name{0})) is None else v, "),
    "cell": ("16s", "source{0}(x[name{0}]), ", "source{0}(get(name{0})), "),
    "items": ("", " + source{0}(x[name{0}])", " + source{0}(get(name{0}))"),
}
# This is twice as fast as any loop over the fields. Only numbers go into the text: names are arguments.
_TEMPLATE = """
def bind(pack, are_known, nan, trailer, {parameters}):
    def packed(x):
        if type(x) is dict:
            try:
                if len(x) == {width}:
                    return {present}
            except Exception:
                pass
            try:
                if are_known(x):
                    get = x.get
                    return {optional}
            except Exception:
                pass
    return packed
"""


def packer(fields: Sequence[Field], ignore: frozenset[Hashable]) -> Packer:
    """A function from a record to its cells, or to None if it has other fields or an unusual value."""
    if not fields:
        return lambda record: None
    kinds = tuple(field.kind for field in fields)
    layout = "".join(_FORMS[kind][0] for kind in kinds) + "32s" * ("items" not in kinds)
    are_known = ignore.union(field.name for field in fields).issuperset
    trailer = struct.pack("=dddd", END, 1.0, TIME, NO_TIME)
    arguments = [each for field in fields for each in (field.name, field.source)]
    return _binder(kinds, bool(ignore))(
        struct.Struct("=" + layout).pack, are_known, math.nan, trailer, *arguments
    )


@lru_cache(maxsize=256)
def _binder(kinds: tuple[str, ...], ignores: bool) -> Callable[..., Packer]:
    def expression(form: int) -> str:
        parts = [_FORMS[kind][form].format(r) for r, kind in enumerate(kinds)]
        n = len(kinds) - kinds.count("items")
        single, items = "".join(parts[:n]), "".join(parts[n:])
        return f"pack({single}){items} + trailer" if items else f"pack({single} trailer)"

    scope: dict[str, Any] = {}
    source = _TEMPLATE.format(
        width=-1 if ignores else len(kinds),  # an ignored field could stand in for an absent one
        parameters="".join(f"name{r}, source{r}, " for r in range(len(kinds))),
        present=expression(1),
        optional=expression(2),
    )
    exec(source, scope)
    return scope["bind"]
