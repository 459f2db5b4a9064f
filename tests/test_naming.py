"""A cluster's name is true of most of its records, and no other cluster has it."""

import re

import numpy as np
import pandas as pd
import pytest

from stream_mcdc import MCDC
from stream_mcdc.core.tables import tally
from stream_mcdc.encoding.settings import Settings
from stream_mcdc.inputs import read_training
from stream_mcdc.naming import cluster_names
from tests.texts import messages, prose


def names_of(table, labels, ids=None, **settings):
    data, k = read_training(table, None, Settings(**settings)), max(labels) + 1
    tables = tally(data.rows, np.array(labels), k, len(data.book.values))
    return cluster_names(data.book, tables, ids or range(k))


def holds(column, text):
    """Which cells a trait's words are true of, as a reader would take them."""
    if text == "(missing)":
        return column.isna()
    if bound := re.fullmatch(r"([<>]=?) (\S+)", text):
        return {"<": column.lt, "<=": column.le, ">": column.gt, ">=": column.ge}[bound[1]](float(bound[2]))
    if ends := re.fullmatch(r"(over )?(\S+) to (\S+)", text):
        return column.between(float(ends[2]), float(ends[3]), "right" if ends[1] else "both")
    options = text.split(" or ")
    return column.isin(list(map(float, options)) if column.dtype.kind in "if" else options)


@pytest.mark.parametrize("seed", range(12))
def test_all_parts_of_a_name_hold_together_for_most_records_or_come_with_their_share(seed):
    rng, n, k = np.random.default_rng(seed), 900, 2 + seed % 5
    labels = rng.integers(k, size=n)
    noise = rng.uniform(0.1, 0.9)
    colours = np.where(rng.random(n) < noise, rng.integers(9, size=n), labels)
    table = pd.DataFrame({
        "colour": np.char.add("c", colours.astype(str)),
        "shape": np.char.add("s", (labels + rng.integers(3, size=n)).astype(str)),
        "length": rng.normal(labels * (1 - noise), 1),
        "rating": np.clip(labels + rng.integers(4, size=n), 0, 7),
        "note": np.where(rng.random(n) < np.where(labels == 0, 0.1, 0.9), rng.choice(["p", "q"], n), None),
    })  # fmt: skip
    names = names_of(table, labels.tolist())
    assert len(set(names)) == k
    for c, name in enumerate(names):
        own, together = table[labels == c], True
        for feature, text, share in re.findall(r"(\w+): (.*?)(?: \((\d+)%\))?(?:, |$)", name):
            if share:
                assert holds(own[feature], text).mean() == pytest.approx(int(share) / 100, abs=0.006), name
            else:
                together &= holds(own[feature], text)
        assert together is not True, name
        assert together.mean() > 0.5, name


def test_a_value_of_a_minority_comes_with_its_share():
    baskets = [["tea"]] * 4 + [["jam"]] * 3 + [["rye"]] * 3 + [["oil"]] * 10
    assert names_of({"basket": baskets}, [0] * 10 + [1] * 10) == [
        "basket: tea (40%), basket: jam (30%), basket: rye (30%)",
        "basket: oil",
    ]


def test_exactly_half_of_the_records_are_not_most():
    table = {"a": [*"xxxxyw", *"z" * 6], "b": [*"qppppp", *"r" * 6]}
    assert names_of(table, [0] * 6 + [1] * 6)[0] == "b: p"


def test_numbers_are_named_by_a_range_and_a_missing_field_as_such():
    assert names_of({"age": list(range(10, 30)) * 5, "x": ["a"] * 100}, ([0] * 10 + [1] * 10) * 5) == [
        "age: 10 to 19",
        "age: 20 to 29",
    ]
    assert names_of({"error": [None] * 4 + ["e1", "e2"] * 2}, [0] * 4 + [1] * 4) == [
        "error: (missing)",
        "error: e1 or e2",
    ]


def test_clusters_with_the_same_telling_values_are_named_by_where_they_differ():
    def rows(kind, zone, n):
        return [{"a": kind, "b": kind, "c": kind, "zone": zone}] * n

    table = rows("x", "east", 10) + rows("x", "west", 10) + rows("y", "east", 100) + rows("y", "west", 100)
    assert names_of(table, [0] * 10 + [1] * 10 + [2] * 200)[:2] == [
        "a: x, b: x, c: x, zone: east",
        "a: x, b: x, c: x, zone: west",
    ]


def test_clusters_that_nothing_tells_apart_end_in_their_ids():
    assert names_of({"a": ["x"] * 4}, [0, 0, 1, 1], ids=[7, 9]) == ["a: x #7", "a: x #9"]
    alike = names_of({"a": ["v" * 50 + "1", "v" * 50 + "2"] * 2}, [0, 1] * 2)
    assert [name[-5:] for name in alike] == [".. #0", ".. #1"]


def test_the_printed_description_shows_names_as_text():
    rows = [{"a": "<b>\x1b[2J\n", "b": "x"}] * 30 + [{"a": "plain", "b": "y"}] * 20
    description = MCDC(2).fit(rows).describe()
    names = [cluster["name"] for cluster in description["clusters"]]
    assert [line.split("%  ")[1] for line in str(description).splitlines()[1:]] == names
    assert all(name.isprintable() for name in names)
    assert "<b>" in names[0]
    assert "<b>" not in description._repr_html_()


def test_a_cluster_of_messages_is_named_by_its_template():
    texts, groups = messages(1500)
    assert names_of({"message": texts}, groups, text={"message"}) == [
        "user <*> signed in from <*>",
        "payment of <*> was refused for <*>",
        "disk <*> is nearly full",
        "no reply from <*> within <*>",
        "mail to <*> has bounced",
    ]


def test_other_fields_tell_apart_clusters_with_one_template_and_name_those_with_none():
    table = {"message": [f"disk {i} is full" for i in range(40)], "level": ["warn", "error"] * 20}
    assert names_of(table, [0, 1] * 20, text={"message"}) == [
        "disk <*> is full, level: warn",
        "disk <*> is full, level: error",
    ]
    table["message"] = prose(40)
    assert names_of(table, [0, 1] * 20, text={"message"}) == ["level: warn", "level: error"]


def test_a_mixture_of_templates_is_not_named_by_one_without_its_share():
    texts = ["fan 1 has stopped"] * 4 + ["link 2 is down"] * 3 + ["job 3 was killed"] * 3 + ["all well"] * 9
    names = names_of({"m": texts}, [0] * 10 + [1] * 9, text={"m"})
    assert names == ["m: fan <*> has stopped (40%)", "all well"]


def test_a_description_shows_wording_and_never_tokens():
    texts, _ = messages(1500)
    for cluster in MCDC(5, text=["m"]).fit({"m": texts}).describe()["clusters"]:
        assert cluster["typical"] == {"m": cluster["name"]}
        assert [(each["value"], each["share"]) for each in cluster["distinctive"]] == [
            (cluster["name"], pytest.approx(cluster["purity"]["m"]))
        ]


def test_long_paths_keep_the_ends_that_tell_them_apart():
    owner = "payload.pull_request.base.repository.owner"
    table = {f"{owner}.type": ["user", "team"] * 20, f"{owner}.plan": ["free", "paid"] * 20}
    assert re.fullmatch(
        r"\.\.\.\S+owner.type: user, \.\.\.\S+owner.plan: free", names_of(table, [0, 1] * 20)[0]
    )


def test_a_template_is_not_said_twice():
    texts = ["disk 3 is full"] * 40 + ["disk 3 is full"] * 11 + ["no reply came"] * 9
    assert [name.count("is full") for name in names_of({"m": texts}, [0] * 40 + [1] * 20, text=["m"])] == [
        1,
        1,
    ]
