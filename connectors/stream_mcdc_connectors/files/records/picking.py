"""Pick the records out of a JSON message by a path. The known envelopes only preset that path.

    data.items        Go into `data`, then `items`. Each item of a list on the way is followed.
    hosts+site.disks  Give each disk its host's `site` too.
    after|before      The first of these paths that leads to a record.
    stats.*.points    `*` is every field that holds an object.
    .                 The message is the record.
    []                The same, or each item if the message is a list.

A backslash makes the next character part of a name.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from stream_mcdc.encoding.nesting import TOO_DEEP, flatten, is_under
from stream_mcdc.errors import InputError
from stream_mcdc.limits import MAX_DEPTH

WHOLE, ITEMS, DETECT = ".", "[]", "@auto"
N_SAMPLED = 100

_PRESETS = {
    "@connect": "payload",
    # A deletion has only the row as it was before.
    "@debezium": "after|before|payload.after|payload.before",
    "@otlp": (
        "resourceLogs+resource.scopeLogs+scope.logRecords"
        "|resourceMetrics+resource.scopeMetrics+scope.metrics+name+unit.*.dataPoints"
        "|resourceSpans+resource.scopeSpans+scope.spans"
    ),
    "@telegraf": "metrics",
}
_SHAPE_OF_PATH = {
    _PRESETS["@connect"]: "Kafka Connect envelopes",
    _PRESETS["@debezium"]: "Debezium change events",
    _PRESETS["@otlp"]: "OpenTelemetry (OTLP) exports",
    _PRESETS["@telegraf"]: "Telegraf batches",
}
_KINDS = {list: "a list", str: "a text", type(None): "null", bool: "true or false"}
# OTLP wraps each value in an object that names its type, and writes 64-bit integers as text.
_TYPED_VALUES = {"stringValue", "boolValue", "intValue", "doubleValue", "bytesValue"}
_COLLECTIONS = {"arrayValue", "kvlistValue"}
_INTEGER_NAMES = ("intValue", "asInt", "UnixNano")
_INTEGER = re.compile(r"-?[0-9]{1,20}")


class Picked(NamedTuple):
    """`in_list` tells whether the records were items of a list, so that each has a place in the message."""

    records: list[dict[str, Any]]
    in_list: bool


class _Step(NamedTuple):
    name: str | None  # None is any field
    inherited: list[str]


def _split(text: str, separator: str) -> list[str]:
    """At each separator that no backslash guards."""
    parts = [""]
    for piece in re.findall(r"\\.|.", text, re.DOTALL):
        if piece == separator:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def _parse_step(text: str, path: str) -> _Step:
    written = _split(text.removesuffix(ITEMS), "+")
    if not all(written):
        raise InputError(f"The path to the records, {path!r}, lacks a name. Write it as in data.items.")
    name, *inherited = (re.sub(r"\\(.)", r"\1", each) for each in written)
    return _Step(None if written[0] == "*" else name, inherited)


class Picker:
    """Picks by `path`, which may be the name of a preset. `self.path` is what to save."""

    def __init__(self, path: str) -> None:
        if not isinstance(path, str) or (path.startswith("@") and path not in _PRESETS):
            raise InputError(f"The records take a path or one of {', '.join(_PRESETS)}, not {path!r}.")
        self.path = _PRESETS.get(path, path)
        self.keeps_objects_whole = self.path in (WHOLE, ITEMS)
        self._alternatives = [
            [_parse_step(step, path) for step in _split(each.removeprefix("."), ".")]
            for each in ([] if self.keeps_objects_whole else _split(self.path, "|"))
        ]

    @property
    def description(self) -> str | None:
        """A sentence for the log; None if there is nothing to open."""
        if self.keeps_objects_whole:
            return None
        shape = _SHAPE_OF_PATH.get(self.path)
        how = f"Taking the records from {self.path!r}"
        return f"{how}, as in {shape}; --records {WHOLE} reads them whole." if shape else f"{how}."

    def __call__(self, message: Any) -> Picked:
        """At least one record, or an InputError that says why there is none.

        >>> Picker("hosts+site.disks")({"hosts": [{"site": "lyon", "disks": [{"tb": 2}, {"tb": 8}]}]})
        Picked(records=[{'site': 'lyon', 'tb': 2}, {'site': 'lyon', 'tb': 8}], in_list=True)
        """
        if self.keeps_objects_whole:
            if isinstance(message, dict):
                return Picked([message], False)
            is_batch = self.path == ITEMS and isinstance(message, list)
            if is_batch and message and all(isinstance(item, dict) for item in message):
                return Picked(message, True)
            raise _not_an_object(message)
        for steps in self._alternatives:
            if found := list(_follow(message, steps, [], {}, False)):
                return Picked([record for record, _ in found], len(found) > 1 or found[0][1])
        raise InputError(f"There is no record at {self.path!r}; --records says where to look.")


def _not_an_object(value: Any) -> InputError:
    return InputError(f"A record must be a JSON object, not {_KINDS.get(type(value), 'a number')}.")


def _follow(
    value: Any, steps: list[_Step], wanted: list[str], inherited: dict[str, Any], in_list: bool
) -> Iterator[tuple[dict[str, Any], bool]]:
    """The records under `value`, whose fields `wanted` they inherit, each with whether a list held it."""
    in_list = in_list or isinstance(value, list)
    for item in value if isinstance(value, list) else [value]:
        if not isinstance(item, dict):
            if not steps and item is not None:
                raise _not_an_object(item)
            continue
        own = {name: item[name] for name in wanted if name in item} if steps else item
        fields = inherited | _plain_fields(own, MAX_DEPTH)
        if not steps:
            yield fields, in_list
            continue
        name, inherit = steps[0]
        inner = [item.get(name)] if name else [each for each in item.values() if isinstance(each, dict)]
        for each in inner:
            yield from _follow(each, steps[1:], inherit, fields, in_list)


def _plain_fields(fields: dict[str, Any], depth_left: int) -> dict[str, Any]:
    if not depth_left:
        raise InputError(TOO_DEEP)
    return {name: _plain(name, value, depth_left) for name, value in fields.items()}


def _plain(name: str, value: Any, depth_left: int) -> Any:
    """A list of keys and values as an object, and OTLP's typed values as ordinary ones."""
    if isinstance(value, str):
        return int(value) if name.endswith(_INTEGER_NAMES) and _INTEGER.fullmatch(value) else value
    if isinstance(value, list) and value and all(map(_is_pair, value)):
        return _plain_fields({pair["key"]: pair.get("value") for pair in value}, depth_left - 1)
    if not isinstance(value, dict):
        return value
    fields = _plain_fields(value, depth_left - 1)
    if len(fields) == 1:
        [(kind, inner)] = fields.items()
        if kind in _TYPED_VALUES:
            return inner
        if kind in _COLLECTIONS and isinstance(inner, dict):
            items = inner.get("values")
            return [_plain("", item, depth_left - 1) for item in items] if isinstance(items, list) else items
    return fields


def _is_pair(item: Any) -> bool:
    return isinstance(item, dict) and isinstance(item.get("key"), str) and item.keys() <= {"key", "value"}


def _holds(value: Any, *names: str) -> bool:
    return isinstance(value, dict) and all(name in value for name in names)


def _is_change(value: Any) -> bool:
    rows = (value.get(name) for name in ("after", "before"))
    return _holds(value, "op", "source") and any(isinstance(row, dict) for row in rows)


def _shape(message: Any) -> str:
    if not isinstance(message, dict):
        return ITEMS
    payload = message.get("payload") if message.keys() == {"schema", "payload"} else None
    if _is_change(message) or (payload and isinstance(payload, dict) and _is_change(payload)):
        return "@debezium"
    if isinstance(payload, dict) and isinstance(message["schema"], dict | None):
        return "@connect"
    if not message.keys().isdisjoint(("resourceLogs", "resourceMetrics", "resourceSpans")):
        return "@otlp"
    metrics = message.get("metrics") if len(message) == 1 else None
    if isinstance(metrics, list) and metrics and _holds(metrics[0], "name", "fields"):
        return "@telegraf"
    return ITEMS


def _names_found(named: Collection[str], picker: Picker, messages: Iterable[Any]) -> set[str]:
    fields: set[str] = set()
    for message in messages:
        with suppress(InputError):
            fields.update(name.casefold() for record in picker(message).records for name in flatten(record))
    return {name for name in named if any(is_under(field, name.casefold()) for field in fields)}


def detect(messages: Iterable[Any], named: Collection[str] = ()) -> Picker:
    """The picker for the commonest shape among some decoded messages.

    `named` are the fields that settings or a model refer to. An envelope stays closed if opening it would
    hide one of them: `after.gpu` was written for the whole message.
    """
    sample = [message for message in messages if isinstance(message, dict | list)]
    shapes = Counter(map(_shape, sample))
    picker, plain = Picker(max(shapes, key=shapes.__getitem__, default=ITEMS)), Picker(ITEMS)
    if picker.keeps_objects_whole or not named:
        return picker
    return plain if _names_found(named, plain, sample) - _names_found(named, picker, sample) else picker
