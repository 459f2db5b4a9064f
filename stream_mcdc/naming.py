"""A short name for each cluster, read from the count tables.

A name is a template, such as "disk <*> is full", or lists traits, such as "gpu: a100" or "age: < 35". The
shares of the records that lack each part add up to less than a half, so most records have all of them at
once. A trait that does not fit under that rule is followed by its share.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from datetime import timedelta, timezone
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.core.tables import MASS, MISSING
from stream_mcdc.encoding import text
from stream_mcdc.encoding.codebook import Codebook, Feature
from stream_mcdc.encoding.nesting import SEPARATOR
from stream_mcdc.encoding.quantities import as_text
from stream_mcdc.encoding.schema import Kind

MIN_CONTRAST = 0.05  # by how much a value's share must exceed its share elsewhere to set a cluster apart
MOST_TRAITS = 3
_UNDER_HALF = 0.5 - 1e-9  # rounding must not turn exactly half of the records into most
_CLEAR_CONTRAST = 0.5  # a single value with this much comes before any range, as it is easier to read
_MOST_CANDIDATES = 48  # single values that are considered for one cluster
_MOST_ALTERNATIVES = 3  # values in "a or b or c"
_MOST_RANKS = 128  # all ranges of an ordered feature are tried, which takes time in the square of this
_LONGEST_VALUE, _LONGEST_TEMPLATE = 40, 120


class Trait(NamedTuple):
    """Having one of some values of a feature. The only code MISSING means having no value."""

    feature: int
    codes: tuple[int, ...]
    share: float  # of the cluster's records
    contrast: float  # that share, less the share among the other clusters' records
    is_range: bool = False


class Template(NamedTuple):
    """The wording of a cluster's messages in one text feature."""

    text: str
    share: float  # of the cluster's records, at least this many have all of that wording
    contrast: float  # of its most telling part


def cluster_names(book: Codebook, tables: np.ndarray, ids: Sequence[int] | np.ndarray) -> list[str]:
    """Name each cluster by what is true of most of its records. No two names are the same.

    Parameters
    ----------
    book : Codebook
    tables : array of shape (codes, clusters)
    ids : sequence of int
        The clusters' ids, which end the names of clusters that nothing else tells apart.

    Returns
    -------
    list of str
        One line of printable text for each cluster.
    """
    features = list(book.features.items())
    names = [_Name(book, features, tables[:, c]) for c in range(len(ids))]
    for name, own in zip(names, templates(book, tables), strict=True):
        if own:
            name.begin_with(max(own.values(), key=lambda each: each.contrast))
    if not all(name.parts for name in names):
        for c, (name, traits) in enumerate(zip(names, _traits(book, tables), strict=True)):
            if not name.parts:
                name.add(traits or _commonest(book, tables[:, c]), MOST_TRAITS)
    for _ in range(MOST_TRAITS):
        for group in _namesakes(names):
            for c, traits in zip(group, _traits(book, tables[:, group]), strict=True):
                names[c].add(traits, 1)
    texts = [str(name) for name in names]
    tied = {c for group in _namesakes(names) for c in group}
    while tied:  # a user's value may itself end in "#7"
        texts = [f"{each} #{ids[c]}" if c in tied else each for c, each in enumerate(texts)]
        tied = {c for group in _repeated(texts) for c in group if ids[c] != ids[group[0]]}
    return texts


def templates(book: Codebook, tables: np.ndarray) -> list[dict[int, Template]]:
    """For each cluster, the template of each text feature that has one, by the feature's index."""
    found: list[dict[int, Template]] = [{} for _ in range(tables.shape[1])]
    is_text = np.array([each.type.kind is Kind.TEXT for each in book.features.values()], bool)
    if not is_text.any():
        return found
    held = defaultdict(list)
    for c, trait in _values_above(book, tables, 0.5, -1.0, None):
        if is_text[trait.feature]:
            held[c, trait.feature].append(trait)
    for (c, index), tokens in held.items():
        # Tokens with the same share are taken to be in the same messages, and so are lacking only once.
        shares = np.unique([round(token.share, 9) for token in tokens])[::-1]
        lacking = np.cumsum(1 - shares)
        last = max(int((lacking < _UNDER_HALF).sum()) - 1, 0)
        kept = [token for token in tokens if round(token.share, 9) >= shares[last]]
        if wording := text.template({book.values[token.codes[0]]: token.share for token in kept}):
            found[c][index] = Template(wording, float(1 - lacking[last]), max(each.contrast for each in kept))
    return found


def wording_around(book: Codebook, table: np.ndarray, code: int) -> str:
    """For a token of a text, the wording of the messages that hold it: the tokens that have its count."""
    same = np.flatnonzero(np.abs(table - table[code]) <= 1e-9 * table[code])
    tokens = [book.values[each] for each in same[book.feature_of[same] == book.feature_of[code]] if each]
    whole = text.template(dict.fromkeys(tokens, 1.0))
    # In a small cluster, different messages often have the same count. Their tokens then form no one chain.
    is_one = all(text.shown(token) in whole for token in tokens)
    return whole if whole and is_one else text.shown(book.values[code])


class _Name:
    """The parts of one cluster's name, as they are chosen."""

    def __init__(self, book: Codebook, features: list[tuple[Hashable, Feature]], table: np.ndarray) -> None:
        self._book, self._features, self._table = book, features, table
        self.parts: list[str] = []
        self._named: set[tuple[int, int]] = set()
        self._lacking = 0.0  # at most this share of the records lack one of the traits that have no share

    def __str__(self) -> str:
        return ", ".join(self.parts) or "no common value"

    def begin_with(self, template: Template) -> None:
        self.parts.append(printable(template.text, _LONGEST_TEMPLATE))
        self._lacking = 1 - template.share

    def add(self, traits: list[Trait], most: int) -> None:
        """Take the first traits that keep the name true of most records, or else the first with shares."""
        full = len(self.parts) + most
        for trait in traits:
            if (
                len(self.parts) < full
                and self._lacking + 1 - trait.share < _UNDER_HALF
                and self._take(trait, "")
            ):
                self._lacking += 1 - trait.share
        if len(self.parts) + most == full:
            for trait in traits:
                if len(self.parts) < full:
                    self._take(trait, f" ({trait.share:.0%})")

    def _take(self, trait: Trait, suffix: str) -> bool:
        """A feature is named once, but a set may have several of its items named."""
        name, feature = self._features[trait.feature]
        key = trait.feature, trait.codes[0] if feature.type.kind is Kind.SET else MISSING
        if key in self._named:
            return False
        self._named.add(key)
        if feature.type.kind is Kind.TEXT:
            wording = wording_around(self._book, self._table, trait.codes[0])
            if printable(wording, _LONGEST_TEMPLATE) in self.parts:
                return False
            shown = printable(wording)
        else:
            shown = _values_text(self._book, feature, trait)
        self.parts.append(f"{_field_text(name)}: {shown}{suffix}")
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
    found: list[list[Trait]] = [[] for _ in range(tables.shape[1])]
    for c, trait in _values_above(book, tables, MIN_CONTRAST, MIN_CONTRAST, _MOST_CANDIDATES):
        found[c].append(trait)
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


def _values_above(
    book: Codebook, tables: np.ndarray, least_share: float, least_contrast: float, most: int | None
) -> Iterator[tuple[int, Trait]]:
    """Each cluster's single values that reach both bounds: the `most` telling ones, or all."""
    masses, feature_of = tables[MASS], book.feature_of
    codes, clusters = np.nonzero(tables[1:] > least_share * masses)
    codes += 1
    distinct, place = np.unique(codes, return_inverse=True)
    totals = tables[distinct].sum(axis=1)[place]
    shares, contrasts = _shares(tables[codes, clusters], totals, masses[clusters], masses.sum())
    kept = np.flatnonzero(contrasts >= least_contrast)
    kept = kept[np.lexsort((-contrasts[kept], clusters[kept]))]
    if most is not None:
        kept = kept[np.arange(len(kept)) - clusters[kept].searchsorted(clusters[kept]) < most]
    columns = (each[kept].tolist() for each in (clusters, feature_of[codes], codes, shares, contrasts))
    for c, feature, code, share, contrast in zip(*columns, strict=True):
        yield c, Trait(feature, (code,), share, contrast)


def _alternatives(book: Codebook, singles: list[Trait]) -> list[Trait]:
    """Traits such as "a or b", for the categories in which no one telling value has a majority."""
    by_feature = defaultdict(list)
    for trait in singles:
        by_feature[trait.feature].append(trait)
    features, found = list(book.features.values()), []
    for index, own in by_feature.items():
        if not features[index].type.kind.has_items and not features[index].ranked and own[0].share <= 0.5:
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
    is_single = np.array([not feature.type.kind.has_items for feature in book.features.values()], bool)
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


def _field_text(name: Hashable) -> str:
    """A long path to a nested field keeps its end, which tells it from its neighbours."""
    if isinstance(name, str) and len(name) > _LONGEST_VALUE and SEPARATOR in name and " " not in name:
        name = "..." + name[3 - _LONGEST_VALUE :].lstrip(SEPARATOR)
    return printable(name)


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
    elif getattr(getattr(value, "left", None), "tzinfo", None):  # a saved interval has one offset from UTC
        zone = timezone(value.left.utcoffset())
        value = type(value)(value.left.tz_convert(zone), value.right.tz_convert(zone), value.closed)
    elif isinstance(value, float):
        value = str(value).removesuffix(".0")
    line = "".join(each if each.isprintable() else repr(each)[1:-1] for each in str(value)[: longest + 1])
    return line if len(line) <= longest else line[: longest - 3] + "..."
