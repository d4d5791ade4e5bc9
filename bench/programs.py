"""Quadratic programs, min xᵀPx/2 + qᵀx with l ≤ Ax ≤ u: published ones, and awkward ones."""

import csv

import numpy as np
import scipy.io
import scipy.sparse as sp

import asyncprox as ap


def as_problem(P, q, A, lower, upper):
    blocks = [
        ap.Block(A, smooth=ap.smooth.Quadratic(P, q)),
        ap.Block(-1, ap.prox.Box(lower, upper)),
    ]
    return ap.Constrained(blocks, np.zeros(len(lower)))


def maros_meszaros(data):
    """Yield the name, (P, q, A, l, u), the objective's constant and the published optimum."""
    for name, optimum in list(csv.reader((data / "qp/optima.csv").read_text().split()))[1:]:
        yield name, *read(data / "qp" / f"{name}.mat"), float(optimum)


def read(path):
    """Return (P, q, A, l, u) and the objective's constant."""
    fields = scipy.io.loadmat(path)
    P, q, r, A, *bounds = (fields[key].astype(float) for key in "PqrAlu")
    # The files write infinity as 1e20, some of them with rounding errors.
    lower, upper = (np.where(abs(x) < 1e19, x, np.copysign(np.inf, x)).ravel() for x in bounds)
    return (P, q.ravel(), A, lower, upper), r.item()


def planted(seed, size=150, rank=30, spread=0.0, equations=0.3, degenerate=0.0, repeats=0):
    """Return (P, q, A, l, u) and the optimum, which is known from planted optimality conditions.

    Rows and columns are scaled over ``spread`` decades. The share ``degenerate`` of the active
    rows have no multiplier, and ``repeats`` rows appear twice.
    """
    rng = np.random.default_rng(seed)

    def sparse(rows):
        return sp.random_array(
            (rows, size), density=5 / size, rng=rng, data_sampler=rng.standard_normal
        )

    general, factor, x = sparse(size).tocsr(), sparse(rank), rng.normal(size=size)
    A = sp.vstack([general, general[:repeats], sp.eye_array(size)])
    side = rng.choice([-1, 0, 1], A.shape[0], p=[0.2, 0.6, 0.2])
    fixed = (side != 0) & (rng.random(side.size) < equations)
    slack = np.where(rng.random((2, side.size)) < 0.5, np.inf, rng.random((2, side.size)))
    lower = A @ x - np.where((side < 0) | fixed, 0, slack[0])
    upper = A @ x + np.where((side > 0) | fixed, 0, slack[1])
    y = side * rng.random(side.size) * (rng.random(side.size) >= degenerate)
    P = factor.T @ factor
    q = -P @ x - A.T @ y
    rows, columns = (10 ** (spread * (rng.random(count) - 0.5)) for count in A.shape)
    R, C = sp.diags_array(rows), sp.diags_array(columns)
    return (C @ P @ C, C @ q, R @ A @ C, R @ lower, R @ upper), x @ (P @ x / 2 + q)


AWKWARD = {
    "singular P": {},
    "linear": {"rank": 0},
    "badly scaled": {"spread": 6},
    "badly scaled, linear": {"spread": 6, "rank": 0},
    "degenerate": {"degenerate": 0.5, "repeats": 50},
    "degenerate, linear": {"degenerate": 0.5, "repeats": 50, "rank": 0},
    "equations only": {"equations": 1.0, "rank": 150},
    "all of these": {"spread": 4, "degenerate": 0.3, "repeats": 50, "rank": 5, "equations": 0.7},
}
