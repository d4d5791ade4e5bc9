"""The part of a composite problem that the rounds work on, as its working set changes."""

import numpy as np

from asyncprox.acceleration.working_set import WorkingSet
from asyncprox.engine.protocol import Context
from asyncprox.kernels.frames import Array
from asyncprox.models.composite.objective import Objective
from asyncprox.models.composite.optimality import ResidualMeter, Stationarity
from asyncprox.models.composite.step_control import StepControl
from asyncprox.models.composite.subproblem import Subproblem


class ActivePart:
    """Keeps a `Subproblem` on the pieces in use. There is none until they are first chosen.

    ``even`` cuts it into even blocks, rather than the problem's own.

    Attributes
    ----------
    goal
        The residual to reach on these pieces before they are reviewed.
    """

    subproblem: Subproblem

    def __init__(
        self, whole: Objective, control: StepControl, context: Context, *, even: bool
    ) -> None:
        self._whole = whole
        self._control = control
        self._context = context
        self._even = even
        self._meter: ResidualMeter | None = None
        layout = whole.layout
        self._set = WorkingSet(
            len(layout), layout.groups.size, context.pool, least=control.stepping.blocks
        )
        self.goal = context.tol

    @property
    def meter(self) -> ResidualMeter:
        """The meter of the subproblem."""
        if self._meter is None:
            layout = self.subproblem.layout
            self._meter = ResidualMeter(layout, self._whole.scale, self._context.pool)
        return self._meter

    def read(self, x: Array) -> Stationarity:
        """Measure the subproblem's point, which is x, from its own state."""
        shared = self.subproblem.shared
        value, gradient = self.subproblem.evaluate()
        value += self._whole.penalty.value(x)
        shortest = self._control.step_fraction / shared.curvature
        return self.meter.read(value, shared.x, gradient, shortest)

    def review(self, latest: Stationarity, tol: float) -> bool:
        """Choose the pieces by the stationarity of all, and return whether they have changed."""
        if changed := self._set.review(latest.nonzero, latest.violations):
            self.restrict(self._set.members)
        self.goal = self._set.goal(latest.residual, tol)
        return changed

    def restrict(self, pieces: Array) -> None:
        """Work on these pieces."""
        whole = self._whole
        control = self._control
        executor = self._context.executor
        layout = whole.layout.take(pieces)
        edges = np.arange(control.stepping.blocks + 1)
        even = edges * pieces.size // edges[-1]
        cuts = even if self._even else np.searchsorted(layout.block, edges)
        model = whole.smooth.restrict(layout.groups.members, executor.slots)
        settings = control.settings(whole.shape)
        self.subproblem = Subproblem(layout, model, cuts, settings, self._context.pool)
        self.subproblem.shared.curvature = whole.refine(
            pieces, self.subproblem, cuts if control.plain else None
        )
        self._meter = None
        control.effort.momentum_age = 0
        executor.discard_reads()
