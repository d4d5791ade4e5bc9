"""What every smooth term offers."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.prox.base import Shape
from asyncprox.prox.parameters import check_shape


class Smooth(ABC):
    """A term f(x) with a Lipschitz gradient. Instances are immutable and can be pickled."""

    @property
    @abstractmethod
    def shape(self) -> Shape | None:
        """The shape of x, or None if the term does not fix it."""

    @property
    @abstractmethod
    def lipschitz(self) -> float:
        """An upper bound on the Lipschitz constant of the gradient."""

    @property
    @abstractmethod
    def work(self) -> float:
        """Roughly how many floating-point operations a gradient takes."""

    @abstractmethod
    def bind(self, shape: Shape) -> Closure:
        """Return a `GRADIENT` closure, for one thread at a time, or raise if x cannot fit."""

    @abstractmethod
    def _value(self, x: Array) -> float:
        """Return f(x) for a float64 x that fits."""

    def value(self, x: Any) -> float:
        """Return f(x)."""
        x = checks.dense("x", x, (1, 2))
        self._check_fit(x.shape)
        return self._value(x.astype(np.float64, copy=False))

    def gradient(self, x: Any) -> Array:
        """Return the gradient of f at x."""
        x = checks.dense("x", x, (1, 2))
        point = np.array(x, dtype=np.float64, order="C").reshape(len(x), -1)
        result = np.empty_like(point)
        self.bind(x.shape)(point, result)
        return result.reshape(x.shape).astype(x.dtype, copy=False)

    def _check_fit(self, shape: Shape) -> None:
        if self.shape is not None:
            check_shape(type(self).__name__, self.shape, shape)
