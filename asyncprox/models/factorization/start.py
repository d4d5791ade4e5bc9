"""Where a factorisation starts. Factors here have one row per component."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from asyncprox import checks
from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.models.factorization import panels
from asyncprox.models.factorization.data import Data
from asyncprox.models.factorization.loss import column_losses
from asyncprox.models.factorization.nonnegative_start import nonnegative_factors
from asyncprox.models.factorization.ridge_path import completed_subspace
from asyncprox.models.factorization.spectrum import SPARE, leading_subspace
from asyncprox.models.factorization.terms import FactorTerms
from asyncprox.prox import NonNegative, Prox

_ROUGH_FIT = 1.25  # times the misfit that filling gaps with means would cause in an exact fit
_TOO_LARGE = 100  # times the data's energy; the updates shrink a start of less by themselves


def given_start(x0: Any, shape: tuple[int, int], rank: int) -> list[Array]:
    """Check the user's ``[X, Y]``."""
    if not isinstance(x0, list | tuple) or len(x0) != 2:
        raise ValueError("x0 must be the two factors [X, Y], or an earlier Result")
    start = [checks.dense(f"x0[{i}]", factor, 2) for i, factor in enumerate(x0)]
    for i, wanted in enumerate(((shape[0], rank), (rank, shape[1]))):
        if start[i].shape != wanted:
            raise ValueError(f"x0[{i}] must have shape {wanted}, not {start[i].shape}")
    return [factor.astype(np.float64, copy=False) for factor in (start[0].T, start[1])]


def repaired_start(start: list[Array], data: Data, terms: FactorTerms, pool: Pool) -> list[Array]:
    """Shrink a given start that is far too large for the data."""
    left, right = start
    # From far too large a product, the components end up cancelling one another instead of
    # shrinking, and then hardly move for their size.
    seen = 1 - (0 if data.gaps is None else data.gaps.nnz / math.prod(data.shape))
    energy = seen * np.vdot(panels.gram(left, pool), panels.gram(right, pool))
    if not energy > _TOO_LARGE * data.energy > 0:
        return start
    shrunk = [factor * (data.energy / energy) ** 0.25 for factor in start]
    leaves_a_set = math.isinf(terms.value(shrunk, pool)) and math.isfinite(terms.value(start, pool))
    return start if leaves_a_set else shrunk


def singular_pairs(
    data: Data, rank: int, pool: Pool, seed: int, *, heeds_gaps: bool = True
) -> tuple[Array, Array]:
    """Do as `leading_subspace` does, with gaps unknown."""
    if not (heeds_gaps and _gaps_matter(data)):
        return leading_subspace(data, rank, rank + SPARE, pool, seed)
    seen = ~data.gaps.astype(bool).toarray()
    counts = seen.sum(axis=0)
    filled = data.block()
    means = filled.sum(axis=0) / np.maximum(counts, 1)
    np.copyto(filled, means, where=~seen)
    pairs = leading_subspace(Data.plain(filled), rank, rank + SPARE, pool, seed)
    # The means are a far cheaper guess, and good enough for data that the rank fits only roughly.
    misfit = np.linalg.norm(filled - pairs[0][:rank].T @ pairs[1][:rank]) ** 2
    misfit_of_means = filled.var(axis=0) @ (len(filled) - counts)
    if misfit >= _ROUGH_FIT * misfit_of_means or not counts.any():
        return pairs
    known = scipy.sparse.csr_array(seen, dtype=np.float64)
    known.data = filled[seen]
    return completed_subspace(known, rank, pool, seed)


def losses_of(pairs: tuple[Array, Array], data: Data, pool: Pool) -> Array:
    """Return each column's loss at the product of some `singular_pairs`."""
    if _gaps_matter(data):
        return column_losses(data, pairs, pool)
    return (data.column_energy - np.einsum("cj,cj->j", pairs[1], pairs[1])) / 2


def _gaps_matter(data: Data) -> bool:
    """Whether the data have gaps for which zero is a poor guess."""
    mostly_zeros = data.is_sparse and 2 * data.stored.nnz < math.prod(data.shape)
    return data.gaps is not None and not mostly_zeros


def singular_start(
    pairs: tuple[Array, Array],
    rank: int,
    terms: FactorTerms,
    pool: Pool,
    losses: Callable[[tuple[Array, Array]], Array] | None = None,
) -> list[Array]:
    """Return a truncated SVD, shared evenly between the factors and made feasible.

    Given the function that finds the ``losses`` of such pairs, two non-negative factors get their
    own start.
    """
    if losses and all(map(_is_nonnegative, terms.applied)):
        pairs = pairs[0][:rank], pairs[1][:rank]
        return [_padded(rows, rank) for rows in nonnegative_factors(*pairs, losses(pairs), pool)]
    left, right = (_padded(rows, rank) for rows in pairs)
    root = np.sqrt(panels.row_norms(right, pool))[:, None]
    return feasible(left * root, right / np.where(root > 0, root, 1), terms)


def _padded(rows: Array, count: int) -> Array:
    padded = np.zeros((count, rows.shape[1]))
    padded[: len(rows)] = rows[:count]
    return padded


def feasible(left: Array, right: Array, terms: FactorTerms) -> list[Array]:
    """Project onto the factors' sets, with each component's sign chosen to lose least."""

    def project(term: Prox, factor: Array) -> Array:
        return term.prox(factor, 1e-300) if _confines(term) else factor

    if not any(map(_confines, terms.applied)):
        return [left, right]
    options = [
        (project(terms.applied[0], sign * left.T).T, project(terms.applied[1], sign * right))
        for sign in (1, -1)
    ]
    kept = [np.einsum("ij,ij->i", x, left) * np.einsum("ij,ij->i", y, right) for x, y in options]
    signs = np.where(kept[1] > kept[0], -1.0, 1.0)[:, None]
    return [project(terms.applied[0], (signs * left).T).T, project(terms.applied[1], signs * right)]


def _confines(term: Prox) -> bool:
    return term.is_indicator or _is_nonnegative(term)


def _is_nonnegative(term: Prox) -> bool:
    return isinstance(term, NonNegative) or getattr(term, "nonnegative", False)
