"""Runs the user's own update on a block model."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from asyncprox.kernels.closures import Closure, Closures, Interface
from asyncprox.kernels.custom import compile_array_function, uncached
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.copies import transpose
from asyncprox.kernels.methods.block_view import BLOCKS, assign
from asyncprox.kernels.methods.views import make_view
from asyncprox.kernels.models.interface import INDEX, MATRIX, BlockModel
from asyncprox.kernels.runtime.arguments import Arguments, unpack
from asyncprox.kernels.runtime.atomics import STRIDE, fetch_add, load, store
from asyncprox.kernels.runtime.workers import PoolState, acquire

#: ``update(x, stale, gradient, memory, lipschitz, (delay, block, ticket, written, slot))``
#: replaces x.
UPDATE = Interface(
    types.none, *[MATRIX] * 3, types.float64[:, :, ::1], types.float64, types.UniTuple(INDEX, 5)
)


class Orientation(Frame):
    """Turns the blocks that a model stores transposed back for the user."""

    model: BlockModel
    transposed: Array  # (blocks,)


class UpdateCall(Frame):
    prox: Closure
    parameters: Arguments
    shared: Array


class UserMethod(Frame):
    blocks: Orientation
    updates: Closures  # by block, since vectors and matrices are compiled apart
    depth: int  # the arrays of memory that each block has
    edges: Array  # (blocks + 1,) each block's part of ``memory``
    memory: Array
    pool: PoolState
    lock: Array  # (STRIDE,) held by the update that may use `UpdateCall.shared`
    writes: Array  # (STRIDE,) their number so far
    seen: Array  # (slots·STRIDE,) and as it was at each slot's read
    never_stale: bool  # updates that overlap then amount to one after the other, by ticket


@kernel
def _transposed(matrix: Array) -> Array:
    turned = np.empty((matrix.shape[1], matrix.shape[0]))
    transpose(matrix, turned)
    return turned


@kernel
def read(method: UserMethod, block: int, slot: int, ticket: int, delay: int) -> None:
    """Read the model, and count the writes that it holds."""
    method.seen[slot * STRIDE] = load(method.writes, 0)
    method.blocks.model.read(block, slot, ticket, delay)


@kernel
def propose(method: UserMethod, block: int, slot: int, ticket: int, delay: int) -> None:
    """Call the user's update."""
    written = ticket if method.never_stale else method.seen[slot * STRIDE] + delay
    _call(method, block, slot, ticket, delay, written)


@kernel
def write(method: UserMethod, block: int, slot: int, ticket: int, delay: int) -> None:
    """Publish the block, and count that."""
    method.blocks.model.commit(block, slot, ticket, delay)
    fetch_add(method.writes, 0, 1)


@kernel
def propose_and_write(method: UserMethod, block: int, slot: int, ticket: int, delay: int) -> None:
    """The write of an update that shares numbers with the others.

    Those change under a lock and in the order of the writes, so that no change is lost, and a
    replay finds them as they were.
    """
    if acquire(method.pool, method.lock, 0):
        written = load(method.writes, 0)
        delay = 0 if method.never_stale else written - method.seen[slot * STRIDE]
        _call(method, block, slot, ticket, delay, written)
        write(method, block, slot, ticket, delay)
        store(method.lock, 0, 0)


@kernel
def _call(method: UserMethod, block: int, slot: int, ticket: int, delay: int, written: int) -> None:
    """Show a block to the user's update, and stage what that returns."""
    model = method.blocks.model
    transposed = method.blocks.transposed[block]
    x = proposal = model.current(block, slot)
    stale, gradient = model.stale(block, slot), model.gradient(block, slot)
    if transposed:
        x, stale, gradient = _transposed(x), _transposed(stale), _transposed(gradient)
    memory = method.memory[method.edges[block] : method.edges[block + 1]]
    memory = memory.reshape(method.depth, x.shape[0], x.shape[1])
    lipschitz = model.lipschitz(block, slot)
    at = delay, block, ticket, written, slot
    method.updates[block](x, stale, gradient, memory, lipschitz, at)
    if transposed:
        transpose(x, proposal)
    model.stage(block, slot, ticket, delay)


@kernel
def oriented_prox(blocks: Orientation, block: int, slot: int, v: Array, step: float) -> None:
    """The `BLOCK_PROX` of a block as the user knows it."""
    stored = _transposed(v) if blocks.transposed[block] else v
    blocks.model.prox(block, slot, stored, step)
    if blocks.transposed[block]:
        transpose(stored, v)


def bind_update(update: Callable[..., Any], call: UpdateCall, ndim: int) -> Closure:
    """Return the `UPDATE` closure of the user's function, for blocks of ``ndim`` axes."""
    arguments = (BLOCKS[ndim], *call.parameters.types)
    compiled, kind = compile_array_function(
        "update", update, arguments, ndim, f"{ndim}-D array like its block"
    )
    return UPDATE.bind(_update_kernel(compiled, ndim, kind.layout == "C"), call)


@kernel
def _as_vectors(x: Array, stale: Array, gradient: Array, memory: Array) -> tuple[Array, ...]:
    return x.ravel(), stale.ravel(), gradient.ravel(), memory.reshape(len(memory), x.size)


@kernel
def _as_matrices(x: Array, stale: Array, gradient: Array, memory: Array) -> tuple[Array, ...]:
    return x, stale, gradient, memory


@functools.lru_cache(maxsize=64)
def _update_kernel(compiled: Any, ndim: int, contiguous: bool) -> Any:
    as_known = _as_vectors if ndim == 1 else _as_matrices
    kind = BLOCKS[ndim]

    def update(
        call: UpdateCall,
        x: Array,
        stale: Array,
        gradient: Array,
        memory: Array,
        lipschitz: float,
        at: Any,
    ) -> None:
        arrays = as_known(x, stale, gradient, memory)
        block = make_view(kind, (*arrays, call.shared, lipschitz, *at[:4], call.prox, at[4]))
        result = compiled(block, *unpack(call.parameters))
        # Any other result may be a view of the block, in another order.
        assign(block.current, result if contiguous else result.copy())

    return uncached(update)
