"""Nodes as slurmrestd, `scontrol --json` and `sinfo --json` give them, from Slurm 21.08 on."""

from typing import Any

from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.nodes.reports import Record, Report, as_text
from stream_mcdc_connectors.nodes.sources.slurm import node as slurm

_KEYS = {
    "name": "NodeName",
    "architecture": "Arch",
    "cpus": "CPUTot",
    "effective_cpus": "CPUEfctv",
    "alloc_cpus": "CPUAlloc",
    "sockets": "Sockets",
    "cores": "CoresPerSocket",
    "threads": "ThreadsPerCore",
    "real_memory": "RealMemory",
    "alloc_memory": "AllocMem",
    "specialized_memory": "MemSpecLimit",
    "temporary_disk": "TmpDisk",
    "features": slurm.AVAILABLE,
    "active_features": slurm.ACTIVE,
    "gres": "Gres",
    "gres_used": "GresUsed",
    "tres_used": "AllocTRES",
    "instance_type": "InstanceType",
    "partitions": "Partitions",
    "operating_system": "OS",
    "slurmd_version": "Version",
    "version": "Version",
}
# A row of `sinfo --json` gives the least and the most of these among its nodes.
_RANGES = {"memory": "real_memory", "disk": "temporary_disk"} | {
    key: key for key in ("cpus", "sockets", "cores", "threads")
}
_BETTER = "Use scontrol show nodes --json."


def _text(value: Any) -> str:
    """A list was a text before Slurm 23.02, and since then a number may be wrapped."""
    if isinstance(value, dict):
        value = value.get("number") if value.get("set") else None
    items = value if isinstance(value, list) else [value]
    return ",".join(as_text(item) for item in items if isinstance(item, str | int | float))


def to_report(node: Any, source: str = "scontrol") -> Report:
    if not (isinstance(node, dict) and _text(node.get("name")) and _text(node.get("cpus"))):
        raise InputError(f"A Slurm node has a name and cpus, and this does not. {_BETTER}")
    fields = slurm.set_fields((key, _text(node.get(name))) for name, key in _KEYS.items())
    empty = {_KEYS[name]: "" for name in ("gres", "features", "active_features") if name in node}
    states = ",".join(_text(node.get(key)) for key in ("state", "state_flags"))
    return slurm.to_report(empty | fields | {"State": states.upper().replace(",", "+")}, source)


def nodes_of_summary(rows: list[Any]) -> list[Record]:
    """The nodes in the rows of `sinfo --json`, which since 23.02 has one for each partition and state."""
    nodes: dict[str, Record] = {}
    for row in rows:
        node = {
            "state": _at(row, "node", "state"),
            "gres": _at(row, "gres", "total"),
            "gres_used": _at(row, "gres", "used"),
            "features": _at(row, "features", "total"),
            "active_features": _at(row, "features", "active"),
        }
        for part, key in _RANGES.items():
            node[key] = _at(row, part, "maximum")
            if _at(row, part, "minimum") not in (None, node[key]):
                raise InputError(f"A row of sinfo sums up nodes that differ in {part}. {_BETTER}")
        names = _text(_at(row, "nodes", "nodes")).split(",")
        if len(names) == 1:
            node |= {
                "alloc_cpus": _at(row, "cpus", "allocated"),
                "alloc_memory": _at(row, "memory", "allocated"),
            }
        for name in filter(None, names):
            partitions = [*nodes.get(name, {}).get("partitions", ()), _at(row, "partition", "name")]
            nodes[name] = node | {"name": name, "partitions": partitions}
    return list(nodes.values())


def _at(row: Any, outer: str, inner: str) -> Any:
    part = row.get(outer) if isinstance(row, dict) else None
    return part.get(inner) if isinstance(part, dict) else None


def check_for_errors(document: Record) -> None:
    """slurmrestd answers a request that failed with a document that has errors and no nodes."""
    errors = document.get("errors")
    if isinstance(errors, list) and errors and not (document.get("nodes") or document.get("sinfo")):
        first = errors[0] if isinstance(errors[0], dict) else {}
        raise InputError(
            f"Slurm answered with an error: {short(first.get('description') or first.get('error'))}."
        )
