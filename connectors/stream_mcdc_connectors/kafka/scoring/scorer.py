"""From decoded records to answers: the choice of fields, the user's pipeline, then the model."""

import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from stream_mcdc import StreamMCDC
from stream_mcdc.encoding import frames
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.kafka.decoding.batch import Batch
from stream_mcdc_connectors.kafka.decoding.columns import Columns, Record
from stream_mcdc_connectors.kafka.decoding.decoder import HEADERS_FIELD, KEY_FIELD
from stream_mcdc_connectors.kafka.decoding.shapes import Shapes
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.scoring.checkpoint import Progress
from stream_mcdc_connectors.kafka.scoring.fields import Selection, Spelling
from stream_mcdc_connectors.kafka.scoring.names import ClusterNames
from stream_mcdc_connectors.kafka.scoring.pipeline import Pipeline

if TYPE_CHECKING:
    from river import base

    from stream_mcdc.online.outputs.answers import Answers

# A time further ahead than this comes from a wrong clock, and would make the model forget everything.
MAX_AHEAD_SECONDS = 86_400


def _with_fields(record: Record) -> Record:
    if not record:
        raise InputError("The record has no field to cluster by; check --field and --ignore.")
    return record


class Scorer:
    """A model, with the envelopes, choice of fields and pipeline that `progress` has saved for it."""

    def __init__(self, model: StreamMCDC, progress: Progress, pipeline: "base.Transformer | None") -> None:
        if progress.pipeline is not None and pipeline is None:
            raise KafkaConnectorError("The model was learned behind a pipeline. Pass the same --pipeline.")
        if progress.pipeline is None and pipeline is not None:
            raise KafkaConnectorError("The model was learned without a pipeline. Leave out --pipeline.")
        self.model, self.model_id = model, progress.model_id
        self.names = ClusterNames(model)
        named = [*progress.fields, *progress.ignore, *progress.columns]
        self.shapes = Shapes(
            progress.records,
            progress.detected,
            named,
            logical_types=progress.logical_types,
            with_key=progress.with_key,
            with_headers=progress.with_headers,
            unflattened=progress.unflattened,
        )
        self._time_field = model.settings["time_field"]
        added = [KEY_FIELD] * progress.with_key + [HEADERS_FIELD] * bool(progress.with_headers)
        self.selection = Selection(
            progress.fields and [*progress.fields, *added],
            progress.ignore,
            exact=progress.exact_names,
            wildcards=progress.wildcards,
            kept=self._time_field,
        )
        self.pipeline = None if pipeline is None else Pipeline(pipeline, progress.pipeline)
        self._respell = Spelling(progress.columns)

    def score(self, batch: Batch, *, learn: bool, scores: bool = False) -> list["Answers"]:
        """Label a batch, and learn it if asked.

        Records that the model refuses move to `batch.refused`. The answers, concatenated, match the rest.
        """
        self._prepare(batch, learn)
        if not batch.records:
            return []
        times = self._times(batch) if learn else None
        if isinstance(batch.records, Columns):
            with suppress(InputError):
                return [self._answer(frames.read(batch.records.cells, ()), times, learn, scores)]
        records, answers = list(batch.records), []
        kept: list[int] = []
        spans = [range(len(records))]
        while spans:
            span = spans.pop()
            rows = slice(span.start, span.stop)
            try:
                answers.append(
                    self._answer(records[rows], None if times is None else times[rows], learn, scores)
                )
            except InputError as error:
                # A refusal leaves the model as it was, so halving finds the record at fault.
                if len(span) == 1:
                    batch.refuse_record(span.start, error)
                else:
                    spans += span[len(span) // 2 :], span[: len(span) // 2]
            else:
                kept += span
        batch.keep(kept, [records[index] for index in kept])
        return answers

    def _answer(self, records: Any, times: np.ndarray | None, learn: bool, scores: bool) -> "Answers":
        return self.model.label_and_learn(records, t=times, scores=scores, learn=learn)

    def _prepare(self, batch: Batch, learn: bool) -> None:
        self.selection(batch.records)
        if self.pipeline is not None:
            step = self.pipeline.learn_and_transform if learn else self.pipeline.transform
            batch.convert(step, batch.records)
        self._respell(batch.records)
        if not (batch.records.cells if isinstance(batch.records, Columns) else all(batch.records)):
            batch.convert(_with_fields, batch.records)

    def _times(self, batch: Batch) -> np.ndarray | None:
        """The messages' times in seconds, unless the model takes the time from a field."""
        if self._time_field is not None:
            return None
        seconds = np.array(batch.timestamps, float) / 1000
        return np.where((seconds > 0) & (seconds < time.time() + MAX_AHEAD_SECONDS), seconds, np.nan)
