"""The column arguments that batch and stream models share, checked once and frozen."""

from dataclasses import dataclass, field, fields
from typing import Any

from stream_mcdc import modelfile
from stream_mcdc.encoding.settings import COLUMN_SETTINGS, Edges, Names, Orders, Settings, Weights


@dataclass(frozen=True, kw_only=True)
class ColumnArguments:
    ignore: Names = None
    categorical: Names = None
    numeric: Names = None
    bins: Edges = None
    ordinal: Orders = None
    sets: Names = None
    text: Names = None
    keep_apart: Names = None
    feature_weights: Weights = None
    ignore_case: bool = False
    columns: Settings = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        for name in COLUMN_SETTINGS:  # copies, which later changes to the caller's lists do not reach
            object.__setattr__(self, name, modelfile.plain_value(getattr(self, name)))
        object.__setattr__(self, "columns", Settings.of(self))

    @classmethod
    def names(cls) -> tuple[str, ...]:
        """Of all arguments, a model's own first."""
        own = [each.name for each in fields(cls) if each.init and each.name not in COLUMN_SETTINGS]
        return *own, *COLUMN_SETTINGS

    @property
    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.names()}
