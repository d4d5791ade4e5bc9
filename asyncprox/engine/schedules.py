"""The schedules that run on real threads."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from asyncprox import checks
from asyncprox.engine.chunks import run_in_chunks
from asyncprox.engine.keep_alive import KeepAlive, reachable
from asyncprox.engine.order import split_interval
from asyncprox.engine.pool import Pool
from asyncprox.engine.program import Program
from asyncprox.engine.protocol import Executor, Schedule, Updates
from asyncprox.engine.recording import Recorder
from asyncprox.engine.result import Delays
from asyncprox.engine.tickets import issue_tickets
from asyncprox.kernels.frames import Array
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.runtime.interpreter import Callback
from asyncprox.kernels.runtime.workers import TASK, counter
from asyncprox.kernels.schedules.takeovers import Takeovers, is_taken, withdraw
from asyncprox.kernels.schedules.threads import UpdateBatch, update_locked, work_lock_free
from asyncprox.kernels.schedules.tickets import FINISHED, Tickets
from asyncprox.kernels.schedules.updates import STAGE, do_nothing


@dataclass(frozen=True)
class LockFree(Schedule):
    """No barrier: reads may be stale, and writes are in place.

    A worker that draws a block which another is still updating puts it off, and takes the next.
    Short locks guard the additions to a shared residual. Rather than wait for a slow worker, the
    caller's thread drops its late update and does it again, wherever the method allows that.

    Parameters
    ----------
    record
        Keep a trace of the run in ``result.trace``, for `Replay`. A read and a write then never
        overlap, but gradients and proximal maps still run in parallel.
    """

    record: bool = False

    def __post_init__(self) -> None:
        checks.choice("record", self.record, (True, False))

    def executor(self, pool: Pool) -> Executor:
        threads = pool.own_executor() or Threads(pool, locked=False)
        return Recorder(threads, pool) if self.record else threads


@dataclass(frozen=True)
class Locked(Schedule):
    """The same updates under locks, so that no read is stale.

    An update waits for every earlier one that writes what it reads. Updates that do not read
    each other, such as the tiles of one factor, still run in parallel.
    """

    def executor(self, pool: Pool) -> Executor:
        return Threads(pool, locked=True)


class Threads(Executor):
    """Runs updates on the pool, one slot per worker."""

    simulated = False

    def __init__(self, pool: Pool, *, locked: bool) -> None:
        super().__init__(pool.workers, pool.workers, 0 if locked else pool.workers - 1)
        self._pool = pool
        self._locked = locked
        self._keep_alive = KeepAlive(pool)
        self._usual_times = np.empty(0)
        self._timed: object = None  # the updates that those times are of
        self._compiled = True  # whether they call no Python
        pool.measures_speeds = not locked and pool.workers > 1

    def run(self, updates: Updates, epochs: int, *, locked: bool = False) -> Delays:
        delays = Delays()
        for part in split_interval(epochs, updates.blocks, self._pool.deadline):
            delays += self._run_batch(updates, part, locked or self._locked)
        return self._count(delays)

    def _run_batch(self, updates: Updates, epochs: int, locked: bool) -> Delays:
        pool = self._pool
        if updates.chunking:
            return run_in_chunks(pool, updates, epochs, locked=locked)
        order = updates.order.peek(epochs * updates.blocks)
        tickets = issue_tickets(updates, order, pool.workers, pool.speeds)
        batch = UpdateBatch(
            pool=pool.state,
            stages=updates.stages,
            tickets=tickets,
            takeovers=self._takeovers(updates, tickets),
            first_ticket=updates.order.taken,
            writes=counter(),
            delays=np.zeros_like(order),
        )
        if locked:
            gate = colour_gates(updates.colours[order])
            program = Program.gated(TASK.bind(update_locked, batch), gate)
            done = pool.run(program, interruptible=True)
        else:
            helpers = range(1, min(tickets.workers, order.size))
            done = pool.loop(partial(_work, batch), tickets, helpers, interruptible=True)
            self._keep_alive.review(batch)
        updates.order.skip(done)
        return Delays.of(batch.delays[:done])

    def has_help(self, workers: int) -> bool:
        speeds = self._pool.speeds
        return speeds.add_to_caller() and bool(speeds.useful_helpers(workers))

    def _takeovers(self, updates: Updates, tickets: Tickets) -> Takeovers:
        if self._timed != (timed := (updates.stages.prepare, updates.blocks)):
            self._timed = timed
            self._usual_times = np.zeros(updates.blocks + 1)
            # A function in Python may work in buffers of its own, and is often late for the GIL.
            self._compiled = not any(isinstance(t, Callback) for t in reachable(updates.stages))
        state = self._pool.state
        last_offer, since, taken = np.zeros((3, tickets.workers * STRIDE), np.int64)
        return Takeovers(
            pool=state,
            tickets=tickets,
            abandon=updates.abandon or STAGE.bind(do_nothing, updates.stages),
            # With more threads than cores, a late one only needs the core that waiting frees.
            most_late=updates.droppable if self._compiled and not state.crowded else 0,
            offer=np.full_like(taken, FINISHED),
            last_offer=last_offer,
            since=since,
            taken=taken,
            late=self._pool.dropped,
            usual=self._usual_times,
        )


def _work(batch: UpdateBatch, worker: int) -> bool:
    """Run `work_lock_free`. A dropped update's error is void: its redo raises any real one."""
    try:
        return work_lock_free(batch, worker)
    except Exception:
        if not is_taken(batch.takeovers, worker):
            raise
    withdraw(batch.takeovers, worker)
    return _work(batch, worker)


def colour_gates(colours: Array) -> Array:
    """Return, for each ticket, the start of its run of tickets of one positive colour."""
    opens = colours == 0
    opens[1:] |= colours[1:] != colours[:-1]
    return np.maximum.accumulate(np.where(opens, np.arange(colours.size), 0))
