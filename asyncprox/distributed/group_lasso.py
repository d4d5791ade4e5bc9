"""The group lasso of rows that stay on their workers, by consensus splitting.

Each chunk c has its own copy of the coefficients, which must equal the consensus z. With one
vector s per chunk, and means weighted by the chunks' rows, a round of ADMM is

    z = prox_{penalty/ρ}(mean s),   s_c ← s_c + prox_{f_c/ρ}(2z − s_c) − z.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from asyncprox.acceleration.anderson import Anderson
from asyncprox.certificates.least_squares import corrected_gap, least_squares_dual
from asyncprox.certificates.status import allowed_gap, gap_residual
from asyncprox.distributed.chunks import Chunks
from asyncprox.distributed.local_losses import Units, evaluate, factorise, respond, triangle
from asyncprox.engine.protocol import Context, Measurement, Method, Run
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import SUM_ROUNDING
from asyncprox.methods.palm import PALM
from asyncprox.models.moments import Moments
from asyncprox.problems.base import Problem
from asyncprox.problems.composite import Composite
from asyncprox.prox.group_lasso import GroupLassoPenalty
from asyncprox.smooth import LeastSquares
from asyncprox.solving import solve

_FLOOR = 1e-2  # a gradient below this share of the one at zero counts as that large
_FIRST_REVIEW = 8  # rounds, which show a trend in the moves that ρ follows
_MOST_IMBALANCE = 30.0  # one estimate of it is not trusted further
_MOST_GATHERED = 1500  # features: their triangle takes 18 MB, and a second to merge with another
_PATIENCE = 100  # rounds, after which gathering the data's triangle is the quicker way


@dataclass(frozen=True, eq=False)
class ChunkedLasso(Problem):
    """Minimise ‖y − Xw‖²/2n + penalty(w), after centring by the columns' means."""

    chunks: Chunks
    columns: Moments
    penalty: GroupLassoPenalty

    @property
    def work(self) -> float:
        return 0.0  # the client's share

    def units(self) -> Units:
        """Give the features unit variance, as far as that leaves each group one scale."""
        groups = self.penalty.groups
        variances = self.columns.column_energy[:-1] / self.columns.rows
        shared = np.add.reduceat(variances[groups.members], groups.starts[:-1]) / groups.sizes
        if self.penalty.weights.any():
            variances[groups.members] = shared.mean() if groups.overlap else shared[groups.owners]
        scale = np.sqrt(np.where(variances > 0, variances, 1.0))
        return Units(self.columns.mean[:-1], scale, float(self.columns.mean[-1]))

    def evaluate(self, units: Units, z: Array) -> tuple[float, Array]:
        """Return the loss and its gradient at the coefficients z of the standardised features."""
        chunks = self.chunks
        means = chunks.gather(chunks.total(evaluate, (units, z)))[0] / chunks.shape[0]
        return means[0], np.where(self.columns.column_energy[:-1] > 0, means[1:], 0.0)

    def gradient_at_zero(self) -> Array:
        """Return the loss's gradient at w = 0."""
        units = self.units()
        return self.evaluate(units, np.zeros(units.scale.size))[1] * units.scale


@dataclass(frozen=True)
class ConsensusADMM(Method):
    """Synchronous consensus ADMM with Anderson acceleration. An epoch is one round.

    The residual is the largest entry of the proximal gradient at z over that of the gradient, or
    what the duality gap allows if that is more.
    """

    default_epochs: ClassVar[int] = 5000

    def start(self, problem: Any, context: Context) -> Run:
        return _Run(problem, context.x0, context.tol)


class _Run(Run):
    """Works on the coefficients of the standardised features."""

    def __init__(self, problem: ChunkedLasso, start: Array | None, tol: float) -> None:
        chunks = problem.chunks
        groups = problem.penalty.groups
        units = problem.units()
        self._chunks = chunks
        self._units = units
        self._shares = chunks.rows / chunks.shape[0]
        weights = problem.penalty.weights / units.scale[groups.members[groups.starts[:-1]]]
        penalty = replace(problem.penalty, weights=weights, l1=problem.penalty.l1 / units.scale)
        self._penalty = penalty.term()
        self._flat = ~penalty.penalised
        self._tol = tol
        self._loss = functools.partial(problem.evaluate, units)
        self._may_gather = groups.size <= _MOST_GATHERED
        self._solved = False
        self._threshold = tol
        self._shrink = self._penalty.bind((groups.size,))
        self._constant = problem.columns.column_energy[:-1] == 0
        self._factored = chunks.keep(
            chunks.submit(i, factorise, *piece, units) for i, piece in enumerate(chunks.pieces)
        )
        self._rho = 1.0
        self._epochs = 0
        self._review = _FIRST_REVIEW
        self._z = np.zeros(groups.size)
        self._s = np.zeros((len(chunks), groups.size))
        self._reviewed: tuple[Array, Array] | None = None  # the multipliers and z
        self._least_gradient = _FLOOR * np.abs(self._loss(self._z)[1]).max() or 1.0
        self._anderson = Anderson(self._s.shape, np.sqrt(self._shares)[:, None])
        self._latest = Measurement(math.nan, math.nan)
        self._stationarity = 1.0
        self._gap = math.inf
        self._certified: Array | None = None  # the z that the latest measurement is certain of
        if start is not None:
            self._z = start * units.scale
            self._s = self._z - self._round()[1] / self._rho

    def interval(self) -> int:
        return 1

    def advance(self, epochs: int) -> float:
        for _ in range(0 if self._solved else epochs):
            self._z = self._prox(self._shares @ self._s, 1 / self._rho)
            copies, _ = self._round()
            self._epochs += 1
            if not self._rebalance():
                self._s = self._anderson.step(self._s, copies - self._z)
        return epochs

    def measure(self) -> Measurement:
        unproved = self._stationarity < self._threshold and self._gap == math.inf
        if (
            self._may_gather
            and self._latest.residual >= self._tol > 0
            and (unproved or self._epochs >= _PATIENCE)
        ):
            self._solve_gathered()
        elif unproved and not self._solved:
            self._latest = self.certify()
            self._threshold = self._stationarity / 10
        return self._latest

    def certify(self) -> Measurement:
        if self._solved or self._certified is self._z:
            return self._latest
        loss, gradient = self._loss(self._z)
        state = self._assess(loss, gradient)
        if self._stationarity < self._tol and self._gap == math.inf:
            enough = allowed_gap(state.objective, self._tol)
            gap = corrected_gap(self._loss, self._penalty, self._z, self._flat, enough)
            state = replace(state, residual=self._residual(state.objective, gap))
        self._latest = state
        self._certified = self._z
        return state

    def _solve_gathered(self) -> None:
        """Finish on the client, where the triangle of the data allows Newton's method."""
        self._may_gather = False
        chunks = self._chunks
        matrix = chunks.gather(chunks.total(triangle, self._units))[0].matrix
        A = np.where(self._constant, 0.0, matrix[:, :-1])
        problem = Composite(LeastSquares(A, matrix[:, -1], 1 / chunks.shape[0]), self._penalty)
        limit = ConsensusADMM.default_epochs  # by a callback, which ends it without a warning
        result = solve(
            problem, PALM(), tol=self._tol, x0=self._z, callback=lambda at: at.epoch >= limit
        )
        if result.status == "converged":
            self._z = result.x[0]
            self._solved = True
            self._latest = Measurement(result.objective, result.residual, None, self.tuning())

    def solution(self) -> tuple[list[Array], None]:
        return [self._z / self._units.scale], None

    def tuning(self) -> dict[str, float]:
        return {"rho": self._rho}

    def _round(self) -> tuple[Array, Array]:
        """Measure z, and return each chunk's copy of it and gradient there."""
        chunks, z = self._chunks, self._z
        tasks = [
            chunks.submit(
                i, respond, *piece, factored, self._units, np.stack([2 * z - s, z]), self._rho
            )
            for i, (piece, factored, s) in enumerate(
                zip(chunks.pieces, self._factored, self._s, strict=True)
            )
        ]
        copies, values, gradients = map(np.array, zip(*chunks.gather(*tasks), strict=True))
        self._latest = self._assess(self._shares @ values, self._shares @ gradients)
        return copies, gradients

    def _rebalance(self) -> bool:
        """Ever more rarely, bring ρ toward the multipliers' last move over that of z."""
        if self._epochs < self._review:
            return False
        offsets = self._s - self._z
        earlier = self._reviewed
        self._review = 2 * self._epochs
        self._reviewed = (self._rho * offsets, self._z)
        if earlier is None:
            return False
        dual = math.sqrt(self._shares @ np.sum((self._reviewed[0] - earlier[0]) ** 2, axis=1))
        primal = self._rho * np.linalg.norm(self._z - earlier[1])
        if not (dual and primal):
            return False
        factor = math.sqrt(np.clip(dual / primal, 1 / _MOST_IMBALANCE, _MOST_IMBALANCE))
        self._rho *= factor
        self._s = self._z + offsets / factor
        self._anderson.forget()
        return True

    def _assess(self, loss: float, gradient: Array) -> Measurement:
        z = self._z
        gradient = np.where(self._constant, 0.0, gradient)
        move = self._prox(z - gradient, 1.0) - z
        objective = loss + self._penalty._value(z)
        self._stationarity = np.abs(move).max() / max(np.abs(gradient).max(), self._least_gradient)
        self._gap = objective - least_squares_dual(
            self._penalty.dual_scale(-gradient), z, loss, gradient
        )
        near = self._stationarity < self._tol  # until then, the gap would only hide the progress
        residual = self._residual(objective, self._gap) if near else self._stationarity
        return Measurement(objective, residual, None, self.tuning())

    def _residual(self, objective: float, gap: float) -> float:
        level = SUM_ROUNDING**2 * float(self._z @ self._z)
        return max(self._stationarity, gap_residual(min(gap, objective), objective, level))

    def _prox(self, point: Array, step: float) -> Array:
        point[self._constant] = 0.0  # exactly, whatever rounding the chunks' factors have
        self._shrink(point[:, None], step, 0, 0)
        return point
