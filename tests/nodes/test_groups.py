"""What shares a group, and what never does."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.fleets import cloud_fleet, readings_of_twins
from stream_mcdc_connectors.nodes import Fleet, Report
from stream_mcdc_connectors.nodes.follow.printing import group_lines
from tests.nodes.samples import KINDS, members, one_round, planted_members

HARDWARE = st.fixed_dictionaries(
    {
        "gpu_count": st.sampled_from([0, 1, 4, 8]),
        "cpus": st.sampled_from([62, 64]),
        "memory_gib": st.sampled_from([240.0, 245.5, 250.1, 251.6, 256.0, 262.0, 503.0]),
    },
    optional={
        "gpu_model": st.sampled_from(["A100", "H100"]),
        "gpu_vendor": st.sampled_from(["nvidia", "amd"]),
        "gpu_partition": st.just("7x1g.5gb"),
        "instance_type": st.sampled_from(["a", "b"]),
        "cpu_model": st.sampled_from(["rome", "milan"]),
    },
)


@settings(max_examples=60)
@given(st.lists(st.lists(st.tuples(st.integers(0, 11), HARDWARE), max_size=12), max_size=6), st.booleans())
def test_no_group_ever_mixes_hardware_and_no_name_is_false_or_changes(rounds, has_readings):
    fleet, latest, names, rng = Fleet(), {}, {}, random.Random(0)
    for reports in rounds:
        latest |= {f"n{node}": kind for node, kind in reports}
        fleet.update(
            Report(f"n{node}", kind | ({"load": rng.random()} if has_readings else {}))
            for node, kind in reports
        )
        assert sorted(node for group in fleet.groups() for node in group.nodes) == sorted(latest)
        for group in fleet.groups():
            kinds = [latest[node] for node in group.nodes]
            sizes = [kind["memory_gib"] for kind in kinds]
            assert max(sizes) <= 1.04 * min(sizes)
            assert all(kind | {"memory_gib": 0} == kinds[0] | {"memory_gib": 0} for kind in kinds)
            count, model = kinds[0]["gpu_count"], kinds[0].get("gpu_model", "gpu").lower()
            assert group.name.startswith(f"{count}x{model}-") == bool(count)
            assert names.setdefault(group.id, group.name) == group.name


def sizes(kinds, **settings):
    reports = [Report(f"n{index}", kind) for index, kind in enumerate(kinds)]
    return [len(group.nodes) for group in Fleet.from_inventory(reports, **settings).groups()]


def test_cloud_fleets_come_back_exactly():
    for seed in range(40):
        reports, pools = cloud_fleet(seed)
        assert members(Fleet.from_inventory(reports)) == set(map(frozenset, pools))


def test_near_sizes_are_one_and_no_cut_runs_through_a_bunch():
    amounts = [96.5, 100, 100.2, 100.5, 100.9, 101, 254.9, 255.1]
    assert sizes({"ram_gib": amount} for amount in amounts) == [5, 2, 1]
    assert sizes(({"ram_gib": amount} for amount in amounts), tolerance=0.1) == [6, 2]
    assert sizes(({"ram_gib": amount} for amount in amounts), tolerance=0) == [1] * 8


def test_places_owners_and_versions_split_nothing_unless_asked():
    kinds = [
        KINDS["batch"]
        | {
            "rack": i // 12,
            "Chassis": f"c{i // 4}",
            "owner": "ab"[i % 2],
            "u": f"u{i % 6}",
            "bios_version": i // 20,
        }
        | {
            "features": ["ib", f"r{i // 12}", f"ib-sw{i // 12}", "smith" * (i % 2), "gen" + "12"[i % 2]][
                :: (-1) ** i
            ]
        }
        for i in range(24)
    ]
    assert sizes(kinds) == [24]
    for asked in ("RACK", "owner", "features=GEN*"):
        assert sizes(kinds, keep_apart=asked) == [12, 12]
    assert sizes(kinds, keep_apart="features") == [6] * 4


def test_a_nodes_state_splits_nothing_and_what_is_kept_apart_is_in_the_name():
    kinds = [{"cpus": 8, "Status": "up" if i else "down", "zone": f"zone-{i % 2}"} for i in range(6)]
    assert sizes(kinds) == [6]
    fleet = Fleet.from_inventory((Report(f"n{i}", kind) for i, kind in enumerate(kinds)), keep_apart="zone")
    assert [group.name for group in fleet.groups()] == ["8cpu-zone-0", "8cpu-zone-1"]


def test_sizes_may_be_written_with_their_unit():
    assert sizes({"memory": text} for text in ("263847324Ki", "263598112Ki", "251G", "1T")) == [3, 1]


def test_a_lone_text_of_unknown_meaning_is_a_fact():
    assert sizes({"x": letter} for letter in "aaabbcde") == [3, 2, 1, 1, 1]


def test_a_number_that_wavers_a_little_is_a_reading():
    fleet = Fleet()
    for tick in range(3):
        changes = fleet.update(Report(f"n{i}", {"cpus": 8, "mhz": 3000 + (i + tick) % 3}) for i in range(12))
    assert changes == []
    assert group_lines(fleet, fleet.groups())[-1] == "Clustered by the readings mhz."


def test_a_text_that_keeps_changing_is_a_reading():
    fleet, rng = Fleet(), random.Random(0)
    for _ in range(4):
        fleet.update(Report(f"n{i}", {"cpus": 8, "phase": rng.choice("abcde")}) for i in range(30))
    assert group_lines(fleet, fleet.groups())[-1] == "Clustered by the readings phase."


def test_ignoring_a_fact_joins_groups():
    kinds = [KINDS["train"], KINDS["train"] | {"ram_gib": 2048}]
    assert (sizes(kinds), sizes(kinds, ignore="ram_gib")) == ([1, 1], [2])


def test_a_node_that_leaves_a_fact_open_joins_its_twins_if_there_is_no_doubt():
    asleep = {"cpus": 64, "ram_gib": 256}
    x86, arm = (asleep | {"arch": arch} for arch in ("x86_64", "aarch64"))
    assert sizes([asleep, x86, x86]) == [3]
    assert sizes([asleep, asleep, x86, arm]) == [2, 1, 1]
    fleet = Fleet.from_inventory([Report("a", asleep), Report("b", x86), Report("c", arm)])
    assert [change.name for change in fleet.update([Report("a", arm)])] == ["64cpu-256g-aarch64"]
    fleet = Fleet.from_inventory([Report("a", asleep), Report("b", asleep)])
    assert fleet.update([Report("a", x86), Report("a", asleep), Report("b", x86)] * 3) == []
    assert [change.kind for change in fleet.update([Report("b", arm)])] == ["move"]


@pytest.mark.parametrize("names", ["abcdef", ["gpu", "cores", "memory", "cpu", "gpu_mem_gib", "disk_io"]])
def test_values_tell_facts_from_readings(names):
    rng = random.Random(0)
    kinds = (
        [("none", 32, 131e6)] * 30
        + [("t4", 48, 263e6)] * 20
        + [("a100", 96, 1056e6)] * 9
        + [("h100", 96, 1056e6)]
    )
    rows = [
        (
            gpu,
            cores,
            round(size + rng.uniform(0, 1e5)),
            rng.randrange(100),
            rng.uniform(1, 40),
            rng.gauss(900, 90),
        )
        for gpu, cores, size in kinds
    ]
    fleet = Fleet.from_inventory(
        Report(f"n{i}", dict(zip(names, row, strict=True))) for i, row in enumerate(rows)
    )
    assert [len(group.nodes) for group in fleet.groups()] == [30, 20, 9, 1]
    assert group_lines(fleet, fleet.groups())[-2] == f"Grouped by {', '.join(names[:3])}."
    assert group_lines(fleet, fleet.groups())[-1].endswith(f" {', '.join(names[3:])}.")


def test_a_fact_that_keeps_changing_turns_out_to_be_a_reading():
    fleet, rng = Fleet(), random.Random(0)
    for _ in range(20):
        changes = fleet.update(Report(node, {"cpus": 8, "gpu_mem_gib": rng.uniform(1, 80)}) for node in "abc")
    assert changes == []
    assert "readings gpu_mem_gib" in group_lines(fleet, fleet.groups())[-1]


def test_readings_are_clustered_within_a_class_and_the_next_level_is_the_hardware():
    rng = random.Random(0)

    def report(kind, index):
        level = 90 if kind == "train" and index % 2 else 10
        return Report(
            f"{kind}{index}", KINDS[kind] | {name: rng.gauss(level, 2) for name in ("watts", "temp", "fan")}
        )

    fleet = Fleet.from_inventory(report(kind, index) for kind in KINDS for index in range(400))
    assert [len(group.nodes) for group in fleet.groups()] == pytest.approx([400, 400, 200, 200], abs=10)
    assert {frozenset(group.nodes) for group in fleet.groups(level=1)} == planted_members(400)
    busy = report("train", 1)._replace(node="train0")
    assert [len(fleet.update([busy])) for _ in range(4)] == [0, 0, 1, 0]


def test_a_slow_node_among_its_twins_is_pointed_out_and_not_selected():
    fleet = Fleet.from_inventory(readings_of_twins(random.Random(0), slow="gpu-03"))
    slow = fleet.groups()[-1]
    assert (slow.nodes, len(fleet.groups())) == (["gpu-03"], 3)
    assert slow.name.startswith("8xa100-96cpu-1024g-clock-mhz-under-")
    assert group_lines(fleet, fleet.groups())[-1].startswith("gpu-03 stands out: its clock_mhz is ")
    assert fleet.select(1, "gpu_count=8").nodes != ["gpu-03"]


def test_a_node_that_throttles_moves_out_and_back_and_a_spike_moves_none():
    rng, fleet = random.Random(1), Fleet()
    fleet.update(readings_of_twins(rng))
    slow = [None] * 5 + ["gpu-09"] + [None] * 5 + ["gpu-03"] * 10 + [None] * 10
    moves = [
        (tick, change.node, "under" in change.name)
        for tick, node in enumerate(slow)
        for change in fleet.update(readings_of_twins(rng, slow=node))
    ]
    assert moves == [(14, "gpu-03", True), (23, "gpu-03", False)]


def test_coarser_levels_nest_and_join_what_is_alike():
    more = [KINDS["train"] | {"ram_gib": 2048}, KINDS["batch"] | {"cores": 48}]
    fleet = Fleet.from_inventory(
        [*one_round(size=2), *(Report(f"x{i}", kind) for i, kind in enumerate(more))]
    )
    levels = [[set(group.nodes) for group in fleet.groups(level)] for level in (0, 1)]
    assert all(any(fine <= coarse for coarse in levels[1]) for fine in levels[0])
    assert {"train0", "train1", "x0"} in levels[1] or {"batch0", "batch1", "x1"} in levels[1]
    assert not any({"train0", "batch0"} <= group for group in levels[1])
