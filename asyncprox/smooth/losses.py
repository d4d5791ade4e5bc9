"""Losses of a linear model's predictions Ax."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import scipy.special

from asyncprox import checks
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import GRADIENT
from asyncprox.kernels.rounding import FORMULA_ROUNDING
from asyncprox.kernels.smooth import losses
from asyncprox.kernels.smooth.gradients import LinearModel, linear_model_gradient
from asyncprox.prox.base import Shape
from asyncprox.prox.parameters import bounded, check_shape, one_each, settle
from asyncprox.smooth import matrices
from asyncprox.smooth.base import Smooth
from asyncprox.smooth.operators import Operator


class LinearLoss(Smooth):
    """A term f(x) = loss(Ax), where loss(z) = weight·Σᵢ sᵢ·ℓᵢ(zᵢ) and each ℓᵢ is convex.

    A new loss gives its `target`, the values and conjugates of the ℓᵢ, and two kernels. Every
    method then takes it. Predictions z, and dual points, have the shape of the target.
    """

    A: Any
    weight: float
    sample_weight: Any = None

    #: The kernels behind `DERIVATIVE` and `CURVATURE`.
    _kernels: ClassVar[tuple[Callable[..., None], Callable[..., None]]]
    #: The largest second derivative of an ℓᵢ.
    _largest_curvature: ClassVar[float] = 1.0

    @property
    @abstractmethod
    def target(self) -> Array:
        """What the predictions are compared with."""

    @abstractmethod
    def _losses(self, predictions: Array) -> Array:
        """Return each ℓᵢ(zᵢ)."""

    @abstractmethod
    def _conjugates(self, duals: Array) -> Array:
        """Return each ℓᵢ*(uᵢ), which is infinite outside its domain."""

    @property
    def _parameter(self) -> float:
        """The number that the kernels get as `Targets.parameter`."""
        return 0.0

    @property
    def quadratic(self) -> bool:
        """Whether the loss is ``curvature``·‖z − target‖²/2."""
        return self.curvature == 0

    @property
    def matrix_free(self) -> bool:
        """Whether A is known by its products alone."""
        return isinstance(self.A, Operator)

    @property
    def stored(self) -> tuple[Any, Array | None, Array]:
        """A as it is held: a matrix, any shifts of its columns, and further constant columns."""
        return self.A, None, np.empty(0)

    @property
    def curvature(self) -> float:
        """The largest second derivative of the loss."""
        return self._largest_curvature * self.weight * self._heaviest

    def loss(self, predictions: Array) -> float:
        """Return the loss of these predictions."""
        return self._total(self._losses(predictions))

    def derivative(self, predictions: Array) -> Array:
        """Return the loss's derivative at each prediction."""
        check_shape("derivative", self.target.shape, np.shape(predictions))
        out = np.array(predictions, dtype=np.float64, order="C")
        losses.loss_derivative(self.bind_loss(), 0, out.size, out.ravel(), out.ravel())
        return out

    def second_derivative(self, predictions: Array) -> Array:
        """Return the loss's second derivative at each prediction."""
        out = self.derivative(predictions)
        if self.quadratic:
            return np.full_like(out, self.curvature)
        losses.loss_curvature(self.bind_loss(), 0, out.size, out.ravel(), 0.0, out.ravel())
        return self.curvature * out

    def conjugate(self, duals: Array) -> float:
        """Return loss*(u) = sup_z ⟨u, z⟩ − loss(z), the loss's part of a duality gap.

        It is finite at any `derivative`, and at that times any number from 0 to 1.
        """
        if self.sample_weight is None and self.weight > 0:
            return self._total(self._conjugates(duals / self.weight))
        weights = np.broadcast_to(self.weight * self._per_prediction, duals.shape)
        if np.any(duals[weights == 0]):
            return math.inf
        return self._total(self._conjugates(duals / np.where(weights > 0, weights, 1.0)))

    @property
    def _heaviest(self) -> float:
        return 1.0 if self.sample_weight is None else float(self.sample_weight.max())

    @property
    def _per_prediction(self) -> Any:
        """The sample weights, in a shape that broadcasts against the target."""
        if self.sample_weight is None:
            return 1.0
        return self.sample_weight.reshape(-1, *[1] * (self.target.ndim - 1))

    def _total(self, each: Array) -> float:
        weighted = each if self.sample_weight is None else self._per_prediction * each
        return self.weight * float(weighted.sum())

    @property
    def shape(self) -> Shape:
        rows = len(self.target) if isinstance(self.A, float) else self.A.shape[1]
        return (rows, *self.target.shape[1:])

    @functools.cached_property
    def lipschitz(self) -> float:
        return self.curvature * matrices.squared_norm(self.A)

    @property
    def work(self) -> float:
        return 4.0 * (matrices.entries(self.A) * math.prod(self.shape[1:]) + self.target.size)

    def bind_loss(self, *, transposed: bool = False) -> losses.Loss:
        """Return the loss as the kernels read it, for predictions Ax or their transpose."""
        order: Any = "F" if transposed else "C"
        values = self.target.astype(np.float64, copy=False).ravel(order)
        targets = losses.Targets(values=values, weight=self.weight, parameter=self._parameter)
        sample_weight = np.empty(0)
        if self.sample_weight is not None:
            sample_weight = np.broadcast_to(self._per_prediction, self.target.shape).flatten(order)
        return losses.Loss(
            derivative=losses.DERIVATIVE.bind(self._kernels[0], targets),
            curvature=losses.CURVATURE.bind(self._kernels[1], targets),
            sample_weight=sample_weight,
            heaviest=self._heaviest,
        )

    def bind(self, shape: Shape) -> Closure:
        self._check_fit(shape)
        columns = math.prod(shape[1:])
        frame = LinearModel(
            loss=self.bind_loss(),
            forward=matrices.bind_product(self.A, columns),
            backward=matrices.bind_product(matrices.transposed(self.A), columns),
            scratch=np.empty((len(self.target), columns)),
        )
        return GRADIENT.bind(linear_model_gradient, frame)

    def _value(self, x: Array) -> float:
        return self.loss(matrices.multiply(self.A, x).reshape(self.target.shape))

    def _check(self, name: str, target: Array) -> None:
        matrix = matrices.checked_map("A", self.A)
        if not isinstance(matrix, float) and matrix.shape[0] != len(target):
            raise ValueError(f"A has {matrix.shape[0]} rows, but {name} has {len(target)}")
        settle(self, A=matrix, weight=checks.number("weight", self.weight), **{name: target})
        if self.sample_weight is not None:
            given = bounded("sample_weight", self.sample_weight, ndim=1)
            each = one_each("sample_weight", given, len(target), "samples")
            settle(self, sample_weight=np.broadcast_to(each, len(target)))


@dataclass(frozen=True, eq=False)
class LeastSquares(LinearLoss):
    """f(x) = weight·‖Ax − b‖²/2.

    Parameters
    ----------
    A : (m, n) dense or sparse, a linear operator, or a number
        A number is a multiple of the identity. A contiguous float matrix is not copied. An
        operator has ``shape``, ``matvec`` and ``rmatvec``, as SciPy's and PyLops's do.
    b : (m,) or (m, k)
        The variable has shape (n,) or (n, k).
    weight
        A number.
    sample_weight : (m,), optional
        A factor of at least 0 on each row's squared error.
    """

    A: Any
    b: Any
    weight: float = 1.0
    sample_weight: Any = field(default=None, kw_only=True)

    _kernels = losses.squares_derivative, losses.squares_curvature

    def __post_init__(self) -> None:
        self._check("b", checks.dense("b", self.b, (1, 2)))

    @property
    def target(self) -> Array:
        return self.b

    @property
    def quadratic(self) -> bool:
        return self.sample_weight is None or super().quadratic

    def loss(self, predictions: Array) -> float:
        if self.sample_weight is not None:
            return super().loss(predictions)
        errors = predictions - self.b  # an inner product takes a third of the time of a sum
        return 0.5 * self.weight * float(np.vdot(errors, errors))

    def _losses(self, predictions: Array) -> Array:
        return 0.5 * (predictions - self.b) ** 2

    def _conjugates(self, duals: Array) -> Array:
        return duals * (0.5 * duals + self.b)


@dataclass(frozen=True, eq=False)
class Logistic(LinearLoss):
    """f(x) = weight·Σᵢ log(1 + exp(−yᵢ aᵢᵀx)), over the rows aᵢ of A.

    Parameters
    ----------
    A : (m, n) dense or sparse, or a linear operator
        A contiguous float matrix is not copied.
    y : (m,)
        Labels −1 and 1, or 0 and 1. The variable has shape (n,).
    weight
        A number; 1/m gives the mean loss.
    sample_weight : (m,), optional
        A factor of at least 0 on each sample's loss.
    """

    A: Any
    y: Any
    weight: float = 1.0
    sample_weight: Any = field(default=None, kw_only=True)

    _kernels = losses.logistic_derivative, losses.logistic_curvature
    _largest_curvature = 0.25

    def __post_init__(self) -> None:
        y = checks.dense("y", self.y, 1)
        if not (np.all(np.abs(y) == 1) or np.all((y == 0) | (y == 1))):
            raise ValueError(f"y must hold labels -1 and 1, or 0 and 1, not {np.unique(y)[:5]}")
        self._check("y", np.where(y > 0, 1.0, -1.0))

    @property
    def target(self) -> Array:
        return self.y

    def _losses(self, predictions: Array) -> Array:
        margins = self.y * predictions  # np.logaddexp is not vectorised, and takes thrice as long
        return np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0.0)

    def _conjugates(self, duals: Array) -> Array:
        p = -self.y * duals  # the probability of the wrong label
        q = np.where(p > 1.0 + FORMULA_ROUNDING, math.inf, 1.0 - np.minimum(p, 1.0))
        return np.where(p < 0, math.inf, scipy.special.xlogy(p, p) + scipy.special.xlogy(q, q))


@dataclass(frozen=True, eq=False)
class Huber(LinearLoss):
    """f(x) = weight·Σᵢ h(aᵢᵀx − bᵢ), with h(e) = e²/2 for |e| ≤ δ and δ(|e| − δ/2) beyond.

    It is least squares in which an outlier pulls no harder than an error of δ.

    Parameters
    ----------
    A : (m, n) dense or sparse, a linear operator, or a number
        A number is a multiple of the identity. A contiguous float matrix is not copied.
    b : (m,) or (m, k)
        The variable has shape (n,) or (n, k).
    delta
        δ > 0, in the units of b.
    weight
        A number.
    sample_weight : (m,), optional
        A factor of at least 0 on each row's loss.
    """

    A: Any
    b: Any
    delta: float = 1.0
    weight: float = 1.0
    sample_weight: Any = field(default=None, kw_only=True)

    _kernels = losses.huber_derivative, losses.huber_curvature

    def __post_init__(self) -> None:
        self._check("b", checks.dense("b", self.b, (1, 2)))
        settle(self, delta=checks.number("delta", self.delta, strict=True))

    @property
    def target(self) -> Array:
        return self.b

    @property
    def _parameter(self) -> float:
        return self.delta

    def _losses(self, predictions: Array) -> Array:
        return scipy.special.huber(self.delta, predictions - self.b)

    def _conjugates(self, duals: Array) -> Array:
        inside = np.abs(duals) <= self.delta * (1.0 + FORMULA_ROUNDING)
        return np.where(inside, duals * (0.5 * duals + self.b), math.inf)
