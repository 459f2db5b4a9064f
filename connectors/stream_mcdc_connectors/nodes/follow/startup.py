"""The fleet that a run goes on with: a saved one, if the flags agree with it, or a new one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.names import fold
from stream_mcdc_connectors.nodes.fleet import Fleet
from stream_mcdc_connectors.nodes.grouping import readings
from stream_mcdc_connectors.nodes.tracking.settings import checked_timing
from stream_mcdc_connectors.nodes.tracking.state import State
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker
from stream_mcdc_connectors.state import model_file


def resume(
    folder: Path | None,
    timing: Mapping[str, Any],
    learning: Mapping[str, Any],
    columns: Mapping[str, Any],
    health_label: bool | None,
) -> Fleet:
    """Each mapping holds what the user set. Only the timing and `health_label` may change between runs."""
    if folder is None or not model_file(folder).exists():
        return Fleet(health_label=bool(health_label), **timing, **learning, **columns)
    fleet = Fleet.load(folder)
    kept = fleet._tracker.state
    if learning and not kept.is_followed:
        kept.must_regroup |= learning.get("n_clusters") not in (None, kept.settings.get("n_clusters"))
        kept.settings = readings.checked_settings(kept.settings | dict(learning))
        fleet._tracker = Tracker(kept, fleet._tracker.model)
    for name, asked in {**learning, **columns}.items():
        if _plain(asked) != _plain(saved := _saved(kept, name)):
            raise InputError(
                f"The fleet in {folder} has {name}={saved!r}, and the flags ask for {asked!r}. "
                "Leave that flag out to go on with it, or pass another --state to start afresh."
            )
    if health_label not in (None, kept.health_label):
        kept.health_label, kept.until_review = bool(health_label), 0
    saved_timing = {"settle": kept.settle, "expire_after": kept.expire_after}
    kept.settle, kept.expire_after = checked_timing(**{**saved_timing, **timing})
    return fleet


def _saved(kept: State, name: str) -> Any:
    if name in ("ignore", "keep_apart", "tolerance"):
        return getattr(kept, name)
    if name in kept.settings:
        return kept.settings[name]
    from stream_mcdc import StreamMCDC

    return getattr(StreamMCDC(), name)


def _plain(setting: Any) -> Any:
    """Field names are equal in any order and letter case."""
    if isinstance(setting, Mapping):
        return {fold(name): list(each) if isinstance(each, tuple) else each for name, each in setting.items()}
    return set(map(fold, setting)) if isinstance(setting, list | tuple) else setting
