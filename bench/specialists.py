"""Standard problems beside the solvers that are made for them alone.

Each side runs at the loosest of its tolerances that reaches the same accuracy. Our time includes
stating the problem, and a peer's its set-up. The graphical lasso needs R with glassoFast.
"""

import functools
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import piqp
import scipy.sparse
from common import parser, print_hardware, print_spread, print_table, timed
from programs import as_problem, maros_meszaros, read
from pyqreg import QuantReg
from threadpoolctl import threadpool_limits

import asyncprox as ap

ACCURACY = 1e-4  # of the objective, and of a program's rows
TOLERANCES = [10.0**-digits for digits in range(2, 13)]
SMALL = 100  # a small program has at most this many unknowns
QUANTILE = 0.9

GLASSO = """
library(glassoFast)
arguments <- commandArgs(TRUE)
S <- unname(as.matrix(read.table(arguments[1])))
penalty <- as.numeric(arguments[2]) * (1 - diag(nrow(S)))
solve_once <- function() glassoFast(S, penalty, thr = as.numeric(arguments[3]))$wi
write.table(solve_once(), arguments[1], row.names = FALSE, col.names = FALSE)
cat(median(replicate(5, {start <- Sys.time(); solve_once(); as.numeric(Sys.time() - start)})))
"""


def seconds_to(is_solved, solve, repeats):
    """Return the time of ``solve(tol)`` at the loosest tolerance that serves, or None."""
    for tol in TOLERANCES:
        if is_solved(solve(tol)):
            return timed(functools.partial(solve, tol), repeats, 0.5, False, rest=False)[0]
    return None


def our_program(program, tol):
    return ap.solve(as_problem(*program), tol=tol).x[0]


def as_piqp(P, q, A, lower, upper):
    """Return PIQP's data, in which equations and the bounds of single unknowns stand apart."""
    A = scipy.sparse.csr_array(A)
    equal = lower == upper
    is_bound = (np.diff(A.indptr) == 1) & (A.sum(axis=1) == 1) & ~equal
    least, most = np.full((2, len(q)), [[-np.inf], [np.inf]])
    np.maximum.at(least, A[is_bound].indices, lower[is_bound])
    np.minimum.at(most, A[is_bound].indices, upper[is_bound])
    rest = ~is_bound & ~equal
    P, E, G = map(scipy.sparse.csc_matrix, (P, A[equal], A[rest]))
    return P, q, E, lower[equal], G, lower[rest], upper[rest], least, most


def their_program(data, tol):
    solver = piqp.SparseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tol)
    solver.setup(*data)
    solver.solve()
    return solver.result.x.copy()


def solves_program(program, constant, optimum, x):
    P, q, A, lower, upper = program
    error = abs(x @ (P @ x / 2 + q) + constant - optimum)
    excess = np.maximum(lower - A @ x, A @ x - upper)
    is_feasible = all(excess <= ACCURACY * (1 + abs(A) @ abs(x)))
    return is_feasible and error <= ACCURACY * max(abs(optimum), 1e-2)


def programs(options):
    """The Maros–Mészáros programs, beside PIQP."""
    ratios = {"small": [], "larger": []}
    solved = []
    for _, program, *truth in maros_meszaros(options.data):
        is_solved = functools.partial(solves_program, program, *truth)
        ours, theirs = (
            seconds_to(is_solved, functools.partial(solve, data), options.repeats)
            for solve, data in ((our_program, program), (their_program, as_piqp(*program)))
        )
        default = ap.solve(as_problem(*program))
        solved.append((default.status == "converged" and is_solved(default.x[0]), bool(theirs)))
        if ours and theirs:
            ratios["small" if len(program[1]) <= SMALL else "larger"].append(ours / theirs)
    print("Of {} programs our default solves {}, PIQP {}.".format(len(solved), *np.sum(solved, 0)))
    for size, found in ratios.items():
        print_spread(f"ours over PIQP, {len(found)} {size} programs", found)


def large_programs(options):
    """Three large programs of that set, with both solvers at their defaults."""
    rows = []
    for path in sorted((options.data / "qp_large").glob("*.mat")):
        program, constant = read(path)
        data = as_piqp(*program)
        solver = piqp.SparseSolver()
        start = time.perf_counter()
        result = ap.solve(as_problem(*program))
        middle = time.perf_counter()
        solver.setup(*data)
        status = solver.solve()
        ours = f"{middle - start:.2f}", result.status, f"{result.objective + constant:.8g}"
        objective = solver.result.info.primal_obj + constant
        theirs = f"{time.perf_counter() - middle:.2f}", status.name, f"{objective:.8g}"
        rows.append([path.stem, len(program[1]), *ours, *theirs])
    outcome = ["status", "objective"]
    print_table(["program", "unknowns", "ours, s", *outcome, "PIQP, s", *outcome], rows)


def race_quantiles(samples, features, repeats):
    rng = np.random.default_rng(0)
    A = np.asfortranarray(np.c_[np.ones(samples), rng.normal(size=(samples, features - 1))])
    b = A @ rng.normal(size=features) + rng.standard_t(3, samples)
    loss = ap.prox.Quantile(QUANTILE)

    def ours(tol):
        return ap.solve(ap.Constrained([ap.Block(A), ap.Block(1, loss)], b), tol=tol).x[0]

    def theirs(tol):  # its gap is absolute
        return QuantReg(b, A).fit_ipm(QUANTILE, tol * samples)

    def theirs_by_sampling(tol):
        return QuantReg(b, A).fit_preproc_ipm(QUANTILE, np.random.default_rng(0), tol * samples)

    goal = (1 + ACCURACY) * loss.value(b - A @ theirs(1e-9))

    def seconds(solve):
        return seconds_to(lambda x: loss.value(b - A @ x) <= goal, solve, repeats)

    own = seconds(ours)
    peers = []
    for threads in (1, None):
        with threadpool_limits(threads, "blas"):
            peers += map(seconds, (theirs, theirs_by_sampling))
    return own, min(peers)


def quantiles(options):
    """Quantile regression on Gaussian features with heavy-tailed noise, beside pyqreg."""
    shapes = [(1000, 10), (10_000, 10), (10_000, 50), (50_000, 20)]
    times = {f"{n}×{p}": race_quantiles(n, p, options.repeats) for n, p in shapes}
    print_race("pyqreg", times)


def glasso_fast(rscript, covariance, weight, tol):
    """Return its precision matrix, and the seconds that R measured."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(matrix := Path(folder) / "matrix", covariance)
        (script := Path(folder) / "glasso.R").write_text(GLASSO)
        seconds = float(subprocess.check_output([rscript, script, matrix, str(weight), str(tol)]))
        return np.loadtxt(matrix), seconds


def race_graphs(size, weight, options):
    rng = np.random.default_rng(0)
    links = np.triu(rng.choice([-1, 1], (size, size)) * (rng.random((size, size)) < 4 / size), 1)
    links = links + links.T
    truth = np.eye(size) - 0.9 * links / np.linalg.eigvalsh(links)[-1]
    samples = rng.multivariate_normal(np.zeros(size), np.linalg.inv(truth), 2 * size)
    covariance = np.corrcoef(samples, rowvar=False)
    penalty = ap.prox.L1(weight * (1 - np.eye(size)))

    def objective(precision):
        fit = np.vdot(covariance, precision) - np.linalg.slogdet(precision)[1]
        return fit + penalty.value(precision)

    def ours(tol):
        likelihood = ap.Block(1, ap.prox.LogDet(), smooth=ap.smooth.Quadratic(0, covariance))
        problem = ap.Constrained([likelihood, ap.Block(-1, penalty)], np.zeros((size, size)))
        return ap.solve(problem, tol=tol).x[1]

    theirs = functools.partial(glasso_fast, options.rscript, covariance, weight)
    goal = (1 + ACCURACY) * objective(theirs(1e-6)[0])
    runs = (theirs(tol) for tol in (1e-1, *TOLERANCES))
    peer = next(seconds for precision, seconds in runs if objective(precision) <= goal)
    return seconds_to(lambda precision: objective(precision) <= goal, ours, options.repeats), peer


def graphs(options):
    """The graphical lasso of a sparse random graph's correlations, beside glassoFast."""
    cases = [(size, weight) for size in (50, 200) for weight in (0.3, 0.1, 0.02)]
    times = {f"{n} variables, penalty {w}": race_graphs(n, w, options) for n, w in cases}
    print_race("glassoFast", times)


def print_race(peer, times):
    rows = [
        [name, f"{1e3 * ours:.1f}", f"{1e3 * theirs:.2f}", f"{ours / theirs:.1f}"]
        for name, (ours, theirs) in times.items()
    ]
    print_table(["problem", "ours, ms", f"{peer}, ms", "ratio"], rows)
    print_spread(f"ours over {peer}", [ours / theirs for ours, theirs in times.values()])


def main():
    parts = {part.__name__: part for part in (programs, large_programs, quantiles, graphs)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments.add_argument("--rscript", default="Rscript", help="of an R that has glassoFast")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", ap.ConvergenceWarning)
    print_hardware()
    for name in options.only:
        print(f"\n{parts[name].__doc__}\n")
        parts[name](options)


if __name__ == "__main__":
    main()
