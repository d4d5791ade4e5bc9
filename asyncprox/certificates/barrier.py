"""Minimises a quadratic model plus `PSD` or `LogDet`, by Newton's method on −μ·log det.

Their prox takes one step for the whole matrix, and its eigenvalues lose the small entries. Newton's
method on the barrier does not depend on units. For `PSD`, μ falls towards zero.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import brentq

from asyncprox.certificates.proximal_newton import GROWTH, Metric, ModelSolution
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import ROOT_ROUNDING
from asyncprox.prox import PSD, LogDet

_MOST_STEPS = 200  # each hundredfold fall of μ takes about five


def minimise_with_barrier(
    term: PSD | LogDet, metric: Metric, x: Array, gradient: Array, enough: float
) -> ModelSolution:
    """Do what `minimise_model` does, for a square x."""
    least = term.weight if isinstance(term, LogDet) else enough / (2 * len(x))
    path = _CentralPath(metric, x, gradient, least)
    value = term._value(x)
    best = ModelSolution(x.ravel(), 0.0, np.zeros(x.size))
    for _ in range(_MOST_STEPS):
        if not path.find_step():
            break
        best.offer_point(path.point.ravel(), value - term._value(path.point) - path.rise)
        if path.is_near:
            dual, skew = path.multipliers()
            height = abs(value + term.conjugate(-dual) + np.vdot(dual, x))
            best.offer_plane((skew - dual).ravel(), height, gradient, metric)
        has_ended = path.mu == least and path.decrement < enough / GROWTH
        if has_ended or best.most_fall - best.fall < enough:
            break
        path.take_step()
        if path.is_near:
            path.mu = max(path.mu / GROWTH, least)
    return best


class _CentralPath:
    """Newton's method on the model minus μ·log det.

    The point is LLᵀ, and a step is L·E·Lᵀ. In terms of E the barrier's Hessian is μ times the
    identity, however small the point's eigenvalues are.

    Attributes
    ----------
    point, rise
        The iterate, and how far the quadratic model there lies above its value at x.
    decrement, is_near
        Newton's decrement, and whether the step is short enough to give `multipliers`.
    """

    def __init__(self, metric: Metric, x: Array, gradient: Array, least: float) -> None:
        self._root = metric.root
        self._x = x
        self._gradient = gradient
        self._basis = _symmetric_basis(len(x))
        self.mu = max(np.sum((gradient @ metric.inverse_root) ** 2), least)
        lengths = np.linalg.norm(metric.root, axis=0).reshape(x.shape).diagonal()
        self._factor = _interior_factor(x, np.sqrt(self.mu) / lengths)
        self._dual_factor = lapack.dtrtri(self._factor, lower=True)[0].T  # L⁻ᵀ

    def find_step(self) -> bool:
        """Solve for Newton's step, and tell whether it is finite."""
        self.point = self._factor @ self._factor.T
        move = (self.point - self._x).ravel()
        image = self._root @ move
        self.rise = self._gradient @ move + image @ image / 2
        directions = np.kron(self._factor, self._factor) @ self._basis
        images = self._root @ directions
        slope = self._gradient @ directions + image @ images
        target = self.mu * np.eye(len(self._x)).ravel() @ self._basis - slope
        stacked = np.vstack([images, np.sqrt(self.mu) * np.eye(slope.size)])
        step = lapack.dpotrs(lapack.dgeqrf(stacked)[0][: slope.size], target)[0]
        if not np.isfinite(step).all():
            return False
        self.decrement = target @ step
        self._slope = slope @ step
        self._curvature = np.sum((images @ step) ** 2)
        self._image = image + images @ step
        self._values, self._vectors = np.linalg.eigh((self._basis @ step).reshape(self._x.shape))
        self.is_near = abs(self._values).max() < 1
        return True

    def multipliers(self) -> tuple[Array, Array]:
        """Return those that the step predicts for x ⪰ 0, which are definite, and for x = xᵀ."""
        root = self._dual_factor @ self._vectors * np.sqrt(self.mu * (1 - self._values))
        gradient = (self._gradient + self._image @ self._root).reshape(self._x.shape)
        return root @ root.T, (gradient.T - gradient) / 2

    def take_step(self) -> None:
        """Go to the minimum along the step, or to its end."""
        values = self._values

        def derivative(length: float) -> float:
            barrier = self.mu * np.sum(values / (1 + length * values))
            return float(self._slope + length * self._curvature - barrier)

        length = 1 / max(-values.min() * (1 + ROOT_ROUNDING), 1.0)
        if derivative(0.0) < 0 < derivative(length):
            length = brentq(derivative, 0.0, length)
        stretch = np.sqrt(1 + length * values)
        self._factor = self._factor @ self._vectors * stretch
        self._dual_factor = self._dual_factor @ self._vectors / stretch


def _interior_factor(x: Array, margins: Array) -> Array:
    """Return an L with LLᵀ = x + diag(margins), without any negative eigenvalue of x."""
    values, vectors = np.linalg.eigh(x)
    rows = np.vstack([(vectors * np.sqrt(values.clip(0))).T, np.diag(np.sqrt(margins))])
    return np.linalg.qr(rows)[1].T


def _symmetric_basis(n: int) -> Array:
    """Return orthonormal columns that span the flat symmetric matrices."""
    units = np.eye(n * n).reshape(n, n, -1)
    basis = (units + units.swapaxes(0, 1))[np.triu_indices(n)].T
    return basis / np.linalg.norm(basis, axis=0)
