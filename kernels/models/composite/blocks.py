"""A composite problem as a `BlockModel`. A block is a range of the rows of x."""

import numpy as np

from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.models.composite.state import (
    BlockState,
    add_change,
    clear_runs,
    copy_matrix,
    differentiate,
    keep_minibatch,
    reached,
    read_state,
    reveal_state,
)


class RowBlocks(Frame):
    """The blocks, as an update that is written against the model sees them."""

    shared: BlockState
    rows: Array  # (blocks + 1,) where each block begins in x
    lipschitz: Array  # (blocks,)
    stale: Array  # (slots, rows, columns) x as it was read


@kernel
def _rows(model: RowBlocks, block: int, like_x: Array) -> Array:
    return like_x[model.rows[block] : model.rows[block + 1]]


@kernel
def read(model: RowBlocks, block: int, slot: int, ticket: int, delay: int) -> None:
    """Copy the block and the state."""
    copy_matrix(_rows(model, block, model.shared.x), stale(model, block, slot))
    read_state(model.shared, block, slot, ticket, delay)


@kernel
def reveal(model: RowBlocks, block: int, slot: int, written: int, other: int) -> None:
    """Show the write that was made from the slot ``other`` to an update that read earlier."""
    if written == block:
        copy_matrix(_rows(model, block, model.shared.trial[other]), stale(model, block, slot))
    reveal_state(model.shared, block, slot, written, other)


@kernel
def linearise(model: RowBlocks, block: int, slot: int, ticket: int, delay: int) -> None:
    """Find the block's gradient at the snapshot."""
    shared = model.shared
    first, last = model.rows[block], model.rows[block + 1]
    differentiate(shared, block, slot, shared.snapshot[slot])
    keep_minibatch(shared, slot, ticket)
    shared.matrix.gather(first, last, shared.derivatives[slot], shared.move[slot])


@kernel
def stale(model: RowBlocks, block: int, slot: int) -> Array:
    """Return the block as it was read."""
    return _rows(model, block, model.stale[slot])


@kernel
def gradient(model: RowBlocks, block: int, slot: int) -> Array:
    """Return the block's gradient at the read."""
    return _rows(model, block, model.shared.move[slot])


@kernel
def lipschitz(model: RowBlocks, block: int, slot: int) -> float:
    """Return the Lipschitz constant of the block's gradient."""
    return model.lipschitz[block]


@kernel
def current(model: RowBlocks, block: int, slot: int) -> Array:
    """Return a copy of the block as it is now."""
    trial = _rows(model, block, model.shared.trial[slot])
    copy_matrix(_rows(model, block, model.shared.x), trial)
    return trial


@kernel
def prox(model: RowBlocks, block: int, slot: int, v: Array, step: float) -> None:
    """Apply the penalty's prox, in one call for all pieces that adjoin in one term."""
    pieces = model.shared.pieces
    top = model.rows[block]
    end = model.shared.cuts[block + 1]
    starts, term, offset = pieces.starts, pieces.term, pieces.offset
    first = model.shared.cuts[block]
    for last in range(first + 1, end + 1):
        joins = last < end and term[last] == term[first]
        if not (joins and offset[last] - offset[first] == starts[last] - starts[first]):
            window = v[starts[first] - top : starts[last] - top]
            pieces.proxes[term[first]](window, step, offset[first], 0)
            first = last


@kernel
def scatter_move(shared: BlockState, slot: int, first: int, last: int, out: Array) -> None:
    """Add to ``out`` the change of the state that comes of the new value of some rows."""
    x = shared.x[first:last].ravel()
    trial = shared.trial[slot][first:last].ravel()
    move = shared.move[slot][first:last].ravel()
    for i in range(move.size):
        move[i] = trial[i] - x[i]
    shared.matrix.scatter(first, last, shared.move[slot], 1.0, np.empty(0), out)


@kernel
def stage(model: RowBlocks, block: int, slot: int, ticket: int, delay: int) -> None:
    """Form the change of the state."""
    shared = model.shared
    clear_runs(reached(shared, block), shared.change[slot])
    scatter_move(shared, slot, model.rows[block], model.rows[block + 1], shared.change[slot])


@kernel
def publish(model: RowBlocks, block: int, slot: int, ticket: int, delay: int) -> None:
    """Write the block's new value to x."""
    copy_matrix(_rows(model, block, model.shared.trial[slot]), _rows(model, block, model.shared.x))


@kernel
def commit(model: RowBlocks, block: int, slot: int, ticket: int, delay: int) -> None:
    """Publish the block, and its change of the state."""
    publish(model, block, slot, ticket, delay)
    add_change(model.shared, block, slot)
