"""The matrix A = [A₁ … A_J] of a linear constraint, cut into pieces for the workers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.constrained.submatrices import Submatrices

SPARSE_BELOW = 0.2  # the density under which sparse products beat vectorised dense ones
_PIECE = 1 << 15  # entries in a piece: tens of microseconds of work, within a core's own cache
_NARROWEST_DENSE = 32  # columns, so that passes over the rows cost little beside the products


class Stack:
    """The columns of all blocks, each block either dense or sparse. The identity is sparse.

    Attributes
    ----------
    rows, size, columns
        A is rows × size, and the stacked unknown is size × columns.
    starts : (blocks + 1,)
        Where each block begins in the stacked unknown.
    block_of : (size,)
        The block of each column of A.
    dense : (dense columns, rows)
        The transposes of the dense blocks.
    is_dense : (size,) bool
        Which columns those are.
    sparse : (rows, size) CSC
        All other columns.
    first_piece : (blocks + 1,)
        Where each block begins among the pieces, which are ranges of columns.
    diagonal : (blocks,) bool
        Whether no row has two entries in the block, so that AⱼᵀAⱼ is diagonal.
    """

    def __init__(self, matrices: Sequence[Any], rows: int, columns: int) -> None:
        stored = [_stored(matrix, rows) for matrix in matrices]
        widths = np.array([matrix.shape[1] for matrix in stored])
        dense = np.array([isinstance(matrix, np.ndarray) for matrix in stored])
        self.rows = rows
        self.size = int(widths.sum())
        self.columns = columns
        self.starts = np.append(0, np.cumsum(widths))
        self.block_of = np.repeat(np.arange(len(stored)), widths)
        self.is_dense = dense[self.block_of]
        self.dense = np.empty((int(self.is_dense.sum()), rows))
        if dense.any():
            np.concatenate([stored[j].T for j in np.flatnonzero(dense)], out=self.dense)
        self.sparse = self._join([stored[j] for j in np.flatnonzero(~dense)])
        self.entries = self.dense.size + self.sparse.nnz
        self._cut()
        self._number_rows()
        shares_rows = np.diff(self._incidence().indptr) < np.diff(self.sparse.indptr[self.starts])
        self.diagonal = np.where(dense, widths == 1, ~shares_rows)

    @property
    def blocks(self) -> int:
        return self.starts.size - 1

    def span(self, block: int) -> slice:
        """Return a block's rows in the stacked unknown."""
        return slice(self.starts[block], self.starts[block + 1])

    def matrix(self, block: int) -> Any:
        """Return Aⱼ, dense or CSC."""
        span = self.span(block)
        if not self.is_dense[span.start]:
            return self.sparse[:, span]
        first = self._dense_at[self.first_piece[block]]
        return self.dense[first : first + span.stop - span.start].T

    def degrees(self) -> Array:
        """Return how many blocks have an entry in each row."""
        sparse = self._incidence()[:, ~self.is_dense[self.starts[:-1]]]
        degrees = np.bincount(sparse.indices, minlength=self.rows)
        if self.dense.size:
            openings = np.flatnonzero(np.diff(self.block_of[self.is_dense], prepend=-1))
            degrees += np.logical_or.reduceat(self.dense != 0, openings).sum(axis=0)
        return degrees

    def product(self, x: Array) -> Array:
        """Return Ax."""
        return self.sparse @ x + self.dense.T @ x[self.is_dense]

    def adjoint(self, y: Array) -> Array:
        """Return Aᵀy."""
        result = self.sparse.T @ y
        result[self.is_dense] = self.dense @ y
        return result

    def bind(self) -> Submatrices:
        """Return the pieces as the kernels read them."""
        return Submatrices(
            cuts=self.cuts,
            block=self.block_of[self.cuts[:-1]],
            first_piece=self.first_piece,
            dense=self.dense,
            dense_at=self._dense_at,
            data=self.sparse.data,
            places=self._places,
            indptr=self.sparse.indptr.astype(np.uint64),
            touched=self.touched,
            touched_at=self.touched_at,
        )

    def _join(self, parts: list[Any]) -> Any:
        counts = np.zeros(self.size + 1, np.int64)
        if not parts:
            return scipy.sparse.csc_array((self.rows, self.size))
        counts[1:][~self.is_dense] = np.concatenate([p.indptr[1:] - p.indptr[:-1] for p in parts])
        data = np.concatenate([part.data for part in parts], dtype=np.float64)
        indices = np.concatenate([part.indices for part in parts])
        joined = scipy.sparse.csc_array((data, indices, counts.cumsum()), (self.rows, self.size))
        joined.eliminate_zeros()
        return joined

    def _cut(self) -> None:
        """Cut each block into pieces of about equal work."""
        dense_cost = min(self.rows / 4, _PIECE / _NARROWEST_DENSE / min(self.columns, 2))
        sparse_cost = (np.diff(self.sparse.indptr) + 1.0) * self.columns
        before = np.append(0, np.cumsum(np.where(self.is_dense, dense_cost, sparse_cost)))
        within = before[:-1] - before[self.starts[:-1]][self.block_of]
        totals = np.diff(before[self.starts])
        piece = within // (totals / np.ceil(totals / _PIECE))[self.block_of]
        opens = (np.diff(piece, prepend=-1) != 0) | (np.diff(self.block_of, prepend=-1) != 0)
        self.cuts = np.append(np.flatnonzero(opens), self.size)
        self.first_piece = np.searchsorted(self.cuts, self.starts)
        self._dense_at = np.where(self.is_dense, np.cumsum(self.is_dense) - 1, -1)[self.cuts[:-1]]

    def _number_rows(self) -> None:
        """List the rows that each piece touches, and number its entries by that list."""
        bounds = self.sparse.indptr[self.cuts]
        self._places = np.empty(self.sparse.nnz, np.uint32)
        touched = []
        counts = [np.zeros(1, int)]
        # A few pieces at a time, so that the sort stays in the cache.
        splits = np.flatnonzero(np.diff(bounds[:-1] // _PIECE)) + 1
        for pieces in np.split(np.arange(self.cuts.size - 1), splits):
            entries = slice(bounds[pieces[0]], bounds[pieces[-1] + 1])
            owners = np.repeat(pieces, bounds[pieces + 1] - bounds[pieces])
            whole = pieces[self._dense_at[pieces] >= 0, None] * self.rows + np.arange(self.rows)
            keys = np.append(owners * self.rows + self.sparse.indices[entries], whole)
            keys, places = np.unique(keys, return_inverse=True)
            starts = np.searchsorted(keys, np.append(pieces, pieces[-1] + 1) * self.rows)
            self._places[entries] = places[: owners.size] - starts[owners - pieces[0]]
            touched.append((keys % self.rows).astype(np.uint32))
            counts.append(np.diff(starts))
        self.touched = np.concatenate(touched)
        self.touched_at = np.concatenate(counts).cumsum()

    def _incidence(self) -> Any:
        """Return the rows × blocks pattern, in which a dense block has every row."""
        parts = np.ones(self.touched.size, bool), self.touched, self.touched_at[self.first_piece]
        pattern = scipy.sparse.csc_array(parts, (self.rows, self.blocks), copy=True)
        pattern.sum_duplicates()
        return pattern


def stored_entries(matrix: Any, rows: int) -> int:
    """Return how many entries of a block's matrix a `Stack` keeps."""
    if isinstance(matrix, float):
        return rows if matrix else 0
    if scipy.sparse.issparse(matrix):
        return int(np.count_nonzero(matrix.data))
    if not isinstance(matrix, np.ndarray):  # an operator, whose size stands for its work
        return matrix.size
    entries = int(np.count_nonzero(matrix))
    return entries if _is_mostly_zero(matrix, entries) else matrix.size


def as_sparse(matrix: Any, rows: int) -> Any:
    """Return a block's matrix as a CSR or CSC array."""
    if isinstance(matrix, float):
        at = np.arange(rows + 1, dtype=np.int32 if rows < 2**31 - 1 else np.int64)
        return scipy.sparse.csc_array((np.full(rows, matrix), at[:-1], at), (rows, rows))
    return matrix if scipy.sparse.issparse(matrix) else scipy.sparse.csc_array(matrix)


def _stored(matrix: Any, rows: int) -> Any:
    """Return a block's matrix as a CSC array, unless it is better kept dense."""
    if isinstance(matrix, np.ndarray) and not _is_mostly_zero(matrix, np.count_nonzero(matrix)):
        return matrix
    return as_sparse(matrix, rows).tocsc()


def _is_mostly_zero(matrix: Array, entries: Any) -> bool:
    return entries < SPARSE_BELOW * matrix.size or (entries <= len(matrix) and matrix.shape[1] > 1)
