"""Robust principal component analysis."""

import dataclasses
import math
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from asyncprox import checks
from asyncprox.engine.blas import single_threaded_blas
from asyncprox.engine.cores import usable_cores
from asyncprox.engine.pool import Pool
from asyncprox.engine.result import Result
from asyncprox.estimators.base import Estimator, seed_for, workers_for
from asyncprox.estimators.components import unit_rows
from asyncprox.kernels.frames import Array
from asyncprox.memory import require_memory
from asyncprox.methods.async_pdmm import AsyncPDMM
from asyncprox.methods.pdmm import PDMM
from asyncprox.methods.pursuit import PursuitADMM, project
from asyncprox.problems.pursuit import ComponentPursuit
from asyncprox.solving import solve

_BLOCK_METHODS = {"pdmm": PDMM, "async_pdmm": AsyncPDMM}
_FUSED_COPIES, _BLOCK_COPIES = 6, 30  # float64 arrays of the data's size that a fit may hold
_EXTREME = 1e120  # the squares of larger entries, or of their inverses, are unsafe
_ROUNDING = 1e-10  # singular values below this share of the largest are no components


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Split a matrix into a part of low rank and sparse outliers.

    Minimises ‖L‖* + α‖S‖₁ + ‖X − L − S‖²/(2·noise), with X = L + S if ``noise`` is 0. X is not
    centred, and its transpose has the same split.

    Parameters
    ----------
    alpha
        By default 1/√max(n_samples, n_features). A larger α finds fewer outliers.
    noise
        In the units of X. For dense noise of deviation σ, try σ·√max(n_samples, n_features).
    solver
        "auto" is "admm", by far the fastest, which gives the same bits for any ``n_jobs``. "pdmm"
        and "async_pdmm" update L and S at the same time.
    tol
        For "admm", ‖X − L − S‖ less any noise must fall below tol·‖L‖, and the relative dual
        residual below tol·min(max(mn/10, 1000), 1500·min(m, n), 200000) for an m×n matrix. The
        other solvers hold both residuals to tol, as in `solve`.
    max_iter
        The most epochs. By default, a limit that suits the solver.
    n_jobs
        The number of threads. By default all cores, or fewer for small data.
    random_state
        Seeds the block order of "async_pdmm".
    verbose
        Show a progress bar.

    Attributes
    ----------
    low_rank_, sparse_ : (n_samples, n_features)
        L and S.
    components_ : (n_components_, n_features)
        The right singular vectors of L.
    singular_values_ : (n_components_,)
    n_components_
        The rank of L.
    alpha_
        The α that was used.
    n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.
    result_ : Result
        The engine's result, whose ``x`` is [L, S].

    References
    ----------
    Candès, Li, Ma and Wright, "Robust principal component analysis?", 2011.
    """

    def __init__(
        self,
        alpha: float | None = None,
        noise: float = 0.0,
        *,
        solver: str = "auto",
        tol: float = 1e-7,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.alpha = alpha
        self.noise = noise
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Split X of shape (n_samples, n_features). y is ignored."""
        checks.choice("solver", self.solver, ("auto", "admm", *_BLOCK_METHODS))
        copies = _BLOCK_COPIES if self.solver in _BLOCK_METHODS else _FUSED_COPIES
        with single_threaded_blas():
            matrix = _checked(X, None, copies)
            wide, dtype = matrix.shape[0] < matrix.shape[1], matrix.dtype
            default = 1 / math.sqrt(max(matrix.shape))
            alpha = checks.number(
                "alpha", default if self.alpha is None else self.alpha, strict=True
            )
            result, core = self._solve(self._problem(matrix.T if wide else matrix, alpha))
            values, components = _spectrum(result.x[0], core, wide)
        low, sparse, multipliers = (
            np.asarray(part.T if wide else part, dtype)
            for part in [*result.x, np.asarray(result.y)]
        )
        validate_data(self, X if hasattr(X, "columns") else matrix, skip_check_array=True)
        self.low_rank_, self.sparse_, self.alpha_ = low, sparse, alpha
        self.components_, self.singular_values_ = components.astype(dtype), values.astype(dtype)
        self.n_components_, self.n_iter_ = len(values), result.epochs
        self.result_: Result = dataclasses.replace(result, x=[low, sparse], y=multipliers)
        return self

    def transform(self, X: Any) -> Array:
        """Return scores of shape (n_samples, n_components_), which ignore each row's outliers.

        The scores c of a row x minimise Σ cₖ²/2σₖ + α‖s‖₁ + ‖x − cV − s‖²/(2·noise), where V and σ
        are the components and singular values. So `inverse_transform` gives the low-rank part of
        new samples, and `low_rank_` for the fitted ones.
        """
        check_is_fitted(self)
        matrix = _checked(X, self, _FUSED_COPIES)
        if self.n_components_ == 0:
            return np.zeros((len(matrix), 0), matrix.dtype)
        problem = self._problem(matrix, self.alpha_)
        directions = np.ascontiguousarray(self.components_, np.float64)
        values = self.singular_values_.astype(np.float64)
        entry = float(np.linalg.norm(values)) / math.sqrt(self.low_rank_.size)
        workers = min(usable_cores(), PursuitADMM().useful_workers(problem))
        with Pool(workers_for(self.n_jobs) or workers) as pool:
            scores = project(problem, directions, values, entry, pool) @ directions.T
        return scores.astype(matrix.dtype, copy=False)

    def inverse_transform(self, X: Any) -> Array:
        """Map scores of shape (n_samples, n_components_) back to the features."""
        check_is_fitted(self)
        scores = np.asarray(X) if np.shape(X)[1:] == (0,) else checks.dense("X", X, 2)
        if scores.shape[1] != self.n_components_:
            raise ValueError(f"X must have {self.n_components_} columns, not {scores.shape[1]}")
        return scores @ self.components_

    def _problem(self, matrix: Array, alpha: float) -> ComponentPursuit:
        noise = checks.number("noise", self.noise)
        return ComponentPursuit(np.ascontiguousarray(matrix, np.float64), alpha, noise)

    def _solve(self, problem: ComponentPursuit) -> tuple[Result, Array]:
        """Return the result, and a small matrix with the singular values and right vectors of L."""
        options: dict[str, Any] = {
            "workers": workers_for(self.n_jobs),
            "tol": self.tol,
            "max_epochs": None
            if self.max_iter is None
            else checks.integer("max_iter", self.max_iter),
            "seed": seed_for(self.random_state),
            "progress": bool(self.verbose),
        }
        if self.solver in _BLOCK_METHODS:
            result = solve(problem.constrained(), _BLOCK_METHODS[self.solver](), **options)
            core: Any = np.linalg.qr(np.nan_to_num(result.x[0]), mode="r")
        else:
            result = solve(problem, PursuitADMM(), **options)
            core = result.x[2]
        return dataclasses.replace(result, x=result.x[:2]), core

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _checked(X: Any, fitted: RobustPCA | None, copies: int) -> Array:
    """Return X as a dense float matrix, if this many copies of it fit in memory."""
    options = {"accept_sparse": True, "dtype": "numeric", "ensure_all_finite": False}
    formed = validate_data(fitted or RobustPCA(), X, reset=fitted is None, **options)
    rows, columns = formed.shape
    require_memory(
        8.0 * copies * rows * columns,
        f"Robust PCA of a {rows}×{columns} matrix, whose parts are dense,",
        "Fit a subset of the samples, and transform the rest in batches.",
    )
    matrix = checks.matrix("X", X if np.ma.is_masked(X) else formed)
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    peak = float(max(matrix.max(), -matrix.min()))
    if peak and not 1 / _EXTREME < peak < _EXTREME:
        raise ValueError(f"X needs other units: its largest entry, {peak:.3g}, cannot be squared")
    return matrix


def _spectrum(low_rank: Array, core: Array, wide: bool) -> tuple[Array, Array]:
    """Return the singular values and right vectors of a tall matrix, or of its transpose."""
    _, values, vectors = np.linalg.svd(core, full_matrices=False)
    kept = values > _ROUNDING * values.max(initial=0)
    return values[kept], unit_rows(vectors[kept] @ low_rank.T if wide else vectors[kept])
