"""The one loop that drives every method: advance, check, stop."""

import math
import time
from dataclasses import dataclass

import numpy as np

from asyncprox.engine.monitor import Monitor
from asyncprox.engine.protocol import Context, Measurement, Run
from asyncprox.engine.result import Result, Status
from asyncprox.errors import ConvergenceWarning, warn

_WHAT_TO_TRY: dict[Status, str] = {
    "max_epochs": "Raise max_epochs or tol, or pass this result as x0 to go on.",
    "time_limit": "Raise time_limit or tol, or pass this result as x0 to go on.",
    "diverged": "Try smaller steps, and check that any custom kernel returns finite values.",
    "infeasible": "No point meets the constraints: check A, b and the blocks' bounds.",
}


@dataclass(frozen=True)
class Limits:
    """When to check and when to give up."""

    max_epochs: int
    check_every: int | None


def drive(run: Run, context: Context, limits: Limits, monitor: Monitor) -> Result:
    """Iterate until something ends the run, and report it as recomputed from the solution."""
    status, state, epochs = _iterate(run, context, limits, monitor)
    x, y = run.solution()
    if status != "converged":
        state = run.certify()
    if _is_broken(state) or not all(np.isfinite(block).all() for block in x):
        status = "diverged"
    elif status in ("max_epochs", "time_limit") and state.residual < context.tol:
        status = "converged"
    monitor.record(epochs, state)
    if status in _WHAT_TO_TRY:
        warn(
            f"The solve ended with status {status!r} after {epochs} epochs, at a residual of "
            f"{state.residual:.2e} (tol={context.tol:g}). {_WHAT_TO_TRY[status]} "
            f"{run.advice(status)}".rstrip(),
            ConvergenceWarning,
        )
    return Result(
        x=x,
        y=y,
        status=status,
        objective=float(state.objective),
        residual=float(state.residual),
        epochs=epochs,
        history=monitor.history(),
        delays=context.executor.delays,
        trace=context.executor.trace(),
        workers=context.pool.workers,
        tuning=run.tuning(),
    )


def _iterate(
    run: Run, context: Context, limits: Limits, monitor: Monitor
) -> tuple[Status, Measurement, int]:
    epochs, state = 0, Measurement(math.nan, math.nan)
    while epochs < limits.max_epochs:
        asked = min(limits.check_every or run.interval(), limits.max_epochs - epochs)
        done = run.advance(asked)
        epochs += math.ceil(done)
        state = run.measure()
        monitor.record(epochs, state)
        if state.verdict is not None or _is_broken(state):
            return state.verdict or "diverged", state, epochs
        if state.residual < context.tol:  # an estimate, which only the user's data can confirm
            state = run.certify()
            monitor.record(epochs, state)
        stop_requested = monitor.asks_to_stop(run, epochs, state)
        if state.residual < context.tol:
            return "converged", state, epochs
        if stop_requested:
            return "stopped", state, epochs
        if done < asked or time.monotonic() > context.pool.deadline:
            return "time_limit", state, epochs
    return "max_epochs", state, epochs


def _is_broken(state: Measurement) -> bool:
    # An objective of +inf only means a point outside some set, as a start may be.
    return not (math.isfinite(state.residual) and state.objective > -math.inf)
