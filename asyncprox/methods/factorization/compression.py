"""Replaces tall data by a square root of its covariance, on which sparse PCA is the same."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.methods.factorization.data import Data
from asyncprox.methods.factorization.pulls import Multiplier

_EXPECTED_EPOCHS = 40
_BAND = 256  # columns of the covariance that one job computes
_PANEL = 512  # rows that it centres at a time


@dataclass(frozen=True)
class Compression:
    """A matrix R of at most p rows with RᵀR = AᵀA, so that A = QR for some orthonormal Q."""

    data: Data
    pivots: Array  # the columns of R that form a triangle

    @staticmethod
    def pays(data: Data, rank: int) -> bool:
        """Whether it saves time, and needs less than a fifth of the data's memory or little."""
        n, p = data.shape
        if data.is_sparse or data.gaps is not None:
            return False
        cost, saving = n * p * p + 2 * p**3, _EXPECTED_EPOCHS * 4 * (n - p) * p * max(rank, 8)
        return cost < saving and 8 * p * p < max(data.stored.nbytes / 8, 1 << 24)

    @classmethod
    def of(cls, data: Data, pool: Pool) -> Self:
        covariance = gram_matrix(data, pool)
        # Unit columns make the rank decision independent of each column's units.
        scale = np.sqrt(np.diagonal(covariance))
        inverse = np.divide(1, scale, np.zeros_like(scale), where=scale > 0)
        covariance *= inverse
        covariance *= inverse[:, None]
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(covariance.T, lower=1, overwrite_a=1)
        root, places = factor.T[: max(rank, 1)], np.argsort(order)
        for top in range(0, len(root), _BAND):
            rows = root[top : top + _BAND]
            rows[:] = np.triu(rows, top)[:, places] * scale
        return cls(Data.plain(root), order[:rank] - 1)

    def shrink(self, scores: Array, data: Data, pool: Pool) -> Array:
        """Return scores·Q, for scores with one row per component."""
        if self.pivots.size == 0:
            return np.zeros((len(scores), 1))
        pull = Multiplier(data, 1, len(scores), pool)(scores)[:, self.pivots]
        triangle = self.data.stored[:, self.pivots]
        return scipy.linalg.solve_triangular(triangle, pull.T, trans="T", check_finite=False).T


def gram_matrix(data: Data, pool: Pool) -> Array:
    """Return AᵀA for centred A. Only the upper triangle is filled."""
    n, p = data.shape
    bands = -(-p // _BAND)
    edges = [band * p // bands for band in range(bands + 1)]
    # Taking the mean off afterwards spares a copy, but only a small mean leaves enough digits.
    in_place = data.stored.dtype == np.float64 and (
        data.offset is None or bool(np.all(n * data.offset**2 <= 1e3 * data.column_energy))
    )
    gram = np.zeros((p, p))

    def fill(pair: tuple[slice, slice]) -> None:
        first, second = pair
        if in_place:
            gram[pair] = data.matrix[:, first].T @ data.matrix[:, second]
            if data.offset is not None:
                gram[pair] -= n * np.outer(data.offset[first], data.offset[second])
            return
        for top in range(0, n, _PANEL):
            panel = data.block(slice(top, top + _PANEL), first)
            other = panel if first == second else data.block(slice(top, top + _PANEL), second)
            gram[pair] += panel.T @ other

    slices = [slice(*pair) for pair in itertools.pairwise(edges)]
    # The cheaper jobs, on the diagonal, go last and even out the workers.
    pool.map(fill, [*itertools.combinations(slices, 2), *zip(slices, slices, strict=True)])
    return gram
