"""A fitted batch model without scikit-learn, whose import takes longer than a small fit.

`MCDC` and `MGCPL` are its scikit-learn faces. The commands and Dask use it directly.
"""

import warnings
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from stream_mcdc import inputs, modelfile, profiling
from stream_mcdc.batch import stability
from stream_mcdc.batch.aggregation import add_aggregation
from stream_mcdc.batch.config import Config
from stream_mcdc.batch.fitted import Fitted
from stream_mcdc.batch.fitting import fit_guarded, fit_paper
from stream_mcdc.batch.passes import InMemory
from stream_mcdc.batch.pooling import Pooling
from stream_mcdc.batch.saved_settings import restored_settings, saved_settings
from stream_mcdc.checks import checked_weights, generator
from stream_mcdc.description import Description, level_index
from stream_mcdc.errors import MCDCWarning


@dataclass
class BatchModel:
    config: Config
    names: list[Any]  # of all columns, in their order
    fitted: Fitted
    labels_: np.ndarray
    levels_: np.ndarray
    title: str = "MCDC"  # for messages

    @classmethod
    def fit(
        cls, X: Any, config: Config, sample_weight: Any = None, *, levels_only: bool = False
    ) -> "BatchModel":
        """With `levels_only` the paper's method ends before CAME, as `MGCPL` does."""
        rng, k = generator(config.random_state), config.n_clusters
        is_paper = config.method == "paper"
        aggregates = (is_paper and not levels_only) or config.aggregator is not None
        compact = not (is_paper or aggregates)
        data = inputs.read_training(
            X, sample_weight, config.columns, survey_weights=config.survey_weights, compact=compact
        )
        source = InMemory(data.rows, config.n_jobs)
        if is_paper:
            fitted, levels = fit_paper(source, data.book, rng)
        else:
            fitted = fit_guarded(source, data.book, data.totals, config, rng)
            levels = source.labels.T
        if aggregates:
            labels = add_aggregation(
                fitted, data.rows, levels, k, config.aggregator, int(rng.integers(2**31))
            )
        else:
            assert isinstance(fitted.answer, int)
            labels = levels[:, fitted.answer].copy()
        if data.has_weight is not None:
            labels = data.spread(labels, fitted.predict(data.weightless))
            levels = data.spread(levels, fitted.transform(data.weightless))
        model = cls(config, data.names, fitted, labels, levels, "MGCPL" if levels_only else "MCDC")
        model.warn_of_result()
        return model

    def warn_of_result(self) -> None:
        found, asked = self.n_clusters_, self.config.n_clusters
        inputs.warn_if_fewer(found, asked)
        if asked is not None and found > asked:
            message = f"Found {found} clusters, not the {asked} asked for: keep_apart allows no fewer."
        elif not self.fitted.structured:
            outcome = "all rows are one cluster" if found == 1 else "the clusters may be arbitrary"
            message = (
                f"The data shows no cluster structure: no groups differ by more than chance, so {outcome}."
            )
            if any(each.weight_reason and each.weight < 1 for each in self.fitted.book.features.values()):
                message += (
                    " Columns that repeat each other count as one: see `describe`, and `feature_weights`."
                )
        elif asked is None and (repeats := self._answer_stability()) < stability.UNSTABLE:
            message = (
                f"These {found} clusters do not repeat: fits on parts of the rows agree with them at an "
                f"adjusted Rand index of {repeats:.2f}, where 1 is full agreement. They are one of several "
                "ways to cut the data. `describe` lists the stability of each level."
            )
        else:
            return
        warnings.warn(message, MCDCWarning, stacklevel=4)

    def _answer_stability(self) -> float:
        """A fit leaves it unmeasured only if its answer is beyond doubt."""
        fitted = self.fitted
        return fitted.stability[fitted.answer] if fitted.stability and isinstance(fitted.answer, int) else 1.0

    @property
    def n_clusters_(self) -> int:
        return self.fitted.clusters.k

    @property
    def level_sizes_(self) -> list[int]:
        return [level.k for level in self.fitted.levels]

    def encode(self, X: Any) -> np.ndarray:
        return inputs.encode(X, self.fitted.book, self.names, self.title)

    def transform(self, X: Any) -> np.ndarray:
        return self.fitted.transform(self.encode(X), self.config.n_jobs)

    def predict(self, X: Any) -> np.ndarray:
        return self.fitted.predict(self.encode(X), self.config.n_jobs)

    def predict_proba(self, X: Any) -> np.ndarray:
        return self.fitted.probabilities(self.encode(X))

    def score_samples(self, X: Any) -> np.ndarray:
        is_mixture = self.config.method == "guarded" and not self.config.columns.keep_apart
        return self.fitted.log_likelihoods(self.encode(X), is_mixture)

    def describe(self, level: int | None = None) -> Description:
        self._measure_stability()
        return self.fitted.describe(level)

    def profile(self, X: Any, sample_weight: Any = None, level: int | None = None) -> Any:
        fitted, frame = self.fitted, profiling.read_all(X, self.fitted.book, self.names)
        weights = checked_weights(1 if sample_weight is None else sample_weight, frame.n_rows)
        if level is None:
            labels, k = self.predict(frame), self.n_clusters_
        else:
            index = level_index(level, len(fitted.levels))
            labels, k = self.transform(frame)[:, index], fitted.levels[index].k
        lines = profiling.profile(frame, fitted.book, self.config.columns, labels, weights, k)
        return profiling.as_table(X, list(lines))

    def _measure_stability(self) -> None:
        """A fit with k has no need of it, so it is measured when it is first asked for."""
        fitted = self.fitted
        if fitted.stability is None and self.config.method == "guarded":
            sample, prior = fitted.sample, fitted.prior
            pooling = Pooling.of(sample, prior)
            runs = stability.rerun(pooling.rows(sample), pooling.prior, np.random.default_rng(0))
            fitted.stability = stability.stabilities(list(fitted.transform(sample.codes).T), runs, sample)

    def save(self, path: str | PathLike[str]) -> None:
        modelfile.save(path, self._state())

    def _state(self) -> dict[str, Any]:
        self._measure_stability()
        return {
            "kind": "batch",
            "settings": saved_settings(self.config.arguments),
            "names": self.names,
            "fitted": self.fitted.state(),
            "labels": self.labels_,
            "levels": self.levels_,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "BatchModel":
        config = Config(**restored_settings(state["settings"]))
        return cls(
            config, state["names"], Fitted.from_state(state["fitted"]), state["labels"], state["levels"]
        )
