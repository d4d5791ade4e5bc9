"""Gives the wasted components of any factorisation a part of the misfit to work on."""

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import SUM_ROUNDING, TINY
from asyncprox.kernels.sizes import TILE_ENTRIES
from asyncprox.models.factorization import panels
from asyncprox.models.factorization.replacement import (
    Merge,
    Replacement,
    cheapest_merges,
    merge_costs,
)
from asyncprox.models.factorization.spectrum import FEW_ITERATIONS, SPARE
from asyncprox.models.factorization.terms import FactorTerms, is_uniform
from asyncprox.models.factorization.workspace import Workspace
from asyncprox.prox import Prox

#: The growth in updates from one look to the next, each of which costs about an epoch.
RARER = 4


class Revival(Replacement):
    """The `Escape` for any terms. It makes a replacement only if that lowers the objective."""

    def __init__(self, space: Workspace) -> None:
        super().__init__(space, radius=1.0, threshold=0.0)
        self._next_look = 0

    def __call__(self, ticket: int, settled: bool) -> bool:
        """Change the factors if a component is wasted, and say whether one was."""
        space = self._space
        data = space.data
        is_due = settled or ticket >= self._next_look
        if not (is_due and self._attempts_left) or space.pool.overdue():
            return False
        self._next_look = RARER * ticket
        misfit, rounding = self._misfit()
        columns = worst_columns(misfit - rounding, data.shape[0])
        block = data.block(columns=columns)
        if data.gaps is not None:
            block[data.gaps[:, columns].nonzero()] = np.nan
        precision = max(SUM_ROUNDING, float(np.finfo(data.dtype).eps))
        factors = revived(space.factors, space.terms, columns, block, precision, space.pool)
        return factors is not None and self._reload(factors[0], factors[1], ticket)


def worst_columns(misfit: Array, length: int) -> Array:
    """Return the columns of most misfit, as many as one can afford to hold densely."""
    count = min(max(TILE_ENTRIES // length, SPARE), misfit.size)
    return np.sort(np.argpartition(-misfit, count - 1)[:count])


def revived(
    given: list[Array],
    terms: FactorTerms,
    columns: Array,
    block: Array,
    precision: float,
    pool: Pool,
) -> list[Array] | None:
    """Return better factors, if any component is wasted. They have one row per component.

    A new component is the best rank-one fit to the misfit of some ``columns``. ``block`` holds
    those, with NaN for gaps, and a misfit below ``precision`` of a column's entries is rounding.
    """
    noise = precision * np.fmax.reduce(abs(block), axis=0)
    floors = _floor(terms.applied[0], given[0].T.shape), _floor(terms.applied[1], given[1].shape)
    grams = (panels.gram(factor, pool) for factor in given)
    factors = given
    for cheapest in cheapest_merges(merge_costs(*grams), len(given[0])):
        left, right = trial = [factor.copy() for factor in factors]
        _merge(left, right, cheapest)
        residuals = block - left.T @ right[:, columns]
        residuals[~(abs(residuals) >= noise)] = 0
        new_left, new_right = _rank_one(residuals, *floors)
        left[cheapest.freed] = new_left
        right[cheapest.freed, columns] = new_right
        gain = (new_left @ new_left) * (new_right @ new_right) / 2
        if not gain / 2 > cheapest.cost:
            break
        penalty = max(terms.value(trial, pool) - terms.value(factors, pool), 0.0)
        if not gain / 2 > cheapest.cost + penalty:
            break
        factors = trial
    return None if factors is given else factors


def _rank_one(residuals: Array, left_floor: float, right_floor: float) -> tuple[Array, Array]:
    """Return two vectors of equal length and allowed signs, whose product fits a matrix."""
    allowed = np.maximum(residuals, max(left_floor, right_floor))
    right = np.zeros(residuals.shape[1])
    right[np.einsum("ij,ij->j", allowed, allowed).argmax()] = 1
    for _ in range(FEW_ITERATIONS):
        left = np.maximum(residuals @ (right / np.maximum(np.linalg.norm(right), TINY)), left_floor)
        left /= max(np.linalg.norm(left), TINY)
        right = np.maximum(left @ residuals, right_floor)
    root = np.sqrt(np.linalg.norm(right))
    return left * root, right / max(root, TINY)


def _merge(left: Array, right: Array, merge: Merge) -> None:
    """Make the kept component the best rank-one fit to both, and the freed one zero."""
    freed, kept, _ = merge
    lefts = left[[freed, kept]]
    rights = right[[freed, kept]]
    for _ in range(FEW_ITERATIONS):
        left[kept] = rights @ right[kept] / max(right[kept] @ right[kept], TINY) @ lefts
        right[kept] = lefts @ left[kept] / max(left[kept] @ left[kept], TINY) @ rights
    right[freed] = 0


def _floor(term: Prox, shape: tuple[int, int]) -> float:
    """Return 0 if the term allows no negative entry, and otherwise −∞."""
    negative = np.full((1, 1) if is_uniform(term) else shape, -1.0)
    return 0.0 if term.prox(negative, 0.0).min() >= 0 else -np.inf
