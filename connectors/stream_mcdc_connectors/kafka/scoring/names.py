"""The names of a model's clusters, for labels and events."""

from collections.abc import Collection

from stream_mcdc import StreamMCDC
from stream_mcdc_connectors.kafka.clock import Stopwatch

# Naming all clusters takes as long as labelling thousands of records.
REFRESH_SECONDS = 1.0


class ClusterNames:
    def __init__(self, model: StreamMCDC) -> None:
        self._model = model
        self._current: dict[int, str] = {}
        self._previous: dict[int, str] = {}
        self._version, self._since_refresh = model.version, Stopwatch()

    def of(self, clusters: Collection[int], *, fresh: bool = False) -> dict[int, str]:
        """A cluster that has just gone keeps its last name, or else takes that of the one that it joined."""
        is_old = self._version != self._model.version and self._since_refresh.seconds >= REFRESH_SECONDS
        if fresh or is_old or not self._current.keys() >= set(clusters):
            self._refresh()
        known = self._previous | self._current
        found = {each: known.get(each) or known.get(self._model.resolve(each)) for each in clusters}  # type: ignore[arg-type]
        return {cluster: name for cluster, name in found.items() if name}

    def _refresh(self) -> None:
        names = self._model.cluster_names
        if names.keys() != self._current.keys():
            self._previous = self._current
        self._current, self._version = names, self._model.version
        self._since_refresh.reset()
