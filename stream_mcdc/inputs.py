"""From what the caller passes to codes: the rows of a fit with their codebook, and new rows under it."""

import warnings
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.checks import checked_weights
from stream_mcdc.core.tables import Rows, total_table
from stream_mcdc.encoding import frames
from stream_mcdc.encoding.builder import build_codebook, without_names
from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.encoding.columns import BYTE_VALUES, Column
from stream_mcdc.encoding.counts import ValueCounts, merged
from stream_mcdc.encoding.nesting import AllBut
from stream_mcdc.encoding.review.fields import review_fields, rows_to_review
from stream_mcdc.encoding.schema import Kind, Summary, infer_all
from stream_mcdc.encoding.settings import Settings
from stream_mcdc.encoding.values import listed
from stream_mcdc.errors import InputError, MCDCWarning

_FULLEST_ITEMS, _FEWEST_ITEMS = 0.25, 5
_POPULATION_WEIGHT = 5  # counts of repeated rows are whole, and some are small


class Training(NamedTuple):
    """The rows that a fit learns from."""

    names: list[Any]  # of all columns
    book: Codebook
    rows: Rows  # those with weight
    totals: np.ndarray  # [code]: its weight in all rows
    has_weight: np.ndarray | None  # for each row of the input; None if all have
    weightless: np.ndarray  # the codes of the others, which are labelled afterwards

    def spread(self, learned: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Labels in the input's order, from those of the rows with and without weight."""
        if self.has_weight is None:
            return learned
        labels = np.empty((len(self.has_weight), *learned.shape[1:]), learned.dtype)
        labels[self.has_weight], labels[~self.has_weight] = learned, predicted
        return labels


def read_training(
    X: Any,
    sample_weight: Any,
    settings: Settings,
    *,
    survey_weights: bool | None = False,
    compact: bool = False,
) -> Training:
    """With `compact` the rows take as little memory as `passes.InMemory` allows."""
    if frames.is_sparse_matrix(X):
        _check_holds_items(X.tocoo(), settings)
    frame = frames.read(X, settings.ignore, whole=settings.whole)
    n, d = frame.n_rows, len(frame.names)
    if not n or not d:
        # scikit-learn's checks look for the second sentence.
        lacking, empty = ("columns", "feature") if n else ("rows", "sample")
        raise InputError(
            f"The data has no {lacking}. Found 0 {empty}(s) (shape=({n}, {d})) "
            "while a minimum of 1 is required."
        )
    settings.check_names(frame.names)
    weights = (
        None if sample_weight is None else _frequencies(checked_weights(sample_weight, n), survey_weights)
    )
    # Only a count of repeated rows says how often a value recurs, and so what kind of column holds it.
    is_count = weights is None or not (survey_weights or (survey_weights is None and (weights % 1).any()))
    book, totals = _codebook(frame, weights if weights is None or is_count else np.sign(weights), settings)
    codes = book.encode(frame, np.uint8 if compact and len(book.values) <= BYTE_VALUES else None)
    ones = np.broadcast_to(1.0, n) if compact else np.ones(n)
    rows = Rows(codes, ones if weights is None else weights)
    if not is_count:
        totals[1:] = total_table(Rows(codes.astype(book.dtype), rows.weights), len(totals))[1:]
    if weights is None or weights.all():
        return Training(frame.names, book, rows, totals, None, rows.codes[:0])
    used = weights > 0
    return Training(frame.names, book, rows.take(used), totals, used, codes[~used].astype(book.dtype))


def _check_holds_items(X: Any, settings: Settings) -> None:
    """Only presence is read from a sparse matrix, which would waste an ordinary table stored as one."""
    if settings.whole_numbers_are_labels:
        raise InputError("A sparse matrix is not supported here: this estimator takes a table of labels.")
    if X.nnz > _FULLEST_ITEMS * np.prod(X.shape) and (X.shape[-1] < _FEWEST_ITEMS or (X.data % 1 > 0).any()):
        raise InputError(
            "A sparse matrix is read as the items that each row has, but this seems to be an ordinary table. "
            "Pass X.toarray() to cluster by its values or, if it has many columns, X != 0 for their presence."
        )


def _codebook(
    frame: frames.Frame, weights: np.ndarray | None, settings: Settings
) -> tuple[Codebook, np.ndarray]:
    n_rows, ignore_case = frame.n_rows if weights is None else float(weights.sum()), settings.ignore_case
    counts = {name: _counted(column, weights, ignore_case) for name, column in frame.columns.items()}
    summaries = {name: Summary(own, n_rows, frame.columns[name].declared) for name, own in counts.items()}
    types = infer_all(summaries, settings)
    rows = rows_to_review(types, summaries, frame.n_rows, settings)
    sample = {
        n: c.take(rows) for n, c in frame.columns.items() if len(rows) and types[n].kind is not Kind.ITEM
    }
    review = review_fields(
        types, summaries, sample, np.ones(len(rows)) if weights is None else weights[rows], settings
    )
    for name, (kind, *_) in types.items():
        if kind.has_items:
            items = counts[name].items(ignore_case, types[name].items_of)
            counts[name] = without_names(items, counts[name], ignore_case) if kind is Kind.TEXT else items
    return build_codebook(review, counts, n_rows, settings)


def _counted(column: Column, weights: np.ndarray | None, ignore_case: bool) -> ValueCounts:
    if column.is_all_ones and weights is None:
        return ValueCounts(column.values, np.array([len(column)]))
    return merged([ValueCounts.of(column, weights)], ignore_case)


def _frequencies(weights: np.ndarray, survey_weights: bool | None) -> np.ndarray:
    """Weights count as repeats. Those that average less than 1, such as shares, are scaled up to that."""
    used = weights[weights > 0]
    if not len(used):
        raise InputError("All sample weights are zero.")
    if survey_weights:  # they then sum to Kish's effective sample size
        weights = weights / used.max()
        return weights * (weights.sum() / (weights @ weights))
    is_whole = (used == np.floor(used)).all()
    if survey_weights is None and (used.min() if is_whole else used.mean()) >= _POPULATION_WEIGHT:
        warnings.warn(
            f"The sample weights make {len(used):,} rows count as {used.sum():,.0f}, so even chance patterns "
            "become clusters. If they scale a survey to its population, pass survey_weights=True. If they "
            "do count repeated rows, survey_weights=False silences this.",
            MCDCWarning,
            stacklevel=5,
        )
    return weights / min(1.0, used.mean())


def encode(X: Any, book: Codebook, names: list[Any], model: str) -> np.ndarray:
    """The codes of new rows. Columns go by name, an array's by place; unknown ones are left out."""
    if frames.is_sparse_matrix(X) and book.pool is None:
        X = X.toarray()  # the fit saw zeros as values
    frame = frames.read(X, AllBut(book), names, model, whole=book.whole)
    # A record leaves out what it has no value for, but a table that lacks a column is probably a mistake.
    if frame.n_rows and frame.names and not (frames.is_records(X) and frame.columns):
        warn_of_absent(book, frame.names)
    return book.encode(frame)


def warn_of_absent(book: Codebook, names: Collection[Hashable]) -> None:
    given = set(names)
    absent = [name for name in book.features if name not in given and name != book.pool]
    if not any(name in book for name in given) and book.pool is None:
        message = (
            f"None of the columns {listed(names)} is one that the model uses ({listed(book.features)}), "
            "so all rows get the same label."
        )
    elif absent:
        message = f"The data lacks some of the model's columns, so the others decide: {listed(absent)}."
    else:
        return
    warnings.warn(message, MCDCWarning, stacklevel=5)


def warn_if_fewer(found: int, asked: int | None) -> None:
    if asked is not None and found < asked:
        warnings.warn(
            f"Found {found} cluster(s), not the {asked} asked for: the data has too few distinct rows, or "
            "the method tells no more apart.",
            MCDCWarning,
            stacklevel=3,
        )
