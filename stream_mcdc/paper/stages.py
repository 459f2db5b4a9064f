"""MGCPL as published: every stage seeds afresh and competes over all rows until no label changes."""

from typing import NamedTuple

import numpy as np

from stream_mcdc.core.competition import Contest
from stream_mcdc.core.scoring import Scorer
from stream_mcdc.core.seeding import dense_seeds
from stream_mcdc.core.similarity import similarity_table
from stream_mcdc.core.tables import MASS, Rows, columns, renumber

MAX_PASSES = 100


class Stage(NamedTuple):
    """The partition that one stage ends with."""

    labels: np.ndarray
    scores: np.ndarray  # [code, cluster]: the last pass's rule, for new rows

    @property
    def k(self) -> int:
        return self.scores.shape[1]


def first_k(n_rows: int) -> int:
    return max(1, round(n_rows**0.5))


def run_stages(rows: Rows, feature_of: np.ndarray) -> list[Stage]:
    """The levels, fine to coarse. A stage inherits only the number of clusters from the one before."""
    k = first_k(len(rows.codes))
    seeds = dense_seeds(rows, k, feature_of)
    stages: list[Stage] = []
    while not stages or k > 1:
        stage = run_stage(rows, seeds[:k], feature_of)
        if stages and stage.k == k:
            break
        stages.append(stage)
        k = stage.k
    return stages


def run_stage(rows: Rows, seeds: np.ndarray, feature_of: np.ndarray) -> Stage:
    """Compete to convergence. A row left alone in its cluster then joins the most similar larger one."""
    contest = Contest(rows, seeds, feature_of)
    for _ in range(MAX_PASSES):
        if not contest.compete():
            break
    similarity = similarity_table(contest.tables, contest.weights, feature_of)
    kept = (np.bincount(contest.labels) > 1) | (contest.tables[MASS] >= 2)
    labels = contest.labels
    if not kept.any():
        kept[:] = True
    alone = ~kept[labels]
    nearest = Scorer.of([columns(similarity, kept)]).assign(rows.codes[alone])[0][0]
    labels[alone] = np.flatnonzero(kept)[nearest]
    return Stage(renumber(labels)[0], columns(similarity * contest.handicap(), kept))
