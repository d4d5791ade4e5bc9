"""A `BlockModel` of several variables, which lie end to end in one flat array."""

import math

from numba import types

from asyncprox.kernels.acceleration.momentum import extrapolated, momentum_weight
from asyncprox.kernels.closures import Closures, Interface
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.copies import copy
from asyncprox.kernels.linalg.square import square
from asyncprox.kernels.methods.palm import descend
from asyncprox.kernels.rounding import SUM_ROUNDING

#: ``partial(start, stop, out)`` writes those rows of a variable's gradient at one slot's snapshot.
PARTIAL = Interface(types.none, types.int64, types.int64, types.float64[:, ::1])
#: ``constant(start, stop)`` returns a Lipschitz constant of those rows' gradient there.
CONSTANT = Interface(types.float64, types.int64, types.int64)

#: The columns of `Variables.constants`: for this update's step, and for the next one to try.
_USED, _NEXT = 0, 1
FLAT = 1e-150  # stands in for a constant of zero, where only the penalty has a say
_MARGIN = 1.1  # over the curvature seen, so that the next trial usually passes at once
_DECAY = 0.9  # an estimate falls slowly, because the next move may again be a stiff one,
_SLACK = 100.0  # but not when it is this far above the curvature seen
_GROWTH = 10.0  # at most, in one trial: a wild step says little about the curvature nearby
_TRIALS = 320  # enough to cross the range of float64


class Variables(Frame):
    """The iterate, its blocks, and scratch arrays with one row per slot."""

    values: Array
    anchors: Array  # where each block's next step begins: its value, carried on by momentum
    edges: Array  # (blocks + 1,) each block's entries
    rows: Array  # (blocks, 2) its first and last row in its variable
    variable: Array  # (blocks,)
    given: Array  # (variables,) whether ``lipschitz`` knows its constant
    proxes: Closures  # by variable
    partials: Closures  # by slot, then by variable
    lipschitz: Closures  # likewise
    estimates: Array  # (blocks,) the constant to try first; 0 before the first update
    momentum: bool
    momentum_ages: Array  # (blocks,) updates since the block's momentum restarted
    snapshots: Array  # (slots, entries)
    constants: Array  # (slots, STRIDE)
    gradients: Array  # (slots, largest block), like the next two
    trial_gradients: Array
    proposals: Array


@kernel
def _entries(state: Variables, block: int, flat: Array) -> Array:
    """Return a block's part of an array like ``values``."""
    return flat[state.edges[block] : state.edges[block + 1]]


@kernel
def _matrix(state: Variables, block: int, scratch: Array) -> Array:
    """Return the start of a flat array, in a block's shape."""
    size = state.edges[block + 1] - state.edges[block]
    height = state.rows[block, 1] - state.rows[block, 0]
    return scratch[:size].reshape(height, size // height)


@kernel
def read(state: Variables, block: int, slot: int, ticket: int, delay: int) -> None:
    copy(state.values, state.snapshots[slot])
    reveal(state, block, slot, block, slot)


@kernel
def reveal(state: Variables, block: int, slot: int, written: int, written_slot: int) -> None:
    source = state.anchors if written == block else state.values
    copy(_entries(state, written, source), _entries(state, written, state.snapshots[slot]))


@kernel
def stale(state: Variables, block: int, slot: int) -> Array:
    return _matrix(state, block, _entries(state, block, state.snapshots[slot]))


@kernel
def gradient(state: Variables, block: int, slot: int) -> Array:
    return _matrix(state, block, state.gradients[slot])


@kernel
def lipschitz(state: Variables, block: int, slot: int) -> float:
    return state.constants[slot, _USED]


@kernel
def current(state: Variables, block: int, slot: int) -> Array:
    copy(_entries(state, block, state.anchors), state.proposals[slot])
    return _matrix(state, block, state.proposals[slot])


@kernel
def prox(state: Variables, block: int, slot: int, v: Array, step: float) -> None:
    state.proxes[state.variable[block]](v, step, state.rows[block, 0], 0)


@kernel
def _differentiate(state: Variables, block: int, slot: int, out: Array) -> None:
    partial = state.partials[slot * state.given.size + state.variable[block]]
    partial(state.rows[block, 0], state.rows[block, 1], out)


@kernel
def linearise(state: Variables, block: int, slot: int, ticket: int, delay: int) -> None:
    _differentiate(state, block, slot, gradient(state, block, slot))
    variable, constants = state.variable[block], state.constants[slot]
    if state.given[variable]:
        constant_of = state.lipschitz[slot * state.given.size + variable]
        constant = constant_of(state.rows[block, 0], state.rows[block, 1])
        if constant < 0.0:
            raise ValueError("a variable's lipschitz function returned a negative number")
        constants[_USED] = constants[_NEXT] = FLAT if constant == 0.0 else constant
    else:
        constants[_USED], constants[_NEXT] = _backtrack(state, block, slot)


@fast_kernel
def _squared_distance(a: Array, b: Array, weight: float) -> float:
    """Return ‖a − weight·b‖², over the length of a."""
    total = 0.0
    for i in range(a.size):
        total += square(a[i] - weight * b[i])
    return total


@kernel
def _backtrack(state: Variables, block: int, slot: int) -> tuple[float, float]:
    """Raise L until ‖∇ⱼf(x⁺) − ∇ⱼf(x̂)‖ ≤ L‖x⁺ − x̂‖ for the step x⁺ of length 1/L from x̂.

    Both gradients are of one snapshot, so other workers' writes cannot pass for curvature.
    Return that L, and the one to try first next time.
    """
    trial = stale(state, block, slot)
    first_gradient = gradient(state, block, slot)
    moved = trial.ravel()
    start = state.proposals[slot][: trial.size]
    copy(moved, start)
    size = _squared_distance(start, start, 0.0)
    constant = state.estimates[block]
    if constant == 0.0:  # try a move as long as the block itself
        steepness = _squared_distance(first_gradient.ravel(), start, 0.0)
        constant = math.sqrt((steepness or 1.0) / (size or 1.0))
    seen = constant
    for _ in range(_TRIALS):
        descend(trial, 1.0 / constant, first_gradient)
        prox(state, block, slot, trial, 1.0 / constant)
        move = _squared_distance(moved, start, 1.0)
        if move > SUM_ROUNDING**2 * size:  # a shorter one changes the gradient by rounding
            _differentiate(state, block, slot, _matrix(state, block, state.trial_gradients[slot]))
            change = _squared_distance(first_gradient.ravel(), state.trial_gradients[slot], 1.0)
            seen = math.sqrt(change / move)
        else:
            seen = constant / _MARGIN if move == 0.0 else _DECAY * constant / _MARGIN
        copy(start, moved)
        if seen <= constant or math.isnan(constant):
            break
        constant = _MARGIN * seen if seen < _GROWTH * constant else _GROWTH * constant
    lowered = min(_DECAY * constant, _SLACK * seen) if seen > 0.0 else constant / _GROWTH
    return constant, max(_MARGIN * seen, lowered, FLAT)


@kernel
def stage(state: Variables, block: int, slot: int, ticket: int, delay: int) -> None:
    """A block is published as it stands."""


@kernel
def take_with_momentum(
    state: Variables, block: int, new: Array, iterate: Array, ahead: Array, accelerate: bool
) -> None:
    """Make ``new`` a block's iterate, and extrapolate it. A step that turns back restarts."""
    weight = 0.0
    if accelerate:
        onward = 0.0
        for i in range(iterate.size):
            onward += (new[i] - ahead[i]) * (new[i] - iterate[i])
        state.momentum_ages[block] = state.momentum_ages[block] + 1 if onward >= 0.0 else 0
        weight = momentum_weight(state.momentum_ages[block])
    for i in range(iterate.size):
        ahead[i] = extrapolated(new[i], iterate[i], weight)
        iterate[i] = new[i]


@kernel
def commit(state: Variables, block: int, slot: int, ticket: int, delay: int) -> None:
    values = _entries(state, block, state.values)
    anchors = _entries(state, block, state.anchors)
    take_with_momentum(state, block, state.proposals[slot], values, anchors, state.momentum)
    state.estimates[block] = state.constants[slot, _NEXT]


class Evaluation(Frame):
    """The whole gradient at a point, found without disturbing the updates."""

    state: Variables
    first_slot: int  # from here on, slots hold no read that a simulation has yet to use
    point: Array
    gradient: Array
    with_constants: bool
    constants: Array  # (blocks,)


@kernel
def evaluate(job: Evaluation, block: int, worker: int) -> None:
    """The `TASK` that fills in one block's gradient, and its Lipschitz constant if asked."""
    state = job.state
    slot = job.first_slot + worker
    copy(job.point, state.snapshots[slot])
    found = gradient(state, block, slot)
    if job.with_constants and (state.given[state.variable[block]] or state.estimates[block] == 0):
        linearise(state, block, slot, 0, 0)
        job.constants[block] = lipschitz(state, block, slot)
    else:
        _differentiate(state, block, slot, found)
        job.constants[block] = state.estimates[block]
    copy(found.ravel(), _entries(state, block, job.gradient))
