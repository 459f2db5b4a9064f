"""Finding clusters by guarded competition: among all rows, or among rows that known clusters fit badly."""

import numpy as np

from stream_mcdc.core.competition import Contest
from stream_mcdc.core.evidence import MARGIN, Merger, evidence, gain_at_equal_size
from stream_mcdc.core.mixture import classify, harden, log_scores, refine
from stream_mcdc.core.scoring import Scorer
from stream_mcdc.core.seeding import spread_seeds
from stream_mcdc.core.tables import MASS, UNSEEN, Prior, Rows, collapse, columns, renumber, summed, tally

MAX_PASSES = 10
SETTLED_SHARE = 0.002  # competition ends when less than this share of the rows moves
EM_STEPS = 5
_STEPS_BETWEEN = 2
_SMALL_SHARE = 0.02
COARSENING = 0.7  # each coarser level has about this share of the clusters

NEWCOMER_SEEDS, SUBGROUP_SEEDS = 16, 8
NEWCOMER_PASSES = 1
# A stream puts the question thousands of times, so a newcomer needs more evidence than MARGIN.
NEWCOMER_MARGIN = 12.0
_MEMBERSHIP_ROUNDS = 2
_HOST_SHARE = 0.1


def compete(
    rows: Rows, n_seeds: int, prior: Prior, rng: np.random.Generator, passes: int = MAX_PASSES
) -> np.ndarray:
    """The finest level's tables. Only clusters that are not distinct compete for each other's rows.

    Two rows are no more alike for each having a pooled value, so here those count as missing.
    """
    plain = rows
    if prior.pools:
        plain = Rows(
            rows.codes * ~np.isin(np.arange(len(prior.alpha)), prior.pools)[rows.codes], rows.weights
        )
    contest = Contest(plain, spread_seeds(plain, n_seeds, rng), prior.feature_of)
    for _ in range(passes):
        rivals = Merger(contest.tables, prior).gains <= 0
        np.fill_diagonal(rivals, True)
        if contest.compete(rivals) < SETTLED_SHARE * rows.weights.sum():
            break
    return tally(rows, contest.labels, contest.k, len(prior.alpha)) if prior.pools else contest.tables


def settle(rows: Rows, tables: np.ndarray, prior: Prior) -> np.ndarray:
    """The natural level: absorb clusters that are not distinct and refine, until their number holds.

    Absorbing goes in steps, because fragments of two weakly separated groups look alike until refined.
    """
    is_refined = False
    while True:
        k = tables.shape[1]
        groups = Merger(tables, prior).absorb(coarser_k(k, 1), up_to_gain=MARGIN)
        if groups.max() + 1 < k:
            tables, is_refined = refine(rows, summed(tables, groups), prior, _STEPS_BETWEEN), False
        elif not is_refined:
            tables, is_refined = harden(rows, refine(rows, tables, prior, EM_STEPS), prior), True
        elif (weak := _weakest(rows, tables, prior)) is not None:
            tables, is_refined = columns(tables, np.arange(k) != weak), False
        else:
            return tables


def _weakest(rows: Rows, tables: np.ndarray, prior: Prior) -> int | None:
    """A small cluster that is not worth its table, if there is one.

    Odd rows from several clusters together are distinct from each of them, so pairs do not show it.
    """
    small = np.flatnonzero(tables[MASS] < _SMALL_SHARE * tables[MASS].sum())
    if not len(small):
        return None
    scorer = Scorer.of([log_scores(tables, prior)])
    labels = scorer.assign(rows.codes)[0][0]
    chosen = np.isin(labels, small)
    rows, labels = rows.take(chosen), labels[chosen]
    scores = scorer.scores(rows.codes)
    scores[np.arange(len(labels)), labels] = -np.inf
    saving = _savings(rows, labels, tables.shape[1], scores.max(axis=1), tables[MASS].sum(), prior)[small]
    return int(small[saving.argmin()]) if saving.min() <= MARGIN else None


def _savings(
    rows: Rows, labels: np.ndarray, k: int, old_scores: np.ndarray, exposure: float, prior: Prior
) -> np.ndarray:
    """The nats that each group saves by a table of its own, less the cost of pointing its rows out."""
    tables = tally(rows, labels, k, len(prior.alpha))
    share = np.clip(tables[MASS] / exposure, 1e-12, 1 - 1e-12)
    pointing_out = -exposure * (share * np.log(share) + (1 - share) * np.log1p(-share))
    return (
        evidence(tables, prior) - pointing_out - np.bincount(labels + 1, rows.weights * old_scores, k + 1)[1:]
    )


def coarser_k(k: int, at_least: int) -> int:
    return max(at_least, min(k - 1, round(COARSENING * k)))


def _next_size(k: int) -> int:
    """The largest of 1, 2, 3, 4, 6, 9, 13... below k. With fixed sizes, two fits have comparable levels."""
    size = 1
    while (larger := max(size + 1, round(size / COARSENING))) < k:
        size = larger
    return size


def coarsen(rows: Rows, tables: np.ndarray, prior: Prior, k: int) -> list[np.ndarray]:
    """Ever coarser levels down to k clusters, each absorbed from the last and refined."""
    levels = []
    while tables.shape[1] > k:
        merged = summed(tables, Merger(tables, prior).absorb(max(k, _next_size(tables.shape[1]))))
        tables = refine(rows, merged, prior, 2 * EM_STEPS)
        levels.append(tables)
    return levels


def subgroups(rows: Rows, prior: Prior, rng: np.random.Generator) -> np.ndarray:
    """The rows of one cluster as the groups that it clearly consists of: all 0 if it is one."""
    rows, place = collapse(rows)
    labels = classify(
        rows, settle(rows, compete(rows, SUBGROUP_SEEDS, prior, rng, NEWCOMER_PASSES), prior), prior
    )
    labels, k = renumber(labels)
    return Merger(tally(rows, labels, k, len(prior.alpha)), prior).absorb(up_to_gain=NEWCOMER_MARGIN)[labels][
        place
    ]


def claim(
    rows: Rows, tables: np.ndarray, old_scores: np.ndarray, exposure: float, prior: Prior
) -> np.ndarray:
    """Each row's group among new `tables`, or -1 if its old score is better. The tables follow their rows."""
    for _ in range(_MEMBERSHIP_ROUNDS):
        scores = log_scores(tables, prior)
        scores[MASS] = np.log(tables[MASS] / exposure + UNSEEN)
        (labels,), (new_scores,) = Scorer.of([scores]).assign(rows.codes)
        labels[new_scores <= old_scores] = -1
        tables = tally(rows, labels, tables.shape[1], len(tables))
    return labels


def newcomers(
    rows: Rows, known: np.ndarray, scorer: Scorer, exposure: float, prior: Prior, rng: np.random.Generator
) -> np.ndarray:
    """Each row's new cluster, counted from 0, or -1 if it stays with the `known` ones.

    `rows` were picked from rows of total weight `exposure`, and `scorer` scores the known clusters. A
    group is new if describing its rows by a table of their own saves more than it costs to point them
    out among all those rows, and if it is distinct from the clusters that have its rows now.
    """
    rows, place = collapse(rows)
    (hosts,), (old_scores,) = scorer.assign(rows.codes)
    tables = compete(rows, NEWCOMER_SEEDS, prior, rng, NEWCOMER_PASSES)
    tables = summed(tables, Merger(tables, prior).absorb(up_to_gain=0.0))
    k = tables.shape[1]
    labels = claim(rows, tables, old_scores, exposure, prior)
    tables = tally(rows, labels, k, len(tables))
    saving = _savings(rows, labels, k, old_scores, exposure, prior)
    number = np.full(k + 1, -1, np.int32)
    for c in np.argsort(-saving)[: int((saving > NEWCOMER_MARGIN).sum())]:
        # Not all known clusters: nothing can be shown distinct from one of a row or two.
        hosted = np.bincount(hosts[labels == c], rows.weights[labels == c], known.shape[1])
        others = np.hstack([known[:, hosted >= _HOST_SHARE * hosted.max()], tables[:, number[:k] >= 0]])
        if gain_at_equal_size(tables[:, c], others, prior).min() > 2 * MARGIN:  # at MARGIN it merges again
            number[c] = number.max() + 1
    return number[labels][place]
