"""Nodes in each format."""

import json

from stream_mcdc_connectors.nodes import Report

NFD = "feature.node.kubernetes.io/"
KINDS = {
    "train": {
        "gpu_model": "NVIDIA A100-SXM4-80GB",
        "ram_gib": 1024,
        "cores": 128,
        "net": "ib",
        "disk": "nvme",
    },
    "serve": {"gpu_model": "Tesla T4", "ram_gib": 128, "cores": 32, "net": "10g", "disk": "sata"},
    "batch": {"gpu_model": "none", "ram_gib": 256, "cores": 64, "net": "25g", "disk": "hdd"},
}


def one_round(time=None, size=12, **others):
    """A report from each node, where `train0="batch"` changes a node's kind and None leaves it out."""
    kind_of = {f"{kind}{index}": kind for index in range(size) for kind in KINDS} | others
    return [Report(node, KINDS[kind], time) for node, kind in kind_of.items() if kind]


def as_rows(reports):
    return [{"node": r.node, **({} if r.time is None else {"t": r.time}), **r.features} for r in reports]


def as_lines(reports):
    return "".join(json.dumps(row) + "\n" for row in as_rows(reports)).encode()


def members(fleet):
    return {frozenset(group.nodes) for group in fleet.groups()}


def planted_members(size=12):
    return {frozenset(f"{kind}{index}" for index in range(size)) for kind in KINDS}


def kubernetes_node(name, *, gpus=8, ready="True", labels=None, capacity=None, **spec):
    nvidia = {
        "nvidia.com/gpu.product": "NVIDIA-A100-SXM4-80GB",
        "nvidia.com/gpu.family": "ampere",
        "nvidia.com/gpu.count": str(gpus),
        "nvidia.com/gpu.memory": "81920",
        "nvidia.com/gfd.timestamp": str(1_700_000_000 + sum(name.encode())),
        "nvidia.com/cuda.driver.major": "550",
        f"{NFD}pci-0302_10de.present": "true",
    }
    return {
        "apiVersion": "v1",
        "kind": "Node",
        "metadata": {
            "annotations": {"node.alpha.kubernetes.io/ttl": "0"},
            "labels": {
                "kubernetes.io/arch": "amd64",
                "kubernetes.io/hostname": name,
                "node-role.kubernetes.io/worker": "",
                "topology.kubernetes.io/zone": "west",
                f"{NFD}cpu-cpuid.AVX2": "true",
                f"{NFD}cpu-cpuid.ADX": "true",
                f"{NFD}cpu-model.vendor_id": "AMD",
                f"{NFD}cpu-model.family": "25",
                f"{NFD}cpu-model.id": "1",
                f"{NFD}kernel-version.major": "6",
                f"{NFD}storage-nonrotationaldisk": "true",
                **(nvidia if gpus else {}),
                **(labels or {}),
            },
            "name": name,
            "uid": f"uid-of-{name}",
        },
        "spec": {"podCIDR": "10.244.1.0/24", **spec},
        "status": {
            "addresses": [{"address": "10.0.0.7", "type": "InternalIP"}],
            "allocatable": {"cpu": "127500m"},
            "capacity": {
                "cpu": "128" if gpus else "32",
                "ephemeral-storage": "1843269236Ki",
                "hugepages-2Mi": "0",
                "memory": f"{(1_056_401_000 if gpus else 131_700_000) + sum(name.encode())}Ki",
                "pods": "110",
                **({"nvidia.com/gpu": str(gpus)} if gpus else {}),
                **(capacity or {}),
            },
            "conditions": [{"status": "False", "type": "DiskPressure"}, {"status": ready, "type": "Ready"}],
            "nodeInfo": {"architecture": "amd64", "kernelVersion": "6.8.0", "machineID": f"id-{name}"},
        },
    }


def kubectl_list(nodes):
    return json.dumps({"apiVersion": "v1", "items": nodes, "kind": "List", "metadata": {}}, indent=4) + "\n"


def scontrol_node(
    name, *, one_line=False, gres="gpu:a100:4(S:0,1)", state="MIXED", features="ib,nvme", **more
):
    lines = [
        f"NodeName={name} Arch=x86_64 CoresPerSocket=32 ",
        "CPUAlloc=6 CPUEfctv=126 CPUTot=128 CPULoad=5.91",
        f"AvailableFeatures={features}",
        f"ActiveFeatures={more.get('active', features)}",
        f"Gres={gres}",
        f"NodeAddr=10.0.0.7 NodeHostName={name} Version=22.05.8",
        "OS=Linux 5.15.0-91-generic #101-Ubuntu SMP Tue Nov 14 13:30:08 UTC 2023 ",
        f"RealMemory={more.get('memory', 1031000)} AllocMem=4096 FreeMem=N/A Sockets=2 Boards=1",
        f"State={state} ThreadsPerCore=2 TmpDisk=0 Weight=1 Owner=N/A MCS_label=N/A",
        "Partitions=batch,long ",
        "BootTime=2024-01-02T03:04:05 SlurmdStartTime=None",
        "CfgTRES=cpu=128,mem=1031000M,billing=128",
        "AllocTRES=",
        "CurrentWatts=0 AveWatts=0",
        *more.get("notes", ()),
    ]
    return " ".join(lines) + "\n" if one_line else "\n   ".join(lines) + "\n\n"


# As Slurm 23.02 and later write it
SLURM_JSON = {
    "architecture": "x86_64",
    "name": "g1",
    "cpus": 64,
    "alloc_cpus": 8,
    "real_memory": 512000,
    "free_mem": {"set": True, "infinite": False, "number": 852},
    "features": ["ib", "nvme"],
    "active_features": ["ib", "nvme"],
    "gres": "gpu:a100:4(S:0-1)",
    "gres_used": "gpu:a100:1(IDX:0)",
    "partitions": ["all"],
    "state": ["MIXED"],
}
SINFO = """\
PARTITION NODES CPUS MEMORY GRES AVAIL_FEATURES STATE NODELIST
all* 3 64 512000 gpu:a100:4(S:0-1) ib,nvme idle g[08-09,11]
all* 1 32 192000 (null) (null) down* c1
long 1 64 512000 gpu:a100:4(S:0-1) ib,nvme idle g08
"""


def mixed_cluster():
    """What tests/formats/fleet-mixed-1.mcdc was made from. Two of the CPU nodes' sizes round apart."""
    cpu = {"gres": "(null)", "features": "eth"}
    nodes = {f"a{i}": {} for i in range(12)} | {
        "eight0": {"gres": "gpu:a100:8"},
        "h0": {"gres": "gpu:h100:4"},
    }
    nodes |= {f"c{i}": cpu | {"memory": 261_000 if i < 10 else 261_200} for i in range(12)}
    return "".join(scontrol_node(name, **node) for name, node in nodes.items())


def plain_node(name, *, labels=None, capacity=None, allocatable=None, info=None, spec=None):
    """A Node of 16 CPUs and 64 GiB, on which no add-on runs."""
    resources = {"cpu": "16", "memory": "63Gi", "ephemeral-storage": "100Gi", "pods": "110"} | (
        capacity or {}
    )
    software = {"kernelVersion": "6.8.0", "kubeletVersion": "v1.33.1", "operatingSystem": "linux"}
    return {
        "apiVersion": "v1",
        "kind": "Node",
        "metadata": {"name": name, "labels": labels or {}},
        "spec": spec or {},
        "status": {
            "capacity": resources,
            "allocatable": resources | (allocatable or {}),
            "conditions": [{"type": "Ready", "status": "True"}],
            "nodeInfo": {"architecture": "amd64"} | software | (info or {}),
        },
    }
