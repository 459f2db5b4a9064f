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
from stream_mcdc.core.incremental.answering import CONFIDENCE, KNOWN, SCORE, VERSION, score_one
from stream_mcdc.description import Description
from stream_mcdc.encoding.results import series_like
from stream_mcdc.encoding.settings import COLUMN_SETTINGS, Edges, Names, Orders, Weights
from stream_mcdc.errors import InputError, MCDCWarning
from stream_mcdc.online import transfer, tuning
from stream_mcdc.online.config import ARGUMENTS, Config
from stream_mcdc.online.inputs.apart import check_combinations
from stream_mcdc.online.inputs.chunks import Chunk
from stream_mcdc.online.inputs.records import with_trailer
from stream_mcdc.online.inputs.times import seconds, time_in
from stream_mcdc.online.outputs import answers, explaining, summaries
from stream_mcdc.online.saving import current, migration
from stream_mcdc.online.state.identity import Event
from stream_mcdc.online.state.model import StreamState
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
        The field that has a record's time. It dates the clusters, and is no feature.
    refit_every
        Records between full re-fits. With `n_clusters` they come more often at first. None: no schedule.
    refit_on_drift
        Whether to re-fit also when most records have gone to new clusters.
    refit_method
        "guarded" or "paper", as `MCDC`'s method.
    background
        A re-fit runs in a thread, and the next few hundred records each wait a little for it. With True
        they do not, but the model then depends on timing.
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
    cluster_ids, cluster_names, centers
        The ids of the current clusters, and the name and mean record of each.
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
        self._recent: dict[Any, Any] = {}  # the frame last read
        self._summaries: dict[str, tuple[Any, Any]] = {}  # each with the moment that it is of
        self._stream = Stream(
            StreamState(config, tuning.TUNING, secrets.randbits(62) if seed is None else int(seed))
        )
        self._stream.start()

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
        """Start from a batch fit, whose labels become the first ids.

        Parameters
        ----------
        model : MCDC
            A fitted model. Its `n_clusters`, method and column settings are taken over.
        **settings
            Any other arguments of `StreamMCDC`.

        Returns
        -------
        StreamMCDC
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
        """Join two models that have learned different records. Neither changes.

        Parameters
        ----------
        other : StreamMCDC

        Returns
        -------
        StreamMCDC
            With all that both have learned, and this one's settings and ids.
        """
        ours = self._stream.state.config.columns
        theirs = other._stream.state.config.columns if isinstance(other, StreamMCDC) else None
        if theirs is None or (theirs.ignore_case, theirs.keep_apart) != (ours.ignore_case, ours.keep_apart):
            raise InputError("Only a StreamMCDC with the same ignore_case and keep_apart can be merged.")
        merged = copy.deepcopy(self)
        transfer.add_shard(merged._stream, copy.deepcopy(other)._stream)
        merged._announce()
        return merged

    def learn_one(self, x: Mapping[Any, Any], w: float = _ONCE, *, t: Any = None) -> None:
        """Learn from one record.

        Parameters
        ----------
        x : dict
            A record, which may be nested.
        w : float
            How many times it counts. A record of weight 0 is skipped.
        t : datetime, ISO 8601 text or seconds from 1970, optional
            Its time, in place of `time_field`.
        """
        stream = self._stream
        reader = stream.reader
        if w is not _ONCE or t is not None or stream.needs_checks:
            if not (packed := self._checked_cells(x, w, t)):
                return
        else:
            try:
                packed = reader.last_packed if x == reader.last else None
            except Exception:  # arrays and pandas' NA are neither equal nor unequal
                packed = None
            packed = reader.to_learn(x) if packed is None else reader.admit(x) if reader.unseen else packed
        stream.pending.append(packed)
        stream.until_update -= 1
        if not stream.until_update and stream.flush():
            self._announce()

    def _checked_cells(self, x: Mapping[Any, Any], w: Any, t: Any) -> bytes | None:
        """None for a record of weight 0. All that can refuse the record comes before its values get codes."""
        reader, state = self._stream.reader, self._stream.state
        w = w if type(w) is float and 0 < w <= MAX_WEIGHT else float(checked_weights(w, 1)[0])
        if not w:
            return None
        checked = None if type(x) is dict else reader.checked(x)
        time = seconds(time_in(x, state.config) if t is None else t, state.config)
        check_combinations(state, 1, map(reader.checked, [x]))
        return with_trailer(reader.to_learn(x, checked), w, time)

    def learn_many(self, X: Any, w: Any = None, *, t: Any = None) -> None:
        """Learn from many records. If any is refused, none is learned.

        Parameters
        ----------
        X : data frame, list of dicts, array or sparse matrix
        w : float or array, optional
            How many times each record counts. One of weight 0 is not learned.
        t : time or array of times, optional
            In place of `time_field`.
        """
        self._learn(X, w, t, _NO_ANSWERS)
        self._announce()

    def _learn(self, X: Any, w: Any, t: Any, detail: int) -> answers.Collector:
        chunk, collector = self._chunk(X), answers.Collector(self._stream.state, detail)
        times, weights = chunk.times(t), None if w is None else checked_weights(w, chunk.n)
        check_combinations(self._stream.state, chunk.n, chunk.checked_records())
        self._stream.learn(chunk, collector, weights, times)
        return collector

    def label_and_learn(
        self, X: Any, w: Any = None, *, t: Any = None, scores: bool = False, learn: bool = True
    ) -> answers.Answers:
        """Label each record and then learn it, as the single calls would. If any is refused, none is learned.

        Parameters
        ----------
        X : data frame, list of dicts, array or sparse matrix
        w : float or array, optional
            How many times each record counts. One of weight 0 is not learned.
        t : time or array of times, optional
            In place of `time_field`.
        scores : bool
            Whether to work out anomaly scores.
        learn : bool
            False only labels.

        Returns
        -------
        Answers
            A named tuple of the arrays `cluster`, `levels`, `confidence`, `version` and `score`. Its
            attribute `known` is False where a record fits no known cluster.
        """
        if not learn:
            return self._answers(X, SCORE if scores else KNOWN)
        collector = self._learn(X, w, t, SCORE if scores else KNOWN)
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
        """Label one record. Unknown values and fields are ignored.

        Parameters
        ----------
        x : dict
            A record, which may be nested.

        Returns
        -------
        int
            The id of its cluster; 0 before any learning.
        """
        stream = self._stream
        reader = stream.reader
        if reader.unseen:
            reader.forget_last()
        if packed := reader.quick(x):
            reader.last, reader.last_packed = x.copy(), packed  # type: ignore[attr-defined]
        else:
            packed = reader.to_label(x)
        return stream.state.label_one(frombuffer(packed))

    def score_one(self, x: Mapping[Any, Any]) -> float:
        """Say how unusual a record is, by its values, its cluster, and numbers out of range.

        Parameters
        ----------
        x : dict
            A record, which may be nested.

        Returns
        -------
        float
            From 0 to 1; higher is more unusual.
        """
        return self._stream.state.call(score_one, frombuffer(self._cells(x)))

    def predict_proba_one(self, x: Mapping[Any, Any]) -> dict[int, float]:
        """Give the probability of each cluster.

        Parameters
        ----------
        x : dict
            A record, which may be nested.

        Returns
        -------
        dict
            From cluster id to probability.
        """
        return answers.probabilities(self._stream.state, self._cells(x))

    def levels_one(self, x: Mapping[Any, Any]) -> list[int]:
        """Label one record at every level.

        Parameters
        ----------
        x : dict
            A record, which may be nested.

        Returns
        -------
        list of int
            From the finest level to the coarsest.
        """
        return answers.levels_of(self._stream.state, self._cells(x))

    def explain_one(self, x: Mapping[Any, Any]) -> dict[str, Any]:
        """Say why a record has its label.

        Parameters
        ----------
        x : dict
            A record, which may be nested.

        Returns
        -------
        dict
            Its `cluster`, that cluster's `name`, `known`, `levels`, `probabilities`, `novelty` from 0 to 1,
            and the deciding `features`. A feature's `weight` is the log odds that it adds for the cluster
            against the runner-up.
        """
        stream = self._stream
        found = explaining.explain(
            stream.state, self._cells(x), stream.reader.checked(x), stream.columns.warned
        )
        is_known = bool(self._answers([x], KNOWN).known[0])
        return {**found, "name": self.cluster_names.get(found["cluster"], ""), "known": is_known}

    def predict_many(self, X: Any) -> Any:
        """Label many records.

        Parameters
        ----------
        X : data frame, list of dicts, array or sparse matrix

        Returns
        -------
        series or array
            Cluster ids. A data frame gives a series of its library, with pandas' index.
        """
        return series_like(X, self._answers(X, VERSION).cluster, "cluster")

    def score_many(self, X: Any) -> Any:
        """Give each record's `score_one`.

        Parameters
        ----------
        X : data frame, list of dicts, array or sparse matrix

        Returns
        -------
        series or array
            In the form that `predict_many` gives.
        """
        scores = self._answers(X, SCORE).score
        assert scores is not None
        return series_like(X, scores, "score")

    def label_many(self, X: Any) -> answers.Labels:
        """Label many records at every level.

        Parameters
        ----------
        X : data frame, list of dicts, array or sparse matrix

        Returns
        -------
        Labels
            A named tuple of the arrays `cluster`, `levels` and `confidence`.
        """
        return answers.Labels(*self._answers(X, CONFIDENCE)[:3])

    def _cells(self, x: Mapping[Any, Any]) -> bytes:
        return self._stream.reader.to_label(x)

    def _chunk(self, X: Any) -> Chunk:
        return Chunk(self._stream.state, self._stream.reader, X, self._names, self._recent)

    def _answers(self, X: Any, detail: int) -> answers.Answers:
        chunk, collector = self._chunk(X), answers.Collector(self._stream.state, detail)
        self._stream.label(chunk, collector, 0, chunk.n)
        return collector.answers()

    def describe(self, level: int | None = None) -> Description:
        """Describe the clusters as `MCDC.describe` does, with the events and a timeline of their sizes.

        Parameters
        ----------
        level : int, optional
            Counted from the finest, or if negative from the coarsest. None is the level of the ids.

        Returns
        -------
        dict
            It prints as a short summary.
        """
        stream = self._stream
        timeline = [
            {"n_seen": n, "ids": list(ids), "sizes": list(sizes)} for n, ids, sizes in stream.timeline
        ]
        facts = {"n_seen": self.n_seen, "n_refits": self.n_refits, "timeline": timeline}
        return summaries.description(stream.state, level, b"".join(stream.pending), **facts)

    def _repr_html_(self) -> str:
        return self.describe()._repr_html_()

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that the model was made with."""
        return copy.deepcopy(self._stream.state.config.arguments)

    @property
    def forgets_by_time(self) -> bool:
        """Whether `half_life` is a duration."""
        return self._stream.state.config.by_time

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
        """How many full re-fits it has made."""
        return self._stream.refitting.n_done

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
        """The ids of the current clusters, in rising order."""
        return tuple(sorted(self._stream.state.identity.ids))

    @property
    def centers(self) -> dict[int, dict[Hashable, float]]:
        """Each cluster's mean record: a number's mean, and under `field_value` each text's share."""
        return self._summary("centers", self.version, summaries.centers)

    @property
    def cluster_names(self) -> dict[int, str]:
        """Each cluster's short name: its template, or its telling values. No two are the same."""
        pending = b"".join(self._stream.pending)
        return self._summary(
            "names", (self.version, len(pending)), lambda state: summaries.names(state, pending)
        )

    def _summary(self, name: str, moment: Any, make: Callable[[StreamState], Any]) -> Any:
        if name not in self._summaries or self._summaries[name][0] != moment:
            self._summaries[name] = moment, make(self._stream.state)
        return self._summaries[name][1]

    @property
    def events(self) -> list[Event]:
        """The latest 10,000 births, splits, merges and retirements, oldest first."""
        return list(self._stream.state.identity.events)

    def resolve(self, cluster: int) -> int | None:
        """Follow an old id through its merges.

        Parameters
        ----------
        cluster : int

        Returns
        -------
        int or None
            The id that carries it on, which may be itself, or None if it has retired.
        """
        return self._stream.state.identity.resolve(cluster)

    def subscribe(self, callback: Callable[[Event], object]) -> Callable[[], None]:
        """Have each later event passed to a function, at the end of the call that caused it.

        Parameters
        ----------
        callback : callable
            It takes an event. It is not saved or copied with the model.

        Returns
        -------
        callable
            A function that unsubscribes.
        """
        if not callable(callback):
            raise InputError(f"subscribe needs a function that takes an event, not {callback!r}.")
        subscribers = self._stream.subscribers
        subscribers.append(callback)
        return lambda: subscribers.remove(callback) if callback in subscribers else None

    def _announce(self) -> None:
        """Tell of events and warnings only now, so that no listener can interrupt learning."""
        state = self._stream.state
        events, state.identity.unannounced = state.identity.unannounced, []
        for event in events:
            for callback in list(self._stream.subscribers):
                try:
                    callback(event)
                except Exception as error:
                    state.notices.append(f"A subscriber failed on {event}: {error!r}")
        while state.notices:
            warnings.warn(state.notices.popleft(), MCDCWarning, stacklevel=3)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to one file, atomically. `stream_mcdc.load` goes on exactly where it is now.

        Parameters
        ----------
        path : str or path
        """
        modelfile.save(path, self._state())

    def _state(self) -> dict[str, Any]:
        return {
            "kind": "stream",
            "settings": self.settings,
            "names": self._names,
            **current.saved(self._stream),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "StreamMCDC":
        model = cls(**state["settings"])
        model._names = None if state.get("names") is None else list(state["names"])
        model._stream = migration.restored(model._stream.state.config, state)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._from_state, (copy.deepcopy(self._state()),)
