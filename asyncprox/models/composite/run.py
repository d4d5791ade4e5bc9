"""SAPALM and PALM at work on a composite problem.

A round is the epochs between two checks. It runs on a working set, from the last accepted point
or from one that momentum has carried beyond it.
"""

from dataclasses import replace
from functools import partial
from itertools import filterfalse

import numpy as np

from asyncprox.acceleration.momentum import extrapolated, momentum_weight
from asyncprox.acceleration.safeguard import Safeguard
from asyncprox.engine.order import BlockOrder
from asyncprox.engine.protocol import Context, Measurement, Run, Updates
from asyncprox.engine.result import Status
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import RANK_ROUNDING
from asyncprox.models.composite.active_part import ActivePart
from asyncprox.models.composite.continuation import Continuation, stages
from asyncprox.models.composite.dense_objective import DenseObjective
from asyncprox.models.composite.gram_run import GramRun
from asyncprox.models.composite.local_lipschitz import LocalLipschitz
from asyncprox.models.composite.lock_free import LockFreeSweeps, shares_sweeps
from asyncprox.models.composite.objective import Objective, Point
from asyncprox.models.composite.polish import Polish
from asyncprox.models.composite.row_space import row_space_start
from asyncprox.models.composite.start import starting_point
from asyncprox.models.composite.step_control import StepControl
from asyncprox.models.composite.stopping import Stopping
from asyncprox.models.dense import DenseMatrix
from asyncprox.models.descent import Descent
from asyncprox.problems.composite import Composite
from asyncprox.smooth.losses import LinearLoss

_BLOCKS_PER_WORKER = 2  # so that a worker nearly always finds one free
_PATIENCE = 20  # rounds after which a working set is reviewed, solved or not
_SWEEP_SHARE = 0.25  # of the goal: a sweep's own moves understate the residual after it
_QUICK_ROUNDS = 12  # most solves take fewer, and polishing would only delay them
_STATE_EPOCHS = 100  # after which a controlled run forms its state anew, to clear its rounding
_USUAL_SWEEPS = 10  # of a round that ends before its limit


@np.errstate(all="ignore")
def start_composite(problem: Composite, descent: Descent, context: Context) -> Run:
    """Set up a run."""
    if (dense := _dense_objective(problem, descent, context)) is None:
        return _start_general(problem, descent, context)

    def go_on_from(x: Array) -> Run:
        return _start_general(problem, descent, replace(context, x0=x))

    x = starting_point(problem, context.x0)
    return GramRun(dense, x if x.any() else row_space_start(dense), context, go_on_from)


def _dense_objective(
    problem: Composite, descent: Descent, context: Context
) -> DenseObjective | None:
    """Set up for a `GramRun`, if the problem suits one and no addition is switched off."""
    loss, prox = problem.smooth, problem.prox
    additions = descent.reformulate and descent.polish and descent.working_set and descent.momentum
    if not (descent.synchronous and additions and descent.sweeps is None and descent.step == 1):
        return None
    if not (isinstance(loss, LinearLoss) and loss.target.ndim == 1 and problem.blocks is None):
        return None
    if isinstance(prox, tuple) or not prox.convex or not (A := DenseMatrix.of(loss, context.pool)):
        return None
    if (parts := prox.separate(A.shape[1])) is None:
        return None
    dense = DenseObjective(loss, A, prox, parts)
    return None if stages(dense) else dense


def _start_general(problem: Composite, descent: Descent, context: Context) -> Run:
    has_rows = isinstance(problem.smooth, LinearLoss) and not problem.smooth.matrix_free
    if descent.batch_size is not None and not has_rows:
        raise ValueError(
            f"batch_size needs a sum over samples, which {type(problem.smooth).__name__} is not; "
            "use LeastSquares or Logistic on a matrix, or SAPALM() with whole gradients"
        )
    whole = _objective(problem, descent, context)
    if not (descent.continuation and stages(whole)):
        return CompositeRun(problem, whole, descent, context)

    def start_stage(stage: Composite, own: Context) -> Run:
        return CompositeRun(stage, _objective(stage, descent, own), descent, own)

    return Continuation(problem, whole, context, start_stage)


def _objective(problem: Composite, descent: Descent, context: Context) -> Objective:
    start = starting_point(problem, context.x0)
    return Objective(problem, start, context.pool, by_sample=descent.batch_size is not None)


class CompositeRun(Run):
    """The state between rounds. Overflow is reported as divergence, not by NumPy's warnings."""

    @np.errstate(all="ignore")
    def __init__(
        self, problem: Composite, whole: Objective, descent: Descent, context: Context
    ) -> None:
        self._problem = problem
        self._descent = descent
        self._context = context
        self._objective = whole
        self._safeguard = Safeguard(
            whole.start.x, whole.opening.objective, magnitude=whole.magnitude
        )
        self._extrapolated: Array | None = None  # where momentum began this round

        shared = shares_sweeps(problem, descent, context.executor)
        self._lock_free = LockFreeSweeps(context) if shared else None
        blocks = problem.block_count
        delay = context.executor.nominal_delay
        wanted = descent.fixed_blocks or (_BLOCKS_PER_WORKER * (delay + 1) if delay else 1)
        if problem.blocks is None and not (whole.opaque or shared):
            blocks = min(len(whole.layout), wanted)
        self._order = BlockOrder(descent.order, blocks, context.seed)
        # A single block's sweeps resume each other, and so keep state outside their slot.
        repeatable = descent.repeatable and whole.penalty.reentrant and blocks > 1
        self._droppable = context.executor.slots * repeatable
        self._blocks = blocks
        self._rng = np.random.default_rng([context.seed, 3])
        self._control = StepControl(
            descent, blocks, context, plain=descent.sweeps == 0 or whole.opaque
        )
        # A plain step's length depends on the working set, and a nonconvex fixed point on that.
        steady = whole.penalty.convex or not self._control.plain
        self._selective = descent.working_set and steady and not whole.opaque
        self._active = ActivePart(whole, self._control, context, even=problem.blocks is None)
        if self._selective:
            self._active.review(whole.opening, context.tol)
        else:
            self._active.restrict(np.arange(len(whole.layout)))
        self._latest = whole.opening
        self._epochs = self._rounds = 0
        self._patience = _PATIENCE
        self._point: Point | None = whole.start  # x, if the latest measurement is of it in full
        self._stopping = Stopping(whole, context.tol)
        self._fall = 0.0  # of the objective, in the last accepted round
        # A step rule of the user's own is under study, and these two would hide its effect.
        helped = whole.penalty.convex and (descent.synchronous or self._control.adaptive)
        self._polish = (
            Polish(whole, context, convex=self._stopping.convex)
            if descent.polish and helped
            else None
        )
        estimates = descent.rescale and descent.local_lipschitz and helped and whole.opaque
        self._lipschitz = LocalLipschitz(float(whole.curvature.max())) if estimates else None
        # Rounding must not move a start that is the answer, such as 0 at the largest penalty.
        self._settled = bool(self._stopping.no_minimiser) or (
            self._selective
            and self._latest.residual < min(context.tol, RANK_ROUNDING)
            and self._stopping.certified(whole.start, self._latest.residual) < context.tol
        )

    @property
    def _x(self) -> Array:
        return self._safeguard.kept

    def interval(self) -> int:
        return self._control.interval()

    @np.errstate(all="ignore")
    def advance(self, epochs: int) -> float:
        if self._settled:
            return epochs
        if self._descent.controlled and not self._control.adaptive:
            return self._advance_controlled(epochs)
        subproblem = self._active.subproblem
        control = self._control
        control.plan(
            subproblem, self._epochs, _SWEEP_SHARE * self._active.goal * self._latest.scale
        )
        if self._lipschitz:
            subproblem.shared.curvature.fill(self._lipschitz.constant.value)
            control.may_increase_objective |= self._lipschitz.is_below_bound
        x = self._x[subproblem.rows]
        self._extrapolated = None
        if control.extrapolates and (successes := self._safeguard.successes) > 1:
            previous = self._safeguard.previous[subproblem.rows]
            ahead = np.where(x == 0, 0.0, extrapolated(x, previous, momentum_weight(successes - 1)))
            x = self._extrapolated = self._active.meter.project(ahead)
            control.may_increase_objective = True
            self._context.executor.discard_reads()
        subproblem.load(x)
        self._epochs += epochs
        # Shared sweeps are always judged, so after two failures one worker must make sure.
        shared = self._lock_free if self._safeguard.failures < 2 else None
        if shared and (done := shared.run(subproblem, epochs)) is not None:
            control.may_increase_objective = True
            return done
        if not self._descent.synchronous:
            return self._run_updates(epochs)
        tasks = self._context.pool.run(subproblem.updates.epoch, epochs, interruptible=True)
        return tasks / subproblem.updates.epoch.task.size

    def _advance_controlled(self, epochs: int) -> float:
        """Run updates in which all depends on the epoch, and nothing on where the checks fall."""
        subproblem = self._active.subproblem
        by_rows = partial(self._control.samples_by_rows, subproblem)
        first, last = self._epochs, self._epochs + epochs
        if first == 0:
            subproblem.shared.x[...] = self._x[subproblem.rows]
        while (epoch := self._epochs) < last:
            self._control.plan(subproblem, epoch, 0.0)
            stop = min(last, epoch - epoch % _STATE_EPOCHS + _STATE_EPOCHS)
            if by_rows(epoch):
                stop = next(filterfalse(by_rows, range(epoch, stop)), stop)
            if epoch % _STATE_EPOCHS == 0 or by_rows(epoch - 1):  # such updates keep no state
                subproblem.load(subproblem.shared.x)
            self._epochs = stop
            if (done := self._run_updates(stop - epoch)) < stop - epoch:
                return epoch - first + done
            if stop < last and self._context.pool.overdue():
                return stop - first
        return epochs

    def _run_updates(self, epochs: int) -> float:
        subproblem = self._active.subproblem
        control = self._control
        if self._problem.blocks is None and self._blocks > 1 and not control.plain:
            self._rng.shuffle(subproblem.shared.visit)  # no two pieces stay in different blocks
        colours = np.zeros(self._blocks, np.int64)
        locked = control.safe_step and control.adaptive
        reveal = subproblem.updates.reveal if self._context.executor.simulated else None
        stages = subproblem.updates.stages
        updates = Updates(stages, self._order, colours, reveal, droppable=self._droppable)
        delays = self._context.executor.run(updates, epochs, locked=locked)
        if not locked:
            control.usual_delay = delays.mean
        control.may_increase_objective |= control.adaptive and delays.max > 0 and not control.noisy
        return delays.count / self._blocks

    @np.errstate(all="ignore")
    def measure(self) -> Measurement:
        stopping = self._stopping
        if not self._settled:
            self._rounds += 1
            if self._accept_round():
                self._check_round()
            stopping.watch(self._x, self._epochs)
        verdict = "diverged" if self._safeguard.has_diverged() else stopping.verdict
        residual = stopping.reported(self._point, self._latest.residual)
        extras = {"working_set": len(self._active.subproblem.layout)}
        return Measurement(self._latest.objective, residual, verdict, extras)

    def _check_round(self) -> None:
        """Certify x if it looks optimal, polish it if the rounds are slow, and review the set."""
        stopping = self._stopping
        self._patience -= 1
        review = self._selective and (
            self._latest.residual < self._active.goal or self._patience <= 0
        )
        if review or self._latest.residual < stopping.threshold:
            self._read_in_full()
        point = self._point if self._latest.residual < stopping.threshold else None
        if point and stopping.certified(point, self._latest.residual) < self._context.tol:
            return
        self._polish_if_slow()
        if self._lipschitz and self._lipschitz.is_due(self._rounds) and not self._control.noisy:
            self._lipschitz.measure(self._read_in_full())
        if self._point and self._selective:
            if self._latest.residual >= stopping.threshold:
                self._active.review(self._latest, stopping.threshold)
            self._patience = _PATIENCE

    def _polish_if_slow(self) -> None:
        polish = self._polish
        control = self._control
        if polish is None or control.noisy:
            return
        unfinished = control.effort.single_block and control.effort.momentum_age > 0
        sweeps = control.effort.sweeps if unfinished else min(control.effort.sweeps, _USUAL_SWEEPS)
        polish.note_round(max(sweeps, 1) * control.interval() * self._active.subproblem.work)
        slow = unfinished or self._rounds > _QUICK_ROUNDS or self._stopping.refused
        if not (slow and polish.is_due() and polish.is_due(point := self._read_in_full())):
            return
        better, gap = polish.improve(point, self._fall)
        if better is not point:
            self._point = better
            control.effort.momentum_age = 0
            self._latest = self._objective.read(better, control.step_fraction)
            self._safeguard.restart(better.x, better.objective)
            self._context.executor.discard_reads()
        self._stopping.certified(better, self._latest.residual, gap)

    def _accept_round(self) -> bool:
        """Make the round's result the new x, unless the safeguard refuses it."""
        subproblem = self._active.subproblem
        control = self._control
        safeguard = self._safeguard
        ahead = self._extrapolated
        before = self._x[subproblem.rows]
        after = subproblem.shared.x
        x = self._x.copy()
        x[subproblem.rows] = after
        solved = (
            self._selective and control.effort.single_block and control.effort.momentum_age == 0
        )
        point = self._objective.at(x) if solved else None
        found = (
            self._objective.read(point, control.step_fraction) if point else self._active.read(x)
        )
        if not safeguard.accepts(x, found.objective, may_increase=control.may_increase_objective):
            control.back_off(extrapolated=ahead is not None)
            if self._lipschitz and ahead is None:
                self._lipschitz.constant.tighten()
            self._context.executor.discard_reads()
            return False
        control.relax(fell=safeguard.fell)
        if ahead is not None and subproblem.inner(after - ahead, after - before) < 0:
            safeguard.successes = 1  # the round turned against its momentum
        self._fall = self._latest.objective - found.objective
        self._latest = found
        self._point = point
        return True

    def _read_in_full(self) -> Point:
        if self._point is None:
            self._point = self._objective.at(self._x)
            self._latest = self._objective.read(self._point, self._control.step_fraction)
        return self._point

    @np.errstate(all="ignore")
    def certify(self) -> Measurement:
        point = self._point or self._objective.at(self._x)
        found = (
            self._latest
            if self._point
            else self._objective.read(point, self._control.step_fraction)
        )
        residual = self._stopping.certified(point, found.residual)
        return Measurement(found.objective, residual, self._stopping.verdict)

    @np.errstate(all="ignore")
    def solution(self) -> tuple[list[Array], None]:
        return self._objective.solution(self._x), None

    def advice(self, status: Status) -> str:
        if status == "diverged" and self._objective.opaque:
            return "Check that lipschitz bounds how fast the gradient changes."
        return self._stopping.advice(status)
