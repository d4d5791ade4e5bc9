"""Coordinate descent on a penalty plus a quadratic whose matrix H is at hand."""

import math

import numpy as np

from asyncprox.kernels.acceleration.momentum import extrapolate, momentum_weight
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.models.composite.sweeps import shuffle
from asyncprox.kernels.smooth.losses import span


class Model(Frame):
    """H and the penalty on some pieces of x, whose entries follow each other."""

    prox: Closure
    starts: Array  # of each piece among those entries
    offsets: Array  # of each piece in the variable of the prox
    units: Array  # in which each piece's gradient is measured
    hessian: Array
    most_sweeps: int
    residual: float  # after the last Newton step
    stale: bool  # whether H has to be formed before the next


@kernel
def measure(
    prox: Closure,
    strength: float,
    starts: Array,
    order: Array,
    units: Array,
    x: Array,
    gradient: Array,
    at_zero: Array,
    violations: Array,
) -> tuple[float, float, float]:
    """Do as `measure_tile` for the penalty times ``strength``.

    Return the largest violation, the largest piece of x, and the steepest of the gradient.
    """
    window = np.empty((order.size, 1))
    worst = largest = steepest = 0.0
    for piece, unit in enumerate(units):
        first, last = starts[piece], starts[piece + 1]
        step = 1.0 / (unit * unit)
        size = squares = change = move = 0.0
        for i in span(first, last):
            j = order[i]
            window[i, 0] = x[j] - step * gradient[j]
            size += x[j] ** 2
            squares += gradient[j] ** 2
            change += (gradient[j] - at_zero[j]) ** 2
        prox(window[first:last], strength * step, first, 0)
        for i in span(first, last):
            move += (window[i, 0] - x[order[i]]) ** 2
        violations[piece] = math.sqrt(move) * unit
        worst = max(worst, violations[piece]) if math.isfinite(move + squares) else math.inf
        largest = max(largest, size / step)
        steepest = max(steepest, max(squares, change) * step)
    return worst, math.sqrt(largest), math.sqrt(steepest)


@kernel
def _steps(hessian: Array, starts: Array) -> Array:
    """Return 1/L for each piece, by the lower of Gershgorin's and Frobenius's bounds on L."""
    steps = np.empty(starts.size - 1)
    for piece in range(steps.size):
        widest = squares = 0.0
        for i in range(starts[piece], starts[piece + 1]):
            total = 0.0
            for j in range(starts[piece], starts[piece + 1]):
                total += abs(hessian[i, j])
                squares += hessian[i, j] ** 2
            widest = max(widest, total)
        bound = math.sqrt(squares) if 0.0 < squares < widest * widest else widest
        steps[piece] = 1.0 / bound if bound > 0.0 else 1.0
    return steps


@fast_kernel
def add_row(hessian: Array, row: int, factor: float, out: Array) -> None:
    """Add a multiple of one row to out."""
    for j in span(0, out.size):
        out[j] += factor * hessian[row, j]


@kernel
def minimise(model: Model, strength: float, x: Array, gradient: Array, tolerance: float) -> float:
    """Sweep with momentum, and keep the quadratic's gradient up to date with x.

    Return the longest gradient mapping of the last sweep, which is the first within ``tolerance``.
    """
    prox, starts, offsets, units = model.prox, model.starts, model.offsets, model.units
    hessian = model.hessian
    steps = _steps(hessian, starts)
    visit = np.arange(steps.size)
    window = np.empty((x.size, 1))
    behind, earlier = x.copy(), gradient.copy()
    age = 0
    worst = math.inf
    for count in range(model.most_sweeps):
        if age:
            extrapolate(x, behind, momentum_weight(age - 1))
            extrapolate(gradient, earlier, momentum_weight(age - 1))
        shuffle(visit, 0, count)  # momentum on a fixed order can spiral outwards
        worst = onward = 0.0
        for piece in visit:
            first, last = starts[piece], starts[piece + 1]
            step = steps[piece]
            for i in span(first, last):
                window[i, 0] = x[i] - step * gradient[i]
            prox(window[first:last], strength * step, offsets[piece], 0)
            squares = 0.0
            for i in span(first, last):
                move = window[i, 0] - x[i]
                if move != 0.0:
                    x[i] = window[i, 0]
                    add_row(hessian, i, move, gradient)
                    squares += move * move
                    onward += move * (x[i] - behind[i]) / step
            if squares != 0.0:
                mapping = math.sqrt(squares) / (step * units[piece])
                worst = max(worst, mapping) if math.isfinite(mapping) else math.inf
        if worst <= tolerance:
            break
        age = 1 if onward < 0.0 else age + 1
    return worst


@kernel
def follow(
    model: Model, alphas: Array, x: Array, gradient: Array, tolerance: float, out: Array
) -> int:
    """Write the minimiser for α times the penalty, for falling α. Return how many were found.

    Each starts on the line through the last two, which a lasso follows while it keeps its signs.
    """
    behind, earlier = x.copy(), gradient.copy()
    for at, alpha in enumerate(alphas):
        last_step = alphas[at - 2] - alphas[at - 1] if at > 1 else 0.0
        weight = (alphas[at - 1] - alpha) / last_step if last_step > 0.0 else 0.0
        extrapolate(x, behind, min(weight, 1.0))
        extrapolate(gradient, earlier, min(weight, 1.0))
        if minimise(model, alpha, x, gradient, alpha * tolerance) > alpha * tolerance:
            return at
        for i in range(x.size):
            out[at, i] = x[i]
    return alphas.size


@kernel
def first_moved(prox: Closure, alphas: Array, order: Array, gradients: Array, errors: Array) -> int:
    """Return the first row whose negative may lie outside the dual ball of α times a norm.

    The prox sends exactly that ball to zero. Each entry may be off by its error.
    """
    window = np.empty((order.size, 1))
    for at, alpha in enumerate(alphas):
        for i, j in enumerate(order):
            error, descent = errors[at, j], -gradients[at, j]
            window[i, 0] = abs(descent) + error if descent > -error else descent - error
        prox(window, alpha, 0, 0)
        for i in range(order.size):
            if window[i, 0] != 0.0:
                return at
    return alphas.size
