"""On Dask's threads."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from sklearn.metrics import adjusted_rand_score

import stream_mcdc
from benchmarks.data import N_VALUES, baskets, draw, planted
from stream_mcdc import CAME, MCDC, MGCPL, InputError, MCDCWarning, load
from stream_mcdc_connectors.dask import fit, label, partition
from tests.dask.tables import as_frame, planted_frame, scattered, write_folder
from tests.events import events
from tests.texts import messages


@pytest.fixture(scope="module")
def frame():
    return planted_frame(9000)[0]


@pytest.fixture(scope="module")
def model(frame):
    return fit(MCDC(), scattered(frame))


def test_the_model_is_an_ordinary_one(frame, model, tmp_path):
    model.save(tmp_path / "m")
    loaded, local = load(tmp_path / "m"), MCDC().fit(frame)
    assert loaded.describe() == local.describe()
    assert loaded.predict(frame).tolist() == local.labels_.tolist()
    assert (loaded.labels_.shape, loaded.levels_.shape) == ((0,), (0, len(local.level_sizes_)))


@pytest.mark.parametrize("make", [MGCPL, lambda: MCDC(2, ignore=["f0"], sample_size=500), lambda: MCDC(5)])
@pytest.mark.parametrize("n_rows", [300, 9000])
def test_settings_mean_what_they_do_on_one_machine(frame, make, n_rows):
    assert fit(make(), scattered(frame[:n_rows])).describe() == make().fit(frame[:n_rows]).describe()


def test_labelling_is_lazy_and_keeps_the_frame(frame, model):
    frame = frame.set_axis(frame.index * 3).assign(extra=1.5)
    data, started = scattered(frame), []
    with Callback(start=started.append):
        labelled = label(model, data, column="group")
        assert not started
        result = labelled.compute()
        assert started
    assert labelled.divisions == data.divisions
    assert labelled.dtypes["group"] == result.dtypes["group"]
    pd.testing.assert_frame_equal(result, data.compute().assign(group=model.predict(frame)))


def test_empty_pieces_and_a_selection_of_columns(frame, tmp_path):
    frame = frame.assign(row=np.arange(len(frame)), note="n")
    data = dd.read_parquet(write_folder(frame, tmp_path / "in", 12))
    columns = ["f0", "f1", "f2", "f3", "f4"]
    data, frame = data[data.row >= 4000][columns], frame[4000:][columns]
    assert label(fit(MCDC(), data), data)["cluster"].compute().tolist() == MCDC().fit(frame).labels_.tolist()
    assert partition(data, 4)["part"].compute().tolist() == stream_mcdc.partition(frame, 4).tolist()


@pytest.mark.parametrize(("n_groups", "size", "noise"), [(6, 40, 0.1), (6, 600, 0)])
def test_groups_that_the_sample_misses_are_found(n_groups, size, noise):
    rows, groups = planted(300_000, [1] * 4, 20)
    rng = np.random.default_rng(1)
    rare = rng.choice(len(rows), (n_groups, size), replace=False)
    groups[rare] = 4 + np.arange(n_groups)[:, None]
    rows[rare.ravel()] = draw(
        rng.integers(N_VALUES, size=(n_groups, 20)), groups[rare.ravel()] - 4, noise, rng
    )
    data = scattered(as_frame(rows), 12)
    model = fit(MCDC(sample_size=200), data)
    labels = label(model, data)["cluster"].compute().to_numpy()
    assert model.n_clusters_ == 4 + n_groups
    for members in rare:
        own = labels == np.bincount(labels[members]).argmax()
        assert own[members].mean() > 0.9 and own.sum() < 1.1 * size


def test_sorted_data_whose_pieces_share_no_values(frame):
    rows, groups = planted(9000, noise=0.1)
    order = np.argsort(groups)
    data = scattered(as_frame((rows + N_VALUES * groups[:, None])[order]).astype("str"), 9)
    assert adjusted_rand_score(groups[order], label(fit(MCDC(), data), data)["cluster"].compute()) == 1


def test_parts_are_balanced_when_one_row_fills_most_of_them(frame):
    frame = pd.concat([frame[:1000], frame.iloc[[0] * 9000]], ignore_index=True)
    result = partition(scattered(frame, 7), 16, tolerance=0.01, column="shard")
    assert result.divisions == scattered(frame, 7).divisions
    sizes = result["shard"].value_counts().compute()
    assert len(sizes) == 16 and (abs(sizes / 625 - 1) <= 0.01).all()


def test_data_that_changes_between_passes_is_refused(frame):
    reads = iter(range(len(frame)))
    data = dd.from_map(lambda _: frame[next(reads) :], range(2), meta=frame[:0])
    with pytest.raises(InputError, match="changed between two passes"):
        fit(MCDC(), data)


def test_missing_columns_are_reported_before_any_work(frame, model):
    with pytest.warns(MCDCWarning, match="lacks some of the model's columns.*'f0'"):
        label(model, scattered(frame.drop(columns="f0")))
    with pytest.raises(InputError, match="none of the model's columns"):
        label(model, scattered(frame.add_prefix("x")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data, _: fit(MCDC(method="paper"), data), "paper's method needs all rows on one machine"),
        (lambda data, _: fit(MCDC(aggregator=CAME()), data), "aggregator needs all rows"),
        (lambda data, _: fit(MCDC(sample_size=None), data), "on all rows needs all rows"),
        (lambda data, _: fit(MCDC(ignore=["f00"]), data), "Did you mean 'f0'"),
        (lambda data, _: fit(MCDC(0), data), "n_clusters must be"),
        (lambda data, _: fit(MCDC(), data[data.f0 == "?"]), "no rows"),
        (lambda data, _: fit(MCDC(), data.compute()), "Expected a Dask DataFrame"),
        (lambda data, _: fit(data, MCDC()), "first argument must be an MCDC"),
        (lambda data, _: label(MCDC(), data), "not fitted"),
        (lambda data, model: label(model, data, column="f1"), "has a column 'f1' already"),
        (lambda data, model: partition(data, 10_000, model=model), "cannot fill 10,000"),
        (lambda data, _: stream_mcdc.partition(data, 2), "stream_mcdc_connectors.dask.partition"),
    ],
)
def test_a_bad_request_is_named(frame, model, call, message):
    with pytest.raises(InputError, match=message):
        call(scattered(frame), model)


def test_a_path_without_parquet_data_is_named(tmp_path):
    with pytest.raises(InputError, match="no Parquet files"):
        fit(MCDC(), tmp_path)
    (tmp_path / "a.parquet").write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="cannot be read as one Parquet table"):
        fit(MCDC(), tmp_path)
    with pytest.raises(FileNotFoundError):
        fit(MCDC(), tmp_path / "absent")


@pytest.mark.parametrize("use_dictionary", [True, False])
def test_text_means_the_same_however_parquet_has_stored_it(frame, tmp_path, use_dictionary):
    cells = frame.assign(name=[f"n{i}" for i in range(len(frame))], size=(frame.index % 40).astype(str))
    cells.loc[::7, "f0"], cells.loc[:999, "f1"] = None, None
    options = {"index": False, "use_dictionary": use_dictionary, "row_group_size": 700}
    cells[:1000].assign(f1=None).to_parquet(tmp_path / "a.parquet", **options)
    cells[1000:].to_parquet(tmp_path / "b.parquet", **options)
    with pytest.warns(MCDCWarning, match="id-like"):
        on_dask, alone = fit(MCDC(), tmp_path).describe(), MCDC().fit(cells).describe()
    assert on_dask["columns"] == alone["columns"]
    assert on_dask["shares"] == alone["shares"]


def test_a_folder_keeps_the_columns_that_its_first_file_lacks(frame, tmp_path):
    frame[:100].drop(columns=["f0", "f1"]).to_parquet(tmp_path / "a.parquet", index=False)
    frame[100:2000].to_parquet(tmp_path / "b.parquet", index=False)
    model = fit(MCDC(), tmp_path)
    assert sorted(model.describe()["features"]) == sorted(frame.columns)
    labelled = label(model, tmp_path).compute()
    assert labelled["f0"].isna().sum() == 100
    assert labelled["cluster"].tolist()[100:] == model.predict(frame[100:2000]).tolist()


@pytest.mark.filterwarnings("error::stream_mcdc.MCDCWarning")
def test_the_index_that_dask_writes_stays_the_index(frame, tmp_path):
    frame = frame[:900].set_axis(3 * np.arange(900))
    scattered(frame).to_parquet(tmp_path / "in")
    labelled = label(fit(MCDC(), tmp_path / "in"), tmp_path / "in").compute()
    assert list(labelled) == [*frame, "cluster"] and labelled.index.tolist() == frame.index.tolist()


def test_every_kind_of_column_is_read_as_on_one_machine():
    lists, groups = baskets(3000, 60, 3)
    frame = pd.DataFrame(
        {
            "basket": [";".join(map(str, each)) for each in lists],
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(40 * groups + np.arange(3000) % 50, "D"),
            "size": pd.Categorical.from_codes((groups + np.arange(3000) % 2), list("SMLX"), ordered=True),
            "gpu": np.where(np.arange(3000) == 2900, "h100", "a100"),
        }
    )
    settings = {"sets": ["basket"], "keep_apart": ["gpu"], "sample_size": 1000}
    local, scattered_fit = MCDC(**settings).fit(frame), fit(MCDC(**settings), scattered(frame))
    assert scattered_fit.describe()["columns"] == local.describe()["columns"]
    assert scattered_fit.predict(frame).tolist() == local.labels_.tolist()
    assert (local.labels_ == local.labels_[2900]).sum() == 1


def test_texts_and_nested_fields_are_read_as_on_one_machine(tmp_path):
    texts, groups = messages(3000)
    frame = pd.DataFrame({"message": texts, "meta": [{"app": f"a{g % 2}", "run": {"n": 1}} for g in groups]})
    frame.to_parquet(tmp_path / "in.parquet", row_group_size=700)
    local = MCDC(ignore=["meta.run"]).fit(frame)
    assert adjusted_rand_score(groups, local.labels_) == 1
    with dask.config.set({"dataframe.convert-string": False}):
        for data in (dd.from_pandas(frame, 4), tmp_path / "in.parquet"):
            model = fit(MCDC(ignore=["meta.run"]), data)
            assert model.describe()["features"] == local.describe()["features"]
            assert label(model, data).compute()["cluster"].tolist() == local.labels_.tolist()


@pytest.mark.filterwarnings("ignore:Left out as id-like")
def test_entities_and_absent_fields_are_read_as_on_one_machine():
    records, groups = events(5000)
    frame = pd.json_normalize(records).drop(columns="team.paid")  # Dask would turn it into text
    model = fit(MCDC(), scattered(frame))
    assert model.describe() == MCDC().fit(frame).describe()
    assert adjusted_rand_score(groups, model.predict(frame)) == 1
