"""Keeps components with a fixed number of loadings from becoming copies of one another.

A count does not penalise size. So two components can share one strong feature, grow large, and
cancel: their small difference then acts as a component with twice the loadings allowed. That
lowers the error, but shows the user one direction twice. The smaller of such duplicates is barred
from the features that they share, and the fit goes on.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from asyncprox import prox
from asyncprox.engine.monitor import Callback
from asyncprox.engine.result import Result
from asyncprox.errors import warn
from asyncprox.estimators.components import unit_rows
from asyncprox.kernels.frames import Array
from asyncprox.models.sparse_pca.terms import BarredTopK

_DUPLICATE = 0.9  # a cosine at which four fifths of one component are the other
_APART = 0.5  # the cosine that the shared features may still make up, after some are barred
_FIRST_LOOK = 16  # epochs, and each time that they double: duplicates seldom settle


def solve_distinct(
    solve: Callable[..., Result],
    term: prox.Prox,
    start: list[Array] | None,
    max_epochs: int,
    callback: Callback | None = None,
) -> Result:
    """Call ``solve(term, start, max_epochs=, callback=)`` until no component has a duplicate."""
    if not isinstance(term, prox.TopK):
        return solve(term, start, max_epochs=max_epochs)
    spent = 0
    while True:
        left = max_epochs - spent
        result = solve(term, start, max_epochs=left, callback=_watch(term, left, callback))
        spent += max(result.epochs, 1)
        if spent >= max_epochs or not (parted := _parted(term, result.x)):
            break
        term, start = parted
    if result.status == "converged" and (cosine := _overlaps(result.x[1]).max()) > _DUPLICATE:
        warn(
            f"Two components nearly coincide, with a cosine of {cosine:.3f}. Lower n_components "
            "or n_nonzero, or standardise the features."
        )
    return dataclasses.replace(result, epochs=max_epochs - left + result.epochs)


def _watch(term: prox.TopK, max_epochs: int, callback: Callback | None) -> Callback:
    """Return a callback that also stops a run if it has duplicates."""
    due = _FIRST_LOOK

    def stops(state: Any) -> bool:
        nonlocal due
        if callback is not None and callback(state):
            return True
        if not due <= state.epoch < max_epochs:
            return False
        due *= 2
        return _parted(term, state.x) is not None

    return stops


def _overlaps(loadings: Array) -> Array:
    directions = unit_rows(loadings)
    return np.abs(np.triu(directions @ directions.T, 1))


def _parted(term: prox.TopK, factors: list[Array]) -> tuple[prox.TopK, list[Array]] | None:
    """Return a term and a start that separate duplicates, the closest first, if any can be."""
    scores, loadings = (factor.astype(np.float64) for factor in factors)
    overlaps = _overlaps(loadings)
    norms = np.linalg.norm(loadings, axis=1)
    barred = np.array(getattr(term, "barred", np.zeros(loadings.shape, bool)))
    spare = np.sum(~barred, axis=1) - term.k
    changed = np.zeros(len(loadings), bool)
    for pair in sorted(np.argwhere(overlaps > _DUPLICATE), key=lambda pair: -overlaps[*pair]):
        if changed[pair].any():
            continue
        small, large = pair[np.argsort(norms[pair], kind="stable")]
        if spare[small] == 0:
            small, large = large, small
        shares = np.abs(loadings[small] * loadings[large]) / (norms[small] * norms[large])
        shared = np.argsort(-shares, kind="stable")
        needed = np.searchsorted(np.cumsum(shares[shared]), shares.sum() - _APART) + 1
        if (fresh := shared[:needed][~barred[small, shared[:needed]]][: spare[small]]).size:
            barred[small, fresh] = changed[small] = True
            # The same product, with the difference of the two as a component of its own.
            along = loadings[small] @ loadings[large] / norms[large] ** 2
            loadings[small] -= along * loadings[large]
            scores[:, large] += along * scores[:, small]
    if not changed.any():
        return None
    return BarredTopK(term.k, 1, nonnegative=term.nonnegative, barred=barred), [scores, loadings]
