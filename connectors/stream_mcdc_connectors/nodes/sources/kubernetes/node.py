"""Kubernetes Node objects, and the events of a watch on them."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.nodes.reports import (
    ADDRESSES,
    DELETED,
    FREE,
    GIB,
    INSTALLED_GPUS,
    SOURCE,
    Record,
    Report,
    as_text,
    int_if_whole,
    scheduler_report,
)
from stream_mcdc_connectors.nodes.sources.kubernetes import accelerators

NFD = "feature.node.kubernetes.io/"
EVENTS = ("ADDED", "MODIFIED", "DELETED", "BOOKMARK", "ERROR")

_DECIMAL = {"n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9, "T": 12, "P": 15, "E": 18}
_BINARY = ("Ki", "Mi", "Gi", "Ti", "Pi", "Ei")
_QUANTITY = re.compile(
    r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:([KMGTPE]i)|[eE]([+-]?[0-9]{1,4})|([numkMGTPE]?))"
)
# Limits that the kubelet or a volume driver sets, and pages that are reserved out of the memory.
_NOT_HARDWARE = ("pods", "hugepages-", "attachable-volumes-")

_COPIED_LABELS = {
    "arch": ("kubernetes.io/arch", "beta.kubernetes.io/arch"),
    "instance_type": ("node.kubernetes.io/instance-type", "beta.kubernetes.io/instance-type"),
    "cpu_vendor": (f"{NFD}cpu-model.vendor_id",),
    "smt": (f"{NFD}cpu-hardware_multithreading",),
}
# A flag that is off has no label, and one processor sets dozens. As one list, each source counts once.
_FLAG_LISTS = {
    "cpu_flags": "cpu-cpuid.",
    "memory_flags": "memory-",
    "network_flags": "network-",
    "pci_devices": "pci-",
    "storage_flags": "storage-",
}
_SOFTWARE = ("kernelVersion", "osImage", "operatingSystem", "kubeletVersion", "containerRuntimeVersion")

_SIZES = {"memory": "memory_gib", "ephemeral-storage": "disk_gib"}
# The last two are node-problem-detector's. Other conditions, such as EtcdIsVoter, can be good news.
_BAD_CONDITIONS = (
    *("MemoryPressure", "DiskPressure", "PIDPressure", "OutOfDisk", "NetworkUnavailable"),
    *("KernelDeadlock", "ReadonlyFilesystem"),
)
_ABOUT_ACCELERATORS = re.compile(r"gpu|tpu|nvidia|accelerator|gaudi|neuron", re.IGNORECASE)
_ABOUT_TROUBLE = re.compile(
    r"health|fail|fault|err|xid|ecc|bad|broken|lost|maint|drain|upgrad|repair|reboot|ready|startup|init"
    r"|unavail|unschedul|disab|cordon|quarantin|degrad|driver|problem|issue|reserv|nvsentinel",
    re.IGNORECASE,
)
_PARTS = ("metadata.labels", "status.capacity", "status.allocatable", "status.nodeInfo")


def parse_quantity(quantity: Any) -> float:
    """A Kubernetes quantity in its base unit.

    >>> [parse_quantity(text) for text in ("1500m", "1.5Gi", "129e6", "1E", "1E3")]
    [1.5, 1610612736.0, 129000000.0, 1e+18, 1000.0]
    """
    if found := _QUANTITY.fullmatch(str(quantity).strip()):
        number, binary, exponent, decimal = found.groups()
        if binary:
            value = float(number) * 1024 ** (_BINARY.index(binary) + 1)
        else:
            value = float(f"{number}e{exponent or _DECIMAL[decimal]}")
        if math.isfinite(value):
            return value
    raise InputError(f"{short(quantity)} is not a Kubernetes quantity, such as 64, 500m or 256Gi.")


def is_node(flat: Mapping[str, Any]) -> bool:
    """Whether a flattened record is a Node or an event on one. A NodeList's items have no kind."""
    if flat.get("type") in EVENTS[:3] and flat.get("object.kind") == "Node":
        return "object.metadata.name" in flat
    return "metadata.name" in flat and flat.get("kind", "status.capacity.cpu" in flat) in ("Node", True)


def from_flat(flat: Mapping[str, Any]) -> Report:
    """A record for which `is_node` holds. Its keys have dots of their own, so only known paths are nested."""
    event = None if "metadata.name" in flat else flat["type"]
    flat = _under(flat, "object.") if event else flat
    node = {part: _under(flat, f"{part}.") for part in ("metadata", "spec", "status")}
    for path in _PARTS:
        outer, inner = path.split(".")
        node[outer][inner] = _under(flat, f"{path}.")
    return to_report(node, event)


def to_report(node: Any, event: str | None = None) -> Report:
    """A Node's hardware as features, and its labels and software as tags."""
    kind = node.get("kind", "Node") if isinstance(node, dict) else type(node).__name__
    if kind != "Node":
        raise InputError(f"This is a {short(kind)}, not a Node as kubectl get nodes prints it.")
    name = _part(node, "metadata").get("name")
    if not (name and isinstance(name, str)):
        raise InputError("The Node has no metadata.name.")
    if event == "DELETED":
        return Report(name, {}, available=False, tags={DELETED: True})
    try:
        return _report(name, node)
    except InputError as error:
        raise InputError(f"Node {short(name)}: {error}") from None


def _report(name: str, node: Record) -> Report:
    status, info = _part(node, "status"), _part(_part(node, "status"), "nodeInfo")
    labels = {str(key): _text(value) for key, value in _part(node["metadata"], "labels").items()}
    capacity = _amounts(_part(status, "capacity"))
    allocatable = _amounts(_part(status, "allocatable")) or capacity
    cards = accelerators.read(capacity, allocatable, labels)

    features = {"arch": _text(info.get("architecture"))} | cards.features | _from_labels(labels)
    if (system := _text(info.get("operatingSystem")) or labels.get("kubernetes.io/os")) not in (
        "linux",
        None,
    ):
        features["os_family"] = system
    sizes: Record = {"gpu_memory_gib": cards.memory_gib}
    # A label may be empty, as the node-role ones are, and still be there.
    tags: Record = {key: value or "true" for key, value in labels.items()}
    for resource, amount in capacity.items():
        if resource in _SIZES:
            sizes[_SIZES[resource]] = amount / GIB
        elif accelerators.is_resource(resource):
            tags[resource] = amount
        elif amount and not resource.startswith(_NOT_HARDWARE):  # A device that is gone stays listed, as 0.
            features["cpus" if resource == "cpu" else resource] = amount

    has_cards = len(cards.features) > 1
    obstacles = [*_conditions(node), *_taints(node, has_cards)]
    needed = {part: allocatable.get(part) for part in ("cpu", "memory", "pods")}
    needed["gpu"] = cards.free if has_cards else None
    obstacles += [f"no-free-{part}" for part, amount in needed.items() if amount == 0]
    memory = needed["memory"] and needed["memory"] / GIB
    tags |= {FREE["cpus"]: needed["cpu"], FREE["memory_gib"]: memory, FREE["gpu_count"]: cards.free}
    tags |= {key: _text(info.get(key)) for key in _SOFTWARE} | {SOURCE: "kubernetes"}
    addresses = (_text(each.get("address")).lower() for each in _entries(status, "addresses"))
    tags |= {ADDRESSES: tuple(filter(None, addresses)) or None, INSTALLED_GPUS: cards.installed}
    return scheduler_report(name, features, sizes, tags, obstacles)


def _text(value: Any) -> str:
    return as_text(value) if isinstance(value, str | int | float) else ""


def _part(parent: Mapping[str, Any], key: str) -> Record:
    return part if isinstance(part := parent.get(key), dict) else {}


def _entries(parent: Mapping[str, Any], key: str) -> list[Record]:
    listed = parent.get(key)
    return [each for each in listed if isinstance(each, dict)] if isinstance(listed, list | tuple) else []


def _under(flat: Mapping[str, Any], prefix: str) -> Record:
    return {name.removeprefix(prefix): value for name, value in flat.items() if name.startswith(prefix)}


def _amounts(resources: Record) -> dict[str, float]:
    return {str(name): int_if_whole(max(parse_quantity(_text(each)), 0)) for name, each in resources.items()}


def _from_labels(labels: Record) -> Record:
    features: Record = {}
    for feature, keys in _COPIED_LABELS.items():
        if value := next(filter(None, map(labels.get, keys)), None):
            features[feature] = value
    found = _under(labels, NFD)
    if "cpu-model.id" in found:
        parts = (found.get(f"cpu-model.{part}") for part in ("vendor_id", "family", "id"))
        features["cpu_model"] = "-".join(str(part) for part in parts if part)
    for feature, prefix in _FLAG_LISTS.items() if found else ():
        flags = (flag for flag, value in _under(found, prefix).items() if value == "true")
        features[feature] = tuple(sorted(flag.removesuffix(".present") for flag in flags))
    return features


def _conditions(node: Record) -> Iterator[str]:
    status = _part(node, "status")
    met = [
        each.get("type") for each in _entries(status, "conditions") if each.get("status") in ("True", True)
    ]
    if "conditions" in status and "Ready" not in met:
        yield "NotReady"
    yield from (condition for condition in _BAD_CONDITIONS if condition in met)
    if _part(node, "spec").get("unschedulable"):
        yield "cordoned"
    if node["metadata"].get("deletionTimestamp"):
        yield "deleting"


def _taints(node: Record, has_cards: bool) -> Iterator[str]:
    """The keys of the taints that keep a job off. One that only says what hardware a pool has does not."""
    for taint in _entries(_part(node, "spec"), "taints"):
        key = _text(taint.get("key"))
        text = f"{key}={_text(taint.get('value'))}"
        names_hardware = key == "kubernetes.io/arch" or (has_cards and _ABOUT_ACCELERATORS.search(text))
        if taint.get("effect") != "PreferNoSchedule" and (not names_hardware or _ABOUT_TROUBLE.search(text)):
            yield key or "tainted"
