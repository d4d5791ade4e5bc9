"""Ma, "Recent developments of ADMM with multi-block variables": divergence, and its cures."""

import dataclasses

import numpy as np
from common import parser, print_table, save_figure
from papers import PUBLISHED, follow, panels, run

import asyncprox as ap

A = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])
FORMS = {"counterexample": (None, 1.0278), "strongly convex": (ap.prox.SquaredL2(0.1), 1.0087)}
FIXED = {"rho": 1.0, **PUBLISHED}
METHODS = {
    "ADMM": ap.ADMM(**FIXED),
    "BSUM-M": ap.BSUMM(hold=False, **FIXED),
    "RBSUM-M": ap.BSUMM(randomized=True, hold=False, **FIXED),
    "Jacobian ADMM": ap.JacobianADMM(**FIXED),
    "PDMM": ap.PDMM(**FIXED),
}
START = [np.ones(1)] * 3


def example(prox):
    return ap.Constrained([ap.Block(A[:, [j]], prox) for j in range(3)], np.zeros(3))


def spectral_radius(problem, method):
    """Build the matrix of one epoch, by starting from each unit vector of (x, y)."""
    blank, columns = run(problem, method, 0), []
    for unit in np.eye(6):
        start = dataclasses.replace(blank, x=np.split(unit[:3], 3), y=unit[3:])
        result = run(problem, method, 1, x0=start)
        columns.append(np.concatenate([*result.x, result.y]))
    return np.abs(np.linalg.eigvals(columns)).max()


def distance(problem, first, second, epochs=200):
    """Return the largest difference between two methods' iterates."""
    paths = [
        follow(problem, method, epochs, lambda it: np.concatenate([*it.x, it.y]), x0=START)[0]
        for method in (first, second)
    ]
    return np.abs(paths[0] - paths[1]).max()


def compare_methods(name, ax):
    prox, radius = FORMS[name]
    problem = example(prox)
    ours = spectral_radius(problem, METHODS["ADMM"])
    yield name, "spectral radius of ADMM", f"{ours:.4f}", radius
    for label, method in METHODS.items():
        options = {"x0": START, "tol": 1e-6, "check_every": None}
        sizes, result = follow(problem, method, 10**6, lambda it: np.abs(it.x).max(), **options)
        ax.loglog(result.history["epoch"][: len(sizes)], sizes, label=label)
        claim = "diverges" if label == "ADMM" else "converges"
        yield name, label, f"{result.status} at epoch {result.epochs}", claim
    ax.set(title=name, xlabel="epoch", ylabel="largest |x|")
    ax.legend()


def draw_mean_iterates(label, ax, starts=50):
    problem, paths = example(None), []
    for seed in range(starts):
        options = {"x0": np.random.default_rng(seed).uniform(-1, 1, (3, 1)), "seed": seed}
        paths.append(follow(problem, METHODS[label], 400, lambda it: np.ravel(it.x), **options)[0])
    ax.plot(np.mean(paths, axis=0), label=["x₁", "x₂", "x₃"])
    ax.set(title=f"{label}, mean of {starts} starts", xlabel="epoch")
    ax.legend()


def main():
    parser(__doc__).parse_args()
    figure, axes = panels(2, 2)
    rows = [row for pair in zip(FORMS, axes[0], strict=True) for row in compare_methods(*pair)]
    for label, ax in zip(("BSUM-M", "RBSUM-M"), axes[1], strict=True):
        draw_mean_iterates(label, ax)
    twins = [
        (ap.PDMM(tau=1 / 3, nu=2 / 3, **FIXED), ap.SplitADMM(**FIXED)),
        (ap.PDMM(tau=1, nu=0, inflation=3.5, **FIXED), ap.JacobianADMM(inflation=3.5, **FIXED)),
    ]
    for pdmm, twin in twins:
        gap = distance(example(None), pdmm, twin)
        rows.append(["counterexample", f"PDMM less {type(twin).__name__}", f"{gap:.1g}", 0])
    print_table(["problem", "claim", "ours", "paper"], rows)
    save_figure(figure, "paper_multi_block")


if __name__ == "__main__":
    main()
