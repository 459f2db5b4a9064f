"""Generated fleets for the node benchmarks and tests."""

import random

from stream_mcdc_connectors.nodes import Report
from stream_mcdc_connectors.nodes.sources.kubernetes import node as kubernetes

# instance type: architecture, CPUs, memory in GiB, GPU model, GPUs
INSTANCES = {
    "m5.2xlarge": ("amd64", 8, 32, None, 0),
    "m6i.2xlarge": ("amd64", 8, 32, None, 0),
    "m6g.2xlarge": ("arm64", 8, 32, None, 0),
    "m5.4xlarge": ("amd64", 16, 64, None, 0),
    "c5.4xlarge": ("amd64", 16, 32, None, 0),
    "r5.4xlarge": ("amd64", 16, 128, None, 0),
    "g4dn.4xlarge": ("amd64", 16, 64, "Tesla-T4", 1),
    "g5.4xlarge": ("amd64", 16, 64, "NVIDIA-A10G", 1),
    "g5.12xlarge": ("amd64", 48, 192, "NVIDIA-A10G", 4),
    "p4d.24xlarge": ("amd64", 96, 1152, "NVIDIA-A100-SXM4-40GB", 8),
    "p4de.24xlarge": ("amd64", 96, 1152, "NVIDIA-A100-SXM4-80GB", 8),
    "p5.48xlarge": ("amd64", 192, 2048, "NVIDIA-H100-80GB-HBM3", 8),
}


def cloud_node(name: str, instance: str, rng: random.Random) -> dict[str, object]:
    """A Node whose memory is a little below its type's, by an amount of its own."""
    arch, cpus, memory, gpu, count = INSTANCES[instance]
    labels = {
        "kubernetes.io/arch": arch,
        "kubernetes.io/hostname": name,
        "node.kubernetes.io/instance-type": instance,
        "topology.kubernetes.io/zone": rng.choice("abc"),
    }
    capacity = {"cpu": str(cpus), "memory": f"{int(memory * 2**20 * rng.uniform(0.955, 0.975))}Ki"}
    if gpu:
        labels |= {"nvidia.com/gpu.product": gpu, "nvidia.com/gpu.count": str(count)}
        capacity["nvidia.com/gpu"] = str(count)
    status = {"capacity": capacity, "conditions": [{"type": "Ready", "status": "True"}]}
    return {"kind": "Node", "metadata": {"name": name, "labels": labels}, "status": status}


def cloud_fleet(seed: int) -> tuple[list[Report], list[list[str]]]:
    """Two to eight pools of one to six nodes: their reports, and each pool's nodes."""
    rng = random.Random(seed)
    chosen = rng.sample(list(INSTANCES), rng.randint(2, 8))
    pools = [[f"pool{pool}-{n}" for n in range(rng.randint(1, 6))] for pool in range(len(chosen))]
    nodes = [
        cloud_node(name, instance, rng) for instance, pool in zip(chosen, pools, strict=True) for name in pool
    ]
    rng.shuffle(nodes)
    return [kubernetes.to_report(node) for node in nodes], pools


def busy_and_idle(
    rng: random.Random,
    size: int,
    n_idle: int = 0,
    *,
    is_slow: bool = False,
    noise: float = 0.01,
    least_load: int = 90,
) -> list[Report]:
    """GPU twins, of which the last `n_idle` are idle. With `is_slow`, the clock of g00 is 30% down.

    Temperature and power rise with the load. `noise` is the standard deviation of a busy clock, as a share.
    """
    reports = []
    for index in range(size):
        load = rng.randint(0, 2) if index >= size - n_idle else rng.randint(least_load, 100)
        clock = 210 if load < 3 else rng.gauss(1400, 1400 * noise) * (0.7 if is_slow and not index else 1)
        readings = {
            "gpu_util": load,
            "clock_mhz": round(clock),
            "temp_c": round(rng.gauss(32 + 0.38 * load, 2.5)),
            "power_watts": round(rng.gauss(1, 0.03) * (55 + 3.3 * load)),
            "gpu_mem_used_gib": 0 if load < 3 else rng.choice([20, 76, 76, 76, 76, 76]),
        }
        reports.append(Report(f"g{index:02}", {"gpu_count": 8, "gpu_model": "A100", "cpus": 96} | readings))
    return reports


def readings_of_twins(rng: random.Random, slow: str | None = None) -> list[Report]:
    """A report from 16 GPU nodes and 24 CPU nodes. The `slow` one's clock is 30% down, to the CPU nodes'."""
    gpu = {"gpu_count": 8, "gpu_model": "A100", "cpus": 96, "memory_gib": 1007}
    cpu = {"gpu_count": 0, "cpus": 64, "memory_gib": 251}
    nodes = [(f"gpu-{n:02}", gpu, 3000) for n in range(16)] + [(f"cpu-{n:02}", cpu, 2100) for n in range(24)]
    reports = []
    for node, facts, clock in nodes:
        readings = {
            "clock_mhz": round(rng.gauss(clock * (0.7 if node == slow else 1), 0.01 * clock)),
            "temp_c": round(rng.gauss(65, 4), 1),
            "load": round(rng.uniform(0.3, 1), 2),
        }
        reports.append(Report(node, facts | readings))
    return reports
