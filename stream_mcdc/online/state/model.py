"""A stream model's codebook, count tables and reservoir, and the room that they take."""

import math
from collections import deque
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.core.distinction import FEATURE, VALUE
from stream_mcdc.core.incremental import answering, counting, scoring
from stream_mcdc.core.incremental.arrays import (
    CANDIDATE,
    ESCAPE,
    LIVE,
    MICRO,
    NOBODY,
    RUN,
    SAMPLED,
    SLOT_BLOCK,
    Arrays,
    Reservoir,
)
from stream_mcdc.core.jit import specialised
from stream_mcdc.core.tables import MASS
from stream_mcdc.encoding.codebook import PRESENT, Codebook, Feature
from stream_mcdc.encoding.schema import ColumnType, Kind
from stream_mcdc.online.config import Config
from stream_mcdc.online.state.identity import Identity
from stream_mcdc.online.tuning import Tuning

MAX_CELLS = 32_768  # of a record are used
MAX_SAMPLED_CELLS = 1024  # and this many kept in the reservoir
_ENTRY_POINTS: dict[Any, Any] = {}


class Contents(NamedTuple):
    """What a state is filled with when it comes from a file, a batch fit or two other models."""

    book: Codebook
    counts: np.ndarray  # [slot, code]
    micro: np.ndarray
    coarser: np.ndarray
    sample: Reservoir
    identity: Identity
    ranges: dict[Hashable, tuple[float, float]]


class StreamState:
    def __init__(self, config: Config, tuning: Tuning, seed: int) -> None:
        self.config, self.tuning, self.seed = config, tuning, seed
        self.book = Codebook(config.columns.ignore_case, config.columns.whole)
        self.identity = Identity()
        self.notices: deque[str] = deque(maxlen=100)  # warnings, held until the model is consistent again
        self.coarser = np.zeros((0, 0), np.int64)  # the labels of the coarser levels, by slot
        self.next_serial = 0
        self.ranges: dict[Hashable, tuple[float, float]] = {}  # of numeric features
        self.may_be_absent: list[Feature] = []  # the features for which a missing cell is a value
        self.label_one: Callable[[np.ndarray], int] = self._first_label  # from a record's cells
        run = np.zeros(1, RUN)
        for name in set(RUN.names or ()) & vars(tuning).keys():
            run[name] = getattr(tuning, name)
        run[["seed", "unit", "n_slots"]] = seed * 0xD1342543DE82EF95 % 2**63, 1.0, SLOT_BLOCK
        run[["faded_at", "half_life", "growth"]] = -math.inf, config.span, 1.0
        run[["clock", "last_time", "review_clock"]] = -math.inf, -math.inf, math.inf
        self.arrays = _empty_arrays(np.zeros(0, MICRO), run)
        size = config.reservoir_size
        self.sample = Reservoir(np.zeros(size, SAMPLED), np.zeros((size, 0), np.int32), np.zeros((size, 0)))
        self.make_room()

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

    def distinction(self, one: np.ndarray, other: np.ndarray, has_passed: bool = False) -> float:
        """The test, which is positive for distinct tables. Less is asked of two that have passed before."""
        t = self.tuning
        terms = (t.merge_price, 0.0, 0.0) if has_passed else (t.price, t.margin, t.chance)
        return self.call(counting.compare, one, other, *terms)

    def distinction_of(self, one: int, other: int, has_passed: bool = False) -> float:
        """The test, for two slots."""
        return self.distinction(self.arrays.counts[one], self.arrays.counts[other], has_passed)

    def nearest(self, slot: int, among: np.ndarray | None = None) -> int:
        """The live micro-cluster, other than itself, that is likeliest for its records."""
        live = self.slots(LIVE) if among is None else among
        live = live[live != slot]
        return int(live[self.call(scoring.mean_scores, slot)[live].argmax()]) if len(live) else slot

    def generator(self, purpose: int) -> np.random.Generator:
        """Random numbers that depend on the seed and the moment alone, so that a restart repeats them."""
        return np.random.default_rng([self.seed, self.now, purpose])

    def call(self, compiled: Any, *arguments: Any) -> Any:
        """Run a kernel on the arrays. Its arguments must have the same types each time."""
        entry = _ENTRY_POINTS.get(compiled) or _ENTRY_POINTS.setdefault(
            compiled, specialised(compiled, self.arrays, *arguments)
        )
        return entry(self.arrays, *arguments)

    def _first_label(self, cells: np.ndarray) -> int:
        label = self.call(answering.label_one, cells)
        self.label_one = partial(_ENTRY_POINTS[answering.label_one], self.arrays)
        return label

    # Growing

    def add_feature(self, name: Hashable, type_: ColumnType, edges: np.ndarray | None = None) -> None:
        book, settings, first = self.book, self.config.columns, len(self.book.values)
        is_pool = type_.kind is Kind.ITEM
        feature = book.add_pool(type_.reason, book.features) if is_pool else book.add_feature(name, type_)
        name = book.pool if is_pool else name
        feature.weight = settings.feature_weights.get(name, 1.0)
        if edges is not None:
            book.set_edges(feature, edges)
        elif type_.order:
            feature.ranked = [book.add_value(feature, value) for value in type_.order if value is not None]
        if name in settings.keep_apart:
            book.add_absent(feature)
        self.make_room()
        self.arrays.values["feature"][first : len(book.values)] = feature.index
        self._describe_feature(name, feature)

    def add_value(self, feature: Feature, value: Any) -> int:
        code = self.book.add_value(feature, value)
        if code >= len(self._feature_of):
            self.make_room()
        self._feature_of[code], self._n_codes[0] = feature.index, code + 1
        return code

    def set_range(self, name: Hashable, low: float, high: float) -> None:
        self.ranges[name] = self.arrays.features[["low", "high"]][self.book.features[name].index] = low, high

    def widen(self, n_cells: int) -> None:
        """Make room in the reservoir for a record with this many cells."""
        rows, codes, numbers = self.sample
        if codes.shape[1] < min(n_cells, MAX_SAMPLED_CELLS):
            shape = len(rows), min(-(-n_cells // 4) * 4, MAX_SAMPLED_CELLS)
            self.sample = Reservoir(rows, resized(codes, *shape), resized(numbers, *shape))

    def make_room(self) -> None:
        """Room for the codebook, and for as many new micro-clusters as can come before the next call."""
        a, tuning = self.arrays, self.tuning
        wanted = int(np.count_nonzero(a.micro["role"] > CANDIDATE)) + tuning.max_candidates + tuning.batch
        k = -(-max(len(a.micro), wanted) // SLOT_BLOCK) * SLOT_BLOCK
        n = _capacity(len(a.values), len(self.book.values))
        d = _capacity(len(a.features), len(self.book.features))
        if (k, n, d) != (*a.counts.shape, len(a.features)):
            self.arrays = grown = a._replace(
                counts=resized(a.counts, k, n), own=resized(a.own, n, k), sums=resized(a.sums, 2, d, k),
                factors=resized(a.factors, 2, d, k), values=resized(a.values, n),
                features=resized(a.features, d), micro=resized(a.micro, k), scores=resized(a.scores, 2, k),
            )  # fmt: skip
            grown.own[MASS, len(a.counts) :] = NOBODY
            grown.factors[ESCAPE, len(a.features) :] = grown.factors[ESCAPE, :, len(a.counts) :] = 1.0
            grown.features["base_total"][len(a.features) :] = 1.0
            self.coarser = resized(self.coarser, len(self.coarser), k)
        self.label_one = self._first_label
        self._feature_of, self._n_codes = self.arrays.values["feature"], self.arrays.run["n_codes"]
        self.arrays.run[["n_codes", "n_features"]] = len(self.book.values), len(self.book.features)

    # Replacing

    def fill(self, contents: Contents, run: dict[str, Any], next_serial: int) -> None:
        self.identity, self.ranges, self.next_serial = contents.identity, contents.ranges, next_serial
        self.coarser, n = contents.coarser, len(contents.sample.rows)
        for name, value in {**run, "n_sampled": n}.items():
            self.arrays.run[name] = value
        self.arrays = self.arrays._replace(micro=contents.micro)
        self.sample.rows[:n] = contents.sample.rows
        self.set_tables(contents.book, contents.counts, contents.sample.codes, contents.sample.numbers)

    def set_tables(self, book: Codebook, counts: np.ndarray, codes: np.ndarray, numbers: np.ndarray) -> None:
        """Another codebook, with the count tables and the reservoir's cells in its codes."""
        self.book, self.arrays = book, _empty_arrays(self.micro, self.arrays.run)
        self.ranges = {name: each for name, each in self.ranges.items() if name in book.features}
        self.make_room()
        self.arrays.counts[: len(counts), : counts.shape[1]] = counts
        self.arrays.values["feature"][: len(book.values)] = book.feature_of
        self.widen(codes.shape[1])
        for array, cells in [(self.sample.codes, codes), (self.sample.numbers, numbers)]:
            array[:] = 0
            array[: len(cells), : cells.shape[1]] = cells
        self.describe_features()

    def describe_features(self) -> None:
        """Tell the kernels all that the codebook now says, and bring the scores up to date with that."""
        self.arrays.values["spread"] = self.arrays.own[1:] = 0
        self.arrays, self.may_be_absent = self.arrays._replace(edges=np.zeros(0)), []
        for name, feature in self.book.features.items():
            self._describe_feature(name, feature)
        self.renew()

    def _describe_feature(self, name: Hashable, feature: Feature) -> None:
        values, entry, kind = self.arrays.values, self.arrays.features[feature.index], feature.type.kind
        is_apart, ranked = name in self.config.columns.keep_apart, feature.ranked
        entry["first_bin"], entry["absent"], entry["is_apart"] = feature.first_bin, feature.absent, is_apart
        entry["weight"], entry["is_text"] = 0.0 if kind is Kind.ID else feature.weight, kind is Kind.TEXT
        entry["strength"] = self.tuning.strength * self.run["unit"]
        entry["discount"] = self.tuning.text_discount if kind is Kind.TEXT else self.tuning.discount
        entry["given_weight"] = self.config.columns.feature_weights.get(name, 1.0)
        entry["low"], entry["high"] = self.ranges.get(name, (0.0, 0.0))
        if feature.edges is not None:
            entry["first_edge"], entry["n_edges"] = len(self.arrays.edges), len(feature.edges)
            self.arrays = self.arrays._replace(edges=np.concatenate([self.arrays.edges, feature.edges]))
        self.label_one = self._first_label
        if feature.absent:
            self.may_be_absent.append(feature)
        if len(ranked) > 2 and not is_apart:
            values["below"][ranked] = ranked[:1] + ranked[:-1]
            values["above"][ranked] = ranked[1:] + ranked[-1:]
            values["spread"][ranked] = self.tuning.spread
        if PRESENT in feature.codes:  # in a field that was once taken for an id, it stands for lost values
            values["is_muted"][feature.codes[PRESENT]] = not is_hashed(feature)

    # Forgetting

    def renew(self, kept: np.ndarray | None = None) -> None:
        """Multiply each table by its entry of `kept`, and work out all that scoring reads afresh."""
        run = self.run
        run["unit"] = min(1.0, run["weight_seen"] / run["now"]) if run["now"] else 1.0
        self.arrays.features["strength"] = self.tuning.strength * run["unit"]
        self.call(counting.renew, np.ones(len(self.micro)) if kept is None else kept)

    def fade(self, half_lives: float) -> None:
        """Sizes fade with the stream. A table loses no more than it has gained, so a silent one stays."""
        micro, masses, factor = self.micro, self.masses, 0.5**half_lives
        fresh = 0.5 ** (min(half_lives, 0.25) / 2)  # new records came, on average, half an interval ago
        if self.config.by_time:
            micro["size"] /= self.run["growth"]
            self.arrays.run[["faded_at", "growth"]] = self.run["clock"], 1.0
        else:
            recent = np.minimum(micro["recent"], micro["size"])
            micro["size"] = (micro["size"] - recent) * factor + recent * fresh
        micro["idle"] += half_lives * (micro["recent"] == 0)
        before = np.maximum(masses - micro["recent"], 0)
        after = np.maximum(before * factor + micro["recent"] * fresh, before)
        self.renew(np.minimum(after / np.maximum(masses, 1e-300), 1))


def is_hashed(feature: Feature) -> bool:
    """Whether a field of ids has one code for all its values. The reservoir then holds their hashes."""
    return feature.type.kind in (Kind.ID, Kind.PRESENCE) and PRESENT in feature.codes


def _empty_arrays(micro: np.ndarray, run: np.ndarray) -> Arrays:
    single = np.float32
    return Arrays(
        np.zeros((0, 0)), np.zeros((0, 0), single), np.zeros((2, 0, 0)), np.zeros((2, 0, 0), single),
        np.zeros(0, VALUE), np.zeros(0, FEATURE), np.zeros(0), micro, run, np.zeros(MAX_CELLS, np.uint32),
        np.zeros((2, 0), single),
    )  # fmt: skip


def _capacity(have: int, need: int) -> int:
    """Small arrays grow faster than large ones, since there the copying costs more than the memory."""
    return have if need <= have else need + max(need // 2, min(2 * need, 2048), 16)


def resized(array: np.ndarray, *shape: int) -> np.ndarray:
    """A copy in a larger shape, filled up with zeros."""
    larger = np.zeros(shape, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger
