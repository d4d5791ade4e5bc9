"""Solving with a Hessian on some free entries, whatever its scaling, condition or rank."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from asyncprox.certificates.hessians import Hessian
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import FORMULA_ROUNDING, ROOT_ROUNDING

#: The curvature, relative to the diagonal, given to a direction that has none that rounding can
#: tell. A gradient that is only rounding error then promises a negligible fall along it.
FLAT = 1e-14
#: The most entries of a dense solve, which Ctrl-C cannot interrupt.
MOST_DENSE = 1200
_CG_ITERATIONS = 25 * 2 ** np.arange(6)  # between looks at the fall so far


@dataclass(frozen=True)
class Inverse:
    """The inverse of a curvature matrix, as factor·factorᵀ.

    Attributes
    ----------
    scale
        The root of the matrix's diagonal.
    flat
        Which columns of the factor are directions of no curvature, and were given `FLAT`.
    definite
        Whether the matrix was conditioned well enough for Cholesky's method.
    """

    factor: Array
    scale: Array
    flat: Array
    definite: bool

    @classmethod
    def of(cls, block: Array, root: Callable[[], Array | None], trusted_condition: float) -> Self:
        """Invert a matrix, by way of its root if it is ill conditioned. Signs are dropped."""
        scale = np.sqrt(positive(np.abs(block.diagonal())))
        block = block / np.outer(scale, scale)
        triangle, failed = lapack.dpotrf(block)
        if not failed:
            factor = lapack.dtrtri(triangle)[0]
            if np.vdot(factor, factor) < trusted_condition:
                return cls(factor / scale[:, None], scale, np.zeros(scale.size, bool), True)
        if (rows := root()) is None:
            values, vectors = np.linalg.eigh(block)
            values = np.abs(values)
            flat = values <= FORMULA_ROUNDING * values.max()
        else:
            _, found, transposed = np.linalg.svd(rows / scale, len(rows) < scale.size)
            singular = np.pad(found, (0, scale.size - found.size))
            vectors = transposed.T
            values = singular**2
            flat = singular <= FLAT * singular[0]
        factor = vectors / np.sqrt(np.where(flat, FLAT, values))
        return cls(factor / scale[:, None], scale, flat, False)

    def flat_part(self, x: Array) -> Array:
        """Return the part of x that lies along the directions of no curvature."""
        directions = self.factor[:, self.flat]
        return FLAT * directions @ (self.scale**2 * x @ directions)


def positive(diagonal: Array) -> Array:
    """Return a diagonal whose zeros have taken the least of its other entries, or 1."""
    curved = diagonal > 0
    return np.where(curved, diagonal, diagonal[curved].min() if curved.any() else 1.0)


def linear_fall(slope: Array, gradient: Array, x: Array) -> float:
    """Bound the fall along entries in which f is linear, given f's ``gradient`` there.

    They have no curvature for `FLAT` to be a share of. So the penalty's plane must cancel the
    gradient, and the ``slope`` that it leaves counts over x's own size.
    """
    if np.any((gradient != 0) & (abs(slope) > ROOT_ROUNDING * abs(gradient))):
        return math.inf
    return float(abs(slope) @ abs(x))


def flat_fall(slope: Array, subgradient: Array, flat_part: Array) -> float:
    """Return the fall over x's own length along flat directions, which `FLAT` might hide.

    Only the penalty's share of the ``slope`` counts, since f's may be rounding error.
    """
    return float(min(abs(slope @ flat_part), abs(subgradient @ flat_part)))


@dataclass(frozen=True)
class NewtonStep:
    """The move that minimises ⟨gradient, d⟩ + ⟨d, Hd⟩/2, and the most that it lowers that by.

    It is ``exact`` if the gradient there is zero to rounding, on the free entries. A direct solve
    leaves its ``inverse``.
    """

    move: Array
    fall: float
    exact: bool = False
    inverse: Inverse | None = None


def newton_step(
    hessian: Hessian, gradient: Array, free: Array, enough: float, budget: float
) -> NewtonStep:
    """Move the free entries: directly if that is within the ``budget`` of operations.

    Otherwise iterate, and give up with an infinite fall once it is seen to exceed ``enough``.
    """
    move = np.zeros(gradient.size)
    if not gradient[free].any():
        return NewtonStep(move, 0.0, True)
    if free.size > MOST_DENSE or hessian.cost(free.size) + free.size**3 > budget:
        return iterated_step(hessian.product, hessian.diagonal, gradient, free, enough)
    inverse = Inverse.of(hessian.block(free), lambda: hessian.root(free), hessian.trusted_condition)
    whitened = gradient[free] @ inverse.factor
    move[free] = -inverse.factor @ whitened
    return NewtonStep(move, float(whitened @ whitened) / 2, inverse.definite, inverse)


def iterated_step(
    times_hessian: Callable[[Array], Array],
    diagonal: Array,
    gradient: Array,
    free: Array,
    enough: float,
) -> NewtonStep:
    """Run conjugate gradients until what is left could not matter even along a flat direction.

    If nothing is small ``enough``, take a few iterations for the sake of the move alone.
    """
    scale = np.sqrt(positive(diagonal)[free])
    move = np.zeros(gradient.size)

    def product(scaled: Array) -> Array:
        move[free] = scaled / scale
        return times_hessian(move)[free] / scale + FLAT * scaled

    operator = LinearOperator((free.size, free.size), product, dtype=np.float64)
    target = -gradient[free] / scale
    scaled = np.zeros(free.size)
    for limit in _CG_ITERATIONS if enough else _CG_ITERATIONS[:1] // 2:
        accuracy = math.sqrt(FLAT * enough) / 2
        scaled, unfinished = cg(operator, target, scaled, rtol=FLAT, atol=accuracy, maxiter=limit)
        rest = target - product(scaled)
        fall = abs(float(scaled @ (target + rest))) / 2
        if not fall < enough:
            break
        if not unfinished:
            return NewtonStep(move, fall + float(rest @ rest) / (2 * FLAT))
    return NewtonStep(move, math.inf)
