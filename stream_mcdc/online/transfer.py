"""Bringing clusters that were learned elsewhere into a stream model: a batch fit's, or another shard's."""

import math

import numpy as np

from stream_mcdc.batch.fitted import Fitted
from stream_mcdc.core import micro_clusters as kernels
from stream_mcdc.core.micro_clusters import CANDIDATE, FREE, LIVE, READY, RETIRED
from stream_mcdc.core.tables import MASS, MISSING
from stream_mcdc.encoding.bins import ordered_edges
from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.encoding.schema import ColumnType, Kind
from stream_mcdc.online import changes, levels
from stream_mcdc.online.change_types import Assign, Contents, Forget, Merge, Recode
from stream_mcdc.online.columns import bin_middles, numbers_of
from stream_mcdc.online.identity import Identity
from stream_mcdc.online.state import MAX_SAMPLED_CELLS, StreamState
from stream_mcdc.online.step import Stream


def contents_of(
    book: Codebook,
    tables: np.ndarray,
    codes: np.ndarray,
    numbers: np.ndarray,
    weights: np.ndarray,
    owners: np.ndarray,
    seen_at: np.ndarray,
    state: StreamState,
) -> Contents:
    """Live micro-clusters numbered from 0, from tables [code, cluster] and some of their rows."""
    k, chosen = tables.shape[1], _spread(owners, state.config.reservoir_size)
    micro, rows = np.zeros(k, kernels.MICRO), np.zeros(len(chosen), kernels.SAMPLED)
    rows["owner"], rows["seen_at"], rows["weight"] = owners[chosen], seen_at[chosen], weights[chosen]
    for name in ("host", "label", "home", "serial", "rival"):
        micro[name] = np.arange(k)
    micro["role"], micro["size"], micro["held"] = LIVE, tables[MASS], np.bincount(rows["owner"], minlength=k)
    micro["last"], micro["delta"] = seen_at.max(initial=0), 1.0
    shares = tables[1:] / np.maximum(tables[MASS], 1e-300)
    micro["misfit_mean"] = micro["misfit_variance"] = -(shares * np.log(shares + 1e-300)).sum(axis=0)
    left = np.argsort(codes[chosen] == 0, axis=1, kind="stable")[:, :MAX_SAMPLED_CELLS]
    codes, numbers = (np.take_along_axis(each[chosen], left, 1) for each in (codes.astype(np.int32), numbers))
    return Contents(
        book,
        tables.T.astype(np.float64),
        micro,
        np.zeros((0, k), np.int64),
        rows,
        codes,
        numbers,
        Identity(),
        {},
    )


def _spread(owners: np.ndarray, size: int) -> np.ndarray:
    """The places of up to `size` rows, of which a micro-cluster's share follows the root of its number."""
    ranked = np.argsort(owners, kind="stable")
    counts = np.bincount(owners)[owners[ranked]]
    rank = np.arange(len(owners)) - owners[ranked].searchsorted(owners[ranked])
    scattered = rank * 0.6180339887 % 1 * counts  # so that those kept are not just the first
    return np.sort(ranked[np.argsort(scattered / np.sqrt(counts), kind="stable")[:size]])


def start_from(stream: Stream, fitted: Fitted) -> None:
    """Make a fit's clusters those of a new stream model, with their labels as ids."""
    state, tables, book, (codes, weights) = (
        stream.state,
        fitted.clusters.tables,
        fitted.book.copy(),
        fitted.sample,
    )
    number_of = np.zeros(len(tables))
    for feature in book.features.values():
        if feature.edges is not None:
            number_of[feature.bin_codes][: len(feature.edges) + 1] = bin_middles(feature.edges)
    for name, reason in book.left_out.items():
        book.add_feature(name, ColumnType(Kind.ID, reason))
    stream.columns.warned, book.left_out = set(book.left_out), {}
    # A large table must not outweigh what the stream itself can ever hold, or it would never change.
    most = math.inf if state.config.by_time else state.config.span / math.log(2)
    tables, now = tables * min(1.0, most / tables[MASS].sum()), fitted.n_seen
    seen_at = np.full(len(codes), now - 1)
    contents = contents_of(
        book, tables, codes, number_of[codes], weights, fitted.predict(codes), seen_at, state
    )
    for label in range(tables.shape[1]):
        contents.identity.begin(label, None, now)
    contents.identity.unannounced.clear()
    state.fill(contents, {"now": now, "weight_seen": float(now), "warm_after": 0}, tables.shape[1], 1.0)
    state.renew()
    if state.config.n_clusters is not None and tables.shape[1] != state.config.n_clusters:
        stream.apply(levels.places(state))
    stream.resume()


def add_shard(stream: Stream, other: Stream) -> None:
    """Add all that `other` has learned, and use it up. Clusters that both have keep the ids of `stream`."""
    stream.flush()
    other.flush()
    ours, theirs = stream.state, other.state
    if not theirs.now:
        return
    for slot in theirs.slots(CANDIDATE).tolist():
        theirs.apply(Merge(slot, int(theirs.micro["host"][slot])))
    for slot in theirs.slots(RETIRED).tolist():  # the ids that they remember mean nothing here
        theirs.apply(Forget(slot))
    book = _common_book(ours, theirs)
    for state in (ours, theirs):
        state.apply(_translation(state, book))
    k, used = len(ours.micro), np.flatnonzero(theirs.micro["role"] != FREE)
    guests = theirs.micro[used]
    guests["role"] = READY
    guests["home"] = guests["serial"] = -1
    guests["host"] = guests["rival"] = ours.micro["host"][ours.masses.argmax()]
    guests["last"] += ours.now
    n, m = len(ours.owners), len(theirs.owners)
    rows = np.concatenate([ours.sample.rows[:n], theirs.sample.rows[:m]])
    rows["owner"][n:] = k + used.searchsorted(rows["owner"][n:])
    width = max(ours.sample.codes.shape[1], theirs.sample.codes.shape[1])
    ours.widen(width)
    theirs.widen(width)
    chosen = _spread(rows["owner"], ours.config.reservoir_size)
    codes, numbers = (
        np.concatenate([a[:n], b[:m]])[chosen]
        for a, b in zip(ours.sample[1:], theirs.sample[1:], strict=True)
    )
    micro, n_codes = np.concatenate([ours.micro, guests]), len(book.values)
    micro["last"][:k] += theirs.now
    micro["held"] = np.bincount(rows["owner"][chosen], minlength=len(micro))
    counts = np.concatenate([ours.arrays.counts[:, :n_codes], theirs.arrays.counts[used, :n_codes]])
    run = {name: ours.run[name] + theirs.run[name] for name in ("now", "weight_seen")}
    ours.fill(
        Contents(book, counts, micro, ours.coarser, rows[chosen], codes, numbers, ours.identity, {}),
        run, ours.next_serial, ours.temper,
    )  # fmt: skip
    ours.renew()
    for slot in ours.slots(READY).tolist():
        nearest = ours.nearest(slot)
        if nearest != slot and ours.distinction(slot, nearest) <= ours.tuning.birth_margin:
            ours.apply(Merge(slot, nearest))
        else:
            ours.apply(Assign({slot: ours.identity.next_id}))
    for rule in (changes.tidy, levels.places, changes.bounds):
        stream.apply(rule(ours))
    stream.resume()


def _common_book(ours: StreamState, theirs: StreamState) -> Codebook:
    """All values of both. A feature that is numeric in either gets bins from both reservoirs."""
    book = Codebook(ours.book.ignore_case, ours.book.whole)
    book.pool = ours.book.pool or theirs.book.pool
    for name in {**ours.book.features, **theirs.book.features}:
        owners = [state for state in (ours, theirs) if name in state.book.features]
        binned = [state for state in owners if state.book.features[name].edges is not None]
        first = (binned or owners)[0].book.features[name]
        feature = book.add_feature(name, first.type)
        feature.weight = first.weight
        if binned:
            numbers = np.concatenate([_sampled_numbers(state, name, first.type.unit)[1] for state in owners])
            edges = ours.config.columns.bins.get(name)
            book.set_edges(feature, ordered_edges(numbers, np.ones(len(numbers))) if edges is None else edges)
        if first.absent:
            book.add_absent(feature)
        for state in owners:
            own = state.book.features[name]
            for code in sorted(set(own.codes.values()) - {own.absent}):
                if not book.code(feature, state.book.values[code]):
                    book.add_value(feature, state.book.values[code])
        if not binned:
            feature.ranked = [book.code(feature, owners[0].book.values[code]) for code in first.ranked]
    return book


def _sampled_numbers(state: StreamState, name: object, unit: object) -> tuple[np.ndarray, np.ndarray]:
    """Marks a feature's cells in the reservoir that are numbers, and gives those."""
    feature, n = state.book.features[name], len(state.owners)
    number_of = np.full(len(state.book.values), np.nan)
    codes, number_of[codes] = numbers_of(state.book, feature, unit)
    cells = number_of[state.sample.codes[:n]]
    is_number = ~np.isnan(cells)
    return is_number, (cells if feature.edges is None else state.sample.numbers[:n])[is_number]


def _translation(state: StreamState, book: Codebook) -> Recode:
    new_code = np.full(len(state.book.values), MISSING)
    for name, own in state.book.features.items():
        feature = book.features[name]
        for code in set(own.codes.values()):
            new_code[code] = book.code(feature, state.book.values[code])
        if own.edges is not None:
            new_code[own.first_bin : own.first_bin + len(own.edges) + 1] = feature.bin(bin_middles(own.edges))
    codes = new_code[state.sample.codes[: len(state.owners)]].astype(np.int32)
    numbers = np.zeros(codes.shape)
    for name in state.book.features:
        if (feature := book.features[name]).edges is not None:
            is_number, numbers[is_number] = _sampled_numbers(state, name, feature.type.unit)
            codes[is_number] = feature.bin(numbers[is_number])
    return Recode(book, new_code, codes, numbers)
