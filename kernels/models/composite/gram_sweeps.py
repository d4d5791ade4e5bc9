"""Coordinate descent on a penalty plus a quadratic whose matrix H is at hand."""

import math

import numpy as np

from asyncprox.kernels.acceleration.momentum import extrapolate, momentum_weight
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.models.composite.sweeps import shuffle
from asyncprox.kernels.smooth.losses import span


@kernel
def measure(
    prox: Closure,
    strength: float,
    starts: Array,
    order: Array,
    units: Array,
    pieces: Array,
    x: Array,
    gradient: Array,
    at_zero: Array,
    violations: Array,
) -> tuple[float, float, float]:
    """Do as `measure_tile` on some pieces, for the penalty times ``strength``.

    Return the largest violation, the largest piece of x, and the steepest of the gradient.
    """
    window = np.empty((order.size, 1))
    worst = largest = steepest = 0.0
    for at, piece in enumerate(pieces):
        first, last = starts[piece], starts[piece + 1]
        unit = units[piece]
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
        violations[at] = math.sqrt(move) * unit
        worst = max(worst, violations[at]) if math.isfinite(move + squares) else math.inf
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
def _add_row(hessian: Array, row: int, factor: float, out: Array) -> None:
    for j in span(0, out.size):
        out[j] += factor * hessian[row, j]


@kernel
def minimise(
    prox: Closure,
    strength: float,
    starts: Array,
    offsets: Array,
    units: Array,
    hessian: Array,
    x: Array,
    gradient: Array,
    tolerance: float,
    most_sweeps: int,
) -> bool:
    """Sweep with momentum, and keep the quadratic's gradient up to date with x.

    Return whether no piece's gradient mapping was longer than tolerance·unit in the last sweep.
    ``offsets`` says where each piece begins in the variable of the prox.
    """
    steps = _steps(hessian, starts)
    visit = np.arange(steps.size)
    window = np.empty((x.size, 1))
    behind, earlier = x.copy(), gradient.copy()
    age = 0
    for count in range(most_sweeps):
        if age:
            extrapolate(x, behind, momentum_weight(age - 1))
            extrapolate(gradient, earlier, momentum_weight(age - 1))
        shuffle(visit, 0, count)  # momentum on a fixed order can spiral outwards
        settled = True
        onward = 0.0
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
                    _add_row(hessian, i, move, gradient)
                    squares += move * move
                    onward += move * (x[i] - behind[i]) / step
            settled &= squares <= (tolerance * step * units[piece]) ** 2
        if settled:
            return True
        age = 1 if onward < 0.0 else age + 1
    return False


@kernel
def follow(
    prox: Closure,
    alphas: Array,
    starts: Array,
    offsets: Array,
    units: Array,
    hessian: Array,
    x: Array,
    gradient: Array,
    tolerance: float,
    most_sweeps: int,
    out: Array,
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
        if not minimise(
            prox,
            alpha,
            starts,
            offsets,
            units,
            hessian,
            x,
            gradient,
            alpha * tolerance,
            most_sweeps,
        ):
            return at
        for i in range(x.size):
            out[at, i] = x[i]
    return alphas.size


@kernel
def first_moved(
    prox: Closure, alphas: Array, order: Array, gradients: Array, errors: Array, lengths: Array
) -> int:
    """Return the first row whose negative may lie outside the dual ball of α times a norm.

    The prox sends exactly that ball to zero. Entry (i, j) may be off by errors[i]·lengths[j].
    """
    window = np.empty((order.size, 1))
    for at, alpha in enumerate(alphas):
        for i, j in enumerate(order):
            error, descent = errors[at] * lengths[j], -gradients[at, j]
            window[i, 0] = abs(descent) + error if descent > -error else descent - error
        prox(window, alpha, 0, 0)
        for i in range(order.size):
            if window[i, 0] != 0.0:
                return at
    return alphas.size


@fast_kernel
def learn_secant(hessian: Array, move: Array, change: Array) -> None:
    """Correct H so that it maps a move to the gradient's change, by the formula of BFGS."""
    image = np.zeros(move.size)
    found = expected = 0.0
    for i in range(move.size):
        _add_row(hessian, i, move[i], image)
    for i in range(move.size):
        found += move[i] * change[i]
        expected += move[i] * image[i]
    for i in range(move.size if found > 0.0 and expected > 0.0 else 0):
        gain, loss = change[i] / found, image[i] / expected
        for j in span(0, move.size):
            hessian[i, j] += gain * change[j] - loss * image[j]
