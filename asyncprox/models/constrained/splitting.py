"""A constrained problem as the fixed point of Douglas–Rachford's operator.

`asyncprox.kernels.models.constrained.splitting` gives the equations.
"""

import math

import numpy as np

from asyncprox.engine.order import BlockOrder, Order, longest_interval
from asyncprox.engine.program import Program
from asyncprox.engine.protocol import Context
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.constrained import splitting as kernels
from asyncprox.kernels.rounding import RANK_ROUNDING, TINY
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.schedules.updates import STAGE
from asyncprox.kernels.sizes import PANEL_ENTRIES
from asyncprox.memory import scratch
from asyncprox.models.constrained import factors
from asyncprox.models.constrained.run import LagrangianMethod, LagrangianRun
from asyncprox.models.constrained.state import State
from asyncprox.models.fixed_point import BindUpdate, bind_iterate, operator_updates
from asyncprox.models.intervals import run_with_refreshes
from asyncprox.problems.constrained import Constrained
from asyncprox.problems.stack import Stack
from asyncprox.smooth.matrices import squared_norm

_CORRELATED = 2.0  # from this `_correlation` on, PDMM was measured to take more epochs


class SplittingRun(LagrangianRun):
    """Updates of blocks of z, at a fixed ρ. The state's x and y follow from z at each pause."""

    def __init__(
        self,
        problem: Constrained,
        settings: LagrangianMethod,
        context: Context,
        order: Order,
        bind: BindUpdate,
    ) -> None:
        state = State(problem, context, decoupled=True, pooled=False)
        super().__init__(settings, state, context)
        stack = problem.stack
        frame = state.frame
        metric = frame.rho * frame.gram + frame.lipschitz
        system = factors.row_system(stack, 1 / metric, state.pool, factors.LONGEST_BUDGET)
        if system is None:
            raise ValueError(
                f"ARock must factorise AAᵀ, which is too costly for these {stack.rows} rows; "
                "use AsyncPDMM"
            )
        system.shift = RANK_ROUNDING  # for repeated rows
        system.factorise(1.0, np.zeros(stack.rows))
        slots = context.executor.slots + state.pool.workers
        self._steps = 1 / metric[:, None]
        z = frame.x + self._steps * stack.adjoint(frame.y)
        self._split = split = kernels.Splitting(
            state=frame,
            iterate=bind_iterate(z, stack.starts, slots),
            w=frame.y.copy(),
            reflection=2 - np.max(frame.lipschitz / metric) / 2,
            invert=system.closure,
            responses=_responses(stack, system),
            pool=state.pool.state,
            locks=np.zeros(2 * STRIDE, np.int64),
            snapshots=np.empty((slots, *frame.y.shape)),
            local=scratch(slots, np.diff(stack.touched_at).max(), stack.columns),
        )
        names = "read", "linearise", "stage", "commit", "reveal"
        stages = {name: STAGE.bind(getattr(kernels, name), split) for name in names}
        self._updates = operator_updates(
            split.iterate, bind, BlockOrder(order, stack.blocks, context.seed), **stages
        )
        self._recover = Program.of((TASK.bind(kernels.recover, split), stack.blocks))

    def interval(self) -> int:
        return min(super().interval(), longest_interval(self._updates.blocks))

    def iterate(self, epochs: int) -> float:
        span = range(self.epochs, self.epochs + epochs)
        delays = run_with_refreshes(self.context.executor, self._updates, span, self._correct_w)
        self.state.pool.run(self._recover)
        self.state.frame.y[:] = self._split.w
        self.state.frame.r[:] = self._residual(self.state.frame.x)
        return delays.count / self._updates.blocks

    def _residual(self, x: Array) -> Array:
        problem = self.state.problem
        return problem.stack.product(x) - problem.b.reshape(problem.stack.rows, -1)

    @np.errstate(all="ignore")
    def _correct_w(self) -> None:
        """Correct w so that p meets the constraint, which also removes the error of the shift."""
        split = self._split
        p = split.iterate.x - self._steps * self.state.problem.stack.adjoint(split.w)
        correction = np.ascontiguousarray(self._residual(p))
        split.invert(correction, 1.0, 0, 0)
        split.w[:] += correction


def suits_splitting(problem: Constrained) -> bool:
    """Return whether splitting, with its fixed ρ, is likely to need fewer epochs than PDMM.

    Its rate does not depend on how the columns of A are correlated. The ρ that the data suggest
    is poor for smooth terms, and an update is cheap only if A is dense.
    """
    if problem.matrix_free or problem.smooth is not None:
        return False
    if any(block.smooth is not None or not block.prox.convex for block in problem.blocks):
        return False
    stack = problem.stack
    flops = 2 * stack.rows**2 * stack.size
    affordable = stack.rows <= factors.DENSE_LIMIT and flops < factors.LONGEST_BUDGET
    return affordable and _stores_responses(stack) and _correlation(stack) > _CORRELATED


def _correlation(stack: Stack) -> float:
    """Return ‖A‖² over that of a random matrix, once A's rows and columns have equal lengths."""
    matrix = _transpose(stack)
    for axis in (1, 0, 1):
        matrix /= np.maximum(np.linalg.norm(matrix, axis=axis, keepdims=True), TINY)
    return squared_norm(matrix) / (1 + math.sqrt(stack.size / stack.rows)) ** 2


def _stores_responses(stack: Stack) -> bool:
    """Return whether S⁻¹A is worth keeping: if A is mostly dense, and b a vector."""
    return stack.columns == 1 and stack.rows * stack.size <= 2 * stack.entries


def _responses(stack: Stack, system: factors.System) -> Array:
    """Return (S⁻¹A)ᵀ, with which an update costs no more than its products with A; or nothing."""
    if not _stores_responses(stack):
        return np.empty((0, stack.rows))
    responses = _transpose(stack)
    height = -(-PANEL_ENTRIES // stack.rows)
    for first in range(0, stack.size, height):  # in panels, so that Ctrl-C is prompt
        panel = np.ascontiguousarray(responses[first : first + height].T)
        system.closure(panel, 1.0, 0, 0)
        responses[first : first + height] = panel.T
    return responses


def _transpose(stack: Stack) -> Array:
    """Return Aᵀ as a new dense matrix."""
    matrix = stack.sparse.T.toarray(order="C")
    matrix[stack.is_dense] = stack.dense
    return matrix
