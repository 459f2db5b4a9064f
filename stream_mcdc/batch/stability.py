"""Which level answers when no k is given: one that explains much with few clusters, and comes back."""

from typing import NamedTuple

import numpy as np

from stream_mcdc.batch.guarded import (
    ENOUGH_ROWS,
    MOST_WEAK,
    STARTS,
    Levels,
    gain_of,
    is_clear,
    learn_levels,
    mixture_at,
    soft_starts,
    split_largest,
    with_weak_groups,
)
from stream_mcdc.batch.latent_classes import Mixture, most_likely
from stream_mcdc.batch.passes import overlap
from stream_mcdc.batch.residuals import Residuals
from stream_mcdc.core.distinction import FEATURE, VALUE, distinction
from stream_mcdc.core.evidence import MARGIN, Merger, label_costs
from stream_mcdc.core.mixture import classify, harden
from stream_mcdc.core.tables import MASS, Prior, Rows, summed

UNSTABLE = 0.5  # an answer that is less stable draws a warning
RUNS = 4
SUBSAMPLE = 0.7
STABLE, AS_STABLE = 0.9, 0.04  # the natural level answers if it is this stable, and this near the most stable
# Otherwise a level's merit is its share of the largest gain, plus these times its stability and log(k).
# They were measured on real tables, where values a fifth lower or higher do about as well.
STABILITY_WEIGHT, SIZE_WEIGHT = 0.6, -0.25
FEW_ROWS_WEIGHT = -2.0  # over the root of the rows, is added to SIZE_WEIGHT: few rows bear out few clusters
LEAST_SHARE = 0.3  # of the largest gain: dozens of real groups must not be answered with two
FINALISTS = 4
# No answer is coarser than a level that has this share of the rows in clusters which pass the stream's test
# at this price. The stream's own price is lower, since it keeps its finest level as micro-clusters.
SEPARATE_SHARE, SEPARATE_PRICE = 0.75, 1.0
_STRENGTH, _DISCOUNT, _SPREAD = 0.5, 0.5, 0.2  # the test's model of a table, as on a stream
_PROGRESS = 0.8  # clusters are added while each leaves at most this share of the dependence


class Run(NamedTuple):
    """A fit on a subsample."""

    levels: Levels
    labels: list[np.ndarray]  # of all rows, at each level


class Choice(NamedTuple):
    """The answer of a fit, and the runs that it was compared with, if there were any."""

    mixture: Mixture
    runs: list[Run]


def choose(
    levels: Levels, rows: Rows, prior: Prior, residuals: Residuals, rng: np.random.Generator
) -> Choice:
    """The answer when no k is given."""
    natural = levels.natural_tables
    if natural.shape[1] == 1 and not len(residuals.patterns):
        return Choice(Mixture(natural, prior), [])
    is_complete = _leaves_no_dependence(natural, rows, residuals)
    if is_complete and is_clear(rows, natural, prior):  # further runs would not change it
        return Choice(Mixture(natural, prior), [])
    classes = find_classes(levels, rows, prior, residuals, rng)
    runs = rerun(rows, prior, rng, levels.n_seeds, with_classes=classes is not None)
    # Dozens of clusters have too many parameters for `find_classes`, but the natural ones have passed a test.
    fallback = Mixture(natural, prior) if is_complete else None
    return Choice(classes or fallback or Mixture(best_partition(levels, runs, rows, prior, rng), prior), runs)


def _leaves_no_dependence(tables: np.ndarray, rows: Rows, residuals: Residuals) -> bool:
    """Whether features are independent within these clusters, among enough rows for that to show."""
    return rows.weights.sum() >= ENOUGH_ROWS and residuals.is_testable and residuals.missed_by(tables)[0] < 1


def find_classes(
    levels: Levels, rows: Rows, prior: Prior, residuals: Residuals, rng: np.random.Generator
) -> Mixture | None:
    """The mixture of the natural level, or of a few more clusters, within which features are independent.

    If there is none, and the natural level is one cluster, each pattern of dependence gets a further one.
    """
    natural, n_patterns = levels.natural_tables, len(residuals.patterns)
    last = Mixture(natural, prior)
    if natural.shape[1] == 1 and not n_patterns:
        return None
    for k in range(max(2, natural.shape[1]), max(natural.shape[1], min(n_patterns + 2, MOST_WEAK)) + 1):
        if not residuals.can_judge(k):
            break
        start = natural if k == natural.shape[1] else split_largest(rows, last.tables, prior, rng)
        starts = [start, *soft_starts(k, rows, prior, rng, STARTS if k <= MOST_WEAK else 0)]
        mixture = most_likely(rows, starts, prior, residuals)
        if mixture.fits:
            return _fewest(mixture, rows, prior, residuals) if k == natural.shape[1] else mixture
        if mixture.dependence > _PROGRESS * last.dependence:
            break
        last = mixture
    return mixture_at(n_patterns + 1, rows, levels, prior, residuals, rng) if natural.shape[1] == 1 else None


def _fewest(mixture: Mixture, rows: Rows, prior: Prior, residuals: Residuals) -> Mixture:
    """Merge while the mixture fits and gains no less: a cut at one value can pass the test of pairs."""
    gain = gain_of(rows, mixture.tables, mixture.prior)
    while (k := mixture.tables.shape[1]) > 2:
        merged = summed(mixture.tables, Merger(mixture.tables, prior).absorb(k - 1))
        fewer = most_likely(rows, [merged], prior, residuals)
        if not fewer.fits or (new_gain := gain_of(rows, fewer.tables, fewer.prior)) < gain - MARGIN:
            break
        mixture, gain = fewer, new_gain
    return mixture


def rerun(
    rows: Rows, prior: Prior, rng: np.random.Generator, n_seeds: int = 0, with_classes: bool = True
) -> list[Run]:
    """The levels of several subsamples. A weight is thinned as that many repeated rows would be."""
    runs = []
    for _ in range(RUNS):
        repeats = np.ceil(rows.weights)
        weights = rng.binomial(repeats.astype(np.int64), SUBSAMPLE) * (rows.weights / repeats)
        part = Rows(rows.codes, weights).take(weights > 0) if weights.any() else rows
        levels = with_weak_groups(learn_levels(part, prior, rng, n_seeds), part, prior, rng)
        labels = [classify(rows, tables, prior) for tables in levels.tables]
        if with_classes and (classes := find_classes(levels, part, prior, Residuals(part, prior), rng)):
            labels.append(classify(rows, classes.tables, classes.prior))
        runs.append(Run(levels, labels))
    return runs


def stabilities(labels: list[np.ndarray], runs: list[Run], rows: Rows) -> list[float]:
    """For each labelling of the rows: its adjusted Rand index with the closest level of a run, on average."""
    return [
        float(np.mean([max(adjusted_rand(own, other, rows.weights) for other in run.labels) for run in runs]))
        for own in labels
    ]


def best_partition(
    levels: Levels, runs: list[Run], rows: Rows, prior: Prior, rng: np.random.Generator
) -> np.ndarray:
    """The tables of the best partition with as many clusters as the natural level, or as a coarser one."""

    def stability_of(candidates: list[np.ndarray]) -> np.ndarray:
        return np.array(stabilities([classify(rows, each, prior) for each in candidates], runs, rows))

    def merits(some: list[np.ndarray], stable: np.ndarray) -> np.ndarray:
        shares = np.array([gain_of(rows, each, prior) for each in some]) / largest_gain
        sizes = np.array([each.shape[1] for each in some])
        size_weight = SIZE_WEIGHT + FEW_ROWS_WEIGHT / np.sqrt(rows.weights.sum())
        merit = shares + STABILITY_WEIGHT * stable + size_weight * np.log(sizes)
        return np.where(shares >= LEAST_SHARE, merit, -np.inf)

    candidates, others = levels.tables[levels.natural :], [run.levels for run in runs]
    found = stability_of(candidates)
    if found[0] >= max(STABLE, found.max() - AS_STABLE):
        return mixture_at(candidates[0].shape[1], rows, levels, prior, None, rng, others=others).tables
    largest_gain = max(1.0, *(gain_of(rows, each, prior) for each in candidates))
    end = next((j + 1 for j, each in enumerate(candidates) if is_well_separated(rows, each, prior)), None)
    finalists = np.argsort(-merits(candidates[:end], found[:end]), kind="stable")[:FINALISTS]
    # A level that came from merging may be a poor local optimum, and would then lose for that reason alone.
    best = [
        mixture_at(candidates[j].shape[1], rows, levels, prior, None, rng, others=others).tables
        for j in finalists
    ]
    return best[int(merits(best, (stability_of(best) + found[finalists]) / 2).argmax())]


def is_well_separated(rows: Rows, tables: np.ndarray, prior: Prior) -> bool:
    """Whether most rows lie in clusters that many columns tell from their nearest neighbour."""
    tables = harden(rows, tables, prior)
    if tables.shape[1] == 1:
        return False
    nearest = (Merger(tables, prior).gains / label_costs(tables[MASS])).argmin(axis=1)
    model, by_cluster = _distinction_model(tables.sum(axis=1), prior), tables.T.copy()
    excess = [
        distinction(own, other, *model, unit=1.0, price=SEPARATE_PRICE, margin=MARGIN, chance=0.0)
        for own, other in zip(by_cluster, by_cluster[nearest], strict=True)
    ]
    return bool(np.average(np.greater(excess, 0), weights=tables[MASS]) >= SEPARATE_SHARE)


def _distinction_model(totals: np.ndarray, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """The values and features of a batch fit, as `distinction` reads them."""
    values, features = np.zeros(len(totals), VALUE), np.zeros(len(prior.weight), FEATURE)
    values["feature"], values["total"] = prior.feature_of, totals
    values["base"] = np.sqrt(np.maximum(totals, 1)) * (totals > 0)
    values["below"] = values["above"] = np.arange(len(totals))
    for order in np.split(prior.smooth.codes, prior.smooth.ends[:-1]):
        values["below"][order[1:]], values["above"][order[:-1]] = order[:-1], order[1:]
        values["spread"][order] = _SPREAD
    features["weight"], features["strength"], features["discount"] = prior.weight, _STRENGTH, _DISCOUNT
    features["base_total"] = np.bincount(prior.feature_of[1:], values["base"][1:], len(features))
    return values, features


def adjusted_rand(one: np.ndarray, other: np.ndarray, weights: np.ndarray) -> float:
    """Of two labellings of weighted rows (Hubert and Arabie, 1985), with pairs drawn with replacement."""
    shared = overlap(one, other, (one.max() + 1, other.max() + 1), weights) / weights.sum()
    in_both, in_one, in_other = ((each**2).sum() for each in (shared, shared.sum(axis=1), shared.sum(axis=0)))
    chance, most = in_one * in_other, (in_one + in_other) / 2
    return float((in_both - chance) / (most - chance)) if most - chance > 1e-12 else 1.0
