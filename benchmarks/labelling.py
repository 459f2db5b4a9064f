"""How soon labels are right after a crash, on a real API server: `python -m benchmarks.labelling`."""

import subprocess
import sys
import tempfile
import time

from tests.apiserver import ApiServer, install, running_api_server
from tests.nodes.samples import plain_node

N_NODES, N_TRIALS, N_CHANGED = 200, 3, 5
NODES = "/api/v1/nodes"
PATIENCE_SECONDS = 120


def seconds_until_right(server: ApiServer, since: float) -> float:
    def is_right(node: dict) -> bool:
        return (
            node["metadata"].get("labels", {}).get("mcdc/name")
            == f"{node['status']['capacity']['cpu']}cpu-64g"
        )

    while not all(map(is_right, server.request("GET", NODES)["items"])):
        if time.monotonic() - since > PATIENCE_SECONDS:
            raise TimeoutError("The labels are still wrong.")
        time.sleep(0.1)
    return time.monotonic() - since


def change_nodes(server: ApiServer, trial: int) -> None:
    for index in range(2 * N_CHANGED * trial, 2 * N_CHANGED * (trial + 1), 2):
        server.request("POST", NODES, plain_node(f"new{index}"))
        server.request("PATCH", f"{NODES}/n{index}/status", {"status": {"capacity": {"cpu": "32"}}})
        server.request("DELETE", f"{NODES}/n{index + 1}")


def main() -> None:
    install()
    with running_api_server() as server, tempfile.TemporaryDirectory() as state:
        flags = ["--kubernetes", "--kubeconfig", str(server.kubeconfig), "--apply", "--state", state]
        command = [sys.executable, "-m", "stream_mcdc_connectors", "nodes", "follow", *flags]

        def start_follower() -> subprocess.Popen:
            return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

        for index in range(N_NODES):
            server.request("POST", NODES, plain_node(f"n{index}"))
        follower, after_server, after_follower = start_follower(), [], []
        try:
            seconds_until_right(server, time.monotonic())
            for trial in range(N_TRIALS):
                server.kill()
                server.start()
                returned = time.monotonic()
                change_nodes(server, 2 * trial)
                after_server.append(seconds_until_right(server, returned))

                follower.kill()
                follower.wait()
                change_nodes(server, 2 * trial + 1)
                returned, follower = time.monotonic(), start_follower()
                after_follower.append(seconds_until_right(server, returned))
        finally:
            follower.kill()
            follower.wait()
    print(f"| Killed with SIGKILL | Seconds until the labels are right, the worst of {N_TRIALS} |\n|---|--:|")
    print(f"| The API server | {max(after_server):.1f} |\n| The follower | {max(after_follower):.1f} |")


if __name__ == "__main__":
    main()
