"""Non-negative matrix factorisation."""

import dataclasses
import math
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted, validate_data

from asyncprox import checks, prox
from asyncprox.engine.cores import usable_cores
from asyncprox.engine.pool import Pool
from asyncprox.engine.result import Result
from asyncprox.errors import ConvergenceWarning, warn
from asyncprox.estimators.base import seed_for, workers_for
from asyncprox.estimators.decomposition import Decomposition, Stop
from asyncprox.estimators.fit_path import MOST_HELD_OUT, FitPath, checked_counts
from asyncprox.estimators.nmf_finish import Finish
from asyncprox.estimators.nmf_scores import improve_scores
from asyncprox.estimators.nmf_start import (
    INITS,
    check_non_negative,
    custom_start,
    nmf_start,
    random_start,
)
from asyncprox.estimators.scores import squared_errors
from asyncprox.kernels.frames import Array
from asyncprox.methods.palm import PALM
from asyncprox.models.factorization.data import Data
from asyncprox.models.sparse_pca.problems import Samples
from asyncprox.problems.factorization import Factorization, checked_data
from asyncprox.solving import solve

_RESTARTS = 4  # each finds the better of two like minima about half of the time
_LOSSES: dict[Any, str] = {0: "itakura-saito", 1: "kullback-leibler", 2: "frobenius"}


class NMF(Decomposition):
    """Non-negative matrix factorisation, with scikit-learn's parameters and attributes.

    For X of shape (n, p), it minimises ½‖X − WH‖² + p·alpha_W·r(W) + n·alpha_H·r(H) over W ≥ 0
    and H ≥ 0, where r(F) = l1_ratio·‖F‖₁ + (1 − l1_ratio)·‖F‖²/2. X may be dense or sparse,
    or an AnnData in memory.

    Parameters
    ----------
    n_components
        The rank. "auto" takes it from the given W and H, or else one per feature, as None does.
    init
        "nndsvd" starts from the positive parts of the leading singular vectors. "nndsvda" fills
        their zeros with the mean of X, and "nndsvdar" with small random numbers. "random" is
        random, and "custom" takes the W and H given to `fit`. None also starts from the
        singular vectors, in a basis that suits the data, or is "random" if the rank exceeds a
        side of X.
    solver, shuffle
        Accepted for scikit-learn's sake. The solver is always `PALM`.
    beta_loss
        "frobenius" or 2. Any other loss is refused.
    tol
        Stop when an epoch changes the objective by less than this fraction, and the components
        by less than 50 times as much, or when the error is this fraction of the data's spread.
    max_iter
        The most epochs.
    random_state
        Seeds the start.
    alpha_W, alpha_H
        The weights of the penalties. "same" gives ``alpha_H`` the value of ``alpha_W``.
    l1_ratio
        The share of ℓ1 in each penalty.
    verbose
        Show a progress bar.
    allow_nan
        Treat NaN and masked entries as missing, in `fit` and `transform`.
    n_jobs
        The number of threads. By default all cores, or fewer for small data.

    Attributes
    ----------
    components_ : (n_components, n_features)
        H.
    reconstruction_err_
        ‖X − WH‖, over the entries that are not missing.
    n_components_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.
    result_ : Result
        The engine's result, whose ``x`` is [W, H].
    """

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        solver: str = "cd",
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Any = None,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        shuffle: bool = False,
        allow_nan: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.verbose = verbose
        self.shuffle = shuffle
        self.allow_nan = allow_nan
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Self:
        """Fit to X of shape (n_samples, n_features). y is ignored. W and H are a custom start."""
        self.fit_transform(X, W=W, H=H)
        return self

    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Array:
        """Fit as `fit` does, and return W, which is also what `transform` gives for X."""
        matrix, header = self._open_to_fit(X)
        scores = self._fit_to(self._prepare(matrix), W=W, H=H)
        # Last, so that a fit that fails leaves the estimator as it was.
        validate_data(self, header, skip_check_array=True)
        return scores

    def transform(self, X: Any) -> Array:
        """Return the W that minimises the objective for X, with H fixed."""
        check_is_fitted(self)
        return self._by_rows(self._transform, X, (len(self.components_),))

    def inverse_transform(self, X: Any) -> Array:
        """Map scores of shape (n_samples, n_components) back to the features."""
        check_is_fitted(self)
        checks.in_memory("X", X, "NMF")
        scores = checks.matrix("X", X) if scipy.sparse.issparse(X) else checks.dense("X", X, (1, 2))
        if scores.shape[-1] != (rank := len(self.components_)):
            raise ValueError(f"X must have {rank} columns, not {scores.shape[-1]}")
        return scores @ self.components_

    def path(self, X: Any, n_components: Any, *, holdout: float = 0.0) -> FitPath:
        """Fit a range of ranks, side by side. This estimator is unchanged.

        Parameters
        ----------
        X : (n_samples, n_features)
        n_components
            The ranks.
        holdout
            The fraction of entries to hide from a second fit at each rank, and to score it on,
            for ``best``.
        """
        ranks = checked_counts("n_components", n_components)
        checks.number("holdout", holdout, maximum=MOST_HELD_OUT)
        A = self._prepare(self._open_to_fit(X)[0])
        return self._path(A, "n_components", ranks, holdout, A)

    def _needs_memory(self) -> str:
        return "NMF"

    def _copy(self, **settings: Any) -> Self:
        init = None if self.init == "custom" else self.init
        return clone(self).set_params(init=init, verbose=0, **settings)

    def _prepare(self, matrix: Any, *, shared: bool = False) -> Any:
        self._check_settings()
        return self._checked(matrix)

    def _fit_to(self, A: Any, stop: Stop | None = None, W: Any = None, H: Any = None) -> Array:
        rank = self._rank() or A.shape[1]
        start = None
        if self.init == "custom":
            start = custom_start(W, H, A.shape, None if self.n_components == "auto" else rank)
            rank = len(start[1])
        elif W is not None or H is not None:
            warn("When init!='custom', provided W or H are ignored.", RuntimeWarning)
        on_W, on_H = (
            self._weights(self.alpha_W, A.shape[1]),
            self._weights(self._alpha_H, A.shape[0]),
        )
        problem = Samples(A, rank, _term(*on_W), _term(*on_H), allow_nan=self.allow_nan)
        workers = workers_for(self.n_jobs) or min(usable_cores(), PALM().useful_workers(problem))
        with Pool(workers) as pool:
            enough = math.inf
            if start is None:
                start, enough = nmf_start(problem, self.init, self.random_state, pool)
            result = self._best_solve(problem, start, enough, pool, stop)
            W, H = result.x
            loss = result.objective - problem.left.value(W) - problem.right.value(H)
            scores = W.astype(np.float64)
            loss += improve_scores(A, scores, H, *on_W, pool)
        self.components_ = H.copy()
        self.n_components_ = rank
        self.n_iter_ = result.epochs
        self.reconstruction_err_ = math.sqrt(2 * max(loss, 0.0))
        self.result_ = result
        return scores.astype(H.dtype, copy=False)

    def _explained(self, A: Any) -> tuple[float]:
        total = np.nansum(np.square(A.data if scipy.sparse.issparse(A) else A, dtype=np.float64))
        return (1 - self.reconstruction_err_**2 / (total or 1),)

    def _offset(self) -> Array:
        return np.zeros(self.components_.shape[1])

    def _transform(self, matrix: Any) -> Array:
        A = self._checked(matrix)
        return self._scores(A).astype(A.dtype, copy=False)

    def _squared_errors(self, matrix: Any) -> Array:
        A = self._checked(matrix)
        scores = self._scores(A)
        return squared_errors(A, self._offset(), self.components_, scores, self._has_gaps(A))

    def _scores(self, A: Any) -> Array:
        scores = np.zeros((A.shape[0], len(self.components_)))
        weights = self._weights(self.alpha_W, A.shape[1])
        with Pool(self._workers()) as pool:
            improve_scores(A, scores, self.components_, *weights, pool)
        return scores

    def _best_solve(
        self,
        problem: Factorization,
        start: list[Array],
        enough: float,
        pool: Pool,
        stop: Stop | None,
    ) -> Result:
        """Solve, and again from random starts while the objective is above ``enough``."""
        best = self._solve(problem, start, pool, stop)
        if best.status == "max_epochs" and self.tol > 0:  # 0 asks for exactly max_iter epochs
            warn(
                f"Maximum number of iterations {self.max_iter} reached. Increase it to improve "
                f"convergence. The residual is {best.residual:.2e}.",
                ConvergenceWarning,
            )
        for attempt in range(_RESTARTS):
            if best.status != "converged" or best.objective <= enough:
                break
            rng = np.random.default_rng([seed_for(self.random_state), attempt])
            other = self._solve(problem, random_start(problem, rng), pool, stop)
            if other.status == "converged" and other.objective < best.objective:
                best = other
        return best

    def _solve(
        self, problem: Factorization, start: list[Array], pool: Pool, stop: Stop | None
    ) -> Result:
        finish = Finish(problem.A, Data.of(problem, pool).energy, self.tol)

        def ends(check: Any) -> bool:
            """Stop at the limit here, in order to warn as scikit-learn does."""
            if finish.is_reached(check.epoch, check.objective, check.residual):
                return True
            return check.epoch >= self.max_iter or (stop is not None and stop(check))

        result = solve(
            problem,
            PALM(),
            x0=start,
            workers=pool.workers,
            tol=self.tol**2,  # a backstop, for `finish` decides
            max_epochs=self.max_iter,
            callback=ends,
            seed=seed_for(self.random_state),
            progress=bool(self.verbose),
        )
        if finish.reached and result.status == "stopped":
            return dataclasses.replace(result, status="converged")
        if result.status == "stopped" and result.epochs >= self.max_iter:
            return dataclasses.replace(result, status="max_epochs")
        return result

    def _check_settings(self) -> None:
        loss = _LOSSES.get(self.beta_loss, self.beta_loss)
        if loss != "frobenius":
            raise ValueError(
                f"Invalid beta_loss parameter: solver {self.solver!r} does not handle beta_loss = "
                f"{self.beta_loss!r}. Only the Frobenius loss is offered here, not {loss!r}; "
                "sklearn.decomposition.NMF(solver='mu') has the others"
            )
        checks.choice("init", self.init, INITS)
        checks.choice("solver", self.solver, ("cd", "mu"))
        checks.choice("shuffle", self.shuffle, (True, False))
        checks.number("tol", self.tol)
        checks.integer("max_iter", self.max_iter, 1)
        checks.number("alpha_W", self.alpha_W)
        checks.number("alpha_H", self._alpha_H)
        checks.number("l1_ratio", self.l1_ratio, maximum=1.0)

    @property
    def _alpha_H(self) -> Any:
        return self.alpha_W if self.alpha_H == "same" else self.alpha_H

    def _weights(self, alpha: float, count: int) -> tuple[float, float]:
        """Return a factor's ℓ1 and ℓ2 weights, given the length of the other factor."""
        return count * alpha * self.l1_ratio, count * alpha * (1 - self.l1_ratio)

    def _rank(self) -> int | None:
        unset = self.n_components in (None, "auto")
        return None if unset else checks.integer("n_components", self.n_components, 1)

    def _checked(self, matrix: Any) -> Any:
        A = checked_data("X", matrix, self.allow_nan)
        check_non_negative("X", A)
        return A

    @property
    def _n_components(self) -> int:
        """scikit-learn's own name, which code built on it reads."""
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags


def _term(l1: float, l2: float) -> prox.Prox:
    if l2:
        return prox.ElasticNet(l1, l2, nonnegative=True)
    return prox.L1(l1, nonnegative=True) if l1 else prox.NonNegative()
