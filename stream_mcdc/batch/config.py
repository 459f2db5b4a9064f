"""The settings of a batch fit: checked once, frozen, and saved as they were used."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_mcdc.arguments import ColumnArguments
from stream_mcdc.checks import METHODS, check_choice, check_whole
from stream_mcdc.encoding.settings import COLUMN_SETTINGS
from stream_mcdc.errors import InputError


@dataclass(frozen=True)
class Config(ColumnArguments):
    """The arguments of `MCDC`, which explains them."""

    n_clusters: int | None = None
    method: str = "guarded"
    aggregator: Any = None
    sample_size: int | str | None = "auto"
    survey_weights: bool | None = None
    n_jobs: int | None = None
    random_state: Any = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("n_clusters", self.n_clusters, optional=True)
        check_choice("method", self.method, METHODS)
        if self.sample_size != "auto":
            check_whole("sample_size", self.sample_size, least=2, optional=True)
        if self.n_jobs is not None and (not isinstance(self.n_jobs, int | np.integer) or self.n_jobs == 0):
            raise InputError(
                f"n_jobs must be a number of threads, or None for all cores, not {self.n_jobs!r}."
            )
        if not isinstance(self.survey_weights, bool | np.bool_ | None):
            raise InputError(f"survey_weights must be True, False or None, not {self.survey_weights!r}.")
        columns = self.columns._replace(is_ordered=self.method == "guarded")
        object.__setattr__(self, "columns", columns)
        if columns.keep_apart and (self.method == "paper" or self.aggregator is not None):
            raise InputError("keep_apart needs the default method, without an aggregator.")
        if columns.feature_weights and self.method == "paper":
            raise InputError("The paper's method learns its own feature weights. Leave out feature_weights.")

    @classmethod
    def of(cls, estimator: Any) -> "Config":
        """An iterator among the settings can be read only once, so the estimator gets a list in its place."""
        for name in COLUMN_SETTINGS:
            if isinstance(getattr(estimator, name), Iterator):
                setattr(estimator, name, list(getattr(estimator, name)))
        return cls(**{name: getattr(estimator, name) for name in ARGUMENTS if hasattr(estimator, name)})


ARGUMENTS = Config.names()
