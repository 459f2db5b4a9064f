"""Slurm's host ranges, such as gpu[01-04,07],login1."""

import math
import re
from itertools import product

from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError

MAX_HOSTS = 1_000_000

_HOST = re.compile(r"(?:[^,\[\]]|\[[^\[\]]*\])+")
_BRACKETS = re.compile(r"\[([^\]]*)\]")
_RANGE = re.compile(r"([0-9]{1,18})(?:-([0-9]{1,18}))?")


def expand(hosts: str) -> list[str]:
    """
    >>> expand("gpu[08-10,12],r[1-2]n[1-2]")
    ['gpu08', 'gpu09', 'gpu10', 'gpu12', 'r1n1', 'r1n2', 'r2n1', 'r2n2']
    """
    patterns = _HOST.findall(hosts)
    if ",".join(patterns) != hosts:
        raise InputError(f"{short(hosts)} is not a list of hosts.")
    names: list[str] = []
    for pattern in patterns:
        splits = _BRACKETS.split(pattern)
        ranges = [[_range(part, hosts) for part in piece.split(",")] for piece in splits[1::2]]
        if len(names) + math.prod(sum(len(span) for span, _ in each) for each in ranges) > MAX_HOSTS:
            raise InputError(f"{short(hosts)} stands for more than {MAX_HOSTS:,} hosts.")
        for numbers in product(*([f"{n:0{width}}" for span, width in each for n in span] for each in ranges)):
            splits[1::2] = numbers
            names.append("".join(splits))
    return names


def _range(text: str, hosts: str) -> tuple[range, int]:
    found = _RANGE.fullmatch(text)
    if not (found and (span := range(int(found[1]), int(found[2] or found[1]) + 1))):
        raise InputError(f"{short(text)} in {short(hosts)} is not a range of numbers.")
    return span, len(found[1])


def without_last(hosts: str) -> str:
    """What is certain of a list that was cut off.

    >>> without_last("a1,b[01-04,0"), without_last("a1,b[01-0"), without_last("a[1,2],b")
    ('a1,b[01-04]', 'a1', 'a[1,2]')
    """
    if hosts.endswith("]"):
        return hosts
    kept = hosts.rpartition(",")[0]
    return kept + "]" * (kept.count("[") > kept.count("]"))
