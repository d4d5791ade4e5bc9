"""Look for crashes, hangs and bad cache files: in threaded fits, and in interrupted compilations.

Run `threads` on a free-threaded Python.
"""

import argparse
import contextlib
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import asyncprox as ap

SOLVE = """
import os, signal, numpy as np, asyncprox as ap

def time_out(*_):
    raise TimeoutError

def solve():
    x = np.arange(6.0)
    assert ap.prox.L1(2).prox(x).sum() == 6
    assert ap.prox.SCAD().prox(x)[5] == 5

signal.signal(signal.SIGALRM, time_out)
try:
    print(flush=True)
    solve()
    os._exit(3)  # no signal came in time
except (TimeoutError, KeyboardInterrupt):
    solve()
"""
TOO_LATE = 3
CHECK = SOLVE.replace(f"os._exit({TOO_LATE})", "pass")


def threaded_fits(count):
    """Fit each model on three workers, in three threads at once, and compare with one."""
    rng = np.random.default_rng(0)
    X = rng.random((700, 5)) @ rng.random((5, 620)) + rng.random((700, 620))
    y = X[:, :3].sum(axis=1)
    lasso = ap.Composite(ap.smooth.LeastSquares(X[:, :200] - X[:, 200:400], y), ap.prox.L1(9), 20)
    fits = [
        lambda jobs: ap.solve(lasso, ap.SAPALM(), workers=jobs, tol=1e-9).x,
        lambda jobs: ap.SparsePCA(5, alpha=1, n_jobs=jobs, random_state=0).fit(X).components_,
        lambda jobs: ap.NMF(5, n_jobs=jobs, random_state=0).fit(X).components_,
        lambda jobs: ap.RobustPCA(n_jobs=jobs, tol=1e-3).fit(X[:, :60]).sparse_,
        lambda jobs: ap.GroupLassoCV(5, alphas=5, cv=3, n_jobs=jobs).fit(X[:, :100], y).coef_,
    ]
    kinds = [number % len(fits) for number in range(count)]
    with ThreadPoolExecutor(3) as threads:  # first, so that the threads load the kernels too
        results = list(threads.map(lambda kind: fits[kind](3), kinds))
    expected = [fit(1) for fit in fits]
    print("The GIL is", "on" if getattr(sys, "_is_gil_enabled", lambda: True)() else "off")
    pairs = zip(results, kinds, strict=True)
    return sum(np.allclose(result, expected[kind], atol=1e-3) for result, kind in pairs)


def interrupted_compilations(count):
    """Signal a cold process at a random moment. It, and the next one, must get right results."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for package, place in ((ap, "asyncprox"), (ap.kernels, "asyncprox/kernels")):
            ignore = shutil.ignore_patterns("*.nbc", "kernels")
            shutil.copytree(Path(package.__file__).parent, folder / place, ignore=ignore)

        def start(script):
            process = subprocess.Popen(
                [sys.executable, "-c", script], cwd=folder, stdout=subprocess.PIPE
            )
            process.stdout.readline()
            return process

        process = start(SOLVE)
        started = time.perf_counter()
        process.wait()
        length = time.perf_counter() - started
        sound = []
        while len(sound) < count:
            for file in folder.rglob("*.nbc"):
                file.unlink()
            number = random.choice([signal.SIGINT, signal.SIGALRM, signal.SIGKILL])
            process = start(SOLVE)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(random.uniform(0, length))
            process.send_signal(number)
            ending = -number if number == signal.SIGKILL else 0
            if process.wait(300) != TOO_LATE:
                sound.append(process.returncode == ending and start(CHECK).wait(300) == 0)
        return sum(sound)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["threads", "signals"])
    parser.add_argument("count", type=int)
    arguments = parser.parse_args()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
    soak = threaded_fits if arguments.kind == "threads" else interrupted_compilations
    print(f"{soak(arguments.count)} of {arguments.count} were sound")


if __name__ == "__main__":
    main()
