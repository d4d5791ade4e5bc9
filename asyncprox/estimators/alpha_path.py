"""Sparse PCA along a range of α, and the entries held out to choose among them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from asyncprox.kernels.frames import Array
from asyncprox.plotting import axes


@dataclass(frozen=True, eq=False)
class AlphaPath:
    """What `SparsePCA.path` returns: one entry per α.

    Attributes
    ----------
    alphas : (m,)
    components : (m, n_components, n_features)
    explained_variance_ratio, projected_variance_ratio : (m,)
        The totals over the components.
    holdout_error : (m,) or None
        The mean squared error on the held-out entries, if any were.
    """

    alphas: Array
    components: Array
    explained_variance_ratio: Array
    projected_variance_ratio: Array
    holdout_error: Array | None

    @property
    def sparsity(self) -> Array:
        """The fraction of loadings that are zero."""
        return (self.components == 0).mean(axis=(1, 2))

    @property
    def best_alpha(self) -> float:
        """The α with the lowest error on the held-out entries."""
        if self.holdout_error is None:
            raise ValueError("no entries were held out: call path with holdout=0.1, for example")
        return float(self.alphas[self.holdout_error.argmin()])

    def plot(self, ax: Any = None) -> Any:
        """Draw sparsity, explained variance and held-out error against α, and return the axes."""
        ax, order = axes(ax), np.argsort(self.alphas)
        curves = {
            "zero loadings": self.sparsity,
            "variance, by projection": self.projected_variance_ratio,
            "variance, adjusted": self.explained_variance_ratio,
        }
        if self.holdout_error is not None:
            curves["held-out error / largest"] = self.holdout_error / self.holdout_error.max()
            ax.axvline(self.best_alpha, color="grey", linestyle=":", label="best α")
        for label, values in curves.items():
            ax.plot(self.alphas[order], values[order], marker=".", label=label)
        scale = "log" if self.alphas.min() > 0 else "linear"
        ax.set(xscale=scale, xlabel="α", ylabel="fraction", ylim=(0, 1.03))
        ax.legend()
        return ax


@dataclass(frozen=True)
class Holdout:
    """Observed entries hidden from the fit."""

    rows: Array
    columns: Array
    values: Array

    def error(self, scores: Array, loadings: Array, mean: Array) -> float:
        """Return the mean squared error of a fit on these entries."""
        misfit = self.values - mean[self.columns]
        for score, loading in zip(scores.T, loadings, strict=True):
            misfit -= score[self.rows] * loading[self.columns]
        return float(np.mean(misfit**2))


def hold_out(X: Any, fraction: float, seed: int) -> tuple[Any, Holdout]:
    """Return a copy of X with NaN at random entries, and what they were.

    Of a sparse matrix, zeros are hidden too, but no more entries than it stores.
    """
    (n, p), is_sparse = X.shape, scipy.sparse.issparse(X)
    count = max(1, int(min(fraction * n * p, X.nnz if is_sparse else np.inf)))
    rng = np.random.default_rng([seed, 3])
    rows, columns = np.divmod(rng.choice(n * p, count, replace=False, shuffle=False), p)
    values = np.array(X[rows, columns], np.float64)
    if is_sparse:
        rest = X + scipy.sparse.csr_array(
            (np.full(count, np.nan, X.dtype), (rows, columns)), (n, p)
        )
    else:
        rest = X.astype(np.float32 if X.dtype == np.float32 else np.float64)
        rest[rows, columns] = np.nan
    seen = ~np.isnan(values)
    if not seen.any():
        raise ValueError(f"holdout={fraction} hides no observed entry; raise it")
    return rest, Holdout(rows[seen], columns[seen], values[seen])
