"""The scale-free distance from optimality."""

from dataclasses import dataclass

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.engine.program import Program
from asyncprox.kernels.composite_pieces import Survey, survey_tile
from asyncprox.kernels.frames import Array
from asyncprox.kernels.workers import TASK
from asyncprox.methods.composite.pieces import Layout

_TILE_PIECES = 4096
_LEAST_SIZE = 1e-3  # of the slope: below this, x is mostly the rounding of its own gradient


@dataclass(frozen=True)
class Reading:
    """The gradient mapping's length on each piece, and the length to compare it with."""

    violations: Array
    scale: float

    @property
    def residual(self) -> float:
        worst = float(self.violations.max())
        return worst / self.scale if self.scale > 0 else float(worst != 0)


class Gauge:
    """Measures x on some pieces, by how far a proximal gradient step moves each.

    With cₐ the mean curvature of piece a, its violation is ‖xₐ − prox(xₐ − γ∇ₐf)‖ / γ√cₐ. The
    residual is the largest violation over the largest ‖∇ₐf‖/√cₐ or ‖∇ₐf − ∇ₐf(0)‖/√cₐ, or over
    the largest ‖xₐ‖√cₐ where that is less. No change of units, of f or of a piece, alters it.

    Parameters
    ----------
    layout
        The pieces.
    at_zero
        ∇f(0) on all rows of x, or None if unknown; ‖xₐ‖√cₐ then stands in for the change.
    floor
        The least length to compare with.
    """

    def __init__(
        self,
        layout: Layout,
        at_zero: Array | None,
        floor: float,
        columns: int,
        pool: Pool,
    ) -> None:
        self._pool, self._floor, self._blind = pool, floor, at_zero is None
        rows, count = layout.groups.members, len(layout)
        like_x = {name: np.zeros((rows.size, columns)) for name in ("x", "gradient", "stepped")}
        per_piece = {name: np.empty(count) for name in ("steps", "violation", "size", "slope")}
        self._survey = Survey(
            pieces=layout.frame(),
            cuts=(cuts := np.append(np.arange(0, count, _TILE_PIECES), count)),
            at_zero=like_x["gradient"] if at_zero is None else at_zero[rows],
            **like_x,
            **per_piece,
        )
        self._program = Program.of((TASK.bind(survey_tile, self._survey), cuts.size - 1))

    def read(self, x: Array, gradient: Array, steps: Array) -> Reading:
        """Measure x, whose rows are in the order of the layout, as are the gradient's."""
        survey = self._step(x, gradient, steps)
        size, slope = float(survey.size.max()), float(survey.slope.max())
        scale = min(slope, max(size, _LEAST_SIZE * slope))
        if self._blind:
            scale = max(scale, size)
        return Reading(survey.violation.copy(), max(scale, self._floor))

    def project(self, x: Array) -> Array:
        """Return the nearest point to x at which the penalty is finite."""
        return self._step(x, 0.0, 1e-30 / self._survey.pieces.unit**2).stepped

    def _step(self, x: Array, gradient: Array | float, steps: Array) -> Survey:
        survey = self._survey
        survey.x[...], survey.gradient[...], survey.steps[...] = x, gradient, steps
        self._pool.run(self._program)
        return survey
