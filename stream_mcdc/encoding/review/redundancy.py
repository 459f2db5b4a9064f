"""What only a sample of whole rows can tell of the columns: which repeat each other, and which are codes."""

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from stream_mcdc.core.dependence import SIGNIFICANT, Pairs, excess, windows
from stream_mcdc.core.tables import Rows, total_table
from stream_mcdc.encoding.codebook import Codebook, Feature
from stream_mcdc.encoding.review.orders import OrderTest
from stream_mcdc.encoding.schema import Kind
from stream_mcdc.encoding.values import key_of, short

_BOTH_PRESENT = 0.98  # of the rows that have a column or its source have both
_PREFIX: Any = re.compile(r"(.*?[_=:.])?")
_LEAST_ROWS_A_VALUE = 4
_MOST_COPIES = 5  # columns, with their source


def review_columns(book: Codebook, sample: Rows, given: Mapping[Hashable, float]) -> list[int]:
    """Set each feature's weight, and take the order from whole numbers that prove to be codes.

    `given` are the user's weights, which stand as they are. Returns the features whose declared order the
    data contradicts. Those keep it for display, but their neighbouring values should not support each other.
    """
    features, names = list(book.features.values()), list(book.features)
    for feature in features:
        feature.weight, feature.weight_reason = 1.0, ""
    single = np.array([f.index for f in features if not f.type.kind.has_items], np.int64)
    totals = total_table(sample, len(book.values))
    order_test = OrderTest()
    for pairs in windows(sample, book.feature_of, totals, single):
        own = [features[r] for r in pairs.features]
        difference, expected = excess(pairs)
        order_test.run(pairs, own, difference)
        blocks = list(_one_hot_blocks(pairs, book, names))
        _weigh_copies(pairs, own, [names[r] for r in pairs.features], difference, expected, blocks)
        for block in blocks:
            weight = _one_hot_weight(np.array([_share_of_ones(pairs, book, j) for j in block]))
            for j in block:
                own[j].weight, own[j].weight_reason = weight, f"one of {len(block)} one-hot columns"
    for feature in features:
        if feature.type.kind is Kind.PRESENCE:  # two in all, the least that makes a cluster
            feature.weight = min(1.0, 2 * feature.weight)
    order_test.apply(features)
    for name, weight in given.items():
        if name in book.features:
            book.features[name].weight, book.features[name].weight_reason = weight, ""
    return order_test.false_orders


def _entropies(pairs: Pairs) -> np.ndarray:
    counts = np.diag(pairs.together)
    totals = np.add.reduceat(counts, pairs.starts[:-1])
    return np.log(totals) - np.add.reduceat(counts * np.log(counts), pairs.starts[:-1]) / totals


def _weigh_copies(
    pairs: Pairs,
    features: list[Feature],
    names: list[Hashable],
    difference: np.ndarray,
    expected: np.ndarray,
    blocks: list[list[int]],
) -> None:
    """A column and those derived from it share a weight of 1, so that they gain no more than one does."""
    sizes, entropy = np.diff(pairs.starts), _entropies(pairs)
    n_both = pairs.summed(pairs.together)
    pearson = pairs.summed(np.divide(difference**2, expected, np.zeros_like(expected), where=expected > 0))
    freedom = np.outer(sizes - 1, sizes - 1)
    related = pearson > freedom + SIGNIFICANT * (np.sqrt(2 * freedom) + 1)
    # [a, b]: b is a function of a if it has as many different pairs with a as a has values...
    cells = pairs.summed((pairs.together > 0).astype(float))
    is_binned = np.array([each.edges is not None for each in features])
    # ...or, where bins blur that, if the two cut one line: each cut of b then adds at most one pair.
    derived = cells <= sizes[:, None] + np.outer(is_binned, sizes - 1)
    derived &= pearson >= 0.5 * n_both * (np.minimum.outer(sizes, sizes) - 1)
    derived &= (
        related
        & (n_both >= _BOTH_PRESENT * np.maximum.outer(np.diag(n_both), np.diag(n_both)))
        & (n_both >= _LEAST_ROWS_A_VALUE * sizes[:, None])
    )
    for block in blocks:
        related[np.ix_(block, block)] = derived[np.ix_(block, block)] = False
    np.fill_diagonal(related, False)
    source = np.full(len(features), -1)
    for a in np.argsort(-entropy, kind="stable"):
        if source[a] < 0:
            source[derived[a] & (source < 0)] = source[a] = a
    is_source = source == np.arange(len(source))
    is_nested = derived & ~derived.T & (related & is_source).any(axis=1)[:, None]
    if 3 * is_nested.any(axis=0).sum() >= len(source):
        return
    for a in np.flatnonzero(np.bincount(source) > 1):
        family, others = source == a, is_source & (source != a)
        n_rivals = related[np.ix_(others, others)].any(axis=1).sum()
        if _are_the_structure(int(family.sum()), int(others.sum()), int(n_rivals)):
            continue
        for j in np.flatnonzero(family):
            features[j].weight = float(entropy[j] / entropy[family].sum())
            features[j].weight_reason = (
                "other columns follow from it" if j == a else f"it follows from {short(names[a])}"
            )


def _are_the_structure(n_family: int, n_others: int, n_related: int) -> bool:
    """Columns that agree exactly may be no copies, but the traits of a few kinds, as in an inventory.

    They are taken for that if they are many, or more than the other columns, and far more than those of
    the others that show any structure of their own.
    """
    return n_family > min(n_others, _MOST_COPIES) and n_family > 2 * n_related


def _one_of(pairs: Pairs, book: Codebook, j: int) -> int:
    """The place of the value 1 if the feature has just the values 0 and 1, and otherwise -1."""
    start, stop = pairs.starts[j : j + 2]
    keys = [key_of(book.values[code], False) for code in pairs.codes[start : min(stop, start + 3)]]
    return int(start) + keys.index(1) if keys in ([0, 1], [1, 0]) else -1


def _share_of_ones(pairs: Pairs, book: Codebook, j: int) -> float:
    counts = np.diag(pairs.together)
    return float(counts[_one_of(pairs, book, j)] / counts[slice(*pairs.starts[j : j + 2])].sum())


def _one_hot_blocks(pairs: Pairs, book: Codebook, names: list[Hashable]) -> Iterator[list[int]]:
    """Runs of 0/1 columns of which no row has two. Either each row has one, or their names begin alike."""
    ones = [_one_of(pairs, book, j) for j in range(len(pairs.features))]
    start = 0
    while start < len(ones):
        stop = start
        while stop < len(ones) and ones[stop] >= 0 and not pairs.together[ones[stop], ones[start:stop]].any():
            stop += 1
        block = list(range(start, stop))
        prefixes = {_PREFIX.match(str(names[pairs.features[j]]))[0] for j in block}
        is_whole = sum(_share_of_ones(pairs, book, j) for j in block) > 1 - 1e-9
        if len(block) > 1 and (is_whole or (len(prefixes) == 1 and all(prefixes))):
            yield block
        start = max(stop, start + 1)


def _one_hot_weight(shares: np.ndarray) -> float:
    """The largest weight at which splitting off one value, or all of them, gains no more than it costs."""

    def entropy(p: np.ndarray) -> np.ndarray:
        p = np.clip(p, 1e-12, 1 - 1e-12)
        return -p * np.log(p) - (1 - p) * np.log1p(-p)

    values = np.r_[shares, max(1 - shares.sum(), 1e-12)]
    without = shares / (1 - values[:, None]) * (1 - np.eye(len(values), len(shares)))
    gains = entropy(shares).sum() - (1 - values) * entropy(without).sum(axis=1)
    of_one = (entropy(values) / gains)[values > 1e-9].min()
    return float(min(of_one, -(values @ np.log(values)) / entropy(shares).sum()))
