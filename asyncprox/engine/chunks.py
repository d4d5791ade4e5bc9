"""Running very short updates on real threads."""

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.engine.program import Program
from asyncprox.engine.protocol import Updates
from asyncprox.engine.result import Delays
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.schedules.chunks import Chunks, update_chunk


def run_in_chunks(pool: Pool, updates: Updates, epochs: int, *, locked: bool) -> Delays:
    """Do some epochs, a chunk of tickets to a task. ``locked`` runs one task at a time."""
    assert updates.chunking is not None
    size = updates.chunking.size
    order = updates.order.peek(epochs * updates.blocks)
    chunks = Chunks(
        pool=pool.state,
        stages=updates.stages,
        chunking=updates.chunking,
        order=order,
        first_ticket=updates.order.taken,
        owned=np.zeros(updates.blocks, np.int64),
        delays=np.zeros_like(order),
    )
    tasks = np.arange(-(-order.size // size))
    program = Program.gated(TASK.bind(update_chunk, chunks), tasks * locked)
    done = min(pool.run(program, interruptible=True) * size, order.size)
    updates.order.skip(done)
    return Delays.of(chunks.delays[:done])
