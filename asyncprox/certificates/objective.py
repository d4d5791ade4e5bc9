"""What the certificates need to know of an objective F = f + r. Each model provides it."""

import functools
import math
import weakref
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncprox.certificates.hessians import DifferencedHessian, Hessian
from asyncprox.certificates.newton import positive
from asyncprox.certificates.penalty import FlatPenalty
from asyncprox.certificates.structure import Structure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import INPUT_ROUNDING, SUM_ROUNDING
from asyncprox.prox.groups import Groups
from asyncprox.smooth import Smooth

#: The operations that compiled code does while Python runs a round or a Newton step: 0.3 ms.
PYTHON_WORK = 1e6


@dataclass(frozen=True, eq=False)
class Point:
    """An x, as a matrix, with f's value and gradient and the penalty's value there."""

    of: "DualObjective"
    x: Array
    value: float
    gradient: Array
    penalty: float

    @property
    def objective(self) -> float:
        return self.value + self.penalty

    @functools.cached_property
    def hessian(self) -> Hessian:
        """That of f."""
        return self.of.hessian(self)


class DualObjective(ABC):
    """What a duality gap needs of a smooth f plus a penalty r.

    Attributes
    ----------
    term
        f, unless it is known only by its values and gradients.
    is_sum_of_norms
        Whether r is made of ℓ₁ and ℓ₂ norms, which grow with each entry's size.
    diagonal : (entries,)
        That of f's Hessian, or a bound on it.
    dtype
        The precision of the result.
    """

    term: Smooth | None = None
    is_sum_of_norms: bool = False
    diagonal: Array
    dtype: Any = np.float64
    start: Point

    @abstractmethod
    def hessian(self, point: Point) -> Hessian:
        """Return f's Hessian at a point."""

    def dual_scale(self, v: Array) -> tuple[float, Array] | None:
        """Return `Prox.dual_scale` of the whole penalty."""
        return None

    def conjugate(self, v: Array) -> float:
        """Return `Prox.conjugate` of the whole penalty."""
        return math.inf

    def length(self, x: Array) -> float:
        """Return the norm of x in which each entry counts by f's curvature along it."""
        return float(np.linalg.norm(np.sqrt(self.diagonal) * x.ravel()))

    def cost_of_rounding(self, point: Point) -> float:
        """Return what the objective gains, beyond its own rounding, in the result's precision."""
        if (dtype := self.dtype) == np.float64:
            return 0.0
        if abs(point.objective) < (2 * np.finfo(dtype).eps * self.length(point.x)) ** 2 / 2:
            return 0.0  # an exact fit, but for the rounding of the data
        change = point.x.astype(dtype) - point.x
        # To first order a minimiser gains nothing, or only what leaving its set would explain.
        rise = change.ravel() @ point.hessian.product(change.ravel()) / 2
        return max(float(rise - np.finfo(dtype).eps * abs(point.objective)), 0.0)


class Objective(DualObjective):
    """A smooth f plus a penalty r, which is a sum over pieces: groups of the rows of x.

    Attributes
    ----------
    opaque
        Whether f is known only by its values and gradients.
    work
        The operations of a gradient.
    """

    opaque: bool = True
    work: float
    pieces: Groups

    @abstractmethod
    def at(self, x: Array) -> Point:
        """Evaluate a copy of x."""

    @abstractmethod
    def _gradient(self, x: Array) -> Array:
        """Return f's gradient at a flat x, as a new flat array."""

    @abstractmethod
    def prox(self, x: Array, steps: Array | None = None) -> Array:
        """Return the penalty's prox with a step for each piece, or with none the projection."""

    @property
    @abstractmethod
    def flat_penalty(self) -> FlatPenalty:
        """The penalty, as a function of the entries of x."""

    @functools.cached_property
    def structure(self) -> Structure | None:
        """The penalty entry by entry, if it is of kinds that are known so."""
        return None

    def penalty_value(self, x: Array) -> float:
        return self.flat_penalty.value(x.ravel())

    # A probe may leave the domain of the user's own function, which may say so by raising.

    def gradient(self, x: Array) -> Array:
        """Return f's gradient at a flat x, or NaN outside its domain."""
        try:
            return self._gradient(x)
        except (ArithmeticError, ValueError):
            return np.full(x.size, math.nan)

    def lower(self, point: Point, x: Array) -> Point | None:
        """Return the projection of x, evaluated, if its objective is below a point's."""
        trial = self._tried(self.prox(x.reshape(point.x.shape)))
        return trial if trial and trial.objective < point.objective else None

    def _tried(self, x: Array) -> Point | None:
        try:
            point = self.at(x)
        except (ArithmeticError, ValueError):
            return None
        return point if math.isfinite(point.value) and np.isfinite(point.gradient).all() else None

    def hessian(self, point: Point) -> Hessian:
        found = DifferencedHessian(self.gradient, point.x.ravel(), point.objective, self.diagonal)
        self.diagonal = found.diagonal  # the next guess, and truer than the user's bound
        return found

    def may_be_convex(self, point: Point) -> bool:
        """Tell whether F passes a test of convexity, which a product of unknowns fails.

        Such a product is concave along the line from its saddle at zero to a minimiser.
        """
        if not self.opaque:
            return True
        x = point.x.ravel()
        near, far = (self.gradient(share * x) * x for share in (1 / 3, 1 / 2))
        noise = INPUT_ROUNDING * (abs(near).sum() + abs(far).sum())
        return self.flat_penalty.convex and not far.sum() < near.sum() - noise

    def zero_level(self, point: Point) -> float:
        """Return the size below which the objective at a point is only the rounding of x.

        If the minimiser is 0, that level vanishes with x. Only then does the start set it. And an x
        that lies far out along a flat direction may not raise it beyond the rounding of f(0).
        """
        if self.opaque:
            _ = point.hessian  # measures the curvature that lengths go by: a bound may be loose
        level, first = (np.square(SUM_ROUNDING * self.length(at.x)) for at in (point, self.start))
        if abs(point.objective) > max(level, first) or (origin := self._origin) is None:
            return float(level)
        if origin.objective == 0:  # so unless 0 is the minimiser, the optimum is below zero
            moves = self.prox(-origin.gradient, np.ones(len(self.pieces))).any()
            return 0.0 if moves else float(max(level, first))
        return float(min(level, SUM_ROUNDING * abs(origin.value) or level))

    @functools.cached_property
    def _origin(self) -> Point | None:
        return self._tried(np.zeros_like(self.start.x))

    def long_steps(self, point: Point) -> Array:
        """Return the longest step that suits some entry of each piece.

        A step that suits all its entries could be lost in the rounding of the flattest.
        """
        curvature = positive(point.hessian.diagonal).reshape(point.x.shape).min(axis=1)
        return 1 / np.minimum.reduceat(curvature[self.pieces.members], self.pieces.starts[:-1])


class FlatObjective(Objective):
    """An f that is known by its values and gradients at a flat x. A point's x is one column."""

    def __init__(self, penalty: FlatPenalty, start: Array, diagonal: Array, work: float) -> None:
        self._penalty = penalty
        self.pieces = penalty.pieces
        self.work = work
        self.diagonal = diagonal
        self.start = self.at(start)

    @property
    def flat_penalty(self) -> FlatPenalty:
        return self._penalty

    @abstractmethod
    def _value(self, x: Array) -> float:
        """Return f at a flat x."""

    def at(self, x: Array) -> Point:
        flat = x.flatten()
        value = self._value(flat)
        gradient = self._gradient(flat)[:, None]
        owner = weakref.proxy(self)  # a cycle would keep the copies of the data after the solve
        return Point(owner, flat[:, None], value, gradient, self.flat_penalty.value(flat))

    def prox(self, x: Array, steps: Array | None = None) -> Array:
        penalty = self._penalty
        flat = penalty.project(x.ravel()) if steps is None else penalty.prox(x.ravel(), steps)
        return flat.reshape(x.shape)
