"""The checkpoint in a learner's state directory."""

from pathlib import Path

from stream_mcdc import StreamMCDC
from stream_mcdc.atomic import write_atomically
from stream_mcdc.errors import ModelFileError
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.scoring import checkpoint
from stream_mcdc_connectors.state import CHECKPOINT_NAME


class StateDirectory:
    def __init__(self, folder: Path) -> None:
        self._path = folder / CHECKPOINT_NAME

    def load(self) -> tuple[StreamMCDC, checkpoint.Progress] | None:
        if not self._path.exists():
            return None
        try:
            return checkpoint.loads(self._path.read_bytes())
        except ModelFileError as error:
            raise ModelFileError(
                f"Cannot resume from {self._path}: {error} An empty --state directory starts a new model."
            ) from None

    def save(self, data: bytes) -> None:
        try:
            write_atomically(self._path, data)
        except OSError as error:
            raise KafkaConnectorError(
                f"Cannot write {self._path}: {error.strerror or error}. The last checkpoint stands; "
                "mend the disk and start again."
            ) from None
