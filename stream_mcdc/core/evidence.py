"""The test of whether two clusters really differ, from their count tables alone.

Keeping A and B apart gains S = evidence(A) + evidence(B) - evidence(A + B), and costs H, the price of
saying which row is in which. They are distinct if S - H is above a margin.

Only the values that both tables hold add to S. So a value that few clusters hold is kept as a list of them,
and costs nothing for other pairs. The values that many hold are summed by vector instructions.
"""

from typing import NamedTuple

import numpy as np

from stream_mcdc.core.jit import REORDER_SUMS, inlined, kernel
from stream_mcdc.core.special import lgamma
from stream_mcdc.core.tables import MASS, UNSEEN, Prior, present_weight, renumber

# Among thousands of rows, one or two odd ones gain a few nats by chance.
MARGIN = 4.0
_COMMON = 0.25  # a value is common if more than this share of the clusters hold it
_PSEUDO, _FACTOR = 0, 1  # the rows of a `form`: each term is factor * lgamma(count + pseudo-count)


def gammaln(x: np.ndarray | float) -> np.ndarray:
    """SciPy has this too, but takes longer to import than a small fit does."""
    result = np.array(x, np.float64, order="C")
    _to_lgamma(result.reshape(-1))
    return result


@kernel()
def _to_lgamma(x: np.ndarray) -> None:
    for j in range(len(x)):
        x[j] = lgamma(x[j])


def evidence(tables: np.ndarray, prior: Prior) -> np.ndarray:
    """Each table's log marginal likelihood under the Dirichlet prior."""
    own = np.zeros(tables.shape[1])
    present = present_weight(tables, prior.feature_of, len(prior.strength))
    _add_log_gammas(tables[1:], prior.alpha[1:], prior.weight[prior.feature_of[1:]], own)
    _add_log_gammas(present, prior.strength, -prior.weight, own)
    return own


@kernel()
def _add_log_gammas(counts: np.ndarray, pseudo: np.ndarray, factor: np.ndarray, total: np.ndarray) -> None:
    for j in range(counts.shape[0]):
        empty = lgamma(pseudo[j])
        for c in range(counts.shape[1]):
            if counts[j, c] > 0:
                total[c] += factor[j] * (lgamma(counts[j, c] + pseudo[j]) - empty)


def label_costs(sizes: np.ndarray) -> np.ndarray:
    """[cluster, cluster]: H."""
    each = gammaln(sizes + 1)
    return gammaln(np.add.outer(sizes, sizes) + 2) - np.add.outer(each, each)


def gain_at_equal_size(table: np.ndarray, others: np.ndarray, prior: Prior) -> np.ndarray:
    """S - H of one table with each of the others, the heavier of a pair scaled down to the lighter.

    A new cluster beside an old one is small only because it is young, and H would punish it for that.
    """
    size = np.minimum(table[MASS], others[MASS])
    one = np.outer(table, size / max(table[MASS], UNSEEN))
    other = others * (size / np.maximum(others[MASS], UNSEEN))
    stacked = np.ascontiguousarray(np.hstack([one, other, one + other]))
    apart_one, apart_other, together = evidence(stacked, prior).reshape(3, -1)
    return apart_one + apart_other - together - (gammaln(2 * size + 2) - 2 * gammaln(size + 1))


def partition_evidence(tables: np.ndarray, prior: Prior) -> float:
    """The log probability of a partition's rows and labels. It compares partitions of any size."""
    k, sizes = tables.shape[1], tables[MASS]
    return float(
        evidence(tables, prior).sum() + gammaln(sizes + 1).sum() + gammaln(k) - gammaln(sizes.sum() + k)
    )


class _Terms(NamedTuple):
    """The counts that the evidence sums over."""

    common: np.ndarray  # [cluster, term]: its size, its present weight in each feature, its common values
    common_form: np.ndarray
    starts: np.ndarray  # [rare value]: where its entries begin in the next two
    holders: np.ndarray  # [entry]: a cluster that holds the value, or -1 once it is merged into another entry
    counts: np.ndarray
    rare_form: np.ndarray


class Merger:
    """Clusters that are absorbed pair by pair, the least distinct pair first."""

    def __init__(self, tables: np.ndarray, prior: Prior) -> None:
        self._terms, self.k = _terms(np.ascontiguousarray(tables), prior), tables.shape[1]
        self._alive, self._own = np.ones(self.k, bool), np.empty(self.k)
        self._root = np.arange(self.k)
        self.gains = np.full((self.k, self.k), np.inf)  # S - H of each pair; infinite on the diagonal
        _fill_gains(*self._terms, -1, self._alive, self._own, self.gains)

    def absorb(self, down_to: int = 1, up_to_gain: float = np.inf) -> np.ndarray:
        """Merge until `down_to` clusters are left or all pairs gain more than `up_to_gain`.

        Returns each table's group.
        """
        common, _, starts, holders, counts, _ = self._terms
        while self.k > max(down_to, 1):
            a, b = divmod(int(self.gains.argmin()), len(self.gains))
            if not self.gains[a, b] <= up_to_gain:
                break
            common[a] += common[b]
            _move_entries(starts, holders, counts, b, a)
            self._root[self._root == b] = a
            self.gains[b] = self.gains[:, b] = np.inf
            self._alive[b], self.k = False, self.k - 1
            _fill_gains(*self._terms, a, self._alive, self._own, self.gains)
        return renumber(self._root)[0]


def _terms(tables: np.ndarray, prior: Prior) -> _Terms:
    n_holders, k = np.count_nonzero(tables, axis=1), tables.shape[1]
    n_holders[MASS] = 0
    is_common = n_holders > max(1, _COMMON * k)
    common, rare = np.flatnonzero(is_common), np.flatnonzero(~is_common & (n_holders > 1))
    form = np.array([prior.alpha, prior.weight[prior.feature_of] if len(prior.weight) else prior.alpha])
    present = present_weight(tables, prior.feature_of, len(prior.strength))
    starts = np.zeros(len(rare) + 1, np.int64)
    np.cumsum(n_holders[rare], out=starts[1:])
    holders, counts = np.empty(starts[-1], np.int64), np.empty(starts[-1])
    _list_entries(tables, rare, holders, counts)
    return _Terms(
        np.concatenate([tables[:1], present, tables[common]]).T.copy(),
        np.concatenate([[[1.0], [0.0]], [prior.strength, -prior.weight], form.take(common, axis=1)], axis=1),
        starts,
        holders,
        counts,
        form.take(rare, axis=1),
    )


@kernel()
def _list_entries(tables: np.ndarray, codes: np.ndarray, holders: np.ndarray, counts: np.ndarray) -> None:
    entry = 0
    for v in codes:
        for c in range(tables.shape[1]):
            if tables[v, c] != 0:
                holders[entry], counts[entry] = c, tables[v, c]
                entry += 1


@kernel()
def _move_entries(starts: np.ndarray, holders: np.ndarray, counts: np.ndarray, old: int, new: int) -> None:
    for j in range(len(starts) - 1):
        first = -1
        for entry in range(starts[j], starts[j + 1]):
            if holders[entry] == old or holders[entry] == new:
                if first < 0:
                    first, holders[entry] = entry, new
                else:
                    counts[first] += counts[entry]
                    holders[entry] = -1


@kernel(fastmath=REORDER_SUMS)
def _log_gammas(terms: np.ndarray, a: int, of_a: float, b: int, of_b: float, form: np.ndarray) -> float:
    """The weighted sum of lgamma(count + pseudo-count), for of_a times table a plus of_b times table b."""
    total = 0.0
    for j in range(terms.shape[1]):
        total += form[_FACTOR, j] * lgamma(of_a * terms[a, j] + of_b * terms[b, j] + form[_PSEUDO, j])
    return total


@inlined
def _label_cost(n_a: float, n_b: float) -> float:
    return lgamma(n_a + n_b + 2.0) - lgamma(n_a + 1.0) - lgamma(n_b + 1.0)


@kernel()
def _fill_gains(
    common: np.ndarray,
    common_form: np.ndarray,
    starts: np.ndarray,
    holders: np.ndarray,
    counts: np.ndarray,
    rare_form: np.ndarray,
    changed: int,
    alive: np.ndarray,
    own: np.ndarray,
    gains: np.ndarray,
) -> None:
    """S - H of cluster `changed` with each of the others; of all pairs if it is -1."""
    k = len(own)
    first, last = (0, k) if changed < 0 else (changed, changed + 1)
    empty = _log_gammas(common, first, 0.0, first, 0.0, common_form)
    for a in range(first, last):
        own[a] = _log_gammas(common, a, 1.0, a, 0.0, common_form) - empty
        for b in range(k):
            if alive[b] and (b < a or b >= last):
                together = _log_gammas(common, a, 1.0, b, 1.0, common_form) - empty
                cost = _label_cost(common[a, MASS], common[b, MASS])
                gains[a, b] = gains[b, a] = own[a] + own[b] - together - cost
    for j in range(len(starts) - 1):
        pseudo, factor = rare_form[_PSEUDO, j], rare_form[_FACTOR, j]
        for one in range(starts[j], starts[j + 1]):
            a = holders[one]
            if first <= a < last:
                alone = lgamma(counts[one] + pseudo) - lgamma(pseudo)
                for other in range(starts[j], starts[j + 1]):
                    b = holders[other]
                    if b >= 0 and (b < a or b >= last):
                        added = lgamma(counts[one] + counts[other] + pseudo) - lgamma(counts[other] + pseudo)
                        gains[a, b] = gains[b, a] = gains[a, b] + factor * (alone - added)
