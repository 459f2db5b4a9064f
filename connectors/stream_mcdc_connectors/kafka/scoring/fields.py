"""Which fields of a record the model sees, and under which spelling."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from stream_mcdc.encoding.nesting import is_under
from stream_mcdc.encoding.values import did_you_mean
from stream_mcdc_connectors.files.names import matching
from stream_mcdc_connectors.kafka.decoding.columns import Columns, Record
from stream_mcdc_connectors.kafka.logs import warn

# Field names may never repeat, so only some of their combinations are remembered.
_MAX_REMEMBERED = 1024
_RECORDS_BEFORE_WARNING = 1000

Names = tuple[Any, ...]


class _Choice(NamedTuple):
    fields: list[str]
    ignore: list[str]
    exact: bool
    wildcards: bool
    kept: str | None


def _holders(records: Sequence[Record]) -> Iterable[dict[str, Any]]:
    """The dicts that are keyed by field name: each record, or the one dict of columns."""
    return [records.cells] if isinstance(records, Columns) else records


class Selection:
    """Keeps `fields` (all, if there are none) but for `ignore`, and always `kept`.

    A name covers what is nested in it. Unless names are `exact`, one that a record lacks matches in any case.
    With `wildcards`, * stands for any text.
    """

    def __init__(
        self,
        fields: Sequence[str] = (),
        ignore: Sequence[str] = (),
        *,
        exact: bool = False,
        wildcards: bool = True,
        kept: str | None = None,
    ) -> None:
        self._choice = _Choice(list(fields), list(ignore), exact, wildcards, kept)
        self._unwanted = lru_cache(_MAX_REMEMBERED)(self._find_unwanted)
        self._unmatched = {*fields, *ignore}
        self._seen: set[str] = set()
        self._n_records = 0

    def __call__(self, records: Sequence[Record]) -> None:
        """Take the unwanted fields out of the records."""
        if not (self._choice.fields or self._choice.ignore):
            return
        for holder in _holders(records):
            for name in self._unwanted(tuple(holder)):
                del holder[name]
        self._n_records += len(records)
        if self._n_records >= _RECORDS_BEFORE_WARNING:
            self.warn_of_unmatched()

    def same_as(self, other: "Selection") -> bool:
        return self._choice == other._choice

    def _find_unwanted(self, names: Names) -> set[str]:
        fields, ignore, kept = self._choice.fields, self._choice.ignore, self._choice.kept
        if len(self._seen) < _MAX_REMEMBERED:
            self._seen.update(names)
        unwanted = self._covered(ignore, names) | (
            set(names) - self._covered(fields, names) if fields else set()
        )
        return {name for name in unwanted if kept is None or name.casefold() != kept.casefold()}

    def _covered(self, given: list[str], names: Names) -> set[str]:
        covered = set()
        for each in given:
            found = [name for name in names if is_under(name, each)]
            if not (found or self._choice.exact):
                found = [name for name in names if is_under(name.casefold(), each.casefold())]
            if not found and self._choice.wildcards and "*" in each:
                found = matching(each, names)
            if found:
                self._unmatched.discard(each)
            covered.update(found)
        return covered

    def warn_of_unmatched(self) -> None:
        """Point out, once, the names that no record has had: most likely they are mistyped."""
        while self._n_records and self._unmatched:
            name = self._unmatched.pop()
            hint = did_you_mean(name, sorted(self._seen))
            warn("field_not_seen", f"No record so far has the field {name!r}.{hint}", field=name)


class Spelling:
    """Renames a field that differs from one of the model's `columns` only in case."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns, self._by_folded = set(columns), {name.casefold(): name for name in columns}
        self._renames = lru_cache(_MAX_REMEMBERED)(self._find_renames)

    def __call__(self, records: Sequence[Record]) -> None:
        for holder in _holders(records) if self._columns else ():
            for new, old in self._renames(tuple(holder)).items():
                holder[new] = holder.pop(old)

    def _find_renames(self, names: Names) -> dict[str, str]:
        others = (name for name in names if isinstance(name, str) and name not in self._columns)
        found = {self._by_folded.get(name.casefold()): name for name in others}
        return {new: old for new, old in found.items() if new is not None and new not in names}
