"""Telling fixed facts, which nodes are grouped by exactly, from readings, which a model clusters.

A field's name decides where it can. Otherwise its values do: twins, which are equal in the other facts,
mostly agree in a fact, and differ in a reading.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from itertools import pairwise
from typing import Any, Literal

from stream_mcdc_connectors.nodes.fields import Fields
from stream_mcdc_connectors.nodes.reports import EXACT, SOURCE, Record, as_number, comparable
from stream_mcdc_connectors.nodes.vocabulary import COUNTS, HARDWARE, SIZES, Meaning, is_version, meaning_of

# A version splits no group, or every upgrade would relabel nodes, but a selection prefers equal ones.
Role = Literal["fact", "reading", "version", "tag"]

MAX_SURVEYED = 4096
# A tag that has changed this often becomes a reading, as does a fact that keeps taking new values.
MAX_VARIATIONS = 8
# A text field is an identifier if it has at least this many values, and nearly one for each node.
_MIN_NAMES, _UNIQUE_SHARE = 13, 0.95
# A fact may split each set of twins in about two. A field that splits them further is a tag or a reading.
_MIN_AGREEMENT, _MAX_SPLITS = 0.4, 2.5
# Two reports of one size differ by less than this, and two readings seldom do.
_SAME = 0.003
_NEAR = 0.04
# Twins that are spread over more sizes than this report what is in use, not what is installed.
_MAX_WHOLE_SIZES, _MAX_SIZES = 16, 4
_REFERENCES = 8
_SURE_COUNTS = ("cpus", "gpu_count")


def by_name(name: str, value: Any, fields: Fields, is_k_given: bool) -> Role | None:
    """The role of a field that needs no look at other nodes."""
    if name in fields.kept_apart:
        return "fact"
    meaning = meaning_of(name)
    if is_k_given or name in fields.readings:
        return "reading"
    if name in fields.categorical:
        return "fact"
    if meaning is Meaning.READING:
        return "reading"
    if meaning in COUNTS | SIZES and as_number(value) is not None:
        return "fact" if name in _SURE_COUNTS else None
    return "fact" if meaning in HARDWARE else "version" if is_version(name) else None


def at_first_sight(name: str, value: Any, tags: Record, fields: Fields, is_k_given: bool) -> Role:
    """The role of a new field until the next survey."""
    is_fact = meaning_of(name) in HARDWARE or _is_resource(name, tags)
    return by_name(name, value, fields, is_k_given) or ("fact" if is_fact else "tag")


def _is_resource(name: str, tags: Record) -> bool:
    """Whether a field is an extended resource of Kubernetes."""
    return "/" in name and tags.get(SOURCE) == "kubernetes"


def survey(
    features: Sequence[Record],
    tags: Sequence[Record],
    fields: Fields,
    varying: Collection[str],
    is_k_given: bool,
) -> dict[str, Role]:
    """Each field's role, from the latest report of each node. `varying` were seen to change on nodes."""
    examples: Record = {}
    for record in features:
        examples |= record
    installed = {name.removeprefix(EXACT) for record in tags for name in record if name.startswith(EXACT)}
    for record, its_tags in zip(features, tags, strict=True):
        installed.update(name for name in record if _is_resource(name, its_tags))
    sample = features[:: math.ceil(len(features) / MAX_SURVEYED) or 1]
    columns = {name: [record.get(name) for record in sample] for name in examples}
    roles: dict[str, Role] = {}
    for name, column in columns.items():
        role = by_name(name, examples[name], fields, is_k_given)
        if role != "fact" and not fields.is_declared(name) and _are_names(column):
            roles[name] = "tag"
        elif role or name in installed:  # A scheduler reports what is installed.
            roles[name] = role or "fact"
        elif name in varying:
            roles[name] = "reading"
        elif meaning_of(name) is Meaning.EQUIPMENT and not _is_numeric(column):
            roles[name] = "fact"

    def open_fields(meanings: Collection[Meaning]) -> list[str]:
        return [name for name in columns if name not in roles and meaning_of(name) in meanings]

    def twins() -> list[int]:
        facts = [_keys(name, columns[name], fields) for name, role in roles.items() if role == "fact"]
        return _numbered(list(zip(*facts, strict=True))) if facts else [0] * len(sample)

    for name in open_fields(COUNTS):
        roles[name] = "fact" if _are_counts(columns[name]) else "reading"
    for name in open_fields(SIZES):
        roles[name] = "fact" if _are_sizes(columns[name], twins()) else "reading"
    keys = {name: _keys(name, columns[name], fields) for name in open_fields(list(Meaning))}
    rest = sorted(keys, key=lambda name: (max(keys[name]), name))
    sets, has_hardware = twins(), "fact" in roles.values()
    for name in rest:
        # If no column name shows hardware, a fact is a column that another column predicts.
        others = [] if has_hardware else [keys[other] for other in rest[:_REFERENCES] if other != name]
        if _is_fact(keys[name], columns[name], [sets, *others]):
            roles[name], sets = "fact", _numbered(list(zip(sets, keys[name], strict=True)))
        else:
            roles[name] = "reading" if _is_numeric(columns[name]) else "tag"
    if "fact" not in roles.values():  # If nothing else is a fact, the text columns are.
        roles |= {
            name: "fact"
            for name in columns
            if roles[name] == "version" or (name in rest and roles[name] == "tag")
        }
    return {name: roles[name] for name in columns}


def _numbered(values: Sequence[Hashable]) -> list[int]:
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(value, len(numbers)) for value in values]


def _numbers(column: Sequence[Any]) -> list[float]:
    return [number for number in map(as_number, column) if number is not None]


def _is_numeric(column: Sequence[Any]) -> bool:
    return 2 * len(_numbers(column)) > len(column) - column.count(None)


def _keys(name: str, column: Sequence[Any], fields: Fields) -> list[int]:
    """A number for each value, the same for those that are all but equal."""
    distinct = list(dict.fromkeys(column))
    key_of = {value: comparable(value) for value in distinct}
    if meaning_of(name) is Meaning.FEATURE_LIST:
        key_of |= {value: fields.hardware_in(name, value) for value in distinct if isinstance(value, tuple)}
    width = _NEAR if meaning_of(name) in SIZES else _SAME
    numbers = {value: number for value in distinct if (number := as_number(value)) is not None}
    start = -math.inf
    for value in sorted(numbers, key=numbers.__getitem__):
        if numbers[value] - start > width * abs(numbers[value]):
            start = numbers[value]
        key_of[value] = start
    return _numbered([key_of[value] for value in column])


def _are_names(column: Sequence[Any]) -> bool:
    present = [value for value in column if value is not None]
    is_unique = len(set(present)) >= max(_MIN_NAMES, _UNIQUE_SHARE * len(present))
    return is_unique and not _numbers(present) and not isinstance(present[0], tuple)


def _are_counts(column: Sequence[Any]) -> bool:
    """A column called cpu can hold a percentage. Machines seldom have a large odd number of anything."""
    numbers = set(_numbers(column))
    odd = [number for number in numbers if number % 1 or (number > 8 and number % 2)]
    return len(odd) < max(3, len(numbers) / 4)


def _are_sizes(column: Sequence[Any], twins: Sequence[int]) -> bool:
    """Installed sizes have only a few distinct values, each within a few percent."""
    among: dict[int, list[float]] = defaultdict(list)
    for twin, number in zip(twins, map(as_number, column), strict=True):
        if number is not None and number > 0:
            among[twin].append(number)
    n_scattered = 0
    for numbers in map(sorted, among.values()):
        most = _MAX_WHOLE_SIZES if all(number.is_integer() for number in numbers) else _MAX_SIZES
        if len({math.floor(math.log(number, 1 + _NEAR)) for number in numbers}) > most:
            cuts = [at for at, (low, high) in enumerate(pairwise(numbers), 1) if high > low * (1 + _NEAR)]
            for start, end in pairwise([0, *cuts, len(numbers)]):
                is_bunch = end - start > 1 and numbers[end - 1] <= numbers[start] * (1 + _NEAR)
                n_scattered += 0 if is_bunch else end - start
    return 2 * n_scattered <= sum(map(len, among.values()))


def _is_fact(keys: Sequence[int], column: Sequence[Any], references: Sequence[Sequence[int]]) -> bool:
    has_twins = False
    for twins in references:
        sizes = Counter(twins)
        splits = Counter(pair for pair in zip(twins, keys, strict=True) if sizes[pair[0]] > 1)
        if not splits:
            continue
        has_twins = True
        # The chance that a node and one of its twins have the same value
        agreement = sum(n * (n - 1) / (sizes[twin] - 1) for (twin, _), n in splits.items()) / splits.total()
        if agreement >= _MIN_AGREEMENT and len(splits) <= _MAX_SPLITS * len({twin for twin, _ in splits}):
            return True
    return not has_twins and not _is_numeric(column)
