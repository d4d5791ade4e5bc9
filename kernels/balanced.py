"""The dual step of the balanced augmented Lagrangian method."""

from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.lagrangian import Lagrangian
from asyncprox.kernels.linear import add_multiple


class Balance(Frame):
    """A dual step in the metric S = AΓ⁻¹Aᵀ."""

    state: Lagrangian
    invert: Closure  # PROX: multiplies by S⁻¹
    earlier: Array  # r before the primal step
    step: Array


@kernel
def balance(frame: Balance, index: int, worker: int) -> None:
    """Set y += ρS⁻¹(2r − earlier)."""
    state, step = frame.state, frame.step.ravel()
    r, earlier = state.r.ravel(), frame.earlier.ravel()
    for at in range(r.size):
        step[at], earlier[at] = 2.0 * r[at] - earlier[at], r[at]
    frame.invert(frame.step, 1.0, 0, 0)
    add_multiple(state.rho, step, state.y.ravel())
