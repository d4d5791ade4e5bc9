"""The first two moments of some rows, which add up to those of all."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.kernels.linalg.scatter import add_column_products
from asyncprox.models.dense import DenseMatrix

_BAND = 32  # rows of a sparse block's scatter in one job: they stay in a core's cache
_DENSE = 0.25  # the share of non-zeros from which BLAS on all the entries is faster


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean of some rows, and their sums of products about it.

    Attributes
    ----------
    origin, offset : (p,)
        The mean is their sum. The origin lies among the rows, so that a mean far larger than the
        spread, as that of timestamps is, costs no digits.
    scatter : (p, p), or its diagonal alone
        AᵀA for the centred rows A.
    """

    rows: int
    origin: Array
    offset: Array
    scatter: Array

    @classmethod
    def of(cls, block: Any, pool: Pool, *, diagonal: bool = False) -> Self:
        """Measure a checked matrix, which is copied. No bit depends on the number of workers."""
        n, p = block.shape
        if scipy.sparse.issparse(block) and block.nnz > _DENSE * n * p:
            block = block.toarray()
        if scipy.sparse.issparse(block):
            block = block.tocsr()
            # A column that is at least half zeros has a mean no larger than its spread.
            is_full = np.bincount(block.indices, minlength=p) > n / 2
            origin = np.where(is_full, block[:1].toarray()[0].astype(np.float64), 0)
        else:
            origin = block[0].astype(np.float64)
        block = shifted(block, origin, np.float64)
        offset = block.sum(axis=0) / n
        with np.errstate(over="ignore", invalid="ignore"):
            if diagonal:
                scatter = (block**2).sum(axis=0) - n * offset**2
            else:
                scatter = _scatter(block, offset, pool)
        moments = cls(n, origin, offset, scatter)
        if not np.isfinite(moments.column_energy).all():
            raise ValueError("the data are too large: their sum of squares overflows")
        return moments

    @property
    def mean(self) -> Array:
        return self.origin + self.offset

    @property
    def column_energy(self) -> Array:
        """Each column's sum of squares about its mean."""
        return np.maximum(self.scatter if self.scatter.ndim == 1 else self.scatter.diagonal(), 0)

    def diagonal(self) -> Self:
        """Return the moments without the products of different columns."""
        return dataclasses.replace(self, scatter=self.column_energy)

    def mapped(self, before: Any, factor: Array, after: Any) -> "Moments":
        """Return the moments of (rows + before)·factor + after."""
        offset = (self.origin + before + self.offset) * factor
        scatter = self._products(factor)
        scatter *= self.scatter
        return Moments(self.rows, after + np.zeros_like(offset), offset, scatter)

    def __add__(self, other: "Moments") -> "Moments":
        """Merge two sets of rows, by the formula of Chan, Golub and LeVeque."""
        rows = self.rows + other.rows
        shift = (other.origin - self.origin) + (other.offset - self.offset)
        scatter = self._products(shift * np.sqrt(self.rows * (other.rows / rows)))
        scatter += self.scatter
        scatter += other.scatter
        return Moments(rows, self.origin, self.offset + shift * (other.rows / rows), scatter)

    def _products(self, row: Array) -> Array:
        return row**2 if self.scatter.ndim == 1 else np.outer(row, row)


def shifted(matrix: Any, origin: Array, dtype: Any) -> Any:
    """Return a copy of matrix − origin. A sparse one is CSR, and fills only where it must."""
    if not scipy.sparse.issparse(matrix):
        return np.subtract(matrix, origin, out=np.empty(matrix.shape, dtype), dtype=np.float64)
    if not origin.any():
        return matrix.tocsr().astype(dtype)
    ones = scipy.sparse.csr_array(np.ones((matrix.shape[0], 1)))
    filling = ones @ scipy.sparse.csr_array(origin[None])
    filling.sort_indices()
    return (matrix.tocsr() - filling).astype(dtype, copy=False)


def _scatter(block: Any, mean: Array, pool: Pool) -> Array:
    n, p = block.shape
    if not scipy.sparse.issparse(block):
        return DenseMatrix(block, pool).gram(np.arange(p)) - n * np.outer(mean, mean)
    scatter = np.empty((p, p))
    fill_sparse_scatter(scatter, block, mean, pool)
    return scatter


def fill_sparse_scatter(out: Array, rows: Any, mean: Array, pool: Pool) -> None:
    """Set ``out`` to AᵀA, where A is these CSR rows less their mean, from the non-zeros alone."""
    values = rows.data.astype(np.float64, copy=False)

    def fill(first: int) -> None:
        own = slice(first, first + _BAND)
        band = np.outer(-rows.shape[0] * mean[own], mean[first:])
        add_column_products(rows.indptr, rows.indices, values, first, band)
        out[own, first:] = band
        out[first:, own] = band.T

    pool.map(fill, range(0, len(out), _BAND))
