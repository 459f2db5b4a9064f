"""Generated and public tables, for the benchmarks and the tests."""

import csv
import os
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

N_VALUES = 5

# name: (group shares, features, noise)
PLANTED: dict[str, tuple[Sequence[float], int, float]] = {
    "equal-3": ([1] * 3, 10, 0.2),
    "equal-8": ([1] * 8, 12, 0.2),
    "skewed-5": ([70, 20, 5, 3, 2], 12, 0.2),
    "zipf-20": ([1 / i for i in range(1, 21)], 16, 0.2),
    "noisy-4": ([1] * 4, 20, 0.6),
}


def draw(
    modes: np.ndarray, groups: np.ndarray, noise: float, rng: np.random.Generator, n_values: int = N_VALUES
) -> np.ndarray:
    """Each row is its group's mode, with each cell redrawn uniformly with probability `noise`."""
    rows = modes[groups]
    redrawn = rng.random(rows.shape, dtype=np.float32) < noise
    rows[redrawn] = rng.integers(n_values, size=int(redrawn.sum()))
    return rows


def planted(
    n: int,
    shares: Sequence[float] = (1, 1, 1),
    features: int = 10,
    noise: float = 0.2,
    seed: int = 0,
    n_values: int = N_VALUES,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows around one random mode a group, and each row's group."""
    rng = np.random.default_rng(seed)
    modes = rng.integers(n_values, size=(len(shares), features))
    groups = rng.choice(len(shares), size=n, p=np.divide(shares, sum(shares)))
    return draw(modes, groups, noise, rng, n_values), groups


def survey(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Answers to 4 to 7 items that are independent within 2 or 3 classes, the classes, and the true model's.

    Each class has a favourite answer to each item, and any two differ in at least half of them.
    """
    rng = np.random.default_rng(seed)
    n, d, k, m = rng.choice([500, 1000, 3000]), rng.integers(4, 8), rng.integers(2, 4), rng.integers(2, 6)
    favourites = np.zeros((k, d), int)
    while min((a != b).sum() for a, b in combinations(favourites, 2)) < d / 2:
        favourites = rng.integers(m, size=(k, d))
    usual, shares = rng.uniform(0.7, 0.9, (k, d, 1)), rng.dirichlet(np.full(k, 8))
    chances = np.where(favourites[..., None] == np.arange(m), usual, (1 - usual) / (m - 1))
    groups = rng.choice(k, n, p=shares)
    answers = (rng.random((n, d, 1)) > chances[groups, :, :-1].cumsum(axis=2)).sum(axis=2)
    scores = np.log(chances[:, np.arange(d), answers]).sum(axis=2).T + np.log(shares)
    return answers, groups, scores.argmax(axis=1)


def likert(n: int, seed: int, spread: float = 0.45) -> tuple[np.ndarray, np.ndarray]:
    """Answers from 1 to 5 to 24 items by three groups, whose means differ by `spread` standard deviations."""
    rng = np.random.default_rng(seed)
    groups = rng.integers(3, size=n)
    leanings = rng.normal(rng.normal(0, spread, (3, 24))[groups])
    return 1 + np.digitize(leanings, [-1.5, -0.5, 0.5, 1.5]), groups


def as_records(rows: np.ndarray) -> list[dict[str, str]]:
    """Planted rows as dicts of strings."""
    names = [f"f{r}" for r in range(rows.shape[1])]
    values = np.array([f"v{v}" for v in range(rows.max() + 1)], dtype=object)
    return [dict(zip(names, row, strict=True)) for row in values[rows].tolist()]


def baskets(n: int, n_items: int, k: int, seed: int = 0) -> tuple[list[list[int]], np.ndarray]:
    """Baskets of about ten items, and their groups.

    Seven in ten items come from the group's own part of the range, where a few are common and most are rare.
    """
    rng, own = np.random.default_rng(seed), n_items // k
    groups, sizes = rng.integers(k, size=n), 3 + rng.poisson(7, n)
    popularity = np.arange(1, own + 1) ** -0.7
    items = own * np.repeat(groups, sizes) + rng.choice(own, sizes.sum(), p=popularity / popularity.sum())
    items = np.where(rng.random(len(items)) < 0.7, items, rng.integers(n_items, size=len(items)))
    return [sorted(set(each.tolist())) for each in np.split(items, sizes.cumsum()[:-1])], groups


def as_matrix(lists: list[list[int]], n_items: int) -> Any:
    """Baskets as a sparse matrix of ones."""
    from scipy.sparse import csr_matrix

    items, ends = np.concatenate(lists), np.cumsum([0, *map(len, lists)])
    return csr_matrix((np.ones(len(items)), items, ends), shape=(len(lists), n_items))


def data_folder() -> Path:
    """The folder of public tables that STREAM_MCDC_DATA names."""
    folder = os.environ.get("STREAM_MCDC_DATA")
    if not folder:
        raise SystemExit("Set STREAM_MCDC_DATA to the folder of public tables; see docs/benchmarks.md.")
    return Path(folder)


def read_labelled(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A table's cells as strings ("" where missing), and its `class` column."""
    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    cells = np.array(rows, dtype=object)
    label = header.index("class")
    return np.delete(cells, label, axis=1), cells[:, label].astype(str)


def drifting(kind: str, n: int, change: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Three planted groups of 10 features at noise 0.2, which change at row `change`.

    "sudden": three others replace them. "new": a fourth joins. "gradual": three others take over in the
    course of 5,000 rows. "recurring": the two sets alternate every 3,000 rows.
    """
    rng = np.random.default_rng(seed)
    modes, groups, since = (
        rng.integers(N_VALUES, size=(6, 10)),
        rng.integers(3, size=n),
        np.arange(n) - change,
    )
    if kind == "new":
        groups[change:] = rng.integers(4, size=n - change)
    else:
        replaced = {
            "sudden": since >= 0,
            "gradual": rng.random(n) < since / 5000,
            "recurring": (since >= 0) & (since // 3000 % 2 == 0),
        }
        groups += 3 * replaced[kind]
    return draw(modes, groups, 0.2, rng), groups


def prequential(model: Any, rows: Any) -> np.ndarray:
    """Each row's label from before a StreamMCDC learns it: what going row by row gives, but faster."""
    return model.label_and_learn(rows).cluster


def record_by_record(model: Any, records: list[dict[str, str]]) -> list[int]:
    """Each record's label from before any River clusterer learns it."""
    labels = []
    for record in records:
        labels.append(model.predict_one(record))
        model.learn_one(record)
    return labels
