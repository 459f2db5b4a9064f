from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from benchmarks.data import as_records, planted
from stream_mcdc import MCDC, StreamMCDC
from stream_mcdc_connectors.report import render_report

pytestmark = pytest.mark.xdist_group("browser")

SPILLS_SIDEWAYS = "document.documentElement.scrollWidth > innerWidth"
BOXES = """tier => [...tier.querySelectorAll('.box')].map(box => {
    const {left, right} = box.getBoundingClientRect();
    return [Number(box.textContent), left, right];
})"""
OVERLAPPING = """cells => {
    const boxes = cells.map(cell => cell.getBoundingClientRect());
    return boxes.filter((box, i) => i && box.left < boxes[i - 1].right - 0.5).length;
}"""


@pytest.fixture(scope="module")
def crowded():
    """60 clusters of 200 features."""
    return MCDC().fit(as_records(planted(2400, [1] * 60, features=200)[0]))


@pytest.fixture(scope="module")
def drifted():
    model = StreamMCDC(half_life=300)
    for seed in (0, 1):
        model.learn_many(as_records(planted(4000, seed=seed)[0]))
    return model


def test_the_page_shows_the_models_own_figures(show):
    model = MCDC().fit(as_records(planted(1000, [5, 3, 2])[0]))
    description = model.describe()
    page = show(render_report(model))
    assert page.locator("header dd").all_inner_texts() == ["1,000", "3", str(len(model.level_sizes_)), "10"]
    largest_first = sorted(description["clusters"], key=lambda cluster: -cluster["share"])
    assert page.locator(".name").all_inner_texts() == [cluster["name"] for cluster in largest_first]

    smallest = min(description["clusters"], key=lambda cluster: cluster["share"])
    profile = page.locator(f"#cluster-{smallest['id']}")
    assert not profile.locator(".features").is_visible()
    profile.locator("summary").click()
    rows = [row.split("\t") for row in profile.locator(".features tbody tr").all_inner_texts()]
    assert {row[0]: row[1] for row in rows} == smallest["typical"]
    for feature, _, _, weight in rows:
        assert float(weight.strip("<%")) == pytest.approx(100 * smallest["weights"][feature], abs=0.5)


def test_shares_stand_beside_the_whole_and_data_adds_means_and_the_rates_of_other_columns(show):
    codes, groups = planted(1000, [5, 3, 2])
    table = pd.DataFrame(as_records(codes)).assign(
        churn=np.arange(1000) % 10 < 1 + 2 * groups, spend=groups + 0.5
    )
    model = MCDC(3, ignore=["churn", "spend"]).fit(table)
    order = pd.Series(model.labels_).value_counts().index

    def shown(page, column, value):
        rows = page.locator("#shares tbody", has=page.get_by_text(column, exact=True)).locator("tr")
        cells = (row.locator("td").all_inner_texts() for row in rows.all())
        return [float(cell.strip("<%")) for cell in next(row for row in cells if row[0] == value)[1:]]

    def means(series, **tolerance):
        return pytest.approx([series.mean(), *series.groupby(model.labels_).mean()[order]], **tolerance)

    plain, with_data = show(render_report(model)), show(render_report(model, data=table), width=390)
    for page in (plain, with_data):
        assert shown(page, "f2", table.f2[0]) == means(100 * (table.f2 == table.f2[0]), abs=0.5)
    assert shown(with_data, "churn", "True") == means(100 * table.churn, abs=0.5)
    assert shown(with_data, "spend", "mean") == means(table.spend, rel=1e-3)
    assert not with_data.evaluate(SPILLS_SIDEWAYS)


def test_each_box_is_as_wide_as_its_share_and_lies_under_its_parent(show):
    model = MCDC().fit(as_records(planted(2000, [8, 5, 4, 3, 2, 2, 1], features=16, noise=0.05)[0]))
    tiers = [tier.evaluate(BOXES) for tier in show(render_report(model)).locator(".tier").all()][::-1]
    assert [len(tier) for tier in tiers] == list(model.level_sizes_)
    assert len(tiers) > 2
    for level, (tier, above) in enumerate(pairwise(tiers)):
        clusters = {cluster["id"]: cluster for cluster in model.describe(level)["clusters"]}
        parents = {number: (left, right) for number, left, right in above}
        for number, left, right in tier:
            assert (right - left) / (tier[-1][2] - tier[0][1]) == pytest.approx(
                clusters[number]["share"], abs=0.002
            )
            parent_left, parent_right = parents[clusters[number]["parent"]]
            assert parent_left < (left + right) / 2 < parent_right


def test_many_clusters_and_features_stay_readable(show, crowded):
    page = show(render_report(crowded))
    assert page.locator(".cluster").count() == page.locator(".heat tbody tr").count() == 60
    assert page.locator(".cluster[open] .features tbody tr").count() == 200
    assert page.locator(".heat thead span").evaluate_all(OVERLAPPING) == 0
    assert page.locator(".cluster:not([open])").last.bounding_box()["height"] < 40
    assert "40 of 200 features" in page.locator("#weights").inner_text()
    for width in (1280, 390):
        page.set_viewport_size({"width": width, "height": 900})
        assert not page.evaluate(SPILLS_SIDEWAYS)


def test_another_level_can_be_shown(show, drifted):
    sizes = drifted.describe()["level_sizes"]
    page = show(render_report(drifted, level=len(sizes) - 1))
    assert page.locator(".cluster").count() == sizes[-1] < drifted.describe()["n_clusters"]


def test_a_stream_shows_every_band_and_event(show, drifted):
    description = drifted.describe()
    page = show(render_report(drifted))
    ever_seen = {number for moment in description["timeline"] for number in moment["ids"]}
    assert page.locator("#timeline polygon").count() == len(ever_seen) >= 6
    assert page.locator("#timeline circle").count() == len(description["events"])
    page.locator("#timeline summary").click()
    assert "was born" in page.locator("#events").inner_text()
    assert page.locator("#events tbody tr").count() == len(description["events"])


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (None, "First seen at record 161, last seen at record 240."),
        (
            np.arange(320) * 60.0,
            "First seen at 1970-01-01 02:40:00 UTC, last seen at 1970-01-01 03:59:00 UTC.",
        ),
    ],
)
def test_a_streams_cluster_shows_its_template_as_text_and_when_it_was_seen(show, times, expected):
    usual = ["disk 3 is nearly full", "no reply within 5 ms"] * 40
    texts = [*usual * 2, *["the job took 7 tries"] * 80, *usual]
    model = StreamMCDC(text=["message"])
    model.learn_many({"message": texts}, t=times)
    cluster = show(render_report(model)).locator(f"#cluster-{model.predict_one({'message': texts[200]})}")
    assert cluster.locator(".name").inner_text() == "the job took <*> tries"
    assert expected in cluster.text_content()


def test_users_text_stays_text(show):
    markup = "\"'><img src=x onerror=alert(1)></style>{{7*7}}"
    records = as_records(planted(300)[0])
    hostile = [
        {name + markup: f"{cell}<b>\u202e\ud800{'w' * 500}" for name, cell in r.items()} for r in records
    ]
    page = show(render_report(MCDC().fit(hostile), title=f"</title><script>{markup}"), width=800)
    assert page.locator("img, script, td b, [onerror]").count() == 0
    assert page.title() == page.locator("h1").inner_text() == f"</title><script>{markup}"
    assert "f0" + markup in page.locator(".features").first.inner_text()
    assert "\u202e" not in page.content()
    assert not page.evaluate(SPILLS_SIDEWAYS)


def test_each_level_shows_its_stability(show):
    model = MCDC().fit(as_records(planted(1000, [5, 3, 2])[0]))
    shown = show(render_report(model)).locator(".tier .stability").all_inner_texts()
    assert [float(text) for text in shown[::-1]] == pytest.approx(model.describe()["stability"], abs=0.005)


def test_each_level_shows_how_well_it_fits(show):
    model = MCDC().fit(as_records(planted(1000, [5, 3, 2])[0]))
    page = show(render_report(model), width=390)
    rows = page.locator("#fit tbody tr").all_inner_texts()[::-1]
    for level, (row, fit) in enumerate(zip(rows, model.describe()["level_fit"], strict=True)):
        figures = [float(cell.replace(",", "").strip("<%")) for cell in row.split("\t")]
        assert figures[:3] == pytest.approx([level, fit["log_likelihood"], fit["bic"]], abs=0.05)
        assert figures[3] == pytest.approx(fit["entropy"], abs=0.005)
        assert figures[4] == pytest.approx(100 * fit["smallest_share"], abs=0.5)
    assert not page.evaluate(SPILLS_SIDEWAYS)


def test_no_stability_is_shown_where_none_is_measured(show, drifted):
    for model in (drifted, MCDC(method="paper").fit(planted(300)[0])):
        assert "stability" not in show(render_report(model)).locator("main").inner_text().lower()


@pytest.mark.filterwarnings("ignore::stream_mcdc.MCDCWarning")
@pytest.mark.parametrize("make", [MCDC, StreamMCDC])
def test_columns_of_every_kind_are_shown_with_the_reason(show, make):
    codes, groups = planted(600)
    records = [
        {
            **record,
            "host": f"host-{i}",
            "load": 30 * g + i % 97 / 7,
            "size": "SML"[g],
            "tags": [f"t{g}", "<b>"],
        }
        for i, (record, g) in enumerate(zip(as_records(codes), groups.tolist(), strict=True))
    ]
    model = make(ordinal={"size": ["S", "M", "L"]}, feature_weights={"tags": 2})
    model.fit(records) if make is MCDC else model.learn_many(records)
    page = show(render_report(model), width=390)
    rows = [row.split("\t") for row in page.locator("#columns tbody tr").all_inner_texts()]
    shown = {name: (kind, float(weight), reason) for name, kind, weight, reason in rows}
    assert shown == {
        column["name"]: (column["kind"], pytest.approx(column["weight"], abs=0.005), column["reason"])
        for column in model.describe()["columns"]
    }
    kinds = [shown[name][0] for name in ("f0", "host", "load", "size", "tags")]
    assert kinds == ["category", "id", "number", "ordered", "set"]
    assert "<b>" in page.locator(".cluster[open] .samples").inner_text()
    assert not page.evaluate(SPILLS_SIDEWAYS)


def test_a_model_that_has_seen_nothing_says_so(show):
    assert "no clusters yet" in show(render_report(StreamMCDC())).locator(".notice").inner_text()


def test_data_without_structure_is_flagged(show):
    with pytest.warns(UserWarning):
        model = MCDC().fit(planted(500, noise=1.0)[0])
    assert "no evidence of distinct groups" in show(render_report(model)).locator(".notice").inner_text()
