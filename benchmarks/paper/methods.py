"""The methods that the paper compares, and its ablations. Each gives labels from rows, k and a seed."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stream_mcdc import FKMAWCW, GUDMM, MCDC, MGCPL
from stream_mcdc.core.competition import Contest
from stream_mcdc.core.scoring import Scorer
from stream_mcdc.core.seeding import dense_seeds
from stream_mcdc.core.similarity import similarity_table
from stream_mcdc.core.tables import Rows, tally
from stream_mcdc.encoding.settings import AUTOMATIC
from stream_mcdc.inputs import read_training
from stream_mcdc.paper import modes
from stream_mcdc.paper.stages import MAX_PASSES, run_stage
from stream_mcdc_connectors.extras import require

Method = Callable[[np.ndarray, int, int], np.ndarray]


def k_modes(rows: np.ndarray, k: int, seed: int) -> np.ndarray:
    peer = require("kmodes.kmodes", "peers", "Rerunning the paper")
    return peer.KModes(k, init="Huang", n_init=1, random_state=seed).fit(rows).labels_


def _alone(kind: type, rows: np.ndarray, k: int, seed: int) -> np.ndarray:
    """One start, like k-modes: the paper averages over runs."""
    return kind(k, n_init=1, random_state=seed).fit_predict(rows)


def _mcdc(kind: type | None, rows: np.ndarray, k: int, seed: int) -> np.ndarray:
    aggregator = kind and kind(n_init=1, random_state=seed)
    return MCDC(k, method="paper", aggregator=aggregator, n_jobs=1).fit_predict(rows)


def _default(rows: np.ndarray, k: int, seed: int) -> np.ndarray:
    return MCDC(k, n_jobs=1, random_state=seed).fit_predict(rows)


METHODS: dict[str, Method] = {
    "k-modes": k_modes,
    "FKMAWCW": partial(_alone, FKMAWCW),
    "GUDMM": partial(_alone, GUDMM),
    "MCDC": partial(_mcdc, None),
    "MCDC+G.": partial(_mcdc, GUDMM),
    "MCDC+F.": partial(_mcdc, FKMAWCW),
    "default": _default,
}


def ablations(rows: np.ndarray, k: int) -> tuple[dict[str, np.ndarray], list[int]]:
    """The labels of MCDC and of each reduced version, and MGCPL's number of clusters by stage."""
    model = MGCPL(method="paper").fit(rows)
    training = read_training(rows, None, AUTOMATIC)
    feature_of = training.book.feature_of
    seeds = dense_seeds(training.rows, k + 2, feature_of)

    def aggregated(rule: modes.WeightRule) -> np.ndarray:
        return modes.aggregate(model.levels_, np.ones(len(rows)), k, rule)[0]

    labels = {
        "MCDC": aggregated(modes.agreement_weights),
        "Huang's weights": aggregated(modes.huang_weights),
        "MCDC⁴": aggregated(modes.equal_weights),
        "MCDC³": model.labels_,
        "MCDC²": run_stage(training.rows, seeds, feature_of).labels,
        "MCDC¹": by_similarity(training.rows, seeds[:k], feature_of),
    }
    return labels, model.describe()["stage_sizes"]


def by_similarity(rows: Rows, seeds: np.ndarray, feature_of: np.ndarray) -> np.ndarray:
    """No competition: each pass gives every row to its most similar cluster, all features weighing alike."""
    start = Contest(rows, seeds, feature_of)
    labels = start.labels
    for _ in range(MAX_PASSES):
        scores = similarity_table(tally(rows, labels, start.k, len(feature_of)), start.weights, feature_of)
        before, labels = labels, Scorer.of([scores]).assign(rows.codes)[0][0]
        if np.array_equal(labels, before):
            break
    return labels
