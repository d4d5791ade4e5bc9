"""The two factors and the scratch space of their updates, as a block model."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.engine.program import Phase, Program
from asyncprox.engine.protocol import Executor
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.methods.stepping import Stepping
from asyncprox.kernels.models.factorization import block_model, epochs, tiles
from asyncprox.kernels.models.factorization.reports import summarise
from asyncprox.kernels.models.factorization.tile_solvers import SOLVE
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.schedules.updates import STAGE, Stages
from asyncprox.kernels.sizes import UNLIMITED
from asyncprox.models.descent import Blocks, Descent, bind_model, proximal_gradient
from asyncprox.models.factorization import panels
from asyncprox.models.factorization.cross_products import TileSizes, factor_of
from asyncprox.models.factorization.data import Data
from asyncprox.models.factorization.loss import column_losses, loss_is_blurred
from asyncprox.models.factorization.sides import BoundSide, bind_side
from asyncprox.models.factorization.terms import FactorTerms
from asyncprox.models.factorization.tiling import (
    TILES_PER_WORKER,
    even_tiles,
    strips_and_tiles,
    tile_edges,
)

_DWARFED = 1e-3  # an objective this far below some components suggests that they share a huge part
# Copies of a factor that threads share: one that a slow worker still holds, one that the others
# hold, and one for the next version. A factor of fewer entries costs little to copy for each.
_SHARED_COPIES, _SMALL_FACTOR = 3, 4096


@dataclass(frozen=True)
class Report:
    """What the tiles last reported."""

    loss: float
    residual: float
    overshot: bool  # the last update went against the momentum


def factor_copies(entries: int, descent: Descent, executor: Executor | None) -> int:
    """Return how many versions of a factor may be held for reading at once."""
    if executor is None:
        return 0
    # A simulated delay, and the published method, get exactly the reads that they ask for.
    exact = descent.sweeps == 0 or executor.prescribes_delays or entries <= _SMALL_FACTOR
    exact |= not executor.revision.shares_factor_copies
    return executor.slots if exact else min(executor.slots, _SHARED_COPIES)


class Workspace:
    """The compiled state of a factorisation. Lists hold the left factor first.

    A synchronous run has no ``executor``. The factors hold nothing until they are loaded, unless
    the workspace is given ``factors`` to work on in place, without momentum.
    """

    def __init__(
        self,
        data: Data,
        rank: int,
        terms: FactorTerms,
        descent: Descent,
        pool: Pool,
        seed: int,
        executor: Executor | None = None,
        factors: Sequence[Array] | None = None,
    ) -> None:
        self.data = data
        self.rank = rank
        self.terms = terms
        self.pool = pool
        self._descent = descent
        self._executor = executor
        self._first_slot = executor.slots if executor and executor.simulated else 0
        self._order = terms.first_axis, 1 - terms.first_axis
        self._use_singles = np.zeros(1, bool)
        shapes = [(rank, length) for length in data.shape]
        self._factors = [factor_of(values) for values in factors or map(np.empty, shapes)]
        if descent.momentum:
            self._factors[self._order[1]].extrapolated = np.empty(shapes[self._order[1]])
        self._bound = [self._bind_side(axis) for axis in self._order]
        self._tiles = [bound.side.edges.size - 1 for bound in self._bound]
        self._sides = [bound.side for bound in self._bound]
        self.blocks = sum(self._tiles)
        self.stepping = descent.stepping(self.blocks, np.array([descent.step]), seed)
        self.totals = np.zeros((2, tiles.MOVES + 2 * rank))
        self.sides = tiles.Sides(
            first=self._sides[0],
            second=self._sides[1],
            stepping=self.stepping,
            restarted_at=0,
            max_momentum_age=UNLIMITED,
            report_from=UNLIMITED,
        )

    def _bind_side(self, axis: int) -> BoundSide:
        data, rank, executor = self.data, self.rank, self._executor
        if not self.terms.can_tile(axis):
            strips = edges = np.array([0, data.shape[axis]])
        elif executor is None:
            strips, first = strips_and_tiles(data, axis, rank, self.pool.workers)
            edges = strips[first]
        elif self._descent.tiles:
            strips = edges = even_tiles(data.shape[axis], self._descent.tiles[axis])
        else:
            fixed = self._descent.fixed_blocks
            workers = fixed // (2 * TILES_PER_WORKER) if fixed else executor.workers
            strips = edges = tile_edges(data, axis, rank, workers)
        copies = factor_copies(rank * data.shape[1 - axis], self._descent, executor)
        slots = self._first_slot + self.pool.workers
        slots = slots if executor else min(slots, edges.size - 1)
        sizes = TileSizes(data, axis, rank, edges, slots, 1 + copies)
        return bind_side(
            sizes, strips, self._factors, self.terms, self._descent, self._use_singles, self.pool
        )

    @property
    def factors(self) -> list[Array]:
        """The live factors, with one row per component."""
        return [factor.values for factor in self._factors]

    @property
    def colours(self) -> Array:
        """Each block's colour class: the tiles of one factor never read each other."""
        return np.repeat([1, 2], self._tiles)

    def stages(self) -> Stages:
        """Return the stages of the method's update."""
        return self._stages(self._descent, self.stepping)

    def _stages(self, descent: Descent, stepping: Stepping) -> Stages:
        solvers = [bound.solver for bound in self._bound if bound.solver]
        if not solvers:
            return descent.update(self._as_blocks(), stepping)
        solver = tiles.BlockSolver(sides=self.sides, solvers=SOLVE.table(solvers))
        return Stages(
            read=STAGE.bind(tiles.read, self.sides),
            prepare=STAGE.bind(tiles.cross_product, self.sides),
            propose=STAGE.bind(tiles.solve_tile, solver),
            write=STAGE.bind(tiles.write, self.sides),
        )

    def _as_blocks(self) -> Blocks:
        axes = np.repeat(self._order, self._tiles)
        model = bind_model(self.sides, block_model, read=tiles.read, commit=tiles.write)
        widths = np.concatenate([np.diff(bound.side.edges) for bound in self._bound])
        return Blocks(
            model=model,
            shapes=np.column_stack([np.full(self.blocks, self.rank), widths]),
            samples=np.array(self.data.shape)[1 - axes],
            slots=self._first_slot + self.pool.workers,
            transposed=axes == 0,
            constants=self._constants,
        )

    def _constants(self) -> tuple[Array, Array]:
        """Return `Blocks.constants`. A tile's is the squared norm of the other factor."""
        grams = [panels.gram(self.factors[1 - axis], self.pool) for axis in self._order]
        norms = [np.linalg.eigvalsh(gram)[-1] if np.isfinite(gram).all() else 0.0 for gram in grams]
        return np.repeat(norms, self._tiles), np.cumsum([0, *self._tiles])

    def load(self, start: Sequence[Array], ticket: int = 0) -> None:
        """Set the factors, with no momentum."""
        for factor, values in zip(self._factors, start, strict=True):
            panels.copy_to(factor.values, values, self.pool)
        self.restart(ticket)

    def restart(self, ticket: int) -> None:
        """Drop the momentum, and let it build again from ``ticket`` on."""
        for side in self._sides:
            if side.momentum:
                panels.copy_to(side.ahead, side.own.values, self.pool)
        self.sides.restarted_at = ticket
        self._outdate_snapshots()

    def enable_first_factor_momentum(self) -> None:
        """Let the first factor's sweeps begin further along their last move, where they can.

        The other factor still reads the sweeps' result. So this changes little where they solve
        their tile, and much where nearly parallel components make them crawl.
        """
        side = self.sides.first
        axis = self._order[0]
        if not side.momentum and self.terms.can_tile(axis) and self.terms.can_sweep(axis):
            side.ahead = panels.copy_to(np.empty_like(side.ahead), side.ahead, self.pool)
            side.momentum = True

    def rescale(self) -> bool:
        """Move each component's scale to where it costs least. Return whether any rule applies."""
        scales = self.terms.best_scales(self.factors, self.pool)
        if scales is None:
            return False
        for side, axis in zip(self._sides, self._order, strict=True):
            for rows in (side.own.values, side.ahead)[: 1 + side.momentum]:
                panels.scale_rows(rows, 1 / scales if axis else scales, self.pool)
        self._outdate_snapshots()
        return True

    def use_singles(self, wanted: bool) -> None:
        """Choose whether products may be in float32, where the data bear that."""
        if self._use_singles[0] != wanted:
            self._use_singles[0] = wanted
            self._outdate_snapshots()

    def _outdate_snapshots(self) -> None:
        for factor in self._factors:
            factor.version[0] += 1

    def penalty(self) -> float:
        """Return the value of the terms at the live factors."""
        return self.terms.value(self.factors, self.pool)

    def epoch(self) -> tuple[epochs.Epoch, list[Phase]]:
        """Return the state and the phases of a synchronous epoch, which may be repeated."""
        epoch = self._epoch_of(self.stages())
        phases = self._phases(TASK.bind(epochs.update, epoch))
        return epoch, [*phases, (TASK.bind(epochs.close, epoch), 1)]

    def _epoch_of(self, stages: Stages) -> epochs.Epoch:
        return epochs.Epoch(
            sides=self.sides,
            stages=stages,
            workers=self.pool.workers,
            first_ticket=0,
            first_slot=self._first_slot,
        )

    def _phases(self, task: Closure) -> list[Phase]:
        first, second = np.split(np.arange(self.blocks), self._tiles[:1])
        return [*self._bound[0].opening, (task, first), *self._bound[1].opening, (task, second)]

    @functools.cached_property
    def _exact_stepping(self) -> Stepping:
        exact = dataclasses.replace(self._descent, noise=0.0, batch_size=None)
        return exact.stepping(self.blocks, np.ones(1), 0)

    @functools.cached_property
    def _assessment(self) -> Program:
        # Whatever the method's update is, the residual is the move of a full standard one.
        standard = dataclasses.replace(self._descent, update=proximal_gradient)
        epoch = self._epoch_of(self._stages(standard, self._exact_stepping))
        return Program.of(*self._phases(TASK.bind(epochs.assess, epoch)))

    def assess(self) -> Report:
        """Recompute the report from the factors and the data, without changing the run."""
        with self._exactly():
            self.pool.run(self._assessment)
        self.pool.bytes_read += 2 * self.data.traffic
        return self.report()

    @contextlib.contextmanager
    def _exactly(self) -> Iterator[None]:
        """Leave out momentum, noise, minibatches and rounding for a while."""
        sides = self.sides
        kept = [(side.ahead, side.own.extrapolated) for side in self._sides]
        for side in self._sides:
            side.ahead = side.own.extrapolated = side.own.values
        singles = self._use_singles[0]
        self._use_singles[0] = False
        sides.stepping = self._exact_stepping
        try:
            yield
        finally:
            self._use_singles[0] = singles
            sides.stepping = self.stepping
            for side, arrays in zip(self._sides, kept, strict=True):
                side.ahead, side.own.extrapolated = arrays
            self._outdate_snapshots()  # a dropped update may have packed one meanwhile

    def report(self) -> Report:
        """Sum the tiles' reports."""
        data = self.data
        filled = float(self._bound[1].filled_energy.sum())

        def summary(share: float) -> tuple[float, float, bool]:
            energies = filled, data.energy, data.rounding_energy
            return summarise(self.sides, self.totals, *energies, share)

        loss, residual, overshot = summary(1.0)
        latest = self._executor is None or self._executor.revision.uses_every_component
        # A blurred loss would hide what small components do.
        if latest and loss_is_blurred(loss, data, at_worst=False):
            filled += column_losses(data, self.factors, self.pool).sum() - loss
            loss, residual, overshot = summary(1.0)
        sizes = self.totals[1, -self.rank :]
        limit = _DWARFED * (sizes.max() if latest else sizes.min())
        if loss < limit and (objective := loss + self.penalty()) < limit:
            residual = summary(independence(self.factors, sizes, objective, self.pool))[1]
        return Report(max(loss, 0.0), residual, overshot)


def independence(factors: Sequence[Array], sizes: Array, objective: float, pool: Pool) -> float:
    """Return the least eigenvalue of the cosines between components that dwarf the objective.

    ``sizes`` are the components' sums of squares. Without two such components, return 1.
    """
    huge = objective < _DWARFED * sizes
    # More components than rows or columns depend on each other whatever the data.
    if not 1 < huge.sum() < min(factor.shape[1] for factor in factors):
        return 1.0
    grams = (panels.gram(factor, pool)[np.ix_(huge, huge)] for factor in factors)
    return min(map(_least_cosine_eigenvalue, grams))


def is_nearly_dependent(gram: Array) -> bool:
    """Whether the components of this Gram matrix share a huge part."""
    return bool(np.diagonal(gram).all()) and _least_cosine_eigenvalue(gram) < _DWARFED


def _least_cosine_eigenvalue(gram: Array) -> float:
    cosines = gram / np.sqrt(np.outer(np.diagonal(gram), np.diagonal(gram)))
    return max(np.linalg.eigvalsh(cosines)[0], 0.0) if np.isfinite(cosines).all() else 1.0
