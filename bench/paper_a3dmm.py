"""Poon and Liang, "Trajectory of ADMM and adaptive acceleration": recovery problems and the lasso.

The paper shows curves and no counts, so its column holds its claims.
"""

import math

import numpy as np
from common import parser, print_table, save_figure
from papers import PUBLISHED, follow, panels, run

import asyncprox as ap

ACCURACY = 1e-9


def sparse_signal(rng, size, count, group=1):
    signal = np.zeros((size // group, group))
    signal[rng.choice(len(signal), count, replace=False)] = rng.standard_normal((count, group))
    return signal.ravel()


def shrink_singular_values(x, step):
    side = round(x.size**0.5)
    u, values, vt = np.linalg.svd(x.reshape(side, side))
    return ((u * np.maximum(values - step, 0.0)) @ vt).reshape(x.shape)


def nuclear_norm(x):
    return np.linalg.norm(x.reshape(math.isqrt(x.size), -1), "nuc")


def recovery(kind, shrink=1, seed=0):
    """Return min R(x) subject to Kx = K·signal, split as in the paper, and the signal."""
    rng, rows, size = np.random.default_rng(seed), 640 // shrink, 2048 // shrink
    if kind == "ℓ1":
        prox, signal = ap.prox.L1(), sparse_signal(rng, size, 128 // shrink)
    elif kind == "ℓ1,2":
        prox, signal = ap.prox.GroupL2(1.0, 4), sparse_signal(rng, size, 32 // shrink, 4)
    else:  # K mixes the columns, so the unknown is the matrix as one vector
        rows, shape = 1448 // shrink**2, (64 // shrink, max(1, 4 // shrink))
        prox = ap.prox.Custom(shrink_singular_values, nuclear_norm)
        signal = (rng.standard_normal(shape) @ rng.standard_normal(shape).T).ravel() / 8
    K = rng.standard_normal((rows, signal.size))
    blocks = [ap.Block(1, prox), ap.Block(-1, ap.prox.Affine(K, K @ signal))]
    return ap.Constrained(blocks, np.zeros(signal.size)), signal


def lasso(shrink=1, seed=0):
    """Return the problem, its solution and ‖K‖². The columns of K have a norm of about 1."""
    rng, rows, size = np.random.default_rng(seed), 640 // shrink, 2048 // shrink
    K = rng.standard_normal((rows, size)) / math.sqrt(rows)
    fit = ap.smooth.LeastSquares(K, K @ (10 * sparse_signal(rng, size, 128 // shrink)))
    solution = ap.solve(ap.Composite(fit, ap.prox.L1()), ap.PALM(), tol=1e-13).x
    blocks = [ap.Block(1, ap.prox.L1()), ap.Block(-1, smooth=fit)]
    return ap.Constrained(blocks, np.zeros(size)), np.concatenate(solution), fit.lipschitz


def methods(rho):
    fixed = {"rho": rho, **PUBLISHED}
    return {
        "ADMM": ap.A3DMM(s=0, **fixed),
        "inertia 0.3": ap.ADMM(inertia=0.3, **fixed),
        "inertia 0.7": ap.ADMM(inertia=0.7, **fixed),
        "A3DMM s=100": ap.A3DMM(4, 100, safeguard=False, **fixed),
        "A3DMM s=∞": ap.A3DMM(4, math.inf, safeguard=False, **fixed),
        "safeguarded": ap.A3DMM(4, math.inf, **fixed),
    }


def race(problem, solution, rho, every=1):
    """Return each method's errors and result. None runs much longer than ADMM."""

    def error(iterate):
        return np.linalg.norm(iterate.x[0] - solution) / np.linalg.norm(solution)

    runs, limit = {}, 5000
    for name, method in methods(rho).items():
        runs[name] = follow(problem, method, limit, error, ACCURACY, check_every=every)
        limit = 5 * runs["ADMM"][1].epochs // 2
    return runs


def cases():
    spiral = "spiral; inertia fails; A3DMM is fastest"
    for kind in ("ℓ1", "ℓ1,2"):
        yield kind, *recovery(kind), 10.0, 1, spiral
    yield "nuclear", *recovery("nuclear"), 3.0, 5, spiral
    problem, solution, top = lasso()
    yield "lasso, ρ = ‖K‖²/10", problem, solution, top / 10, 1, "spiral; only inertia 0.3 works"
    yield "lasso, ρ = ‖K‖² + 0.1", problem, solution, top + 0.1, 2, "line; inertia 0.7 beats 0.3"


def main():
    parser(__doc__).parse_args()
    (figure, axes), rows = panels(2, 5), []
    for (name, problem, solution, rho, every, claim), (top, bottom) in zip(
        cases(), axes.T, strict=True
    ):
        runs, counts = race(problem, solution, rho, every), []
        for label, (errors, result) in runs.items():
            bottom.semilogy(result.history["epoch"][: len(errors)], errors, label=label)
            counts.append(result.epochs if errors[-1] < ACCURACY else f"no ({result.status})")
        history = runs["ADMM"][1].history
        top.plot(history["epoch"], np.cos(history["angle"]))
        top.set(title=name, ylabel="cosine of ADMM's angle", ylim=(0.8, 1.005))
        bottom.set(xlabel="epoch", ylabel="relative error", ylim=(ACCURACY, 10))
        rows.append([name, f"{np.median(history['angle'][-20:]):.2g}", *counts, claim])
    axes[1, 0].legend()
    print(f"Epochs to a relative error of {ACCURACY:g}, with q = 4\n")
    print_table(["problem", "last angles", *methods(1.0), "paper"], rows)
    problem = recovery("ℓ1")[0]
    plain, fast = (run(problem, m(), 5000, tol=1e-9, check_every=None) for m in (ap.ADMM, ap.A3DMM))
    print(f"ℓ1 with all defaults, to tol=1e-9: ADMM {plain.epochs}, A3DMM {fast.epochs}")
    save_figure(figure, "paper_a3dmm")


if __name__ == "__main__":
    main()
