"""Keeping the trace of a run."""

import time
from typing import Any

import numpy as np

from asyncprox.engine.fingerprint import digest, fingerprint
from asyncprox.engine.order import split_interval
from asyncprox.engine.playing import Events
from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Executor, Outcome, Request, Updates
from asyncprox.engine.result import Delays
from asyncprox.engine.trace import EVENTS, REVISION, Resumption, Trace
from asyncprox.kernels.frames import Array
from asyncprox.kernels.schedules.recording import Log, logged_read, logged_write


class TraceBuilder:
    """Joins the events of each batch into a `Trace`, with the flags that ``kind`` names."""

    def __init__(self, workers: int, **kind: bool) -> None:
        self._workers = workers
        self._kind: dict[str, Any] = {"simulated": False, "consistent": True} | kind
        self._columns: list[tuple[Array, ...]] = [(np.empty(0, np.int64),) * len(EVENTS)]
        self._batches: list[list[int]] = []
        self._writes = 0
        self.decisions: dict[str, list[Array]] = {}

    def begin(self, asked: int, locked: bool) -> None:
        """Begin a batch, in which ``asked`` updates are to be done."""
        self._batches.append([asked, 0, locked])

    def add(self, events: Events, start: Array, end: Array) -> None:
        """Append updates that are done to the batch."""
        read, written = events.read + self._writes, events.written + self._writes
        self._columns.append((events.block, events.slot, read, written, events.delay, start, end))
        self._batches[-1][1] += written.size
        self._writes += written.size

    def trace(self, request: Request, outcome: Outcome) -> Trace:
        """Return the trace of the finished run."""
        columns: Any = map(np.concatenate, zip(*self._columns, strict=True))
        x, y, tuning = request.origin
        epochs = request.resumed_epochs
        return Trace(
            **dict(zip(EVENTS, columns, strict=True)),
            batches=np.array(self._batches, np.int64).reshape(-1, 3),
            workers=self._workers,
            **self._kind,
            seed=request.seed,
            tol=request.tol,
            max_epochs=request.max_epochs,
            check_every=request.check_every or 0,
            epochs=outcome.epochs,
            ending=outcome.ending,
            problem=fingerprint(request.problem),
            method=fingerprint(request.method),
            origin=digest(request.origin),
            solution=digest(outcome.solution),
            resumed=None if epochs is None else Resumption(x=x, y=y, tuning=tuning, epochs=epochs),
            revision=REVISION,
            decisions={name: np.concatenate(parts) for name, parts in self.decisions.items()},
        )


class Recorder(Executor):
    """Logs the reads and writes of real threads."""

    simulated = False
    records = True

    def __init__(self, threads: Executor, pool: Pool) -> None:
        super().__init__(threads.workers, threads.slots, threads.nominal_delay)
        self._threads = threads
        self._pool = pool
        self._builder = TraceBuilder(pool.workers)
        self._decisions = self._builder.decisions
        self._started = time.perf_counter_ns()

    def run(self, updates: Updates, epochs: int, *, locked: bool = False) -> Delays:
        self._builder.begin(epochs * updates.blocks, locked)
        parts = split_interval(epochs, updates.blocks, self._pool.deadline)
        return sum((self._record(updates, part, locked) for part in parts), Delays())

    def _record(self, updates: Updates, epochs: int, locked: bool) -> Delays:
        order = updates.order.peek(epochs * updates.blocks)
        lock, reads_begun, reads_ended, writes = np.zeros((4, 1), np.int64)
        log = Log(
            pool=self._pool.state,
            stages=updates.stages,
            first_ticket=updates.order.taken,
            lock=lock,
            reads_begun=reads_begun,
            reads_ended=reads_ended,
            writes=writes,
            **{name: np.zeros_like(order) for name in EVENTS if name != "block"},
        )
        logged = updates.wrapped(log, logged_read, logged_write)
        done = self._threads.run(logged, epochs, locked=locked).count
        events = Events(*(x[:done] for x in (order, log.worker, log.read, log.written, log.delay)))
        start, end = (1e-9 * (edge[:done] - self._started) for edge in (log.start, log.end))
        self._builder.add(events, start, end)
        # The stamps are exact where the threads' own count may be off by a write under way.
        return self._count(events.delays(done, locked))

    def has_help(self, workers: int) -> bool:
        return self._threads.has_help(workers)

    def trace(self, request: Request, outcome: Outcome) -> Trace:
        return self._builder.trace(request, outcome)
