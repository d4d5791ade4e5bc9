"""Losses on dense data whose columns are shifted as they are read, which spares a copy."""

import functools
from typing import Any

import numpy as np

from asyncprox.kernels.frames import Array
from asyncprox.models.dense import DenseMatrix, pool_for
from asyncprox.prox.base import Shape
from asyncprox.prox.parameters import settle
from asyncprox.smooth import LeastSquares, Logistic, matrices
from asyncprox.smooth.losses import LinearLoss

_NORM_SLACK = 0.05  # a step 5% short costs less than the Lanczos steps that would lengthen it


class CheckedSquares(LeastSquares):
    """Least squares on data that `checks` has accepted, spared further passes over it."""

    def __post_init__(self) -> None:
        pass

    @functools.cached_property
    def lipschitz(self) -> float:
        return self.weight * matrices.squared_norm(self.A, slack=_NORM_SLACK)


class _Shifted(LinearLoss):
    """A loss on A = [X − shifts, constant columns]. A is formed only for a method that asks.

    ``fields`` are the loss's others, already checked. ``workers`` share a `gradient`.
    """

    _stored: tuple[Array, Array, Array]
    _workers: int | None

    def __init__(
        self, X: Array, shifts: Array, constants: Array, workers: int | None, **fields: Any
    ) -> None:
        settle(self, _stored=(X, shifts, constants), _workers=workers, **fields)

    def __getattr__(self, name: str) -> Array:
        # Not a cached property, which each solve would drop and form again.
        if name != "A":
            raise AttributeError(name)
        X, shifts, constants = self._stored
        A = np.empty_like(X, shape=(len(X), *self.shape))
        np.subtract(X, shifts, out=A[:, : shifts.size], dtype=np.float64)
        A[:, shifts.size :] = constants
        settle(self, A=A)
        return A

    @property
    def stored(self) -> tuple[Array, Array, Array]:
        return self._stored

    @property
    def matrix_free(self) -> bool:
        return False

    @property
    def shape(self) -> Shape:
        return (self._stored[1].size + self._stored[2].size,)

    @property
    def work(self) -> float:
        return 4.0 * self.target.size * (self.shape[0] + 1)

    def gradient(self, x: Array) -> Array:
        X, shifts, constants = self._stored
        with pool_for(self.work, self._workers) as pool:
            A = DenseMatrix(X, pool, shifts, constants)
            return A.differentiate(self.bind_loss(), x.astype(np.float64))[2]


class ShiftedSquares(_Shifted, CheckedSquares):
    """Least squares on such an A."""


class ShiftedLogistic(_Shifted, Logistic):
    """The logistic loss on such an A."""
