"""Bringing clusters that were learned elsewhere into a stream model: a batch fit's, or another shard's."""

import math

import numpy as np

from stream_mcdc.batch.fitted import Fitted
from stream_mcdc.core.incremental.arrays import (
    CANDIDATE,
    FREE,
    LIVE,
    MICRO,
    READY,
    RETIRED,
    SAMPLED,
    Reservoir,
)
from stream_mcdc.core.tables import MASS
from stream_mcdc.encoding.bins import ordered_edges
from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.encoding.schema import ColumnType, Kind
from stream_mcdc.errors import InputError
from stream_mcdc.online.rules.lifecycle import merge_nearest
from stream_mcdc.online.state import editing
from stream_mcdc.online.state.identity import Identity
from stream_mcdc.online.state.model import MAX_SAMPLED_CELLS, Contents, StreamState, is_hashed, resized
from stream_mcdc.online.state.recoding import Recoding
from stream_mcdc.online.state.views import (
    bin_middles,
    cells_by_feature,
    numbers_of,
    numeric_cells,
    value_codes,
)
from stream_mcdc.online.step import Stream


def contents_of(book: Codebook, tables: np.ndarray, sample: Reservoir, size: int) -> Contents:
    """Live micro-clusters numbered from 0, from tables [code, cluster], with up to `size` of the rows."""
    k, chosen = tables.shape[1], _spread(sample.rows["owner"], size)
    micro, rows = np.zeros(k, MICRO), sample.rows[chosen]
    for name in ("answers_as", "label", "own_label", "serial", "rival"):
        micro[name] = np.arange(k)
    micro["role"], micro["size"], micro["n_sampled"] = (
        LIVE,
        tables[MASS],
        np.bincount(rows["owner"], minlength=k),
    )
    micro["delta"], micro["first_time"], micro["last_time"] = 1.0, math.inf, -math.inf
    left = np.argsort(sample.codes[chosen] == 0, axis=1, kind="stable")[:, :MAX_SAMPLED_CELLS]
    codes, numbers = (np.take_along_axis(each[chosen], left, 1) for each in sample[1:])
    sample = Reservoir(rows, codes.astype(np.int32), numbers)
    return Contents(
        book, tables.T.astype(np.float64), micro, np.zeros((0, k), np.int64), sample, Identity(), {}
    )


def untimed_rows(owners: np.ndarray, seen_at: np.ndarray | int, weights: np.ndarray) -> np.ndarray:
    rows = np.zeros(len(owners), SAMPLED)
    rows["owner"], rows["seen_at"], rows["weight"], rows["time"] = owners, seen_at, weights, -math.inf
    return rows


def _spread(owners: np.ndarray, size: int) -> np.ndarray:
    """The places of up to `size` rows, of which a micro-cluster's share follows the root of its number."""
    ranked = np.argsort(owners, kind="stable")
    counts = np.bincount(owners)[owners[ranked]]
    rank = np.arange(len(owners)) - owners[ranked].searchsorted(owners[ranked])
    scattered = rank * 0.6180339887 % 1 * counts  # so that those kept are not just the first
    return np.sort(ranked[np.argsort(scattered / np.sqrt(counts), kind="stable")[:size]])


def start_from(stream: Stream, fitted: Fitted) -> None:
    """Make a fit's clusters those of a new stream model, with their labels as ids."""
    state, book, (codes, weights), now = stream.state, fitted.book.copy(), fitted.sample, fitted.n_seen
    number_of, ranges = np.zeros(len(book.values)), {}
    for name, feature in book.features.items():
        if feature.edges is not None and len(edges := feature.edges):
            number_of[feature.bin_codes][: len(edges) + 1] = bin_middles(edges)
            reach = edges[-1] / 4 - edges[0] / 4  # a fit keeps no numbers, so its outer bins get this width
            ranges[name] = float(edges[0] - reach), float(edges[-1] + reach)
    for name, reason in book.left_out.items():
        book.add_feature(name, ColumnType(Kind.ID, reason))
    stream.columns.warned, book.left_out = set(book.left_out), {}
    # A large table must not outweigh what the stream itself can ever hold, or it would never change.
    most, tables = (
        math.inf if state.config.by_time else state.config.span / math.log(2),
        fitted.clusters.tables,
    )
    sample = Reservoir(untimed_rows(fitted.predict(codes), -1, weights), codes, number_of[codes])
    contents = contents_of(
        book, tables * min(1.0, most / tables[MASS].sum()), sample, state.config.reservoir_size
    )
    contents.micro["last_seen"] = now - 1
    for label in range(tables.shape[1]):
        contents.identity.begin(label, None, now)
    contents.identity.unannounced.clear()
    run = {"now": now, "weight_seen": float(now), "warm_after": 0}
    state.fill(contents._replace(ranges=ranges), run, tables.shape[1])
    stream.resume()


def add_shard(stream: Stream, other: Stream) -> None:
    """Add all that `other` has learned, and use it up. Clusters that both have keep the ids of `stream`."""
    stream.flush()
    other.flush()
    ours, theirs = stream.state, other.state
    if not theirs.now:
        return
    for slot in theirs.slots(CANDIDATE).tolist():
        editing.merge(theirs, slot, int(theirs.micro["answers_as"][slot]))
    for slot in theirs.slots(RETIRED).tolist():  # the ids that they remember mean nothing here
        editing.forget(theirs, slot)
    _share_a_codebook(ours, theirs)
    is_muted = np.maximum(
        *(each.arrays.values["is_muted"][: len(ours.book.values)] for each in (ours, theirs))
    )
    run = {name: ours.run[name] + theirs.run[name] for name in ("now", "weight_seen")}
    if ours.config.by_time and theirs.config.by_time:
        run |= _fade_to_one_clock(ours, theirs)
    ours.fill(_joined(ours, theirs), run, ours.next_serial)
    ours.arrays.values["is_muted"][: len(is_muted)] = is_muted
    stream.refitting.running = None
    for slot in ours.slots(READY).tolist():
        nearest = ours.nearest(slot)
        if nearest != slot and ours.distinction_of(slot, nearest) <= 0:
            editing.merge(ours, slot, nearest)
        else:
            editing.assign(ours, {slot: ours.identity.next_id})
    merge_nearest(ours)
    stream.resume()


def _fade_to_one_clock(ours: StreamState, theirs: StreamState) -> dict[str, float]:
    """Fade both shards' sizes to the later of their clocks, and give the entries of the run that say so."""
    clock = float(max(ours.run["clock"], theirs.run["clock"]))
    for state in (ours, theirs):
        if state.run["faded_at"] > -math.inf:
            state.micro["size"] *= max(0.5 ** ((clock - state.run["faded_at"]) / ours.config.span), 1e-18)
    return {"clock": clock, "last_time": clock, "faded_at": clock, "growth": 1.0}


def _joined(ours: StreamState, theirs: StreamState) -> Contents:
    """Our contents, with their micro-clusters as ones that wait for an id. Both are taken to be current."""
    k, used, n_codes = len(ours.micro), np.flatnonzero(theirs.micro["role"] != FREE), len(ours.book.values)
    micro, n, m = np.concatenate([ours.micro, theirs.micro[used]]), len(ours.owners), len(theirs.owners)
    added = micro[k:]
    added["role"], added["own_label"], added["serial"] = READY, -1, -1
    added["answers_as"] = added["rival"] = ours.micro["answers_as"][ours.masses.argmax()]
    added["last_seen"] += ours.now
    micro["last_seen"][:k] += theirs.now
    rows = np.concatenate([ours.sample.rows[:n], theirs.sample.rows[:m]])
    rows["owner"][n:] = k + used.searchsorted(rows["owner"][n:])
    chosen, width = (
        _spread(rows["owner"], ours.config.reservoir_size),
        max(ours.sample.codes.shape[1], theirs.sample.codes.shape[1]),
    )
    codes, numbers = (
        np.concatenate([resized(a[:n], n, width), resized(b[:m], m, width)])[chosen]
        for a, b in zip(ours.sample[1:], theirs.sample[1:], strict=True)
    )
    micro["n_sampled"] = np.bincount(rows["owner"][chosen], minlength=len(micro))
    counts = np.concatenate([ours.arrays.counts[:, :n_codes], theirs.arrays.counts[used, :n_codes]])
    ranges = theirs.ranges | ours.ranges
    for name in ours.ranges.keys() & theirs.ranges.keys():
        ranges[name] = min(both := (*ours.ranges[name], *theirs.ranges[name])), max(both)
    return Contents(
        ours.book, counts, micro, ours.coarser, Reservoir(rows[chosen], codes, numbers), ours.identity, ranges
    )


def _share_a_codebook(ours: StreamState, theirs: StreamState) -> None:
    """Where they read a field differently, ids go before texts and sets, and those before numbers."""
    book = Codebook(ours.book.ignore_case, ours.book.whole)
    book.pool, book.is_from_old_format = ours.book.pool or theirs.book.pool, ours.book.is_from_old_format
    if any(book.pool in state.book.features and state.book.pool is None for state in (ours, theirs)):
        raise InputError(
            f"One model has a field {book.pool!r}, and the other a set of items under that name."
        )
    shards = [(state, Recoding(state, book), cells_by_feature(state)) for state in (ours, theirs)]
    for name in {**ours.book.features, **theirs.book.features}:
        owners = [
            (s.book, s.book.features[name], recoding, cells)
            for s, recoding, cells in shards
            if name in s.book.features
        ]
        first = max(
            (own for _, own, *_ in owners),
            key=lambda f: (is_hashed(f), f.type.kind.has_items, f.edges is not None),
        )
        feature, unit = book.add_feature(name, first.type), first.type.unit
        feature.weight = first.weight
        if first.edges is not None:
            numbers = np.concatenate(
                [numeric_cells(old, own, cells[own.index], unit).numbers for old, own, _, cells in owners]
            )
            edges = ours.config.columns.bins.get(name)
            book.set_edges(
                feature, ordered_edges(numbers, np.ones(len(numbers)), unit) if edges is None else edges
            )
        for old, own, recoding, _ in owners:
            codes = value_codes(own)
            if is_hashed(first):
                recoding.to_hashes(own, feature)
            elif first.type.kind.has_items and own.type.kind is not first.type.kind:
                recoding.to_items(own, feature)
            else:
                if first.edges is not None:
                    recoding.rebin(own, feature)
                    codes = sorted(set(codes) - set(numbers_of(old, own, unit)[0].tolist()))
                values = [old.values[code] for code in codes]
                recoding.keep(
                    codes, [book.code(feature, each) or book.add_value(feature, each) for each in values]
                )
                if own is first and first.edges is None:
                    feature.ranked = [book.code(feature, old.values[code]) for code in first.ranked]
        if first.absent:
            book.add_absent(feature)
    for _, recoding, _ in shards:
        recoding.apply()
