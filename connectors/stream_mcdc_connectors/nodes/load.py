"""What each reading says: how busy a node is, what its jobs use, or how well it works."""

import functools
from collections.abc import Collection, Sequence
from enum import Enum, auto

from stream_mcdc_connectors.nodes.reports import Record, as_number
from stream_mcdc_connectors.nodes.vocabulary import words_of


class Kind(Enum):
    LOAD = auto()  # how busy the GPUs or CPUs are
    USAGE = auto()  # what jobs take, such as memory; it says nothing of health
    SPEED = auto()  # bad if low
    STRAIN = auto()  # bad if high, such as a temperature or a latency
    ERRORS = auto()  # bad if high, at any load
    OTHER = auto()


_BUSY = frozenset({"load", "loadavg", "util", "utilization", "utilisation", "usage", "busy"})
_PERCENT = frozenset({"pct", "percent", "percentage"})
_PROCESSORS = frozenset({"gpu", "gpus", "cpu", "cpus", "sm"})
_RESOURCES = frozenset(
    ["mem", "memory", "ram", "vram", "fb", "swap", "disk", "fs", "io", "net", "network", "enc", "dec"]
)
# The first kind that has a word of the name counts.
_WORDS = {
    Kind.ERRORS: "error errors xid",
    Kind.STRAIN: "temp temperature celsius latency throttle throttled",
    Kind.SPEED: "clock mhz ghz hertz freq frequency speed perf benchmark score gflops tflops iops throughput "
    "bandwidth",
    Kind.OTHER: "power watts draw",
    Kind.USAGE: "used free avail available idle alloc allocated jobs",
}


def _words(name: str) -> set[str]:
    return {word.rstrip("0123456789") for word in words_of(name)}


@functools.lru_cache(4096)
def kind_of(name: str) -> Kind:
    """
    >>> [kind_of(name).name for name in ("gpu_util", "load5", "mem_util", "sm_clock", "power_usage", "x")]
    ['LOAD', 'LOAD', 'USAGE', 'SPEED', 'OTHER', 'OTHER']
    """
    words = _words(name)
    if "fan" in words:
        return Kind.OTHER
    for kind, telling in _WORDS.items():
        if not words.isdisjoint(telling.split()):
            return kind
    if words & _RESOURCES:
        return Kind.USAGE
    return (
        Kind.LOAD
        if words & _BUSY or (words & _PROCESSORS and words <= _PROCESSORS | _PERCENT)
        else Kind.OTHER
    )


def load_field(fields: Collection[str], reading: str = "") -> str | None:
    """The load that a reading depends on: that of the part which it names, or else that of the GPUs.

    >>> [load_field(["cpu_load", "gpu_util"], reading) for reading in ("cpu_temp", "clock")]
    ['cpu_load', 'gpu_util']
    """
    wants_gpu = "cpu" not in _words(reading)
    loads = [name for name in fields if kind_of(name) is Kind.LOAD]
    if "gpu" in _words(reading):  # The CPUs of a node can be busy while its GPUs idle.
        loads = [name for name in loads if "cpu" not in _words(name)]
    return min(loads, key=lambda name: (("gpu" in _words(name)) != wants_gpu, name), default=None)


def full_load(name: str, twins: Sequence[Record]) -> float:
    """The value of a load at which a node is fully busy. It may be a share, a percentage or a load average.

    >>> [full_load("load", [{"load": value, "cpus": 64}]) for value in (0.9, 12.5, 90)]
    [1.0, 64.0, 90.0]
    """
    values = [number for record in twins if (number := as_number(record.get(name))) is not None]
    most, words = max(values, default=0), _words(name)
    if words & _PERCENT:
        return max(most, 100.0)
    if most <= 1 and any(value % 1 for value in values):
        return 1.0
    is_average = bool(words & {"load", "loadavg"}) and "gpu" not in words
    return max(most, (is_average and as_number(twins[0].get("cpus"))) or 100.0)
