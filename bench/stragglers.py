"""Two workers, equal or not: lock-free against one alone, and against synchronous methods."""

import contextlib
import os
import subprocess
import sys
import warnings

import numpy as np
from common import medians, parser, print_hardware, print_table
from lab import STRAGGLER, large_jobs

import asyncprox as ap


@contextlib.contextmanager
def busy_core():
    """Keep another process spinning on the last of our cores."""
    spin = "import os\nparent = os.getppid()\nprint(flush=True)\nwhile os.getppid() == parent: pass"
    with subprocess.Popen([sys.executable, "-S", "-c", spin], stdout=subprocess.PIPE) as process:
        try:
            os.sched_setaffinity(process.pid, {max(os.sched_getaffinity(0))})
            process.stdout.readline()
            yield
        finally:
            process.kill()


HINDRANCES = {
    "equal": (contextlib.nullcontext, {}),
    "5× slower": (contextlib.nullcontext, {"slowdown": STRAGGLER}),
    "busy core": (busy_core, {}),
    "50× slower": (contextlib.nullcontext, {"slowdown": (1, 50)}),
}


def quickest(job, **options):
    """Return the synchronous method that converges first."""
    if len(job.rivals) == 1:
        return job.rivals[0]
    best, limit = None, None
    for method in job.rivals:
        result = job.solve(method, seed=0, time_limit=limit, **options)
        if result.status == "converged" and result.history.time[-1] < (limit or np.inf):
            best, limit = method, result.history.time[-1]
    return best


def compare(job, hindrance, repeats):
    """Return a row: the lock-free run's time to the tolerance, and the others' over that."""
    background, options = HINDRANCES[hindrance]
    both = {"workers": 2, **options}

    def converge(method, options):
        def call(seed):
            assert job.solve(method, seed=seed, **options).status == "converged"

        return call

    with background():
        rival = quickest(job, **both)
        runs = (job.method, both), (job.method, {"workers": 1}), (rival, both)
        free, alone, barriers = medians([converge(*run) for run in runs], repeats)
    name = type(rival).__name__ + (f"(k={rival.k})" if hasattr(rival, "k") else "")
    ratios = [f"{alone / free:.2f}", f"{barriers / free:.2f}, `{name}`"]
    return [job.name, hindrance, f"{1e3 * free:.0f}", *ratios]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--job", default="", help="only jobs whose name matches this")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", ap.ConvergenceWarning)
    warnings.filterwarnings("ignore", "ADMM may diverge")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    print_hardware()
    jobs = large_jobs(options.job)
    for job in jobs:  # compiles
        for method in (job.method, *job.rivals):
            job.solve(method, workers=2, max_epochs=6)
    rows = [compare(job, hindrance, options.repeats) for job in jobs for hindrance in HINDRANCES]
    print_table(["job", "second worker", "lock-free, ms", "one worker", "synchronous"], rows)


if __name__ == "__main__":
    main()
