"""A run of sparse PCA on its loadings: the working set, the precision and the checks."""

import dataclasses
from collections.abc import Callable

import numpy as np

from asyncprox.acceleration.working_set import WorkingSet
from asyncprox.engine.protocol import Context, Measurement, Run
from asyncprox.kernels.frames import Array
from asyncprox.models.factorization.iteration import INTERVAL, SinglePrecision
from asyncprox.models.factorization.loss import column_losses, loss_is_blurred
from asyncprox.models.factorization.replacement import ATTEMPTS, merge, wasted
from asyncprox.models.factorization.verdict import as_solution
from asyncprox.models.sparse_pca.gram import FactoredGram, Gram
from asyncprox.models.sparse_pca.loadings import Fit, LoadingsDescent
from asyncprox.models.sparse_pca.proposals import Residual
from asyncprox.models.sparse_pca.search import grams_for_merges
from asyncprox.models.sparse_pca.terms import BallTerms


class LoadingsRun(Run):
    """Descends on a working set of the columns, and answers for the user's own data.

    Parameters
    ----------
    source
        The exact products of all the columns.
    descent
        It is loaded with the start, on the columns that can have loadings.
    exact
        Returns those columns' products without rounding.
    """

    def __init__(
        self,
        source: Gram,
        descent: LoadingsDescent,
        exact: Callable[[], Gram],
        context: Context,
        *,
        working_set: bool,
    ) -> None:
        self._source = source
        self._exact = exact
        self._terms: BallTerms = descent.terms
        self._rank = len(descent.loadings)
        self._pool = context.pool
        self._tol = context.tol
        self._uses_working_set = working_set and self._terms.allows_working_set
        self._precision = SinglePrecision(source.energy)
        self._attempts_left = ATTEMPTS * self._rank
        self._rng = np.random.default_rng([context.seed, 5])
        self._epochs = 0
        self._next_review = 1
        self._estimate = 1.0
        self._rejections = 0
        self._use(descent)

    def _use(self, descent: LoadingsDescent) -> None:
        self._full = self._inner = descent
        columns = descent.gram.columns.size
        self._working_set = WorkingSet(columns, self._rank * columns, self._pool)

    def interval(self) -> int:
        return min(1 + self._epochs // INTERVAL, INTERVAL)  # a good start needs few epochs

    def advance(self, epochs: int) -> float:
        self._epochs += epochs
        return self._inner.advance(epochs)

    def measure(self) -> Measurement:
        state = self._inner.measure()
        if state.is_broken:
            return state
        changed = False
        if self._full.gram.rounded and self._needs_exact_products(state):
            loadings = self._inner.loadings_on(self._full.gram)
            self._use(LoadingsDescent(self._exact(), self._rank, self._terms, self._pool))
            self._full.load(loadings)
            self._next_review = 0
            changed = True
        elif state.residual < self._tol or self._epochs >= self._next_review:
            # A review costs an epoch on all the columns, so reviews become ever rarer.
            self._next_review = 2 * max(self._epochs, INTERVAL)
            changed = self._review(state)
        self._estimate = max(state.residual, self._tol) if changed else state.residual
        return dataclasses.replace(state, residual=self._estimate)

    def _needs_exact_products(self, state: Measurement) -> bool:
        # The first rejection may come from an estimate that was only just below the tolerance.
        if isinstance(self._full.gram, FactoredGram):
            return self._rejections > 1 or not self._precision.suffices(
                self._epochs, state.objective, state.residual
            )
        return self._rejections > 1 or self._precision.is_close(state.objective)

    def _review(self, state: Measurement) -> bool:
        """Look at all the columns, and return whether that has changed the loadings."""
        full, inner = self._full, self._inner
        if inner is not full:
            full.load(inner.loadings_on(full.gram))
            full.advance(1)
        fit = full.fit()
        loadings = fit.loadings
        settled = state.residual < self._tol or self._epochs > INTERVAL
        changed = settled and self._replace_wasted(fit, state.objective)
        nonzero = np.asarray(loadings.any(axis=0))
        changed |= bool(nonzero.sum() > nonzero[inner.gram.places_in(full.gram)].sum())
        if self._uses_working_set and (changed or (inner is full and state.residual >= self._tol)):
            self._working_set.review(nonzero, self._terms.nearness(loadings, fit.cross))
            members = self._working_set.members
            self._inner = full
            if 2 * members.size <= nonzero.size:
                gram = full.gram.restricted(
                    members, self._rank, self._pool, rounded=full.gram.rounded
                )
                if gram.columns.size < nonzero.size:
                    self._inner = LoadingsDescent(gram, self._rank, self._terms, self._pool)
        if changed or self._inner is not inner:
            self._inner.load(loadings[:, self._inner.gram.places_in(full.gram)])
        return changed

    def _replace_wasted(self, fit: Fit, objective: float) -> bool:
        """Change the fit's loadings if a component is wasted, and say whether one was."""
        if not self._attempts_left:
            return False
        residual = Residual(self._full, fit)
        scores_gram, gram = grams_for_merges(self._full, fit)
        loadings = fit.loadings
        gains = residual.column_gains()
        merges = wasted(scores_gram, gram, gains, objective)
        freed = [component for component, _, _ in merges]
        if not (freed and (gains.any() or loadings[freed].any())):
            return False
        self._attempts_left -= 1
        new = residual.new_components(self._rng).loadings[: len(freed)]
        merge(loadings, scores_gram, merges)
        loadings[freed[: len(new)]] = new
        return True

    def certify(self) -> Measurement:
        source, pool = self._source, self._pool
        exact = LoadingsDescent(source, self._rank, self._terms, pool)
        exact.load(self._inner.loadings_on(source))
        exact.advance(1)
        state = exact.measure()
        damped = exact.epoch.damping > 0  # its scores are then not quite those of `solution`
        del exact
        self._rejections += self._estimate < self._tol <= state.residual
        if isinstance(source, FactoredGram) and loss_is_blurred(
            0.0 if damped else state.objective, source.data
        ):
            factors = self._factors()
            loss = column_losses(source.data, factors, pool).sum()
            state = Measurement(loss + self._terms.value(factors, pool), state.residual)
        return state

    def solution(self) -> tuple[list[Array], None]:
        source = self._source
        dtype = source.data.dtype if isinstance(source, FactoredGram) else np.float64
        return as_solution(self._factors(), dtype, self._pool), None

    def _factors(self) -> list[Array]:
        loadings = self._inner.loadings_on(self._source)
        if not isinstance(self._source, FactoredGram):
            return [np.zeros((self._rank, 0)), loadings]
        with np.errstate(all="ignore"):  # a diverged run is the driver's to report
            return self._terms.factors_for(loadings, self._source.data, self._pool)
