"""The run of a method that updates one sample at a time."""

import math
from collections.abc import Callable

import numpy as np

from asyncprox.engine.order import Order
from asyncprox.engine.protocol import Context, Measurement, Run
from asyncprox.engine.result import Status
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models import samples as kernels
from asyncprox.kernels.rounding import EPS, FORMULA_ROUNDING
from asyncprox.models.composite.objective import Objective, Point
from asyncprox.models.composite.samples import (
    bind_prox,
    bind_samples,
    require_samples,
    sample_updates,
)
from asyncprox.models.composite.start import starting_point
from asyncprox.models.composite.stopping import Stopping
from asyncprox.models.intervals import check_interval
from asyncprox.problems.composite import Composite


class SampleRun(Run):
    """Updates of single samples, each with ``memory`` floats, on x and ``shared`` arrays like it.

    ``bind(samples, prox)`` returns the method's `Stages.propose`, given the `SAMPLE_PROX`.
    Checks only look. Moves that are added from stale reads may leave the set on which the penalty
    is finite, so the solution is the projection of x on that set.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        problem: Composite,
        context: Context,
        order: Order,
        memory: int,
        shared: int,
        bind: Callable[[kernels.Samples, Closure], Closure],
    ) -> None:
        loss = require_samples(problem)
        self._context = context
        start = starting_point(problem, context.x0)
        self._objective = Objective(problem, start, context.pool, by_sample=False)
        self._stopping = Stopping(self._objective, context.tol)
        self._epochs = 0
        self._point: Point | None = None
        # Beyond this, the first value of f is lost in the rounding of the last.
        size = abs(self._objective.start.value) + self._objective.magnitude
        self._ceiling = size / FORMULA_ROUNDING or math.inf
        samples = bind_samples(loss, memory, shared, context)
        self._x = samples.table[:, kernels.X, None]
        # An entry that no sample touches never moves, so it starts where its penalty is least.
        first = self._objective.start.x
        least = self._objective.prox(first, np.full(len(first), EPS**-2))
        self._x[:] = np.where(samples.table[:, kernels.SHARE, None] > 0, first, least)
        propose = bind(samples, bind_prox(problem, len(first)))
        self._updates = sample_updates(samples, propose, order, context.seed)

    def interval(self) -> int:
        return check_interval(self._epochs, self._updates.blocks)

    def advance(self, epochs: int) -> float:
        done = self._context.executor.run(self._updates, epochs).count / self._updates.blocks
        self._epochs += math.ceil(done)
        self._point = None
        return done

    @np.errstate(all="ignore")
    def measure(self) -> Measurement:
        stopping = self._stopping
        point = self._evaluated()
        residual = self._objective.read(point, 1.0).residual
        if residual < stopping.threshold:
            stopping.certified(point, residual)
        stopping.watch(point.x, self._epochs)
        diverged = point.value > self._ceiling or not np.isfinite(self._x).all()
        verdict = "diverged" if diverged else stopping.verdict
        return Measurement(point.objective, stopping.reported(point, residual), verdict)

    @np.errstate(all="ignore")
    def certify(self) -> Measurement:
        point = self._evaluated()
        residual = self._stopping.certified(point, self._objective.read(point, 1.0).residual)
        return Measurement(point.objective, residual, self._stopping.verdict)

    @np.errstate(all="ignore")
    def solution(self) -> tuple[list[Array], None]:
        return self._objective.solution(self._evaluated().x), None

    def advice(self, status: Status) -> str:
        return self._stopping.advice(status)

    def _evaluated(self) -> Point:
        if self._point is None:
            x = np.ascontiguousarray(self._x)
            outside = self._objective.penalty.value(x) == math.inf
            self._point = self._objective.at(self._objective.prox(x) if outside else x)
        return self._point
