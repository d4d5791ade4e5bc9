"""Updates on real threads that are so short that workers take their tickets in chunks."""

from numba import types

from asyncprox.kernels.closures import Closure, Interface
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.runtime.atomics import STRIDE, load, store
from asyncprox.kernels.runtime.prefetch import prefetch_to_write
from asyncprox.kernels.runtime.workers import PoolState, acquire, straggle
from asyncprox.kernels.schedules.updates import Stages

#: ``anticipate(blocks)`` asks the cache for the data of the blocks that a worker updates next.
ANTICIPATE = Interface(types.none, types.int64[::1])


class Chunking(Frame):
    """What a method adds to its stages, to have them run in chunks."""

    size: int  # the tickets of a chunk
    anticipate: Closure
    writes: Array  # its `Stages.write` counts in entry STRIDE; a second count would double the cost


class Chunks(Frame):
    """One batch."""

    pool: PoolState
    stages: Stages
    chunking: Chunking
    order: Array  # the block of each ticket
    first_ticket: int  # of the batch, counted from the start of the run
    owned: Array  # (blocks,) a lock per block; there are too many to give each a cache line
    delays: Array  # of each ticket


@kernel
def update_chunk(chunks: Chunks, chunk: int, worker: int) -> None:
    """The `TASK` of a chunk. A worker waits for a busy block, which is rare and soon free."""
    pool = chunks.pool
    stages = chunks.stages
    writes = chunks.chunking.writes
    first = chunk * chunks.chunking.size
    last = min(first + chunks.chunking.size, chunks.order.size)
    for position in range(first, last):
        prefetch_to_write(chunks.owned, chunks.order[min(position + 1, last - 1)])
        chunks.chunking.anticipate(chunks.order[position + 1 : last])
        block = chunks.order[position]
        ticket = chunks.first_ticket + position
        if not acquire(pool, chunks.owned, block):
            return
        read_at = load(writes, STRIDE)
        stages.read(block, worker, ticket, 0)
        stages.prepare(block, worker, ticket, 0)
        straggle(pool, worker)
        delay = load(writes, STRIDE) - read_at
        stages.propose(block, worker, ticket, delay)
        straggle(pool, worker)
        stages.write(block, worker, ticket, delay)
        chunks.delays[position] = load(writes, STRIDE) - 1 - read_at
        store(chunks.owned, block, 0)
