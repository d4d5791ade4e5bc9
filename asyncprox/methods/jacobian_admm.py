"""Proximal Jacobian ADMM."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.engine.protocol import Context, Run
from asyncprox.errors import warn
from asyncprox.kernels.rounding import TINY
from asyncprox.models.constrained.run import LagrangianMethod, LagrangianRun
from asyncprox.models.constrained.state import STRICT, State
from asyncprox.prox.parameters import bounded
from asyncprox.smooth.matrices import squared_norm


@dataclass(frozen=True, kw_only=True)
class JacobianADMM(LagrangianMethod):
    """ADMM that updates all blocks at once, held back by proximal terms, for `Constrained`.

    With L(x, y) = objective + ⟨y, Ax − b⟩ + ρ‖Ax − b‖²/2, an epoch sets, in parallel,

        xⱼ ← argmin L(x, y) + ‖xⱼ − xⱼ_old‖²_Pⱼ / 2,   and then   y ← y + dual_step·ρ(Ax − b),

    where Pⱼ = (inflationⱼ − 1)·ρAⱼᵀAⱼ + proximalⱼ·I. This is `PDMM` with τ = dual_step and ν = 0.
    It converges on convex blocks if Pⱼ ≻ (d / (2 − dual_step) − 1)·ρAⱼᵀAⱼ, where d is the most
    blocks that share a row, and warns if they are smaller.

    Parameters
    ----------
    dual_step
        Below 2.
    inflation, proximal
        Each a number or one per block. By default the inflation just meets the condition.
    rho, adaptive, equilibrate, linearize
        As for `ADMM`.

    References
    ----------
    Deng, Lai, Peng and Yin, "Parallel multi-block ADMM with o(1/k) convergence", 2014.
    """

    dual_step: float = 1.0
    inflation: Any = None
    proximal: Any = 0.0
    linearize: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("dual_step", self.dual_step, strict=True)
        if self.inflation is not None:
            bounded("inflation", self.inflation, 1.0, ndim=1)
        bounded("proximal", self.proximal, ndim=1)

    def start(self, problem: Any, context: Context) -> Run:
        self.accept(problem)
        degree = problem.stack.degrees().max()
        headroom = 2.0 - self.dual_step
        safe = max(1.0, STRICT * degree / (headroom if headroom > 0 else 1.0))
        state = State(
            problem,
            context,
            equilibrate=self.equilibrate,
            linearize=self.linearize,
            inflation=safe if self.inflation is None else self.inflation,
            proximal=self.proximal,
        )
        state.frame.dual_step = self.dual_step
        run = LagrangianRun(self, state, context)
        run.plan = state.rounds(np.arange(len(problem.blocks)))
        if headroom <= 0:
            warn(f"dual_step={self.dual_step:g} is not below 2, so JacobianADMM may diverge")
        elif self.inflation is not None and self._load(state, degree) >= headroom:
            warn(
                "The proximal terms are too small for JacobianADMM to be sure to converge; "
                f"inflation={safe:.3g} is enough"
            )
        return run

    def _load(self, state: State, degree: int) -> float:
        """Bound the sum of εⱼ over the blocks of a row, where Pⱼ ⪰ (1/εⱼ − 1)·ρAⱼᵀAⱼ."""
        blocks = state.problem.blocks
        inflation = np.broadcast_to(self.inflation, len(blocks)).astype(float)
        if np.any(self.proximal) and not self.adaptive:  # a growing ρ would outweigh them
            norms = np.array([squared_norm(block.A) for block in blocks]) * state.weights.max()
            inflation += np.divide(self.proximal, state.rho * np.maximum(norms, TINY))
        return float(np.sum(1.0 / np.sort(inflation)[:degree]))
