"""Turning the table of level labels into one partition, with CAME or with any scikit-learn clusterer."""

from typing import Any

import numpy as np

from stream_mcdc.batch.fitted import Aggregation, Fitted, Level
from stream_mcdc.batch.passes import overlap
from stream_mcdc.core.tables import Rows, collapse, renumber, tally
from stream_mcdc.errors import InputError
from stream_mcdc.paper.modes import Modes, aggregate


def add_aggregation(
    fitted: Fitted, rows: Rows, levels: np.ndarray, k: int | None, aggregator: Any, seed: int
) -> np.ndarray:
    """Make the aggregator's clusters, or CAME's without one, the answer of `fitted`. Gives their labels."""
    sizes = [level.k for level in fitted.levels]
    k = k or fitted.clusters.k
    if aggregator is None:
        labels, modes = aggregate(levels, rows.weights, k)
        mode_labels = np.arange(len(modes.modes))
    else:
        # Rows with the same level labels get one label, so that new rows can be labelled by them too.
        given = _run(aggregator, levels, rows.weights, sizes, k, seed)
        distinct, place = collapse(Rows(levels, rows.weights))
        votes = overlap(place, given, (len(distinct.codes), given.max() + 1), rows.weights)
        mode_labels, modes = renumber(votes.argmax(axis=1))[0], Modes(distinct.codes, np.ones(len(sizes)))
        labels = mode_labels[place]
    k = int(labels.max()) + 1
    coarser = next((j for j, size in enumerate(sizes) if size < k), None)
    parents = None
    if coarser is not None:
        parents = overlap(labels, levels[:, coarser], (k, sizes[coarser]), rows.weights).argmax(axis=1)
    fitted.answer = Aggregation(
        modes, mode_labels, Level(tally(rows, labels, k, len(fitted.book.values)), parents)
    )
    return labels


def _run(
    aggregator: Any, levels: np.ndarray, weights: np.ndarray, sizes: list[int], k: int, seed: int
) -> np.ndarray:
    from sklearn.base import clone
    from sklearn.utils import get_tags
    from sklearn.utils.validation import has_fit_parameter

    if not (hasattr(aggregator, "fit_predict") and hasattr(aggregator, "get_params")):
        raise InputError(f"aggregator must be a scikit-learn clusterer, not {aggregator!r}.")
    clusterer = clone(aggregator)
    settings = clusterer.get_params(deep=False)
    if count := next((name for name in ("n_clusters", "n_components") if name in settings), None):
        clusterer.set_params(**{count: k})
    if settings.get("random_state", 0) is None:
        clusterer.set_params(random_state=seed)
    table = levels
    if not get_tags(clusterer).input_tags.categorical:  # to others, label 2 would lie between 1 and 3
        table = np.hstack([np.eye(size)[level] for size, level in zip(sizes, levels.T, strict=True)])
    extra = {}
    if weights.min() < weights.max():
        if not has_fit_parameter(clusterer, "sample_weight"):
            raise InputError(f"The aggregator {type(clusterer).__name__} takes no sample weights.")
        extra["sample_weight"] = weights
    return np.unique(clusterer.fit_predict(table, **extra), return_inverse=True)[1]
