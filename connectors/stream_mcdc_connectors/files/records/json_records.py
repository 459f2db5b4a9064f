"""Read JSON Lines, a JSON array, or objects that follow one another, in batches."""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import msgspec

from stream_mcdc.encoding.nesting import flatten
from stream_mcdc.errors import InputError
from stream_mcdc.limits import MAX_RECORD_CHARS
from stream_mcdc_connectors.files.batch import Batch, to_columns
from stream_mcdc_connectors.files.cells import Cleaner, tidy
from stream_mcdc_connectors.files.decoding import count_lines
from stream_mcdc_connectors.files.problems import Problems, excerpt
from stream_mcdc_connectors.files.records.picking import DETECT, N_SAMPLED, Picker, detect
from stream_mcdc_connectors.files.text import TOO_LONG, Text

# A record's line, its text and its value.
Item = tuple[int, str, Any]

# Where a record of a message with several stood; written to the output, and never shown to a model.
LINE_FIELD, ITEM_FIELD = "_line", "_item"
COMMENT_STARTS = ("//", "#", "```")
_SPACE = " \t\r\n\ufeff\x1a\x1e"
_BETWEEN = re.compile(rf"(?:[{_SPACE},]+|(?://|#|```)[^\r\n]*[\r\n])*+")
_LINE_BREAK = re.compile(r"[\r\n]\s*")
# An error this near the end of the text may be a word or an escape that was cut in two.
_LONGEST_TOKEN = 12
_decode_fast = msgspec.json.Decoder().decode
_decode_prefix = json.JSONDecoder().raw_decode


def as_cell(value: Any) -> str:
    """A JSON value as the text of a cell."""
    if value is None:
        return ""
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    # Half of a surrogate pair has no UTF-8, so it keeps its JSON spelling.
    return text if text.isascii() else text.encode("utf-8", "backslashreplace").decode()


@dataclass(frozen=True)
class JsonRows:
    """The texts of JSON objects, so that the output keeps their numbers, order and nesting to the letter.

    `names` are the flattened names in the batch that they were read with.
    """

    texts: list[str]
    names: Collection[str] = ()

    def __getitem__(self, rows: slice) -> "JsonRows":
        return JsonRows(self.texts[rows], self.names)

    def followed_by(self, others: Sequence["JsonRows"]) -> "JsonRows":
        parts = self, *others
        names = dict.fromkeys(name for part in parts for name in part.names)
        return JsonRows([text for part in parts for text in part.texts], names)

    def cells(self) -> Mapping[str, list[str]]:
        records = [_tidy_names(flatten(_decode(text))) for text in self.texts]
        return {name: list(map(as_cell, column)) for name, column in to_columns(records).items()}

    def objects(self) -> list[str]:
        return self.texts


def _decode(text: str) -> Any:
    try:
        return _decode_fast(text)
    except (msgspec.DecodeError, UnicodeError):
        # Python writes NaN and Infinity, which only its own parser reads; its errors are also plainer.
        return json.loads(text)


def _invalid(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return "The JSON is nested too deeply"
    if isinstance(error, json.JSONDecodeError):
        return f"This is not valid JSON ({error.msg.removesuffix(' at').removesuffix(' starting')})"
    return "A number has too many digits"


def _tidy_names(record: dict[str, Any]) -> dict[str, Any]:
    tidied = {tidy(name): value for name, value in record.items()}
    if len(tidied) < len(record):
        raise InputError("Two field names differ only in spaces or in how an accent is stored.")
    return tidied


def split_json_lines(text: Text, problems: Problems) -> Iterator[Item | None]:
    """Each line's value, and None whenever the lines that have arrived are used up."""
    number = 0
    for lines in text.line_blocks():
        for line in lines:
            number += 1
            record = line.strip(_SPACE).removesuffix(",").rstrip(_SPACE)
            if not record or record.startswith(COMMENT_STARTS):
                continue
            try:
                value = _decode(record)
            except (ValueError, RecursionError) as error:
                problems.reject(_invalid(error), number)
            else:
                yield number, record, value
        yield None


def split_json_document(
    text: Text, problems: Problems, max_chars: int = MAX_RECORD_CHARS
) -> Iterator[Item | None]:
    """As `split_json_lines`, for the members of arrays and for objects that span lines."""
    buffer, line, in_array, final = "", 1, False, False
    while not final:
        piece = text.read(len(buffer))  # Doubling keeps the parsing of a long record linear.
        final = not piece
        buffer += piece or "\n"
        position = counted = 0
        while (position := _BETWEEN.match(buffer, position).end()) < len(buffer):  # type: ignore[union-attr]
            line, counted = line + count_lines(buffer[counted:position]), position
            if buffer[position] == ("]" if in_array else "["):
                in_array, position = not in_array, position + 1
                continue
            try:
                value, end = _decode_prefix(buffer, position)
            except (ValueError, RecursionError) as error:
                if not final and _is_cut_short(error, buffer, position):
                    break
                line += count_lines(buffer[position : getattr(error, "pos", position)].rstrip())
                raise problems.error(f"{_invalid(error)}.", line) from None
            if end == len(buffer) and not isinstance(value, dict):
                break
            yield line, _LINE_BREAK.sub(" ", buffer[position:end]), value
            position = end
        # Keep a last CR for the LF that may follow, so that the pair counts as one line.
        position -= position == len(buffer) and buffer.endswith("\r")
        line += count_lines(buffer[counted:position])
        buffer = buffer[position:]
        if len(buffer) > max_chars:
            raise problems.error(TOO_LONG.format(max_chars), line)
        yield None
    if in_array:
        raise problems.error("The JSON array is cut short: its closing ] is missing.", line - 1)


def _is_cut_short(error: Exception, buffer: str, start: int) -> bool:
    if not isinstance(error, json.JSONDecodeError):
        return False
    return (
        error.msg.startswith("Unterminated")
        or len(buffer) - error.pos <= _LONGEST_TOKEN
        or buffer.startswith(COMMENT_STARTS, start)
    )


class _Row(NamedTuple):
    """A record for the model, and what the output repeats for it: as text, and flattened."""

    record: dict[str, Any]
    line: int
    text: str
    written: dict[str, Any]


class JsonReader:
    """Gathers JSON values into batches of flat, clean records.

    `records` is the path to the records in each value. Without it, `picker` is chosen by the first values
    and by `named`, the fields that flags or a model refer to.
    """

    def __init__(
        self,
        items: Iterator[Item | None],
        cleaner: Cleaner,
        problems: Problems,
        *,
        records: str | None = None,
        named: Collection[str] = (),
    ) -> None:
        self._items = items
        self._cleaner = cleaner
        self._problems = problems
        self._named = named
        self.picker = None if records in (None, DETECT) else Picker(str(records))
        self._tidy_names: set[str] = set()

    def batches(self) -> Iterator[Batch]:
        rows: list[_Row] = []
        n_records, first = 0, {}
        try:
            for item in self._once_picker_is_chosen():
                if item is not None:
                    rows += self._rows(*item)
                elif rows:
                    n_records, first = n_records + len(rows), rows[0].record
                    yield self._batch(rows)
                    rows, self._tidy_names = [], set()
        except InputError:
            if rows:
                yield self._batch(rows)
            raise
        if n_records == 1:
            self._check_for_wrapper(first)

    def empty_batch(self) -> Batch:
        return Batch([], [], JsonRows([]))

    def _once_picker_is_chosen(self) -> Iterator[Item | None]:
        """The items. A pipe is not waited for: the choice rests on those that have arrived together."""
        sample: list[Item] = []
        try:
            for item in self._items if self.picker is None else ():
                sample += [item] if item else []
                if sample and (item is None or len(sample) == N_SAMPLED):
                    break
        except InputError:
            yield from self._choose_picker(sample)
            raise
        yield from self._choose_picker(sample)
        if 0 < len(sample) < N_SAMPLED:
            yield None
        yield from self._items

    def _choose_picker(self, sample: list[Item]) -> list[Item]:
        if sample:
            self.picker = detect((value for _, _, value in sample), self._named)
        return sample

    def _batch(self, rows: list[_Row]) -> Batch:
        records, lines, texts, written = map(list, zip(*rows, strict=True))
        return Batch(
            self._cleaner.cleaned_records(records),
            lines,
            JsonRows(texts, dict.fromkeys(chain.from_iterable(written))),
        )

    def _rows(self, line: int, text: str, value: Any) -> list[_Row]:
        """An envelope with one record is written back whole; records from a list go one a row."""
        assert self.picker is not None
        try:
            if isinstance(value, dict) and self.picker.keeps_objects_whole:
                record = self._tidied(flatten(value) if text.find("{", 1) > 0 else value)
                return [_Row(record, line, text, record)]
            picked = self.picker(value)
            records = [self._tidied(flatten(record)) for record in picked.records]
            if not picked.in_list:
                return [_Row(records[0], line, text, self._tidied(flatten(value)))]
            rows = []
            for item, (nested, record) in enumerate(zip(picked.records, records, strict=True)):
                place = {LINE_FIELD: line, ITEM_FIELD: item}
                rows.append(_Row(record, line, as_cell(nested | place), record | place))
            return rows
        except InputError as error:
            self._problems.reject(str(error), line)
            return []

    def _tidied(self, record: dict[str, Any]) -> dict[str, Any]:
        if not self._tidy_names.issuperset(record):
            record = _tidy_names(record)
            self._tidy_names.update(record)
        return record

    def _check_for_wrapper(self, only: dict[str, Any]) -> None:
        for name, value in only.items():
            if isinstance(value, list) and value and isinstance(value[0], dict):
                self._problems.warn(
                    f"The input is a single object, read as one record. If the records are the list "
                    f"under {excerpt(name)}, name it with --records."
                )
                return
