"""Basis pursuit, min ‖x‖₁ subject to Ax = b, beside SCS.

Our time is the whole call, with stating the problem. That of SCS is what it reports for its own
set-up and solve, without CVXPY's. Each of our rows is at least as accurate as SCS's answer.
"""

import cvxpy as cp
import numpy as np
from common import parser, print_hardware, print_table, timed

import asyncprox as ap


def planted(rows, size, seed):
    rng = np.random.default_rng(seed)
    A, signal = rng.standard_normal((rows, size)), np.zeros(size)
    signal[rng.choice(size, rows // 5, replace=False)] = rng.standard_normal(rows // 5)
    return A, signal


def by_columns(A, b, blocks):
    parts = np.array_split(A, blocks, axis=1)
    return ap.Constrained([ap.Block(part, ap.prox.L1()) for part in parts], b)


def by_projection(A, b):
    blocks = [ap.Block(1, ap.prox.L1()), ap.Block(-1, ap.prox.Affine(A, b))]
    return ap.Constrained(blocks, np.zeros(A.shape[1]))


STATEMENTS = {
    "one block": lambda A, b: by_columns(A, b, 1),
    "32 blocks": lambda A, b: by_columns(A, b, 32),
    "L1 and Affine": by_projection,
}
RUNS = [
    ("one block", None, None),
    ("32 blocks", None, None),
    ("L1 and Affine", None, None),
    ("L1 and Affine", ap.A3DMM(), None),
    ("L1 and Affine", ap.ADMM(), None),
    ("one block", ap.ADMM(), None),
    ("32 blocks", ap.AsyncPDMM(), 1),
    ("32 blocks", ap.AsyncPDMM(), 2),
    ("32 blocks", ap.PDMM(k=2), 2),
    ("32 blocks", ap.PDMM(), 2),
    ("32 blocks", ap.BSUMM(), 2),
]


def scs(A, b):
    x = cp.Variable(A.shape[1])
    model = cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == b])
    model.solve(cp.SCS)
    stats = model.solver_stats
    return stats.setup_time + stats.solve_time, stats.num_iters, x.value


def main():
    options = parser(__doc__)
    options.add_argument("--shape", type=int, nargs=2, default=(640, 2048))
    options.add_argument("--seed", type=int, default=0)
    args = options.parse_args()
    print_hardware()
    A, signal = planted(*args.shape, args.seed)
    b = A @ signal

    def error(x):
        return np.linalg.norm(x[: signal.size] - signal) / np.linalg.norm(signal)

    peer, iterations, x = scs(A, b)
    target = error(x)
    rows = [["", "SCS", "", "", iterations, f"{target:.0e}", f"{peer * 1e3:.0f}", ""]]
    for statement, method, workers in RUNS:

        def call(tol, statement=statement, method=method, workers=workers):
            return ap.solve(STATEMENTS[statement](A, b), method, workers=workers, tol=tol, seed=0)

        tolerances = (10.0**-digits for digits in range(4, 13))
        tol = next(tol for tol in tolerances if error(np.concatenate(call(tol).x)) <= target)
        seconds, result = timed(lambda tol=tol: call(tol), args.repeats, budget=2.0, warm_up=False)
        name = type(method).__name__ if method else "default"
        name += f", k={method.k}" if getattr(method, "k", None) else ""
        quality = f"{error(np.concatenate(result.x)):.0e}"
        speed = f"{seconds * 1e3:.0f}", f"{peer / seconds:.1f}×"
        rows.append([statement, name, result.workers, f"{tol:.0e}", result.epochs, quality, *speed])
    header = ["statement", "method", "workers", "tol", "epochs", "error in x", "ms", "against SCS"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
