"""The codebook made from sketches, against the one that a single machine makes from all rows."""

import pickle
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from stream_mcdc import MCDC, MCDCWarning
from stream_mcdc.encoding.counts import ValueCounts
from stream_mcdc.encoding.settings import Settings
from stream_mcdc.inputs import read_training
from stream_mcdc_connectors.dask import fit, label
from stream_mcdc_connectors.dask.columns import learn_columns
from stream_mcdc_connectors.dask.frames import _read
from stream_mcdc_connectors.dask.shards import Shards
from stream_mcdc_connectors.dask.sketch import CAPACITY, Sketch, hashes
from tests.dask.tables import pieces_of, planted_frame, scattered

N = 30_000


def both_books(pieces, **settings):
    """The codebooks of the pieces and of the whole, and how many warnings each gave."""
    pieces = [piece.assign(other=np.arange(len(piece)) % 2) for piece in pieces]
    model, books, counts = MCDC(**settings), [], []
    shards = Shards(list(map(dask.delayed, pieces)), list(pieces[0]), _read)
    for learn in (
        lambda: learn_columns(shards, Settings.of(model)),
        lambda: read_training(pd.concat(pieces), None, Settings.of(model)),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            books.append(learn().book)
        counts.append(len(caught))
    assert counts[0] == counts[1]
    return books


def texts(numbers):
    return np.char.add("t", np.asarray(numbers).astype(str)).astype(object)


def with_every(step, value, cells):
    cells = np.array(cells, object)
    cells[::step] = value
    return cells


COLUMNS = {
    "text ids": lambda rng: texts(np.arange(N)),
    "text ids with a placeholder": lambda rng: with_every(10, "none", texts(np.arange(N))),
    "serial numbers": lambda rng: rng.permutation(N),
    "serial numbers as text": lambda rng: np.arange(N).astype(str),
    "half ids": lambda rng: np.where(
        rng.random(N) < 0.5, texts(np.arange(N)), texts(-rng.integers(9, size=N))
    ),
    "more than are used": lambda rng: texts(np.r_[np.arange(16_384) % 4096, -1 - np.arange(13_616) // 2]),
    "long tail": lambda rng: texts(rng.zipf(1.1, N)),
    "few values, some missing": lambda rng: with_every(3, None, texts(rng.integers(40, size=N))),
    "all missing": lambda rng: np.full(N, np.nan),
    "some numbers": lambda rng: rng.integers(500, size=N),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_the_same_values_are_kept(name):
    ours, whole = both_books(pieces_of(pd.DataFrame({"x": COLUMNS[name](np.random.default_rng(0))}), 9))
    assert (list(ours.features), ours.values) == (list(whole.features), whole.values)


def test_a_rare_value_seen_once_a_piece_among_ids_is_kept():
    cells = with_every(2, "common", texts(np.arange(4 * N)))
    cells[1::10_000] = "rare"
    ours, _ = both_books(pieces_of(pd.DataFrame({"x": cells}), 12))
    assert set(ours.features["x"].codes) == {"common", "rare"}


NUMBERS = {
    "two peaks": lambda rng: rng.normal(10 * rng.integers(2, size=N)),
    "rare far group": lambda rng: rng.normal(np.where(np.arange(N) % 400, 0, 50)),
    "long tail": lambda rng: rng.lognormal(0, 2, N),
    "sorted": lambda rng: np.sort(rng.random(N)),
    "mostly zero": lambda rng: rng.random(N) * (rng.random(N) < 0.4),
    "whole, far apart": lambda rng: rng.permutation(N) * 1000,
    "whole, each in two pieces": lambda rng: np.arange(N) % (N // 2),
    "infinite and missing": lambda rng: with_every(7, np.inf, with_every(5, np.nan, rng.random(N))).astype(
        float
    ),
    "text with markers": lambda rng: with_every(3000, "?", rng.random(N).astype(str)),
}


@pytest.mark.parametrize("name", NUMBERS)
def test_numbers_fall_into_the_same_bins(name):
    frame = pd.DataFrame({"x": NUMBERS[name](np.random.default_rng(0))})
    ours, whole = both_books(pieces_of(frame, 9))
    assert ours.features["x"].codes.keys() == whole.features["x"].codes.keys()
    codes = [book.encode(_read(frame, (), ()))[:, 0] for book in (ours, whole)]
    assert np.mean(codes[0] == codes[1]) > 0.98


def test_declared_columns_are_obeyed():
    serial = np.arange(N)
    frame = pd.DataFrame(
        {"a": serial, "b": serial, "c": np.minimum(serial, N - serial) // 3 % 9000, "d": serial}
    )
    ours, whole = both_books(
        pieces_of(frame, 4), numeric=["a"], bins={"b": [5]}, categorical=["c"], ignore=["d"]
    )
    assert list(ours.features) == list(whole.features)
    assert ours.features["a"].edges == pytest.approx(whole.features["a"].edges, rel=0.03)
    assert ours.features["b"].edges.tolist() == [5]
    assert ours.features["c"].codes.keys() == whole.features["c"].codes.keys()


def test_spellings_are_joined_across_pieces():
    cells = [[1, 2], [1.0, np.nan], ["1", "Gpu"], ["GPU", "gpu"]]
    ours, whole = both_books([pd.DataFrame({"x": each}) for each in cells], ignore_case=True)
    assert ours.values == whole.values == [None, 1, 2, "Gpu", 0, 1]


def test_all_spellings_of_a_value_have_one_hash():
    spelled = [
        hashes(values, True)
        for values in ([7, 0, 2**60], np.array([7, -0.0, 2.0**60]), ["7", "0", str(2**60)])
    ]
    assert spelled[0].tolist() == spelled[1].tolist() == spelled[2].tolist()
    assert len(set(hashes([2**60, 2**60 + 1, "Gpu", "gpu", (1, 2), "\ud800"], True).tolist())) == 5


@pytest.mark.parametrize("make", [lambda numbers: np.sqrt(numbers), lambda numbers: texts(numbers).tolist()])
def test_a_sketch_does_not_grow(make):
    sketch, sizes = Sketch.of(ValueCounts([], np.empty(0)), False), []
    for start in range(10**6, 10**6 + 8 * N, N):
        sketch = sketch.plus(
            Sketch.of(ValueCounts(make(np.arange(start, start + N)), np.ones(N)), False), False
        )
        sizes.append(len(pickle.dumps(sketch)))
    assert sizes[-1] < 1.1 * sizes[0] < 32 * CAPACITY
    assert len(sketch.listed.counts) / sketch.share == pytest.approx(8 * N, rel=0.05)


def test_labels_agree_with_one_machine_on_mixed_columns():
    frame, groups = planted_frame(N, [5, 3, 1], 6)
    rng = np.random.default_rng(0)
    frame = frame.assign(
        job=texts(np.arange(N)), load=rng.normal(groups, 0.4), size=rng.lognormal(groups, 0.5)
    )
    with pytest.warns(MCDCWarning, match="id-like.*'job'"):
        model, local = fit(MCDC(), scattered(frame)), MCDC().fit(frame)
    assert adjusted_rand_score(local.labels_, label(model, scattered(frame))["cluster"].compute()) >= 0.99
