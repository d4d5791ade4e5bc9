"""The group lasso, stated for each kind of method and solved."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from asyncprox.engine.result import Result
from asyncprox.kernels.frames import Array
from asyncprox.methods.admm import ADMM
from asyncprox.methods.async_pdmm import AsyncPDMM
from asyncprox.methods.palm import PALM
from asyncprox.methods.pdmm import PDMM
from asyncprox.methods.sapalm import SAPALM
from asyncprox.problems.composite import Composite
from asyncprox.problems.constrained import Block, Constrained
from asyncprox.prox import L1, GroupL2, Prox
from asyncprox.prox.groups import Groups
from asyncprox.prox.overlap import OverlappingL2
from asyncprox.smooth import LeastSquares, matrices
from asyncprox.solving import solve

SOLVERS = ("auto", "palm", "sapalm", "admm", "pdmm", "async_pdmm")
_MOST_COPY_BLOCKS = 32


class CheckedSquares(LeastSquares):
    """Least squares on data that `checks` has accepted, spared further passes over it."""

    def __post_init__(self) -> None:
        pass

    @functools.cached_property
    def lipschitz(self) -> float:
        return self.weight * matrices.squared_norm(self.A, slack=0.05)


@dataclass(frozen=True)
class GroupProblem:
    """Minimise loss(x) + Σ weights_g·‖x_g‖₂."""

    loss: LeastSquares
    groups: Groups
    weights: Array

    def solve(self, solver: str, start: Array | None, **options: Any) -> tuple[Array, Result]:
        """Return x, with exact zeros on the dropped groups, and the result of `solve`."""
        if solver == "auto":
            solver = "admm" if self._repays_factorising() else "palm"
        if solver not in ("palm", "sapalm") and self._drops_every_group():
            solver, start = "palm", None  # splitting methods reach zero only in the limit
        if solver == "admm":
            return self._solve_split(start, options)
        if solver in ("pdmm", "async_pdmm"):
            return self._solve_copies(PDMM() if solver == "pdmm" else AsyncPDMM(), start, options)
        method = PALM() if solver == "palm" else SAPALM()
        result = solve(Composite(self.loss, self._penalty()), method, x0=start, **options)
        return result.x[0], result

    def _penalty(self) -> Prox:
        groups = self.groups
        if groups.overlap:
            return OverlappingL2(self.weights, groups)
        if groups.members.size == len(groups):
            each = np.bincount(groups.members, self.weights, groups.size)
            return L1(each[0] if np.all(each == each[0]) else each)  # a number is faster
        return GroupL2(self.weights, groups)

    @functools.cached_property
    def _pulls(self) -> Array:
        """The length of the loss's gradient at zero, on each group."""
        return self.loss.weight * self.groups.norms(matrices.multiply(self.loss.A.T, self.loss.b))

    def _drops_every_group(self) -> bool:
        return bool(np.all(self._pulls <= self.weights * (1.0 + 1e-12)))

    def _repays_factorising(self) -> bool:
        """Compare costs, in gradients, where overlap rules out coordinate descent.

        On wide data only the penalty curves the objective in most directions, so accelerated
        gradient steps grow in number as it weakens. ADMM's do not, but it must factorise.
        """
        samples, features = self.loss.A.shape
        if not self.groups.overlap or scipy.sparse.issparse(self.loss.A) or samples >= features:
            return False
        weight = self.weights.mean()
        return weight > 0 and 16 * math.sqrt(self._pulls.max() / weight) > 90 + samples / 12

    def _balanced_rho(self) -> float | None:
        """Estimate the geometric mean of the loss's curvature and the penalty's."""
        A = self.loss.A
        stored = A.data if scipy.sparse.issparse(A) else A.ravel("K")
        curvature = self.loss.weight * float(stored @ stored) / A.shape[1]
        return 0.5 * curvature * math.sqrt(self.weights.mean() / self._pulls.max()) or None

    def _solve_split(self, start: Array | None, options: dict[str, Any]) -> tuple[Array, Result]:
        """Give the loss and the penalty one copy of x each."""
        blocks = [Block(1.0, smooth=self.loss), Block(-1.0, prox=self._penalty())]
        problem = Constrained(blocks, np.zeros(self.groups.size))
        method = ADMM(rho=self._balanced_rho())
        result = solve(problem, method, x0=None if start is None else [start, start], **options)
        return result.x[1], result

    def _solve_copies(
        self, method: PDMM | AsyncPDMM, start: Array | None, options: dict[str, Any]
    ) -> tuple[Array, Result]:
        """Give each group a copy of its entries of x, and each block a run of groups."""
        groups, copies = self.groups, self.groups.members.size
        identity = scipy.sparse.eye_array(copies, format="csc")
        selection = scipy.sparse.eye_array(groups.size, format="csr")[groups.members]
        blocks, origins = [Block(selection, smooth=self.loss)], [np.arange(groups.size)]
        for own in np.array_split(np.arange(len(groups)), min(len(groups), _MOST_COPY_BLOCKS)):
            starts = groups.starts[own[0] : own[-1] + 2]
            size, rows = starts[-1] - starts[0], slice(starts[0], starts[-1])
            penalty = GroupL2(self.weights[own], Groups(np.arange(size), starts - starts[0], size))
            blocks.append(Block(-identity[:, rows], prox=penalty))
            origins.append(groups.members[rows])
        x0 = None if start is None else [start[origin] for origin in origins]
        result = solve(Constrained(blocks, np.zeros(copies)), method, x0=x0, **options)
        x = result.x[0].copy()
        x[groups.members[np.concatenate(result.x[1:]) == 0]] = 0.0
        return x, result
