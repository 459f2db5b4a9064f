"""Label the batches of a table with a model that may have been made from another file."""

import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from stream_mcdc.encoding import frames
from stream_mcdc.encoding.nesting import is_under
from stream_mcdc_connectors.cli.notes import Notes
from stream_mcdc_connectors.cli.options import Reading
from stream_mcdc_connectors.cli.refusals import accepted
from stream_mcdc_connectors.cli.terminal import progress, say
from stream_mcdc_connectors.files import dates
from stream_mcdc_connectors.files.batch import Batch
from stream_mcdc_connectors.files.names import fold, listed
from stream_mcdc_connectors.files.problems import Problems
from stream_mcdc_connectors.files.table import Table

LABEL_COLUMN, SCORE_COLUMN, NAME_COLUMN, KNOWN_COLUMN = "cluster", "score", "cluster_name", "known"
SCORE_DIGITS = 6
RENAME_ROWS = 4096  # after which the names of a stream's clusters are made again in any case
NewColumns = Sequence[Iterable[Any]]


def _names(setting: Any) -> list[Any]:
    """In Python, a single column need not be given in a list."""
    return [setting] if isinstance(setting, str | int) else list(setting or ())


def _unclustered(model: Any) -> list[Any]:
    """The columns that a model of either kind was told to leave out."""
    settings = _settings(model)
    return [*_names(settings["ignore"]), *_names(settings.get("time_field"))]


def _settings(model: Any) -> Mapping[str, Any]:
    return model.config.arguments if hasattr(model, "config") else model.settings


def new_names(with_score: bool) -> list[str]:
    return [LABEL_COLUMN, SCORE_COLUMN] if with_score else [LABEL_COLUMN]


def new_columns(labels: Any, scores: Any) -> NewColumns:
    return [labels] if scores is None else [labels, np.asarray(scores, float).round(SCORE_DIGITS)]


class Details:
    """The columns that --names and --probabilities add, for a model that learns no more."""

    def __init__(self, model: Any, *, names: bool, probabilities: bool) -> None:
        clusters = model.describe()["clusters"] if names or probabilities else []
        self._model = model
        self._names = {each["id"]: each["name"] for each in clusters} if names else None
        self._ids = [each["id"] for each in clusters] if probabilities else []
        self.headings = [NAME_COLUMN] * names + [f"probability_{id_}" for id_ in self._ids]

    def columns(self, data: Any, labels: np.ndarray) -> NewColumns:
        """One for each of `headings`."""
        names = [] if self._names is None else [[self._names.get(label, "") for label in labels.tolist()]]
        return [*names, *self._probabilities(data).round(SCORE_DIGITS).T] if self._ids else names

    def _probabilities(self, data: Any) -> np.ndarray:
        if hasattr(self._model, "predict_proba"):
            return np.asarray(self._model.predict_proba(data), float)
        records = data if isinstance(data, list) else frames.read(data, _unclustered(self._model)).records()
        answers = map(self._model.predict_proba_one, records)
        rows = [[answer.get(id_, 0.0) for id_ in self._ids] for answer in answers]
        return np.array(rows).reshape(len(records), len(self._ids))


class CurrentNames:
    """The column that --names adds, for a model that is learning.

    Names cost far more than labels. They are made again when a cluster gets its first row, whenever it has
    doubled its rows, since a young cluster's name changes most, and at intervals.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        self._names: Mapping[int, str] = {}
        self._n_rows: Counter[int] = Counter()
        self._made_at = model.n_seen

    def column(self, labels: np.ndarray) -> list[str]:
        """For the labels that the model has just given. A cluster that has ended since has its last name."""
        model, ids, before = self._model, labels.tolist(), self._names
        added, so_far = Counter(ids), self._n_rows
        has_doubled = any(
            (so_far[id_] + n).bit_length() > so_far[id_].bit_length() for id_, n in added.items()
        )
        so_far.update(added)
        if has_doubled or model.n_seen >= self._made_at + RENAME_ROWS:
            self._names, self._made_at = model.cluster_names, model.n_seen
            self._n_rows = Counter({id_: n for id_, n in so_far.items() if id_ in self._names})
        now = self._names
        own = {id_: now.get(id_) or before.get(id_) or now.get(model.resolve(id_), "") for id_ in added}
        return [own[id_] for id_ in ids]


def open_for(model: Any, notes: Notes, file: str, reading: Reading, quiet: bool) -> Table:
    """Open a file that a saved model is to label, in the way that the model's own data was read."""
    named = [str(name) for name in (*model.describe()["features"], *_unclustered(model))]
    table = reading.open(file, ignore_case=_settings(model)["ignore_case"], named=named, notes=notes)
    if not quiet and (flags := str(notes.flags.without(reading))):
        say(f"The model was saved with {flags}; what fits this input is used again.")
    return table


class Labeller:
    """Gives `answer` each batch's data under the model's own column names, and finds the rows it refuses."""

    def __init__(self, table: Table, model: Any, answer: Callable[[Any], NewColumns]) -> None:
        self._table = table
        self._answer = answer
        description = model.describe()
        self._features = list(description["features"])
        self._sets = {each["name"] for each in description["columns"] if each["kind"] == "set"}
        self._sets.update(_names(_settings(model)["sets"]))
        self._ignored = _unclustered(model)
        left_out = [each["name"] for each in description["columns"] if each["kind"] == "id"]
        self._unread = {*self._ignored, *left_out}
        known = [*getattr(model, "names", ()), *left_out, *self._ignored, *self._sets, *self._features]
        self._known = {fold(str(name)): name for name in known}
        self._exact = set(known)
        self._renames = self._find_renames(table.columns)
        self._absent = self._check_columns()
        table.expect_lists(name for name in table.columns if self._renames.get(name, name) in self._sets)

    def label(self, batch: Batch) -> Iterator[tuple[Batch, NewColumns]]:
        """The batch with its new columns; in pieces, if it has a row that the model refuses."""
        renames = self.renames(batch)

        def answer(rows: Batch) -> NewColumns:
            data = rows.renamed(renames).for_model(self._unread)
            if isinstance(data, dict):  # They have been pointed out once, and the model need not again.
                data = data | {name: [None] * len(rows) for name in self._absent}
            return self._answer(data)

        return accepted(batch, answer, self._table.problems)

    def renames(self, batch: Batch) -> dict[str, Any]:
        """The model's name for each of the batch's columns that has another, or None to leave one out."""
        return self._find_renames(batch.names) if self._table.is_json else self._renames

    def _find_renames(self, names: Collection[str]) -> dict[str, Any]:
        """Match names in any letter case, and drop JSON fields that turn up inside an ignored object."""
        renames: dict[str, Any] = {}
        for name in names:
            if name in self._exact:
                continue
            known = self._known.get(fold(name))
            if known is not None and known not in names and known not in renames.values():
                renames[name] = known
            elif self._table.is_json and any(is_under(name, str(parent)) for parent in self._ignored):
                renames[name] = None
        return renames

    def _check_columns(self) -> list[Any]:
        """The features that the table lacks. A set is not missed: its items may each have a column."""
        present = {self._renames.get(name, name) for name in self._table.columns}
        lacking = [name for name in self._features if name not in present and name not in self._sets]
        absent = list(map(str, lacking))
        if not (absent and present):
            return lacking
        problems = self._table.problems
        if len(absent) == len(self._features):
            message = f"It has none of the model's columns, which are {listed(absent)}."
            if not (self._table.is_json and self._table.is_pipe):
                raise problems.error(message)
            problems.warn(f"{message} Going on, as later records may have them.")
        elif not self._table.is_json:
            problems.warn(f"It lacks some of the model's columns, so the others decide: {listed(absent)}.")
        return lacking


def mention_dates(rows: Batch, settings: Mapping[str, Any], problems: Problems) -> None:
    """For a new model, whose `settings` may say that a column's order does not matter."""
    settled = {
        name for setting in ("ignore", "categorical", "keep_apart") for name in _names(settings.get(setting))
    }
    columns = rows[: dates.N_SAMPLED].columns
    dates.point_out_dates({name: cells for name, cells in columns.items() if name not in settled}, problems)


def labelling_progress(output: Path | None, quiet: bool) -> AbstractContextManager[Callable[[int], None]]:
    """Rows that scroll by on the terminal are their own progress."""
    return progress("Labelling", quiet=quiet or (output is None and sys.stdout.isatty()))
