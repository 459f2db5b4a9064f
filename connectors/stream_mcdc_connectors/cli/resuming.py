"""The model for `stream`: a new one, or a saved one if the flags agree with it."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from stream_mcdc import StreamMCDC
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.cli.notes import Notes, open_with_notes
from stream_mcdc_connectors.cli.options import Columns, Learning, with_log_settings
from stream_mcdc_connectors.files.names import fold, matching
from stream_mcdc_connectors.files.records.log_lines import TIME
from stream_mcdc_connectors.files.table import Table

_FLAG_OF_SETTING = {
    "n_clusters": "-k",
    "refit_on_drift": "--no-drift-refit",
    "refit_method": "--method",
    "ignore_case": "--case-sensitive",
}


def resume(path: Path) -> tuple[Any, Notes]:
    """The saved model, of either kind, and its notes."""
    model, notes = open_with_notes(path)
    if notes.is_shared:
        raise InputError(f"{path} also holds the state of another command, which saving here would lose.")
    return model, notes


def start(saved: Any, table: Table, learning: Learning, columns: Columns) -> StreamMCDC:
    """The model to run: the saved one if the flags agree, or a new one, which may start from a batch one."""

    def resolve(typed: str) -> list[str]:
        # An ignored object is kept by name too, for the fields that later records add to it.
        found = table.resolve(typed)
        is_ignored_object = (
            table.is_json and typed in (columns.ignore or ()) and fold(typed) not in map(fold, found)
        )
        return [*found, typed] if is_ignored_object else found

    settings = learning.settings()
    if isinstance(saved, StreamMCDC):
        _require_same(model := saved, settings)
    else:
        if learning.time_field:
            settings["time_field"] = table.resolve_one(learning.time_field, "--time-field")
        elif table.has_log_times or (
            table.format == "log" and not isinstance(settings.get("half_life"), str)
        ):
            # Later lines may have times. But a duration cannot wait for them, and goes by arrival.
            settings["time_field"] = TIME
        if saved is None:
            model = StreamMCDC(**settings, **with_log_settings(columns.settings(resolve), table))
        else:
            model = StreamMCDC.from_batch(saved, **settings)
    if saved is not None:
        asked = columns.settings()
        if not columns.case_sensitive:
            del asked["ignore_case"]
        _require_same(model, asked)
    _require_times(model, table)
    return model


def _require_times(model: StreamMCDC, table: Table) -> None:
    """On a pipe, a record's time may be when it arrives. A file arrives all at once."""
    if not model.forgets_by_time:
        return
    if (field := model.settings["time_field"]) is not None:
        table.resolve(str(field))
    elif not table.is_pipe:
        raise table.problems.error(
            "A --half-life that is a duration needs the records' times: pass --time-field."
        )


def _agrees(asked: Any, saved: Any) -> bool:
    """Columns may be typed in another case, and naming fewer of them than before changes nothing."""
    if isinstance(asked, Mapping):
        pairs = saved.items() if isinstance(saved, Mapping) else dict.fromkeys(saved or ()).items()
        known = {
            fold(str(name)): list(value) if isinstance(value, Iterable) else value for name, value in pairs
        }
        return all(
            (found := matching(name, known)) and all(known[each] == value for each in found)
            for name, value in asked.items()
        )
    if isinstance(asked, tuple):
        return all(matching(name, list(map(str, saved or ()))) for name in asked)
    return fold(asked) == fold(str(saved)) if isinstance(asked, str) else bool(asked == saved)


def _require_same(model: StreamMCDC, settings: Mapping[str, Any]) -> None:
    for name, asked in settings.items():
        if not _agrees(asked, saved := model.settings[name]):
            flag = _FLAG_OF_SETTING.get(name, "--" + name.replace("_", "-"))
            raise InputError(
                f"{flag} differs from the saved model, which has {name}={saved!r}. "
                "Leave the flag out to resume it, or give --model a new name to start afresh."
            )
