"""The subproblem of the proximal method of multipliers, solved through its dual.

For a trial multiplier u, one block update from the centre gives x(u) and its residual r(u). The
solution has u = y + βW·r(u), and accelerated gradient ascent on u finds it.
"""

from asyncprox.kernels.acceleration.momentum import extrapolated, momentum_weight
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.square import square
from asyncprox.kernels.models.constrained.lagrangian import Lagrangian, metric


class Ascent(Frame):
    """One subproblem. The state's y is the trial multiplier, and its weights are W."""

    state: Lagrangian
    start: Array  # like x: the outer iterate
    centre: Array  # like x: a gradient step from there
    residual: Array  # like r: that of the centre
    y: Array  # the outer multiplier
    point: Array  # like y: the ascent's iterate
    ahead: Array  # and its extrapolation, the next trial
    beta: float
    step: float  # as a share of the way to y + βW·r
    momentum_age: int  # steps since the momentum was last dropped
    error: float  # squared, relative to the outer move


@kernel
def restore_start(ascent: Ascent, index: int, worker: int) -> None:
    """Put the state at the centre, with the next trial multiplier."""
    state = ascent.state
    pairs = (ascent.centre, state.x), (ascent.residual, state.r), (ascent.ahead, state.y)
    for source, target in pairs:
        values = source.ravel()
        flat = target.ravel()
        for at in range(flat.size):
            flat[at] = values[at]


@fast_kernel
def ascend(ascent: Ascent, index: int, worker: int) -> None:
    """Measure the trial's error, and choose the next trial."""
    state, y, point, ahead = ascent.state, ascent.y, ascent.point, ascent.ahead
    x = state.x
    r = state.r
    start = ascent.start
    error = 0.0
    move = 0.0
    alignment = 0.0
    step = ascent.step
    for j in range(len(x)):
        weight = metric(state, j)
        for k in range(x.shape[1]):
            move += weight * square(x[j, k] - start[j, k])
    momentum = momentum_weight(ascent.momentum_age)
    for i in range(len(r)):
        penalty = ascent.beta * state.weights[i]
        for k in range(r.shape[1]):
            miss = y[i, k] + penalty * r[i, k] - ahead[i, k]
            new = ahead[i, k] + step * miss
            error += square(miss) / penalty
            move += square(ahead[i, k] - y[i, k]) / penalty
            alignment += miss * (new - point[i, k]) / penalty
            point[i, k], ahead[i, k] = new, extrapolated(new, point[i, k], momentum)
    ascent.momentum_age = ascent.momentum_age + 1 if alignment >= 0.0 else 0
    ascent.error = error / move if error else 0.0
