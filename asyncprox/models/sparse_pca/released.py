"""How sparse PCA ran under `SAPALM` in trace revisions 1 and 2. Only their replay uses this.

Tall data were replaced by the Cholesky factor of their covariance. The start was the best of
several trials in the leading subspace, and only vanished components were replaced. Every number
here decides the bits of a replay, so none may change.
"""

import dataclasses
import itertools

import numpy as np
import scipy.linalg

from asyncprox.engine.pool import Pool
from asyncprox.engine.program import Program
from asyncprox.engine.protocol import Context, Measurement, Run
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.factorization.momentum_limit import limit_momentum
from asyncprox.kernels.models.factorization.reports import summarise
from asyncprox.kernels.models.factorization.snapshots import LIVE
from asyncprox.kernels.models.factorization.tiles import MOVES
from asyncprox.models.descent import Descent
from asyncprox.models.factorization import panels
from asyncprox.models.factorization.cross_products import CrossProduct
from asyncprox.models.factorization.data import Data, fits_singles
from asyncprox.models.factorization.iteration import Iteration
from asyncprox.models.factorization.replacement import Replacement
from asyncprox.models.factorization.run import Setup
from asyncprox.models.factorization.spectrum import leading_subspace, scaled_inverse
from asyncprox.models.factorization.start import feasible, repaired_start
from asyncprox.models.factorization.verdict import as_solution, certified
from asyncprox.models.factorization.workspace import Workspace
from asyncprox.models.sparse_pca.covariance import covariance
from asyncprox.models.sparse_pca.terms import BallTerms

_TRIAL = Descent(synchronous=True, momentum=True, sweeps=2, working_set=False, step=1.0)


def run(
    setup: Setup, terms: BallTerms, data: Data, start: list[Array] | None, context: Context
) -> Run:
    """Return the run that a released trace recorded."""
    descent = setup.descent
    rank = setup.problem.rank
    pool = context.pool
    n, p = data.shape
    if start is not None and descent.repair_start:
        start = repaired_start(feasible(start[0], start[1], terms), data, terms, pool)
    compresses = (
        not (descent.noise or descent.batch_size or setup.problem.allow_nan or data.is_sparse)
        and n > p
        and (n + p) * p < 80 * (2 * n - p) * max(rank, 8)
        and 8 * p * p < max(setup.problem.A.nbytes / 8, 1 << 24)
    )
    singles = descent.mixed_precision and context.tol >= 1e-5 and n * p * p > 1e10
    singles &= fits_singles(data.energy)
    working = _root(data, pool, singles=singles) if compresses else data
    if start is None:
        size = max(2 * rank, rank + 16)
        subspace = leading_subspace(working, rank, size, pool, context.seed)
        start = _best_of_trials(*subspace, rank, terms, pool, context.seed)
        setup.descent = dataclasses.replace(descent, warmup=0)
    elif compresses:
        start[0] = _compressed(start[0], working, data, pool)
    inner = setup.iteration(working, start, context)
    inner.escape = _Revival(inner.space, terms)
    if not compresses:
        return inner
    exact = dataclasses.replace(descent, synchronous=True, momentum=False)
    whole = Workspace(data, rank, terms, exact, pool, context.seed)
    return _Lifted(inner, whole, terms, context.tol, rounded=singles)


def _root(data: Data, pool: Pool, *, singles: bool) -> Data:
    """Return a triangular R with RᵀR = AᵀA, whose diagonal is raised until it is definite."""
    matrix = covariance(data, np.float32 if singles else np.float64, pool, result_type=np.float64)
    squares = data.column_energy if singles else np.maximum(np.diagonal(matrix), 0)
    nudge = 1e-14
    while True:
        np.fill_diagonal(matrix, squares * (1 + nudge) + 1e-14 * nudge * data.energy + 1e-300)
        lower, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=1)
        if not failed:
            break
        nudge = max(100 * nudge, 1e-6 if singles else 0)
    root = lower.T
    root[:, data.column_energy == 0] = 0
    np.fill_diagonal(root, np.maximum(np.diagonal(root), 1e-150))
    return dataclasses.replace(Data.plain(root), triangular=True)


def _compressed(scores: Array, root: Data, data: Data, pool: Pool) -> Array:
    cross = CrossProduct(data, 1, len(scores), pool)(scores)
    cross[:, data.column_energy == 0] = 0
    return scipy.linalg.solve_triangular(root.stored, cross.T, "T", check_finite=False).T


class _Lifted(Run):
    """Takes the loadings from ``inner``, and finds their best scores on the data of ``whole``."""

    def __init__(
        self, inner: Iteration, whole: Workspace, terms: BallTerms, tol: float, *, rounded: bool
    ) -> None:
        self._inner = inner
        self._whole = whole
        self._terms = terms
        self._tol = tol
        self._rounded = rounded
        self._estimate = 1.0
        self._rejections = 0

    def interval(self) -> int:
        return self._inner.interval()

    def advance(self, epochs: int) -> float:
        if self._rejections > 1 and self._rounded:
            whole = self._lift()
            root = _root(whole.data, whole.pool, singles=False)
            self._inner.space.data.stored[:] = root.stored
            self._rounded = False
            left, right = whole.factors
            self._inner.reload([_compressed(left, root, whole.data, whole.pool), right])
        return self._inner.advance(epochs)

    def measure(self) -> Measurement:
        state = self._inner.measure()
        self._estimate = state.residual
        return state

    def certify(self) -> Measurement:
        state = certified(self._lift())
        self._rejections += self._estimate < self._tol <= state.residual
        return state

    def solution(self) -> tuple[list[Array], None]:
        whole = self._lift()
        return as_solution(whole.factors, whole.data.dtype, whole.pool), None

    def _lift(self) -> Workspace:
        whole = self._whole
        right = self._inner.space.factors[1]
        with np.errstate(all="ignore"):
            ridge = self._terms.alpha / self._terms.radius**2 * np.abs(right).sum(axis=1)
            weights = scaled_inverse(right @ right.T + np.diag(ridge)) @ right
            whole.load((CrossProduct(whole.data, 0, whole.rank, whole.pool)(weights), right))
            whole.rescale()
        return whole


class _Revival(Replacement):
    """Replaces the vanished components at any check, and without a penalty a dependent one."""

    def __init__(self, space: Workspace, terms: BallTerms) -> None:
        super().__init__(space, terms.radius, terms.threshold)
        self._none_found = False

    def __call__(self, ticket: int, settled: bool) -> bool:
        if self._attempts_left == 0 or (self._none_found and not settled):
            return False
        left, right = self._space.factors
        if settled and self._threshold == 0 and right.any(axis=1).all():
            norms = np.maximum(np.linalg.norm(right, axis=1), 1e-150)
            values, vectors = np.linalg.eigh(right @ right.T / norms / norms[:, None])
            if not values[0] > 1e-12:
                spare = np.abs(vectors[:, 0]).argmax()
                null = vectors[:, 0] / norms
                left = left - np.outer(null / null[spare], left[spare])
                right = right * (np.arange(len(right))[:, None] != spare)
        if not (dead := np.flatnonzero(~right.any(axis=1)).tolist()):
            return False
        misfit, rounding = self._misfit()
        least = self._threshold + np.sqrt(rounding)
        self._none_found = not self._point(left, right, dead, misfit - rounding, least)
        return not self._none_found and self._reload(left, right, ticket)


class _Trial:
    """A synchronous run on a projection of the data, which is reviewed every four epochs."""

    def __init__(self, data: Data, scores: Array, terms: BallTerms, pool: Pool) -> None:
        self._terms = terms
        self.space = space = Workspace(data, len(scores), terms, _TRIAL, pool, 0)
        self._epoch, phases = space.epoch()
        self._program = Program.of(*phases)
        loadings = panels.combined(scores / terms.radius**2, data.stored, pool)
        space.load(feasible(scores, loadings, terms))
        self.estimate = -np.inf
        self.gain = -np.inf
        self._settled = False

    def descend(self, reviews: int) -> "_Trial":
        space = self.space
        sides = self.space.sides
        data = self.space.data
        for _ in range(reviews):
            if self._settled:
                break
            sides.report_from = self._epoch.first_ticket + 3 * space.blocks
            space.pool.run(self._program, 4)
            ticket = self._epoch.first_ticket
            loss, residual, overshot = summarise(
                sides, space.totals, 0.0, data.energy, data.rounding_energy, 1.0
            )
            self.gain = 0.5 * data.energy - loss - space.penalty()
            estimate = 0.5 * data.energy - loss - self._restated_penalty()
            drop = self.estimate - estimate
            self.estimate = estimate
            if limit_momentum(sides, ticket, drop > 0, drop > 1e-3 * abs(estimate)) or overshot:
                sides.second.own.extrapolated[:] = sides.second.own.values
                sides.restarted_at = ticket
            self._settled = not residual > 3e-3
        return self

    def _restated_penalty(self) -> float:
        problem = self.space.sides.second.problem
        sizes = self.space.totals[1, MOVES + self.space.rank :]
        total = 0.0
        grams = problem.grams[LIVE].diagonal()
        for norm, gram, size in zip(problem.norms[LIVE], grams, sizes, strict=False):
            if gram > 0:
                total += 0.5 * norm * (self._terms.alpha + problem.ridge_weight * (size / gram))
        return total


def _best_of_trials(
    basis: Array, projection: Array, rank: int, terms: BallTerms, pool: Pool, seed: int
) -> list[Array]:
    """Try PCA's components and random rotations of them, in pairs, until enough agree."""
    columns, sample = _choose_columns(projection, rank, terms.threshold, pool)
    data = Data.plain(projection.take(sample, axis=1))
    rng = np.random.default_rng([seed, 4])
    principal = np.eye(rank, len(projection)) * terms.radius
    first = best = _Trial(data, principal, terms, pool).descend(100)
    gains = [first.gain]
    needed = 4 if data.stored.size * rank < 100_000 else 2
    for count in itertools.count(2) if terms.is_sparse else ():
        rotated = np.linalg.qr(rng.standard_normal((rank, rank)))[0] @ principal
        trial = _Trial(data, rotated, terms, pool).descend(100)
        best = trial if trial.gain > (1 + 2e-4) * max(gains) else best
        gains.append(trial.gain)
        agreeing = sum(gain >= (1 - 2e-4) * max(gains) for gain in gains)
        if count % 2 == 0 and (agreeing >= needed or count > 2 * needed):
            break
    if sample is not columns:
        data = Data.plain(projection.take(columns, axis=1))
        starts = [trial.space.factors[0] for trial in dict.fromkeys((first, best))]
        starts = [rows * terms.best_scales([rows], pool)[:, None] for rows in starts]
        best_two = [_Trial(data, scores, terms, pool).descend(3) for scores in starts]
        max(reversed(best_two), key=lambda trial: trial.estimate).descend(97)
        best = max(best_two, key=lambda trial: trial.gain)
    loadings = np.zeros((rank, projection.shape[1]))
    loadings[:, columns] = best.space.factors[1]
    return [panels.combined(best.space.factors[0], basis, pool), loadings]


def _choose_columns(projection: Array, rank: int, threshold: float, pool: Pool) -> list[Array]:
    """Return the columns that hold nearly all that loadings could gain, and a sample of those."""
    few = 1024
    if threshold == 0 or projection.shape[1] <= few:
        return [np.arange(projection.shape[1])] * 2
    squares = panels.by_panels(pool, lambda part: np.einsum("ij,ij->j", part, part), projection)
    gains = np.maximum(np.sqrt(np.concatenate(squares)) - threshold, 0) ** 2
    order = np.argsort(-gains, kind="stable")
    count = int(np.searchsorted(np.cumsum(gains[order]), 0.99 * gains.sum())) + 1
    columns = np.sort(order[: max(count, few)])
    size = max(200 * rank, 4 * few)
    if count < 2 * size:
        return [columns] * 2
    rest = np.sort(order[few:count])
    even = rest[np.linspace(0, rest.size - 1, size - few).astype(np.int64)]
    return [columns, np.union1d(order[:few], even)]
