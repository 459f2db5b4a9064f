"""Why a stream model labels one record as it does, and how novel the record is."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.answering import beyond_range
from stream_mcdc.core.incremental.arrays import BARRED, ESCAPE, FREE, SCALE
from stream_mcdc.core.incremental.cells import TRAILER, UNSEEN
from stream_mcdc.encoding import text
from stream_mcdc.encoding.schema import FEW_VALUES, Kind
from stream_mcdc.online.outputs.answers import probabilities, read_cells
from stream_mcdc.online.state.model import StreamState
from stream_mcdc.online.state.views import level_labels

HALF_NOVEL = 3.0  # the misfit, in standard deviations, at which novelty is 0.5
UNSEEN_MISFIT = 2.0  # what a value that the model has never seen adds to it


def explain(
    state: StreamState, cells: bytes, record: dict[Hashable, Any], left_out: Collection[Hashable]
) -> dict[str, Any]:
    a, book, (levels, answer) = state.arrays, state.book, level_labels(state)
    (codes,), (slot,) = read_cells(state, cells)
    names, ids = list(book.features), levels[answer]
    codes = codes[codes > 0]
    codes = codes[(a.features["weight"][book.feature_of[codes]] > 0) & (a.values["is_muted"][codes] == 0)]
    others = np.flatnonzero((ids != ids[slot]) & (a.micro["role"] != FREE))
    against = others[a.scores[0, others].argmax()] if len(others) else slot
    features = a.features[owners := book.feature_of[codes]]
    weights = features["weight"] * (_log_ratios(state, codes, slot) - _log_ratios(state, codes, against))
    barred = BARRED * ((a.own[codes, slot] == 0) * 1.0 - (a.own[codes, against] == 0))
    weights = np.where(features["is_apart"], barred, weights)
    values = [
        text.shown(book.values[v]) if is_text else book.values[v]
        for v, is_text in zip(codes, features["is_text"], strict=True)
    ]
    many_valued = _many_valued(state).union(left_out)
    excess = max(_misfit(state, codes, slot) + _unknowns(state, cells, many_valued), 0.0)
    has_values = any(value is not None and name not in many_valued for name, value in record.items())
    return {
        "cluster": int(ids[slot]),
        "levels": levels[:, slot].tolist(),
        "probabilities": probabilities(state, cells),
        "novelty": excess**2 / (excess**2 + HALF_NOVEL**2) if len(codes) or not has_values else 1.0,
        "features": [
            {"feature": names[owners[j]], "value": values[j], "weight": float(weights[j])}
            for j in np.argsort(-weights, kind="stable")
        ],
    }


def _base_shares(state: StreamState, codes: np.ndarray) -> np.ndarray:
    values = state.arrays.values[codes]
    return np.maximum(values["base"] / state.arrays.features["base_total"][values["feature"]], 1e-300)


def _log_ratios(state: StreamState, codes: np.ndarray, slot: int) -> np.ndarray:
    """The log of how many times likelier each value is in a table than under the base."""
    a, owners = state.arrays, state.book.feature_of[codes]
    own = a.own[codes, slot] / _base_shares(state, codes)
    return np.log(own * a.factors[SCALE, owners, slot] + a.factors[ESCAPE, owners, slot])


def _many_valued(state: StreamState) -> set[Hashable]:
    """The fields in which a new value is no surprise."""
    book, totals, declared = state.book, state.arrays.values["total"], state.config.columns.categorical
    n_values = np.bincount(book.feature_of, totals[: len(book.values)] > 0, len(book.features))
    return {
        name
        for name, feature in book.features.items()
        if feature.type.kind is Kind.ID
        or (
            n_values[feature.index] > FEW_VALUES
            and name not in declared
            and feature.type.kind is not Kind.TEXT
        )
    }


def _unknowns(state: StreamState, cells: bytes, many_valued: set[Hashable]) -> float:
    """What values that were never seen, and numbers out of range, add to a record's misfit."""
    a, book, names, total = state.arrays, state.book, list(state.book.features), 0.0
    for code, number in np.frombuffer(cells)[:-TRAILER].reshape(-1, 2).tolist():
        r = book.feature_of[int(code)] if code > 0 else int(UNSEEN - code)
        if r >= 0 and (feature := a.features[r])["weight"] > 0 and feature["total"] > 0:
            if 0 < code == feature["first_bin"]:
                total += beyond_range(number, feature["low"], feature["high"])
            elif names[r] not in many_valued and (code < 0 or not a.values["total"][int(code)]):
                total += UNSEEN_MISFIT
    return total


def _misfit(state: StreamState, codes: np.ndarray, slot: int) -> float:
    """How far a record's log likelihood lies below its table's mean, in standard deviations.

    One nat is added to the variance, so that a table of identical records does not find all else infinite.
    """
    a, feature_of = state.arrays, state.book.feature_of
    seen = np.flatnonzero(a.values["total"][: len(feature_of)] > 0)
    seen = seen[(a.features["weight"] * (1 - a.features["is_apart"]))[feature_of[seen]] > 0]
    owners, excess = feature_of[seen], np.zeros(len(feature_of))
    logs = _log_ratios(state, seen, slot) + np.log(_base_shares(state, seen))
    excess[seen] = np.bincount(owners, np.exp(logs) * logs, len(a.features))[owners] - logs
    return float(excess[codes].sum() / np.sqrt(1 + np.exp(logs) @ excess[seen] ** 2))
