"""Between shared sweeps: many quick ones over a few pieces, while no one else is at work.

Two columns that are nearly equal need hundreds of sweeps to settle their shares, and conflict
whenever two workers meet them. On their own, those sweeps cost next to nothing.
"""

import numpy as np

from asyncprox.kernels.acceleration.momentum import momentum_weight
from asyncprox.kernels.frames import Array
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.copies import copy
from asyncprox.kernels.models.composite.bucket_state import BucketState, last_point, model_scale
from asyncprox.kernels.models.composite.pieces import entries
from asyncprox.kernels.models.composite.sweeps import Sweeps, sweep

#: Of the round's goal. Along a nearly flat direction a small gradient still hides a long way.
_ENOUGH = 0.01


@kernel
def largest_moves(buckets: BucketState, costs: Array, max_cost: float, out: Array) -> bool:
    """Fill out with the cheap pieces that moved most for their cost. Say if there are enough."""
    shared = buckets.solver.shared
    behind = last_point(buckets)
    steps = buckets.steps
    x = shared.x.ravel()
    rates = np.full(out.size, -1.0)  # in falling order
    for piece in range(costs.size):
        squares = 0.0
        for i in entries(shared.pieces.starts, piece, shared.x.shape[1]):
            squares += (x[i] - behind[i]) ** 2
        work = steps[piece] * costs[piece]
        if costs[piece] < max_cost and squares > rates[-1] * work:
            place = out.size - 1
            while place and squares > rates[place - 1] * work:
                rates[place] = rates[place - 1]
                out[place] = out[place - 1]
                place -= 1
            rates[place] = squares / work
            out[place] = piece
    return rates[-1] >= 0.0


@kernel
def solve_few(buckets: BucketState, visit: Array, sweeps: int) -> None:
    """Minimise the model over some pieces, and leave them no momentum."""
    solver = buckets.solver
    shared = buckets.solver.shared
    steps = buckets.steps
    weights = solver.weights[0]
    scale = model_scale(solver)
    behind = buckets.own_behind[0]
    x = shared.x.ravel()
    trial = shared.trial[0].ravel()
    derivatives = shared.derivatives[0]
    copy(x, trial)
    copy(x, behind)
    copy(buckets.derivatives, derivatives.ravel())
    age = 0
    for _sweep in range(sweeps):
        _catch_up(solver, visit, behind, momentum_weight(age), derivatives, True)
        longest, onward, _ = sweep(solver, visit, 0, scale, steps, weights, behind, 1.0)
        age = 0 if onward < 0.0 else age + 1
        if not longest > _ENOUGH * solver.effort.tolerance:
            break
    copy(derivatives.ravel(), buckets.derivatives)
    copy(trial, x)
    earlier = buckets.earlier.reshape(derivatives.shape)
    _catch_up(solver, visit, last_point(buckets), 1.0, earlier, False)


@kernel
def _catch_up(
    solver: Sweeps, visit: Array, behind: Array, weight: float, out: Array, go_on: bool
) -> None:
    """Move ``behind`` to the trial point, and add to out the effect of ``weight`` such moves.

    With ``go_on``, the trial point makes them.
    """
    shared = solver.shared
    scale = model_scale(solver)
    weights = solver.weights[0]
    starts = shared.pieces.starts
    trial = shared.trial[0].ravel()
    moves = shared.move[0]
    move = moves.ravel()
    for piece in visit:
        for i in entries(starts, piece, shared.x.shape[1]):
            move[i] = weight * (trial[i] - behind[i])
            behind[i] = trial[i]
            if go_on:
                trial[i] += move[i]
        shared.matrix.scatter(starts[piece], starts[piece + 1], moves, scale, weights, out)
