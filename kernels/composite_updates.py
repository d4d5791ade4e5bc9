"""The stages of a block update on a composite problem.

The workers share x and a state z = Mx, from which any part of the gradient follows cheaply. An
update copies z, improves its block against that copy, and adds its own change to z.
"""

import math

import numpy as np

from asyncprox.kernels.atomics import STRIDE, store
from asyncprox.kernels.closures import Closures
from asyncprox.kernels.composite_pieces import Pieces
from asyncprox.kernels.coordinates import Coordinates
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linear import add_multiple
from asyncprox.kernels.random import normal, split, uniform
from asyncprox.kernels.stepping import Stepping, noise_level, sample_count, step_fraction
from asyncprox.kernels.workers import Crew, acquire

#: Entries of the state under one lock, so that writers pass through it side by side.
STRIPE = 4096


class Effort(Frame):
    """How hard an update works on its block. Python adapts this between rounds."""

    sweeps: int  # at most; 0 for one plain step
    momentum: bool
    enough: float  # sweeps end once no piece's gradient mapping is longer than this,
    reduction: float  # or than this share of the longest in the first sweep
    flattest: float  # the least share of its largest curvature that a logistic term is given
    alone: bool  # one block, whose updates resume each other's sweeps
    streak: int  # of a lone block: sweeps since momentum restarted, or 0 if they had enough


class BlockState(Frame):
    """What the updates share. Fields after ``locks`` have one leading entry per slot."""

    crew: Crew
    stepping: Stepping
    effort: Effort
    pieces: Pieces
    matrix: Coordinates
    slopes_at: Closures  # one SLOPES closure per slot
    bend: float  # the slopes change by at most this times the change of the state
    logistic: bool
    curvature: Array  # (pieces,) the Lipschitz constant that sets each piece's step
    visit: Array  # the pieces of each block in turn
    cuts: Array  # (blocks + 1,) where each block begins in visit
    x: Array
    state: Array
    locks: Array
    snapshot: Array  # like state: as it was read
    slopes: Array  # like state: of the block's local model, at the trial point
    change: Array  # like state: what the update adds; during sweeps, the slopes one sweep ago
    weights: Array  # (length,) the logistic term's curvature, as a share of bend
    trial: Array  # like x
    behind: Array  # like x: the trial point one sweep ago
    move: Array  # like x: a piece's gradient, then its move
    noise: Array  # like x
    steps: Array  # (pieces,)


@kernel
def copy(source: Array, out: Array) -> None:
    """Copy a matrix."""
    flat, target = source.ravel(), out.ravel()
    for i in range(flat.size):
        target[i] = flat[i]


@kernel
def read(shared: BlockState, block: int, slot: int, ticket: int, delay: int) -> None:
    """Copy the state."""
    copy(shared.state, shared.snapshot[slot])


@kernel
def reveal(shared: BlockState, block: int, slot: int, written: int, written_slot: int) -> None:
    """Add another update's write to this one's snapshot."""
    add_multiple(1.0, shared.change[written_slot].ravel(), shared.snapshot[slot].ravel())


@kernel
def _subsample(slopes: Array, count: int, key: int) -> None:
    """Keep ``count`` samples, all subsets being equally likely, and scale them up to match."""
    population = slopes.shape[1]
    scale = population / count
    for i in range(population):
        kept = uniform(key, i) * (population - i) < count
        count -= kept
        for c in range(slopes.shape[0]):
            slopes[c, i] *= scale if kept else 0.0


@kernel
def prepare(shared: BlockState, block: int, slot: int, ticket: int, delay: int) -> None:
    """Linearise f at the snapshot. A plain step also takes its whole gradient here."""
    stepping, starts, slopes = shared.stepping, shared.pieces.starts, shared.slopes[slot]
    # No other block can have written, so a lone block has no reason to use an old state.
    shared.slopes_at[slot](shared.state if shared.effort.alone else shared.snapshot[slot], slopes)
    if shared.logistic:
        weights, flattest = shared.weights[slot], shared.effort.flattest
        for i in range(weights.size):
            chance = abs(slopes[0, i]) / (4.0 * shared.bend)
            weights[i] = max(4.0 * chance * (1.0 - chance), flattest)
    key, count = split(stepping.seed, 3 * ticket), sample_count(stepping, ticket, slopes.shape[1])
    if count < slopes.shape[1]:
        _subsample(slopes, count, key)
    if stepping.noise > 0.0:
        key, level = split(stepping.seed, 3 * ticket + 1), noise_level(stepping, ticket)
        noise = shared.noise[slot]
        for piece in shared.visit[shared.cuts[block] : shared.cuts[block + 1]]:
            for i in range(starts[piece], starts[piece + 1]):
                for c in range(noise.shape[1]):
                    noise[i, c] = level * normal(key, i * noise.shape[1] + c)
    if shared.effort.sweeps == 0:
        first, last = starts[shared.cuts[block]], starts[shared.cuts[block + 1]]
        shared.matrix.gather(first, last, slopes, shared.move[slot])


@kernel
def step_piece(shared: BlockState, piece: int, slot: int, origin: Array, step: float) -> None:
    """Take a proximal gradient step from ``origin`` to the trial point, and note the move."""
    pieces = shared.pieces
    first, last = pieces.starts[piece], pieces.starts[piece + 1]
    trial, move, noisy = shared.trial[slot], shared.move[slot], shared.stepping.noise > 0.0
    for i in range(first, last):
        for c in range(trial.shape[1]):
            gradient = move[i, c] + (shared.noise[slot, i, c] if noisy else 0.0)
            move[i, c] = origin[i, c]
            trial[i, c] = origin[i, c] - step * gradient
    pieces.proxes[pieces.term[piece]](trial[first:last], step, pieces.offset[piece], 0)
    for i in range(first, last):
        for c in range(trial.shape[1]):
            move[i, c] = trial[i, c] - move[i, c]


@kernel
def _behind(shared: BlockState, slot: int) -> Array:
    """Return the trial point of one sweep ago, which a lone block keeps between updates."""
    return shared.behind[0 if shared.effort.alone else slot]


@kernel
def _begin_sweeps(
    shared: BlockState, visit: Array, slot: int, fraction: float, resumed: bool
) -> None:
    """Start the trial at x, and set each piece's step and what lies one sweep behind."""
    starts, x, weights = shared.pieces.starts, shared.x, shared.weights[slot]
    trial, behind, move = shared.trial[slot], _behind(shared, slot), shared.move[slot]
    for piece in visit:
        curvature, weighted = shared.curvature[piece], 0.0
        for i in range(starts[piece], starts[piece + 1]):
            weighted += shared.matrix.weigh(i, weights) if weights.size else 0.0
            for c in range(x.shape[1]):
                trial[i, c] = x[i, c]
                behind[i, c] = behind[i, c] if resumed else x[i, c]
                move[i, c] = behind[i, c] - x[i, c]
        if weighted > 0.0:
            curvature = min(curvature, shared.bend * weighted)
        shared.steps[slot, piece] = fraction / curvature
    copy(shared.slopes[slot], shared.change[slot])
    if resumed:
        shared.matrix.scatter(0, len(x), move, shared.bend / fraction, weights, shared.change[slot])


@kernel
def _sweep(shared: BlockState, visit: Array, slot: int, fraction: float) -> tuple[float, bool]:
    """Step each piece in turn. Return the longest gradient mapping, and whether we turned back."""
    matrix, starts, weights = shared.matrix, shared.pieces.starts, shared.weights[slot]
    trial, behind, move = shared.trial[slot], _behind(shared, slot), shared.move[slot]
    slopes, scale = shared.slopes[slot], shared.bend / fraction
    longest = onward = 0.0
    for piece in visit:
        first, last, step = starts[piece], starts[piece + 1], shared.steps[slot, piece]
        matrix.gather(first, last, slopes, move)
        step_piece(shared, piece, slot, trial, step)
        squares = along = 0.0
        for i in range(first, last):
            for c in range(move.shape[1]):
                squares += move[i, c] ** 2
                along += move[i, c] * (trial[i, c] - behind[i, c])
        if squares != 0.0:
            matrix.scatter(first, last, move, scale, weights, slopes)
            longest = max(longest, squares / (step * shared.pieces.unit[piece]) ** 2)
            onward += along / step
    return math.sqrt(longest), onward < 0.0


@kernel
def _extrapolate(now: Array, behind: Array, inertia: float) -> None:
    for i in range(now.size):
        now[i], behind[i] = now[i] + inertia * (now[i] - behind[i]), now[i]


@kernel
def _push(shared: BlockState, visit: Array, slot: int, streak: int) -> None:
    """Go on along the last sweep's move, as Nesterov's method does after ``streak`` steps."""
    starts, width, inertia = shared.pieces.starts, shared.x.shape[1], (streak - 1) / (streak + 2)
    trial, behind = shared.trial[slot].ravel(), _behind(shared, slot).ravel()
    _extrapolate(shared.slopes[slot].ravel(), shared.change[slot].ravel(), inertia)
    if visit.size == shared.visit.size:
        _extrapolate(trial, behind, inertia)
        return
    for piece in visit:
        first, last = width * starts[piece], width * starts[piece + 1]
        _extrapolate(trial[first:last], behind[first:last], inertia)


@kernel
def _descend(shared: BlockState, visit: Array, slot: int, fraction: float, key: int) -> None:
    """Minimise the block's local model, whose curvature is that of f over ``fraction``.

    Each sweep has a new order: momentum on a fixed one can spiral outwards.
    """
    effort = shared.effort
    enough, streak = effort.enough, effort.streak if effort.momentum else 0
    _begin_sweeps(shared, visit, slot, fraction, streak > 0)
    for sweep in range(effort.sweeps):
        if effort.momentum and streak > 0:
            _push(shared, visit, slot, streak)
        for i in range(1, visit.size):
            j = int(uniform(key, sweep * visit.size + i) * (i + 1))
            visit[i], visit[j] = visit[j], visit[i]
        longest, turned = _sweep(shared, visit, slot, fraction)
        streak = 1 if turned else streak + 1
        if sweep == 0:
            enough = max(enough, effort.reduction * longest)
        if not longest > enough:
            streak = 0
            break
    if effort.alone:
        effort.streak = streak


@kernel
def propose(shared: BlockState, block: int, slot: int, ticket: int, delay: int) -> None:
    """Find the block's new value, and the change of the state that goes with it."""
    visit, starts = shared.visit[shared.cuts[block] : shared.cuts[block + 1]], shared.pieces.starts
    x, trial, move, change = shared.x, shared.trial[slot], shared.move[slot], shared.change[slot]
    fraction = step_fraction(shared.stepping, ticket, delay, change.shape[1])
    if fraction == 0.0:
        _begin_sweeps(shared, visit, slot, fraction, False)
    elif shared.effort.sweeps > 0:
        _descend(shared, visit, slot, fraction, split(shared.stepping.seed, 3 * ticket + 2))
    else:
        for piece in visit:
            step_piece(shared, piece, slot, x, fraction / shared.curvature[piece])
    change.fill(0.0)
    no_weights = np.empty(0)
    for piece in visit:
        for i in range(starts[piece], starts[piece + 1]):
            for c in range(x.shape[1]):
                move[i, c] = trial[i, c] - x[i, c]
        shared.matrix.scatter(starts[piece], starts[piece + 1], move, 1.0, no_weights, change)


@kernel
def write(shared: BlockState, block: int, slot: int, ticket: int, delay: int) -> None:
    """Publish the block. The state takes short locks: a lost addition would change the problem."""
    starts, x, trial = shared.pieces.starts, shared.x, shared.trial[slot]
    for piece in shared.visit[shared.cuts[block] : shared.cuts[block + 1]]:
        for i in range(starts[piece], starts[piece + 1]):
            for c in range(x.shape[1]):
                x[i, c] = trial[i, c]
    change, state = shared.change[slot].ravel(), shared.state.ravel()
    for start in range(0, state.size, STRIPE):
        lock = start // STRIPE * STRIDE
        if not acquire(shared.crew, shared.locks, lock):
            return
        add_multiple(1.0, change[start : start + STRIPE], state[start:])
        store(shared.locks, lock, 0)
