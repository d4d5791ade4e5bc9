"""The one loop that drives every method: advance, check, stop."""

import dataclasses
import functools
import math
import time

import numpy as np

from asyncprox.certificates.status import Measurement, Status
from asyncprox.engine.blas import renew_hold
from asyncprox.engine.checkpoint import Checkpoint
from asyncprox.engine.monitor import Monitor
from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Context, Executor, Outcome, Request
from asyncprox.engine.result import History, Result
from asyncprox.errors import ConvergenceWarning, warn

_WHAT_TO_TRY: dict[Status, str] = {
    "max_epochs": "Raise max_epochs (an estimator's max_iter) or tol, or go on from x0=result.",
    "time_limit": "Raise time_limit or tol, or pass this result as x0 to go on.",
    "diverged": "Try smaller steps, and check that any custom kernel returns finite values.",
    "infeasible": "No point meets the constraints: check A, b and the blocks' bounds.",
    "unbounded": "The problem has no minimiser: add a penalty or a bound.",
}


class Driver:
    """Starts the method of a request, and runs it once."""

    def __init__(
        self,
        request: Request,
        pool: Pool,
        executor: Executor,
        monitor: Monitor,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._request = request
        self._monitor = monitor
        self._checkpoint = checkpoint
        pool.decide = executor.decide
        self._context = Context(pool, executor, request.seed, request.tol, *request.origin)
        self._run = request.method.start(request.problem, self._context)
        self._epochs = 0
        self._state = Measurement(math.nan, math.nan)

    def note_start(self) -> None:
        """Begin the history with a row for epoch 0."""
        self._note(self._run.certify())

    def drive(self) -> Result:
        """Iterate until something ends the run, and report it as recomputed from the solution."""
        try:
            result = self._conclude(self._iterate())
            if self._checkpoint:
                self._checkpoint.keep(dataclasses.replace(result, trace=None))
            return self._monitor.with_history(result)
        finally:
            if self._checkpoint:
                self._checkpoint.save(self._monitor)

    def warn_if_unhappy(self, result: Result) -> None:
        """Say what to try if the run ended without an answer."""
        if result.status in _WHAT_TO_TRY:
            warn(
                f"The solve ended with status {result.status!r} after {result.epochs} epochs, at "
                f"a residual of {result.residual:.2e} (tol={self._request.tol:g}). "
                f"{_WHAT_TO_TRY[result.status]} {self._run.advice(result.status)}".rstrip(),
                ConvergenceWarning,
            )

    def _iterate(self) -> Status:
        request, run = self._request, self._run
        decide = self._context.executor.decide
        resumed = request.resumed_epochs is not None and self._may_end()
        if resumed and (status := self._note(run.certify()).status(request.tol)):
            return status
        while self._epochs < request.max_epochs:
            interval = request.check_every or decide("interval", run.interval(), low=1)
            asked = min(interval, request.max_epochs - self._epochs)
            renew_hold()
            done = run.advance(asked)
            self._epochs += math.ceil(done)
            if status := self._check():
                return status
            if request.ending and self._may_end():
                return request.ending[1]
            if done < asked or time.perf_counter() > request.deadline:
                return "time_limit"
        return "max_epochs"

    def _may_end(self) -> bool:
        """Tell whether a finding ends the run. A replay goes as far as the recorded run did."""
        return self._request.ending is None or self._epochs >= self._request.ending[0]

    def _check(self) -> Status | None:
        """Look at the paused run, and return the status that ends it, if any."""
        tol = self._request.tol
        state = self._note(self._run.measure())
        if state.residual < tol and state.verdict is None:  # an estimate, which needs confirming
            state = self._note(self._run.certify())
        status = state.status(tol) if self._may_end() or state.is_broken else None
        if status not in (None, "converged"):
            return status
        if self._checkpoint:
            self._checkpoint.offer(functools.partial(self._snapshot, "stopped"), self._monitor)
        stop_requested = self._monitor.asks_to_stop(self._run, state)
        return status or ("stopped" if stop_requested else None)

    def _conclude(self, ending: Status) -> Result:
        state = self._state if ending == "converged" else self._note(self._run.certify())
        result = self._snapshot(ending)
        status = ending
        if state.is_broken or not all(np.isfinite(block).all() for block in result.x):
            status = "diverged"
        elif ending in ("max_epochs", "time_limit"):
            status = state.status(self._request.tol) or ending
        if status == "converged":
            self._monitor.fill_bar()
        outcome = Outcome(self._epochs, ending, (result.x, result.y))
        trace = self._context.executor.trace(self._request, outcome)
        if status == ending and trace is None:
            return result
        return dataclasses.replace(result, status=status, trace=trace)

    def _note(self, state: Measurement) -> Measurement:
        self._state = state
        executor = self._context.executor
        virtual_time = executor.virtual_time if executor.revision.keeps_virtual_time else None
        self._monitor.record(self._epochs, state, virtual_time)
        return state

    def _snapshot(self, status: Status) -> Result:
        x, y = self._run.solution()
        return Result(
            x=x,
            y=y,
            status=status,
            objective=float(self._state.objective),
            residual=float(self._state.residual),
            epochs=self._monitor.earlier_epochs + self._epochs,
            history=History(),  # added on use: building it at each check takes quadratic time
            delays=self._monitor.earlier_delays + self._context.executor.delays,
            workers=self._context.pool.workers,
            tuning=dict(self._run.tuning()),
            method=repr(self._request.method),
        )
