import random

import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from stream_mcdc import MCDC, load
from stream_mcdc.encoding.settings import AUTOMATIC
from stream_mcdc.inputs import read_training
from tests.events import events

pytestmark = pytest.mark.filterwarnings("ignore:Left out as id-like")


def kinds(model):
    return {each["name"]: each["kind"] for each in model.describe()["columns"]}


def noisy_groups(rng, n=3000, k=4, columns="abcde", values=4, noise=0.05):
    groups = [rng.randrange(k) for _ in range(n)]
    rows = [
        {f: f"{f}{g if rng.random() > noise else rng.randrange(values)}" for f in columns} for g in groups
    ]
    return rows, groups


@pytest.mark.parametrize("table", [list, pd.DataFrame])
def test_events_that_differ_only_in_which_fields_they_have_are_told_apart(table, tmp_path):
    records, groups = events(3000)
    MCDC().fit(table(records)).save(tmp_path / "m")
    model = load(tmp_path / "m")
    assert ari(groups, model.labels_) == 1
    assert (kinds(model)["order"], kinds(model)["actor.url"]) == ("presence", "id")
    records, groups = events(300, seed=1)
    assert ari(groups, model.predict(records)) == 1


@pytest.mark.parametrize("blank_shares", [[0.5], [0.05, 0.7]], ids=["cells", "some rows more"])
def test_blanks_at_random_stay_missing(blank_shares):
    rng = random.Random(0)
    rows = []
    for row in noisy_groups(rng, columns="abcdefghij")[0]:
        share = rng.choice(blank_shares)
        rows.append({name: value for name, value in row.items() if rng.random() > share})
    assert not any(feature.absent for feature in MCDC(4).fit(rows)._book.features.values())


@pytest.mark.parametrize(
    "entity",
    [lambda rng, i: int(rng.paretovariate(0.3)), lambda rng, i: i // 10],
    ids=["busy and rare users", "traces"],
)
def test_entities_that_repeat_each_other_do_not_break_up_groups(entity):
    rng = random.Random(0)
    rows, groups = noisy_groups(rng)
    for i, row in enumerate(rows):
        n = entity(rng, i)
        row.update(user=f"u{n}", url=f"https://example.org/u{n}", session=f"s{n // 3}")
    model = MCDC().fit(rows)
    assert model.n_clusters_ == 4
    assert ari(groups, model.labels_) > 0.98
    assert kinds(MCDC(4, categorical=["user"]).fit(rows))["user"] == "category"


@pytest.mark.parametrize("noise", [0, 0.3])
def test_many_groups_with_many_values_are_no_entities(noise):
    rows, _ = noisy_groups(random.Random(0), n=2000, k=150, values=1000, noise=noise)
    rows = [row | {"x": f"x{i % 2}", "y": f"y{i % 3}"} for i, row in enumerate(rows)]
    assert not read_training(rows, None, AUTOMATIC).book.left_out


@pytest.mark.parametrize("n_ids", [2, 3, 8])  # far more are taken for the structure itself
def test_ids_that_are_present_together_count_as_two_columns(n_ids):
    rng = random.Random(0)
    rows, _ = noisy_groups(rng, n=900, noise=0.2)
    for row in rows[::3]:
        row.update({f"id{j}": f"x{rng.getrandbits(40):x}" for j in range(n_ids)})
    columns = MCDC(8).fit(rows).describe()["columns"]
    weights = [each["weight"] for each in columns if each["kind"] == "presence"]
    assert len(weights) == n_ids and sum(weights) == pytest.approx(2)


def test_the_users_in_a_list_of_dicts_are_left_out():
    rng = random.Random(0)
    users = [int(rng.paretovariate(0.25)) for _ in range(1000)]
    rows = [{"commits": [{"name": f"u{n}", "mail": f"u{n}@example.org", "signed": n == 1}]} for n in users]
    assert read_training(rows, None, AUTOMATIC).book.values[1:] == ["signed=False", "signed=True"]
