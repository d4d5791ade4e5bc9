"""The default method for problems on which ADMM would be unsafe or linearised."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from asyncprox.engine.protocol import Context, Run
from asyncprox.kernels.balanced import Balance, balance, keep_residual
from asyncprox.kernels.frames import Array
from asyncprox.kernels.workers import TASK
from asyncprox.methods.constrained import factors
from asyncprox.methods.constrained.acceleration import AcceleratedRun
from asyncprox.methods.constrained.plan import Plan
from asyncprox.methods.constrained.run import LagrangianMethod
from asyncprox.methods.constrained.state import State
from asyncprox.problems.stack import Stack

_EPOCHS_PER_FACTOR = 3000  # what a factorisation may cost in flops, which it does much faster


@dataclass(frozen=True, kw_only=True)
class BalancedALM(LagrangianMethod):
    """All blocks step at once, and the dual step alone accounts for how A couples them.

    With a diagonal Γ, S = AΓ⁻¹Aᵀ and r = Ax − b, an epoch sets

        x⁺ = argmin objective + ⟨y, r⟩ + ρ‖x⁺ − x‖²_Γ / 2,   y⁺ = y + ρS⁻¹(2r⁺ − r).

    This is Douglas–Rachford splitting between the objective and the constraint, so it converges on
    any number of convex blocks, at a rate that does not depend on how the rows are mixed. If S is
    too costly to factorise, a diagonal bound stands in for it.
    """

    def start(self, problem: Any, context: Context) -> Run:
        self.accept(problem, coupling=True)
        state = State(problem, context, decoupled=True)
        run, stack, frame = AcceleratedRun(self, state, context), problem.stack, state.frame
        steps, blocks, system = 1.0 / state.scaling.columns, np.arange(stack.blocks), None
        if stack.dense.size or np.diff(stack.sparse.indptr).max() > 1:
            budget = max(1e9, _EPOCHS_PER_FACTOR * problem.work)
            system = _system(stack, steps, budget)
        if system is None:
            # With a diagonal S, the step on 2r⁺ − r is that of an augmented Lagrangian.
            frame.pull = frame.push = _diagonal_inverse(stack, steps, state.scaling.row_sums(steps))
            plan = state.rounds(blocks)
        else:
            system.factorise(1.0, np.zeros(stack.rows))
            frame.pull = np.zeros(stack.rows)
            dual = Balance(state=frame, invert=system.closure, step=np.empty_like(frame.r))
            before, after = ((TASK.bind(task, dual), 1) for task in (keep_residual, balance))
            plan = Plan(before, state.rounds(blocks, dual=False), after)
        run.accelerate(plan, np.ones(stack.size, bool), skew=1.0)
        return run


def _system(stack: Stack, steps: Array, budget: float) -> factors.System | None:
    if not stack.dense.size:
        return factors.system(None, stack.sparse.T, steps, budget)
    if stack.rows > factors.DENSE_LIMIT:
        return None
    sparse_part = factors.gram(stack.sparse.T, steps) if stack.sparse.nnz else None
    return factors.system(sparse_part, stack.dense, steps[stack.is_dense], budget)


def _diagonal_inverse(stack: Stack, steps: Array, diagonal: Array) -> Array:
    """Return the inverse of a diagonal bound on S, which is a multiple of its own diagonal."""
    scale = 1.0 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    if not stack.dense.size and np.diff(stack.sparse.indptr).max() <= 1:
        return scale**2

    def multiply(y: Array) -> Array:
        return scale * stack.product(steps * stack.adjoint(scale * y))

    operator = scipy.sparse.linalg.LinearOperator((stack.rows,) * 2, multiply, dtype=np.float64)
    start = np.random.default_rng(0).standard_normal(stack.rows)
    top = scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=1e-2, return_eigenvectors=False)
    return scale**2 / (1.02 * top[0])
