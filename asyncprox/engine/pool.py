"""The threads of one solve."""

import collections
import contextlib
import functools
import math
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextvars import ContextVar
from typing import Any, Self, TypeVar

import numpy as np

from asyncprox.engine.blas import (
    help_if_room,
    limit_this_thread,
    most_threads,
    single_threaded_blas,
)
from asyncprox.engine.cores import logical_cores
from asyncprox.engine.program import Program
from asyncprox.engine.speeds import WorkerSpeeds
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.runtime.workers import PoolState, close, work
from asyncprox.memory import require_thread_space

Item = TypeVar("Item")
Value = TypeVar("Value")

_POLL = 5e-5  # seconds: about the shortest sleep that the system can time

#: The subclass that every new `Pool` is of, while the laboratory watches code that opens its own.
POOL_CLASS: ContextVar[type[Any] | None] = ContextVar("POOL_CLASS", default=None)


class Pool:
    """Worker threads, of which the caller's own is number 0. Use it in a ``with`` block.

    BLAS is held to one thread inside the block. Threads start when first needed, and none
    outlives it.

    Parameters
    ----------
    workers
        How many threads may work at once.
    slowdown
        How many times longer the tasks of each of the first workers take.
    deadline
        The `time.perf_counter` time after which interruptible programs are cut short.
    holds_blas
        False leaves BLAS alone, for work that it would not share out anyway.

    Attributes
    ----------
    decide
        The `Executor.decide` of the solve that runs here.
    bytes_read
        What its users say that they have read of large data, for `lab.predict_speedup`.
    measures_speeds
        Whether programs count towards finding stragglers, as they do in a lock-free run.
    dropped : (1,) int64
        How many dropped updates are still running. What they read must not be overwritten with
        unrelated data.
    """

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        return super().__new__(POOL_CLASS.get() or cls)

    def __init__(
        self,
        workers: int,
        slowdown: Sequence[float] = (),
        deadline: float = math.inf,
        *,
        holds_blas: bool = True,
    ) -> None:
        self.workers = min(workers, most_threads())
        self.deadline = deadline
        self.decide: Callable[[str, bool], bool] = lambda name, proposal: proposal
        self.bytes_read = 0
        self.measures_speeds = False
        self.dropped = np.zeros(1, np.int64)
        self._slowdown = slowdown
        self._holds_blas = holds_blas
        self._inboxes: list[queue.SimpleQueue[Callable[[int], object] | None]] = []
        self._threads: list[threading.Thread] = []
        self._errors: list[BaseException] = []
        self._exit = contextlib.ExitStack()

    @functools.cached_property
    def speeds(self) -> WorkerSpeeds:
        """How slow a lock-free run has found each worker. Short programs leave stragglers out."""
        return WorkerSpeeds(self.workers)

    @functools.cached_property
    def state(self) -> PoolState:
        """What the workers share. A solve that is too small for any task never binds it."""
        factors = np.ones(max(self.workers, len(self._slowdown)))
        factors[: len(self._slowdown)] = self._slowdown
        return PoolState(
            aborted=np.zeros(1, np.int64),
            crowded=self.workers > self._cores,
            slowdown=factors,
            busy_since=np.zeros(self.workers * STRIDE, np.int64),
            tasks_done=np.zeros(self.workers * STRIDE, np.int64),
            task_time=np.zeros(self.workers * STRIDE, np.int64),
        )

    @functools.cached_property
    def _cores(self) -> int:
        return logical_cores()

    def __enter__(self) -> Self:
        if self._holds_blas:
            self._exit.enter_context(single_threaded_blas())
        self._exit.callback(self.abort)
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def abort(self) -> None:
        """Drop all waiting tasks, and return when every other thread has ended."""
        if "state" not in vars(self):
            return
        self.state.aborted[0] = 1
        for inbox in self._inboxes:
            inbox.put(None)
        for thread in self._threads:
            thread.join()
        self._inboxes = []
        self._threads = []
        self.state.aborted[0] = 0

    def overdue(self) -> bool:
        """Tell whether the deadline has passed. A replay gets the recorded answers, in order."""
        return self.decide("overdue", time.perf_counter() > self.deadline)

    def own_executor(self) -> Any:
        """Return what a `POOL_CLASS` runs lock-free updates with. A real pool has nothing."""
        return None

    def run(self, program: Program, repeats: int = 1, *, interruptible: bool = False) -> int:
        """Run ``program`` ``repeats`` times over, and return the number of tasks done.

        An interruptible program stops handing out tasks once the deadline has passed.
        """
        batch = program.batch(repeats)
        helpers = self.speeds.useful_helpers(program.width, program.usual_width)
        job = functools.partial(work, self.state, batch)
        with self._measuring():
            return self.loop(job, batch, helpers, interruptible)

    def loop(
        self, job: Callable[[int], bool], batch: Any, helpers: Sequence[int], interruptible: bool
    ) -> int:
        """Run a loop such as `work` over a batch, here and on the helpers. Return its length."""
        if batch.length == 0:
            return 0
        with self._helped_by(helpers, job):
            while not job(0):
                if interruptible and time.perf_counter() > self.deadline:
                    close(batch)
        return batch.length

    def map(self, function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """Apply a Python function that spends its time without the GIL, as BLAS calls do."""
        jobs: list[tuple[Item, Future[Value]]] = [(item, Future()) for item in items]
        waiting = collections.deque(jobs)  # unlike an iterator, safe to share without the GIL
        errors = np.geterr()

        def drain(worker: int) -> None:
            for item, future in _taken_from(waiting):
                try:
                    with np.errstate(**errors):  # each thread has settings of its own
                        future.set_result(self._call(worker, function, item))
                except BaseException as error:
                    future.set_exception(error)
                    raise
                if self.state.aborted[0]:
                    return

        helpers = self.speeds.useful_helpers(min(len(jobs), self._cores), len(jobs))
        with self._measuring(), self._helped_by(helpers, drain):
            drain(0)
            # Jobs start in order, so any that an error left undone comes after that error.
            return [future.result() for _, future in jobs]

    def wait_until(self, condition: Callable[[], bool]) -> None:
        """Wait for what other threads will bring about, or raise the error that stopped them."""
        with self._helped_by((), int):
            while not (condition() or self._errors):
                time.sleep(_POLL)

    def _call(self, worker: int, function: Callable[[Item], Value], item: Item) -> Value:
        """Do one job of `map` as `work` does a task: with the worker's slowdown, and counted."""
        started = time.perf_counter()
        value = function(item)
        if (slowdown := self.state.slowdown[worker]) > 1:
            time.sleep((slowdown - 1) * (time.perf_counter() - started))
        self.state.tasks_done[worker * STRIDE] += 1
        self.state.task_time[worker * STRIDE] += int(1e9 * (time.perf_counter() - started))
        return value

    def _measuring(self) -> contextlib.AbstractContextManager[None]:
        return (
            self.speeds.measuring(self.state) if self.measures_speeds else contextlib.nullcontext()
        )

    @contextlib.contextmanager
    def _helped_by(self, helpers: Sequence[int], job: Callable[[int], object]) -> Any:
        """Give ``job`` to other threads too. An error in any thread ends them all."""
        try:
            while len(self._threads) < max(helpers, default=0):
                self._start_thread()
            for worker in helpers:
                self._inboxes[worker - 1].put(job)
            yield
            if self._errors:
                raise self._errors[0]
        except BaseException:
            self.abort()
            self._errors.clear()
            raise

    def _start_thread(self) -> None:
        require_thread_space()
        _ = self.state  # or two threads might each bind one
        worker = len(self._threads) + 1
        self._inboxes.append(queue.SimpleQueue())
        thread = threading.Thread(
            target=self._serve,
            args=(worker, self._inboxes[-1]),
            name=f"asyncprox-{worker}",
            daemon=True,
        )
        thread.start()
        self._threads.append(thread)

    def _serve(self, worker: int, inbox: queue.SimpleQueue[Any]) -> None:
        limit_this_thread()
        while (job := inbox.get()) is not None:
            try:
                help_if_room(functools.partial(job, worker))  # or else the others do its share
            except BaseException as error:
                self._errors.append(error)
                self.state.aborted[0] = 1
            del job  # or a waiting thread would keep its last job's arrays alive


def _taken_from(waiting: collections.deque[Item]) -> Iterator[Item]:
    with contextlib.suppress(IndexError):
        while True:
            yield waiting.popleft()
