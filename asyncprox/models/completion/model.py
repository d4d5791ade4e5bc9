"""Matrix completion as a multi-block model, whose variables are X and Yᵀ."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from asyncprox.engine.protocol import WORK_PER_WORKER, Context, Run
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import PROX
from asyncprox.kernels.methods.stepping import Stepping
from asyncprox.kernels.models import completion as kernels
from asyncprox.kernels.models.factorization.reports import relative_move
from asyncprox.kernels.models.multiblock.blocks import CONSTANT, FLAT, PARTIAL
from asyncprox.kernels.rounding import FORMULA_ROUNDING, SUM_ROUNDING
from asyncprox.kernels.schedules.updates import STAGE, Stages
from asyncprox.models.completion.observed import Observed
from asyncprox.models.completion.released import spectral_start
from asyncprox.models.descent import Descent
from asyncprox.models.factorization.replacement import ATTEMPTS
from asyncprox.models.factorization.revival import RARER, revived, worst_columns
from asyncprox.models.factorization.ridge_path import ROW_STEPS, completed_subspace
from asyncprox.models.factorization.start import given_start, singular_start
from asyncprox.models.factorization.terms import FactorTerms, warn_if_unbounded
from asyncprox.models.factorization.tiling import even_tiles
from asyncprox.models.factorization.workspace import independence
from asyncprox.models.multiblock.run import StackedRun
from asyncprox.models.multiblock.stacked import Part, StackedModel, Views
from asyncprox.problems.factorization import Factorization
from asyncprox.prox import SquaredL2, Zero
from asyncprox.prox.base import Prox, Separability, Shape


def start_completion(problem: Factorization, descent: Descent, context: Context) -> Run:
    """Set up a run."""
    problem.refresh()
    observed = Observed(problem)
    rank = problem.rank
    given = None if context.x0 is None else given_start(context.x0, problem.A.shape, rank)
    warn_if_unbounded(problem.left, problem.right)
    model = CompletionModel(problem, observed, context)
    if given is None or (descent.repair_start and not any(factor.any() for factor in given)):
        given = _own_start(problem, observed, model, context)
    replaces = descent.repair_start and context.executor.revision.uses_every_component
    return (CompletionRun if replaces else StackedRun)(model, _stacked(given), descent, context)


def _stacked(factors: list[Array]) -> Array:
    return np.concatenate([factor.T.ravel() for factor in factors], dtype=np.float64)


def _own_start(
    problem: Factorization, observed: Observed, model: "CompletionModel", context: Context
) -> list[Array]:
    terms = problem.left, problem.right
    known = observed.by_rows
    if not context.executor.revision.uses_every_component:
        return spectral_start(known, problem.rank, *terms, context.seed)
    # Below the problem's own ridge, the start would fit noise that the run must take out again.
    ridges = [np.min(term.weight) if isinstance(term, SquaredL2) else 0.0 for term in terms]
    least_ridge = math.sqrt(math.prod(ridges))
    pairs = completed_subspace(known, problem.rank, context.pool, context.seed, least_ridge)

    def losses(factors: tuple[Array, Array]) -> Array:
        """Estimate them for whole columns."""
        seen = model.column_losses(tuple(np.ascontiguousarray(factor.T) for factor in factors))
        return seen * known.shape[0] / np.maximum(np.diff(observed.sides[1].indptr), 1)

    return singular_start(pairs, problem.rank, FactorTerms(terms), context.pool, losses)


def useful_workers(problem: Factorization, descent: Descent) -> int:
    """Return how many workers the tiles can keep busy."""
    tiles = min(problem.tiles or [Observed.tiles(problem)])
    return max(1, min(int(problem.work // WORK_PER_WORKER), tiles // (2 - descent.synchronous)))


class CompletionModel(StackedModel):
    """Tiles of rows of X and of Yᵀ. Those of one factor do not read each other."""

    may_be_convex = False

    def __init__(self, problem: Factorization, observed: Observed, context: Context) -> None:
        self._observed = observed
        self._energy = float(observed.by_rows.data @ observed.by_rows.data)
        self.rank = problem.rank
        self._terms = FactorTerms((problem.left, problem.right))
        self._dtype = problem.A.dtype
        self._ridges = np.full(2, np.nan)
        if context.executor.revision.conjugate_rows:
            self._ridges = np.array([_ridge(problem.left), _ridge(problem.right)])
        terms = problem.left, _Transposed(problem.right)
        parts = [
            Part((matrix.shape[0], problem.rank), term, _cuts(problem, axis, matrix, term))
            for axis, (matrix, term) in enumerate(zip(observed.sides, terms, strict=True))
        ]
        super().__init__(parts, context)
        self.blocks = dataclasses.replace(self.blocks, transposed=self.state.variable == 1)
        self.colours = self.state.variable + 1

    def _row_fits(self, xs: Views, index: int) -> kernels.RowFits:
        return kernels.RowFits(
            entries=self._observed.frames[index], own=xs[index], other=xs[1 - index]
        )

    def _bind(self, slots: list[Views]) -> tuple[list[Closure], list[Closure]]:
        sides = [self._row_fits(xs, index) for xs in slots for index in (0, 1)]
        return (
            [PARTIAL.bind(kernels.partial, side) for side in sides],
            [CONSTANT.bind(kernels.constant, side) for side in sides],
        )

    def smooth_value(self, xs: Views) -> float:
        side = self._row_fits(xs, 0)
        cuts = self._parts[0].cuts.tolist()
        tiles = itertools.pairwise(cuts)
        return sum(self._pool.map(lambda rows: kernels.loss(side, *rows), tiles))

    def column_losses(self, xs: Views) -> Array:
        losses = np.empty(len(xs[1]))
        kernels.row_losses(self._row_fits(xs, 1), losses)
        return losses

    def steps(self, point: Array, constants: Array) -> Array:
        # A tile's constant is that of its fullest row, and would make the others look solved.
        left, right = self.views(point * point)
        pattern = self._observed.pattern
        curvatures = np.concatenate([(pattern @ right).ravel(), (pattern.T @ left).ravel()])
        return self.shared_steps(1 / np.maximum(curvatures, FLAT))

    def prox(self, point: Array, steps: Array) -> Array:
        if np.isnan(self._ridges).any():
            return super().prox(point, steps)
        return point / (1 + steps * self._ridges.repeat([x.size for x in self.views(point)]))

    def residual(
        self, point: Array, objective: float, moves: Views, sizes: Views, whole: float
    ) -> float:
        """Measure each component's step against that component, as on complete data."""
        factors = [factor.T for factor in self.views(point)]
        size = sizes[1].sum(axis=0)
        share = independence(factors, size, objective, self._pool)
        scales = objective, self._energy, FORMULA_ROUNDING**2 * self._energy, share
        return np.max([relative_move(own.sum(axis=0), size, size, *scales) for own in moves])

    def stages(self, descent: Descent, stepping: Stepping) -> Stages:
        entrywise = all(part.term.separable == "entries" for part in self._parts)
        if descent.sweeps == 0 or descent.noise or not entrywise:
            return super().stages(descent, stepping)
        longest = max(self.rank, *(np.diff(side.indptr).max() for side in self._observed.sides))
        width = longest + -longest % kernels.PADDING
        solver = kernels.RowSolver(
            state=self.state,
            stepping=stepping,
            left=self._observed.frames[0],
            right=self._observed.frames[1],
            rank=self.rank,
            sweeps=descent.sweeps or ROW_STEPS,
            ridges=self._ridges if descent.sweeps is None else np.full(2, np.nan),
            scratch=np.empty((self.blocks.slots, self.rank + 4, width)),
        )
        return Stages(
            read=self.blocks.model.read,
            prepare=STAGE.bind(kernels.wait_for_proposal, solver),
            propose=STAGE.bind(kernels.solve_rows, solver),
            write=self.blocks.model.commit,
        )

    def solution(self, point: Array) -> list[Array]:
        left, right = self.views(point)
        return [np.array(factor, self._dtype, order="C") for factor in (left, right.T)]

    def revived(self, point: Array) -> Array | None:
        """Return a better point, if a component is wasted."""
        xs = self.views(point)
        columns = worst_columns(self.column_losses(xs), len(xs[0]))
        known = self._observed.sides[1][columns].tocoo()
        block = np.full(known.shape, np.nan)
        block[known.row, known.col] = known.data
        given = [x.T for x in xs]
        factors = revived(given, self._terms, columns, block.T, SUM_ROUNDING, self._pool)
        return None if factors is None else _stacked(factors)


class CompletionRun(StackedRun):
    """A run that looks for wasted components as often as one on complete data does."""

    _model: CompletionModel
    _next_look = 0
    _replacements = 0

    def _polish(self) -> None:
        now = self._accepted
        is_due = now.residual < self._context.tol or self._epochs >= self._next_look
        if not is_due or self._replacements >= ATTEMPTS * self._model.rank:
            return
        self._next_look = RARER * self._epochs
        if (point := self._model.revived(now.point)) is None:
            return
        self._replacements += 1
        if (better := self._inspect(point)).objective < now.objective:
            self._safeguard.restart(better, better.objective)
            self._load()


def _ridge(term: Prox) -> float:
    """Return the weight of a term that is one ridge on all entries, and otherwise NaN."""
    if type(term) is SquaredL2 and np.ndim(term.weight) == 0 and np.isfinite(term.weight):
        return float(term.weight)
    return 0.0 if type(term) is Zero else math.nan


def _cuts(problem: Factorization, axis: int, matrix: Any, term: Prox) -> Array:
    """Cut a factor's rows into tiles of about equal work, if its term allows any."""
    rows = matrix.shape[0]
    if term.separable not in ("entries", "rows"):
        return np.array([0, rows])
    if problem.tiles:
        return even_tiles(rows, problem.tiles[axis])
    tiles = Observed.tiles(problem)
    work = matrix.indptr + np.arange(rows + 1)
    return np.unique(np.searchsorted(work, np.arange(tiles + 1) * work[-1] // tiles))


@dataclasses.dataclass(frozen=True)
class _Transposed(Prox):
    """A term of Y, as one of Yᵀ."""

    term: Prox

    @property
    def separable(self) -> Separability:
        turned: dict[str, Separability] = {"rows": "columns", "columns": "rows"}
        return turned.get(self.term.separable, self.term.separable)

    def bind(self, shape: Shape) -> Closure:
        return PROX.bind(
            kernels.transposed_prox, kernels.Transposed(prox=self.term.bind(shape[::-1]))
        )

    def _value(self, x: Array) -> float:
        return self.term.value(x.T)
