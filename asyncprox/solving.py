"""`solve`: the user's way in. It joins a problem, a method and a schedule."""

import dataclasses
import functools
import math
import os
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.engine.blas import SERIAL_WORK
from asyncprox.engine.checkpoint import Checkpoint
from asyncprox.engine.cores import usable_cores
from asyncprox.engine.driver import Driver
from asyncprox.engine.monitor import Callback, Monitor
from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Method, Request, Schedule
from asyncprox.engine.replay import Replay
from asyncprox.engine.result import Result
from asyncprox.engine.schedules import Locked, LockFree
from asyncprox.methods.arock import ARock
from asyncprox.methods.async_pdmm import AsyncPDMM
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
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 30.0,
) -> Result:
    """Minimise a problem.

    Parameters
    ----------
    problem
        A `Composite`, `Constrained`, `Factorization`, `MultiBlock`, `ComponentPursuit` or
        `FixedPoint`.
    method
        By default, a good one for the problem.
    schedule
        Who runs which update when, for an asynchronous method. By default `LockFree`.
    workers
        The number of threads. By default, the physical cores that this process may use, or
        fewer if the problem is small or ``OMP_NUM_THREADS`` or ``NUMBA_NUM_THREADS`` says so.
        No more run than BLAS can serve, which is 64 with NumPy's wheels.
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
    checkpoint
        A file to save the run in: periodically, on Ctrl-C or an error, and at the end. If it
        exists, the run resumes from it rather than from ``x0``, and its epochs count toward
        ``max_epochs``. Another problem's checkpoint is refused.
    checkpoint_every
        The seconds between saves, which happen at checks. 0 saves at every check.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If the run ends out of epochs or time, diverged, infeasible or unbounded.
    """
    if method is None and isinstance(schedule, Replay):  # the default may have changed since
        method = {"AsyncPDMM": AsyncPDMM(), "ARock": ARock()}.get(schedule.trace.method["type"])
    default = functools.partial(
        default_method, scheduled=schedule is not None, seeded=seed is not None
    )
    request = checked_request(
        problem,
        method,
        default,
        tol=tol,
        max_epochs=max_epochs,
        time_limit=time_limit,
        x0=x0,
        seed=seed,
        check_every=check_every,
    )
    schedule = _checked_schedule(request.method, schedule)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    every = checks.number("checkpoint_every", checkpoint_every)
    saver = None if checkpoint is None else Checkpoint(checkpoint, problem, every)
    earlier = saver.earlier if saver else None
    if earlier:
        remaining = max(request.max_epochs - earlier.epochs, 0)
        request = dataclasses.replace(
            request, origin=_origin(earlier), epoch_limit=remaining, resumed_epochs=earlier.epochs
        )
    request = schedule.adjust(request)

    with (
        _pool(request, schedule, workers, slowdown) as pool,
        Monitor(request.max_epochs, callback, progress, earlier, request.resumed_epochs) as monitor,
    ):
        driver = Driver(request, pool, schedule.executor(pool), monitor, saver)
        result = driver.drive()
    driver.warn_if_unhappy(result)
    return result


def checked_request(
    problem: Problem,
    method: Method | None,
    default: Callable[[Problem, float], Method] | None = None,
    /,
    *,
    tol: float = 1e-6,
    max_epochs: int | None = None,
    time_limit: float | None = None,
    x0: Any = None,
    seed: int | None = None,
    check_every: int | None = None,
) -> Request:
    """Check these arguments of `solve`, and start the clock of the time limit.

    ``default(problem, deadline)`` picks the method if there is none.
    """
    endless = time_limit is None or time_limit == math.inf
    seconds = math.inf if endless else checks.number("time_limit", time_limit)
    deadline = time.perf_counter() + seconds
    problem = _checked_problem(problem).renewed()
    if method is None and default is not None:
        method = default(problem, deadline)
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as SAPALM(), not {method!r}")
    return Request(
        problem=problem,
        method=method,
        seed=secrets.randbits(63) if seed is None else checks.integer("seed", seed) % 2**63,
        tol=checks.number("tol", tol),
        epoch_limit=None if max_epochs is None else checks.integer("max_epochs", max_epochs),
        check_every=None if check_every is None else checks.integer("check_every", check_every, 1),
        deadline=deadline,
        origin=_origin(x0),
    )


def _origin(x0: Any) -> tuple[Any, Any, Mapping[str, float]]:
    return (x0.x, x0.y, x0.tuning) if isinstance(x0, Result) else (x0, None, {})


def _checked_problem(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(
            "problem must be a Factorization, Composite, Constrained or MultiBlock, "
            f"not {type(problem)}"
        )
    return problem


def _checked_schedule(method: Method, schedule: Schedule | None) -> Schedule:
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
    request: Request, schedule: Schedule, workers: int | None, slowdown: Sequence[float]
) -> Pool:
    factors = checked_slowdown(slowdown, workers)
    if workers is None:
        useful = request.method.useful_workers(request.problem) if schedule.threaded else 1
        workers = max(len(factors), min(usable_cores(), useful) if useful > 1 else 1)
    holds_blas = workers > 1 or request.problem.work > SERIAL_WORK
    return Pool(workers, factors, request.deadline, holds_blas=holds_blas)


def checked_slowdown(slowdown: Sequence[float], workers: int | None) -> list[float]:
    """Check the stragglers' factors, and the number of workers that they apply to."""
    if not np.iterable(slowdown):
        raise TypeError(f"slowdown must hold a factor per worker, such as (1, 5), not {slowdown!r}")
    factors = [checks.number("slowdown", factor, 1.0) for factor in slowdown]
    if workers is not None and checks.integer("workers", workers, 1) < len(factors):
        raise ValueError(f"slowdown has {len(factors)} entries for {workers} workers")
    return factors
