"""The nuclear norm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from asyncprox import checks
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import PROX
from asyncprox.kernels.linalg.fortran import check_svd_size
from asyncprox.kernels.prox.nuclear import Spectral, shrink_spectrum
from asyncprox.prox.base import Prox, Separability, Shape
from asyncprox.prox.parameters import scale_within, settle
from asyncprox.prox.shrinkage import Mapper, Shrinkage

_LARGE = 1 << 15  # entries from which a full SVD costs more than a step in Python


@dataclass(frozen=True, eq=False)
class Nuclear(Prox):
    """r(x) = weight·Σ σᵢ(x), over the singular values of a matrix. Its prox lowers the rank."""

    weight: float = 1.0

    def __post_init__(self) -> None:
        settle(self, weight=checks.number("weight", self.weight))

    @property
    def separable(self) -> Separability:
        return "none"

    def dual_scale(self, v: Array) -> tuple[float, Array]:
        largest = scipy.linalg.svdvals(v.reshape(len(v), -1))[0]
        return scale_within(largest, self.weight), np.zeros_like(v) if self.weight else v

    def conjugate(self, v: Array) -> float:
        return 0.0

    def bind(self, shape: Shape) -> Closure:
        check_svd_size(*(*shape, 1)[:2])
        return PROX.bind(shrink_spectrum, Spectral(weight=self.weight))

    def pooled(self, shape: Shape, pool: Mapper) -> Callable[..., float] | None:
        """Return a warm-started prox that runs on the whole pool, if the matrix is large.

        ``prox(x, step, exact=False)`` acts in place, and returns the term's value at the result.
        """
        if len(shape) < 2 or shape[0] * shape[1] < _LARGE or self.weight == 0:
            return None
        shrinkage = Shrinkage((max(shape), min(shape)), pool)
        weight = self.weight
        return lambda x, step, exact=False: weight * shrinkage.apply(x, weight * step, exact=exact)

    def _value(self, x: Array) -> float:
        if not np.isfinite(x).all():
            return np.nan
        return self.weight * float(scipy.linalg.svdvals(x.reshape(len(x), -1)).sum())
