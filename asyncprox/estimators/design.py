"""Regression data, with the intercept taken care of."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from asyncprox.kernels.frames import Array


@dataclass(frozen=True)
class Design:
    """Least squares on ``matrix`` and ``target`` that needs no intercept.

    Attributes
    ----------
    matrix
        X less ``shifts``. A sparse X cannot be centred, so it gains a last, constant column.
    target
        y less ``level``.
    constant
        The entries of that column, or 0 if there is none.
    """

    matrix: Any
    target: Array
    shifts: Array
    level: float = 0.0
    constant: float = 0.0

    @classmethod
    def of(cls, X: Any, y: Array, *, intercept: bool) -> Self:
        """Prepare checked data."""
        if not intercept:
            return cls(X, y, np.zeros(X.shape[1]))
        target, level = _centred(y)
        if not scipy.sparse.issparse(X):
            matrix, means = _centred(X)
            return cls(matrix, target, means, float(level))
        matrix, shifts = _with_full_columns_centred(X.tocsc())
        # As long as an average column, for the methods that take one step size for all.
        constant = (
            float(X.dtype.type(np.linalg.norm(matrix.data) / np.sqrt(X.shape[0] * X.shape[1])))
            or 1.0
        )
        column = scipy.sparse.csc_array(np.full((len(y), 1), constant, X.dtype))
        return cls(
            scipy.sparse.hstack([matrix, column], "csc"), target, shifts, float(level), constant
        )

    def model(self, x: Array) -> tuple[Array, float]:
        """Return the coefficients and the intercept that a solution stands for."""
        coefficients = x[: self.shifts.size]
        return coefficients, float(self.level - self.shifts @ coefficients + self.constant * x[-1])

    def unknowns(self, coefficients: Array) -> Array:
        """Return the point with these coefficients and the best intercept."""
        if not self.constant:
            return coefficients
        x = np.append(coefficients, 0.0)
        x[-1] = -np.mean(self.matrix @ x) / self.constant
        return x


def _centred(array: Array) -> tuple[Array, Array]:
    """Centre each column. Going by way of its first entry leaves a constant one exactly zero."""
    centred = array - array[0]
    rest = np.ones(len(array), array.dtype) @ centred / len(array)
    centred -= rest
    return centred, np.add(array[0], rest, dtype=np.float64)


def _with_full_columns_centred(X: Any) -> tuple[Any, Array]:
    """Centre the columns that are over half full, which alone can lie close to the constant."""
    full, shifts = np.diff(X.indptr) > X.shape[0] / 2, np.zeros(X.shape[1])
    if not full.any():
        return X, shifts
    centred, shifts[full] = _centred(X[:, full].toarray())
    order = np.argsort(np.argsort(full, kind="stable"))
    return scipy.sparse.hstack([X[:, ~full], scipy.sparse.csc_array(centred)], "csc")[
        :, order
    ], shifts
