import math
from itertools import combinations, product

import numpy as np
import pytest
from scipy.stats import entropy
from sklearn.metrics import adjusted_rand_score, mutual_info_score

from benchmarks.data import PLANTED, planted
from stream_mcdc import GUDMM
from stream_mcdc.encoding.settings import LEVEL_LABELS
from stream_mcdc.inputs import read_training
from stream_mcdc.paper.gudmm import _k_modes, value_distances
from stream_mcdc.paper.prototypes import Distinct


def distinct(rows):
    training = read_training(rows, None, LEVEL_LABELS)
    return Distinct.of(training.rows, training.book.feature_of)


def test_distances_worked_out_by_hand():
    """In bits, H(0) = 1.5, H(1) = 1 and I = 1. So R[0, 1] = 2/3, and every other R is 1.

    a and b pool to the shares (1/2, 1/4) of either feature: 1 bit. b and c pool to (1/4, 1/4) of feature 0,
    which is 1 bit, and to (1/2) of feature 1, half a bit. x and y pool to all rows. The mean over 2
    features, times 2/3, is a third of the sum.
    """
    first, second = value_distances(distinct([["a", "x"], ["a", "x"], ["b", "y"], ["c", "y"]]))
    bit = 1 / math.log2(3)
    ab, bc, xy = (bit + 2 / 3) / 3, (bit + 1 / 3) / 3, (1.5 * bit + 1) / 3
    assert first == pytest.approx(np.array([[0, ab, ab], [ab, 0, bc], [ab, bc, 0]]))
    assert second == pytest.approx(np.array([[0, xy], [xy, 0]]))


def test_distances_follow_their_definition():
    rows = planted(60, features=4)[0] % [5, 4, 3, 2]
    (n, d), tables = rows.shape, value_distances(distinct(rows))
    for r, column in enumerate(rows.T):
        for a, b in combinations(np.unique(column), 2):
            total = 0
            for other in rows.T:
                dependence = mutual_info_score(column, other) / entropy(np.bincount(column))
                pooled = np.bincount(other[(column == a) | (column == b)]) / n
                total -= dependence * sum(x * math.log(x) for x in pooled if x) / math.log(len(set(other)))
            assert tables[r][a, b] == tables[r][b, a] == pytest.approx(total / d * d / (d + 1))


def test_no_other_modes_are_nearer():
    rows = planted(80, [1, 1], features=3, noise=0.4)[0]
    model, tables = GUDMM(2).fit(rows), value_distances(distinct(rows))

    def distances(mode):
        return sum(table[column, value] for table, column, value in zip(tables, rows.T, mode, strict=True))

    own = np.array([distances(mode) for mode in model.modes_])
    assert own[model.labels_, np.arange(len(rows))] == pytest.approx(own.min(axis=0))
    for cluster in range(2):
        members = model.labels_ == cluster
        best = min(distances(mode)[members].sum() for mode in product(range(5), repeat=3))
        assert own[cluster, members].sum() == pytest.approx(best)


def test_an_empty_cluster_takes_the_worst_served_row():
    data = distinct([["a", "x"]] * 3 + [["b", "y"]] * 2)
    solution = _k_modes(data, value_distances(data), data.as_modes(np.array([0, 0])))
    assert (solution.modes.tolist(), solution.loss) == (data.rows.codes[[0, 3]].tolist(), 0)


@pytest.mark.parametrize("name", ["equal-8", "skewed-5"])
def test_planted_groups_are_found(name):
    rows, groups = planted(1000, *PLANTED[name])
    assert adjusted_rand_score(groups, GUDMM(groups.max() + 1).fit_predict(rows)) > 0.95
