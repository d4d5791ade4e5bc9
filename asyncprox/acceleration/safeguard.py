"""Undo a round that went wrong, and back off.

Momentum, stale reads and long steps are fast, but may increase the objective. A run that uses them
shows each round's result to a `Safeguard`, and goes on from the point that this keeps. Each setting
that may be to blame is a `Backoff`, which the run tightens after a failure and relaxes otherwise.
"""

import math
from dataclasses import dataclass
from typing import Generic, TypeVar

from asyncprox.kernels.rounding import FORMULA_ROUNDING, SUM_ROUNDING

Point = TypeVar("Point")


@dataclass
class Backoff:
    """A setting that is safer when it is larger, and faster when it is smaller."""

    value: float
    growth: float
    decay: float = 1.0
    least: float = 0.0
    most: float = math.inf

    def tighten(self, growth: float | None = None) -> None:
        """Answer a failure, by the usual ``growth`` unless another is given."""
        self.value = min((growth or self.growth) * self.value, self.most)

    def relax(self) -> None:
        """Answer a success."""
        self.value = max(self.decay * self.value, self.least)


class Safeguard(Generic[Point]):
    """Keeps the last acceptable point. Points are not copied, so nobody may change them.

    Parameters
    ----------
    start, merit
        The first point, and the number that should fall: an objective or a residual.
    tolerance
        The increase that is no failure, relative to ``|merit| + magnitude``. With 0 the merit
        must fall.
    magnitude
        That of the terms that cancel in the merit, and whose rounding errors it carries.
    keeps_best
        Whether a tolerated increase leaves the better point as the one to return to.

    Attributes
    ----------
    kept, merit
        The point to return to, and its merit.
    previous
        The point that was kept before it.
    fell
        Whether the last round lowered the merit by more than the tolerance.
    successes, failures
        The rounds in a row that were accepted, and that were undone.
    """

    def __init__(
        self,
        start: Point,
        merit: float,
        *,
        tolerance: float = SUM_ROUNDING,
        magnitude: float = 0.0,
        keeps_best: bool = False,
    ) -> None:
        self._tolerance = tolerance
        self._magnitude = magnitude
        self._keeps_best = keeps_best
        self._first_size = 0.0
        self.fell = False
        self.failures = 0
        self.restart(start, merit)

    def accepts(self, point: Point, merit: float, *, may_increase: bool = True) -> bool:
        """Judge a round. If it is refused, the caller returns to `kept`.

        Only a round that ``may_increase`` the merit is refused: any other would end the same way
        if it were done again.
        """
        increase = merit - self.merit
        slack = self._tolerance * (abs(self.merit) + self._magnitude)
        self.fell = -increase > slack
        failed = (increase > slack or math.isnan(merit)) if self._tolerance else not self.fell
        if may_increase and failed:
            self.successes = 0
            self.failures += 1
            return False
        self.successes += 1
        self.failures = 0
        if not (self._keeps_best and may_increase and increase > 0):
            self.previous = self.kept
            self._keep(point, merit)
        return True

    def restart(self, point: Point, merit: float) -> None:
        """Go on from a point that no round led to."""
        self.previous = point
        self.successes = 0
        self._keep(point, merit)

    def has_diverged(self, size: float = 0.0) -> bool:
        """Tell whether the first merit, plus ``size``, is lost in the rounding of the kept one."""
        first = self._first_size + size
        return 0 < first < FORMULA_ROUNDING * self.merit < math.inf

    def _keep(self, point: Point, merit: float) -> None:
        self.kept = point
        self.merit = merit
        if self._first_size == 0 and math.isfinite(merit):
            self._first_size = abs(merit) + self._magnitude
