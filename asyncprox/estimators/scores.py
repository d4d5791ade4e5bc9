"""The scores of samples on given components, by ridge regression."""

from typing import Any

import numpy as np
import scipy.sparse

from asyncprox.kernels.frames import Array

_PANEL_ENTRIES = 1 << 17  # centred at a time, so that the data are never copied whole


def ridge_scores(X: Any, mean: Array, components: Array, ridge: float, has_gaps: bool) -> Array:
    """Return argmin_U ‖X − mean − U·components‖² + ridge‖U‖², over the entries that are not NaN."""
    mean, components = mean.astype(np.float64), components.astype(np.float64)
    (n, p), rank = X.shape, len(components)
    gram = components @ components.T + ridge * np.eye(rank)
    weights = components.T @ np.linalg.pinv(gram, hermitian=True)
    if scipy.sparse.issparse(X) and not has_gaps:
        return X @ weights - mean @ weights
    X = X.tocsr() if scipy.sparse.issparse(X) else X
    scores = np.empty((n, rank))
    height = max(16, _PANEL_ENTRIES // p)
    for top in range(0, n, height):
        rows = X[top : top + height]
        panel = (rows.toarray() if scipy.sparse.issparse(rows) else rows) - mean
        scores[top : top + height] = panel @ weights
        if has_gaps:
            partial = np.flatnonzero(np.isnan(panel).any(axis=1))
            scores[top + partial] = _observed_scores(panel[partial], components, ridge)
    return scores


def _observed_scores(rows: Array, components: Array, ridge: float) -> Array:
    observed = ~np.isnan(rows)
    grams = np.stack([observed * component @ components.T for component in components], axis=1)
    inverses = np.linalg.pinv(grams + ridge * np.eye(len(components)), hermitian=True)
    return np.einsum("nij,nj->ni", inverses, np.where(observed, rows, 0) @ components.T)
