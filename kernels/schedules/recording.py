"""Stages that log when each real thread read and wrote.

Reads share a lock that a write holds alone, so each read sees a whole number of writes. The
costly stages between them take no lock.
"""

from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.runtime.atomics import fetch_add, store
from asyncprox.kernels.runtime.workers import PoolState, acquire, wait_for
from asyncprox.kernels.schedules.updates import Stages
from asyncprox.kernels.system import now


class Log(Frame):
    """The record of one batch of updates. Fields from ``worker`` on are those of a `Trace`."""

    pool: PoolState
    stages: Stages
    first_ticket: int
    lock: Array  # (1,) as are the three counts, which share its cache line
    reads_begun: Array
    reads_ended: Array
    writes: Array
    worker: Array
    read: Array
    written: Array
    delay: Array
    start: Array  # nanoseconds, as is the end
    end: Array


@kernel
def logged_read(log: Log, block: int, slot: int, ticket: int, delay: int) -> None:
    """Read while no one writes."""
    position = ticket - log.first_ticket
    log.start[position] = now()
    if not acquire(log.pool, log.lock, 0):
        return
    log.reads_begun[0] += 1
    writes = log.writes[0]
    store(log.lock, 0, 0)
    log.stages.read(block, slot, ticket, delay)
    fetch_add(log.reads_ended, 0, 1)
    log.read[position] = writes


@kernel
def logged_write(log: Log, block: int, slot: int, ticket: int, delay: int) -> None:
    """Write while no one else reads or writes."""
    pool = log.pool
    if not (acquire(pool, log.lock, 0) and wait_for(pool, log.reads_ended, 0, log.reads_begun[0])):
        return
    log.stages.write(block, slot, ticket, delay)
    writes = log.writes[0]
    log.writes[0] = writes + 1
    store(log.lock, 0, 0)
    position = ticket - log.first_ticket
    log.written[position] = writes
    log.worker[position] = slot
    log.delay[position] = delay
    log.end[position] = now()
