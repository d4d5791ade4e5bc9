"""Non-negative factors near a truncated SVD. Factors here have one row per component."""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import EPS, TINY
from asyncprox.models.factorization import panels

_MOST_STEPS = 100  # of the search for a basis, which usually takes 10 to 30
_SLIGHT = 1e-2  # the accuracy of a step's equations; its square is a gain that ends the search
_DAMPING_FACTOR = 4  # Levenberg and Marquardt's damping changes by this at each trial


def nonnegative_factors(left: Array, right: Array, losses: Array, pool: Pool) -> list[Array]:
    """Return a start, given `leading_subspace`'s result and the ``losses`` of the columns."""
    factors = positive_parts(left, right, pool)
    if not is_close(right, losses, pool):  # no basis will make the factors non-negative
        W, H = (np.maximum(rows, 0) for rows in _turned_to_samples(left, right, pool))
        starts = factors, _balanced(W, H, pool)
        return min(starts, key=lambda start: _distance(start, left, right, pool))
    # A component that is one huge entry stays as it is.
    values = panels.row_norms(right, pool)
    spread = abs(left).max(axis=1) * abs(right).max(axis=1) <= (1 - _SLIGHT) * values
    if right[spread].any():
        sizes = np.linalg.norm(right[spread], axis=0)
        excess = np.maximum(sizes / np.median(sizes[sizes > 0]), 1)  # or huge columns would decide
        W, H = _turned_to_samples(left[spread], right[spread] / excess, pool)
        W, H = _least_negative(W, H, 2 * losses.size * np.median(losses), pool)
        factors[0][spread] = np.maximum(W, 0)
        factors[1][spread] = np.maximum(H * excess, 0)
    return _balanced(factors[0], factors[1], pool)


def is_close(right: Array, losses: Array, pool: Pool) -> bool:
    """Whether a typical component exceeds the misfit. Medians keep huge columns out of both."""
    fitted = losses[right.any(axis=0)]
    typical = np.median(panels.row_norms(right, pool))
    return bool(fitted.size and 2 * fitted.size * np.median(fitted) < typical**2)


def positive_parts(left: Array, right: Array, pool: Pool) -> list[Array]:
    """Keep the larger non-negative part of each singular pair (Boutsidis and Gallopoulos, 2008)."""
    parts = [np.maximum(rows, 0) for rows in (left, right)]
    negatives = [parts[0] - left, parts[1] - right]
    sizes = [panels.row_norms(W, pool) * panels.row_norms(H, pool) for W, H in (parts, negatives)]
    flipped = sizes[1] > sizes[0]
    for part, negative in zip(parts, negatives, strict=True):
        part[flipped] = negative[flipped]
    return _balanced(parts[0], parts[1], pool)


def _turned_to_samples(left: Array, right: Array, pool: Pool) -> list[Array]:
    """Rotate the components so that each points at a sample of its own.

    Separate parts of like size have like singular values, so each singular vector mixes many of
    them. Pivoting picks a sample from each part.
    """
    pivots = scipy.linalg.qr(left.astype(np.float32), mode="raw", pivoting=True)[-1]
    turn = scipy.linalg.polar(left[:, pivots[: len(left)]])[0].T
    return [panels.combined(turn, rows, pool) for rows in (left, right)]


def _balanced(W: Array, H: Array, pool: Pool) -> list[Array]:
    """Give each component's two rows the same length, in place."""
    norms = np.array([panels.row_norms(factor, pool) for factor in (W, H)])
    scales = np.sqrt(norms.prod(axis=0)) / np.maximum(norms, TINY)
    for factor, scale in zip((W, H), scales, strict=True):
        panels.scale_rows(factor, scale, pool)
    return [W, H]


def _distance(start: list[Array], left: Array, right: Array, pool: Pool) -> float:
    """Return the squared distance of a start's product from leftᵀ·right, less a constant."""
    overlaps = [
        panels.summed(pool, lambda own, given: own @ given.T, *pair)
        for pair in zip(start, (left, right), strict=True)
    ]
    return np.vdot(*(panels.gram(factor, pool) for factor in start)) - 2 * np.vdot(*overlaps)


def _least_negative(W: Array, H: Array, misfit: float, pool: Pool) -> list[Array]:
    """Return the TW and T⁻ᵀH that lose least with their negative entries. Their product is WᵀH.

    Only the few negative entries move alternating updates along T, so those crawl where the
    components differ in size. Levenberg and Marquardt's method does not. It ends once the loss is
    slight beside the ``misfit`` of the data.
    """
    unit = np.linalg.norm(H)  # the steps take fourth powers
    factors = _balanced(W, H / unit, pool)
    cost = _clipping_cost(factors)
    enough = _SLIGHT * max(misfit / unit**2, EPS)
    damping = 1.0
    for _ in range(_MOST_STEPS):
        if cost <= enough or pool.overdue():
            break
        basis = np.eye(len(W)) + _basis_step(factors, damping)
        trial = _balanced(basis @ factors[0], np.linalg.pinv(basis).T @ factors[1], pool)
        gain = cost - _clipping_cost(trial)
        if not gain >= 0:
            damping *= _DAMPING_FACTOR
            continue
        factors = trial
        if gain < _SLIGHT**2 * cost:
            break
        cost -= gain
        damping /= _DAMPING_FACTOR
    return [factors[0], unit * factors[1]]


def _clipping_cost(factors: list[Array]) -> float:
    """Return the energy that balanced factors lose with their negative entries, row by row."""
    negative = sum(np.square(np.minimum(factor, 0)).sum(axis=1) for factor in factors)
    return float(np.square(factors[0]).sum(axis=1) @ negative)


def _basis_step(factors: list[Array], damping: float) -> Array:
    """Return the damped Gauss–Newton step E, which adds EW to W and takes EᵀH from H."""
    rank = len(factors[0])
    sizes = np.square(factors[0]).sum(axis=1)
    slopes = [sizes[:, None] * (np.minimum(factor, 0) @ factor.T) for factor in factors]
    # Row c of E meets only the entries where W's row c is negative, and column c those of H's.
    by_row, by_column = (
        sizes[:, None, None] * np.array([(part := factor[:, row < 0]) @ part.T for row in factor])
        for factor in factors
    )
    mixing = 1 - np.eye(rank)  # the diagonal would only rescale the components
    shift = damping * np.outer(sizes, sizes) + TINY

    def curved(flat: Array) -> Array:
        E = flat.reshape(rank, rank)
        own = np.einsum("cde,ce->cd", by_row, E) + np.einsum("dce,ed->cd", by_column, E)
        return (mixing * own + shift * E).ravel()

    diagonal = np.einsum("cdd->cd", by_row) + np.einsum("dcc->cd", by_column) + shift
    descent = mixing * (slopes[1].T - slopes[0])
    hessian = LinearOperator((rank * rank,) * 2, curved, dtype=np.float64)
    inverse = scipy.sparse.diags_array(1 / diagonal.ravel())
    step = cg(hessian, descent.ravel(), rtol=_SLIGHT, maxiter=_MOST_STEPS, M=inverse)[0]
    return step.reshape(rank, rank)
