"""How long a solve would take on more workers than this machine has."""

import math
import statistics
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.engine.cores import usable_cores
from asyncprox.engine.driver import Driver
from asyncprox.engine.fingerprint import data_bytes
from asyncprox.engine.monitor import Monitor
from asyncprox.engine.protocol import Method, Request
from asyncprox.lab.probes import measure_bandwidth, measure_contention
from asyncprox.lab.rehearsal import TimedPool, TimedThreads
from asyncprox.lab.sweeps import Record, check_options, listed
from asyncprox.lab.virtual import Workers
from asyncprox.problems.base import Problem
from asyncprox.problems.factorization import Factorization
from asyncprox.solving import checked_request, checked_slowdown

_CACHED = 1 << 24  # bytes of data below which caches feed the cores


@dataclass(frozen=True)
class _Memory:
    traffic: float = 0.0
    bandwidth: float = math.inf
    core_rate: float = math.inf

    def seconds(self, epochs: int, work: float) -> float:
        """Return the least time in which memory can feed a run whose tasks took ``work``."""
        # A method may skip data, and one core cannot have read more than its rate allows.
        return min(epochs * self.traffic, work * self.core_rate) / self.bandwidth


def predict_speedup(
    problem: Problem,
    method: Method,
    workers: int | Iterable[int] = (1, 2, 4, 8, 16, 32, 64),
    *,
    slowdown: Sequence[float] = (),
    bandwidth: float | None = None,
    traffic: float | None = None,
    seeds: int | Iterable[int] = (0, 1, 2),
    **options: Any,
) -> list[Record]:
    """Simulate the time to tolerance on each number of workers.

    The problem is solved under `Workers`, which gives the epochs that their delays cost. Each
    task is timed, and laid out on the virtual workers with the waits that real ones have:

        seconds = serial + max(parallel, epochs · traffic / bandwidth).

    A stale update also pays for contention, as measured in a short run on two real threads.
    More threads, or several sockets, may contend more.

    Parameters
    ----------
    problem, method
        As for `solve`. The method may be synchronous.
    workers
        The numbers of workers to predict for.
    slowdown
        Stragglers, as for `solve`. With fewer workers than factors, the first ones apply.
    bandwidth
        The bytes per second that all cores together can read. By default it is measured here:
        pass the server's figure to predict for a server.
    traffic
        The bytes that an epoch reads from memory. By default, the problem's data once, or twice
        for a factorisation, but no more than one core can read in the time that it took; 0 for
        data under 16 MiB, which caches hold.
    seeds
        Each figure is a median over one run per seed.
    **options
        ``tol``, ``max_epochs``, ``time_limit``, ``x0`` and ``check_every``, as for `solve`.

    Returns
    -------
    list of dict
        One record per number of workers: "workers", "source" (always "simulated"), "seconds",
        "speedup" (over one worker with no straggler), "epochs", "status", "mean_delay",
        "serial_seconds" (outside any task) and "limit" ("serial", "compute" or "bandwidth").
    """
    check_options(options)
    factors = checked_slowdown(slowdown, None)
    counts = [checks.integer("workers", count, 1) for count in listed(workers)]
    models = [Workers(count, slowdown=factors[:count]) for count in counts]
    seeds = listed(seeds)
    if not seeds:
        raise ValueError("seeds is empty")
    # One epoch first, so that no timing includes compiling.
    pilot = checked_request(problem, method, seed=0, **options)
    _rehearse(replace(pilot, epoch_limit=1), Workers(1), _Memory())
    memory = _memory(problem, bandwidth, traffic)
    contention = measure_contention(pilot)

    def median(model: Workers) -> Record:
        requests = (checked_request(problem, method, seed=seed, **options) for seed in seeds)
        runs = [_rehearse(request, model, memory, contention) for request in requests]
        middle = statistics.median_low(run["seconds"] for run in runs)
        return next(run for run in runs if run["seconds"] == middle)

    records = {model: median(model) for model in dict.fromkeys([Workers(1), *models])}
    alone = records[Workers(1)]["seconds"]
    return [records[model] | {"speedup": alone / records[model]["seconds"]} for model in models]


def _rehearse(request: Request, model: Workers, memory: _Memory, contention: float = 1.0) -> Record:
    started = time.thread_time()
    with TimedPool(model, request.deadline) as pool, np.errstate(all="ignore"):
        threads = TimedThreads(pool, contention)
        result = Driver(request, pool, threads, Monitor(request.max_epochs)).drive()
    seconds = {
        "serial": time.thread_time() - started - pool.inside,
        "compute": pool.parallel,
        "bandwidth": memory.seconds(result.epochs, pool.work),
    }
    return {
        "workers": model.count,
        "source": "simulated",
        "seconds": seconds["serial"] + max(seconds["compute"], seconds["bandwidth"]),
        "epochs": result.epochs,
        "status": result.status,
        "mean_delay": result.delays.mean,
        "serial_seconds": seconds["serial"],
        "limit": max(seconds, key=seconds.__getitem__),
    }


def _memory(problem: Problem, bandwidth: float | None, traffic: float | None) -> _Memory:
    size, core_rate = data_bytes(problem), math.inf
    if bandwidth is not None:
        checks.number("bandwidth", bandwidth, strict=True)
    if traffic is None and size >= _CACHED:
        traffic = size * (2 if isinstance(problem, Factorization) else 1)
        core_rate = measure_bandwidth(size, cores=1)
    if traffic is None or checks.number("traffic", traffic) == 0:
        return _Memory()
    bandwidth = bandwidth or measure_bandwidth(max(size, _CACHED), usable_cores())
    return _Memory(traffic, bandwidth, core_rate)
