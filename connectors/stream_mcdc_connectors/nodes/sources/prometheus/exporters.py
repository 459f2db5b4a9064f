"""A report for each node, from the samples of the DCGM exporter, the node exporter and other gauges.

A node is as slow as its slowest device, so each reading is that of the device where it is worst.
"""

import re
from collections.abc import Iterable, Iterator

from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.problems import Problems
from stream_mcdc_connectors.nodes.load import Kind, kind_of, load_field
from stream_mcdc_connectors.nodes.reports import (
    DEVICE,
    GIB,
    PROMETHEUS,
    SOURCE,
    Record,
    Report,
    int_if_whole,
    scheduler_report,
)
from stream_mcdc_connectors.nodes.sources.prometheus.samples import Sample

# Best first. In Kubernetes, the DCGM exporter's Hostname may be that of its pod.
_NODE_LABELS = (
    "node",
    "kubernetes_node",
    "node_name",
    "nodename",
    "Hostname",
    "hostname",
    "host",
    "instance",
)
_DEVICE_LABELS = ("gpu", "cpu", "device", "chip", "sensor", "controller", "index", "uuid")
_PORT = re.compile(r"\[(.*)\](?::[0-9]+)?|([^:]*):[0-9]+")

# A metric's field, and the factor to that field's unit. Of two metrics for one field, the first counts.
_READINGS = {
    "DCGM_FI_DEV_GPU_UTIL": ("gpu_util_pct", 1),
    "DCGM_FI_PROF_GR_ENGINE_ACTIVE": ("gpu_util_pct", 100),  # the only load of a card with MIG slices
    "DCGM_FI_DEV_SM_CLOCK": ("gpu_clock_mhz", 1),
    "DCGM_FI_DEV_MEM_CLOCK": ("gpu_mem_clock_mhz", 1),
    "DCGM_FI_DEV_GPU_TEMP": ("gpu_temp_c", 1),
    "DCGM_FI_DEV_MEMORY_TEMP": ("gpu_mem_temp_c", 1),
    "DCGM_FI_DEV_XID_ERRORS": ("gpu_xid_errors", 1),
    "DCGM_FI_DEV_ECC_DBE_VOL_TOTAL": ("gpu_ecc_errors", 1),
    "DCGM_FI_DEV_ROW_REMAP_FAILURE": ("gpu_remap_errors", 1),
    "node_load1": ("cpu_load", 1),
    "node_cpu_scaling_frequency_hertz": ("cpu_clock_mhz", 1e-6),
    "node_hwmon_temp_celsius": ("sensor_temp_c", 1),
    "node_edac_uncorrectable_errors_total": ("memory_errors", 1),
}
_VERSIONS = {
    "node_uname_info": {"release": "kernel_version"},
    "node_dmi_info": {"bios_version": "bios_version"},
    "node_infiniband_info": {"firmware_version": "ib_firmware_version"},
    "DCGM": {
        "DCGM_FI_DRIVER_VERSION": "gpu_driver_version",
        "DCGM_FI_DEV_VBIOS_VERSION": "gpu_vbios_version",
    },
}
# The exporters' other series are mostly counters, or say what jobs do. They would only raise false alarms.
_LEFT_OUT = re.compile(
    r"(?:DCGM|node|go|process|promhttp|scrape|kube|python)_.*|up|.*_(?:total|bucket|sum|count|created|info)"
)
_XIDS_OF_JOBS = (13, 31, 43, 45, 68, 109)  # An application causes these, on a healthy card.
_DCGM_BLANK = 0x7FFFFFF0  # DCGM has no value
_ACTIVE_PORT = 4

Metrics = dict[str, list[Sample]]


def read_reports(
    rounds: Iterable[list[Sample]], label: str | None, problems: Problems
) -> Iterator[list[Report]]:
    """The nodes of each round. `label` is the one that names them, if the user gave it."""
    is_empty = True
    for samples in rounds:
        try:
            nodes = _by_node(samples, label)
        except InputError as error:
            raise problems.error(str(error)) from None
        is_empty = False
        yield [_report(node, metrics) for node, metrics in nodes.items()]
    if is_empty:
        raise problems.error("There are no samples. Check the query, or the exporter's address.")


def _by_node(samples: list[Sample], label: str | None) -> dict[str, Metrics]:
    # Of all the node exporter's series, only this one names the host.
    unames = (each.labels for each in samples if each.metric == "node_uname_info")
    hosts = {labels.get("instance"): labels.get("nodename") for labels in unames}
    nodes: dict[str, Metrics] = {}
    for sample in samples:
        labels = sample.labels
        # The node exporter's own label `node` is the number of a NUMA node.
        named = (key for key in _NODE_LABELS if labels.get(key) and not labels[key].isdecimal())
        key = label or next(named, "instance")
        name = (key == "instance" and not label and hosts.get(labels.get(key))) or labels.get(key)
        if name:
            address = _PORT.fullmatch(name)
            name = (address[1] or address[2]) if address else name
            nodes.setdefault(name, {}).setdefault(sample.metric, []).append(sample)
    if not nodes and label:
        raise InputError(f"--id: No sample has the label {short(label)}.")
    if not nodes:
        raise InputError(
            "No sample names its node. Keep the series node_uname_info or a label such as Hostname or "
            "instance, or pass another label with --id."
        )
    return nodes


def _device(sample: Sample) -> str:
    return next((f"{key} {sample.labels[key]}" for key in _DEVICE_LABELS if key in sample.labels), "")


def _readings(metrics: Metrics, has_other_fields: bool) -> dict[str, list[tuple[float, str]]]:
    """For each field, its values with their devices."""
    chosen = {metric: _READINGS[metric] for metric in _READINGS if metric in metrics}
    others = [metric for metric in metrics if metric not in chosen and not _LEFT_OUT.fullmatch(metric)]
    if not (chosen or others or has_other_fields):  # The query asked for just these.
        others = list(metrics)
    found: dict[str, list[tuple[float, str]]] = {}
    for metric, (field, factor) in (chosen | {metric: (metric, 1) for metric in others}).items():
        values = [
            (
                0 if field == "gpu_xid_errors" and each.value in _XIDS_OF_JOBS else each.value * factor,
                _device(each),
            )
            for each in metrics[metric]
            if not (metric.startswith("DCGM_FI_DEV") and metric in chosen and each.value >= _DCGM_BLANK)
        ]
        if values:
            found.setdefault(field, values)
    return found


def _worst(field: str, readings: dict[str, list[tuple[float, str]]]) -> tuple[float, str]:
    values = readings[field]
    # Cores idle one by one and have no load of their own here, but throttling holds back even the fastest.
    if kind_of(field) is not Kind.SPEED or field == "cpu_clock_mhz":
        return max(values, key=lambda each: each[0])
    loads = {device: load for load, device in readings.get(load_field(readings, field) or "", ())}
    # An idle card lowers its clock, so only those count that are about as busy as the busiest.
    least = max(loads.values(), default=0) / 2
    busy = [each for each in values if loads.get(each[1], least) >= least]
    return min(busy or values, key=lambda each: each[0])


def _links(metrics: Metrics) -> Record:
    def port(sample: Sample) -> tuple[str | None, ...]:
        return sample.labels.get("device"), sample.labels.get("port")

    states = metrics.get("node_infiniband_state_id", [])
    active = {port(each) for each in states if each.value == _ACTIVE_PORT}
    rates = [
        each.value
        for each in metrics.get("node_infiniband_rate_bytes_per_second", ())
        if port(each) in active
    ]
    cards = metrics.get("node_network_speed_bytes", ())
    speeds = [max(each.value, 0) for each in cards if each.labels.get("device", "").startswith(("en", "eth"))]
    return {
        "ib_links": len(active) if states else None,
        "ib_gbps": int_if_whole(min(rates) * 8e-9) if rates else None,
        "ethernet_gbps": int_if_whole(round(max(speeds) * 8e-9, 3)) if speeds else None,
        "pcie_lanes": min(
            (each.value for each in metrics.get("DCGM_FI_DEV_PCIE_LINK_WIDTH", ())), default=None
        ),
    }


def _report(node: str, metrics: Metrics) -> Report:
    def distinct(samples: Iterable[Sample], label: str) -> list[str]:
        return sorted({each.labels[label] for each in samples if each.labels.get(label)})

    of_cards = [each for metric, listed in metrics.items() if metric.startswith("DCGM_") for each in listed]
    n_cards = len(distinct(of_cards, "gpu")) or None
    memory = next((each.value / GIB for each in metrics.get("node_memory_MemTotal_bytes", ())), None)
    features: Record = {
        "gpu_count": n_cards,
        "gpu_model": "+".join(distinct(of_cards, "modelName")),
        "cpus": len(distinct(metrics.get("node_cpu_seconds_total", ()), "cpu")) or None,
    }
    tags: Record = _links(metrics) | {"seen_gpus": n_cards, "seen_memory_gib": memory}
    for metric, fields in _VERSIONS.items():
        samples = of_cards if metric == "DCGM" else metrics.get(metric, ())
        tags |= {field: "+".join(distinct(samples, label)) for label, field in fields.items()}
    readings = _readings(metrics, any(value for name, value in tags.items() if name != "seen_gpus"))
    for field, values in readings.items():
        value, device = _worst(field, readings)
        features[field] = int_if_whole(value)
        if len(values) > 1 and kind_of(field) is not Kind.LOAD:
            tags[DEVICE + field] = device
    report = scheduler_report(node, features, {"memory_gib": memory}, tags | {SOURCE: PROMETHEUS}, ())
    # An exporter does not know whether a node can take a job.
    return report._replace(tags={name: value for name, value in report.tags.items() if value != ()})
