"""The test of whether two count tables are distinct, on tables whose answer can be worked out by hand."""

import math

import numpy as np
import pytest

from stream_mcdc.core.distinction import FEATURE, VALUE, distinction


def excess(one, other, price=0.2, margin=4.0, chance=6.0, **settings):
    """Each table is a list of columns, and each column lists the counts of its values."""
    d, m = np.shape(one)
    tables = [np.r_[sum(each[0]), np.ravel(each)].astype(float) for each in (one, other)]
    values, features = np.zeros(1 + d * m, VALUE), np.zeros(d, FEATURE)
    values["feature"][1:], values["base"] = np.repeat(np.arange(d), m), 1.0
    for name, value in {"weight": 1, "strength": 0.5, "discount": 0.5, "base_total": m, **settings}.items():
        features[name] = value
    return distinction(*tables, values, features, 1.0, price, margin, chance)


@pytest.mark.parametrize("n", [100, 10**4, 10**8])
def test_one_column_makes_no_groups_and_two_do_however_many_records(n):
    a, b, same = [n, 0], [0, n], [n / 2, n / 2]
    assert excess([a, same, same], [b, same, same]) < 0 < excess([a, a, same], [b, b, same])


@pytest.mark.parametrize("d", [1, 2, 5])
def test_each_column_that_tells_them_apart_gains_the_cost_of_the_labels(d):
    n = 10**6
    gain = excess([[n, 0]] * d, [[0, n]] * d, price=0.0, margin=0.0, chance=0.0)
    assert gain / (2 * n * math.log(2)) == pytest.approx(d - 1, abs=1e-3)


@pytest.mark.parametrize("n", [10**3, 10**9])
def test_a_slight_difference_in_every_column_does_not_pass_with_more_records(n):
    assert excess([[0.6 * n, 0.4 * n]] * 10, [[0.4 * n, 0.6 * n]] * 10) < 0


def test_a_few_equal_records_stand_out_from_a_constant_table_but_not_from_noise():
    few = [[3] + [0] * 9] * 6
    assert excess(few, [[0, 100] + [0] * 8] * 6) > 0 > excess(few, [[10] * 10] * 6)


def test_the_order_of_the_tables_does_not_matter():
    one, other = [[5, 1], [6, 0], [2, 4]], [[10, 90], [0, 100], [50, 50]]
    assert excess(one, other) == excess(other, one)


def test_copies_that_share_a_weight_count_once_and_values_kept_apart_always_count():
    assert excess([[500, 0]] * 2, [[0, 500]] * 2, weight=0.5) < 0
    assert excess([[500, 0]], [[0, 1]], is_apart=1) == math.inf
