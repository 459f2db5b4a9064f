"""What the envelopes of Kafka Connect and Debezium need before a record can be picked out of them."""

import re
from collections.abc import Callable
from typing import Any

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.kafka.decoding.logical_types import (
    base64_decimal,
    by_connect_schema,
    mongodb_document,
)

_ROWS = ("before", "after")
_OPERATIONS = ("c", "r", "u", "d", "t", "m")
_WITHOUT_ROW = {"t": "the truncation of a table", "m": "a message in the database's log"}
# Debezium's word for a large value that PostgreSQL did not log, because it has not changed.
_UNAVAILABLE = "__debezium_unavailable_value"
# These databases always log the whole of a deleted row.
_FULL_DELETIONS = ("mysql", "mariadb", "sqlserver", "mongodb")
# What Debezium puts in a column that may not be null, where the log has no value for it.
_FILLER = re.compile(r"|\{\}|AA==|0(\.0*)?|0{8}(-0{4}){3}-0{12}|1970-01-01([T ]00:00:00[.0]*(Z|\+00:00)?)?")


class NoRecord(InputError):
    """The message is well formed, and by its nature holds no record. It is no sign of a wrong setting."""


def _has_schema(content: Any) -> bool:
    return isinstance(content, dict) and content.keys() == {"schema", "payload"}


def payload(content: Any) -> Any:
    return content["payload"] if _has_schema(content) else content


def _is_change(value: Any) -> bool:
    if not (isinstance(value, dict) and value.get("op") in _OPERATIONS and "source" in value):
        return False
    return "connector" in _source(value) or any(
        isinstance(value.get(name, ""), dict | None) for name in _ROWS
    )


def _source(change: dict[str, Any]) -> dict[str, Any]:
    return source if isinstance(source := change.get("source"), dict) else {}


def with_plain_values(content: Any) -> Any:
    """A copy of an envelope in which decimals are numbers, times are ISO 8601 and documents are objects."""
    if _has_schema(content):
        return content | {
            "payload": with_plain_values(by_connect_schema(content["payload"], content["schema"]))
        }
    if not _is_change(content):
        return content
    return content | {name: _plain_row(content[name]) for name in _ROWS if content.get(name)}


def _plain_row(row: Any) -> Any:
    if isinstance(row, str) and row.startswith("{"):
        return mongodb_document(row)
    return {name: _plain_cell(value) for name, value in row.items()} if isinstance(row, dict) else row


def _plain_cell(value: Any) -> Any:
    # A decimal of no fixed scale carries its own, so it can be read without a schema.
    if isinstance(value, dict) and value.keys() == {"scale", "value"} and isinstance(value["scale"], int):
        return base64_decimal(value["value"], value["scale"])
    return None if value == _UNAVAILABLE else value


def require_row(content: Any, read_key: Callable[[], Any]) -> None:
    """Refuse a change event that does not hold the whole of a row."""
    change = payload(content)
    if not _is_change(change):
        return
    operation, database = change["op"], _source(change).get("connector")
    if operation in _WITHOUT_ROW:
        raise NoRecord(f"The change event is {_WITHOUT_ROW[operation]}, and holds no row.")
    row = change.get("before" if operation == "d" else "after")
    is_partial = operation == "d" and database not in _FULL_DELETIONS and isinstance(row, dict)
    if not row or (is_partial and _holds_only_key(row, read_key())):
        way_out = "capture.mode" if database == "mongodb" else "the table's REPLICA IDENTITY"
        what = "deletion holds no more than its row's key" if operation == "d" else "change holds no row"
        raise NoRecord(f"The {what}; {way_out} decides that.")


def _holds_only_key(row: dict[str, Any], key: Any) -> bool:
    """The message's key names the key's columns. Failing that, the key is taken to be one column."""
    filled = {name for name, value in row.items() if value and not _FILLER.fullmatch(str(value))}
    return filled <= key.keys() if isinstance(key, dict) and key.keys() <= row.keys() else len(filled) <= 1
