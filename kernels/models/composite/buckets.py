"""Lock-free coordinate descent: the update of a bucket, which is a random part of one sweep.

An update sweeps its bucket once, on a private copy of the model's derivatives, and merges its
change into the shared ones. Buckets that are swept at once would each correct the same error. So
each sees its own moves inflated, as if the others made them too. This is CoCoA+ (Ma et al., "Adding
vs. averaging in distributed primal-dual optimization", ICML 2015), with over-relaxed steps.

The merge measures what the writes since the read have still taken from the move's gain, and
shortens the move if that is much.
"""

from asyncprox.kernels.frames import Array
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.copies import copy
from asyncprox.kernels.models.composite.bucket_rounds import extrapolate_sweep, review_sweep
from asyncprox.kernels.models.composite.bucket_state import BucketState, last_point, model_scale
from asyncprox.kernels.models.composite.partitions import bounds, draw_visit, runs_in
from asyncprox.kernels.models.composite.state import ORDER, STRIPE, copy_matrix, random_key
from asyncprox.kernels.models.composite.sweeps import sweep
from asyncprox.kernels.runtime.atomics import STRIDE, fetch_add, load, store
from asyncprox.kernels.runtime.workers import acquire, wait_for
from asyncprox.kernels.smooth.losses import span

#: A move is written whole if it keeps this share of its gain. Shortening it spoils exact zeros.
_WHOLE = 0.7


@kernel
def _entries(buckets: BucketState, run: int) -> range:
    """Return a run's places in a flat x."""
    shared = buckets.solver.shared
    first, last = bounds(buckets.partition, run)
    starts = shared.pieces.starts
    width = shared.x.shape[1]
    return span(width * starts[first], width * starts[last])


@kernel
def read(buckets: BucketState, bucket: int, slot: int, ticket: int, delay: int) -> None:
    """List the bucket's pieces, and copy its part of x and the derivatives."""
    shared = buckets.solver.shared
    partition = buckets.partition
    key = random_key(shared.stepping, ticket, ORDER)
    buckets.visited[slot] = draw_visit(partition, bucket, key, buckets.solver.visits[slot])
    buckets.share[slot] = 0.0
    buckets.sweeps_seen[slot] = load(buckets.sweeps, 0)
    buckets.writes_seen[slot] = partition.writes[bucket]
    x = shared.x.ravel()
    trial = shared.trial[slot].ravel()
    behind = last_point(buckets)
    own_behind = buckets.own_behind[slot]
    for run in runs_in(partition, bucket):
        for i in _entries(buckets, run):
            trial[i] = x[i]
            own_behind[i] = behind[i]
    copy(buckets.derivatives, shared.snapshot[slot].ravel())


@kernel
def reveal(buckets: BucketState, bucket: int, slot: int, written: int, other: int) -> None:
    """Show the write that was made from the slot ``other`` to an update that read earlier."""
    shared = buckets.solver.shared
    share = buckets.share[other]
    if share > 0.0:
        private, snapshot = shared.derivatives[other].ravel(), shared.snapshot[other].ravel()
        _add_share(
            share / buckets.partition.inflation, private, snapshot, shared.snapshot[slot].ravel()
        )


@kernel
def prepare(buckets: BucketState, bucket: int, slot: int, ticket: int, delay: int) -> None:
    """Sweep the bucket."""
    solver = buckets.solver
    found = buckets.found
    inflation, damping = buckets.partition.inflation, buckets.partition.damping
    visit = solver.visits[slot, : buckets.visited[slot]]
    scale = inflation * model_scale(solver)
    behind = buckets.own_behind[slot]
    copy_matrix(solver.shared.snapshot[slot], solver.shared.derivatives[slot])
    found.longest[slot], found.onward[slot], moved = sweep(
        solver, visit, slot, scale, buckets.steps, solver.weights[0], behind, damping
    )
    found.gain[slot] = (1.0 - 0.5 * inflation / damping) * moved


@kernel
def propose(buckets: BucketState, bucket: int, slot: int, ticket: int, delay: int) -> None:
    """Do nothing: `write` goes by the conflict that it finds, which a delay only hints at."""


@kernel
def write(buckets: BucketState, bucket: int, slot: int, ticket: int, delay: int) -> None:
    """Merge the update unless it is too late, and end the sweep if that is due.

    Merges follow each other through the stripes of the derivatives. Only the one that ends a sweep
    keeps the lock, until the earlier ones are through and it has extrapolated.
    """
    pool = buckets.solver.shared.pool
    progress = buckets.progress
    partition = buckets.partition
    if not acquire(pool, buckets.lock, 0):
        return
    progress.stale |= delay > 0
    progress.due -= 1
    progress.merges_begun += 1
    missed = buckets.sweeps[0] - buckets.sweeps_seen[slot]
    ends_sweep = progress.due == 0 and progress.left > 0
    if not ends_sweep:
        store(buckets.lock, 0, 0)
    if missed <= 1 and buckets.writes_seen[slot] == partition.writes[bucket]:
        _merge(buckets, bucket, slot, missed == 1)
    partition.found.longest[bucket] = buckets.found.longest[slot]
    partition.found.gain[bucket] = buckets.found.gain[slot]
    partition.found.onward[bucket] = buckets.share[slot] * buckets.found.onward[slot]
    fetch_add(buckets.lost, 0, 1.0 - buckets.share[slot])
    fetch_add(buckets.merges_ended, 0, 1)
    if ends_sweep and wait_for(pool, buckets.merges_ended, 0, progress.merges_begun):
        review_sweep(buckets)
        extrapolate_sweep(buckets)
        store(buckets.lock, 0, 0)


@fast_kernel
def _add_share(share: float, private: Array, snapshot: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] += share * (private[i] - snapshot[i])


@fast_kernel
def _add_and_compare(
    share: float, private: Array, snapshot: Array, inverse: Array, out: Array
) -> tuple[float, float]:
    """Do the same, and return the change's inner products with itself and with out − snapshot."""
    own = cross = 0.0
    for i in range(out.size):
        change = private[i] - snapshot[i]
        weighted = change * inverse[i] if inverse.size else change
        own += weighted * change
        cross += weighted * (out[i] - snapshot[i])
        out[i] += share * change
    return own, cross


@kernel
def _add_change(
    buckets: BucketState, slot: int, share: float, overtaken: bool
) -> tuple[float, float]:
    """Add a share of an update's change by `_add_and_compare`, passing no merge on the way."""
    shared = buckets.solver.shared
    inverse = buckets.inverse_weights
    own = 0.0
    cross = 0.0
    private, snapshot = shared.derivatives[slot].ravel(), shared.snapshot[slot].ravel()
    target = buckets.earlier if overtaken else buckets.derivatives
    extrapolated = share * (1.0 + buckets.progress.weight)
    stripes = -(-target.size // STRIPE)
    locks = shared.locks
    for stripe in range(stripes):
        if not acquire(shared.pool, locks, stripe * STRIDE):
            return own, cross
        if stripe:
            store(locks, (stripe - 1) * STRIDE, 0)
        first = stripe * STRIPE
        last = (stripe + 1) * STRIPE
        new = private[first:]
        old = snapshot[first:]
        parts = _add_and_compare(share, new, old, inverse[first:], target[first:last])
        own += parts[0]
        cross += parts[1]
        if overtaken:
            _add_share(extrapolated, new, old, buckets.derivatives[first:last])
    store(locks, (stripes - 1) * STRIDE, 0)
    return own, cross


@kernel
def _merge(buckets: BucketState, bucket: int, slot: int, overtaken: bool) -> None:
    """Add a share of the move to x; if an extrapolation has ``overtaken`` it, to x before that."""
    shared, inflation = buckets.solver.shared, buckets.partition.inflation
    own, cross = _add_change(buckets, slot, 1.0 / inflation, overtaken)
    scale = inflation * model_scale(buckets.solver)
    share = 1.0
    curvature = own / (inflation * scale)
    conflict = cross / scale
    gain = buckets.found.gain[slot] + 0.5 * (inflation - 1.0) * curvature
    if conflict > (1.0 - _WHOLE) * gain:
        # By convexity, a share t gains at least t·(gain − conflict) + t(1 − t)·curvature/2.
        share = min(max(0.5 + (gain - conflict) / curvature, 0.0), 1.0)
    if share < 1.0:
        _add_change(buckets, slot, (share - 1.0) / inflation, overtaken)
    extrapolated = share * (1.0 + buckets.progress.weight) if overtaken else share
    x = shared.x.ravel()
    behind = last_point(buckets)
    trial, move = shared.trial[slot].ravel(), shared.move[slot].ravel()
    whole = share == 1.0 and not overtaken
    for run in runs_in(buckets.partition, bucket):
        for i in _entries(buckets, run):
            if move[i] != 0.0:
                x[i] = trial[i] if whole else x[i] + extrapolated * move[i]
                if overtaken:
                    behind[i] += share * move[i]
    buckets.partition.writes[bucket] += 1
    buckets.partition.settled[bucket] = whole
    buckets.share[slot] = share
