import random
from collections import Counter

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from stream_mcdc import MCDC, InputError, MCDCWarning, load
from stream_mcdc.encoding.counts import ValueCounts
from stream_mcdc.encoding.schema import Kind, Summary, infer
from stream_mcdc.encoding.settings import AUTOMATIC
from stream_mcdc.encoding.text import MAX_TOKENS, template, tokens, words
from tests.texts import TEMPLATES, messages, names, prose


@pytest.mark.parametrize(
    "part",
    ["17", "-3.5e9", "0xFF", "deadbeefcafe", "3f2b8c1e-aaaa-4bcd-9def-0123456789ab", "10.2.0.7:8080",
     "fe80::ab:cd", "AA:BB:CC:DD:EE:FF", "ann@example.org", "db.example.com", "/var/log/app", "src/app/main",
     r"C:\Users\ann", "https://example.org/a?b=c", "2024-03-01T10:00:00Z", "Mon Jul 1 10:00:00 UTC", "3.2 MB",
     "[1, 2, 3]", "worker-7"],
)  # fmt: skip
def test_a_variable_part_is_masked(part):
    assert words(f"lost {part} today") == ("lost", "<*>", "today")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('level=warn msg="disk full" used = 97', "level= warn msg= disk full used= <*>"),
        ("连接到10.0.0.1失败。", "连 接 到 <*> 失 败"),
        ('Traceback (most recent call last):\n  File "a", line 3\n    f()\nKeyError: gone', "KeyError: gone"),
        (
            "failed\na.b.Oops: no\n\tat a.b.C.d(C.java:7)\nCaused by: Full",
            "failed a.b.Oops: no Caused by: Full",
        ),
        ("TypeError: no\n    at new A (/a/b.js:1:2)\n    at /a/c.js:3:4", "TypeError: no"),
        (
            "Oops: no" + "\n\tat a.B.c(B.java:7)" * 99 + "\n\t... 3 more\nCaused by: X",
            "Oops: no Caused by: X",
        ),
        ("panic: nil map\n\ngoroutine 1 [running]:\nmain.f()\n\t/a/b.go:3 +0x1d", "panic: nil map"),
        ("woke at 10:00:00 to look at it", "woke at <*> to look at it"),
        (("disk", 7, "full"), "disk <*> full"),
        ("\n \n", ""),
    ],
)
def test_other_shapes_of_text_are_read(text, expected):
    assert " ".join(words(text)) == expected
    if isinstance(text, str):  # as the readers of files pass it on
        assert words(" ".join(text.split())) == words(text)


@pytest.mark.parametrize(
    "text",
    ["<*> of the files of the day is <*>", "from <*> to <*> to <*> now", "user=ann ok", "连接失败 <*>"],
)
def test_the_tokens_give_back_the_wording_in_any_order(text):
    assert template(dict.fromkeys(sorted(tokens(text.replace("<*>", "7"))), 1)) == text


def test_a_huge_text_has_few_tokens():
    assert len(tokens("ab cd " * 200_000)) == MAX_TOKENS


def kind_of(cells):
    counts = Counter(cells)
    summary = Summary(ValueCounts(list(counts), np.array(list(counts.values()), float)), len(cells))
    return infer("f", summary, AUTOMATIC).kind


@pytest.mark.parametrize("n", [16, 32, 300, 5000])
def test_messages_are_found_and_prose_is_left_out(n):
    assert kind_of(messages(n)[0]) is Kind.TEXT
    assert kind_of(prose(n)) is Kind.ID
    assert kind_of(messages(3)[0]) is Kind.TEXT


@pytest.mark.parametrize(
    "values",
    [
        [f"{a} {b}" for a in ("New", "Old", "East", "West", "Fort", "Port") for b in names(8)],
        [f"{n} to {n + 9} hours a week" for n in range(0, 200, 10)],
        [f"Intel Xeon Gold {n} CPU @ 2.10GHz" for n in range(6100, 6160)],
        prose(60),
    ],
    ids=["towns", "ranges", "products", "answers"],
)
def test_a_fixed_list_of_wordy_values_stays_categories(values):
    assert kind_of(values * 20) is Kind.CATEGORY


@pytest.mark.parametrize("n_names", [12, 40, 2000])
def test_wording_makes_clusters_and_names_do_not(n_names, tmp_path):
    texts, groups = messages(3000, n_names)
    MCDC().fit({"message": texts}).save(tmp_path / "m")
    model = load(tmp_path / "m")
    assert model.n_clusters_ == len(TEMPLATES)
    assert ari(groups, model.labels_) == 1
    new, groups = messages(200, 200, seed=1)
    assert ari(groups, model.predict({"message": new})) == 1


def test_a_few_fixed_messages_make_clusters_when_little_else_varies():
    texts = ["the disk is full", "lost the link to the database", "cache was rebuilt"] * 100
    model = MCDC().fit({"level": ["error"] * 300, "message": texts})
    assert ari(texts, model.labels_) == 1


def test_lists_of_words_can_be_declared_text():
    texts, groups = messages(1000)
    model = MCDC(text="m").fit([{"m": text.split()} for text in texts])
    assert ari(groups, model.labels_) == 1
    with pytest.raises(InputError, match="both a set and text"):
        MCDC(text="m", sets="m").fit([{"m": "a"}])


@pytest.mark.parametrize("vocabulary", [60, 5000])
def test_prose_does_not_break_up_groups(vocabulary):
    rng = random.Random(0)
    groups = [rng.randrange(3) for _ in range(1500)]
    table = {name: [f"{name}{g}" for g in groups] for name in "abc"} | {"comment": prose(1500, vocabulary)}
    with pytest.warns(MCDCWarning, match="comment"):
        assert ari(groups, MCDC().fit(table).labels_) == 1
