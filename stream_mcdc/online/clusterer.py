"""StreamMCDC: the River clusterer."""

import copy
import datetime as dt
import secrets
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

from numpy import frombuffer
from river import base

from stream_mcdc import modelfile
from stream_mcdc.checks import MAX_WEIGHT, checked_weights
from stream_mcdc.core import answering
from stream_mcdc.core.incremental import CONFIDENCE, SCORE, VERSION
from stream_mcdc.core.records import NO_TIME
from stream_mcdc.description import Description
from stream_mcdc.encoding.results import series_like
from stream_mcdc.encoding.settings import COLUMN_SETTINGS, Edges, Names, Orders, Weights
from stream_mcdc.errors import InputError, MCDCWarning
from stream_mcdc.online import answers, explaining, saving, summaries, transfer, tuning
from stream_mcdc.online.cells import with_trailer
from stream_mcdc.online.chunks import Chunk, seconds
from stream_mcdc.online.config import ARGUMENTS, Config
from stream_mcdc.online.identity import Event
from stream_mcdc.online.state import StreamState
from stream_mcdc.online.step import Stream

if TYPE_CHECKING:
    from stream_mcdc.batch.mcdc import MCDC
    from stream_mcdc.batch.model import BatchModel

_ONCE = 1.0
_NO_ANSWERS = -1
_FROM_THE_FIT = tuple(name for name in COLUMN_SETTINGS if name != "ignore")


class StreamMCDC(base.Clusterer):
    """Cluster a stream of categorical records, with ids that stay put.

    An incremental MGCPL keeps count tables as micro-clusters and learns in mini-batches of eight records.
    A record that none explains founds a candidate, which gets an id once it has proved distinct. A group
    that falls silent is remembered, and has its old id when it returns. Now and then the full batch path
    runs on a bounded sample. The same records give the same model however they are chunked, and
    predicting changes nothing. Use it from one thread.

    Parameters
    ----------
    n_clusters
        None finds the number from the data, and follows it.
    half_life
        After how many records one counts half, or after how long: a timedelta, or text such as "6h".
        None never forgets.
    time_field
        The field that has a record's time, for a `half_life` that is a duration. It is no feature.
    refit_every
        Records between full re-fits; they come more often at first. None: no scheduled re-fits.
    refit_on_drift
        Whether to re-fit also when records start to fit worse.
    refit_method
        "guarded" or "paper", as `MCDC`'s method.
    background
        Re-fit in a thread, and adopt the result when it is ready. Nothing waits for it, but the model
        then depends on timing. The tiny re-fits of the first 128 records still run at once.
    reservoir_size
        How many records a re-fit runs on.
    max_clusters
        Beyond this many, the least distinct merge.
    ignore, categorical, numeric, bins, ordinal, sets, text, keep_apart, feature_weights, ignore_case
        Column settings, as `MCDC`'s.
    seed
        None draws one.

    Attributes
    ----------
    cluster_ids, centers
        The ids of the current clusters, and the mean record of each.
    events
        Their births, splits, merges and retirements.

    References
    ----------
    Cai, Zhang, Luo, Cheung, Jia and Liu. Robust Categorical Data Clustering Guided by Multi-Granular
    Competitive Learning. ICDCS 2024.

    Examples
    --------
    >>> model = StreamMCDC()
    >>> for _ in range(50):
    ...     model.learn_one({"gpu": "a100", "ram": "1T", "net": "ib", "disk": "nvme"})
    ...     model.learn_one({"gpu": "none", "ram": "64G", "net": "eth", "disk": "hdd"})
    >>> model.cluster_ids
    (0, 1)
    >>> model.predict_one({"gpu": "a100"}) != model.predict_one({"gpu": "none"})
    True
    >>> model.n_seen
    100
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        half_life: float | dt.timedelta | str | None = 5000,
        time_field: Hashable = None,
        refit_every: int | None = 50_000,
        refit_on_drift: bool = True,
        refit_method: str = "guarded",
        background: bool = False,
        reservoir_size: int = 2048,
        max_clusters: int = 256,
        ignore: Names = None,
        categorical: Names = None,
        numeric: Names = None,
        bins: Edges = None,
        ordinal: Orders = None,
        sets: Names = None,
        text: Names = None,
        keep_apart: Names = None,
        feature_weights: Weights = None,
        ignore_case: bool = False,
        seed: int | None = 0,
    ) -> None:
        given = locals()
        config = Config(**{name: given[name] for name in ARGUMENTS})
        for name in ARGUMENTS:  # River's clone reads these; an iterator can be read only once
            setattr(self, name, getattr(config, name) if isinstance(given[name], Iterator) else given[name])
        self._names: list[Hashable] | None = None  # of an array's columns
        self._recent: dict[Any, Any] = {}
        self._centers: tuple[int, dict[int, dict[Hashable, float]]] = -1, {}  # with their version
        self._subscribers: list[Callable[[Event], object]] = []
        self._begin(config, secrets.randbits(62) if seed is None else int(seed))
        self._stream.start()

    def _begin(self, config: Config, seed: int) -> None:
        self._stream = Stream(StreamState(config, tuning.TUNING, seed))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ARGUMENTS and "_stream" in vars(self):
            warnings.warn(
                f"Settings are read when a StreamMCDC is made, so assigning {name} has no effect on this "
                f"one, nor on what it saves. Make a new model, for example with clone({{{name!r}: ...}}).",
                MCDCWarning,
                stacklevel=2,
            )
        super().__setattr__(name, value)

    @classmethod
    def from_batch(cls, model: "MCDC | BatchModel", **settings: Any) -> "StreamMCDC":
        """A stream model that starts from a fitted MCDC: its labels are the first ids.

        It has the fit's `n_clusters`, method and column settings; `settings` are any other arguments.
        """
        batch: Any = getattr(model, "_model", model)
        if not hasattr(batch, "fitted"):
            raise InputError(f"from_batch needs a fitted MCDC, not {model!r}.")
        if fixed := [name for name in _FROM_THE_FIT if name in settings]:
            raise InputError(f"{fixed[0]} comes from the fitted MCDC, whose clusters were counted under it.")
        inherited = {name: getattr(batch.config, name) for name in ("n_clusters", *COLUMN_SETTINGS)}
        stream = cls(**{**copy.deepcopy(inherited), "refit_method": batch.config.method, **settings})
        stream._names = list(batch.names)
        transfer.start_from(stream._stream, batch.fitted)
        return stream

    def merge(self, other: "StreamMCDC") -> "StreamMCDC":
        """A new model with all that both have learned, and this one's settings and ids. Neither changes."""
        ours = self._stream.state.config.columns
        theirs = other._stream.state.config.columns if isinstance(other, StreamMCDC) else None
        if theirs is None or (theirs.ignore_case, theirs.keep_apart) != (ours.ignore_case, ours.keep_apart):
            raise InputError("Only a StreamMCDC with the same ignore_case and keep_apart can be merged.")
        merged = copy.deepcopy(self)
        transfer.add_shard(merged._stream, copy.deepcopy(other)._stream)
        merged._announce()
        return merged

    def learn_one(self, x: Mapping[Any, Any], w: float = _ONCE, *, t: Any = None) -> None:
        """Learn from a record that counts `w` times and has the time `t`. One of weight 0 is skipped."""
        stream = self._stream
        if w is not _ONCE or stream.by_time:
            if not (packed := self._weighted(x, w, t)):
                return
        else:
            encoder = stream.encoder
            try:
                packed = encoder.last_packed if x == encoder.last else encoder.quick(x)
            except Exception:  # arrays and pandas' NA are neither equal nor unequal
                packed = None
            packed = packed or encoder.to_learn(x, packed is not None)
        stream.pending.append(packed)
        stream.until_update -= 1
        if not stream.until_update and stream.flush():
            self._announce()

    def _weighted(self, x: Mapping[Any, Any], w: Any, t: Any) -> bytes | None:
        encoder, config = self._stream.encoder, self._stream.state.config
        w = w if type(w) is float and 0 < w <= MAX_WEIGHT else float(checked_weights(w, 1)[0])
        if not w:
            return None
        packed = encoder.quick(x)
        checked = {} if packed else encoder.checked(x)
        time = seconds(x.get(config.time_field) if t is None else t) if config.by_time else NO_TIME
        return with_trailer(packed or encoder.record(checked, True), w, time)

    def learn_many(self, X: Any, w: Any = None, *, t: Any = None) -> None:
        """Learn from a data frame, a list of dicts or an array. If any record is refused, none is learned."""
        self._chunk(X).learn(answers.Collector(self._stream.state, _NO_ANSWERS), w, t)
        self._announce()

    def label_and_learn(
        self, X: Any, w: Any = None, *, t: Any = None, scores: bool = False, learn: bool = True
    ) -> answers.Answers:
        """Label each record and then learn it, as the single calls would. If any is refused, none is learned.

        Gives arrays of each record's `cluster`, `levels`, `confidence`, the model's `version` and, with
        `scores`, the anomaly `score`.
        """
        if not learn:
            return self._answers(X, SCORE if scores else CONFIDENCE)
        collector = answers.Collector(self._stream.state, SCORE if scores else CONFIDENCE)
        self._chunk(X).learn(collector, w, t)
        self._announce()
        return collector.answers()

    def flush(self) -> None:
        """End the mini-batch now, so that the records that wait for it are learned."""
        self._stream.flush()
        self._announce()

    def refit(self) -> None:
        """Run the full batch path on the sample now. If it fails, it raises and the clusters stay."""
        self._stream.refit_now()
        self._announce()

    def predict_one(self, x: Mapping[Any, Any]) -> int:
        """A record's cluster id; 0 before any learning. Unknown values and fields are ignored."""
        stream = self._stream
        encoder = stream.encoder
        if packed := encoder.quick(x):
            encoder.last, encoder.last_packed = x.copy(), packed  # type: ignore[attr-defined]
        else:
            packed = encoder.to_label(x)
        return stream.state.label_one(frombuffer(packed))

    def score_one(self, x: Mapping[Any, Any]) -> float:
        """How unusual a record is, from 0 to 1: by its values, its cluster, and numbers out of range."""
        return self._stream.state.call(answering.score_one, frombuffer(self._cells(x)))

    def predict_proba_one(self, x: Mapping[Any, Any]) -> dict[int, float]:
        """The probability of each cluster id."""
        return answers.probabilities(self._stream.state, self._cells(x))

    def levels_one(self, x: Mapping[Any, Any]) -> list[int]:
        """A record's cluster at every level, fine to coarse."""
        return answers.levels_of(self._stream.state, self._cells(x))

    def explain_one(self, x: Mapping[Any, Any]) -> dict[str, Any]:
        """A record's `cluster`, `levels`, `probabilities`, `novelty` from 0 to 1, and deciding `features`.

        A feature's `weight` is the log odds that it adds for the cluster against the runner-up.
        """
        return explaining.explain(self._stream, self._cells(x), self._stream.encoder.checked(x))

    def predict_many(self, X: Any) -> Any:
        """Cluster ids: for a data frame a series of its library, with pandas' index; else an array."""
        return series_like(X, self._answers(X, VERSION).cluster, "cluster")

    def score_many(self, X: Any) -> Any:
        """Each record's `score_one`, in the form that `predict_many` gives."""
        scores = self._answers(X, SCORE).score
        assert scores is not None
        return series_like(X, scores, "score")

    def label_many(self, X: Any) -> answers.Labels:
        """Arrays of each record's `cluster`, `levels` and `confidence`."""
        return answers.Labels(*self._answers(X, CONFIDENCE)[:3])

    def _cells(self, x: Mapping[Any, Any]) -> bytes:
        encoder = self._stream.encoder
        return encoder.quick(x) or encoder.record(encoder.checked(x), False)

    def _chunk(self, X: Any) -> Chunk:
        return Chunk(self._stream, X, self._names, self._recent)

    def _answers(self, X: Any, detail: int) -> answers.Answers:
        collector = answers.Collector(self._stream.state, detail)
        self._chunk(X).label(collector)
        return collector.answers()

    def describe(self, level: int | None = None) -> Description:
        """The clusters as `MCDC.describe` gives them, with the events and a timeline of their sizes."""
        return summaries.description(self._stream, level)

    def _repr_html_(self) -> str:
        return self.describe()._repr_html_()

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that the model was made with."""
        return copy.deepcopy(self._stream.state.config.arguments)

    @property
    def forgets_by_time(self) -> bool:
        return self._stream.by_time

    @property
    def is_warm(self) -> bool:
        """False for the first 32 records, during which `label_many` gives confidence 0."""
        run = self._stream.state.run
        return bool(run["now"] >= run["warm_after"])

    @property
    def n_seen(self) -> int:
        """How many records it has taken in."""
        return self._stream.n_seen

    @property
    def n_refits(self) -> int:
        return self._stream.schedule.n_refits

    @property
    def version(self) -> int:
        """Rises whenever its answers may have changed."""
        return int(self._stream.state.run["version"])

    @property
    def until_update(self) -> int:
        """How many more records complete the mini-batch. Until then its answers stay the same."""
        return self._stream.until_update

    @property
    def cluster_ids(self) -> tuple[int, ...]:
        return tuple(sorted(self._stream.state.identity.ids))

    @property
    def centers(self) -> dict[int, dict[Hashable, float]]:
        """Each cluster's mean record: a number's mean, and under `field_value` each text's share."""
        if self._centers[0] != self.version:
            self._centers = self.version, summaries.centers(self._stream.state)
        return self._centers[1]

    @property
    def events(self) -> list[Event]:
        """The latest 10,000 births, splits, merges and retirements, oldest first."""
        return list(self._stream.state.identity.events)

    def resolve(self, cluster: int) -> int | None:
        """The id that carries on an old one: itself, the one it merged into, or None if it retired."""
        return self._stream.state.identity.resolve(cluster)

    def subscribe(self, callback: Callable[[Event], object]) -> Callable[[], None]:
        """Have each later event passed to `callback`, at the end of the call that caused it.

        Returns a function that unsubscribes. Subscribers are not saved or copied with the model.
        """
        if not callable(callback):
            raise InputError(f"subscribe needs a function that takes an event, not {callback!r}.")
        self._subscribers.append(callback)
        return lambda: self._subscribers.remove(callback) if callback in self._subscribers else None

    def _announce(self) -> None:
        """Tell of events and warnings only now, so that no listener can interrupt learning."""
        state = self._stream.state
        events, state.identity.unannounced = state.identity.unannounced, []
        for event in events:
            for callback in list(self._subscribers):
                try:
                    callback(event)
                except Exception as error:
                    state.notices.append(f"A subscriber failed on {event}: {error!r}")
        while state.notices:
            warnings.warn(state.notices.popleft(), MCDCWarning, stacklevel=3)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to one file, atomically. `stream_mcdc.load` goes on exactly where it is now."""
        modelfile.save(path, self._state())

    def _state(self) -> dict[str, Any]:
        return {
            "kind": "stream",
            "settings": self.settings,
            "names": self._names,
            **saving.saved(self._stream),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "StreamMCDC":
        model = cls(**state["settings"])
        model._names = None if state.get("names") is None else list(state["names"])
        model._begin(model._stream.state.config, abs(int(state["seed"])))
        saving.restore(model._stream, state)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._from_state, (copy.deepcopy(self._state()),)
