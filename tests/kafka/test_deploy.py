"""The Kubernetes manifests, and what the image rests on. `python -m tests.kafka.image` runs its steps."""

import json
import subprocess
import sys

import pytest
import yaml

from tests.apiserver import running_api_server
from tests.kafka.lab import ON_BROKER, ROOT, Process, ask

pytestmark = ON_BROKER

MANIFESTS = [ROOT / "deploy" / name for name in ("kafka-run.yaml", "kafka-learn-label.yaml")]


def pods(manifest):
    objects = yaml.safe_load_all(manifest.read_text())
    return [each["spec"]["template"] for each in objects if each["kind"] == "Deployment"]


def test_a_real_api_server_takes_the_manifests_and_admits_their_pods_as_restricted():
    with running_api_server() as server:
        server.kubectl("label", "namespace", "default", "pod-security.kubernetes.io/enforce=restricted")
        server.kubectl("create", "serviceaccount", "default", check=False)
        for manifest in MANIFESTS:
            server.kubectl("apply", "--validate=strict", "-f", manifest)
            for template in pods(manifest):
                pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "p"}, "spec": template["spec"]}
                server.kubectl("create", "--dry-run=server", "-f", "-", input=json.dumps(pod))
        del pod["spec"]["securityContext"]
        refused = server.kubectl("create", "--dry-run=server", "-f", "-", input=json.dumps(pod), check=False)
        assert "restricted" in refused.stderr
        assert len(server.request("GET", "/apis/apps/v1/namespaces/default/deployments")["items"]) == 3


@pytest.mark.parametrize("manifest", MANIFESTS, ids=lambda path: path.stem)
def test_the_containers_arguments_label_a_topic_and_their_probes_pass(lab, manifest):
    here = {"--input": lab.input, "--output": lab.output, "--snapshots": lab.snapshots}
    here |= {"--dead-letter": lab.topic("dead"), "--metrics-host": "127.0.0.1", "--metrics-port": 0}
    lab.feed(300)
    for index, template in enumerate(pods(manifest)):
        [container] = template["spec"]["containers"]
        [port] = container["ports"]
        assert f"--metrics-port={port['containerPort']}" in container["args"]
        flags = [(each, each.partition("=")[0]) for each in container["args"]]
        arguments = [f"{name}={here[name]}" if name in here else each for each, name in flags]
        process = Process([*arguments, f"--brokers={lab.address}"], lab.folder / f"{index}.log")
        lab.callback(process.close)
        served = process.wait_for("metrics")["port"]
        for probe in (container[f"{kind}Probe"]["httpGet"] for kind in ("startup", "liveness", "readiness")):
            assert probe["port"] == port["name"]
            lab.wait(lambda served=served, probe=probe: ask(served, probe["path"])[0] == 200)
    lab.wait_for_labels()


COUNT_KERNELS = """
import gc, sys, numba
from stream_mcdc_connectors.kafka import Connector
from stream_mcdc_connectors.kafka.workers.warm_up import compile_kernels

def loaded():
    kernels = (each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher)
    return {(each.__name__, str(types)) for each in kernels for types in each.signatures}

compile_kernels()
before = loaded()
brokers, topic, output, snapshots, second = sys.argv[1:]
connector = Connector(topic, brokers=brokers, exit_at_end=True)
connector.run(output=output, snapshots=snapshots, score=True, include_name=True)
connector.label(output=second, snapshots=snapshots)
assert before and loaded() == before, [(name, types[-200:]) for name, types in loaded() - before]
"""


def test_the_warm_up_covers_every_kernel_that_a_worker_calls(lab):
    lab.feed(6000, "abcdef")
    odd = [{"n": n % 97 / 7, "tags": ["a", f"t{n % 5}"], "text": f"job {n} ended"} for n in range(3000)]
    lab.send(lab.input, odd)
    topics = lab.input, lab.output, lab.snapshots, lab.topic("second")
    done = subprocess.run(
        [sys.executable, "-c", COUNT_KERNELS, lab.address, *topics], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
