"""How far each partition has been learned and written: the one record that a commit works on.

`learned` belongs to the model and is saved with it. `written` belongs to the output and is committed with it.
Reading starts at the lower one, and a message is learned only from the first on and written only from the
second, so neither happens twice whichever of the two a crash leaves ahead.
"""

from dataclasses import dataclass
from typing import Literal

Partition = tuple[str, int]
Offsets = dict[Partition, int]

NOTHING = -1


@dataclass(slots=True)
class Marks:
    """Per partition: the next offset to learn, to queue for writing, to commit and to checkpoint."""

    learned: int
    queued: int
    written: int
    saved: int = NOTHING


def lag(done: Offsets, ends: Offsets) -> int:
    """How many offsets lie between the next to do and the ends."""
    return sum(max(ends.get(partition, 0) - offset, 0) for partition, offset in done.items())


class OffsetTable(dict[Partition, Marks]):
    def column(self, mark: Literal["learned", "queued", "written"]) -> Offsets:
        return {partition: getattr(marks, mark) for partition, marks in self.items()}

    def advance(self, done: Offsets) -> None:
        """All that comes before `done` is learned and queued."""
        for partition, marks in self.items():
            offset = done[partition]
            marks.learned, marks.queued = max(marks.learned, offset), max(marks.queued, offset)

    def mark_written(self) -> None:
        for marks in self.values():
            marks.written = marks.queued

    def mark_saved(self) -> None:
        for marks in self.values():
            marks.saved = marks.learned

    @property
    def has_unwritten(self) -> bool:
        return any(marks.queued != marks.written for marks in self.values())

    @property
    def has_unsaved(self) -> bool:
        return any(marks.learned != marks.saved for marks in self.values())
