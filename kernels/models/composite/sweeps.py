"""The block solver of a composite problem: coordinate descent against a snapshot of the rest.

It minimises the penalty plus a quadratic model of f, a piece at a time, and keeps the model's
derivatives in the state up to date as it goes.
"""

import math

import numpy as np
from numba import types

from asyncprox.kernels.acceleration.momentum import extrapolate, momentum_weight
from asyncprox.kernels.closures import Closures, Interface
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.copies import copy
from asyncprox.kernels.linalg.vectors import prefetch
from asyncprox.kernels.methods.stepping import noise_level, step_fraction
from asyncprox.kernels.models.composite.pieces import entries
from asyncprox.kernels.models.composite.state import (
    NOISE,
    ORDER,
    BlockState,
    add_change,
    clear_runs,
    copy_runs,
    differentiate,
    keep_minibatch,
    random_key,
    reached,
)
from asyncprox.kernels.models.interface import INDEX, VECTOR
from asyncprox.kernels.runtime.random import normal, uniform

_CACHED_PIECES = 1024  # up to here, a sweep finds its data in the cache

#: ``curvature(first, last, derivatives, least, out)``, as `loss_curvature`.
SAMPLE_CURVATURE = Interface(types.none, INDEX, INDEX, VECTOR, types.float64, VECTOR)


class Effort(Frame):
    """How hard an update works on its block. Python adapts this between rounds."""

    sweeps: int  # at most; 0 for the method's own update instead
    momentum: bool
    tolerance: float  # sweeps end once no piece's gradient mapping is longer than this,
    reduction: float  # or than this share of the longest in the first sweep
    curvature_floor: float  # the least share of its largest curvature that a sample is given
    single_block: bool  # its updates then resume each other's sweeps
    momentum_age: int  # of a single block: sweeps since momentum restarted, or 0 if they converged


class Sweeps(Frame):
    """The solver's settings, and after ``sample_curvature`` each slot's scratch space."""

    shared: BlockState
    effort: Effort
    lipschitz: float  # of the derivatives, as a function of the state
    sample_curvature: Closures  # one SAMPLE_CURVATURE closure, or none if it is constant
    weights: Array  # each sample's curvature, as a share of lipschitz; flat, or empty for ones
    behind: Array  # like x: the trial point one sweep ago, whose derivatives are in shared.change
    noise: Array  # like x
    steps: Array  # (pieces,)
    visits: Array  # (pieces,) the update's own, in the order of its last sweep


@kernel
def _visit(shared: BlockState, block: int) -> Array:
    return shared.visit[shared.cuts[block] : shared.cuts[block + 1]]


@kernel
def _own_visit(solver: Sweeps, pieces: Array, slot: int) -> Array:
    """Return the slot's place for its own order of some pieces."""
    return solver.visits[slot, : pieces.size]


@kernel
def prepare(solver: Sweeps, block: int, slot: int, ticket: int, delay: int) -> None:
    """Form the model of f at the snapshot."""
    shared = solver.shared
    stepping = solver.shared.stepping
    weights = solver.weights[slot]
    # No other block can have written, so a single block has no reason to use an old state.
    state = shared.state if solver.effort.single_block else shared.snapshot[slot]
    differentiate(shared, block, slot, state)
    if weights.size:
        runs = reached(shared, block)
        derivatives = shared.derivatives[slot].ravel()
        for run in range(len(runs)):
            first, last = runs[run, 0], runs[run, 1]
            solver.sample_curvature[0](
                first, last, derivatives, solver.effort.curvature_floor, weights
            )
    keep_minibatch(shared, slot, ticket)
    if stepping.noise > 0.0:
        key = random_key(stepping, ticket, NOISE)
        level = noise_level(stepping, ticket)
        noise = solver.noise[slot].ravel()
        for piece in _visit(shared, block):
            for i in entries(shared.pieces.starts, piece, shared.x.shape[1]):
                noise[i] = level * normal(key, np.int64(i))  # type: ignore[arg-type]


@kernel
def propose(solver: Sweeps, block: int, slot: int, ticket: int, delay: int) -> None:
    """Find the block's new value, and the change of the state that goes with it."""
    shared = solver.shared
    visit = _own_visit(solver, _visit(shared, block), slot)
    copy(_visit(shared, block), visit)
    starts = shared.pieces.starts
    width = shared.x.shape[1]
    moves = shared.move[slot]
    change = shared.change[slot]
    weights = solver.weights[slot]
    x = shared.x.ravel()
    trial = shared.trial[slot].ravel()
    move = moves.ravel()
    fraction = step_fraction(shared.stepping, ticket, delay, change.shape[1])
    for piece in visit:
        solver.steps[slot, piece] = fraction / piece_curvature(solver, piece, weights)
        for i in entries(starts, piece, width):
            trial[i] = x[i]
    if fraction > 0.0:
        _descend(solver, block, slot, fraction, random_key(shared.stepping, ticket, ORDER))
    clear_runs(reached(shared, block), change)
    for piece in visit:
        for i in entries(starts, piece, width):
            move[i] = trial[i] - x[i]
        shared.matrix.scatter(starts[piece], starts[piece + 1], moves, 1.0, weights[:0], change)


@kernel
def write(solver: Sweeps, block: int, slot: int, ticket: int, delay: int) -> None:
    """Publish the block, and its change of the state."""
    shared = solver.shared
    x = shared.x.ravel()
    trial = shared.trial[slot].ravel()
    visit = _visit(shared, block)
    copy(_own_visit(solver, visit, slot), visit)
    for piece in visit:
        for i in entries(shared.pieces.starts, piece, shared.x.shape[1]):
            x[i] = trial[i]
    add_change(shared, block, slot)


@kernel
def piece_curvature(solver: Sweeps, piece: int, weights: Array) -> float:
    """Bound the model's curvature on a piece, by its trace there if that is the lower bound."""
    shared = solver.shared
    largest = 0.0
    starts = shared.pieces.starts
    curvature = shared.curvature[piece]
    for start in range(0, weights.size, shared.state.shape[1]):  # each column of x has its own
        trace = 0.0
        for row in range(starts[piece], starts[piece + 1]):
            trace += solver.lipschitz * shared.matrix.weigh(row, weights[start:])
        largest = max(largest, trace)
    return largest if 0.0 < largest < curvature else curvature


@kernel
def shuffle(visit: Array, key: int, count: int) -> None:
    """Put the pieces in the ``count``-th random order of a key."""
    for i in range(1, visit.size):
        j = int(uniform(key, count * visit.size + i) * (i + 1))
        visit[i], visit[j] = visit[j], visit[i]


@kernel
def _anticipate(shared: BlockState, coming: Array, slot: int, steps: Array, behind: Array) -> None:
    """Fetch what the next three pieces need, which in random order no processor can guess."""
    pieces = shared.pieces
    last = coming[2]
    prefetch(pieces.starts, last)
    prefetch(pieces.term, last)
    prefetch(pieces.offset, last)
    prefetch(pieces.unit, last)
    prefetch(steps, last)
    row = pieces.starts[coming[1]]
    prefetch(shared.trial[slot], row * shared.x.shape[1])
    prefetch(shared.move[slot], row * shared.x.shape[1])
    prefetch(behind, row * shared.x.shape[1])
    shared.matrix.anticipate(pieces.starts[coming[0]], row)


@kernel
def sweep(
    solver: Sweeps,
    visit: Array,
    slot: int,
    scale: float,
    steps: Array,
    weights: Array,
    behind: Array,
    damping: float,
) -> tuple[float, float, float]:
    """Take a proximal gradient step on each piece in turn, and leave its move in ``move``.

    Each piece sees the moves before it, through a model of curvature scale·weights, and its step is
    divided by ``damping``. Return the longest gradient mapping, how far the sweep went along the
    way that it came from ``behind``, and its squared length. Those two count each piece by 1/step.
    """
    shared = solver.shared
    pieces = shared.pieces
    matrix = shared.matrix
    width = shared.x.shape[1]
    points, moves, derivatives = shared.trial[slot], shared.move[slot], shared.derivatives[slot]
    starts = pieces.starts
    trial = points.ravel()
    move = moves.ravel()
    noise = solver.noise[slot].ravel()
    noisy = shared.stepping.noise > 0.0
    longest = onward = moved = 0.0
    shortened = 1.0 / damping
    for turn, piece in enumerate(visit):
        if steps.size > _CACHED_PIECES and turn + 3 < visit.size:
            _anticipate(shared, visit[turn + 1 :], slot, steps, behind)
        first, last = starts[piece], starts[piece + 1]
        step = shortened * steps[piece]
        matrix.gather(first, last, derivatives, moves)
        for i in entries(starts, piece, width):
            gradient = move[i] + noise[i] if noisy else move[i]
            move[i] = trial[i]
            trial[i] = trial[i] - step * gradient
        pieces.proxes[pieces.term[piece]](points[first:last], step, pieces.offset[piece], 0)
        squares = along = 0.0
        for i in entries(starts, piece, width):
            move[i] = trial[i] - move[i]
            squares += move[i] * move[i]
            along += move[i] * (trial[i] - behind[i])
        if squares != 0.0:
            matrix.scatter(first, last, moves, scale, weights, derivatives)
            longest = max(longest, squares / (step * pieces.unit[piece]) ** 2)
            onward = onward + along / step
            moved = moved + squares / step
    return math.sqrt(longest), onward, moved


@kernel
def _descend(solver: Sweeps, block: int, slot: int, fraction: float, key: int) -> None:
    """Minimise the block's model, whose curvature is that of f over ``fraction``."""
    effort = solver.effort
    scale = solver.lipschitz / fraction
    visit = _own_visit(solver, _visit(solver.shared, block), slot)
    steps, weights = solver.steps[slot], solver.weights[slot]
    behind = solver.behind[0 if effort.single_block else slot].ravel()  # kept between its updates
    tolerance = effort.tolerance
    age = effort.momentum_age if effort.momentum else 0
    _recall(solver, block, slot, scale, behind, age > 0)
    for count in range(effort.sweeps):
        if effort.momentum and age > 0:
            _extrapolate(solver.shared, block, slot, behind, momentum_weight(age - 1))
        shuffle(visit, key, count)  # momentum on a fixed order can spiral outwards
        longest, onward, _ = sweep(solver, visit, slot, scale, steps, weights, behind, 1.0)
        age = 1 if onward < 0.0 else age + 1
        if count == 0:
            tolerance = max(tolerance, effort.reduction * longest)
        if not longest > tolerance:
            age = 0
            break
    if effort.single_block:
        effort.momentum_age = age


@kernel
def _recall(
    solver: Sweeps, block: int, slot: int, scale: float, behind: Array, resumed: bool
) -> None:
    """Set what lies one sweep behind: x itself, unless a single block resumes its sweeps."""
    shared = solver.shared
    x = shared.x.ravel()
    moves = shared.move[slot]
    earlier = shared.change[slot]
    move = moves.ravel()
    for piece in _visit(shared, block):
        for i in entries(shared.pieces.starts, piece, shared.x.shape[1]):
            behind[i] = behind[i] if resumed else x[i]
            move[i] = behind[i] - x[i]
    copy_runs(reached(shared, block), shared.derivatives[slot], earlier)
    if resumed:
        shared.matrix.scatter(0, len(shared.x), moves, scale, solver.weights[slot], earlier)


@kernel
def _extrapolate(shared: BlockState, block: int, slot: int, behind: Array, weight: float) -> None:
    """Move the trial point, and the derivatives with it, on along the last sweep's move."""
    runs = reached(shared, block)
    visit = _visit(shared, block)
    trial = shared.trial[slot].ravel()
    derivatives, earlier = shared.derivatives[slot].ravel(), shared.change[slot].ravel()
    for run in range(len(runs)):
        first, last = runs[run, 0], runs[run, 1]
        extrapolate(derivatives[first:last], earlier[first:last], weight)
    if visit.size == shared.visit.size:
        extrapolate(trial, behind, weight)
        return
    starts = shared.pieces.starts
    width = shared.x.shape[1]
    for piece in visit:
        first, last = width * starts[piece], width * starts[piece + 1]
        extrapolate(trial[first:last], behind[first:last], weight)
