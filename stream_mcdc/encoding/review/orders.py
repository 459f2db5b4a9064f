"""Whether the order of a column means anything, judged by how its values go with the other columns."""

import numpy as np

from stream_mcdc.core.dependence import SIGNIFICANT, Pairs
from stream_mcdc.encoding.codebook import Feature
from stream_mcdc.encoding.schema import Kind
from stream_mcdc.encoding.values import as_numbers

_CODE_RATIO = 0.75  # it is about 1 for codes, and at most 0.5 for a steady trend
_MEAN_RATIO = 0.65  # the mean over several columns is less noisy
_TREND_RATIO, _TREND_VALUES = 0.4, 7  # so steady a trend over so many values is no chance
_LEAST_TIES, _TIE_SHARE = 10, 0.1  # ranks have under a tenth of the ties that chance gives, if that is many
_FITTING_STEPS = 20
_ENOUGH_CODES = 20  # columns, after which a wide table's others are not tested


class OrderTest:
    """Numbers are codes if neighbouring ones go with other columns as differently as any two do.

    Codes can look ordered by chance, so if the tested columns are codes on average, all are that
    show no clear trend. A declared order, such as that of a Polars Enum, is judged on its own evidence.
    """

    def __init__(self) -> None:
        self.ratios: dict[int, float] = {}  # by feature, where the data decides
        self.false_orders: list[int] = []  # the features whose declared order the data contradicts

    def are_all(self, at_least: int) -> bool:
        return len(self.ratios) >= at_least and sum(self.ratios.values()) > _MEAN_RATIO * len(self.ratios)

    def run(self, pairs: Pairs, features: list[Feature], difference: np.ndarray) -> None:
        if sum(map(_may_be_rank, features)) > 1:
            difference = _allowing_for_ranks(pairs, features, difference)
        for j, feature in enumerate(features):
            is_open = feature.may_be_codes and (feature.edges is not None or not self.are_all(_ENOUGH_CODES))
            if is_open and (ratio := _order_ratio(pairs, j, feature, difference)) is not None:
                self.ratios[feature.index] = ratio
            is_declared = feature.type.is_declared and feature.type.kind is Kind.ORDERED
            if is_declared and (_order_ratio(pairs, j, feature, difference) or 0) > _CODE_RATIO:
                self.false_orders.append(feature.index)

    def apply(self, features: list[Feature]) -> None:
        are_all = self.are_all(3)
        for feature in features:
            is_exact, ratio = feature.edges is None, self.ratios.get(feature.index)
            is_trend = ratio is not None and ratio < _TREND_RATIO and len(feature.ranked) >= _TREND_VALUES
            if (ratio or 0) > _CODE_RATIO or (are_all and feature.may_be_codes and is_exact and not is_trend):
                kind, why = (
                    (Kind.CATEGORY, "it holds codes") if is_exact else (Kind.NUMBER, "its bins have no order")
                )
                reason = f"{why}: neighbouring numbers are no more alike than others"
                feature.ranked, feature.type = [], feature.type._replace(kind=kind, reason=reason)


def _may_be_rank(feature: Feature) -> bool:
    return feature.may_be_codes or feature.type.kind is Kind.ORDERED


def _allowing_for_ranks(pairs: Pairs, features: list[Feature], difference: np.ndarray) -> np.ndarray:
    """The excess over independence, given that two columns of a ranking never hold the same number.

    That rule alone sets each rank apart from its neighbours. So for such pairs of columns the expected
    counts are fitted anew without those cells (quasi-independence, by iterative proportional fitting).
    """
    number_of = {code: key for f in features if _may_be_rank(f) for key, code in f.codes.items()}
    numbers = as_numbers([number_of.get(code) for code in pairs.codes.tolist()])
    is_same, expected = numbers[:, None] == numbers, pairs.together - difference
    by_chance = pairs.summed(expected * is_same)
    never = (by_chance >= _LEAST_TIES) & (pairs.summed(pairs.together * is_same) <= _TIE_SHARE * by_chance)
    if not never.any():
        return difference
    owner = np.repeat(np.arange(len(features)), np.diff(pairs.starts))
    is_ranking = never[np.ix_(owner, owner)]
    observed, fitted = (each * ~(is_ranking & is_same) for each in (pairs.together, expected))
    margins = np.add.reduceat(observed, pairs.starts[:-1], axis=1)
    for _ in range(_FITTING_STEPS):  # the transpose lets rows and columns take turns
        scale = margins / np.maximum(np.add.reduceat(fitted, pairs.starts[:-1], axis=1), 1e-300)
        fitted = (fitted * scale[:, owner]).T
    return np.where(is_ranking, observed - fitted, difference)


def _order_ratio(pairs: Pairs, j: int, feature: Feature, difference: np.ndarray) -> float | None:
    """How far neighbouring values differ, over how far any two do. None if no values clearly differ."""
    counts, own = np.diag(pairs.together), slice(*pairs.starts[j : j + 2])
    place = dict(zip(pairs.codes[own].tolist(), range(own.start, own.stop), strict=True))
    ranked = [place[code] for code in feature.ranked if code in place]
    if len(ranked) < 3:
        return None
    n, freedom = counts[ranked], len(counts) - len(place) - len(pairs.features) + 1
    profiles = difference[ranked] * np.sqrt(n.sum() / counts) / n[:, None]
    profiles[:, own] = 0
    products = profiles @ profiles.T
    size = np.outer(n, n) / np.add.outer(n, n)
    # Pearson's statistic for telling each two values apart, less what chance gives.
    gain = size * (np.add.outer(np.diag(products), np.diag(products)) - 2 * products) - freedom
    all_gains, all_sizes = gain.sum() - gain.trace(), size.sum() - size.trace()
    if all_gains / (len(n) * (len(n) - 1)) <= SIGNIFICANT * np.sqrt(2 * freedom / (len(n) - 1)):
        return None
    return float(gain.trace(1) / size.trace(1) * all_sizes / all_gains)
