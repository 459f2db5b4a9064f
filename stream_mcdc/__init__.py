"""Multi-granular clustering of categorical data, in batch and on streams.

The names in `__all__` are the public interface; the modules behind them are not. They are imported
on first use, because numba, scikit-learn and River take seconds that a command's `--help` cannot spare.
"""

import importlib
from typing import TYPE_CHECKING, Any

from stream_mcdc.errors import InputError, MCDCError, MCDCWarning, ModelFileError

if TYPE_CHECKING:
    from stream_mcdc.batch.mcdc import MCDC, MGCPL
    from stream_mcdc.online.clusterer import StreamMCDC
    from stream_mcdc.online.encoder import MultiGranularEncoder
    from stream_mcdc.paper.came import CAME
    from stream_mcdc.paper.fkmawcw import FKMAWCW
    from stream_mcdc.paper.gudmm import GUDMM
    from stream_mcdc.partitioning import partition
    from stream_mcdc.persistence import load

__version__ = "0.3.0"

__all__ = [
    "CAME",
    "FKMAWCW",
    "GUDMM",
    "MCDC",
    "MGCPL",
    "InputError",
    "MCDCError",
    "MCDCWarning",
    "ModelFileError",
    "MultiGranularEncoder",
    "StreamMCDC",
    "load",
    "partition",
]

_MODULES = {
    "CAME": "paper.came",
    "FKMAWCW": "paper.fkmawcw",
    "GUDMM": "paper.gudmm",
    "MCDC": "batch.mcdc",
    "MGCPL": "batch.mcdc",
    "MultiGranularEncoder": "online.encoder",
    "StreamMCDC": "online.clusterer",
    "load": "persistence",
    "partition": "partitioning",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
