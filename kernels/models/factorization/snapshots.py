"""Versions of a factor that all its readers share, each with one Gram matrix.

Snapshot `LIVE` is the factor itself, for phases in which nobody writes it. The others are copies.
Updates that read the same version hold the same copy, and work out together what follows from it.
So neither memory nor work grows with the workers.
"""

from numba import types

from asyncprox.kernels.closures import Closure, Interface
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.products import dot_rows
from asyncprox.kernels.models.factorization.factor import Factor, copy_tile, zeros
from asyncprox.kernels.runtime.atomics import fetch_add, load, store
from asyncprox.kernels.runtime.workers import PoolState, acquire, wait_for

LIVE = 0
# The columns of `Snapshots.state`: the factor's version, the slots that hold the copy, and the
# steps of `derive` that have been begun and finished.
_VERSION, _HOLDERS, _BEGUN, _FINISHED = 0, 1, 2, 3

#: ``finish(snapshot)`` works out what a tile's solver needs from the Gram matrix.
FINISH = Interface(types.none, types.int64)


class Snapshots(Frame):
    pool: PoolState
    factor: Factor
    copies: Array  # (snapshots - 1, rank, length)
    state: Array  # (snapshots, STRIDE)
    lock: Array  # (STRIDE,) guards the choice of a copy, and its filling
    held: Array  # (slots, STRIDE) each slot's snapshot
    chunks: Array  # (chunks + 1,)
    pack: Closure  # PACK
    finish: Closure  # FINISH
    grams: Array  # (snapshots, rank, rank)
    norms: Array  # (snapshots, rank) the ℓ1 norm of each component, or no columns if unwanted
    gram_parts: Array  # (snapshots * chunks, rank * rank), the chunks' parts of those two
    norm_parts: Array  # (snapshots * chunks, rank)


@kernel
def held_by(shared: Snapshots, slot: int) -> int:
    return shared.held[slot, 0]


@kernel
def values_of(shared: Snapshots, snapshot: int) -> Array:
    return shared.factor.extrapolated if snapshot == LIVE else shared.copies[snapshot - 1]


@kernel
def hold(shared: Snapshots, slot: int) -> None:
    """Give a slot the factor's present version, or the newest copy if every copy is in use."""
    if not acquire(shared.pool, shared.lock, 0):
        return
    state = shared.state
    newest = 1
    version = load(shared.factor.version, 0)  # first, so that a write during the copy outdates it
    for snapshot in range(2, state.shape[0]):
        if state[snapshot, _VERSION] > state[newest, _VERSION]:
            newest = snapshot
    if state[newest, _VERSION] != version:
        newest = _fresh_copy(shared, LIVE, version, newest)
    _take(shared, slot, newest)
    store(shared.lock, 0, 0)


@kernel
def _fresh_copy(shared: Snapshots, source: int, version: int, otherwise: int) -> int:
    """Copy ``source`` to a snapshot that nobody holds and return that, if there is one."""
    for snapshot in range(1, shared.state.shape[0]):
        if load(shared.state[snapshot], _HOLDERS) == 0:
            values = values_of(shared, source)
            copy_tile(values, 0, values_of(shared, snapshot), 0, values.shape[1])
            _renew(shared.state[snapshot], version)
            return snapshot
    return otherwise


@kernel
def _renew(state: Array, version: int) -> None:
    state[_VERSION], state[_BEGUN], state[_FINISHED] = version, 0, 0


@kernel
def _take(shared: Snapshots, slot: int, snapshot: int) -> None:
    fetch_add(shared.state[snapshot], _HOLDERS, 1)
    shared.held[slot, 0] = snapshot


@kernel
def release(shared: Snapshots, slot: int) -> None:
    """Let go of a slot's copy, if it holds one. It then reads the live factor."""
    snapshot = held_by(shared, slot)
    if snapshot != LIVE:
        shared.held[slot, 0] = LIVE
        fetch_add(shared.state[snapshot], _HOLDERS, -1)


@kernel
def refresh_tile(shared: Snapshots, slot: int, start: int, width: int) -> None:
    """Show one slot a tile's present value. Only a simulation, on one thread, calls this."""
    snapshot = held_by(shared, slot)
    if shared.state[snapshot, _HOLDERS] > 1:
        release(shared, slot)
        snapshot = _fresh_copy(shared, snapshot, 0, snapshot)
        _take(shared, slot, snapshot)
    copy_tile(shared.factor.extrapolated, start, values_of(shared, snapshot), start, width)
    _renew(shared.state[snapshot], 0)  # it is now no version that the factor ever had


@kernel
def derive_together(shared: Snapshots, snapshot: int) -> None:
    """Help the other holders of a copy to `derive`, and return when all of that is done."""
    state = shared.state[snapshot]
    chunks = shared.chunks.size - 1
    while load(state, _BEGUN) < 2 * chunks:
        step = fetch_add(state, _BEGUN, 1)
        if step < 2 * chunks and wait_for(shared.pool, state, _FINISHED, step - step % chunks):
            _derive(shared, snapshot, step)
            fetch_add(state, _FINISHED, 1)
    wait_for(shared.pool, state, _FINISHED, 2 * chunks)


@kernel
def derive(shared: Snapshots, step: int, worker: int) -> None:
    """The `TASK` for the live factor's Gram matrix and packed form: each chunk, in two stages."""
    _derive(shared, LIVE, step)


@kernel
def _derive(shared: Snapshots, snapshot: int, step: int) -> None:
    values = values_of(shared, snapshot)
    chunks = shared.chunks.size - 1
    rank = values.shape[0]
    chunk = step % chunks
    first = snapshot * chunks
    shared.pack(values, snapshot, chunk, step // chunks)
    if step < chunks:
        low = shared.chunks[chunk]
        high = shared.chunks[chunk + 1]
        gram = zeros(shared.gram_parts, first + chunk, rank, rank)
        dot_rows(values, values, gram, 0, rank, low, high)
        for c in range(shared.norms.shape[1]):
            shared.norm_parts[first + chunk, c] = _absolute_sum(values[c, low:high])
    elif chunk == 0:
        _add_parts(shared.gram_parts, first, chunks, shared.grams[snapshot].ravel())
        _add_parts(shared.norm_parts, first, chunks, shared.norms[snapshot])
        shared.finish(snapshot)


@kernel
def _add_parts(parts: Array, first: int, count: int, total: Array) -> None:
    for i in range(total.size):
        total[i] = 0.0
    for part in range(first, first + count):
        for i in range(total.size):
            total[i] += parts[part, i]


@fast_kernel
def _absolute_sum(values: Array) -> float:
    total = 0.0
    for i in range(values.size):
        total += abs(values[i])
    return total
