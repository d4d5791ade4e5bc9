"""Lock-free workers share the sweeps of a composite problem, in random buckets."""

import numpy as np

from asyncprox.engine.order import BlockOrder
from asyncprox.engine.protocol import Context, Executor
from asyncprox.models.composite.bound_buckets import PIECE_COST, BoundBuckets
from asyncprox.models.composite.bucket_sizes import BucketSizes, Plan
from asyncprox.models.composite.subproblem import Subproblem
from asyncprox.models.descent import Descent
from asyncprox.problems.composite import Composite
from asyncprox.smooth import matrices
from asyncprox.smooth.losses import LinearLoss

_LEAST_MATRIX = 1 << 18  # entries of A, from which a working set can fill enough buckets
_LEAST_PIECES = 256  # with fewer, buckets cannot be of equal work
#: On one partition. Fresh buckets spare sweeps, but each partition is a barrier, which costs more
#: the more workers wait at it. So it lasts two sweeps for each worker, up to this many.
_MOST_SWEEPS = 8
#: Of a round's sweeps. Large problems allow a lone update only a few, to keep Ctrl-C prompt. Shared
#: sweeps are interrupted between buckets, and a round that is cut short wastes a check.
_LEAST_LIMIT = 40


def shares_sweeps(problem: Composite, descent: Descent, executor: Executor) -> bool:
    """Tell whether a run keeps x as one block, and shares its sweeps out in buckets."""
    tuned = descent.sweeps is None and descent.step_rule == "adaptive" and descent.order != "random"
    exact = descent.noise == 0 and descent.batch_size is None
    free = not descent.synchronous and executor.allows_buckets()
    free &= executor.revision.shares_sweeps
    possible = tuned and exact and free and _has_buckets(problem)
    return executor.decide("shares_sweeps", possible, high=possible)


def _has_buckets(problem: Composite) -> bool:
    term, prox = problem.smooth, problem.prox
    if problem.blocks is not None or isinstance(prox, tuple) or not isinstance(term, LinearLoss):
        return False
    # A move can be shortened only under a convex penalty.
    if not prox.convex or matrices.entries(term.A) < _LEAST_MATRIX:
        return False
    parts = prox.separate(term.shape[0])
    return parts is not None and parts.starts.size > _LEAST_PIECES


class LockFreeSweeps:
    """Runs the rounds of one solve."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._executor = executor = context.executor
        self._rng = np.random.default_rng([context.seed, 4])
        self._orders: dict[int, BlockOrder] = {}
        self._sizes = BucketSizes(executor.workers)
        self._bound: BoundBuckets | None = None
        self._helped = True
        self._earlier = executor.revision.sharing_rules()

    def run(self, subproblem: Subproblem, epochs: int) -> float | None:
        """Update the lone block so many times, and return how many the time limit allowed.

        Return None if one worker had better do so, from where this leaves the subproblem.
        """
        if self._bound and self._bound.updates is not subproblem.updates:
            self._bound = None  # it keeps the last working set's arrays alive
        if subproblem.model.picks is not None:
            return None
        self._helped = self._executor.decide("has_help", self._has_help(subproblem))
        if not self._helped:
            return None
        for epoch in range(epochs):
            if epoch:
                subproblem.load(subproblem.shared.x)
            if not self._update(subproblem, first=epoch == 0):
                return epoch + 0.5
            if subproblem.effort.momentum_age and not self._helped:
                subproblem.load(subproblem.shared.x)
                return None
        return epochs

    def _update(self, subproblem: Subproblem, *, first: bool) -> bool:
        """Minimise the model of f at x. Return False if the time limit came first."""
        bound = self._bound = self._bound or BoundBuckets(subproblem, self._context)
        effort = subproblem.effort
        progress = bound.progress
        limit = max(effort.sweeps, _LEAST_LIMIT)
        done = 0
        bound.begin()
        while True:
            plan = self._decided_plan(subproblem)
            order = self._order(plan.buckets)
            bound.partition(plan, self._rng, first=done == 0)
            sweeps = self._sweeps(plan, limit - done, may_stop=done > 0 or not first)
            written = bound.sweep(plan, order, sweeps)
            if progress.stale:
                self._sizes.note_loss(bound.lost / written)
            helped = True
            if self._earlier:
                rows = slice(self._executor.delays.count - written, self._executor.delays.count)
                opens = first and done == 0
                helped = self._earlier.note_batch(rows, plan.workers, sweeps * bound.work, opens)
            self._helped = self._executor.decide(
                "keeps_help", helped and self._has_help(subproblem)
            )
            done += sweeps
            enough = max(effort.tolerance, effort.reduction * progress.first_longest)
            solved = not progress.longest > enough
            in_time = written == sweeps * plan.buckets > 0
            if solved or done == limit or not (self._helped and in_time):
                break
            if self._earlier is None or self._earlier.refines(done, progress.momentum_age):
                bound.refine_largest_moves(sweeps * bound.work / plan.workers)
            bound.extrapolate()
        bound.settle(order.taken)
        effort.momentum_age = 0 if solved else progress.momentum_age
        return in_time

    def _sweeps(self, plan: Plan, most: int, *, may_stop: bool) -> int:
        """Return the sweeps for a partition. They are too short for the pool to read the clock."""
        overdue = may_stop and self._context.pool.overdue()
        updates = 0 if overdue else min(2 * plan.workers, _MOST_SWEEPS, most) * plan.buckets
        updates = self._executor.decide("bucket_updates", updates, high=most * plan.buckets)
        return updates // plan.buckets

    def _has_help(self, subproblem: Subproblem) -> bool:
        return self._executor.has_help(self._plan(subproblem).workers)

    def _order(self, count: int) -> BlockOrder:
        if count not in self._orders:  # momentum on a fixed order can spiral outwards
            self._orders[count] = BlockOrder("shuffle", count, self._context.seed)
        return self._orders[count]

    def _plan(self, subproblem: Subproblem) -> Plan:
        lines = subproblem.model.lines
        pieces = len(subproblem.layout)
        sizes = lines.size + PIECE_COST * pieces, lines.shape[1], pieces
        return self._sizes.plan(*sizes, self._earlier.per_worker if self._earlier else 2)

    def _decided_plan(self, subproblem: Subproblem) -> Plan:
        plan = self._plan(subproblem)
        decide = self._executor.decide
        return Plan(
            decide("bucket_count", plan.buckets, 1, len(subproblem.layout)),
            decide("bucket_workers", plan.workers, 1, self._executor.workers),
            decide("bucket_damping", float(plan.damping), 0.5),
            decide("bucket_inflation", float(plan.inflation), 1),
        )
