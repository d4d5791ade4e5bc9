"""The two losses of the group lasso estimators: their problems, predictions and held-out errors."""

from typing import Any

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from asyncprox import checks
from asyncprox.distributed import is_dask
from asyncprox.estimators.design import Design
from asyncprox.estimators.group_lasso_solvers import DESCENT_SOLVERS
from asyncprox.estimators.group_model import GroupModel, Samples
from asyncprox.kernels.frames import Array
from asyncprox.prox.group_lasso import GroupLassoPenalty
from asyncprox.prox.parameters import bounded


class GroupRegression(RegressorMixin, GroupModel):
    """Least squares, which is one problem."""

    def predict(self, X: Any) -> Array:
        """Return Xw + c, of shape (n,)."""
        return self._linear(X)

    def _targets(self, y: Array, weights: Array | None) -> tuple[Array, Array | None]:
        y = y.astype(np.float64) if y.dtype == object else y
        return checks.dense("y", y, 1).astype(np.float64), weights

    def _designs(self, data: Samples, workers: int | None = 1) -> list[Design]:
        return [
            Design.of_regression(
                *data, intercept=self.fit_intercept, positive=self.positive, workers=workers
            )
        ]

    def _shaped(self, by_design: Array) -> Any:
        return by_design[0] if by_design.dtype.kind == "f" else int(by_design[0])

    def _scorer(self, train: Samples, test: Samples) -> Any:
        return lambda scores: np.average((scores[..., 0] - test.y[:, None]) ** 2, 0, test.weights)


class GroupClassification(ClassifierMixin, GroupModel):
    """Logistic regression: one problem for two classes, and else one for each against the rest."""

    class_weight: Any

    _solvers = DESCENT_SOLVERS

    def decision_function(self, X: Any) -> Array:
        """Return Xw + c: of shape (n,) for two classes, and (n, classes) for more."""
        scores = self._linear(X)
        return scores[:, 0] if self.classes_.size == 2 else scores

    def predict(self, X: Any) -> Array:
        """Return the likeliest label of each row."""
        check_is_fitted(self)
        if is_dask(X):
            return self._lazily(self.predict, X, ())
        return self.classes_[_log_odds(self._linear(X)).argmax(axis=1)]

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class, of shape (n, classes). Each row sums to 1."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithm of `predict_proba`."""
        check_is_fitted(self)
        if is_dask(X):
            return self._lazily(self.predict_log_proba, X, self.classes_.shape)
        return _log_probabilities(self._linear(X))

    def _targets(self, y: Array, weights: Array | None) -> tuple[Array, Array | None]:
        if not (y.dtype.kind in "biuf" and np.all((y == 0) | (y == 1) | (y == -1))):
            check_classification_targets(y)  # which takes as long as a small fit
        if self.class_weight is None:
            return y, weights
        classes, labels = np.unique(y, return_inverse=True)
        factors = compute_class_weight(self.class_weight, classes=classes, y=y)
        if isinstance(self.class_weight, str):  # scikit-learn 1.6 cannot weigh the samples
            totals = np.bincount(labels, weights)
            factors = 1 / np.where(totals > 0, totals, np.inf)
        factors = bounded("class_weight", factors)
        each = factors[labels] / (factors.max() or 1.0)
        return y, each if weights is None else each * weights

    def _designs(self, data: Samples, workers: int | None = 1) -> list[Design]:
        classes = np.unique(data.y)
        X, y, weights = data.counted()
        if not y.size or (y == y[0]).all():
            raise ValueError("y has only one class of non-zero weight, but two are needed")
        first, *others = classes[int(classes.size == 2) :]
        design = Design.of_classes(
            X,
            y == first,
            weights,
            intercept=self.fit_intercept,
            positive=self.positive,
            workers=workers,
        )
        return [design, *(design.relabelled(y == own) for own in others)]

    def _fit(self, data: Samples, designs: list[Design], penalty: GroupLassoPenalty) -> None:
        super()._fit(data, designs, penalty)
        self.classes_ = np.unique(data.y)

    def _scorer(self, train: Samples, test: Samples) -> Any:
        # A class that the fold never saw has an infinite loss at every α, so it cannot choose one.
        classes = np.unique(train.y)
        rows, labels = np.nonzero(test.y[:, None] == classes)
        if classes.size < 2 or not rows.size:
            raise ValueError("cv gave a fold that trains on one class, or on none that it tests")
        weights = None if test.weights is None else test.weights[rows]
        return lambda scores: -np.average(_log_probabilities(scores)[rows, :, labels], 0, weights)


def _log_odds(scores: Array) -> Array:
    """Return those of each class against the rest."""
    return np.concatenate([-scores, scores], axis=-1) if scores.shape[-1] == 1 else scores


def _log_probabilities(scores: Array) -> Array:
    return scipy.special.log_softmax(scipy.special.log_expit(_log_odds(scores)), axis=-1)
