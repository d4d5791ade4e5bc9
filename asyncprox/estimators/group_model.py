"""What the linear models with a group penalty share: their settings, data and predictions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from asyncprox import checks
from asyncprox.distributed import is_dask
from asyncprox.engine.result import Result
from asyncprox.errors import warn
from asyncprox.estimators.base import Estimator, seed_for, workers_for
from asyncprox.estimators.design import Design
from asyncprox.estimators.group_lasso_solvers import SOLVERS, GroupProblem
from asyncprox.estimators.named_groups import by_index, by_position, feature_positions
from asyncprox.kernels.frames import Array
from asyncprox.memory import require_memory
from asyncprox.prox.group_lasso import GroupLassoPenalty
from asyncprox.prox.groups import Groups, group_weights
from asyncprox.prox.parameters import bounded, one_each

_FORMATS = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}
_BYTES_PER_FEATURE = 80.0  # x, its gradient, curvatures and the like
FINE_TOL = 1e-10  # of the single fits at either end of a path: for the largest α, and the chosen


class Samples(NamedTuple):
    """Checked data."""

    X: Any
    y: Array
    weights: Array | None

    def take(self, rows: Any) -> "Samples":
        """Return these samples."""
        weights = None if self.weights is None else self.weights[rows]
        return Samples(self.X[rows], self.y[rows], weights)

    def counted(self) -> "Samples":
        """Return the samples whose weight is not zero."""
        if self.weights is None or self.weights.all():
            return self
        return self.take(np.flatnonzero(self.weights))


class GroupModel(Estimator):
    """A linear model whose subclass takes these parameters, as `GroupLasso` explains them.

    An estimator joins two subclasses: one gives the loss, and the other says where α comes from.
    """

    groups: Any
    weights: Any
    unpenalized: Any
    l1_ratio: float
    positive: bool
    fit_intercept: bool
    tol: float
    solver: str
    max_iter: int | None
    n_jobs: int | None
    random_state: Any
    verbose: bool
    coef_: Array
    intercept_: Any

    _solvers: tuple[str, ...] = SOLVERS

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _targets(self, y: Array, weights: Array | None) -> tuple[Array, Array | None]:
        """Check y, and return it with the weights that the samples have in the loss."""
        raise NotImplementedError

    def _designs(self, data: Samples, workers: int | None = 1) -> list[Design]:
        """Return the problem of each row of coefficients."""
        raise NotImplementedError

    def _scorer(self, train: Samples, test: Samples) -> Callable[[Array], Array]:
        """Return the mean losses on ``test``, as a function of Xw + c by sample, α and design."""
        raise NotImplementedError

    def _shaped(self, by_design: Array) -> Any:
        """Return what has a row for each design, as the fitted attributes hold it."""
        return by_design

    def _check_settings(self) -> None:
        checks.choice("solver", self.solver, self._solvers)
        for name in ("fit_intercept", "positive", "warm_start"):
            checks.choice(name, getattr(self, name, False), (True, False))
        if checks.number("l1_ratio", self.l1_ratio) > 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, not {self.l1_ratio}")
        if self.max_iter is not None:
            checks.integer("max_iter", self.max_iter, 1)

    def _checked(self, X: Any, y: Any, sample_weight: Any) -> Samples:
        """Check the settings and data in memory, and note the features' number and names."""
        self._check_settings()
        checks.in_memory("X", X, f"This use of {type(self).__name__}")
        if isinstance(X, np.ndarray) and X.dtype.kind in "SU":  # scikit-learn would parse it
            raise ValueError("X must hold real numbers, not text")
        checks.unmasked("X", X)
        checks.unmasked("y", y)
        if _are_plain(X, y):  # scikit-learn's search for DataFrames takes as long as a small fit
            self.n_features_in_ = X.shape[1]
            self.__dict__.pop("feature_names_in_", None)
        else:
            X, y = validate_data(self, X, y, ensure_all_finite=False, **_FORMATS)
        copies = self.fit_intercept + (sample_weight is not None)
        require_memory(
            X.dtype.itemsize * X.size * copies + _BYTES_PER_FEATURE * X.shape[1],
            f"A group lasso on a {X.shape[0]}×{X.shape[1]} matrix",
            "Pass X to GroupLasso as a Dask array, or use fewer features.",
        )
        if sample_weight is not None:
            given = bounded("sample_weight", sample_weight, ndim=1)
            sample_weight = np.full(len(y), one_each("sample_weight", given, len(y), "samples"))
            if not sample_weight.any():
                raise ValueError("sample_weight is zero for every sample")
            sample_weight = sample_weight / sample_weight.max()  # so that no sum overflows
        return Samples(checks.matrix("X", X), *self._targets(y, sample_weight))

    def _penalty(self, X: Any) -> GroupLassoPenalty:
        """Return the penalty at α = 1, on the noted features of X as the user gave it."""
        columns = getattr(self, "feature_names_in_", None)
        given, weights = by_position(self._given_groups(X), self.weights, columns)
        groups = Groups.of(given, self.n_features_in_)
        weights = 1.0 if weights is None else group_weights("weights", weights, given)
        weights = np.full(len(groups), one_each("weights", weights, len(groups), "groups"))
        norms = GroupLassoPenalty(groups, weights).times(1 - self.l1_ratio)
        penalty = GroupLassoPenalty(groups, norms.weights, float(self.l1_ratio), self.positive)
        if self.unpenalized is None:
            return penalty
        return penalty.without(feature_positions(self.unpenalized, columns, groups.size))

    def _given_groups(self, X: Any) -> Any:
        features = getattr(self, "feature_names_in_", range(self.n_features_in_))
        return by_index(self.groups, X.columns if hasattr(X, "iloc") else features)

    def _fit(self, data: Samples, designs: list[Design], penalty: GroupLassoPenalty) -> None:
        """Solve each design, and set the fitted attributes."""
        models = []
        results = []
        for design, earlier in zip(designs, self._earlier(len(designs)), strict=True):
            start = None if earlier is None else design.unknowns(*earlier)
            problem = GroupProblem(design.loss, penalty.padded(design.loss.shape[0]))
            x, result = self._solve(problem, start)
            models.append(design.model(x))
            results.append(result)
        coefficients, intercepts = zip(*models, strict=True)
        self.coef_ = self._shaped(np.array(coefficients, data.X.dtype))
        self.intercept_ = self._shaped(np.array(intercepts, data.X.dtype))
        self.n_iter_ = self._shaped(np.array([result.epochs for result in results]))
        self.result_ = max(results, key=lambda each: (each.status != "converged", each.residual))

    def _solve(self, problem: GroupProblem, start: Array | None) -> tuple[Array, Result]:
        return problem.solve(self.solver, start, **self._solve_options())

    def _earlier(self, count: int) -> list[Any]:
        """Return the coefficients and intercept that each design starts from, or None."""
        if getattr(self, "warm_start", False) and hasattr(self, "coef_"):
            rows = np.atleast_2d(self.coef_).astype(np.float64)
            if rows.shape == (count, self.n_features_in_):
                return list(zip(rows, np.atleast_1d(self.intercept_), strict=True))
        return [None] * count

    def _solve_options(self) -> dict[str, Any]:
        return {
            "workers": workers_for(self.n_jobs),
            "tol": self.tol,
            "max_epochs": self.max_iter,
            "seed": seed_for(self.random_state),
            "progress": bool(self.verbose),
        }

    def _largest_alpha(self, designs: list[Design], penalty: GroupLassoPenalty) -> float:
        """Return the least α at which every penalised coefficient is zero."""
        return max(self._largest_alpha_of(design, penalty) for design in designs)

    def _largest_alpha_of(self, design: Design, penalty: GroupLassoPenalty) -> float:
        loss = design.loss
        x = np.zeros(design.loss.shape)
        penalty = penalty.padded(x.size)
        penalised = penalty.penalised
        # Centring has already fitted the intercept of least squares.
        if not penalised[: design.shifts.size if loss.quadratic else None].all():
            dropped = np.where(penalised, np.inf, 0.0)
            null = GroupLassoPenalty(Groups.of(1, x.size), dropped, positive=penalty.positive)
            options = self._solve_options() | {"tol": FINE_TOL, "progress": False}
            x = GroupProblem(loss, null).solve("palm", None, **options)[0].astype(np.float64)
        gradient = loss.gradient(x)
        unit = 2.0 ** np.frexp(np.abs(gradient).max())[1]  # so that no square is out of range
        return float(unit * penalty.largest_alpha(gradient / unit))

    def _warn_of_zeros(self, alpha: float, largest: float) -> None:
        advice = f"Use an alpha below {largest:.6g}, the largest useful one for these data."
        cause = advice if largest > 0 else "No feature improves the fit, at any alpha."
        warn(f"Every coefficient is zero at alpha={alpha:.6g}. {cause}")

    def _linear(self, X: Any) -> Array:
        """Return Xw + c, lazily for a Dask array."""
        check_is_fitted(self)
        if is_dask(X):
            return self._lazily(self._linear, X, self.coef_.shape[:-1])
        checks.in_memory("X", X, type(self).__name__)
        checks.unmasked("X", X)
        return validate_data(self, X, reset=False, **_FORMATS) @ self.coef_.T + self.intercept_

    def _lazily(self, method: Callable[[Any], Any], X: Any, tail: tuple[int, ...]) -> Any:
        from asyncprox.estimators.on_dask import lazily  # it imports Dask

        return lazily(method, X, self.n_features_in_, tail)


def _are_plain(X: Any, y: Any) -> bool:
    """Tell whether these are arrays that `validate_data` would pass as they are."""
    if not (type(X) is type(y) is np.ndarray and X.ndim == 2 and X.dtype in _FORMATS["dtype"]):
        return False
    fits = X.size > 0 and y.shape == X.shape[:1] and y.dtype.kind in "biuf"
    return fits and bool(np.isfinite(y).all())
