"""A run of matrix completion: its start, and the replacement of wasted components."""

import math

import numpy as np

from asyncprox.engine.protocol import Context, Run
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import SUM_ROUNDING
from asyncprox.models.completion.model import CompletionModel
from asyncprox.models.completion.released import spectral_start
from asyncprox.models.descent import Descent
from asyncprox.models.factorization.replacement import ATTEMPTS
from asyncprox.models.factorization.revival import RARER, revived, worst_columns
from asyncprox.models.factorization.ridge_path import completed_subspace
from asyncprox.models.factorization.start import given_start, singular_start
from asyncprox.models.factorization.terms import FactorTerms, warn_if_unbounded
from asyncprox.models.multiblock.run import StackedRun
from asyncprox.problems.factorization import Factorization
from asyncprox.prox import SquaredL2


def start_completion(problem: Factorization, descent: Descent, context: Context) -> Run:
    """Set up a run."""
    problem.refresh()
    rank = problem.rank
    model = CompletionModel(problem, descent, context)
    given = None if context.x0 is None else given_start(context.x0, problem.A.shape, rank)
    warn_if_unbounded(problem.left, problem.right)
    if descent.repair_start and given and not any(factor.any() for factor in given):
        given = None  # zero is stationary, whatever the data
    terms = FactorTerms((problem.left, problem.right))
    if not context.executor.revision.uses_every_component:
        start = given or spectral_start(model.observed.by_rows, rank, *terms.applied, context.seed)
        return StackedRun(model, _stacked(start), descent, context)
    start = given or _own_start(model, rank, terms, context)
    return CompletionRun(model, terms, start, descent, context)


def _stacked(factors: list[Array]) -> Array:
    return np.concatenate([factor.T.ravel() for factor in factors], dtype=np.float64)


def _own_start(
    model: CompletionModel, rank: int, terms: FactorTerms, context: Context
) -> list[Array]:
    known, by_columns = model.observed.sides
    # Below the problem's own ridge, the start would fit noise that the run must take out again.
    ridges = [np.min(term.weight) if isinstance(term, SquaredL2) else 0.0 for term in terms.applied]
    least_ridge = math.sqrt(math.prod(ridges))
    pairs = completed_subspace(known, rank, context.pool, context.seed, least_ridge)

    def losses(factors: tuple[Array, Array]) -> Array:
        """Estimate them for whole columns."""
        seen = model.column_losses(tuple(np.ascontiguousarray(factor.T) for factor in factors))
        return seen * known.shape[0] / np.maximum(np.diff(by_columns.indptr), 1)

    return singular_start(pairs, rank, terms, context.pool, losses)


class CompletionRun(StackedRun):
    """Replaces wasted components, as a run on complete data does."""

    _model: CompletionModel

    def __init__(
        self,
        model: CompletionModel,
        terms: FactorTerms,
        start: list[Array],
        descent: Descent,
        context: Context,
    ) -> None:
        super().__init__(model, _stacked(start), descent, context)
        self._terms = terms
        self._next_look = 0
        self._attempts_left = ATTEMPTS * len(start[0]) if descent.repair_start else 0

    def _polish(self) -> None:
        now = self._accepted
        is_due = now.residual < self._context.tol or self._epochs >= self._next_look
        if not (is_due and self._attempts_left):
            return
        self._next_look = RARER * self._epochs
        if (factors := self._revived(now.point)) is None:
            return
        self._attempts_left -= 1
        if (better := self._inspect(_stacked(factors))).objective < now.objective:
            self._safeguard.restart(better, better.objective)
            self._load()

    def _revived(self, point: Array) -> list[Array] | None:
        xs = self._model.views(point)
        columns = worst_columns(self._model.column_losses(xs), len(xs[0]))
        known = self._model.observed.sides[1][columns].tocoo()
        block = np.full(known.shape, np.nan)
        block[known.row, known.col] = known.data
        factors = [x.T for x in xs]
        return revived(factors, self._terms, columns, block.T, SUM_ROUNDING, self._context.pool)
