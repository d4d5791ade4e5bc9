"""Where sparse PCA starts: a rough descent from PCA's components, and then a local search."""

import math

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import INPUT_ROUNDING, SUM_ROUNDING, TINY
from asyncprox.models.factorization import panels
from asyncprox.models.factorization.iteration import INTERVAL
from asyncprox.models.factorization.replacement import merge_costs
from asyncprox.models.sparse_pca.gram import Gram, StoredGram
from asyncprox.models.sparse_pca.loadings import Fit, LoadingsDescent
from asyncprox.models.sparse_pca.search import search
from asyncprox.models.sparse_pca.terms import BallTerms

_RANGE = 30.0  # a ratio of strengths beyond which one component hides another
# Moves among few components disturb them all, so small problems also start afresh: once if an epoch
# has this many multiplications, and more often as it has fewer.
_SMALL = 1e6
_COLUMNS = 200  # for each component, that tell good starts from bad ones


def find_start(
    gram: Gram, principal: Array, rank: int, terms: BallTerms, pool: Pool, seed: int
) -> Array:
    """Return loadings near a good local minimum, given more than enough of PCA's."""
    if not terms.is_sparse:
        leading = _leading(principal, rank)
        # Beyond the rank of the data, a component is the rounding of its columns' products.
        squares = np.einsum("cj,cj->c", leading, leading)
        leading[squares <= math.sqrt(SUM_ROUNDING) * (abs(leading) @ np.sqrt(gram.diagonal))] = 0
        return leading
    rng = np.random.default_rng([seed, 4])
    stored = isinstance(gram, StoredGram)
    descent = LoadingsDescent(gram if stored else gram.projected(principal), rank, terms, pool)
    is_wide = terms.allows_working_set and gram.columns.size > 2 * _COLUMNS * rank
    if is_wide:
        fit = descent.rough_fit(_from_a_sample(descent, principal, rng))
    else:
        fit, is_final = _best_descent(descent, principal, rng)
        if is_final:
            return fit.loadings
    # The stand-in is inexact, and a count of loadings is slow on many columns.
    if not (stored and terms.can_tile(1)) and (part := _part_to_store(gram, descent, fit)):
        descent = LoadingsDescent(part, rank, terms, pool)
        fit = descent.rough_fit(fit.loadings[:, part.places_in(gram)])
    elif is_wide:
        return fit.loadings  # the sample has been searched; all the columns would take too long
    descent.load(search(descent, fit, rng).loadings)
    return descent.loadings_on(gram)


def _leading(principal: Array, rank: int) -> Array:
    rows = np.zeros((rank, principal.shape[1]))
    rows[: len(principal)] = principal[:rank]
    return rows


def _best_descent(
    descent: LoadingsDescent, principal: Array, rng: np.random.Generator
) -> tuple[Fit, bool]:
    """Return the best fit from one or a few starts, and whether no other need be looked for."""
    rank = len(descent.loadings)
    leading = _leading(principal, rank)
    starts = _Starts(descent, leading)
    fit = descent.rough_fit(starts.rotated(rng))
    # Under a small penalty, no move gains much more than PCA's next component would.
    following = principal[rank : rank + 1]
    costs = merge_costs(fit.scores_gram, panels.gram(fit.loadings, descent.pool))
    if starts.turns and costs.min() > 2 * np.vdot(following, following):
        return fit, True
    for restart in range(min(int((_SMALL / leading.size / rank) ** 0.25), rank)):
        start = starts.rotated(rng) if restart else starts.turned(leading)
        fit = descent.better_fit(start, fit.gain) or fit
    return fit, False


def _from_a_sample(descent: LoadingsDescent, principal: Array, rng: np.random.Generator) -> Array:
    """Return the loadings of all the columns, for the scores that suit a sample of them.

    The sample is the strongest columns, and an even choice of the others that can have loadings.
    """
    rank = len(descent.loadings)
    half = _COLUMNS * rank // 2
    norms = np.linalg.norm(principal, axis=0)
    order = np.argsort(-norms, kind="stable")
    useful = max(int(np.sum(norms > descent.terms.threshold)), 2 * half)
    kept = np.union1d(order[:half], order[np.arange(half) * (useful - half) // half + half])
    sample = principal.take(kept, axis=1)
    gram = descent.gram.projected(sample, kept)
    small = LoadingsDescent(gram, rank, descent.terms, descent.pool)
    fit, is_final = _best_descent(small, sample, rng)
    loadings = np.zeros_like(descent.loadings)
    loadings[:, kept] = (fit if is_final else search(small, fit, rng)).loadings
    descent.load(loadings)
    descent.advance(1)
    return descent.loadings  # loading them again drops the momentum of that one large move


class _Starts:
    """Makes starts for a descent out of PCA's loadings."""

    def __init__(self, descent: LoadingsDescent, leading: Array) -> None:
        terms = descent.terms
        self._leading = leading
        strengths = panels.row_norms(leading, descent.pool)
        self._dominant = np.count_nonzero(strengths > _RANGE * max(strengths[-1], terms.threshold))
        self._typical = strengths[-1] / math.sqrt(leading.shape[1])
        self.turns = 0 < terms.threshold < self._typical
        self._descent = descent

    def rotated(self, rng: np.random.Generator) -> Array:
        """Mix the components at random. That spreads large groups of columns over many."""
        start = self._leading.copy()
        mixed = start[self._dominant :]
        rotation = np.linalg.qr(rng.standard_normal((len(mixed), len(mixed))))[0]
        panels.combine_in_place(rotation, mixed, self._descent.pool)
        return self.turned(start)

    def turned(self, start: Array) -> Array:
        """A small penalty turns components slowly, so one as large as the loadings goes first."""
        descent = self._descent
        start = descent.terms.with_best_signs(start)
        if self.turns:
            descent.epoch.alpha = self._typical
            start = descent.rough_fit(start).loadings
            descent.epoch.alpha = descent.terms.threshold
        return start


def _part_to_store(gram: Gram, descent: LoadingsDescent, fit: Fit) -> Gram | None:
    """Return the true products of the columns that moves may use, if they are few enough."""
    rank = len(fit.loadings)
    wanted = fit.loadings.any(axis=0) | (descent.terms.nearness(fit.loadings, fit.cross) > 0)
    unfitted = np.flatnonzero(~wanted)
    wanted[unfitted[np.argsort(-gram.diagonal[unfitted], kind="stable")[: 4 * rank]]] = True
    if not descent.terms.allows_working_set or not gram.would_store(int(wanted.sum()), rank):
        return None
    return gram.restricted(np.flatnonzero(wanted), rank, descent.pool, rounded=gram.rounded)


def with_fitted_lengths(descent: LoadingsDescent, directions: Array) -> Array:
    """Scale each row to about the length at which its best scores have unit length."""
    norms = panels.row_norms(directions, descent.pool)[:, None]
    unit = directions / np.where(norms > 0, norms, 1)
    descent.load(unit)
    scatter = descent.times_gram() @ unit.T
    overlaps = unit @ unit.T
    weights = descent.terms.threshold * np.abs(unit).sum(axis=1)
    lengths = np.sqrt(np.maximum(np.diagonal(scatter), TINY))
    for _ in range(4 * INTERVAL):
        inverse = np.linalg.inv(overlaps + np.diag(np.maximum(weights / lengths, INPUT_ROUNDING)))
        lengths = np.sqrt(np.maximum(np.einsum("ij,ij->i", inverse @ scatter, inverse), TINY))
    return unit * lengths[:, None]
