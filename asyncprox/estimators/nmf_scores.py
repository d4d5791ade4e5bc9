"""The best non-negative scores of samples on given components."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.kernels.linalg.nonnegative import MOST_EXCHANGES, nonnegative_rows
from asyncprox.kernels.linalg.sparse_products import SPAN, gather_rows
from asyncprox.kernels.rounding import LARGEST_ENTRY, RANK_ROUNDING, ROOT_ROUNDING
from asyncprox.kernels.sizes import PANEL_ENTRIES
from asyncprox.models.factorization.sparse import sparse_rows


def improve_scores(X: Any, W: Array, H: Array, l1: float, l2: float, pool: Pool) -> float:
    """Replace W by argmin ½‖X − WH‖² + l1‖W‖₁ + l2‖W‖²/2 over W ≥ 0. NaN in X is missing.

    Return the change in ½‖X − WH‖², which keeps its digits even where the fit is close.
    """
    X = X.tocsr() if scipy.sparse.issparse(X) else X
    Ht = np.array(H.T, np.float64, order="C")
    rank = len(H)
    gram = Ht.T @ Ht
    has_gaps = bool(np.isnan(X.data if scipy.sparse.issparse(X) else X).any())
    height = max(1, int(PANEL_ENTRIES // max(X.size / len(W), rank ** (1 + has_gaps))))
    ridge = l2 * np.eye(rank)
    dependent = (
        np.linalg.matrix_rank(gram + ridge, RANK_ROUNDING * gram.trace(), hermitian=True) < rank
    )
    multiply = _product_with(X, Ht)

    def improve(top: int) -> float:
        rows = W[top : top + height]
        if has_gaps:
            grams, targets = _observed_equations(X[top : top + height], Ht, gram)
        else:
            grams = gram[None]
            targets = multiply(top, top + len(rows))
        before = rows.copy()
        solve_rows = _singular_rows if dependent or has_gaps else nonnegative_rows
        solve_rows(grams + ridge, targets - l1, rows)
        midway = (rows + before) / 2
        fitted = (
            midway @ gram if len(grams) == 1 < len(rows) else np.einsum("ic,icd->id", midway, grams)
        )
        return float(np.vdot(rows - before, fitted - targets))

    return sum(pool.map(improve, range(0, len(W), height)))


def _product_with(X: Any, Ht: Array) -> Callable[[int, int], Array]:
    """Return the function that multiplies a range of X's rows by Hᵀ."""
    if not scipy.sparse.issparse(X):
        return lambda start, stop: X[start:stop] @ Ht
    rank = Ht.shape[1]
    rows = sparse_rows(X)
    table = np.pad(Ht, ((0, 0), (0, -rank % (SPAN // Ht.itemsize))))

    def multiply(start: int, stop: int) -> Array:
        out = np.zeros((stop - start, table.shape[1]))
        gather_rows(rows, table, out, start, stop, 0, len(table))
        return out[:, :rank]

    return multiply


def _singular_rows(grams: Array, targets: Array, rows: Array) -> None:
    """Do as `nonnegative_rows` does, for Gram matrices that may be singular.

    The minimiser may then depend on the start, so that is always zero. Pivoting may also cycle
    or overflow, and the rows that it leaves unsolved go to a slower method that cannot.
    """
    rows[:] = 0
    nonnegative_rows(grams, targets, rows)
    rows[~(rows < LARGEST_ENTRY).all(axis=1)] = 0
    fitted = (grams @ rows[:, :, None])[:, :, 0]
    descent = np.where(rows > 0, abs(targets - fitted), targets - fitted)
    for row in np.flatnonzero((descent > ROOT_ROUNDING * (abs(fitted) + abs(targets))).any(axis=1)):
        rows[row] = _lawson_hanson(grams[row % len(grams)], targets[row])


def _lawson_hanson(gram: Array, target: Array) -> Array:
    """Return argmin ½xᵀGx − targetᵀx over x ≥ 0, as least squares with a square root of G."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    roots = np.sqrt(np.maximum(values, RANK_ROUNDING))
    A = roots[:, None] * vectors.T
    b = (target / norms) @ vectors / roots
    return scipy.optimize.nnls(A, b, maxiter=MOST_EXCHANGES * len(b))[0] / norms


def _observed_equations(panel: Any, Ht: Array, gram: Array) -> tuple[Array, Array]:
    """Return each row's Gram matrix and right-hand side, over its entries that are not NaN."""
    if scipy.sparse.issparse(panel):
        gaps, filled = panel.copy(), panel.copy()
        gaps.data = np.isnan(panel.data).astype(float)
        filled.data = np.nan_to_num(panel.data)
        return gram - np.stack([gaps @ (Ht * h[:, None]) for h in Ht.T], axis=1), filled @ Ht
    seen = ~np.isnan(panel)
    return np.stack([seen * h @ Ht for h in Ht.T], axis=1), np.where(seen, panel, 0) @ Ht
