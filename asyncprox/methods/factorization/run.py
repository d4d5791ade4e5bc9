"""Sets up block descent on a `Factorization`."""

import dataclasses

import numpy as np

from asyncprox.engine.protocol import Context, Measurement, Run
from asyncprox.engine.schedules import Threads
from asyncprox.kernels.frames import Array
from asyncprox.memory import require_memory
from asyncprox.methods.block_descent import Descent
from asyncprox.methods.factorization.compression import Compression
from asyncprox.methods.factorization.data import Data
from asyncprox.methods.factorization.iteration import Iteration, as_solution, certified
from asyncprox.methods.factorization.pulls import Multiplier
from asyncprox.methods.factorization.start import given_start, pca_start, singular_start
from asyncprox.methods.factorization.terms import Terms, warn_if_unbounded
from asyncprox.methods.factorization.workspace import Staffing, Workspace
from asyncprox.problems.factorization import Factorization


def start_factorization(problem: Factorization, descent: Descent, context: Context) -> Run:
    """Check the request, choose the data to iterate on and the start, and return the run."""
    pool, rank, seed = context.pool, problem.rank, context.seed
    staffing = _staffing(context)
    _check_memory(problem, staffing)
    start = None if context.x0 is None else given_start(context.x0, problem.A.shape, rank)
    warn_if_unbounded(problem.left, problem.right)
    terms = Terms.of(problem.left, problem.right, reformulate=descent.sweeps != 0)
    data = working = Data.of(problem, pool)

    exact_gradients = not (descent.noise or descent.batch_size)
    if terms.is_pca and exact_gradients and Compression.pays(data, rank):
        if "compression" not in problem._derived:
            problem._derived["compression"] = Compression.of(data, pool)
        compression = problem._derived["compression"]
        working = compression.data
        if start is not None:
            start[0] = compression.shrink(start[0], data, pool)
    if start is None and terms.is_pca:
        start = pca_start(working, rank, terms, descent, pool, seed)
        descent = dataclasses.replace(descent, warmup=0)  # that start was synchronous already
    elif start is None:
        start = singular_start(working, rank, terms, pool, seed)

    space = Workspace(working, rank, terms, descent, staffing, seed)
    space.load(start)
    if descent.sweeps != 0:
        space.rescale()
    executor = None if descent.synchronous else context.executor
    if working is data:
        return Iteration(space, descent, context.tol, executor, seed)
    whole = Workspace(data, rank, terms, descent, Staffing(pool, pool.workers), seed)
    return CompressedIteration(whole, space, descent, context.tol, executor, seed)


class CompressedIteration(Iteration):
    """Iterates on compressed data, but answers for the user's own."""

    def __init__(self, whole: Workspace, *arguments) -> None:  # type: ignore[no-untyped-def]
        super().__init__(*arguments)
        self._whole = whole
        self._scores = Multiplier(whole.data, 0, whole.rank, whole.pool)
        self._lifted = False

    def advance(self, epochs: int) -> float:
        self._lifted = False
        return super().advance(epochs)

    def _lift(self) -> Workspace:
        """Find the best scores on the user's data for the present loadings."""
        whole, right, terms = self._whole, self.space.factors[1], self.space.terms
        if not self._lifted:
            ridge = terms.alpha / terms.radius**2 * np.abs(right).sum(axis=1)
            curvature = right @ right.T + np.diag(ridge)
            unit = np.sqrt(np.diagonal(curvature))
            unit = np.divide(1, unit, np.zeros_like(unit), where=unit > 0)[:, None]
            inverse = unit * np.linalg.pinv(unit * curvature * unit.T, hermitian=True) * unit.T
            whole.load((self._scores(inverse @ right), right))
            whole.rescale()
            self._lifted = True
        return whole

    def certify(self) -> Measurement:
        return certified(self._lift())

    def solution(self) -> tuple[list[Array], None]:
        return as_solution(self._lift().factors, self._whole.data.dtype), None


def _staffing(context: Context) -> Staffing:
    pool, executor = context.pool, context.executor
    if isinstance(executor, Threads):
        return Staffing(pool, pool.workers)
    return Staffing(pool, executor.nominal_delay + 1, simulated_slots=executor.slots)


def _check_memory(problem: Factorization, staffing: Staffing) -> None:
    (n, p), rank = problem.A.shape, problem.rank
    slots = staffing.pool.workers + staffing.simulated_slots
    entries = (n + p) * rank * (8 + 2 * slots) + 4 * slots * rank**2
    require_memory(
        8 * entries,
        f"A factorisation of {n}×{p} data with rank {rank} on {slots} workers",
        "Lower the rank (n_components) or the number of workers.",
    )
