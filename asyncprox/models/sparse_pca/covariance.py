"""The matrix AᵀA of centred data, computed on the pool."""

import itertools
from typing import Any

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.kernels.sizes import MOST_PARTS, TILE_ENTRIES
from asyncprox.models.factorization.data import Data
from asyncprox.models.moments import fill_sparse_scatter

_BAND = 256  # columns of one job; BLAS loses speed on fewer
_ROWS = 4 * _BAND  # the least that one job sums over, for the same reason
_SHARED = 1e10  # multiplications, from which a band's rows are worth sharing out as well
_SMALL_MEAN = 1e3  # a mean's energy, in units of the spread's, that costs three digits
_SPARSE = 0.1  # the share of non-zeros up to which they alone are multiplied faster than all


def bands(columns: int) -> Array:
    """Return the edges of the bands into which AᵀA is cut."""
    count = -(-columns // _BAND)
    return np.arange(count + 1) * columns // count


def covariance(
    data: Data, dtype: Any, pool: Pool, columns: Any = slice(None), result_type: Any = None
) -> Array:
    """Return AᵀA for some columns of A, from products in the precision of ``dtype``."""
    n = data.shape[0]
    energy = data.column_energy[columns]
    offset = np.zeros_like(energy) if data.offset is None else data.offset[columns]
    # Taking the mean off afterwards spares a copy, but only a small mean leaves enough digits.
    small_mean = bool(np.all(n * offset**2 <= _SMALL_MEAN * energy))
    result = np.empty((energy.size, energy.size), result_type or dtype)
    source = data.matrix
    if data.is_sparse:
        source = (source if isinstance(columns, slice) else source[:, columns]).tocsr()
        columns = slice(None)
    if data.is_sparse and small_mean and source.nnz <= _SPARSE * n * energy.size:
        fill_sparse_scatter(result, source, offset, pool)
    else:
        in_place = not data.is_sparse and isinstance(columns, slice)
        in_place &= source.dtype == dtype == np.float64 and small_mean
        _fill_by_blas(result, source, None if in_place else columns, offset, dtype, pool)
    pool.bytes_read += data.traffic
    return result


def _fill_by_blas(
    result: Array, source: Any, columns: Any, offset: Array, dtype: Any, pool: Pool
) -> None:
    """Multiply centred copies of some columns, a panel at a time, or with None all as they are."""
    n = source.shape[0]
    p = len(result)
    spans = [slice(*pair) for pair in itertools.pairwise(bands(p))]
    # The cheaper jobs, on the diagonal, go last and even out the workers.
    pairs = [*itertools.combinations(spans, 2), *zip(spans, spans, strict=True)]
    layers = max(1, min(MOST_PARTS // len(pairs), n // _ROWS)) if n * p * p > _SHARED else 1
    height = n if columns is None else min(n, layers * _ROWS)
    order: Any = "F" if isinstance(source, np.ndarray) and not source.flags.c_contiguous else "C"
    panel = source if columns is None else np.empty((height, p), dtype, order)
    sums: dict[tuple[int, int], Array] = {}

    def add(job: tuple[int, int]) -> None:
        pair, layer = job
        rows = panel[layer * len(panel) // layers : (layer + 1) * len(panel) // layers]
        block = rows[:, pairs[pair][0]].T @ rows[:, pairs[pair][1]]
        if sums.setdefault(job, block) is not block:
            sums[job] += block

    def collect(pair: int) -> None:
        first, second = pairs[pair]
        block = sums.pop((pair, 0)).astype(np.float64, copy=False)
        for layer in range(1, layers):
            block += sums.pop((pair, layer))
        if columns is None:
            block -= n * np.outer(offset[first], offset[second])
        result[first, second] = block
        result[second, first] = block.T

    for top in range(0, n, height):
        if columns is not None:
            panel = panel[: n - top]
            _centre(source, top, columns, offset, panel, pool)
        pool.map(add, itertools.product(range(len(pairs)), range(layers)))
    pool.map(collect, range(len(pairs)))


def _centre(source: Any, top: int, columns: Any, offset: Array, out: Array, pool: Pool) -> None:
    """Fill ``out`` with the centred rows from ``top`` on."""
    step = max(1, 2 * TILE_ENTRIES // out.shape[1])

    def fill(row: int) -> None:
        target = out[row : row + step]
        part = source[top + row : top + row + len(target)]
        part = part[:, columns] if isinstance(part, np.ndarray) else part.toarray()
        np.subtract(part, offset, out=target, dtype=np.float64)

    pool.map(fill, range(0, len(out), step))
