"""Chambolle and Pock's steps on min g(x) + h(Kx + offset), a tile of x or of y at a time."""

import math

from numpy import uint64

from asyncprox.kernels.acceleration.momentum import extrapolated
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.linear import SparseLines
from asyncprox.kernels.linalg.square import square
from asyncprox.kernels.rounding import TINY


class Saddle(Frame):
    """The iterate. Entry j of g is curvature·x²/2 + linear·x, within its bounds."""

    rows: SparseLines  # K
    columns: SparseLines  # Kᵀ
    offset: Array
    curvature: Array
    linear: Array
    lower: Array
    upper: Array
    starts: Array  # of the groups of y
    radii: Array  # their weights in h
    pairs: bool  # whether every group has two entries
    x_cuts: Array
    y_cuts: Array  # counted in groups
    x: Array
    y: Array
    new_x: Array  # the last steps' own results, before their relaxation
    new_y: Array
    ahead: Array  # the extrapolated x
    steps: Array  # τⱼ / τ
    tau: float
    sigma: float
    modulus: float  # of the strong convexity that the steps adapt to, or 0
    relaxation: float


@kernel
def _theta(state: Saddle) -> float:
    return 1.0 / math.sqrt(1.0 + state.modulus * state.tau)


@kernel
def _multiply(matrix: SparseLines, first: int, vector: Array, out: Array) -> None:
    """Multiply by some rows that are too short for `sparse_product`, two entries at a time."""
    data = matrix.data
    indices = matrix.indices
    ends = matrix.indptr[first + 1 :]
    at = matrix.indptr[first]
    one = uint64(1)
    two = uint64(2)
    for i in range(len(out)):
        total = 0.0
        end = ends[i]
        while at + one < end:
            total += data[at] * vector[indices[at]] + data[at + one] * vector[indices[at + one]]
            at += two
        if at < end:
            total += data[at] * vector[indices[at]]
        out[i], at = total, end


@fast_kernel
def descend_tile(state: Saddle, tile: int, worker: int) -> None:
    """Take the proximal step in x."""
    x, y, new_x, ahead, steps = state.x, state.y, state.new_x, state.ahead, state.steps
    curvature, linear, lower, upper = state.curvature, state.linear, state.lower, state.upper
    tau = state.tau
    theta = _theta(state)
    relaxation = state.relaxation
    first, last = state.x_cuts[tile], state.x_cuts[tile + 1]
    _multiply(state.columns, first, y, ahead[first:last])
    for j in range(uint64(first), uint64(last)):
        step = tau * steps[j]
        new = (x[j] - step * (ahead[j] + linear[j])) / (1.0 + step * curvature[j])
        new = min(max(new, lower[j]), upper[j])
        new_x[j] = new
        ahead[j] = extrapolated(new, x[j], theta)
        x[j] += relaxation * (new - x[j])


@fast_kernel
def _project(y: Array, starts: Array, radii: Array, pairs: bool) -> None:
    """Bring each group into its ball. By way of the norm's prox, an epoch takes twice as long."""
    if len(radii) == len(y):
        for i in range(len(y)):
            y[i] = min(max(y[i], -radii[i]), radii[i])
    elif pairs:  # a loop of its own, which vectorises
        for group in range(len(radii)):
            norm = math.sqrt(square(y[2 * group]) + square(y[2 * group + 1]))
            factor = radii[group] / max(norm, radii[group], TINY)
            y[2 * group], y[2 * group + 1] = factor * y[2 * group], factor * y[2 * group + 1]
    else:
        for group in range(len(radii)):
            first, last = uint64(starts[group] - starts[0]), uint64(starts[group + 1] - starts[0])
            squares = 0.0
            for i in range(first, last):
                squares += square(y[i])
            factor = radii[group] / max(math.sqrt(squares), radii[group], TINY)
            for i in range(first, last):
                y[i] *= factor


@fast_kernel
def ascend_tile(state: Saddle, tile: int, worker: int) -> None:
    """Take the proximal step in y, which projects on the ball of the dual norm."""
    low = state.y_cuts[tile]
    high = state.y_cuts[tile + 1]
    sigma = state.sigma / _theta(state)
    first, last = state.starts[low], state.starts[high]
    y, new_y, offset = state.y[first:last], state.new_y[first:last], state.offset[first:last]
    relaxation = state.relaxation
    _multiply(state.rows, first, state.ahead, new_y)
    for i in range(len(y)):
        new_y[i] = y[i] + sigma * (new_y[i] + offset[i])
    _project(new_y, state.starts[low:], state.radii[low:high], state.pairs)
    for i in range(len(y)):
        y[i] += relaxation * (new_y[i] - y[i])


@kernel
def sum_norms(z: Array, starts: Array, radii: Array) -> float:
    """Return h(z)."""
    total = 0.0
    for group in range(len(radii)):
        squares = 0.0
        for i in range(uint64(starts[group]), uint64(starts[group + 1])):
            squares += z[i] ** 2
        total += radii[group] * math.sqrt(squares)
    return total


@kernel
def shift_steps(state: Saddle, index: int, worker: int) -> None:
    """Shorten the primal step and lengthen the dual one."""
    theta = _theta(state)
    state.tau *= theta
    state.sigma /= theta
