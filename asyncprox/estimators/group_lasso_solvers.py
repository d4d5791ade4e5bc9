"""The group lasso, stated for each kind of method and solved."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from asyncprox import checks
from asyncprox.engine.monitor import Iterate
from asyncprox.engine.protocol import Measurement, Method
from asyncprox.engine.result import Result
from asyncprox.estimators.design import mean_square
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import RANK_ROUNDING
from asyncprox.methods.admm import ADMM
from asyncprox.methods.async_pdmm import AsyncPDMM
from asyncprox.methods.palm import PALM
from asyncprox.methods.pdmm import PDMM
from asyncprox.methods.sapalm import SAPALM
from asyncprox.models.composite.objective import check_range
from asyncprox.models.composite.stopping import certify_point
from asyncprox.problems.composite import Composite
from asyncprox.problems.constrained import Block, Constrained
from asyncprox.prox import L1, GroupL2, Prox
from asyncprox.prox.group_lasso import GroupLassoPenalty
from asyncprox.prox.groups import Groups
from asyncprox.smooth.losses import LinearLoss
from asyncprox.solving import solve

DESCENT_SOLVERS = ("auto", "palm", "sapalm")
SOLVERS = (*DESCENT_SOLVERS, "admm", "pdmm", "async_pdmm")
_MOST_COPY_BLOCKS = 32  # enough for the workers; each block adds Python to every check
_ADMM_PATIENCE = 500  # epochs; on data that suit it, ADMM takes about a hundred
# The gap may lag the copies' agreement by as much as α is below its largest useful value, and is
# bounded again each time that they agree a few times better.
_SPLIT_TOL, _RETRY = 1e-3, 3.0
# Measured in gradients: PALM takes about 16·√(largest α / α), and ADMM about 90, after a
# factorisation that costs one for every 12 samples.
_PALM_GRADIENTS, _ADMM_GRADIENTS, _SAMPLES_PER_GRADIENT = 16, 90, 12


class _Splitting(NamedTuple):
    """The problem on copies of x, which a constraint makes agree."""

    problem: Constrained
    method: Method
    origins: list[Array]  # the entries of x that each block is a copy of
    joined: Callable[[list[Array]], Array]  # from the blocks to x


@dataclass(frozen=True)
class GroupProblem:
    """Minimise loss(x) + penalty(x)."""

    loss: LinearLoss
    penalty: GroupLassoPenalty

    def solve(self, solver: str, start: Array | None, **options: Any) -> tuple[Array, Result]:
        """Return x, with exact zeros on the dropped groups, and the result of `solve`."""
        tries_admm = solver == "auto" and self._repays_factorising()
        if solver in DESCENT_SOLVERS and not tries_admm:
            return self._descend(SAPALM() if solver == "sapalm" else None, start, options)
        if self._drops_every_group():  # splitting methods reach zero only in the limit
            return self._descend(PALM(), None, options)
        if tries_admm:
            return self._split(self._two_copies(), start, options, _ADMM_PATIENCE)
        if solver == "admm":
            return self._split(self._two_copies(), start, options)
        method = PDMM() if solver == "pdmm" else AsyncPDMM()
        return self._split(self._group_copies(method), start, options)

    @functools.cached_property
    def _term(self) -> Prox:
        return self.penalty.term()

    @functools.cached_property
    def _composite(self) -> Composite:
        return Composite(self.loss, self._term)

    def _descend(
        self, method: PALM | SAPALM | None, start: Array | None, options: dict[str, Any]
    ) -> tuple[Array, Result]:
        result = solve(self._composite, method, x0=start, **options)
        return result.x[0], result

    def _split(
        self,
        split: _Splitting,
        start: Array | None,
        options: dict[str, Any],
        patience: float = math.inf,
    ) -> tuple[Array, Result]:
        """Run until the gap of x itself, not of its copies, is small. PALM does what is left."""
        whole = self._composite
        tol = checks.number("tol", options["tol"])
        limit = options["max_epochs"] or split.method.default_epochs
        threshold = tol
        state = Measurement(math.nan, math.inf)
        asked_to_stop = options.get("callback") or (lambda _: False)

        def is_done(at: Iterate) -> bool:
            nonlocal threshold, state
            if at.residual < threshold:
                state = certify_point(whole, split.joined(at.x), tol, patient=True)
                if state.residual < tol:
                    return True
                threshold = at.residual / _RETRY
            return at.epoch >= min(limit, patience) or bool(asked_to_stop(at))

        own: dict[str, Any] = {"tol": _SPLIT_TOL * tol, "max_epochs": limit, "callback": is_done}
        x0 = None if start is None else [start[origin] for origin in split.origins]
        first = solve(split.problem, split.method, x0=x0, **options | own)
        x = split.joined(first.x)
        if first.status not in ("converged", "stopped"):
            return x, first
        if state.residual < tol or (state := certify_point(whole, x, tol)).residual < tol:
            found: dict[str, Any] = {"objective": state.objective, "residual": state.residual}
            return x, replace(first, status="converged", **found)
        x, last = self._descend(PALM(), x, options | {"max_epochs": limit - first.epochs})
        return x, replace(last, epochs=first.epochs + last.epochs)

    @functools.cached_property
    def _gradient(self) -> Array:
        """The loss's gradient at zero."""
        gradient = self.loss.gradient(np.zeros(self.loss.shape))
        check_range(gradient, self._curvature)
        return gradient

    @functools.cached_property
    def _curvature(self) -> float:
        """The loss's mean curvature along an entry."""
        return self.loss.weight * self.loss.A.shape[0] * mean_square(self.loss.A)

    def _drops_every_group(self) -> bool:
        found = self._term.dual_scale(-self._gradient)
        return found is not None and found[0] >= 1.0 - RANK_ROUNDING and any(self.penalty.penalised)

    @functools.cached_property
    def _strength(self) -> float:
        """About α over the largest useful α."""
        weights = self.penalty.weights
        longest = self.penalty.groups.norms(self._gradient).max()
        finite = weights[np.isfinite(weights)]
        return float(finite.mean() / longest) if finite.any() and longest > 0 else 0.0

    def _repays_factorising(self) -> bool:
        """Compare costs where overlap rules out coordinate descent.

        On wide data only the penalty curves the objective in most directions, so accelerated
        gradient steps grow in number as it weakens. ADMM's do not, but it must factorise.
        """
        samples = len(self.loss.target)
        wide = samples < self.loss.shape[0] and not scipy.sparse.issparse(self.loss.stored[0])
        if not (wide and self.loss.quadratic and self.penalty.groups.overlap and self._strength):
            return False
        by_admm = _ADMM_GRADIENTS + samples / _SAMPLES_PER_GRADIENT
        return _PALM_GRADIENTS / math.sqrt(self._strength) > by_admm

    def _balanced_rho(self) -> float | None:
        """Estimate the geometric mean of the loss's curvature and the penalty's."""
        return 0.5 * self._curvature * math.sqrt(self._strength) or None

    def _two_copies(self) -> _Splitting:
        """Give the loss and the penalty one copy of x each."""
        blocks = [Block(1.0, smooth=self.loss), Block(-1.0, prox=self._term)]
        problem = Constrained(blocks, np.zeros(self.loss.shape))
        origins = [np.arange(self.loss.shape[0])] * 2
        return _Splitting(problem, ADMM(rho=self._balanced_rho()), origins, lambda xs: xs[1])

    def _copies(self) -> list[tuple[Prox, Array]]:
        """Return terms that sum to the penalty, each with the entries that it has a copy of."""
        penalty = self.penalty
        groups = self.penalty.groups
        copies: list[tuple[Prox, Array]] = []
        for own in np.array_split(np.arange(len(groups)), min(len(groups), _MOST_COPY_BLOCKS)):
            run = groups.take(own)
            apart = Groups(np.arange(run.members.size), run.starts, run.members.size)
            copies.append((GroupL2(penalty.weights[own], apart), run.members))
        if np.any(penalty.l1) or penalty.positive:
            copies.append((L1(penalty.l1, nonnegative=penalty.positive), np.arange(groups.size)))
        return copies

    def _group_copies(self, method: Method) -> _Splitting:
        """Give each group a copy of its entries of x, and each block a run of groups."""
        terms, origins = zip(*self._copies(), strict=True)
        members = np.concatenate(origins)
        ends = np.cumsum([own.size for own in origins])
        identity = scipy.sparse.eye_array(members.size, format="csc")
        selection = scipy.sparse.eye_array(self.loss.shape[0], format="csr")[members]
        blocks = [Block(selection, smooth=self.loss)] + [
            Block(-identity[:, end - own.size : end], prox=term)
            for term, own, end in zip(terms, origins, ends, strict=True)
        ]

        def joined(xs: list[Array]) -> Array:
            x = xs[0].clip(0.0 if self.penalty.positive else -np.inf)
            x[members[np.concatenate(xs[1:]) == 0]] = 0.0
            return x

        problem = Constrained(blocks, np.zeros(members.size))
        return _Splitting(problem, method, [np.arange(self.loss.shape[0]), *origins], joined)
