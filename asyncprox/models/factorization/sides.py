"""Binds one factor's tiles to the data, the other factor's snapshots and the penalty."""

from dataclasses import dataclass

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.engine.program import Phase
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.factorization import snapshots, tile_solvers
from asyncprox.kernels.models.factorization.factor import Factor
from asyncprox.kernels.models.factorization.operands import CROSS, Operand
from asyncprox.kernels.models.factorization.snapshots import FINISH, Snapshots
from asyncprox.kernels.models.factorization.split_products import summed_parts
from asyncprox.kernels.models.factorization.tile_solvers import SOLVE, TileProblem
from asyncprox.kernels.models.factorization.tiles import MOVES, Side
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.models.descent import Descent
from asyncprox.models.factorization.cross_products import (
    CrossProduct,
    TileSizes,
    bind_operand,
    scratch,
)
from asyncprox.models.factorization.terms import FactorTerms
from asyncprox.models.factorization.tiling import LONG, part_edges
from asyncprox.prox import Zero

# Passes over a tile, unless the method says otherwise. They cost little beside the cross-product,
# but more of them save no epochs. A proximal gradient step achieves less than a sweep.
_SWEEPS = 3
_STEPS = 5
_GROUP = 12  # components: a block of the product kernel, and a tile of them fits the first cache


@dataclass(frozen=True)
class BoundSide:
    """The compiled state of one factor's updates.

    Attributes
    ----------
    solver
        The block solver, or None if the method takes its own step.
    opening
        What must run before the tiles, if they read the other factor in place.
    filled_energy
        See `bind_operand`.
    """

    side: Side
    solver: Closure | None
    opening: list[Phase]
    filled_energy: Array


def bind_side(
    sizes: TileSizes,
    strips: Array,
    factors: list[Factor],
    terms: FactorTerms,
    descent: Descent,
    use_singles: Array,
    pool: Pool,
) -> BoundSide:
    """Bind the tiles of ``factors[sizes.axis]``, whose edges are among those of ``strips``."""
    data, axis, rank, slots = sizes.data, sizes.axis, sizes.rank, sizes.slots
    own = factors[axis]
    other = factors[1 - axis]
    multiply = []
    if descent.synchronous and (not terms.can_tile(axis) or part_edges(data, axis).size > 2):
        # There are too few tiles to share out, so the product is shared out ahead of them.
        product = CrossProduct(data, axis, rank, pool, use_singles, factors)
        job = product.job
        filled_energy = product.filled_energy
        multiply = [product.phase]
        job.targets = sizes.edges
        job.results = np.empty(product.shape)
        operand = Operand(pack=job.operand.pack, cross=CROSS.bind(summed_parts, job))
    else:
        operand, filled_energy = bind_operand(sizes, use_singles, pool)

    problem, finish, solver = _bind_solver(sizes, terms, descent)
    shared = _snapshots(sizes, other, problem, operand.pack, finish, pool)
    side = Side(
        own=own,
        other=shared,
        edges=sizes.edges,
        cross=operand.cross,
        problem=problem,
        momentum=own.extrapolated is not own.values,
        ahead=own.extrapolated,
        strips=strips,
        first_strip=np.searchsorted(strips, sizes.edges),
        report=np.zeros((strips.size - 1, MOVES + 2 * rank)),
        sampled_grams=scratch(slots, rank * rank if descent.batch_size else 0),
        crosses=sizes.tile_scratch(),
        new_tiles=sizes.tile_scratch(),
        gradients=sizes.tile_scratch() if descent.sweeps == 0 else scratch(slots, 0),
    )
    derive = TASK.bind(snapshots.derive, shared)
    chunks = np.arange(sizes.chunks.size - 1)
    return BoundSide(
        side,
        solver,
        [(derive, chunks), (derive, chunks + chunks.size), *multiply],
        filled_energy,
    )


def _bind_solver(
    sizes: TileSizes, terms: FactorTerms, descent: Descent
) -> tuple[TileProblem, Closure, Closure | None]:
    """Return the tiles' problem, its `FINISH`, and its `SOLVE` unless the method steps itself."""
    axis, rank = sizes.axis, sizes.rank
    if descent.sweeps == 0 or not terms.can_sweep(axis):
        problem = _tile_problem(sizes, terms, descent.sweeps or _STEPS, rank)
        solver = None if descent.sweeps == 0 else SOLVE.bind(tile_solvers.repeat_steps, problem)
        return problem, FINISH.bind(tile_solvers.prepare_steps, problem), solver
    sweeps = descent.sweeps or _SWEEPS
    if type(terms.applied[axis]) is Zero and sizes.data.shape[axis] > max(LONG, 16 * rank):
        # One thread finds the matrix by sweeping `rank` columns, so there must be many more.
        problem = _tile_problem(sizes, terms, sweeps, rank)
        maps = scratch(sizes.snapshots, rank * rank)
        linear = tile_solvers.LinearSweeps(problem=problem, identity=np.eye(rank), maps=maps)
        finish = FINISH.bind(tile_solvers.prepare_linear_sweeps, linear)
        return problem, finish, SOLVE.bind(tile_solvers.sweep_linearly, linear)
    problem = _tile_problem(sizes, terms, sweeps, _GROUP if descent.grouped_sweeps else rank)
    finish = FINISH.bind(tile_solvers.prepare_sweeps, problem)
    return problem, finish, SOLVE.bind(tile_solvers.sweep, problem)


def _tile_problem(sizes: TileSizes, terms: FactorTerms, passes: int, group: int) -> TileProblem:
    axis = sizes.axis
    rank = sizes.rank
    count = sizes.snapshots
    n, p = sizes.data.shape
    ridge_weight, norm_weight = terms.joint_weights(axis)
    return TileProblem(
        prox=terms.applied[axis].bind((n, rank) if axis == 0 else (rank, p)),
        is_left=axis == 0,
        passes=passes,
        group=group,
        ridge_weight=ridge_weight,
        norm_weight=norm_weight,
        grams=np.empty((count, rank, rank)),
        norms=np.empty((count, rank if ridge_weight else 0)),
        couplings=np.empty((count, rank, rank)),
        curvatures=np.empty((count, rank)),
        read_tiles=sizes.tile_scratch(),
        scratch=sizes.tile_scratch(),
        group_sums=scratch(sizes.slots, group * sizes.widest if group < rank else 0),
    )


def _snapshots(
    sizes: TileSizes,
    factor: Factor,
    problem: TileProblem,
    pack: Closure,
    finish: Closure,
    pool: Pool,
) -> Snapshots:
    rank, count, chunks = sizes.rank, sizes.snapshots, sizes.chunks
    return Snapshots(
        pool=pool.state,
        factor=factor,
        copies=np.empty((count - 1, rank, sizes.other_length)),
        state=np.zeros((count, STRIDE), np.int64),
        lock=np.zeros(STRIDE, np.int64),
        held=np.zeros((sizes.slots, STRIDE), np.int64),
        chunks=chunks,
        pack=pack,
        finish=finish,
        grams=problem.grams,
        norms=problem.norms,
        gram_parts=scratch(count * (chunks.size - 1), rank * rank),
        norm_parts=scratch(count * (chunks.size - 1), rank),
    )
