"""A loss on dense data plus one separable penalty, set up in a few calls."""

import functools
import math
import weakref
from dataclasses import dataclass

import numpy as np

from asyncprox.certificates.hessians import LossHessian
from asyncprox.certificates.objective import PYTHON_WORK, DualObjective, Point
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.composite.gram_sweeps import measure
from asyncprox.kernels.rounding import INPUT_ROUNDING
from asyncprox.kernels.smooth.losses import loss_curvature
from asyncprox.models.composite.objective import check_range
from asyncprox.models.composite.optimality import relative_residual
from asyncprox.models.dense import DenseMatrix
from asyncprox.prox import L1, GroupL2, Prox, SparseGroup
from asyncprox.prox.base import Separation
from asyncprox.prox.groups import Groups
from asyncprox.smooth.losses import LinearLoss


@dataclass(frozen=True, eq=False)
class DensePoint(Point):
    """A point with a vector x, its predictions Ax, and the loss's derivative at those."""

    predictions: Array
    duals: Array


class DenseObjective(DualObjective):
    """Evaluates points, and measures their stationarity as `ResidualMeter` does.

    Attributes
    ----------
    start
        The point zero.
    is_small
        Whether the whole Hessian takes less time than the Python of an epoch.
    every
        The numbers of all pieces.
    units : (pieces,)
        The root of each piece's mean curvature.
    shrink
        The penalty's `PROX` closure, on x in the order of the pieces.
    """

    term: LinearLoss
    start: DensePoint

    def __init__(self, loss: LinearLoss, A: DenseMatrix, penalty: Prox, parts: Separation) -> None:
        self.term = loss
        self.A = A
        self.dtype = A.X.dtype
        self.penalty = penalty
        self.is_sum_of_norms = type(penalty) in (L1, GroupL2, SparseGroup)
        size = A.shape[1]
        self.pieces = Groups(parts.order, parts.starts, size)
        self.is_small = len(A.X) * size**2 < PYTHON_WORK
        self.every = np.arange(len(self.pieces))
        self.shrink = parts.term.bind((size,))
        self.bound_loss = loss.bind_loss()
        zero = np.zeros(size)
        *found, squares = A.differentiate(self.bound_loss, zero, squares=True)
        self.start = self.point(zero, *found)
        self.diagonal = mean = loss.curvature * squares
        largest = mean.max()
        check_range(self.start.gradient, largest)
        if self.every.size < size:
            mean = np.add.reduceat(mean[parts.order], parts.starts[:-1]) / self.pieces.sizes
        elif parts.term is not penalty:
            mean = mean[parts.order]
        self.units = np.sqrt(np.where(mean > 0, mean, largest or 1.0))
        self._floor = INPUT_ROUNDING * math.sqrt(self.start.value)

    def at(self, x: Array) -> DensePoint:
        return self.point(x, *self.A.differentiate(self.bound_loss, x)[:3])

    def point(self, x: Array, predictions: Array, duals: Array, gradient: Array) -> DensePoint:
        """Complete what a pass has found at x."""
        value = self.term.loss(predictions)
        owner = weakref.proxy(self)  # a cycle would keep the data after the solve
        return DensePoint(owner, x, value, gradient, self.penalty._value(x), predictions, duals)

    def read(self, point: Point, strength: float = 1.0) -> tuple[float, float, Array]:
        """Return the residual, its scale and each piece's violation, for the penalty's multiple."""
        violations = np.empty(self.units.size)
        layout = self.pieces.starts, self.pieces.members, self.units
        gradients = point.gradient, self.start.gradient
        found = measure(self.shrink, strength, *layout, point.x, *gradients, violations)
        return *relative_residual(*found, self._floor), violations

    def curvatures(self, duals: Array, least: float) -> Array:
        """Return the loss's second derivatives, as `loss_curvature` does."""
        out = np.empty(duals.size)
        loss_curvature(self.bound_loss, 0, out.size, duals, least, out)
        return out

    def dual_scale(self, v: Array) -> tuple[float, Array] | None:
        return self.penalty.dual_scale(v)

    def conjugate(self, v: Array) -> float:
        return self.penalty.conjugate(v)

    def hessian(self, point: Point) -> LossHessian:
        assert isinstance(point, DensePoint)
        return _DenseHessian(weakref.proxy(self), point.predictions, point.duals)


class _DenseHessian(LossHessian):
    """Reads the matrix where it lies, on the pool."""

    def __init__(self, objective: DenseObjective, predictions: Array, duals: Array) -> None:
        self._objective = objective
        self.diagonal = objective.diagonal
        self.predictions = predictions
        self.duals = duals

    @functools.cached_property
    def weights(self) -> Array:
        return self._objective.term.curvature * self._objective.curvatures(self.duals, 0.0)

    def forward(self, move: Array) -> Array:
        return self._objective.A.forward(move)

    def backward(self, duals: Array) -> Array:
        return self._objective.A.backward(duals)

    def block(self, free: Array) -> Array:
        return self._objective.A.gram(free, self.weights)

    def root(self, free: Array) -> None:
        return None

    def cost(self, count: int) -> float:
        return float(self.duals.size * count**2)
