import io
import subprocess
import sys
from itertools import combinations

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.text import Text
from sklearn.cluster import KMeans
from sklearn.exceptions import NotFittedError

from benchmarks.data import as_records, planted
from stream_mcdc import CAME, MCDC, InputError, StreamMCDC, plots
from stream_mcdc.layout.text import percent
from stream_mcdc.plots import plot_levels, plot_profiles, plot_stability, plot_timeline

pytestmark = pytest.mark.xdist_group("plots")
FOR_TABLES = [plot_levels, plot_profiles, plot_stability]
ALL = [*FOR_TABLES, plot_timeline]


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(as_records(planted(1000, [5, 3, 2])[0]))


@pytest.fixture(scope="module")
def three(table):
    return MCDC().fit(table)


@pytest.fixture(scope="module")
def sixty():
    return MCDC(60).fit(as_records(planted(1800, [1] * 60, features=30)[0]))


@pytest.fixture(scope="module")
def drifted():
    model = StreamMCDC(half_life=300)
    for seed in (0, 1):
        model.learn_many(as_records(planted(3000, seed=seed)[0]))
    return model


def n_overlaps(texts):
    boxes = [text.get_window_extent().padded(-1) for text in texts if text.get_text()]
    return sum(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_the_public_names():
    assert plots.__all__ == [plot.__name__ for plot in ALL]


def test_the_tree_has_a_dot_for_each_cluster_and_a_branch_to_its_parent(three):
    ax = plot_levels(three)
    places = {(text.get_position()[0], int(text.get_text())): text.get_position() for text in ax.texts}
    levels = [three.describe(level)["clusters"] for level in range(len(three.level_sizes_))]
    assert sorted(places) == [(at, c["id"]) for at, clusters in enumerate(levels) for c in clusters]
    assert {(tuple(line[0]), tuple(line[-1])) for line in ax.collections[0].get_segments()} == {
        (places[at, c["id"]], places[at + 1, c["parent"]])
        for at, each in enumerate(levels[:-1])
        for c in each
    }


def test_the_tree_can_leave_out_the_finer_levels(three):
    ax = plot_levels(three, level=three.level_sizes_.index(3))
    dots = [len(each.get_offsets()) for each in ax.collections if isinstance(each, PathCollection)]
    assert dots == [2, 3]
    assert len(ax.get_yticklabels()) == 3


def test_the_heat_map_shows_each_commonest_value_and_its_share(three, table):
    ax = plot_profiles(three, features=["f3", "f1"])
    largest_first = pd.Series(three.labels_).value_counts().index
    counts = [
        table[name][three.labels_ == c].value_counts(True) for c in largest_first for name in ("f3", "f1")
    ]
    assert [text.get_text() for text in ax.texts] == [
        f"{each.index[0]}\n{percent(each.iloc[0])}" for each in counts
    ]
    assert ax.images[0].get_array().ravel().tolist() == pytest.approx([each.iloc[0] for each in counts])
    assert [int(label.get_text().split()[0]) for label in ax.get_yticklabels()] == list(largest_first)
    assert plot_profiles(three, level=-1).images[0].get_array().shape == (2, 10)


def test_the_heat_map_shows_rates_and_with_data_the_means_and_unclustered_columns(table):
    rng, groups = np.random.default_rng(0), planted(1000, [5, 3, 2])[1]
    data = table.assign(
        app=np.where(rng.random(1000) < 0.1 + 0.3 * groups, "yes", "no"),
        churn=rng.random(1000) < 0.05 + 0.1 * groups,
        spend=rng.normal(50 + groups, 1),
    )
    model = MCDC(3, ignore=["churn"]).fit(data)
    means = data.assign(app=data.app == "yes").groupby(model.labels_)[["app", "churn", "spend"]].mean()
    means = means.loc[pd.Series(model.labels_).value_counts().index]
    rates = [text.get_text() for text in plot_profiles(model, features="app").texts]
    assert rates == [f"yes\n{percent(share)}" for share in means.app]
    ax = plot_profiles(model, features=["churn", "spend"], data=data)
    assert [text.get_text() for text in ax.texts[::2]] == [f"True\n{percent(each)}" for each in means.churn]
    assert [text.get_text() for text in ax.texts[1::2]] == [f"mean\n{each:.4g}" for each in means.spend]
    assert plot_profiles(model, data=data).get_xticklabels()[-1].get_text() == "churn"


def test_the_fit_is_the_share_of_cells_with_their_clusters_commonest_value(three, table):
    stability, fit, answer = plot_stability(three).lines
    assert list(stability.get_xdata()) == list(fit.get_xdata()) == three.level_sizes_
    assert list(stability.get_ydata()) == three.describe()["stability"]
    matches = sum(
        table[name].groupby(three.labels_).agg(lambda v: v.value_counts().max()).sum() for name in table
    )
    assert fit.get_ydata()[three.level_sizes_.index(3)] == pytest.approx(matches / table.size)
    assert answer.get_xdata()[0] == 3


def test_the_timeline_has_every_cluster_and_event(drifted):
    description, ax = drifted.describe(), plot_timeline(drifted)
    assert len(ax.collections) == len({id_ for point in description["timeline"] for id_ in point["ids"]}) >= 6
    assert sorted(x for line in ax.lines for x in line.get_xdata()) == sorted(
        e.n_seen for e in drifted.events
    )
    assert set(drifted.cluster_ids) <= {int(text.get_text()) for text in ax.texts}


@pytest.mark.parametrize("plot", FOR_TABLES)
@pytest.mark.parametrize("size", [None, (7, 4)])
def test_no_texts_overlap_with_sixty_clusters(sixty, plot, size):
    ax = plot(sixty, ax=size and pyplot.subplots(figsize=size, layout="constrained")[1])
    ax.figure.draw_without_rendering()
    assert n_overlaps(ax.texts) == n_overlaps(ax.get_yticklabels()) == 0
    if size is None and plot is not plot_stability:
        assert len(ax.get_yticklabels()) >= 60


@pytest.mark.parametrize("plot", ALL)
def test_given_axes_are_drawn_on_and_no_window_is_made(drifted, plot):
    ax = Figure().add_subplot()
    assert plot(drifted, ax=ax) is ax
    assert ax.has_data()
    assert pyplot.get_fignums() == []


@pytest.mark.filterwarnings("ignore::stream_mcdc.MCDCWarning")
@pytest.mark.parametrize(
    "model", [MCDC(1), MCDC(method="paper"), MCDC(2, aggregator=CAME()), MCDC(sets=["f0"], keep_apart=["f1"])]
)
def test_every_kind_of_fit_can_be_drawn(model, table):
    model.fit(table.head(300).assign(rare=["x", "x"] + [None] * 298))
    for plot in FOR_TABLES:
        ax = plot(model)
        ax.figure.draw_without_rendering()
        assert ax.has_data()


@pytest.mark.parametrize("plot", [plot_levels, plot_profiles])
def test_users_text_stays_text(table, plot):
    odd = table.map(lambda value: f"$\\x^{value}$\n\u202e").rename(columns=lambda name: f"$_{{{name}$")
    figure = plot(MCDC().fit(odd)).figure
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture := io.StringIO(), format="svg")
    assert "$\\x^v" in picture.getvalue()
    assert "$_{f" in picture.getvalue()
    assert not any("\u202e" in text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: plot_timeline(model), "Only a StreamMCDC"),
        (lambda model: plot_levels(StreamMCDC()), "no clusters to draw"),
        (lambda model: plot_levels(model, level=99), "no level 99"),
        (lambda model: plot_profiles(model, features=["f1", "colour"]), "no feature 'colour'"),
        (lambda model: plot_profiles(model, features=[]), "no features"),
        (lambda model: plot_profiles(pd.DataFrame(np.eye(2))), "not a DataFrame"),
        (lambda model: plot_stability(KMeans()), "not a KMeans"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_a_figure_is_made(three, call, message):
    with pytest.raises(InputError, match=message):
        call(three)
    assert pyplot.get_fignums() == []


def test_a_model_must_be_fitted():
    with pytest.raises(NotFittedError):
        plot_levels(MCDC())


def test_without_matplotlib_the_error_names_the_extra():
    code = "import sys; sys.modules['matplotlib'] = None; import stream_mcdc.plots"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "pip install '.[plots]'" in result.stderr.splitlines()[-1]
