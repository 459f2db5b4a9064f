"""Read a plain log in batches: one record a line, except that a stack trace stays with the line before it."""

import json
import re
from collections.abc import Iterator

from stream_mcdc.encoding.wording import has_sentences, have_variable_parts
from stream_mcdc_connectors.files.batch import Batch
from stream_mcdc_connectors.files.cells import Cleaner
from stream_mcdc_connectors.files.grids.layout import DELIMITERS
from stream_mcdc_connectors.files.records.json_records import JsonRows
from stream_mcdc_connectors.files.records.log_lines import FIELDS, LEVEL, MESSAGE, TIME, parse_line
from stream_mcdc_connectors.files.text import Text

_MAX_ENTRY_LINES = 1000
_SAMPLED_LINES = 50
_STAMP = re.compile(r"""[^,;\t"]{0,80}\d\d:\d\d:\d\d(?:[.,]\d+)?[^\s,;|]{0,7} """)
_CLOCK = re.compile(r"\d\d:\d\d:\d\d")
_FRAME = re.compile(r"""\s+(?:at |File "|from \S+:\d|\.\.\. \d|/\S+\.go:\d)""")
_TRACE_GOES_ON = re.compile(
    r"Caused by: |During handling of the above|The above exception was|goroutine \d+ \["
)
_TRACE_BEGINS = re.compile(r"Traceback \(most recent|(?:[\w$]+\.)*[\w$]*(?:Error|Exception|Throwable)(?::|$)")
_GO_CALL = re.compile(r"(?:created by \S+.*|[\w./*()\[\]-]+\(.*\))$")
_as_json = json.JSONEncoder(ensure_ascii=False).encode


def is_log(text: Text, named_log: bool) -> bool:
    """Whether a text is a log, and not a table. `named_log` is for a name in .log.

    On a live pipe, a first line that may be a header waits for the next.
    """
    return _is_log(text.sample(lambda lines: len(lines) > 1 or _is_log(lines, False)), named_log)


def _is_log(lines: list[str], named_log: bool) -> bool:
    lines = [line for line in lines[:_SAMPLED_LINES] if line.strip() and not line[0].isspace()]
    if not lines:
        return named_log
    if named_log:
        widths = ({line.count(each) for line in lines if '"' not in line} for each in DELIMITERS)
        is_table = len(lines) > 1 and any(len(each) == 1 and each != {0} for each in widths)
        return not is_table or bool(_CLOCK.search(lines[0])) or _is_stamped(lines[0])
    if _has_time_and_level(lines[0]):
        return True
    is_banner = " " in lines[0].strip() and not any(each in lines[0] for each in DELIMITERS)
    if is_banner and 2 * sum(map(_has_time_and_level, lines)) >= len(lines):
        return True
    return (_is_stamped(lines[0]) and 3 * sum(map(_is_stamped, lines)) >= len(lines)) or _are_messages(lines)


def _has_time_and_level(line: str) -> bool:
    record = parse_line(line)
    return record[TIME] is not None and LEVEL in record


def _are_messages(lines: list[str]) -> bool:
    """Whether they are sentences from the first on, most with a number or the like, and have no delimiter.

    Below a title or a question that heads one column come names, numbers or prose.
    """
    return (
        len(lines) > 1
        and all(2 * sum(each in line for line in lines) < len(lines) for each in DELIMITERS)
        and all(has_sentences(part, any_case=False) for part in (lines[:1], lines[1:]))
        and have_variable_parts(lines)
    )


def _is_stamped(line: str) -> bool:
    """Whether it begins with a time or a level, which is followed by a space and not by a delimiter."""
    if _STAMP.match(line):
        return True
    record = parse_line(line)
    has_head = (LEVEL in record or record[TIME]) and record[MESSAGE]
    return bool(has_head) and not any(each in line.partition(" ")[0] for each in DELIMITERS)


class _Entry:
    """A line, and those that continue it."""

    def __init__(self, number: int, line: str, record: dict[str, str | None]) -> None:
        self.number, self.record = number, record
        self._rest: list[str] = []
        self._last = line

    def takes(self, line: str) -> bool:
        """Add a line without a time of its own, if it is indented or part of a stack trace."""
        has_head = self.record[TIME] is not None or LEVEL in self.record
        ends_python_trace = self._last[0].isspace() and any('File "' in each for each in self._rest[-3:])
        goes_on = (
            (line[0].isspace() and (not self._last[0].isspace() or self._rest or _FRAME.match(line)))
            or ends_python_trace
            or _TRACE_GOES_ON.match(line)
            or (
                _TRACE_BEGINS.match(line)
                and ((has_head and not self._rest) or _TRACE_GOES_ON.match(self._last))
            )
            or (self._rest and _GO_CALL.match(line[:500]))
        )
        if not goes_on or len(self._rest) >= _MAX_ENTRY_LINES:
            return False
        self._rest.append(line)
        self._last = line
        return True

    def finished(self) -> dict[str, str | None]:
        if self._rest:
            self.record[MESSAGE] = "\n".join([self.record[MESSAGE] or "", *self._rest])
        return self.record


class LogReader:
    """Gathers a log's lines into batches of records."""

    def __init__(self, text: Text, cleaner: Cleaner) -> None:
        self._text, self._cleaner = text, cleaner

    def batches(self) -> Iterator[Batch]:
        entries: list[_Entry] = []
        number = 0
        for lines in self._text.line_blocks():
            for written in lines:
                number += 1
                if line := written.rstrip():
                    record = parse_line(line)
                    if record[TIME] or not (entries and entries[-1].takes(line)):
                        entries.append(_Entry(number, line, record))
            # The last entry may yet get a stack trace, unless a pipe has fallen silent.
            n_done = len(entries) - (not self._text.is_idle())
            if n_done > 0:
                yield self._batch(entries[:n_done])
                del entries[:n_done]
        if entries:
            yield self._batch(entries)

    def empty_batch(self) -> Batch:
        return Batch({name: [] for name in FIELDS}, [], JsonRows([], FIELDS))

    def _batch(self, entries: list[_Entry]) -> Batch:
        records = [entry.finished() for entry in entries]
        originals = JsonRows(list(map(_as_json, records)), FIELDS)
        return Batch(self._cleaner.cleaned_records(records), [entry.number for entry in entries], originals)
