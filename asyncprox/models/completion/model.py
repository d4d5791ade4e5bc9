"""Matrix completion as a multi-block model, whose variables are X and Yᵀ."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from asyncprox.engine.protocol import WORK_PER_WORKER, Context
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import PROX
from asyncprox.kernels.methods.stepping import Stepping
from asyncprox.kernels.models import completion as kernels
from asyncprox.kernels.models.factorization.reports import relative_move
from asyncprox.kernels.models.multiblock.blocks import CONSTANT, FLAT, PARTIAL
from asyncprox.kernels.rounding import FORMULA_ROUNDING
from asyncprox.kernels.schedules.updates import STAGE, Stages
from asyncprox.models.completion.observed import Observed
from asyncprox.models.descent import Descent
from asyncprox.models.factorization.ridge_path import ROW_STEPS
from asyncprox.models.factorization.tiling import even_tiles
from asyncprox.models.factorization.workspace import independence
from asyncprox.models.multiblock.stacked import Part, StackedModel, Views
from asyncprox.problems.factorization import Factorization
from asyncprox.prox import SquaredL2, Zero
from asyncprox.prox.base import Prox, Separability, Shape


def useful_workers(problem: Factorization, descent: Descent) -> int:
    """Return how many workers the tiles can keep busy."""
    tiles = min(problem.tiles or [Observed.tiles(problem)])
    return max(1, min(int(problem.work // WORK_PER_WORKER), tiles // (2 - descent.synchronous)))


class CompletionModel(StackedModel):
    """Tiles of rows of X and of Yᵀ. Those of one factor do not read each other."""

    may_be_convex = False

    def __init__(self, problem: Factorization, descent: Descent, context: Context) -> None:
        self.observed = observed = Observed(problem)
        self._energy = float(observed.by_rows.data @ observed.by_rows.data)
        self._rank = problem.rank
        self._dtype = problem.A.dtype
        entrywise = problem.left.separable == problem.right.separable == "entries"
        self._solves_rows = entrywise and descent.sweeps != 0 and not descent.noise
        latest = context.executor.revision.accelerated_completion
        self._accelerated = self._solves_rows and descent.sweeps is None and latest
        self._ridges = np.full(2, np.nan)
        if self._accelerated:
            self._ridges[:] = _ridge(problem.left), _ridge(problem.right)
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
            entries=self.observed.frames[index], own=xs[index], other=xs[1 - index]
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
        pattern = self.observed.pattern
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
        if not self._solves_rows:
            return super().stages(descent, stepping)
        longest = max(self._rank, *(np.diff(side.indptr).max() for side in self.observed.sides))
        width = longest + -longest % kernels.PADDING
        solver = kernels.RowSolver(
            state=self.state,
            stepping=stepping,
            left=self.observed.frames[0],
            right=self.observed.frames[1],
            rank=self._rank,
            sweeps=descent.sweeps or ROW_STEPS,
            ridges=self._ridges,
            scratch=np.empty((self.blocks.slots, self._rank + 4, width)),
        )
        write = self.blocks.model.commit
        if self._accelerated:
            write = STAGE.bind(kernels.publish_ahead, self.state)
        return Stages(
            read=self.blocks.model.read,
            prepare=STAGE.bind(kernels.wait_for_proposal, solver),
            propose=STAGE.bind(kernels.solve_rows, solver),
            write=write,
        )

    def iterate(self) -> Array:
        return self.state.anchors.copy() if self._accelerated else super().iterate()

    def solution(self, point: Array) -> list[Array]:
        left, right = self.views(point)
        return [np.array(factor, self._dtype, order="C") for factor in (left, right.T)]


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
