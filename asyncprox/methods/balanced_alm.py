"""The balanced augmented Lagrangian method."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from asyncprox.engine.protocol import Context
from asyncprox.kernels.frames import Array
from asyncprox.kernels.methods.balanced_alm import Balance, balance, keep_residual
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.methods.accelerated_runs import AcceleratedMethod, AcceleratedRun
from asyncprox.models.constrained import factors
from asyncprox.models.constrained.optimality import Residuals
from asyncprox.models.constrained.plan import Plan
from asyncprox.models.constrained.state import STRICT, State
from asyncprox.models.quadratic.system import ALWAYS_AFFORDABLE
from asyncprox.problems.stack import Stack

_FIRST_TRY = 100  # epochs: few problems take less, so a factorisation of that cost always pays
_SPEED_OF_FACTORING = 6  # its flops per second, over an epoch's


@dataclass(frozen=True, kw_only=True)
class BalancedALM(AcceleratedMethod):
    """Parallel block steps, and a dual step that knows how A couples them, for `Constrained`.

    With a diagonal Γ, S = AΓ⁻¹Aᵀ and r = Ax − b, an epoch sets

        x⁺ = argmin objective + ⟨y, r⟩ + ρ‖x⁺ − x‖²_Γ / 2,   y⁺ = y + ρS⁻¹(2r⁺ − r).

    This is Douglas–Rachford splitting between the objective and the constraint, so it converges on
    any number of convex blocks, at a rate that does not depend on how the rows are mixed. If S is
    too costly to factorise, a diagonal bound stands in for it. The problem's ``smooth`` term may
    couple the blocks.

    Parameters
    ----------
    factorize
        Factorise S: at once if that is cheap, or else when the epochs have cost as much.
    anderson, handover
        As for `AcceleratedADMM`.
    rho, adaptive, equilibrate
        As for `ADMM`.

    References
    ----------
    He and Yuan, "Balanced augmented Lagrangian method for convex programming", 2021.
    """

    factorize: bool = True

    def _start(self, problem: Any, context: Context) -> AcceleratedRun:
        state = State(problem, context, equilibrate=self.equilibrate, decoupled=True)
        return _Run(self, state, context)


class _Run(AcceleratedRun):
    """Factorises S at once if that is cheap, or else when the epochs have cost as much."""

    def __init__(self, method: BalancedALM, state: State, context: Context) -> None:
        super().__init__(method, state, context)
        stack = state.problem.stack
        frame = state.frame
        self._steps = 1.0 / frame.gram
        self._next_try = math.inf
        if method.factorize and _mixes_rows(stack) and self._factorise(_FIRST_TRY):
            return
        # With a diagonal S, the step on 2r⁺ − r is that of an augmented Lagrangian.
        diagonal = state.scaling.row_sums(self._steps)
        frame.weights = _diagonal_inverse(stack, self._steps, diagonal)
        self.accelerate(state.rounds(np.arange(stack.blocks)), np.ones(stack.size, bool), skew=1.0)

    def adapt(self, residuals: Residuals) -> None:
        super().adapt(residuals)
        if self.epochs >= self._next_try:
            self._factorise(self.epochs)

    def _factorise(self, epochs: int) -> bool:
        """Switch to the exact S, if it takes less time than this many epochs."""
        state = self.state
        stack = self.state.problem.stack
        budget = _SPEED_OF_FACTORING * max(ALWAYS_AFFORDABLE, epochs * state.problem.work)
        system = factors.row_system(stack, self._steps, state.pool, budget)
        self._next_try = math.inf if system else 2 * epochs
        if system is None:
            return False
        system.factorise(1.0, np.zeros(stack.rows))
        state.frame.nu = np.ones(stack.rows)
        dual = Balance(state=state.frame, invert=system.closure, step=np.empty_like(state.frame.r))
        before, after = ((TASK.bind(task, dual), 1) for task in (keep_residual, balance))
        plan = Plan(before, state.rounds(np.arange(stack.blocks), dual=False), after)
        self.accelerate(plan, np.ones(stack.size, bool), skew=1.0)
        return True


def _mixes_rows(stack: Stack) -> bool:
    """Return whether some column has two entries, so that S is not diagonal."""
    return stack.rows > 1 and bool(stack.dense.size or np.diff(stack.sparse.indptr).max() > 1)


def _diagonal_inverse(stack: Stack, steps: Array, diagonal: Array) -> Array:
    """Return the inverse of a diagonal bound on S, which is a multiple of its own diagonal."""
    scale = 1.0 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    if not _mixes_rows(stack):
        return scale**2

    def multiply(y: Array) -> Array:
        return scale * stack.product(steps * stack.adjoint(scale * y))

    operator = scipy.sparse.linalg.LinearOperator((stack.rows,) * 2, multiply, dtype=np.float64)
    start = np.random.default_rng(0).standard_normal(stack.rows)
    top = scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=STRICT - 1)[0]
    return scale**2 / (STRICT**2 * top[0])
