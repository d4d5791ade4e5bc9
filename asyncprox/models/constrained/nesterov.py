"""What the fast forms of `ProximalALM` and `PLADMMPS` share: an average of z, and restarts."""

import math
from dataclasses import dataclass

from asyncprox.engine.protocol import Context
from asyncprox.kernels.acceleration.averaging import Averaging, blend, shrink_theta
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.sizes import TILE_ENTRIES
from asyncprox.models.constrained.optimality import Residuals
from asyncprox.models.constrained.plan import Plan, Step
from asyncprox.models.constrained.run import LagrangianMethod, LagrangianRun
from asyncprox.models.constrained.state import State

# A long average lags behind a run that converges linearly, and a short one has no momentum. So
# restart once the residual is down to this share, or the average spans this share of all epochs.
_SHARE = 1 / 3


@dataclass(frozen=True)
class NesterovMethod(LagrangianMethod):
    """A method with a plain and a fast form."""

    fast: bool = False
    restart: bool = True

    def repeat(self, update: Plan | Step, state: State, context: Context) -> LagrangianRun:
        """Return the run whose epoch is ``update``, which takes its gradients at the anchor."""
        if self.fast:
            return _FastRun(self, update, state, context)
        run = LagrangianRun(self, state, context)
        run.plan = Plan(update)
        return run


class _FastRun(LagrangianRun):
    def __init__(
        self, method: NesterovMethod, update: Plan | Step, state: State, context: Context
    ) -> None:
        average, state.frame.anchor = state.frame.x.copy(), state.frame.x.copy()
        super().__init__(method, state, context, reported=average)
        frame = Averaging(state=state.frame, average=average.ravel())
        tiles = -(-average.size // TILE_ENTRIES)
        self.plan = Plan(
            update, (TASK.bind(blend, frame), tiles), (TASK.bind(shrink_theta, frame), 1)
        )
        self._restarts = method.restart
        self._restarted = 0
        self._residual = math.inf

    def adapt(self, residuals: Residuals) -> None:
        if not self._restarts:
            return
        rho, frame = self.state.rho, self.state.frame
        super().adapt(residuals)
        old = self.epochs - self._restarted >= _SHARE * self.epochs
        if old or residuals.worst <= _SHARE * self._residual or self.state.rho != rho:
            frame.x[:] = frame.anchor[:] = self.optimality.x
            frame.r[:] = self.optimality.r
            frame.curvature = 1.0
            self._restarted = self.epochs
            self._residual = residuals.worst
