"""Digests of a pipeline's steps and settings, which leave out what it has learned."""

import hashlib
import inspect
import re
import sys
from collections.abc import Mapping
from functools import partial
from types import CodeType, FunctionType
from typing import Any

from stream_mcdc.limits import MAX_DEPTH

_PLAIN = (type(None), bool, int, float, str, bytes, re.Pattern)


def qualified_name(thing: Any) -> str:
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    return f"{getattr(named, '__module__', '')}:{named.__qualname__}"


def fingerprints(pipeline: Any) -> dict[str, str]:
    """A digest of the settings, and one of the functions' bytecode, valid for one Python version only."""
    code: list[Any] = []
    parts = {"settings": _outline(pipeline, code, MAX_DEPTH), f"code-{sys.implementation.cache_tag}": code}
    return {name: hashlib.sha256(repr(part).encode()).hexdigest() for name, part in parts.items()}


def _settings(thing: Any) -> dict[str, Any]:
    """The constructor's arguments, which River keeps under their own names; or else every attribute."""
    try:
        parameters = inspect.signature(type(thing)).parameters.values()
        return {p.name: getattr(thing, p.name) for p in parameters if p.kind is not p.VAR_KEYWORD}
    except (AttributeError, TypeError, ValueError):
        return getattr(thing, "__dict__", {})


def _outline(thing: Any, code: list[Any], depth_left: int) -> Any:
    """Nested lists whose `repr` is the same in every process."""
    inner = partial(_outline, code=code, depth_left=depth_left - 1)
    if isinstance(thing, _PLAIN):
        return thing
    if not depth_left or isinstance(thing, type):
        return qualified_name(thing)
    if isinstance(thing, set | frozenset):
        return sorted(map(repr, map(inner, thing)))
    if isinstance(thing, Mapping):
        pairs = [[inner(key), inner(value)] for key, value in thing.items()]
        # The order of a pipeline's steps counts, and they are kept in an OrderedDict.
        return sorted(pairs, key=repr) if type(thing) is dict else pairs
    if isinstance(thing, list | tuple):
        return list(map(inner, thing))
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_names, inner(thing.co_consts)]
    if isinstance(thing, FunctionType):
        code.append([inner(thing.__code__), inner(thing.__defaults__)])
        return qualified_name(thing)
    if isinstance(thing, partial):
        return inner([thing.func, thing.args, thing.keywords])
    return [qualified_name(thing), inner(_settings(thing))]
