"""Fleets of formats 2 and 3 resume. Never make their files again."""

from pathlib import Path

from stream_mcdc_connectors.nodes import Fleet, Report
from stream_mcdc_connectors.nodes.sources.kubernetes.node import to_report
from tests.nodes.samples import plain_node

GPU = {"gpu_count": 8, "gpu_model": "A100", "cpus": 96, "memory_gib": 1007, "zone": "east"}
CPU = {"gpu_count": 0, "cpus": 32, "memory_gib": 251, "zone": "west"}


def one_round(tick, slow):
    readings = [{"clock": (2000 if f"n{i}" in slow else 3000) + (7 * i + 3 * tick) % 11} for i in range(20)]
    return [Report(f"n{i}", (GPU if i < 12 else CPU) | each, 60 * tick) for i, each in enumerate(readings)]


def test_a_fleet_keeps_its_groups_its_limit_and_a_move_under_way():
    fleet = Fleet.load(Path(__file__).parent / "fleet-2.mcdc")
    assert [(group.id, group.name, len(group.nodes)) for group in fleet.groups()] == [
        (1, "8xa100-96cpu-1024g-east", 11),
        (2, "32cpu-256g-west", 8),
        (0, "8xa100-96cpu-1024g-east-clock-under-2500", 1),
    ]
    # It was saved after two of the three reports that move n3.
    changes = fleet.update(one_round(6, slow=["n1", "n3"]))
    assert [(change.kind, change.node, change.group) for change in changes] == [("move", "n3", 0)]


def inventory(disk="100Gi"):
    sizes = [{"nvidia.com/gpu": "8"}] * 12 + [{}] * 4
    nodes = (plain_node(f"n{i}", capacity=each | {"ephemeral-storage": disk}) for i, each in enumerate(sizes))
    return list(map(to_report, nodes))


def metrics(tick, slow):
    """Of the twelve GPU nodes, the last four are idle."""
    busy = [{"gpu_util": 95, "clock": (1000 if f"n{i}" in slow else 1400) + (i + tick) % 7} for i in range(8)]
    return [Report(f"n{i}", each) for i, each in enumerate(busy + [{"gpu_util": 0, "clock": 210}] * 4)]


def test_a_fleet_keeps_its_health_labels_its_joined_readings_and_a_rolled_disk():
    fleet = Fleet.load(Path(__file__).parent / "fleet-3.mcdc")
    name = "8xgpu-16cpu-64g-nvidia"
    assert [(group.id, group.name, len(group.nodes)) for group in fleet.groups()] == [
        (0, name, 12),
        (1, "16cpu-64g", 4),
    ]
    assert f"mcdc/name={name} mcdc/health=clock-under-1200" in fleet.commands("kubectl", "n1")[0]
    assert fleet.update(inventory(disk="300Gi")) == []
    # It was saved after two of the three reports that mark n3.
    changes = fleet.update(metrics(5, slow=["n1", "n3"]))
    assert [(change.kind, change.node) for change in changes] == [("unhealthy", "n3")]
