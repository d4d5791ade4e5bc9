"""CSR matrices as the kernels read them, and copies of them made on the pool.

SciPy's own copies use one thread, which on a server would be a large part of a fit.
"""

from typing import Any

import numpy as np
import scipy.sparse

from asyncprox.engine.pool import Pool
from asyncprox.engine.program import Program, even_parts
from asyncprox.kernels.frames import Array
from asyncprox.kernels.linalg import sparse_copies
from asyncprox.kernels.linalg.sparse_products import SparseRows
from asyncprox.kernels.runtime.workers import TASK

_NON_ZEROS_PER_PART = 1 << 17  # enough to repay a task
_PIECE = 12  # non-zeros of a row in one band of columns, which repay the search for them
_TASKS_PER_WORKER = 2  # a band's share of the non-zeros is not known beforehand
MOST_PARTS = 64  # each has sums of its own, which one thread adds up


def sparse_rows(matrix: Any) -> SparseRows:
    """Show a CSR matrix to the kernels."""
    arrays = map(np.ascontiguousarray, (matrix.indptr, matrix.indices, matrix.data))
    return SparseRows(**dict(zip(("pointers", "indices", "values"), arrays, strict=True)))


def stored_parts(matrix: Any) -> Array:
    """Cut the rows of a CSR matrix into parts that each repay an array as long as a row."""
    least = max(_NON_ZEROS_PER_PART, 4 * matrix.shape[1])
    return even_parts(matrix.indptr, int(np.clip(matrix.nnz // least, 1, MOST_PARTS)))


def transposed_copy(matrix: Any, pool: Pool) -> Any:
    """Return the transpose of a CSR matrix with sorted indices, as CSR."""
    columns, edges, index = matrix.shape[1], stored_parts(matrix), matrix.indices.dtype
    pointers, indices = np.zeros(columns + 1, index), np.empty(matrix.nnz, index)
    values = np.empty(matrix.nnz, matrix.dtype)
    parts, longest = edges.size - 1, matrix.nnz // (_PIECE * matrix.shape[0])
    bands = max(1, min(_TASKS_PER_WORKER * pool.workers // parts, longest))
    job = sparse_copies.Transposition(
        source=sparse_rows(matrix),
        target=SparseRows(pointers=pointers, indices=indices, values=values),
        edges=edges,
        bands=np.arange(bands + 1) * columns // bands,
        places=np.zeros((parts, columns), index),
    )
    pool.run(
        Program.of(
            (TASK.bind(sparse_copies.count_columns, job), parts),
            (TASK.bind(sparse_copies.find_places, job), 1),
            (TASK.bind(sparse_copies.fill_places, job), parts * bands),
        )
    )
    return scipy.sparse.csr_array((values, indices, pointers), matrix.shape[::-1])


def chosen_rows(matrix: Any, rows: Array, pool: Pool) -> Any:
    """Return ``matrix[rows]``."""
    pointers = np.zeros(rows.size + 1, matrix.indptr.dtype)
    np.cumsum(np.diff(matrix.indptr)[rows], out=pointers[1:])
    arrays = (np.empty(pointers[-1], array.dtype) for array in (matrix.data, matrix.indices))
    result = scipy.sparse.csr_array((*arrays, pointers), (rows.size, matrix.shape[1]))
    job = sparse_copies.Selection(
        source=sparse_rows(matrix),
        target=sparse_rows(result),
        rows=rows,
        edges=stored_parts(result),
    )
    pool.run(Program.of((TASK.bind(sparse_copies.take_rows, job), job.edges.size - 1)))
    return result
