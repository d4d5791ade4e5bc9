"""The total variation of a vector or an image."""

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from asyncprox import checks
from asyncprox.errors import ConvergenceWarning, warn
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import PROX
from asyncprox.kernels.prox.variation_1d import Variation, fuse_neighbours
from asyncprox.kernels.prox.variation_2d import ImageVariation, denoise_image, variation
from asyncprox.prox.base import Prox, Separability, Shape
from asyncprox.prox.parameters import scale_within, settle

_DEFAULT_TOL = 1e-6  # as in `solve`
_SPARE_VISITS = 2e7  # pixels, or about 50 ms, spent by default on doing better than that
_MOST_CALLS = 400  # about 100,000 iterations, where the default takes a few thousand at most


@dataclass(frozen=True, eq=False)
class TotalVariation(Prox):
    """r(x) = weight·Σ |xᵢ₊₁ − xᵢ| for a vector, and weight·Σ ‖∇x‖₂ over the pixels of a matrix.

    A pixel's gradient ∇x holds its differences to the next pixels down and across, each 0 at the
    border. The prox makes x piecewise constant. That of a vector is exact, in linear time. That of
    an image is iterative, and grows more accurate as a solve converges.

    Parameters
    ----------
    weight
        A number. For denoising, start near the deviation of the noise.
    isotropic
        If False, an image costs weight·Σ ‖∇x‖₁, which favours edges along the axes.
    """

    weight: float = 1.0
    isotropic: bool = field(default=True, kw_only=True)

    #: A closure starts each call where its last ended, so each block needs its own.
    warm_started = True

    def __post_init__(self) -> None:
        checks.choice("isotropic", self.isotropic, (True, False))
        settle(self, weight=checks.number("weight", self.weight))

    @property
    def separable(self) -> Separability:
        return "none"

    def dual_scale(self, v: Array) -> tuple[float, Array] | None:
        if self.weight == 0:
            return 1.0, v
        if _is_image(v.shape):  # its dual norm is as hard as the prox
            return None
        excess = np.full_like(v, v.mean())
        return scale_within(np.abs(np.cumsum(v - excess)), self.weight), excess

    def conjugate(self, v: Array) -> float:
        return 0.0

    def bind(self, shape: Shape) -> Closure:
        if not _is_image(shape):
            return PROX.bind(fuse_neighbours, Variation(weight=self.weight))
        frame = ImageVariation(
            weight=self.weight,
            isotropic=self.isotropic,
            bound=1.0,
            field=np.zeros((2, shape[0] + 1, shape[1] + 1)),
            ahead=np.zeros((2, shape[0] + 1, shape[1] + 1)),
            image=np.zeros(shape),
            momentum_age=0,
            gap=0.0,
            error=0.0,
        )
        return PROX.bind(denoise_image, frame)

    def prox(self, x: Any, step: float = 1.0, *, tol: float | None = None) -> Array:
        """Return argmin_u r(u) + ‖u − x‖² / (2 step), which is x denoised.

        Parameters
        ----------
        tol
            For an image, the relative error of that objective, which a duality gap proves. By
            default it is 1e-6, and a small image gets a far smaller error.
        """
        x = checks.dense("x", x, (1, 2))
        step = checks.number("step", step)
        spare = _SPARE_VISITS if tol is None else 0
        tol = _DEFAULT_TOL if tol is None else checks.number("tol", tol)
        if not _is_image(x.shape):
            return super().prox(x, step)
        improve = self.bind(x.shape)
        result = np.empty(x.shape)
        state = cast(ImageVariation, improve.frame)
        for _ in range(_MOST_CALLS):
            result[:] = x
            improve(result, step, 0, 0)
            if state.error <= (tol if state.momentum_age * x.size >= spare else 0.0):
                break
        if state.error > tol:
            warn(
                f"TotalVariation.prox stopped at an error of {state.error:.1e}, above tol={tol:g}.",
                ConvergenceWarning,
            )
        return result.astype(x.dtype, copy=False)

    def _value(self, x: Array) -> float:
        if _is_image(x.shape):
            return self.weight * variation(np.ascontiguousarray(x), self.isotropic)
        return self.weight * float(np.abs(np.diff(x.ravel())).sum())


def _is_image(shape: Shape) -> bool:
    return len(shape) == 2 and min(shape) > 1
