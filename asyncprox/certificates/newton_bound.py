"""Newton's bound on the gap F(x) − min F of a convex problem F = f + r."""

import math
from typing import NamedTuple

import numpy as np

from asyncprox.certificates.hessians import LossHessian
from asyncprox.certificates.newton import NewtonStep, flat_fall, linear_fall, newton_step
from asyncprox.certificates.objective import PYTHON_WORK, Objective, Point
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import SUM_ROUNDING
from asyncprox.smooth.losses import LinearLoss

# A direct solve may take the operations of this many gradients, with their Python. BLAS does them
# so much faster that conjugate gradients would not be done sooner.
_DIRECT_GRADIENTS = 1000
_RELEASES = 3  # tries at holding pieces still, before all are let move


class NewtonBound(NamedTuple):
    """A bound on the gap, which may be infinite, a move, and the fall that its model predicts."""

    gap: float
    move: Array
    predicted: float


def newton_bound(objective: Objective, point: Point, enough: float) -> NewtonBound:
    """Bound the gap by Newton's step, with r replaced by a plane that lies under it.

    A proximal gradient step ends at a point where it gives a subgradient s of r, and so the
    plane. Pieces that the step leaves in place are held still, as long as the gradient after
    Newton's step would leave them there too. This needs nothing of r but its value and its prox.
    """
    x = point.x
    hessian = point.hessian
    groups = objective.pieces
    # A shorter step would leave to the rounding of x a slope that matters over x's own size.
    shortest = SUM_ROUNDING * groups.norms(x) ** 2 / enough if enough else 0.0
    steps = np.maximum(objective.long_steps(point), shortest)
    by_row = steps[groups.labels, None]

    def moves(to: Array) -> Array:
        return np.logical_or.reduceat((to != x).any(axis=1)[groups.members], groups.starts[:-1])

    ahead = x - by_row * point.gradient
    landed = objective.prox(ahead, steps)
    subgradient = (ahead - landed) / by_row
    released = moves(landed)
    above_plane = point.penalty - objective.penalty_value(landed) - np.vdot(subgradient, x - landed)
    released |= groups.norms(subgradient) == 0  # no kink or bound holds these
    slope = (point.gradient + subgradient).ravel()
    budget = _DIRECT_GRADIENTS * (objective.work + PYTHON_WORK)
    for attempt in range(_RELEASES + 1):
        released |= attempt == _RELEASES
        free = np.flatnonzero(np.repeat(released[groups.labels], x.shape[1]))
        step = newton_step(hessian, slope, free, enough, budget)
        if released.all() or not step.fall <= enough:
            break
        gradient = point.gradient + hessian.product(step.move).reshape(x.shape)
        if not (freed := moves(objective.prox(x - by_row * gradient, steps)) & ~released).any():
            break
        released |= freed
    predicted = abs(float(slope @ step.move)) / 2
    if step.fall <= enough and not _curvature_lasts(objective, point, step):
        return NewtonBound(math.inf, step.move, predicted)
    linear = free[hessian.diagonal[free] == 0]
    gap = max(float(above_plane), 0.0)
    gap += linear_fall(slope[linear], point.gradient.flat[linear], x.flat[linear])
    if step.inverse is not None:
        gap += flat_fall(slope[free], subgradient.flat[free], step.inverse.flat_part(x.flat[free]))
    gap += 2 * step.fall  # where the curvature varies, it may fall to half along the step
    return NewtonBound(gap, step.move, predicted)


def _curvature_lasts(objective: Objective, point: Point, step: NewtonStep) -> bool:
    """Tell whether a loss's quadratic model can be believed along the step."""
    if isinstance(point.hessian, LossHessian) and isinstance(loss := objective.term, LinearLoss):
        return loss.quadratic or corrected_duals(loss, point.hessian, step) is not None
    return True


def corrected_duals(loss: LinearLoss, hessian: LossHessian, step: NewtonStep) -> Array | None:
    """Return the loss's derivative as a Newton step predicts it, if that is a dual point.

    It must be one with room to spare. If it is not, the curvature fades along the step, which
    then says little of the gap: so it is on data that a logistic model can separate.
    """
    duals = hessian.duals
    change = hessian.weights * hessian.forward(step.move)
    return duals + change if math.isfinite(loss.conjugate(duals + 2 * change)) else None
