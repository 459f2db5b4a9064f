import pytest

from benchmarks.nodes import GIVEAWAYS, scores
from stream_mcdc_connectors.nodes import Fleet, read_nodes

# Fred Hutch has two memory sizes under one prefix, and a group must not mix them.
LEAST_ARI = {
    "Grid'5000": 0.99,
    "UB CCR": 0.95,
    "OSC Ascend": 0.95,
    "OSC Owens": 0.9,
    "Fred Hutch": 0.72,
    "DigitalOcean": 0.95,
}


@pytest.mark.parametrize("name", LEAST_ARI)
def test_real_inventories_are_grouped_as_their_sites_group_them(data, name):
    _, _, ours, identical_rows = scores(data / "nodes", name)
    assert ours >= max(LEAST_ARI[name], identical_rows - 0.05)


def test_an_inventory_that_stays_the_same_changes_no_label(data):
    reports = list(read_nodes(data / "nodes" / "grid5000_nodes.csv"))
    fleet = Fleet.from_inventory(reports, ignore=GIVEAWAYS)
    assert fleet.update(reports * 4) == []


def test_the_alibaba_inventorys_id_needs_no_flag(cli, data):
    path = data / "nodes" / "alibaba_gpu2023_nodes.csv"
    assert cli("nodes", "group", path).rows == cli("nodes", "group", path, "--id", "sn").rows
    chosen = cli("nodes", "select", path, "-n", 16, "--where", "model=V100M32")
    assert len(chosen.out.split()) == 16
    assert "the same in every feature" in chosen.err


def test_the_load_of_the_alibaba_pods_changes_no_label(data):
    reports = list(read_nodes(data / "nodes" / "alibaba_genai2026_telemetry.csv", time="t_seconds"))[:15_000]
    assert {change.kind for change in Fleet().update(reports)} <= {"join", "expire"}


def test_check_finds_the_incomplete_nodes_of_grid5000(data):
    fleet = Fleet.from_inventory(read_nodes(data / "nodes" / "grid5000_nodes.csv"), ignore=GIVEAWAYS)
    found = {each.field: (each.value, each.usual) for each in fleet.check()}
    assert (found["gpu_count"], found["ram_gib"]) == ((3, 4), (176, 192))
    assert len(fleet.check()) < 10
