"""The present format. Kernels check no bounds, so all that they will read is checked on loading."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from stream_mcdc.checks import checked_weights
from stream_mcdc.core.incremental import counting
from stream_mcdc.core.incremental.arrays import FREE, LIVE, MICRO, NOBODY, RETIRED, SAMPLED, Reservoir
from stream_mcdc.core.incremental.cells import END, TIME
from stream_mcdc.core.tables import MASS
from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.online.rules.refit import Running
from stream_mcdc.online.state.identity import Identity
from stream_mcdc.online.state.model import MAX_SAMPLED_CELLS, Contents, StreamState
from stream_mcdc.online.step import Stream

RUN = (
    "now", "version", "next_review", "last_birth", "warm_after", "is_migrated", "unit", "weight_seen",
    "clock", "last_time", "review_clock", "faded_at", "growth",
)  # fmt: skip
# What scoring reads beside the tables. It is saved, since working it out afresh would round otherwise.
_VALUES = ("spread", "total", "base", "is_muted")
_FEATURES = ("weight", "strength", "discount", "total", "base_total", "entropy")


def columns_of(array: np.ndarray, names: Any = None) -> dict[str, np.ndarray]:
    return {name: array[name].copy() for name in names or array.dtype.names or ()}


def _fill(array: np.ndarray, columns: dict[str, np.ndarray], names: Any = None) -> np.ndarray:
    for name in names or array.dtype.names or ():
        column = columns[name]
        is_bad = np.isnan(column) if name.endswith("time") else ~np.isfinite(column)
        if column.shape != array.shape or is_bad.any():
            raise ValueError(f"the column {name} is damaged")
        array[name] = column
    return array


def saved(stream: Stream) -> dict[str, Any]:
    state, refitting = stream.state, stream.refitting
    a, n, n_codes, d = state.arrays, len(state.owners), len(state.book.values), len(state.book.features)
    width = int(np.count_nonzero(state.sample.codes[:n], axis=1).max(initial=0))
    running, outcome = refitting.running, None
    if running and running.wait(0 if state.config.background else None):
        outcome = running.outcome if isinstance(running.outcome, np.ndarray) else None
    counters = {
        each.name: getattr(refitting, each.name) for each in fields(refitting) if each.name != "running"
    }
    return {
        "seed": state.seed,
        "book": state.book.state(),
        "counts": a.counts[:, :n_codes].copy(),
        "sums": a.sums[:, :d].copy(),
        "bias": a.own[MASS].copy(),
        "values": columns_of(a.values[:n_codes], _VALUES),
        "features": columns_of(a.features[:d], _FEATURES),
        "micro": columns_of(a.micro),
        "coarser": state.coarser,
        "sampled": columns_of(state.sample.rows[:n]),
        "codes": state.sample.codes[:n, :width].copy(),
        "numbers": state.sample.numbers[:n, :width].copy(),
        "run": {name: state.run[name].item() for name in RUN},
        "identity": state.identity.state(),
        "next_serial": state.next_serial,
        "ranges": state.ranges,
        "columns": dict(vars(stream.columns)),
        "schedule": asdict(stream.schedule),
        # A re-fit that has no result yet starts again after a load.
        "refitting": {**counters, "is_due": refitting.is_due or (bool(running) and outcome is None)},
        "refit_result": outcome,
        "timeline": stream.timeline,
        "pending": _pending(stream),
        "until_update": stream.until_update,
    }


def _pending(stream: Stream) -> np.ndarray:
    """The waiting records without their empty cells, which depend on the way that they came."""
    state, pairs = stream.state, np.frombuffer(bytearray().join(stream.pending)).reshape(-1, 2)
    is_absent = np.isnan(pairs[:, 1])
    owners = state.book.feature_of[pairs[is_absent, 0].astype(np.intp)]
    pairs[is_absent, 0], pairs[is_absent, 1] = state.arrays.features["absent"][owners], 0
    return pairs[(pairs[:, 0] > 0) | (pairs[:, 0] == END) | (pairs[:, 0] == TIME)]


def restore(stream: Stream, data: dict[str, Any]) -> None:
    state = stream.state
    micro, rows = (
        _fill(np.zeros(len(data[part][key]), dtype), data[part])
        for part, key, dtype in [("micro", "role", MICRO), ("sampled", "owner", SAMPLED)]
    )
    contents = Contents(
        Codebook.from_state(data["book"]),
        data["counts"],
        micro,
        data["coarser"],
        Reservoir(rows, data["codes"], data["numbers"]),
        Identity.from_state(data["identity"]),
        {name: (float(low), float(high)) for name, (low, high) in data["ranges"].items()},
    )
    _check(contents, state)
    if not 0 < data["run"]["unit"] <= 1 or data["run"]["now"] < 0 or data["run"]["weight_seen"] < 0:
        raise ValueError("a number is out of range")
    state.fill(contents, {name: data["run"][name] for name in RUN}, int(data["next_serial"]))
    state.run["unit"] = data["run"]["unit"]
    _restore_scoring(state, data)
    for part in ("columns", "schedule", "refitting"):
        target = getattr(stream, part)
        for name, usual in list(vars(target).items()):
            if usual is not None:
                setattr(target, name, type(usual)(data[part][name]))
    for counts in (stream.columns.looked_at, stream.columns.cells_at):
        counts.update({name: int(n) for name, n in counts.items()})
    if (result := data["refit_result"]) is not None:
        places_and_labels = result[:, [0, 2]]
        if (
            result.dtype != np.int64
            or ((places_and_labels < 0) | (places_and_labels >= len(state.sample.rows))).any()
        ):
            raise ValueError("the result of a re-fit is damaged")
        stream.refitting.running = Running(result)
    stream.timeline = [(int(now), list(ids), list(sizes)) for now, ids, sizes in data["timeline"]]
    restore_pending(stream, data["pending"], int(data["until_update"]))


def _restore_scoring(state: StreamState, data: dict[str, Any]) -> None:
    a, k, d = state.arrays, len(data["bias"]), len(state.book.features)
    _fill(a.values[: len(state.book.values)], data["values"], _VALUES)
    _fill(a.features[:d], data["features"], _FEATURES)
    is_usable = (a.features["strength"][:d] > 0).all() and (
        (a.values["spread"] == 0) | (a.values["below"] > 0)
    ).all()
    if not (is_usable and np.isfinite(data["sums"]).all() and np.isfinite(data["bias"]).all()):
        raise ValueError("the prior is damaged")
    a.sums[:, :d, :k], a.own[1:] = data["sums"], 0
    for slot in range(len(a.micro)):
        state.call(counting.refresh, slot, False)
    a.own[MASS, :k] = np.where(a.micro["role"][:k] == FREE, NOBODY, data["bias"])


def restore_pending(stream: Stream, pairs: np.ndarray, until_update: int) -> None:
    codes, ends = pairs[:, 0], np.flatnonzero(pairs[:, 0] == END).tolist()
    is_whole = pairs.shape[1:] == (2,) and len(pairs) == (ends[-1] + 2 if ends else 0)
    is_whole &= np.array_equal(np.flatnonzero(codes == TIME), np.add(ends, 1))
    is_whole &= bool(np.isin(codes, [END, TIME, *range(1, len(stream.state.book.values))]).all())
    if not is_whole or not checked_weights(pairs[ends, 1], len(ends)).all() or not 0 < until_update <= 1024:
        raise ValueError("the waiting records are damaged")
    stream.state.widen(int(np.diff([0, *ends]).max(initial=0)))
    stream.pending = [pairs.astype(np.float64).tobytes()] if ends else []
    stream.batch, stream.until_update = len(ends) + until_update, until_update


def _check(contents: Contents, state: StreamState) -> None:
    book, counts, micro, coarser, (rows, codes, numbers), identity, ranges = contents
    k, used, live = len(micro), micro["role"] != FREE, micro["role"] == LIVE
    book.check_tables(counts.T, k)
    consistent = (
        counts.min(initial=0) >= 0
        and np.isin(micro["role"], range(RETIRED + 1)).all()
        and all(
            np.isin(links, np.arange(k)).all()
            for links in (micro["answers_as"], micro["rival"], rows["owner"])
        )
        and live[micro["answers_as"][used]].all()
        and used[rows["owner"]].all()
        and np.array_equal(np.bincount(rows["owner"], minlength=k), micro["n_sampled"])
        and set(micro["label"][live].tolist()) == identity.ids
        and min(identity.ids, default=0) >= 0
        and max(identity.ids, default=-1) < identity.next_id <= 2**40
        and (micro["size"] >= 0).all()
        and (rows["weight"] > 0).all()
        and coarser.dtype == np.int64
        and coarser.shape[1:] == (k,)
        and codes.shape == numbers.shape == (len(rows), min(codes.shape[1], MAX_SAMPLED_CELLS))
        and codes.dtype == np.int32
        and len(rows) <= state.config.reservoir_size
        and 0 <= codes.min(initial=0) <= codes.max(initial=0) < len(book.values)
        and ranges.keys() <= book.features.keys()
    )
    if not consistent:
        raise ValueError("the parts of the stream model do not match")
