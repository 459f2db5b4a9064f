import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.data import as_matrix, baskets
from stream_mcdc import MCDC, InputError, load
from stream_mcdc.batch.mcdc import batch_model

BASKETS, GROUPS = baskets(900, 90, 3)
TAGS = [[f"t{item}" for item in basket] for basket in BASKETS]
FORMS = {
    "lists": (lambda: pd.DataFrame({"tags": TAGS}), {}),
    "sets": (lambda: [{"tags": set(tags)} for tags in TAGS], {}),
    "polars lists": (lambda: pl.DataFrame({"tags": TAGS}), {}),
    "text": (lambda: {"tags": ["; ".join(tags) for tags in TAGS]}, {"sets": ["tags"]}),
    "records of ones": (lambda: [dict.fromkeys(tags, 1) for tags in TAGS], {}),
    "word counts": (
        lambda: [{**dict.fromkeys(tags, 1), tags[0]: 1 + (i % 50 == 0)} for i, tags in enumerate(TAGS)],
        {},
    ),
    "ones and gaps": (lambda: pd.DataFrame([dict.fromkeys(tags, 1) for tags in TAGS]), {}),
    "sparse": (lambda: as_matrix(BASKETS, 90), {}),
    "sparse weights": (lambda: sparse.coo_matrix(as_matrix(BASKETS, 90) * 0.3), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_baskets_is_clustered_and_saved(form, tmp_path):
    make, settings = FORMS[form]
    model = MCDC(**settings).fit(make())
    assert model.n_clusters_ == 3 and ari(GROUPS, model.labels_) > 0.9
    assert [each["kind"] for each in model.describe()["columns"]] == ["set"]
    model.save(tmp_path / "m")
    assert load(tmp_path / "m").predict(make()).tolist() == model.labels_.tolist()


def test_order_repeats_and_unknown_items_change_nothing():
    model = MCDC().fit({"tags": TAGS})
    changed = [["new", *tags[::-1], tags[0]] for tags in TAGS]
    assert np.array_equal(model.predict_proba({"tags": changed}), model.predict_proba({"tags": TAGS}))


def test_a_zero_is_no_item():
    matrix = as_matrix(BASKETS, 90)
    model = MCDC().fit(matrix)
    assert np.array_equal(model.predict_proba(matrix.toarray()), model.predict_proba(matrix))


def test_describe_gives_the_share_of_rows_with_an_item():
    model = MCDC().fit({"tags": TAGS})
    for cluster in model.describe()["clusters"]:
        own = [tags for tags, label in zip(TAGS, model.labels_, strict=True) if label == cluster["id"]]
        assert len(cluster["distinctive"]) > 1
        for mark in cluster["distinctive"]:
            assert mark["share"] == pytest.approx(np.mean([mark["value"] in tags for tags in own]))
        assert set(cluster["representatives"][0]["tags"]) in map(set, own)


def test_a_row_is_as_wide_as_usual_baskets_not_as_the_vocabulary_or_the_largest():
    many, groups = baskets(6000, 1500, 3)
    model = MCDC(3).fit(as_matrix([list(range(1500)), *many], 1500))
    assert batch_model(model).fitted.sample.codes.shape[1] <= 32
    assert ari(groups, model.labels_[1:]) > 0.9


def test_sparse_measurements_are_refused():
    with pytest.raises(InputError, match=r"X\.toarray\(\)"):
        MCDC().fit(sparse.csr_array(np.random.default_rng(0).random((30, 4))))


def test_odd_baskets_of_several_groups_make_no_cluster():
    matrices = [as_matrix(baskets(30_000, 5000, 8, seed)[0], 5000) for seed in (2, 4)]
    assert [MCDC().fit(each).n_clusters_ for each in matrices] == [8, 8]
