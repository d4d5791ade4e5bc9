"""Terms that apply to each column (axis=0), each row (axis=1) or all of x (axis=None)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from asyncprox import checks
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import PROX
from asyncprox.kernels.prox import slicewise
from asyncprox.kernels.rounding import INPUT_ROUNDING
from asyncprox.prox.base import Prox, Separability, Shape
from asyncprox.prox.parameters import (
    bounded,
    norm_weights,
    one_each,
    scale_within,
    settle,
    weighted_sum,
)


class _Slicewise(Prox):
    axis: int | None
    _parameter: ClassVar[str]  # the field that may have a value for each slice

    @property
    def separable(self) -> Separability:
        return "none" if self.axis is None else "columns" if self.axis == 0 else "rows"

    def check_fit(self, shape: Shape) -> None:
        self._per_slice(shape)

    def _check(self, checked: Callable[..., Any] = bounded) -> None:
        name = self._parameter
        checks.choice("axis", self.axis, (None, 0, 1))
        settle(self, **{name: checked(name, getattr(self, name), ndim=1)})

    def _per_slice(self, shape: Shape) -> Array:
        name = self._parameter
        if self.axis is None:
            return one_each(name, getattr(self, name), 1, "variable; give an axis")
        return one_each(name, getattr(self, name), (*shape, 1)[1 - self.axis], self.separable)

    def _bind(self, rule: Any, shape: Shape, variant: bool) -> Closure:
        axis = slicewise.WHOLE if self.axis is None else self.axis
        parameter = self._per_slice(shape)
        return PROX.bind(rule, slicewise.Slicewise(axis=axis, parameter=parameter, variant=variant))

    def _sums(self, x: Array) -> Array:
        return np.atleast_1d(x.reshape(len(x), -1).sum(axis=self.axis))


@dataclass(frozen=True, eq=False)
class L21(_Slicewise):
    """r(x) = Σⱼ weight·‖xⱼ‖₂ over the columns xⱼ, whose prox zeroes whole columns.

    Parameters
    ----------
    weight
        A number, or one for each column or row. An infinite weight holds it at zero.
    axis
        0 sums the norms of the columns, 1 those of the rows, and None is the norm of all of x.
    """

    weight: Any = 1.0
    axis: int | None = 0
    _parameter = "weight"

    def __post_init__(self) -> None:
        self._check(norm_weights)

    def dual_scale(self, v: Array) -> tuple[float, Array]:
        weights = self._per_slice(v.shape)
        free = (weights[:, None] if self.axis == 1 else weights) == 0
        excess = np.where(free, v.reshape(len(v), -1), 0.0).reshape(v.shape)
        return scale_within(np.sqrt(self._sums(v * v)), weights), excess

    def conjugate(self, v: Array) -> float:
        return 0.0

    def bind(self, shape: Shape) -> Closure:
        return self._bind(slicewise.rescale, shape, variant=False)

    def _value(self, x: Array) -> float:
        return weighted_sum(self._per_slice(x.shape), np.sqrt(self._sums(x * x)))


@dataclass(frozen=True, eq=False)
class _Ball(_Slicewise):
    radius: Any = 1.0
    axis: int | None = None
    _parameter = "radius"

    def __post_init__(self) -> None:
        self._check()

    @property
    def is_indicator(self) -> bool:
        return True

    def dual_scale(self, v: Array) -> tuple[float, Array]:
        return 1.0, np.zeros_like(v)  # the conjugate of a bounded set is finite everywhere

    def _support(self, reaches: Array, shape: Shape) -> float:
        """Return the conjugate, given each slice's largest ⟨v, x⟩ at a radius of 1."""
        return float(np.sum(self._per_slice(shape) * reaches))

    def _largest(self, v: Array) -> Array:
        return v.reshape(len(v), -1).max(axis=self.axis)

    def _indicator(self, norms: Array, shape: Shape) -> float:
        inside = np.all(norms <= self._per_slice(shape) * (1.0 + INPUT_ROUNDING))
        return 0.0 if inside else math.inf


class L2Ball(_Ball):
    """The set ‖x‖₂ ≤ radius.

    Parameters
    ----------
    radius
        A number, or one for each column or row.
    axis
        None bounds all of x, 0 each column and 1 each row.
    """

    def bind(self, shape: Shape) -> Closure:
        return self._bind(slicewise.rescale, shape, variant=True)

    def conjugate(self, v: Array) -> float:
        return self._support(np.sqrt(self._sums(v * v)), v.shape)

    def _value(self, x: Array) -> float:
        return self._indicator(np.sqrt(self._sums(x * x)), x.shape)


class L1Ball(_Ball):
    """The set Σ|xᵢ| ≤ radius. The parameters are those of `L2Ball`."""

    def bind(self, shape: Shape) -> Closure:
        return self._bind(slicewise.project_l1, shape, variant=False)

    def conjugate(self, v: Array) -> float:
        return self._support(self._largest(np.abs(v)), v.shape)

    def _value(self, x: Array) -> float:
        return self._indicator(self._sums(np.abs(x)), x.shape)


class Simplex(_Ball):
    """The set x ≥ 0, Σxᵢ = radius. The parameters are those of `L2Ball`."""

    def bind(self, shape: Shape) -> Closure:
        return self._bind(slicewise.project_l1, shape, variant=True)

    def conjugate(self, v: Array) -> float:
        return self._support(self._largest(v), v.shape)

    def _value(self, x: Array) -> float:
        if np.any(self._sums(x) < self._per_slice(x.shape) * (1.0 - INPUT_ROUNDING)):
            return math.inf
        return self._indicator(self._sums(np.abs(x)), x.shape)


@dataclass(frozen=True, eq=False)
class TopK(_Slicewise):
    """The set of x with at most k non-zeros.

    Its prox keeps exactly the k largest entries in magnitude, and of equal ones the first.
    Magnitudes that agree to ten digits count as equal.

    Parameters
    ----------
    k
        An integer, or one for each column or row.
    axis
        None counts over all of x, 0 in each column and 1 in each row.
    nonnegative
        Also require x ≥ 0.
    """

    k: Any
    axis: int | None = None
    nonnegative: bool = field(default=False, kw_only=True)
    _parameter = "k"

    def __post_init__(self) -> None:
        if np.asarray(self.k).dtype.kind not in "iu":
            raise TypeError(f"k must be an integer, or one for each column or row, not {self.k!r}")
        checks.choice("nonnegative", self.nonnegative, (True, False))
        self._check()
        settle(self, k=self.k.astype(np.int64) if np.ndim(self.k) else int(self.k))

    @property
    def convex(self) -> bool:
        return False

    @property
    def is_indicator(self) -> bool:
        return True

    def bind(self, shape: Shape) -> Closure:
        return self._bind(slicewise.keep_largest, shape, variant=self.nonnegative)

    def _value(self, x: Array) -> float:
        sparse = np.all(self._sums(x != 0) <= self._per_slice(x.shape))
        return 0.0 if sparse and not (self.nonnegative and x.min() < 0) else math.inf
