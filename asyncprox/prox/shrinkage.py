"""The prox of the nuclear norm on a large matrix that changes little from call to call."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np
import scipy.linalg

from asyncprox.kernels.frames import Array
from asyncprox.kernels.prox.shrinkage import add_sketch, shrink_tile
from asyncprox.kernels.rounding import FORMULA_ROUNDING, RANK_ROUNDING, ROOT_ROUNDING, SUM_ROUNDING
from asyncprox.kernels.sizes import MOST_PARTS, TILE_ENTRIES

#: The arguments of `add_sketch` after its tile: the basis, and the two sums to add to.
Sketch = tuple[Array, Array, Array]
#: ``sketcher(top, bottom, sketch)`` adds those rows of the matrix to a sketch.
Sketcher = Callable[[int, int, Sketch], Any]

_SPARE = 4  # directions followed below the threshold, to see new values rise above it
_CERTAIN = 1e-10  # the accuracy of an exact fit, well below any tolerance that it vouches for
_MOST_STEPS = 4  # in one fit: the next call goes on from them
_WELL_APART = 1e-4  # a squared sine above which whitening the images loses at most four digits


class Mapper(Protocol):
    """A pool of threads."""

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]: ...


class Shrinkage:
    """Follows the singular values of a tall matrix that exceed a threshold.

    While they are few, a step of subspace iteration from the last vectors finds them. Otherwise
    they come from the Gram matrix. The rows are cut into parts by the problem's size alone, so
    the number of workers changes no bit.

    Attributes
    ----------
    accuracy
        The relative error that rounding may cause. A fine one can cost a second pass.
    values : (rank,)
        The singular values less the threshold, or one NaN if the matrix is not finite.
    directions : (rank, columns)
        Their right singular vectors.
    factors
        The two matrices with which `shrink_tile` applies the prox.
    """

    def __init__(self, shape: tuple[int, int], pool: Mapper) -> None:
        self.accuracy = _CERTAIN / 10
        self._shape = shape
        self._pool = pool
        self._random = np.random.default_rng(0)
        self._identity = np.empty((0, shape[1]))
        self._keep(np.zeros(0), self._identity, math.inf)
        self._basis = self._widened(self._identity, 4 * _SPARE)

    def sketch(self, sketcher: Sketcher) -> tuple[Sketch, list[Any]]:
        """Return the sketch of the whole matrix, and what the sketcher said of each part."""
        basis = self._basis
        width = len(basis) or self._shape[1]

        def of_part(part: tuple[int, int]) -> tuple[Array, Array, Any]:
            overlap = np.zeros((width, width))
            cross = np.zeros(basis.shape)
            return overlap, cross, sketcher(*part, (basis, overlap, cross))

        overlaps, crosses, replies = zip(
            *self._pool.map(of_part, row_parts(self._shape, width)), strict=True
        )
        overlap, cross = (functools.reduce(operator.iadd, sums) for sums in (overlaps, crosses))
        return (basis, overlap, cross), list(replies)

    def fit(
        self,
        sketcher: Sketcher,
        threshold: float,
        *,
        exact: bool = False,
        sketch: Sketch | None = None,
    ) -> None:
        """Find the values above the threshold, starting from a sketch if one is at hand.

        An ``exact`` fit looks at every direction, so that it cannot miss a value.
        """
        accuracy = min(max(self.accuracy, SUM_ROUNDING), _CERTAIN if exact else ROOT_ROUNDING / 2)
        # Squaring leaves a relative error of this rounding times σ₁/threshold in the result.
        self._range = FORMULA_ROUNDING / accuracy
        if exact and 0 < len(self._basis) < self._shape[1]:
            self._basis = self._identity
            sketch = None
        for step in itertools.count(1):
            basis, overlap, cross = sketch or self.sketch(sketcher)[0]
            sketch = None
            if not np.isfinite(overlap).all():
                self._keep(np.full(1, np.nan), np.eye(1, self._shape[1]), threshold)
                return
            if len(basis):
                done = self._iterate(overlap, cross, threshold, may_repeat=step < _MOST_STEPS)
            else:
                done = self._diagonalise(overlap, threshold)
            if done:
                return

    def apply(self, x: Array, step: float, *, exact: bool = False) -> float:
        """Threshold x or its transpose in place, and return the result's nuclear norm."""
        tall = x if x.shape == self._shape else x.T

        def sketcher(top: int, bottom: int, sketch: Sketch) -> None:
            add_sketch(np.ascontiguousarray(tall[top:bottom]), *sketch)

        def shrink(part: tuple[int, int]) -> None:
            tile = np.ascontiguousarray(tall[slice(*part)])
            result = np.empty_like(tile)
            shrink_tile(tile, *self.factors, result)
            tall[slice(*part)] = result

        self.fit(sketcher, step, exact=exact)
        self._pool.map(shrink, row_parts(self._shape))
        return float(self.values.sum())

    def _diagonalise(self, gram: Array, threshold: float) -> bool:
        """Take the spectrum from the Gram matrix. Return False if a sharper step must follow."""
        squares, vectors = eigenpairs(gram)
        if threshold < self._range * math.sqrt(max(squares[0], 0)):
            self._basis = vectors
            return False
        self._keep(np.sqrt(np.maximum(squares, 0)), vectors, threshold)
        self._basis = self._widened(vectors, _width_for(len(self.values)))
        return True

    def _iterate(self, overlap: Array, cross: Array, threshold: float, *, may_repeat: bool) -> bool:
        """Take the spectrum of the matrix projected on the images. Return whether that will do."""
        norms = np.sqrt(np.diagonal(overlap))
        scales = np.divide(1, norms, np.zeros_like(norms), where=norms > 0)
        squares, rotation = eigenpairs(scales[:, None] * overlap * scales)
        kept = squares > RANK_ROUNDING
        whiten = (kept / np.sqrt(np.where(kept, squares, 1)))[:, None] * rotation * scales
        vectors, values, _ = robust_svd((whiten @ cross).T)
        self._keep(values, vectors.T, threshold)
        width = len(values)
        rank = len(self.values)
        if width == self._shape[1] and threshold < self._range * values[0]:
            self._basis = np.ascontiguousarray(vectors.T)
            return squares[-1] > _WELL_APART or not may_repeat
        too_narrow = rank + _SPARE - 1 > width
        self._basis = self._widened(vectors.T, 2 * width if too_narrow else _width_for(rank))
        return not too_narrow

    def _keep(self, values: Array, vectors: Array, threshold: float) -> None:
        above = ~(values <= threshold)
        self.values = values[above] - threshold
        self.directions = vectors[: len(values)][above]
        self.factors = _factors_for(self.directions, self.values / values[above])

    def _widened(self, vectors: Array, width: int) -> Array:
        """Return a basis of this width that starts with the vectors, unless Gram's is cheaper."""
        rows, columns = self._shape
        # A step costs 6·width operations an entry; the right side is the Gram matrix's cost.
        if 6 * width > columns * (1 + 2 * columns / rows):
            return self._identity
        if width <= len(vectors):
            return np.ascontiguousarray(vectors[:width])
        fresh = self._random.standard_normal((width - len(vectors), columns))
        return np.ascontiguousarray(np.linalg.qr(np.vstack([vectors, fresh]).T)[0].T)


@functools.lru_cache(maxsize=64)
def row_parts(shape: tuple[int, int], width: int = 1) -> tuple[tuple[int, int], ...]:
    """Cut the rows into few enough parts for sketches of this width to be cheap to add up."""
    rows, columns = shape
    # The sketches then hold an eighth as much as the matrix, or as much if that gives eight parts.
    affordable = max(rows // (8 * width), min(rows // width, 8), 2)
    count = min(rows * columns // TILE_ENTRIES, affordable, MOST_PARTS)
    count = 1 << max(count.bit_length() - 1, 0)  # shares out evenly
    return tuple(itertools.pairwise(rows * part // count for part in range(count + 1)))


def _factors_for(directions: Array, gains: Array) -> tuple[Array, Array]:
    """Return the matrices with which `shrink_tile` scales each direction, and drops all others."""
    first = np.ascontiguousarray(directions.T * gains)
    return first, first @ directions if 2 * len(gains) > len(first) else directions


def _width_for(rank: int) -> int:
    """Leave room for the rank to grow by 15% in an epoch, as it does while ρ rises."""
    return _SPARE * math.ceil(1.15 * rank / _SPARE + 1)


def eigenpairs(lower: Array) -> tuple[Array, Array]:
    """Return the eigenvalues in falling order, and their vectors as rows."""
    try:
        values, vectors = np.linalg.eigh(lower)
    except np.linalg.LinAlgError:  # the fast drivers can fail on clustered values
        values, vectors = scipy.linalg.eigh(lower, driver="ev")
    return values[::-1], np.ascontiguousarray(vectors.T[::-1])


def robust_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD, by QR iteration if divide and conquer fails."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
