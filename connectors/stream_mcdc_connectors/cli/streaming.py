"""Run a stream model over a table, and keep what it has learned however the run ends."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stream_mcdc import StreamMCDC
from stream_mcdc.errors import MCDCError
from stream_mcdc_connectors.cli.labelling import (
    KNOWN_COLUMN,
    NAME_COLUMN,
    CurrentNames,
    Labeller,
    NewColumns,
    labelling_progress,
    mention_dates,
    new_columns,
    new_names,
)
from stream_mcdc_connectors.cli.notes import Notes, save_with_notes
from stream_mcdc_connectors.cli.positions import FilePosition
from stream_mcdc_connectors.cli.signals import uninterrupted
from stream_mcdc_connectors.cli.summary import summarise
from stream_mcdc_connectors.cli.terminal import counted, say
from stream_mcdc_connectors.files import open_writer
from stream_mcdc_connectors.files.batch import Batch
from stream_mcdc_connectors.files.table import Table
from stream_mcdc_connectors.files.writing.writers import Writer

# What a killed process can lose of a pipe, which cannot be read again.
SAVE_SECONDS = 60.0
# A signal waits for the end of a step.
STEP_ROWS = 4096
# Rows are named at the end of their step, by when a cluster should not have changed much.
NAMED_STEP_ROWS = 256


class StreamRun:
    """One pass of a model over a table."""

    def __init__(
        self,
        table: Table,
        model: StreamMCDC,
        notes: Notes,
        model_path: Path | None,
        *,
        score: bool,
        names: bool,
        known: bool,
        relearn: bool,
        quiet: bool,
    ) -> None:
        self._table = table
        self._model = model
        self._notes = notes
        self._position = FilePosition(table, notes.positions)
        self._n_old = 0 if relearn else self._position.n_learned
        self._model_path = model_path
        self._score, self._known = score, known
        self._names = CurrentNames(model) if names else None
        self._headings = new_names(score) + [NAME_COLUMN] * names + [KNOWN_COLUMN] * known
        self._step_rows = NAMED_STEP_ROWS if names else STEP_ROWS
        self._quiet = quiet
        self._by_arrival = model.forgets_by_time and model.settings["time_field"] is None
        self._labeller = Labeller(table, model, self._label_then_learn)
        self._n_read = 0  # With the rows that the model refused.
        self._n_rows = 0
        self._has_learned = self._half_learned = False
        self._saved_at = time.monotonic()

    def run(self, output: Path | None) -> None:
        interrupt = None
        if not self._quiet:
            self._introduce()
        try:
            with (
                open_writer(self._table, self._headings, output) as writer,
                labelling_progress(output, self._quiet) as advance,
            ):
                try:
                    self._label_all(writer, advance)
                except KeyboardInterrupt as signal:
                    # A signal is how an endless pipe ends, so its output counts as complete.
                    if not self._table.is_pipe:
                        raise
                    interrupt = signal
        except (KeyboardInterrupt, BrokenPipeError):
            self._save_and_tell()
            raise
        except (MCDCError, OSError):
            # A file can be mended and run again, and would then not be recognised.
            if self._table.is_pipe:
                self._save_and_tell()
            raise
        try:
            if not self._quiet:
                summarise(self._n_rows, self._model.describe())
        finally:
            self._save_and_tell()
        if interrupt:
            raise interrupt

    def _introduce(self) -> None:
        name = self._table.problems.name
        if self._table.envelope:
            say(self._table.envelope)
        if self._n_old:
            say(
                f"The model has already learned the first {counted(self._n_old, 'row')} of {name}, "
                "so they are only labelled. --relearn learns them again."
            )
        elif self._position.has_changed:
            say(f"{name} differs from the file of that name that the model has learned, so it counts as new.")

    def _label_all(self, writer: Writer, advance: Callable[[int], None]) -> None:
        for batch in self._table:
            if not self._model.n_seen:
                mention_dates(batch, self._model.settings, self._table.problems)
            done = 0
            while done < len(batch):
                n_old = self._n_old - self._n_read
                step = batch[done : done + (n_old if 0 < n_old < self._step_rows else self._step_rows)]
                with uninterrupted():
                    self._label_step(step, writer)
                done += len(step)
                advance(len(step))
            if self._table.is_pipe and time.monotonic() - self._saved_at > SAVE_SECONDS:
                self._save()

    def _label_step(self, step: Batch, writer: Writer) -> None:
        """The whole step is learned before any is written, so that a closed output cannot cut it in two."""
        labelled: list[tuple[Batch, Any]] = []
        try:
            for piece in self._labeller.label(step):
                labelled.append(piece)
                self._n_rows += len(piece[0])
            self._n_read += len(step)
        finally:
            for rows, labels in labelled:
                writer.write(rows, *labels)

    def _label_then_learn(self, data: Any) -> NewColumns:
        learn = self._n_read >= self._n_old
        arrival = time.time() if self._by_arrival else None
        try:
            answers = self._model.label_and_learn(data, t=arrival, scores=self._score, learn=learn)
        except KeyboardInterrupt:
            self._half_learned = learn
            raise
        self._has_learned |= learn
        names = [self._names.column(answers.cluster)] if self._names else []
        return [*new_columns(answers.cluster, answers.score), *names, *[answers.known] * self._known]

    def _save(self) -> bool:
        if self._model_path is None or self._half_learned or not self._has_learned:
            return False
        with uninterrupted():
            self._notes.positions = self._position.after(self._n_read)
            save_with_notes(self._model, self._notes, self._model_path)
        self._saved_at = time.monotonic()
        return True

    def _save_and_tell(self) -> None:
        if self._save() and not self._quiet:
            say(f"Saved the model to {self._model_path}; it has seen {counted(self._model.n_seen, 'row')}.")
        elif self._half_learned and self._model_path:
            say("The model was not saved, because the second signal stopped it in the middle of an update.")
