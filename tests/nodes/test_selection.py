from itertools import combinations

import numpy as np
import pytest

from stream_mcdc import InputError
from stream_mcdc_connectors.nodes import Fleet, Report, SelectionError
from stream_mcdc_connectors.nodes.scheduling.selection import Candidate, most_uniform
from tests.nodes.samples import KINDS, one_round

OLDER = KINDS["train"] | {"gpu_model": "A100-PCIE-40GB", "cores": 96, "disk": "ssd"}


@pytest.fixture(scope="module")
def fleet():
    reports = [*one_round(size=20), *(Report(f"older{index}", OLDER) for index in range(12))]
    reports[0] = reports[0]._replace(available=False)
    reports[3] = reports[3]._replace(features=KINDS["train"] | {"disk": "sata"}, tags={"racks": ("r1", "r2")})
    return Fleet.from_inventory(reports)


def test_identical_nodes_in_service_come_first(fleet):
    chosen = fleet.select(16, "gpu_model~a100")
    assert chosen == ([f"train{index}" for index in range(2, 18)], 0, 1.0, {})


def test_a_small_task_leaves_the_large_group_whole(fleet):
    assert all(node.startswith("older") for node in fleet.select(4, "gpu_model~a100").nodes)


def test_a_coarser_level_serves_when_no_finer_has_enough(fleet):
    chosen = fleet.select(24, "gpu_model~a100")
    assert chosen.level > 0
    assert chosen.differences["gpu_model"] == {"NVIDIA A100-SXM4-80GB": 19, "A100-PCIE-40GB": 5}


@pytest.mark.parametrize(
    ("where", "node"),
    [
        ({"GPU_model": "tesla t4"}, "serve"),
        ("cores == 64.0", "batch"),
        (["ram_gib>=256", "ram_gib<1024"], "batch"),
        (["gpu_model!~a100", "gpu_model!=none"], "serve"),
        ("racks=r2", "train1"),
        ("group=t4-32cpu-128g", "serve"),
        ("node=batch7", "batch7"),
    ],
)
def test_conditions(fleet, where, node):
    assert fleet.select(1, where).nodes[0].startswith(node)


@pytest.mark.parametrize(
    ("count", "where", "reason"),
    [
        (32, "gpu_model~a100", "the fleet has 72, 32 of them with gpu_model~a100, 31 of them in service"),
        (1, "gpu_model=a100", "No node has gpu_model=a100.*'Tesla T4'.*write gpu_model~a100"),
        (1, "gpu_model=Tesla T5", "Did you mean 'Tesla T4'"),
        (1, "ram_gib>2000", "ranges from 128 to 1024"),
        (1, ["net=ib", "disk=hdd"], "32 of them with net=ib, 0 of them with disk=hdd"),
        (71, (), "71 nodes qualify, but no 71 of them are alike"),
    ],
)
def test_a_refusal_says_why(fleet, count, where, reason):
    with pytest.raises(SelectionError, match=reason):
        fleet.select(count, where)


@pytest.mark.parametrize(
    ("count", "where", "cause"),
    [
        (0, (), "count"),
        (1, "a100", "not a condition"),
        (1, "ram_gib>1Ti", "plain number"),
        (1, "core=1", "'cores'"),
    ],
)
def test_a_bad_request_names_its_cause(fleet, count, where, cause):
    with pytest.raises(InputError, match=cause):
        fleet.select(count, where)


def pick(records, count, measured=()):
    features = {str(index): record for index, record in enumerate(records)}
    choice, level = list(map(Candidate, features)), (0, dict.fromkeys(features, 0))
    return most_uniform(features, measured, choice, [level], count, True)


def test_the_search_finds_what_trying_every_set_finds():
    def uniformity(rows):
        return np.mean([a == b for a, b in combinations(rows, 2)])

    rng, shortfalls = np.random.default_rng(0), []
    for _ in range(20):
        rows = rng.integers(3, size=(10, 6))
        chosen = pick([dict(zip("abcdef", row, strict=True)) for row in rows.tolist()], 4)
        assert chosen.uniformity == pytest.approx(uniformity(rows[list(map(int, chosen.nodes))]))
        shortfalls.append(max(map(uniformity, combinations(rows, 4))) - chosen.uniformity)
    assert shortfalls == pytest.approx([0] * 20, abs=1e-6)


def test_near_readings_count_as_alike():
    loads = [*range(0, 100, 2), 41.1, 41.2, 41.3, 41.4]
    chosen = pick([{"load": load} for load in loads], 6, ["load"])
    assert np.ptp([loads[int(node)] for node in chosen.nodes]) <= 6
