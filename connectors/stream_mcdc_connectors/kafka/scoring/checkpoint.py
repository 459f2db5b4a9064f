"""A model with the offsets it has learned up to: the content of a checkpoint, and of a snapshot."""

from typing import Any

import msgspec

from stream_mcdc import StreamMCDC, persistence
from stream_mcdc.errors import ModelFileError
from stream_mcdc_connectors.files.records.picking import WHOLE
from stream_mcdc_connectors.state import read_section

FORMAT = 3
SECTION = "kafka"
# Format 1 took each message for one record, and matched field names letter for letter.
_FROM_FORMAT_1 = {"records": WHOLE, "exact_names": True}
# Formats 1 and 2 left decimals and Connect's dates as the message had them, and took a * literally.
_FROM_FORMAT_2 = {"format": 3, "logical_types": False, "wildcards": False}


class TopicProgress(msgspec.Struct):
    """For each partition, the next offset to learn, and the next that was not yet known to be written.

    A topic without an id has `landmarks`: for each partition, the offset and timestamp of a message read.
    """

    id: str | None
    learned: list[int]
    written: list[int]
    landmarks: list[tuple[int, int] | None] = []


class Progress(msgspec.Struct, kw_only=True):
    """All that is saved beside the model. It holds no client setting, and so no secret.

    `model_id` stays with a model for life. `owner` changes when another state directory takes the model
    over. `events` are the last of `n_events`, those not yet known to be written. `records` is the path
    that the user gave, and `detected` has the one found for each topic. `columns` are the field names that
    the model's settings or its first features use, as they spell them. `unflattened` are the fields whose
    objects the model takes as one value, such as a set. `saved_at` is in epoch seconds.
    """

    format: int = FORMAT
    model_id: str
    owner: str
    group: str
    topics: dict[str, TopicProgress] = {}
    fields: list[str] = []
    ignore: list[str] = []
    exact_names: bool = False
    wildcards: bool = True
    columns: list[str] = []
    unflattened: list[str] = []
    records: str | None = None
    detected: dict[str, str] = {}
    pipeline: dict[str, Any] | None = None
    logical_types: bool = True
    with_key: bool = False
    with_headers: list[str] = []
    saved_at: float | None = None
    n_events: int = 0
    events: list[dict[str, Any]] = []


def dumps(model: StreamMCDC, progress: Progress) -> bytes:
    return persistence.dumps(model, {SECTION: msgspec.to_builtins(progress)})


def loads(data: bytes) -> tuple[StreamMCDC, Progress]:
    model, extra = persistence.loads(data)
    section = (extra or {}).get(SECTION)
    if not (isinstance(model, StreamMCDC) and isinstance(section, dict)):
        raise ModelFileError("It is a model without offsets. To start from it, pass it as --model instead.")
    if section.get("format") == 1:
        section |= _FROM_FORMAT_1
    if section.get("format") in (1, 2):
        section |= _FROM_FORMAT_2
    return model, read_section(section, Progress, FORMAT, "offsets")
