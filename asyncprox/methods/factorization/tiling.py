"""How a factor is cut into tiles."""

import numpy as np

from asyncprox.kernels.factors import GRANULE
from asyncprox.kernels.frames import Array
from asyncprox.methods.factorization.data import Data

_TILES_PER_WORKER = 4  # with fewer, reads are too stale for momentum
_WIDEST_DENSE = 384  # long enough to stream from memory, short enough to sweep in the cache
_WIDEST_SPARSE = 4096  # each tile of columns visits every row, so there should be few


def tile_edges(data: Data, axis: int, rank: int, workers: int) -> Array:
    """Cut the rows (axis 0) or columns (axis 1) of the data into tiles of about equal work."""
    length = data.shape[axis]
    granules = -(-length // GRANULE)
    tiles = -(-length // (_WIDEST_SPARSE if data.is_sparse else _WIDEST_DENSE))
    if workers > 1:
        # A tile narrower than this would spend more on its Gram matrix than it saves.
        affordable = max(2 * _TILES_PER_WORKER, length // max(32, 2 * rank))
        tiles = max(tiles, min(_TILES_PER_WORKER * workers, affordable))
        tiles += -tiles % workers if tiles > workers else 0
    tiles = min(tiles, granules)
    if data.is_sparse:
        work = np.add.reduceat(_non_zeros(data, axis) + rank, np.arange(0, length, GRANULE))
        cuts = np.searchsorted(np.cumsum(work), np.arange(1, tiles) * (work.sum() / tiles)) + 1
    else:
        cuts = np.arange(1, tiles) * granules // tiles
    return np.unique(np.concatenate(([0], np.minimum(cuts * GRANULE, length), [length])))


def _non_zeros(data: Data, axis: int) -> Array:
    """Count the non-zeros of each row or column; across the stored rows, from a sample."""
    if (axis == 0) != data.transposed:
        return np.diff(data.stored.indptr).astype(np.int64)
    stride = 1 + 2 * (data.stored.nnz // 200_000)
    return stride * np.bincount(data.stored.indices[::stride], minlength=data.shape[axis])
