"""The default method on rows in memory: MGCPL's levels under the evidence test, and the partition at k."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stream_mcdc.batch.latent_classes import Mixture, most_likely
from stream_mcdc.batch.partitions import adapted, gain_over_chance, most_probable
from stream_mcdc.batch.residuals import Residuals
from stream_mcdc.core.competition import Contest
from stream_mcdc.core.discovery import coarsen, compete, newcomers, settle
from stream_mcdc.core.evidence import MARGIN, Merger, label_costs
from stream_mcdc.core.mixture import (
    classify,
    harden,
    log_scores,
    membership_entropy,
    misfit,
    refine,
    shared_out,
    surprise_table,
    worst,
)
from stream_mcdc.core.scoring import Scorer, softmax
from stream_mcdc.core.seeding import spread_seeds
from stream_mcdc.core.tables import MASS, Prior, Rows, tally
from stream_mcdc.paper.modes import aggregate

MIN_SEEDS, USUAL_SEEDS, MAX_SEEDS = 8, 32, 512
CROWDED_SHARE = 0.375  # if this share of the seeds ends up distinct, there were too few
SEED_GROWTH = 4
MISFITS = 256  # rows among which a group that no seed hit is looked for
_SEARCHES = 3

# One more overlapping group must add this share of the gain, times log((k + 1) / k).
_WORTH_ADDING = 0.7
WEAK_STARTS = 2
MOST_WEAK = 12  # with this many distinct clusters, the test of pairs has shown its power
_NEARLY_ALL = 0.9

STARTS = 3
SOFT_STARTS = 8
_FIRST_STEPS, _ROUNDS, _STEPS_A_ROUND = 2, 3, 15
ENOUGH_ROWS, _ENOUGH_ROWS_A_FEATURE = 1000, 5
_STRAY_SHARE = (
    0.01  # of the rows may lie outside the k largest natural clusters, if those are to be the answer
)
CLEAR_POSTERIOR = 0.98  # the mean probability of a row's own cluster when no other start can do better


class Levels(NamedTuple):
    """Tables of ever fewer clusters."""

    tables: list[np.ndarray]
    natural: int  # which of them has only distinct clusters
    n_seeds: int

    @property
    def natural_tables(self) -> np.ndarray:
        return self.tables[self.natural]

    @property
    def finer(self) -> list[np.ndarray]:
        return self.tables[: self.natural]


def learn_levels(rows: Rows, prior: Prior, rng: np.random.Generator, n_seeds: int = 0) -> Levels:
    """The finest level, the natural level, and coarser ones down to two clusters."""
    finest, natural, n_seeds = find_natural(rows, prior, rng, n_seeds)
    finer = [finest] if finest.shape[1] > natural.shape[1] else []
    return Levels([*finer, natural, *coarsen(rows, natural, prior, 2)], len(finer), n_seeds)


def gain_of(rows: Rows, tables: np.ndarray, prior: Prior) -> float:
    """By how many nats these clusters explain the rows better than independent features do."""
    return gain_over_chance(*shared_out(rows, tables, prior), prior)


def beats_chance(rows: Rows, tables: np.ndarray, prior: Prior) -> bool:
    """Among few rows with many values, small clusters of noise can each be distinct from the others.

    Rare groups need not pay for the table of a cluster that has nearly all rows.
    """
    if tables.shape[1] == 1:
        return False
    largest = int(tables[MASS].argmax())
    background = largest if tables[MASS, largest] >= _NEARLY_ALL * tables[MASS].sum() else None
    return gain_over_chance(*shared_out(rows, tables, prior), prior, background) > MARGIN


def with_weak_groups(levels: Levels, rows: Rows, prior: Prior, rng: np.random.Generator) -> Levels:
    """The levels with a natural one that beats chance, and that has the groups which overlap.

    Those are not distinct, since saying which row is in which costs more than it gains. But a mixture that
    shares the rows among them can gain clearly.
    """
    real = (each for each in levels.tables[levels.natural :] if beats_chance(rows, each, prior))
    natural = next(real, levels.natural_tables.sum(axis=1, keepdims=True))
    gain = gain_of(rows, natural, prior)
    while (k := natural.shape[1]) < min(len(rows.codes), MOST_WEAK):
        halved = split_largest(rows, natural, prior, rng)
        if k > 1 and is_clear(rows, natural, prior):  # a further group can only hide within a cluster
            grown = [refine(rows, halved, prior, _STEPS_A_ROUND)]
        else:
            starts = [halved, *soft_starts(k + 1, rows, prior, rng, WEAK_STARTS)]
            grown = [_polish(rows, start, prior) for start in starts]
        gains = [gain_of(rows, each, prior) for each in grown]
        if max(gains) - gain <= max(MARGIN, _WORTH_ADDING * np.log(1 + 1 / k) * max(gains)):
            break
        natural, gain = grown[int(np.argmax(gains))], max(gains)
    if natural is levels.natural_tables:
        return levels
    finer = [each for each in levels.tables if each.shape[1] > natural.shape[1]]
    return Levels([*finer, natural, *coarsen(rows, natural, prior, 2)], len(finer), levels.n_seeds)


def split_largest(rows: Rows, tables: np.ndarray, prior: Prior, rng: np.random.Generator) -> np.ndarray:
    labels, k = classify(rows, tables, prior), tables.shape[1]
    labels[(labels == tables[MASS].argmax()) & (rng.random(len(labels)) < 0.5)] = k
    return tally(rows, labels, k + 1, len(tables))


def find_natural(
    rows: Rows, prior: Prior, rng: np.random.Generator, n_seeds: int = 0
) -> tuple[np.ndarray, np.ndarray, int]:
    """The finest and the natural level, and how many seeds they took. At least `n_seeds` are used."""
    n_seeds = max(n_seeds, int(np.clip(np.sqrt(rows.weights.sum()), MIN_SEEDS, USUAL_SEEDS)))
    while True:
        finest = compete(rows, n_seeds, prior, rng)
        natural = settle(rows, finest, prior)
        if natural.shape[1] < CROWDED_SHARE * n_seeds or n_seeds >= min(MAX_SEEDS, len(rows.codes)):
            return finest, _add_missed(rows, natural, prior, rng), min(n_seeds, len(rows.codes))
        n_seeds = min(SEED_GROWTH * n_seeds, MAX_SEEDS)


def _add_missed(rows: Rows, tables: np.ndarray, prior: Prior, rng: np.random.Generator) -> np.ndarray:
    """The natural level with the small groups that hide among its worst-fitting rows."""
    for _ in range(_SEARCHES):
        k, scores = tables.shape[1], log_scores(tables, prior)
        scorer = Scorer.of([scores])
        labels = scorer.assign(rows.codes)[0][0]
        suspects = worst(misfit(rows.codes, labels, surprise_table(scores, prior)), MISFITS)
        new = newcomers(rows.take(suspects), tables, scorer, rows.weights.sum(), prior, rng)
        if new.max() < 0:
            break
        labels[suspects[new >= 0]] = k + new[new >= 0]
        tables = settle(rows, tally(rows, labels, labels.max() + 1, len(tables)), prior)
        if tables.shape[1] <= k:
            break
    return tables


def partition_at(
    k: int,
    rows: Rows,
    first: Levels,
    prior: Prior,
    rng: np.random.Generator,
    incumbent: np.ndarray | None = None,
    others: list[Levels] | None = None,
) -> np.ndarray:
    """The tables of `mixture_at`."""
    return mixture_at(k, rows, first, prior, Residuals(rows, prior), rng, incumbent, others).tables


def mixture_at(
    k: int,
    rows: Rows,
    first: Levels,
    prior: Prior,
    residuals: Residuals | None,
    rng: np.random.Generator,
    incumbent: np.ndarray | None = None,
    others: list[Levels] | None = None,
) -> Mixture:
    """The best k clusters that several kinds of start lead to.

    They are the most likely mixture if, by `residuals`, features are independent within it. There are fewer
    only where the rows cannot be told apart into k. An `incumbent` is one more start. `others` are further
    runs on these rows, if they are at hand.
    """
    k = min(k, len(rows.codes))
    natural = first.natural_tables
    if natural.shape[1] >= k and np.sort(natural[MASS])[:-k].sum() <= _STRAY_SHARE * natural[MASS].sum():
        without_strays = [natural, *coarsen(rows, natural, prior, k)][-1]
        if is_clear(rows, without_strays, prior):
            return Mixture(without_strays, prior)

    others = others or [learn_levels(rows, prior, rng, first.n_seeds) for _ in range(STARTS - 1)]
    starts = [*([] if incumbent is None else [incumbent]), *_starts(k, rows, [first, *others], prior, rng)]
    every = [*starts, *soft_starts(k, rows, prior, rng, SOFT_STARTS)]
    if residuals and residuals.can_judge(k):
        likeliest = most_likely(rows, [each for each in every if each.shape[1] == k], prior, residuals)
        if likeliest.fits and harden(rows, likeliest.tables, likeliest.prior).shape[1] == k:
            return likeliest
    polished = [_polish(rows, each, prior) for each in every]
    # The starts compete as they are, too: EM can starve a cluster, or drift to groups that overlap more.
    won = [(tables, harden(rows, tables, prior)) for tables in (*polished, *starts)]
    if complete := [pair for pair in won if pair[1].shape[1] == k]:
        overlaps = [membership_entropy(rows, tables, prior) for tables, _ in complete]
        return Mixture(complete[most_probable([hard for _, hard in complete], overlaps, prior)][0], prior)
    seeds = spread_seeds(rows, k, rng)  # as a last resort: a single row's cluster always wins that row
    alone = Rows(rows.codes[seeds], np.ones(len(seeds)))
    return Mixture(tally(alone, np.arange(len(seeds)), len(seeds), len(prior.alpha)), prior)


def _polish(rows: Rows, tables: np.ndarray, prior: Prior) -> np.ndarray:
    """EM in which features that do not set the clusters apart are damped, so their noise decides less."""
    tables = refine(rows, tables, prior, _FIRST_STEPS)
    for _ in range(_ROUNDS):
        tables = refine(rows, tables, adapted(tables, prior), _STEPS_A_ROUND)
    return tables


def is_clear(rows: Rows, tables: np.ndarray, prior: Prior) -> bool:
    if rows.weights.sum() < min(ENOUGH_ROWS, _ENOUGH_ROWS_A_FEATURE * rows.codes.shape[1]):
        return False  # with few rows for its features, every partition looks clear
    posterior = softmax(Scorer.of([log_scores(tables, prior)]).scores(rows.codes))
    if np.average(posterior.max(axis=1), weights=rows.weights) < CLEAR_POSTERIOR:
        return False
    # A cut along one feature is as certain, but gains hardly more than the cost of its labels.
    return bool((Merger(tables, prior).gains >= label_costs(tables[MASS])).all())


def _starts(
    k: int, rows: Rows, runs: list[Levels], prior: Prior, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    n_codes = len(prior.alpha)
    for run in runs:
        if finer := [tables for tables in run.tables if tables.shape[1] >= k]:
            yield [finer[-1], *coarsen(rows, finer[-1], prior, k)][-1]
    scorer = Scorer.of([log_scores(tables, prior) for run in runs for tables in run.tables])
    labels, _ = aggregate(scorer.assign(rows.codes)[0].T, rows.weights, k)
    yield tally(rows, labels, k, n_codes)
    yield Contest(rows, spread_seeds(rows, k, rng), prior.feature_of).tables


def soft_starts(k: int, rows: Rows, prior: Prior, rng: np.random.Generator, n: int) -> list[np.ndarray]:
    """Random parts of the data are nearly alike, so EM parts them along its broadest trend.

    That finds weak signals spread over many features, which starts from single rows lock out.
    """
    return [tally(rows, rng.integers(k, size=len(rows.codes)), k, len(prior.alpha)) for _ in range(n)]
