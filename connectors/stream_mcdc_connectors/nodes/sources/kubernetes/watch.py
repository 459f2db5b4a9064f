"""A watch on a cluster's Nodes that outlasts timeouts, gaps and restarts of the server."""

import queue
import threading
import time
from http import HTTPStatus
from typing import NamedTuple

from stream_mcdc.errors import MCDCError
from stream_mcdc_connectors.nodes.reports import Record
from stream_mcdc_connectors.nodes.sources.kubernetes.api import Api, ApiError

# The pause before a new attempt doubles from the first of these to the second.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 2.0
_MAX_WAITING = 10_000


class Listing(NamedTuple):
    """Every Node of the cluster."""

    nodes: list[Record]


class Event(NamedTuple):
    kind: str
    node: Record


News = Listing | Event | Exception


class Watch:
    """Reads in a thread of its own. A `Listing` comes first, and again after each failure or gap."""

    def __init__(self, api: Api) -> None:
        self._api = api
        self._news: queue.Queue[News] = queue.Queue(_MAX_WAITING)
        self._closed = threading.Event()
        threading.Thread(target=self._run, name="stream-mcdc-watch", daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def take(self, seconds: float) -> list[News]:
        """All that has arrived, after waiting so long for the first."""
        try:
            first = self._news.get(timeout=seconds)
        except queue.Empty:
            return []
        return [first, *(self._news.get() for _ in range(self._news.qsize()))]

    def _run(self) -> None:
        pause, has_failed = _FIRST_PAUSE, False
        while not self._closed.is_set():
            try:
                if has_failed:
                    self._api.reconnect()
                nodes, version = self._api.list_nodes()
                self._news.put(Listing(nodes))
                while not self._closed.is_set():
                    version, pause = self._watch_once(version), _FIRST_PAUSE
            except MCDCError as error:
                # "Gone" means that the server has forgotten the events since `version`, which is routine.
                if not (isinstance(error, ApiError) and error.status == HTTPStatus.GONE):
                    self._news.put(error)
            except Exception as error:  # The main thread raises it, so that the process does not hang on.
                return self._news.put(error)
            self._closed.wait(pause)
            pause, has_failed = min(2 * pause, _LONGEST_PAUSE), True

    def _watch_once(self, version: str) -> str:
        began = time.monotonic()
        for kind, node in self._api.watch_nodes(version):
            version = node["metadata"]["resourceVersion"]
            if kind != "BOOKMARK":
                self._news.put(Event(kind, node))
        self._closed.wait(began + _FIRST_PAUSE - time.monotonic())  # A proxy may end each watch at once.
        return version
