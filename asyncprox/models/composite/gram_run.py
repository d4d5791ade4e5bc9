"""A loss on dense data, minimised through its Hessian on a working set.

An epoch chooses the set, minimises a quadratic model there by sweeps that never touch the data,
and reads the data once to see where it has come. For least squares the model is exact. The matrix
only guides the steps: the gradient and the duality gap come from the data.
"""

import math
from collections.abc import Callable

import numpy as np

from asyncprox.certificates.gaps import duality_gap
from asyncprox.certificates.status import allowed_gap, gap_residual
from asyncprox.engine.protocol import Context, Measurement, Run
from asyncprox.engine.result import Status
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.composite.gram_sweeps import minimise
from asyncprox.kernels.models.composite.proximal_newton import PROGRESS
from asyncprox.kernels.rounding import SUM_ROUNDING
from asyncprox.models.composite.dense_newton import MOST_STEPS, DenseNewton
from asyncprox.models.composite.dense_objective import DenseObjective, DensePoint
from asyncprox.models.composite.gram_set import GramSet

_MOST_STALLS = 3  # sweeps that did not settle, or gaps that were refused
_LOOK_AHEAD = 0.8  # a piece joins the set if this share of the penalty would let it move


class GramRun(Run):
    """Runs until its gap is small, or else lets ``start_general(x)`` go on from its point.

    That run also copes with ill conditioning, large sets, and problems that have no minimiser.
    """

    def __init__(
        self,
        objective: DenseObjective,
        x: Array,
        context: Context,
        start_general: Callable[[Array], Run],
    ) -> None:
        self._objective = objective
        self._context = context
        self._start_general = start_general
        self._general: Run | None = None
        self._set: GramSet | None = None
        self._newton: DenseNewton | None = None
        self._epochs = self._stalls = 0
        self._accept(objective.at(x) if x.any() else objective.start)

    def interval(self) -> int:
        return self._general.interval() if self._general else 1

    @np.errstate(all="ignore")
    def advance(self, epochs: int) -> float:
        for done in range(epochs):
            if done and self._context.pool.overdue():
                return done
            if not (self._general or self._epoch()):
                self._set = self._newton = None
                self._general = self._start_general(self._point.x)
            if self._general:
                return done + self._general.advance(epochs - done)
        return epochs

    def _epoch(self) -> bool:
        """Improve the point, and return False if the general run has to."""
        tol = self._context.tol
        # Rounding must not move a start that is the answer, such as 0 at the largest penalty.
        if self._residual() < tol:
            return True
        self._epochs += 1
        gives_up = self._epochs > MOST_STEPS or self._stalls >= _MOST_STALLS
        if gives_up or not math.isfinite(self._stationarity) or not (members := self._review()):
            return False
        near = PROGRESS * self._stationarity
        goal = min(tol / 2, near) if self._stalls else tol / 2
        before = self._point.objective
        point = self._improved(members.columns, goal if members.complete else max(goal, near))
        if improves := point.objective <= before + SUM_ROUNDING * abs(before):
            self._accept(point)
        return improves

    def _accept(self, point: DensePoint) -> None:
        self._point = point
        self._certified: float | None = None
        self._stationarity, self._scale, self._violations = self._objective.read(point)

    def _review(self) -> GramSet | None:
        """Return the working set, which is chosen anew if a piece outside it would move."""
        objective = self._objective
        if self._set and self._set.holds(self._violations):
            self._set.complete = True
            return self._set
        members = GramSet(objective, objective.every) if objective.is_small else self._chosen()
        if members and objective.term.quadratic:
            self._model = members.model(objective.units, objective.A.gram(members.columns))
        elif members:
            self._model = members.model(objective.units)
            self._newton = DenseNewton(objective, members.columns, self._model, self._point.duals)
        self._set = members
        return members

    def _chosen(self) -> GramSet | None:
        violations = self._objective.read(self._point, _LOOK_AHEAD)[2]
        violations[self._violations > 0] += violations.max()  # those that move now come first
        return GramSet.choose(self._objective, self._point.x, violations)

    def _improved(self, columns: Array, goal: float) -> DensePoint:
        """Minimise on the set, but stop after a step that reads all the data: it shows more."""
        newton = self._newton
        x = self._point.x.copy()
        own, gradient = x[columns], self._point.gradient[columns]
        if newton:
            steps = MOST_STEPS if newton.copies else 1
            self._stalls += not newton.descend(1.0, self._scale, own, gradient, goal, steps)
        else:
            tolerance = goal * self._scale
            self._stalls += minimise(self._model, 1.0, own, gradient, tolerance) > tolerance
        x[columns] = own
        if newton and newton.gradient is not None:
            return self._objective.point(x, newton.predictions, newton.duals, newton.gradient)
        return self._objective.at(x)

    def _residual(self) -> float:
        """Return the stationarity, with the gap counted if that is under tol."""
        tol = self._context.tol
        if self._stationarity < tol and self._certified is None:
            point = self._point
            with np.errstate(all="ignore"):
                gap = duality_gap(self._objective, point, allowed_gap(point.objective, tol))
                gap += self._objective.cost_of_rounding(point)
            self._certified = max(self._stationarity, gap_residual(gap, point.objective))
            self._stalls += not self._certified < tol
        return self._stationarity if self._certified is None else self._certified

    def measure(self) -> Measurement:
        if self._general:
            return self._general.measure()
        extras = {"working_set": self._set.pieces.size if self._set else 0}
        return Measurement(self._point.objective, self._residual(), None, extras)

    def certify(self) -> Measurement:
        if self._general:
            return self._general.certify()
        return Measurement(self._point.objective, self._residual())

    def solution(self) -> tuple[list[Array], Array | None]:
        if self._general:
            return self._general.solution()
        return [self._point.x.astype(self._objective.dtype)], None

    def advice(self, status: Status) -> str:
        return self._general.advice(status) if self._general else ""
