"""`solve`: the user's way in. It joins a problem, a method and a schedule."""

import math
import secrets
import time
from collections.abc import Sequence
from typing import Any

from asyncprox import checks
from asyncprox.engine.cores import usable_cores
from asyncprox.engine.driver import Limits, drive
from asyncprox.engine.monitor import Callback, Monitor
from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Context, Method, Schedule
from asyncprox.engine.result import Result
from asyncprox.engine.schedules import Locked, LockFree
from asyncprox.methods.defaults import default_method
from asyncprox.problems.base import Problem


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    schedule: Schedule | None = None,
    workers: int | None = None,
    tol: float = 1e-6,
    max_epochs: int | None = None,
    time_limit: float | None = None,
    x0: Any = None,
    seed: int | None = None,
    callback: Callback | None = None,
    check_every: int | None = None,
    progress: bool = False,
    slowdown: Sequence[float] = (),
) -> Result:
    """Minimise a problem.

    Parameters
    ----------
    problem
        A `Factorization`, `Composite` or `Constrained`.
    method
        By default, a good one for the problem.
    schedule
        Who runs which update when, for an asynchronous method. By default `LockFree`.
    workers
        The number of threads. By default, the cores this process may use, or fewer if the
        problem is small. At most 64 threads run, or one per core if that is more.
    tol
        The run has converged once its scale-free optimality residual is below this.
    max_epochs
        By default, a limit that suits the method.
    time_limit
        Seconds, counted from this call.
    x0
        Where to start: one array per block, or an earlier `Result`.
    seed
        Fixes the start, the block order and any noise. A lock-free run on several workers
        still depends on their timing.
    callback
        Called at each check with an object that has ``epoch``, ``time``, ``objective``,
        ``residual``, ``x`` and ``y``. Returning True ends the run with status "stopped".
    check_every
        Epochs between checks; by default the method chooses. Workers pause for a check, and
        methods adapt their parameters there.
    progress
        Whether to show a progress bar.
    slowdown
        Injects stragglers: worker i takes ``slowdown[i]`` times as long over each task.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If the run ends out of epochs or time, diverged or infeasible.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Factorization, Composite or Constrained, not {type(problem)}"
        )
    method = default_method(problem, scheduled=schedule is not None) if method is None else method
    schedule = _checked_schedule(method, schedule)
    tol = checks.number("tol", tol)
    limits = Limits(
        method.default_epochs if max_epochs is None else checks.integer("max_epochs", max_epochs),
        None if check_every is None else checks.integer("check_every", check_every, 1),
    )
    seed = secrets.randbits(63) if seed is None else checks.integer("seed", seed) % 2**63
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    earlier = x0 if isinstance(x0, Result) else None

    with _pool(problem, method, workers, slowdown, time_limit) as pool:
        context = Context(
            pool=pool,
            executor=schedule.executor(pool),
            seed=seed,
            tol=tol,
            x0=earlier.x if earlier else x0,
            y0=earlier.y if earlier else None,
            tuning=earlier.tuning if earlier else {},
        )
        monitor = Monitor(limits.max_epochs, callback, progress)
        result = None
        try:
            result = drive(method.start(problem, context), context, limits, monitor)
        finally:
            monitor.close(converged=result is not None and result.status == "converged")
    return result


def _checked_schedule(method: Method, schedule: Schedule | None) -> Schedule:
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as SAPALM(), not {method!r}")
    if schedule is None:
        return LockFree() if method.asynchronous else Locked()
    if not isinstance(schedule, Schedule):
        raise TypeError(f"schedule must be an instance such as Locked(), not {schedule!r}")
    if not (method.asynchronous or isinstance(schedule, Locked)):
        raise ValueError(
            f"{type(method).__name__} is synchronous and cannot run under "
            f"{type(schedule).__name__}; use SAPALM or AsyncPDMM, or leave out the schedule"
        )
    return schedule


def _pool(
    problem: Problem,
    method: Method,
    workers: int | None,
    slowdown: Sequence[float],
    time_limit: float | None,
) -> Pool:
    factors = [checks.number("slowdown", factor, 1.0) for factor in slowdown]
    if workers is None:
        workers = max(len(factors), min(usable_cores(), method.useful_workers(problem)))
    if checks.integer("workers", workers, 1) < len(factors):
        raise ValueError(f"slowdown has {len(factors)} entries for {workers} workers")
    if time_limit is None or time_limit == math.inf:
        return Pool(workers, factors)
    return Pool(workers, factors, time.monotonic() + checks.number("time_limit", time_limit))
