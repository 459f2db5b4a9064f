"""What the user says about columns."""

import math
import numbers
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.encoding.nesting import parents
from stream_mcdc.encoding.quantities import as_floats, unit_of
from stream_mcdc.encoding.values import did_you_mean, plain, short
from stream_mcdc.errors import InputError

Names = Iterable[Hashable] | None
Edges = Mapping[Any, Sequence[Any]] | None
Orders = Mapping[Any, Sequence[Any] | None] | Names
Weights = Mapping[Any, float] | None

NAMING = (
    "ignore",
    "categorical",
    "numeric",
    "bins",
    "ordinal",
    "sets",
    "text",
    "keep_apart",
    "feature_weights",
)
COLUMN_SETTINGS = (*NAMING, "ignore_case")  # the arguments that both models take
MAX_EDGES = 1000
MAX_FEATURE_WEIGHT = 1000


class Settings(NamedTuple):
    ignore: frozenset[Hashable] = frozenset()
    categorical: frozenset[Hashable] = frozenset()
    numeric: frozenset[Hashable] = frozenset()
    bins: Mapping[Hashable, np.ndarray] = {}
    ordinal: Mapping[Hashable, tuple[Any, ...]] = {}  # an empty order: that of the numbers or the dtype
    sets: frozenset[Hashable] = frozenset()
    text: frozenset[Hashable] = frozenset()
    keep_apart: frozenset[Hashable] = frozenset()
    feature_weights: Mapping[Hashable, float] = {}
    ignore_case: bool = False
    whole_numbers_are_labels: bool = False  # for a table of level labels, which may have many
    is_ordered: bool = True  # False for methods that know no order: they need fewer, wider bins

    @classmethod
    def of(cls, model: Any) -> "Settings":
        """The checked column settings of anything that has them as attributes."""
        given = {name: getattr(model, name, None) for name in NAMING}
        orders = given["ordinal"]
        if not isinstance(orders, Mapping):
            orders = dict.fromkeys(_names("ordinal", orders))
        settings = cls(
            bins={name: _edges(name, edges) for name, edges in _pairs("bins", given, "edges")},
            ordinal={name: _order(name, order) for name, order in orders.items()},
            feature_weights={
                name: _weight(name, w) for name, w in _pairs("feature_weights", given, "weights")
            },
            ignore_case=bool(model.ignore_case),
        )._replace(
            ignore=_names("ignore", given["ignore"]),
            categorical=_names("categorical", given["categorical"]),
            numeric=_names("numeric", given["numeric"]),
            sets=_names("sets", given["sets"]),
            text=_names("text", given["text"]),
            keep_apart=_names("keep_apart", given["keep_apart"]),
        )
        settings._check_conflicts()
        return settings

    def _check_conflicts(self) -> None:
        kinds = {
            "categorical": self.categorical,
            "numeric": self.numeric.union(self.bins),
            "ordinal": frozenset(self.ordinal),
            "a set": self.sets,
            "text": self.text,
        }
        pairs = [*combinations(kinds, 2), *((each, "kept apart") for each in ("a set", "text", "ignored"))]
        kinds.update({"kept apart": self.keep_apart, "ignored": self.ignore})
        for one, other in pairs:
            if both := kinds[one] & kinds[other]:
                raise InputError(f"Column {short(min(both, key=str))} is declared both {one} and {other}.")

    @property
    def whole(self) -> frozenset[Hashable]:
        """The fields that a setting names. A dict in one of them is one value, and is not flattened."""
        return frozenset().union(*(getattr(self, setting) for setting in NAMING if setting != "ignore"))

    def check_names(self, names: Collection[Hashable]) -> None:
        """Refuse a setting for a column that the data does not have."""
        for setting in NAMING:
            for name in sorted(set(getattr(self, setting)).difference(names), key=str):
                if setting == "ignore" and (
                    not self.ignore.isdisjoint(parents(name)) or any(name in parents(each) for each in names)
                ):
                    continue
                hint = did_you_mean(name, names)
                raise InputError(f"{setting} names the column {short(name)}, which the data lacks.{hint}")


AUTOMATIC = Settings()
LEVEL_LABELS = Settings(whole_numbers_are_labels=True, is_ordered=False)


def _names(setting: str, given: Any) -> frozenset[Hashable]:
    if given is None:
        return frozenset()
    if isinstance(given, str | int):
        return frozenset([given])
    try:
        return frozenset(given)
    except TypeError:
        raise InputError(f"{setting} must be a list of column names, not {short(given)}.") from None


def _pairs(setting: str, given: Mapping[str, Any], what: str) -> Iterable[tuple[Hashable, Any]]:
    if not isinstance(given[setting], Mapping | None):
        raise InputError(f"{setting} must map column names to their {what}, not be {short(given[setting])}.")
    return (given[setting] or {}).items()


def _edges(name: Hashable, given: Any) -> np.ndarray:
    try:
        marks = [] if isinstance(given, str) else [plain(edge, name) for edge in given]
    except TypeError:
        marks = []
    edges = as_floats(marks, (unit_of(marks[0]) if marks else None) or "number")
    if not 0 < len(edges) <= MAX_EDGES or not np.isfinite(edges).all():
        raise InputError(f"The bins of {short(name)} must be a list of 1 to {MAX_EDGES:,} finite numbers.")
    if (np.diff(edges) <= 0).any():
        raise InputError(f"The bin edges of {short(name)} must rise: {short(given)}.")
    return edges


def _order(name: Hashable, given: Any) -> tuple[Any, ...]:
    if given is None:
        return ()
    if isinstance(given, str | set | frozenset) or not isinstance(given, Iterable):
        raise InputError(f"The order of {short(name)} must list its values from low to high: {short(given)}.")
    order = tuple(plain(value, name) for value in given)
    if len(set(order)) < len(order):
        raise InputError(f"The order of {short(name)} lists a value twice: {short(given)}.")
    return order


def _weight(name: Hashable, given: Any) -> float:
    weight = float(given) if isinstance(given, numbers.Real) else math.nan
    if not 0 <= weight <= MAX_FEATURE_WEIGHT:
        raise InputError(
            f"The weight of {short(name)} must be from 0 to {MAX_FEATURE_WEIGHT:,}, not {short(given)}."
        )
    return weight
