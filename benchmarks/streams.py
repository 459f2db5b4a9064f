"""The real streams, River's pipelines for them, and the measures of a stream's labels."""

import gzip
import json
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from river import compose, preprocessing
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

from benchmarks.data import data_folder

NAMES = ("ait_alerts", "ali_dlrm", "flights", "kdd99", "log_bgl", "weblog")  # these are also timed
EVENTS = ("bird_strikes", "email", "lab_tests", "pods", "rodents")
LOGS = ("android", "hdfs", "hpc", "mac", "openstack", "spark", "windows")
ALL_NAMES = (*NAMES, *EVENTS, *(f"log_{name}" for name in LOGS))
LOG_WORDS = 12
LEAST_REPEATS = 200
ALERT_SHARE = 0.02


class Stream(NamedTuple):
    name: str
    frame: pd.DataFrame  # the features alone
    truth: np.ndarray
    alerts: np.ndarray | None

    def take(self, index: Any) -> "Stream":
        alerts = None if self.alerts is None else self.alerts[index]
        return Stream(self.name, self.frame.iloc[index].reset_index(drop=True), self.truth[index], alerts)

    def records(self) -> list[dict[str, Any]]:
        """An empty cell is an absent field."""
        return [{name: v for name, v in row.items() if v == v} for row in self.frame.to_dict("records")]

    def thinned(self, seed: int = 0) -> "Stream":
        """With alerts left out at random until they are 2% of the records."""
        assert self.alerts is not None
        wanted = ALERT_SHARE / (1 - ALERT_SHARE) * (~self.alerts).sum()
        lucky = np.random.default_rng(seed).random(len(self.alerts)) < wanted / self.alerts.sum()
        return self.take(np.flatnonzero(~self.alerts | lucky))


def read_stream(name: str, n_rows: int | None = None) -> Stream:
    """A log's message comes as its first words, each in a field of its own."""
    folder = "streams" if name in NAMES else "events" if name in EVENTS else "logs"
    path = data_folder() / folder / f"{name.removeprefix('log_') if folder == 'logs' else name}.csv.gz"
    table = pd.read_csv(path, nrows=n_rows, keep_default_na=False, na_values=[""], low_memory=False)
    if folder == "logs":
        words = pd.DataFrame(
            [dict(enumerate(message.split()[:LOG_WORDS])) for message in table.pop("Content")]
        )
        table = pd.concat([table, words.add_prefix("t")], axis=1)
    table = table.dropna(axis="columns", how="all")
    features = [column for column in table.columns if column != "class" and not column.startswith("_")]
    alerts = table["_alert"].to_numpy() > 0 if "_alert" in table else None
    return Stream(name, table[features], pd.factorize(table["class"])[0], alerts)


def github_events() -> tuple[list[dict[str, Any]], list[str]]:
    """Nested events without their type, and the types."""
    with gzip.open(data_folder() / "events" / "github.jsonl.gz", "rt", encoding="utf-8") as file:
        events = list(map(json.loads, file))
    return events, [event.pop("type") for event in events]


def behind_river_encoders(stream: Stream, model: Any, drop_zeros: bool = True) -> compose.Pipeline:
    """A River model behind a one-hot encoder for the text fields and a min-max scaler for the numbers."""
    one_hot = preprocessing.OneHotEncoder(drop_zeros=drop_zeros)
    if stream.frame.select_dtypes("number").empty:
        return one_hot | model
    scaled = compose.SelectType(int, float) | preprocessing.MinMaxScaler()
    return ((compose.SelectType(str) | one_hot) + scaled) | model


class Measures(NamedTuple):
    ami: float
    ari: float
    flips: float
    kept: int  # of the returns, those under the old id
    returns: int
    ids: int


def flips(frame: pd.DataFrame, labels: np.ndarray) -> float:
    """Of the records that repeat an earlier one exactly, the share labelled unlike its last occurrence."""
    same = pd.util.hash_pandas_object(frame, index=False).to_numpy()
    ranked = np.argsort(same, kind="stable")
    repeats = same[ranked][1:] == same[ranked][:-1]
    return float((np.diff(labels[ranked]) != 0)[repeats].mean()) if repeats.sum() >= LEAST_REPEATS else np.nan


def returns(truth: np.ndarray, labels: np.ndarray) -> list[bool]:
    """For each long absence of a class, whether its commonest label is the same before and after."""
    gap, kept = 200 if len(truth) <= 5000 else 2000, []
    for group in np.unique(truth):
        places = np.flatnonzero(truth == group)
        for before, after in pairwise(np.split(places, np.flatnonzero(np.diff(places) > gap) + 1)):
            if min(len(before), len(after)) >= 20:
                kept.append(_commonest(labels[before[-200:]]) == _commonest(labels[after[:200]]))
    return kept


def _commonest(labels: np.ndarray) -> int:
    return Counter(labels.tolist()).most_common(1)[0][0]


def measure(stream: Stream, given: Sequence[int] | np.ndarray) -> Measures:
    labels = np.asarray(given)
    kept = returns(stream.truth, labels)
    return Measures(
        adjusted_mutual_info_score(stream.truth, labels),
        adjusted_rand_score(stream.truth, labels),
        flips(stream.frame, labels),
        sum(kept),
        len(kept),
        len(set(labels.tolist())),
    )
