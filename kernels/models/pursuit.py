"""The cost h of the rest X − L in principal component pursuit, entry by entry.

h(r) is the least α|s| + (r − s)²/(2·noise). Its conjugate is noise·y²/2 on |y| ≤ α, so its prox and
its derivative are both clamps. A missing entry is NaN, costs nothing and has no multiplier.
"""

import numpy as np

from asyncprox.kernels.frames import Array
from asyncprox.kernels.jit import fast_kernel
from asyncprox.kernels.prox.entrywise import clamp
from asyncprox.kernels.rounding import TINY

#: What a pass sums: the squares of the violation, of y and of L; h; and h's part of the gap.
VIOLATION, MULTIPLIER, LOW_RANK, COST, GAP = range(5)
SUMS = 5


@fast_kernel
def multiplier(rest: float, gain: float, alpha: float) -> float:
    """Return the derivative of h at its prox of step 1/ρ, given gain = ρ/(1 + ρ·noise)."""
    return clamp(gain * rest, -alpha, alpha) if rest == rest else 0.0


@fast_kernel
def cost_and_gap(rest: float, y: float, alpha: float, noise: float) -> tuple[float, float]:
    """Return h(rest), and h(rest) + h*(y) − y·rest in a form that a huge rest cannot round."""
    best = multiplier(rest, 1.0 / max(noise, TINY), alpha)  # without noise, α times a sign
    rest = rest if rest == rest else 0.0
    return best * (rest - 0.5 * noise * best), (best - y) * (rest - 0.5 * noise * (best + y))


@fast_kernel
def complete_split(
    data: Array, low: Array, sparse: Array, y: Array, alpha: float, noise: float
) -> Array:
    """Make S the best for L, and return the sums. All four are vectors.

    Without noise, S keeps its zeros, and what it leaves of X − L there is the violation. y has
    the sign of a result's, which is minus that of h's derivative.
    """
    sums = np.zeros(SUMS)
    knee = alpha * noise
    violations, lows, costs, gaps = 0.0, 0.0, 0.0, 0.0
    for i in range(data.size):
        rest = data[i] - low[i]
        cost, gap = cost_and_gap(rest, -y[i], alpha, noise)
        rest = rest if rest == rest else 0.0
        left_out = noise == 0.0 and sparse[i] == 0.0
        sparse[i] = 0.0 if left_out else rest - clamp(rest, -knee, knee)
        violations += rest * rest if left_out else 0.0
        lows += low[i] * low[i]
        costs += cost
        gaps += gap
    sums[VIOLATION], sums[LOW_RANK], sums[COST], sums[GAP] = violations, lows, costs, gaps
    return sums


@fast_kernel
def step_rows(
    data: Array, iterate: Array, tile: Array, rho: Array, rise: float, step: float, h: tuple
) -> None:
    """Do an epoch of ADMM with a ρ for each row, which then rises by a factor.

    ``tile`` holds L, and is left holding the argument of L's next prox. h is (α, noise).
    """
    alpha, noise = h
    for row in range(len(data)):
        x = data[row]
        v = iterate[row]
        low = tile[row]
        gain = rho[row] / (1.0 + rho[row] * noise)
        inverse = 1.0 / rho[row]
        for i in range(x.size):
            moved = v[i] + step * (low[i] - v[i] - inverse * multiplier(x[i] - v[i], gain, alpha))
            u = inverse * multiplier(x[i] - moved, gain, alpha)
            v[i] = moved + (1.0 - 1.0 / rise) * u
            low[i] = v[i] + 2.0 / rise * u
        rho[row] *= rise
