"""A real Kubernetes API server and its etcd, on free ports of loopback.

There is no kubelet, scheduler or controller, so objects are validated, stored and watched, but nothing runs.
`python -m tests.apiserver` runs one until Ctrl-C; with `--install` it only fetches the programs.
"""

import argparse
import json
import os
import secrets
import shutil
import signal
import socket
import ssl
import subprocess
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPException, HTTPSConnection
from pathlib import Path

import pytest

from stream_mcdc_connectors.cli.signals import raising_on_sigterm

PREFIX = Path(os.environ.get("STREAM_MCDC_KUBERNETES") or Path(__file__).parents[1] / ".cache" / "kubernetes")
PACKAGES = ("kubernetes-server=1.34", "kubernetes-client=1.34", "etcd", "openssl")
PROGRAMS = ("etcd", "kube-apiserver", "kubectl", "openssl")
START_SECONDS = 120
HOST = "127.0.0.1"


def program(name):
    return str(PREFIX / "bin" / name)


def missing_programs():
    return [name for name in PROGRAMS if not Path(program(name)).exists()]


def skip_or_fail(reason):
    (pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip)(reason)


def install():
    if not missing_programs():
        return
    if not shutil.which("micromamba"):
        raise SystemExit("The Kubernetes API server comes from conda-forge. Install micromamba first.")
    command = ["micromamba", "create", "--yes", "--quiet", "--prefix", PREFIX, "--override-channels"]
    subprocess.run([*command, "--channel", "conda-forge", *PACKAGES], check=True)


def free_ports(count):
    with ExitStack() as held:
        return [held.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


class ApiServer:
    """`kubeconfig` is the path of an administrator's file. RBAC is enforced for everyone else."""

    def __init__(self, folder):
        self.folder, self._token = folder, secrets.token_hex(16)
        self.port, self._etcd_port, self._peer_port = free_ports(3)
        self.certificate = folder / "certs" / "apiserver.crt"
        self.kubeconfig = self._write_kubeconfig("admin", self._token)
        self._etcd = self._server = None
        (folder / "tokens.csv").write_text(f"{self._token},admin,admin,system:masters\n")
        subprocess.run([program("openssl"), "genrsa", "-out", folder / "accounts.key", "2048"], check=True)

    def _write_kubeconfig(self, user, token):
        cluster = {"server": f"https://{HOST}:{self.port}", "certificate-authority": str(self.certificate)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": user, "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": user}}],
            "current-context": "test",
        }
        (path := self.folder / f"{user}.kubeconfig").write_text(json.dumps(config))
        return path

    def kubeconfig_of(self, account, namespace="default"):
        """A kubeconfig that has only the rights of an existing service account."""
        token = self.kubectl("create", "token", account, "--namespace", namespace).stdout.strip()
        return self._write_kubeconfig(f"{namespace}-{account}", token)

    def _spawn(self, name, flags):
        command = [program(name), *(f"--{flag}={value}" for flag, value in flags.items())]
        with (self.folder / f"{name}.log").open("a") as log:
            return subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)

    def start(self):
        """Start the server, or start it again with the objects that it had. Returns once it is ready."""
        clients, peers = (f"http://{HOST}:{port}" for port in (self._etcd_port, self._peer_port))
        etcd = {
            "data-dir": "etcd",
            "listen-client-urls": clients,
            "advertise-client-urls": clients,
            "listen-peer-urls": peers,
            "initial-advertise-peer-urls": peers,
            "initial-cluster": f"default={peers}",
        }
        server = {
            "etcd-servers": clients,
            "bind-address": HOST,
            "advertise-address": HOST,
            "secure-port": self.port,
            "permit-address-sharing": "true",  # The port of a killed server is free at once.
            "endpoint-reconciler-type": "none",
            "cert-dir": "certs",
            "token-auth-file": "tokens.csv",
            "authorization-mode": "RBAC",
            "service-account-key-file": "accounts.key",
            "service-account-signing-key-file": "accounts.key",
            "service-account-issuer": f"https://{HOST}:{self.port}",
            "service-cluster-ip-range": "10.96.0.0/24",
            # No controller would take the "not ready" taint off a new node.
            "disable-admission-plugins": "TaintNodesByCondition",
        }
        self._etcd = self._etcd or self._spawn("etcd", etcd)
        self._server = self._spawn("kube-apiserver", server)
        deadline = time.monotonic() + START_SECONDS
        while not self._is_ready():
            has_ended = self._server.poll() is not None or self._etcd.poll() is not None
            if has_ended or time.monotonic() > deadline:
                logs = "\n".join(path.read_text()[-2000:] for path in self.folder.glob("*.log"))
                raise RuntimeError(f"The API server did not start:\n{logs}")
            time.sleep(0.1)

    def _is_ready(self):
        with suppress(OSError, HTTPException):
            return all(
                self._send("GET", path)[0] == 200 for path in ("/readyz", "/api/v1/namespaces/default")
            )
        return False

    def kill(self):
        """Send the server SIGKILL. Its etcd runs on."""
        self._server.kill()
        self._server.wait()

    def close(self):
        for process in filter(None, (self._server, self._etcd)):
            process.kill()
            process.wait()

    def _send(self, method, path, body=None):
        context = ssl.create_default_context(cafile=self.certificate)
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": kind}
        with closing(HTTPSConnection(HOST, self.port, timeout=60, context=context)) as connection:
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def request(self, method, path, body=None):
        """Call the API as the administrator and return its JSON. A PATCH is a merge patch."""
        status, text = self._send(method, path, body)
        assert status < 300, text
        return json.loads(text)

    def kubectl(self, *arguments, input=None, check=True):
        """Run kubectl as the administrator and return the completed process."""
        own = [f"--kubeconfig={self.kubeconfig}", f"--cache-dir={self.folder / 'kubectl'}"]
        command = [program("kubectl"), *own, *map(str, arguments)]
        done = subprocess.run(command, input=input, capture_output=True, text=True, timeout=START_SECONDS)
        assert not (check and done.returncode), done.stderr
        return done


@contextmanager
def running_api_server():
    """A ready `ApiServer`. Without its programs the test is skipped, or fails under CI=true."""
    if missing := missing_programs():
        skip_or_fail(f"{', '.join(missing)} not found: run python -m tests.apiserver --install")
    with (
        tempfile.TemporaryDirectory(prefix="apiserver-") as folder,
        closing(ApiServer(Path(folder))) as server,
    ):
        server.start()
        yield server


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--install", action="store_true", help="only fetch the programs")
    only_install = parser.parse_args().install
    install()
    if not only_install:
        with suppress(KeyboardInterrupt), raising_on_sigterm(), running_api_server() as server:
            print(f"export KUBECONFIG={server.kubeconfig} PATH={PREFIX / 'bin'}:$PATH", flush=True)
            signal.pause()


if __name__ == "__main__":
    main()
