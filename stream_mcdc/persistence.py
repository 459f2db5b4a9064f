"""Opening a saved model of either kind, and models as bytes for checkpoints."""

import os
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

import stream_mcdc
from stream_mcdc import modelfile
from stream_mcdc.errors import ModelFileError

if TYPE_CHECKING:
    from stream_mcdc import MCDC, StreamMCDC
    from stream_mcdc.batch.model import BatchModel

_CLASSES = {"batch": "MCDC", "stream": "StreamMCDC"}  # by name, so that only the one needed is imported
_MALFORMED = (
    ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError, zlib.error,
    msgspec.DecodeError,
)  # fmt: skip


def load(path: str | os.PathLike[str]) -> "MCDC | StreamMCDC":
    """Open a model that `save` or a command wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    MCDC or StreamMCDC

    Raises
    ------
    ModelFileError
        If the file is truncated, corrupt, no model, or from a later release.
    """
    return load_with_extra(path)[0]


def load_with_extra(
    path: str | os.PathLike[str], *, light: bool = False
) -> tuple[Any, dict[str, Any] | None]:
    """As `loads`, from a file."""
    try:
        with Path(path).open("rb") as file:
            start = file.read(len(modelfile.SIGNATURE))
            modelfile.check_signature(start)
            return loads(start + file.read(), light=light)
    except ModelFileError as error:
        raise ModelFileError(f"Cannot open {path}. {error}") from error.__cause__


def dumps(model: "MCDC | BatchModel | StreamMCDC", extra: dict[str, Any] | None = None) -> bytes:
    """A model file's bytes, with other plain data under the same checksum."""
    return modelfile.encode({**model._state(), "extra": extra})


def loads(data: bytes, *, light: bool = False) -> tuple[Any, dict[str, Any] | None]:
    """The model in a file's bytes, and the data saved beside it.

    With `light`, a batch model comes as a `BatchModel`, which spares the import of scikit-learn.
    """
    try:
        state = modelfile.decode(data)
        if light and state["kind"] == "batch":
            from stream_mcdc.batch.model import BatchModel

            return BatchModel._from_state(state), state.get("extra")
        return getattr(stream_mcdc, _CLASSES[state["kind"]])._from_state(state), state.get("extra")
    except ModelFileError:
        raise
    except _MALFORMED as error:
        raise ModelFileError(f"The model file is corrupt: its content is not a model ({error!r}).") from error
