"""A composite objective on the user's own data."""

import functools
import math
import weakref

import numpy as np

from asyncprox.certificates import hessians
from asyncprox.certificates import objective as certified
from asyncprox.certificates.objective import Point
from asyncprox.certificates.penalty import FlatPenalty
from asyncprox.certificates.structure import Structure
from asyncprox.engine.pool import Pool
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import EPS, INPUT_ROUNDING, TINY
from asyncprox.models.composite.optimality import ResidualMeter, ResidualScale, Stationarity
from asyncprox.models.composite.pieces import Penalty
from asyncprox.models.composite.smooth_parts import OpaquePart, smooth_part
from asyncprox.models.composite.subproblem import Subproblem
from asyncprox.problems.composite import Composite
from asyncprox.prox import L1, GroupL2, SparseGroup
from asyncprox.smooth import Quadratic, Smooth
from asyncprox.smooth.losses import LinearLoss
from asyncprox.smooth.operators import term_sizes

# The least scale of a residual, as a share of the start. It only keeps the residual clear of
# rounding where the answer, or the gradient, is zero: the gap decides on convergence.
_START_SHARE = 1e-3
# How far a large matrix's norm may be overestimated: a published step should be the paper's, and
# for a sweep 3% is cheaper than the Lanczos steps that would save it.
_BLOCK_SLACK, _PIECE_SLACK = 1e-4, 3e-2


class Objective(certified.Objective):
    """f + Σ rⱼ, set up for a solve from ``start``.

    Attributes
    ----------
    term, smooth
        f as the user gave it, and at work.
    shape
        That of x for the user.
    layout
        All pieces of x.
    curvature : (pieces,)
        The Lipschitz constant behind each piece's step. It begins as an upper bound.
    magnitude
        |f(0)|, whose rounding errors the values of a model may carry.
    start, opening
        The first point, and how stationary it is.
    """

    term: Smooth

    def __init__(self, problem: Composite, start: Array, pool: Pool, *, by_sample: bool) -> None:
        self._problem = problem
        self.shape = start.shape
        self._pool = pool
        self.term = problem.smooth
        self.smooth = smooth_part(problem.smooth, start.shape, pool, by_sample=by_sample)
        self.dtype = self.smooth.dtype
        self.penalty = Penalty(problem, start.shape, self.smooth.diagonal)
        self.layout = layout = self.penalty.layout
        self.pieces = layout.groups
        self.work = problem.work
        self.is_sum_of_norms = type(problem.prox) in (L1, GroupL2, SparseGroup)
        self.opaque = isinstance(self.smooth, OpaquePart)
        x = start.reshape(len(start), -1)
        sizes = layout.groups.sizes
        self.curvature = layout.unit**2 * (1 if self.opaque else sizes)
        self._rough = sizes > 1
        self.diagonal = np.repeat(self.smooth.diagonal, x.shape[1])
        if isinstance(term := self.term, LinearLoss) and term.matrix_free:
            lengths = term_sizes(term.A.T.__matmul__, np.ones(len(term.target)))
            self.diagonal = np.repeat(term.curvature * lengths**2, x.shape[1])

        # Zero may lie outside the domain of the user's own function.
        first = self.at(x if self.opaque else np.zeros_like(x))
        self.start = self.at(x) if x.any() and not self.opaque else first
        self.magnitude = 0.0 if self.opaque else abs(first.value)
        at_zero = np.zeros_like(x) if self.opaque else first.gradient
        check_range(at_zero, self.smooth.diagonal.max())
        floor = INPUT_ROUNDING * np.sqrt(self.magnitude)
        if not at_zero.any():
            floor += _START_SHARE * np.max(layout.groups.norms(x) * layout.unit)
        self.scale = ResidualScale(at_zero, not self.opaque, floor, self.penalty.convex)
        self._meter = ResidualMeter(layout, self.scale, pool)
        self.opening = self.read(self.start, 1.0)

    def at(self, x: Array) -> Point:
        value, gradient = self.smooth.evaluate(x)
        owner = weakref.proxy(self)  # a cycle would keep the copies of the data after the solve
        return Point(owner, x.copy(), value, gradient.copy(), self.penalty.value(x))

    def read(self, point: Point, fraction: float) -> Stationarity:
        """Measure a point in full, given that no update's step is under ``fraction``/L."""
        rows = self.layout.groups.selector
        shortest = fraction / self.curvature
        return self._meter.read(point.objective, point.x[rows], point.gradient[rows], shortest)

    def solution(self, x: Array) -> list[Array]:
        """Return a copy of x in the user's shape, type and blocks."""
        x = x.reshape(self.shape).astype(self.dtype)
        if self._problem.blocks is None:
            return [x]
        return [x[rows] for rows in self._problem.partition(len(x)).lists()]

    def refine(self, pieces: Array, subproblem: Subproblem, blocks: Array | None) -> Array:
        """Return the Lipschitz constant of each piece, or of its block if ``blocks`` cuts them."""
        if self.opaque:
            return self.curvature[pieces]
        if blocks is not None:
            edges = np.unique(blocks)
            found = subproblem.curvatures(edges[:-1], edges[1:], _BLOCK_SLACK)
            self._set_curvature(pieces, np.repeat(found, np.diff(edges)))
        elif (places := np.flatnonzero(self._rough[pieces])).size:
            self._set_curvature(
                pieces[places], subproblem.curvatures(places, places + 1, _PIECE_SLACK)
            )
        return self.curvature[pieces]

    def _set_curvature(self, pieces: Array, found: Array) -> None:
        self.curvature[pieces] = np.where(found > 0, found, self.curvature[pieces])
        self._rough[pieces] = False

    @functools.cached_property
    def structure(self) -> Structure | None:
        return Structure.of(self._problem, self.shape)

    @functools.cached_property
    def flat_penalty(self) -> FlatPenalty:
        entries = np.arange(math.prod(self.shape)).reshape(self.shape)
        return FlatPenalty(
            (term, entries[rows]) for term, rows in self._problem.terms(len(entries))
        )

    def penalty_value(self, x: Array) -> float:
        return self.penalty.value(x)

    def dual_scale(self, v: Array) -> tuple[float, Array] | None:
        return self.penalty.dual_scale(v)

    def conjugate(self, v: Array) -> float:
        return self.penalty.conjugate(v)

    def hessian(self, point: Point) -> hessians.Hessian:
        if isinstance(self.term, LinearLoss):
            known = self.smooth.known_predictions(point.x)
            return hessians.LossHessian(
                self.term, point.x, self.diagonal, known, self.smooth.backward
            )
        if isinstance(self.term, Quadratic):
            return hessians.QuadraticHessian(self.term.P, point.x.shape, self.diagonal)
        return super().hessian(point)

    @functools.cached_property
    def _bound_gradient(self) -> Closure:
        return self.term.bind(self.shape)

    def _gradient(self, x: Array) -> Array:
        gradient = np.empty(self.start.x.shape)
        self._bound_gradient(x.reshape(gradient.shape), gradient)
        return gradient.ravel()

    @functools.cached_property
    def _spare_meter(self) -> ResidualMeter:
        return ResidualMeter(self.layout, self.scale, self._pool)

    def prox(self, x: Array, steps: Array | None = None) -> Array:
        rows = self.layout.groups.selector
        meter = self._spare_meter
        out = np.empty_like(x)
        out[rows] = meter.project(x[rows]) if steps is None else meter.prox(x[rows], steps)
        return out


def check_range(gradient: Array, curvature: float) -> None:
    """Raise if the squares of the gradient, or of the x that it leads to, are out of range."""
    slope = float(np.abs(gradient).max())
    if not (slope and curvature):
        return
    least = math.sqrt(TINY / EPS)
    for name, size in ("gradient", slope), ("solution", slope / curvature):
        if size < least or size > 1 / least:
            raise ValueError(
                f"the {name} has a size of about {size:.0e}, whose square float64 cannot hold; "
                "rescale the data to units nearer 1"
            )
