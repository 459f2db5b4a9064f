"""Values that JSON cannot hold, as Kafka Connect and MongoDB write them: into plain numbers and times."""

import base64
import binascii
import json
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from stream_mcdc.errors import InputError

DECIMAL = "org.apache.kafka.connect.data.Decimal"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# A double has no digits further from the point than this.
_MAX_SCALE = 400


def decimal(unscaled: bytes, scale: int) -> int | float:
    """The number that a big-endian two's-complement integer and its count of decimal places stand for.

    >>> decimal(bytes([255, 133]), 2), decimal(bytes([7]), -1)
    (-1.23, 70)
    """
    number = int.from_bytes(unscaled, signed=True)
    if abs(scale) > _MAX_SCALE or len(unscaled) > _MAX_SCALE:
        raise InputError("A decimal is out of range.")
    return number / 10**scale if scale > 0 else number * 10**-scale


def base64_decimal(value: Any, scale: Any) -> Any:
    """With `decimal.format=NUMERIC` the value is a number already."""
    if not isinstance(value, str):
        return value
    try:
        return decimal(base64.b64decode(value, validate=True), int(scale))
    except (binascii.Error, TypeError, ValueError, OverflowError):
        raise InputError(f"{value[:40]!r} is not a decimal in base64 with the scale {scale!r}.") from None


def _instant(count: Any, per_second: int) -> Any:
    """A time beyond the year 9999, as databases write for "never", stays a number."""
    try:
        return (
            (_EPOCH + timedelta(microseconds=count * 10**6 // per_second)).isoformat().replace("+00:00", "Z")
        )
    except OverflowError:
        return count


def _day(count: int) -> Any:
    instant = _instant(count * 86_400, 1)
    return instant[:10] if isinstance(instant, str) else count


# Each takes an integer. A time of day stays a number, which keeps its order.
_TIMES: dict[str, Callable[[int], Any]] = {
    "org.apache.kafka.connect.data.Date": _day,
    "org.apache.kafka.connect.data.Timestamp": partial(_instant, per_second=10**3),
    "io.debezium.time.Date": _day,
    "io.debezium.time.Timestamp": partial(_instant, per_second=10**3),
    "io.debezium.time.MicroTimestamp": partial(_instant, per_second=10**6),
    "io.debezium.time.NanoTimestamp": partial(_instant, per_second=10**9),
}


def by_connect_schema(value: Any, schema: Any) -> Any:
    """A payload of Connect's JSON converter, with what its schema says of each value applied."""
    if value is None or not isinstance(schema, dict):
        return value
    name, kind = schema.get("name"), schema.get("type")
    if name == DECIMAL:
        return base64_decimal(value, (schema.get("parameters") or {}).get("scale"))
    if name in _TIMES and isinstance(value, int):
        return _TIMES[name](value)
    if name == "io.debezium.data.VariableScaleDecimal" and isinstance(value, dict):
        return base64_decimal(value.get("value"), value.get("scale"))
    if kind == "struct" and isinstance(value, dict):
        fields = {field.get("field"): field for field in schema.get("fields") or ()}
        return {key: by_connect_schema(inner, fields.get(key)) for key, inner in value.items()}
    if kind == "array" and isinstance(value, list):
        return [by_connect_schema(item, schema.get("items")) for item in value]
    if kind == "map" and isinstance(value, dict | list):
        # A map whose keys are not texts is written as a list of pairs.
        pairs = value.items() if isinstance(value, dict) else value
        return {str(key): by_connect_schema(inner, schema.get("values")) for key, inner in pairs}
    return value


def as_connect_schema(json_schema: Any) -> dict[str, Any] | None:
    """Where the decimals are in a JSON Schema that Connect has registered; None if there are none."""
    if not isinstance(json_schema, dict):
        return None
    if json_schema.get("title") == DECIMAL:
        return {"name": DECIMAL, "parameters": json_schema.get("connect.parameters")}
    # An optional field is one of null and its type.
    for option in json_schema.get("oneOf") or ():
        if found := as_connect_schema(option):
            return found
    if items := as_connect_schema(json_schema.get("items")):
        return {"type": "array", "items": items}
    inner = {name: as_connect_schema(each) for name, each in (json_schema.get("properties") or {}).items()}
    fields = [each | {"field": name} for name, each in inner.items() if each]
    return {"type": "struct", "fields": fields} if fields else None


# MongoDB's Extended JSON wraps a value in an object whose only key names its type.
_EXTENDED: dict[str, Callable[[Any], Any]] = {
    "$oid": str,
    "$uuid": str,
    "$symbol": str,
    "$numberInt": int,
    "$numberLong": int,
    "$numberDouble": float,
    "$numberDecimal": float,
    "$date": lambda value: _instant(value, 10**3) if isinstance(value, int) else value,
    "$timestamp": lambda value: _instant(value["t"], 1),
    "$binary": lambda value: value["base64"] if isinstance(value, dict) else value,
    "$undefined": lambda _: None,
}


def _unwrapped(wrapper: dict[str, Any]) -> Any:
    # In the older, strict form a binary value has its `$type` beside it.
    names = wrapper.keys() - {"$type"} if "$binary" in wrapper else wrapper.keys()
    if len(names) == 1 and (name := next(iter(names))) in _EXTENDED:
        return _EXTENDED[name](wrapper[name])
    return wrapper


def mongodb_document(text: str) -> Any:
    """
    >>> mongodb_document('{"n": {"$numberLong": "7"}, "at": {"$date": 1000}}')
    {'n': 7, 'at': '1970-01-01T00:00:01Z'}
    """
    try:
        document = json.loads(text, object_hook=_unwrapped)
        # A lone surrogate is refused here, as it is in any other message.
        json.dumps(document, ensure_ascii=False).encode()
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"The MongoDB document is not Extended JSON: {error}") from None
    return document
