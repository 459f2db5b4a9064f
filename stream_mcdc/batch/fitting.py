"""Whole fits. The default learns its levels on a sample and finishes on all rows; the paper's uses all."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from stream_mcdc.batch import apart, stability
from stream_mcdc.batch.config import Config
from stream_mcdc.batch.fitted import Fitted, Level
from stream_mcdc.batch.guarded import (
    Levels,
    beats_chance,
    learn_levels,
    mixture_at,
    with_weak_groups,
)
from stream_mcdc.batch.passes import InMemory, PassResult, Plan, Source, count, measure
from stream_mcdc.batch.pooling import Pooling
from stream_mcdc.batch.residuals import Residuals
from stream_mcdc.core.discovery import coarsen, newcomers, settle, subgroups
from stream_mcdc.core.mixture import log_scores, surprise_table
from stream_mcdc.core.scoring import Scorer
from stream_mcdc.core.tables import MASS, Prior, Rows, collapse, columns, prior_from, tally, total_table
from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.encoding.review.redundancy import review_columns
from stream_mcdc.paper.stages import first_k, run_stages

SAMPLE_ROWS, MIN_SAMPLE_ROWS, SAMPLE_CELLS = 4096, 1024, 2**20
ROWS_PER_CLUSTER = 20  # the least that a sample has for each cluster asked for
RARE_GROUP_ROWS = 32  # how many rows of a group that the sample missed are added to it
MEASURED_ROWS, _MEASURED_CELLS = 2**15, 2**22  # beyond these, a level's likelihood is estimated
_CELLS_A_VALUE = 20
_SOLID_ROWS = 8
_SEARCHES = 32  # at most; they end with the first that finds nothing


class Outcome(NamedTuple):
    fitted: Fitted
    labels: np.ndarray  # [row, level]


def auto_sample_size(book: Codebook, totals: np.ndarray, n_rows: int, k: int | None) -> int:
    """Fewer rows for wide data, and more for sets with so many items that each would hardly occur."""
    usual = min(SAMPLE_ROWS, max(MIN_SAMPLE_ROWS, SAMPLE_CELLS // book.width))
    cells_a_row = totals[1:].sum() / n_rows
    for_items = _CELLS_A_VALUE * len(totals) / cells_a_row if book.width > len(book.features) else 0
    return max(usual, ROWS_PER_CLUSTER * (k or 0), int(for_items))


def fit_guarded(
    source: Source, book: Codebook, totals: np.ndarray, config: Config, rng: np.random.Generator
) -> Fitted:
    """The default method. `totals` is each code's weight in all rows.

    The source's last pass labels its rows with the result.
    """
    k = config.n_clusters if config.aggregator is None else None
    sample_size = config.sample_size or source.n_rows
    if isinstance(sample_size, str):
        sample_size = auto_sample_size(book, totals, source.n_rows, config.n_clusters)
    is_sampled = source.n_rows > sample_size

    # 1. Learn the levels on a sample, in which rare values that say nothing are pooled.
    sample = collapse(source.sample(sample_size, rng))[0]
    false_orders = review_columns(book, sample, config.columns.feature_weights)
    kept_apart = np.array([f.index for name, f in book.features.items() if name in config.columns.keep_apart])
    pool = partial(Pooling.of, prior=book.prior(totals).without_orders(false_orders), exempt=kept_apart)
    pooling = pool(sample)
    rows = pooling.rows(sample)
    levels = learn_levels(rows, pooling.prior, rng, 2 * (k or 0))
    if k is None:
        levels = with_weak_groups(levels, rows, pooling.prior, rng)

    # 2. Search all rows for groups, and for values to keep apart, that the sample missed.
    counted = None
    if is_sampled:
        levels, sample, pooling, counted = _with_rare_groups(source, levels, sample, pooling, pool, rng)
    if len(kept_apart):
        sample = _with_all_combinations(sample, source, kept_apart)
    rows, prior = pooling.rows(sample), pooling.prior

    # 3. Choose the answer.
    residuals = Residuals(rows, prior)
    if k:
        mixture, runs = stability.Choice(mixture_at(k, rows, levels, prior, residuals, rng), [])
    else:
        mixture, runs = stability.choose(levels, rows, prior, residuals, rng)
    answer = mixture.tables
    structured = _is_structured(levels, rows, prior, residuals, rng, has_weak_groups=k is None)
    if len(kept_apart):
        answer = apart.divided(rows, answer, kept_apart, k, prior)
        structured = answer.shape[1] > 1
    finer = [] if len(kept_apart) else [each for each in levels.tables if each.shape[1] > answer.shape[1]]
    is_natural = answer is levels.natural_tables
    coarser = levels.tables[levels.natural + 1 :] if is_natural else coarsen(rows, answer, prior, 2)

    # 4. Refine it once on all rows, unless the search has done that, and label them.
    own = pooling._replace(prior=mixture.prior)
    if is_sampled:
        if counted is None or not is_natural:
            plan = Plan(Scorer.of([_scores(answer, own, kept_apart)]), shares_rows=mixture.fits)
            counted = source.run_pass(plan).tables[0]
        answer = pooling.tables(counted) if counted[MASS].all() else answer
    scores = [_scores(each, pooling) for each in (*finer, *coarser)]
    scores.insert(len(finer), _scores(answer, own, kept_apart))
    result, scores, place = _final_pass(
        source, scores, len(finer), 0 if len(kept_apart) else _measuring_step(source, book)
    )
    scorer = Scorer.of(scores)
    return Fitted(
        book,
        _levels(result),
        scorer,
        place,
        sample if len(sample.codes) <= 2 * SAMPLE_ROWS else InMemory(sample, 1).sample(SAMPLE_ROWS, rng),
        source.n_rows,
        [levels.n_seeds, *(each.shape[1] for each in scores)],
        structured,
        stability.stabilities(list(scorer.assign(sample.codes)[0]), runs, sample) if runs else None,
        None if len(kept_apart) else _means(result.measured),
        false_orders,
    )


def _is_structured(
    levels: Levels,
    rows: Rows,
    prior: Prior,
    residuals: Residuals,
    rng: np.random.Generator,
    has_weak_groups: bool,
) -> bool:
    """It does not ask the answer, so that fits with and without k agree."""
    if beats_chance(rows, levels.natural_tables, prior) or len(residuals.patterns):
        return True
    return not has_weak_groups and with_weak_groups(levels, rows, prior, rng).natural_tables.shape[1] > 1


def _scores(tables: np.ndarray, pooling: Pooling, kept_apart: np.ndarray | tuple[()] = ()) -> np.ndarray:
    """A level's scores for all codes, with its clusters from the largest to the smallest."""
    ranked = columns(tables, np.argsort(-tables[MASS], kind="stable"))
    return pooling.expanded_scores(
        apart.barring_scores(ranked, np.asarray(kept_apart), pooling.prior)
        if len(kept_apart)
        else log_scores(ranked, pooling.prior)
    )


def _with_rare_groups(
    source: Source,
    levels: Levels,
    sample: Rows,
    pooling: Pooling,
    pool: Callable[[Rows], Pooling],
    rng: np.random.Generator,
) -> tuple[Levels, Rows, Pooling, np.ndarray | None]:
    """Also gives the natural level's tables over all rows, if the last search has counted just that level.

    The search sees all codes, since a rare group's values may be pooled. The larger sample is pooled afresh.
    """
    for _ in range(_SEARCHES):
        known = _solid(levels.natural_tables)
        natural = pooling.expanded_scores(log_scores(known, pooling.prior))
        search = source.run_pass(Plan(Scorer.of([natural]), surprise_table(natural, pooling.full_prior)))
        rare, groups = _rare_groups(search, pooling, rng)
        if not len(rare.codes):
            return levels, sample, pooling, search.tables[0] if known is levels.natural_tables else None
        sample = Rows.joined([sample, rare])
        grown = [np.hstack([pooling.expanded(each), groups]) for each in (*levels.finer, known)]
        pooling = pool(sample)
        *finer, natural = map(pooling.tables, grown)
        rows, prior = pooling.rows(sample), pooling.prior
        natural = settle(rows, natural, prior)
        levels = levels._replace(tables=[*finer, natural, *coarsen(rows, natural, prior, 2)])
        if natural.shape[1] <= known.shape[1]:
            break
    return levels, sample, pooling, None


def _with_all_combinations(sample: Rows, source: Source, columns: np.ndarray) -> Rows:
    every = source.combinations(columns)
    apart.check_combinations(len(every.codes))
    both = Rows.joined([sample, every])
    place = collapse(Rows(both.codes[:, columns], both.weights))[1]
    missed = ~np.isin(place[len(sample.codes) :], place[: len(sample.codes)])
    return Rows.joined([sample, every.take(missed)])


def _solid(tables: np.ndarray) -> np.ndarray:
    """Without the clusters of a few rows: strays of several rare groups make one that all of them fit."""
    thin = tables[MASS] < _SOLID_ROWS
    return columns(tables, ~thin) if thin.any() and not thin.all() else tables


def _rare_groups(whole: PassResult, pooling: Pooling, rng: np.random.Generator) -> tuple[Rows, np.ndarray]:
    """Some rows of each group that the sample missed, and their tables."""
    known, prior = whole.tables[0], pooling.full_prior
    scorer = Scorer.of([pooling.expanded_scores(log_scores(pooling.tables(known), pooling.prior))])
    new = newcomers(whole.misfits, known, scorer, known[MASS].sum(), prior, rng)
    for c in range(new.max() + 1):  # two groups taken for one would never misfit again
        own = np.flatnonzero(new == c)
        parts = subgroups(whole.misfits.take(own), prior, rng)
        new[own[parts > 0]] = new.max() + parts[parts > 0]
    members = [rng.permutation(np.flatnonzero(new == c))[:RARE_GROUP_ROWS] for c in range(new.max() + 1)]
    chosen = np.concatenate([np.arange(0), *members])
    rare = whole.misfits.take(chosen)
    return rare, tally(rare, new[chosen], len(members), len(known))


def _final_pass(
    source: Source, scores: list[np.ndarray], answer: int, measuring_step: int
) -> tuple[PassResult, list[np.ndarray], int]:
    """Label all rows. Clusters that win none, and levels that then repeat a size, are dropped."""
    while True:
        result = source.run_pass(Plan(Scorer.of(scores), measuring_step=measuring_step))
        used = [tables[MASS] > 0 for tables in result.tables]
        sizes = [int(each.sum()) for each in used]
        kept = [j for j in range(answer) if sizes[j] > max(sizes[j + 1 :])]
        kept += [j for j in range(answer, len(sizes)) if j == answer or 1 < sizes[j] < min(sizes[answer:j])]
        if len(kept) == len(scores) and all(each.all() for each in used):
            return result, scores, answer
        scores, answer = [columns(scores[j], used[j]) for j in kept], kept.index(answer)


def _measuring_step(source: Source, book: Codebook) -> int:
    return -(-source.n_rows // min(MEASURED_ROWS, max(SAMPLE_ROWS, _MEASURED_CELLS // book.width)))


def _means(measured: np.ndarray | float) -> np.ndarray:
    sums = np.asarray(measured)
    return sums[:, :2] / sums[:, 2:]


def _levels(result: PassResult) -> list[Level]:
    parents = [*(shared.argmax(axis=1) for shared in result.overlaps), None]
    return [Level(*pair) for pair in zip(result.tables, parents, strict=True)]


def fit_paper(source: InMemory, book: Codebook, rng: np.random.Generator) -> Outcome:
    """The published MGCPL. Its answer is the coarsest level, until an aggregator replaces that."""
    rows, n_codes = source.rows, len(book.values)
    stages = run_stages(rows, book.feature_of)
    labels, sizes = np.array([stage.labels for stage in stages]), [stage.k for stage in stages]
    result = count(rows, labels, sizes, n_codes)
    totals = total_table(rows, n_codes)
    sample = collapse(source.sample(auto_sample_size(book, totals, source.n_rows, None), rng))[0]
    prior = prior_from(totals, book.feature_of, len(book.features))
    mixtures = Scorer.of([log_scores(tables, prior) for tables in result.tables])
    fitted = Fitted(
        book,
        _levels(result),
        Scorer.of([stage.scores for stage in stages]),
        len(stages) - 1,
        sample,
        source.n_rows,
        [first_k(source.n_rows), *sizes],
        structured=settle(sample, result.tables[0], prior).shape[1] > 1,
        row_means=_means(measure(rows, mixtures, _measuring_step(source, book))),
    )
    return Outcome(fitted, labels.T)
