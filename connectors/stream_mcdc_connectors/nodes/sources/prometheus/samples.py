"""Samples from an exporter's text and from the JSON of Prometheus's query API, in rounds."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.problems import Problems

_NAME = r"[A-Za-z_:][A-Za-z0-9_:]*"
_PAIR = re.compile(r'\s*([A-Za-z_][A-Za-z0-9_]*)\s*=\s*"((?:[^"\\]|\\.)*)"\s*(?:,|(?=\}))')
_LINE = re.compile(
    rf"\s*(?P<name>{_NAME})(?:\s*(?P<labels>\{{(?:{_PAIR.pattern})*\s*\}})\s*|\s+)"
    r"(?P<value>\S+)(?:\s+[-+.0-9eE]+)?(?:\s+#.*)?\s*"  # then perhaps a time and an exemplar
)
_ESCAPE = re.compile(r"\\(.)")
_TEXT = re.compile(
    rf'(?:(?:#.*|\s*)\n)*?(?:# (?:HELP|TYPE) {_NAME} |{_NAME}\{{\s*\w+="|(?:node|go|DCGM)_\w+ +[-+0-9N])'
)
_JSON = re.compile(
    r'[\s\[]*\{\s*(?:"metric"\s*:\s*\{|[^\[]*?"(?:resultType|errorType)"\s*:|"data".*"resultType")'
)


class Sample(NamedTuple):
    metric: str
    labels: dict[str, str]
    value: float


def is_text(start: str) -> bool:
    return bool(_TEXT.match(start))


def is_json(start: str) -> bool:
    return bool(_JSON.match(start))


def in_rounds(samples: Iterable[Sample | None]) -> Iterator[list[Sample]]:
    """A round ends where a series comes again, or at a None."""
    round_: dict[Any, Sample] = {}
    for sample in samples:
        series = sample and (sample.metric, *sample.labels.items())
        if round_ and (sample is None or series in round_):
            yield list(round_.values())
            round_ = {}
        if sample and math.isfinite(sample.value):
            round_[series] = sample
    if round_:
        yield list(round_.values())


def from_text(blocks: Iterable[list[str]], problems: Problems) -> Iterator[Sample | None]:
    """The samples of one or more scrapes, with None between two scrapes."""
    described: set[tuple[str, ...]] = set()
    for number, line in enumerate((line for block in blocks for line in block), 1):
        if line.lstrip().startswith("#"):
            words = tuple(line.split()[1:3])
            if words in described or words == ("EOF",):
                described.clear()
                yield None
            if words[:1] in (("HELP",), ("TYPE",)):
                described.add(words)
        elif line.strip():
            try:
                yield _parse_line(line)
            except ValueError:
                problems.reject(
                    f"This is not a sample as an exporter writes it: {short(line.strip())}", number
                )


def _parse_line(line: str) -> Sample:
    if not (found := _LINE.fullmatch(line)):
        raise ValueError(line)
    labels = {
        key: _ESCAPE.sub(lambda escape: "\n" if escape[1] == "n" else escape[1], value)
        for key, value in _PAIR.findall(found["labels"] or "")
    }
    return Sample(found["name"], labels, float(found["value"]))


def from_json(documents: Iterable[tuple[int, Any] | None], problems: Problems) -> Iterator[Sample]:
    """The samples of answers to instant and range queries. Those of a range come in the order of time."""
    for line, document in filter(None, documents):
        try:
            timed = sorted(_timed_samples(document), key=lambda each: each[0])
        except InputError as error:
            raise problems.error(str(error), line) from None
        except (AttributeError, KeyError, TypeError, ValueError):
            message = "This is not Prometheus's answer to a query for series, such as DCGM_FI_DEV_SM_CLOCK."
            raise problems.error(message, line) from None
        yield from (sample for _, sample in timed)


def _timed_samples(document: Any) -> Iterator[tuple[float, Sample]]:
    if document.get("status") == "error":
        raise InputError(f"Prometheus answered with an error: {short(document.get('error'))}.")
    for series in [document] if "metric" in document else document.get("data", document)["result"]:
        labels = {key: str(value) for key, value in series["metric"].items()}
        metric = labels.pop("__name__", "value")  # Aggregation and arithmetic drop the name.
        for time, value in [series["value"]] if "value" in series else series.get("values", ()):
            yield float(time), Sample(metric, labels, float(value))
