"""The lasso and the group lasso beside skglm and celer, and with overlapping groups beside SCS.

Every solver runs at the loosest of its tolerances, by factors of ten, that brings the objective
within a relative 1e-6 of the best known. The whole fit is timed, with an intercept, on data in
the layout that the peers prefer. SCS is given its solver time only.
"""

import warnings

import celer
import cvxpy as cp
import numpy as np
import scipy.sparse
import skglm
from common import parser, print_hardware, print_table, timed

import asyncprox as ap

ACCURACY = 1e-6
GROUP = 10


def leukemia(folder):
    data = np.load(folder / "leukemia.npz")
    return np.asfortranarray(data["X"][:, :7120], float), data["y"].astype(float)


def sparse_design(rows=20_000, columns=100_000, entries=3_000_000):
    """Like word counts: a few common columns and many rare ones, in rows of unit length."""
    rng = np.random.default_rng(0)
    frequency = rng.permutation(1 / (np.arange(columns) + 100.0))
    where = (
        rng.integers(rows, size=entries),
        rng.choice(columns, entries, p=frequency / frequency.sum()),
    )
    X = scipy.sparse.csr_matrix((rng.exponential(size=entries), where), (rows, columns))
    X = scipy.sparse.csc_matrix(X.multiply(1 / scipy.sparse.linalg.norm(X, axis=1)[:, None]))
    truth = rng.standard_normal(columns) * np.repeat(rng.random(columns // GROUP) < 0.05, GROUP)
    signal = X @ truth
    return X, signal + 0.3 * signal.std() * rng.standard_normal(rows)


def overlapping_design(rows=1000, count=20, size=100, overlap=10):
    """The design of Wang, Banerjee and Luo's experiment with PDMM."""
    rng = np.random.default_rng(0)
    groups = [np.arange(size) + g * (size - overlap) for g in range(count)]
    index = np.arange(groups[-1][-1] + 1)
    X = rng.standard_normal((rows, index.size))
    return X, X @ ((-1.0) ** (index + 1) * np.exp(-index / 100)) + rng.standard_normal(rows), groups


def objective(X, y, alpha, groups, coefficients, intercept):
    rows = (
        coefficients.reshape(-1, groups) if np.isscalar(groups) else coefficients[np.array(groups)]
    )
    errors = y - X @ coefficients - intercept
    return errors @ errors / (2 * len(y)) + alpha * np.linalg.norm(rows, axis=1).sum()


def seconds_to_accuracy(estimator, X, y, alpha, groups, best, repeats):
    for tol in 10.0 ** -np.arange(2, 13):
        fit = estimator.set_params(tol=tol).fit(X, y)
        if objective(X, y, alpha, groups, fit.coef_, fit.intercept_) <= best * (1 + ACCURACY):
            return timed(lambda: estimator.fit(X, y), repeats, budget=1.0, warm_up=False)[0]
    return np.inf


def reference(X, y, alpha, groups, **options):
    """Return a tight fit's objective, and the share of its coefficients that are not zero."""
    fit = ap.GroupLasso(groups, alpha, tol=1e-10, **options).fit(X, y)
    return objective(X, y, alpha, groups, fit.coef_, fit.intercept_), np.count_nonzero(fit.coef_)


def disjoint_row(name, X, y, size, divisor, repeats):
    alpha = (
        np.linalg.norm((X.T @ (y - y.mean())).reshape(-1, size), axis=1).max() / len(y) / divisor
    )
    best, support = reference(X, y, alpha, size)
    if size == 1:
        peers = skglm.Lasso(alpha, max_iter=500), celer.Lasso(alpha, max_iter=500)
    else:
        peers = skglm.GroupLasso(size, alpha), celer.GroupLasso(size, alpha, max_iter=500)
    ours = ap.GroupLasso(size, alpha), ap.GroupLasso(size, alpha, solver="sapalm", n_jobs=2)
    times = [seconds_to_accuracy(each, X, y, alpha, size, best, repeats) for each in ours + peers]
    job = "lasso" if size == 1 else f"groups of {size}"
    cells = [f"{1e3 * each:.1f}" for each in times]
    return [name, job, f"max/{divisor}", support, *cells, f"{min(times[2:]) / times[0]:.1f}×"]


def scs_seconds(X, y, alpha, groups, best):
    w = cp.Variable(X.shape[1])
    penalty = alpha * sum(cp.norm(w[group]) for group in groups)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y) / (2 * len(y)) + penalty))
    for tol in 10.0 ** -np.arange(4, 10):
        problem.solve(cp.SCS, eps=tol, warm_start=False)
        if objective(X, y, alpha, groups, w.value, 0.0) <= best * (1 + ACCURACY):
            return problem.solver_stats.solve_time + problem.solver_stats.setup_time
    return np.inf


def overlapping_row(X, y, groups, label, alpha, repeats):
    best, support = reference(X, y, alpha, groups, fit_intercept=False)
    ours = ap.GroupLasso(groups, alpha, fit_intercept=False)
    times = [
        seconds_to_accuracy(ours, X, y, alpha, groups, best, repeats),
        scs_seconds(X, y, alpha, groups, best),
    ]
    return [label, support, *(f"{1e3 * each:.0f}" for each in times), f"{times[1] / times[0]:.0f}×"]


def main():
    options = parser(__doc__)
    jobs = ["leukemia", "sparse", "overlapping"]
    options.add_argument("--jobs", nargs="+", choices=jobs, default=jobs)
    arguments = options.parse_args()
    warnings.simplefilter("ignore")
    print_hardware()
    designs = {"leukemia": lambda: leukemia(arguments.data), "sparse": sparse_design}
    rows = []
    for name in (job for job in arguments.jobs if job in designs):
        X, y = designs[name]()
        label = f"{name}, {X.shape[0]}×{X.shape[1]}"
        for size in (1, GROUP):
            rows += [disjoint_row(label, X, y, size, d, arguments.repeats) for d in (10, 100)]
    times = ["ours (ms)", "ours lock-free (ms)", "skglm (ms)", "celer (ms)"]
    print_table(["data", "job", "α", "non-zeros", *times, "against the faster"], rows)
    if "overlapping" in arguments.jobs:
        X, y, groups = overlapping_design()
        largest = max(np.linalg.norm(X[:, group].T @ y) for group in groups) / len(y)
        alphas = {"max/10": largest / 10, "the paper's": len(groups) / 5 / len(y)}
        rows = [overlapping_row(X, y, groups, *each, arguments.repeats) for each in alphas.items()]
        print_table(["α", "non-zeros", "ours (ms)", "SCS (ms)", "against SCS"], rows)


if __name__ == "__main__":
    main()
