"""The nuclear norm."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from asyncprox import checks
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import PROX
from asyncprox.kernels.nuclear import Spectral, shrink_spectrum
from asyncprox.prox.base import Prox, Separability, Shape
from asyncprox.prox.parameters import settle


@dataclass(frozen=True, eq=False)
class Nuclear(Prox):
    """r(x) = weight·Σ σᵢ(x), over the singular values of a matrix. Its prox lowers the rank."""

    weight: float = 1.0

    def __post_init__(self) -> None:
        settle(self, weight=checks.number("weight", self.weight))

    @property
    def separable(self) -> Separability:
        return "none"

    @property
    def bounds_scale(self) -> bool:
        return self.weight > 0

    def bind(self, shape: Shape) -> Closure:
        return PROX.bind(shrink_spectrum, Spectral(weight=self.weight))

    def _value(self, x: Array) -> float:
        if not np.isfinite(x).all():
            return np.nan
        return self.weight * float(scipy.linalg.svdvals(x.reshape(len(x), -1)).sum())
