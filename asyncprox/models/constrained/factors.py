"""Cached factorisations, which make a quadratic block's update exact."""

import itertools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from asyncprox.engine.pool import Pool
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import PROX
from asyncprox.kernels.linalg import factored
from asyncprox.problems.stack import Stack
from asyncprox.smooth import LeastSquares, matrices

DENSE_LIMIT = 6000  # the largest side of a dense factor: 300 MB, and about a second
#: Flops for a factorisation that has no good alternative: tens of seconds.
LONGEST_BUDGET = 1e12
_ALWAYS_DENSE = 64  # the side up to which SuperLU's set-up costs more than a dense factor
_TILE = 1024  # the side of a tile of a Gram matrix: BLAS gains nothing from more
_COST_OF_A_SPARSE_PRODUCT = 200  # in dense flops, for each pair of entries
_NOT_CONVEX = "a Quadratic term's P is not positive semidefinite, so the problem is not convex"


class System(ABC):
    """The matrix H = P + ρ BᵀWB + diag(d), for fixed P, B and diagonal W."""

    closure: Closure
    # A singular system is made definite by this much of its diagonal. That is a proximal term, so
    # it moves no solution.
    shift = 1e-9

    @abstractmethod
    def factorise(self, rho: float, diagonal: Array) -> None:
        """Make `closure` multiply by H⁻¹, for this ρ and d."""


class WeightedSystem(System):
    """A system whose W may change too."""

    @abstractmethod
    def weigh(self, weights: Array) -> None:
        """Set W for the next factorisation."""


def system(
    hessian: Any, matrix: Any, weights: Array, pool: Pool, budget: float = 1e11
) -> System | None:
    """Return the system of P (or None), B and W, unless it costs over ``budget`` flops."""
    size = matrix.shape[1]
    if size > _ALWAYS_DENSE and all(_is_sparse(part) for part in (hessian, matrix)):
        sparse = _SparseSystem(hessian, matrix.tocsr(), weights)
        # Sparse elimination runs at about a tenth of the dense rate.
        if sparse.cost() < min(budget, size**3 / 30) or sparse.is_thin:
            return sparse
    products = 0 if scipy.sparse.issparse(matrix) else matrix.shape[0]
    if size <= DENSE_LIMIT and size**2 * (size / 3 + products) <= budget:
        return _DenseSystem(hessian, matrix, weights, pool)
    return None


def row_system(stack: Stack, steps: Array, pool: Pool, budget: float) -> System | None:
    """Return the system of A·diag(steps)·Aᵀ, unless it costs over ``budget`` flops."""
    counts = np.diff(stack.sparse.indptr).clip(max=heavy_row(stack.rows))
    if _COST_OF_A_SPARSE_PRODUCT * np.vdot(counts, counts) > budget:
        return None
    if not stack.dense.size:
        return system(None, stack.sparse.T, steps, pool, budget)
    if stack.rows > DENSE_LIMIT:
        return None
    sparse_part = gram(stack.sparse.T, steps, pool) if stack.sparse.nnz else None
    return system(sparse_part, stack.dense, steps[stack.is_dense], pool, budget)


def heavy_row(size: int) -> float:
    """Return the entries from which a row of B fills BᵀWB more than it would as a border."""
    return max(30, 2 * np.sqrt(size))


def gram(matrix: Any, weights: Array, pool: Pool) -> Any:
    """Return BᵀWB. If B is dense, only the lower triangle is sure to be filled."""
    if scipy.sparse.issparse(matrix):
        return _sparse_gram(matrix, weights)
    scaled = matrix * np.sqrt(weights)[:, None]
    size = matrix.shape[1]
    result = np.zeros((size, size))
    side = min(max(-(-size // 2), _TILE // 8), _TILE)
    spans = [slice(start, start + side) for start in range(0, size, side)]

    def fill(tile: tuple[slice, slice]) -> None:
        result[tile] = scaled[:, tile[0]].T @ scaled[:, tile[1]]

    # The tiles on the diagonal take half as long, so they go last.
    pool.map(fill, [*itertools.combinations(spans[::-1], 2), *zip(spans, spans, strict=True)])
    return result


def _sparse_gram(matrix: Any, weights: Array) -> Any:
    return matrix.T @ (scipy.sparse.diags_array(weights) @ matrix)


def _is_sparse(matrix: Any) -> bool:
    return matrix is None or scipy.sparse.issparse(matrix)


def _positive(diagonal: Array) -> Array:
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)


class _DenseSystem(WeightedSystem):
    def __init__(self, hessian: Any, matrix: Any, weights: Array, pool: Pool) -> None:
        self._hessian = None if hessian is None else matrices.as_dense(hessian)
        self._matrix = matrix
        self._pool = pool
        self.weigh(weights)
        self._frame = factored.DenseFactor(lower=np.empty(self._gram.shape))
        self.closure = PROX.bind(factored.solve_dense, self._frame)

    def weigh(self, weights: Array) -> None:
        self._gram = matrices.as_dense(gram(self._matrix, weights, self._pool))

    def factorise(self, rho: float, diagonal: Array) -> None:
        whole = np.multiply(self._gram, rho, out=self._frame.lower)
        if self._hessian is not None:
            whole += self._hessian
        whole.flat[:: len(whole) + 1] += diagonal + self.shift * _positive(
            whole.diagonal() + diagonal
        )
        if scipy.linalg.lapack.dpotrf(whole.T, clean=False, overwrite_a=True)[1]:
            raise ValueError(_NOT_CONVEX)


class _SparseSystem(WeightedSystem):
    """Rows of B with many entries would fill BᵀWB, so they border H instead."""

    def __init__(self, hessian: Any, matrix: Any, weights: Array) -> None:
        size = matrix.shape[1]
        self._matrix = matrix
        self._heavy = np.diff(matrix.indptr) > heavy_row(size)
        self._hessian = scipy.sparse.csr_array((size, size)) if hessian is None else hessian
        self.weigh(weights)
        # So small and sparse a system is cheap whatever the bound on its fill says.
        self.is_thin = size <= 2000 and self._gram.nnz + self._hessian.nnz + matrix.nnz < 30 * size
        nothing = np.empty(0)
        none = np.empty(0, np.uint64)
        self._frame = factored.SparseFactor(
            data=nothing, indices=none, indptr=none, pivots=nothing, place=none, scratch=nothing
        )
        self.closure = PROX.bind(factored.solve_sparse, self._frame)

    def weigh(self, weights: Array) -> None:
        matrix, heavy = self._matrix, self._heavy
        self._gram = _sparse_gram(matrix[~heavy], weights[~heavy])
        self._border = scipy.sparse.diags_array(np.sqrt(weights[heavy])) @ matrix[heavy]

    def cost(self) -> float:
        """Bound the flops of a factorisation, by those of a banded one with the hubs put last."""
        pattern = (abs(self._gram) + abs(self._hessian)).tocsr()
        size = pattern.shape[0]
        plain = np.diff(pattern.indptr) <= 10 * np.sqrt(size)
        hubs = size - plain.sum() + self._border.shape[0]
        if not plain.any():
            return float(hubs) ** 3 / 3
        pattern = pattern[plain][:, plain] + scipy.sparse.eye_array(plain.sum(), format="csr")
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
        place = np.argsort(order)
        widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
        return float(np.sum((widths + float(hubs)) ** 2) + float(hubs) ** 3 / 3)

    def factorise(self, rho: float, diagonal: Array) -> None:
        border = self._border
        size = len(diagonal)
        whole = self._hessian + rho * self._gram
        shift = self.shift * _positive(
            whole.diagonal() + diagonal + rho * border.power(2).sum(axis=0)
        )
        whole = whole + scipy.sparse.diags_array(diagonal + shift)
        if border.shape[0]:
            corner = scipy.sparse.eye_array(border.shape[0]) / -rho
            whole = scipy.sparse.block_array([[whole, border.T], [border, corner]])
        # A quasi-definite matrix needs no pivoting, so its LU is LDLᵀ.
        lu = scipy.sparse.linalg.splu(
            whole.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        lower = scipy.sparse.tril(lu.L, -1, format="csc")
        frame = self._frame
        frame.data = lower.data
        frame.pivots = lu.U.diagonal()
        if np.count_nonzero(frame.pivots > 0) < size:
            raise ValueError(_NOT_CONVEX)
        frame.indices = lower.indices.astype(np.uint64)
        frame.indptr = lower.indptr.astype(np.uint64)
        frame.place = lu.perm_c[:size].astype(np.uint64)
        frame.scratch = np.empty(whole.shape[0])


class WideSystem(System):
    """H = weight·XᵀX + ρG, for a wide X and a diagonal G, through the rows of X.

    Its closure adds the term's gradient too. ``core`` is the system of Xᵀ with W = G⁻¹.
    """

    def __init__(self, term: LeastSquares, core: System, diagonal: Array, x: Array) -> None:
        self._core = core
        self._diagonal = diagonal
        self._weight = term.weight
        core.shift = 1e-14  # here it would change the term itself, and the core is definite anyway
        target = np.ascontiguousarray(term.b, np.float64).reshape(len(term.b), -1)
        self._frame = factored.WideLeastSquares(
            x=x,
            target=target,
            forward=matrices.bind_product(term.A, x.shape[1]),
            backward=matrices.bind_product(term.A.T, x.shape[1]),
            core=core.closure,
            steps=np.empty(len(x)),
            point=np.empty_like(x),
            misfit=np.empty_like(target),
        )
        self.closure = PROX.bind(factored.solve_wide, self._frame)

    def factorise(self, rho: float, diagonal: Array) -> None:
        self._frame.steps = 1.0 / (rho * self._diagonal)
        self._core.factorise(1.0 / rho, np.full(len(self._frame.target), 1.0 / self._weight))
