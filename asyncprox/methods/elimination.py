"""Solves the constraint for a block, and searches the rest by Newton's method: a last resort.

Every point is then feasible, and no multiplier or penalty has to find its scale.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncprox.certificates.hessians import MOST_DIFFERENCED
from asyncprox.certificates.search import Search
from asyncprox.certificates.status import Measurement, gap_residual
from asyncprox.engine.protocol import Context, Method, Run
from asyncprox.kernels.frames import Array
from asyncprox.methods.newton_alm import newton_is_affordable
from asyncprox.models.constrained.last_resort import LastResortRun
from asyncprox.models.constrained.reduced import ReducedObjective, free_block
from asyncprox.models.constrained.start import given_start
from asyncprox.models.quadratic.system import step_budget
from asyncprox.problems.constrained import Constrained
from asyncprox.smooth import Logistic

_MOST_SEARCHES = 8  # most problems take one to three, and one with no minimiser would never stall


@dataclass(frozen=True)
class Elimination(Method):
    """Newton's search on the `ReducedObjective`. An epoch is a call of `Search.improve`."""

    def start(self, problem: Any, context: Context) -> Run:
        return _Run(problem, context)


def elimination_is_affordable(
    problem: Constrained, epochs: float, *, at_once: bool = False
) -> bool:
    """Return whether it applies, and costs less than this many epochs."""
    size = math.prod(problem.stacked_shape) - problem.b.size
    if free_block(problem) is None or not 0 < size <= MOST_DIFFERENCED:
        return False
    in_budget = size * problem.work + size**3 <= step_budget(problem.work, epochs, at_once)
    # `NewtonALM` has more unknowns, so it should never come first.
    return in_budget or newton_is_affordable(problem, epochs, at_once=at_once)


class _Run(LastResortRun):
    @np.errstate(all="ignore")
    def __init__(self, problem: Constrained, context: Context) -> None:
        super().__init__(problem, context)
        start = given_start(problem, context)[0]
        self._objective = ReducedObjective(problem, self._certificate.model, start)
        self._search = Search(self._objective, context.tol, context.pool.overdue)
        self._point = self._objective.start
        self._state = Measurement(self._point.objective, 1.0)
        self._searches = 0

    @property
    def exhausted(self) -> bool:
        return self._searches >= _MOST_SEARCHES or self._search.stalled or self._state.is_broken

    @np.errstate(all="ignore")
    def _stacked(self) -> tuple[Array, Array]:
        x = self._point.x.ravel()
        return self._objective.stacked(x), self._objective.multipliers(x)

    def _step(self) -> None:
        self._point, gap = self._search.improve(self._point)
        self._searches += 1
        objective = self._point.objective
        tol = self._context.tol
        x, y = self._stacked()
        gap += self._certificate.cost_of_rounding(x, objective)
        level = self._objective.zero_level(self._point)
        residual = gap_residual(gap, objective, level)
        fits = self._certificate.model.fits
        if abs(objective) <= level and any(isinstance(fit.term, Logistic) for fit in fits):
            residual = 1.0  # that loss is never zero: the classes are separated, and x is too large
        elif (
            not residual < tol
        ):  # the search knows nothing of the terms, but their conjugates may do
            residual = min(residual, self._certificate.measure(x, y, tol).residual)
        self._state = Measurement(objective, residual)
