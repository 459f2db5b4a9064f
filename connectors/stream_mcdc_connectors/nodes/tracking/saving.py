"""A fleet's file: its state, beside a model that `describe` and `report` can show."""

import os
from typing import Any

from stream_mcdc import persistence
from stream_mcdc.atomic import write_atomically
from stream_mcdc.errors import ModelFileError
from stream_mcdc_connectors.nodes.tracking import levels, migration, state
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker
from stream_mcdc_connectors.state import model_file, saved_file


class Saver:
    """Without readings, the model only describes the groups. It is fitted again only when they change."""

    def __init__(self) -> None:
        self._description: Any = None
        self._described: object = None

    def save(self, tracker: Tracker, path: str | os.PathLike[str]) -> None:
        if (model := tracker.model) is None:
            if self._described != _outline(tracker):
                self._description, self._described = levels.describing_model(tracker), _outline(tracker)
            model = self._description
        extra = {state.SECTION: state.to_section(tracker.state)}
        write_atomically(model_file(path), persistence.dumps(model, extra))

    def load(self, path: str | os.PathLike[str]) -> Tracker:
        file = saved_file(path, "fleet")
        try:
            model, extra = persistence.loads(file.read_bytes(), light=True)
            section = extra.get(state.SECTION) if isinstance(extra, dict) else None
            if not isinstance(section, dict):
                raise ModelFileError("It holds a model but no nodes: another command wrote it.")
            if section.get("format") == 1:
                kept = migration.from_format_1(section, model)
            elif section.get("format") == 2:
                kept = migration.from_format_2(section)
            else:
                kept = state.from_section(section)
        except ModelFileError as error:
            raise ModelFileError(f"Cannot open {file}. {error}") from None
        tracker = Tracker(kept, model if kept.has_model else None)
        if not kept.has_model:
            self._description, self._described = model, _outline(tracker)
        return tracker


def _outline(tracker: Tracker) -> list[tuple[int, str, int]]:
    return [(id_, group.name, tracker.groups.sizes[id_]) for id_, group in tracker.state.groups.items()]
