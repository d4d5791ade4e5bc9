"""What the benchmarks share: options, timing, tables and the hardware line."""

import argparse
import os
import platform
import statistics
import time
from pathlib import Path

import numba
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from asyncprox.engine.cores import usable_cores
from asyncprox.engine.pool import Pool

OUT = Path(__file__).parent / "out"


def parser(description):
    """Return a command-line parser with the options that every benchmark takes."""
    options = argparse.ArgumentParser(description=description)
    data = os.environ.get("ASYNCPROX_DATA", Path(__file__).parents[2] / "shared" / "data")
    options.add_argument("--data", type=Path, default=Path(data), help="folder of real data")
    options.add_argument("--repeats", type=int, default=5, help="runs behind each median")
    return options


def print_hardware():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    blas = {
        str(pool.get("architecture")) for pool in threadpool_info() if pool["user_api"] == "blas"
    }
    print(
        f"{names[0] if names else platform.machine()}, {usable_cores()} cores; "
        f"kernels for {numba.config.CPU_NAME or 'this CPU'}; BLAS for {'/'.join(sorted(blas))}; "
        f"NumPy {np.__version__}, Numba {numba.__version__}\n"
    )


def timed(call, repeats=5, budget=10.0, warm_up=True, rest=True):
    """Return the median seconds of ``call()`` and its last value.

    Repeats stop early once they have taken ``budget`` seconds.
    """
    if warm_up:
        call()
    if rest:
        time.sleep(0.2)  # an earlier call's BLAS threads spin for a while before they sleep
    seconds = []
    while len(seconds) < repeats and sum(seconds) < budget:
        start = time.perf_counter()
        value = call()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), value


def at_best_threads(call, repeats, budget):
    """Return a peer's median seconds with one BLAS thread or with all, whichever is less."""
    with threadpool_limits(1, "blas"):
        alone = timed(call, repeats, budget, warm_up=False)[0]
    return min(alone, timed(call, repeats, budget, warm_up=False)[0])


def medians(calls, repeats):
    """Time each ``call(seed)``, taking turns so that a drift of the machine touches all alike."""
    seconds = [[] for _ in calls]
    for seed in range(repeats):
        for times, call in zip(seconds, calls, strict=True):
            start = time.perf_counter()
            call(seed)
            times.append(time.perf_counter() - start)
    return [statistics.median(times) for times in seconds]


def second_core():
    """Return what two threads gain over one on work that shares nothing: 2 on an idle host."""
    square = np.ones((200, 200))

    def multiply(_):
        for _ in range(100):
            square @ square

    with Pool(2) as pool:
        one, two = medians([multiply, lambda _: pool.map(multiply, range(2))], 5)
    return 2 * one / two


def print_rows(*rows):
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_table(header, rows):
    """Print a Markdown table."""
    print_rows(header, ["---"] * len(header), *rows)
    print()


def print_spread(name, ratios):
    """Print a headline: the median of some ratios, and their range."""
    print(f"{name}: {statistics.median(ratios):.3g} ({min(ratios):.3g} to {max(ratios):.3g})")


def save_figure(figure, name):
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / f"{name}.png", dpi=120, bbox_inches="tight")
    print(f"figure: bench/out/{name}.png")
