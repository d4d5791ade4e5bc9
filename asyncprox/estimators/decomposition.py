"""What `SparsePCA` and `NMF` share: their input, their names, and fits side by side."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin, clone
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from asyncprox import checks
from asyncprox.distributed import is_dask
from asyncprox.engine.cores import usable_cores
from asyncprox.engine.pool import Pool
from asyncprox.engine.result import Result
from asyncprox.estimators.base import Estimator, seed_for, workers_for
from asyncprox.estimators.fit_path import FitPath, hold_out
from asyncprox.estimators.loadings_plot import plot_loadings
from asyncprox.estimators.row_blocks import RowBlocks, open_annotated
from asyncprox.estimators.stability import Stability, match
from asyncprox.kernels.frames import Array
from asyncprox.memory import memory_limit

#: A callback of `solve`, which returns True when the fit is no longer wanted.
Stop = Callable[[Any], bool]

_REFIT_BYTES = 64  # for each stored entry: a resample, its scaled copy and the solver's copies


def on_dask() -> Any:
    """Return the module that needs Dask, which is optional."""
    return importlib.import_module("asyncprox.estimators.on_dask")


def is_in_memory(matrix: Any) -> bool:
    return not (isinstance(matrix, RowBlocks) or is_dask(matrix))


class Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """An estimator that approximates each row by a combination of its ``components_``."""

    allow_nan: bool
    n_jobs: int | None
    random_state: Any
    components_: Array
    n_components_: int
    n_features_in_: int
    result_: Result

    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the mean squared distance of a sample from its reconstruction.

        Higher is better, and missing entries do not count. y is ignored. More components always
        reconstruct better, so choose their number with `path`.
        """
        return -float(self._by_rows(self._squared_errors, X, ()).mean())

    def top_features(self, count: int = 10, names: Any = None) -> list[dict[Any, float]]:
        """Return, per component, its ``count`` largest non-zero loadings by feature name.

        Names default to the fitted table's columns or genes, or else to "x0", "x1" and so on.
        """
        names = self._feature_names(names)
        count = checks.integer("count", count, 1)
        strongest = np.argsort(-np.abs(self.components_), axis=1, kind="stable")[:, :count]
        return [
            {names[j]: float(row[j]) for j in features if row[j]}
            for row, features in zip(self.components_, strongest, strict=True)
        ]

    def plot_loadings(
        self, names: Any = None, image_shape: tuple[int, int] | None = None, ax: Any = None
    ) -> Any:
        """Draw the strongest loadings, or each component as an image, and return the axes."""
        names = self._feature_names(names)
        return plot_loadings(self.components_, names, image_shape, ax)

    def stability(self, X: Any, resamples: int = 20) -> Stability:
        """Measure how well each fitted component comes back. This estimator is unchanged.

        It refits on bootstrap samples of the rows of X, each from a start of its own, and matches
        the components one to one. The result is the same for any ``n_jobs``.

        Parameters
        ----------
        X : (n_samples, n_features)
        resamples
            The number of refits.
        """
        check_is_fitted(self)
        resamples = checks.integer("resamples", resamples, 1)
        matrix = self._open_to_fit(X, fitted=True)[0]
        matrix = matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix
        n = matrix.shape[0]
        seeds = np.random.SeedSequence(seed_for(self.random_state)).generate_state(resamples)
        models = [self._copy(n_components=self.n_components_, random_state=int(s)) for s in seeds]

        def refit(model: Self, stop: Stop) -> tuple[Array, Array]:
            rows = np.sort(np.random.default_rng(model.random_state).integers(n, size=n))
            model._fit_to(model._prepare(matrix[rows]), stop)
            return match(self.components_, model.components_)

        fitting = memory_limit() // (_REFIT_BYTES * matrix.size + 1) if is_in_memory(matrix) else 1
        return Stability.of(self._side_by_side(refit, models, fitting))

    def _path(
        self, data: Any, parameter: str, values: Array, holdout: float, matrix: Any
    ) -> FitPath:
        """Fit prepared data at each value, and again without some entries of their ``matrix``."""
        seed = seed_for(self.random_state)
        settings = [{parameter: value, "random_state": seed} for value in values.tolist()]
        models = [self._copy(**setting) for setting in settings]

        def fit(model: Self, stop: Stop) -> tuple[Any, ...]:
            model._fit_to(data, stop)
            return model.components_, *model._explained(data)

        # Only the caller's thread is sure to know the caller's Dask client.
        points = self._side_by_side(fit, models, 1 if is_dask(matrix) else len(models))
        components, *ratios = map(list, zip(*points, strict=True))
        errors = self._holdout_errors(matrix, settings, holdout, seed) if holdout else None
        stacked = components if parameter == "n_components" else np.array(components)
        return FitPath(parameter, values, stacked, errors, *map(np.array, ratios))

    def _holdout_errors(
        self, matrix: Any, settings: list[dict[str, Any]], holdout: float, seed: int
    ) -> Array:
        rest, hidden = hold_out(matrix, holdout, seed)
        models = [self._copy(**setting | self._WITH_GAPS) for setting in settings]
        data = models[0]._prepare(rest, shared=True)

        def error(model: Self, stop: Stop) -> float:
            model._fit_to(data, stop)
            scores, loadings = model.result_.x
            return hidden.error(scores, loadings, model._offset())

        return np.array(self._side_by_side(error, models, len(models)))

    def _side_by_side(
        self, job: Callable[[Self, Stop], Any], models: Sequence[Self], most: int
    ) -> list[Any]:
        """Do a job on each model, at ``most`` so many at once. They share the workers."""
        workers = self._workers()
        at_once = max(min(workers, len(models), most), 1)
        share = workers // at_once
        with Pool(at_once) as pool:

            def run(model: Self) -> Any:
                # A copy, so that a finished fit's scores are freed.
                own = clone(model).set_params(n_jobs=self.n_jobs if share == workers else share)
                return job(own, lambda _: bool(pool.state.aborted[0]))

            return pool.map(run, models)

    def _workers(self) -> int:
        return workers_for(self.n_jobs) or usable_cores()

    def _open_to_fit(self, X: Any, *, fitted: bool = False) -> tuple[Any, Any]:
        """Do as `_open` does, with the matrix in memory if a fit needs it there."""
        matrix, header = self._open(X, fitted=fitted)
        return self._load(X, matrix, self._needs_memory()), header

    def _open(self, X: Any, *, fitted: bool, lazy: bool = False) -> tuple[Any, Any]:
        """Return the matrix of X, still where it lies, and what names its columns.

        The names are checked against those of the fit, if ``fitted``. If ``lazy``, a Dask array's
        empty chunks are taken on trust.
        """
        matrix, header = open_annotated(X) if checks.is_annotated(X) else (X, None)
        if is_dask(matrix):
            matrix, own = on_dask().opened(matrix, lazy=lazy)
            header = own if header is None else header
        elif checks.is_on_disk(matrix) and not isinstance(matrix, RowBlocks):
            matrix = RowBlocks(matrix)
        elif not isinstance(matrix, RowBlocks):
            header = X if hasattr(X, "columns") and header is None else header
            options = {"accept_sparse": True, "ensure_all_finite": False, "input_name": "X"}
            checked = check_array(matrix, estimator=self, **options)
            # Our own checks need to see a mask or a memory map.
            matrix = matrix if isinstance(matrix, np.ma.MaskedArray | np.memmap) else checked
        header = np.empty((0, matrix.shape[1])) if header is None else header
        model = self if fitted else type(self)()
        validate_data(model, header, reset=not fitted, skip_check_array=True)
        return matrix, header

    def _load(self, X: Any, matrix: Any, user: str | None) -> Any:
        """Return the matrix of X, read whole with a warning if some ``user`` needs that."""
        if user is None or is_in_memory(matrix):
            return matrix
        checks.in_memory("X", matrix if is_dask(matrix) else X, user)
        return np.asarray(X)

    def _by_rows(self, method: Callable[[Any], Array], X: Any, tail: tuple[int, ...]) -> Any:
        """Apply a method that gives an array of shape ``tail`` for each row, a block at a time."""
        check_is_fitted(self)
        matrix = self._open(X, fitted=True, lazy=True)[0]
        if is_dask(matrix):
            return on_dask().lazily(method, matrix, self.n_features_in_, tail)
        if isinstance(matrix, np.memmap) and getattr(self, "scale_", None) is not None:
            matrix = RowBlocks(matrix)  # scaling makes a copy
        if not isinstance(matrix, RowBlocks):
            return method(matrix)
        result = np.empty((matrix.shape[0], *tail), matrix.dtype if tail else np.float64)
        for places, block in matrix:
            result[places] = method(block)
        return result

    def _has_gaps(self, X: Any) -> bool:
        return self.allow_nan and bool(np.isnan(X.data if scipy.sparse.issparse(X) else X).any())

    def _feature_names(self, names: Any) -> Array:
        check_is_fitted(self)
        if names is None:
            default = [f"x{j}" for j in range(self.n_features_in_)]
            names = getattr(self, "feature_names_in_", default)
        if np.shape(names) != (self.n_features_in_,):
            raise ValueError(
                f"names must have one entry for each of {self.n_features_in_} features"
            )
        return np.array(np.asarray(names).tolist(), object)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = bool(self.allow_nan)
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    # What each estimator supplies.

    #: The settings for a fit to a prepared matrix from which entries are held out.
    _WITH_GAPS: ClassVar[dict[str, Any]] = {"allow_nan": True}

    def _needs_memory(self) -> str | None:
        """Name what keeps a fit from reading its data in blocks, if anything does."""
        raise NotImplementedError

    def _copy(self, **settings: Any) -> Self:
        """Return an unfitted copy that finds its own start, and repeats to the bit."""
        raise NotImplementedError

    def _prepare(self, matrix: Any, *, shared: bool = False) -> Any:
        """Check the settings, and do the work on the data, for one fit or ``shared`` by many."""
        raise NotImplementedError

    def _fit_to(self, data: Any, stop: Stop | None = None) -> Any:
        """Solve, and set the fitted attributes but for the features' names."""
        raise NotImplementedError

    def _explained(self, data: Any) -> tuple[float, ...]:
        """Return the ratios that a `FitPath` holds."""
        raise NotImplementedError

    def _offset(self) -> Array:
        """Return what the product of the factors in ``result_`` leaves out of each column."""
        raise NotImplementedError

    def _squared_errors(self, matrix: Any) -> Array:
        """Return each row's squared distance from its reconstruction."""
        raise NotImplementedError
