"""Rows of a table and messages of a topic as reports: finding the node's id and the time."""

import re
from collections.abc import Collection, Sequence

from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files import names
from stream_mcdc_connectors.nodes.reports import Record, Report, as_number, as_seconds, as_text
from stream_mcdc_connectors.nodes.sources.kubernetes import node as kubernetes

_KINDS = ("node", "host", "pod", "machine", "instance", "server")
# Best first, without separators.
_ID_NAMES = (*(kind + end for kind in _KINDS for end in ("", "name", "id")), "name", "id", "sn", "serial")
_SEPARATORS = re.compile(r"[\W_]")


class Rows:
    """Turns flat records into reports. `id` and `time` name columns; the id's is found if it is None."""

    def __init__(self, id: str | None = None, time: str | None = None) -> None:
        self.id, self.time = id, time
        self.label = id  # of a metric's node; unlike a column, it is not remembered between runs
        self._is_settled = False

    def trust(self, id: str | None, time: str | None) -> None:
        """Look no further if the columns are those that have served before."""
        self._is_settled = self.id is not None and (self.id, self.time) == (id, time)

    def look_at(self, records: Sequence[Record], columns: Collection[str] = ()) -> None:
        """Settle the columns by the first records. Kubernetes Nodes need none."""
        if self._is_settled or all(map(kubernetes.is_node, records)):
            return
        columns = list(dict.fromkeys([*columns, *(name for record in records for name in record)]))
        self.id = _column("--id", self.id, columns) if self.id else _find_id(records, columns)
        self.time = _column("--time", self.time, columns) if self.time else None
        self._is_settled = True

    def to_report(self, record: Record, time: float | None = None) -> Report:
        """`time` is when the record was sent, which counts unless a column says otherwise."""
        if kubernetes.is_node(record):
            return kubernetes.from_flat(record)._replace(time=time)
        features = dict(record)
        node = features.pop(self.id or "", None)
        if node is None or node == "" or isinstance(node, list | tuple):
            where = f" in {short(self.id)}" if self.id else ""
            raise InputError(f"The report names no node{where}.")
        if self.time:
            if features.get(self.time) is None:
                raise InputError(f"The report has no time in {short(self.time)}.")
            time = as_seconds(features.pop(self.time))
        return Report(as_text(node), features, time, tags={str(self.id): node})


def _column(flag: str, typed: str, columns: Collection[str]) -> str:
    found = names.matching(typed, columns)
    if not found:
        raise InputError(f"{flag}: {names.no_such_column(typed, columns)}")
    if len(found) > 1:
        raise InputError(f"{flag} takes one column, and {short(typed)} could be {names.listed(found)}.")
    return found[0]


def _find_id(records: Sequence[Record], columns: Sequence[str]) -> str:
    """By its name, or else the first column of texts that never repeat."""
    by_name = {_SEPARATORS.sub("", name.casefold()): name for name in reversed(columns)}
    for wanted in _ID_NAMES:
        if wanted in by_name:
            return by_name[wanted]
    for name in columns if len(records) > 1 else ():
        values = [record.get(name) for record in records]
        are_names = all(value and isinstance(value, str) and as_number(value) is None for value in values)
        if are_names and len(set(values)) == len(values) and not _are_times(values[0]):
            return name
    raise InputError(f"No column seems to name the nodes. Pass --id with one of {names.listed(columns)}.")


def _are_times(value: object) -> bool:
    try:
        as_seconds(value)
    except InputError:
        return False
    return True
