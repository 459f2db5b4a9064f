import json
import warnings

import pytest
import yaml

from stream_mcdc import InputError, MCDCWarning
from stream_mcdc_connectors.nodes import Fleet, read_nodes
from stream_mcdc_connectors.nodes.sources.slurm.hostlist import expand
from tests.nodes.samples import SINFO, SLURM_JSON

GPU_NODE = {"cpus": 64, "memory_gib": 500, "gpu_count": 4, "gpu_model": "a100", "features": ("ib", "nvme")}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "nodes").write_text(
            content if isinstance(content, str) else json.dumps(content, indent=1)
        )
        return list(read_nodes(tmp_path / "nodes"))

    return read


def test_json_of_every_version_reads_alike(read):
    older = SLURM_JSON | {
        "features": "ib,nvme",
        "active_features": "ib,nvme",
        "state": "mixed",
        "state_flags": [],
    }
    wrapped = SLURM_JSON | {"real_memory": {"set": True, "infinite": False, "number": 512000}}
    meta = {"plugin": {"type": "openapi/v0.0.38"}}
    ways = [
        {"meta": meta, "errors": [], "nodes": [older]},
        {"nodes": [SLURM_JSON], "last_update": {}, "meta": meta},
        {"last_update": 1, "nodes": [wrapped]},
        [SLURM_JSON | {"burstbuffer_network_address": ""}],
    ]
    (report,) = read(ways[0])
    assert [read(way) for way in ways] == [[report]] * len(ways)
    assert report.features == GPU_NODE | {"arch": "x86_64"}
    assert (report.available, report.tags["free_gpus"], report.tags["free_cpus"]) == (True, 3, 56)
    assert not read({"nodes": [older | {"state_flags": ["DRAIN"]}]})[0].available


def test_the_json_of_sinfo(read):
    row = {
        "nodes": {"nodes": ["g1", "g2"]},
        "node": {"state": ["IDLE"]},
        "cpus": {"minimum": 64, "maximum": 64, "total": 128},
        "memory": {"minimum": 512000, "maximum": 512000},
        "gres": {"total": "gpu:a100:4"},
        "features": {"total": "ib,nvme", "active": "ib,nvme"},
    }
    reports = read({"sinfo": [row | {"partition": {"name": name}} for name in "ab"]})
    assert [(r.node, r.features, r.tags["Partitions"]) for r in reports] == [
        (node, GPU_NODE, ("a", "b")) for node in ("g1", "g2")
    ]
    with pytest.raises(InputError, match="differ in memory"):
        read({"sinfo": [row | {"memory": {"minimum": 1000, "maximum": 2000}}]})


def padded(text, width):
    return "".join("".join(f"{cell:{width}}" for cell in line.split()) + "\n" for line in text.splitlines())


@pytest.mark.parametrize(
    "text",
    [
        SINFO,
        *(SINFO.replace(" ", each) for each in "|;\t"),
        padded(SINFO, 20),
        f"Mon Jan  6 10:00:00 2025\n{SINFO}",
    ],
)
def test_sinfo_in_any_layout(read, text):
    reports = read(text)
    assert [(r.node, r.available) for r in reports] == [
        ("g08", True),
        ("g09", True),
        ("g11", True),
        ("c1", False),
    ]
    assert reports[0].features == GPU_NODE
    assert reports[0].tags["Partitions"] == ("all", "long")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
@pytest.mark.parametrize("text", [SINFO, yaml.safe_dump({"nodes": [SLURM_JSON]})], ids=["sinfo", "yaml"])
def test_output_saved_on_windows_reads_alike(read, tmp_path, text, encoding):
    (tmp_path / "saved").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert list(read_nodes(tmp_path / "saved")) == read(text)


def test_the_columns_of_sinfo_can_be_asked_for_by_their_titles(read):
    fleet = Fleet.from_inventory(read(SINFO))
    assert fleet.select(1, ["MEMORY>500000", "CPUS=64", "Cpus=64", "NODELIST=g11"]).nodes == ["g11"]


def test_a_table_with_columns_of_its_own_is_no_sinfo(read):
    assert read("HOSTNAMES;CPUS;GPU_MODEL\na;4;t4\nb;4;t4\n")[0].features["GPU_MODEL"] == "t4"


def test_a_host_name_that_was_cut_is_not_taken_for_a_node(read):
    rows = [
        ("NODELIST", "CPUS", "GRES"),
        ("a-very-long-host-name-1", "4", "(null)"),
        ("short", "4", "(null)"),
    ]
    with pytest.warns(MCDCWarning, match="some nodes are missing"):
        reports = read("".join("".join(f"{cell:20.20}" for cell in row) + "\n" for row in rows))
    assert [report.node for report in reports] == ["short"]


def test_the_states_of_sinfo(read):
    usable, others = (
        ["idle", "mix", "mixed", "idle~", "idle#"],
        ["alloc", "drng", "resv", "comp", "plnd", "unk"],
    )
    others += [f"idle{suffix}" for suffix in "*%$@^-"]
    rows = "".join(f"n{i} up 4 (null) {state}\n" for i, state in enumerate(usable + others))
    reports = read(f"NODELIST AVAIL CPUS GRES STATE\n{rows}closed down 4 (null) idle\n")
    assert [report.available for report in reports] == [True] * len(usable) + [False] * (len(others) + 1)


def test_what_sinfo_cut_off_is_not_guessed(read):
    rows = [
        ("NODES", "CPU", "AVAIL_FEATURES", "NODELIST"),
        (9, 8, "ib,rack1,e5-2670", "n[01-03,05,1"),
        (1, 8, "ib,e5-2670,x1,v100", "g1"),
    ]
    rows.append((1, 8, "ib,e5-2670", "n20"))
    with warnings.catch_warnings(record=True, action="always", category=MCDCWarning) as caught:
        reports = read("".join(f"{a:<6} {b:<3} {c:17.17} {d:12}\n" for a, b, c, d in rows))
    assert [each.nodes for each in Fleet.from_inventory(reports).groups()] == [
        ["n01", "n02", "n03", "n05", "n20"],
        ["g1"],
    ]
    for warning, problem in zip(
        caught, ["no GRES", "some nodes are missing", "some features are"], strict=True
    ):
        assert problem in str(warning.message) and "scontrol show nodes" in str(warning.message)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            "PARTITION AVAIL TIMELIMIT NODES STATE NODELIST\nall up 1 1 idle n1\n",
            "what hardware.*scontrol show nodes",
        ),
        ("NODELIST CPUS GRES\nn[1-4] 32+ (null)\n", "line 2: A . marks a row.*sinfo -N"),
        ("NODELIST CPUS GRES\nn[4-1] 32 (null)\n", "not a range"),
        ("NODELIST CPUS GRES\nn1 32\n", "2 cells for 3 columns"),
        ("NODELIST CPUS GRES      \nn1       32   gpu:tesla_\n", "too narrow"),
        ("PartitionName=all\n   Nodes=n1\n", "Use scontrol show nodes"),
        ({"nodes": [], "errors": [{"description": "Authentication failure"}]}, "Authentication failure"),
        ({"nodes": [{"name": "n1"}]}, "has a name and cpus"),
    ],
)
def test_output_that_lacks_the_facts_names_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_a_host_range_cannot_fill_the_memory():
    with pytest.raises(InputError, match="more than 1,000,000 hosts"):
        expand("n[1-99999][1-99999]")
