"""Which workers are slow: the one estimate that every scheduling rule reads."""

import contextlib
import math
import time
from collections.abc import Iterator

import numpy as np

from asyncprox.kernels.frames import Array
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.runtime.workers import PoolState
from asyncprox.kernels.schedules.speeds import STRAGGLER
from asyncprox.kernels.system import thread_time

# The seconds of work that count for as much as all that went before. It is about a scheduler's
# time slice, so that losing the core once makes no straggler.
_MEMORY = 3e-3
# A straggler's slowness fades over this many times the delay that it caused, so that trying it
# again costs a small share of the time.
_EXCLUSION = 8


class WorkerSpeeds:
    """How many times longer each worker takes than the others, in a lock-free run.

    Attributes
    ----------
    slowness : (workers * STRIDE,)
        A running mean, to which the kernels add what each lock-free update shows.
    """

    def __init__(self, workers: int) -> None:
        self.slowness: Array = np.ones(workers * STRIDE)
        self._each = self.slowness[::STRIDE]
        self._delay_caused = [_MEMORY] * workers
        self._clocks: tuple[float, float] | None = None
        self._displaced = False

    def useful_helpers(self, workers: int, tasks: int = 1) -> list[int]:
        """Return the helpers, among so many workers, to use for so many tasks before a barrier.

        A worker s times slower takes 1/s of the tasks off the others, and may cost them s.
        """
        helpers = enumerate(self._each[1:workers].tolist(), start=1)
        return [worker for worker, s in helpers if s <= STRAGGLER or s * s < tasks]

    def add_to_caller(self) -> bool:
        """Tell whether the helpers' CPU time has lately added to the caller's, on real threads.

        Threads that take turns on one core each look fast, yet gain nothing together.
        """
        own = thread_time()
        clocks = time.process_time() - own, time.perf_counter() - own
        self._clocks = earlier = self._clocks or clocks
        helpers_ran, caller_lost = np.subtract(clocks, earlier)
        if helpers_ran > _MEMORY:
            self._clocks = clocks
            self._displaced = STRAGGLER * (helpers_ran - caller_lost) < helpers_ran
        return not self._displaced

    @contextlib.contextmanager
    def measuring(self, state: PoolState) -> Iterator[None]:
        """Take in the tasks that the workers do inside the block."""
        state.tasks_done.fill(0)
        state.task_time.fill(0)
        started = time.perf_counter()
        yield
        busy = 1e-9 * state.task_time[::STRIDE]
        self.note_tasks(state.tasks_done[::STRIDE], busy, time.perf_counter() - started)

    def note_tasks(self, counts: Array, busy: Array, seconds: float) -> None:
        """Take in how many tasks each worker did during ``seconds``, and how long they took it."""
        for worker in range(1, len(counts)):
            if counts[worker] and busy[0] > 0:
                usual = counts[worker] * busy[0] / counts[0]
                seen = busy[worker] / usual
                if counts[0] <= STRAGGLER * counts[worker]:  # its tasks may simply be longer
                    seen = min(seen, STRAGGLER)
                weight = usual / (usual + _MEMORY)
                self._delay_caused[worker] = max(seconds - busy[0], _MEMORY)
            else:
                seen = 1.0
                weight = -math.expm1(-seconds / (_EXCLUSION * self._delay_caused[worker]))
            self._each[worker] += weight * (seen - self._each[worker])
