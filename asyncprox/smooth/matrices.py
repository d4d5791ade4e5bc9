"""The matrix of a smooth term: dense, sparse, an `Operator`, or a number for a multiple of I."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from asyncprox import checks
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.linalg import linear
from asyncprox.kernels.linalg.interpreted import interpreted_product
from asyncprox.kernels.runtime.interpreter import Callback
from asyncprox.smooth.operators import Operator, is_operator
from asyncprox.smooth.probing import explicit

EXACT_SIDE = 200  # up to this, a norm comes from the Gram matrix; beyond, from Lanczos


def checked(name: str, value: Any) -> Any:
    """Return a float, or a matrix as `checks.matrix` does."""
    if np.isscalar(value):
        return checks.number(name, value, -math.inf)
    return checks.matrix(name, value)


def checked_map(name: str, value: Any) -> Any:
    """Return what `checked` does, or an `Operator` whose matrix is too costly to recover."""
    if type(value) is np.ndarray:
        return checks.dense(name, value, 2)
    if isinstance(value, Operator):
        return value
    if is_operator(value):
        value = explicit(Operator(name, value))
    return value if isinstance(value, Operator) else checked(name, value)


def entries(matrix: Any) -> int:
    """Return how many entries are stored."""
    return 1 if isinstance(matrix, float) else matrix.size


def as_dense(matrix: Any) -> Array:
    """Return a dense or sparse matrix as an array."""
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def transposed(matrix: Any) -> Any:
    """Return the transpose, without a copy."""
    return matrix if isinstance(matrix, float) else matrix.T


def sparse_lines(matrix: Any) -> linear.SparseLines:
    """Return a CSR or CSC array as the kernels read it."""
    indices = np.ascontiguousarray(matrix.indices)
    return linear.SparseLines(
        data=np.ascontiguousarray(matrix.data),
        indices=indices.view(f"u{indices.itemsize}"),
        indptr=matrix.indptr.astype(np.int64),
        by_rows=matrix.format == "csr",
    )


def bind_product(matrix: Any, columns: int) -> Closure:
    """Return the `PRODUCT` closure for unknowns of this many columns."""
    if isinstance(matrix, float):
        return linear.PRODUCT.bind(linear.multiple_product, linear.Multiple(factor=matrix))
    if isinstance(matrix, Operator):

        def product(x: Array, out: Array, first: int, last: int) -> None:
            out[first:last] = (matrix @ x)[first:last]

        return linear.PRODUCT.bind(interpreted_product, Callback.of(product))
    if scipy.sparse.issparse(matrix):
        return linear.PRODUCT.bind(linear.sparse_product, sparse_lines(matrix))
    by_rows = matrix.flags.c_contiguous
    frame = linear.DenseLines(lines=matrix if by_rows else matrix.T, by_rows=by_rows)
    blas = columns > 1 and matrix.dtype == np.float64
    return linear.PRODUCT.bind(linear.blas_product if blas else linear.dense_product, frame)


def multiply(matrix: Any, x: Array) -> Array:
    """Return matrix @ x in float64. NumPy would first copy a float32 matrix."""
    if isinstance(matrix, float):
        return matrix * x
    if matrix.dtype == np.float64:
        return matrix @ x
    unknowns = np.array(x, dtype=np.float64, order="C").reshape(len(x), -1)
    out = np.empty((matrix.shape[0], unknowns.shape[1]))
    bind_product(matrix, out.shape[1])(unknowns, out, 0, len(out))
    return out.reshape(len(out), *x.shape[1:])


def squared_norm(matrix: Any, slack: float = 1e-4) -> float:
    """Return ‖A‖²: exactly if A is small, or else a bound within ``slack``."""
    if isinstance(matrix, float):
        return matrix * matrix
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    side = tall.shape[1]
    if side <= EXACT_SIDE:
        if isinstance(tall, Operator):
            gram: Any = np.array([tall.T @ (tall @ unit) for unit in np.eye(side)])
        else:
            tall = tall.astype(np.float64, copy=False)
            gram = tall.T @ tall
        return float(np.linalg.eigvalsh(as_dense(gram))[-1])
    start = np.random.default_rng(0).standard_normal(side)
    scale = float(np.abs(multiply(tall, start)).max())
    if scale == 0.0:
        return 0.0
    gram = scipy.sparse.linalg.LinearOperator(
        (side, side), lambda x: multiply(tall.T, multiply(tall, x)) / scale**2, dtype=np.float64
    )
    basis = 12 if slack > 0.01 else 20  # Lanczos vectors between tests of convergence
    top = scipy.sparse.linalg.eigsh(gram, 1, v0=start, ncv=basis, tol=slack)[0]
    return float(top[0]) * scale**2 * (1.0 + slack)
