"""A local search among the minima of sparse PCA.

They differ mostly in how they share the components out among groups of columns. So a *move* merges
two components, and uses the freed one to split another or to fit what none does. A *trial* descends
after some moves, and is kept if it gains.
"""

import numpy as np

from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import RANK_ROUNDING, TINY
from asyncprox.models.factorization import panels
from asyncprox.models.factorization.replacement import Merge, cheapest_merges, merge, merge_costs
from asyncprox.models.sparse_pca.loadings import Fit, LoadingsDescent
from asyncprox.models.sparse_pca.proposals import Residual

_PATIENCE = 5  # single moves that fail before the search ends
_PROGRESS = 1e-4  # of the gain or objective; a rough descent is uncertain by less
_SPREAD = 0.3  # the relative error of a move's estimated gain and cost


def search(descent: LoadingsDescent, fit: Fit, rng: np.random.Generator) -> Fit:
    """Try many moves at once, and half as many after each failure."""
    rank = len(fit.loadings)
    count = max(2, rank // _PATIENCE)
    failures = 0
    moves = None
    for _ in range(rank + 2 * _PATIENCE):
        if failures == _PATIENCE or descent.pool.overdue():
            break
        target = fit.gain + _least_progress(fit.gain, descent.gram.energy)
        if moves is None:
            moves = _Moves(descent, fit, rng)
            start = moves.clear_gains(target - fit.gain)
            if start is not None and (trial := descent.better_fit(start, target)):
                fit = trial
                moves = None
                continue
        start, drawn = moves.draw(count, rng)
        if drawn == 0:
            break
        if trial := descent.better_fit(start, target):
            fit = trial
            moves = None
        else:
            failures += count == 1
            count = max(drawn // 2, 1)
    return fit


def _least_progress(gain: float, energy: float) -> float:
    """Return what a trial must add. The gain alone would let a large column hide the others."""
    objective = energy / 2 - gain
    return max(_PROGRESS * min(gain, objective), RANK_ROUNDING * gain)


def grams_for_merges(descent: LoadingsDescent, fit: Fit) -> tuple[Array, Array]:
    """Return the Gram matrices of the scores and the loadings, as merges should see them.

    Entry (c, d) of the first is the multiple of c's loadings that d does best to take over. That is
    the cosine of their scores, shrunk by the penalty. Under a count, d has no room for any.
    """
    loadings = fit.loadings
    terms = descent.terms
    pool = descent.pool
    gram = panels.gram(loadings, pool)
    if not terms.is_convex:
        return np.eye(len(gram)), gram
    squares = np.maximum(np.diagonal(gram), TINY)[:, None]
    pulls = panels.summed(pool, lambda v, z: v @ z.T, loadings, fit.cross)
    pulls += (squares * np.eye(len(gram)) - gram) @ fit.scores_gram
    penalties = terms.threshold * panels.absolute_sums(loadings, pool)[:, None]
    multiples = np.clip((pulls - np.clip(pulls, -penalties, penalties)) / squares, -1, 1)
    np.fill_diagonal(multiples, 1)
    return multiples, gram


class _Moves:
    """The halves of the moves from one fit. The first ``rank`` proposals are splits."""

    def __init__(self, descent: LoadingsDescent, fit: Fit, rng: np.random.Generator) -> None:
        self._loadings = fit.loadings
        self._scores_gram, gram = grams_for_merges(descent, fit)
        self._costs = merge_costs(self._scores_gram, gram)
        residual = Residual(descent, fit)
        splits, new = residual.splits(rng), residual.new_components(rng)
        self._rows = [*splits.loadings, *new.loadings]
        self._gains = np.concatenate([splits.gains, new.gains])

    def clear_gains(self, least: float) -> Array | None:
        """Return the loadings with all new components that gain more than their merges cost.

        Unlike that of a split, the gain of a new component is known well.
        """
        rank = len(self._loadings)
        gains = self._gains[rank:]
        merges = cheapest_merges(self._costs, int(np.sum(gains > self._costs.min())))
        surplus = gains[: len(merges)] - [cost for _, _, cost in merges]
        if not surplus[surplus > 0].sum() > least:
            return None
        count = np.count_nonzero(surplus > 0)
        return self._after(rank + np.arange(count), merges[:count])

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, int]:
        """Return the loadings after up to ``count`` promising moves, and how many those are."""
        rank = len(self._loadings)
        spread = _SPREAD if count == 1 else 0.0  # so that single moves differ from each other
        gains = self._gains * rng.lognormal(0, spread, self._gains.size)
        costs = self._costs * rng.lognormal(0, spread, (rank, 1))
        best = np.argsort(-gains, kind="stable")[: min(count, np.count_nonzero(gains > 0))]
        pairs = zip(gains[best], cheapest_merges(costs, count), strict=False)
        best = best[: max(1, sum(2 * gain > cheapest.cost for gain, cheapest in pairs))]
        costs[best[best < rank]] = np.inf
        merges = cheapest_merges(costs, best.size)
        return self._after(best, merges), len(merges)

    def _after(self, proposals: Array, merges: list[Merge]) -> Array:
        loadings = self._loadings.copy()
        merge(loadings, self._scores_gram, merges)
        for row, (freed, _, _) in zip(proposals, merges, strict=False):
            loadings[freed] = self._rows[row]
            if row < len(loadings):
                loadings[row] -= self._rows[row]
        self._gains[proposals] *= 1 - _SPREAD  # they are drawn again only if they have failed
        return loadings
