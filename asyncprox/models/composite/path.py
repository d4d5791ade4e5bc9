"""Least squares plus α times a sum of norms, for one α after another.

With u = x/α the penalty stays the same along the path, and only the target b/α changes. So one
working set, with all that is compiled and copied for it, serves many values of α. A solve of its
own for each would spend most of its time on setting up.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from asyncprox.certificates.least_squares import least_squares_dual
from asyncprox.certificates.status import GAP_PER_TOL
from asyncprox.engine.protocol import Context
from asyncprox.kernels.frames import Array
from asyncprox.models.composite.active_part import ActivePart
from asyncprox.models.composite.objective import Objective
from asyncprox.models.composite.products import Product
from asyncprox.models.composite.step_control import StepControl
from asyncprox.models.descent import Descent
from asyncprox.problems.composite import Composite
from asyncprox.prox import Prox
from asyncprox.smooth import LeastSquares, matrices

_DESCENT = Descent(synchronous=True, momentum=True, sweeps=None, working_set=True, step=1.0)
_LOOK_AHEAD = 1.2  # a piece joins the set if a gradient this much larger would move it
# The sweeps' first goal, in tol times the gradient. The gap is about as large as that violation, so
# this keeps it under its limit, and the goal tightens with each round in which it does not.
_GOAL, _TIGHTEN = 10.0, 0.3


class PathFollower:
    """Solves for each α from the answers to the last two.

    Parameters
    ----------
    A, b
        The loss is the mean of (Ax − b)²/2.
    penalty
        A sum of norms, at α = 1.
    unpenalised
        The few entries of x that it leaves out.
    """

    def __init__(
        self, A: Any, b: Array, penalty: Prox, unpenalised: Array, context: Context
    ) -> None:
        self._weight = 1.0 / len(b)
        self._penalty = penalty
        self._context = context
        self._A = A
        self._b = b
        # The target enters through the state, which the sweeps then keep at Au − b/α.
        problem = Composite(LeastSquares(A, np.zeros(len(b)), self._weight), penalty)
        self._whole = Objective(problem, np.zeros(A.shape[1]), context.pool, by_sample=True)
        self._backward = Product(A.T, 1, context.pool)
        self._control = StepControl(_DESCENT, 1, context, plain=False)
        columns = A[:, unpenalised]
        columns = columns.toarray() if scipy.sparse.issparse(columns) else columns
        norms = np.linalg.norm(columns := columns.astype(np.float64), axis=0)
        self._unpenalised = unpenalised
        self._span = scipy.linalg.orth(columns / np.where(norms > 0, norms, 1.0))
        self._solved: list[tuple[float, Array]] = []  # the last two values of 1/α, with their u
        self._active = ActivePart(self._whole, self._control, context, even=True)
        self._scale: float | None = None  # of a member's gradient, once there is a working set

    def solve(self, alpha: float, rounds: int) -> tuple[Array, int, bool]:
        """Return x, the rounds taken, and whether a duality gap has shown x to be optimal."""
        u = self._predicted(1 / alpha)
        target = self._b / alpha
        for done in range(rounds + 1):
            goal = _GOAL * _TIGHTEN**done * self._context.tol
            misfit = -target if self._scale is None else self._sweep(u, target, goal * self._scale)
            gradient, residual = self._measure(u, misfit)
            if residual < self._context.tol:
                self._solved = [*self._solved[-1:], (1 / alpha, u)]
                return alpha * u, done + 1, True
            if not math.isfinite(residual):
                break
            self._review(u, gradient)
        return np.nan_to_num(alpha * u), rounds, False

    def restart(self, alpha: float, x: Array) -> None:
        """Go on from an answer that was found in another way."""
        u = x.astype(np.float64) / alpha
        self._solved = [(1 / alpha, u)]
        self._review(u, self._measure(u, matrices.multiply(self._A, u) - self._b / alpha)[0])

    def _predicted(self, inverse_alpha: float) -> Array:
        """Extrapolate u. It is linear in 1/α for as long as a lasso keeps its signs."""
        if len(self._solved) < 2 or self._solved[0][0] == self._solved[1][0]:
            return self._solved[-1][1].copy() if self._solved else np.zeros(self._A.shape[1])
        (first, older), (last, u) = self._solved
        ahead = u + (inverse_alpha - last) / (last - first) * (u - older)
        return np.where(ahead * u > 0, ahead, 0.0)

    def _sweep(self, u: Array, target: Array, tolerance: float) -> Array:
        """Improve u in place on the working set, and return Au − target."""
        subproblem = self._active.subproblem
        self._control.plan(subproblem, 0, tolerance)
        self._control.effort.momentum_age = 0
        subproblem.load(u[subproblem.rows, None])
        subproblem.shared.state -= target
        self._context.pool.run(subproblem.updates.epoch, 1, interruptible=True)
        u[subproblem.rows] = subproblem.shared.x[:, 0]
        return subproblem.shared.state[0]

    def _measure(self, u: Array, misfit: Array) -> tuple[Array, float]:
        """Return the gradient at a dual point, and the residual that its gap amounts to."""
        objective = self._weight * (misfit @ misfit) / 2 + self._penalty._value(u)
        dual = misfit - self._span @ (misfit @ self._span)
        gradient = self._weight * self._backward(dual[:, None])[:, 0]
        gradient[self._unpenalised] = 0.0
        scaling = self._penalty.dual_scale(-gradient)
        gap = objective - least_squares_dual(scaling, u, self._weight * (dual @ dual) / 2, gradient)
        # Near the largest α the gap is only the squared violation, and would miss a new piece.
        violation = 1.0 - scaling[0] if scaling else 0.0
        return gradient, max(gap / objective, violation) / GAP_PER_TOL if objective else 0.0

    def _review(self, u: Array, gradient: Array) -> None:
        """Admit to the working set the pieces that would move at this α or the next few."""
        whole = self._whole
        layout = whole.layout
        point = replace(whole.start, x=u[:, None], gradient=_LOOK_AHEAD * gradient[:, None])
        found = whole.read(point, 1.0)
        found.nonzero[layout.groups.labels[self._unpenalised]] = True
        self._active.review(found, self._context.tol)
        self._scale = found.scale
