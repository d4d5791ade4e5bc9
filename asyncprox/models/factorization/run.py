"""Sets up block descent on a `Factorization`."""

import functools

from asyncprox.engine.protocol import WORK_PER_WORKER, Context, Run
from asyncprox.kernels.frames import Array
from asyncprox.memory import require_memory
from asyncprox.models.descent import Descent
from asyncprox.models.factorization.data import Data
from asyncprox.models.factorization.iteration import Iteration
from asyncprox.models.factorization.revival import Revival
from asyncprox.models.factorization.scheduled import ScheduledIteration
from asyncprox.models.factorization.start import (
    given_start,
    losses_of,
    repaired_start,
    singular_pairs,
    singular_start,
)
from asyncprox.models.factorization.terms import FactorTerms, warn_if_unbounded
from asyncprox.models.factorization.tiling import TILES_PER_WORKER, most_tiles
from asyncprox.models.factorization.workspace import Workspace, factor_copies
from asyncprox.problems.factorization import Factorization

# Arrays of the factors' size that any run needs: the start's subspace and its packed form, each
# twice as wide, and then the factors, their extrapolations, their packed form and the solution.
_ARRAYS = 8
_SETUP_SHARE = 1 / 16  # a worker for the set-up alone is used a few times, so it needs more to do


class Setup:
    """How a run on any factorisation begins. A subclass may know a better way for some."""

    def __init__(self, problem: Factorization, descent: Descent) -> None:
        self.problem = problem
        self.descent = descent
        self.terms = FactorTerms((problem.left, problem.right))

    def start(self, context: Context) -> Run:
        """Check the request, and return the run."""
        problem = self.problem
        descent = self.descent
        pool = context.pool
        problem.refresh()
        executor = None if descent.synchronous else context.executor
        largest = problem.rank * max(problem.A.shape)
        require_factor_memory(problem, factor_copies(largest, descent, executor))
        start = None
        if context.x0 is not None:
            start = given_start(context.x0, problem.A.shape, problem.rank)
            if descent.repair_start and not any(factor.any() for factor in start):
                start = None  # zero is stationary, whatever the data
        warn_if_unbounded(problem.left, problem.right)
        return self.run(Data.to_factorise(problem, pool), start, context)

    def useful_workers(self) -> int:
        """Return how many workers the problem can keep busy."""
        problem = self.problem
        rows = self.rows()
        n, p = problem.A.shape
        if self.descent.synchronous:  # workers that the epochs cannot use still shorten the set-up
            limit = most_tiles(max(n, p), problem.rank)
            work = problem.work * max(rows / n, _SETUP_SHARE)
            return max(1, min(int(work // WORK_PER_WORKER), limit))
        tiles = problem.tiles or [most_tiles(length, problem.rank) for length in (rows, p)]
        limit = sum(tiles) // TILES_PER_WORKER
        return max(1, min(int(problem.work * rows / n // WORK_PER_WORKER), limit))

    def rows(self) -> int:
        """Return how many rows the data have that the run iterates on."""
        return self.problem.A.shape[0]

    def run(self, data: Data, start: list[Array] | None, context: Context) -> Run:
        """Return the run from the user's start, or from one of its own."""
        rank = self.problem.rank
        latest = context.executor.revision.uses_every_component
        repairs = latest and self.descent.repair_start
        if start is None:
            pairs = singular_pairs(data, rank, context.pool, context.seed, heeds_gaps=latest)
            losses = functools.partial(losses_of, data=data, pool=context.pool) if repairs else None
            start = singular_start(pairs, rank, self.terms, context.pool, losses)
        elif self.descent.repair_start:
            start = repaired_start(start, data, self.terms, context.pool)
        run = self.iteration(data, start, context)
        if repairs:
            run.escape = Revival(run.space)
        return run

    def iteration(self, data: Data, start: list[Array], context: Context) -> Iteration:
        """Return block descent on some data, from exactly this start but for its scales."""
        descent = self.descent
        rank = self.problem.rank
        executor = None if descent.synchronous else context.executor
        space = Workspace(data, rank, self.terms, descent, context.pool, context.seed, executor)
        space.load(start)
        if descent.rescale:
            space.rescale()
        if descent.synchronous:
            return Iteration(space, descent, context.tol)
        return ScheduledIteration(space, descent, context)


def require_factor_memory(problem: Factorization, copies: int = 0) -> None:
    """Refuse a factorisation whose arrays would not fit, with so many copies of each factor."""
    n, p = problem.A.shape
    rank = problem.rank
    require_memory(
        8 * ((n + p) * rank * (_ARRAYS + 2 * copies) + 6 * (1 + copies) * rank**2),
        f"A factorisation of {n}×{p} data with rank {rank}",
        "Lower the rank (n_components).",
    )
