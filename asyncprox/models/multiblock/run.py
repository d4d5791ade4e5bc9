"""Block descent at work on a stacked model. A round is the epochs between two checks."""

import math
from dataclasses import replace

import numpy as np

from asyncprox.acceleration.safeguard import Backoff, Safeguard
from asyncprox.engine.order import BlockOrder
from asyncprox.engine.protocol import Context, Measurement, Run, Updates
from asyncprox.engine.result import Status
from asyncprox.kernels.frames import Array
from asyncprox.models.descent import Descent
from asyncprox.models.intervals import EPOCHS_PER_CHECK
from asyncprox.models.multiblock.optimality import CheckedPoint, Stopping
from asyncprox.models.multiblock.released_polish import ReleasedStopping
from asyncprox.models.multiblock.stacked import StackedModel
from asyncprox.models.step_rules import SAFE_COUPLING

BLOCKS_PER_DELAY = 4  # with fewer, reads are too stale for momentum
_SHRUNK = 1e-12  # of the start's objective or size: below it, an iterate is on its way to zero


class StackedRun(Run):
    """The state between rounds. Overflow is reported as divergence, not by NumPy's warnings.

    Momentum and stale reads can raise the objective. Such a round is undone, the next has
    neither, and stale updates take shorter steps from then on.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, model: StackedModel, start: Array, descent: Descent, context: Context
    ) -> None:
        if descent.batch_size is not None:
            raise ValueError("batch_size needs a sum over samples, which this problem hides")
        self._model = model
        self._descent = descent
        self._context = context
        model.load(start)
        self._blocks = model.sizes.size
        self._stepping = descent.stepping(self._blocks, np.ones(1), context.seed)
        self._updates = Updates(
            model.stages(descent, self._stepping),
            BlockOrder(descent.order, self._blocks, context.seed),
            model.colours,
            model.reveal,
            droppable=context.executor.slots * (model.reentrant and descent.repeatable),
        )
        first = CheckedPoint(model, start)
        if math.isnan(first.residual):
            raise ValueError("the value or a gradient is not finite at the start")
        self._least_size = _SHRUNK * min(first.size, abs(first.objective))
        self._first_size = first.size
        self._safeguard = Safeguard(first, first.objective)
        # A failure costs a round, so the coupling rises fast and decays over a dozen of them.
        least = 1 / self._blocks
        self._coupling = Backoff(least, growth=2, decay=0.95, least=least, most=SAFE_COUPLING)
        self._epochs = 0
        self._delay = float(context.executor.nominal_delay)  # the mean of the last round
        self._may_increase_objective = False
        stopping = Stopping if context.executor.revision.newton_search else ReleasedStopping
        self._stopping = stopping(model, first, context) if model.may_be_convex else None

    @property
    def _accepted(self) -> CheckedPoint:
        return self._safeguard.kept

    def interval(self) -> int:
        # A pause ends all delay, so it must be rare enough for the delays to run their course.
        return max(EPOCHS_PER_CHECK, 4 * self._context.executor.nominal_delay // self._blocks)

    @np.errstate(all="ignore")
    def advance(self, epochs: int) -> float:
        descent = self._descent
        executor = self._context.executor
        safe_step = self._safeguard.failures > 0
        adaptive = descent.step_rule == "adaptive"
        locked = epochs if safe_step and adaptive else descent.warmup - self._epochs
        locked = min(max(locked, 0), epochs)
        fresh = BLOCKS_PER_DELAY * self._delay <= self._blocks
        momentum = descent.momentum and fresh and not (safe_step or descent.noise)
        self._model.state.momentum = momentum
        self._stepping.by_delay = descent.steps(
            self._blocks,
            max(executor.nominal_delay, executor.delays.max),
            lambda delays: 1 / (1 + (1.0 if descent.noise else self._coupling.value) * delays),
        )
        done = executor.run(self._updates, locked, locked=True).count if locked else 0
        self._may_increase_objective = momentum
        if locked < epochs:
            delays = executor.run(self._updates, epochs - locked)
            self._delay = delays.mean
            done += delays.count
            self._may_increase_objective |= adaptive and delays.max > 0 and not descent.noise
        self._epochs += epochs
        return done / self._blocks

    @np.errstate(all="ignore")
    def measure(self) -> Measurement:
        safeguard = self._safeguard
        now = self._inspect(self._model.iterate())
        merit = math.nan if math.isnan(now.residual) else now.objective
        if safeguard.accepts(now, merit, may_increase=self._may_increase_objective):
            self._coupling.relax()
            self._polish()
        else:
            self._coupling.tighten()
            self._load()
        verdict: Status | None = "diverged" if safeguard.has_diverged(self._first_size) else None
        return replace(self.certify(), verdict=verdict)

    def _inspect(self, point: Array) -> CheckedPoint:
        return CheckedPoint(self._model, point, self._least_size)

    def _load(self) -> None:
        self._model.load(self._accepted.point)
        self._context.executor.discard_reads()

    def _polish(self) -> None:
        """Go on from Newton's point, if the steps are slow or have stalled far from it."""
        if not (self._stopping and self._descent.polish) or self._descent.noise:
            return
        if (point := self._stopping.improved(self._accepted, self._epochs)) is not None:
            polished = self._inspect(point)
            self._safeguard.restart(polished, polished.objective)
            self._load()

    @np.errstate(all="ignore")
    def certify(self) -> Measurement:
        now = self._accepted
        residual = self._stopping.residual(now, self._epochs) if self._stopping else now.residual
        return Measurement(now.objective, residual)

    @np.errstate(all="ignore")
    def solution(self) -> tuple[list[Array], None]:
        return self._model.solution(self._accepted.point), None

    def advice(self, status: Status) -> str:
        return self._model.advice
