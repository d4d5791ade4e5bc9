"""The lasso and the group lasso beside skglm and celer, and with overlapping groups beside SCS.

Every solver runs at the loosest of its tolerances, by factors of ten, that brings the objective
within a relative 1e-6 of the best known. The whole fit is timed, with an intercept, on data in
the layout that the peers prefer. SCS is given its own set-up and solve times, without CVXPY's.
"""

import multiprocessing
import signal
import warnings
from dataclasses import dataclass

import celer
import cvxpy as cp
import numpy as np
import scipy.sparse
import skglm
from common import parser, print_hardware, print_table, timed

import asyncprox as ap

ACCURACY = 1e-6
GROUP = 10
PATIENCE = 3  # seconds, after which a peer's fit is given up


def leukemia(folder):
    data = np.load(folder / "leukemia.npz")
    return np.asfortranarray(data["X"][:, :7120], float), data["y"].astype(float)


def text_like(rows=20_000, columns=100_000, entries=3_000_000):
    """Like word counts: a few common columns and many rare ones, in rows of unit length."""
    rng = np.random.default_rng(0)
    frequency = rng.permutation(1 / (np.arange(columns) + 100.0))
    words = rng.choice(columns, entries, p=frequency / frequency.sum())
    where = rng.integers(rows, size=entries), words
    X = scipy.sparse.csr_matrix((rng.exponential(size=entries), where), (rows, columns))
    X = scipy.sparse.csc_matrix(X.multiply(1 / scipy.sparse.linalg.norm(X, axis=1)[:, None]))
    truth = rng.standard_normal(columns) * np.repeat(rng.random(columns // GROUP) < 0.05, GROUP)
    clean = X @ truth
    return X, clean + 0.3 * clean.std() * rng.standard_normal(rows)


def uniform(rows=10_000, columns=50_000):
    """Gaussian entries at random places. A weak penalty keeps thousands of its columns."""
    rng = np.random.default_rng(0)
    X = scipy.sparse.random(rows, columns, 2e-3, "csc", rng=rng, data_rvs=rng.standard_normal)
    return X, X[:, :500] @ rng.standard_normal(500) + 0.3 * rng.standard_normal(rows)


def overlapping(rows=1000, count=20, size=100, overlap=10):
    """The design of Wang, Banerjee and Luo's experiment with PDMM."""
    rng = np.random.default_rng(0)
    groups = np.arange(size) + (size - overlap) * np.arange(count)[:, None]
    index = np.arange(groups.max() + 1)
    X, truth = rng.standard_normal((rows, index.size)), (-1.0) ** (index + 1) * np.exp(-index / 100)
    return X, X @ truth + rng.standard_normal(rows), groups


@dataclass
class Job:
    X: object
    y: np.ndarray
    groups: np.ndarray  # one row of indices for each
    alpha: float
    intercept: bool = True

    def __post_init__(self):
        fit = ap.GroupLasso(self.groups, self.alpha, None, self.intercept, 1e-9).fit(self.X, self.y)
        self.best = self.objective(fit.coef_, fit.intercept_)
        self.support = np.count_nonzero(fit.coef_)

    def objective(self, coefficients, intercept):
        errors = self.y - self.X @ coefficients - intercept
        norms = np.linalg.norm(coefficients[self.groups], axis=1)
        return errors @ errors / (2 * len(errors)) + self.alpha * norms.sum()

    def is_solved_by(self, coefficients, intercept=0.0):
        return self.objective(coefficients, intercept) <= self.best * (1 + ACCURACY)

    def seconds(self, estimator, repeats, patience=0):
        def fit():
            signal.alarm(patience)
            return estimator.fit(self.X, self.y)

        for tol in 10.0 ** -np.arange(2, 13):
            estimator.set_params(tol=tol)
            if self.is_solved_by(fit().coef_, estimator.intercept_):
                return timed(fit, repeats, budget=1.0, warm_up=False)[0]
        return np.inf

    def peer_seconds(self, estimator, repeats):
        """Time a peer in a child process, which the alarm ends even inside compiled code."""
        small = np.asfortranarray(np.random.default_rng(0).standard_normal((100, 5 * GROUP)))
        layout = scipy.sparse.csc_matrix if scipy.sparse.issparse(self.X) else np.asarray
        estimator.fit(layout(small), small[:, 0] * 100)  # compile it
        context = multiprocessing.get_context("fork")
        seconds = context.Value("d", np.inf)

        def run():
            seconds.value = self.seconds(estimator, repeats, PATIENCE)

        child = context.Process(target=run)
        child.start()
        child.join()
        return seconds.value

    def scs_seconds(self):
        """Return the times of SCS's set-up and of its iterations."""
        w = cp.Variable(self.X.shape[1])
        loss = cp.sum_squares(self.X @ w - self.y) / (2 * len(self.y))
        problem = cp.Problem(
            cp.Minimize(loss + self.alpha * sum(cp.norm(w[g]) for g in self.groups))
        )
        for tol in 10.0 ** -np.arange(5, 10):
            problem.solve(cp.SCS, eps=tol, warm_start=False)
            if self.is_solved_by(w.value):
                break
        return problem.solver_stats.setup_time, problem.solver_stats.solve_time


def largest_alpha(X, y, groups):
    return np.linalg.norm((X.T @ y)[groups], axis=1).max() / len(y)


def disjoint_row(X, y, size, divisor, repeats):
    groups = np.arange(X.shape[1]).reshape(-1, size)
    job = Job(X, y, groups, alpha := largest_alpha(X, y - y.mean(), groups) / divisor)
    if size == 1:
        peers = skglm.Lasso(alpha), celer.Lasso(alpha)
    else:
        peers = skglm.GroupLasso(size, alpha), celer.GroupLasso(size, alpha)
    times = [job.seconds(ap.GroupLasso(size, alpha), repeats)]
    times += [job.peer_seconds(each, repeats) for each in peers]
    cells = [f"{1e3 * each:.1f}" if each < np.inf else f"> {1000 * PATIENCE}" for each in times]
    peer = min(times[1:])
    ratio = f"{peer / times[0]:.1f}×" if peer < np.inf else f"> {PATIENCE / times[0]:.0f}×"
    return [size, f"max/{divisor}", job.support, *cells, ratio]


def overlapping_row(job, repeats):
    def ours(**options):
        estimator = ap.GroupLasso(job.groups, job.alpha, fit_intercept=False, **options)
        return job.seconds(estimator, repeats)

    default, (set_up, iterations) = ours(), job.scs_seconds()
    times = default, ours(solver="pdmm"), ours(solver="async_pdmm"), set_up, iterations
    ratios = (set_up + iterations) / default, iterations / default
    return [job.support, *(f"{1e3 * each:.0f}" for each in times), *(f"{r:.0f}×" for r in ratios)]


def main():
    options, jobs = parser(__doc__), ["leukemia", "text-like", "uniform", "overlapping"]
    options.add_argument("--jobs", nargs="+", choices=jobs, default=jobs)
    arguments = options.parse_args()
    warnings.simplefilter("ignore")
    print_hardware()
    designs = {
        "leukemia": lambda: leukemia(arguments.data),
        "text-like": text_like,
        "uniform": uniform,
    }
    for name in (job for job in arguments.jobs if job in designs):
        X, y = designs[name]()
        print(f"{name}, {X.shape[0]}×{X.shape[1]}, {X.size} entries; milliseconds\n")
        rows = [
            disjoint_row(X, y, size, d, arguments.repeats) for size in (1, GROUP) for d in (10, 100)
        ]
        solvers = ["ours", "skglm", "celer"]
        print_table(["group size", "α", "non-zeros", *solvers, "against the faster"], rows)
    if "overlapping" in arguments.jobs:
        X, y, groups = overlapping()
        print(f"overlapping, {X.shape[0]}×{X.shape[1]}, {len(groups)} groups; milliseconds\n")
        alphas = {
            "max/10": largest_alpha(X, y, groups) / 10,
            "the paper's": len(groups) / 5 / len(y),
        }
        rows = [
            [name, *overlapping_row(Job(X, y, groups, alpha, False), arguments.repeats)]
            for name, alpha in alphas.items()
        ]
        solvers = ["ours", "PDMM", "lock-free PDMM", "SCS set-up", "SCS iterations"]
        print_table(["α", "non-zeros", *solvers, "against SCS", "against its iterations"], rows)


if __name__ == "__main__":
    main()
