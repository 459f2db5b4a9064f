"""Checking a report, and sorting its fields into features, which say what a node is, and tags."""

import functools
import re
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

from stream_mcdc.encoding.frames import check_width
from stream_mcdc.encoding.values import plain, short
from stream_mcdc.errors import InputError
from stream_mcdc.limits import MAX_NAME_CHARS as MAX_TEXT
from stream_mcdc_connectors.files.names import fold, matching
from stream_mcdc_connectors.nodes.reports import Record, Report, as_number, as_text, is_ours
from stream_mcdc_connectors.nodes.vocabulary import (
    HARDWARE,
    Meaning,
    is_version,
    meaning_of,
    meaning_of_feature,
)

MAX_ID_CHARS = 253
_REMEMBERED = 4096

_LIST_SEPARATORS = re.compile(r"[,;|\s]+")
_OWN_VALUE = re.compile(
    r"([0-9]{1,3}\.){3}[0-9]{1,3}([/:][0-9]+)?"  # IPv4
    r"|([0-9a-f]{0,4}:){5,}[0-9a-f]{1,4}|[0-9a-f:]+::[0-9a-f:]+"  # MAC and IPv6
    r"|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"  # UUID
    r"|[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}\S*",  # a moment
    re.IGNORECASE,
)
_LONGEST_OWN_VALUE = 64


@functools.lru_cache(_REMEMBERED)
def _is_own_value(name: str, value: Any) -> bool:
    """A firmware version can look just like an address."""
    is_candidate = isinstance(value, str) and len(value) <= _LONGEST_OWN_VALUE
    return is_candidate and bool(_OWN_VALUE.fullmatch(value)) and not is_version(name)


def check(report: Report) -> Report:
    """A copy with plain values and without the missing ones; InputError if it cannot be used."""
    if not isinstance(report, Report):
        raise InputError(f"Expected a Report(node, features), not {short(report)}.")
    node, features, time, available, tags = report
    if not (isinstance(node, str) and 0 < len(node) <= MAX_ID_CHARS and node.isprintable()):
        raise InputError(f"A node's id must be 1 to {MAX_ID_CHARS} printable characters, not {short(node)}.")
    if time is not None and (time := as_number(time)) is None:
        raise InputError(f"A report's time must be a number of seconds, not {short(report.time)}.")
    return Report(node, _plain_fields(features), time, bool(available), _plain_fields(tags) if tags else {})


def _plain_fields(fields: Mapping[str, Any]) -> Record:
    if not (isinstance(fields, dict | Mapping) and all(isinstance(name, str) for name in fields)):
        raise InputError(f"A report's fields must be a dict with text keys, not {short(fields)}.")
    check_width(len(fields))
    if len(longest := max(fields, key=len, default="")) > MAX_TEXT:
        raise InputError(f"The field name {short(longest)} is longer than the limit of {MAX_TEXT:,}.")
    record = {}
    for name, value in fields.items():
        if type(value) is str:
            # A long text, such as a log, is cut and not refused: it may well be in a field that is ignored.
            kept = value[:MAX_TEXT] or None
        else:
            kept = value if value is None else plain(value, name)
        if kept is not None:
            record[name] = kept
    return record


class Names:
    """Fields as a user typed them. They match in any letter case, with `*`, and take in nested fields."""

    def __init__(self, typed: Iterable[str]) -> None:
        self._folded = [fold(name) for name in typed]
        self._has = functools.lru_cache(_REMEMBERED)(self._matches)

    def _matches(self, name: str) -> bool:
        return any(matching(typed, [name]) for typed in self._folded)

    def __bool__(self) -> bool:
        return bool(self._folded)

    def __contains__(self, name: object) -> bool:
        return self._has(name)


class Fields:
    """What a fleet's settings say of each field. `ignore` makes one a tag, and all others a feature."""

    def __init__(self, ignore: Iterable[str], keep_apart: Iterable[str], settings: Mapping[str, Any]) -> None:
        def named(*keys: str) -> list[str]:
            return [name for key in keys for name in settings.get(key) or ()]

        # features=gen* keeps apart by some entries of a list.
        entries = [typed.partition("=") for typed in keep_apart]
        self._patterns = [(fold(name), fold(pattern)) for name, _, pattern in entries if pattern]
        whole = [name for name, _, pattern in entries if not pattern]
        self.declared = [
            *(name for name, _, _ in entries),
            *named("categorical", "numeric", "bins", "ordinal"),
        ]
        self.declared += named("sets", "text")
        self.kept_apart, self.categorical = Names(whole), Names(named("categorical"))
        self.readings = Names(named("numeric", "bins"))
        self.ignored, self._declared, self._sets = Names(ignore), Names(self.declared), Names(named("sets"))
        self._as_set = functools.lru_cache(_REMEMBERED)(_as_set)
        self.hardware_in = functools.lru_cache(_REMEMBERED)(self._hardware_in)

    def is_declared(self, name: str) -> bool:
        return name in self._declared

    def sort(self, report: Report) -> Report:
        features: Record = {}
        tags = dict(report.tags)
        given = dict(report.features)
        if self._declared:
            # sinfo's own columns are tags, and CPUS must not come in beside cpus.
            present = set(map(fold, given))
            promoted = [name for name in tags if name in self._declared and fold(name) not in present]
            given |= {name: tags.pop(name) for name in promoted}
        for name, value in given.items():
            meaning = meaning_of(name)
            is_own = (
                meaning in (Meaning.OWN, Meaning.PLACE) or value == report.node or _is_own_value(name, value)
            )
            if name in self.ignored or (is_own and meaning not in HARDWARE and name not in self._declared):
                tags[name] = value
            elif (
                meaning is Meaning.FEATURE_LIST or name in self._sets or isinstance(value, tuple | frozenset)
            ):
                features[name] = self._as_set(value)
            else:
                features[name] = value
        return report._replace(features=features, tags=tags)

    def _hardware_in(self, name: str, entries: tuple[Any, ...]) -> tuple[Any, ...]:
        """The entries of a feature list that nodes are grouped by."""
        if name in self.kept_apart or name in self.categorical:
            return entries
        patterns = [pattern for field, pattern in self._patterns if field == fold(name)]
        return tuple(
            entry
            for entry in entries
            if meaning_of_feature(as_text(entry)) not in (Meaning.PLACE, Meaning.UNKNOWN)
            or any(fnmatchcase(fold(as_text(entry)), pattern) for pattern in patterns)
        )


def _as_set(value: Any) -> tuple[Any, ...]:
    entries = value if isinstance(value, tuple | frozenset) else _LIST_SEPARATORS.split(as_text(value))
    kept = {entry for entry in entries if entry not in ("", None, "(null)") and not is_ours(as_text(entry))}
    return tuple(sorted(kept, key=lambda entry: (as_text(entry).casefold(), repr(entry))))
