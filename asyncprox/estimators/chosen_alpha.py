"""Cross-validation of α, for either loss of the group lasso estimators."""

import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Event
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from asyncprox.engine.blas import limit_this_thread, most_threads, single_threaded_blas
from asyncprox.engine.cores import logical_cores, usable_cores
from asyncprox.engine.result import Result
from asyncprox.estimators.group_lasso_path import alpha_grid, fits_along
from asyncprox.estimators.group_lasso_solvers import GroupProblem
from asyncprox.estimators.group_model import FINE_TOL, GroupModel, Samples
from asyncprox.kernels.frames import Array
from asyncprox.kernels.sizes import PANEL_ENTRIES
from asyncprox.prox.group_lasso import GroupLassoPenalty


class ChosenAlpha(GroupModel):
    """A model with these parameters, as `GroupLassoCV` explains them."""

    alphas: Any
    cv: Any
    eps: float

    _errors_name: str  # of the attribute that holds each α's error on each fold

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Choose α and fit. Sample weights count in the fits and in the errors of the folds.

        ``groups`` labels the samples, not the features, for a splitter such as ``GroupKFold``.
        """
        data = self._checked(X, y, sample_weight)
        penalty = self._penalty(X)
        folds = self._folds(data, groups)
        with single_threaded_blas():
            designs = self._designs(data)
            alphas = alpha_grid(
                self.alphas, self.eps, lambda: self._largest_alpha(designs, penalty)
            )
            errors = self._errors(data, folds, penalty, alphas)
            best = alphas[errors.mean(axis=1).argmin()]
            self._fit(data, designs, penalty.times(best))
        self.alpha_ = float(best)
        self.alphas_ = alphas
        setattr(self, self._errors_name, errors)
        return self

    @property
    def alpha_1se_(self) -> float:
        """The largest α whose mean error is within one standard error of the least."""
        errors = getattr(self, self._errors_name)
        means = errors.mean(axis=1)
        best = errors[means.argmin()]
        standard_error = best.std() / np.sqrt(max(best.size - 1, 1))
        return float(self.alphas_[means <= means.min() + standard_error].max())

    def get_metadata_routing(self) -> Any:
        """Ask for the samples' groups as ``cv`` does, unless ``set_fit_request`` has decided."""
        request = super().get_metadata_routing()
        if request.fit.requests.get("groups") is None:
            request.fit.add_request(param="groups", alias=_wanted_groups(self.cv))
        return request

    def _folds(self, data: Samples, groups: Any) -> list[tuple[Array, Array]]:
        splitter = check_cv(self.cv, data.y, classifier=is_classifier(self))
        labels = {} if groups is None else {"groups": groups}
        try:
            folds = list(splitter.split(data.X, data.y, **labels))
        except ValueError as error:
            if groups is None and _wanted_groups(splitter):
                error.add_note("Pass the samples' groups to fit, not to the estimator itself.")
            raise
        if not folds:
            raise ValueError("cv gave no folds: a generator of them can be used only once")
        return folds

    def _solve(self, problem: GroupProblem, start: Array | None) -> tuple[Array, Result]:
        """Go on to more digits if they come cheaply: this is one fit beside the folds' hundreds."""
        x, first = super()._solve(problem, start)
        if first.status != "converged" or first.residual < FINE_TOL or self.max_iter:
            return x, first
        own = {"tol": FINE_TOL, "callback": lambda at: at.epoch > 2 * first.epochs}
        finer, last = problem.solve("palm", x, **self._solve_options() | own)
        if last.status != "converged":
            return x, first
        return finer, replace(last, epochs=first.epochs + last.epochs)

    def _errors(
        self,
        data: Samples,
        folds: list[tuple[Array, Array]],
        penalty: GroupLassoPenalty,
        alphas: Array,
    ) -> Array:
        """Return the error of each α on each fold."""
        options = self._solve_options()
        threads = min(options["workers"] or usable_cores(), logical_cores(), most_threads())
        side_by_side = min(threads, len(folds))
        abandoned = Event()
        options |= {"workers": threads // side_by_side, "callback": lambda _: abandoned.is_set()}

        def errors_of(fold: tuple[Array, Array]) -> list[float]:
            train, test = (_side(data, rows) for rows in fold)
            error = self._scorer(train, test)
            errors: list[float] = []
            count = max(1, PANEL_ENTRIES // sum(test.X.shape))  # of α that are scored at once
            paths = [
                fits_along(design, penalty, alphas, self.solver, options)
                for design in self._designs(train)
            ]
            for w, c in _in_step(paths, count):
                if abandoned.is_set():
                    break
                scores = test.X @ w.reshape(-1, w.shape[2]).T + c.ravel()
                errors += error(scores.reshape(-1, *c.shape)).tolist()
            return errors

        with ThreadPoolExecutor(side_by_side, initializer=limit_this_thread) as executor:
            try:
                return np.array(list(executor.map(errors_of, folds))).T
            finally:  # after Ctrl-C or an error, the other folds end at their next check
                abandoned.set()


def _wanted_groups(splitter: Any) -> Any:
    """Return the name under which a splitter asks for the samples' groups, True, or False."""
    return get_routing_for_object(splitter).split.requests.get("groups", False)


def _in_step(paths: list[Iterator[Any]], count: int) -> Iterator[tuple[Array, Array]]:
    """Yield the coefficients and intercepts for so many α at a time, by α and then by path."""
    singly = [(fit for w, c, _ in path for fit in zip(w, c, strict=True)) for path in paths]
    by_alpha = zip(*singly, strict=True)
    while fits := list(itertools.islice(by_alpha, count)):
        coefficients = np.array([[w for w, _ in each] for each in fits])
        yield coefficients, np.array([[c for _, c in each] for each in fits])


def _side(data: Samples, rows: Array) -> Samples:
    if not np.size(rows) or not data.y[rows].size:
        raise ValueError("cv gave a fold with no samples on one side")
    if data.weights is not None and not data.weights[rows].any():
        raise ValueError("sample_weight is zero for every sample on one side of a fold of cv")
    return data.take(rows).counted()
