"""The iterate of a constrained method, and the block updates that act on it."""

import functools
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import scipy.sparse

from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Context
from asyncprox.kernels.frames import Array
from asyncprox.kernels.linalg.block_norms import MOST_STEPS, Lanczos, bound_eigenvalue
from asyncprox.kernels.methods.pdmm import update_piece
from asyncprox.kernels.models.constrained.lagrangian import Lagrangian
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.memory import scratch
from asyncprox.models.constrained import factors
from asyncprox.models.constrained.objective import StackedObjective
from asyncprox.models.constrained.plan import Plan, Planner
from asyncprox.models.constrained.pooled import PooledProx
from asyncprox.models.constrained.scaling import Scaling
from asyncprox.models.constrained.start import load_start
from asyncprox.problems.constrained import Block, Constrained
from asyncprox.prox import SquaredL2, Zero
from asyncprox.smooth import LeastSquares, Quadratic

#: Takes a bound to where a strict inequality holds. It lengthens a run by as little.
STRICT = 1.01


class State:
    """An augmented Lagrangian with penalty ρ·Σ weightsᵢ·rᵢ²/2, ready for block updates.

    Block j minimises it plus a proximal term that makes the Hessian
    inflationⱼ·ρ·AⱼᵀWAⱼ + proximalⱼ·I, beside that of the smooth term. Where neither a closed form
    nor a factorisation gives that, a diagonal bound on the Hessian linearises the update.

    Parameters
    ----------
    equilibrate
        Whether rows get their own penalties, and linearised columns their own steps.
    linearize
        Factorise nothing, so that kernels may change ``frame.rho`` and ``frame.curvature``.
    inflation, proximal
        A number, or one for each block.
    decoupled
        Put the diagonal `Scaling.columns` in the place of every AⱼᵀWAⱼ.
    pooled
        Whether a prox may take the whole pool, as a Python step.

    Attributes
    ----------
    frame
        What the kernels work on.
    iterate : (size + 2·rows, columns)
        x, y and r in one array.
    weights : (rows,)
    exact : (blocks,) bool
        The blocks whose penalty term is not linearised.
    """

    def __init__(
        self,
        problem: Constrained,
        context: Context,
        *,
        equilibrate: bool = True,
        linearize: bool = False,
        inflation: Any = 1.0,
        proximal: Any = 0.0,
        decoupled: bool = False,
        pooled: bool = True,
    ) -> None:
        self.problem = problem
        self.pool = context.pool
        stack = problem.stack
        self.scaling = Scaling(problem, self.pool)
        self.objective = StackedObjective(problem)
        self.iterate = np.zeros((stack.size + 2 * stack.rows, stack.columns))
        x, y, r = np.split(self.iterate, [stack.size, stack.size + stack.rows])
        load_start(problem, context, x, y)
        self.weights = self.scaling.penalties() if equilibrate else np.ones(stack.rows)
        self._columns = self.scaling.columns
        if decoupled and not equilibrate:
            self._columns = np.full(stack.size, self.scaling.diagonal(self.weights).max() or 1.0)
        self._decoupled = decoupled
        self._diagonal = stack.diagonal | decoupled
        self._inflation = _per_block("inflation", inflation, stack.blocks)
        proximal = _per_block("proximal", proximal, stack.blocks)
        ridge = np.array([_ridge(block) for block in problem.blocks])
        self._systems = {} if linearize else self._find_systems(x, ridge, proximal)
        solves = {j: system.closure for j, system in self._systems.items()}
        wide = [j for j, s in self._systems.items() if isinstance(s, factors.WideSystem)]
        terms = self.objective.bind(solves, wide, ridge)
        self.exact = self._diagonal | terms.factored
        workers = self.pool.workers
        most_rows = np.diff(stack.touched_at).max()
        self.frame = Lagrangian(
            matrix=stack.bind(),
            terms=terms,
            x=x,
            y=y,
            r=r,
            anchor=x,
            rho=1.0,
            weights=self.weights.copy(),
            tau=np.ones(stack.rows),
            nu=np.zeros(stack.rows),
            dual_step=1.0,
            gram=np.empty(stack.size),
            lipschitz=self._lipschitz(equilibrate),
            curvature=1.0,
            proximal=proximal[stack.block_of],
            gradient=np.zeros(x.shape),
            coupling_gradient=np.zeros(x.shape),
            trial=np.zeros(x.shape),
            effect=np.zeros((stack.touched.size, stack.columns)),
            window=scratch(workers, np.diff(stack.cuts).max(), stack.columns),
            local=scratch(workers, most_rows, stack.columns),
        )
        self.frame.gram = self._gram(equilibrate)
        self.pooled = self._find_pooled() if pooled else {}
        steps = {j: functools.partial(prox.update, self.frame) for j, prox in self.pooled.items()}
        task = TASK.bind(update_piece, self.frame)
        rigid = self.scaling.rigid | terms.factored
        #: ``rounds(blocks, dual)`` returns the `Plan` of some updates; see `Planner.rounds`.
        self.rounds = Planner(stack, self.frame, task, rigid, steps).rounds

    @property
    def rho(self) -> float:
        """The penalty. Setting it renews the factorisations."""
        return self.frame.rho

    @rho.setter
    def rho(self, rho: float) -> None:
        frame = self.frame
        stack = self.problem.stack
        frame.rho = rho

        def factorise(j: int) -> None:
            diagonal = frame.lipschitz[stack.span(j)] + frame.proximal[stack.span(j)]
            self._systems[j].factorise(rho * self._inflation[j], diagonal + frame.terms.ridge[j])

        self.pool.map(factorise, self._systems)

    @property
    def reweighable(self) -> bool:
        """Whether every update stays exact when the rows' weights change."""
        systems = self._systems.values()
        closed_form = self.frame.terms.factored | (self._diagonal & ~self.scaling.rigid)
        weighted = all(isinstance(system, factors.WeightedSystem) for system in systems)
        return bool(closed_form.all()) and weighted and not self._decoupled

    def reweigh(self, ratio: Array) -> None:
        """Multiply each row's weight. Set `rho` afterwards, to renew the factorisations."""
        frame = self.frame
        self.weights = self.weights * ratio
        frame.weights = frame.weights * ratio
        frame.gram = self._gram(equilibrate=True)
        for system in self._systems.values():
            cast(factors.WeightedSystem, system).weigh(self.weights)

    def _find_systems(self, x: Array, ridge: Array, proximal: Array) -> dict[int, factors.System]:
        """Choose the blocks to factorise: those with no prox and no closed form."""
        stack = self.problem.stack
        systems = {}
        for j, block in enumerate(self.problem.blocks):
            term = block.smooth
            if not is_free(block):
                continue
            if self._diagonal[j] and not _has_matrix(term):
                continue
            matrix = stack.matrix(j)
            weights = self.weights
            system = None
            if self._decoupled:
                weights = self._columns[stack.span(j)]
                matrix = scipy.sparse.eye_array(len(weights), format="csr")
            if self._diagonal[j] and _is_wide(term) and not (ridge[j] or proximal[j]):
                diagonal = (matrix * matrix).T @ weights
                # A linearised update would be slower by the term's condition number.
                core = diagonal.all() and factors.system(
                    None, term.A.T, 1 / diagonal, self.pool, factors.LONGEST_BUDGET
                )
                system = core and factors.WideSystem(term, core, diagonal, x[stack.span(j)])
            if not system and (hessian := _hessian(term, self.pool)) is not NotImplemented:
                system = factors.system(hessian, matrix, weights, self.pool)
            if system:
                systems[j] = system
        return systems

    def _lipschitz(self, equilibrate: bool) -> Array:
        """Bound the curvature of the smooth terms that no factorisation holds."""
        stack = self.problem.stack
        bounds = np.zeros(self.problem.stack.size)
        held = [stack.span(j) for j in self._systems if _has_matrix(self.problem.blocks[j].smooth)]
        for term, span, _ in self.objective.smooths:
            if span not in held:
                bounds[span] += (
                    self.scaling.lipschitz(term, span) if equilibrate else term.lipschitz
                )
        return bounds

    def _gram(self, equilibrate: bool) -> Array:
        """Return a diagonal bound on each AⱼᵀWAⱼ."""
        stack = self.problem.stack
        scaling = self.scaling
        frame = self.frame
        if self._decoupled:
            return self._columns
        diagonal = scaling.diagonal(self.weights)
        own_steps = stack.diagonal | (equilibrate & scaling.uneven(diagonal))
        diagonal = scaling.tied(diagonal, whole=~own_steps)
        bound = np.ones(stack.blocks)
        if not self.exact.all():
            vectors = np.zeros((3, stack.size, 1))
            vectors[0, :, 0] = np.random.default_rng(0).normal(size=stack.size) / np.sqrt(diagonal)
            lanczos = Lanczos(
                matrix=frame.matrix,
                weights=self.weights,
                diagonal=diagonal,
                vectors=vectors,
                image=scratch(self.pool.workers, stack.rows, 1),
                local=scratch(self.pool.workers, frame.local.shape[1], 1),
                tridiagonal=np.empty((stack.blocks, MOST_STEPS, 2)),
                bound=bound,
            )
            phase = TASK.bind(bound_eigenvalue, lanczos), np.flatnonzero(~self.exact)
            Plan(phase).run(self.pool, interruptible=False)
        return (
            diagonal
            * np.where(bound > 0, bound, 1.0)[stack.block_of]
            * self._inflation[stack.block_of]
        )

    def _find_pooled(self) -> Mapping[int, PooledProx]:
        problem = self.problem
        found = {}
        for j, block in enumerate(problem.blocks):
            offer = getattr(block.prox, "pooled", None)
            if offer and (prox := offer(problem.shape_of(block), self.pool)):
                found[j] = PooledProx(prox, problem.stack.span(j), self.frame, self.pool)
        return found


def is_free(block: Block) -> bool:
    """Return whether a block's prox is at most quadratic, so that a linear system updates it."""
    return isinstance(block.prox, Zero) or _ridge(block) > 0


def _per_block(name: str, value: Any, blocks: int) -> Array:
    values = np.array(value, dtype=np.float64, ndmin=1)
    if values.size not in (1, blocks):
        raise ValueError(f"{name} has {values.size} entries for {blocks} blocks")
    return np.broadcast_to(values, blocks)


def _ridge(block: Block) -> float:
    plain = isinstance(block.prox, SquaredL2) and isinstance(block.prox.weight, float)
    return block.prox.weight if plain else 0.0


def _has_matrix(term: Any) -> bool:
    """Return whether a smooth term's Hessian is a constant other than a multiple of I."""
    if isinstance(term, Quadratic):
        return not isinstance(term.P, float)
    squares = isinstance(term, LeastSquares) and term.quadratic and not term.matrix_free
    return squares and not isinstance(term.A, float) and term.weight > 0


def _is_wide(term: Any) -> bool:
    return isinstance(term, LeastSquares) and term.A.shape[0] < term.A.shape[1]


def _hessian(term: Any, pool: Pool) -> Any:
    """Return a smooth term's matrix, None if it has none, or NotImplemented if it is too large."""
    if not _has_matrix(term):
        return None
    if isinstance(term, Quadratic):
        return term.P.astype(np.float64, copy=False)
    entries = float(term.A.shape[1]) ** 2
    if scipy.sparse.issparse(term.A):
        entries = min(entries, np.sum(np.diff(term.A.tocsr().indptr) ** 2.0))
    if entries > factors.DENSE_LIMIT**2:
        return NotImplemented
    return factors.gram(term.A, np.full(term.A.shape[0], term.weight), pool)
