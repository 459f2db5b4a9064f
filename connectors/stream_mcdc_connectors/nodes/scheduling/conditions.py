"""What a selected node must have: conditions such as gpu_model~a100 and memory_gib>=500."""

import math
import operator
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from stream_mcdc.encoding.values import did_you_mean, listed, short
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files import names
from stream_mcdc_connectors.nodes.reports import FREE, Record, as_number, as_text, exact

Where = str | Iterable[str] | Mapping[str, Any]

_CONDITION = re.compile(r"\s*(.+?)\s*(!=|!~|>=|<=|==|=|~|>|<)\s*(.*?)\s*", re.DOTALL)
_ORDERS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}


class Condition(NamedTuple):
    field: str
    sign: str
    wanted: str

    def __str__(self) -> str:
        return "".join(self)

    def holds(self, record: Record) -> bool:
        """A list meets a condition if one of its entries does; a missing field meets only != and !~."""
        return any(map(self._accepts, self._items(record))) != self.sign.startswith("!")

    def is_free(self, record: Record) -> bool:
        """Whether a lower bound on CPUs, memory or GPUs also holds of what the scheduler can give out."""
        free = as_number(record.get(FREE.get(self.field, "")))
        if free is None or self.sign not in (">=", ">"):
            return True
        # Kubernetes keeps back a part of one CPU, which jobs can still use.
        return self._accepts(math.ceil(free) if self.field == "cpus" else free)

    def _items(self, record: Record) -> tuple[Any, ...]:
        """A size is compared by its exact value, and is also equal to its rounded one."""
        value = record.get(self.field, ())
        if isinstance(value, tuple):
            return value
        size = exact(self.field, value, record)
        return (size,) if self.sign in _ORDERS or size == value else (value, size)

    def _accepts(self, item: Any) -> bool:
        if self.sign.endswith("~"):
            return self.wanted.casefold() in as_text(item).casefold()
        number, limit = as_number(item), as_number(self.wanted)
        if number is not None and limit is not None:
            return bool(_ORDERS.get(self.sign, operator.eq)(number, limit))
        return self.sign not in _ORDERS and as_text(item).casefold() == self.wanted.casefold()

    def why_unmet(self, records: Sequence[Record]) -> str:
        """For a condition that no node meets: what the nodes have instead."""
        items = [item for record in records for item in self._items(record)]
        numbers = [number for number in map(as_number, items) if number is not None]
        if self.sign in _ORDERS and numbers:
            return f"It ranges from {min(numbers):.7g} to {max(numbers):.7g}."
        texts = [text for text, _ in Counter(map(as_text, items)).most_common()]
        wanted = self.wanted.casefold()
        if self.sign == "=" and any(wanted in text.casefold() for text in texts):
            hint = f" To match a part of a value, write {self._replace(sign='~')}."
        else:
            hint = did_you_mean(self.wanted, texts) if self.sign == "=" else ""
        return f"Its values are {listed(texts, 12) or 'all empty'}.{hint}"


def parse(where: Where, fields: Collection[str]) -> list[Condition]:
    """The conditions, each on one of `fields`. A mapping asks for equal values."""
    if isinstance(where, Mapping):
        typed = [Condition(str(field), "=", as_text(value)) for field, value in where.items()]
    else:
        typed = [_parse_one(text) for text in ([where] if isinstance(where, str) else where)]
    return [condition._replace(field=_field(condition.field, fields)) for condition in typed]


def _parse_one(text: str) -> Condition:
    found = _CONDITION.fullmatch(text) if isinstance(text, str) else None
    if not (found and found[3]):
        raise InputError(
            f"{short(text)} is not a condition. Write FIELD=VALUE, FIELD~PART or FIELD>=NUMBER, "
            "and quote it for the shell."
        )
    condition = Condition(found[1], found[2].replace("==", "="), found[3])
    if condition.sign in _ORDERS and as_number(condition.wanted) is None:
        raise InputError(f"{condition.sign} in {short(text)} needs a plain number, in the field's own unit.")
    return condition


def _field(typed: str, fields: Collection[str]) -> str:
    found = names.matching(typed, fields)
    # sinfo's columns are there under their titles too, and CPUS is no other field than cpus.
    if not found or len(set(map(names.fold, found))) > 1:
        raise InputError(names.no_such_column(typed, fields))
    return max(found)
