"""A composite objective on the user's own data."""

from dataclasses import dataclass

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.methods.composite.optimality import Gauge, Reading
from asyncprox.methods.composite.pieces import Layout, Penalty
from asyncprox.methods.composite.smooth_parts import OpaquePart, smooth_part
from asyncprox.methods.composite.subproblem import Subproblem
from asyncprox.problems.composite import Composite

_START_SHARE = 1e-3


@dataclass(frozen=True)
class Assessment:
    """The objective at a point, and the point's distance from optimality."""

    value: float
    reading: Reading


class Objective:
    """f + Σ rⱼ, set up for a solve from ``start``.

    Attributes
    ----------
    layout
        All pieces of x.
    curvature : (pieces,)
        The Lipschitz constant behind each piece's step. It begins as an upper bound.
    magnitude
        |f(0)|, whose rounding errors the values of a model may carry.
    opening
        The assessment of the start.
    """

    def __init__(self, problem: Composite, start: Array, pool: Pool, *, by_sample: bool) -> None:
        self.smooth = smooth_part(problem.smooth, start.shape, pool, by_sample=by_sample)
        self.penalty = Penalty(problem, start.shape, self.smooth.diagonal)
        self.layout, self._pool = self.penalty.layout, pool
        self.opaque = isinstance(self.smooth, OpaquePart)
        groups, x = self.layout.groups, start.reshape(len(start), -1)
        self._columns = x.shape[1]
        self.curvature = self.layout.unit**2 * (1 if self.opaque else groups.sizes)
        self._rough = groups.sizes > 1

        # Zero may lie outside the domain of the user's own function.
        first = self.smooth.evaluate(x if self.opaque else np.zeros_like(x))
        self.magnitude = 0.0 if self.opaque else abs(first[0])
        self._at_zero = None if self.opaque else first[1].copy()
        self._floor = 0.0
        if self._at_zero is None or not self._at_zero.any():
            # The minimiser may be 0, where every scale but the start's vanishes.
            self._floor = _START_SHARE * np.max(groups.norms(x) * self.layout.unit)
        self._gauge = self.gauge(self.layout)
        self.opening = self._assess(x, 1.0, *(self.smooth.evaluate(x) if x.any() else first))

    def gauge(self, layout: Layout) -> Gauge:
        """Return a gauge for some of the pieces."""
        return Gauge(layout, self._at_zero, self._floor, self._columns, self._pool)

    def refine(self, pieces: Array, subproblem: Subproblem, blocks: Array | None) -> Array:
        """Return the exact Lipschitz constant of each piece, or of its block if these are cut."""
        if self.opaque:
            return self.curvature[pieces]
        if blocks is not None:
            edges = np.unique(blocks)
            exact = np.repeat(subproblem.curvatures(edges[:-1], edges[1:]), np.diff(edges))
            self.curvature[pieces] = np.where(exact > 0, exact, self.curvature[pieces])
        elif (places := np.flatnonzero(self._rough[pieces])).size:
            exact, rough = subproblem.curvatures(places, places + 1), pieces[places]
            self.curvature[rough] = np.where(exact > 0, exact, self.curvature[rough])
            self._rough[rough] = False
        return self.curvature[pieces]

    def trial_steps(self, which: Array | slice, fraction: float) -> Array:
        """Return the steps by which to judge pieces, if updates take at least ``fraction``/L.

        A fixed point of a nonconvex prox need not be one for a longer step.
        """
        if self.penalty.convex:
            return 1.0 / self.layout.unit[which] ** 2
        return fraction / self.curvature[which]

    def assess(self, x: Array, fraction: float) -> Assessment:
        """Evaluate x in full."""
        return self._assess(x, fraction, *self.smooth.evaluate(x))

    def _assess(self, x: Array, fraction: float, value: float, gradient: Array) -> Assessment:
        rows, steps = self.layout.groups.members, self.trial_steps(slice(None), fraction)
        reading = self._gauge.read(x[rows], gradient[rows], steps)
        return Assessment(value + self.penalty.value(x), reading)
