import math
from collections import Counter

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from benchmarks.data import planted
from stream_mcdc import FKMAWCW, InputError, MCDCWarning
from stream_mcdc.core.tables import Rows
from stream_mcdc.paper import fkmawcw
from stream_mcdc.paper.prototypes import Distinct

ROWS = [list(row) for row in ["axp"] * 5 + ["axq", "ayp", "bxp"] + ["byq"] * 3 + ["cyq", "cyq", "byp"]]


def difference(column, a, b, phi, beta):
    """e(a, b), straight from its definition."""
    f, n = Counter(column), len(column)
    scale = phi / (1 - math.sqrt(sum((max(f.values()) - c) ** 2 for c in f.values()) / (n**2 * (len(f) - 1))))
    chance = sum(f[v] * (f[v] - 1) / (n * (n - 1)) for v in (a, b))
    return 1 - math.exp(-scale * ((1 - beta if a == b else beta) * chance) ** 2)


def test_one_step_worked_out_by_hand():
    """Three rows (a, x) and two (b, y), with phi = 0.8, beta = 0.75, q = 2 and the modes (a, x), (b, y).

    P(a) = 6/20, P(b) = 2/20 and lambda = 0.8 / (1 - 1/5) = 1, and the same holds for x and y.
    """
    aa, bb, ab = (1 - math.exp(-(x**2)) for x in (0.25 * 0.6, 0.25 * 0.2, 0.75 * 0.4))
    rows = Rows(np.array([[1, 3], [2, 4]], np.uint16), np.array([3.0, 2.0]))
    problem = fkmawcw._Problem(Distinct.of(rows, np.array([0, 0, 0, 1, 1], np.int32)), 0.8, 0.75, 2)
    start = problem.start(rows.codes)
    assert start.differences == pytest.approx(np.array([[0, 0], [aa, ab], [ab, bb], [aa, ab], [ab, bb]]))

    state = problem.step(problem.data.cells @ problem.costs(start, 0), start, p=0.5)
    u_a, u_b = ab / (aa + ab), ab / (bb + ab)  # each kind of row in its own cluster
    spread = np.array([3 * u_a**2 * aa + 2 * (1 - u_b) ** 2 * ab, 3 * (1 - u_a) ** 2 * ab + 2 * u_b**2 * bb])
    assert state.modes.tolist() == [[1, 3], [2, 4]]
    assert np.exp(state.log_w) == pytest.approx(np.full((2, 2), 0.5))
    # The rule gives spread^(1 / (1 - p)), and the weights go half the way there from equal ones.
    assert np.exp(state.log_c) == pytest.approx(spread / spread.sum())
    assert math.exp(state.log_loss) == pytest.approx(2 * 0.5**2 * spread.sum())


@pytest.mark.parametrize(("phi", "beta", "q"), [(0.01, 0.9, -8), (1.0, 0.8, 3)])
def test_the_result_satisfies_every_update_rule(phi, beta, q):
    model = FKMAWCW(2, phi=phi, beta=beta, q=q).fit(ROWS)
    columns, w, c, p = list(zip(*ROWS, strict=True)), model.feature_weights_, model.cluster_weights_, 0.5
    e = np.array([
        [[difference(columns[r], row[r], mode[r], phi, beta) for r in range(3)] for mode in model.modes_]
        for row in ROWS
    ])  # fmt: skip

    def normalised(x):
        return pytest.approx(x / x.sum(axis=-1, keepdims=True), abs=1e-4)

    u = model.predict_proba(ROWS)
    assert u == normalised(1 / (c**p * (w**q * e).sum(axis=2)))
    dispersion = (u[:, :, None] ** 2 * e).sum(axis=0)
    assert w == normalised(dispersion ** (-1 / (q - 1)))
    assert c == normalised((w**q * dispersion).sum(axis=1) ** (1 / (1 - p)))
    for mode, votes in zip(model.modes_, u.T**2, strict=True):
        for value, column in zip(mode, np.array(columns), strict=True):
            assert value == max(
                set(column), key=lambda v, column=column, votes=votes: votes[column == v].sum()
            )
    assert sorted(map("".join, model.modes_)) == ["axp", "byq"]
    assert model.labels_.tolist() == u.argmax(axis=1).tolist()


def test_the_exponent_steps_back_when_a_cluster_empties(monkeypatch):
    tried, costs = [], fkmawcw._Problem.costs

    def starving(self, state, p):
        tried.append(round(p, 2))
        return costs(self, state, p) + (p > 0.205) * np.array([0, 1e6])

    monkeypatch.setattr(fkmawcw._Problem, "costs", starving)
    assert FKMAWCW(2, n_init=1).fit(ROWS).n_clusters_ == 2
    assert tried[:22] == [step / 100 for step in range(22)]
    assert set(tried[22:]) == {0.2}


def test_a_constant_column_is_dropped():
    plain, padded = FKMAWCW(2).fit(ROWS), FKMAWCW(2).fit([[*row, "same"] for row in ROWS])
    assert padded.feature_weights_ == pytest.approx(np.c_[plain.feature_weights_, [0, 0]])


def test_values_that_never_repeat_tell_no_rows_apart():
    with pytest.warns(MCDCWarning, match="Found 1 cluster"):
        model = FKMAWCW(2).fit([["a", "x"], ["b", "y"], ["c", "z"]])
    assert model.predict_proba([["a", "x"]]).tolist() == [[1]]


@pytest.mark.parametrize("q", [-200, 200])
def test_extreme_exponents_do_not_overflow(q):
    rows, groups = planted(150, features=60)
    assert adjusted_rand_score(groups, FKMAWCW(3, q=q, n_init=3).fit_predict(rows)) == 1


@pytest.mark.parametrize("setting", [{"phi": 0}, {"phi": "1"}, {"beta": 0.5}, {"q": 1}, {"q": np.inf}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InputError, match=f"{next(iter(setting))} must be a number"):
        FKMAWCW(2, **setting).fit(ROWS)
