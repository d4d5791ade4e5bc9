"""The proximal Newton method on a working set, for a loss that is not quadratic.

`descend` runs compiled on a `SmallLoss`. On larger data Python runs the same source, with
functions that share their passes among the workers.
"""

import math

import numpy as np
from numba import types

from asyncprox.kernels.closures import Closure, Interface
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.fortran import gemm
from asyncprox.kernels.models.composite.gram_sweeps import Model, add_row, minimise
from asyncprox.kernels.smooth.losses import Loss, loss_curvature, loss_derivative, span

#: ``slope(x, out)`` writes the loss's gradient at x.
SLOPE = Interface(types.none, types.float64[::1], types.float64[::1])
#: ``curve(least, out)`` writes its Hessian at that same x, with `loss_curvature`'s ``least``.
CURVE = Interface(types.none, types.float64, types.float64[:, ::1])

#: The share of the residual below which solving further is lost on an inexact model or set.
PROGRESS = 0.003
_SLOW = 0.25  # a step that leaves more of the residual than this earns a new Hessian
_LEAST_CURVATURE = 1e-3  # of a sample's largest, while the residual is above that too
_MOST_CURVATURE = 1.5  # along a step, over the model's: at 2 a quadratic would not fall at all


@kernel
def descend(
    model: Model,
    slope: Closure,
    curve: Closure,
    strength: float,
    scale: float,
    x: Array,
    gradient: Array,
    tolerance: float,
    most_steps: int,
) -> bool:
    """Improve x and its gradient in place, until the residual over ``scale`` is within tolerance.

    Return False if the sweeps did not settle, or if no step suits the model.
    """
    found = np.empty(x.size)
    for _ in range(most_steps):
        if model.stale:
            curve(min(model.residual, _LEAST_CURVATURE), model.hessian)
            model.stale = False
        before = minimise(model, strength, x.copy(), gradient.copy(), math.inf) / scale
        if before <= tolerance:
            break
        target, expected = x.copy(), gradient.copy()
        goal = max(PROGRESS * before, tolerance / 2) * scale
        settled = minimise(model, strength, target, expected, goal) <= goal
        length = 1.0
        slope(target, found)
        while _shortened(x, target, gradient, expected, found):
            length /= 2
            if length < _LEAST_CURVATURE:
                slope(x, found)
                return False
            slope(target, found)
        _take_step(model.hessian, x, target, gradient, found)
        model.residual = minimise(model, strength, target, found, math.inf) / scale
        model.stale = model.residual > _SLOW * before
        if model.residual <= tolerance or not settled:
            return settled
    return True


@fast_kernel
def _shortened(x: Array, target: Array, gradient: Array, expected: Array, found: Array) -> bool:
    """Halve the step to ``target`` if the loss curves much more along it than the whole model."""
    true = modelled = 0.0
    for i in range(x.size):
        true += (target[i] - x[i]) * (found[i] - gradient[i])
        modelled += (target[i] - x[i]) * (expected[i] - gradient[i])
    if true <= _MOST_CURVATURE * modelled:
        return False
    for i in range(x.size):
        target[i] = (x[i] + target[i]) / 2
    return True


@fast_kernel
def _take_step(hessian: Array, x: Array, target: Array, gradient: Array, found: Array) -> None:
    """Move x and its gradient, and correct H by BFGS, so that it maps one move to the other."""
    move, change, image = np.empty(x.size), np.empty(x.size), np.zeros(x.size)
    for i in range(x.size):
        move[i] = target[i] - x[i]
        change[i] = found[i] - gradient[i]
        x[i] = target[i]
        gradient[i] = found[i]
        add_row(hessian, i, move[i], image)
    true = modelled = 0.0
    for i in range(x.size):
        true += move[i] * change[i]
        modelled += move[i] * image[i]
    for i in range(x.size if true > 0.0 and modelled > 0.0 else 0):
        gain, loss = change[i] / true, image[i] / modelled
        for j in span(0, x.size):
            hessian[i, j] += gain * change[j] - loss * image[j]


class SmallLoss(Frame):
    """A loss of Ax, with its predictions and their derivatives at the last x."""

    matrix: Array  # Aᵀ, whose long rows make vectors
    loss: Loss
    curvature: float  # the largest
    predictions: Array
    duals: Array


@fast_kernel
def small_slope(own: SmallLoss, x: Array, out: Array) -> None:
    """The `SLOPE` of a small loss."""
    matrix, predictions, duals = own.matrix, own.predictions, own.duals
    predictions.fill(0.0)
    for j in range(x.size):
        if x[j] != 0.0:
            add_row(matrix, j, x[j], predictions)
    loss_derivative(own.loss, 0, duals.size, predictions, duals)
    for j in range(x.size):
        total = 0.0
        for i in span(0, duals.size):
            total += matrix[j, i] * duals[i]
        out[j] = total


@kernel
def small_curve(own: SmallLoss, least: float, out: Array) -> None:
    """The `CURVE` of a small loss."""
    matrix = own.matrix
    weights = np.empty(own.duals.size)
    loss_curvature(own.loss, 0, weights.size, own.duals, least, weights)
    weighted = np.empty_like(matrix)
    for j in range(len(matrix)):
        for i in span(0, weights.size):
            weighted[j, i] = matrix[j, i] * weights[i]
    gemm(own.curvature, weighted, False, matrix, True, 0.0, out)
