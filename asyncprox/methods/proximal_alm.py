"""The proximal augmented Lagrangian method."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.engine.protocol import Context, Run
from asyncprox.errors import warn
from asyncprox.kernels.methods.proximal_alm import Ascent, ascend, restore_start
from asyncprox.kernels.rounding import EPS
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.models.constrained.nesterov import NesterovMethod
from asyncprox.models.constrained.plan import Plan
from asyncprox.models.constrained.state import State

_CONDITION = 100.0  # L is at least ρ‖A‖² over this, which bounds the cost of a subproblem


@dataclass(frozen=True)
class ProximalALM(NesterovMethod):
    """Lu et al.'s "PALM" and "Fast PALM", for a `Constrained` problem of one block.

    The block has the smooth term g and the prox h. With β = ρ/θ and u = (1 − θ)x + θz, an epoch is

        z ← argmin_v ⟨∇g(u) + Aᵀy, v⟩ + h(v) + β‖Av − b‖²/2 + θL‖v − z‖²/2,

    and then x ← (1 − θ)x + θz and y ← y + β(Az − b). The plain form has θ = 1. L is the larger of
    ρ‖A‖²/100 and the Lipschitz constant of ∇g. An inner iteration finds z without evaluating g,
    so the method suits a costly g with few constraints. It converges on every convex problem.

    Parameters
    ----------
    fast
        Let θ fall from 1 as in Nesterov's method, so that the error falls as 1/k² and not 1/k.
    restart
        As for `PLADMMPS`.
    inner_tol
        The error allowed in a subproblem, relative to the move of (z, y). It must be below 1.
    rho, adaptive, equilibrate
        As for `ADMM`.

    References
    ----------
    Lu, Li, Lin and Yan, "Fast proximal linearized alternating direction method of multiplier with
    parallel splitting", 2016.
    """

    inner_tol: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("inner_tol", self.inner_tol)

    def start(self, problem: Any, context: Context) -> Run:
        self.accept(problem, coupling=len(getattr(problem, "blocks", ())) == 1)
        if len(problem.blocks) > 1:
            raise ValueError(
                f"ProximalALM needs one block, not {len(problem.blocks)}; use PLADMMPS or PDMM"
            )
        if not problem.blocks[0].prox.convex:
            warn("ProximalALM's subproblems need a convex prox, and may stall; use ADMM")
        if self.inner_tol >= 1:
            warn(f"inner_tol={self.inner_tol:g} is not below 1, so ProximalALM may diverge")
        state = State(problem, context, equilibrate=self.equilibrate, linearize=True)
        return self.repeat(_Epoch(state, self.inner_tol), state, context)


class _Epoch:
    """An outer iteration. It leaves the state's block update with only the prox and Aᵀy."""

    def __init__(self, state: State, tol: float) -> None:
        self._state = state
        self._tol = tol
        frame = state.frame
        self._gram = frame.gram
        self._lipschitz = frame.lipschitz
        frame.gram, frame.nu = np.zeros_like(frame.gram), np.ones_like(frame.nu)
        frame.terms.smooth[:], frame.terms.coupled = False, False
        self._ascent = Ascent(
            state=frame,
            **{name: np.empty_like(frame.x) for name in ("start", "centre")},
            **{name: np.empty_like(frame.y) for name in ("residual", "y", "point", "ahead")},
            beta=1.0,
            step=1.0,
            momentum_age=0,
            error=0.0,
        )
        self._trial = Plan(
            (TASK.bind(restore_start, self._ascent), 1),
            state.rounds([0], dual=False),
            (TASK.bind(ascend, self._ascent), 1),
        )
        self._trials = 1

    @np.errstate(all="ignore")
    def __call__(self) -> None:
        state = self._state
        frame = self._state.frame
        ascent = self._ascent
        theta, rho, y = frame.curvature, frame.rho, frame.y
        frame.lipschitz = np.maximum(self._lipschitz, rho / _CONDITION * self._gram)
        metric = theta * frame.lipschitz
        ascent.beta = rho / theta
        ascent.momentum_age = 0
        ascent.step = 1.0 / (1.0 + ascent.beta * np.max(self._gram / metric))
        descent = state.objective.gradient(frame.anchor) / metric[:, None]
        ascent.start[:] = frame.x
        ascent.centre[:] = frame.x - descent
        ascent.residual[:] = frame.r - state.problem.stack.product(descent)
        ascent.y[:] = ascent.point[:] = ascent.ahead[:] = y
        self._solve()
        y[:] = ascent.y + ascent.beta * frame.weights[:, None] * frame.r

    def _solve(self) -> None:
        """Try multipliers until one is good enough, in batches sized by the last subproblem."""
        pool = self._state.pool
        ascent = self._ascent
        batch = max(1, self._trials // 2)
        trials = 0
        while trials < -math.log(EPS) / math.sqrt(ascent.step):  # by then only rounding is left
            self._trial.run(pool, batch, interruptible=False)
            trials += batch
            if not ascent.error > self._tol**2 or time.perf_counter() > pool.deadline:
                break
        self._trials = trials
