"""The loop that every worker runs: take a ticket, wait at its gate, do its task."""

from typing import Any

import numpy as np
from numba import types

from asyncprox.kernels.closures import Closures, Interface
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.runtime.atomics import STRIDE, exchange, fetch_add, load
from asyncprox.kernels.runtime.waiting import back_off, idle_until
from asyncprox.kernels.system import now

#: ``task(index, worker)``.
TASK = Interface(types.none, types.int64, types.int64)

#: Nanoseconds between worker 0's looks at Ctrl-C and the time limit: too short for a user to feel.
SLICE = 50_000_000
_NAP = 1_000_000  # nanoseconds between a straggler's looks at whether the solve has ended
_CLOSED = 2**62  # beyond any batch, with room for the tickets that are still asked for


class PoolState(Frame):
    """What the workers of one pool share for its whole life."""

    aborted: Array  # (1,) set after an error or Ctrl-C: drop everything
    crowded: bool  # whether there are more workers than cores
    slowdown: Array  # (workers,) how many times longer each worker's tasks take
    busy_since: Array  # (workers * STRIDE,) start of the work that a straggler has yet to pay for
    tasks_done: Array  # (workers * STRIDE,) since Python last zeroed it
    task_time: Array  # (workers * STRIDE,) the nanoseconds that those took


class Batch(Frame):
    """A list of tasks, repeated until ``length`` tickets are done."""

    tasks: Closures
    task: Array  # which closure each ticket of one pass calls
    index: Array  # and with what
    gate: Array  # how many tickets of its pass must be done before it starts
    length: int
    taken: Array  # a `counter` of the tickets handed out
    done: Array  # and of those finished


def counter() -> Array:
    """Return an array whose entry 0 is zero, and has its cache line to itself."""
    return np.zeros(2 * STRIDE, np.int64)[STRIDE:]


@kernel
def wait(pool: PoolState, attempt: int) -> bool:
    """Back off once in a waiting loop. Return False if the run was aborted."""
    back_off(attempt, pool.crowded)
    return load(pool.aborted, 0) == 0


@kernel
def wait_for(pool: PoolState, counters: Array, index: int, target: int) -> bool:
    """Wait until a counter reaches ``target``. Return False if the run was aborted."""
    attempt = 0
    while load(counters, index) < target:
        if not wait(pool, attempt):
            return False
        attempt += 1
    return True


@kernel
def acquire(pool: PoolState, locks: Array, index: int) -> bool:
    """Take a lock, which ``store(locks, index, 0)`` frees. Return False if aborted."""
    attempt = 0
    while load(locks, index) != 0 or exchange(locks, index, 1) != 0:
        if not wait(pool, attempt):
            return False
        attempt += 1
    return True


@kernel
def start_work(pool: PoolState, worker: int) -> None:
    """Mark the end of a wait: a straggler is slow at its work alone."""
    if pool.slowdown[worker] > 1.0:
        pool.busy_since[worker * STRIDE] = now()


@kernel
def straggle(pool: PoolState, worker: int) -> None:
    """Stretch the work done since the last mark by this worker's slowdown."""
    if pool.slowdown[worker] > 1.0:
        since = pool.busy_since[worker * STRIDE]
        deadline = since + int(pool.slowdown[worker] * (now() - since))
        while now() < deadline and load(pool.aborted, 0) == 0:
            idle_until(min(deadline, now() + _NAP), pool.crowded)
        start_work(pool, worker)


@kernel
def work(pool: PoolState, batch: Batch, worker: int) -> bool:
    """Do tickets until none is left, and return True.

    Worker 0 is the caller's own thread. It returns False every so often, for Python to handle
    signals, and True only when the other workers' tickets are done too.
    """
    clock = now()
    slice_end = clock + SLICE
    while load(pool.aborted, 0) == 0:
        ticket = fetch_add(batch.taken, 0, 1)
        if ticket >= batch.length:
            break
        place = ticket % batch.task.size
        gate = ticket - place + batch.gate[place]
        if load(batch.done, 0) < gate:
            if not wait_for(pool, batch.done, 0, gate):
                break
            clock = now()
        started = clock
        start_work(pool, worker)
        batch.tasks[batch.task[place]](batch.index[place], worker)
        straggle(pool, worker)
        clock = now()
        pool.tasks_done[worker * STRIDE] += 1
        pool.task_time[worker * STRIDE] += clock - started
        fetch_add(batch.done, 0, 1)
        if worker == 0 and clock > slice_end:
            return False
    if worker == 0:
        wait_for(pool, batch.done, 0, batch.length)
    return True


@kernel
def close(batch: Any) -> None:
    """Hand out no more of a `Batch` or of `Tickets`. Those already taken are still done."""
    batch.length = min(batch.length, exchange(batch.taken, 0, _CLOSED))
