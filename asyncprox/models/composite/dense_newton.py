"""The proximal Newton method, bound to some columns of dense data."""

from typing import Any

import numpy as np

from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.composite import proximal_newton as kernels
from asyncprox.kernels.models.composite.gram_sweeps import Model
from asyncprox.kernels.sizes import LINE, TILE_ENTRIES
from asyncprox.models.composite.dense_objective import DenseObjective

#: Newton's method is done in ten steps, unless there is no minimiser.
MOST_STEPS = 30
_SAMPLES_PER_ENTRY = 25  # of the first Hessian, whose error is then a third; later ones take more


class DenseNewton:
    """Steps on these columns alone, from a point where the loss's derivative is ``duals``.

    Attributes
    ----------
    predictions, duals
        At the last point.
    gradient
        The whole gradient there, unless a step has not yet been taken or it ``copies``.
    copies
        Whether the steps read only a copy of their columns.
    """

    def __init__(
        self, objective: DenseObjective, columns: Array, model: Model, duals: Array
    ) -> None:
        self.predictions = np.empty(duals.size)
        self.duals = duals.copy()
        self.gradient: Array | None = None
        self._objective = objective
        self._columns = self._own = columns
        self._model = model
        self._samples_per_entry = _SAMPLES_PER_ENTRY
        self._A = objective.A
        small = duals.size * columns.size <= TILE_ENTRIES
        # A copy of one column in each cache line costs no more than a pass.
        self.copies = small or LINE * columns.size < self._A.shape[1]
        if self.copies:
            self._A = self._A.take(columns)
            self._own = np.arange(columns.size)
        self._compiled = self._bind() if small else None

    def _bind(self) -> tuple[Closure, Closure]:
        frame = kernels.SmallLoss(
            matrix=self._A.X.T.copy(),
            loss=self._objective.bound_loss,
            curvature=self._objective.term.curvature,
            predictions=self.predictions,
            duals=self.duals,
        )
        slope = kernels.SLOPE.bind(kernels.small_slope, frame)
        return slope, kernels.CURVE.bind(kernels.small_curve, frame)

    def descend(
        self, strength: float, scale: float, x: Array, gradient: Array, tolerance: float, steps: int
    ) -> bool:
        """Do as `kernels.descend`."""
        run: Any = kernels.descend
        calls: Any = self._compiled
        if not calls:
            run = run.py_func
            calls = self.slope, self._curve
        return bool(run(self._model, *calls, strength, scale, x, gradient, tolerance, steps))

    def slope(self, x: Array, out: Array) -> None:
        """Go to x, and write the gradient on these columns."""
        if self._compiled:
            self._compiled[0](x, out)
            return
        padded = np.zeros(self._A.shape[1])
        padded[self._own] = x
        found = self._A.differentiate(self._objective.bound_loss, padded)
        self.predictions, self.duals, gradient, _ = found
        self.gradient = None if self.copies else gradient
        out[:] = gradient[self._own]

    def _curve(self, least: float, out: Array) -> None:
        """Write the Hessian, from a share of the samples if they are many."""
        objective = self._objective
        weights = objective.curvatures(self.duals, least)
        stride = max(1, weights.size // (self._samples_per_entry * len(out)))
        self._samples_per_entry += self._samples_per_entry // 2
        out[:] = (stride * objective.term.curvature) * self._A.gram(self._own, weights, stride)
        if stride > 1:  # the share may miss all of a column's large entries
            expected = weights.mean() * objective.diagonal[self._columns]
            np.fill_diagonal(out, np.maximum(out.diagonal(), expected / 2))
