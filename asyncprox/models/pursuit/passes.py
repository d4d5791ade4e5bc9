"""The epochs of ADMM on a pursuit: in tiles on a pool, or in one kernel if the matrix is small."""

import functools
import math
from abc import ABC, abstractmethod

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.kernels.methods import pursuit as kernels
from asyncprox.kernels.models.pursuit import COST
from asyncprox.kernels.sizes import TILE_ENTRIES
from asyncprox.prox.shrinkage import Shrinkage, Sketch, row_parts

_LEAST_HEIGHT = 96  # rows, so that a tile of wide data is worth a BLAS call
_SMALL_ENTRIES = 1 << 15  # up to here, Python's share of a tiled epoch is over a half
_SMALL_COLUMNS = 48  # beyond, Jacobi's rotations cost more than that share
_LONGEST_STRIDE = 32  # epochs in one call, which then takes milliseconds


class Passes(ABC):
    """Moves an iterate, and keeps its nuclear prox up to date.

    Attributes
    ----------
    longest_stride
        The most epochs that `advance` may be asked for.
    """

    longest_stride: int

    def __init__(self, state: kernels.Pursuit, pool: Pool) -> None:
        self._state = state
        self._pool = pool

    @property
    @abstractmethod
    def directions(self) -> Array:
        """The right singular vectors of L, as rows."""

    @abstractmethod
    def refit(self, accuracy: float) -> None:
        """Find the nuclear prox of an iterate that was changed from outside."""

    @abstractmethod
    def advance(self, epochs: int, growth: float, accuracy: float) -> list[float]:
        """Do some epochs, between which ρ grows by a factor, and return the sums of the last.

        Their cost includes ‖L‖*. ``accuracy`` is the relative error that rounding may leave in L.
        """

    def split(self, y: Array) -> tuple[Array, Array]:
        """Return L and a matrix with the zeros of S. Write the multipliers, unless y is empty."""
        state = self._state
        shape = self._state.data.shape
        low, marks = np.empty(shape), np.empty(shape)
        self._pool.map(lambda at: kernels.split_rows(state, *at, low, marks, y), row_parts(shape))
        return low, marks


def passes_for(state: kernels.Pursuit, pool: Pool) -> Passes:
    """Return the passes that suit the matrix's size."""
    small = state.data.size <= _SMALL_ENTRIES and state.data.shape[1] <= _SMALL_COLUMNS
    return (_WholePasses if small else _TiledPasses)(state, pool)


def tile_height(columns: int) -> int:
    """Return how many rows to work on at a time."""
    return max(TILE_ENTRIES // columns, _LEAST_HEIGHT)


class _TiledPasses(Passes):
    longest_stride = 1

    def __init__(self, state: kernels.Pursuit, pool: Pool) -> None:
        super().__init__(state, pool)
        self._shrinkage = Shrinkage(state.data.shape, pool)

    @property
    def directions(self) -> Array:
        return self._shrinkage.directions

    def refit(self, accuracy: float, sketch: Sketch | None = None) -> None:
        state, shrinkage = self._state, self._shrinkage
        shrinkage.accuracy = accuracy
        shrinkage.fit(functools.partial(kernels.sketch_rows, state), 1 / state.rho, sketch=sketch)
        state.first, state.second = shrinkage.factors

    def advance(self, epochs: int, growth: float, accuracy: float) -> list[float]:
        state = self._state
        sketch, parts = self._shrinkage.sketch(functools.partial(kernels.advance_rows, state))
        sums = functools.reduce(np.add, parts)
        sums[COST] += self._shrinkage.values.sum()
        state.rho = state.next_rho
        self.refit(accuracy, sketch)
        return sums.tolist()


class _WholePasses(Passes):
    longest_stride = _LONGEST_STRIDE

    def __init__(self, state: kernels.Pursuit, pool: Pool) -> None:
        super().__init__(state, pool)
        columns = state.data.shape[1]
        self._basis = np.eye(columns)
        self._values = np.zeros(columns)
        state.second = np.zeros((columns, columns))

    @property
    def directions(self) -> Array:
        return self._basis[self._values != 0]

    def refit(self, accuracy: float) -> None:
        self.advance(0, math.nan, accuracy)

    def advance(self, epochs: int, growth: float, accuracy: float) -> list[float]:
        basis = self._basis
        # Rotations lose orthogonality, which a step of Newton's polar iteration restores.
        basis += (basis - basis @ basis.T @ basis) / 2
        return kernels.advance_whole(self._state, basis, self._values, epochs, growth).tolist()
