"""What the two penalties of a factorisation allow: tiles, sweeps, and rescaling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from asyncprox import prox
from asyncprox.engine.pool import Pool
from asyncprox.errors import ConvergenceWarning, warn
from asyncprox.kernels.frames import Array
from asyncprox.models.factorization import panels
from asyncprox.prox import Prox

_BY_COMPONENT = ("columns", "rows")  # for the left factor and the right
_SHRINKING = (
    prox.L1,
    prox.SquaredL2,
    prox.ElasticNet,
    prox.Firm,
    prox.SCAD,
    prox.GroupL2,
    prox.L21,
    prox.Nuclear,
)


@dataclass(frozen=True)
class FactorTerms:
    """The penalties as the kernels apply them. Factors here have one row per component.

    A subclass may restate a problem, with a penalty that joins the two factors.
    """

    applied: tuple[Prox, Prox]  # the prox of each factor

    #: The factor that an epoch updates first. Updates read the other with its momentum.
    first_axis: ClassVar[int] = 0

    def can_tile(self, axis: int) -> bool:
        return self.applied[axis].separable in ("entries", _BY_COMPONENT[1 - axis])

    def can_sweep(self, axis: int) -> bool:
        return self.applied[axis].separable in ("entries", _BY_COMPONENT[axis])

    def joint_weights(self, axis: int) -> tuple[float, float]:
        """Return a factor's `TileProblem.ridge_weight` and `TileProblem.norm_weight`."""
        return 0.0, 0.0

    def value(self, factors: Sequence[Array], pool: Pool) -> float:
        left, right = self.applied
        return _summed(left, lambda x: left._value(x.T), factors[0], pool) + _summed(
            right, right._value, factors[1], pool
        )

    def best_scales(self, factors: Sequence[Array], pool: Pool) -> Array | None:
        """Return what to multiply each left component by, and divide each right one by.

        The fit stays as it is. Left alone, the updates drift to this balance very slowly.
        """
        degree, other_degree = map(_degree, self.applied)
        if not (degree and other_degree):
            return None
        left, right = self.applied
        first = _summed(left, lambda x: _by_component(left, x.T, 0), factors[0], pool)
        second = _summed(right, lambda x: _by_component(right, x, 1), factors[1], pool)
        alive = (first > 0) & (second > 0) & np.isfinite(first + second)
        ratio = np.divide(other_degree * second, degree * first, np.ones(len(first)), where=alive)
        return ratio ** (1 / (degree + other_degree))


def is_uniform(term: Prox) -> bool:
    """Whether a term applies one rule, with the same settings, to each entry."""
    return term.separable == "entries" and all(map(np.isscalar, vars(term).values()))


def _summed(term: Prox, function: Callable[[Array], Any], factor: Array, pool: Pool) -> Any:
    """Apply a function that adds up over the columns; by panels, if the term allows."""
    return panels.summed(pool, function, factor) if is_uniform(term) else function(factor)


def _degree(term: Any) -> int:
    """Return the degree of a homogeneous penalty, or 0."""
    if type(term) is prox.ElasticNet:
        return 1 if not np.any(term.l2) else 0 if np.any(term.l1) else 2
    return 1 if type(term) is prox.L1 else 2 if type(term) is prox.SquaredL2 else 0


def _by_component(term: Any, factor: Array, axis: int) -> Array:
    """Return the value of a homogeneous penalty on each component."""
    weight = term.l1 + term.l2 if type(term) is prox.ElasticNet else term.weight
    if not np.isfinite(weight).all():  # an infinite weight holds its entries at 0, for nothing
        weight = np.where(factor, weight, 0)
    if _degree(term) == 1:
        return (weight * np.abs(factor)).sum(axis=axis)
    return (0.5 * weight * factor**2).sum(axis=axis)


def warn_if_unbounded(left: Prox, right: Prox) -> None:
    """Warn if shrinking one factor and growing the other lowers the objective for ever."""
    for name, term, other_name, other in (
        ("left", left, "right", right),
        ("right", right, "left", left),
    ):
        scale_free = is_cone(other) or isinstance(other, prox.L0)
        if isinstance(term, _SHRINKING) and not is_cone(term) and scale_free:
            warn(
                f"This problem has no minimiser: the {name} factor can shrink its penalty for "
                f"ever while the {other_name} one grows. Penalise or bound the {other_name} factor "
                "too, for example with SquaredL2 or L2Ball.",
                ConvergenceWarning,
            )


def is_cone(term: Prox) -> bool:
    """Whether the term is 0 on a cone, the whole space included, and infinite outside it."""
    if isinstance(term, prox.Box):
        return all(np.all((bound == 0) | np.isinf(bound)) for bound in (term.lower, term.upper))
    if isinstance(term, _SHRINKING):
        return not any(np.any(getattr(term, name, 0)) for name in ("weight", "l1", "l2", "ridge"))
    return isinstance(term, prox.Zero | prox.TopK)
