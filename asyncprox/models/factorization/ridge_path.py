"""The leading singular vectors of a matrix of which only some entries are known.

With zeros in the gaps, an offset or a large component would pass for noise that buries the rest.
So the known entries are fitted by alternating least squares, with a ridge that falls in stages.
A component appears once the ridge is below its size, by when the larger ones have been fitted
(Hastie, Mazumder, Lee and Zadeh, 2015).
"""

import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.completion import Entries, RowFits, loss, ridge_rows
from asyncprox.kernels.rounding import FORMULA_ROUNDING, INPUT_ROUNDING
from asyncprox.kernels.sizes import TILE_ENTRIES
from asyncprox.models.factorization.data import Data
from asyncprox.models.factorization.spectrum import SPARE, leading_subspace
from asyncprox.problems.factorization import Factorization

#: Passes over a row in an epoch. More cost as much again, and the other factor soon moves.
ROW_STEPS = 3
_FALL = 4  # of the ridge from one stage to the next
_EPOCHS = 3  # in a stage: enough for a new component to turn from its random start
_OUTLYING = 10  # times the typical size, beyond which a row or column is scaled down


def entries_of(matrix: Any) -> Entries:
    """Return a float64 CSR matrix as the kernels read it."""
    return Entries(
        indptr=matrix.indptr.astype(np.int64),
        indices=matrix.indices.astype(np.uint32),
        data=matrix.data,
    )


def completed_subspace(
    known: Any, rank: int, pool: Pool, seed: int, least_ridge: float = 0.0
) -> tuple[Array, Array]:
    """Do as `leading_subspace` does, for a CSR matrix whose absent entries are unknown."""
    n, p = known.shape
    rank = min(rank, n, p)
    # The ridge would rather leave the gaps of a huge row or column empty than fill them.
    by_row = _excess_sizes(known)
    by_column = _excess_sizes(known.T.tocsr())
    scaled = known.copy()
    scaled.data /= by_row.repeat(np.diff(known.indptr)) * by_column[known.indices]
    # A huge entry takes a component for itself, which would leave its row and column undetermined.
    entries = scaled.tocoo()
    is_huge = _huge_entries(entries.data, rank - 1)
    rows, columns = entries.row[is_huge], entries.col[is_huge]
    rest = entries.data[~is_huge], (entries.row[~is_huge], entries.col[~is_huge])
    others = scipy.sparse.csr_array(rest, (n, p)) if rows.size else scaled
    X, Yt = _ridge_path(others, rank - rows.size, pool, seed, least_ridge)
    excess = entries.data[is_huge] - np.einsum("ic,ic->i", X[rows], Yt[columns])
    X = np.c_[X, np.arange(n)[:, None] == rows]
    Yt = np.c_[Yt, excess * (np.arange(p)[:, None] == columns)]
    left, values, right = _product_svd(by_row[:, None] * X, by_column[:, None] * Yt)
    return left.T, (right * values).T


def _huge_entries(values: Array, most: int) -> Array:
    """Mark the entries, if there are at ``most`` so many, that each dwarf all others together."""
    squares = np.square(values)
    split = max(values.size - most - 1, 0)
    ranked = np.partition(squares, split)
    largest = np.sort(ranked[split:])
    below = ranked[:split].sum() + np.cumsum(largest[:-1])
    return squares >= largest[1:][(largest[1:] > _OUTLYING * below) & (below > 0)].min(
        initial=np.inf
    )


def _ridge_path(
    scaled: Any, rank: int, pool: Pool, seed: int, least_ridge: float
) -> tuple[Array, Array]:
    """Return X and Yᵀ."""
    n, p = scaled.shape
    sides = entries_of(scaled), entries_of(scaled.T.tocsr())
    rng = np.random.default_rng([seed, 2])
    X = np.zeros((n, rank))
    Yt = np.zeros((p, rank))
    values = np.zeros(rank)
    ridge = float(np.linalg.norm(scaled.data))
    least_ridge = max(least_ridge, FORMULA_ROUNDING * ridge)
    misfit = math.inf
    share = scaled.nnz / (n * p)
    if scaled.data.any():
        # From a random direction the first component may settle on signs that it cannot leave.
        filled = Data.of(Factorization(scaled, 1), pool)
        first = leading_subspace(filled, 1, 1 + SPARE, pool, seed)[1][0]
        values[0] = np.linalg.norm(first)
        Yt[:, 0] = first / math.sqrt(values[0])
    while scaled.data.any():
        ridge = max(ridge / _FALL, least_ridge)
        absent = values < ridge
        Yt[:, absent] += rng.normal(0, math.sqrt(ridge / p), (p, absent.sum()))
        for _ in range(_EPOCHS):
            _fit_rows(sides[0], X, Yt, ridge, pool)
            _fit_rows(sides[1], Yt, X, ridge, pool)
        left, values, right = _product_svd(X, Yt)
        X = left * np.sqrt(values)
        Yt = right * np.sqrt(values)
        before = misfit
        misfit = loss(RowFits(entries=sides[0], own=X, other=Yt), 0, n)
        smallest = share * values[-1]  # the ridge takes ridge/share off each singular value
        if ridge <= max(least_ridge, INPUT_ROUNDING * smallest) or pool.overdue():
            break
        if smallest > _FALL * ridge:  # all components have appeared
            if _FALL * misfit > before:
                break
            ridge /= _FALL
    return X, Yt


def _excess_sizes(matrix: Any) -> Array:
    """Return each row's size over the typical one where that is outlying, and otherwise 1.

    The size is the geometric mean of the non-zeros, which one huge entry hardly changes.
    """
    rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))[matrix.data != 0]
    counts = np.bincount(rows, minlength=matrix.shape[0])
    logs = np.bincount(rows, np.log(abs(matrix.data[matrix.data != 0])), counts.size)
    if not rows.size:
        return np.ones(counts.size)
    sizes = np.exp(logs / np.maximum(counts, 1)) * (counts > 0)
    excess = sizes / np.median(sizes[counts > 0])
    return np.where(excess > _OUTLYING, excess, 1.0)


def _fit_rows(entries: Entries, own: Array, other: Array, ridge: float, pool: Pool) -> None:
    marks = np.arange(0, entries.data.size, TILE_ENTRIES)
    cuts = np.unique(np.r_[0, np.searchsorted(entries.indptr, marks), len(own)]).tolist()

    def fit(rows: tuple[int, int]) -> None:
        ridge_rows(entries, own[slice(*rows)], rows[0], other, ridge, 0.0, ROW_STEPS)

    pool.map(fit, itertools.pairwise(cuts))


def _product_svd(X: Array, Yt: Array) -> tuple[Array, Array, Array]:
    """Return U, s and V such that XY = U·diag(s)·Vᵀ."""
    (left, left_core), (right, right_core) = np.linalg.qr(X), np.linalg.qr(Yt)
    turn, values, back = np.linalg.svd(left_core @ right_core.T)
    return left @ turn, values, right @ back.T
