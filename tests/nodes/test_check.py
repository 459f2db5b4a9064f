"""`nodes check`, and how its findings steer a selection."""

import json

import pytest

from stream_mcdc_connectors.nodes import Fleet, Report, read_nodes
from stream_mcdc_connectors.nodes.sources.kubernetes.node import to_report
from tests.nodes.samples import kubectl_list, plain_node, scontrol_node

DRIVER = "nvidia.com/cuda.driver-version.full"


def gpu_node(name, driver="560.35.03", labels=None, capacity=None, **how):
    usual = {
        "nvidia.com/gpu.product": "H100",
        "nvidia.com/gpu.count": "8",
        DRIVER: driver,
        "nvidia.com/cuda.driver.major": driver[:3],
        "nvidia.com/gpu.deploy.driver": "true" if name < "n4" else "paused",
    }
    resources = {"nvidia.com/gpu": "8", "memory": "2015Gi", "rdma/ib": "8"}
    return plain_node(name, labels=usual | (labels or {}), capacity=resources | (capacity or {}), **how)


def pool(size=8, **odd):
    return [gpu_node(f"n{index}", **odd.get(f"n{index}", {})) for index in range(size)]


FAULTS = {
    DRIVER: {"driver": "535.54.03"},
    "kernelVersion": {"info": {"kernelVersion": "5.15.0"}},
    "kubeletVersion": {"info": {"kubeletVersion": "v1.30.2"}},
    "memory_gib": {"capacity": {"memory": "1952Gi"}},
    "gpu_count": {"capacity": {"nvidia.com/gpu": "7"}},
    "allocatable_gpus": {"allocatable": {"nvidia.com/gpu": "7"}},
    "rdma/ib": {"capacity": {"rdma/ib": "7"}},
}


@pytest.mark.parametrize(
    ("field", "fault"),
    [
        *FAULTS.items(),
        ("memory_gib", {"capacity": {"memory": "1763Gi"}}),
        ("rdma/ib", {"capacity": {"rdma/ib": "0"}}),
    ],
)
def test_each_fault_is_named_and_its_node_is_selected_last(field, fault):
    fleet = Fleet.from_inventory(map(to_report, pool(n0=fault)))
    assert [(each.node, each.field) for each in fleet.check()] == [("n0", field)]
    assert fleet.select(7) == ([f"n{index}" for index in range(1, 8)], 0, 1.0, {})
    if len(fleet.groups()) == 1:
        forced = fleet.select(8)
        assert forced.uniformity < 1 and list(forced.differences) == [field]


def test_sound_nodes_are_all_taken_before_odd_ones_that_agree_with_each_other():
    fleet = Fleet.from_inventory(map(to_report, pool(n0=FAULTS[DRIVER], n1=FAULTS[DRIVER])))
    assert fleet.select(2).nodes == ["n2", "n3"]
    assert fleet.select(7).nodes[1:] == [f"n{index}" for index in range(2, 8)]


def test_the_command_writes_a_line_for_each_odd_node_and_fails(cli):
    nodes = kubectl_list(pool(n1=FAULTS[DRIVER] | FAULTS["kernelVersion"], n5=FAULTS["gpu_count"])).encode()
    result = cli("nodes", "check", "-", stdin=nodes)
    assert (result.status, result.err) == (1, "Nodes that differ from their twins: 2 of 8.\n")
    assert result.out.splitlines() == [
        f"n1: kernelVersion is 5.15.0 (twins: 6.8.0); {DRIVER} is 535.54.03 (twins: 560.35.03)",
        "n5: gpu_count is 7 (twins: 8)",
    ]
    assert cli("nodes", "group", "-", "--state", "fleet", stdin=nodes).status == 0
    assert json.loads(cli("nodes", "check", "fleet", "--json").out.splitlines()[1]) == {
        "node": "n5",
        "differences": [{"field": "gpu_count", "value": 7, "usual": 8, "device": None}],
    }
    ignoring = cli("nodes", "check", "-", "--ignore", "kernelVersion", "--ignore", DRIVER, stdin=nodes)
    assert ignoring.out == "n5: gpu_count is 7 (twins: 8)\n"
    assert cli("nodes", "check", "-", "-q", stdin=kubectl_list(pool()).encode()) == (0, "", "")


@pytest.mark.parametrize("n_done", [5, 10, 15])
def test_a_rolling_upgrade_is_one_line_of_the_summary(cli, n_done):
    new = {"info": {"kernelVersion": "6.11.0", "kubeletVersion": "v1.34.0"}}
    nodes = pool(20, **{f"n{index}": new for index in range(n_done)})
    nodes += [plain_node("cpu0", **new), plain_node("cpu1"), plain_node("cpu2")]
    result = cli("nodes", "check", "-", stdin=kubectl_list(nodes).encode())
    assert (result.status, result.out) == (0, "")
    (line,) = [line for line in result.err.splitlines() if "upgrade" in line]
    assert f"{n_done + 1} x 6.11.0" in line and "kubeletVersion" in line
    assert Fleet.from_inventory(map(to_report, nodes)).select(5, "gpu_count=8").uniformity == 1


def test_a_third_version_stands_out_during_an_upgrade():
    odd = {f"n{index}": {"driver": "570.1"} for index in range(8)} | {"n19": {"driver": "470.1"}}
    assert [each.node for each in Fleet.from_inventory(map(to_report, pool(20, **odd))).check()] == ["n19"]


@pytest.mark.parametrize(
    ("other", "field"),
    [
        ({"bios_version": "1.2"}, "bios_version"),
        ({"ram_gib": 480}, "ram_gib"),
        ({"features": "nvme"}, "features"),
        ({"ram_gib": 256}, None),
        ({"ram_gib": 1024}, None),
        ({"gpu_count": 4}, None),
        ({"gpu_count": 7, "gpu_model": "H100"}, None),
        ({"rack": "r9"}, None),
    ],
)
def test_a_missing_part_is_told_from_another_model(other, field):
    kind = {"gpu_count": 8, "gpu_model": "A100", "ram_gib": 512, "features": "ib,nvme", "bios_version": "2.0"}
    fleet = Fleet.from_inventory(Report(f"n{i}", kind | ({} if i else other)) for i in range(12))
    assert [(each.node, each.field) for each in fleet.check()] == ([("n0", field)] if field else [])


def test_slurm_shows_an_old_kernel_and_a_lost_gpu(tmp_path):
    nodes = [scontrol_node(f"n{i}", **({} if i else {"gres": "gpu:a100:3"})) for i in range(8)]
    nodes[1] = nodes[1].replace("5.15.0-91", "5.4.0-1")
    (tmp_path / "nodes").write_text("".join(nodes))
    found = Fleet.from_inventory(read_nodes(tmp_path / "nodes")).check()
    assert [(each.node, each.field) for each in found] == [("n0", "gpu_count"), ("n1", "OS")]
