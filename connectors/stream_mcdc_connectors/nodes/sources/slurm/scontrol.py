"""The text of `scontrol show nodes`: a paragraph a node or, with --oneliner, a line."""

import re
from collections.abc import Iterable, Iterator

from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.problems import Problems
from stream_mcdc_connectors.nodes.reports import Report
from stream_mcdc_connectors.nodes.sources.slurm import node as slurm

START = "NodeName="

_KEY = re.compile(r"(?<!\S)([A-Z][A-Za-z_]*)=")
# These hold whatever an administrator typed, and only the cloud's instance comes after them.
_FREE_TEXT = re.compile(r"\s(?:Reason|Comment|Extra)=")
_INSTANCE = re.compile(r"\sInstanceId=\S* InstanceType=(\S+)")
_NEEDED = ("NodeName", "CPUTot", "RealMemory", "State")


def read_reports(blocks: Iterable[list[str]], problems: Problems) -> Iterator[list[Report]]:
    """The nodes that each block of lines completes."""
    paragraph: list[str] = []
    number = first = 0
    for block in _ended(blocks):
        done: list[tuple[int, str]] = []
        for line in block:
            number += 1
            starts = line.lstrip().startswith(START)
            if paragraph and (starts or not line.strip()):
                done.append((first, "".join(paragraph)))
                paragraph = []
            if starts and " State=" in line:
                done.append((number, line))
            elif starts:
                first, paragraph = number, [line]
            elif paragraph:
                paragraph.append(line)
            elif line.strip():
                problems.warn(f"This belongs to no node, and is skipped: {short(line.strip())}.", number)
        reports = []
        for line_number, text in done:
            try:
                reports.append(to_report(text))
            except InputError as error:
                problems.reject(str(error), line_number)
        yield reports


def _ended(blocks: Iterable[list[str]]) -> Iterator[list[str]]:
    yield from blocks
    yield [""]


def to_report(text: str) -> Report:
    _, *parts = _KEY.split(_FREE_TEXT.split(text, 1)[0])
    fields = slurm.set_fields(zip(parts[::2], parts[1::2], strict=True))
    if missing := [key for key in _NEEDED if key not in fields]:
        raise InputError(f"The node is cut short: it has no {' or '.join(missing)}.")
    if instance := _INSTANCE.search(text):
        fields |= slurm.set_fields([("InstanceType", instance[1])])
    # Before Slurm 16.05 there was one list.
    lists = {key: fields.get("Features", "") for key in (slurm.AVAILABLE, slurm.ACTIVE)}
    return slurm.to_report(lists | {"Gres": ""} | fields, "scontrol")
