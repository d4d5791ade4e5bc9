"""The data of a linear model, as a loss that needs no intercept."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from asyncprox.estimators.shifted_losses import CheckedSquares, ShiftedLogistic, ShiftedSquares
from asyncprox.kernels.frames import Array
from asyncprox.models.dense import DenseMatrix, pool_for
from asyncprox.prox.parameters import settle
from asyncprox.smooth import Logistic
from asyncprox.smooth.losses import LinearLoss

_SAMPLED_ROWS = 32  # enough to find the middle of a column


@dataclass(frozen=True)
class Design:
    """A mean loss over the samples, whose unknowns are the coefficients and then any ``constants``.

    Attributes
    ----------
    loss
        On X less ``shifts``, and on y less ``level``.
    constants
        The entries of the constant columns that follow X's. Least squares on a dense X needs
        none, because centring fits its intercept. Unknowns that must be positive need one of
        each sign.
    """

    loss: LinearLoss
    shifts: Array
    level: float
    constants: Array

    @classmethod
    def of_regression(
        cls,
        X: Any,
        y: Array,
        weights: Array | None,
        *,
        intercept: bool,
        positive: bool,
        workers: int | None = 1,
    ) -> Self:
        """Prepare checked data for least squares. Sample weights go into the rows."""
        X, y, weights = _without_idle_rows(X, y, weights)
        shifts = np.zeros(X.shape[1])
        level = np.zeros(())
        constants = np.empty(0)
        sparse = scipy.sparse.issparse(X)
        if intercept and weights is None and not sparse:
            shifts = _means(X, None, workers)
            y, level = _centred(y, None)
            loss = ShiftedSquares(X, shifts, constants, workers, b=y, weight=1.0 / len(y))
            return cls(loss, shifts, float(level), constants)
        if intercept:
            X, shifts = _centred_features(X, weights, _centred)
            y, level = _centred(y, weights)
            if sparse:
                X, constants = _with_constants(X, positive)
        if weights is not None:
            roots = np.sqrt(weights).astype(X.dtype)
            X = X.multiply(roots[:, None]).tocsc() if sparse else X * roots[:, None]
            y = y * roots
        return cls(CheckedSquares(X, y, 1.0 / len(y)), shifts, float(level), constants)

    @classmethod
    def of_classes(
        cls,
        X: Any,
        y: Array,
        weights: Array | None,
        *,
        intercept: bool,
        positive: bool,
        workers: int | None = 1,
    ) -> Self:
        """Prepare checked data, with labels that are true or false, for the logistic loss."""
        X, y, weights = _without_idle_rows(X, y, weights)
        shifts = np.zeros(X.shape[1])
        constants = np.empty(0)
        if not scipy.sparse.issparse(X):
            if intercept:
                shifts = _middles(X, weights, workers)
                constants = _constants(_sampled(X) - shifts, positive)
            fields = {"y": np.where(y, 1.0, -1.0), "weight": 1.0 / len(y), "sample_weight": weights}
            return cls(
                ShiftedLogistic(X, shifts, constants, workers, **fields), shifts, 0.0, constants
            )
        if intercept:
            X, shifts = _centred_features(X, weights, _roughly_centred)
            X, constants = _with_constants(X, positive)
        return cls(Logistic(X, y, 1.0 / len(y), sample_weight=weights), shifts, 0.0, constants)

    def relabelled(self, y: Array) -> Self:
        """Return the design of `of_classes` for other labels, on the same data."""
        loss = copy.copy(self.loss)
        settle(loss, y=np.where(y, 1.0, -1.0))
        return replace(self, loss=loss)

    def model(self, x: Array) -> tuple[Array, Any]:
        """Return the coefficients and the intercept that a solution stands for, or each row."""
        coefficients = x[..., : self.shifts.size]
        rest = x[..., self.shifts.size :]
        return coefficients, self.level - coefficients @ self.shifts + rest @ self.constants

    def unknowns(self, coefficients: Array, intercept: float) -> Array:
        """Return the point that stands for a model, as nearly as the design allows."""
        rest = (intercept - self.level + self.shifts @ coefficients) / self.constants
        return np.append(coefficients, rest if rest.size == 1 else np.maximum(rest, 0.0))


def _without_idle_rows(X: Any, y: Array, weights: Array | None) -> tuple[Any, Array, Array | None]:
    """Drop the rows of weight zero, and give the other weights a mean of 1."""
    if weights is None:
        return X, y, None
    if not weights.all():
        X, y, weights = (each[np.flatnonzero(weights)] for each in (X, y, weights))
    return X, y, weights / weights.mean()


def _centred(array: Array, weights: Array | None) -> tuple[Array, Array]:
    """Centre each column. Going by way of its first entry leaves a constant one exactly zero."""
    centred = array - array[0]
    shares = np.ones(len(array)) if weights is None else weights
    rest = (shares / len(array)).astype(array.dtype) @ centred
    centred -= rest
    return centred, np.add(array[0], rest, dtype=np.float64)


def _means(X: Array, weights: Array | None, workers: int | None) -> Array:
    """Return each column's mean, by way of its first entry as `_centred` does."""
    first = X[0].astype(np.float64)
    shares = (np.ones(len(X)) if weights is None else weights) / len(X)
    with pool_for(2.0 * X.size, workers) as pool:
        return first + DenseMatrix(X, pool, first).backward(shares)


def _sampled(X: Array) -> Array:
    return X[:: max(len(X) // _SAMPLED_ROWS, 1)]


def _middles(X: Array, weights: Array | None, workers: int | None) -> Array:
    """Return each column's mean, unless an outlier sets that: the rest would lose digits."""
    shifts = _means(X, weights, workers)
    sample = _sampled(X)
    third = len(sample) // 3
    below = np.count_nonzero(sample < shifts, axis=0)
    lopsided = np.flatnonzero(np.minimum(below, len(sample) - below) <= third)
    low, high = np.sort(sample[:, lopsided], axis=0)[[third, -1 - third]]
    is_far = (high > low) & (abs(shifts[lopsided] - low) > _SAMPLED_ROWS * (high - low))
    shifts[lopsided[is_far]] = low[is_far]
    return shifts


def _roughly_centred(array: Array, weights: Array | None) -> tuple[Array, Array]:
    shifts = _middles(array, weights, 1).astype(array.dtype)
    return array - shifts, shifts.astype(np.float64)


def _centred_features(
    X: Any, weights: Array | None, centred: Callable[..., Any]
) -> tuple[Any, Array]:
    """Centre X, but of a sparse one only the columns that can lie close to the constant."""
    if not scipy.sparse.issparse(X):
        return centred(X, weights)
    X = X.tocsc()
    full = np.diff(X.indptr) > X.shape[0] / 2
    shifts = np.zeros(X.shape[1])
    if not full.any():
        return X, shifts
    dense, shifts[full] = centred(X[:, full].toarray(), weights)
    joined = scipy.sparse.hstack([X[:, ~full], scipy.sparse.csc_array(dense)], "csc")
    return joined[:, np.argsort(np.argsort(full, kind="stable"))], shifts


def mean_square(X: Any) -> float:
    """Return that of a matrix's entries. In float32 the square of a fill value would overflow."""
    stored = X.data if scipy.sparse.issparse(X) else X.ravel("K")
    return float(np.einsum("i,i", stored, stored, dtype=np.float64)) / (X.shape[0] * X.shape[1])


def _constants(X: Any, positive: bool) -> Array:
    """Return the entries of the constant columns."""
    # As long as an average column, for the methods that take one step size for all.
    size = np.sqrt(mean_square(X)) or 1.0
    return np.array([size, -size] if positive else [size], X.dtype)


def _with_constants(X: Any, positive: bool) -> tuple[Any, Array]:
    """Append the constant columns to a sparse X, and return their entries."""
    constants = _constants(X, positive)
    columns = scipy.sparse.csc_array(np.tile(constants, (X.shape[0], 1)))
    return scipy.sparse.hstack([X, columns], "csc"), constants
