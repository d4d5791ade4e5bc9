"""What the updates of a composite problem share, and how they read and write it.

The workers share x and a state z = Mx, from which any part of the gradient follows cheaply. An
update copies the entries of z that its block reaches, works on that copy, and adds its own change
to z.
"""

from asyncprox.kernels.closures import Closures
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.copies import copy
from asyncprox.kernels.methods.stepping import Stepping, sample_count
from asyncprox.kernels.models.composite.coordinates import Coordinates
from asyncprox.kernels.models.composite.pieces import Pieces
from asyncprox.kernels.runtime.atomics import STRIDE, store
from asyncprox.kernels.runtime.random import split, uniform
from asyncprox.kernels.runtime.workers import PoolState, acquire
from asyncprox.kernels.smooth.losses import span

#: Entries of the state under one lock, so that writers pass through it side by side. Adding to
#: this many takes a microsecond or two, which is some twenty times the cost of the lock.
STRIPE = 4096
#: An update's random numbers, by purpose.
_SAMPLES, NOISE, ORDER = range(3)


class BlockState(Frame):
    """What the updates share. Fields after ``locks`` have one leading entry per slot."""

    pool: PoolState
    stepping: Stepping
    pieces: Pieces
    matrix: Coordinates
    differentiate: Closures  # a DERIVATIVE closure for each slot
    curvature: Array  # (pieces,) the Lipschitz constant that sets each piece's step
    visit: Array  # the pieces of each block in turn
    cuts: Array  # (blocks + 1,) where each block begins in visit
    runs: Array  # (runs, 2) ranges of the flat state
    reach: Array  # (blocks, 2) the range of runs that each block reads and changes
    x: Array
    state: Array
    locks: Array
    snapshot: Array  # like state: as it was read
    derivatives: Array  # like state: of f in z, from which a gradient is gathered
    change: Array  # like state: what the update adds
    trial: Array  # like x: the block's new value
    move: Array  # like x: its gradient, and then its move


@kernel
def copy_matrix(source: Array, out: Array) -> None:
    """Copy a matrix."""
    copy(source.ravel(), out.ravel())


@kernel
def reached(shared: BlockState, block: int) -> Array:
    """Return the runs of the flat state that a block reaches, in increasing order."""
    return shared.runs[shared.reach[block, 0] : shared.reach[block, 1]]


@kernel
def copy_runs(runs: Array, source: Array, out: Array) -> None:
    """Copy some runs of an array like the state."""
    flat = source.ravel()
    target = out.ravel()
    for run in range(len(runs)):
        for i in span(runs[run, 0], runs[run, 1]):
            target[i] = flat[i]


@kernel
def clear_runs(runs: Array, out: Array) -> None:
    """Zero some runs of an array like the state."""
    target = out.ravel()
    for run in range(len(runs)):
        for i in span(runs[run, 0], runs[run, 1]):
            target[i] = 0.0


@kernel
def random_key(stepping: Stepping, ticket: int, purpose: int) -> int:
    """Return the key of one update's random numbers."""
    return split(stepping.seed, 3 * ticket + purpose)


@kernel
def drawn_sample(
    stepping: Stepping, ticket: int, draw: int, count: int, population: int
) -> tuple[int, int]:
    """Return one of a minibatch's ``count`` samples, and how many it stands for.

    Each comes from its own stretch of the population. That is unbiased, repeats no sample, and
    costs nothing for those left out.
    """
    first, last = draw * population // count, (draw + 1) * population // count
    chance = uniform(random_key(stepping, ticket, _SAMPLES), draw)
    return first + int(chance * (last - first)), last - first


@kernel
def read_state(shared: BlockState, block: int, slot: int, ticket: int, delay: int) -> None:
    """Copy the state."""
    copy_runs(reached(shared, block), shared.state, shared.snapshot[slot])


@kernel
def reveal_state(shared: BlockState, block: int, slot: int, written: int, other: int) -> None:
    """Add the write that was made from the slot ``other`` to this update's snapshot."""
    runs = reached(shared, written)
    change = shared.change[other].ravel()
    snapshot = shared.snapshot[slot].ravel()
    for run in range(len(runs)):
        for i in span(runs[run, 0], runs[run, 1]):
            snapshot[i] += change[i]


@kernel
def differentiate(shared: BlockState, block: int, slot: int, state: Array) -> None:
    """Find the derivatives of f at a state, as far as the block reaches."""
    runs = reached(shared, block)
    out = shared.derivatives[slot].ravel()
    for run in range(len(runs)):
        shared.differentiate[slot](runs[run, 0], runs[run, 1], state.ravel(), out)


@kernel
def _keep_any_subset(derivatives: Array, count: int, key: int) -> None:
    """Keep ``count`` samples, all subsets being equally likely, and scale them up to match."""
    population = derivatives.shape[1]
    scale = population / count
    for i in range(population):
        kept = uniform(key, i) * (population - i) < count
        count -= kept
        for c in range(len(derivatives)):
            derivatives[c, i] *= scale if kept else 0.0


@kernel
def keep_minibatch(shared: BlockState, slot: int, ticket: int) -> None:
    """Zero the derivatives outside this update's minibatch, and scale up the others to match."""
    derivatives = shared.derivatives[slot]
    population = derivatives.shape[1]
    count = sample_count(shared.stepping, ticket, population)
    done = 0
    if count == population:
        return
    if not shared.stepping.stratified:
        _keep_any_subset(derivatives, count, random_key(shared.stepping, ticket, _SAMPLES))
        return
    for draw in range(count):
        sample, weight = drawn_sample(shared.stepping, ticket, draw, count, population)
        for c in range(len(derivatives)):
            for i in range(done, done + weight):
                derivatives[c, i] = weight * derivatives[c, i] if i == sample else 0.0
        done += weight


@kernel
def add_change(shared: BlockState, block: int, slot: int) -> None:
    """Add an update's change to the state, under short locks: a lost addition would be for ever."""
    runs = reached(shared, block)
    change = shared.change[slot].ravel()
    state = shared.state.ravel()
    held = -1
    for run in range(len(runs)):
        first, last = runs[run, 0], runs[run, 1]
        while first < last:
            stripe = first // STRIPE
            if stripe != held:
                if held >= 0:
                    store(shared.locks, held * STRIDE, 0)
                if not acquire(shared.pool, shared.locks, stripe * STRIDE):
                    return
            held = stripe
            stop = min(last, (stripe + 1) * STRIPE)
            for i in span(first, stop):
                state[i] += change[i]
            first = stop
    if held >= 0:
        store(shared.locks, held * STRIDE, 0)
