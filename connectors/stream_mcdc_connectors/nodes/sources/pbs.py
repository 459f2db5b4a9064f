"""The text of `pbsnodes -a`, as OpenPBS, PBS Professional and Torque print it: a paragraph for each node."""

import re
from collections.abc import Iterable, Iterator

from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.problems import Problems
from stream_mcdc_connectors.nodes.reports import (
    FREE,
    SOURCE,
    Record,
    Report,
    as_number,
    int_if_whole,
    scheduler_report,
)
from stream_mcdc_connectors.nodes.vocabulary import GIB_PER_UNIT, Meaning, meaning_of

_START = re.compile(
    r"(?:\$ .*\n)?\s*\S+[ \t\r]*\n[ \t]+(?:Mom|state|ntype|np|Port|Host|pcpus|resources_\S+) = "
)
_SIZE = re.compile(r"([0-9]{1,20})([kmgt]?b)?", re.IGNORECASE)
_AVAILABLE, _ASSIGNED = "resources_available.", "resources_assigned."
_STANDARD_RESOURCES = ("arch", "host", "vnode", "mem", "vmem", "hpmem", "ncpus", "ngpus")
# What a site's own resources mean, where they are hardware.
_FIELDS = {Meaning.GPU_MODEL: "gpu_model", Meaning.PROCESSOR: "cpu_model"}


def is_pbsnodes(start: str) -> bool:
    return bool(_START.match(start))


def read_reports(blocks: Iterable[list[str]], problems: Problems) -> Iterator[list[Report]]:
    """The nodes that each block of lines completes."""
    name, first, number, fields = "", 0, 0, dict[str, str]()
    for block in (each for part in (blocks, [[""]]) for each in part):
        reports = []
        for line in block:
            number += 1
            key, equals, value = line.strip().partition(" = ")
            if equals:
                fields[key] = value
            elif not (line[:1].isspace() and line.strip()):  # An indented line continues a long value.
                try:
                    reports += [_report(name, fields)] if name else []
                except InputError as error:
                    problems.reject(f"Node {short(name)}: {error}", first)
                name, first, fields = "" if line.startswith("$ ") else line.strip(), number, {}
        yield reports


def _gib(text: str | None) -> float | None:
    if text is None:
        return None
    if not (found := _SIZE.fullmatch(text)):
        raise InputError(f"{short(text)} is not a size, such as 16000000kb.")
    return int(found[1]) * GIB_PER_UNIT[(found[2] or "b").lower()]


def _count(*texts: str | None) -> float | None:
    return next((int_if_whole(number) for number in map(as_number, texts) if number is not None), None)


def _report(name: str, fields: dict[str, str]) -> Report:
    # Torque has most facts in one attribute, which it leaves out while the node is down.
    status = dict(entry.partition("=")[::2] for entry in fields.get("status", "").split(","))
    own = {key.removeprefix(_AVAILABLE): value for key, value in fields.items() if key.startswith(_AVAILABLE)}
    cpus = _count(own.get("ncpus"), fields.get("np"), fields.get("pcpus"))
    if cpus is None and "state" not in fields:
        raise InputError("It is cut short: it has no state and no number of CPUs.")
    gpus, memory = (
        _count(own.get("ngpus"), fields.get("gpus")) or 0,
        _gib(own.get("mem", status.get("physmem"))),
    )
    features: Record = {"cpus": cpus, "gpu_count": gpus}
    if "properties" in fields:
        features["features"] = tuple(sorted(fields["properties"].split(",")))
    tags: Record = {key: value for key, value in own.items() if key not in _STANDARD_RESOURCES}
    for key in list(tags):
        if field := _FIELDS.get(meaning_of(key)):
            features[field] = tags.pop(key)

    # Torque lists the cores of each job, as in 0-3,8/17.server.
    spans = re.findall(r"(?:^|,)\s*([0-9]+)(?:-([0-9]+))?(?=[0-9,-]*/)", fields.get("jobs", ""))
    in_jobs = sum(int(last or start) - int(start) + 1 for start, last in spans)
    free = {
        "cpus": cpus and cpus - (_count(fields.get(f"{_ASSIGNED}ncpus")) or in_jobs),
        "gpu_count": gpus - (_count(fields.get(f"{_ASSIGNED}ngpus")) or 0),
        "memory_gib": memory and memory - (_gib(fields.get(f"{_ASSIGNED}mem")) or 0),
    }
    states = tuple(filter(None, fields.get("state", "").split(",")))
    obstacles = [state for state in states if state != "free"]
    parts = (("cpus", "cpu", cpus), ("gpu_count", "gpu", gpus), ("memory_gib", "memory", memory))
    obstacles += [f"no-free-{part}" for field, part, total in parts if total and (free[field] or 0) <= 0]
    kernel = status.get("uname", "").split()[2:3]
    tags |= {FREE[field]: amount and max(amount, 0) for field, amount in free.items()}
    tags |= {"state": states, "queue": fields.get("queue"), "kernel_version": "".join(kernel)}
    tags |= {"pbs_version": fields.get("pbs_version") or status.get("version"), SOURCE: "pbsnodes"}
    return scheduler_report(name, features, {"memory_gib": memory}, tags, obstacles)
