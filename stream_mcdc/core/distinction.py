"""The test of whether two count tables are distinct groups, and the model of a table that it rests on.

A table gives a value of a feature the probability

    (count - discount + (strength + discount * distinct) * base) / (present + strength)

where `present` is the table's weight in that feature and `distinct` its number of different values. This
is a Pitman-Yor prior: a feature that is constant in a table is strict there, and one that keeps changing is
lenient. `base` follows the square root of the value's count in all the data, because a value that is new to
a table is more often a rare one than its share says.

Keeping two tables apart gains G, in log likelihood with each record left out of its own table. It costs H,
to say which record is in which. One column that separates them perfectly gains H, so G / H is the number of
columns that tell them apart, whatever the number of records. One column alone makes no groups, and among
many columns some always go together, so G must exceed H by H * price * sqrt(columns that vary). For a few
records that is little, and a few always resemble each other by chance. So G must also exceed H by `chance`
nats for each column that varies within the heavier table. A margin comes on top of the greater of the two.
"""

import math
from typing import Any

import numpy as np

from stream_mcdc.core.jit import inlined, kernel, uncounted
from stream_mcdc.core.special import log
from stream_mcdc.core.tables import MASS


def record_dtype(integers: str, floats: str, integer_type: str = "<i8") -> np.dtype[Any]:
    """A structured dtype from two lists of names."""
    pairs = [(name, integer_type) for name in integers.split()] + [(name, "<f8") for name in floats.split()]
    return np.dtype(pairs, align=True)


# `below` and `above` are a value's neighbours, each of which gets the share `spread` of its count.
# A muted value, such as a name in a message, is counted but is no evidence. `total` is its count in all data.
VALUE = record_dtype("feature below above is_muted", "spread total base", "<u4")
# Values of a feature that `is_apart` never share a table. `absent` is the code of a missing cell, if it has
# one. A numeric feature has bins from the code `first_bin` on, and a known range from `low` to `high`.
# `given_weight` is the user's, without the sharing among copies.
FEATURE = record_dtype(
    "is_apart is_text absent first_bin first_edge n_edges",
    "weight given_weight strength discount total base_total entropy low high "
    "present_one present_other distinct_one distinct_other distinct_both "  # from here on, work space
    "repeated squares heavier_squares",
)


@inlined
def discounted(count: float, feature: Any, unit: float) -> float:
    """`unit` is the weight of one record. A count that has faded below it loses the same share."""
    return count - feature.discount * min(count, unit)


@inlined
def base_of(total: float, unit: float) -> float:
    return math.sqrt(max(total / unit, 1.0)) if total > 0 else 0.0


@inlined
def _left_out(
    counts: tuple[float, float, float],
    mass: float,
    present: float,
    distinct: float,
    v: Any,
    value: Any,
    feature: Any,
    unit: float,
) -> float:
    """The log ratio to the base, summed over a table's cells of one value, each without its own record."""
    count, below, above = counts
    if count <= 0:
        return 0.0
    own = min(count, unit)
    others = discounted(count - own, feature, unit)
    if value.spread > 0:
        below = others if value.below == v else discounted(below, feature, unit)
        above = others if value.above == v else discounted(above, feature, unit)
        others += value.spread * (below + above - 2 * others)
    cells = max(present / mass, 1.0)  # of one record; a set or a text has several
    if present - own * cells <= 1e-9 * unit:
        return 0.0
    escape = feature.strength + feature.discount * (distinct - own + min(count - own, unit))
    ratio = others * feature.base_total / max(value.base, 1e-300) + escape
    return count * log(ratio / (present - own * cells + feature.strength))


@inlined
def _count_columns(features: np.ndarray, lighter: float, heavier: float) -> tuple[float, float]:
    """How many columns vary in both tables together, and how many within the heavier.

    Each counts by the chance that two records differ in it.
    """
    varying, noisy = 0.0, 0.0
    for feature in features:
        weight = min(feature.weight, 1.0)
        if feature.repeated > 0:
            cells = feature.repeated / (lighter + heavier)  # of one record; a set or a text has several
            agreement = max(cells, 1.0) * feature.squares / feature.repeated**2
            varying += weight * cells * min(1.0, 2 * (1 - agreement))
        if feature.present_other > 0:
            cells = feature.present_other / heavier
            agreement = max(cells, 1.0) * feature.heavier_squares / feature.present_other**2
            noisy += weight * min(cells, 1.0) * (1 - agreement)
    return varying, noisy


@kernel(**uncounted())
def distinction(
    one: np.ndarray,
    other: np.ndarray,
    values: np.ndarray,
    features: np.ndarray,
    unit: float,
    price: float,
    margin: float,
    chance: float,
) -> float:
    """By how many nats the gain of keeping two tables apart exceeds its cost.

    Only the values that either table has take any work. The result is infinite for tables that are kept
    apart. It is at most 0 if the lighter table's records are no more alike than the base expects: odd
    records differ from every cluster, but are no group.
    """
    if one[MASS] > other[MASS]:
        one, other = other, one
    for feature in features:
        feature.present_one = feature.present_other = feature.repeated = feature.squares = 0.0
        feature.heavier_squares = 0.0
        feature.distinct_one = feature.distinct_other = feature.distinct_both = 0.0
    for v in range(np.uint64(1), np.uint64(len(values))):
        x, y = one[v], other[v]
        if x + y > 0:
            feature = features[values[v].feature]
            if feature.is_apart and min(x, y) <= 0:
                return math.inf
            feature.present_one += x
            feature.present_other += y
            feature.distinct_one += min(x, unit)
            feature.distinct_other += min(y, unit)
            feature.distinct_both += min(x + y, unit)
            feature.heavier_squares += y * y
            if x + y > unit and not values[v].is_muted:
                feature.repeated += x + y
                feature.squares += (x + y) ** 2
    m, n = max(one[MASS], 1e-300), max(other[MASS], 1e-300)
    of_one, of_other, of_both = 0.0, 0.0, 0.0
    for v in range(np.uint64(1), np.uint64(len(values))):
        x, y = one[v], other[v]
        if x + y > 0 and not values[v].is_muted:
            value = values[v]
            f, low, high = features[value.feature], value.below, value.above
            if f.weight > 0 and not f.is_apart:
                first, second = (x, one[low], one[high]), (y, other[low], other[high])
                both = x + y, first[1] + second[1], first[2] + second[2]
                present = f.present_one + f.present_other
                of_one += f.weight * _left_out(first, m, f.present_one, f.distinct_one, v, value, f, unit)
                of_other += f.weight * _left_out(
                    second, n, f.present_other, f.distinct_other, v, value, f, unit
                )
                of_both += f.weight * _left_out(both, m + n, present, f.distinct_both, v, value, f, unit)
    varying, noisy = _count_columns(features, m, n)
    label_cost = (m * log(1 + n / m) + n * log(1 + m / n)) / unit
    extra = max(label_cost * price * math.sqrt(max(varying, 1.0)), chance * noisy)
    excess = (of_one + of_other - of_both) / unit - label_cost - extra - margin
    return excess if of_one >= 0 else min(excess, 0.0)
