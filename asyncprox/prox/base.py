"""What every proximal operator offers."""

from abc import ABC, abstractmethod
from typing import Any, Literal

import numpy as np

from asyncprox import checks
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array

#: The smallest pieces that a term is a sum over. A vector is a matrix of one column.
Separability = Literal["entries", "rows", "columns", "none"]
Shape = tuple[int, ...]


class Prox(ABC):
    """A term r(x) with a cheap proximal map. Instances are immutable and can be pickled."""

    @property
    def convex(self) -> bool:
        """Whether r is convex."""
        return True

    @property
    def separable(self) -> Separability:
        """Along what r separates: "entries", "rows", "columns" or "none"."""
        return "entries"

    @property
    def is_indicator(self) -> bool:
        """Whether r is 0 on a set and infinite outside it."""
        return False

    @property
    def bounds_scale(self) -> bool:
        """Whether r grows without limit along every ray, or confines x to a bounded set."""
        return False

    @abstractmethod
    def bind(self, shape: Shape) -> Closure:
        """Return the `PROX` closure for a variable of this shape, or raise if it cannot fit."""

    @abstractmethod
    def _value(self, x: Array) -> float:
        """Return r(x) for a float64 vector or matrix."""

    def value(self, x: Any) -> float:
        """Return r(x), for a vector or a matrix."""
        return self._value(checks.dense("x", x, (1, 2)).astype(np.float64, copy=False))

    def prox(self, x: Any, step: float = 1.0) -> Array:
        """Return argmin_u r(u) + ‖u − x‖² / (2 step), for a vector or a matrix."""
        x = checks.dense("x", x, (1, 2))
        step = checks.number("step", step)
        result = np.array(x, dtype=np.float64, order="C")
        self.bind(x.shape)(result.reshape(len(x), -1), step, 0, 0)
        return result.astype(x.dtype, copy=False)
