"""How far a point of a stacked model is from a minimum."""

import math

import numpy as np

from asyncprox.certificates.gaps import certified_residual
from asyncprox.certificates.objective import FlatObjective
from asyncprox.certificates.penalty import FlatPenalty
from asyncprox.certificates.search import Bracket, Search
from asyncprox.engine.protocol import Context
from asyncprox.kernels.frames import Array
from asyncprox.models.multiblock.stacked import StackedModel

_FIRST_SEARCH = 200  # epochs, and then each time they double: a tenth of the work at most
_RETEST = 1.2  # the growth in epochs after which a refused gap is bounded again


class CheckedPoint:
    """The objective at a point, and the proximal gradient step of every block from there.

    Attributes
    ----------
    residual
        That step's relative size, as `StackedModel.residual` has it.
    least_size
        The Σ Lⱼ‖xⱼ‖² below which an iterate counts as zero.
    """

    def __init__(self, model: StackedModel, point: Array, least_size: float = 0.0) -> None:
        self.point = point
        self.objective = model.objective(point)
        self.gradient, constants = model.gradient(point, with_constants=True)
        self.steps = model.steps(point, constants)
        move = model.prox(point - self.steps * self.gradient, self.steps) - point
        moves, sizes = (model.views(x**2 / self.steps) for x in (move, point))
        self.size = float(np.sum([part.sum() for part in sizes])) + least_size
        self.least_size = least_size
        self.residual = math.nan
        if not math.isnan(self.objective):
            self.residual = model.residual(point, self.objective, moves, sizes, self.size)


class StackedObjective(FlatObjective):
    """A stacked model as the certificates see it."""

    def __init__(self, model: StackedModel, first: CheckedPoint) -> None:
        self._model = model
        super().__init__(FlatPenalty(model.terms()), first.point, 1 / first.steps, model.work)

    def _value(self, x: Array) -> float:
        return self._model.smooth_value(self._model.views(x.copy()))

    def _gradient(self, x: Array) -> Array:
        return self._model.gradient(x)[0]


class Stopping:
    """Decides when to bound the gap or to search for a better point, and remembers the result."""

    def __init__(self, model: StackedModel, first: CheckedPoint, context: Context) -> None:
        self._model = model
        self._objective = StackedObjective(model, first)
        self._search = Search(self._objective, context.tol, context.pool.overdue)
        self._tol = context.tol
        self._next_search = _FIRST_SEARCH
        self._next_test = 0.0
        self._judged = first.point[:0]
        self._residual = math.inf

    def residual(self, at: CheckedPoint, epochs: int) -> float:
        """Return the residual with the gap counted. After a refusal it waits before another try."""
        if at.residual < self._tol and epochs >= self._next_test and at.point is not self._judged:
            self._judge(at.point, Bracket(self._objective.at(at.point)), epochs)
        if at.point is not self._judged:
            return max(at.residual, self._residual) if at.residual < self._tol else at.residual
        return max(at.residual, self._residual) if at.residual < self._tol else self._residual

    def _judge(self, point: Array, found: Bracket, epochs: int) -> None:
        self._judged = point
        self._residual = certified_residual(self._objective, found.point, self._tol, gap=found.gap)
        self._next_test = 0.0 if self._residual < self._tol else _RETEST * epochs

    def improved(self, at: CheckedPoint, epochs: int) -> Array | None:
        """Return a better point, if the updates are slow or have stalled, and one is found."""
        if self.residual(at, epochs) < self._tol:
            return None
        stalled = at.point is self._judged and not self._search.stalled
        if not (stalled or epochs >= self._next_search):
            return None
        start = self._objective.at(at.point)
        found = self._search.improve(start)
        goes_on = self._search.is_newton and not self._search.stalled
        self._next_search = epochs if goes_on else max(2 * epochs, _FIRST_SEARCH)
        point = at.point if found.point is start else found.point.x.ravel()
        if found.gap < math.inf:
            self._judge(point, found, epochs)
        return None if found.point is start else point
