"""Grouping real and generated nodes, and following real telemetry: `python -m benchmarks.nodes`."""

import json
import os
import random
import re
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Hashable
from pathlib import Path

from sklearn.metrics import adjusted_rand_score

from benchmarks.data import data_folder
from benchmarks.fleets import INSTANCES, busy_and_idle, cloud_fleet, cloud_node, readings_of_twins
from stream_mcdc import MCDCWarning
from stream_mcdc_connectors.nodes import Fleet, Report, read_nodes

GIVEAWAYS = ("site", "class")
N_FLEETS, N_ROUNDS, N_LARGE = 40, 20, 20_000
N_TRIALS, N_SLOW_ROUNDS, SEED = 100, 6, 104_729


def prefix(report: Report) -> str:
    return report.node.rstrip("0123456789")


def server_model(report: Report) -> str:
    return next(each for each in report.features["features"] if re.fullmatch(r"[cr][0-9]{3,4}", each))


def pool(report: Report) -> str:
    return report.tags.get("doks.digitalocean.com/node-pool", report.node)


# name: the file, what the right groups are, and how to tell them
INVENTORIES: dict[str, tuple[str, str, Callable[[Report], Hashable]]] = {
    "Grid'5000": ("grid5000_nodes.csv", "The testbed's clusters", lambda report: report.features["class"]),
    "UB CCR": ("inventories/ubccr.scontrol.txt", "Host name prefix", prefix),
    "OSC Ascend": (
        "inventories/osc_ascend.scontrol.txt",
        "GPU count",
        lambda each: each.features["gpu_count"],
    ),
    "OSC Owens": ("inventories/osc_owens.scontrol.txt", "Server model", server_model),
    "Fred Hutch": ("inventories/fredhutch.sinfo.txt", "Host name prefix", prefix),
    "DigitalOcean": ("inventories/doks.kubectl.json", "Node pool", pool),
}


def grouped(fleet: Fleet, reports: list[Report]) -> list[int]:
    group_of = {node: group.id for group in fleet.groups() for node in group.nodes}
    return [group_of[report.node] for report in reports]


def identical_rows(reports: list[Report]) -> list[str]:
    """The baseline: nodes whose features are the same, with sizes rounded to two digits."""
    return [str([item for item in each.features.items() if item[0] not in GIVEAWAYS]) for each in reports]


def scores(folder: Path, name: str) -> tuple[int, int, float, float]:
    """The nodes, their groups, and the ARI of these and of identical rows."""
    file, _, truth_of = INVENTORIES[name]
    with warnings.catch_warnings(action="ignore", category=MCDCWarning):
        reports = list(read_nodes(folder / file))
    fleet = Fleet.from_inventory(reports, ignore=[each for each in GIVEAWAYS if each in reports[0].features])
    truth = list(map(truth_of, reports))
    ours, theirs = (
        adjusted_rand_score(truth, each) for each in (grouped(fleet, reports), identical_rows(reports))
    )
    return len(reports), len(fleet.groups()), ours, theirs


def inventories(folder: Path) -> None:
    print("| Inventory | Nodes | Right groups | Groups found | ARI | ARI of identical rows |")
    print("|---|--:|---|--:|--:|--:|")
    for name, (_, truth, _) in INVENTORIES.items():
        n_nodes, n_groups, ours, theirs = scores(folder, name)
        print(f"| {name} | {n_nodes} | {truth} | {n_groups} | {ours:.3f} | {theirs:.3f} |")


def generated() -> None:
    exact, alone, false_moves = Counter(), Counter(), 0
    for seed in range(N_FLEETS):
        reports, pools = cloud_fleet(seed)
        truth = [index for report in reports for index, each in enumerate(pools) if report.node in each]
        exact["ours"] += adjusted_rand_score(truth, grouped(Fleet.from_inventory(reports), reports)) == 1
        exact["rows"] += adjusted_rand_score(truth, identical_rows(reports)) == 1

        rng, fleet = random.Random(seed), Fleet()
        snapshot = readings_of_twins(rng, slow="gpu-03")
        for _ in range(N_ROUNDS):
            changes = fleet.update(readings_of_twins(rng, slow="gpu-03" if fleet.groups() else None))
            false_moves += sum(change.kind == "move" and change.node != "gpu-03" for change in changes)
        for how, each in (("group", Fleet.from_inventory(snapshot)), ("follow", fleet)):
            alone[how] += [group.nodes for group in each.groups() if len(group.nodes) == 1] == [["gpu-03"]]
    print(f"\n| Of {N_FLEETS} generated fleets | Result |\n|---|--:|")
    print(f"| Cloud pools come back exactly | {exact['ours']} |")
    print(f"| The same, by identical rows | {exact['rows']} |")
    print(f"| The slow node, and no other, is alone after `nodes group` | {alone['group']} |")
    print(f"| The same after following {N_ROUNDS} rounds of reports | {alone['follow']} |")
    print(f"| Moves of the other nodes in those rounds, in all | {false_moves} |")


def odd_nodes(rng: random.Random, size: int, n_idle: int, **how: float) -> tuple[set[str], set[str]]:
    """The nodes that `check` names in one snapshot, and those that `follow` marks over some rounds."""
    checked = Fleet.from_inventory(busy_and_idle(rng, size, n_idle, **how)).check()
    fleet = Fleet.from_inventory(
        busy_and_idle(rng, size, n_idle, **how | {"is_slow": False}), health_label=True
    )
    changes = fleet.update(
        each for _ in range(N_SLOW_ROUNDS) for each in busy_and_idle(rng, size, n_idle, **how)
    )
    return {each.node for each in checked}, {each.node for each in changes if each.kind == "unhealthy"}


def slow_nodes() -> None:
    print(f"\n| Twins | Idle | Load of the busy | Clock noise | Found of {N_TRIALS}, by `check` ", end="")
    print("| By `follow` | False alarms, by `check` | By `follow` |\n|--:|--:|---|--:|--:|--:|--:|--:|")
    cases = [(16, 0, 90, 1), (16, 8, 90, 1), (6, 3, 90, 1), (64, 32, 90, 1), (16, 8, 30, 1), (8, 4, 30, 1)]
    rng = random.Random(SEED)
    for size, n_idle, least, noise in (*cases, (16, 8, 90, 3), (16, 8, 90, 5), (6, 3, 90, 5)):
        how = {"noise": noise / 100, "least_load": least}
        slow, healthy = (
            [odd_nodes(rng, size, n_idle, is_slow=is_slow, **how) for _ in range(N_TRIALS)]
            for is_slow in (True, False)
        )
        found = [sum(odd == {"g00"} for odd in column) for column in zip(*slow, strict=True)]
        alarms = [sum(map(bool, column)) for column in zip(*healthy, strict=True)]
        print(f"| {size} | {n_idle} | {least} to 100% | {noise}% | {' | '.join(map(str, found + alarms))} |")


def with_faults(reports: list[Report]) -> tuple[list[Report], list[str]]:
    """From half time on, the GPU of one pod is dead, and that of another is stuck at full load."""
    dead, stuck = (node for node, _ in Counter(report.node for report in reports).most_common(2))
    faults = {dead: {"gpu_util_pct": 0, "gpu_mem_gib": 0}, stuck: {"gpu_util_pct": 100}}
    half = len(reports) // 2
    late = [each._replace(features=each.features | faults.get(each.node, {})) for each in reports[half:]]
    return reports[:half] + late, [dead, stuck]


def telemetry(path: Path) -> None:
    reports = list(read_nodes(path, time="t_seconds"))
    faulty, planted = with_faults(reports)
    n_pods = len({report.node for report in reports})
    print(f"\n| Alibaba telemetry, {len(reports):,} reports of {n_pods} pods | Pods found unhealthy ", end="")
    print("| Changes of health | Changes of name | Planted faults found |\n|---|--:|--:|--:|---|")
    for numeric in (None, ["gpu_mem_gib"], ["gpu_mem_gib", "gpu_util_pct"]):
        settings = {"health_label": True, "numeric": numeric} if numeric else {}
        changes = Fleet(**settings).update(reports)
        kinds = Counter(change.kind for change in changes)
        pods = {
            each.node
            for each in changes
            if each.kind == "unhealthy" or re.search("-(under|over)-", each.name)
        }
        (fleet := Fleet(**settings)).update(faulty)
        odd = {each.node for each in fleet.check()}
        found = [name for name, node in zip(("dead", "stuck"), planted, strict=True) if node in odd]
        flags = f"`--health-label --numeric {' --numeric '.join(numeric)}`" if numeric else "Default"
        of_health, of_name = kinds["healthy"] + kinds["unhealthy"], kinds["move"] + kinds["rename"]
        print(f"| {flags} | {len(pods)} | {of_health} | {of_name} | {', '.join(found) or 'none'} |")


def seconds(*arguments: object) -> float:
    def once() -> float:
        start = sum(os.times()[2:4])  # the CPU time of child processes
        subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=True)
        return sum(os.times()[2:4]) - start

    return statistics.median(once() for _ in range(3))


def speed() -> None:
    rng = random.Random(0)
    nodes = [cloud_node(f"n{index}", rng.choice(list(INSTANCES)), rng) for index in range(N_LARGE)]
    baseline = (
        "import json, sys, pandas as pd; t = pd.json_normalize(json.load(open(sys.argv[1]))['items']);"
        "print(t.groupby(list(t.filter(like='capacity')), dropna=False).ngroup().to_csv())"
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "nodes.json")).write_text(json.dumps({"items": nodes}))
        ours, theirs = (
            seconds("-m", "stream_mcdc_connectors", "nodes", "group", path),
            seconds("-c", baseline, path),
        )
    print(f"\n| {N_LARGE:,} Kubernetes nodes, whole process | CPU seconds | Against pandas |\n|---|--:|--:|")
    print(f"| `nodes group` | {ours:.1f} | {ours / theirs:.1f} times as long |")
    print(f"| Identical rows, with pandas | {theirs:.1f} | |")


def main() -> None:
    folder = data_folder() / "nodes"
    inventories(folder)
    generated()
    slow_nodes()
    telemetry(folder / "alibaba_genai2026_telemetry.csv")
    speed()


if __name__ == "__main__":
    main()
