"""Descent on the loadings of sparse PCA, with the scores always at their best."""

import math
from dataclasses import dataclass, replace

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.engine.program import Program
from asyncprox.engine.protocol import WORK_PER_WORKER, Measurement
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models import sparse_pca as kernels
from asyncprox.kernels.models.factorization.reports import relative_move
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.sizes import MOST_TILES
from asyncprox.models.factorization import panels
from asyncprox.models.factorization.cross_products import scratch
from asyncprox.models.factorization.tiling import swept_width
from asyncprox.models.sparse_pca.gram import Gram
from asyncprox.models.sparse_pca.terms import BallTerms

_ROUGH = 3e-3  # a residual at which a descent has chosen its local minimum
_ROUND = 4  # epochs between checks of a rough descent, and rounds that it is given to catch up
_MOST_ROUNDS = 50  # one that has not settled by then is on a plateau
_SWEEPS = 2  # they take most of an epoch; one alone needs more epochs, and a third saves none


@dataclass(frozen=True)
class Fit:
    """Loadings V, and what is known of their scores U, which have unit length.

    Attributes
    ----------
    cross, scores_gram
        UᵀA and UᵀU.
    gain
        Half the data's sum of squares, less the objective.
    """

    loadings: Array
    cross: Array
    scores_gram: Array
    gain: float


class LoadingsDescent:
    """Alternates between the best scores and sweeps over the loadings, with momentum.

    Attributes
    ----------
    loadings : (rank, columns of ``gram``)
        The iterate, for scores of unit length.
    epoch
        The compiled state.
    """

    def __init__(self, gram: Gram, rank: int, terms: BallTerms, pool: Pool) -> None:
        self.gram = gram
        self.terms = terms
        self.pool = pool
        self.loadings = np.empty((rank, gram.columns.size))
        self.epoch = epoch = _bind_epoch(self.loadings, gram, terms, pool.workers)
        groups = epoch.loadings.groups.size - 1
        product = gram.phases(epoch.loadings, epoch.cross, pool)
        self._product = Program.of(
            (TASK.bind(kernels.list_non_zeros, epoch.loadings), groups), *product
        )
        self._program = Program.of(
            (TASK.bind(kernels.extrapolate, epoch), groups),
            (TASK.bind(kernels.find_overlaps, epoch), groups),
            (TASK.bind(kernels.invert, epoch), 1),
            *product,
            (TASK.bind(kernels.find_scatter, epoch), groups),
            (TASK.bind(kernels.find_scores_gram, epoch), groups),
            (TASK.bind(kernels.update_strip, epoch), epoch.strips.size - 1),
            (TASK.bind(kernels.close, epoch), 1),
        )
        # The one serial task, the inverse, runs beside the first phase of the product.
        self._program.gate[self._program.gate == 2 * groups + 1] -= 1
        # The phases pass the loadings from core to core, which a short epoch does not repay.
        if 4 * rank * self.loadings.size + gram.product_work(rank) < 2 * WORK_PER_WORKER:
            self._product = replace(self._product, width=1)
            self._program = replace(self._program, width=1)

    def load(self, loadings: Array) -> None:
        """Set the iterate, with no momentum."""
        panels.copy_to(self.loadings, loadings, self.pool)
        self.epoch.momentum_age = 0
        self.epoch.gain = -math.inf

    def advance(self, epochs: int) -> int:
        """Return the epochs done, which are fewer than asked only at the time limit."""
        pool = self.pool
        step = epochs if pool.deadline == math.inf else 1  # half an epoch leaves no iterate
        done = 0
        while done < epochs and not (done and pool.overdue()):
            pool.run(self._program, step)
            done += step
        pool.bytes_read += done * self.gram.traffic
        return done

    def rough_fit(self, start: Array, tol: float = _ROUGH) -> Fit:
        """Descend from a start until the residual is below ``tol``, or for a limited time."""
        self._descend(start, tol, -math.inf)
        return self.fit()

    def better_fit(self, start: Array, gain: float) -> Fit | None:
        """Return the `rough_fit` if it gains more than this. Give up once that looks unlikely."""
        self._descend(start, _ROUGH, gain)
        return self.fit() if self.epoch.gain > gain else None

    def _descend(self, start: Array, tol: float, target: float) -> None:
        self.load(start)
        for _ in range(_MOST_ROUNDS):
            before = self.epoch.gain
            if self.advance(_ROUND) < _ROUND or not self.measure().residual > tol:
                break
            if target - self.epoch.gain > _ROUND * abs(self.epoch.gain - before):
                break

    def measure(self) -> Measurement:
        """Return the objective where the last epoch began, and its relative move."""
        epoch, gram = self.epoch, self.gram
        objective = max(gram.energy / 2 - epoch.gain, 0.0)
        moves, sizes = epoch.totals[kernels.MOVE], epoch.totals[kernels.SIZE]
        residual = relative_move(moves, sizes, sizes, objective, gram.energy, gram.rounding, 1.0)
        return Measurement(objective, residual if math.isfinite(epoch.gain) else math.nan)

    def score_lengths(self) -> Array:
        """Return the lengths of the last epoch's scores, for loadings with unit rows."""
        return np.sqrt(np.maximum(np.diagonal(self.epoch.scores_gram), 0))

    def fit(self) -> Fit:
        """Return a copy of the state after an epoch."""
        lengths = self.score_lengths()
        lengths[lengths == 0] = 1
        cosines = self.epoch.scores_gram / lengths / lengths[:, None]
        np.fill_diagonal(cosines, 1)
        loadings, cross = (
            panels.copy_to(np.empty_like(rows), rows, self.pool)
            for rows in (self.loadings, self.epoch.cross)
        )
        return Fit(loadings, cross, cosines, self.epoch.gain)

    def loadings_on(self, gram: Gram) -> Array:
        """Return a copy of the loadings, on the columns of a matrix that has all of ours."""
        loadings = np.zeros((len(self.loadings), gram.columns.size))
        if loadings.shape == self.loadings.shape:
            return panels.copy_to(loadings, self.loadings, self.pool)
        loadings[:, self.gram.places_in(gram)] = self.loadings
        return loadings

    def times_gram(self) -> Array:
        """Return `loadings`·C, in an array that the next call or epoch overwrites."""
        self.pool.run(self._product)
        self.pool.bytes_read += self.gram.traffic
        return self.epoch.cross


def _bind_epoch(loadings: Array, gram: Gram, terms: BallTerms, workers: int) -> kernels.Epoch:
    rank, columns = loadings.shape
    width = 2 * swept_width(rank) if terms.can_tile(1) else columns
    tiles = -(-columns // width)
    count = min(tiles, MOST_TILES)
    strips = np.minimum(np.arange(count + 1) * tiles // count * width, columns)
    # An even number of groups, where there are several, keeps two workers equally busy.
    groups = min(rank, 2 * -(-rank // (2 * kernels.LANES)))
    slots = min(workers, count)
    longest_list = columns // 2 + 1
    rows = kernels.Rows(
        values=loadings,
        counts=np.zeros(rank, np.int64),
        indices=np.empty((rank, longest_list), np.uint32),
        entries=np.empty((rank, longest_list)),
        groups=np.arange(groups + 1) * rank // groups,
    )
    squares = ("overlaps", "inverse", "scatter", "scores_gram")
    return kernels.Epoch(
        loadings=rows,
        previous=np.zeros_like(loadings),
        cross=np.empty_like(loadings),
        **{name: np.zeros(rank) for name in ("lengths", "ridges", "gains")},
        **{name: np.zeros((rank, rank)) for name in squares},
        prox=terms.unit_term(gram.columns).bind(loadings.shape),
        alpha=terms.threshold,
        sweeps=_SWEEPS,
        strips=strips,
        width=width,
        reports=scratch(count, 3 * rank),
        totals=np.zeros((3, rank)),
        gain=-math.inf,
        damping=0.0,
        momentum_age=0,
        **{name: scratch(slots, rank * width) for name in ("tiles", "crosses")},
        weights=scratch(workers, kernels.LANES * rank),
        live=scratch(slots, 2 * rank).view(np.int64),
    )
