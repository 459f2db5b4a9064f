"""Reports from a file or a pipe, in whichever format it holds."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.problems import BadRows
from stream_mcdc_connectors.files.source import Source
from stream_mcdc_connectors.files.table import Table
from stream_mcdc_connectors.files.text import Text
from stream_mcdc_connectors.nodes.fields import check
from stream_mcdc_connectors.nodes.reports import Report
from stream_mcdc_connectors.nodes.sources import documents, pbs, unread
from stream_mcdc_connectors.nodes.sources.prometheus import exporters, samples
from stream_mcdc_connectors.nodes.sources.rows import Rows
from stream_mcdc_connectors.nodes.sources.slurm import scontrol, sinfo

IDLE_SECONDS = 0.25
# Without these bytes the start of UTF-16 text reads as ASCII too.
_MARKS = b"\0\xef\xbb\xbf\xfe\xff"
_SCONTROL = re.compile(rf"^[ \t]*{scontrol.START}", re.MULTILINE)


class Input(Source):
    """An open file or pipe of reports. `on_idle` is called again and again while a pipe is silent."""

    def __init__(self, location: str | Path, rows: Rows, bad_rows: BadRows = "stop", **options: Any) -> None:
        super().__init__(location, bad_rows)
        self._rows, self._options = rows, options
        self.on_idle: Callable[[], None] | None = None

    def read(self) -> bytes:
        while self.on_idle and not self.ready(IDLE_SECONDS):
            self.on_idle()
        return super().read()

    def batches(self) -> Iterator[list[Report]]:
        """The reports that have arrived, again and again."""
        start, problems = self.start().translate(None, _MARKS).decode("latin-1"), self.problems
        if advice := unread.advice(start):
            raise problems.error(advice)
        if samples.is_json(start):
            return self._from_samples(
                samples.from_json(documents.split_json(self._text(), problems), problems)
            )
        if documents.is_json(start):
            return documents.read_reports(documents.split_json(self._text(), problems), problems)
        if self._options.get("format"):
            return self._from_table()
        if documents.is_yaml(start):
            return documents.read_reports(documents.split_yaml(self._text(), problems), problems)
        if _SCONTROL.search(start):
            return self._checked(scontrol.read_reports(self._text().line_blocks(), problems))
        if samples.is_text(start):
            return self._from_samples(samples.from_text(self._text().line_blocks(), problems))
        if pbs.is_pbsnodes(start):
            return self._checked(pbs.read_reports(self._text().line_blocks(), problems))
        if sinfo.starts_table(start.splitlines()) and not self._rows.time:
            return self._checked(sinfo.read_reports(self._text().line_blocks(), problems))
        if self._options.get("header_line") is None and (advice := unread.advice_for_table(start)):
            raise problems.error(advice)
        return self._from_table()

    def _from_samples(self, found: Iterator[samples.Sample | None]) -> Iterator[list[Report]]:
        return self._checked(
            exporters.read_reports(samples.in_rounds(found), self._rows.label, self.problems)
        )

    def _text(self) -> Text:
        return Text(self, self._options.get("encoding"))

    def _checked(self, batches: Iterator[list[Report]]) -> Iterator[list[Report]]:
        for reports in batches:
            try:
                checked = list(map(check, reports))
            except InputError as error:
                raise self.problems.error(str(error)) from None
            yield checked

    def _from_table(self) -> Iterator[list[Report]]:
        with Table(self, **self._options) as table:
            for batch in table:
                # JSON as it is: the empty value of a Kubernetes label is not a missing one.
                records = batch.data if isinstance(batch.data, list) else batch.records()
                reports = []
                try:
                    self._rows.look_at(records, batch.names)
                except InputError as error:
                    raise table.problems.error(str(error)) from None
                for record, line in zip(records, batch.lines, strict=True):
                    try:
                        reports.append(check(self._rows.to_report(record)))
                    except InputError as error:
                        yield reports  # What came before a bad row of a pipe cannot be read again.
                        reports = []
                        table.problems.reject(str(error), line)
                yield reports


def read_nodes(
    path: str | Path, *, id: str | None = None, time: str | None = None, **options: Any
) -> Iterator[Report]:
    """Read the reports in a file or a pipe, as they arrive.

    Parameters
    ----------
    path : str or path
        A file, or "-" for standard input. It may hold Kubernetes Nodes or watch events in JSON or YAML, the
        output of `scontrol show nodes`, `sinfo`, slurmrestd or `pbsnodes`, Prometheus's metrics, or a table
        with a row for each report.
    id : str or None
        The column of a table, or the label of a metric, that names the node; by default it is found.
    time : str or None
        The column that says when a report was made.
    **options
        format, encoding, delimiter, decimal, header_line, na and bad_rows, as on the command line.

    Yields
    ------
    Report
        A size in its features is rounded to two digits. The exact value is a tag such as `exact.memory_gib`.
    """
    with closing(Input(path, Rows(id, time), **options)) as source:
        for batch in source.batches():
            yield from batch
