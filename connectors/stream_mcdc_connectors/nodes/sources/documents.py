"""JSON and YAML from Kubernetes or Slurm: lists of nodes, single ones and watch events, one after another."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.problems import Problems
from stream_mcdc_connectors.files.records.json_records import split_json_document
from stream_mcdc_connectors.files.text import Text
from stream_mcdc_connectors.nodes.fields import check
from stream_mcdc_connectors.nodes.reports import Report
from stream_mcdc_connectors.nodes.sources.kubernetes import node as kubernetes
from stream_mcdc_connectors.nodes.sources.slurm import slurm_json

# A document's first line and its value, or None when all that has arrived is used up.
Document = tuple[int, Any] | None

# The largest cluster that Kubernetes supports has 5,000 nodes, which print as some 200 million characters.
_MAX_CHARS = 1 << 30

_JSON_START = re.compile(r"[\s\[]*\{\s*")
_FIRST_KEY = re.compile(
    r'"kind"\s*:\s*"(?:\w*(?:Node|List)|Status)"|"(?:apiVersion|items)"\s*:|"(?:nodes|sinfo)"\s*:\s*\['
    r'|"meta"\s*:\s*\{\s*"(?:plugin|[sS]lurm)"|"type"\s*:\s*"(?:ADDED|MODIFIED|DELETED|BOOKMARK|ERROR)"\s*,\s*"object"'
)
_ANY_KEY = re.compile(
    r'"kind"\s*:\s*"Node(?:List)?"|"items"\s*:\s*\[\s*\{\s*"(?:metadata|apiVersion|kind|spec|status)"'
    r'|"capacity"\s*:\s*\{[^{}]*"pods"|"nodes"\s*:\s*\[\s*\{.*"real_memory"|"burstbuffer_network_address"',
    re.DOTALL,
)
_YAML = re.compile(
    r"(?:(?:#.*|---.*|[ \t\r]*)\n)*"
    r"(?:%YAML|(?:- )?(?:apiVersion|kind|items|metadata|object|nodes|sinfo|meta):\s|type: [A-Z]+\s+object:)"
)


def is_json(start: str) -> bool:
    """Whether a text that begins so is a scheduler's JSON, and not a table of reports in JSON."""
    opened = _JSON_START.match(start)
    return bool(opened and (_FIRST_KEY.match(start, opened.end()) or _ANY_KEY.search(start)))


def is_yaml(start: str) -> bool:
    return bool(_YAML.match(start))


def split_json(text: Text, problems: Problems) -> Iterator[Document]:
    for item in split_json_document(text, problems, _MAX_CHARS):
        yield item and (item[0], item[2])


def split_yaml(text: Text, problems: Problems) -> Iterator[Document]:
    lines: list[str] = []
    first, has_content = 1, False
    for block in text.line_blocks():
        for line in block:
            if line.startswith(("---", "%YAML")) and has_content:
                yield from _parse_yaml(lines, first, problems)
                lines, first, has_content = [], first + len(lines), False
            has_content = has_content or not (line.startswith(("%", "#")) or line.isspace())
            lines.append(line)
        yield None
    yield from _parse_yaml(lines, first, problems)
    yield None


def _parse_yaml(lines: list[str], first: int, problems: Problems) -> Iterator[Document]:
    import yaml

    try:
        value = yaml.load("".join(lines), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        message = f"This is not valid YAML ({problem or str(error).splitlines()[0]})."
        raise problems.error(message, first + (mark.line if mark else 0)) from None
    for each in value if isinstance(value, list) else [] if value is None else [value]:
        yield first, each


def read_reports(documents: Iterable[Document], problems: Problems) -> Iterator[list[Report]]:
    reports: list[Report] = []
    for document in documents:
        if document is None:
            yield reports
            reports = []
            continue
        line, value = document
        try:
            nodes = _nodes(value)
        except InputError as error:
            yield reports  # What came before on a pipe cannot be read again.
            raise problems.error(str(error), line) from None
        for read in nodes:
            try:
                reports.append(check(read()))
            except InputError as error:
                problems.reject(str(error), line)


def _nodes(value: Any) -> list[Callable[[], Report]]:
    """A function for each node that reads it, so that a bad one can be skipped alone."""
    if not isinstance(value, dict):
        return [partial(kubernetes.to_report, value)]
    if (event := value.get("type")) in kubernetes.EVENTS and "object" in value:
        if event == "ERROR":
            return _nodes(value["object"])
        return [] if event == "BOOKMARK" else [partial(kubernetes.to_report, value["object"], event)]
    if value.get("kind") == "Status":
        raise InputError(f"Kubernetes answered with an error: {short(value.get('message'))}.")
    if "items" in value and isinstance(items := value["items"] or [], list):
        return [partial(kubernetes.to_report, node) for node in items]
    slurm_json.check_for_errors(value)
    if isinstance(rows := value.get("sinfo"), list):
        return [partial(slurm_json.to_report, node, "sinfo") for node in slurm_json.nodes_of_summary(rows)]
    if isinstance(nodes := value.get("nodes"), list):
        return [partial(slurm_json.to_report, node) for node in nodes]
    return [partial(slurm_json.to_report if "real_memory" in value else kubernetes.to_report, value)]
