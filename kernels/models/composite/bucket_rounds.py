"""How a round of shared sweeps begins and ends, and its momentum from sweep to sweep.

Momentum needs no barrier. The write that ends a sweep extrapolates at once. That is linear, so an
update still under way is later merged just as if it had come first.
"""

import math

from asyncprox.kernels.acceleration.momentum import extrapolate, momentum_weight
from asyncprox.kernels.frames import Array
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.copies import copy
from asyncprox.kernels.models.composite.bucket_state import BucketState, last_point, model_scale
from asyncprox.kernels.models.composite.partitions import bounds, draw_visit, runs_in
from asyncprox.kernels.models.composite.state import ORDER, copy_matrix, random_key
from asyncprox.kernels.models.composite.sweeps import piece_curvature, sweep
from asyncprox.kernels.models.composite.sweeps import prepare as form_model
from asyncprox.kernels.runtime.atomics import store

#: Momentum also restarts once a sweep gains this many times the least since its restart. Moves cut
#: short can make it diverge unseen by the usual test, and healthy gains vary severalfold.
_DIVERGING = 100.0


@kernel
def begin(buckets: BucketState) -> None:
    """Form the model of f at x. If that leaves momentum, `resume` must follow."""
    solver = buckets.solver
    progress = buckets.progress
    effort = buckets.solver.effort
    progress.momentum_age = effort.momentum_age if effort.momentum else 0
    progress.least_gain = math.inf
    progress.weight, buckets.sweeps[0] = 0.0, 0
    form_model(solver, 0, 0, 0, 0)
    if progress.momentum_age == 0:
        copy(solver.shared.x.ravel(), last_point(buckets))
    copy_matrix(solver.shared.derivatives[0], buckets.derivatives)
    copy(buckets.derivatives, buckets.earlier)
    weights = solver.weights[0]
    inverse = buckets.inverse_weights
    for i in range(weights.size):
        inverse[i] = 1.0 / weights[i] if weights[i] > 0.0 else 0.0


@kernel
def resume(buckets: BucketState, change: Array) -> None:
    """Take up the last round's momentum, given the change of state back to its `last_point`."""
    solver, earlier = buckets.solver, buckets.earlier
    scale = model_scale(solver)
    weights = solver.weights[0]
    for i in range(earlier.size):
        earlier[i] += scale * change[i] * (weights[i] if weights.size else 1.0)
    _extrapolate(buckets)


@kernel
def find_steps(buckets: BucketState, bucket: int, worker: int) -> None:
    """The `TASK` that sets a bucket's steps, for the model that `begin` has formed."""
    solver, steps = buckets.solver, buckets.steps
    fraction = solver.shared.stepping.by_delay[0]
    weights = solver.weights[0]
    for run in runs_in(buckets.partition, bucket):
        first, last = bounds(buckets.partition, run)
        for piece in range(first, last):
            steps[piece] = fraction / piece_curvature(solver, piece, weights)


@kernel
def review_sweep(buckets: BucketState) -> None:
    """Keep or restart momentum after a sweep.

    One bucket may hold nearly all that is left to gain. So each counts once, with its latest
    update, whichever sweep that was. Until each has had one, the sums are NaN and tell nothing.
    """
    progress = buckets.progress
    found = buckets.partition.found
    longest = onward = gain = 0.0
    for bucket in range(found.gain.size):
        longest = found.longest[bucket] if found.longest[bucket] > longest else longest
        onward += found.onward[bucket]
        gain += found.gain[bucket]
    progress.longest = longest
    if buckets.sweeps[0] == 0:
        progress.first_longest = longest
    restart = onward < 0.0 or gain > _DIVERGING * progress.least_gain
    if restart or gain < progress.least_gain:
        progress.least_gain = gain
    progress.momentum_age = 1 if restart else progress.momentum_age + 1


@kernel
def _extrapolate(buckets: BucketState) -> None:
    progress, solver = buckets.progress, buckets.solver
    progress.weight = momentum_weight(progress.momentum_age - 1) if solver.effort.momentum else 0.0
    extrapolate(solver.shared.x.ravel(), last_point(buckets), progress.weight)
    extrapolate(buckets.derivatives, buckets.earlier, progress.weight)


@kernel
def extrapolate_sweep(buckets: BucketState) -> None:
    """Begin the next sweep, from further along the last one's move."""
    progress = buckets.progress
    _extrapolate(buckets)
    buckets.partition.settled.fill(False)
    progress.due += buckets.partition.writes.size
    progress.left -= 1
    store(buckets.sweeps, 0, buckets.sweeps[0] + 1)


@kernel
def settle(buckets: BucketState, ticket: int) -> None:
    """End the round: sweep once more, with no one else at work, what no prox wrote last."""
    solver = buckets.solver
    partition = buckets.partition
    count = 0
    shared = solver.shared
    visit = solver.visits[0]
    behind = last_point(buckets)
    key = random_key(shared.stepping, ticket, ORDER)
    for bucket, settled in enumerate(partition.settled):
        if not settled:
            count += draw_visit(partition, bucket, key, visit[count:])
    if count:
        copy_matrix(shared.x, shared.trial[0])
        copy(buckets.derivatives, shared.derivatives[0].ravel())
        scale = model_scale(solver)
        weights = solver.weights[0]
        sweep(solver, visit[:count], 0, scale, buckets.steps, weights, behind, 1.0)
        copy_matrix(shared.trial[0], shared.x)
