"""A fixed-point problem as blocks, and the run of a method on them."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.certificates.fixed_point import length, relative_distance, relative_residual
from asyncprox.engine.order import BlockOrder, Order
from asyncprox.engine.program import Program
from asyncprox.engine.protocol import Context, Measurement, Run, Updates
from asyncprox.engine.result import Status
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models import fixed_point as kernels
from asyncprox.kernels.models.interface import BlockModel
from asyncprox.kernels.rounding import FORMULA_ROUNDING
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.schedules.updates import STAGE, Stages, do_nothing
from asyncprox.memory import require_memory
from asyncprox.models.descent import bind_model
from asyncprox.models.intervals import check_interval
from asyncprox.problems.fixed_point import FixedPoint

#: ``bind(model, blocks)`` returns a method's `Stages.propose`.
BindUpdate = Callable[[BlockModel, int], Closure]


def bind_iterate(x: Array, starts: Array, slots: int) -> kernels.Iterate:
    """Return the matrix x as blocks that begin at these rows."""
    reads, residuals, trials = np.zeros((3, slots, np.diff(starts).max(), x.shape[1]))
    return kernels.Iterate(starts=starts, x=x, reads=reads, residuals=residuals, trials=trials)


def operator_updates(
    iterate: kernels.Iterate,
    bind: BindUpdate,
    order: BlockOrder,
    reveal: Closure,
    **stages: Closure,
) -> Updates:
    """Return a method's updates on an operator, which gives these ``stages`` of the model."""
    model = bind_model(
        iterate, kernels, **dict.fromkeys(("read", "linearise", "stage"), do_nothing)
    )
    for name, stage in stages.items():
        setattr(model, name, stage)
    blocks = iterate.starts.size - 1
    propose = bind(model, blocks)
    return Updates(
        stages=Stages(
            read=model.read, prepare=model.linearise, propose=propose, write=model.commit
        ),
        order=order,
        colours=np.zeros(blocks, np.int64),
        reveal=reveal,
    )


class FixedPointRun(Run):
    """Updates of blocks of x. Checks only look."""

    @np.errstate(all="ignore")
    def __init__(
        self, problem: FixedPoint, context: Context, order: Order, bind: BindUpdate
    ) -> None:
        self._problem = problem
        self._context = context
        self._x = _starting_point(problem, context)
        self._epochs = 0
        self._data = kernels.compilable_data(problem.operator, self._x.ndim, problem.data)
        call = self._bind_call(self._x, context.executor.slots)
        self._updates = operator_updates(
            call.iterate,
            bind,
            BlockOrder(order, call.iterate.starts.size - 1, context.seed),
            reveal=STAGE.bind(kernels.reveal, call),
            read=STAGE.bind(kernels.read, call),
            linearise=kernels.bind_operator(problem.operator, call),
        )
        # A check has slots of its own, since a simulation holds reads across it.
        call = self._bind_call(np.empty_like(self._x), context.pool.workers)
        self._evaluation = kernels.Evaluation(
            call=call,
            linearise=kernels.bind_operator(problem.operator, call),
            residual=np.empty_like(self._x),
        )
        self._program = Program.of(
            (TASK.bind(kernels.evaluate, self._evaluation), self._updates.blocks)
        )
        self._start_length = 0.0
        with contextlib.suppress(Exception):  # zero may lie outside the operator's domain
            if not self._residual_at(np.zeros_like(self._x)).any():
                self._start_length = max(length(problem.start.astype(np.float64)), length(self._x))
        # A nonexpansive T never takes x so far that the start and its move are lost in rounding.
        self._ceiling = (length(self._x) + length(self._residual_at(self._x))) / FORMULA_ROUNDING
        self.solution()  # an error in the user's function shows before the work is done

    def _bind_call(self, x: Array, slots: int) -> kernels.OperatorCall:
        require_memory(x.nbytes * slots, f"{slots} reads of x", "Use fewer workers or less delay.")
        return kernels.OperatorCall(
            iterate=bind_iterate(x.reshape(len(x), -1), self._problem.starts, slots),
            snapshots=np.empty((slots, *x.shape)),
            arguments=self._data,
        )

    def _residual_at(self, x: Array) -> Array:
        """Return x − T(x)."""
        self._evaluation.call.iterate.x[:] = x.reshape(len(x), -1)
        self._context.pool.run(self._program)
        return self._evaluation.residual.copy()

    def interval(self) -> int:
        return check_interval(self._epochs, self._updates.blocks)

    def advance(self, epochs: int) -> float:
        done = self._context.executor.run(self._updates, epochs).count / self._updates.blocks
        self._epochs += math.ceil(done)
        return done

    @np.errstate(all="ignore")
    def measure(self) -> Measurement:
        x = self._x
        residual = self._residual_at(self._x)
        error = relative_residual(x, residual, self._start_length)
        if error < self._context.tol:
            error = relative_distance(x, residual, self._start_length, self._residual_at)
        return Measurement(
            length(residual), error, "diverged" if length(x) > self._ceiling else None
        )

    def certify(self) -> Measurement:
        return self.measure()

    @np.errstate(all="ignore")
    def solution(self) -> tuple[list[Array], Array | None]:
        problem = self._problem
        if problem.solution is None:
            x = self._x.astype(problem.start.dtype)
            return [x] if problem.blocks is None else np.split(x, problem.starts[1:-1]), None
        found = problem.solution(self._x.copy(), problem.data)
        parts = found if isinstance(found, list | tuple) else [found]
        return [
            np.array(checks.dense("solution(x, data)", part, check_finite=False)) for part in parts
        ], self._x.copy()

    def advice(self, status: Status) -> str:
        return "The operator must be nonexpansive, and have a fixed point."


def _starting_point(problem: FixedPoint, context: Context) -> Array:
    """Return a new x: the problem's start, or ``x0`` whole or in blocks."""
    given: Any = context.x0
    if problem.solution is not None and context.y0 is not None:
        given = context.y0
    elif given is None:
        given = problem.start
    elif isinstance(given, list | tuple) and given and np.ndim(given[0]) == problem.start.ndim:
        given = np.concatenate([checks.dense("x0", block, problem.start.ndim) for block in given])
    x = np.array(checks.dense("x0", given), np.float64, order="C")
    if x.shape != problem.start.shape:
        raise ValueError(f"x0 has shape {x.shape}, but x has shape {problem.start.shape}")
    return x
