"""The two experiments of Wang, Banerjee and Luo's PDMM paper, with its numbers beside ours."""

import itertools
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from common import parser, print_hardware, print_table, save_figure

import asyncprox as ap
from asyncprox.engine.cores import usable_cores
from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Context
from asyncprox.smooth.matrices import squared_norm

PLAIN = {"rho": 1.0, "adaptive": False, "equilibrate": False}
TABLE_1 = {  # each method with the paper's tuned τ and ν, and its rounds there
    "PDMM1": (ap.PDMM(1, 1 / 2, 0, "cyclic", **PLAIN), 40),
    "PDMM2": (ap.PDMM(2, 1 / 3, 1 / 2, "cyclic", **PLAIN), 34),
    "PDMM3": (ap.PDMM(3, 1 / 2, 1 / 2, "cyclic", **PLAIN), 31),
    "GSADMM": (ap.ADMM(**PLAIN), 28),
}


def robust_pca_problem(scale):
    rng = np.random.default_rng(0)
    m, n, rank = (round(size * scale) for size in (1000, 5000, 100))
    A = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) + 0.01 * rng.normal(size=(m, n))
    A += rng.choice([-10.0, 0.0, 10.0], (m, n), p=[0.025, 0.95, 0.025])
    sparse, low_rank = 0.15 * np.abs(A).max(), 0.15 * np.sqrt(squared_norm(A))
    terms = ap.prox.SquaredL2(1.0), ap.prox.L1(sparse), ap.prox.Nuclear(low_rank)
    return ap.Constrained([ap.Block(1, term) for term in terms], A)


def round_by_round(problem, method):
    """Run to the paper's own stopping test, which `solve` does not offer.

    Return the seconds and the residual after each round, and the objective as the paper prints it.
    """
    with Pool(usable_cores()) as pool:
        run = method.start(problem, Context(pool, ap.Locked().executor(pool), seed=0, tol=0))
        frame, k = run.state.frame, getattr(method, "k", 3)
        cycle = np.tile(np.arange(3), k).reshape(3, k)
        plans = [run.plan] if k == 3 else [run.state.rounds(blocks) for blocks in cycle]
        before, seconds, residuals = frame.x.copy(), [], []
        for plan in itertools.islice(itertools.cycle(plans), 300):
            start = time.perf_counter()
            plan.run(pool)
            seconds.append(time.perf_counter() - start)
            before -= frame.x
            residuals.append(np.linalg.norm(before) + np.linalg.norm(frame.r))
            before[:] = frame.x
            if residuals[-1] < 1e-4:
                break
        noise = frame.x[: len(frame.r)]
        objective = run.state.objective.value(frame.x, {}) + np.vdot(noise, noise) / 2
    return np.cumsum(seconds), residuals, objective


def robust_pca(scale):
    problem = robust_pca_problem(scale)
    figure, (by_time, by_round) = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True)
    rows = []
    for name, (method, published) in TABLE_1.items():
        seconds, residuals, objective = round_by_round(problem, method)
        by_time.semilogy(seconds, residuals)
        by_round.semilogy(np.arange(len(residuals)) + 1, residuals, label=name)
        rows.append([name, len(residuals), published, f"{np.log10(objective):.2f}", 8.07])
        rows[-1].append(f"{seconds[-1]:.1f}")
    print(f"Robust PCA, {problem.b.shape}. The objective has ‖X₁‖² without its ½, as printed.\n")
    print_table(["method", "rounds", "paper", "log₁₀ objective", "paper", "seconds"], rows)
    by_time.set(xlabel="seconds", ylabel="‖Δx‖ + ‖r‖")
    by_round.set(xlabel="rounds")
    by_round.legend()
    save_figure(figure, "pdmm_robust_pca")


def group_lasso_problem(scale):
    """Groups of 100 that overlap by 10, each a copy of its part of w."""
    rng = np.random.default_rng(0)
    samples, groups = round(5000 * scale), round(100 * scale)
    features = 90 * groups + 10
    X, j = rng.normal(size=(samples, features)), np.arange(1, features + 1)
    y = X @ ((-1.0) ** j * np.exp(-(j - 1) / 100)) + rng.normal(size=samples)
    identity = scipy.sparse.eye_array(100 * groups, format="csc")
    penalty = ap.prox.GroupL2(1 / groups)
    blocks = [ap.Block(identity[:, 100 * g : 100 * g + 100], penalty) for g in range(groups)]
    members = (90 * np.arange(groups)[:, None] + np.arange(100)).ravel()
    fit = ap.smooth.LeastSquares(X, y, weight=1 / (groups * groups / 5))
    blocks.append(ap.Block(-scipy.sparse.eye_array(features, format="csr")[members], smooth=fit))
    return ap.Constrained(blocks, np.zeros(100 * groups))


def group_lasso(scale):
    problem = group_lasso_problem(scale)
    blocks = len(problem.blocks)
    methods = {
        f"PDMM, k = {k}": ap.PDMM(k) for k in (1, blocks // 5 + 1, 3 * blocks // 5 + 1, blocks)
    }
    methods |= {"ADMM": ap.ADMM(), "AsyncPDMM": ap.AsyncPDMM()}
    figure, (by_time, by_epoch) = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True)
    rows = []
    for name, method in methods.items():
        start = time.perf_counter()
        result = ap.solve(problem, method, tol=1e-4, seed=0)
        seconds = time.perf_counter() - start
        by_time.semilogy(result.history.time, result.history.residual)
        by_epoch.semilogy(result.history.epoch, result.history.residual, label=name)
        rows.append(
            [name, result.status, result.epochs, f"{result.objective:.6f}", f"{seconds:.1f}"]
        )
    print(f"Overlapping group lasso, X of {problem.blocks[-1].smooth.A.shape}, to tol=1e-4.\n")
    print_table(["method", "status", "epochs", "objective", "seconds"], rows)
    by_time.set(xlabel="seconds", ylabel="residual")
    by_epoch.set(xlabel="epochs")
    by_epoch.legend(loc="lower left", fontsize="small")
    save_figure(figure, "pdmm_group_lasso")


if __name__ == "__main__":
    experiments = {"robust_pca": robust_pca, "group_lasso": group_lasso}
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=experiments, default=experiments)
    options.add_argument("--scale", type=float, default=1.0, help="a share of the paper's sizes")
    arguments = options.parse_args()
    warnings.filterwarnings("ignore", ".*may diverge")
    print_hardware()
    for experiment in arguments.only:
        experiments[experiment](arguments.scale)
