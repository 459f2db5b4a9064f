"""What a stream model has learned. No other module changes it: they read it, and hand it a `Change`."""

import math
from collections import deque
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from stream_mcdc.core import answering, incremental
from stream_mcdc.core import micro_clusters as kernels
from stream_mcdc.core.jit import specialised
from stream_mcdc.core.lanes import LANES
from stream_mcdc.core.micro_clusters import CANDIDATE, FREE, LIVE, RETIRED, Arrays, Reservoir
from stream_mcdc.core.tables import MASS
from stream_mcdc.encoding.codebook import Codebook, Feature
from stream_mcdc.encoding.schema import ColumnType, Kind
from stream_mcdc.online.change_types import (
    Assign,
    Change,
    Contents,
    Forget,
    Levels,
    Merge,
    Recode,
    Retire,
    Retype,
    Split,
)
from stream_mcdc.online.config import Config
from stream_mcdc.online.identity import Identity
from stream_mcdc.online.tuning import Tuning

MAX_CELLS = 32_768  # of a record are used
MAX_SAMPLED_CELLS = 1024  # and this many kept in the reservoir
MAX_COMBINATIONS = 4096  # of values that are kept apart
_NO_ANSWERS = np.zeros((0, 4))


class StreamState:
    def __init__(self, config: Config, tuning: Tuning, seed: int) -> None:
        self.config, self.tuning, self.seed = config, tuning, seed
        self.book = Codebook(config.columns.ignore_case, config.columns.whole)
        self.identity = Identity()
        self.notices: deque[str] = deque(maxlen=100)  # warnings, held until the model is consistent again
        self.coarser = np.zeros((0, 0), np.int64)  # the labels of the coarser levels, by slot
        self.next_serial = 0
        # From a record's cells to its cluster.
        self.label_one: Callable[[np.ndarray], int] = self._first_label
        self.temper = 1.0  # what the features' weights are multiplied by
        self.ranges: dict[Hashable, tuple[float, float]] = {}  # of numeric features
        size, empty, none = config.reservoir_size, np.zeros((0, 0)), np.zeros((0, 0), np.float32)
        run = np.zeros(1, kernels.RUN)
        for name in set(kernels.RUN.names or ()) & vars(tuning).keys():
            run[name] = getattr(tuning, name)
        run[["seed", "unit", "next_review", "n_codes"]] = seed * 0xD1342543DE82EF95 % 2**63, 1.0, 16, 1
        run[["faded_at", "half_life", "growth"]] = -math.inf, config.span, 1.0
        run["is_plain"] = not config.columns.keep_apart
        run[["clock", "last_time", "review_clock"]] = -math.inf, -math.inf, math.inf
        self.arrays = Arrays(
            empty, empty, none, none, np.zeros(0, kernels.VALUE), np.zeros(0, kernels.FEATURE), np.zeros(0),
            np.zeros(0, kernels.MICRO), run, np.zeros(MAX_CELLS, np.uint32), np.zeros(0, np.float32), none,
        )  # fmt: skip
        self.sample = Reservoir(
            np.zeros(size, kernels.SAMPLED), np.zeros((size, 0), np.int32), np.zeros((size, 0))
        )
        self._make_room()

    # Reading

    @property
    def run(self) -> Any:
        return self.arrays.run[0]

    @property
    def micro(self) -> np.ndarray:
        return self.arrays.micro

    @property
    def now(self) -> int:
        """How many records it has learned."""
        return int(self.arrays.run["now"][0])

    @property
    def masses(self) -> np.ndarray:
        return self.arrays.counts[:, MASS]

    @property
    def owners(self) -> np.ndarray:
        """The slot of each row in the reservoir."""
        return self.sample.rows["owner"][: self.run["n_sampled"]]

    def slots(self, role: int) -> np.ndarray:
        return (self.micro["role"] == role).nonzero()[0]

    def distinction(self, one: int, other: int) -> float:
        return self.call(kernels.distinction, self.arrays.counts, self.arrays.present, one, other, 1.0)

    def _first_label(self, cells: np.ndarray) -> int:
        label = self.call(answering.label_one, cells)
        self.label_one = partial(_ENTRIES[answering.label_one], self.arrays)
        return label

    def nearest(self, slot: int, among: np.ndarray | None = None) -> int:
        """The live micro-cluster, other than itself, that is likeliest for its records."""
        live = self.slots(LIVE) if among is None else among
        live = live[live != slot]
        return int(live[self.call(kernels.mean_scores, slot)[live].argmax()]) if len(live) else slot

    def generator(self, purpose: int) -> np.random.Generator:
        """Random numbers that depend on the seed and the moment alone, so that a restart repeats them."""
        return np.random.default_rng([self.seed, self.now, purpose])

    def call(self, compiled: Any, *arguments: Any) -> Any:
        """Run a kernel on the arrays. Its arguments must have the same types each time."""
        entry = _ENTRIES.get(compiled) or _ENTRIES.setdefault(
            compiled, specialised(compiled, self.arrays, *arguments)
        )
        return entry(self.arrays, *arguments)

    # Growing

    def add_feature(self, name: Hashable, type_: ColumnType, edges: np.ndarray | None = None) -> Feature:
        book, settings = self.book, self.config.columns
        is_pool = type_.kind is Kind.ITEM
        feature = book.add_pool(type_.reason, book.features) if is_pool else book.add_feature(name, type_)
        feature.weight = settings.feature_weights.get(book.pool if is_pool else name, 1.0)
        first = len(book.values)
        if edges is not None:
            book.set_edges(feature, edges)
        elif type_.order:
            feature.ranked = [book.add_value(feature, value) for value in type_.order if value is not None]
        if name in settings.keep_apart and not is_pool:
            book.add_absent(feature)
        self._make_room()
        self.arrays.features[feature.index]["strength"] = self.tuning.prior_rows * self.run["unit"]
        self._describe_feature(name, feature, np.arange(first, len(book.values)))
        return feature

    def add_value(self, feature: Feature, value: Any) -> int:
        code = self.book.add_value(feature, value)
        if code >= len(self._feature_of):
            self._make_room()
        self._feature_of[code], self._n_codes[0] = feature.index, code + 1
        return code

    def widen(self, n_cells: int) -> None:
        """Make room in the reservoir for a record with this many cells."""
        rows, codes, numbers = self.sample
        if codes.shape[1] < min(n_cells, MAX_SAMPLED_CELLS):
            shape = len(rows), min(-(-n_cells // 4) * 4, MAX_SAMPLED_CELLS)
            self.sample = Reservoir(rows, resized(codes, *shape), resized(numbers, *shape))

    def _make_room(self, n_slots: int = 0) -> None:
        """Room for the codebook, and for as many new micro-clusters as can come before the next call."""
        a, tuning = self.arrays, self.tuning
        proven = int((a.micro["role"] > CANDIDATE).sum())
        wanted = max(proven + tuning.max_candidates + tuning.batch // 2, n_slots)
        k = max(len(a.micro), -(-wanted // LANES) * LANES)
        n = _capacity(len(a.values), len(self.book.values))
        d = _capacity(len(a.features), len(self.book.features))
        if (k, n, d) != (len(a.micro), len(a.values), len(a.features)):
            self.arrays = a._replace(
                counts=resized(a.counts, k, n), present=resized(a.present, k, d), gain=resized(a.gain, n, k),
                cost=resized(a.cost, d, k), values=resized(a.values, n), features=resized(a.features, d),
                micro=resized(a.micro, k), scores=resized(a.scores, k), sums=resized(a.sums, 2, k),
            )  # fmt: skip
            self.coarser = resized(self.coarser, len(self.coarser), k)
            self.arrays.gain[MASS, a.gain.shape[1] :] = kernels.NOBODY
            if self.config.columns.keep_apart and k > len(a.micro) and a.gain.size:
                self.call(kernels.renew_scores, len(a.micro), k)
        self.label_one = self._first_label
        self._feature_of, self._n_codes = self.arrays.values["feature"], self.arrays.run["n_codes"]
        self.arrays.run[["n_codes", "n_features"]] = len(self.book.values), len(self.book.features)

    def _describe_feature(self, name: Hashable, feature: Feature, codes: np.ndarray) -> None:
        """Tell the kernels what the codebook says of a feature and its codes."""
        values, entry = self.arrays.values, self.arrays.features[feature.index]
        is_apart = name in self.config.columns.keep_apart
        values["feature"][codes] = feature.index
        entry["first_bin"], entry["absent"], entry["is_apart"] = feature.first_bin, feature.absent, is_apart
        entry["weight"] = 0.0 if feature.type.kind is Kind.ID else feature.weight * self.temper
        entry["low"], entry["high"] = self.ranges.get(name, (0.0, 0.0))
        if feature.edges is not None:
            entry["first_edge"], entry["n_edges"] = len(self.arrays.edges), len(feature.edges)
            self.arrays = self.arrays._replace(edges=np.concatenate([self.arrays.edges, feature.edges]))
        if (
            len(ranked := feature.ranked) > 2
            and has_declared_order(name, feature, self.config)
            and not is_apart
        ):
            values["below"][ranked], values["above"][ranked] = (
                ranked[:1] + ranked[:-1],
                ranked[1:] + ranked[-1:],
            )
            values["spread"][ranked] = self.tuning.spread
            self.arrays.run["is_plain"] = False

    def fill(self, contents: Contents, run: dict[str, Any], next_serial: int, temper: float) -> None:
        """`renew` or `resume` must follow."""
        self.identity, self.ranges, self.next_serial, self.temper = (
            contents.identity,
            contents.ranges,
            next_serial,
            temper,
        )
        for name, value in {**run, "n_sampled": len(contents.rows)}.items():
            self.arrays.run[name] = value
        k = len(contents.micro)
        self.arrays = self.arrays._replace(micro=resized(contents.micro, max(k, len(self.micro))))
        self.coarser = resized(contents.coarser, len(contents.coarser), len(self.micro))
        self._adopt(contents.book, contents.counts)
        self.widen(contents.codes.shape[1])
        self.sample.rows[: len(contents.rows)] = contents.rows
        self._set_sample(contents.codes, contents.numbers)

    def resume(self, values: dict[str, Any], features: dict[str, Any], present: Any, bias: Any) -> None:
        """Go on under a saved prior, which has seen only part of the tables."""
        a = self.arrays
        for array, n, columns in [
            (a.values, len(self.book.values), values),
            (a.features, present.shape[1], features),
        ]:
            for name, column in columns.items():
                array[name][:n] = column
        a.present[: len(present), : len(self.book.features)] = present
        self.call(kernels.renew_scores, 0, len(self.micro))
        a.gain[MASS, : len(bias)] = np.where(a.micro["role"][: len(bias)] == FREE, kernels.NOBODY, bias)

    def resume_format_1(self, prior_rows: float, rows_per_value: float, sizes: np.ndarray) -> None:
        run = self.arrays.run
        run[["prior_rows", "rows_per_value", "warm_after"]] = prior_rows, rows_per_value, 0
        self.call(kernels.renew_prior)
        self.call(kernels.renew_scores, 0, len(self.micro))
        self.arrays.gain[MASS, : len(sizes)] = np.log(sizes + 1e-100)
        run[["prior_rows", "rows_per_value"]] = self.tuning.prior_rows, self.tuning.rows_per_value

    def _adopt(self, book: Codebook, counts: np.ndarray) -> None:
        a = self.arrays
        self.book = book
        self.arrays = a._replace(
            counts=a.counts[:0, :0], present=a.present[:0, :0], gain=a.gain[:0, :0], cost=a.cost[:0, :0],
            values=a.values[:0], features=a.features[:0], edges=np.zeros(0),
        )  # fmt: skip
        self._make_room(len(counts))
        self.arrays.counts[: len(counts), : counts.shape[1]] = counts
        self.arrays.values["feature"][: len(book.values)] = book.feature_of
        for name, feature in book.features.items():
            self._describe_feature(name, feature, np.arange(0))
        self.call(kernels.count_present, 0, len(self.micro))

    # Learning

    def learn(self, cells: np.ndarray, n: int) -> int:
        """Learn a mini-batch. Gives the size of the next, or 0 if a birth or a review is due."""
        return self.call(incremental.label_and_learn, self.sample, cells, 0, n, _NO_ANSWERS, -1)[2]

    def label_and_learn(self, cells: np.ndarray, at: int, left: int, out: np.ndarray, detail: int) -> Any:
        return self.call(incremental.label_and_learn, self.sample, cells, at, left, out, detail)

    def fade(self, half_lives: float) -> None:
        """Sizes fade with the stream. A table loses no more than it has gained, so a silent one stays."""
        micro, masses, factor = self.micro, self.masses, 0.5**half_lives
        arrived = np.minimum(micro["arrived"], micro["size"])
        fresh = 0.5 ** (min(half_lives, 0.25) / 2)  # new records came, on average, half an interval ago
        if self.config.by_time:
            micro["size"] /= self.run["growth"]
        else:
            micro["size"] = (micro["size"] - arrived) * factor + arrived * fresh
        self.arrays.run[["faded_at", "growth"]] = self.run["clock"], 1.0
        micro["idle"] += half_lives * (micro["arrived"] == 0)
        before = np.maximum(masses - micro["arrived"], 0)
        kept = np.maximum(before * factor + micro["arrived"] * fresh, before) / np.maximum(masses, 1e-300)
        for array in (self.arrays.counts, self.arrays.present):
            array *= np.minimum(kept, 1)[:, None]

    def renew(self, temper: float | None = None) -> None:
        """Bring the prior and all scores up to date with the tables."""
        run = self.run
        self.temper = self.temper if temper is None else temper
        run["unit"] = min(1.0, run["weight_seen"] / run["now"]) if run["now"] else 1.0
        weights = [0.0 if f.type.kind is Kind.ID else f.weight for f in self.book.features.values()]
        self.arrays.features["weight"][: len(weights)] = np.multiply(weights, self.temper)
        self.call(kernels.renew_prior)
        self.call(kernels.renew_scores, 0, len(self.micro))

    def start_interval(self, next_review: int, review_clock: float) -> None:
        self.micro["arrived"] = self.micro["votes"] = 0
        self.schedule(next_review, review_clock)

    def schedule(self, next_review: int, review_clock: float) -> None:
        self.arrays.run[["next_review", "review_clock"]] = next_review, review_clock

    def mark_tried(self, slots: np.ndarray) -> None:
        self.micro["tried_at"][slots] = self.micro["n_records"][slots]

    def new_version(self) -> None:
        self.arrays.run["version"] += 1

    # Changing

    def apply(self, change: Change) -> None:
        micro = self.micro
        match change:
            case Assign(labels, parents):
                self._assign(labels, parents or {})
            case Merge(loser, heir):
                was_live = micro["role"][loser] == LIVE
                if was_live and micro["home"][loser] == micro["label"][heir]:
                    micro["home"][heir] = micro["home"][loser]
                self.call(kernels.absorb, self.sample, loser, heir)
                for link in ("host", "rival"):
                    micro[link][micro[link] == loser] = micro["host"][heir] if link == "host" else heir
                if was_live:
                    self._end_ids({int(micro["label"][loser]): int(micro["label"][micro["host"][heir]])})
            case Split():
                self._split(change)
            case Retire(slots):
                micro["role"][slots], micro["size"][slots] = RETIRED, 0.0
                self.arrays.gain[MASS, slots] = 0.0
                for slot in np.flatnonzero(np.isin(micro["host"], slots) & (micro["role"] != FREE)).tolist():
                    micro["host"][slot] = self.nearest(slot)
                self._end_ids(dict.fromkeys(micro["label"][slots].tolist()))
            case Forget(slot):
                self._forget(slot)
            case Levels(coarser):
                self.coarser = coarser
            case Recode():
                self._recode(change)
            case Retype(types, ranges):
                for name, type_ in types.items():
                    self.book.features[name].type = type_
                self.ranges.update(ranges)
                for name, bounds in ranges.items():
                    self.arrays.features[["low", "high"]][self.book.features[name].index] = bounds

    def _assign(self, labels: dict[int, int], parents: dict[int, int]) -> None:
        micro, heirs = self.micro, {}
        for slot, label in sorted(labels.items(), key=lambda pair: micro["size"][pair[0]]):
            entry = micro[slot]
            if entry["role"] == LIVE:
                heirs[int(entry["label"])] = label
            else:
                self.coarser[:, slot] = self.coarser[:, entry["host"]]
                # Candidates that came to it while it waited for its id had to make do with its host.
                micro["host"][(micro["role"] == CANDIDATE) & (micro["rival"] == slot)] = slot
            if entry["serial"] < 0:
                entry["serial"], self.next_serial = self.next_serial, self.next_serial + 1
            entry["role"], entry["label"], entry["host"] = LIVE, label, slot
        for label in sorted(set(labels.values()) - self.identity.ids):
            micro["home"][[slot for slot in labels if labels[slot] == label]] = label
            self.identity.begin(label, parents.get(label), self.now)
        self._end_ids(heirs)
        self._make_room()

    def _end_ids(self, heirs: dict[int, Any]) -> None:
        """End those of these ids that no live micro-cluster has any more."""
        live = set(self.micro["label"][self.slots(LIVE)].tolist()) if heirs else set()
        for label in sorted(heirs.keys() & self.identity.ids - live):
            self.identity.end(label, heirs[label], self.now)

    def _split(self, split: Split) -> None:
        (slot, rows, moved, label), a, owners = split, self.arrays, self.owners
        new, n = int(self.slots(FREE)[0]), len(self.book.values)
        parts, _ = self.call(
            kernels.tally_parts, self.sample.codes[rows], self.sample.rows["weight"][rows], moved
        )
        share, both = parts[1, MASS] / parts[:, MASS].sum(), parts.sum(axis=0)
        shares = np.divide(parts[1], both, np.full(n, share), where=both > 0)
        a.counts[new, :n] = a.counts[slot, :n] * shares
        a.counts[slot, :n] *= 1 - shares
        a.micro[new] = a.micro[slot]
        for name in ("size", "arrived", "n_records"):
            a.micro[name][new] = a.micro[name][slot] * share
            a.micro[name][slot] -= a.micro[name][new]
        a.micro["tried_at"][[slot, new]] = a.micro["votes"][[slot, new]] = 0
        a.micro[["role", "serial"]][new] = CANDIDATE, -1
        for each in (slot, new):
            self.call(kernels.count_present, each, each + 1)
            self.call(kernels.renew_scores, each, each + 1)
        others = np.setdiff1d(np.flatnonzero(owners == slot), rows, assume_unique=True)
        odds = a.gain[:n, new] - a.gain[:n, slot] - (a.cost[:, new] - a.cost[:, slot])[self._feature_of[:n]]
        odds[MASS] = 0
        owners[np.concatenate([rows[moved > 0], others[odds[self.sample.codes[others]].sum(axis=1) > 0]])] = (
            new
        )
        a.micro["held"] = np.bincount(owners, minlength=len(a.micro))
        self._assign({new: label}, {label: int(a.micro["label"][slot])})

    def _forget(self, slot: int) -> None:
        a, kept = self.arrays, np.flatnonzero(self.owners != slot)
        for array in self.sample:
            array[: len(kept)] = array[kept]
        a.run["n_sampled"] = len(kept)
        a.counts[slot] = a.present[slot] = 0
        a.micro[["role", "held"]][slot] = FREE, 0
        a.micro["rival"] = np.where(a.micro["rival"] == slot, a.micro["host"], a.micro["rival"])
        self.call(kernels.renew_scores, slot, slot + 1)

    def _recode(self, recode: Recode) -> None:
        counts = np.zeros((len(self.micro), len(recode.book.values)))
        self.call(kernels.recode, self.sample, recode.new_code, recode.codes, counts)
        self._set_sample(recode.codes, recode.numbers)
        self.ranges = {name: each for name, each in self.ranges.items() if name in recode.book.features}
        self._adopt(recode.book, counts)
        self.renew()

    def _set_sample(self, codes: np.ndarray, numbers: np.ndarray) -> None:
        """A row's cells stay on the left, and in their order."""
        has = codes > 0
        left = np.arange(self.sample.codes.shape[1]) < has.sum(axis=1)[:, None]
        for array, new in [(self.sample.codes, codes), (self.sample.numbers, numbers)]:
            array[: len(codes)] = 0
            array[: len(codes)][left] = new[has]


_ENTRIES: dict[Any, Any] = {}


def has_declared_order(name: Hashable, feature: Feature, config: Config) -> bool:
    """Only then do neighbouring values share counts. On real streams a guessed order blurs exact kinds."""
    return bool(feature.type.order) or name in config.columns.ordinal


def _capacity(have: int, need: int) -> int:
    """Small arrays grow faster than large ones, since there the copying costs more than the memory."""
    return have if need <= have else need + max(need // 2, min(2 * need, 2048), 16)


def resized(array: np.ndarray, *shape: int) -> np.ndarray:
    """A copy in a larger shape, filled up with zeros."""
    larger = np.zeros(shape, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger
