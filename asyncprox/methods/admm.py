"""The alternating direction method of multipliers, on any number of blocks."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.engine.protocol import Context, Run
from asyncprox.engine.result import Status
from asyncprox.errors import warn
from asyncprox.kernels.acceleration.inertia import Inertia, extrapolate_tile
from asyncprox.kernels.frames import Array
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.sizes import TILE_ENTRIES
from asyncprox.models.constrained.optimality import Residuals
from asyncprox.models.constrained.plan import Plan
from asyncprox.models.constrained.run import LagrangianMethod, LagrangianRun
from asyncprox.models.constrained.state import State
from asyncprox.prox.parameters import bounded

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_MAY_DIVERGE = (
    "ADMM may diverge on three or more blocks. PDMM and JacobianADMM converge on any number, "
    "as does solve(problem) with no method."
)


@dataclass(frozen=True, kw_only=True)
class ADMM(LagrangianMethod):
    """Gauss–Seidel ADMM, for `Constrained`.

    With L(x, y) = objective + ⟨y, Ax − b⟩ + ρ‖Ax − b‖²/2, an epoch sets, for j = 1, …, J in turn,

        xⱼ ← argmin L(x, y) + proximalⱼ‖xⱼ − xⱼ_old‖²/2,   and then   y ← y + dual_step·ρ(Ax − b).

    An update with no closed form and no cached factorisation is linearised. On one or two convex
    blocks the method converges for every ρ. On more it may diverge, and warns of that.

    Parameters
    ----------
    rho
        The starting penalty ρ. By default it comes from the data.
    adaptive
        Whether to adapt ρ, and to raise it on the rows where a `Box` slack rests on a bound.
    equilibrate
        Whether badly scaled rows get their own penalties, and columns their own steps.
    dual_step
        Two blocks converge for any length below (1 + √5)/2. A short step stabilises more blocks.
    proximal
        The weight of the proximal term: a number, or one for each block.
    linearize
        Linearise even the updates that a factorisation would make exact.
    inertia
        Start each epoch from (x, y) moved on by this share of its last move. Up to 1/3 is safe.

    References
    ----------
    Gabay and Mercier, 1976. Deng and Yin, 2012, for the proximal terms. Chen, He, Ye and Yuan,
    2013, for the divergence.
    """

    dual_step: float = 1.0
    proximal: Any = 0.0
    linearize: bool = False
    inertia: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("dual_step", self.dual_step, strict=True)
        bounded("proximal", self.proximal, ndim=1)
        checks.number("inertia", self.inertia, maximum=1.0)

    def start(self, problem: Any, context: Context) -> Run:
        self.accept(problem)
        if len(problem.blocks) > 2:
            warn(_MAY_DIVERGE)
        if self.dual_step >= (_GOLDEN_RATIO if len(problem.blocks) > 1 else 2.0):
            warn(f"dual_step={self.dual_step:g} is too long for ADMM to be sure to converge")
        if self.inertia > 1 / 3:
            warn(f"inertia={self.inertia:g} is above 1/3, so ADMM may not converge")
        state = State(
            problem,
            context,
            equilibrate=self.equilibrate,
            linearize=self.linearize,
            proximal=self.proximal,
        )
        return _Run(self, state, context)


class _Run(LagrangianRun):
    reweighs = True
    _previous: Array | None = None

    def __init__(self, method: ADMM, state: State, context: Context) -> None:
        super().__init__(method, state, context)
        state.frame.dual_step = method.dual_step
        blocks = np.arange(len(state.problem.blocks))
        self.plan = state.rounds(blocks[:, None], dual=blocks == blocks[-1])
        if method.inertia:
            flat = state.iterate.ravel()
            self._previous = state.iterate.copy()
            inertia = Inertia(current=flat, previous=self._previous.ravel(), weight=method.inertia)
            tiles = -(-flat.size // TILE_ENTRIES)
            self.plan = Plan((TASK.bind(extrapolate_tile, inertia), tiles), self.plan)

    def inspect(self) -> Residuals:
        if self._previous is None:
            return super().inspect()
        # A check recomputes r. Inertia must not take that correction for a move, and amplify it.
        r = self.state.frame.r
        move = r - self._previous[-len(r) :]
        residuals = super().inspect()
        self._previous[-len(r) :] = r - move
        return residuals

    def advice(self, status: Status) -> str:
        if status in ("diverged", "max_epochs") and len(self.state.problem.blocks) > 2:
            return _MAY_DIVERGE
        return super().advice(status)
