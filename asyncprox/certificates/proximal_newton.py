"""Minimises a quadratic model plus any convex penalty, whatever the model's condition.

This is the proximal point method, with each of its steps found by semismooth Newton iterations on
the dual, as in Li, Sun and Toh's SSNAL (2018). It needs nothing of the penalty but its value and
its prox, and every iterate is an output of that prox: feasible, and with a subgradient.
"""

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import brentq

from asyncprox.certificates.penalty import FlatPenalty
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import EPS, ROOT_ROUNDING, TINY

#: Of the proximal steps, from one to the next.
GROWTH = 100.0
_INEXACT = 0.1  # the error allowed in a step, as a share of its progress
_MOST_ITERATIONS = 25  # of the proximal point method, and of Newton's for each of its steps


class Metric(NamedTuple):
    """A positive definite matrix H, as a square R with RᵀR = H, and R⁻¹."""

    root: Array
    inverse_root: Array


@dataclass
class ModelSolution:
    """The best point that was found, and the best plane under the penalty r.

    Attributes
    ----------
    x, fall
        The point, and how far the model falls on the way to it.
    subgradient, height
        The plane's slope, and how far r lies above it at the model's centre.
    most_fall
        The most that the model can fall, as that plane shows.
    """

    x: Array
    fall: float
    subgradient: Array
    height: float = math.inf
    most_fall: float = math.inf

    def offer_point(self, x: Array, fall: float, margin: float = 0.0) -> None:
        """Keep a point that is better by more than the margin."""
        if fall > self.fall + margin:
            self.x = x
            self.fall = fall

    def offer_plane(
        self, subgradient: Array, height: float, gradient: Array, metric: Metric
    ) -> None:
        """Keep a plane that shows more."""
        most_fall = height + np.sum(((gradient + subgradient) @ metric.inverse_root) ** 2) / 2
        if most_fall < self.most_fall:
            self.subgradient = subgradient
            self.height = height
            self.most_fall = most_fall


def minimise_model(
    penalty: FlatPenalty, metric: Metric, x: Array, gradient: Array, enough: float
) -> ModelSolution:
    """Minimise ⟨gradient, d⟩ + ⟨d, Hd⟩/2 + r(x + d), until most of the fall is won.

    A fall that is shown to be under ``enough`` is not worth finding.
    """
    dual = _Dual(penalty, metric.root, x, gradient)
    best = ModelSolution(x, 0.0, np.zeros(x.size))
    diagonal = np.sum(metric.root**2, axis=0)
    softness = np.sum(metric.inverse_root**2, axis=1) * ~penalty.is_clipped
    steps = 1 / penalty.largest(diagonal)
    longest = penalty.largest(1 / diagonal) / EPS
    reach = GROWTH**2
    value = penalty.value(x)
    centre = x
    failures = 0
    for _ in range(_MOST_ITERATIONS):
        earlier = copy.copy(dual)
        point, subgradient, solved = dual.proximal_step(centre, steps, enough)
        move = point - x
        saving = value - penalty.value(point)
        fall = saving - gradient @ move - np.sum((metric.root @ move) ** 2) / 2
        best.offer_point(point, fall, enough / GROWTH)  # a gain of rounding may lead far astray
        # A short step leaves a slope to the rounding of x, and the model may fall along that error.
        error = EPS * penalty.largest(abs(point)) / steps
        hidden = error[penalty.labels] ** 2 @ softness / 2
        best.offer_plane(subgradient, abs(saving + subgradient @ move) + hidden, gradient, metric)
        failures += not solved
        if best.most_fall - best.fall < max(enough, _INEXACT * best.fall) or failures > 2:
            break
        if not solved:
            dual = earlier
            steps = 3 * steps / GROWTH
            reach /= GROWTH
            continue
        centre = point
        # A piece loses its digits beside step·subgradient, so their ratio, the reach, grows last.
        pull = penalty.largest(abs(subgradient) * (point != 0))
        even = np.where(pull > 0, penalty.largest(abs(point)) / pull, math.inf)
        if not failures and np.all(_INEXACT * np.minimum(reach * even, longest) < steps):
            reach = min(GROWTH * reach, 1 / ROOT_ROUNDING)
        steps = np.minimum(GROWTH * steps, np.minimum(reach * even, longest))
    return best


class _Dual:
    """The dual of the model plus ‖p − centre‖²/2t, in the variable u that stands for R(p − x).

    Its function is smooth and strongly convex, with the gradient u − R(p − x) for
    p = prox(centre − t·slope). The slope, gradient + Rᵀu, is updated beside u: recomputing it would
    lose the entries of p that belong to large columns.
    """

    def __init__(self, penalty: FlatPenalty, root: Array, x: Array, gradient: Array) -> None:
        self._penalty = penalty
        self._root = root
        self._x = x
        self._u = np.zeros(x.size)
        self._slope = gradient.copy()

    def proximal_step(
        self, centre: Array, steps: Array, enough: float
    ) -> tuple[Array, Array, bool]:
        """Return p, the penalty's subgradient there, and whether the step was found."""
        by_entry = steps[self._penalty.labels]
        for _ in range(_MOST_ITERATIONS):
            ahead = centre - by_entry * self._slope
            point = self._penalty.prox(ahead, steps)
            residual = self._root @ (point - self._x) - self._u
            progress = np.sum((point - centre) ** 2 / by_entry)
            solved = bool(residual @ residual <= _INEXACT * progress + enough / GROWTH)
            if solved or not np.isfinite(residual).all():
                break
            factor = self._root * np.sqrt(by_entry) @ self._penalty.jacobian_root(ahead, steps)
            triangle = lapack.dgeqrf(np.vstack([factor.T, np.eye(len(factor))]))[0]
            direction = lapack.dpotrs(triangle[: len(factor)], residual)[0]
            change = direction @ self._root
            length = self._step_length(centre, steps, direction, change)
            self._u = self._u + length * direction
            self._slope = self._slope + length * change
            if np.array_equal(ahead, centre - by_entry * self._slope) and length < 1 / 2:
                break
        return point, (ahead - point) / by_entry, solved

    def _step_length(self, centre: Array, steps: Array, direction: Array, change: Array) -> float:
        """Minimise along a line. The result lies beyond any kink that ends it, to be seen next."""
        by_entry = steps[self._penalty.labels]
        at_zero = direction @ self._u
        growth = direction @ direction
        beyond = [1.0]

        def derivative(length: float) -> float:
            point = self._penalty.prox(centre - by_entry * (self._slope + length * change), steps)
            found = float(at_zero + length * growth - change @ (point - self._x))
            if found >= 0:
                beyond.append(length)
            return found

        first = derivative(0.0)
        if not first < 0:
            return 0.0
        if derivative(1.0) > -first / GROWTH:
            brentq(derivative, 0.0, 1.0, xtol=TINY, rtol=4 * EPS, disp=False)
        return min(beyond)
