"""Where a factorisation starts. Factors here have one row per component."""

import dataclasses
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.methods.block_descent import Descent
from asyncprox.methods.factorization.data import Data
from asyncprox.methods.factorization.iteration import Iteration
from asyncprox.methods.factorization.spectrum import leading_subspace
from asyncprox.methods.factorization.terms import Terms, row_norms
from asyncprox.methods.factorization.workspace import Staffing, Workspace
from asyncprox.prox import Prox

_SPARE = 8  # directions beyond the rank, which speed up subspace iteration


def given_start(x0: Any, shape: tuple[int, int], rank: int) -> list[Array]:
    """Check the user's ``[X, Y]``."""
    if not isinstance(x0, list | tuple) or len(x0) != 2:
        raise ValueError("x0 must be the two factors [X, Y], or an earlier Result")
    start = [checks.dense(f"x0[{i}]", factor, 2) for i, factor in enumerate(x0)]
    for i, wanted in enumerate(((shape[0], rank), (rank, shape[1]))):
        if start[i].shape != wanted:
            raise ValueError(f"x0[{i}] must have shape {wanted}, not {start[i].shape}")
    return [start[0].T, start[1]]


def singular_start(data: Data, rank: int, terms: Terms, pool: Pool, seed: int) -> list[Array]:
    """Return the truncated SVD, shared evenly between the factors and made feasible."""
    basis, projection = leading_subspace(data, rank, rank + _SPARE, pool, seed)
    left, right = _padded(basis, rank), _padded(projection, rank)
    root = np.sqrt(row_norms(right))[:, None]
    return _feasible(left * root, right / np.where(root > 0, root, 1), terms)


def _padded(rows: Array, count: int) -> Array:
    padded = np.zeros((count, rows.shape[1]))
    padded[: len(rows)] = rows[:count]
    return padded


def _feasible(left: Array, right: Array, terms: Terms) -> list[Array]:
    """Project onto the factors' sets, with each component's sign chosen to lose least."""

    def project(term: Prox, factor: Array) -> Array:
        confines = term.is_indicator or getattr(term, "nonnegative", False)
        return term.prox(factor, 1e-300) if confines else factor

    options = [
        (project(terms.applied[0], sign * left.T).T, project(terms.applied[1], sign * right))
        for sign in (1, -1)
    ]
    kept = [np.einsum("ij,ij->i", x, left) * np.einsum("ij,ij->i", y, right) for x, y in options]
    signs = np.where(kept[1] > kept[0], -1.0, 1.0)[:, None]
    return [project(terms.applied[0], (signs * left).T).T, project(terms.applied[1], signs * right)]


SET = dict(size=lambda k: 2 * k, gap=1e-3, tol=1e-3, starts=("svd",))


def pca_start(
    data: Data, rank: int, terms: Terms, descent: Descent, pool: Pool, seed: int
) -> list[Array]:
    """Solve sparse PCA within the data's leading subspace, where an epoch costs very little."""
    basis, projection = leading_subspace(data, rank, SET["size"](rank), pool, seed, SET["gap"])
    coarse = dataclasses.replace(
        descent, synchronous=True, order="cyclic", noise=0.0, batch_size=None
    )
    space = Workspace(Data.plain(projection), rank, terms, coarse, Staffing(pool, 1), seed)
    best = None
    for name in SET["starts"]:
        scores = np.eye(rank, len(basis))
        if name == "varimax":
            R = np.eye(rank)
            V = scores @ projection
            for _ in range(SET.get("vits", 15)):
                u, _, vt = np.linalg.svd(((R @ V) ** 3) @ V.T)
                R = u @ vt
            scores = R @ scores
        if name == "random":
            scores = np.linalg.qr(np.random.default_rng().standard_normal((rank, rank)))[0] @ scores
        space.load(_feasible(scores * terms.radius, scores @ projection / terms.radius, terms))
        run = Iteration(space, coarse, SET["tol"], None, seed)
        for _ in range(100):
            run.advance(run.interval())
            state = run.measure()
            if not state.residual > SET["tol"]:
                break
        if best is None or state.objective < best[0]:
            best = (state.objective, [f.copy() for f in space.factors])
    left, right = best[1]
    return [left @ basis, right]
