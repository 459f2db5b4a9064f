import gzip
import json

import pytest
import yaml

from stream_mcdc import InputError
from stream_mcdc_connectors.files.text import MAX_RECORD_CHARS
from stream_mcdc_connectors.nodes import Fleet, SelectionError, read_nodes
from stream_mcdc_connectors.nodes.sources.kubernetes.node import parse_quantity
from tests.nodes.samples import kubectl_list, kubernetes_node, members


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "nodes").write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read_nodes(tmp_path / "nodes", **options))

    return read


def test_spellings_of_one_quantity_agree():
    spellings = ("128974848", "123Mi", "128974848000m", "128.974848M", "128974848e0", "+125952Ki", 128974848)
    assert set(map(parse_quantity, spellings)) == {128974848}
    assert [parse_quantity(text) for text in (".5", "2.", "1Ei", "1e-3", "5k")] == [
        0.5,
        2,
        2**60,
        0.001,
        5000,
    ]


@pytest.mark.parametrize("text", ["", "1K", "1ki", "16GB", "Gi", "1 Gi", "1e", "1e999", "nan", None])
def test_what_is_no_quantity_is_refused(text):
    with pytest.raises(InputError, match="not a Kubernetes quantity"):
        parse_quantity(text)


def test_a_node_gives_its_hardware_and_nothing_of_its_own(read):
    (report,) = read(
        kubectl_list([kubernetes_node("a", capacity={"rdma/hca": "1k", "example.com/gone": "0"})])
    )
    assert report.node == "a"
    assert report.features == {
        "arch": "amd64",
        "cpus": 128,
        "memory_gib": 1000,
        "disk_gib": 1800,
        "gpu_count": 8,
        "gpu_model": "NVIDIA-A100-SXM4-80GB",
        "gpu_vendor": "nvidia",
        "gpu_family": "ampere",
        "gpu_memory_gib": 80,
        "cpu_vendor": "AMD",
        "cpu_model": "AMD-25-1",
        "cpu_flags": ("ADX", "AVX2"),
        "memory_flags": (),
        "network_flags": (),
        "pci_devices": ("0302_10de",),
        "storage_flags": ("nonrotationaldisk",),
        "rdma/hca": 1000,
    }
    assert report.tags["nvidia.com/cuda.driver.major"] == "550"


def test_a_restarting_device_plugin_or_our_own_labels_change_no_feature(read):
    other = kubernetes_node("b", capacity={"nvidia.com/gpu": "0"}, labels={"mcdc/group": "3"})
    first, second = read(kubectl_list([kubernetes_node("a"), other]))
    assert first.features == second.features


def test_cordoned_and_unready_nodes_are_unavailable(read):
    states = [{}, {"unschedulable": True}, {"ready": "False"}, {"ready": "Unknown"}]
    reports = read(kubectl_list([kubernetes_node("a", **state) for state in states]))
    assert [report.available for report in reports] == [True, False, False, False]


def taint(key, value="", effect="NoSchedule"):
    return {"taints": [{"key": key, "value": value, "effect": effect}]}


@pytest.mark.parametrize(
    ("part", "change", "obstacle"),
    [
        ("spec", taint("nvidia.com/gpu", "present"), None),
        ("spec", taint("sku", "gpu"), None),
        ("spec", taint("kubernetes.io/arch", "arm64"), None),
        ("spec", taint("DeletionCandidateOfClusterAutoscaler", effect="PreferNoSchedule"), None),
        ("spec", taint("ToBeDeletedByClusterAutoscaler"), "ToBeDeletedByClusterAutoscaler"),
        ("spec", taint("node-role.kubernetes.io/control-plane"), "node-role.kubernetes.io/control-plane"),
        ("spec", taint("example.com/gpu-unhealthy", effect="NoExecute"), "example.com/gpu-unhealthy"),
        ("metadata", {"deletionTimestamp": "2025-01-01T00:00:00Z"}, "deleting"),
        ("status", {"conditions": []}, "NotReady"),
        (
            "status",
            {"conditions": [{"type": each, "status": "True"} for each in ("Ready", "EtcdIsVoter")]},
            None,
        ),
        (
            "status",
            {"conditions": [{"type": each, "status": "True"} for each in ("Ready", "PIDPressure")]},
            "PIDPressure",
        ),
        ("status", {"allocatable": {"nvidia.com/gpu": "0"}}, "no-free-gpu"),
        ("status", {"allocatable": {"pods": "0"}}, "no-free-pods"),
    ],
)
def test_what_keeps_a_job_off_a_node(read, part, change, obstacle):
    node = kubernetes_node("a")
    node[part] |= change
    fleet = Fleet.from_inventory(read(kubectl_list([node])))
    if obstacle:
        with pytest.raises(SelectionError, match=f"ruled out: 1 x {obstacle}"):
            fleet.select(1)
    assert fleet.select(1, tolerate=obstacle or ()).nodes == ["a"]


def test_a_lower_bound_must_hold_of_what_is_allocatable(read):
    nodes = [kubernetes_node(name) for name in ("one-gpu-failed", "whole")]
    nodes[0]["status"]["allocatable"] |= {"nvidia.com/gpu": "7", "memory": "900Gi"}
    fleet = Fleet.from_inventory(read(kubectl_list(nodes)))
    assert len(fleet.select(2, ["gpu_count>=7", "cpus>=128"]).nodes) == 2
    assert fleet.select(1).nodes == ["whole"]
    for where in ("gpu_count>=8", "memory_gib>=1000"):
        with pytest.raises(SelectionError, match="1 of them with that much free"):
            fleet.select(2, where)


PRODUCT, COUNT, GKE = "nvidia.com/gpu.product", "nvidia.com/gpu.count", "cloud.google.com/gke-"
MI300 = {"amd.com/gpu.product-name": "AMD_Instinct_MI300X_OAM"}
ACCELERATORS = {
    "2xt4": ({"nvidia.com/gpu": 2}, {PRODUCT: "Tesla-T4", COUNT: "2", "nvidia.com/gpu.replicas": "1"}),
    "2xt4-shared-4": ({"nvidia.com/gpu": 8}, {PRODUCT: "Tesla-T4-SHARED", COUNT: "2"}),
    "2xt4-shared-3": (
        {"nvidia.com/gpu.shared": 6},
        {PRODUCT: "Tesla-T4", COUNT: "2", "nvidia.com/gpu.replicas": "3"},
    ),
    "1xl4-shared-4": (
        {"nvidia.com/gpu": 4},
        {f"{GKE}accelerator": "nvidia-l4", f"{GKE}max-shared-clients-per-gpu": "4"},
    ),
    "2xa100-mig-1g5gb": ({"nvidia.com/gpu": 14}, {PRODUCT: "A100-MIG-1g.5gb", COUNT: "14"}),
    "1xa100-mig-2g10gb": (
        {"nvidia.com/gpu": 3},
        {f"{GKE}accelerator": "nvidia-tesla-a100", f"{GKE}gpu-partition-size": "2g.10gb"},
    ),
    "2xh100-mig-1g10gb-3g40gb": (
        {"nvidia.com/gpu": 1, "nvidia.com/mig-1g.10gb": 4, "nvidia.com/mig-3g.40gb": 1},
        {PRODUCT: "NVIDIA-H100", COUNT: "2"},
    ),
    "4xgpu-nvidia": ({"nvidia.com/gpu": 4}, {}),
    "8xmi300x": ({"amd.com/gpu": 8}, MI300),
    "8xmi300x-cpx": ({"amd.com/cpx_nps4": 64}, MI300),
    "8xmi300x-dpx": ({"amd.com/gpu": 16}, MI300 | {"amd.com/compute-memory-partition": "dpx_nps1"}),
    "2xmax-1550-shared-10": (
        {"gpu.intel.com/i915": 20},
        {"gpu.intel.com/product": "Max_1550", "gpu.intel.com/device.count": "2"},
    ),
    "8xgaudi": ({"habana.ai/gaudi": 8}, {}),
    "4xtpu-v5p-slice": ({"google.com/tpu": 4}, {f"{GKE}tpu-accelerator": "tpu-v5p-slice"}),
    "16xneuron": ({"aws.amazon.com/neuron": 16}, {}),
    "": ({"nvidia.com/gpu": 0}, {}),
}


def test_accelerators_of_each_vendor_are_counted_in_cards_and_kept_apart(read):
    nodes = [
        {
            "kind": "Node",
            "metadata": {"name": name or "plain", "labels": labels},
            "status": {"capacity": {"cpu": 8, **more}},
        }
        for name, (more, labels) in ACCELERATORS.items()
    ]
    reports = read(kubectl_list(nodes))
    named = {group.nodes[0]: group.name for group in Fleet.from_inventory(reports).groups()}
    assert {node: name.replace("-8cpu", "") for node, name in named.items()} == {
        name or "plain": name or "8cpu" for name in ACCELERATORS
    }
    assert all(report.available for report in reports)
    assert {report.features["gpu_model"] for report in reports[:3]} == {"Tesla-T4"}


def test_labels_that_go_for_a_moment_move_no_node(read):
    bare = kubernetes_node("a")
    bare["metadata"]["labels"] = {}
    usual, restarting = read(kubectl_list([kubernetes_node("a"), bare]))
    assert Fleet.from_inventory([usual]).update([restarting, restarting, usual]) == []


def test_every_way_of_saving_the_nodes_reads_alike(read):
    nodes = [kubernetes_node("a"), kubernetes_node("b", gpus=0)]
    text = kubectl_list(nodes)
    bare = [
        {key: value for key, value in node.items() if key not in ("kind", "apiVersion")} for node in nodes
    ]
    ways = [
        text.replace("\n", "\r\n").encode("utf-16"),
        text.encode("utf-8-sig"),
        gzip.compress(text.encode()),
        json.dumps({"kind": "NodeList", "apiVersion": "v1", "items": bare}),
        "".join(json.dumps(node, indent=4) + "\n" for node in nodes),
        json.dumps(nodes),
        json.dumps({"metadata": {"resourceVersion": "1"}, "items": bare}),
        yaml.safe_dump(json.loads(text)),
        yaml.safe_dump({"metadata": {}, "items": bare}, sort_keys=False),
        "# saved\n---\n" + yaml.safe_dump_all(nodes),
        yaml.safe_dump(nodes),
        "".join(json.dumps({"type": "ADDED", "object": node}, indent=2) for node in nodes),
        "".join(json.dumps({"object": node, "type": "MODIFIED"}) + "\n" for node in nodes),
        json.dumps({"type": "BOOKMARK", "object": {"kind": "Node", "metadata": {}}}) + text,
        "".join(json.dumps(node) + "\n" for node in bare),
    ]
    expected = read(text)
    assert len(expected) == 2
    assert [read(way) for way in ways] == [expected] * len(ways)


def test_a_list_may_be_longer_than_a_record_of_a_table(read):
    nodes = [kubernetes_node(f"n{index}") for index in range(10)]
    for node in nodes:
        node["status"]["images"] = ["x" * (MAX_RECORD_CHARS // 8)]
    assert len(read(kubectl_list(nodes))) == 10


def test_labels_select_and_group_only_when_declared(read):
    teams = [{"team": team, "site": team, "row": team} for team in ("red", "blue")]
    nodes = [kubernetes_node(f"n{i}", gpus=0, labels=teams[i % 2]) for i in range(40)]
    reports = read(kubectl_list([*nodes, *(kubernetes_node(f"g{i}") for i in range(10))]))
    fleet = Fleet.from_inventory(reports)
    assert sorted(map(len, members(fleet))) == [10, 40]
    assert fleet.select(2, ["team=blue", "node-role.kubernetes.io/worker=true"]).nodes == ["n1", "n3"]
    assert sorted(map(len, members(Fleet.from_inventory(reports, categorical=list(teams[0]))))) == [
        10,
        20,
        20,
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (kubectl_list([kubernetes_node("a", capacity={"memory": "16GB"})]), "Node 'a': '16GB' is not a Kub"),
        (kubectl_list([{"kind": "Pod", "metadata": {"name": "a"}}]), "'Pod', not a Node"),
        (kubectl_list([{"kind": "Node"}]), "no metadata.name"),
        (kubectl_list([kubernetes_node("a")])[:-200], "not valid JSON"),
        ("apiVersion: v1\nitems:\n- {a\n", "line 4: This is not valid YAML"),
        (
            '{"kind": "Status", "message": "nodes is forbidden"}',
            "answered with an error: 'nodes is forbidden'",
        ),
        ("NAME   STATUS   ROLES   AGE   VERSION   INTERNAL-IP\n", "Use kubectl get nodes -o json"),
        ("node/a\nnode/b\n", "Use kubectl get nodes -o json"),
        ("NAME   STATUS   ROLES   AGE\na      Ready    <none>  1d\n", "-o json"),
    ],
    ids=["quantity", "pods", "nameless", "cut", "yaml", "refused", "wide", "names", "table"],
)
def test_bad_input_names_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)
