"""Limits momentum that drives the objective up."""

from asyncprox.kernels.jit import kernel
from asyncprox.kernels.models.factorization.tiles import Sides
from asyncprox.kernels.sizes import UNLIMITED

_LEAST_AGE = 2  # a weight of 0.4, which has not been seen to oscillate


@kernel
def limit_momentum(sides: Sides, ticket: int, rose: bool, clearly: bool) -> bool:
    """At a check, adapt `Sides.max_momentum_age`, and say whether momentum should restart.

    After a restart alone, it would build up to the same unstable weight again. So from the first
    time that the objective has ``clearly`` risen, a limit halves at each rise and creeps back
    with each fall.
    """
    limited = sides.max_momentum_age < UNLIMITED
    if rose and (clearly or limited):
        age = (ticket - sides.restarted_at) // sides.stepping.blocks
        sides.max_momentum_age = max(min(age, sides.max_momentum_age) // 2, _LEAST_AGE)
        return True
    sides.max_momentum_age += int(limited)
    return False
