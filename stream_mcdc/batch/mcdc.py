"""The batch estimators over raw rows: MGCPL, and MCDC on top of it."""

from collections.abc import Callable
from os import PathLike
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from stream_mcdc import modelfile
from stream_mcdc.batch.config import Config
from stream_mcdc.batch.fitted import Fitted
from stream_mcdc.batch.model import BatchModel
from stream_mcdc.description import Description
from stream_mcdc.encoding.settings import Edges, Names, Orders, Weights
from stream_mcdc.errors import InputError
from stream_mcdc.estimator import CategoricalEstimator


class MGCPL(TransformerMixin, CategoricalEstimator):
    """Multi-Granular Competitive Penalization Learning: clusters at several granularities.

    `transform` gives each row's label at every level, fine to coarse. `predict` and `labels_` are those
    of the finest stable level or, with method="paper", of the coarsest. See `MCDC` for the parameters.

    Attributes
    ----------
    levels_ : array of shape (rows, levels)
    level_sizes_ : list of int

    Examples
    --------
    >>> rows = [["a", "x", "p"]] * 20 + [["b", "y", "q"]] * 15 + [["c", "z", "r"]] * 10
    >>> model = MGCPL().fit(rows)
    >>> model.level_sizes_
    [3, 2]
    >>> model.transform([["a", "x", "p"]]).shape
    (1, 2)
    """

    def __init__(
        self,
        *,
        method: str = "guarded",
        sample_size: int | str | None = "auto",
        ignore: Names = None,
        categorical: Names = None,
        numeric: Names = None,
        bins: Edges = None,
        ordinal: Orders = None,
        sets: Names = None,
        text: Names = None,
        keep_apart: Names = None,
        feature_weights: Weights = None,
        ignore_case: bool = False,
        survey_weights: bool | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.method = method
        self.sample_size = sample_size
        self.ignore = ignore
        self.categorical = categorical
        self.numeric = numeric
        self.bins = bins
        self.ordinal = ordinal
        self.sets = sets
        self.text = text
        self.keep_apart = keep_apart
        self.feature_weights = feature_weights
        self.ignore_case = ignore_case
        self.survey_weights = survey_weights
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn the clusters and their levels.

        Parameters
        ----------
        X : data frame, array, list of dicts or sparse matrix
            Nested dicts are flattened. Each column's kind is found, unless a setting gives it.
        y : ignored
        sample_weight : array of shape (rows,), optional
            A row counts as that many repeats, unless `survey_weights` is true.

        Returns
        -------
        self
        """
        levels_only = not hasattr(self, "n_clusters")
        return self._adopt(BatchModel.fit(X, Config.of(self), sample_weight, levels_only=levels_only))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []  # levels are labels, whatever came in
        return tags

    def _adopt(self, model: BatchModel) -> Self:
        self._set_inputs(model.names, model.fitted.book)
        self._model, self.labels_, self.levels_ = model, model.labels_, model.levels_
        self.n_clusters_, self.level_sizes_ = model.n_clusters_, model.level_sizes_
        return self

    @property
    def _fitted(self) -> Fitted:
        return self._model.fitted

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and give each row's label at every level.

        Parameters
        ----------
        X : data frame, array, list of dicts or sparse matrix
        y : ignored
        sample_weight : array of shape (rows,), optional
            A row counts as that many repeats.

        Returns
        -------
        array of shape (rows, levels)
            A copy of `levels_`.
        """
        return self.fit(X, y, sample_weight).levels_.copy()

    def transform(self, X: Any) -> np.ndarray:
        """Label rows at every level.

        Parameters
        ----------
        X : data frame, array, list of dicts or sparse matrix
            Columns are matched by name, and those of an array by place.

        Returns
        -------
        array of shape (rows, levels)
            The finest level comes first.
        """
        codes = self._encode(X)
        return self._fitted.transform(codes, self.n_jobs)

    def predict(self, X: Any) -> np.ndarray:
        """Label rows with their most probable cluster.

        Parameters
        ----------
        X : data frame, array, list of dicts or sparse matrix
            Columns are matched by name, and those of an array by place. Values and columns that the fit
            did not see are ignored.

        Returns
        -------
        array of shape (rows,)
        """
        codes = self._encode(X)
        return self._fitted.predict(codes, self.n_jobs)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give each row's probability of each cluster.

        Parameters
        ----------
        X : data frame, array, list of dicts or sparse matrix
            Columns are matched by name, and those of an array by place.

        Returns
        -------
        array of shape (rows, n_clusters_)
            Each row sums to 1. With the default method these are the mixture's posteriors. With the paper's
            method or an aggregator they only rank the clusters.
        """
        return batch_model(self).predict_proba(X)

    def score_samples(self, X: Any) -> np.ndarray:
        """Give each row's log likelihood under the clusters' mixture.

        Parameters
        ----------
        X : data frame, array, list of dicts or sparse matrix
            Columns are matched by name, and those of an array by place.

        Returns
        -------
        array of shape (rows,)
            Missing and unknown values add nothing.
        """
        return batch_model(self).score_samples(X)

    def score(self, X: Any, y: Any = None) -> float:
        """Give the mean log likelihood of the rows.

        Parameters
        ----------
        X : data frame, array, list of dicts or sparse matrix
        y : ignored

        Returns
        -------
        float
            Higher is better, so `GridSearchCV` can choose `n_clusters` by it.
        """
        return float(self._scores(X).mean())

    def bic(self, X: Any) -> float:
        """Give the Bayesian information criterion of the clusters on these rows.

        Parameters
        ----------
        X : data frame, array, list of dicts or sparse matrix

        Returns
        -------
        float
            Lower is better.
        """
        scores = self._scores(X)
        return float(self._fitted.n_parameters * np.log(len(scores)) - 2 * scores.sum())

    def _scores(self, X: Any) -> np.ndarray:
        scores = self.score_samples(X)
        if not len(scores):
            raise InputError("There are no rows to score.")
        return scores

    def describe(self, level: int | None = None) -> Description:
        """Summarise the clusters, what each column was taken for, and how well each level fits and repeats.

        Parameters
        ----------
        level : int, optional
            A column of `levels_`. By default the clusters are those of `labels_`.

        Returns
        -------
        dict
            It prints as a summary. Under "clusters" are each one's name, size, parent, typical and
            distinctive values, and representative rows.

        Examples
        --------
        >>> rows = [{"plan": "pro", "pay": "card"}] * 30 + [{"plan": "free", "pay": "none"}] * 20
        >>> [cluster["share"] for cluster in MCDC().fit(rows).describe()["clusters"]]
        [0.6, 0.4]
        """
        return batch_model(self).describe(level)

    def profile(self, X: Any, sample_weight: Any = None, *, level: int | None = None) -> Any:
        """Tabulate each value's share, and each number's mean and median, in every cluster and in all rows.

        The figures are those of the rows of `X`, as `predict` labels them. Columns that the model ignores
        or has never seen are included, so the table also gives the rate of an outcome such as churn.

        Parameters
        ----------
        X : data frame, array, list of dicts or sparse matrix
        sample_weight : array of shape (rows,), optional
        level : int, optional
            A column of `levels_`. By default the clusters are those of `labels_`.

        Returns
        -------
        data frame or list of dicts
            A data frame if `X` is one. Its columns are `column`, `statistic`, `value`, `all`, `cluster_0`,
            `cluster_1` and so on. The statistic is "size", "share", "missing", "mean" or "median". Shares
            are of all the cluster's rows, and means and medians leave out missing cells.

        Examples
        --------
        >>> rows = [{"plan": "pro", "pay": "card", "churn": i < 3} for i in range(30)]
        >>> rows += [{"plan": "free", "pay": "none", "churn": i < 10} for i in range(20)]
        >>> list(MCDC(ignore=["churn"]).fit(rows).profile(rows)[-1].values())
        ['churn', 'share', 'True', 0.26, 0.1, 0.5]
        """
        return batch_model(self).profile(X, sample_weight, level)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` gives.

        Parameters
        ----------
        input_features : ignored

        Returns
        -------
        array of str
            "level_0", "level_1" and so on.
        """
        check_is_fitted(self, "labels_")
        return np.array([f"level_{j}" for j in range(len(self.level_sizes_))], object)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**kwargs)
        return {**bundle, "text/html": self._repr_html_()} if hasattr(self, "labels_") else bundle

    @property
    def _repr_html_(self) -> Callable[[], str]:
        return self.describe()._repr_html_ if hasattr(self, "labels_") else super()._repr_html_


class MCDC(ClusterMixin, MGCPL):
    """Cluster categorical rows: MGCPL finds the levels, and they are aggregated into one partition.

    Parameters
    ----------
    n_clusters : int or None
        None finds the number from the data.
    method : {"guarded", "paper"}
        "guarded" lets only clusters that do not differ compete, and refines by EM. "paper" is the
        published algorithm, on all rows in their order.
    aggregator : scikit-learn clusterer or None
        Clusters the table of level labels in place of the method's own last step. Its `n_clusters` is
        set to this model's or, without one, to the number found.
    sample_size : "auto", int or None
        How many rows "guarded" learns its levels on, before it searches all rows for rare groups and
        finishes on all. None uses all rows throughout.
    ignore, categorical, numeric : column names, or places in an array
        Columns to leave out, never to bin, and always to bin.
    bins : dict of column name to rising edges
        Where to cut numeric columns, in place of the edges that would be found.
    ordinal : column names, or a dict of column name to its values from low to high
        Columns whose neighbouring values are alike. Numbers, dates and ordered categoricals need no list.
    sets : column names
        Columns whose cells hold several items: lists, or text such as "a, b, c".
    text : column names
        Columns of messages, which are compared by their fixed wording. Most are found without this.
    keep_apart : column names
        Rows that differ in one of these columns never share a cluster of `labels_`.
    feature_weights : dict of column name to a number from 0
        How much a column counts. The default is 1, or less for columns that repeat each other.
    survey_weights : bool or None
        True says that sample weights scale a survey to its population, and False that they count
        repeated rows. None takes them for counts, and warns if they look like the former.
    ignore_case : bool
        Whether texts that differ only in letter case are one value.
    n_jobs : int or None
        Threads; None is all cores. The result does not depend on it.
    random_state : int, generator or None
        Seeds the sample and the starts. The default makes every fit repeatable.

    Attributes
    ----------
    labels_ : array of shape (rows,)
        Consecutive from 0.
    n_clusters_ : int
    levels_ : array of shape (rows, levels)
        Each row's label at every level, fine to coarse.
    level_sizes_ : list of int

    References
    ----------
    Cai, Zhang, Luo, Cheung, Jia and Liu. Robust Categorical Data Clustering Guided by Multi-Granular
    Competitive Learning. ICDCS 2024.

    Examples
    --------
    >>> nodes = [{"gpu": "a100", "ram": "1T", "net": "ib"}] * 20
    >>> nodes += [{"gpu": "none", "ram": "64G", "net": "eth"}] * 10
    >>> model = MCDC().fit(nodes)
    >>> model.n_clusters_
    2
    >>> model.predict([{"gpu": "none", "net": "eth"}]).tolist()
    [1]
    >>> model.describe()["clusters"][0]["typical"]
    {'gpu': 'a100', 'ram': '1T', 'net': 'ib'}
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        method: str = "guarded",
        aggregator: Any = None,
        sample_size: int | str | None = "auto",
        ignore: Names = None,
        categorical: Names = None,
        numeric: Names = None,
        bins: Edges = None,
        ordinal: Orders = None,
        sets: Names = None,
        text: Names = None,
        keep_apart: Names = None,
        feature_weights: Weights = None,
        ignore_case: bool = False,
        survey_weights: bool | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            method=method, sample_size=sample_size, ignore=ignore, categorical=categorical, numeric=numeric,
            bins=bins, ordinal=ordinal, sets=sets, text=text, keep_apart=keep_apart,
            feature_weights=feature_weights, ignore_case=ignore_case, survey_weights=survey_weights,
            n_jobs=n_jobs, random_state=random_state,
        )  # fmt: skip
        self.n_clusters = n_clusters
        self.aggregator = aggregator

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model and its settings to one file, which `stream_mcdc.load` opens.

        Parameters
        ----------
        path : str or Path
            An existing file is replaced only when the new one is complete.
        """
        modelfile.save(path, self._state())

    def _state(self) -> dict[str, Any]:
        return batch_model(self)._state()

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "MCDC":
        model = BatchModel._from_state(state)
        return cls(**model.config.arguments)._adopt(model)


def batch_model(estimator: MGCPL) -> BatchModel:
    """What a fitted estimator has learned."""
    check_is_fitted(estimator, "labels_")
    return estimator._model


def set_batch_model(estimator: MGCPL, model: BatchModel) -> None:
    """Give an estimator the result of a fit that ran elsewhere."""
    estimator._adopt(model)
