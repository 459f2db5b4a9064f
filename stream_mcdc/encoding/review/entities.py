"""Which fields name entities, such as users, URLs and trace ids, and not kinds of record.

One such field does no harm, since a single column makes no cluster. But they come in families that repeat
each other, and then each user who acts twice would be a cluster.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping

import numpy as np

from stream_mcdc.encoding.counts import ValueCounts
from stream_mcdc.encoding.schema import MIN_ID_VALUES, OPEN_SHARE, ColumnType, Kind

_RARE = 0.01  # the chance that two rows share a value, below which a fixed list of values is one of entities
_FOLLOWS = 0.9  # of the rows that repeat one field's value repeat the other's too
_NEW_TOGETHER = 0.3  # by how much a new value in one field raises the chance of one in another
_LEAST_ROWS = 8  # that a share is taken from
_LARGE_FAMILY = 4
_MOST_FIELDS = 512  # that are compared


def entity_fields(
    numbered: Mapping[Hashable, np.ndarray], types: Mapping[Hashable, ColumnType]
) -> list[Hashable]:
    """`numbered` has each field's values in a sample of rows, as numbers from 1, and 0 where it is missing.

    Fields whose new values come in the same rows name entities. Of fields with fixed lists of many values
    that follow from each other, all but the coarsest do. Fields that are all the data has are kept.
    """
    counts = {name: np.bincount(cells)[1:] for name, cells in numbered.items()}
    varying = [name for name, own in counts.items() if np.count_nonzero(own) > 1]
    many = [
        name
        for name in varying
        if not types[name].is_declared
        and types[name].kind in (Kind.CATEGORY, Kind.ID, Kind.NUMBER)
        and _is_rare(counts[name])
    ]
    names = _linked(many, numbered, counts, types, len(varying)) | _copies(varying, numbered, counts, types)
    others = {name for name in varying if types[name].kind is not Kind.ID}
    n_others = len(others.union(name for name, cells in numbered.items() if not cells.all()) - names)
    return [name for name in varying if name in names & others] if n_others > 1 else []


def _copies(
    varying: list[Hashable],
    numbered: Mapping[Hashable, np.ndarray],
    counts: Mapping[Hashable, np.ndarray],
    types: Mapping[Hashable, ColumnType],
) -> set[Hashable]:
    """Fields that keep getting new values and are exact copies of each other, as a user's name and URL are.

    Where few rows have them there may be few values yet, and then it takes a larger family.
    """
    families = defaultdict(list)
    for name in varying:
        if not types[name].is_declared and (counts[name] == 1).sum() >= OPEN_SHARE * counts[name].sum():
            _, first, place = np.unique(numbered[name], return_index=True, return_inverse=True)
            families[(first[place] * 2 + (numbered[name] > 0)).tobytes()].append(name)
    found: set[Hashable] = set()
    for family in families.values():
        n_texts = sum(types[name].kind in (Kind.CATEGORY, Kind.ID) for name in family)
        is_optional = 2 * counts[family[0]].sum() < len(numbered[family[0]])
        if n_texts >= (2 if _is_open(counts[family[0]]) else _LARGE_FAMILY if is_optional else np.inf):
            found.update(name for name in family if not types[name].kind.has_items)
    return found


def _linked(
    many: list[Hashable],
    numbered: Mapping[Hashable, np.ndarray],
    counts: Mapping[Hashable, np.ndarray],
    types: Mapping[Hashable, ColumnType],
    n_varying: int,
) -> set[Hashable]:
    """Among fields whose values seldom coincide: those that follow from each other, or are new together."""
    many = sorted(many, key=lambda name: types[name].kind is Kind.NUMBER)[:_MOST_FIELDS]
    is_text = np.array([types[name].kind is not Kind.NUMBER for name in many], bool)
    if len(many) < 2 or not is_text.any():
        return set()
    cells = np.array([numbered[name] for name in many]).T
    is_new = np.array([np.r_[0, counts[name]][numbered[name]] == 1 for name in many]).T
    follows = np.array([_follow_from(cells, j) for j in range(len(many))])
    is_open, sizes = (
        np.array([test(counts[name]) for name in many]) for test in (_is_open, np.count_nonzero)
    )
    is_linked = follows | follows.T | _are_new_together(cells > 0, is_new)
    is_linked &= np.outer(is_text, is_text) & ~np.eye(len(many), dtype=bool)
    rank = np.argsort(np.argsort(sizes, kind="stable"))
    is_finer = (follows & is_linked & (rank[:, None] > rank)).any(axis=1)
    found = is_open & (is_linked & is_open).any(axis=1)
    if 2 * np.count_nonzero(~is_open & is_linked.any(axis=1)) <= n_varying:
        found |= is_finer
    found |= ~is_text & (follows & follows.T)[:, found].any(axis=1)  # a user's number, beside the name
    return {name for name, is_found in zip(many, found.tolist(), strict=True) if is_found}


def without_entity_pairs(items: ValueCounts) -> ValueCounts:
    """A set's items, less the "key=value" pairs of keys that name entities, as in a list of commits.

    Those are keys whose values keep being new. A lone one, such as the products in a basket, is kept.
    """
    keys = [
        item.partition("=")[0] if isinstance(item, str) and "=" in item else None for item in items.values
    ]
    counts = defaultdict(list)
    for key, count in zip(keys, items.counts.tolist(), strict=True):
        counts[key].append(count)
    found = {key for key, own in counts.items() if key is not None and _is_open(np.array(own))}
    return items.where(np.array([key not in found for key in keys], bool)) if len(found) > 1 else items


def _is_open(counts: np.ndarray) -> bool:
    return bool(
        np.count_nonzero(counts) >= MIN_ID_VALUES and counts[counts <= 1].sum() >= OPEN_SHARE * counts.sum()
    )


def _is_rare(counts: np.ndarray) -> bool:
    return bool(
        np.count_nonzero(counts) >= MIN_ID_VALUES and counts @ (counts - 1) < _RARE * counts.sum() ** 2
    )


def _follow_from(cells: np.ndarray, j: int) -> np.ndarray:
    """Marks the fields in which two rows agree if they agree in field j."""
    rows = np.argsort(cells[:, j], kind="stable")
    repeats = np.flatnonzero((np.diff(cells[rows, j]) == 0) & (cells[rows[1:], j] > 0))
    one, other = cells[rows[repeats]], cells[rows[repeats + 1]]
    n_both = ((one > 0) & (other > 0)).sum(axis=0)
    return (n_both >= _LEAST_ROWS) & (((one == other) & (one > 0)).sum(axis=0) >= _FOLLOWS * n_both)


def _are_new_together(is_present: np.ndarray, is_new: np.ndarray) -> np.ndarray:
    """[field, field]: whether a value that occurs once in the one comes with such a value in the other."""
    new, old = is_new.astype(np.float32), (is_present & ~is_new).astype(np.float32)
    both, one, neither = new.T @ new, new.T @ old, old.T @ old
    n_new, n_old = both + one, one.T + neither
    rise = both / np.maximum(n_new, 1) - one.T / np.maximum(n_old, 1)
    n_least = np.maximum(np.minimum(n_new, n_old), 1)
    is_clear = rise >= np.maximum(_NEW_TOGETHER, 3 / np.sqrt(n_least))  # four standard errors, at the least
    return is_clear & is_clear.T
