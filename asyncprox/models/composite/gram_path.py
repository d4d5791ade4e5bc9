"""A dense loss plus α times a sum of norms, for a batch of α at a time.

Compiled code follows the path on the Gram matrix or Hessian of a working set. One product with the
data then gives the gradients of the whole batch, and none is needed if the set holds every feature.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asyncprox.certificates.hessians import Hessian
from asyncprox.certificates.newton import Inverse
from asyncprox.certificates.status import GAP_PER_TOL
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.composite.gram_sweeps import first_moved, follow
from asyncprox.kernels.rounding import SUM_ROUNDING
from asyncprox.kernels.sizes import PANEL_ENTRIES
from asyncprox.models.composite.dense_newton import MOST_STEPS, DenseNewton
from asyncprox.models.composite.dense_objective import DenseObjective
from asyncprox.models.composite.gram_set import MOST_ENTRIES, GramSet
from asyncprox.models.dense import DenseMatrix
from asyncprox.prox.group_lasso import GroupLassoPenalty
from asyncprox.smooth.losses import LinearLoss

_BATCH = 12  # at least: BLAS multiplies by so many vectors in about the time of reading the data
_GOAL = 0.15  # of the allowed gap: the sweeps' first goal, and the factor that tightens it
_MOST_STALLS = 4  # batches in a row of which nothing is certified


def gram_path(
    loss: LinearLoss, A: DenseMatrix, penalty: GroupLassoPenalty, alphas: Array, tol: float
) -> Iterator[Array]:
    """Yield batches of certified solutions, as rows, for as many of the falling α as it can.

    The loss is least squares or logistic. The penalty is that at α = 1, and leaves few entries out.
    """
    path = _Path(loss, A, penalty, GAP_PER_TOL * tol)
    size = most = max(_BATCH, PANEL_ENTRIES // (A.shape[0] + A.shape[1] ** 2))
    stalls = 0
    while alphas.size and stalls < _MOST_STALLS:
        if (batch := path.solve(alphas[:size], _GOAL ** (1 + stalls))) is None:
            return
        stalls = 0 if len(batch) else stalls + 1
        size = min(most, len(batch) + 2)  # what a set is too small for is solved in vain
        alphas = alphas[len(batch) :]
        if len(batch):
            yield batch


class _Batch(NamedTuple):
    """A row for each α: x and the gradient on the set, the loss, and its derivative if known."""

    x: Array
    gradients: Array
    values: Array
    duals: Array | None


class _Path:
    """The last solution, and the working set. ``allowed`` is the relative gap."""

    @np.errstate(all="ignore")
    def __init__(
        self, loss: LinearLoss, A: DenseMatrix, penalty: GroupLassoPenalty, allowed: float
    ) -> None:
        term = penalty.term()
        parts = term.separate(A.shape[1])
        assert parts is not None
        self._objective = objective = DenseObjective(loss, A, term, parts)
        self._penalty = penalty
        self._allowed = allowed
        self._lengths = np.sqrt(objective.diagonal)
        self._free = np.flatnonzero(~penalty.penalised)
        self._units = np.minimum.reduceat(penalty.thresholds[parts.order], parts.starts[:-1])
        if self._free.size:  # an error in those entries shows in the gradient of every other
            self._free_columns = A.take(self._free)
            costs = self._units > 0
            least = np.min(self._units / objective.units, where=costs, initial=np.inf)
            self._units = np.where(costs, self._units, _GOAL * least * objective.units)
        self._x = objective.start.x
        self._frontier = objective.start  # the furthest point whose gradient is known
        self._whole = loss.quadratic and A.shape[1] <= min(len(A.X), MOST_ENTRIES)
        if self._whole:
            self._restrict(GramSet(objective, objective.every))

    def _restrict(self, members: GramSet) -> None:
        A = self._objective.A
        self._columns = columns = members.columns
        self._copy = None
        if not self._objective.term.quadratic:
            self._model = members.model(self._units)
        elif columns.size == A.shape[1]:
            self._model = members.model(self._units, A.gram(columns))
        else:
            self._copy = A.take(columns)
            self._model = members.model(self._units, self._copy.gram(np.arange(columns.size)))

    @np.errstate(all="ignore")
    def solve(self, alphas: Array, goal: float) -> Array | None:
        """Return the solutions for the first few α, or None if this way leads no further."""
        objective = self._objective
        if not self._whole:
            violations = objective.read(self._frontier, alphas[-1])[2]
            violations *= objective.units / self._units  # ranks them by the α at which they move
            held = np.abs(self._x) + np.abs(self._frontier.x) + ~self._penalty.penalised
            if (chosen := GramSet.choose(objective, held, violations)) is None:
                return None
            self._restrict(chosen)
        tolerance = goal * self._allowed
        raised = alphas.copy()
        if self._x is objective.start.x:  # so that the sweeps' errors leave zero at the largest α
            raised[0] *= 1 + (tolerance if self._free.size else SUM_ROUNDING)
        along = self._by_gram if objective.term.quadratic else self._by_newton
        batch = along(raised, self._x[self._columns], tolerance)
        if not len(batch.x):
            return None
        solutions = np.zeros((len(batch.x), self._x.size))
        solutions[:, self._columns] = batch.x
        certified = self._count_certified(alphas[: len(batch.x)], batch, solutions)
        if certified:
            self._x = solutions[certified - 1]
        return solutions[:certified]

    def _by_gram(self, alphas: Array, x: Array, tolerance: float) -> _Batch:
        loss, start = self._objective.term, self._objective.start
        gram = self._model.hessian
        at_zero = start.gradient[self._columns]
        found = np.empty((alphas.size, x.size))
        found = found[: follow(self._model, alphas, x, x @ gram + at_zero, tolerance, found)]
        gradients = found @ gram + at_zero
        values = start.value + np.einsum("ij,ij->i", found, gradients + at_zero) / 2
        duals = loss.curvature * (found @ self._copy.X.T - loss.target) if self._copy else None
        return _Batch(found, gradients, values, duals)

    def _by_newton(self, alphas: Array, x: Array, tolerance: float) -> _Batch:
        objective = self._objective
        newton = DenseNewton(objective, self._columns, self._model, objective.start.duals)
        gradient = np.empty(x.size)
        newton.slope(x, gradient)
        # About the largest α. Against a small one, every residual would keep the curvature's floor.
        slopes = np.abs(objective.start.gradient) / self._penalty.thresholds
        scale = np.max(slopes, where=self._penalty.penalised, initial=alphas[0])
        rows = []
        for alpha in alphas:
            if not newton.descend(alpha, scale, x, gradient, tolerance * alpha / scale, MOST_STEPS):
                break
            value = objective.term.loss(newton.predictions)
            rows.append((x.copy(), gradient.copy(), value, newton.duals.copy()))
        return _Batch(*(np.array([row[part] for row in rows]) for part in range(4)))

    def _count_certified(self, alphas: Array, batch: _Batch, solutions: Array) -> int:
        """Count the leading solutions whose derivative u, scaled by s, shows a small duality gap.

        A loss is never negative, so its conjugate at su is at most s(⟨u, Ax⟩ − loss). Every value
        is taken at the worst that rounding, and the correction of u, allow.
        """
        objective = self._objective
        A, start = objective.A, objective.start
        sizes = np.abs(batch.x) @ self._lengths[self._columns] + np.sqrt(2 * start.value)
        lengths = self._lengths
        gradients = np.empty_like(solutions)
        if batch.duals is not None and self._columns.size < A.shape[1]:
            gradients = A.backward_rows(batch.duals)
            shifts = np.append(np.abs(A.shifts), np.zeros(A.constants.size))
            lengths = lengths + np.sqrt(objective.term.curvature * len(A.X)) * shifts
        gradients[:, self._columns] = batch.gradients
        slack = SUM_ROUNDING * sizes  # the length of the error in u
        errors = np.outer(slack, lengths)
        if self._free.size:
            corrections = self._corrections(gradients[:, self._free], batch.duals)
            slack += corrections
            errors += np.outer(corrections, self._lengths)
            gradients[:, self._free] = errors[:, self._free] = 0.0
        # Half the allowed gap goes to making the dual point feasible.
        scale = 1 / (1 + self._allowed / 2)
        penalties = alphas * self._penalty.values(solutions)
        inner = np.einsum("ij,ij->i", batch.x, batch.gradients)
        gaps = (1 - scale) * batch.values + penalties + scale * inner + slack * sizes
        small = gaps <= self._allowed * (batch.values + penalties)
        order = objective.pieces.members
        count = int(np.append(small, False).argmin())
        radii = alphas[:count] / scale
        count = first_moved(objective.shrink, radii, order, gradients, errors)
        last = min(count, alphas.size - 1)
        self._frontier = replace(start, x=solutions[last], gradient=gradients[last])
        return count

    def _corrections(self, gradients: Array, duals: Array | None) -> Array:
        """Return the length of the change in u that zeroes the unpenalised entries' gradients.

        It is Newton's, on each sample's least curvature in the batch. If that step moves no log
        odds by over ½, the logistic conjugate curves at most twice as much along it.
        """
        objective = self._objective
        A = self._free_columns
        weights = np.empty(0)
        if curved := duals is not None and not objective.term.quadratic:
            ends = duals.min(axis=0), duals.max(axis=0)
            weights = np.minimum(*(objective.curvatures(end, 0.0) for end in ends))
        block = objective.term.curvature * A.gram(np.arange(A.shape[1]), weights)
        factor = Inverse.of(block, lambda: None, Hessian.trusted_condition).factor
        whitened = gradients @ factor
        lengths = np.sqrt(np.einsum("ij,ij->i", whitened, whitened))
        if curved:
            lengths[np.abs(whitened @ factor.T @ A.X.T).max(axis=1) > 0.5] = np.inf
        return lengths
