"""Routine changes take no name away from a node of which it is true."""

import json

import pytest

from stream_mcdc import InputError, MCDCWarning
from stream_mcdc_connectors.nodes import Fleet, Report
from stream_mcdc_connectors.nodes.sources.kubernetes.node import to_report
from tests.nodes.samples import NFD, kubectl_list, plain_node

NAME = "16cpu-64g"
INTEL = {
    f"{NFD}cpu-model.vendor_id": "Intel",
    f"{NFD}cpu-model.family": "6",
    f"{NFD}cpu-model.id": "106",
    f"{NFD}cpu-cpuid.AVX2": "true",
    f"{NFD}cpu-hardware_multithreading": "true",
}
AMD = INTEL | {f"{NFD}cpu-model.vendor_id": "AMD"}
ROUTINE = {
    "discovery": {"labels": INTEL},
    "root disk": {"capacity": {"ephemeral-storage": "300Gi"}},
    "network add-on": {"capacity": {"vpc.amazonaws.com/pod-eni": "9"}},
    "virtual machines": {"capacity": {"devices.kubevirt.io/kvm": "1k"}},
    "all at once": {"labels": INTEL, "capacity": {"ephemeral-storage": "50Gi", "smarter-devices/fuse": "20"}},
}


def reports(names, **how):
    return [to_report(plain_node(name, **how)) for name in names]


def named(fleet):
    return {(group.id, group.name): "".join(sorted(group.nodes)) for group in fleet.groups()}


def restarted(fleet, folder):
    fleet.save(folder)
    return Fleet.load(folder)


@pytest.mark.parametrize("change", [*ROUTINE.values(), {"capacity": {"rdma/hca": "1k"}}])
@pytest.mark.parametrize("steps", [["abcd"], "abcd"])
def test_machines_that_are_described_anew_keep_their_id_and_name(change, steps):
    fleet = Fleet.from_inventory(reports("abcd"))
    for names in (*steps, *["abcd"] * 5):
        assert fleet.update(reports(names, **change)) == []
    assert named(fleet) == {(0, NAME): "abcd"}


@pytest.mark.parametrize("change", ROUTINE.values(), ids=ROUTINE)
@pytest.mark.parametrize("deletes_first", [False, True])
def test_a_rolled_pool_keeps_its_id_and_name(change, deletes_first, tmp_path):
    fleet = Fleet.from_inventory(reports("ab"))
    gone = [to_report(plain_node(name), "DELETED") for name in "ab"]
    new = reports("xy", **change)
    for report in gone + new if deletes_first else [new[0], gone[0], new[1], gone[1]]:
        assert [(each.group, each.name) for each in fleet.update([report])] == [(0, NAME)]
    fleet = restarted(fleet, tmp_path)
    assert named(fleet) == {(0, NAME): "xy"}
    assert fleet.update(new * 9) == []


def test_a_pool_that_is_half_rolled_is_one_group_unless_the_disk_is_kept_apart():
    both = reports("ab") + reports("x", **ROUTINE["root disk"]) + reports("y", **ROUTINE["network add-on"])
    assert named(Fleet.from_inventory(both)) == {(0, NAME): "abxy"}
    assert sorted(named(Fleet.from_inventory(both, keep_apart="disk_gib")).values()) == ["aby", "x"]
    assert len(Fleet.from_inventory(both + reports("z", capacity={"rdma/hca": "1"})).groups()) == 2


def test_a_name_outlasts_the_labels_that_it_was_made_from():
    fleet = Fleet.from_inventory(reports("ab", labels=INTEL))
    assert fleet.update(reports("ab") * 9) == []
    assert named(fleet) == {(0, f"{NAME}-intel-6-106"): "ab"}


@pytest.mark.parametrize("steps", [["abcde"], "abcde"])
def test_two_processors_that_come_to_light_get_a_group_each_and_both_keep_the_name(steps, tmp_path):
    fleet = Fleet.from_inventory(reports("abcde"))
    labels = {
        "a": INTEL,
        "b": AMD,
        "c": INTEL | {f"{NFD}network-sriov.capable": "true"},
        "d": AMD,
        "e": INTEL,
    }
    for names in (*steps, *["abcde"] * 4):
        fleet.update(reports(name, labels=labels[name])[0] for name in names)
    assert named(restarted(fleet, tmp_path)) == {(0, NAME): "ace", (1, NAME): "bd"}


def test_a_node_that_registers_before_it_knows_its_hardware_gets_a_proper_name():
    fleet = Fleet()
    fleet.update([to_report({"metadata": {"name": "a"}})])
    assert [each.name for each in fleet.update(reports("a"))] == [NAME]


def test_a_gpus_model_may_become_known_but_a_newcomers_is_not_guessed():
    cards = {"capacity": {"nvidia.com/gpu": "4"}}
    known = {"labels": {"nvidia.com/gpu.product": "NVIDIA-L4", "nvidia.com/gpu.count": "4"}, **cards}
    fleet = Fleet.from_inventory(reports("ab", **cards))
    assert fleet.update(reports("ab", **known) * 4) == []
    assert fleet.select(2, "gpu_model~l4").nodes == ["a", "b"]
    fleet = Fleet.from_inventory(reports("ab", **known))
    assert fleet.update(reports("c", **cards))[0].name.startswith("4xgpu-")
    assert [each.group for each in fleet.update(reports("c", **known))] == [0]


@pytest.mark.parametrize(
    "detail",
    [{"cpu_model": "EPYC 7763"}, {"instance_type": "big"}, {"features": "ib,milan"}, {"disk_gib": 900}],
)
def test_a_table_with_more_detail_changes_no_name(detail):
    kind = {"cpus": 64, "ram_gib": 256, "features": "ib", "disk_gib": 400}
    fleet = Fleet.from_inventory(Report(node, kind) for node in "abc")
    assert fleet.update([Report(node, kind | detail) for node in "abc"] * 5) == []


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"capacity": {"cpu": "32"}}, "32cpu-64g"),
        ({"capacity": {"nvidia.com/gpu": "1"}}, f"1xgpu-{NAME}-nvidia"),
        ({"capacity": {"tencent.com/vcuda-core": "100"}}, f"vcuda-{NAME}"),
        ({"info": {"operatingSystem": "windows"}}, f"{NAME}-windows"),
    ],
)
def test_a_real_change_still_moves_a_node(change, name):
    fleet = Fleet.from_inventory(reports("ab"))
    assert [each.name for each in fleet.update(reports("b", **change) * 3)] == [name]


def test_a_node_that_offers_fewer_gpus_than_its_label_counts_is_set_apart():
    labels = {"nvidia.com/gpu.product": "H100", "nvidia.com/gpu.count": "8"}
    nodes = [
        reports(name, labels=labels, capacity={"nvidia.com/gpu": n})[0] for name, n in ("a8", "b7", "c0")
    ]
    assert named(Fleet.from_inventory(nodes)) == {(0, f"8xh100-{NAME}"): "ac", (1, f"7xh100-{NAME}"): "b"}


def test_readings_join_the_hardware_and_outlast_the_next_inventory(tmp_path):
    inventory = reports("abcd") + reports("wxyz", capacity={"cpu": "32"}, spec={"unschedulable": True})
    fleet = Fleet.from_inventory(inventory)
    before = named(fleet)
    for tick in range(6):
        readings = {"temp_c": 60 + tick, "gpu_mem_gib": 20, "mhz": 3000, "bios": "2.1"}
        assert fleet.update(Report(node, readings) for node in "abcdwxyz") == []
        assert fleet.update(inventory if tick % 2 else []) == []
    fleet = restarted(fleet, tmp_path)
    assert named(fleet) == before
    assert fleet.select(4, ["temp_c=65", "bios=2.1"]).nodes == list("abcd")
    with pytest.warns(MCDCWarning, match="no node 'gone'"):
        assert fleet.update([Report("gone", {"temp_c": 60})]) == []


def test_readings_of_some_nodes_expire_none_that_have_no_readings(tmp_path):
    def expired(listed, hours):
        changes = fleet.update(each._replace(time=3600 * hours) for each in listed)
        return [change.node for change in changes if change.kind == "expire"]

    fleet = Fleet()
    expired(reports("abxy"), 0)
    assert expired([Report(node, {"temp_c": 60}) for node in "ab"], 0.1) == []
    only_a = [Report("a", {"temp_c": 61})]
    assert [expired(only_a, hours) for hours in (0.9, 1.5, 2.2)] == [[], ["b"], []]
    fleet = restarted(fleet, tmp_path)
    assert expired(only_a, 3) == []
    assert expired(reports("xa"), 3.1) + expired(only_a, 3.2) == ["y"]


def test_only_a_complete_list_drops_the_nodes_that_it_lacks(cli):
    def follow(names, *flags):
        text = kubectl_list([plain_node(name, capacity={"cpu": 8 if name == "z" else 16}) for name in names])
        return cli("nodes", "follow", "-", "--state", "s", *flags, stdin=text.encode())

    assert follow("abz").status == 0
    assert follow("a").out == ""
    assert "none is dropped" in follow("", "--complete").error
    result = follow("c", "--complete")
    assert {each["node"]: each["kind"] for each in map(json.loads, result.out.splitlines())} == {
        "c": "join"
    } | dict.fromkeys("abz", "expire")
    warnings = [line for line in result.err.splitlines() if line.startswith("warning")]
    assert warnings == [
        "warning: No node has the name 8cpu-64g any more, so a job that asks for it will wait."
    ]

    fleet = Fleet.from_inventory(reports("ab"))
    assert [(each.kind, each.node) for each in fleet.update(reports("a"), complete=True)] == [("expire", "b")]
    with pytest.raises(InputError, match="none is dropped"):
        fleet.update([], complete=True)
