"""How micro-clusters come and go: births, splits, merges and retirements. The one test decides them."""

import math
from collections.abc import Iterable

import numpy as np

from stream_mcdc.core.incremental.arrays import LIVE, READY, RETIRED
from stream_mcdc.core.incremental.splitting import MAX_PARTS, best_among, find_parts
from stream_mcdc.limits import MAX_COMBINATIONS
from stream_mcdc.online.state import editing
from stream_mcdc.online.state.model import StreamState

_ROWS_A_SEED = 4


def give_ids(state: StreamState) -> None:
    """Give an id to each micro-cluster that has proved distinct. One that has come back gets its old id.

    With n_clusters set and reached, a new group first shares its nearest cluster's id; see `fixed_count`.
    """
    k, identity = state.config.n_clusters, state.identity
    for slot in state.slots(READY).tolist():
        own, nearest = (int(state.micro[name][slot]) for name in ("own_label", "answers_as"))
        label = own if own >= 0 else identity.next_id
        if k is not None and len(identity.ids) >= k and own not in identity.ids:
            nearest = state.nearest(slot) if state.config.columns.keep_apart else nearest
            if state.distinction_of(slot, nearest) < math.inf:
                label = int(state.micro["label"][nearest])
        editing.assign(state, {slot: label})


def split_mixed(state: StreamState) -> None:
    """Look for groups within each micro-cluster whose records have doubled since the last look."""
    micro, most = state.micro, state.tuning.split_rows
    is_due = (micro["n_records"] >= 2 * micro["split_tried_at"]) & (micro["n_sampled"] > _ROWS_A_SEED + 1)
    due = np.flatnonzero(is_due & (micro["role"] == LIVE)).tolist() if most else []
    if not due:
        return
    rng = state.generator(0)
    for slot in due:
        state.micro["split_tried_at"][slot] = state.micro["n_records"][slot]
        rows = np.flatnonzero(state.owners == slot)
        rows = rows if len(rows) <= most else np.sort(rng.choice(rows, most, replace=False))
        draws = rng.random(min(max(len(rows) // _ROWS_A_SEED, 2), MAX_PARTS))
        split_if_distinct(state, slot, rows, np.full(len(rows), -1), draws)


def parts_of(
    state: StreamState, rows: np.ndarray, parts: np.ndarray, draws: np.ndarray, price: float
) -> np.ndarray:
    """`find_parts` for these rows of the reservoir."""
    state.call(find_parts, state.sample.codes[rows], state.sample.rows["weight"][rows], parts, draws, price)
    return parts


def split_if_distinct(
    state: StreamState, slot: int, rows: np.ndarray, parts: np.ndarray, draws: np.ndarray
) -> None:
    """Split into the parts that pass the test, from a start that is given or drawn."""
    if len(state.slots(LIVE)) >= most_micro_clusters(state):
        return
    parts = parts_of(state, rows, parts, draws, state.tuning.price)
    if parts.min() == parts.max():
        return
    others = np.flatnonzero(state.micro["role"] >= LIVE)
    others = others[others != slot]
    for new in list(editing.split(state, slot, rows, parts).values())[1:]:
        # A part may be the strays of another group, or a group that has come back.
        nearest = state.nearest(new, others)
        if nearest != new and state.distinction_of(new, nearest, has_passed=True) <= 0:
            _join(state, new, nearest)
        elif len(state.identity.ids) < (state.config.n_clusters or math.inf):
            editing.give_new_id(state, new)


def _join(state: StreamState, slot: int, other: int) -> None:
    editing.merge(state, slot, other)
    if state.micro["role"][other] == RETIRED:
        state.micro["role"][other] = READY
        give_ids(state)


def dissolve_mixtures(state: StreamState) -> None:
    """Share out a small new micro-cluster that mixes the records of others, and so is unlike each.

    It shows by having no usual runner-up. Such tables form when several new groups come at once.
    """
    micro = state.micro
    is_suspect = (2 * micro["votes"] * state.run["unit"] < micro["recent"]) & (micro["role"] == LIVE)
    is_suspect &= (micro["n_sampled"] > 1) & (2 * micro["size"] < micro["size"][micro["rival"]])
    is_suspect &= micro["first_seen"] > state.now - state.tuning.young
    for slot in np.flatnonzero(is_suspect).tolist():
        live, rows = state.slots(LIVE), np.flatnonzero(state.owners == slot)
        if len(live) < 3 or (state.config.n_clusters and _is_main(state, slot)):
            continue
        nearest = state.call(best_among, state.sample.codes[rows], live[live != slot])
        heirs, parts = np.unique(nearest, return_inverse=True)
        pairs = zip(editing.tables_of(state, rows, parts), heirs, strict=True)
        if all(
            state.distinction(own, state.arrays.counts[heir], has_passed=True) <= 0 for own, heir in pairs
        ):
            for part, new in reversed(editing.split(state, slot, rows, parts).items()):
                editing.merge(state, new, int(heirs[part]))


def merge_rivals(state: StreamState) -> None:
    """Merge micro-clusters that are not distinct from their usual runner-up."""
    micro, live = state.micro, state.slots(LIVE)
    live = live[micro["recent"][live] + micro["recent"][micro["rival"][live]] > 0]
    _merge_alike(state, zip(live.tolist(), micro["rival"][live].tolist(), strict=True))


def merge_nearest(state: StreamState) -> None:
    """As `merge_rivals`, after a change that the records so far could not have shown."""
    while _merge_alike(state, [(slot, state.nearest(slot)) for slot in state.slots(LIVE).tolist()]):
        pass


def _merge_alike(state: StreamState, pairs: Iterable[tuple[int, int]]) -> bool:
    """The heavier of two keeps its id. True if any merged."""
    roles, labels, masses = state.micro["role"], state.micro["label"], state.masses
    n_before = len(state.slots(LIVE))
    for one, other in sorted({(min(pair), max(pair)) for pair in pairs}):
        if one != other and roles[one] == LIVE == roles[other]:
            loser, heir = (other, one) if masses[one] >= masses[other] else (one, other)
            if state.config.n_clusters and labels[one] != labels[other] and _is_main(state, loser):
                loser, heir = heir, loser
                if _is_main(state, loser):  # the clusters stand whether or not they are distinct
                    continue
            if state.distinction_of(loser, heir, has_passed=True) <= 0:
                editing.merge(state, loser, heir)
    return len(state.slots(LIVE)) < n_before


def _is_main(state: StreamState, slot: int) -> bool:
    """Whether it is the largest micro-cluster of its cluster."""
    micro = state.micro
    is_member = (micro["label"] == micro["label"][slot]) & (micro["role"] == LIVE)
    return bool(micro["size"][slot] >= micro["size"][is_member].max())


def retire_faded(state: StreamState) -> None:
    """End the ids of groups that have stopped and faded."""
    micro, live = state.micro, state.slots(LIVE)
    sizes = micro["size"][live]
    has_faded = (sizes < state.tuning.retire_share * state.masses[live]) & (micro["recent"][live] == 0)
    for slot in live[has_faded & (sizes < sizes.max(initial=0))].tolist():
        is_last = (micro["label"][state.slots(LIVE)] == micro["label"][slot]).sum() == 1
        if not is_last or len(state.identity.ids) > (state.config.n_clusters or 0):
            editing.retire(state, [slot])


def most_micro_clusters(state: StreamState) -> int:
    return max(state.config.max_clusters, state.config.n_clusters or 0)


def enforce_max_clusters(state: StreamState) -> None:
    """Keep no more than `max_clusters` live micro-clusters, and as many retired ones.

    Those that wait for an id count too, so that none gets one only to lose it.
    """
    most = most_micro_clusters(state)
    while len(live := np.r_[state.slots(LIVE), state.slots(READY)]) > most:
        micro = state.micro
        small = live[np.argsort(micro["size"][live], kind="stable")]
        if state.config.n_clusters:  # one that is alone in its cluster stays
            labels = micro["label"][micro["answers_as"][small]]
            is_alone = (np.bincount(labels)[labels] == 1) & (micro["role"][small] == LIVE)
            small = small[np.argsort(is_alone, kind="stable")]
        pairs = [(slot, state.nearest(slot)) for slot in small[:4].tolist()]
        gains = [math.inf if one == other else state.distinction_of(one, other) for one, other in pairs]
        if min(gains) < math.inf:
            editing.merge(state, *pairs[gains.index(min(gains))])
        elif len(state.slots(LIVE)) > MAX_COMBINATIONS:  # values that are kept apart never merge
            editing.retire(state, [pairs[0][0]])
        else:
            break
    if len(retired := state.slots(RETIRED)) > most:
        for slot in retired[np.argsort(state.micro["last_seen"][retired], kind="stable")][:-most].tolist():
            editing.forget(state, slot)
