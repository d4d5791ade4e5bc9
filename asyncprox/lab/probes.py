"""Measurements of what real threads cost one another on this machine."""

import contextlib
import dataclasses
import time
from collections.abc import Callable

import numpy as np

from asyncprox.engine.cores import logical_cores
from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Executor, Updates
from asyncprox.engine.result import Delays
from asyncprox.engine.schedules import Threads
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.schedules.timeline import Meter, metered_read, metered_write
from asyncprox.lab.timing import pools_of

_LARGEST_PROBE = 1 << 29  # bytes: well beyond any cache, so more would measure the same
_MOST_PAIRS, _MOST_SECONDS = 15, 0.5  # enough for a steady median, and short beside a prediction


def measure_bandwidth(size: int, cores: int) -> float:
    """Return the bytes per second at which so many cores read data of ``size`` bytes."""
    data = np.ones(min(size, _LARGEST_PROBE) // 8)
    shares = np.array_split(data, cores)
    seconds = []
    with Pool(cores) as pool:
        for _ in range(5):
            started = time.perf_counter()
            pool.map(lambda share: np.dot(share, share), shares)
            seconds.append(time.perf_counter() - started)
    return data.nbytes / min(seconds)


def measure_contention(call: Callable[[], object]) -> float:
    """Return how many times longer an update takes when another thread works beside it.

    ``call`` must run on two workers, and is cut short. Most of the loss goes on cache lines which
    the other thread has written.
    """
    if logical_cores() == 1:
        return 1.0
    ratios: list[float] = []

    class ProbedPool(Pool):
        def own_executor(self) -> Executor | None:
            return _ContentionProbe(self, ratios) if self.workers > 1 else None

    with pools_of(ProbedPool), contextlib.suppress(_Measured), np.errstate(all="ignore"):
        call()
    return max(float(np.median(ratios)), 1.0) if ratios else 1.0


class _Measured(BaseException):
    """Ends a probed run as Ctrl-C would."""


class _ContentionProbe(Threads):
    """Runs a batch on one thread and on two by turns, and compares the seconds of an update."""

    def __init__(self, pool: Pool, ratios: list[float]) -> None:
        super().__init__(pool, locked=False)
        self._ratios = ratios
        self._spent = 0.0

    def run(self, updates: Updates, epochs: int, *, locked: bool = False) -> Delays:
        if len(self._ratios) >= _MOST_PAIRS or self._spent > _MOST_SECONDS:
            raise _Measured
        if locked or epochs == 1:
            return super().run(updates, epochs, locked=locked)
        delays = Delays()
        seconds = {}
        turns = (1, 2) if len(self._ratios) % 2 else (2, 1)  # later updates may cost less
        for threads, share in zip(turns, (epochs // 2, epochs - epochs // 2), strict=True):
            meter = Meter(stages=updates.stages, busy=np.zeros(self.slots * STRIDE, np.int64))
            metered = updates.wrapped(meter, metered_read, metered_write)
            most = min(threads, updates.concurrency or threads)
            delays += super().run(
                dataclasses.replace(metered, concurrency=most, droppable=0), share
            )
            busy = 1e-9 * max(int(meter.busy.sum()), 1)
            seconds[threads] = busy / share
            self._spent += busy
        self._ratios.append(seconds[2] / seconds[1])
        return delays
