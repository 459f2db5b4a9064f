"""A full re-fit: the batch path runs on the reservoir, and what it finds clearly better is taken over."""

import threading
from collections.abc import Iterator
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from stream_mcdc.batch.guarded import beats_chance, find_natural, learn_levels, partition_at
from stream_mcdc.core.evidence import MARGIN, partition_evidence
from stream_mcdc.core.micro_clusters import CANDIDATE, LIVE
from stream_mcdc.core.mixture import classify
from stream_mcdc.core.tables import Rows, collapse, renumber, tally, total_table
from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.online.change_types import Assign, Change, Merge, Split
from stream_mcdc.online.changes import if_distinct
from stream_mcdc.online.levels import combinations
from stream_mcdc.online.state import StreamState
from stream_mcdc.online.views import as_table
from stream_mcdc.paper.modes import aggregate
from stream_mcdc.paper.stages import run_stages

_LEAST_SHARE = 0.1  # of a micro-cluster's rows must belong in another of the k clusters to be moved there
_HEIR_SHARE = 0.25  # of the smaller of two clusters must be shared for one to continue the other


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
    least_lead: float  # nats a record by which k fresh clusters must beat the present ones
    rng: np.random.Generator


def prepare(state: StreamState) -> Job | None:
    """None if there is nothing to learn from."""
    micro, owners = state.micro, state.owners
    places = np.flatnonzero(np.isin(micro["role"][owners], (LIVE, CANDIDATE)))
    book, codes, _ = as_table(state, state.sample.codes[places])
    if not codes.any():
        return None
    sampled, owners = state.sample.rows[places], owners[places]
    weights = sampled["weight"] / state.run["unit"]
    shares = weights * (micro["size"][owners] + 1e-9) / np.bincount(owners, weights)[owners]
    config, labels = state.config, micro["label"][micro["host"][owners]]
    return Job(
        Rows(codes, weights),
        shares * (weights.sum() / shares.sum()),
        labels,
        places,
        sampled["seen_at"],
        book,
        config.n_clusters,
        config.refit_method,
        state.tuning.worth_changing if state.now > state.tuning.young else -np.inf,
        state.generator(1),
    )


def run(job: Job) -> np.ndarray | None:
    """Each row's fresh cluster, or None if the present ones will do."""
    rows, place = collapse(job.rows)
    unbiased, n_codes = Rows(rows.codes, np.bincount(place, job.shares)), len(job.book.values)
    prior = job.book.prior(total_table(rows, n_codes))
    present = tally(Rows(job.rows.codes, job.shares), *renumber(job.labels), n_codes)
    if job.method == "paper":
        stages = run_stages(Rows(job.rows.codes, job.shares), job.book.feature_of)
        return aggregate(
            np.column_stack([each.labels for each in stages]), job.shares, job.k or stages[-1].k
        )[0]
    if job.k is None:
        natural = find_natural(rows, prior, job.rng)[1]
        is_real = beats_chance(rows, natural, prior)
        return classify(rows, natural, prior)[place] if is_real else np.zeros(len(place), np.int32)
    levels = learn_levels(rows, prior, job.rng, 2 * job.k)
    labels, k = renumber(
        classify(rows, partition_at(job.k, unbiased, levels, prior, job.rng, present), prior)
    )
    lead = partition_evidence(tally(unbiased, labels, k, n_codes), prior) - partition_evidence(present, prior)
    is_better = k == present.shape[1] and lead > MARGIN + job.least_lead * job.shares.sum()
    return labels[place] if is_better or k > present.shape[1] else None


def changes(state: StreamState, job: Job, fresh: np.ndarray | None) -> Iterator[Change]:
    """Split micro-clusters as their sampled rows were split, and with k given group them as those were.

    Counts follow the rows, so no weight is lost, that of records learned since the job began included.
    """
    if fresh is None:
        return
    now = np.full(len(state.sample.rows), -1)
    now[job.places] = np.where(state.sample.rows["seen_at"][job.places] == job.seen_at, fresh, -1)
    now = now[: len(state.owners)]
    for slot in state.slots(CANDIDATE).tolist() if job.k or state.now <= state.tuning.young else ():
        yield Merge(slot, int(state.micro["host"][slot]))
    for slot in state.slots(LIVE).tolist():
        rows = np.flatnonzero((state.owners == slot) & (now >= 0))
        sizes = np.bincount(now[rows])
        for part in np.argsort(-sizes, kind="stable")[1 : np.count_nonzero(sizes)].tolist():
            rows = rows[state.owners[rows] == slot]
            moved = (now[rows] == part).astype(np.float64)
            if job.k is None:
                yield from if_distinct(state, slot, rows, moved)
            elif _LEAST_SHARE * min(sizes.sum(), (now == part).sum()) <= moved.sum() < len(rows):
                yield Split(slot, rows, moved, int(state.micro["label"][slot]))
    if job.k is not None:
        yield _regrouped(state, now)


def _regrouped(state: StreamState, fresh: np.ndarray) -> Assign:
    """Each micro-cluster goes where most of its rows went. Ids go to the clusters that share most weight."""
    micro, votes = state.micro, np.zeros((len(state.micro), fresh.max(initial=0) + 1))
    np.add.at(votes, (state.owners[fresh >= 0], fresh[fresh >= 0]), 1)
    slots = np.flatnonzero(votes.any(axis=1) & (micro["role"] == LIVE))
    if not len(slots):
        return Assign({})
    groups = votes[slots].argmax(axis=1)
    if state.config.columns.keep_apart:
        groups += votes.shape[1] * combinations(state, slots)
    (groups, k), (ids, old) = renumber(groups), np.unique(micro["label"][slots], return_inverse=True)
    flow = np.zeros((len(ids), k))
    np.add.at(flow, (old, groups), micro["size"][slots] + 1e-9)
    holds = flow >= _HEIR_SHARE * np.minimum.outer(flow.sum(axis=1), flow.sum(axis=0))
    names: dict[int, int] = {}
    for before, after in np.argwhere(holds)[np.argsort(-flow[holds], kind="stable")].tolist():
        if after not in names and ids[before] not in names.values():
            names[after] = int(ids[before])
    parents: dict[int, int] = {}
    for after in sorted(set(range(k)) - names.keys()):
        names[after] = state.identity.next_id + len(parents)
        parents[names[after]] = int(ids[flow[:, after].argmax()])
    return Assign(
        {slot: names[group] for slot, group in zip(slots.tolist(), groups.tolist(), strict=True)}, parents
    )


def started(job: Job, in_background: bool) -> "Future[np.ndarray | None]":
    future: Future[np.ndarray | None] = Future()

    def work() -> None:
        try:
            future.set_result(run(job))
        except Exception as error:
            future.set_exception(error)

    if in_background:
        threading.Thread(target=work, name="stream-mcdc re-fit", daemon=True).start()
    else:
        work()
    return future
