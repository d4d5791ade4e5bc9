"""The stages of an asynchronous PDMM update, at the cost of its block's non-zeros.

This is PDMM with one block to an iteration, so ν = 0:

    read      u = y + ρr, on the block's rows
    prepare   the gradient Aⱼᵀu
    propose   Δxⱼ = argmin L(x, y) − xⱼ, and its effect AⱼΔxⱼ
    write     xⱼ ← xⱼ + Δxⱼ,   r ← r + AⱼΔxⱼ,   y ← y + τρr

The dual step is due on all rows. But while a row's r stands still, its y is linear in the count
of writes, so a row catches up only when a block touches it.
"""

from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.copies import copy
from asyncprox.kernels.linalg.search import first_at_least
from asyncprox.kernels.methods.pdmm import dual_step
from asyncprox.kernels.models.constrained.lagrangian import (
    Lagrangian,
    descend,
    find_gradient,
    solve,
)
from asyncprox.kernels.models.constrained.submatrices import (
    Submatrices,
    adjoint,
    forward,
    rows_of,
)
from asyncprox.kernels.runtime.atomics import STRIDE, fetch_add, load, store
from asyncprox.kernels.runtime.workers import PoolState, acquire

# All of a row is side by side: the count at its last update, its ρ, and then its r and y in pairs.
STAMP, RHO, R, Y = range(4)


class SharedDual(Frame):
    """The residual and the multipliers, as the workers share them."""

    state: Lagrangian
    pool: PoolState
    rows: Array  # (rows, R + 2·columns)
    writes: Array  # the count is entry STRIDE
    locks: Array  # writers take one for each band of rows; readers take none
    band: int  # the log₂ of a band's height
    tau: float
    by_delay: Array  # the fraction of the full step; longer delays take the last entry
    slots: Array  # (slots, ·, columns) an update's local array: u, and then its effect on r
    moves: Array  # (slots, ·, columns) its rows of Aᵀu, and then of Δx
    proposals: Array  # and of the new x


@kernel
def _multiplier(shared: Array, i: int, k: int, tau: float, steps: float) -> float:
    """Return one entry of y after so many dual steps."""
    return dual_step(shared[i, Y + 2 * k], shared[i, R + 2 * k], tau, shared[i, RHO], steps)


@kernel
def read_rows(dual: SharedDual, rows: Array, local: Array) -> None:
    """Copy y + ρr on some rows. A row torn by a write is off by one row update at most."""
    shared = dual.rows
    tau = dual.tau
    count = float(load(dual.writes, STRIDE))
    if local.shape[1] == 1:  # a loop over one column would cost more than its body
        for at in range(rows.size):
            i = rows[at]
            local[at, 0] = _multiplier(shared, i, 0, 1.0 + tau * (count - shared[i, STAMP]), 1.0)
        return
    for at in range(rows.size):
        i = rows[at]
        length = 1.0 + tau * (count - shared[i, STAMP])
        for k in range(local.shape[1]):
            local[at, k] = _multiplier(shared, i, k, length, 1.0)


@kernel
def _add_to_band(shared: Array, rows: Array, effect: Array, tau: float, count: float) -> None:
    if effect.shape[1] == 1:
        for at in range(rows.size):
            if effect[at, 0] != 0.0:  # leave the cache line to its readers
                i = rows[at]
                shared[i, Y] = _multiplier(shared, i, 0, tau, count - shared[i, STAMP])
                shared[i, R] += effect[at, 0]
                shared[i, STAMP] = count
        return
    for at in range(rows.size):
        i = rows[at]
        steps = count - shared[i, STAMP]
        for k in range(effect.shape[1]):
            shared[i, Y + 2 * k] = _multiplier(shared, i, k, tau, steps)
            shared[i, R + 2 * k] += effect[at, k]
        shared[i, STAMP] = count


@kernel
def write_rows(dual: SharedDual, rows: Array, effect: Array, count: float) -> None:
    """Add an effect to some rows of r. A lost addition would change the problem, hence locks."""
    start = 0
    while start < rows.size:
        band = int(rows[start]) >> dual.band
        stop = start + first_at_least(rows[start:], (band + 1) << dual.band)
        if not acquire(dual.pool, dual.locks, band * STRIDE):
            return
        _add_to_band(dual.rows, rows[start:stop], effect[start:stop], dual.tau, count)
        store(dual.locks, band * STRIDE, 0)
        start = stop


@kernel
def reveal_rows(dual: SharedDual, rows: Array, local: Array, changed: Array, effect: Array) -> None:
    """Add an effect on the rows ``changed`` to the residual in an earlier read of ``rows``."""
    source = 0
    for at in range(rows.size):
        while source < changed.size and changed[source] < rows[at]:
            source += 1
        if source < changed.size and changed[source] == rows[at]:
            for k in range(local.shape[1]):
                local[at, k] += dual.rows[rows[at], RHO] * effect[source, k]


@kernel
def count_write(dual: SharedDual) -> float:
    """Return how many dual steps came before this write."""
    return float(fetch_add(dual.writes, STRIDE, 1))


@kernel
def step_fraction(dual: SharedDual, delay: int) -> float:
    """Return the fraction of the full step that an update with this delay takes."""
    return dual.by_delay[min(delay, dual.by_delay.size - 1)]


@kernel
def propose_block(
    state: Lagrangian, block: int, first: int, move: Array, proposal: Array, fraction: float
) -> None:
    """Find a block's new value from the gradient Aⱼᵀu in ``move``, and leave Δxⱼ there."""
    find_gradient(state, block, first, first + len(move))
    descend(state, block, first, move, fraction)
    solve(state, block, first, move, fraction)
    old = state.x[first:].ravel()
    new = proposal.ravel()
    change = move.ravel()
    for at in range(change.size):
        new[at] = change[at]
        change[at] -= old[at]


@kernel
def publish(dual: SharedDual, slot: int, first: int, last: int) -> None:
    """Write an update's proposal to those rows of x, which no other update reads."""
    copy(dual.proposals[slot][: last - first].ravel(), dual.state.x[first:last].ravel())


@kernel
def pieces_of(matrix: Submatrices, block: int) -> range:
    """Return the pieces of a block."""
    return range(matrix.first_piece[block], matrix.first_piece[block + 1])


@kernel
def _local(dual: SharedDual, slot: int, piece: int) -> Array:
    matrix = dual.state.matrix
    base = matrix.touched_at[matrix.first_piece[matrix.block[piece]]]
    return dual.slots[slot][matrix.touched_at[piece] - base : matrix.touched_at[piece + 1] - base]


@kernel
def part_of(matrix: Submatrices, piece: int, like_block: Array) -> Array:
    """Return a piece's rows of an array that begins with its block."""
    first = matrix.cuts[matrix.first_piece[matrix.block[piece]]]
    return like_block[matrix.cuts[piece] - first : matrix.cuts[piece + 1] - first]


@kernel
def read(dual: SharedDual, block: int, slot: int, ticket: int, delay: int) -> None:
    """u = y + ρr."""
    matrix = dual.state.matrix
    for piece in pieces_of(matrix, block):
        read_rows(dual, rows_of(matrix, piece), _local(dual, slot, piece))


@kernel
def prepare(dual: SharedDual, block: int, slot: int, ticket: int, delay: int) -> None:
    """Find Aⱼᵀu."""
    matrix = dual.state.matrix
    move = dual.moves[slot]
    for piece in pieces_of(matrix, block):
        adjoint(matrix, piece, _local(dual, slot, piece), part_of(matrix, piece, move))


@kernel
def propose(dual: SharedDual, block: int, slot: int, ticket: int, delay: int) -> None:
    """Find the new xⱼ, and AⱼΔxⱼ."""
    state = dual.state
    matrix = dual.state.matrix
    pieces = pieces_of(matrix, block)
    first, last = matrix.cuts[pieces.start], matrix.cuts[pieces.stop]
    move = dual.moves[slot][: last - first]
    propose_block(state, block, first, move, dual.proposals[slot], step_fraction(dual, delay))
    for piece in pieces:
        forward(matrix, piece, part_of(matrix, piece, move), _local(dual, slot, piece))


@kernel
def is_nonzero(move: Array) -> bool:
    """Return whether a move changes anything."""
    entries = move.ravel()
    at = 0
    while at < entries.size and entries[at] == 0.0:
        at += 1
    return at < entries.size


@kernel
def write(dual: SharedDual, block: int, slot: int, ticket: int, delay: int) -> None:
    """Move xⱼ, r ← r + AⱼΔxⱼ, and y ← y + τρr."""
    matrix = dual.state.matrix
    count = count_write(dual)
    pieces = pieces_of(matrix, block)
    publish(dual, slot, matrix.cuts[pieces.start], matrix.cuts[pieces.stop])
    for piece in pieces:
        if is_nonzero(part_of(matrix, piece, dual.moves[slot])):
            write_rows(dual, rows_of(matrix, piece), _local(dual, slot, piece), count)


@kernel
def reveal(dual: SharedDual, block: int, slot: int, written: int, written_slot: int) -> None:
    """Add another block's write to the residual that a slot has read."""
    matrix = dual.state.matrix
    for other in pieces_of(matrix, written):
        changed = rows_of(matrix, other)
        effect = _local(dual, written_slot, other)
        for piece in pieces_of(matrix, block):
            reveal_rows(dual, rows_of(matrix, piece), _local(dual, slot, piece), changed, effect)


@kernel
def pack(dual: SharedDual) -> None:
    """Copy the state's y and r to the shared rows."""
    state, shared = dual.state, dual.rows
    dual.writes[STRIDE] = 0
    for i in range(len(shared)):
        shared[i, STAMP], shared[i, RHO] = 0.0, state.rho * state.weights[i]
        for k in range(state.y.shape[1]):
            shared[i, R + 2 * k], shared[i, Y + 2 * k] = state.r[i, k], state.y[i, k]


@kernel
def unpack(dual: SharedDual) -> None:
    """Bring every row up to date, and copy it back to the state."""
    state = dual.state
    shared = dual.rows
    count = dual.writes[STRIDE]
    for i in range(len(shared)):
        for k in range(state.y.shape[1]):
            state.r[i, k] = shared[i, R + 2 * k]
            state.y[i, k] = _multiplier(shared, i, k, dual.tau, count - shared[i, STAMP])
