"""What a batch fit leaves: enough to label new rows, to describe the clusters and to start a stream."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from stream_mcdc.batch.passes import in_blocks
from stream_mcdc.core.mixture import log_scores
from stream_mcdc.core.scoring import Scorer, softmax
from stream_mcdc.core.tables import MASS, UNSEEN, Prior, Rows, collapse
from stream_mcdc.description import Clusters, Description, describe, level_index
from stream_mcdc.encoding.codebook import Codebook
from stream_mcdc.paper.modes import Modes, shares_of


class Level(NamedTuple):
    tables: np.ndarray  # of all rows, by the labels that the fit gave them
    parents: np.ndarray | None  # for each cluster, the one at the next coarser level that has most of it

    @property
    def k(self) -> int:
        return self.tables.shape[1]


class Aggregation(NamedTuple):
    """Clusters made from the table of level labels, by CAME or by another clusterer."""

    modes: Modes
    labels: np.ndarray  # of each mode
    level: Level

    def agreement(self, levels: np.ndarray) -> np.ndarray:
        """[row, cluster]: the weight of the levels on which a row agrees with the cluster's best mode."""
        distinct, place = collapse(Rows(levels, np.ones(len(levels))))
        distances = self.modes.distances(distinct.codes)
        nearest = [distances[:, self.labels == c].min(axis=1) for c in range(self.level.k)]
        return (self.modes.theta.sum() - np.column_stack(nearest))[place]


@dataclass
class Fitted:
    book: Codebook
    levels: list[Level]  # fine to coarse
    scorer: Scorer  # one set for each level
    answer: int | Aggregation  # the level that `predict` answers with, or clusters made from all levels
    sample: Rows
    n_seen: int
    stage_sizes: list[int]
    structured: bool
    stability: list[float] | None = None  # of each level, once it is measured
    # [level, 2]: a row's mean log likelihood and entropy. None with `keep_apart`, and in old files.
    row_means: np.ndarray | None = None
    false_orders: list[int] = field(default_factory=list)  # features whose declared order was not used

    @property
    def clusters(self) -> Level:
        return self.answer.level if isinstance(self.answer, Aggregation) else self.levels[self.answer]

    def transform(self, codes: np.ndarray, n_jobs: int | None = 1) -> np.ndarray:
        blocks = in_blocks(lambda block: self.scorer.assign(codes[block])[0].T, codes.shape, n_jobs)
        return np.concatenate(list(blocks))

    def predict(self, codes: np.ndarray, n_jobs: int | None = 1) -> np.ndarray:
        levels = self.transform(codes, n_jobs)
        if isinstance(self.answer, Aggregation):
            return self.answer.agreement(levels).argmax(axis=1).astype(np.int32)
        return levels[:, self.answer].copy()

    def probabilities(self, codes: np.ndarray) -> np.ndarray:
        if isinstance(self.answer, Aggregation):
            return shares_of(self.answer.agreement(self.transform(codes)))
        return softmax(Scorer.of([self.scorer.sets()[self.answer]]).scores(codes))

    def log_likelihoods(self, codes: np.ndarray, is_mixture: bool) -> np.ndarray:
        """Unless the scorer `is_mixture`, the mixture is the one that the clusters' tables define."""
        if is_mixture and isinstance(self.answer, int):
            scorer = Scorer.of([self.scorer.sets()[self.answer]])
        else:
            scorer = Scorer.of([log_scores(self.clusters.tables, self.prior)])
        return np.logaddexp.reduce(scorer.scores(codes), axis=1, dtype=np.float64)

    @property
    def prior(self) -> Prior:
        return self.book.prior(self.clusters.tables.sum(axis=1)).without_orders(self.false_orders)

    @property
    def n_parameters(self) -> float:
        return self._n_parameters(self.clusters.k)

    def _n_parameters(self, k: Any) -> Any:
        """The free shares of k clusters, and of each feature's values within them."""
        prior = self.prior
        values = np.bincount(prior.feature_of[prior.alpha > UNSEEN], minlength=len(prior.weight))
        return k * float(1 + np.maximum(values - 1, 0) @ np.minimum(prior.weight, 1)) - 1

    def level_fit(self) -> list[dict[str, Any]] | None:
        """For each level, the figures by which latent class models are compared."""
        if self.row_means is None:
            return None
        n = float(self.clusters.tables[MASS].sum())
        penalties = self._n_parameters(np.array([level.k for level in self.levels])) * np.log(n)
        return [
            {
                "n_clusters": level.k,
                "log_likelihood": n * likelihood,
                "bic": float(penalty - 2 * n * likelihood),
                "entropy": min(1.0, 1 - entropy / math.log(level.k)) if level.k > 1 else None,
                "smallest_share": float(level.tables[MASS].min() / n),
            }
            for level, penalty, (likelihood, entropy) in zip(
                self.levels, penalties, self.row_means.tolist(), strict=True
            )
        ]

    def describe(self, level: int | None) -> Description:
        if level is None:
            index = None if isinstance(self.answer, Aggregation) else self.answer
            chosen, labels = self.clusters, self.predict(self.sample.codes)
        else:
            index = level_index(level, len(self.levels))
            chosen, labels = self.levels[index], self.transform(self.sample.codes)[:, index]
        return describe(
            self.book,
            Clusters(np.arange(chosen.k), chosen.tables, chosen.parents, self.sample.codes, labels),
            kind="batch",
            n_seen=self.n_seen,
            structured=self.structured,
            level=index,
            level_sizes=[each.k for each in self.levels],
            stage_sizes=self.stage_sizes,
            stability=self.stability,
            level_fit=self.level_fit(),
        )

    def state(self) -> dict[str, Any]:
        state = {**vars(self), "book": self.book.state(), "scorer": self.scorer.sets()}
        state.update(levels=[list(level) for level in self.levels], sample=list(self.sample))
        if isinstance(self.answer, Aggregation):
            state["answer"] = [list(self.answer.modes), self.answer.labels, list(self.answer.level)]
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Fitted":
        book, answer = Codebook.from_state(state["book"]), state["answer"]
        levels = [Level(*level) for level in state["levels"]]
        if not isinstance(answer, int):
            answer = Aggregation(Modes(*answer[0]), answer[1], Level(*answer[2]))
        rebuilt = {"book": book, "levels": levels, "answer": answer, "sample": Rows(*state["sample"])}
        fitted = cls(**{**state, **rebuilt, "scorer": Scorer.of(state["scorer"])})
        for level, scores in zip(levels, state["scorer"], strict=True):
            book.check_tables(level.tables, scores.shape[1])
            book.check_tables(scores, level.k)
        if type(answer) is not Aggregation and (type(answer) is not int or answer < 0):
            raise ValueError("the answer is no level")
        book.check_tables(fitted.clusters.tables, fitted.clusters.k)
        if any(
            each.parents is not None and each.parents.shape != (each.k,)
            for each in [*levels, fitted.clusters]
        ):
            raise ValueError("the parents do not match their level")
        if fitted.stability is not None and len(list(map(float, fitted.stability))) != len(levels):
            raise ValueError("the stabilities do not match the levels")
        if fitted.row_means is not None and fitted.row_means.shape != (len(levels), 2):
            raise ValueError("the likelihoods do not match the levels")
        if not set(fitted.false_orders) <= set(range(len(book.features))):
            raise ValueError("an order belongs to no feature")
        book.check_codes(fitted.sample.codes, fitted.sample.weights)
        return fitted
