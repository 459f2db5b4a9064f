"""The user's River pipeline before the model, and what it has learned, saved as JSON.

A snapshot comes from a topic, so it must not be a pickle. The saved form holds data only. Its functions are
those of the pipeline that the user passes at each start, and the only objects it can make are containers,
River's own, and instances of classes in that pipeline.
"""

import base64
import copyreg
import random
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from datetime import date, datetime, timedelta, timezone
from typing import Any

import numpy as np
from river import base, compose

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.kafka.decoding.columns import Record
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.logs import warn
from stream_mcdc_connectors.kafka.scoring.fingerprint import fingerprints, qualified_name

_NEW = copyreg.__newobj__  # type: ignore[attr-defined]
_CONSTRUCTIBLE = (
    *(int, float, str, list, dict, set, frozenset, deque, defaultdict, Counter, OrderedDict),
    *(date, datetime, timedelta, timezone, random.Random),
)


def _river_class(name: str) -> type | None:
    module, _, attribute = name.partition(":")
    found = getattr(sys.modules.get(module), attribute, None) if module.startswith("river.") else None
    return found if isinstance(found, type) and qualified_name(found) == name else None


def _recipe(thing: Any) -> tuple[Any, ...] | None:
    """How to rebuild an object, as pickle would, if that takes no more than making a class's instance."""
    try:
        make, arguments, *optional = thing.__reduce_ex__(4)
    except (TypeError, ValueError):
        return None
    state, items, pairs = [*optional, None, None, None][:3]
    if make is not _NEW and make not in _CONSTRUCTIBLE:
        return None
    if make is _NEW:
        make, arguments = arguments[0], arguments[1:]
    return make, arguments, state, list(items or ()), list(pairs or ())


class _Writer:
    """Objects into JSON. With `collect`, what is not data is added to `parts` instead of being refused."""

    def __init__(self, parts: dict[str, Any], *, collect: bool = False) -> None:
        self._parts, self._collect = parts, collect
        self._names = {id(part): name for name, part in parts.items()}
        self._seen: dict[int, tuple[int, Any]] = {}

    def write(self, thing: Any) -> Any:
        kind = type(thing)
        if thing is None or kind in (bool, str):
            return thing
        if kind in (int, float):
            return [kind.__name__, repr(thing)]
        if kind is bytes:
            return ["bytes", base64.b64encode(thing).decode()]
        if kind is tuple:
            return ["tuple", *map(self.write, thing)]
        if isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
            return ["numpy", thing.dtype.str, list(thing.shape), self.write(thing.tobytes())]
        if id(thing) in self._seen:
            return ["same", self._seen[id(thing)][0]]
        recipe = None if isinstance(thing, type) or id(thing) in self._names else _recipe(thing)
        if recipe is None:
            return ["part", self._part_name(thing)]
        made_of = [self.write(recipe[0]), self.write(recipe[1])]
        # Holding on to the object keeps its id from being used again.
        self._seen[id(thing)] = len(self._seen), thing
        state, items, pairs = recipe[2:]
        return ["object", *made_of, self.write(tuple(items)), self.write(tuple(pairs)), self.write(state)]

    def _part_name(self, thing: Any) -> str:
        name = qualified_name(thing)
        if id(thing) in self._names:
            return self._names[id(thing)]
        if _river_class(name) is thing:
            return name
        if not self._collect:
            raise KafkaConnectorError(
                f"The pipeline has come to hold a {name}, which cannot be saved in a checkpoint. "
                "Keep a transformer's state in numbers, text, containers, arrays and River's statistics."
            )
        while name in self._parts:
            name += "+"
        self._parts[name], self._names[id(thing)] = thing, name
        return name


class _Reader:
    def __init__(self, parts: dict[str, Any]) -> None:
        self._parts = parts
        self._seen: list[Any] = []

    def read(self, saved: Any) -> Any:
        match saved:
            case None | bool() | str():
                return saved
            case ["int", text]:
                return int(text)
            case ["float", text]:
                return float(text)
            case ["bytes", text]:
                return base64.b64decode(text)
            case ["tuple", *items]:
                return tuple(map(self.read, items))
            case ["numpy", dtype, shape, data]:
                return np.frombuffer(self.read(data), dtype).reshape(shape).copy()[()]
            case ["same", index]:
                return self._seen[index]
            case ["part", name] if name in self._parts or _river_class(name):
                return self._parts[name] if name in self._parts else _river_class(name)
            case ["part", name]:
                raise ValueError(f"it needs {name}")
            case ["object", kind, arguments, items, pairs, state]:
                return self._object(self.read(kind), self.read(arguments), items, pairs, state)
        raise ValueError("its saved form is damaged")

    def _object(self, kind: Any, arguments: tuple[Any, ...], items: Any, pairs: Any, state: Any) -> Any:
        if not isinstance(kind, type):
            raise ValueError("its saved form is damaged")
        thing: Any = kind(*arguments) if kind in _CONSTRUCTIBLE else _NEW(kind, *arguments)
        self._seen.append(thing)
        for item in self.read(items):
            thing.append(item)
        for key, value in self.read(pairs):
            thing[key] = value
        state = self.read(state)
        if state is not None and hasattr(kind, "__setstate__"):
            thing.__setstate__(state)
        elif state is not None:
            attributes, slots = state if isinstance(state, tuple) else (state, {})
            for name, value in {**(attributes or {}), **slots}.items():
                object.__setattr__(thing, name, value)
        return thing


def _check(given: Any) -> None:
    """A step that fails on every record would turn the whole topic into dead letters."""
    for step in given.steps.values() if isinstance(given, compose.Pipeline) else [given]:
        if isinstance(step, type):
            raise InputError(f"The pipeline must be an object, such as {step.__name__}(), not its class.")
        if not hasattr(step, "transform_one"):
            raise InputError(
                f"The pipeline must be River transformers only, but it has a {type(step).__name__}. "
                "Pass the model apart from it."
            )
        if isinstance(step, base.SupervisedTransformer):
            raise InputError(f"The pipeline's {type(step).__name__} needs a target, and records have none.")


class Pipeline:
    """A working copy of the user's transformer: as given, or as `saved` had it."""

    def __init__(self, given: base.Transformer, saved: dict[str, Any] | None = None) -> None:
        _check(given)
        self._parts: dict[str, Any] = {qualified_name(kind): kind for kind in _CONSTRUCTIBLE}
        state = _Writer(self._parts, collect=True).write(given)
        if saved is not None:
            state = saved["state"]
        try:
            self._transformer = _Reader(self._parts).read(state)
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise KafkaConnectorError(
                f"The saved pipeline cannot be restored into this one: {error}. "
                "Pass the pipeline that the model was learned with."
            ) from None
        self._fingerprints = now = fingerprints(given)
        if saved is not None:
            # Format 1's one fingerprint missed many changes, but its saved steps still have their settings.
            self._fingerprints = now | (saved.get("fingerprints") or fingerprints(self._transformer))
            if not self._fingerprints.items() >= now.items():
                warn(
                    "pipeline_differs",
                    "The pipeline has changed since the model was learned behind it. The saved steps and "
                    "settings stay, but functions run as they are written now. A new --state starts afresh.",
                )

    def saved(self) -> dict[str, Any]:
        return {"fingerprints": self._fingerprints, "state": _Writer(self._parts).write(self._transformer)}

    def transform(self, record: Record) -> Record:
        return dict(self._transformer.transform_one(record))

    def learn_and_transform(self, record: Record) -> Record:
        """In the order of River's own pipelines."""
        self._transformer.learn_one(record)
        return self.transform(record)
