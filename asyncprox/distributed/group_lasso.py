"""The group lasso of rows that stay on their workers, by consensus splitting.

Each chunk c has its own copy of the coefficients, which must equal the consensus z. With one
vector s per chunk, and means weighted by the chunks' rows, a round of ADMM is

    z = prox_{penalty/ρ}(mean s),   s_c ← s_c + prox_{f_c/ρ}(2z − s_c) − z.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from asyncprox.distributed.chunks import Chunks
from asyncprox.distributed.columns import Columns
from asyncprox.distributed.extrapolation import Anderson
from asyncprox.distributed.local_losses import Units, evaluate, factorise, respond
from asyncprox.engine.protocol import Context, Measurement, Method, Run
from asyncprox.kernels.frames import Array
from asyncprox.problems.base import Problem
from asyncprox.prox import GroupL2
from asyncprox.prox.groups import Groups
from asyncprox.prox.overlap import OverlappingL2

_FLOOR = 1e-2  # a gradient below this share of the one at zero counts as that large
_FIRST_REVIEW, _IMBALANCE = 8, 1.7  # of ρ


@dataclass(frozen=True, eq=False)
class ChunkedLasso(Problem):
    """Minimise ‖y − Xw‖²/2n + Σ weights_g·‖w_g‖₂, after centring by the columns' means."""

    chunks: Chunks
    columns: Columns
    groups: Groups
    weights: Array

    @property
    def work(self) -> float:
        return 0.0  # the client's share

    def units(self) -> Units:
        """Give the features unit variance, as far as that leaves each group one scale."""
        groups, variances = self.groups, self.columns.column_energy[:-1] / self.columns.rows
        shared = np.add.reduceat(variances[groups.members], groups.starts[:-1]) / groups.sizes
        if self.weights.any():
            variances[groups.members] = shared.mean() if groups.overlap else shared[groups.owners]
        scale = np.sqrt(np.where(variances > 0, variances, 1.0))
        return Units(self.columns.mean[:-1], scale, float(self.columns.mean[-1]))


@dataclass(frozen=True)
class ConsensusADMM(Method):
    """Synchronous consensus ADMM with Anderson acceleration. An epoch is one round.

    The residual is the largest entry of the proximal gradient at z, over that of the gradient.
    """

    default_epochs: ClassVar[int] = 5000

    def start(self, problem: Any, context: Context) -> Run:
        return _Run(problem, context.x0)


class _Run(Run):
    """Works on the coefficients of the standardised features."""

    def __init__(self, problem: ChunkedLasso, start: Array | None) -> None:
        chunks, groups, units = problem.chunks, problem.groups, problem.units()
        self._chunks, self._units, self._shares = chunks, units, chunks.rows / chunks.shape[0]
        weights = problem.weights / units.scale[groups.members[groups.starts[:-1]]]
        self._penalty = (OverlappingL2 if groups.overlap else GroupL2)(weights, groups)
        self._shrink = self._penalty.bind((groups.size,))
        self._constant = problem.columns.column_energy[:-1] == 0
        self._factored = chunks.keep(
            chunks.submit(i, factorise, *piece, units) for i, piece in enumerate(chunks.pieces)
        )
        self._rho, self._epochs, self._review = 1.0, 0, _FIRST_REVIEW
        self._z, self._s = np.zeros(groups.size), np.zeros((len(chunks), groups.size))
        self._reviewed: tuple[Array, Array] | None = None  # the multipliers and z
        self._least_force = _FLOOR * np.abs(self._evaluate()[1]).max() or 1.0
        self._anderson = Anderson(self._s.shape, np.sqrt(self._shares)[:, None])
        self._latest = Measurement(math.nan, math.nan)
        if start is not None:
            self._z = start * units.scale
            self._s = self._z - self._round()[1] / self._rho

    def interval(self) -> int:
        return 1

    def advance(self, epochs: int) -> float:
        for _ in range(epochs):
            self._z = self._prox(self._shares @ self._s, 1 / self._rho)
            copies, _ = self._round()
            self._epochs += 1
            if not self._rebalance():
                self._s = self._anderson.step(self._s, copies - self._z)
        return epochs

    def measure(self) -> Measurement:
        return self._latest

    def certify(self) -> Measurement:
        return self._assess(*self._evaluate())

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
        offsets, earlier = self._s - self._z, self._reviewed
        self._review, self._reviewed = 2 * self._epochs, (self._rho * offsets, self._z)
        if earlier is None:
            return False
        dual = math.sqrt(self._shares @ np.sum((self._reviewed[0] - earlier[0]) ** 2, axis=1))
        primal = self._rho * np.linalg.norm(self._z - earlier[1])
        factor = math.sqrt(np.clip(dual / primal, 0.03, 30)) if dual and primal else 1.0
        if 1 / _IMBALANCE < factor < _IMBALANCE:
            return False
        self._rho, self._s = self._rho * factor, self._z + offsets / factor
        self._anderson.forget()
        return True

    def _evaluate(self) -> tuple[float, Array]:
        chunks = self._chunks
        means = chunks.gather(chunks.total(evaluate, (self._units, self._z)))[0] / chunks.shape[0]
        return means[0], means[1:]

    def _assess(self, loss: float, gradient: Array) -> Measurement:
        move = self._prox(self._z - gradient, 1.0) - self._z
        residual = np.abs(move).max() / max(np.abs(gradient).max(), self._least_force)
        return Measurement(loss + self._penalty._value(self._z), residual, None, self.tuning())

    def _prox(self, point: Array, step: float) -> Array:
        point[self._constant] = 0.0  # exactly, whatever rounding the chunks' factors have
        self._shrink(point[:, None], step, 0, 0)
        return point
