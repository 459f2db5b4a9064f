"""`nodes follow --kubernetes` against a real API server, with only the rights of deploy/nodes.yaml."""

import importlib.util
import json
import os
import random
import re
import signal
import time
from pathlib import Path

import pytest
import yaml

from benchmarks.fleets import busy_and_idle
from stream_mcdc_connectors.nodes import Fleet
from stream_mcdc_connectors.nodes.sources.kubernetes import api
from stream_mcdc_connectors.nodes.sources.kubernetes.watch import Event, Listing, Watch
from tests.apiserver import running_api_server, skip_or_fail
from tests.nodes.samples import as_lines, plain_node

pytestmark = pytest.mark.xdist_group("kubernetes")

MANIFEST = Path(__file__).parents[2] / "deploy" / "nodes.yaml"
NAMESPACE, NODES = "stream-mcdc-nodes", "/api/v1/nodes"
PATIENCE_SECONDS = 120
SMALL, LARGE = ("0", "16cpu-64g"), ("1", "32cpu-64g")


def wait_until(condition, process=None):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert not process or process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.1)


class Cluster:
    def __init__(self, server):
        self.server = server
        self.applied = server.kubectl("apply", "--validate=strict", "-f", MANIFEST)
        self.kubeconfig = server.kubeconfig_of("labeller", NAMESPACE)
        self.command = [
            "nodes",
            "follow",
            "--kubernetes",
            "--kubeconfig",
            self.kubeconfig,
            "--state",
            "fleet",
        ]

    def add(self, names, **how):
        for name in names:
            self.server.request("POST", NODES, plain_node(name, **how))

    def resize(self, names, cpus):
        for name in names:
            self.server.request(
                "PATCH", f"{NODES}/{name}/status", {"status": {"capacity": {"cpu": str(cpus)}}}
            )

    def delete(self, name):
        self.server.request("DELETE", f"{NODES}/{name}")

    def nodes(self):
        return {node["metadata"]["name"]: node for node in self.server.request("GET", NODES)["items"]}

    def labels(self, *keys):
        found = {name: node["metadata"].get("labels", {}) for name, node in self.nodes().items()}
        return {name: tuple(map(own.get, keys or ("mcdc/group", "mcdc/name"))) for name, own in found.items()}


@pytest.fixture(scope="module")
def running():
    if not importlib.util.find_spec("kubernetes"):
        skip_or_fail("the kubernetes extra is not installed")
    with running_api_server() as server:
        yield Cluster(server)


@pytest.fixture
def cluster(running, monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    running.server.request("DELETE", NODES)
    return running


def test_labels_are_right_again_after_the_server_and_the_follower_are_killed(cluster, spawn, tmp_path):
    cluster.add("abc", labels={"team": "red"})
    cluster.add("xy", capacity={"cpu": "32"})
    process = spawn(*cluster.command, "--apply")

    def wait_for(small, large):
        wanted = dict.fromkeys(small, SMALL) | dict.fromkeys(large, LARGE)
        wait_until(lambda: cluster.labels() == wanted, process)

    wait_for("abc", "xy")
    cluster.add("d", capacity={"ephemeral-storage": "200Gi"})
    cluster.server.request("PATCH", f"{NODES}/x", {"metadata": {"labels": {"mcdc/name": None}}})
    wait_for("abcd", "xy")

    # The follower is held, so that it can learn of these changes only by listing again.
    process.send_signal(signal.SIGSTOP)
    cluster.server.kill()
    cluster.server.start()
    cluster.add("e")
    cluster.resize("a", 32)
    cluster.delete("b")
    process.send_signal(signal.SIGCONT)
    wait_for("cde", "axy")
    wait_until(lambda: "b" not in Fleet.load(tmp_path / "fleet").groups()[0].nodes, process)

    process.kill()
    assert b"Trying again" in process.stderr.read()
    cluster.add("z", capacity={"cpu": "32"})
    cluster.resize("c", 32)
    cluster.delete("d")
    process = spawn(*cluster.command, "--apply")
    wait_for("e", "acxyz")
    process.terminate()
    assert process.wait(PATIENCE_SECONDS) == 128 + signal.SIGTERM
    assert [sorted(group.nodes) for group in Fleet.load(tmp_path / "fleet").groups()] == [
        list("acxyz"),
        ["e"],
    ]
    assert [line.split()[3] for line in process.stdout.read().decode().splitlines()] == ["c", "z"]
    assert cluster.labels("team")["a"] == ("red",)


def test_a_watch_goes_on_after_its_timeouts_and_lists_again_after_a_gap(cluster, monkeypatch):
    monkeypatch.setattr(api, "WATCH_SECONDS", 1)
    client, versions, news = api.Api(cluster.kubeconfig, None), [], []
    real = client.watch_nodes

    def watch_nodes(version):
        versions.append(version)
        # The third watch asks for events that the server has long forgotten.
        return real("1" if len(versions) == 3 else version)

    monkeypatch.setattr(client, "watch_nodes", watch_nodes)
    watch = Watch(client)
    try:
        wait_until(lambda: len(versions) > 3)
        cluster.add("a")
        wait_until(lambda: news.extend(watch.take(0.1)) or isinstance(news[-1], Event))
    finally:
        watch.close()
    assert [type(each) for each in news] == [Listing, Listing, Event]


def test_a_long_list_is_read_in_pages(cluster, monkeypatch):
    monkeypatch.setattr(api, "_PAGE", 2)
    cluster.add("abcde")
    nodes, _ = api.Api(cluster.kubeconfig, None).list_nodes()
    assert [node["metadata"]["name"] for node in nodes] == list("abcde")


def test_nothing_is_changed_without_apply_and_only_our_labels_with_it(cluster, cli, tmp_path):
    cluster.add("a", labels={"team": "red", "mcdc/note": "theirs"}, spec={"unschedulable": True})
    before = cluster.nodes()
    dry = cli(*cluster.command, "--apply", "--dry-run", "--exit-at-end")
    assert dry.out == "kubectl label node a mcdc/group=0 mcdc/name=16cpu-64g --overwrite\n"
    assert not (tmp_path / "fleet").exists()
    assert json.loads(cli(*cluster.command, "--exit-at-end").out)["kind"] == "join"
    assert cluster.nodes() == before

    assert cli(*cluster.command, "--apply", "--exit-at-end").out == dry.out
    after = cluster.nodes()
    before["a"]["metadata"]["labels"] |= {"mcdc/group": "0", "mcdc/name": "16cpu-64g"}
    for node in (before["a"], after["a"]):
        del node["metadata"]["resourceVersion"], node["metadata"]["managedFields"]
    assert after == before
    assert cli(*cluster.command, "--apply", "--exit-at-end").out == ""


def test_a_large_share_is_relabelled_only_when_that_is_allowed(cluster, cli):
    once = [*cluster.command, "--apply", "--exit-at-end"]
    cluster.add("abcdefgh")
    assert cli(*once).status == 0
    cluster.resize("abcde", 32)
    cluster.add("n")
    held = cli(*once)
    assert (held.status, "Holding back new labels for 5 of 9 nodes" in held.err) == (1, True)
    assert set(cluster.labels().values()) == {SMALL}
    assert cli(*once, "--max-relabel", 60).status == 0
    assert cluster.labels() == dict.fromkeys("abcde", LARGE) | dict.fromkeys("fghn", SMALL)


def test_the_limit_also_holds_for_changes_that_come_one_by_one_and_health_is_labelled(
    cluster, spawn, tmp_path
):
    names = [f"g{index:02}" for index in range(12)]
    cluster.add(names)
    process = spawn(*cluster.command, "--apply", "--health-label", "--readings", "readings.jsonl")
    wait_until(lambda: set(cluster.labels("mcdc/health").values()) == {("ok",)}, process)
    reports = busy_and_idle(random.Random(0), 12, 4, is_slow=True)
    readings = [
        each._replace(features={key: each.features[key] for key in ("gpu_util", "clock_mhz")})
        for each in reports
    ]
    (tmp_path / "new").write_bytes(as_lines(readings))
    (tmp_path / "new").rename(tmp_path / "readings.jsonl")
    wait_until(lambda: cluster.labels("mcdc/health")["g00"] == ("clock-mhz-under-1200",), process)
    assert set(cluster.labels().values()) == {SMALL}

    for name in names[-2:]:
        cluster.resize([name], 32)
        wait_until(lambda name=name: cluster.labels()[name] == LARGE, process)
    cluster.resize(["g09"], 32)
    cluster.add(["new"])
    wait_until(lambda: cluster.labels()["new"] == SMALL, process)
    assert cluster.labels()["g09"] == SMALL
    process.kill()
    assert b"Holding back new labels for 1 of" in process.stderr.read()


def test_missing_rights_are_named(cluster, cli):
    cluster.server.kubectl("create", "serviceaccount", "nobody")
    result = cli("nodes", "follow", "--kubernetes", "--kubeconfig", cluster.server.kubeconfig_of("nobody"))
    assert "cannot list resource" in result.error and "the rights to list and watch nodes" in result.error


def test_the_manifest_runs_this_command_and_lets_it_change_nothing_else(cluster, cli):
    assert cluster.applied.stderr == ""  # It would warn of a pod that breaks the restricted profile.
    kinds = {each["kind"]: each for each in yaml.safe_load_all(MANIFEST.read_text())}
    assert [rule["verbs"] for rule in kinds["ClusterRole"]["rules"]] == [["list", "watch", "patch"]]
    *arguments, _ = kinds["Deployment"]["spec"]["template"]["spec"]["containers"][0]["args"]
    cluster.add("a", labels={"team": "red"})
    assert cli(*arguments, "fleet", "--kubeconfig", cluster.kubeconfig, "--exit-at-end").status == 0
    assert cluster.labels() == {"a": SMALL}

    client = api.Api(cluster.kubeconfig, None)
    version = cluster.nodes()["a"]["metadata"]["resourceVersion"]
    for labels in ({"team": "blue"}, {"team": None}, {"other": "x"}):
        with pytest.raises(api.ApiError, match="only the labels that begin with mcdc/"):
            client.label("a", labels, version)
    assert client.label("a", {"mcdc/name": None}, version)
    assert not client.label("a", {"mcdc/name": "stale"}, version)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--kubernetes", "--kubeconfig", "none", "--apply"], "--apply needs --state"),
        (["nodes.json", "--apply"], "go with --kubernetes"),
        (["nodes.json", "--kubernetes", "--kubeconfig", "none"], "Give one of"),
        (["--kubernetes", "--kubeconfig", "none", "--dry-run", "--for", "slurm"], "only prints"),
        (["--kubernetes", "--kubeconfig", "none"], "no kubeconfig at none|'kubernetes' extra"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(cli, flags, cause):
    assert re.search(cause, cli("nodes", "follow", *flags).error)
