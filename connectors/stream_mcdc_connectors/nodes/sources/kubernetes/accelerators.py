"""A Kubernetes node's accelerators, from the resources of device plugins and the labels of their vendors."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from stream_mcdc_connectors.nodes.reports import Record, as_number, int_if_whole
from stream_mcdc_connectors.nodes.sources import slices

NVIDIA, GKE = "nvidia.com/", "cloud.google.com/gke-"
_AWS = ("karpenter.k8s.aws/instance-", "eks.amazonaws.com/instance-")

_RESOURCE = re.compile(
    r"[^/]+/(?:gpu|(?P<kind>tpu|npu|gaudi|neuron|Ascend[0-9]+[A-Z]?)"
    r"|mig-(?P<mig>.+?)|(?P<amd>[sdtqc]px_nps[0-9]))(?:\.shared)?|gpu\.intel\.com/(?:i915|xe)"
)
_VENDORS = {"gpu.intel.com": "intel", "habana.ai": "intel", "aws.amazon.com": "aws"}
_PRODUCT = re.compile(r"(.*?)(?:-MIG-(.+?))?(-SHARED)?", re.DOTALL)

# For each fact, the labels that may state it, the most exact first.
_MODEL = (
    f"{NVIDIA}gpu.product",
    "amd.com/gpu.product-name",
    "gpu.intel.com/product",
    "habana.ai/product.name",
    f"{GKE}accelerator",
    f"{GKE}tpu-accelerator",
    *(f"{prefix}{kind}-name" for prefix in _AWS for kind in ("gpu", "accelerator")),
    "k8s.amazonaws.com/accelerator",
    "doks.digitalocean.com/gpu-model",
    "gpu.nvidia.com/class",
)
_MODEL_IF_PRESENT = ("amd.com/gpu.device-id", "accelerator")  # these are also set to "none" and the like
_FAMILY = (f"{NVIDIA}gpu.family", "amd.com/gpu.family", "gpu.intel.com/family")
_CARDS = (
    "gpu.intel.com/device.count",
    f"{GKE}accelerator-count",
    *(f"{prefix}{kind}-count" for prefix in _AWS for kind in ("gpu", "accelerator")),
)
_PROFILE = ("amd.com/compute-memory-partition", f"{GKE}gpu-partition-size")
_REPLICAS = (f"{NVIDIA}gpu.replicas", f"{GKE}max-shared-clients-per-gpu")
_SLICE_COUNT = re.compile(rf"{re.escape(NVIDIA)}mig-(.+)\.count")


class Accelerators(NamedTuple):
    features: Record
    memory_gib: float | None
    free: float  # in cards
    installed: float | None = None  # the cards that the labels count, if the node offers fewer


def is_resource(name: str) -> bool:
    return bool(_RESOURCE.fullmatch(name))


def read(
    capacity: Mapping[str, float], allocatable: Mapping[str, float], labels: Mapping[str, str]
) -> Accelerators:
    """Labels come before the capacity, which is 0 while a device plugin restarts."""
    found = {name: match for name in capacity if (match := _RESOURCE.fullmatch(name))}
    offered = {name: match for name, match in found.items() if capacity[name]}
    product = _first(labels, _MODEL + _MODEL_IF_PRESENT * bool(offered))
    if not (offered or product or _number(labels, (f"{NVIDIA}gpu.count",))):
        return Accelerators({"gpu_count": 0}, None, 0)
    model, profile, is_shared = _PRODUCT.fullmatch(product).groups()  # type: ignore[union-attr]
    profile = profile or _first(labels, _PROFILE)
    replicas = max(_number(labels, _REPLICAS), 1)

    # Devices by their profile; a whole card has none.
    devices: dict[str, float] = {}
    for name, match in offered.items():
        kind = match["mig"] or match["amd"] or profile
        devices[kind] = devices.get(kind, 0) + math.ceil(capacity[name] / replicas)
    for label in labels:
        if (counted := _SLICE_COUNT.fullmatch(label)) and (count := _number(labels, (label,))):
            devices[counted[1]] = count
    cards = _number(labels, _CARDS)
    if stated := _number(labels, (f"{NVIDIA}gpu.count",)):
        if profile:  # Under NVIDIA's "single" strategy even this label counts slices.
            devices[profile] = stated
        else:
            cards = stated
    parts = {kind: count for kind, count in devices.items() if kind and not kind.startswith("spx")}
    n_whole = sum(devices.values()) - sum(parts.values())
    if cards and replicas == 1 and not parts:
        replicas = max(n_whole // cards, 1)
    installed = None
    if 0 < n_whole < cards and not parts:  # A card has fallen off the bus since the labels were set.
        cards, installed = n_whole, int_if_whole(cards)
    cards = cards or n_whole + slices.n_cards(parts, model)

    domains = {name.partition("/")[0] for name in offered or found}
    features = {
        "gpu_count": int_if_whole(cards),
        "gpu_vendor": "+".join(sorted({_VENDORS.get(each, each.split(".")[0]) for each in domains})),
        "gpu_model": model or "+".join(sorted(filter(None, (match["kind"] for match in offered.values())))),
        "gpu_family": _first(labels, _FAMILY),
        "gpu_partition": slices.spelled(parts),
        "gpu_sharing": int_if_whole(replicas) if replicas > 1 else "shared" if is_shared else None,
    }
    if not domains and any(label.startswith(f"{NVIDIA}gpu.") for label in labels):
        features["gpu_vendor"] = "nvidia"
    total = sum(capacity[name] for name in offered)
    usable = sum(min(allocatable.get(name, math.inf), capacity[name]) for name in offered)
    free = cards * usable / total if total else 0
    return Accelerators(features, _memory_gib(labels), int_if_whole(min(free, total / replicas)), installed)


def _memory_gib(labels: Mapping[str, str]) -> float | None:
    mib = _number(labels, (f"{NVIDIA}gpu.memory", *(f"{prefix}gpu-memory" for prefix in _AWS)))
    return mib / 1024 or as_number(labels.get("amd.com/gpu.vram", "").removesuffix("G"))


def _first(labels: Mapping[str, str], keys: tuple[str, ...]) -> str:
    return next(filter(None, map(labels.get, keys)), "")


def _number(labels: Mapping[str, str], keys: tuple[str, ...]) -> float:
    return max(as_number(_first(labels, keys)) or 0, 0)
