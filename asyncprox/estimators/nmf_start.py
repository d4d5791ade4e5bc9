"""The starts of non-negative factorisation that scikit-learn names."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.utils import check_array, check_random_state
from sklearn.utils.extmath import row_norms

from asyncprox.engine.pool import Pool
from asyncprox.estimators.base import seed_for
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import TINY
from asyncprox.models.factorization import panels
from asyncprox.models.factorization.data import Data
from asyncprox.models.factorization.run import require_factor_memory
from asyncprox.models.factorization.start import singular_pairs
from asyncprox.problems.factorization import Factorization

INITS = (None, "random", "nndsvd", "nndsvda", "nndsvdar", "custom")
_SPECK = 1e-2  # of the data's mean: the size of the random entries that "nndsvdar" fills in


def nmf_start(
    problem: Factorization, init: str | None, random_state: Any, pool: Pool
) -> list[Array]:
    """Return [W, H]."""
    require_factor_memory(problem)
    mean = _mean(problem.A)
    n, p = problem.A.shape
    rank = problem.rank
    rng = check_random_state(random_state)
    if init == "random" or (init is None and rank > min(n, p)):
        H, W = (np.sqrt(mean / rank) * abs(rng.standard_normal(s)) for s in ((rank, p), (n, rank)))
        return [W, H]
    if rank > min(n, p):
        raise ValueError(
            f"init = '{init}' can only be used when n_components <= min(n_samples, n_features)"
        )
    data = Data.to_factorise(problem, pool)
    left, right = (rows[:rank] for rows in singular_pairs(data, rank, pool, seed_for(random_state)))
    factors = _positive_parts(left, right)
    if init is None:
        starts = factors, _turned_parts(left, right, pool)
        factors = min(starts, key=lambda start: _distance(start, left, right, pool))
    for factor in factors:
        gaps = factor == 0
        if init == "nndsvda":
            factor[gaps] = mean
        elif init == "nndsvdar":
            factor[gaps] = _SPECK * mean * abs(rng.standard_normal(np.count_nonzero(gaps)))
    return [factors[0].T, factors[1]]


def custom_start(W: Any, H: Any, shape: tuple[int, int], rank: int | None) -> list[Array]:
    """Check the user's W and H. With no ``rank``, H gives it."""
    if W is None or H is None:
        raise ValueError("init='custom' needs both W and H")
    W, H = check_array(W, input_name="W"), check_array(H, input_name="H")
    rank = rank or len(H)
    for name, factor, wanted in (("H", H, (rank, shape[1])), ("W", W, (shape[0], rank))):
        for axis, ordinal in enumerate(("first", "second")):
            if factor.shape[axis] != wanted[axis]:
                raise ValueError(
                    f"Array with wrong {ordinal} dimension passed to NMF (input {name}): "
                    f"its shape must be {wanted}, not {factor.shape}"
                )
        check_non_negative(name, factor)
        if not factor.any():
            raise ValueError(f"{name} is full of zeros, from where no update moves")
    return [W, H]


def _positive_parts(left: Array, right: Array) -> list[Array]:
    """Keep the larger non-negative part of each singular pair (Boutsidis and Gallopoulos, 2008)."""
    parts = [np.maximum(rows, 0) for rows in (left, right)]
    negatives = parts[0] - left, parts[1] - right
    norms, negative_norms = (np.array([*map(row_norms, side)]) for side in (parts, negatives))
    flipped = negative_norms.prod(axis=0) > norms.prod(axis=0)
    norms[:, flipped] = negative_norms[:, flipped]
    scales = np.divide(np.sqrt(norms.prod(axis=0)), norms, np.zeros_like(norms), where=norms > 0)
    for part, negative, scale in zip(parts, negatives, scales, strict=True):
        part[flipped] = negative[flipped]
        part *= scale[:, None]
    return parts


def _turned_parts(left: Array, right: Array, pool: Pool) -> list[Array]:
    """Turn each singular pair towards a sample of its own, and keep its non-negative part.

    Separate parts of like size have like singular values, so each singular vector mixes many of
    them. Pivoting picks a sample from each part, and the rotation is the nearest to those.
    """
    pivots = scipy.linalg.qr(left.astype(np.float32), mode="raw", pivoting=True)[-1]
    turn = scipy.linalg.polar(left[:, pivots[: len(left)]])[0].T
    parts = [np.maximum(panels.combined(turn, rows, pool), 0) for rows in (left, right)]
    scales = np.sqrt(row_norms(parts[1]))[:, None]
    parts[0] *= scales
    parts[1] /= np.maximum(scales, TINY)
    return parts


def _distance(start: list[Array], left: Array, right: Array, pool: Pool) -> float:
    """Return the squared distance of a start's product from leftᵀ·right, less a constant."""
    overlaps = [
        panels.summed(pool, lambda own, given: own @ given.T, *pair)
        for pair in zip(start, (left, right), strict=True)
    ]
    return np.vdot(*(panels.gram(factor, pool) for factor in start)) - 2 * np.vdot(*overlaps)


def _stored(A: Any) -> Array:
    return A.data if scipy.sparse.issparse(A) else A


def check_non_negative(name: str, A: Any) -> None:
    """Check a matrix that may be sparse or hold NaN."""
    if np.fmin.reduce(_stored(A), axis=None, initial=0) < 0:
        raise ValueError(f"Negative values in data passed to NMF (input {name})")


def _mean(A: Any) -> float:
    """Return the mean of the entries that are not NaN."""
    values = _stored(A)
    count = math.prod(A.shape)
    if math.isnan(total := values.sum(dtype=np.float64)):
        total = np.nansum(values, dtype=np.float64)
        count = count - int(np.isnan(values).sum())
    return float(total) / max(count, 1)
