"""A Slurm node as a report. Each of Slurm's formats is first put in the keys that scontrol prints."""

import re
from collections.abc import Iterable, Iterator, Mapping

from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.nodes.reports import (
    FREE,
    SOURCE,
    Record,
    Report,
    int_if_whole,
    is_ours,
    scheduler_report,
)
from stream_mcdc_connectors.nodes.sources import slices

AVAILABLE, ACTIVE = "AvailableFeatures", "ActiveFeatures"

Fields = dict[str, str]

_UNSET = ("", "(null)", "N/A", "n/a", "None")
_SOCKETS = re.compile(r"\([^()]*(?:\)|$)")
_COUNT = re.compile(r"([0-9]{1,20})([KMGTP]?)", re.IGNORECASE)
_COUNTS = {
    "cpus": "CPUTot",
    "sockets": "Sockets",
    "cores_per_socket": "CoresPerSocket",
    "threads_per_core": "ThreadsPerCore",
}
_UNCONFIGURED_MEMORY = 1  # Slurm's default for RealMemory
_ALLOCATED_GPUS = re.compile(r"(?:^|,)gres/gpu=([0-9]{1,9})")

# Any other state or flag keeps a job off, so one that a later Slurm adds is on the safe side.
# A node that is powered down to save energy is woken for a job.
_USABLE = frozenset(
    {"IDLE", "MIXED", "CLOUD", "DYNAMIC", "DYNAMIC_NORM", "DYNAMIC_FUTURE", "POWER", "POWER_DOWN"}
    | {"POWERED_DOWN", "POWER_UP", "POWERING_UP", "RESUME", "UNDRAIN", "REBOOT_CANCELED"}
)
_SUFFIXES = {
    "*": "NOT_RESPONDING",
    "~": "POWERED_DOWN",
    "#": "POWERING_UP",
    "!": "POWER_DOWN",
    "%": "POWERING_DOWN",
    "$": "MAINTENANCE",
    "@": "REBOOT_REQUESTED",
    "^": "REBOOT_ISSUED",
    "-": "PLANNED",
}
_SHORT_STATES = {
    "MIX": "MIXED",
    "ALLOC": "ALLOCATED",
    "COMP": "COMPLETING",
    "RESV": "RESERVED",
    "MAINT": "MAINTENANCE",
    "PLND": "PLANNED",
    "POW_UP": "POWERING_UP",
    **dict.fromkeys(("DRNG", "DRAINED", "DRAINING"), "DRAIN"),
}


def set_fields(pairs: Iterable[tuple[str, str]]) -> Fields:
    """Without those that Slurm prints as unset."""
    return {key: text for key, value in pairs if (text := value.strip()) not in _UNSET}


def to_report(fields: Mapping[str, str], source: str) -> Report:
    """A node's configuration as features, and its state as tags. What is not in `fields` is unknown."""
    numbers = (*_COUNTS.values(), "RealMemory", "TmpDisk", "CPUEfctv", "CPUAlloc", "AllocMem", "MemSpecLimit")
    counts = {key: _count(key, fields[key]) for key in numbers if key in fields}
    if counts.get("RealMemory", 0) <= _UNCONFIGURED_MEMORY:
        counts.pop("RealMemory", None)
    lists = {key: _listed(fields[key]) for key in (AVAILABLE, ACTIVE, "Partitions") if key in fields}

    features: Record = {"arch": fields.get("Arch"), "instance_type": fields.get("InstanceType")}
    features |= {name: counts.get(key) for name, key in _COUNTS.items()}
    if (active := lists.get(ACTIVE, lists.get(AVAILABLE))) is not None:
        features["features"] = tuple(sorted({each for each in active if not is_ours(each)}))
    if "Gres" in fields:
        features |= _resource_features(fields["Gres"])
    in_mib = {"memory_gib": "RealMemory", "disk_gib": "TmpDisk"}
    sizes = {name: counts[key] / 1024 for name, key in in_mib.items() if key in counts}

    free = _free(fields, counts, features.get("gpu_count", 0))
    states = _listed(fields.get("State", ""), "+")
    obstacles = [state for state in _spelled_out(states) if state not in _USABLE]
    if "ALLOCATED" not in obstacles:
        parts = {"cpus": "cpu", "memory_gib": "memory", "gpu_count": "gpu"}
        obstacles += [f"no-free-{parts[name]}" for name, n in free.items() if n <= 0 and name in parts]
    tags: Record = {**lists, "State": states, "OS": fields.get("OS"), "Version": fields.get("Version")}
    tags |= {FREE["gpu_count"]: 0} if "Gres" in fields else {}
    tags |= {FREE[name]: int_if_whole(max(amount, 0)) for name, amount in free.items()} | {SOURCE: source}
    return scheduler_report(fields["NodeName"], features, sizes, tags, obstacles)


def _free(fields: Mapping[str, str], counts: Mapping[str, int], n_cards: int) -> dict[str, float]:
    free: dict[str, float] = {}
    if cpus := counts.get("CPUEfctv") or counts.get("CPUTot"):
        free["cpus"] = cpus - counts.get("CPUAlloc", 0)
    if memory := counts.get("RealMemory"):
        free["memory_gib"] = (memory - counts.get("AllocMem", 0) - counts.get("MemSpecLimit", 0)) / 1024
    if n_cards:
        allocated = _ALLOCATED_GPUS.search(fields.get("AllocTRES", ""))
        used = max(_n_gpus(fields.get("GresUsed", "")), int(allocated[1]) if allocated else 0)
        total = _n_gpus(fields["Gres"])
        free["gpu_count"] = n_cards * (total - used) / total
    return free


def _spelled_out(states: Iterable[str]) -> Iterator[str]:
    """
    >>> list(_spelled_out(["mix~", "DRAIN"]))
    ['MIXED', 'POWERED_DOWN', 'DRAIN']
    """
    for state in states:
        bare = state.rstrip("".join(_SUFFIXES)).upper()
        yield _SHORT_STATES.get(bare, bare)
        yield from (_SUFFIXES[suffix] for suffix in state[len(bare) :] if suffix in _SUFFIXES)


def _listed(text: str, separator: str = ",") -> tuple[str, ...]:
    return tuple(filter(None, text.split(separator)))


def _count(key: str, text: str) -> int:
    if not (found := _COUNT.fullmatch(text)):
        raise InputError(f"{key}={short(text)} is not a number.")
    return int(found[1]) * 1024 ** " KMGTP".index(found[2].upper() or " ")


def _resources(gres: str) -> dict[str, dict[str, int]]:
    """Counts by name and type, from NAME[:TYPE][:no_consume][:COUNT], each perhaps with its sockets."""
    found: dict[str, dict[str, int]] = {}
    for resource in _listed(_SOCKETS.sub("", gres)):
        name, *rest = resource.split(":")
        count = _count("Gres", rest.pop()) if rest and _COUNT.fullmatch(rest[-1]) else 1
        kind = ":".join(part for part in rest if part != "no_consume")
        of_name = found.setdefault(name, {})
        of_name[kind] = of_name.get(kind, 0) + count
    return found


def _n_gpus(gres: str) -> int:
    return sum(_resources(gres).get("gpu", {}).values())


def _resource_features(gres: str) -> Record:
    """
    >>> _resource_features("gpu:a100:4(S:0,2),bandwidth:lustre:no_consume:4K")
    {'gpu_count': 4, 'gpu_model': 'a100', 'bandwidth_count': 4096, 'bandwidth_model': 'lustre'}
    """
    features: Record = {"gpu_count": 0}
    resources = _resources(gres)
    for name, kinds in resources.items():
        features[f"{name}_count"] = sum(kinds.values())
        if model := "+".join(sorted(kind for kind, count in kinds.items() if kind and count)):
            features[f"{name}_model"] = model
    gpus = {kind: count for kind, count in resources.get("gpu", {}).items() if count}
    sliced = {found[0]: n for kind, n in gpus.items() if (found := slices.MIG_PROFILE.search(kind))}
    if sliced:
        features["gpu_count"] += slices.n_cards(sliced, features["gpu_model"]) - sum(sliced.values())
    if sliced or len(gpus) > 1:
        features["gpu_partition"] = slices.spelled({kind or "gpu": count for kind, count in gpus.items()})
    return features
