import random
import time

import pytest

from benchmarks.fleets import readings_of_twins
from stream_mcdc import InputError, ModelFileError, StreamMCDC, load, persistence
from stream_mcdc_connectors.nodes import Fleet, Report
from stream_mcdc_connectors.nodes.tracking.members import MAX_PATIENCE, Member
from tests.nodes.samples import KINDS, members, one_round, planted_members


def told(changes):
    return [(change.kind, change.node) for change in changes]


def group_of(fleet, node):
    return next(group for group in fleet.groups() if node in group.nodes)


@pytest.fixture(params=["inventory", "reports"])
def fleet(request):
    if request.param == "inventory":
        return Fleet.from_inventory(one_round())
    fleet = Fleet()
    assert told(fleet.update(one_round(0))) == [("join", report.node) for report in one_round()]
    return fleet


def test_one_round_is_enough_and_more_of_the_same_change_nothing(fleet):
    before = fleet.groups()
    assert members(fleet) == planted_members()
    assert [change for tick in range(30) for change in fleet.update(one_round(tick))] == []
    assert fleet.groups() == before


def test_other_hardware_moves_a_node_at_once(fleet):
    old, new = group_of(fleet, "batch0"), group_of(fleet, "train0")
    rounds = [fleet.update(one_round(tick, batch0="train")) for tick in range(1, 4)]
    assert rounds == [[("move", "batch0", new.id, new.name, old.id, 1)], [], []]


def with_disk(disk):
    return [Report("batch0", KINDS["batch"] | {"disk": disk})]


def test_a_lesser_change_is_reported_once_it_has_lasted(fleet):
    assert [told(fleet.update(with_disk("ssd"))) for _ in range(4)] == [[], [], [("move", "batch0")], []]
    assert group_of(fleet, "batch0").name == "64cpu-256g-ssd"


def test_a_passing_change_is_not_reported(fleet):
    disks = ["ssd", "ssd", "hdd", "nvme", "hdd"]
    assert [fleet.update(with_disk(disk)) for disk in disks] == [[]] * len(disks)


def test_a_pool_that_scales_to_nothing_and_back_has_its_id_and_name_again():
    fleet = Fleet(expire_after=100)
    fleet.update(one_round(0))
    before = group_of(fleet, "train0")
    for tick in range(1, 6):
        fleet.update(report for report in one_round(60 * tick) if "train" not in report.node)
    assert len(fleet.groups()) == 2
    fleet.update(one_round(360))
    assert group_of(fleet, "train0") == before


def test_a_node_on_a_bins_edge_does_not_flap():
    def moves(settle):
        rng, fleet = random.Random(0), Fleet(settle=settle, bins=dict.fromkeys("abc", (50,)))
        usual = {f"idle{i}": 10 for i in range(8)} | {f"busy{i}": 90 for i in range(8)} | {"edge": 50}
        loads = [(tick, node, rng.gauss(load, 2)) for tick in range(300) for node, load in usual.items()]
        changes = fleet.update(Report(node, dict.fromkeys("abc", load), tick) for tick, node, load in loads)
        return [change.time for change in changes if (change.kind, change.node) == ("move", "edge")]

    assert len(moves(1)) > 100
    # Chance may move it while it is still showing itself restless, and never afterwards.
    assert [tick for tick in moves(3) if tick > 40] == []


def test_a_restless_node_still_moves_and_a_calm_one_is_trusted_again():
    def reports_to_move(history):
        member = Member({}, {}, True, group=0)
        assert not any(member.observe(group, 3) for group in history)
        return next(count for count in range(1, 100) if member.observe(1, 3))

    assert reports_to_move([1, 0] * 100) == 3 * MAX_PATIENCE
    assert reports_to_move([1, 0] * 100 + [0] * 40) == 3
    wavering = Member({}, {}, True, group=0)
    assert [wavering.observe(group, 3) for group in (1, 2, 1)] == [None, None, 1]


def test_new_hardware_gets_a_new_group_at_once(fleet):
    before = fleet.groups()
    new = {"gpu_model": "H200", "ram_gib": 2048, "cores": 72, "net": "ndr", "disk": "e1s"}
    changes = fleet.update(Report(f"new{index}", new, 5) for index in range(8))
    assert {(change.kind, change.name) for change in changes} == {("join", "h200-72cpu-2048g")}
    assert fleet.groups()[:3] == before


def test_nodes_rebuilt_in_place_get_a_new_group(fleet):
    new = {"gpu_model": "H200", "ram_gib": 2048, "cores": 72, "net": "ndr", "disk": "e1s"}
    rebuilt = [f"batch{index}" for index in range(6)]
    reports = [report._replace(features=new) if report.node in rebuilt else report for report in one_round(5)]
    moves = [change for _ in range(4) for change in fleet.update(reports) if change.kind == "move"]
    assert [(change.node, change.name[:4]) for change in moves] == [(node, "h200") for node in rebuilt]


def test_one_rare_node_has_its_own_group_after_the_first_round():
    fleet = Fleet()
    fleet.update([Report("rare", KINDS["train"]), *(r for r in one_round(size=100) if "train" not in r.node)])
    assert group_of(fleet, "rare").nodes == ["rare"]


def test_nodes_that_never_change_are_not_forgotten_among_those_that_do():
    fleet, still = Fleet(half_life=100), [report for report in one_round() if "batch" not in report.node]
    fleet.update(one_round())
    before = group_of(fleet, "train0"), group_of(fleet, "serve0")
    for tick in range(150):
        fleet.update([*still, *(Report(f"batch{i}", KINDS["batch"] | {"busy": tick % 2}) for i in range(12))])
    assert (group_of(fleet, "train0"), group_of(fleet, "serve0")) == before


def test_the_changes_tell_the_whole_story_while_groups_come_and_go():
    rng, fleet, mirror, ids = (
        random.Random(1),
        Fleet(half_life=60, refit_every=200, expire_after=20),
        {},
        set(),
    )
    for tick in range(120):
        kinds = {node: (node % 3, tick // 30) for node in range(tick // 10, tick // 10 + 24)}
        reports = [
            Report(f"n{n}", {f: f"{k}{rng.random() < 0.03}" for f in "abcde"}, tick) for n, k in kinds.items()
        ]
        for change in fleet.update(reports):
            assert (change.node in mirror) == (change.kind != "join")
            assert change.previous == (mirror[change.node][0] if change.kind == "move" else None)
            mirror[change.node] = change.group, change.name
            if change.kind == "expire":
                del mirror[change.node]
        assert mirror == {node: (group.id, group.name) for group in fleet.groups() for node in group.nodes}
        ids |= {group.id for group in fleet.groups()}
    assert len(ids) >= 9
    assert "n0" not in mirror


def test_silent_nodes_expire_and_may_return(fleet):
    fleet.update(one_round(100))
    assert fleet.update(one_round(3700, serve3=None)) == []
    assert told(fleet.update(one_round(3701, serve3=None))) == [("expire", "serve3")]
    assert told(fleet.update(one_round(3702))) == [("join", "serve3")]
    assert len(fleet.expire()) == 36
    assert fleet.groups() == []


@pytest.mark.parametrize("settings", [{"n_clusters": 2}, {"numeric": "cores"}])
def test_a_model_that_sees_nothing_new_moves_no_node(settings):
    for fleet in (Fleet(**settings), Fleet.from_inventory(one_round(), **settings)):
        fleet.update(one_round())
        assert len(fleet.groups()) == settings.get("n_clusters", 3)
        assert fleet.update(one_round() * 20) == []


def test_a_fleet_with_readings_goes_on_after_a_restart_as_if_it_had_not_stopped(tmp_path):
    rng, steady = random.Random(0), Fleet(half_life="1h")
    rounds = [readings_of_twins(rng, slow="gpu-03" if tick > 2 else None) for tick in range(10)]
    reports = [each._replace(time=60 * tick) for tick, listed in enumerate(rounds) for each in listed]
    steady.update(reports[:40])
    steady.save(tmp_path)
    changes = []
    for start in range(40, len(reports), 47):
        restarted = Fleet.load(tmp_path)
        changes += restarted.update(reports[start : start + 47])
        restarted.save(tmp_path)
    assert changes == steady.update(reports[40:])
    assert told(changes) == [("move", "gpu-03")]


def test_expiry_can_be_turned_off():
    fleet = Fleet(expire_after=None)
    fleet.update(one_round(0))
    assert fleet.expire() == []


def test_late_reports_and_a_clock_that_runs_ahead_do_no_harm(fleet):
    now = time.time()
    fleet.update(one_round(now - 10))
    fleet.update(one_round(now - 5))
    assert fleet.update([Report("batch0", KINDS["train"], now - 60)] * 5) == []
    assert fleet.update([Report("batch1", KINDS["batch"], now + 86_400)]) == []


def test_a_refused_report_leaves_the_fleet_as_it_was(fleet, tmp_path):
    fleet.save(tmp_path / "before")
    for bad in (
        Report("", {}),
        Report("a\nb", {}),
        Report("a", {"x": 1j}),
        Report("a", {}, "noon"),
        {"node": "a"},
    ):
        with pytest.raises(InputError):
            fleet.update([*one_round(9), bad])
    fleet.save(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == (tmp_path / "before").read_bytes()


def test_restarts_change_nothing(tmp_path):
    rng = random.Random(0)
    rounds = [
        one_round(600 * tick, batch0=rng.choice(["batch", "train"]), serve0=None, train0="serve")
        for tick in range(16)
    ]
    steady, restarted = Fleet(), Fleet()
    assert steady.update(one_round(0)) == restarted.update(one_round(0))
    reports, changes = [report for each in rounds for report in each], []
    for start in range(0, len(reports), 47):
        changes += restarted.update(reports[start : start + 47])
        restarted.save(tmp_path)
        restarted = Fleet.load(tmp_path)
    assert changes == steady.update(reports)
    assert {("move", "train0"), ("expire", "serve0")} <= set(told(changes))
    steady.save(tmp_path / "steady.mcdc")
    assert load(tmp_path / "checkpoint.mcdc").describe() == load(tmp_path / "steady.mcdc").describe()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda nodes: None, "no nodes"),
        (lambda nodes: nodes | {"format": 99}, "Upgrade"),
        (lambda nodes: nodes | {"settle": "3"}, "damaged"),
        (lambda nodes: nodes | {"groups": {}}, "no valid name"),
        (
            lambda nodes: nodes | {"groups": dict.fromkeys(nodes["groups"], (None, "$(reboot)"))},
            "no valid name",
        ),
        (lambda nodes: nodes | {"classes": {}}, "class is missing"),
    ],
)
def test_foreign_and_damaged_state_is_refused(tmp_path, damage, cause):
    Fleet.from_inventory(one_round()).save(path := tmp_path / "fleet.mcdc")
    section = damage(persistence.loads(path.read_bytes())[1]["nodes"])
    path.write_bytes(persistence.dumps(StreamMCDC(), {"nodes": section}))
    with pytest.raises(ModelFileError, match=cause):
        Fleet.load(path)


@pytest.mark.parametrize(
    "settings",
    [{"settle": 0}, {"tolerance": 4}, {"half_life": -1}, {"expire_after": 0}, {"expire_after": float("nan")}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Fleet(**settings)
