"""The leading singular vectors of the data, from which a factorisation starts."""

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.methods.factorization.data import Data
from asyncprox.methods.factorization.pulls import Multiplier

_MOST_ROUNDS = 8


def leading_subspace(
    data: Data, rank: int, size: int, pool: Pool, seed: int, gap: float = 1e-3
) -> tuple[Array, Array]:
    """Return up to ``size`` orthonormal rows Q, and Q·A, whose rows are orthogonal and shrinking.

    Subspace iteration runs until the first ``rank`` rows are close to singular vectors: until a
    round adds less than a fraction ``gap`` to the energy that they capture.
    """
    n, p = data.shape
    if n <= 4 * size and not data.is_sparse and n * p <= 1 << 22:
        return _rotated(np.eye(n), data.block(), size)
    size = min(size, n, p)
    scores, loadings = Multiplier(data, 0, size, pool), Multiplier(data, 1, size, pool)
    sketch = np.random.default_rng([seed, 2]).random((size, p)) - 0.5
    captured = 0.0
    for _ in range(_MOST_ROUNDS):
        basis = _orthonormal(scores(sketch))
        rotation, energies = _eigen(sketch := loadings(basis))
        sketch = rotation @ sketch
        previous, captured = captured, energies[:rank].sum()
        if captured - previous <= gap * captured:
            break
    return rotation @ basis, sketch


def _rotated(basis: Array, projection: Array, size: int) -> tuple[Array, Array]:
    rotation = _eigen(projection)[0][:size]
    return rotation @ basis, rotation @ projection


def _eigen(rows: Array) -> tuple[Array, Array]:
    """Return the rotation that makes rows orthogonal, and their energies, largest first."""
    energies, vectors = np.linalg.eigh(rows @ rows.T)
    return vectors.T[::-1].copy(), energies[::-1]


def _orthonormal(rows: Array) -> Array:
    """Return an orthonormal basis of the rows' span, with zero rows for the missing rank."""
    for _ in range(2):  # the second pass mends what the Gram matrix lost
        norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        rows *= np.divide(1, norms, np.zeros_like(norms), where=norms > 0)[:, None]
        rotation, energies = _eigen(rows)
        kept = energies > 1e-14 * energies[0]
        rows = np.where(kept, np.maximum(energies, 1e-300) ** -0.5, 0)[:, None] * rotation @ rows
        if energies[-1] > 1e-4 * energies[0]:
            break
    return rows
