"""A constrained problem with its constraint solved for one block."""

import numpy as np

from asyncprox.certificates.constrained.model import Model
from asyncprox.certificates.objective import FlatObjective
from asyncprox.certificates.penalty import FlatPenalty
from asyncprox.kernels.frames import Array
from asyncprox.problems.constrained import Constrained
from asyncprox.prox import Zero


def free_block(problem: Constrained) -> int | None:
    """Return a block with no prox whose matrix is a number: a copy of x, or a loss's slack."""
    for j, block in enumerate(problem.blocks):
        if isinstance(block.A, float) and block.A != 0 and isinstance(block.prox, Zero):
            return j
    return None


class ReducedObjective(FlatObjective):
    """The objective as a function of all blocks but the `free_block`, from a stacked ``start``."""

    def __init__(self, problem: Constrained, model: Model, start: Array) -> None:
        self._model = model
        free = free_block(problem)
        assert free is not None
        self._factor = problem.blocks[free].A
        is_kept = np.ones(problem.stacked_shape, bool)
        is_kept[problem.spans[free]] = False
        self._is_kept = is_kept.ravel()
        places = np.cumsum(is_kept).reshape(-1, *problem.b.shape[1:]) - 1
        pairs = enumerate(zip(problem.blocks, problem.spans, strict=True))
        penalty = FlatPenalty((block.prox, places[span]) for j, (block, span) in pairs if j != free)
        start = penalty.project(start[is_kept])
        super().__init__(penalty, start, np.ones(start.size), problem.work)

    def stacked(self, x: Array) -> Array:
        """Return the feasible point that has these other blocks."""
        whole = np.zeros(self._is_kept.size)
        whole[self._is_kept] = x
        whole[~self._is_kept] = (self._model.b - self._model.A.product(whole)) / self._factor
        return whole

    def multipliers(self, x: Array) -> Array:
        """Return those at which the free block is stationary."""
        return self._multipliers(self._stacked_gradient(x))

    def _multipliers(self, gradient: Array) -> Array:
        return -gradient[~self._is_kept] / self._factor

    def _stacked_gradient(self, x: Array) -> Array:
        whole = self.stacked(x)
        gradient = np.zeros(whole.size)
        for fit in self._model.fits:
            gradient += fit.map.adjoint(fit.derivative(fit.map.product(whole)))
        return gradient

    def _value(self, x: Array) -> float:
        whole = self.stacked(x)
        return sum(fit.value(fit.map.product(whole)) for fit in self._model.fits)

    def _gradient(self, x: Array) -> Array:
        gradient = self._stacked_gradient(x)
        return (gradient + self._model.A.adjoint(self._multipliers(gradient)))[self._is_kept]
