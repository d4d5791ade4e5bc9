"""A run of block descent on a workspace: momentum, rescaling, precision and checks."""

import functools
import math
from collections.abc import Callable

import numpy as np

from asyncprox.engine.program import Program
from asyncprox.engine.protocol import Measurement, Run
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.factorization.momentum_limit import limit_momentum
from asyncprox.kernels.sizes import UNLIMITED
from asyncprox.models.descent import Descent, proximal_gradient
from asyncprox.models.factorization.verdict import as_solution, certified
from asyncprox.models.factorization.workspace import Workspace
from asyncprox.models.intervals import EPOCHS_PER_CHECK

INTERVAL = 5  # epochs; momentum restarts at checks alone, so they must not be rare
_FIRST_INTERVAL = 3  # a good start may need no more
_CLEAR_RISES = 3  # rises of the objective in a row, which neither stale reads nor rounding explain
# Float32 products are good to about 1e-6 of the data. They end at a residual twenty times that, or
# at a loss so small a share of the energy that it would keep only three digits.
FINE_RESIDUAL = 2e-5
_CLOSE_FIT = 1e-3
_PATIENCE = 50  # epochs without a lower residual, beyond as many again as that one took

#: ``escape(ticket, settled)`` may move the factors off a poor stationary point, and says if it did.
Escape = Callable[[int, bool], bool]


class SinglePrecision:
    """Tells when the rounding of float32 products might be what a run sees."""

    def __init__(self, energy: float) -> None:
        self._energy = energy
        self.lowest_residual = math.inf
        self._lowest_at = 0

    def is_close(self, loss: float) -> bool:
        return loss < _CLOSE_FIT * self._energy

    def suffices(self, epochs: int, loss: float, residual: float) -> bool:
        """Take note of a check, and say whether float32 will do for longer."""
        if residual < self.lowest_residual:
            self.lowest_residual = residual
            self._lowest_at = epochs
        stalled = epochs > 2 * self._lowest_at + _PATIENCE
        return not (stalled or self.is_close(loss) or residual < FINE_RESIDUAL)


class Iteration(Run):
    """Synchronous block descent from the factors that the workspace holds."""

    def __init__(self, space: Workspace, descent: Descent, tol: float) -> None:
        self.space = space
        self._descent = descent
        self._tol = tol
        self.escape: Escape | None = None
        self._epochs = 0
        self._interval = _FIRST_INTERVAL
        self._last: tuple[int, Measurement] | None = None  # the last check, and its epoch
        self._precision = SinglePrecision(space.data.energy)
        self._rises = 0
        # Only then does the last epoch report on every tile, and on a move along its true gradient.
        noisy = descent.order == "random" or descent.noise or descent.batch_size
        self._reports = descent.update is proximal_gradient and not noisy
        self._first_factor_momentum = descent.momentum and descent.sweeps is None and self._reports
        space.use_singles(descent.mixed_precision)

    @property
    def _ticket(self) -> int:
        return self._epochs * self.space.blocks

    def interval(self) -> int:
        return self._interval if self._reports and self._descent.momentum else EPOCHS_PER_CHECK

    def advance(self, epochs: int) -> float:
        space = self.space
        if self._first_factor_momentum and self._epochs:  # one round alone is spared its copy
            space.enable_first_factor_momentum()
        last_epoch = self._ticket + (epochs - 1) * space.blocks
        space.sides.report_from = last_epoch if self._reports else UNLIMITED
        done = self._iterate(epochs)
        self._epochs += epochs
        space.pool.bytes_read += 2 * epochs * space.data.traffic
        return done

    @functools.cached_property
    def _epoch(self) -> Program:
        return Program.of(*self.space.epoch()[1])

    def _iterate(self, epochs: int) -> float:
        return self.space.pool.run(self._epoch, epochs, interruptible=True) / self._epoch.task.size

    def reload(self, factors: list[Array]) -> None:
        """Go on from other factors, between two epochs."""
        self.space.load(factors, self._ticket)
        self._rewrote_factors()

    def _rewrote_factors(self) -> None:
        """Hear that a check has changed what updates read."""

    def measure(self) -> Measurement:
        space = self.space
        with np.errstate(all="ignore"):  # a diverged run is the driver's to report
            changed = self._descent.rescale and space.rescale()
            report = space.report() if self._reports else space.assess()
            state = Measurement(report.loss + space.penalty(), report.residual)
        if not math.isfinite(state.residual):
            return state
        rose = self._last is not None and state.objective > self._last[1].objective
        self._rises = self._rises + 1 if rose else 0
        # The largest component decides on overshoot, while small ones may be oscillating.
        restart = rose
        if self._reports and self._descent.momentum:
            oscillates = self._rises >= _CLEAR_RISES
            if self._descent.limit_momentum:
                oscillates = limit_momentum(space.sides, self._ticket, bool(rose), oscillates)
            restart = oscillates or report.overshot
        if self.escape and self.escape(self._ticket, state.residual < self._tol):
            changed = True
            state = Measurement(state.objective, 1.0)
        elif self._descent.momentum and restart:
            space.restart(self._ticket)
            changed = True
            self._rises = 0
        if changed:
            self._rewrote_factors()
        if not self._precision.suffices(self._epochs, report.loss, report.residual):
            space.use_singles(False)
        self._plan(state)
        return state

    def _plan(self, state: Measurement) -> None:
        """Aim the next check at the epoch where the residual should meet the tolerance."""
        self._interval = INTERVAL
        if self._last is not None and 0 < self._tol < state.residual < self._last[1].residual:
            epoch, before = self._last
            fallen = math.log(before.residual) - math.log(state.residual)
            needed = math.log(state.residual / self._tol) * (self._epochs - epoch)
            if needed < fallen * (INTERVAL - 1):
                self._interval = math.ceil(needed / fallen) + 1
        self._last = (self._epochs, state)

    def certify(self) -> Measurement:
        return certified(self.space)

    def solution(self) -> tuple[list[Array], None]:
        return as_solution(self.space.factors, self.space.data.dtype, self.space.pool), None
