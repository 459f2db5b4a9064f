"""How soon a cluster's labels are right again after a `kill -9`: `python -m benchmarks.node_recovery`."""

import argparse
import os
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from stream_mcdc_connectors.nodes import Fleet
from tests.apiserver import ApiServer, running_api_server
from tests.nodes.samples import plain_node

MANIFEST = Path(__file__).parents[1] / "deploy" / "nodes.yaml"
NODES = "/api/v1/nodes"
N_CHANGED, N_ROUNDS = 5, 3
PATIENCE_SECONDS = 300


class Cluster:
    """Nodes on a real API server, and a follower that has only the rights of the manifest."""

    def __init__(self, server: ApiServer) -> None:
        server.kubectl("apply", "-f", MANIFEST)
        self.server, self.state = server, server.folder / "fleet"
        self.kubeconfig = server.kubeconfig_of("labeller", "stream-mcdc-nodes")
        self.names: dict[str, str] = {}  # the name that each node should have
        self.changed: list[str] = []
        self.n_added = 0
        self.follower: subprocess.Popen[bytes] | None = None

    def start_follower(self) -> None:
        flags = ["--kubernetes", "--apply", "--kubeconfig", self.kubeconfig, "--state", self.state]
        command = [sys.executable, "-m", "stream_mcdc_connectors", "nodes", "follow", *flags]
        direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        with (self.server.folder / "follower.log").open("a") as log:
            self.follower = subprocess.Popen(command, stdout=log, stderr=log, env=direct)

    def signal(self, number: int) -> None:
        if self.follower:
            self.follower.send_signal(number)

    def close(self) -> None:
        if self.follower:
            self.follower.kill()
            self.follower.wait()

    def add(self, count: int) -> None:
        for name in (f"n{self.n_added + index}" for index in range(count)):
            self.server.request("POST", NODES, plain_node(name))
            self.names[name] = "16cpu-64g"
            self.changed.append(name)
        self.n_added += count

    def churn(self) -> None:
        """Delete some nodes, give others a size that no group has yet, and add as many."""
        small = [node for node, name in self.names.items() if name == "16cpu-64g"]
        for node in small[:N_CHANGED]:
            self.server.request("DELETE", f"{NODES}/{node}")
            del self.names[node]
        for node in small[N_CHANGED : 2 * N_CHANGED]:
            capacity = {"cpu": str(2 * self.n_added)}
            self.server.request("PATCH", f"{NODES}/{node}/status", {"status": {"capacity": capacity}})
            self.names[node] = f"{capacity['cpu']}cpu-64g"
            self.changed.append(node)
        self.add(N_CHANGED)

    def wait_for_labels(self, since: float) -> float:
        """The seconds until each changed node has its name. Then all nodes and the state are checked."""
        while self.changed:
            node = self.changed[-1]
            if names_of([self.server.request("GET", f"{NODES}/{node}")])[node] == self.names[node]:
                self.changed.pop()
            elif time.monotonic() - since > PATIENCE_SECONDS:
                raise RuntimeError((self.server.folder / "follower.log").read_text()[-2000:])
            else:
                time.sleep(0.1)
        seconds = time.monotonic() - since
        assert names_of(self.server.request("GET", NODES)["items"]) == self.names
        saved = Fleet.load(self.state).groups()
        assert {node: group.name for group in saved for node in group.nodes} == self.names
        return seconds


def names_of(nodes: Iterable[dict[str, dict]]) -> dict[str, str | None]:
    return {node["metadata"]["name"]: node["metadata"].get("labels", {}).get("mcdc/name") for node in nodes}


def after_killing_the_server(cluster: Cluster) -> float:
    # The follower is held, so that it cannot write the labels before the server is gone.
    cluster.signal(signal.SIGSTOP)
    cluster.churn()
    cluster.server.kill()
    cluster.signal(signal.SIGCONT)
    cluster.server.start()
    ready = time.monotonic()
    cluster.churn()
    return cluster.wait_for_labels(ready)


def after_killing_the_follower(cluster: Cluster) -> float:
    cluster.close()
    cluster.churn()
    started = time.monotonic()
    cluster.start_follower()
    return cluster.wait_for_labels(started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=1000)
    n_nodes = parser.parse_args().nodes
    with running_api_server() as server, closing(Cluster(server)) as cluster:
        cluster.add(n_nodes)
        started = time.monotonic()
        cluster.start_follower()
        times = {"The follower's first start, with no node labelled": [cluster.wait_for_labels(started)]}
        for event, measure in (
            ("The killed server is ready again", after_killing_the_server),
            ("The killed follower is started again", after_killing_the_follower),
        ):
            times[event] = [measure(cluster) for _ in range(N_ROUNDS)]
    print(f"| Seconds until all {n_nodes:,} labels are right, from | Median | Longest |\n|---|--:|--:|")
    for event, seconds in times.items():
        print(f"| {event} | {statistics.median(seconds):.1f} | {max(seconds):.1f} |")


if __name__ == "__main__":
    main()
