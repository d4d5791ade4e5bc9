"""Block updates on real threads, with their delays measured."""

from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.runtime.atomics import STRIDE, fetch_add, load, store
from asyncprox.kernels.runtime.workers import SLICE, PoolState, acquire, start_work, straggle, wait
from asyncprox.kernels.schedules.speeds import note_time
from asyncprox.kernels.schedules.takeovers import (
    Takeovers,
    is_taken,
    offer,
    take_over,
    withdraw,
)
from asyncprox.kernels.schedules.tickets import (
    BLOCKED,
    FINISHED,
    Tickets,
    claim,
    misses_late_writes,
    release,
)
from asyncprox.kernels.schedules.updates import Stages
from asyncprox.kernels.system import now


class UpdateBatch(Frame):
    """What the updates of one batch share."""

    pool: PoolState
    stages: Stages
    tickets: Tickets
    takeovers: Takeovers
    first_ticket: int  # of the batch, counted from the start of the run
    writes: Array  # a `counter`
    delays: Array  # of each ticket


@kernel
def update_locked(batch: UpdateBatch, position: int, worker: int) -> None:
    """The `TASK` of a ticket whose gate has let through all the writes that it could read."""
    stages = batch.stages
    owned = batch.tickets.owned
    block = batch.tickets.order[position]
    ticket = batch.first_ticket + position
    if acquire(batch.pool, owned, block * STRIDE):
        start_work(batch.pool, worker)
        stages.read(block, worker, ticket, 0)
        stages.prepare(block, worker, ticket, 0)
        stages.propose(block, worker, ticket, 0)
        straggle(batch.pool, worker)
        stages.write(block, worker, ticket, 0)
        store(owned, block * STRIDE, 0)


@kernel
def _update(batch: UpdateBatch, position: int, worker: int, started: int) -> None:
    pool, stages, writes, takeovers = batch.pool, batch.stages, batch.writes, batch.takeovers
    block = batch.tickets.order[position]
    ticket = batch.first_ticket + position
    start_work(pool, worker)
    read_at = load(writes, 0)
    stages.read(block, worker, ticket, 0)
    offer(takeovers, position, worker, started)
    stages.prepare(block, worker, ticket, 0)
    straggle(pool, worker)
    delay = load(writes, 0) - read_at
    if not is_taken(takeovers, worker):
        stages.propose(block, worker, ticket, delay)
        straggle(pool, worker)
    if withdraw(takeovers, worker):
        batch.delays[position] = load(writes, 0) - read_at
        stages.write(block, worker, ticket, delay)
        note_time(takeovers.usual, block, now() - started)
        release(batch.tickets, position, worker, batch.delays[position])
        fetch_add(writes, 0, 1)


@kernel
def work_lock_free(batch: UpdateBatch, worker: int) -> bool:
    """Do updates until none is left for this worker. It returns as `work` does."""
    pool, tickets, takeovers = batch.pool, batch.tickets, batch.takeovers
    slice_end = now() + SLICE
    attempt = 0
    while load(pool.aborted, 0) == 0:
        started = now()
        if worker == 0 and started > slice_end:
            return False
        looks = worker == 0 and misses_late_writes(tickets)
        position = take_over(takeovers, False) if looks else BLOCKED
        if position < 0:
            position = claim(tickets, worker)
        if position == FINISHED and (worker > 0 or load(batch.writes, 0) == tickets.length):
            break
        if position < 0 and worker == 0:
            position = take_over(takeovers, True)
        if position >= 0:
            _update(batch, position, worker, started)
            straggle(pool, worker)
            attempt = 0
        else:
            offer(takeovers, BLOCKED, worker, started)
            wait(pool, attempt)
            withdraw(takeovers, worker)
            attempt += 1
    return True
