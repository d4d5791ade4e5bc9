"""Terms that are a sum over entries. Their array parameters broadcast against x."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import PROX
from asyncprox.kernels.prox import entrywise
from asyncprox.kernels.rounding import INPUT_ROUNDING
from asyncprox.prox.base import Prox, Shape
from asyncprox.prox.parameters import (
    as_matrix,
    bounded,
    frozen,
    norm_weights,
    scale_within,
    settle,
    weighted_sum,
)


def bind_rule(rule: Any, shape: Shape, third: float = 0.0, **parameters: Any) -> Closure:
    """Bind a kernel on `Entrywise` to its two named parameters, which broadcast against x."""
    first, second = (as_matrix(name, value, shape) for name, value in parameters.items())
    uniform = first.size == second.size == 1
    frame = entrywise.Entrywise(first=first, second=second, third=third, uniform=uniform)
    return PROX.bind(rule, frame)


def check_fit(x: Array, **parameters: Any) -> None:
    """Raise unless each parameter broadcasts against x."""
    for name, value in parameters.items():
        as_matrix(name, value, x.shape)


def _within(x: Array, lower: Any, upper: Any) -> bool:
    if np.ndim(lower) == np.ndim(upper) == 0:
        x = np.array([x.min(), x.max()])
    slack = 1e-12 * np.abs(x).max()
    above = np.all(x >= lower - INPUT_ROUNDING * np.abs(lower) - slack)
    return bool(above and np.all(x <= upper + INPUT_ROUNDING * np.abs(upper) + slack))


class _Elastic(Prox):
    """Σ l1·|xᵢ| + l2·xᵢ²/2, whose conjugate is Σ max(|vᵢ| − l1, 0)² / 2·l2."""

    nonnegative = False

    @property
    @abstractmethod
    def _l1_l2(self) -> tuple[Any, Any]:
        """The two weights."""

    @property
    def _floor(self) -> float:
        return 0.0 if self.nonnegative else -math.inf

    def _allows(self, x: Array) -> bool:
        return not self.nonnegative or _within(x, 0.0, math.inf)

    def check_fit(self, shape: Shape) -> None:
        if not all(getattr(weight, "shape", shape) == shape for weight in self._l1_l2):
            super().check_fit(shape)

    def dual_scale(self, v: Array) -> tuple[float, Array]:
        (l1, l2) = self._l1_l2
        v = np.maximum(v, self._floor)
        bounds = np.where(l2 > 0, math.inf, l1)
        return scale_within(np.abs(v), bounds), np.where(bounds > 0, 0.0, v)

    def conjugate(self, v: Array) -> float:
        l1, l2 = self._l1_l2
        if not np.count_nonzero(l2):
            return 0.0
        beyond = np.maximum(np.abs(np.maximum(v, self._floor)) - l1, 0.0)
        return 0.5 * float(np.sum(beyond * beyond / np.where(l2 > 0, l2, math.inf)))


@dataclass(frozen=True, eq=False)
class Zero(_Elastic):
    """No penalty: r(x) = 0."""

    @property
    def _l1_l2(self) -> tuple[Any, Any]:
        return 0.0, 0.0

    def bind(self, shape: Shape) -> Closure:
        return bind_rule(entrywise.clip, shape, lower=-math.inf, upper=math.inf)

    def _value(self, x: Array) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class L1(_Elastic):
    """r(x) = Σ weight·|xᵢ|, whose prox is soft thresholding.

    Parameters
    ----------
    weight
        A number, or an array that broadcasts to the shape of x. An infinite weight holds its
        entry at zero.
    nonnegative
        Also require x ≥ 0.
    """

    weight: Any = 1.0
    nonnegative: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        checks.choice("nonnegative", self.nonnegative, (True, False))
        settle(self, weight=norm_weights("weight", self.weight))

    @property
    def _l1_l2(self) -> tuple[Any, Any]:
        return self.weight, 0.0

    def bind(self, shape: Shape) -> Closure:
        return bind_rule(entrywise.shrink, shape, self._floor, weight=self.weight, l2=0.0)

    def _value(self, x: Array) -> float:
        check_fit(x, weight=self.weight)
        return weighted_sum(self.weight, np.abs(x)) if self._allows(x) else math.inf


@dataclass(frozen=True, eq=False)
class SquaredL2(_Elastic):
    """r(x) = Σ weight·xᵢ²/2, where ``weight`` is a number or broadcasts to the shape of x."""

    weight: Any = 1.0

    def __post_init__(self) -> None:
        settle(self, weight=bounded("weight", self.weight))

    @property
    def _l1_l2(self) -> tuple[Any, Any]:
        return 0.0, self.weight

    def bind(self, shape: Shape) -> Closure:
        return bind_rule(entrywise.shrink, shape, -math.inf, l1=0.0, weight=self.weight)

    def _value(self, x: Array) -> float:
        check_fit(x, weight=self.weight)
        return 0.5 * float(np.sum(self.weight * x * x))


@dataclass(frozen=True, eq=False)
class ElasticNet(_Elastic):
    """r(x) = Σ l1·|xᵢ| + l2·xᵢ²/2.

    Parameters
    ----------
    l1, l2
        Each is a number, or an array that broadcasts to the shape of x.
    nonnegative
        Also require x ≥ 0.
    """

    l1: Any = 1.0
    l2: Any = 1.0
    nonnegative: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        checks.choice("nonnegative", self.nonnegative, (True, False))
        settle(self, l1=bounded("l1", self.l1), l2=bounded("l2", self.l2))

    @property
    def _l1_l2(self) -> tuple[Any, Any]:
        return self.l1, self.l2

    def bind(self, shape: Shape) -> Closure:
        return bind_rule(entrywise.shrink, shape, self._floor, l1=self.l1, l2=self.l2)

    def _value(self, x: Array) -> float:
        check_fit(x, l1=self.l1, l2=self.l2)
        value = float(np.sum(self.l1 * np.abs(x) + 0.5 * self.l2 * x * x))
        return value if self._allows(x) else math.inf


@dataclass(frozen=True, eq=False)
class L0(Prox):
    """r(x) = Σ weight·[xᵢ ≠ 0], where ``weight`` is a number or broadcasts to the shape of x.

    Its prox keeps the entries larger than √(2·step·weight).
    """

    weight: Any = 1.0

    def __post_init__(self) -> None:
        settle(self, weight=bounded("weight", self.weight))

    @property
    def convex(self) -> bool:
        return not np.any(self.weight)

    def bind(self, shape: Shape) -> Closure:
        return bind_rule(entrywise.hard_threshold, shape, weight=self.weight, unused=0.0)

    def _value(self, x: Array) -> float:
        check_fit(x, weight=self.weight)
        return float(np.sum(self.weight * (x != 0)))


@dataclass(frozen=True, eq=False)
class Firm(Prox):
    """The minimax concave penalty, whose prox is firm thresholding.

    With λ = weight and t = min(|xᵢ|, γλ), r(x) = Σ λt − t²/2γ + ridge·xᵢ²/2. For long steps the
    prox is a hard threshold.

    Parameters
    ----------
    weight, gamma
        λ ≥ 0 and γ > 0: numbers, or arrays that broadcast to the shape of x.
    ridge
        A number. The term is convex if ridge ≥ 1/γ.
    """

    weight: Any = 1.0
    gamma: Any = 3.0
    ridge: float = 0.0

    def __post_init__(self) -> None:
        settle(
            self,
            weight=bounded("weight", self.weight),
            gamma=bounded("gamma", self.gamma, strict=True),
            ridge=checks.number("ridge", self.ridge),
        )

    @property
    def convex(self) -> bool:
        return bool(np.all((self.ridge * self.gamma >= 1) | (self.weight == 0)))

    def bind(self, shape: Shape) -> Closure:
        rule = entrywise.firm_threshold
        return bind_rule(rule, shape, self.ridge, weight=self.weight, gamma=self.gamma)

    def _value(self, x: Array) -> float:
        check_fit(x, weight=self.weight, gamma=self.gamma)
        size = np.minimum(np.abs(x), self.gamma * self.weight)
        concave = size * (self.weight - 0.5 * size / self.gamma)
        return float(np.sum(concave + 0.5 * self.ridge * x * x))


@dataclass(frozen=True, eq=False)
class SCAD(Prox):
    """The smoothly clipped absolute deviation.

    With λ = weight and t = min(|xᵢ|, γλ), r(x) = Σ λt − max(t − λ, 0)² / 2(γ − 1).

    Parameters
    ----------
    weight, gamma
        λ ≥ 0 and γ > 1: numbers, or arrays that broadcast to the shape of x.
    """

    weight: Any = 1.0
    gamma: Any = 3.7

    def __post_init__(self) -> None:
        gamma = bounded("gamma", self.gamma, 1.0, strict=True)
        settle(self, weight=bounded("weight", self.weight), gamma=gamma)

    @property
    def convex(self) -> bool:
        return not np.any(self.weight)

    def bind(self, shape: Shape) -> Closure:
        return bind_rule(entrywise.scad_threshold, shape, weight=self.weight, gamma=self.gamma)

    def _value(self, x: Array) -> float:
        check_fit(x, weight=self.weight, gamma=self.gamma)
        size = np.minimum(np.abs(x), self.gamma * self.weight)
        relief = np.maximum(size - self.weight, 0.0) ** 2 / (2.0 * (self.gamma - 1.0))
        return float(np.sum(self.weight * size - relief))


@dataclass(frozen=True, eq=False)
class Box(Prox):
    """The set lower ≤ x ≤ upper.

    Each bound is a number or broadcasts to the shape of x, and may be infinite.
    """

    lower: Any = -math.inf
    upper: Any = math.inf

    def __post_init__(self) -> None:
        lower = _bound("lower", self.lower, -math.inf)
        upper = _bound("upper", self.upper, math.inf)
        try:
            crossed = np.any(lower > upper)
        except ValueError:
            shapes = f"{np.shape(lower)} and {np.shape(upper)}"
            raise ValueError(f"lower and upper have mismatched shapes {shapes}") from None
        if crossed:
            raise ValueError("lower exceeds upper, so the box is empty")
        settle(self, lower=lower, upper=upper)

    @property
    def is_indicator(self) -> bool:
        return True

    def dual_scale(self, v: Array) -> tuple[float, Array]:
        return 1.0, np.where(np.isinf(self._facing(v)), v, 0.0)

    def conjugate(self, v: Array) -> float:
        bounds = self._facing(v)
        return float(np.vdot(v, np.where(np.isinf(bounds), 0.0, bounds)))

    def _facing(self, v: Array) -> Array:
        """Return the bound that each entry of v points at."""
        return np.where(v > 0, self.upper, self.lower)

    def bind(self, shape: Shape) -> Closure:
        return bind_rule(entrywise.clip, shape, lower=self.lower, upper=self.upper)

    def _value(self, x: Array) -> float:
        check_fit(x, lower=self.lower, upper=self.upper)
        return 0.0 if _within(x, self.lower, self.upper) else math.inf


def _bound(name: str, value: Any, absent: float) -> Any:
    array = checks.dense(name, absent if value is None else value, (0, 1, 2), check_finite=False)
    if np.isnan(array).any():
        raise ValueError(f"{name} contains NaN")
    if np.any(array == -absent):
        raise ValueError(f"{name} contains {-absent}, so the box is empty")
    return frozen(array)


@dataclass(frozen=True, eq=False)
class NonNegative(Box):
    """The set x ≥ 0, for x of any shape."""

    lower: float = field(default=0.0, init=False, repr=False)
    upper: float = field(default=math.inf, init=False, repr=False)
