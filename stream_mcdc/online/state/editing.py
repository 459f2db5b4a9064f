"""The operations on whole micro-clusters. They keep the tables, the reservoir and the ids in step."""

from collections.abc import Mapping

import numpy as np

from stream_mcdc.core.incremental import counting, splitting
from stream_mcdc.core.incremental.arrays import CANDIDATE, FREE, LIVE, RETIRED
from stream_mcdc.core.tables import MASS
from stream_mcdc.online.state.model import StreamState


def assign(state: StreamState, labels: Mapping[int, int], parents: Mapping[int, int] | None = None) -> None:
    """Make slots live under these ids. A new id that is in `parents` splits from that cluster."""
    micro, heirs = state.micro, {}
    for slot, label in sorted(labels.items(), key=lambda pair: micro["size"][pair[0]]):
        entry = micro[slot]
        if entry["role"] == LIVE:
            heirs[int(entry["label"])] = label
        else:
            state.coarser[:, slot] = state.coarser[:, entry["answers_as"]]
            micro["answers_as"][(micro["role"] == CANDIDATE) & (micro["rival"] == slot)] = slot
        if entry["serial"] < 0:
            entry["serial"], state.next_serial = state.next_serial, state.next_serial + 1
        entry["role"], entry["label"], entry["answers_as"] = LIVE, label, slot
    for label in sorted(set(labels.values()) - state.identity.ids):
        micro["own_label"][[slot for slot in labels if labels[slot] == label]] = label
        state.identity.begin(label, (parents or {}).get(label), state.now)
    _end_ids(state, heirs)
    state.make_room()


def merge(state: StreamState, loser: int, heir: int) -> None:
    micro = state.micro
    was_live, answers_as = micro["role"][loser] == LIVE, micro["answers_as"][heir]
    founders = np.flatnonzero((micro["own_label"] == micro["label"][heir]) & (micro["role"] == LIVE))
    if founders.tolist() == [loser]:
        micro["own_label"][heir] = micro["own_label"][loser]
    state.call(counting.absorb, state.sample, loser, heir)
    micro["answers_as"][micro["answers_as"] == loser] = answers_as
    micro["rival"][micro["rival"] == loser] = heir
    if was_live:
        _end_ids(state, {int(micro["label"][loser]): int(micro["label"][answers_as])})


def tables_of(state: StreamState, rows: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """[part, code]: the count tables of some sampled rows."""
    n, weights, codes = len(state.book.values), state.sample.rows["weight"][rows], state.sample.codes[rows]
    sizes, places = np.bincount(parts, weights), (parts[:, None] * n + codes).ravel()
    tables = np.bincount(places, np.repeat(weights, codes.shape[1]), len(sizes) * n).reshape(-1, n)
    tables[:, MASS] = sizes
    return tables


def split(state: StreamState, slot: int, rows: np.ndarray, parts: np.ndarray) -> dict[int, int]:
    """Divide a micro-cluster's counts as these sampled `rows` of it are divided into `parts`.

    All stay in its cluster. Gives the slot of each part, from the heaviest, which keeps `slot`.
    """
    tables = tables_of(state, rows, parts)
    sizes, n = tables[:, MASS].copy(), tables.shape[1]
    ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    tables += (tables.sum(axis=0) == 0) * sizes[:, None]  # a value that no row has goes by the parts' sizes
    tables *= state.arrays.counts[slot, :n] / tables.sum(axis=0)
    whole, others = (
        state.micro[slot].copy(),
        np.setdiff1d(np.flatnonzero(state.owners == slot), rows, assume_unique=True),
    )
    slots, label = np.full(len(sizes), slot), int(whole["label"])
    for part in ranked.tolist():
        if part != ranked[0]:
            slots[part] = state.slots(FREE)[0]
        new = int(slots[part])
        state.micro[new] = whole
        entry, share = state.micro[new], sizes[part] / sizes.sum()
        for name in ("size", "recent", "n_records"):
            entry[name] = whole[name] * share
        entry["split_tried_at"], entry["votes"], entry["n_fits"], entry["rival"] = 0, 0, 0, slot
        _set_table(state, new, tables[part])
        if new != slot:
            entry["role"], entry["serial"] = CANDIDATE, -1
            _narrow_span(entry, state.sample.rows[rows[parts == part]])
            assign(state, {new: label})
    state.owners[rows] = slots[parts]
    state.owners[others] = state.call(splitting.best_among, state.sample.codes[others], slots[ranked])
    state.micro["n_sampled"] = np.bincount(state.owners, minlength=len(state.micro))
    return dict(zip(ranked.tolist(), slots[ranked].tolist(), strict=True))


def give_new_id(state: StreamState, slot: int) -> None:
    """Make a micro-cluster a cluster of its own, which splits from the one that it was in."""
    new = state.identity.next_id
    assign(state, {slot: new}, {new: int(state.micro["label"][slot])})


def _narrow_span(entry: np.void, rows: np.ndarray) -> None:
    """A new part was first and last seen with its first and last sampled row."""
    times = rows["time"][np.isfinite(rows["time"])]
    if rows["seen_at"].max() >= 0:
        entry["first_seen"], entry["last_seen"] = max(rows["seen_at"].min(), 0), rows["seen_at"].max()
    if len(times):
        entry["first_time"], entry["last_time"] = times.min(), times.max()


def retire(state: StreamState, slots: list[int]) -> None:
    """Their tables stay, so that a group which returns is known again."""
    micro = state.micro
    micro["role"][slots], micro["size"][slots] = RETIRED, 0.0
    state.arrays.own[MASS, slots] = 0.0
    for slot in np.flatnonzero(np.isin(micro["answers_as"], slots) & (micro["role"] != FREE)).tolist():
        micro["answers_as"][slot] = state.nearest(slot)
    _end_ids(state, dict.fromkeys(micro["label"][slots].tolist()))


def forget(state: StreamState, slot: int) -> None:
    """Drop a retired micro-cluster and its sampled rows."""
    micro, kept = state.micro, np.flatnonzero(state.owners != slot)
    for array in state.sample:
        array[: len(kept)] = array[kept]
    state.arrays.run["n_sampled"] = len(kept)
    micro[["role", "n_sampled"]][slot] = FREE, 0
    micro["rival"] = np.where(micro["rival"] == slot, micro["answers_as"], micro["rival"])
    _set_table(state, slot, np.zeros(len(state.book.values)))


def _set_table(state: StreamState, slot: int, table: np.ndarray) -> None:
    state.arrays.counts[slot, : len(table)], state.arrays.own[: len(table), slot] = table, 0
    state.call(counting.refresh, slot, True)


def _end_ids(state: StreamState, heirs: Mapping[int, int | None]) -> None:
    """End those of these ids that no live micro-cluster has any more."""
    live = set(state.micro["label"][state.slots(LIVE)].tolist()) if heirs else set()
    for label in sorted(heirs.keys() & state.identity.ids - live):
        state.identity.end(label, heirs[label], state.now)
