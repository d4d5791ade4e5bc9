"""Nesterov's momentum: go on along the last move, by a weight that grows until a restart."""

from asyncprox.kernels.frames import Array
from asyncprox.kernels.jit import kernel


@kernel
def momentum_weight(age: int) -> float:
    """Return Nesterov's k/(k + 3), after an ``age`` of k steps without a restart."""
    return age / (age + 3.0)


@kernel
def extrapolated(new: float, old: float, weight: float) -> float:
    """Return the point ``weight`` times the last move beyond ``new``. It takes arrays too."""
    return new + weight * (new - old)


@kernel
def extrapolate(current: Array, previous: Array, weight: float) -> None:
    """Move a flat iterate on in place, and keep its old value as ``previous``."""
    for i in range(current.size):
        current[i], previous[i] = extrapolated(current[i], previous[i], weight), current[i]
