"""The group lasso along a range of α."""

import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from asyncprox import checks
from asyncprox.certificates.gaps import MOST_UNPENALISED
from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Context
from asyncprox.engine.schedules import Locked
from asyncprox.estimators.design import Design
from asyncprox.estimators.group_lasso_solvers import GroupProblem
from asyncprox.kernels.frames import Array
from asyncprox.kernels.sizes import PANEL_ENTRIES
from asyncprox.models.composite.gram_path import gram_path
from asyncprox.models.composite.path import PathFollower
from asyncprox.models.dense import DenseMatrix, pool_for
from asyncprox.plotting import axes
from asyncprox.prox.group_lasso import GroupLassoPenalty
from asyncprox.prox.parameters import bounded
from asyncprox.smooth.losses import LinearLoss

_ROUNDS = 8  # of the follower: on a fine grid it takes one or two
_MOST_LABELS = 10  # as many as matplotlib has colours


@dataclass(frozen=True, eq=False)
class GroupLassoPath:
    """What `GroupLasso.path` returns: one entry per α, from the largest down.

    A classifier's ``coefs``, ``intercepts`` and ``n_iter`` have a second axis with the rows of its
    ``coef_``, and its norms are taken over all those rows.

    Attributes
    ----------
    alphas : (m,)
    coefs : (m, n_features)
    intercepts : (m,)
    n_iter : (m,)
        The epochs of each fit.
    norms : (m, groups)
        The norm of each group's coefficients.
    names
        The name of each group that is ever non-zero, by its number.
    """

    alphas: Array
    coefs: Array
    intercepts: Array
    n_iter: Array
    norms: Array
    names: dict[int, str]

    def plot(self, ax: Any = None) -> Any:
        """Draw each group's norm against α, name the first ten to enter, and return the axes."""
        ax = axes(ax)
        norms = self.norms
        used = np.flatnonzero(norms.any(axis=0))
        used = used[np.argsort((norms[:, used] > 0).argmax(axis=0), kind="stable")]
        ax.plot(self.alphas, norms[:, used[_MOST_LABELS:]], color="lightgrey", linewidth=0.8)
        if (named := used[:_MOST_LABELS]).size:
            labels = [
                self.names[group].replace("$", r"\$") for group in named
            ]  # or it is a formula
            ax.legend(ax.plot(self.alphas, norms[:, named]), labels)
        scale = "log" if self.alphas.min() > 0 else "linear"
        ax.set(xscale=scale, xlabel="α", ylabel="norm of the group's coefficients")
        ax.tick_params("x", which="minor", labelbottom=False)  # they would collide
        return ax


def alpha_grid(alphas: Any, eps: float, largest: Callable[[], float]) -> Array:
    """Return the values of α in decreasing order: those given, or so many below the largest."""
    if not 0 < checks.number("eps", eps) <= 1:
        raise ValueError(f"eps must be above 0 and at most 1, not {eps}")
    if not isinstance(alphas, numbers.Number):
        return np.sort(np.atleast_1d(bounded("alphas", alphas, ndim=1)))[::-1]
    count = checks.integer("alphas", alphas, 1)
    return (largest() or np.finfo(np.float64).resolution) * np.geomspace(1, eps, count)


def _dense_matrix(loss: LinearLoss, pool: Pool) -> DenseMatrix | None:
    """Return a dense loss's matrix, or a dense copy of a small sparse one."""
    X = loss.stored[0]
    if scipy.sparse.issparse(X) and math.prod(X.shape) <= PANEL_ENTRIES:
        return DenseMatrix(X.toarray(), pool)
    return DenseMatrix.of(loss, pool)


def fits_along(
    design: Design, penalty: GroupLassoPenalty, alphas: Array, solver: str, options: dict[str, Any]
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the coefficients, intercepts and epochs for batches of α, each fit from the last.

    What the follower of the path cannot certify in a few rounds gets a solve of its own.
    """
    loss = design.loss
    dtype = loss.stored[0].dtype
    limit = options["max_epochs"]
    penalty = penalty.padded(loss.shape[0])
    x = None
    unpenalised = np.flatnonzero(~penalty.penalised)
    tol = checks.number("tol", options["tol"])
    follows = solver in ("auto", "palm") and not (penalty.groups.overlap or options["progress"])
    follows &= unpenalised.size <= MOST_UNPENALISED and (limit or math.inf) > _ROUNDS
    with pool_for(loss.work, options["workers"] if follows else 1) as pool:
        if follows and (A := _dense_matrix(loss, pool)):
            for batch in gram_path(loss, A, penalty, alphas[alphas > 0], tol):
                yield *design.model(batch.astype(dtype, copy=False)), np.ones(len(batch), int)
                alphas = alphas[len(batch) :]
                x = batch[-1]
        follower = None
        if follows and loss.quadratic and alphas.size:
            context = Context(pool, Locked().executor(pool), options["seed"], tol)
            follower = PathFollower(loss.A, loss.target, penalty.term(), unpenalised, context)
            if x is not None and alphas[0] > 0:
                follower.restart(alphas[0], x)
        for alpha in alphas:
            epochs, solved = 0, False
            if follower and alpha > 0:
                x, epochs, solved = follower.solve(alpha, _ROUNDS)
            if not solved:
                x, result = GroupProblem(loss, penalty.times(alpha)).solve(solver, x, **options)
                epochs += result.epochs
                if follower and alpha > 0:
                    follower.restart(alpha, x)
            assert x is not None
            yield *design.model(x[None].astype(dtype, copy=False)), np.array([epochs])
