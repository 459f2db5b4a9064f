"""The checkpoint in a learner's state directory."""

from pathlib import Path
from urllib.parse import quote

from stream_mcdc import StreamMCDC
from stream_mcdc.atomic import write_atomically
from stream_mcdc.errors import ModelFileError
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.logs import warn
from stream_mcdc_connectors.kafka.scoring import checkpoint
from stream_mcdc_connectors.state import CHECKPOINT_NAME


class StateDirectory:
    """Without a folder, the last checkpoint is kept in memory: the snapshot topic is what lasts."""

    def __init__(self, folder: Path | None) -> None:
        self._path = None if folder is None else folder / CHECKPOINT_NAME
        self._in_memory: bytes | None = None

    def load(self) -> tuple[StreamMCDC, checkpoint.Progress] | None:
        if self._path is None:
            return None if self._in_memory is None else checkpoint.loads(self._in_memory)
        if not self._path.exists():
            return None
        try:
            return checkpoint.loads(self._path.read_bytes())
        except ModelFileError as error:
            raise ModelFileError(
                f"Cannot resume from {self._path}: {error} An empty --state directory starts a new model."
            ) from None

    def set_aside(self, model_id: str) -> None:
        """Keep the checkpoint under another name, since another model is about to take its place."""
        if self._path is not None:
            kept = self._path.replace(self._path.with_name(f"replaced-{quote(model_id, safe='')}.mcdc"))
            warn("model_replaced", f"The snapshots hold another model. This replica's own is now {kept}.")

    def save(self, data: bytes) -> None:
        if self._path is None:
            self._in_memory = data
            return
        try:
            write_atomically(self._path, data)
        except OSError as error:
            raise KafkaConnectorError(
                f"Cannot write {self._path}: {error.strerror or error}. The last checkpoint stands; "
                "mend the disk and start again."
            ) from None
