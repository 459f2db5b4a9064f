"""A full re-fit: the batch path runs on the reservoir, and its clusters are taken over."""

import threading
from typing import NamedTuple

import numpy as np

from stream_mcdc.batch.guarded import find_natural, learn_levels, partition_at
from stream_mcdc.core.evidence import partition_evidence
from stream_mcdc.core.incremental.arrays import CANDIDATE, LIVE
from stream_mcdc.core.incremental.splitting import MAX_PARTS
from stream_mcdc.core.mixture import classify
from stream_mcdc.core.tables import Rows, collapse, renumber, tally, total_table
from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.online.rules.lifecycle import split_if_distinct
from stream_mcdc.online.state import editing
from stream_mcdc.online.state.model import StreamState
from stream_mcdc.online.state.views import as_table, combinations
from stream_mcdc.paper.modes import aggregate
from stream_mcdc.paper.stages import run_stages

_NO_DRAWS = np.zeros(0)


class Job(NamedTuple):
    """All that a re-fit reads. It shares nothing with the model, so it can run beside it."""

    rows: Rows
    shares: np.ndarray  # the weights that undo the reservoir's bias, with the same sum
    labels: np.ndarray  # the present ones
    places: np.ndarray  # in the reservoir
    seen_at: np.ndarray  # tells whether a place still has that record
    book: Codebook
    k: int | None
    method: str
    least_lead: float  # nats by which k fresh clusters must beat the present ones
    rng: np.random.Generator


def prepare(state: StreamState) -> Job | None:
    """None if there is nothing to learn from."""
    micro, owners, config, tuning = state.micro, state.owners, state.config, state.tuning
    places = np.flatnonzero(np.isin(micro["role"][owners], (LIVE, CANDIDATE)))
    book, codes, _ = as_table(state, state.sample.codes[places])
    if not codes.any():
        return None
    sampled, owners = state.sample.rows[places], owners[places]
    weights = sampled["weight"] / state.run["unit"]
    shares = weights * (micro["size"][owners] + 1e-9) / np.bincount(owners, weights)[owners]
    return Job(
        Rows(codes, weights),
        shares * (weights.sum() / shares.sum()),
        micro["label"][micro["answers_as"][owners]],
        places,
        sampled["seen_at"],
        book,
        config.n_clusters,
        config.refit_method,
        np.sqrt(weights.sum()) if state.now > tuning.young else -np.inf,  # the noise of such a sample
        state.generator(1),
    )


def run(job: Job) -> np.ndarray:
    """A line for each row: its place, its `seen_at` and its fresh cluster. Empty if nothing is to change."""
    fresh = _fresh_clusters(job)
    return np.zeros((0, 3), np.int64) if fresh is None else np.column_stack([job.places, job.seen_at, fresh])


def _fresh_clusters(job: Job) -> np.ndarray | None:
    weighted = Rows(job.rows.codes, job.shares)
    if job.method == "paper":
        stages = run_stages(weighted, job.book.feature_of)
        levels = np.column_stack([each.labels for each in stages])
        return aggregate(levels, job.shares, job.k or stages[-1].k)[0]
    (rows, place), n_codes = collapse(job.rows), len(job.book.values)
    prior = job.book.prior(total_table(rows, n_codes))
    if job.k is None:
        return classify(rows, find_natural(rows, prior, job.rng)[1], prior)[place]
    unbiased, present = (
        Rows(rows.codes, np.bincount(place, job.shares)),
        tally(weighted, *renumber(job.labels), n_codes),
    )
    tables = partition_at(
        job.k, unbiased, learn_levels(rows, prior, job.rng, 2 * job.k), prior, job.rng, present
    )
    labels, k = renumber(classify(rows, tables, prior))
    lead = partition_evidence(tally(unbiased, labels, k, n_codes), prior) - partition_evidence(present, prior)
    is_better = k == present.shape[1] and lead > job.least_lead
    return labels[place] if is_better or k > present.shape[1] else None


class Running:
    """A re-fit in a thread, or the result of one that has ended."""

    def __init__(self, job: Job | np.ndarray, in_thread: bool = False, is_daemon: bool = False) -> None:
        self._job = job
        self.outcome: np.ndarray | Exception | None = None if isinstance(job, Job) else job
        self._thread = threading.Thread(target=self._work, name="stream-mcdc re-fit", daemon=is_daemon)
        if in_thread:
            self._thread.start()

    def _work(self) -> None:
        assert isinstance(self._job, Job)
        try:
            self.outcome = run(self._job)
        except Exception as error:
            self.outcome = error

    def wait(self, seconds: float | None = None) -> bool:
        """Whether it has ended. Without a living thread, as after a fork, the work is done here."""
        if self.outcome is None and self._thread.is_alive():
            self._thread.join(seconds)
        elif self.outcome is None:
            self._work()
        return self.outcome is not None


def adopt(state: StreamState, result: np.ndarray) -> None:
    """Split micro-clusters as their sampled rows were split, and with n_clusters set group them likewise.

    Counts follow the rows, so no weight is lost, that of records learned since the job began included.
    """
    if not len(result):
        return
    is_fixed = state.config.n_clusters is not None
    for slot in state.slots(CANDIDATE).tolist() if is_fixed else ():
        editing.merge(state, slot, int(state.micro["answers_as"][slot]))
    (places, seen_at, found), fresh = result.T, np.full(len(state.sample.rows), -1)
    fresh[places] = np.where(state.sample.rows["seen_at"][places] == seen_at, found, -1)
    fresh = fresh[: len(state.owners)]
    totals = np.bincount(fresh[fresh >= 0], minlength=found.max() + 1)
    for slot in state.slots(LIVE).tolist():
        while _split_like(state, slot, fresh, totals):
            pass
    if is_fixed:
        _regroup(state, fresh)


def _split_like(state: StreamState, slot: int, fresh: np.ndarray, totals: np.ndarray) -> bool:
    """Split one micro-cluster by its rows' fresh clusters. True if it has more parts than one split takes."""
    rows, is_fixed = np.flatnonzero((state.owners == slot) & (fresh >= 0)), state.config.n_clusters
    sizes = np.bincount(fresh[rows], minlength=len(totals))
    ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    taken = (
        ranked[sizes[ranked] >= 0.1 * np.minimum(len(rows), totals[ranked])]
        if is_fixed
        else ranked[:MAX_PARTS]
    )
    part_of, n_before = (
        np.zeros(len(totals), np.int64),
        len(state.slots(LIVE)),
    )  # others stay with the largest
    part_of[taken] = np.arange(len(taken))
    if len(taken) > 1 and is_fixed:
        editing.split(state, slot, rows, part_of[fresh[rows]])
    elif len(taken) > 1:
        split_if_distinct(state, slot, rows, part_of[fresh[rows]], _NO_DRAWS)
    return not is_fixed and len(ranked) > MAX_PARTS and len(state.slots(LIVE)) > n_before


def _regroup(state: StreamState, fresh: np.ndarray) -> None:
    """Each micro-cluster goes where most of its rows went. Ids go to the clusters that share most weight."""
    micro, votes = state.micro, np.zeros((len(state.micro), fresh.max(initial=0) + 1))
    np.add.at(votes, (state.owners[fresh >= 0], fresh[fresh >= 0]), 1)
    slots = np.flatnonzero(votes.any(axis=1) & (micro["role"] == LIVE))
    if not len(slots):
        return
    groups = votes[slots].argmax(axis=1)
    if state.config.columns.keep_apart:
        groups += votes.shape[1] * combinations(state, slots)
    (groups, k), (ids, old) = renumber(groups), np.unique(micro["label"][slots], return_inverse=True)
    flow = np.zeros((len(ids), k))
    np.add.at(flow, (old, groups), micro["size"][slots] + 1e-9)
    holds = flow >= state.tuning.large_share * np.minimum.outer(flow.sum(axis=1), flow.sum(axis=0))
    labels: dict[int, int] = {}
    for before, after in np.argwhere(holds)[np.argsort(-flow[holds], kind="stable")].tolist():
        if after not in labels and ids[before] not in labels.values():
            labels[after] = int(ids[before])
    parents: dict[int, int] = {}
    for after in sorted(set(range(k)) - labels.keys()):
        labels[after] = state.identity.next_id + len(parents)
        parents[labels[after]] = int(ids[flow[:, after].argmax()])
    editing.assign(
        state, dict(zip(slots.tolist(), map(labels.__getitem__, groups.tolist()), strict=True)), parents
    )
