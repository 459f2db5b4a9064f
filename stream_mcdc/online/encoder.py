"""The multi-granular encoding as a step of a River pipeline."""

import copy
from collections.abc import Mapping
from typing import Any, Self

from river import base

from stream_mcdc.encoding.results import table_like
from stream_mcdc.errors import InputError
from stream_mcdc.online.clusterer import StreamMCDC


class MultiGranularEncoder(base.MiniBatchTransformer):
    """Replace a record by its cluster at every level: `level_0` is the finest.

    The labels are text, so that later steps take them as categories; put a `OneHotEncoder` before a linear
    model. The number of levels follows the data. This is a class of its own because River does not train
    a step that is both a clusterer and a transformer.

    Parameters
    ----------
    model
        The StreamMCDC that learns the levels. None makes one with default settings.

    Examples
    --------
    >>> encoder = MultiGranularEncoder()
    >>> for group in "abc" * 40:
    ...     encoder.learn_one({field: group for field in "vwxyz"})
    >>> list(encoder.transform_one({"x": "a"}))
    ['level_0', 'level_1']
    """

    def __init__(self, model: StreamMCDC | None = None) -> None:
        if not isinstance(model, StreamMCDC | None):
            raise InputError(f"model must be a StreamMCDC, not {model!r}.")
        self.model = StreamMCDC() if model is None else model

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        """As River's, which would start the inner model afresh even with `include_attributes`."""
        twin = super().clone(new_params, include_attributes)
        if include_attributes and "model" not in (new_params or {}):
            twin.model = copy.deepcopy(self.model)
        return twin

    def learn_one(self, x: Mapping[Any, Any]) -> None:
        """As `StreamMCDC.learn_one`."""
        self.model.learn_one(x)

    def learn_many(self, X: Any) -> None:
        """As `StreamMCDC.learn_many`."""
        self.model.learn_many(X)

    def transform_one(self, x: Mapping[Any, Any]) -> dict[Any, Any]:
        """A dict from `level_0`, `level_1` and so on to the record's label there."""
        levels = self.model.levels_one(x)
        return {f"level_{j}": str(label) for j, label in enumerate(levels)}

    def transform_many(self, X: Any) -> Any:
        """A data frame of X's library for a data frame, else a list of dicts."""
        levels = self.model.label_many(X).levels.astype(str)
        return table_like(X, {f"level_{j}": labels.tolist() for j, labels in enumerate(levels.T)})
