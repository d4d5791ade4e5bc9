"""Robust PCA beside the package rpca and the inexact ALM in float32 NumPy.

Every solver runs at the settings that reach the same error soonest. "soak" counts false claims of
convergence in raw units.
"""

import contextlib
import functools
import io
import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import rpca
from common import (
    at_best_threads,
    parser,
    print_hardware,
    print_rows,
    print_spread,
    print_table,
    timed,
)
from sklearn.datasets import load_breast_cancer, load_wine

import asyncprox as ap

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from pursuit_problems import error, in_raw_units, planted, relative_gap

PLANTED = [(1000, 1000, 10), (1000, 1000, 50), (2000, 1000, 100), (20000, 200, 10)]
PLANTED_ERROR = 1e-4  # in L, which float32 can still reach
REAL_ERROR = 1e-3  # in the objective
TOLERANCES = 10.0 ** -np.arange(2, 9, 0.5)
GROWTHS = (3.5, 2.5, 2, 1.5, 1.3, 1.2, 1.1, 1.05)  # of the ALM's penalty; the faster ones may stall
DECAYS = (0.3, 0.4, 0.5, 0.65, 0.8)  # of rpca's threshold, likewise


def objective(X, low):
    singular_values = np.sqrt(np.linalg.eigvalsh(np.float64(low).T @ low).clip(0))
    return singular_values.sum() + np.abs(X - low).sum() / np.sqrt(len(X))


def workloads(data):
    """Yield a name, a tall X, its rank if that is known, and a test of a low-rank part."""
    for rows, columns, rank in PLANTED:
        truth, outliers = planted(rows, columns, rank)
        name = f"planted, {rows}×{columns}, rank {rank}"
        yield name, truth + outliers, rank, lambda low, t=truth: error(low, t) <= PLANTED_ERROR
    tables = {"wine": load_wine().data, "breast cancer": load_breast_cancer().data}
    if data.is_dir():
        frames = np.load(data / "video_shop.npz")["frames"]
        tables["video"] = np.ascontiguousarray(frames.reshape(len(frames), -1).T) / 255
    for name, X in tables.items():
        goal = (1 + REAL_ERROR) * ap.RobustPCA(tol=1e-6).fit(X).result_.objective
        name = f"{name}, {X.shape[0]}×{X.shape[1]}"
        yield name, X, None, lambda low, X=X, goal=goal: objective(X, low) <= goal


def inexact_alm(X, growth):
    """Yield the iterates L of Lin, Chen and Ma's method, with each SVD from a Gram matrix."""
    X = X.astype(np.float32)
    alpha = len(X) ** -0.5
    norm = float(np.linalg.eigvalsh(X.T @ X)[-1]) ** 0.5
    step = norm / 1.25
    scaled_dual = X * np.float32(step / max(norm, np.abs(X).max() / alpha))
    low = np.zeros_like(X)
    while True:
        target = low + np.clip(X - low + scaled_dual, -alpha * step, alpha * step)
        squares, vectors = np.linalg.eigh(target.T @ target)
        kept = squares > step**2
        basis = vectors[:, kept]
        low = (target @ (basis * (1 - step / np.sqrt(squares[kept])))) @ basis.T
        scaled_dual = (target - low) / growth
        step /= growth
        yield low


def tuned_alm(X, is_close):
    """Return the call with the fastest growth and the fewest iterations that get there."""
    for growth in GROWTHS:
        most = round(np.log(1e6) / np.log(growth))  # by then its steps have frozen L
        for count, low in enumerate(itertools.islice(inexact_alm(X, growth), most)):
            if is_close(low):
                return lambda g=growth, n=count: next(itertools.islice(inexact_alm(X, g), n, None))
    return None


def projections(X, rank, decay, tol):
    """rpca centres the columns, and the outliers' share of their means adds one to the rank."""
    with contextlib.redirect_stdout(io.StringIO()):
        model = rpca.RobustPCA(rank + 1, 40, tol, gamma=decay, verbose=False, copy=False).fit(X)
    return model.low_rank_ + model.mean_


def tuned_projections(X, rank, is_close):
    for decay in DECAYS:
        for tol in PLANTED_ERROR / np.array([1, 3, 10]):
            if is_close((call := functools.partial(projections, X, rank, decay, tol))()):
                return call
    return None


def compare(X, rank, is_close, repeats):
    """Return the seconds at our loosest tol, at our default, and of each peer that gets there."""
    tol = next(tol for tol in TOLERANCES if is_close(ap.RobustPCA(tol=tol).fit(X).low_rank_))
    fits = [functools.partial(model.fit, X) for model in (ap.RobustPCA(tol=tol), ap.RobustPCA())]
    ours = [timed(fit, repeats, budget=2, warm_up=False)[0] for fit in fits]
    peers = [tuned_alm(X, is_close), rank and tuned_projections(X, rank, is_close)]
    return ours + [peer and at_best_threads(peer, repeats, budget=1) for peer in peers]


def speed(options):
    header = ["input", "ours, ms", "at the default tol", "ALM, ms", "rpca, ms", "ratio"]
    print_rows(header, ["---"] * len(header))
    ratios = {"planted": [], "real": []}
    for name, X, rank, is_close in workloads(options.data):
        if options.only not in name:
            continue
        ours, _, *peers = seconds = compare(X, rank, is_close, options.repeats)
        ratio = min(filter(None, peers), default=np.inf) / ours
        ratios["planted" if rank else "real"].append(ratio)
        cells = [f"{1e3 * each:.1f}" if each else "" for each in seconds]
        print_rows([name, *cells, f"{ratio:.2f}"])
    print()
    for kind, found in ratios.items():
        if found:
            print_spread(f"the faster peer over ours, {kind}", found)


def soak(options):
    warnings.simplefilter("ignore", ap.ConvergenceWarning)
    rows = []
    for solver, share, most in (("admm", 1, None), ("pdmm", 20, 3000), ("async_pdmm", 20, 3000)):
        tables = [in_raw_units(seed) for seed in range(options.runs // share)]
        fits = ((X, ap.RobustPCA(solver=solver, max_iter=most).fit(X)) for X in tables)
        gaps = [relative_gap(X, fit) for X, fit in fits if fit.result_.status == "converged"]
        rows.append([solver, len(tables), len(gaps), sum(gap > 1e-5 for gap in gaps)])
    print_table(["solver", "runs", "converged", "falsely"], rows)


def main():
    parts = {part.__name__: part for part in (speed, soak)}
    options = parser(__doc__)
    options.add_argument("part", nargs="?", choices=parts, default="speed")
    options.add_argument("--only", default="", help="the inputs whose name has this text")
    options.add_argument("--runs", type=int, default=500, help="tables in the soak")
    options = options.parse_args()
    print_hardware()
    parts[options.part](options)


if __name__ == "__main__":
    main()
