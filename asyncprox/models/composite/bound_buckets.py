"""The kernels of shared sweeps, bound to one working set."""

import numpy as np
import scipy.sparse

from asyncprox.engine.order import BlockOrder
from asyncprox.engine.program import Program
from asyncprox.engine.protocol import Context, Updates
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.composite import bucket_rounds, buckets
from asyncprox.kernels.models.composite.bucket_state import BucketState, Progress
from asyncprox.kernels.models.composite.near_duplicates import largest_moves, solve_few
from asyncprox.kernels.models.composite.partitions import Findings, Partition, cut_evenly
from asyncprox.kernels.models.composite.sweeps import Sweeps
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.schedules.updates import STAGE, Stages
from asyncprox.models.composite.bucket_sizes import Plan
from asyncprox.models.composite.subproblem import Subproblem
from asyncprox.models.composite.updates import SweepUpdates

PIECE_COST = 20  # in entries: the calls of a piece's step
#: Runs of neighbouring pieces are long enough to stream, but a bucket gets enough of them to be a
#: fair sample.
_LONGEST_RUN = 16
_RUNS = 32
#: So few pieces get so large a share of a partition's time to themselves. That spares half of the
#: sweeps on some text, and nine in ten if a fortieth of the columns have a near copy.
_FEW = 16
_FEW_SHARE = 0.05


class BoundBuckets:
    """The steps of a round, from `begin` to `settle`.

    Attributes
    ----------
    updates
        The subproblem's own, whose block solver this shares out.
    work
        That of a sweep, in entries.
    progress
        What the sweeps have found so far.
    """

    def __init__(self, subproblem: Subproblem, context: Context) -> None:
        assert isinstance(subproblem.updates, SweepUpdates)
        self._subproblem = subproblem
        self._context = context
        self.updates = subproblem.updates
        self._state = state = _bucket_state(self.updates.solver)
        bound = {name: STAGE.bind(getattr(buckets, name), state) for name in Stages.__annotations__}
        self._stages = Stages(**bound)
        self._reveal = STAGE.bind(buckets.reveal, state) if context.executor.simulated else None
        self._costs = _piece_costs(subproblem)
        self._ends = np.append(0, np.cumsum(self._costs))
        self.work = int(self._ends[-1])
        self.progress = state.progress

    def begin(self) -> None:
        """Form the model of f at x, and take up the momentum with which the last round ended."""
        bucket_rounds.begin(self._state)
        if self.progress.momentum_age:
            back = self.updates.solver.behind[0] - self._subproblem.shared.x
            bucket_rounds.resume(self._state, self._subproblem.image(back).ravel())

    def partition(self, plan: Plan, rng: np.random.Generator, *, first: bool) -> None:
        """Put the pieces at random into buckets. The ``first`` of a round also finds the steps."""
        state = self._state
        pieces = self._costs.size
        length = min(max(pieces // (_RUNS * plan.buckets), 1), _LONGEST_RUN)
        state.partition = _uncut_partition(
            plan, pieces, length, rng.permutation(-(-pieces // length))
        )
        cut_evenly(state.partition, self._ends)
        if first:
            find_steps = TASK.bind(bucket_rounds.find_steps, state)
            self._context.pool.run(Program.of((find_steps, plan.buckets)))

    def sweep(self, plan: Plan, order: BlockOrder, sweeps: int) -> int:
        """Run sweeps on the partition, and return how many updates the time limit allowed."""
        state = self._state
        # The other workers hold a sweep's last tickets when the first of the next is taken.
        self.progress.due = plan.buckets - (plan.workers - 1)
        self.progress.left = sweeps - 1
        self.progress.stale = False
        state.lost.fill(0.0)
        colours = np.zeros(plan.buckets, np.int64)
        updates = Updates(self._stages, order, colours, self._reveal, plan.workers, plan.workers)
        done = self._context.executor.run(updates, sweeps).count
        bucket_rounds.review_sweep(state)
        return done

    @property
    def lost(self) -> float:
        """The sum of the shares of their moves that those updates lost to conflicts."""
        return float(self._state.lost[0])

    def refine_largest_moves(self, spent: float) -> None:
        """Minimise over the few pieces that moved most, in a share of the entries ``spent``."""
        few = np.empty(_FEW, np.int64)
        budget = _FEW_SHARE * spent
        max_cost = budget / (_FEW * _FEW)  # so that there are sweeps enough
        if largest_moves(self._state, self._costs, max_cost, few):
            solve_few(self._state, few, int(budget / self._costs[few].sum()))

    def extrapolate(self) -> None:
        """Carry x on by its momentum, for the next partition."""
        bucket_rounds.extrapolate_sweep(self._state)

    def settle(self, ticket: int) -> None:
        """End the round with exact zeros and bounds."""
        bucket_rounds.settle(self._state, ticket)
        self._subproblem.state_follows = False


def _piece_costs(subproblem: Subproblem) -> Array:
    lines = subproblem.model.lines
    starts = subproblem.layout.groups.starts
    ends = lines.indptr[starts] if scipy.sparse.issparse(lines) else starts * lines.shape[1]
    return np.diff(ends).astype(np.int64) + PIECE_COST


def _no_findings(count: int) -> Findings:
    longest, onward, gain = np.full((3, count), np.nan)
    return Findings(longest=longest, onward=onward, gain=gain)


def _uncut_partition(plan: Plan, pieces: int, length: int, runs: Array) -> Partition:
    count = plan.buckets
    return Partition(
        damping=plan.damping,
        inflation=plan.inflation,
        pieces=pieces,
        length=length,
        runs=runs,
        cuts=np.empty(count + 1, np.int64),
        writes=np.zeros(count, np.int64),
        found=_no_findings(count),
        settled=np.zeros(count, bool),
    )


def _bucket_state(solver: Sweeps) -> BucketState:
    shared = solver.shared
    slots = len(shared.trial)
    lock, sweeps, merges_ended = np.zeros((3, 1), np.int64)
    progress = Progress(
        due=0,
        left=0,
        merges_begun=0,
        stale=False,
        momentum_age=0,
        weight=0.0,
        first_longest=0.0,
        longest=0.0,
        least_gain=0.0,
    )
    return BucketState(
        solver=solver,
        progress=progress,
        lock=lock,
        sweeps=sweeps,
        merges_ended=merges_ended,
        lost=np.zeros(1),
        partition=_uncut_partition(Plan(0, 0), 0, 1, np.arange(0)),
        steps=np.empty(shared.visit.size),
        inverse_weights=np.empty_like(solver.weights[0]),
        derivatives=np.empty(shared.state.size),
        earlier=np.empty(shared.state.size),
        found=_no_findings(slots),
        own_behind=np.empty((slots, shared.x.size)),
        visited=np.zeros(slots, np.int64),
        sweeps_seen=np.zeros(slots, np.int64),
        writes_seen=np.zeros(slots, np.int64),
        share=np.zeros(slots),
    )
