"""ADMM with adaptive extrapolation."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.engine.protocol import Context, Measurement, Run
from asyncprox.engine.result import Status
from asyncprox.kernels.acceleration import trajectory
from asyncprox.kernels.frames import Array
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.sizes import TILE_ENTRIES
from asyncprox.models.constrained.optimality import Residuals
from asyncprox.models.constrained.plan import Plan
from asyncprox.models.constrained.run import LagrangianMethod, LagrangianRun
from asyncprox.models.constrained.state import State

_FIRST_TRIAL = 200  # epochs, or some 25 jumps; each later trial is as long as the run so far


@dataclass(frozen=True)
class A3DMM(LagrangianMethod):
    """Two-block ADMM that jumps ahead along its own trajectory, for `Constrained`.

    ADMM is a fixed-point iteration on z = y + ρA₁x₁, with steps vₖ = zₖ − zₖ₋₁. Every q + 2
    epochs, least squares fits vₖ ≈ c₁vₖ₋₁ + … + c_q·vₖ₋q. If the companion matrix C of c has a
    spectral radius below 1, the recurrence predicts the next s steps, and

        z ← z + [vₖ … vₖ₋q₊₁] (C + … + Cˢ) e₁.

    x and y jump by the same combination of their own moves. The history's "angle" column is the
    angle between successive steps in radians: it tends to 0 on a line, and not on a spiral.

    Parameters
    ----------
    q
        The steps in the fit. A spiral needs at least 2.
    s
        The steps to predict: an integer or ``math.inf``. 0 is plain ADMM, with its angles.
    safeguard
        Undo a jump that reverses the step or lengthens it severalfold, and limit the jumps so that
        they are summable. Pause them after many epochs in which the step did not shrink.
        Without it, convergence is not guaranteed.
    rho, adaptive, equilibrate
        As for `ADMM`.

    References
    ----------
    Poon and Liang, "Trajectory of alternating direction method of multipliers and adaptive
    acceleration", 2019.
    """

    q: int = 6
    s: float = math.inf
    safeguard: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("q", self.q, 1)
        if self.s != math.inf:
            checks.integer("s", self.s)

    def start(self, problem: Any, context: Context) -> Run:
        self.accept(problem)
        if len(problem.blocks) != 2:
            raise ValueError(
                f"A3DMM needs two blocks, not {len(problem.blocks)}; use PDMM or JacobianADMM"
            )
        return _Run(self, State(problem, context, equilibrate=self.equilibrate), context)


class _Run(LagrangianRun):
    reweighs = True

    def __init__(self, method: A3DMM, state: State, context: Context) -> None:
        super().__init__(method, state, context)
        self._horizon = method.s
        self._trial_end = _FIRST_TRIAL
        self._shortest = self._shortest_before = math.inf  # squared steps, at the checks
        flat = state.iterate.ravel()
        r = state.frame.r.ravel()
        q = method.q
        tiles = -(-flat.size // TILE_ENTRIES)
        (row_weights, column_weights) = self._weights()
        self._trajectory = frame = trajectory.Trajectory(
            iterate=flat,
            r=r,
            saved=np.empty_like(flat),
            moves=np.empty((q + 2, flat.size)),
            gaps=np.empty((q + 2, r.size)),
            row_weights=row_weights,
            column_weights=column_weights,
            partial=np.zeros((tiles, q + 4)),
            gram=np.zeros((q + 2, q + 2)),
            system=np.empty((q, q + 1)),
            jump=np.empty(q),
            horizon=method.s,
            safeguard=method.safeguard,
            slot=0,
            jumping=False,
            rejected=False,
            jumps=0,
            first=0.0,
            last=0.0,
            length=0.0,
            longest=math.inf,
            angle=0.0,
        )
        self.plan = Plan(
            (TASK.bind(trajectory.open_epoch, frame), tiles),
            state.rounds([0], dual=False),
            (TASK.bind(trajectory.note_gap, frame), tiles),
            state.rounds([1]),
            (TASK.bind(trajectory.note_move, frame), tiles),
            (TASK.bind(trajectory.compare_steps, frame), tiles),
            (TASK.bind(trajectory.decide, frame), 1),
            (TASK.bind(trajectory.undo_jump, frame), tiles),
        )

    def adapt(self, residuals: Residuals) -> None:
        frame = self._trajectory
        self._shortest = min(self._shortest, frame.last)
        if frame.safeguard and self.epochs >= self._trial_end:
            # Jumps that each pass may together go in circles, or hide that no point is feasible.
            futile = frame.horizon > 0 and self._shortest > self._shortest_before / 2
            frame.horizon = 0.0 if futile else self._horizon
            self._trial_end = 2 * self.epochs
            self._shortest_before = self._shortest
        super().adapt(residuals)

    def set_rho(self, rho: float) -> None:
        super().set_rho(rho)
        frame = self._trajectory
        frame.slot, frame.jumping = 0, False
        frame.row_weights, frame.column_weights = self._weights()

    def report(self, residuals: Residuals, verdict: Status | None = None) -> Measurement:
        measurement = super().report(residuals, verdict)
        extras = {**measurement.extras, "angle": self._trajectory.angle}
        return dataclasses.replace(measurement, extras=extras)

    def _weights(self) -> tuple[Array, Array]:
        """Weigh the rows, and also x wherever an update is linearised, since z misses that."""
        state = self.state
        frame = self.state.frame
        width = self.state.iterate.shape[1]
        linearised = ~state.exact[state.problem.stack.block_of]
        columns = frame.gram * linearised + frame.lipschitz / frame.rho
        return np.repeat(state.weights, width), np.repeat(columns, width if columns.any() else 0)
