"""Nested records as flat ones, in which a field is named by its path, such as `gpu.model`."""

from collections.abc import Container, Hashable, Iterable, Mapping
from functools import cached_property, lru_cache
from typing import Any

from stream_mcdc.encoding.values import plain, short
from stream_mcdc.errors import InputError
from stream_mcdc.limits import MAX_DEPTH

SEPARATOR = "."
TOO_DEEP = f"Objects are nested more than {MAX_DEPTH} deep."
SCALARS = frozenset({str, int, float, bool, type(None)})  # testing for these is quicker than for a Mapping
_MAX_PAIRS = 64  # that stand for a list of dicts
_MAX_PAIR_CHARS = 100
_MAX_CACHED_CHARS = 200


def flatten(
    record: Mapping[Any, Any], whole: Container[Hashable] = (), ignore: Container[Hashable] = ()
) -> dict[Any, Any]:
    """Name each nested field by its path. A list stays one value, and an empty dict is missing.

    The fields in `whole` and `ignore` are not opened.

    >>> flatten({"gpu": {"model": "A100", "tags": {}}, "ports": [80, 443]})
    {'gpu.model': 'A100', 'gpu.tags': None, 'ports': [80, 443]}
    """
    flat: dict[Any, Any] = {}
    _collect(record, "", flat, whole, ignore, MAX_DEPTH)
    return flat


def _collect(
    record: Mapping[Any, Any],
    prefix: str,
    flat: dict[Any, Any],
    whole: Container[Hashable],
    ignore: Container[Hashable],
    depth_left: int,
) -> None:
    if depth_left < 0:
        raise InputError(TOO_DEEP)
    for key, value in record.items():
        name = f"{prefix}{key}" if prefix else key
        is_dict = type(value) not in SCALARS and isinstance(value, dict | Mapping)
        opens = is_dict and name not in whole and name not in ignore
        if opens and value:
            _collect(value, f"{name}{SEPARATOR}", flat, whole, ignore, depth_left - 1)
        elif name in flat:
            raise InputError(f"The field {short(name)} occurs twice once nested objects are flattened.")
        else:
            flat[name] = None if opens else value


def is_list_of_dicts(value: Any) -> bool:
    """Judged by the first item. pandas holds a list from Parquet as an array."""
    is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return is_list and isinstance(next(iter(value), None), Mapping)


def pairs_of(dicts: Iterable[Any], name: Hashable) -> tuple[str, ...]:
    """A list of dicts as a list of items: the first few fields of its dicts, each with its value.

    >>> pairs_of([{"name": "bug", "by": {"bot": True}}, {"name": "docs"}], "labels")
    ('name=bug', 'by.bot=True', 'name=docs')
    """
    pairs: dict[str, None] = {}
    for _, each in zip(range(_MAX_PAIRS), dicts, strict=False):
        for path, value in (flatten(each) if isinstance(each, Mapping) else {"": each}).items():
            if (kept := plain(value, name)) is not None:
                is_container = isinstance(kept, tuple | frozenset)
                pairs[(str(path) if is_container else f"{path}={kept}")[:_MAX_PAIR_CHARS]] = None
            if len(pairs) == _MAX_PAIRS:
                return tuple(pairs)
    return tuple(pairs)


def is_under(name: str, parent: str) -> bool:
    """Whether a flattened name is `parent` or a field nested in it."""
    return name == parent or name.startswith(parent + SEPARATOR)


def parents(name: Hashable) -> tuple[str, ...]:
    """The fields that a flattened name is nested in.

    >>> parents("node.gpu.model")
    ('node', 'node.gpu')
    """
    if not isinstance(name, str) or SEPARATOR not in name:
        return ()
    return _parents(name) if len(name) <= _MAX_CACHED_CHARS else _parents.__wrapped__(name)


@lru_cache(maxsize=4096)
def _parents(name: str) -> tuple[str, ...]:
    parts = name.split(SEPARATOR, MAX_DEPTH)
    return tuple(SEPARATOR.join(parts[:j]) for j in range(1, len(parts)))


def used_names(
    names: Mapping[Any, Any], ignore: Container[Hashable], whole: Container[Hashable]
) -> list[Any]:
    """The keys of `names` that are neither ignored nor nested in an ignored field.

    A name is not nested in one that stands beside it: a table may have the columns `x` and `x.1`.
    """
    if not ignore:
        return list(names)
    used = [name for name in names if name not in ignore]
    if isinstance(ignore, AllBut):
        return used
    lost = {
        name
        for name in used
        for parent in parents(name)
        if parent in ignore and parent not in names and name not in whole
    }
    return [name for name in used if name not in lost] if lost else used


class AllBut:
    """Stands for `ignore` where only some fields are wanted: every name but those and their parents."""

    def __init__(self, wanted: Iterable[Hashable]) -> None:
        self._wanted = wanted

    @cached_property
    def _parents(self) -> set[str]:
        return {parent for name in self._wanted for parent in parents(name)}

    def __contains__(self, name: object) -> bool:
        return name not in self._wanted and name not in self._parents
