"""One thread that does the work of P, and notes how long P would have taken."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from asyncprox.engine.playing import Events
from asyncprox.engine.pool import POOL_CLASS, Item, Pool, Value
from asyncprox.engine.program import Program
from asyncprox.engine.protocol import Updates
from asyncprox.engine.result import Delays
from asyncprox.engine.speeds import WorkerSpeeds
from asyncprox.kernels.frames import Array
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.schedules.timeline import Stopwatch, Timeline, timed_task
from asyncprox.kernels.system import thread_time
from asyncprox.lab.virtual import VirtualThreads, Workers, timeline

_WAKE = 50e-6  # rough seconds to wake a thread, which both it and its waker lose


@contextlib.contextmanager
def pools_of(kind: type[Pool] | None) -> Iterator[None]:
    """Make every pool that this thread opens inside the block one of this kind."""
    token = POOL_CLASS.set(kind)
    try:
        yield
    finally:
        POOL_CLASS.reset(token)


@dataclass
class Timing:
    """What a call costs on virtual workers.

    Attributes
    ----------
    slowdown, contention
        Those of the workers, and how many times longer a stale update takes.
    serial
        The CPU seconds spent outside the pools.
    work, parallel
        The seconds that the pools' tasks took, and that the workers would need for them.
    bytes_read
        The sum of `Pool.bytes_read`.
    """

    slowdown: Sequence[float] = ()
    contention: float = 1.0
    serial: float = 0.0
    work: float = 0.0
    parallel: float = 0.0
    bytes_read: int = 0

    def run(self, call: Callable[[], Value]) -> Value:
        """Make the call, with a `TimedPool` for each pool that it opens."""
        started = thread_time()
        with pools_of(type("Pool", (TimedPool,), {"timing": self})), np.errstate(all="ignore"):
            value = call()
        self.serial += thread_time() - started
        return value


class TimedPool(Pool):
    """A pool of one thread that times each task.

    Attributes
    ----------
    held
        While this is a list, the times of tasks go there, and not to the timing.
    """

    timing: Timing

    def __init__(
        self,
        workers: int,
        slowdown: Sequence[float] = (),
        deadline: float = math.inf,
        *,
        holds_blas: bool = True,
    ) -> None:
        super().__init__(1, deadline=deadline, holds_blas=holds_blas)
        self.workers = workers  # methods cut their tasks for this many; no thread starts
        self.speeds = WorkerSpeeds(workers)
        self.model = Workers(workers, slowdown=self.timing.slowdown[:workers])
        self.held: list[Array] | None = None

    def __exit__(self, *error: object) -> None:
        self.timing.bytes_read += self.bytes_read
        super().__exit__(*error)

    def own_executor(self) -> "TimedThreads":
        return TimedThreads(self)

    def run(self, program: Program, repeats: int = 1, *, interruptible: bool = False) -> int:
        started = thread_time()
        period = program.task.size
        seconds = np.zeros(repeats * period)
        watch = Stopwatch(
            tasks=program.tasks, task=program.task, index=program.index, seconds=seconds
        )
        timed = Program.gated(TASK.bind(timed_task, watch), np.arange(seconds.size))
        away = _time_away()
        done = super().run(timed, interruptible=interruptible)
        _trim(seconds, _time_away() - away)
        if self.held is not None:
            self.held.append(seconds)
        else:
            gate = (program.gate + period * np.arange(repeats)[:, None]).ravel()
            self._account_tasks(seconds, gate, program.usual_width, program.width)
            self.timing.serial -= thread_time() - started
        return done

    def map(self, function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        values = []
        marks = [thread_time()]
        with pools_of(None):  # a pool within a job is part of that job
            for item in items:
                values.append(function(item))
                marks.append(thread_time())
        count = len(values)
        self._account_tasks(np.diff(marks), np.zeros(count, np.int64), count, count)
        self.timing.serial -= thread_time() - marks[0]
        return values

    def account(self, line: Timeline) -> None:
        """Add the time of one batch."""
        self.timing.work += float(line.cost.sum())
        self.timing.parallel += _WAKE * (line.slowdown.size > 1) + float(line.all_done[-1])

    def _account_tasks(self, cost: Array, gate: Array, usual: int, width: int) -> None:
        workers = [0, *self.speeds.useful_helpers(width, usual)]
        line = timeline(cost, gate, np.arange(cost.size), self.model.factors[workers], _WAKE)
        self.account(line)
        if self.measures_speeds:
            worker = np.array(workers)[line.worker]
            counts = np.bincount(worker, minlength=self.workers)
            busy = np.bincount(worker, line.end - line.start, self.workers)
            self.speeds.note_tasks(counts, busy, line.all_done[-1])


class TimedThreads(VirtualThreads):
    """Virtual workers whose blocks cost what they were last measured to."""

    def __init__(self, pool: TimedPool) -> None:
        super().__init__(pool.model, pool, consistent=True)
        self._timed = pool
        self._contention = pool.timing.contention
        self._measured = np.empty(0)
        self._speeds = pool.speeds
        pool.measures_speeds = pool.workers > 1

    def run(self, updates: Updates, epochs: int, *, locked: bool = False) -> Delays:
        started = thread_time()
        delays = super().run(updates, epochs, locked=locked)
        self._timed.timing.serial -= thread_time() - started
        return delays

    def _warn_of_no_delay(self) -> None:
        """Say nothing: the prediction shows it."""

    def _costs(self, blocks: int) -> Array:
        return self._measured if self._measured.size == blocks else np.ones(blocks)

    def _play(self, updates: Updates, events: Events, locked: bool) -> int:
        pool = self._timed
        pool.held = []
        done = super()._play(updates, events, locked)
        (by_turn,) = pool.held
        pool.held = None
        if done:
            stale = np.where(events.delay > 0, self._contention, 1)
            self._learn(events, stale * by_turn[events.written], updates.blocks)
            cost = self._measured[events.block]
            pool.account(self._lay_out(updates, events.block, cost, locked, _WAKE))
        return done

    def _learn(self, events: Events, seconds: Array, blocks: int) -> None:
        total = np.bincount(events.block, seconds, blocks)
        visits = np.bincount(events.block, minlength=blocks)
        mean = np.where(visits > 0, total / np.maximum(visits, 1), seconds.mean())
        self._measured = np.maximum(mean, 1e-9)
        # A straggler's tasks cost more even before they are slowed: it can reuse no earlier read.
        factors = self._model.factors
        slow = factors[events.slot] > 1
        if slow.any() and not slow.all():
            ratio = np.maximum(seconds, 1e-9) / self._measured[events.block]
            self._factors = factors * np.where(factors > 1, ratio[slow].mean(), ratio[~slow].mean())


def _time_away() -> float:
    """Return a clock that runs only while this thread is off its core."""
    return time.perf_counter() - thread_time()


def _trim(seconds: Array, lost: float) -> None:
    """Take the time lost to other programs off the longest tasks, where it most likely fell."""
    if seconds.size and lost > _WAKE:
        longest = np.sort(seconds)[::-1]
        ceiling = ((np.cumsum(longest) - lost) / np.arange(1, longest.size + 1)).max()
        np.minimum(seconds, max(ceiling, longest[-1]), out=seconds)
