"""Keeping the codebook bounded and current: which values and fields stay, and under which codes."""

from collections.abc import Container, Hashable

import numpy as np

from stream_mcdc.core.tables import MASS, MISSING
from stream_mcdc.encoding.codebook import Codebook, Feature
from stream_mcdc.encoding.schema import Kind
from stream_mcdc.limits import MAX_CODES, MAX_ITEMS, MAX_VALUES
from stream_mcdc.online.columns.kinds import Types
from stream_mcdc.online.state.model import StreamState, is_hashed
from stream_mcdc.online.state.recoding import Recoding
from stream_mcdc.online.state.views import numbers_of, value_codes

USUAL_FEATURES = 1024  # the fields that are kept, or twice as many as a usual record has
_FADED = 0.05  # of one record's weight
_WORTH_SWEEPING = 0.1  # of the codes


def worth_keeping(state: StreamState, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Marks the codes and features that stay: not what has faded, nor the lightest beyond a limit."""
    book, apart = state.book, state.config.columns.keep_apart
    feature_of, is_loose, totals = book.feature_of, np.ones(len(totals), bool), totals.copy()
    is_loose[MISSING] = False
    for feature in book.features.values():
        if feature.edges is not None:
            is_loose[feature.bin_codes] = False
        elif feature.type.order or is_hashed(feature):
            is_loose[list(feature.codes.values()) if is_hashed(feature) else feature.ranked] = False
        if feature.absent:
            is_loose[feature.absent], totals[feature.absent] = False, 0.0
    is_muted = state.arrays.values["is_muted"][: len(totals)] > 0  # old names show where new ones stand
    drop = is_loose & (totals < _FADED) & ~is_muted
    if drop.sum() < _WORTH_SWEEPING * len(totals):
        drop[:] = False
    sizes = np.bincount(feature_of[is_loose], minlength=len(book.features)).tolist()
    for name, feature in book.features.items():
        limit = MAX_ITEMS if feature.type.kind.has_items else MAX_VALUES
        if sizes[feature.index] > limit * 1.25 and name not in apart:
            drop |= _beyond(totals, is_loose & (feature_of == feature.index), limit)
    if len(totals) > 0.75 * MAX_CODES:
        drop |= _beyond(totals, is_loose & ~drop, MAX_CODES // 2)
    present = np.bincount(feature_of[1:], totals[1:], len(book.features))
    is_free = np.array([name not in apart for name in book.features], bool)
    gone = is_free & (present < _FADED)
    if len(gone) > USUAL_FEATURES:
        gone |= _beyond(present, is_free & ~gone, max(USUAL_FEATURES, 2 * int(present.sum() / totals[MASS])))
    return ~drop, ~gone


def _beyond(weights: np.ndarray, among: np.ndarray, limit: int) -> np.ndarray:
    """Marks the lightest of `among` that exceed the limit; of equals, the oldest."""
    index, marked = np.flatnonzero(among), np.zeros(len(weights), bool)
    marked[index[np.argsort(weights[index], kind="stable")[: max(len(index) - limit, 0)]]] = True
    return marked


def rank(book: Codebook, feature: Feature) -> None:
    """Put a feature's codes in the order of its numbers, if its kind has one that is not declared."""
    if not feature.type.order:
        is_ordered = feature.edges is not None or feature.type.kind is Kind.ORDERED
        codes, numbers = numbers_of(book, feature, feature.type.unit) if is_ordered else (np.arange(0),) * 2
        feature.ranked = codes[np.argsort(numbers, kind="stable")].tolist()


def retype(state: StreamState, types: Types) -> None:
    """For new types under which all values keep their codes."""
    for name, type_ in types.items():
        state.book.features[name].type = type_
        rank(state.book, state.book.features[name])
    state.describe_features()


def recode(
    state: StreamState,
    types: Types,
    edges: dict[Hashable, np.ndarray],
    hashed: Container[Hashable],
    absences: Container[Hashable],
    keep: np.ndarray,
    kept_features: np.ndarray,
) -> None:
    """Move to a codebook with these new types and bins, in which just the fields `absences` can be absent."""
    old, items = state.book, [name for name, type_ in types.items() if type_.kind is Kind.ITEM]
    kept_features[[old.features[name].index for name in items]] = False
    keep = keep & kept_features[old.feature_of] if len(kept_features) else keep
    texts = {name for name, type_ in types.items() if type_.kind is Kind.TEXT}
    for name, feature in old.features.items():
        if name in hashed or name in texts:
            keep[old.feature_of == feature.index] = False
        elif name in edges:
            numbers = numbers_of(old, feature, types.get(name, feature.type).unit)[0]
            keep[numbers if feature.edges is None else feature.bin_codes] = False
        keep[feature.absent] = False
    keep[MISSING] = True
    book, new_code = old.select(keep, kept_features), np.where(keep, np.cumsum(keep) - 1, MISSING)
    recoding = Recoding(state, book)
    recoding.keep(np.arange(len(keep)), new_code)
    for name, feature in book.features.items():
        feature.type, feature.absent = types.get(name, feature.type), MISSING
        if name in hashed:
            feature.edges, feature.first_bin, feature.ranked = None, MISSING, []
            recoding.to_hashes(old.features[name], feature)
        elif name in texts:
            recoding.to_items(old.features[name], feature)
        elif name in edges:
            feature.edges = None
            book.set_edges(feature, edges[name])
            recoding.rebin(old.features[name], feature)
        elif name in types:
            rank(book, feature)
        if name in absences and not feature.type.kind.has_items:
            book.add_absent(feature)
    if items and book.pool is None:
        book.add_pool(types[items[0]].reason, old.features)
    for name in items:
        pool = book.features[book.pool]
        recoding.keep(value_codes(old.features[name]), book.code(pool, name) or book.add_value(pool, name))
    recoding.apply()
