"""With n_clusters set: keep exactly that many ids, over however many micro-clusters the stream has.

A new group first shares its nearest cluster's id. It gets its own when another cluster stops receiving
records, or when two others are so alike that they should share one.
"""

import math

import numpy as np

from stream_mcdc.core.incremental.arrays import CANDIDATE, LIVE
from stream_mcdc.online.rules.levels import merger
from stream_mcdc.online.rules.lifecycle import parts_of
from stream_mcdc.online.state import editing
from stream_mcdc.online.state.model import StreamState
from stream_mcdc.online.state.views import combinations


def enforce_n_clusters(state: StreamState) -> None:
    k, settled = state.config.n_clusters, set()
    if k is None or not state.now:
        return
    while len(state.identity.ids) < k and _add_cluster(state):
        pass
    while len(state.identity.ids) > k and (merged := _closest_pair(state, -1)[1]):
        editing.assign(state, merged)
    for gain, slot in _members_by_distinction(state)[:k]:
        label = int(state.micro["label"][slot])
        if gain <= 0 or not len(_members(state, label, slot)) or label in settled:
            continue
        if (silent := _silent_cluster(state, slot)) is not None:
            _give_own_id(state, slot)
            _retire_cluster(state, silent)
            continue
        least, merged = _closest_pair(state, slot)
        if merged and gain > 2 * least:  # twice, so that two do not take turns
            editing.assign(state, merged)
            _give_own_id(state, slot)
        else:
            settled.add(label)


def _members(state: StreamState, label: int, but: int = -1) -> np.ndarray:
    live = state.slots(LIVE)
    return live[(state.micro["label"][live] == label) & (live != but)]


def _table(state: StreamState, slots: np.ndarray) -> np.ndarray:
    """The sum of some tables, at their faded sizes."""
    return state.micro["size"][slots] / np.maximum(state.masses[slots], 1e-300) @ state.arrays.counts[slots]


def _expected_since_last(state: StreamState, slots: np.ndarray) -> float:
    """The records expected at the usual rate of these micro-clusters since one of them last got one."""
    micro = state.micro
    rate = micro["size"][slots].sum() / micro["size"][state.slots(LIVE)].sum()
    return float((state.now - 1 - micro["last_seen"][slots].max()) * rate)


def _members_by_distinction(state: StreamState) -> list[tuple[float, int]]:
    """Active micro-clusters other than the main one of their cluster, the most distinct from it first."""
    found = []
    for label in sorted(state.identity.ids):
        members = _members(state, label)
        main = members[np.lexsort((state.masses[members], state.micro["own_label"][members] == label))[-1]]
        for own in members[members != main, None]:
            if _expected_since_last(state, own) < state.tuning.silent_after:
                gain = state.distinction(_table(state, own), _table(state, members[members != own]))
                found.append((gain, int(own[0])))
    return sorted(found, key=lambda pair: -pair[0])


def _give_own_id(state: StreamState, slot: int) -> None:
    """Take a micro-cluster out of its cluster. It gets its old id back, if it had one."""
    micro, new = state.micro, state.identity.next_id
    own, label, live = int(micro["own_label"][slot]), int(micro["label"][slot]), state.slots(LIVE)
    if own >= 0 and own not in state.identity.ids:
        editing.assign(state, dict.fromkeys(live[micro["own_label"][live] == own].tolist(), own))
    else:
        is_large = (
            micro["size"][slot] >= state.tuning.large_share * micro["size"][_members(state, label)].sum()
        )
        editing.assign(state, {slot: new}, {new: label} if own == label and is_large else {})


def _add_cluster(state: StreamState) -> bool:
    """One more cluster, distinct or not: a member of another, a part of the largest, or a candidate."""
    if members := _members_by_distinction(state):
        _give_own_id(state, members[0][1])
        return True
    live, rng, n_sampled = state.slots(LIVE), state.generator(2), state.micro["n_sampled"]
    for slot in live[np.argsort(-n_sampled[live], kind="stable")].tolist():
        if n_sampled[slot] > 1:
            rows = np.flatnonzero(state.owners == slot)
            parts = parts_of(state, rows, np.full(len(rows), -1), rng.random(2), -math.inf)
            if parts.min() < parts.max():
                editing.give_new_id(state, list(editing.split(state, slot, rows, parts).values())[1])
                return True
    if len(waiting := state.slots(CANDIDATE)):
        editing.assign(state, {int(waiting[state.masses[waiting].argmax()]): state.identity.next_id})
    return bool(len(waiting))


def _silent_cluster(state: StreamState, slot: int) -> np.ndarray | None:
    """The own members of the most silent cluster that `slot` may replace.

    Any may replace one that has been idle for a half-life. A busy new group need not wait for that.
    """
    micro, config, own = state.micro, state.config, state.micro["own_label"][slot]
    usual = micro["recent"][state.slots(LIVE)].sum() / len(state.identity.ids)
    is_young = state.now < state.tuning.young and (config.by_time or state.now < config.span)
    is_busy = micro["recent"][slot] >= state.tuning.large_share * usual
    need_not_wait = is_busy and not is_young and own != micro["label"][slot]
    most, found = state.tuning.silent_after, None
    for label in sorted(state.identity.ids):
        members = _members(state, label, slot)
        is_own = np.isin(micro["own_label"][members], list(state.identity.ids))
        members = members[is_own] if is_own.any() else members
        if len(members) and (need_not_wait or micro["idle"][members].min() >= 1):
            return_together = (
                own >= 0 and own not in state.identity.ids and own in micro["own_label"][members]
            )
            if (expected := _expected_since_last(state, members)) > most and not return_together:
                most, found = expected, members
    return found


def _retire_cluster(state: StreamState, silent: np.ndarray) -> None:
    """Micro-clusters that only shared its id each go to the nearest cluster that stays."""
    labels, live = state.micro["label"], state.slots(LIVE)
    stays = labels[live] != labels[silent[0]]
    others = np.setdiff1d(live[~stays], silent).tolist()
    nearest = {slot: state.nearest(slot, live[stays]) for slot in others}
    may_go = [slot for slot in others if state.distinction_of(slot, nearest[slot]) < math.inf]
    editing.assign(state, {slot: int(labels[nearest[slot]]) for slot in may_go})
    editing.retire(state, silent.tolist())


def _closest_pair(state: StreamState, but: int) -> tuple[float, dict[int, int]]:
    """The distinction of the two most alike clusters, less the slot `but`, and the labels that join them."""
    live = state.slots(LIVE)
    live = live[live != but]
    ids, first, groups = np.unique(state.micro["label"][live], return_index=True, return_inverse=True)
    if len(ids) < 2:
        return math.inf, {}
    gains = merger(state, live, groups).gains
    if state.config.columns.keep_apart:
        kinds = combinations(state, live[first])
        gains[kinds[:, None] != kinds] = math.inf
    pair = np.unravel_index(gains.argmin(), gains.shape)
    if gains[pair] == math.inf:
        return math.inf, {}
    sizes = np.bincount(groups, state.micro["size"][live])
    loser, heir = sorted(pair, key=lambda j: (sizes[j], -j))
    gain = state.distinction(_table(state, live[groups == loser]), _table(state, live[groups == heir]))
    return gain, dict.fromkeys(_members(state, ids[loser]).tolist(), int(ids[heir]))
