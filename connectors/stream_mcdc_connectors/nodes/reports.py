"""What a node says of itself at one moment, and the values in it."""

import math
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from stream_mcdc.encoding import quantities
from stream_mcdc.encoding.values import is_quantity, key_of, short
from stream_mcdc.errors import InputError

# What our own labels and Slurm features begin with. They are never clustered, or groups would feed on them.
PREFIX = "mcdc"
GIB = 2**30

# Tags by which the readers tell a fleet what a report has no attribute for.
SOURCE = f"{PREFIX}.source"  # "kubernetes", "scontrol", "sinfo", "pbsnodes" or PROMETHEUS
PROMETHEUS = "prometheus"
ADDRESSES = "addresses"  # the other names and the addresses by which an exporter may know the node
DEVICE = "device."  # before the name of a reading: which of the node's devices it is from
INSTALLED_GPUS = "installed_gpus"  # how many cards a node should have, if it offers fewer
DELETED = f"{PREFIX}.deleted"
OBSTACLES = "unavailable"  # the states, conditions and taints that keep a job off the node
# What an exporter counts of a node's parts. A node that has less than its twins lacks one.
PART_COUNTS = frozenset(
    {"seen_gpus", "seen_memory_gib", "pcie_lanes", "ib_links", "ib_gbps", "ethernet_gbps"}
)
EXACT = "exact."  # before the name of a size, whose feature is rounded
FREE = {"cpus": "free_cpus", "memory_gib": "free_memory_gib", "gpu_count": "free_gpus"}

# The facts that Kubernetes knows only from labels, which add-ons set some time after a node has joined.
DISCOVERED = frozenset(
    {"gpu_model", "gpu_vendor", "gpu_family", "gpu_memory_gib", "cpu_model", "cpu_vendor", "smt"}
    | {"cpu_flags", "memory_flags", "network_flags", "pci_devices", "storage_flags"}
)

# As seconds this is the year 5138, so a larger number counts in thousandths, millionths or billionths.
_MOST_SECONDS = 1e11

Record = dict[str, Any]


class Report(NamedTuple):
    """One node at one moment.

    Attributes
    ----------
    node : str
        The node's name.
    features : mapping
        Its hardware, which it is grouped by, and its readings.
    time : float or None
        Seconds since 1970. None is the moment of arrival.
    available : bool
        Whether it may be selected. A node that is down or drained is still grouped.
    tags : mapping
        More fields to select by, which do not affect its group.

    Examples
    --------
    >>> Report("gpu07", {"gpu_model": "A100", "gpu_count": 8}, tags={"rack": "r3"}).available
    True
    """

    node: str
    features: Mapping[str, Any]
    time: float | None = None
    available: bool = True
    tags: Mapping[str, Any] = MappingProxyType({})


def is_ours(feature: str) -> bool:
    return feature.startswith(f"{PREFIX}-")


def is_from_scheduler(tags: Mapping[str, Any]) -> bool:
    return tags.get(SOURCE) not in (None, PROMETHEUS)


def as_number(value: Any) -> float | None:
    """The finite number that a value is or spells."""
    try:
        number = float(value) if type(value) is float or is_quantity(value) else math.nan
    except (OverflowError, ValueError):
        return None
    return number if math.isfinite(number) else None


def as_text(value: Any) -> str:
    """A value as people would type it."""
    if isinstance(value, tuple):
        return ",".join(map(as_text, value))
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def comparable(value: Any, ignore_case: bool = True) -> Any:
    """One key for all the spellings that the models take for one value."""
    return key_of(value, ignore_case)


def int_if_whole(number: float) -> int | float:
    return int(number) if float(number).is_integer() else number


def rounded(size: float, digits: int = 2) -> int | float:
    """
    >>> rounded(251.6), rounded(3.84)
    (250, 3.8)
    """
    return int_if_whole(float(f"{size:.{digits}g}"))


def exact(name: str, value: Any, tags: Mapping[str, Any]) -> Any:
    """A feature's value before a reader rounded it."""
    size = tags.get(EXACT + name)
    return size if isinstance(size, int | float) and rounded(size) == value else value


def scheduler_report(
    node: str, features: Record, sizes_gib: Record, tags: Record, obstacles: Iterable[str]
) -> Report:
    """A scheduler's node. Each size is a feature of two digits, and an exact tag."""
    sizes = {name: size for name, size in sizes_gib.items() if size is not None}
    reasons = tuple(dict.fromkeys(obstacles))
    return Report(
        node,
        features | {name: rounded(size) for name, size in sizes.items()},
        available=not reasons,
        tags=tags | {EXACT + name: size for name, size in sizes.items()} | {OBSTACLES: reasons},
    )


def as_seconds(value: Any) -> float:
    """A time given as a number or in ISO 8601.

    >>> as_seconds("171"), as_seconds(1_700_000_000_500), as_seconds("1970-01-01T00:01:00Z")
    (171.0, 1700000000.5, 60.0)
    """
    if math.isnan(seconds := quantities.as_seconds(value)):
        raise InputError(f"The time {short(value)} is neither seconds nor an ISO 8601 date.")
    return seconds
