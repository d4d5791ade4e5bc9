"""The staleness laboratory: its cost, its accuracy, and what it says of 64 cores."""

import re
import time
import warnings
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from common import medians, parser, print_hardware, print_table, save_figure
from sklearn.feature_extraction.text import TfidfTransformer
from workloads import gain, planted, sparse_pca_workloads, topics

import asyncprox as ap

STRAGGLER = (1, 5)


@dataclass
class Job:
    name: str
    problem: object
    method: object
    tol: float
    epochs: int  # for comparisons at equal epochs
    rivals: tuple  # synchronous methods

    def solve(self, method=None, **options):
        return ap.solve(self.problem, method or self.method, **{"tol": self.tol} | options)


def pca_problem(X, rank, alpha):
    """The problem that SparsePCA solves."""
    return ap.Factorization(X, rank, ap.prox.L2Ball(axis=0), ap.prox.L1(alpha), center=True)


def basis_pursuit(A, blocks):
    rng = np.random.default_rng(1)
    rows, columns = A.shape
    signal = rng.normal(size=columns) * (rng.random(columns) < 0.1 * rows / columns)
    parts = [A[:, at : at + columns // blocks] for at in range(0, columns, columns // blocks)]
    return ap.Constrained([ap.Block(part, ap.prox.L1()) for part in parts], A @ signal)


def elastic_net_pursuit(rows, blocks, width, entries):
    """A sparse problem of many blocks, each with about ``entries`` non-zeros."""
    rng = np.random.default_rng(0)
    shape, density = (rows, width), entries / (rows * width)
    parts = [
        scipy.sparse.random_array(
            shape, density=density, format="csc", rng=rng, data_sampler=rng.standard_normal
        )
        for _ in range(blocks)
    ]
    b = sum(part @ rng.normal(size=width) for part in parts)
    return ap.Constrained([ap.Block(part, ap.prox.ElasticNet(1.0, 1.0)) for part in parts], b)


def lasso(X, share):
    """A lasso with a planted target, at this share of the largest useful penalty."""
    rng, (samples, features) = np.random.default_rng(0), X.shape
    y = X @ (rng.normal(size=features) * (rng.random(features) < 0.1))
    y += 0.5 * y.std() * rng.normal(size=samples)
    return ap.Composite(ap.smooth.LeastSquares(X, y), ap.prox.L1(share * abs(X.T @ y).max()))


def topics_lasso():
    counts = topics(20_000, 30_000, 20, length=150)
    return lasso(TfidfTransformer().fit_transform(counts).tocsc(), 0.01)


def l1_factorization():
    return ap.Factorization(planted(2000, 1500, 16), 16, ap.prox.L1(10.0), ap.prox.L1(10.0))


def large_jobs(pattern):
    """Return the jobs whose names match."""
    descent = ap.SAPALM(), (ap.PALM(),)
    pdmm = ap.AsyncPDMM(), (ap.BalancedALM(), ap.ADMM(), ap.BSUMM(), ap.PDMM(k=8), ap.PDMM())
    A = np.random.default_rng(0).normal(size=(640, 2048))
    table = [
        ("sparse PCA", lambda: pca_problem(planted(2000, 1500, 16), 16, 3.0), descent, 1e-4, 20),
        ("ℓ1 factorisation", l1_factorization, descent, 1e-3, 20),
        ("lasso, twenty topics", topics_lasso, descent, 1e-6, 8),
        ("AsyncPDMM, dense", lambda: basis_pursuit(A, 64), pdmm, 1e-4, 100),
        ("AsyncPDMM, sparse", lambda: elastic_net_pursuit(4000, 1000, 20, 1000), pdmm, 1e-4, 50),
    ]
    return [
        Job(name, make(), method, tol, epochs, rivals)
        for name, make, (method, rivals), tol, epochs in table
        if re.search(pattern, name)
    ]


def small_jobs():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 1024)) + 0.5 * rng.normal(size=(300, 1))
    b = A[:, :20] @ rng.normal(size=20) + rng.normal(size=300)
    problem = ap.Composite(ap.smooth.LeastSquares(A, b), ap.prox.L1(20.0), blocks=128)
    yield Job("SAPALM, lasso", problem, ap.SAPALM(), 1e-6, 60, ())
    problem = ap.Factorization(planted(600, 800, 6), 6, ap.prox.L1(5.0), ap.prox.L1(5.0))
    yield Job("SAPALM, factorisation", problem, ap.SAPALM(), 1e-6, 30, ())
    problem = basis_pursuit(rng.normal(size=(100, 256)), 128)
    yield Job("AsyncPDMM, basis pursuit", problem, ap.AsyncPDMM(), 1e-6, 100, ())


def overhead(jobs, options):
    """Time at equal epochs: recording over two plain workers, simulation over one worker."""
    simulations = {
        "delay 0": ap.Delayed(0),
        "delay 7": ap.Delayed(7),
        "delay 63": ap.Delayed(63),
        "16 workers": ap.Delayed(ap.lab.Workers(16)),
        "7, inconsistent": ap.Delayed(7, consistent=False),
    }
    settings = [(2, ap.LockFree()), (2, ap.LockFree(record=True)), (1, ap.LockFree())]
    settings += [(1, schedule) for schedule in simulations.values()]
    rows = []
    for job in jobs:
        calls = [
            lambda seed, job=job, workers=workers, schedule=schedule: job.solve(
                workers=workers, schedule=schedule, seed=seed, tol=0, max_epochs=job.epochs
            )
            for workers, schedule in settings
        ]
        two, recorded, one, *simulated = medians(calls, options.repeats)
        ratios = [recorded / two, *(seconds / one for seconds in simulated)]
        rows.append([job.name, f"{one:.3f}", f"{two:.3f}", *(f"{r:.2f}" for r in ratios)])
    print_table(["job", "1 worker, s", "2 workers, s", "recorded", *simulations], rows)


def predictor(jobs, options):
    """Seconds to tolerance on two workers: simulated, against real."""

    def both(job, slowdown, seed):  # back to back, since contention drifts on a virtual machine
        settings = {"slowdown": slowdown, "tol": job.tol, "seeds": seed}
        (record,) = ap.lab.predict_speedup(job.problem, job.method, 2, **settings)
        start = time.perf_counter()
        job.solve(workers=2, slowdown=slowdown, seed=seed)
        return record["seconds"], time.perf_counter() - start

    rows = []
    for job in jobs:
        for name, slowdown in {"none": (), "5×": STRAGGLER}.items():
            pairs = [both(job, slowdown, seed) for seed in range(options.repeats)]
            simulated, real = np.median(pairs, axis=0)
            error = f"{simulated / real - 1:+.0%}"
            rows.append([job.name, name, f"{simulated:.3f}", f"{real:.3f}", error])
    print_table(["job", "straggler", "simulated", "real", "error"], rows)


def scaling(jobs, options):
    """Simulated speed-up to tolerance, and the measured serial share of a one-worker solve."""
    rows, ax = [], None
    for job in jobs:
        settings = {"bandwidth": 1e9 * options.bandwidth, "tol": job.tol, "seeds": 0}
        records = ap.lab.predict_speedup(job.problem, job.method, (1, 4, 16, 64), **settings)
        ax = ap.lab.plot_speedup(records, job.name, ax=ax)
        serial = records[0]["serial_seconds"] / records[0]["seconds"]
        cells = [f"{r['speedup']:.1f}× ({r['epochs']} epochs, {r['limit']})" for r in records[2:]]
        rows.append([job.name, f"{serial:.1%}", records[0]["epochs"], *cells])
    print(f"For a server whose memory gives {options.bandwidth:g} GB/s.\n")
    print_table(["job", "serial", "epochs", "16 workers, simulated", "64 workers, simulated"], rows)
    save_figure(ax.figure, "lab_speedup")


def replay(_, options):
    """Recorded runs on 2 to 8 real threads that replay to the same bits."""
    rows = []
    for job in small_jobs():
        exact = stale = 0
        for run in range(50):
            threads = {"workers": 2 + run % 7, "slowdown": [1 + 2 * (run % 3)]}
            real = job.solve(schedule=ap.LockFree(record=True), max_epochs=job.epochs, **threads)
            again = job.solve(schedule=ap.Replay(real.trace))
            pairs = zip([*real.x, real.y], [*again.x, again.y], strict=True)
            exact += all(np.array_equal(*pair) for pair in pairs) and real.tuning == again.tuning
            stale += real.delays.max > 0
        rows.append([job.name, f"{exact} of 50", stale])
    print_table(["job", "exact", "runs with stale reads"], rows)


def defaults(_, options):
    """Epochs that the default methods take under delay, with the mean delay that occurred."""
    delays = {str(delay): delay for delay in (0, 7, 31, 63)}
    delays["63, inconsistent"] = ap.Delayed(63, consistent=False)
    delays["heavy-tailed"] = ap.lab.HeavyTailed(8, max_delay=63)
    rows = []
    for job in small_jobs():
        records = ap.lab.sweep(job.problem, job.method, delays.values(), progress=False)
        ends = [r["epochs"] if r["status"] == "converged" else r["status"] for r in records]
        cells = [f"{end} ({r['mean_delay']:.0f})" for end, r in zip(ends, records, strict=True)]
        rows.append([job.name, *cells])
    print_table(["job", *delays], rows)


def quality(_, options):
    """Sparse PCA under virtual workers: its gain as a share of one worker's, and its epochs."""
    rows = []
    stop = {"tol": 1e-4, "max_epochs": 1000, "seed": 0}  # as SparsePCA does
    for name, X, rank, alpha in sparse_pca_workloads(options.data):
        problem, schedules = pca_problem(X, rank, alpha), [ap.lab.Workers(n) for n in (1, 16, 64)]
        results = [ap.solve(problem, schedule=ap.Delayed(s), **stop) for s in schedules]
        gains = [gain(X, result.x[1], alpha) for result in results]
        cells = [f"{g / gains[0]:.3%} ({r.epochs})" for g, r in zip(gains, results, strict=True)]
        rows.append([f"{name}, {X.shape[0]}×{X.shape[1]}", *cells])
    print_table(["workload", "1 worker", "16, simulated", "64, simulated"], rows)


def main():
    parts = [overhead, predictor, scaling, replay, defaults, quality]
    names = [part.__name__ for part in parts]
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=names, default=names)
    arguments.add_argument("--job", default="", help="only large jobs whose name matches this")
    arguments.add_argument("--bandwidth", type=float, default=200, help="a server's, in GB/s")
    arguments.set_defaults(repeats=3)
    options = arguments.parse_args()
    plt.switch_backend("agg")
    warnings.simplefilter("ignore", ap.ConvergenceWarning)
    warnings.filterwarnings("ignore", "ADMM may diverge")
    print_hardware()
    jobs = large_jobs(options.job)
    for job in jobs:  # compiles
        job.solve(schedule=ap.LockFree(record=True), max_epochs=6)
        job.solve(schedule=ap.Delayed(ap.lab.Workers(2), consistent=False), max_epochs=6)
        job.solve(job.rivals[0], max_epochs=1)
    for part in parts:
        if part.__name__ in options.only:
            print(part.__doc__.splitlines()[0] + "\n")
            part(jobs, options)


if __name__ == "__main__":
    main()
