"""A cluster's API server, through the official client: listing, watching and labelling Nodes."""

import json
import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any

from stream_mcdc.errors import InputError, MCDCError
from stream_mcdc_connectors.extras import require
from stream_mcdc_connectors.nodes.reports import Record

# A watch is renewed this often, so a connection that has died without a word is noticed within seconds.
WATCH_SECONDS = 4
_CONNECT_SECONDS, _GRACE_SECONDS, _ANSWER_SECONDS = 2, 3, 30
_PAGE = 500
_MANAGER = "stream-mcdc"


class ApiError(MCDCError):
    """A request failed. `status` is that of the server's answer, or None if there was none."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status

    @property
    def is_refusal(self) -> bool:
        return self.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)


class Api:
    """A client for the cluster that kubectl would use or, without a kubeconfig, for the pod's own."""

    def __init__(self, kubeconfig: Path | None, context: str | None) -> None:
        self._client = require("kubernetes.client", "kubernetes", "Following a cluster")
        self._kubeconfig, self._context = kubeconfig, context
        logging.getLogger("urllib3").setLevel(logging.ERROR)  # The follower reports failures itself.
        self.reconnect()

    def reconnect(self) -> None:
        """Read the credentials again, which may have been renewed."""
        from kubernetes import config

        settings = self._client.Configuration()
        path = str(self._kubeconfig or os.environ.get("KUBECONFIG") or Path("~/.kube/config").expanduser())
        is_in_pod = "KUBERNETES_SERVICE_HOST" in os.environ and not (self._kubeconfig or self._context)
        has_file = any(Path(each).expanduser().is_file() for each in path.split(os.pathsep))
        if not (has_file or is_in_pod):
            raise InputError(f"There is no kubeconfig at {path}. Pass one with --kubeconfig.")
        try:
            if has_file:
                config.load_kube_config(path, self._context, settings, persist_config=False)
            else:
                config.load_incluster_config(settings)
        except Exception as error:  # The loader lets the errors of YAML, base64 and its plugins through.
            source = f"the kubeconfig {path}" if has_file else "the pod's service account"
            cause = getattr(error, "problem", None) or error  # A YAML error would quote the file's secrets.
            raise InputError(f"Cannot use {source}: {cause}") from None
        settings.retries = False
        self.host = settings.host
        self._core = self._client.CoreV1Api(self._client.ApiClient(settings))

    @contextmanager
    def _request(self, action: str, method: Callable[..., Any], *args: Any, **options: Any) -> Iterator[Any]:
        """The raw answer, since the client's own models are slow to build and lack newer fields."""
        from urllib3.exceptions import HTTPError

        options.setdefault("_request_timeout", (_CONNECT_SECONDS, _ANSWER_SECONDS))
        try:
            response = method(*args, _preload_content=False, **options)
            try:
                if response.status >= HTTPStatus.BAD_REQUEST:
                    raise self._failure(action, response.status, response.data)
                yield response
            except BaseException:
                response.close()
                raise
            finally:
                response.release_conn()
        except self._client.ApiException as error:
            raise self._failure(action, error.status or None, error.body or error.reason) from None
        except (HTTPError, OSError, json.JSONDecodeError) as error:
            cause = str(error).rpartition(": ")[2].strip("'\")")
            raise ApiError(f"Cannot {action} at {self.host}: {cause}.") from None

    def _failure(self, action: str, status: int | None, body: Any) -> ApiError:
        try:
            cause = json.loads(body)["message"]
        except (KeyError, TypeError, ValueError):
            cause = f"status {status}" if status else str(body)
        return ApiError(f"Cannot {action} at {self.host}: {cause.rstrip('.')}.", status)

    def list_nodes(self) -> tuple[list[Record], str]:
        """All Nodes, and the resource version from which to watch."""
        nodes: list[Record] = []
        page: Record = {}
        while True:
            with self._request("list the nodes", self._core.list_node, limit=_PAGE, **page) as response:
                found = json.loads(response.data)
            if not (isinstance(found, dict) and found.get("kind") == "NodeList"):
                raise ApiError(f"Cannot list the nodes at {self.host}: its answer is no NodeList.")
            nodes += found["items"] or ()
            if not (token := found["metadata"].get("continue")):
                return nodes, found["metadata"]["resourceVersion"]
            page = {"_continue": token}

    def watch_nodes(self, version: str) -> Iterator[tuple[str, Record]]:
        """The events after a resource version, each with its Node, until the server ends the watch."""
        options = {"watch": True, "allow_watch_bookmarks": True, "timeout_seconds": WATCH_SECONDS}
        timeouts = {"_request_timeout": (_CONNECT_SECONDS, WATCH_SECONDS + _GRACE_SECONDS)}
        action, rest = "watch the nodes", b""
        with self._request(
            action, self._core.list_node, resource_version=version, **options, **timeouts
        ) as response:
            for chunk in response.stream(None):
                *lines, rest = (rest + chunk).split(b"\n")
                for event in map(json.loads, filter(None, lines)):
                    if event["type"] == "ERROR":
                        raise self._failure(action, event["object"].get("code"), json.dumps(event["object"]))
                    yield event["type"], event["object"]

    def label(self, node: str, labels: Mapping[str, str | None], version: str) -> bool:
        """Set these labels, and remove those that are None. Nothing else is touched.

        Returns False if the node has changed or gone since `version`. An event will then say how.
        """
        patch = {"metadata": {"labels": dict(labels), "resourceVersion": version}}
        try:
            with self._request(
                f"label {node}", self._core.patch_node, node, patch, field_manager=_MANAGER
            ) as response:
                response.read()
        except ApiError as error:
            if error.status in (HTTPStatus.CONFLICT, HTTPStatus.NOT_FOUND):
                return False
            raise
        return True
