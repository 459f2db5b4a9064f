"""A short name for each cluster, read from the count tables.

A name lists traits, such as "gpu: a100" or "age: < 35". The shares of the records that lack each trait add
up to less than a half, so most records have all of them at once. A trait that does not fit under that
rule is followed by its share.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.core.tables import MASS, MISSING
from stream_mcdc.encoding.codebook import Codebook, Feature
from stream_mcdc.encoding.quantities import as_text

MIN_CONTRAST = 0.05  # by how much a value's share must exceed its share elsewhere to set a cluster apart
MOST_TRAITS = 3
_CLEAR_CONTRAST = 0.5  # a single value with this much comes before any range, as it is easier to read
_MOST_CANDIDATES = 24  # single values that are considered for one cluster
_MOST_ALTERNATIVES = 3  # values in "a or b or c"
_MOST_RANKS = 128  # all ranges of an ordered feature are tried, which takes time in the square of this
_LONGEST_VALUE = 40


class Trait(NamedTuple):
    """Having one of some values of a feature. The only code MISSING means having no value."""

    feature: int
    codes: tuple[int, ...]
    share: float  # of the cluster's records
    contrast: float  # that share, less the share among the other clusters' records
    is_range: bool = False


def cluster_names(
    book: Codebook,
    tables: np.ndarray,
    ids: Sequence[int] | np.ndarray,
    codes: np.ndarray | None = None,
    labels: np.ndarray | None = None,
) -> list[str]:
    """Name each cluster by what is true of most of its records. No two names are the same.

    Parameters
    ----------
    book : Codebook
    tables : array of shape (codes, clusters)
    ids : sequence of int
        The clusters' ids, which end the names of clusters that nothing else tells apart.
    codes : array of shape (rows, book.width), optional
        Some rows, from which the wording of templates is taken.
    labels : array of shape (rows,), optional
        Each row's column in `tables`.

    Returns
    -------
    list of str
        One line of printable text for each cluster.
    """
    features = list(book.features.items())
    names = [_Name(book, features) for _ in ids]
    for c, (name, traits) in enumerate(zip(names, _traits(book, tables), strict=True)):
        name.add(traits, MOST_TRAITS)
        if not name.parts:
            name.add(_commonest(book, tables[:, c]), MOST_TRAITS)
    for _ in range(MOST_TRAITS):
        for group in _namesakes(names):
            for c, traits in zip(group, _traits(book, tables[:, group]), strict=True):
                names[c].add(traits, 1)
    texts = [str(name) for name in names]
    tied = {c for group in _namesakes(names) for c in group}
    while tied:  # a user's value may itself end in "#7"
        texts = [f"{text} #{ids[c]}" if c in tied else text for c, text in enumerate(texts)]
        tied = {c for group in _repeated(texts) for c in group if ids[c] != ids[group[0]]}
    return texts


class _Name:
    """The parts of one cluster's name, as they are chosen."""

    def __init__(self, book: Codebook, features: list[tuple[Hashable, Feature]]) -> None:
        self._book, self._features = book, features
        self.parts: list[str] = []
        self._named: set[tuple[int, int]] = set()
        self._lacking = 0.0  # at most this share of the records lack one of the traits that have no share

    def __str__(self) -> str:
        return ", ".join(self.parts) or "no common value"

    def add(self, traits: list[Trait], most: int) -> None:
        """Take the first traits that keep the name true of most records, or else the first with shares."""
        full = len(self.parts) + most
        for trait in traits:
            if len(self.parts) < full and self._lacking + 1 - trait.share < 0.5 and self._take(trait, ""):
                self._lacking += 1 - trait.share
        if len(self.parts) + most == full:
            for trait in traits:
                if len(self.parts) < full:
                    self._take(trait, f" ({trait.share:.0%})")

    def _take(self, trait: Trait, suffix: str) -> bool:
        """A feature is named once, but a set may have several of its items named."""
        name, feature = self._features[trait.feature]
        key = trait.feature, trait.codes[0] if feature.type.kind.has_items else MISSING
        if key in self._named:
            return False
        self._named.add(key)
        self.parts.append(f"{printable(name)}: {_values_text(self._book, feature, trait)}{suffix}")
        return True


def _namesakes(names: list[_Name]) -> list[list[int]]:
    """Groups of clusters whose names have the same parts, in any order."""
    return _repeated([frozenset(str(name).split(", ")) for name in names])


def _repeated(keys: Sequence[Hashable]) -> list[list[int]]:
    places = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    return [group for group in places.values() if len(group) > 1]


def _traits(book: Codebook, tables: np.ndarray) -> list[list[Trait]]:
    """For each cluster, what sets it apart from the others in `tables`, the most telling first."""
    if tables.shape[1] < 2:
        return [[] for _ in range(tables.shape[1])]
    found = _single_values(book, tables)
    open_ = [c for c, own in enumerate(found) if sum(map(_is_clear, own)) < MOST_TRAITS]
    if open_:
        for c in open_:
            found[c] += _alternatives(book, found[c])
        for c, trait in (*_ranges(book, tables, open_), *_absences(book, tables, open_)):
            found[c].append(trait)
    return [sorted(own, key=lambda trait: (not _is_clear(trait), -trait.contrast)) for own in found]


def _is_clear(trait: Trait) -> bool:
    return len(trait.codes) == 1 and trait.codes[0] != MISSING and trait.contrast >= _CLEAR_CONTRAST


def _shares(
    counts: np.ndarray, totals: np.ndarray, masses: np.ndarray, all_mass: float
) -> tuple[np.ndarray, np.ndarray]:
    """Shares within clusters, and by how much they exceed the shares in all other clusters."""
    inside, rest = np.minimum(counts / np.maximum(masses, 1e-300), 1), all_mass - masses
    outside = np.minimum(np.maximum(totals - counts, 0) / np.maximum(rest, 1e-300), 1)
    return inside, (inside - outside) * (rest > 1e-9)


def _single_values(book: Codebook, tables: np.ndarray) -> list[list[Trait]]:
    masses, feature_of = tables[MASS], book.feature_of
    codes, clusters = np.nonzero(tables[1:] > MIN_CONTRAST * masses)
    codes += 1
    distinct, place = np.unique(codes, return_inverse=True)
    totals = tables[distinct].sum(axis=1)[place]
    shares, contrasts = _shares(tables[codes, clusters], totals, masses[clusters], masses.sum())
    telling = np.flatnonzero(contrasts >= MIN_CONTRAST)
    telling = telling[np.lexsort((-contrasts[telling], clusters[telling]))]
    rank = np.arange(len(telling)) - clusters[telling].searchsorted(clusters[telling])
    kept = telling[rank < _MOST_CANDIDATES]
    found: list[list[Trait]] = [[] for _ in masses]
    columns = (each[kept].tolist() for each in (clusters, feature_of[codes], codes, shares, contrasts))
    for c, feature, code, share, contrast in zip(*columns, strict=True):
        found[c].append(Trait(feature, (code,), share, contrast))
    return found


def _alternatives(book: Codebook, singles: list[Trait]) -> list[Trait]:
    """Traits such as "a or b", for the categories in which no one telling value has a majority."""
    by_feature = defaultdict(list)
    for trait in singles:
        by_feature[trait.feature].append(trait)
    features, found = list(book.features.values()), []
    for index, own in by_feature.items():
        if features[index].room == 1 and not features[index].ranked and own[0].share <= 0.5:
            codes, shares, contrasts = zip(*(each[1:4] for each in own[:_MOST_ALTERNATIVES]), strict=True)
            if sum(shares) > 0.5:
                found.append(Trait(index, sum(codes, ()), sum(shares), sum(contrasts)))
    return found


def _ranges(book: Codebook, tables: np.ndarray, clusters: list[int]) -> Iterator[tuple[int, Trait]]:
    """For each ordered feature, the most telling run of neighbouring values that holds most records."""
    masses = tables[MASS]
    for feature in book.features.values():
        ranked = feature.ranked
        if not 2 < len(ranked) <= _MOST_RANKS:
            continue
        below = np.vstack([np.zeros(len(masses)), tables[ranked].cumsum(axis=0)])
        starts, stops = np.triu_indices(len(below), 1)
        by_length = np.argsort(stops - starts, kind="stable")[:-1]  # the whole range says nothing
        starts, stops = starts[by_length], stops[by_length]
        own, totals = below[:, clusters], below.sum(axis=1, keepdims=True)
        shares, contrasts = _shares(
            own[stops] - own[starts], totals[stops] - totals[starts], masses[clusters], masses.sum()
        )
        contrasts = contrasts.round(9) * (shares > 0.5)  # of equally telling runs, the shortest wins
        for j, best in enumerate(contrasts.argmax(axis=0).tolist()):
            if contrasts[best, j] >= MIN_CONTRAST:
                run = tuple(ranked[starts[best] : stops[best]])
                yield clusters[j], Trait(feature.index, run, shares[best, j], contrasts[best, j], True)


def _absences(book: Codebook, tables: np.ndarray, clusters: list[int]) -> Iterator[tuple[int, Trait]]:
    """Features that most of a cluster's records lack. A row counts more than once in a set's table."""
    masses, n_features = tables[MASS], len(book.features)
    everywhere = np.bincount(book.feature_of[1:], tables[1:].sum(axis=1), n_features)
    is_single = np.array([feature.room == 1 for feature in book.features.values()], bool)
    if not (is_single & (everywhere < (1 - 1e-9) * masses.sum())).any():
        return
    for c in clusters:
        present = np.bincount(book.feature_of[1:], tables[1:, c], n_features)
        shares, contrasts = _shares(masses[c] - present, masses.sum() - everywhere, masses[c], masses.sum())
        for index in np.flatnonzero(is_single & (shares > 0.5) & (contrasts >= MIN_CONTRAST)).tolist():
            yield c, Trait(index, (MISSING,), shares[index], contrasts[index])


def _commonest(book: Codebook, table: np.ndarray) -> list[Trait]:
    """For a cluster that nothing sets apart, such as the only one."""
    shares = np.minimum(table[1:] / max(table[MASS], 1e-300), 1)
    best = np.argsort(-shares, kind="stable")[:_MOST_CANDIDATES].tolist()
    return [Trait(int(book.feature_of[j + 1]), (j + 1,), shares[j], 0.0) for j in best if shares[j] >= 0.005]


def _values_text(book: Codebook, feature: Feature, trait: Trait) -> str:
    shown = [
        "(missing)" if book.values[code] is None else printable(book.values[code]) for code in trait.codes
    ]
    if not trait.is_range or len(shown) == 1:
        return " or ".join(shown)
    if feature.edges is None:
        return f"{shown[0]} {'or' if len(shown) == 2 else 'to'} {shown[-1]}"
    first, last = (code - feature.first_bin for code in (trait.codes[0], trait.codes[-1]))
    return _interval(feature, first, last)


def _interval(feature: Feature, first: int, last: int) -> str:
    """The numbers in a run of bins. A bin that holds one exact number ends at the next larger float."""
    assert feature.edges is not None
    edges, unit = feature.edges, feature.type.unit

    def mark(j: int) -> tuple[str, bool]:
        is_past = bool(j > 0 and np.nextafter(edges[j - 1], np.inf) == edges[j])
        return as_text(float(edges[j - is_past]), unit), is_past

    if first == 0:
        high, includes = mark(last)
        return f"{'<=' if includes else '<'} {high}"
    low, excludes = mark(first - 1)
    if last == len(edges):
        return f"{'>' if excludes else '>='} {low}"
    return f"{'over ' * excludes}{low} to {mark(last)[0]}"


def printable(value: Any, longest: int = _LONGEST_VALUE) -> str:
    """A user's name or value as one short line, with control characters spelled out."""
    if isinstance(value, timedelta):  # pandas spells its own kind otherwise, and a saved model has Python's
        value = as_text(value.total_seconds(), "duration")
    elif isinstance(value, float):
        value = str(value).removesuffix(".0")
    text = str(value) if str(value).isprintable() else repr(str(value))
    return text if len(text) <= longest else text[: longest - 3] + "..."
