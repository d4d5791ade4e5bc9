"""Closes in on min F by Newton's method: from above by descending, and from below by planes.

It needs only f's values and gradients, and r's values and prox, and no change of the unknowns'
units slows it. So it judges the user's own functions, and finishes what short steps cannot.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from asyncprox.certificates.hessians import MOST_DIFFERENCED
from asyncprox.certificates.lifting import Lifting
from asyncprox.certificates.newton_bound import newton_bound
from asyncprox.certificates.objective import PYTHON_WORK, Objective, Point
from asyncprox.certificates.secants import Secants
from asyncprox.certificates.status import allowed_gap
from asyncprox.kernels.frames import Array

_ITERATIONS = 8  # in one call, after which the run sees its callback again
_FIRST_FALL = 0.01  # of the objective: the scale of the first average
_TRIALS = 30  # of a line search, which reach a factor of a billion


class Bracket(NamedTuple):
    """A point, and a bound on its gap F(x) − min F, which is infinite if there is none."""

    point: Point
    gap: float = math.inf


def line_search(objective: Objective, point: Point, move: Array) -> Point:
    """Return the best point found at a power of two times a move, or else ``point``."""
    if not move.any():
        return point
    x = point.x.ravel()
    best = objective.lower(point, x + move) or point
    factor = 0.5 if best is point else 2.0
    for trial in range(1, _TRIALS):
        found = objective.lower(best, x + factor**trial * move)
        if found is None and best is not point:
            break
        best = found or best
    return best


class Search:
    """Proximal Newton iterations, whose Hessian is averaged over the scale of the last fall.

    They end early once the run is ``overdue``.

    Attributes
    ----------
    is_newton
        Whether the last call solved with the whole Hessian, and so is worth repeating at once.
    stalled
        Whether the last call gained too little for another to be worth making soon.
    """

    def __init__(
        self, objective: Objective, tol: float, overdue: Callable[[], bool] = lambda: False
    ) -> None:
        self._objective = objective
        self._overdue = overdue
        self._tol = tol
        self._secants: Secants | None = None
        self._last_fall = 0.0
        self.stalled = False
        self.is_newton = False

    @property
    def work(self) -> float:
        """About the operations of a call of `improve`."""
        size = min(self._objective.start.x.size, MOST_DIFFERENCED)
        return _ITERATIONS * 3 * (PYTHON_WORK + size * self._objective.work + size**3)

    def improve(self, start: Point) -> Bracket:
        """Descend from a point, towards as many digits as tol asks of x itself."""
        objective = self._objective
        convex = objective.may_be_convex(start)
        point = start
        found = None
        if convex and start.x.size <= MOST_DIFFERENCED:
            if self._secants is None or self.stalled:
                point = _shrunk(objective, start)
                self._last_fall = _FIRST_FALL * abs(point.objective)
            found = self._iterate(point, refines=True)
        self.is_newton = found is not None
        if found is None:
            enough = self._allowed(point) if convex else 0.0
            found = Bracket(
                line_search(objective, point, newton_bound(objective, point, enough).move)
            )
        self.stalled = not start.objective - found.point.objective > self._allowed(found.point)
        return found

    def gap(self, point: Point) -> float | None:
        """Bound the gap of a point, or return None if f cannot be probed around it."""
        found = self._iterate(point, refines=False)
        return found and point.objective - found.point.objective + found.gap

    @functools.cached_property
    def _lifting(self) -> Lifting:
        return Lifting(self._objective.flat_penalty.terms)

    def _allowed(self, point: Point) -> float:
        return allowed_gap(point.objective, self._tol, self._objective.zero_level(point))

    def _iterate(self, start: Point, *, refines: bool) -> Bracket | None:
        objective = self._objective
        lifting = self._lifting
        level = objective.zero_level(start)
        if not (lifting.exact and lifting.size <= MOST_DIFFERENCED and (level or start.objective)):
            return None
        secants = self._secants = self._secants or Secants(objective.gradient, objective.diagonal)
        point = start
        floor = -math.inf
        for _ in range(_ITERATIONS):
            x, gradient = point.x.ravel(), point.gradient.ravel()
            enough = allowed_gap(point.objective, self._tol, level)
            if not secants.measure(x, gradient, max(self._last_fall / x.size, enough / 2)):
                self._last_fall = 0.0
                return None if point is start else Bracket(point)
            # The planes of n axes prove less than the model promises, by a power of n.
            negligible = enough * (self._tol if refines else 1 / x.size**2 / 2)
            model = lifting.minimise_model(secants.metric, x, gradient, negligible)
            if model.most_fall < enough <= point.objective - floor:
                gap = model.height + secants.fall(gradient + model.subgradient, enough)
                floor = max(floor, point.objective - gap)
            if point.objective - floor < enough and not refines:
                break
            earlier = point
            point = line_search(objective, point, model.x - x)
            if model.most_fall < enough <= point.objective - floor:
                point = line_search(objective, point, secants.escape(gradient + model.subgradient))
            at_least_radius = self._last_fall / x.size <= enough
            self._last_fall = min(earlier.objective - point.objective, abs(point.objective))
            refuted = not refines and start.objective - point.objective > enough
            is_zero = max(abs(point.objective), point.objective - floor) <= level
            has_settled = at_least_radius and self._last_fall <= negligible
            if refuted or is_zero or has_settled or self._overdue():
                break
        return Bracket(point, max(point.objective - floor, 0.0))


def _shrunk(objective: Objective, point: Point) -> Point:
    """Scale x down while that pays, which undoes a far start in a few evaluations."""
    for _ in range(_TRIALS):
        if (found := objective.lower(point, point.x / 3)) is None:
            break
        point = found
    return point
