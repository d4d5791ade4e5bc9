"""The block successive upper-bound minimisation method of multipliers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.engine.order import BlockOrder
from asyncprox.engine.protocol import Context, Run
from asyncprox.errors import warn
from asyncprox.kernels.sizes import PANEL_ENTRIES
from asyncprox.models.constrained.optimality import Residuals
from asyncprox.models.constrained.run import LagrangianMethod, LagrangianRun
from asyncprox.models.constrained.state import State

_PROGRESS = 0.9  # a doubling of the epochs that leaves more of the residual is going in circles


@dataclass(frozen=True)
class BSUMM(LagrangianMethod):
    """BSUM-M and RBSUM-M, for `Constrained`, whose ``smooth`` term may couple the blocks.

    With L(x, y) = objective + ⟨y, Ax − b⟩ + ρ‖Ax − b‖²/2, epoch r sets

        y ← y + αᵣρ(Ax − b),   and then, for j = 1, …, J in turn,   xⱼ ← argmin uⱼ,

    where uⱼ is an upper bound on L along block j that is tight at x. The dual steps diminish:
    αᵣ = dual_step / r^decay, with r rounded up to a square. Convergence is proved for
    0 < decay ≤ 1, with ℓ1 and group penalties on bounded polyhedra.

    Parameters
    ----------
    randomized
        Make an epoch of J + 1 independent draws, each of one block or of the dual step.
    dual_step, decay
        As above.
    hold
        Let the step diminish only when the residual stops falling, and never below αᵣ. This keeps
        the linear rate of a constant step wherever that converges.
    rho, adaptive, equilibrate
        As for `ADMM`.

    References
    ----------
    Hong, Chang, Wang, Razaviyayn, Ma and Luo, "A block successive upper bound minimization method
    of multipliers for linearly constrained convex optimization", 2014.
    """

    randomized: bool = False
    dual_step: float = 1.0
    decay: float = 0.5
    hold: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("dual_step", self.dual_step, strict=True)
        checks.number("decay", self.decay)

    def start(self, problem: Any, context: Context) -> Run:
        self.accept(problem, coupling=True)
        if not 0 < self.decay <= 1:
            warn(
                f"With decay={self.decay:g} BSUMM may not converge: its dual steps must tend to 0 "
                "and have an infinite sum, which needs 0 < decay <= 1"
            )
        return _Run(self, State(problem, context, equilibrate=self.equilibrate), context)


class _Run(LagrangianRun):
    def __init__(self, method: BSUMM, state: State, context: Context) -> None:
        super().__init__(method, state, context)
        self._method = method
        self._turns = len(state.problem.blocks) + 1
        self._order = BlockOrder("random", self._turns, context.seed)
        self.plan = self._rounds(np.arange(self._turns))
        state.frame.dual_step = method.dual_step
        self._best = math.inf
        self._mark = math.inf
        self._marked = 0

    def iterate(self, epochs: int) -> float:
        done = 0
        while done < epochs:
            count = epochs - done
            if not self._method.hold:
                root = math.isqrt(self.epochs + done) + 1
                self.state.frame.dual_step = self._diminished(root**2)
                count = min(count, root**2 - self.epochs - done)
            if self._method.randomized:  # a few epochs at a time, which bounds the plan's memory
                count = min(count, max(1, PANEL_ENTRIES // len(self.state.problem.stack.cuts)))
                draws = self._order.peek(count * self._turns)
                self._order.skip(draws.size)
                share = self._rounds(draws).run(self.state.pool)
            else:
                share = super().iterate(count) / count
            if share < 1:
                return done + share * count
            done += count
        return done

    def adapt(self, residuals: Residuals) -> None:
        if self._method.hold and self._has_stalled(residuals):
            frame = self.state.frame
            frame.dual_step = max(frame.dual_step / 2, self._diminished(self.epochs))
        super().adapt(residuals)

    def set_rho(self, rho: float) -> None:
        super().set_rho(rho)
        self._best = math.inf
        self._mark = math.inf
        self._marked = self.epochs

    def _rounds(self, turns: Any) -> Any:
        """Plan a sequence of turns, of which 0 is the dual step and j + 1 is block j."""
        return self.state.rounds(turns[:, None] - 1, dual=turns == 0)

    def _diminished(self, epoch: int) -> float:
        return self._method.dual_step * epoch**-self._method.decay

    def _has_stalled(self, residuals: Residuals) -> bool:
        residual = math.hypot(residuals.violation, residuals.stationarity / self.state.rho)
        self._best = min(self._best, residual)
        if self.epochs < 2 * self._marked:
            return False
        stalled = self._best > _PROGRESS * self._mark
        self._best = self._mark = residual if stalled else self._best
        self._marked = self.epochs
        return stalled
