"""Stream models of formats 1 and 2, turned into the data of the present format.

They scored a value by a Dirichlet prior. That is the present model without a discount, so they answer as
they did. The first mini-batch that they learn ends in a review, which brings in the present settings.
"""

import copy
import copyreg
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from stream_mcdc.core.incremental.arrays import Reservoir
from stream_mcdc.core.incremental.cells import NO_TIME
from stream_mcdc.core.tables import MASS, present_weight, prior_from
from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.encoding.schema import Kind
from stream_mcdc.online import tuning
from stream_mcdc.online.columns.review import ColumnReview
from stream_mcdc.online.config import Config
from stream_mcdc.online.inputs.records import with_trailer
from stream_mcdc.online.rules.refitting import Refitting
from stream_mcdc.online.saving import current
from stream_mcdc.online.state.model import StreamState
from stream_mcdc.online.step import Schedule, Stream
from stream_mcdc.online.transfer import contents_of, untimed_rows

_RENAMED = {
    "answers_as": "host", "own_label": "home", "n_sampled": "held", "last_seen": "last",
    "split_tried_at": "tried_at", "recent": "arrived",
}  # fmt: skip
_SPREAD = 0.1  # in format 2, of a declared order only
_SILENT_AFTER, _SILENT_ODDS = (
    15.0,
    0.05,
)  # in format 1, a table that had missed so many records was less likely


def restored(config: Config, data: dict[str, Any]) -> Stream:
    """From data of any format."""
    stream = Stream(StreamState(config, tuning.TUNING, abs(int(data["seed"]))))
    if "memory" in data:
        current.restore(stream, _from_format_1(data, config))
        waiting = [
            with_trailer(stream.reader.to_learn(dict(record)), float(weight), NO_TIME)
            for record, weight in zip(data["records"], data["weights"], strict=True)
        ]
        pairs = np.frombuffer(b"".join(waiting)).reshape(-1, 2)
        current.restore_pending(stream, pairs[(pairs[:, 0] != 0) & ~np.isnan(pairs[:, 1])], 1)
    else:
        current.restore(stream, _from_format_2(data, config) if "temper" in data else data)
    return stream


# A stream holds views of the arrays that its kernels write to, so any copy of it goes through its saved data.
copyreg.pickle(Stream, lambda stream: (restored, (stream.state.config, copy.deepcopy(current.saved(stream)))))


def _from_format_2(data: dict[str, Any], config: Config) -> dict[str, Any]:
    book, old, values, features = (
        Codebook.from_state(data["book"]),
        data["schedule"],
        data["values"],
        data["features"],
    )
    micro, sampled, now = data["micro"], data["sampled"], int(data["run"]["now"])
    spread, first_seen = np.zeros(len(book.values)), micro["last"].copy()
    for name, feature in book.features.items():
        is_declared = feature.type.order or name in config.columns.ordinal
        if is_declared and len(feature.ranked) > 2 and name not in config.columns.keep_apart:
            spread[feature.ranked] = _SPREAD
    np.minimum.at(first_seen, sampled["owner"], sampled["seen_at"])
    entropy = features["surprise"] / np.maximum(features["total"], 1e-300)
    scoring = _scoring(
        book, values["total"], values["alpha"], features["strength"], features["total"], entropy, spread
    )
    scoring["features"]["weight"] *= float(data["temper"])
    never = np.full(len(first_seen), math.inf)
    refitting = Refitting(old["n_refits"], old["last_refit"], old["next_early_refit"], old["is_refit_due"])
    refitting.known_serials, refitting.old_serials = old["known_serials"], old["old_serials"]
    return (
        data
        | scoring
        | {
            "sums": np.array([data["present"].T, np.zeros(data["present"].T.shape)]),
            "micro": micro
            | {new: micro[name] for new, name in _RENAMED.items()}
            | {
                **dict.fromkeys(("n_fits", "mean_fit", "fit_variance"), np.zeros(len(first_seen))),
                "first_seen": first_seen,
                "first_time": never,
                "last_time": -never,
            },
            "sampled": sampled | {"time": np.full(len(sampled["owner"]), NO_TIME)},
            "run": data["run"] | {"next_review": now, "last_birth": 0, "is_migrated": 1},
            "columns": vars(ColumnReview(data["looked_at"], warned=data["warned"])),
            "schedule": asdict(Schedule(old["last_review"], now, old["last_guest"], old["levels_made_for"])),
            "refitting": vars(refitting),
            "refit_result": None,
        }
    )


def _from_format_1(data: dict[str, Any], config: Config) -> dict[str, Any]:
    """Its tables become live micro-clusters. Its waiting records are left to the caller."""
    memory, refitter = data["memory"], data["refitter"]
    book, tables, slots, kept = (
        Codebook.from_state(memory["book"]),
        memory["tables"],
        memory["slots"],
        memory["kept"],
    )
    (labels, answer), k, now, d = (
        memory["levels"],
        len(slots["serials"]),
        int(memory["now"]),
        len(book.features),
    )
    book.check_tables(tables, k)
    book.check_codes(kept["codes"], kept["weights"])
    numbers = np.zeros(kept["codes"].shape)
    for name, cells in kept["numbers"].items():
        numbers[:, book.features[name].index] = np.nan_to_num(cells, nan=0, posinf=math.inf, neginf=-math.inf)
    sample = Reservoir(untimed_rows(kept["slots"], kept["times"], kept["weights"]), kept["codes"], numbers)
    _, counts, micro, _, sample, _, _ = contents_of(book, tables, sample, config.reservoir_size)
    micro["label"] = micro["own_label"] = labels[answer][:k]
    micro["serial"], micro["last_seen"], micro["first_seen"] = (
        slots["serials"],
        slots["last_heard"],
        slots["last_heard"],
    )
    np.minimum.at(micro["first_seen"], sample.rows["owner"], sample.rows["seen_at"])
    totals, present = tables.sum(axis=1), present_weight(np.ascontiguousarray(tables), book.feature_of, d)
    prior = prior_from(totals, book.feature_of, d)
    shares = prior.alpha[1:] / prior.strength[book.feature_of[1:]]
    entropy = np.bincount(book.feature_of[1:], -shares * np.log(shares), d)
    totals[MASS], odds = 0.0, np.where(slots["missed"] >= _SILENT_AFTER, _SILENT_ODDS, 1.0)
    refitting = Refitting(
        refitter["n_done"], refitter["last"], max(refitter["early_at"], 32), refitter["is_due"]
    )
    refitting.known_serials = memory["next_serial"]
    run = {"now": now, "version": data["version"], "next_review": now, "weight_seen": memory["weight_seen"]}
    run |= {
        "last_birth": 0,
        "is_migrated": 1,
        "warm_after": 0,
        "unit": 1.0,
        "growth": 1.0,
        "review_clock": math.inf,
    }
    return _scoring(book, totals, prior.alpha, prior.strength, present.sum(axis=1), entropy, 0 * totals) | {
        **{name: memory[name] for name in ("book", "identity", "next_serial")},
        "counts": counts,
        "sums": np.array([present, 0 * present]),
        "bias": np.log(odds * tables[MASS] + 1e-100),
        "micro": current.columns_of(micro),
        "coarser": labels[answer + 1 :, :k].copy(),
        "sampled": current.columns_of(sample.rows),
        "codes": sample.codes,
        "numbers": sample.numbers,
        "run": run | dict.fromkeys(("clock", "last_time", "faded_at"), NO_TIME),
        "ranges": {},
        "columns": vars(ColumnReview(warned=data["vocabulary"]["crowded"])),
        "schedule": asdict(Schedule(now, now, levels_made_for=len(memory["identity"]["ids"]))),
        "refitting": vars(refitting),
        "refit_result": None,
        "timeline": data["timeline"],
        "pending": np.zeros((0, 2)),
        "until_update": 1,
    }


def _scoring(
    book: Codebook,
    totals: np.ndarray,
    alpha: np.ndarray,
    strength: np.ndarray,
    present: np.ndarray,
    entropy: np.ndarray,
    spread: np.ndarray,
) -> dict[str, Any]:
    """A Dirichlet prior as a base, which is scaled to the size that the present one would have."""
    base_total = 1 + np.bincount(book.feature_of[1:], np.sqrt(totals[1:]), len(strength))
    base = np.r_[0.0, alpha[1:] * (base_total / strength)[book.feature_of[1:]]]
    weights = np.array([0.0 if each.type.kind is Kind.ID else each.weight for each in book.features.values()])
    return {
        "values": {"spread": spread, "total": totals, "base": base, "is_muted": np.zeros(len(base))},
        "features": {
            "weight": weights, "strength": strength, "discount": np.zeros(len(strength)),
            "total": present, "base_total": base_total, "entropy": entropy,
        },
    }  # fmt: skip
