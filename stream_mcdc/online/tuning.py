"""The thresholds by which a stream's clusters come and go. Those on what a column is are in `encoding/`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # When things happen, in records.
    batch: int = 8  # in a mini-batch
    singly: int = 64  # after a birth are learned one by one, since new kinds come in bursts
    review_every: int = 1024  # at most; at first, each time that the stream has doubled
    warm_after: int = 32  # before which a model claims no confidence
    young: int = 2048  # during which a stream may yet be a table, so that silence means nothing
    refit_lead: int = 512  # from the start of a re-fit to its adoption, over which its work is spread

    # The model of a count table, and the test. `core/distinction.py` explains them.
    discount: float = 0.5
    text_discount: float = 0.1  # lower, since what varies in a message is masked
    strength: float = 0.5
    spread: float = 0.2  # the share of a number's count that each neighbouring bin gets
    price: float = 0.2
    margin: float = 4.0  # nats
    chance: float = 6.0  # nats for each column
    merge_price: float = 0.04  # lower, and without `margin` and `chance`, so that ids do not come and go

    # Competition.
    misfit: float = 1.5  # deviations, beside the margin, below a table's usual fit found a candidate
    max_candidates: int = 32  # 0 switches births off
    most_records: int = 16  # a candidate that has not passed the test by then is absorbed
    learning_rate: float = 0.1  # the paper's 0.03 is for several passes over the same rows
    split_rows: int = 512  # sampled rows on which a split is tried; 0 switches splits off

    retire_share: float = 1 / 16  # of its weight is left when an idle cluster retires: four half-lives
    # With n_clusters set.
    silent_after: float = 15.0  # records, expected at a cluster's usual rate, that have not come
    large_share: float = 0.25  # of a cluster is enough to carry on its id, or to take a silent one's turn


TUNING = Tuning()
