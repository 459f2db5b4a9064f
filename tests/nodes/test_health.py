"""Readings are compared at equal load, and say which nodes are unhealthy."""

import random

import pytest

from benchmarks.fleets import busy_and_idle
from stream_mcdc_connectors.nodes import Fleet, Report
from tests.nodes.samples import as_lines, kubectl_list, plain_node

NAME = "8xa100-96cpu"


def odd(reports):
    return [each.node for each in Fleet.from_inventory(reports).check()]


def changed(reports, **nodes):
    return [each._replace(features=each.features | nodes.get(each.node, {})) for each in reports]


@pytest.mark.parametrize(("size", "n_idle"), [(3, 0), (6, 3), (8, 4), (16, 0), (16, 5), (16, 8), (64, 32)])
def test_a_slow_node_is_found_among_idle_twins_and_healthy_fleets_raise_no_alarm(size, n_idle):
    trials = [random.Random(1000 + seed) for seed in range(40)]
    assert sum(odd(busy_and_idle(rng, size, n_idle, is_slow=True)) == ["g00"] for rng in trials) >= 38
    assert sum(odd(busy_and_idle(rng, size, n_idle)) == [] for rng in trials) >= 38


@pytest.mark.parametrize(
    ("n_idle", "readings", "is_odd"),
    [
        (0, {"gpu_util": 0, "clock_mhz": 210, "temp_c": 30, "power_watts": 50}, False),
        (0, {"gpu_util": 35, "clock_mhz": 800, "temp_c": 44, "power_watts": 170}, False),
        (15, {}, False),
        (15, {"gpu_util": 0, "temp_c": 65}, False),
        (0, {"temp_c": 35}, False),
        (8, {"temp_c": 105}, True),
        (8, {"gpu_util": 0, "ecc_errors": 3}, True),
    ],
    ids=["idle", "part load", "alone busy", "just finished", "cool", "hot", "errors"],
)
def test_what_the_load_explains_is_not_odd(n_idle, readings, is_odd):
    twins = [
        each._replace(features=each.features | {"ecc_errors": 0})
        for each in busy_and_idle(random.Random(0), 16, n_idle)
    ]
    assert odd(changed(twins, g00=readings)) == ["g00"] * is_odd


def test_twins_at_part_load_do_not_hide_a_slow_node():
    part = {f"g{index:02}": {"gpu_util": 4 * index, "clock_mhz": 70 * index} for index in range(8, 16)}
    assert odd(changed(busy_and_idle(random.Random(0), 16, is_slow=True), **part)) == ["g00"]


@pytest.mark.parametrize(("field", "scale"), [("gpu_util", 0.01), ("GPU Util %", 1), ("load1", 0.96)])
def test_a_load_may_be_a_share_a_percentage_or_a_load_average(field, scale):
    reports = busy_and_idle(random.Random(0), 16, 8, is_slow=True)
    for report in reports:
        report.features[field] = report.features.pop("gpu_util") * scale
    assert odd(reports) == ["g00"]


@pytest.mark.parametrize("size", [16, 400])
def test_nodes_that_go_idle_keep_their_name_and_are_selected_first(size):
    rng, fleet = random.Random(0), Fleet()
    fleet.update(busy_and_idle(rng, size))
    for n_idle in (*[2] * 4, *[size // 2] * 4, size, 2):
        assert fleet.update(busy_and_idle(rng, size, n_idle)) == []
    assert [group.name for group in fleet.groups()] == [NAME]
    assert {f"g{size - 1}", f"g{size - 2}"} < set(fleet.select(3).nodes)


@pytest.mark.parametrize("health_label", [False, True])
def test_a_slow_node_stays_unhealthy_until_it_is_seen_to_run_well(health_label, tmp_path):
    rng, fleet = random.Random(0), Fleet(health_label=health_label)

    def rounds(count, is_slow=False, **nodes):
        reports = (changed(busy_and_idle(rng, 16, 4, is_slow=is_slow), **nodes) for _ in range(count))
        return [
            (each.kind, each.node, each.name == NAME) for listed in reports for each in fleet.update(listed)
        ]

    rounds(2)
    assert rounds(1, is_slow=True) + rounds(4) == []
    assert rounds(5, is_slow=True) == [("unhealthy", "g00", True) if health_label else ("move", "g00", False)]
    fleet.save(tmp_path)
    fleet = Fleet.load(tmp_path)
    assert rounds(6, g00={"gpu_util": 0, "clock_mhz": 210}) == []
    assert [each.node for each in fleet.check()] == ["g00"]
    assert "g00" not in fleet.select(15).nodes
    assert rounds(4) == [("healthy" if health_label else "move", "g00", True)]
    assert fleet.check() == []


def test_a_slow_node_is_found_soon_though_few_nodes_of_the_fleet_report():
    rng, others = random.Random(0), [Report(f"cpu{index}", {"cpus": 32}) for index in range(1000)]
    fleet = Fleet.from_inventory(busy_and_idle(rng, 12) + others, health_label=True)
    changes = [change for _ in range(5) for change in fleet.update(busy_and_idle(rng, 12, is_slow=True))]
    assert [(change.kind, change.node) for change in changes] == [("unhealthy", "g00")]


def test_health_has_a_label_of_its_own_for_both_schedulers():
    fleet = Fleet.from_inventory(busy_and_idle(random.Random(0), 8, is_slow=True), health_label=True)
    slow, sound = fleet.commands("kubectl", ["g00", "g01"])
    assert (
        slow == f"kubectl label node g00 mcdc/group=0 mcdc/name={NAME} "
        "mcdc/health=clock-mhz-under-1200 --overwrite"
    )
    assert sound.endswith(f"mcdc/name={NAME} mcdc/health=ok --overwrite")
    assert f"mcdc-id-0,mcdc-{NAME},mcdc-health-ok" in fleet.commands("slurm", "g01")[0]


def test_a_saved_fleet_can_change_over_to_the_health_label_and_back(cli):
    rng = random.Random(0)

    def names(*flags):
        lines = b"".join(as_lines(busy_and_idle(rng, 8, is_slow=True)) for _ in range(4))
        assert cli("nodes", "follow", "-", "--state", "s", *flags, stdin=lines).status == 0
        return {row["name"] for row in cli("nodes", "group", "s").rows}

    apart = {NAME, f"{NAME}-clock-mhz-under-1200"}
    assert [names(), names("--health-label"), names(), names("--no-health-label")] == [
        apart,
        {NAME},
        {NAME},
        apart,
    ]


def test_a_health_label_that_is_no_longer_kept_is_removed(cli):
    node = plain_node("a", labels={"mcdc/group": "0", "mcdc/name": "16cpu-64g", "mcdc/health": "ok"})
    result = cli("nodes", "follow", "-", "--for", "kubectl", stdin=kubectl_list([node]).encode())
    assert result.out.endswith(" mcdc/health- --overwrite\n")


@pytest.mark.parametrize("typed", ["gpu.mem_used", "GPU.Mem_Used", "gpu.mem*", "GPU"])
def test_a_setting_names_a_field_in_any_case_by_a_pattern_or_by_its_parent(typed):
    reports = [Report(f"n{i}", {"cpus": 8, "Gpu.Mem_used": 20 + i % 2 if i else 0}) for i in range(12)]
    assert odd(reports) == []
    assert [each.node for each in Fleet.from_inventory(reports, numeric=typed).check()] == ["n0"]
    assert len(Fleet.from_inventory(reports, categorical=typed).groups()) == 3


def test_a_declared_field_that_comes_later_reaches_the_model_in_its_own_spelling():
    fleet = Fleet(bins={"LOAD": [50], "TEMP": [50]})
    for later in ({}, *[{"load": 90}] * 5):
        fleet.update(
            Report(
                f"n{i}", {"cpus": 8, "temp": 30 + 40 * (i % 2)} | {k: v * (i % 2) for k, v in later.items()}
            )
            for i in range(40)
        )
    assert set(fleet._tracker.model.bins) == {"load", "temp"}


def test_bins_still_group_by_load():
    reports = [
        Report(f"n{i}", {"cpus": 8, "load": 90 * (i % 2), "temp": 30 + 40 * (i % 2)}) for i in range(400)
    ]
    assert len(Fleet.from_inventory(reports).groups()) == 1
    assert len(Fleet.from_inventory(reports, bins={"load": [50], "temp": [50]}).groups()) == 2
