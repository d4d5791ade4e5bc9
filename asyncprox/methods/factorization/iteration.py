"""A run of block descent on a workspace: momentum, rescaling and checks."""

import math

import numpy as np

from asyncprox.engine.order import BlockOrder
from asyncprox.engine.protocol import Executor, Measurement, Run, Updates
from asyncprox.kernels.frames import Array
from asyncprox.methods.block_descent import Descent
from asyncprox.methods.factorization.revival import Revival
from asyncprox.methods.factorization.workspace import NEVER, Workspace

_PANEL_ENTRIES = 1 << 17
_LONGEST_INTERVAL = 5  # momentum is restarted at checks alone


class Iteration(Run):
    """Block descent from the factors that the workspace holds.

    Without an ``executor`` the run is synchronous.
    """

    def __init__(
        self, space: Workspace, descent: Descent, tol: float, executor: Executor | None, seed: int
    ) -> None:
        self.space, self._descent, self._tol, self._executor = space, descent, tol, executor
        self._epochs, self._interval = 0, 3
        self._last: tuple[int, Measurement] | None = None
        self._revival = Revival(space)
        # Only then does the last epoch report on every tile, and on its true gradient.
        self._trusts_reports = descent.order != "random" and not (
            descent.noise or descent.batch_size
        )
        self._too_stale = False
        if executor is not None:
            stages, reveal = space.stages()
            order = BlockOrder(descent.order, space.blocks, seed)
            self._updates = Updates(stages, order, space.rooms, reveal)
            self._bound = -1
            self._expect_delay(executor.nominal_delay, executor.nominal_delay)

    def _expect_delay(self, typical: float, longest: int) -> None:
        self._too_stale = typical > self.space.blocks / 4
        if longest > self._bound:
            self._bound = longest
            self.space.stepping.by_delay = self._descent.steps(
                self.space.blocks, longest, self._adaptive_steps
            )

    def _adaptive_steps(self, delays: Array) -> Array:
        """Keep the full step until a read may miss much of the other factor's pass."""
        blocks = self.space.blocks
        return 1 / (1 + 2 * np.maximum(delays / blocks - 0.25, 0))

    @property
    def _ticket(self) -> int:
        return self._epochs * self.space.blocks

    def interval(self) -> int:
        if self._trusts_reports and self._descent.momentum:
            return self._interval
        return 2 * _LONGEST_INTERVAL

    def advance(self, epochs: int) -> float:
        space, ticket = self.space, self._ticket
        space.report_from(ticket + (epochs - 1) * space.blocks if self._trusts_reports else NEVER)
        if self._too_stale:
            space.restart(NEVER)
        if self._executor is None:
            done = epochs - space.run_in_order(ticket, epochs) / space.blocks
        else:
            locked = min(max(self._descent.warmup - self._epochs, 0), epochs)
            if locked:
                self._executor.run(self._updates, locked, locked=True)
            if locked < epochs:
                delays = self._executor.run(self._updates, epochs - locked)
                was_too_stale = self._too_stale
                self._expect_delay(delays.mean, delays.max)
                if was_too_stale and not self._too_stale:
                    space.restart(self._updates.order.taken)
            done = (self._updates.order.taken - ticket) / space.blocks
        self._epochs += epochs
        return max(done, 0.0)

    def measure(self) -> Measurement:
        space = self.space
        with np.errstate(all="ignore"):  # a diverged run is the driver's to report
            changed = self._descent.sweeps != 0 and space.rescale()
            report = space.report() if self._trusts_reports else space.assess()
            state = Measurement(report.loss + space.terms.value(*space.factors), report.residual)
        if not math.isfinite(state.residual):
            return state
        if self._revival.revive(self._ticket, settled=state.residual < self._tol):
            changed, state = True, Measurement(state.objective, 1.0)
        elif self._descent.momentum and not self._too_stale:
            rose = self._last is not None and state.objective > self._last[1].objective
            if report.overshot if self._trusts_reports else rose:
                space.restart(self._ticket)
                changed = True
        if changed and self._executor is not None:
            self._executor.discard_reads()
        self._plan(state)
        return state

    def _plan(self, state: Measurement) -> None:
        """Aim the next check at the epoch where the residual should meet the tolerance."""
        self._interval = _LONGEST_INTERVAL
        if self._last is not None and 0 < self._tol < state.residual < self._last[1].residual:
            rate = math.log(state.residual / self._last[1].residual) / (
                self._epochs - self._last[0]
            )
            needed = math.log(self._tol / state.residual) / rate
            self._interval = min(math.ceil(needed) + 1, _LONGEST_INTERVAL)
        self._last = (self._epochs, state)

    def certify(self) -> Measurement:
        return certified(self.space)

    def solution(self) -> tuple[list[Array], None]:
        return as_solution(self.space.factors, self.space.data.dtype), None


def as_solution(factors: list[Array], dtype: type) -> list[Array]:
    """Copy factors that have one row per component into the user's shapes."""
    with np.errstate(over="ignore"):
        return [np.array(factor, dtype, order="C") for factor in (factors[0].T, factors[1])]


def certified(space: Workspace) -> Measurement:
    """Measure the factors in a workspace against its data."""
    data = space.data
    with np.errstate(all="ignore"):
        report = space.assess()
        loss = report.loss
        # The reported loss is a difference, which keeps few digits when the fit is close.
        if loss < 1e5 * np.finfo(data.dtype).eps * data.energy and not data.is_sparse:
            loss = _direct_loss(space)
        return Measurement(loss + space.terms.value(*space.factors), report.residual)


def _direct_loss(space: Workspace) -> float:
    data, (left, right) = space.data, space.factors
    height = max(1, _PANEL_ENTRIES // data.shape[1])

    def panel_loss(top: int) -> float:
        rows = slice(top, top + height)
        misfit = data.block(rows) - left[:, rows].T @ right
        if data.gaps is not None:
            misfit[data.gaps[rows].nonzero()] = 0
        return 0.5 * float(np.vdot(misfit, misfit))

    return sum(space.pool.map(panel_loss, range(0, data.shape[0], height)))
