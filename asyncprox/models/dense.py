"""A dense matrix in the order that it came in, and the passes over it that the workers share."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from asyncprox.engine.blas import SERIAL_WORK
from asyncprox.engine.cores import usable_cores
from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import WORK_PER_WORKER
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models import dense
from asyncprox.kernels.sizes import LINE, MOST_PARTS, PANEL_ENTRIES
from asyncprox.kernels.smooth.losses import Loss
from asyncprox.smooth.losses import LinearLoss

_SUMS_SHARE = 8  # the parts' own Gram matrices take one entry for so many of the data
_NONE = np.empty(0)


def pool_for(work: float, workers: int | None) -> Pool:
    """Return so many workers, or with None as many as passes of this many operations can use."""
    useful = int(work // WORK_PER_WORKER)
    workers = workers or (min(usable_cores(), useful) if useful > 1 else 1)
    return Pool(workers, holds_blas=workers > 1 or work > SERIAL_WORK)


class DenseMatrix:
    """A = [X − shifts, constant columns], which is never formed.

    The samples are cut into parts by the shape alone, so the number of workers changes no bit.
    """

    def __init__(
        self, X: Array, pool: Pool, shifts: Array | None = None, constants: Array = _NONE
    ) -> None:
        self.X = X
        self.shifts = np.zeros(X.shape[1]) if shifts is None else shifts
        self.constants = constants
        self.shape = len(X), X.shape[1] + constants.size
        self.pool = pool
        by_rows = X.flags.c_contiguous
        lines = (X if by_rows else X.T).view()
        lines.flags.writeable = False  # so that read-only data need no kernels of their own
        self._stored = lines, by_rows, self.shifts

    @classmethod
    def of(cls, loss: LinearLoss, pool: Pool) -> "DenseMatrix | None":
        """Return a loss's matrix, if that is dense."""
        X, shifts, constants = loss.stored
        return cls(X, pool, shifts, constants) if isinstance(X, np.ndarray) else None

    def differentiate(
        self, loss: Loss, x: Array, *, squares: bool = False
    ) -> tuple[Array, Array, Array, Array]:
        """Return z = Ax, the loss's derivative u there, Aᵀu, and the columns' sums of squares."""
        samples, width = self.X.shape
        used, z = self._begin_product(x)
        u = np.empty(samples)

        def over(first: int, last: int) -> Array:
            sums = np.zeros((1 + squares, self.shape[1]))
            own = sums[1, :width] if squares else _NONE
            dense.differentiate(*self._stored, x, used, first, last, loss, z, u, sums[0], own)
            return sums

        sums = self._summed(over, self.X.size)
        if self.constants.size:
            sums[-1, width:] = samples * self.constants**2
            sums[0, width:] = u.sum() * self.constants
        return z, u, sums[0], sums[-1]

    def forward(self, x: Array) -> Array:
        """Return Ax."""
        used, z = self._begin_product(x)
        if used.size:
            predict = functools.partial(dense.predict, *self._stored, x, used)
            self._summed(lambda first, last: predict(first, last, z), self.X.size)
        return z

    def backward(self, u: Array) -> Array:
        """Return Aᵀu."""

        def over(first: int, last: int) -> Array:
            sums = np.zeros(self.shape[1])
            dense.correlate(*self._stored, u, first, last, sums)
            return sums

        sums = self._summed(over, self.X.size)
        sums[self.shifts.size :] = u.sum() * self.constants
        return sums

    def backward_rows(self, U: Array) -> Array:
        """Return U·A by BLAS. The shifts come off afterwards."""
        samples, width = self.X.shape
        out = np.empty((len(U), self.shape[1]))
        step = max(PANEL_ENTRIES // samples, dense.STRIP, width // MOST_PARTS)

        def fill(first: int) -> None:
            own = slice(first, min(first + step, width))
            out[:, own] = U @ self.X[:, own] - np.outer(totals, self.shifts[own])

        totals = U.sum(axis=1)
        out[:, width:] = np.outer(totals, self.constants)
        self.pool.map(fill, range(0, width, step))
        return out

    def gram(self, columns: Array, weights: Array = _NONE, stride: int = 1) -> Array:
        """Return AᵀWA on some columns, over every ``stride``-th sample."""
        size = columns.size
        entries = len(self.X) // stride * size
        parts = self._parts(entries, max(2, entries // size**2 // _SUMS_SHARE))
        sums = [np.empty((size, size)) for _ in parts]
        band: Any = functools.partial(dense.gram_band, *self._stored, self.constants, columns)

        def fill(job: tuple[int, int]) -> None:
            start, part = job
            band(*parts[part], stride, weights, start, sums[part])

        jobs = list(itertools.product(range(0, size, dense.STRIP), range(len(parts))))
        if len(jobs) == 1:  # the pool's set-up takes as long as a small product
            fill(jobs[0])
        else:
            self.pool.map(fill, jobs)
        return functools.reduce(operator.iadd, sums)

    def take(self, columns: Array) -> "DenseMatrix":
        """Return a copy of some columns, in the same order in memory."""
        by_rows = self.X.flags.c_contiguous
        out = np.empty((len(self.X), columns.size), order="C" if by_rows else "F")
        lines = out if by_rows else out.T

        def over(first: int, last: int) -> None:
            dense.gather(*self._stored, self.constants, columns, first, last, 1, lines, first)

        self._summed(over, LINE * out.size)  # each entry may cost a cache line
        return DenseMatrix(out, self.pool)

    def _begin_product(self, x: Array) -> tuple[Array, Array]:
        """Return the columns of X that Ax needs, and what the constant ones add to it."""
        width = self.shifts.size
        z = np.zeros(len(self.X))
        if self.constants.size:
            z += self.constants @ x[width:]
        return x[:width].nonzero()[0], z

    def _summed(self, over: Callable[[int, int], Any], entries: int) -> Any:
        """Call ``over(first, last)`` on parts of the samples, and add up any arrays returned."""
        if entries < PANEL_ENTRIES:
            return over(0, len(self.X))
        sums = self.pool.map(lambda part: over(*part), self._parts(entries))
        return None if sums[0] is None else functools.reduce(operator.iadd, sums)

    def _parts(self, entries: int, most: int = MOST_PARTS) -> list[tuple[int, int]]:
        """Cut the samples for a pass that reads so many entries."""
        samples = len(self.X)
        count = min(entries // PANEL_ENTRIES, -(-samples // dense.STRIP), most, MOST_PARTS) or 1
        count = 1 << count.bit_length() - 1  # shares out evenly
        return list(itertools.pairwise(samples * part // count for part in range(count + 1)))
