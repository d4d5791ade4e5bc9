"""The matrix of a factorisation, with the statistics that every run needs."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from asyncprox.engine.pool import Pool
from asyncprox.engine.program import Program
from asyncprox.kernels.frames import Array
from asyncprox.kernels.linalg import moments
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.sizes import CACHED_BYTES, MOST_PARTS, PANEL_ENTRIES
from asyncprox.models.factorization.sparse import (
    chosen_rows,
    sparse_rows,
    stored_parts,
    transposed_copy,
)
from asyncprox.problems.factorization import Factorization

_BAND = 2048  # columns whose sums stay in the first-level cache
_LARGE = 400_000  # entries; fewer repay neither a second precision nor a transposed copy
# A transposed copy of sparse data may hold this many non-zeros for each entry of the factors. It
# is then no larger than a few times what the run needs anyway.
_COPY_PER_ENTRY = 16


def repays_singles(entries: int) -> bool:
    """Whether a matrix is large enough for float32 products to save time."""
    return entries >= _LARGE


def fits_singles(energy: float) -> bool:
    """Whether sums of products of a matrix's entries are far from the limits of float32."""
    return 1e-20 < energy < 1e20


@dataclass(frozen=True, eq=False)
class Data:
    """A matrix A less its offset, as the kernels read it.

    Attributes
    ----------
    stored
        A C-contiguous array or a CSR matrix: A itself, or Aᵀ if ``transposed``.
    mean : (p,)
        What centring takes from each column. It is zero without centring.
    offset : (p,) or None
        The mean, unless ``stored`` is free of it already.
    column_energy : (p,)
        Each column's sum of squares, after centring.
    gaps
        A CSR pattern of the missing entries, where the centred matrix holds zeros, or None.
    triangular
        Whether ``stored`` is zero below its diagonal.
    flipped
        A CSR copy of the transpose of a sparse ``stored``, or None.
    """

    stored: Any
    transposed: bool
    mean: Array
    offset: Array | None
    column_energy: Array
    gaps: Any = None
    triangular: bool = False
    flipped: Any = None

    @classmethod
    def of(cls, problem: Factorization, pool: Pool) -> "Data":
        """Return the data of a problem."""
        return problem.derived("data", lambda: _describe(problem, pool))

    @classmethod
    def to_factorise(cls, problem: Factorization, pool: Pool) -> "Data":
        """Return the data of a problem, made ready for its rank."""
        data = cls.of(problem, pool)
        return problem.derived(("data", problem.rank), lambda: data.for_rank(problem.rank, pool))

    def for_rank(self, rank: int, pool: Pool) -> Self:
        """Add the transposed copy, with which both products share out by rows, if it is cheap."""
        stored = self.stored
        if not (self.is_sparse and _LARGE < stored.nnz <= _COPY_PER_ENTRY * rank * sum(self.shape)):
            return self
        return dataclasses.replace(self, flipped=transposed_copy(stored, pool))

    def of_columns(self, columns: Array, pool: Pool) -> "Data":
        """Return a copy of some columns of sparse data that have their transposed copy."""
        stored = chosen_rows(self.rows_along(1), columns, pool)
        offset = self.offset
        offset = None if offset is None else offset[columns]
        statistics = self.mean[columns], offset, self.column_energy[columns]
        return Data(stored, True, *statistics, flipped=transposed_copy(stored, pool))

    @classmethod
    def plain(cls, matrix: Array, gaps: Any = None, mean: Array | None = None) -> Self:
        """Wrap a dense matrix that needs no centring."""
        transposed = not matrix.flags.c_contiguous
        energy = np.einsum("ij,ij->j", matrix, matrix, dtype=np.float64)
        stored = np.ascontiguousarray(matrix.T) if transposed else matrix
        return cls(stored, transposed, 0 * energy if mean is None else mean, None, energy, gaps)

    @property
    def matrix(self) -> Any:
        """A, with its offset still in it."""
        return self.stored.T if self.transposed else self.stored

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape[::-1] if self.transposed else self.stored.shape

    @functools.cached_property
    def is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.stored)

    @property
    def dtype(self) -> type[np.floating[Any]]:
        """The precision of the products and of the solution."""
        return np.float32 if self.stored.dtype == np.float32 else np.float64

    @functools.cached_property
    def traffic(self) -> int:
        """The bytes that a product reads from memory."""
        arrays = (self.stored.data, self.stored.indices) if self.is_sparse else (self.stored,)
        size = sum(array.nbytes for array in arrays)
        return size if size >= CACHED_BYTES else 0

    @functools.cached_property
    def energy(self) -> float:
        return float(self.column_energy.sum())

    @functools.cached_property
    def bears_rounding(self) -> bool:
        """Whether float32 products are worth having early in a run, and good to about 1e-6."""
        if not repays_singles(self.stored.size) or not (
            self.is_sparse or self.stored.dtype == np.float64
        ):
            return False
        # An offset of ten times the spread costs one digit.
        return fits_singles(self.energy) and self._offset_energy < 100 * self.energy

    @functools.cached_property
    def rounding_energy(self) -> float:
        """The squared error that rounding leaves in a product with a unit vector, roughly."""
        # Float32 sums are short, and end in float64. Long float64 sums lose a few bits more.
        single = self.dtype is np.float32 and not self.is_sparse
        return 2.0 ** (-48 if single else -100) * (self.energy + self._offset_energy)

    @property
    def _offset_energy(self) -> float:
        return 0.0 if self.offset is None else float(self.shape[0] * self.offset @ self.offset)

    def rows_along(self, axis: int) -> Any:
        """Return sparse data as CSR with a row for each index of an axis, if it is held so."""
        return self.stored if (axis == 0) != self.transposed else self.flipped

    def non_zeros(self, axis: int) -> Array:
        """Count the non-zeros of each row or column; across the stored rows, from a sample."""
        if (rows := self.rows_along(axis)) is not None:
            return np.diff(rows.indptr).astype(np.int64)
        stride = 1 + 2 * (self.stored.nnz // 200_000)  # odd, lest it fall in step with the rows
        return stride * np.bincount(self.stored.indices[::stride], minlength=self.shape[axis])

    def block(self, rows: Any = slice(None), columns: Any = slice(None)) -> Array:
        """Return a dense, centred float64 copy of part of the matrix."""
        if self.flipped is None or self.transposed or rows != slice(None):
            part = self.matrix[rows, columns]
        else:
            part = self.flipped[columns].T.tocsr()
        offset = 0.0 if self.offset is None else self.offset[columns]
        return np.subtract(part.toarray() if self.is_sparse else part, offset, dtype=np.float64)


def _describe(problem: Factorization, pool: Pool) -> Data:
    A = problem.A
    n = problem.A.shape[0]
    is_sparse = scipy.sparse.issparse(A)
    gaps = None
    if problem.allow_nan and np.isnan(A.data if is_sparse else A).any():
        A, gaps = _filled(A, problem.center)
    transposed = A.format == "csc" if is_sparse else not A.flags.c_contiguous
    stored = A.T if transposed else A
    origin = np.zeros(A.shape[1])
    if is_sparse:
        sums, squares = _sparse_moments(stored, transposed, pool)
    else:
        origin += A[0] if problem.center else 0.0
        sums, squares = _dense_moments(stored, transposed, origin, pool)
    if not np.isfinite(squares.sum()):
        problem.check_entries()
        raise ValueError("the data are too large: their sum of squares overflows")
    if not problem.center:
        return Data(stored, transposed, origin, None, squares, gaps)
    mean = origin + sums / n
    energy = np.maximum(squares - sums**2 / n, 0.0)
    if is_sparse and (flat := np.flatnonzero(energy < 1e-6 * squares)).size:
        # That difference kept few digits. Such columns are full, so a dense copy costs no more.
        columns = A[:, flat].astype(np.float64, copy=False).toarray()
        energy[flat] = n * np.var(columns - columns[0], axis=0)
    data = Data(stored, transposed, mean, mean, energy, gaps)
    # Products with the uncentred data lose the digits by which the mean exceeds the spread.
    if not is_sparse and n * (mean @ mean) * np.finfo(data.dtype).eps > 0.1 * data.energy:
        return Data.plain(data.block().astype(data.dtype, copy=False), gaps, mean)
    return data


def _dense_moments(stored: Array, transposed: bool, origin: Array, pool: Pool) -> list[Array]:
    bands = 1 if transposed else -(-origin.size // _BAND)
    most = min(-(-MOST_PARTS // bands), len(stored) // 32 + 1)  # 32 rows repay a row of sums
    parts = int(np.clip(stored.size // PANEL_ENTRIES, 1, most))
    totals = np.zeros((2, 1 if transposed else parts, origin.size))
    job = moments.DenseMoments(
        data=stored,
        transposed=transposed,
        edges=np.arange(parts + 1) * len(stored) // parts,
        bands=np.arange(bands + 1) * origin.size // bands,
        origin=origin,
        sums=totals[0],
        squares=totals[1],
    )
    pool.run(Program.of((TASK.bind(moments.add_moments, job), parts * bands)))
    pool.bytes_read += stored.nbytes if stored.nbytes >= CACHED_BYTES else 0
    with np.errstate(invalid="ignore"):  # the caller reports entries that are not finite
        return list(totals.sum(axis=1))


def _sparse_moments(stored: Any, transposed: bool, pool: Pool) -> list[Array]:
    edges = stored_parts(stored)
    totals = np.zeros((2, 1 if transposed else edges.size - 1, stored.shape[not transposed]))
    job = moments.SparseMoments(
        rows=sparse_rows(stored),
        transposed=transposed,
        edges=edges,
        sums=totals[0],
        squares=totals[1],
    )
    pool.run(Program.of((TASK.bind(moments.add_sparse_moments, job), edges.size - 1)))
    with np.errstate(invalid="ignore"):
        return list(totals.sum(axis=1))


def _filled(A: Any, center: bool) -> tuple[Any, Any]:
    """Return a copy with each gap at its column's mean, or at 0, and the pattern of the gaps."""
    n, p = A.shape
    if scipy.sparse.issparse(A):
        filled = A.tocsr(copy=True)
        values = filled.data
        missing = np.isnan(filled.data)
        gaps = scipy.sparse.csr_array((missing, filled.indices, filled.indptr), (n, p), copy=True)
        gaps.eliminate_zeros()
    else:
        values = filled = A.copy(order="K")
        missing = np.isnan(filled)
        gaps = scipy.sparse.csr_array(missing)
    values[missing] = 0
    if center:
        observed = n - np.bincount(gaps.indices, minlength=p)
        mean = filled.sum(axis=0, dtype=np.float64) / np.maximum(observed, 1)
        values[missing] = mean[gaps.indices]
    return filled, gaps
