"""`keep_apart`: clusters that never mix the values of certain columns, and scores that keep it so."""

import numpy as np

from stream_mcdc.core.evidence import MARGIN, Merger
from stream_mcdc.core.mixture import classify, log_scores
from stream_mcdc.core.tables import MASS, Prior, Rows, collapse, renumber, summed, tally
from stream_mcdc.errors import InputError
from stream_mcdc.limits import MAX_COMBINATIONS

# Far more than any difference in likelihood, so a row goes where the fewest of these columns disagree.
_BARRED = -1e6


def check_combinations(n: int) -> None:
    if n > MAX_COMBINATIONS:
        raise InputError(
            f"The columns in keep_apart have {n:,} different combinations of values, and the limit is "
            f"{MAX_COMBINATIONS:,}. Name fewer columns, or give numeric ones `bins`."
        )


def divided(rows: Rows, tables: np.ndarray, columns: np.ndarray, k: int | None, prior: Prior) -> np.ndarray:
    """The clusters cut along the combinations of these columns. Within each, parts then merge again.

    Without k those merge that are not distinct. With it the least distinct do, until k are left if possible.
    """
    combination = collapse(Rows(rows.codes[:, columns], rows.weights))[1]
    labels = classify(rows, tables, prior)
    cells, place = np.unique(combination * tables.shape[1] + labels, return_inverse=True)
    parts, owner = tally(rows, place, len(cells), len(tables)), cells // tables.shape[1]
    members = [
        own for own in np.split(np.arange(len(cells)), np.flatnonzero(np.diff(owner)) + 1) if len(own) > 1
    ]
    mergers = [Merger(np.ascontiguousarray(parts[:, own]), prior) for own in members]
    least, groups = np.array([each.gains.min() for each in mergers]), np.arange(len(cells))
    for _ in range(len(cells) - max(k or 0, owner[-1] + 1)):
        j = int(least.argmin())
        if k is None and least[j] > MARGIN:
            break
        groups[members[j]] = members[j][0] + mergers[j].absorb(mergers[j].k - 1)
        least[j] = mergers[j].gains.min()
    return summed(parts, *renumber(groups))


def barring_scores(tables: np.ndarray, columns: np.ndarray, prior: Prior) -> np.ndarray:
    """`log_scores` under which no cluster takes a row with another value in one of these columns."""
    scores = log_scores(tables, prior)
    codes = np.isin(prior.feature_of, columns)
    codes[MASS] = False
    scores[codes] = np.where(tables[codes] > 0, 0, _BARRED)
    return scores
