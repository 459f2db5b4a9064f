"""What the scikit-learn estimators share: their tags, and the names of their input."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from stream_mcdc import inputs
from stream_mcdc.encoding.codebook import Codebook


class CategoricalEstimator(BaseEstimator):
    """An estimator of categorical rows, from any input that `encoding.frames` reads."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.allow_nan = True
        return tags

    def _set_inputs(self, names: list[Any], book: Codebook) -> None:
        self._names, self._book, self.n_features_in_ = names, book, len(names)
        if all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _encode(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "labels_")
        return inputs.encode(X, self._book, self._names, type(self).__name__)
