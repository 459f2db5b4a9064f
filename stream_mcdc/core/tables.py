"""Count tables.

A row of data is a vector of codes, one for each feature. Codes number the values of all features
together, from 1; code 0 is a missing cell. `feature_of[code]` is the feature of a code. A set of items
is one feature with several codes in a row, so a kernel takes a cell's feature from its code.

A set of k clusters is one float64 array `tables[code, cluster]`, so that the clusters of one value lie
side by side. Row 0 holds each cluster's total weight. Tables are therefore added, scaled and merged as
plain arrays.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.core.jit import kernel
from stream_mcdc.core.smoothing import Smoothing

MISSING = 0
MASS = 0

# How many rows the whole data's value shares are worth in a cluster's estimate.
PRIOR_ROWS = 2.0
# A feature with many values needs more, or the chance coincidences among its values look like clusters.
PRIOR_ROWS_PER_VALUE = 0.5
UNSEEN = 1e-100


class Rows(NamedTuple):
    """Encoded rows with their weights."""

    codes: np.ndarray  # [row, feature]
    weights: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Rows":
        return Rows(self.codes[index], self.weights[index])

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        return Rows(np.concatenate([p.codes for p in parts]), np.concatenate([p.weights for p in parts]))


class Prior(NamedTuple):
    """What a cluster is expected to look like before it has rows: like the whole data."""

    feature_of: np.ndarray  # [code]
    alpha: np.ndarray  # [code]: pseudo-counts, UNSEEN for a value without weight
    strength: np.ndarray  # [feature]: the sum of its pseudo-counts
    weight: np.ndarray  # [feature]: what its log likelihood is multiplied by
    smooth: Smoothing  # shares a table's counts with neighbouring values
    pools: tuple[int, ...] = ()  # the codes that each stand for many rare values

    def without_orders(self, features: Sequence[int] | np.ndarray) -> "Prior":
        """The prior in which the neighbouring values of these features do not support each other."""
        return self._replace(smooth=self.smooth.only(~np.isin(self.feature_of[self.smooth.codes], features)))


def code_dtype(n_codes: int) -> type[np.unsignedinteger[Any]]:
    return np.uint16 if n_codes <= 2**16 else np.uint32


def prior_from(
    totals: np.ndarray,
    feature_of: np.ndarray,
    n_features: int,
    weights: np.ndarray | None = None,
    orders: Sequence[Sequence[int]] = (),
) -> Prior:
    """The prior for data whose single table is `totals`. `orders` lists each ordered feature's codes."""
    alpha, strength = np.empty(len(totals)), np.zeros(n_features)
    _fill_prior(np.ascontiguousarray(totals), feature_of, alpha, strength, np.zeros(n_features))
    weights = np.ones(n_features) if weights is None else np.asarray(weights, np.float64)
    return Prior(feature_of, alpha, strength, weights, Smoothing.along(orders, totals))


@kernel()
def _fill_prior(
    totals: np.ndarray, feature_of: np.ndarray, alpha: np.ndarray, strength: np.ndarray, present: np.ndarray
) -> None:
    for v in range(1, len(totals)):
        present[feature_of[v]] += totals[v]
    for v in range(1, len(totals)):
        alpha[v] = totals[v] / present[feature_of[v]] if totals[v] > 0 else 0.0
        strength[feature_of[v]] += alpha[v] * alpha[v]  # one over this sum is the effective number of values
    for r in range(len(strength)):
        by_values = PRIOR_ROWS_PER_VALUE / strength[r] if strength[r] > 0 else 0.0
        strength[r] = by_values if by_values > PRIOR_ROWS else PRIOR_ROWS
    alpha[MISSING] = 0.0
    for v in range(len(totals)):
        alpha[v] = alpha[v] * strength[feature_of[v]] if alpha[v] > UNSEEN else UNSEEN


def tally(rows: Rows, labels: np.ndarray, k: int, n_codes: int) -> np.ndarray:
    """The tables of a partition. Rows with a negative label are left out."""
    tables = np.zeros((n_codes, k))
    _tally(rows.codes, rows.weights, np.ascontiguousarray(labels, np.int32), tables)
    return tables


def total_table(rows: Rows, n_codes: int) -> np.ndarray:
    """The one table of all rows, as a vector."""
    return tally(rows, np.zeros(len(rows.codes), np.int32), 1, n_codes)[:, 0]


@kernel()
def _tally(codes: np.ndarray, weights: np.ndarray, labels: np.ndarray, tables: np.ndarray) -> None:
    for i in range(codes.shape[0]):
        if labels[i] >= 0:
            cluster, weight = np.uint32(labels[i]), weights[i]
            mass = tables[MASS, cluster] + weight
            for r in range(codes.shape[1]):
                tables[codes[i, r], cluster] += weight
            tables[MASS, cluster] = mass  # overwrites what missing cells added


@kernel()
def present_weight(tables: np.ndarray, feature_of: np.ndarray, n_features: int) -> np.ndarray:
    """[feature, cluster]: the weight of the cluster's rows in which the feature is not missing."""
    present = np.empty((n_features, tables.shape[1]))
    for r in range(n_features):
        for c in range(tables.shape[1]):
            present[r, c] = 0.0
    for v in range(1, tables.shape[0]):
        for c in range(tables.shape[1]):
            present[feature_of[v], c] += tables[v, c]
    return present


def value_shares(tables: np.ndarray, feature_of: np.ndarray, n_features: int) -> np.ndarray:
    """[code, cluster]: count over present weight (Eq. 2). 0/0 and the missing code give 0."""
    shares = np.zeros(tables.shape)
    present = present_weight(np.ascontiguousarray(tables), feature_of, n_features)[feature_of[1:]]
    np.divide(tables[1:], present, out=shares[1:], where=present > 0)
    return shares


def summed(tables: np.ndarray, groups: np.ndarray, n_groups: int | None = None) -> np.ndarray:
    """One table for each group of clusters."""
    merged = np.zeros((len(tables), n_groups or int(groups.max()) + 1))
    _add_up(np.ascontiguousarray(tables, np.float64), np.ascontiguousarray(groups, np.int32), merged)
    return merged


@kernel()
def _add_up(tables: np.ndarray, groups: np.ndarray, merged: np.ndarray) -> None:
    for v in range(tables.shape[0]):
        for c in range(len(groups)):
            merged[v, groups[c]] += tables[v, c]


def columns(tables: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The chosen clusters' tables, in the memory order that the kernels are compiled for."""
    return np.ascontiguousarray(tables[:, index])


def renumber(labels: np.ndarray) -> tuple[np.ndarray, int]:
    """Labels made consecutive from 0 in their old order, and their number."""
    counts = np.bincount(labels)
    used, new = counts.nonzero()[0], np.empty(len(counts), np.int32)
    new[used] = np.arange(len(used))
    return new[labels], len(used)


def collapse(rows: Rows) -> tuple[Rows, np.ndarray]:
    """Distinct rows with summed weights, in an order that the input's order does not affect.

    Also gives each input row's place among them.
    """
    codes = np.ascontiguousarray(rows.codes)
    as_bytes = codes.view(np.dtype((np.void, codes.shape[1] * codes.itemsize))).ravel()
    _, first, place = np.unique(as_bytes, return_index=True, return_inverse=True)
    return Rows(codes[first], np.bincount(place, rows.weights)), place


def set_features(rows: Rows, prior: Prior) -> np.ndarray:
    """The features of which a row can have several values. Those lie past each feature's own column."""
    further = Rows(rows.codes[:, len(prior.strength) :].copy(), rows.weights)
    return np.unique(prior.feature_of[1:][total_table(further, len(prior.alpha))[1:] > 0])
