"""SAPALM and PALM at work on a composite problem.

A round is the epochs between two checks. It runs on a working set, from the last accepted point
or from one that momentum has pushed beyond it.
"""

import numpy as np

from asyncprox.engine.order import BlockOrder
from asyncprox.engine.protocol import Context, Measurement, Run, Updates
from asyncprox.engine.result import Status
from asyncprox.kernels.composite_updates import Effort
from asyncprox.kernels.frames import Array
from asyncprox.methods.block_descent import Descent
from asyncprox.methods.composite.objective import Assessment, Objective
from asyncprox.methods.composite.start import starting_point
from asyncprox.methods.composite.subproblem import Subproblem
from asyncprox.methods.composite.watchdog import Watchdog
from asyncprox.methods.composite.working_set import choose_pieces
from asyncprox.problems.composite import Composite
from asyncprox.smooth.losses import LinearLoss

_BLOCKS_PER_WORKER = 2
_UPDATE_WORK = 2e8  # the most for one update, so that Ctrl-C and the time limit stay prompt
_MOST_SWEEPS, _COUPLED_SWEEPS = 300, 4
_PROGRESS = 0.1  # of the last full residual: reaching it on the working set earns a full check
_PATIENCE = 20  # and so do this many rounds
_OPTIMAL = 1e-12


def start_composite(problem: Composite, descent: Descent, context: Context) -> Run:
    """Set up a run."""
    if descent.batch_size is not None and not isinstance(problem.smooth, LinearLoss):
        raise ValueError(
            f"batch_size needs a sum over samples, which {type(problem.smooth).__name__} is not; "
            "use LeastSquares or Logistic, or SAPALM() with whole gradients"
        )
    with np.errstate(all="ignore"):
        return CompositeRun(problem, descent, context)


class CompositeRun(Run):
    """The state between rounds."""

    def __init__(self, problem: Composite, descent: Descent, context: Context) -> None:
        self._problem, self._descent, self._context = problem, descent, context
        start = starting_point(problem, context.x0)
        by_sample = descent.batch_size is not None
        self._objective = whole = Objective(problem, start, context.pool, by_sample=by_sample)
        self._shape, self._x = start.shape, start.reshape(len(start), -1)
        self._behind = np.zeros_like(self._x)  # the point accepted before x
        self._plain = descent.sweeps == 0 or whole.opaque
        self._selective = descent.working_set and not whole.opaque
        self._selective &= whole.penalty.convex or not self._plain
        self._usual_delay: float = context.executor.nominal_delay
        self._blocks = problem.block_count
        if problem.blocks is None and self._usual_delay > 0 and not whole.opaque:
            self._blocks = min(len(whole.layout), _BLOCKS_PER_WORKER * int(self._usual_delay + 1))
        self._order = BlockOrder(descent.order, self._blocks, context.seed)
        self._rng = np.random.default_rng([context.seed, 2])
        coupling = context.tuning.get("coupling", 1.0 / self._blocks)
        self._watchdog = Watchdog(coupling, whole.opening.value, whole.magnitude)
        self._stepping = descent.stepping(self._blocks, np.ones(1), context.seed)
        self._effort = Effort(
            sweeps=not self._plain, momentum=False, enough=0.0, reduction=0.0, flattest=1.0
        )
        self._fraction, self._epochs, self._bold, self._pushed = 1.0, 0, False, False
        self._pieces = np.empty(0, np.int64)
        self._review(whole.opening)
        # Rounding must not move a start that is the answer, such as 0 at the largest penalty.
        self._settled = self._selective and self._residual < min(context.tol, _OPTIMAL)

    def interval(self) -> int:
        if self._plain and not self._descent.momentum:
            return 10
        return 1 if self._blocks == 1 and not self._plain and not self._usual_delay else 2

    def advance(self, epochs: int) -> float:
        if self._settled:
            return epochs
        self._plan()
        self._subproblem.load(self._origin)
        self._known = None
        if self._descent.synchronous:
            program = self._subproblem.epoch(self._epochs * self._blocks)
            done = self._context.pool.run(program, epochs, interruptible=True) / program.task.size
        else:
            done = self._run_updates(epochs)
        self._epochs += epochs
        return done

    def _run_updates(self, epochs: int) -> float:
        subproblem, locked = self._subproblem, self._watchdog.careful and self._adaptive
        if self._problem.blocks is None and self._blocks > 1 and not self._plain:
            self._rng.shuffle(subproblem.shared.visit)  # no two pieces stay in rival blocks
        delays = self._context.executor.run(self._updates, epochs, locked=locked)
        if not locked:
            self._usual_delay = delays.mean
        self._bold |= self._adaptive and delays.max > 0
        return delays.count / self._blocks

    @property
    def _adaptive(self) -> bool:
        return self._descent.step_rule == "adaptive"

    @property
    def _noisy(self) -> bool:
        descent, samples = self._descent, self._subproblem.model.lines.shape[1]
        batch = (descent.batch_size or samples) * (1.0 + self._epochs) ** descent.noise_decay
        return descent.noise > 0 or batch < samples

    def _plan(self) -> None:
        """Set the next round's steps, effort and origin."""
        descent, watchdog, effort = self._descent, self._watchdog, self._effort
        executor, subproblem, noisy = self._context.executor, self._subproblem, self._noisy
        careful, logistic = watchdog.careful or noisy, subproblem.shared.logistic
        # Writes during the sweeps come too late to be measured, so expect the usual number.
        expected = 0.0 if self._plain or watchdog.careful else self._usual_delay
        longest = max(executor.nominal_delay, executor.delays.max)
        self._stepping.by_delay = by_delay = descent.steps(
            self._blocks,
            longest,
            lambda d: 1.0 / (1.0 + d) if noisy else watchdog.factors(np.maximum(d, expected)),
        )
        self._fraction = min(by_delay[: longest + 1].min(), 1.0) or self._fraction
        alone = self._blocks == 1 and not executor.nominal_delay
        if not self._plain:
            most = 1 if noisy else _MOST_SWEEPS if alone else _COUPLED_SWEEPS
            affordable = max(1, int(_UPDATE_WORK * self._blocks / (2.0 * subproblem.work)))
            effort.sweeps = descent.sweeps or min(most, affordable)
            effort.enough = 0.0 if descent.sweeps else 0.5 * self._goal * self._scale
            effort.reduction = 0.03 if logistic and not descent.sweeps else 0.0
            effort.momentum = descent.momentum and not careful
            effort.flattest = 1.0 if careful else watchdog.flattest
        self._bold = effort.momentum or (effort.flattest < 1.0 and logistic)
        self._origin = x = self._x[subproblem.rows]
        thorough = alone and effort.sweeps >= 20
        self._pushed = descent.momentum and not (careful or thorough) and watchdog.inertia > 0
        if self._pushed:
            ahead = np.where(
                x == 0, 0.0, x + watchdog.inertia * (x - self._behind[subproblem.rows])
            )
            self._origin = self._gauge.project(ahead).copy()
            executor.discard_reads()

    def measure(self) -> Measurement:
        with np.errstate(all="ignore"):
            state = self.certify() if self._settled else self._judge_round()
        return Measurement(
            state.objective, state.residual, extras={"working_set": self._pieces.size}
        )

    def _judge_round(self) -> Measurement:
        subproblem, whole = self._subproblem, self._objective
        before, after = self._x[subproblem.rows], subproblem.shared.x
        self._x[subproblem.rows] = after
        value, gradient = subproblem.evaluate()
        value += whole.penalty.value(self._x)
        bold = self._bold and not self._noisy
        if not self._watchdog.accepts(value, bold=bold, pushed=self._pushed):
            self._x[subproblem.rows] = before
            self._context.executor.discard_reads()
            return self._latest
        if self._pushed and np.vdot(after - self._origin, self._weights * (after - before)) < 0:
            self._watchdog.streak = 1
        self._behind[subproblem.rows] = before
        steps = whole.trial_steps(self._pieces, self._fraction)
        reading = self._gauge.read(after, gradient, steps)
        self._latest, self._scale = Measurement(value, reading.residual), reading.scale
        self._patience -= 1
        if self._selective and (reading.residual < self._goal or self._patience <= 0):
            self._review(whole.assess(self._x, self._fraction))
        return self._latest

    def _review(self, assessment: Assessment) -> None:
        """Take in a full check: renew the working set, and set the residual to aim for on it."""
        whole, reading, tol = self._objective, assessment.reading, self._context.tol
        self._residual, self._scale, self._patience = reading.residual, reading.scale, _PATIENCE
        self._latest = Measurement(assessment.value, reading.residual)
        self._known: Measurement | None = self._latest
        pieces, groups = self._pieces, whole.layout.groups
        if not pieces.size or reading.residual >= tol:
            if self._selective:
                nonzero = groups.norms(self._x) != 0
                pieces = choose_pieces(
                    pieces, nonzero, reading.violations, groups.size, self._blocks
                )
            else:
                pieces = np.arange(len(groups))
        complete = pieces is self._pieces or pieces.size == len(groups)
        self._goal = max(tol, 0.0 if complete else _PROGRESS * reading.residual)
        if pieces is not self._pieces:
            self._restrict(pieces)

    def _restrict(self, pieces: Array) -> None:
        whole, context = self._objective, self._context
        layout, edges = whole.layout.take(pieces), np.arange(self._blocks + 1)
        if self._problem.blocks is None:
            cuts = edges * pieces.size // self._blocks
        else:
            cuts = np.searchsorted(layout.block, edges)
        model = whole.smooth.restrict(layout.groups.members, context.executor.slots)
        settings = (self._stepping, self._effort)
        self._subproblem = subproblem = Subproblem(
            layout, model, cuts, self._x.shape[1], settings, context
        )
        subproblem.shared.curvature[...] = whole.refine(
            pieces, subproblem, cuts if self._plain else None
        )
        self._weights = np.repeat(subproblem.shared.curvature, layout.groups.sizes)[:, None]
        self._pieces, self._gauge = pieces, whole.gauge(layout)
        if not self._descent.synchronous:
            room = np.zeros(self._blocks, np.int64)
            self._updates = Updates(subproblem.stages, self._order, room, subproblem.reveal())
            context.executor.discard_reads()

    def certify(self) -> Measurement:
        if self._known is None:
            with np.errstate(all="ignore"):
                assessment = self._objective.assess(self._x, self._fraction)
            return Measurement(assessment.value, assessment.reading.residual)
        return self._known

    def solution(self) -> tuple[list[Array], None]:
        with np.errstate(over="ignore"):
            x = self._x.reshape(self._shape).astype(self._objective.smooth.dtype)
        return [x[rows] for rows in self._problem.partition(len(x)).lists()], None

    def tuning(self) -> dict[str, float]:
        return {"coupling": self._watchdog.coupling} if self._usual_delay else {}

    def advice(self, status: Status) -> str:
        if status == "diverged" and self._objective.opaque:
            return "Check that lipschitz bounds how fast the gradient changes."
        return ""
