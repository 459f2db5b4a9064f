"""Prometheus's formats, `pbsnodes`, and the formats that are named and not read."""

import json

import pytest
from prometheus_client import CollectorRegistry, Gauge, generate_latest
from prometheus_client.openmetrics.exposition import generate_latest as generate_openmetrics

from stream_mcdc import InputError
from stream_mcdc_connectors.nodes import Fleet, SelectionError, read_nodes
from tests.nodes.samples import kubectl_list, plain_node

HOSTS = [f"g{index}" for index in range(6)]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "input").write_text(content)
        return list(read_nodes(tmp_path / "input", **options))

    return read


def dcgm(host):
    """Four cards. One of g0's is slow, one of g1's is idle, and g2 has lost one."""
    for card in range(3 if host == "g2" else 4):
        is_idle = (host, card) == ("g1", 3)
        labels = {"gpu": str(card), "Hostname": host, "modelName": "NVIDIA H100", "pod": 'a "b", {c}\\'}
        labels["DCGM_FI_DRIVER_VERSION"] = "535.1" if host == "g3" else "560.2"
        yield "DCGM_FI_DEV_SM_CLOCK", labels, 345 if is_idle else 1380 if (host, card) == ("g0", 1) else 1980
        yield "DCGM_FI_DEV_GPU_UTIL", labels, 0 if is_idle else 97
        yield "DCGM_FI_DEV_XID_ERRORS", labels, 31 if host == "g4" else 0
        yield "DCGM_FI_DEV_FB_USED", labels, 100 if host == "g5" else 70_000


def node_exporter(host):
    """g0 lacks a DIMM, g1 a link, and g2 has an old BIOS."""
    for cpu in range(16):
        yield "node_cpu_seconds_total", {"cpu": str(cpu), "mode": "idle"}, 1000 + cpu
    yield "node_dmi_info", {"bios_version": "1.0" if host == "g2" else "2.4"}, 1
    for card in range(2):
        state = 1 if (host, card) == ("g1", 1) else 4
        yield "node_infiniband_state_id", {"device": f"mlx5_{card}", "port": "1"}, state
    yield "node_load1", {}, 0.1 if host == "g5" else 15
    yield "node_memory_MemTotal_bytes", {}, (61 if host == "g0" else 63) * 2**30
    yield "node_memory_numa_MemFree", {"node": "0"}, 5
    yield "node_uname_info", {"nodename": f"{host}.example.org", "release": "6.8.0"}, 1


def scrape(samples, write=generate_latest):
    registry, gauges = CollectorRegistry(), {}
    for name, labels, value in samples:
        gauges[name] = gauges.get(name) or Gauge(name, "Help.", list(labels), registry=registry)
        (gauges[name].labels(**labels) if labels else gauges[name]).set(value)
    return write(registry).decode()


def series(exporter):
    return [
        {
            "metric": {"__name__": name, "instance": f"10.0.0.{index}:9100", **labels},
            "value": [1.7e9, str(value)],
        }
        for index, host in enumerate(HOSTS)
        for name, labels, value in exporter(host)
    ]


def answer(result, kind="vector"):
    return json.dumps({"status": "success", "data": {"resultType": kind, "result": result}})


def by_metric(exporter):
    names = dict.fromkeys(each["metric"]["__name__"] for each in series(exporter))
    return "\n".join(
        answer([each for each in series(exporter) if each["metric"]["__name__"] == n]) for n in names
    )


FORMATS = {
    "text": lambda exporter: "".join(scrape(exporter(host)) for host in HOSTS),
    "openmetrics": lambda exporter: "".join(scrape(exporter(host), generate_openmetrics) for host in HOSTS),
    "query": lambda exporter: answer(series(exporter)),
    "queries": by_metric,
    "promtool": lambda exporter: json.dumps(series(exporter)),
}
FAULTS = {
    dcgm: [("g0", "gpu_clock_mhz"), ("g2", "gpu_count"), ("g3", "gpu_driver_version")],
    node_exporter: [("g0", "memory_gib"), ("g1", "ib_links"), ("g2", "bios_version")],
}


@pytest.mark.parametrize("exporter", FAULTS)
@pytest.mark.parametrize("form", FORMATS)
def test_each_format_shows_the_faults_of_single_devices_and_no_others(read, exporter, form):
    found = Fleet.from_inventory(read(FORMATS[form](exporter))).check()
    assert [(each.node[:2], each.field) for each in found] == FAULTS[exporter]


def test_metrics_are_joined_to_the_inventory_and_change_no_name(cli, tmp_path):
    (tmp_path / "nodes.json").write_text(
        kubectl_list([plain_node(host, capacity={"nvidia.com/gpu": 4}) for host in HOSTS])
    )
    (tmp_path / "dcgm").write_text(FORMATS["text"](dcgm) + scrape(dcgm("stranger")))
    (tmp_path / "hosts").write_text(FORMATS["query"](node_exporter))
    flags = ["--readings", "dcgm", "--readings", "hosts"]
    result = cli("nodes", "check", "nodes.json", *flags)
    assert result.out.splitlines() == [
        "g0: gpu_clock_mhz is 1380 on gpu 1 (twins: 1980); seen_memory_gib is 61 (twins: 63)",
        "g1: ib_links is 1 (twins: 2)",
        "g2: seen_gpus is 3 (twins: 4); bios_version is 1.0 (twins: 2.4)",
        "g3: gpu_driver_version is 535.1 (twins: 560.2)",
    ]
    assert "no node 'stranger'" in result.err
    assert cli("nodes", "select", "nodes.json", "-n", 2, *flags).out == "g4\ng5\n"
    assert "is both the" in cli("nodes", "check", "nodes.json", *flags, "-o", "dcgm").error

    before = cli("nodes", "group", "nodes.json", "--state", "s", "--health-label").out
    assert cli("nodes", "check", "s", *flags).out == result.out
    for source in ("dcgm", "hosts", "nodes.json"):
        assert cli("nodes", "follow", source, "--state", "s").status == 0
    assert (cli("nodes", "group", "s").out, cli("nodes", "check", "s").out) == (before, result.out)


def test_a_check_whose_readings_match_no_node_fails_and_names_the_remedy(cli, tmp_path):
    (tmp_path / "nodes.json").write_text(kubectl_list(list(map(plain_node, HOSTS))))
    series = (f'gflops{{instance="pod{i}",machine="g{i}"}} {900 + i if i else 600}\n' for i in range(6))
    (tmp_path / "metrics").write_text("".join(series))
    assert cli("nodes", "group", "nodes.json", "--state", "s").status == 0
    for nodes in ("nodes.json", "s"):
        result = cli("nodes", "check", nodes, "--readings", "metrics")
        assert result.status == 1 and "None of them is of a node in the inventory" in result.err
        assert cli("nodes", "check", nodes, "--readings", "metrics", "--id", "machine").out.startswith("g0:")


def test_an_instance_is_matched_by_its_address_and_any_gauge_is_a_reading(read):
    nodes = [plain_node(host) for host in HOSTS]
    for index, node in enumerate(nodes):
        node["status"]["addresses"] = [{"type": "InternalIP", "address": f"10.0.0.{index}"}]
    text = "".join(
        f'linpack_gflops{{instance="10.0.0.{i}:9100"}} {900 + i if i else 600} 17000\n' for i in range(6)
    )
    (found,) = Fleet.from_inventory(read(kubectl_list(nodes)) + read(text)).check()
    assert found[:3] == ("g0", "linpack_gflops", 600)


def test_a_range_gives_a_report_for_each_time(read):
    result = [{"metric": {"box": box}, "values": [[1, "5"], [2, "6"], [3, "NaN"]]} for box in "ab"]
    reports = read(answer(result, "matrix"), id="box")
    assert [(each.node, each.features["value"]) for each in reports] == [
        ("a", 5),
        ("b", 5),
        ("a", 6),
        ("b", 6),
    ]


OPENPBS = """\
{name}
     Mom = {name}.example.org
     ntype = PBS
     state = {state}
     pcpus = 64
     resources_available.arch = linux
     resources_available.gpu_type = a100
     resources_available.mem = 527831088kb
     resources_available.ncpus = 64
     resources_available.ngpus = 4
     resources_assigned.mem = 0kb
     resources_assigned.ngpus = {used}
     comment = np = 1, as typed

"""
TORQUE = """\
t1
     state = free
     np = 8
     properties = ib,lab
     jobs = 0-3,5/17.server,6/18.server
     status = opsys=linux,uname=Linux t1 5.14.0 #1 SMP x86_64,ncpus=8,physmem=32000000kb,loadave=5.9
"""


def test_pbsnodes_gives_hardware_and_what_is_free(read):
    states = [("free", 0), ("free", 2), ("job-busy", 4), ("down,offline", 0)]
    text = "".join(OPENPBS.format(name=f"p{i}", state=state, used=n) for i, (state, n) in enumerate(states))
    fleet = Fleet.from_inventory(read(text + TORQUE))
    assert [group.name for group in fleet.groups()] == ["4xa100-64cpu-512g", "8cpu-32g-ib"]
    assert fleet.select(1, "gpu_count>=4").nodes == ["p0"]
    with pytest.raises(SelectionError, match="1 x job-busy, 1 x down"):
        fleet.select(3, "gpu_model=a100")
    assert fleet.select(1, ["free_cpus=2", "kernel_version=5.14.0"]).nodes == ["t1"]


def test_an_indented_node_of_scontrol_is_not_skipped(read):
    text = "".join(f"{' ' * i}NodeName=n{i}\n    CPUTot=4 RealMemory=8000 State=IDLE\n" for i in (1, 0, 2))
    assert [each.node for each in read(text)] == ["n1", "n0", "n2"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (answer([]), "no samples"),
        (answer([1.7e9, "4"], "scalar"), "not Prometheus's answer to a query for series"),
        ('{"status":"error","errorType":"bad_data","error":"parse error"}', "an error: 'parse error'"),
        ("# TYPE node_load1 gauge\nnode_load1 3\n", "No sample names its node"),
        ('temp{host="a"} 3\ntemp{host="b} 4\n', "line 2: This is not a sample"),
        (TORQUE.replace("32000000kb", "much"), "Node 't1': 'much' is not a size"),
        ("Name:   a\nRoles:  <none>\n", "kubectl describe.*-o json"),
        (
            "Name     OpSys  Arch   State  Activity\n\nslot1@a  LINUX  X86_64 Owner  Idle\n",
            "condor_status -json",
        ),
        ("HOST_NAME  type  model  cpuf ncpus\na  X86_64  Opteron  60.0  8\n", "lshosts -o"),
        ("HOST_NAME  STATUS  JL/U  MAX\na  ok  -  8\n", "lshosts -o"),
        ("HOSTNAME  ARCH  NCPU NSOC\n----\n", "qhost is not read"),
        ("<Data><Node><name>a</name></Node></Data>", "pbsnodes -a"),
        ('{"timestamp":1,"pbs_version":"22","nodes":{"a":{}}}', "pbsnodes -a"),
        ("a|batch|mixed|64|(null)\nb|batch|drained|64|(null)\n", "without its header.*scontrol show nodes"),
        ("batch*  up  infinite  2  idle~ n[1-2]\n", "without its header"),
    ],
)
def test_what_is_not_read_is_named_with_its_remedy(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_a_table_may_have_a_column_called_idle(read):
    assert [each.node for each in read("node,cpus,idle\na,8,90\nb,8,10\n")] == ["a", "b"]
