"""A working set that is small enough for its Gram matrix or Hessian to be formed."""

import math

import numpy as np

from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.composite.gram_sweeps import Model
from asyncprox.models.composite.dense_objective import DenseObjective

#: The most entries of a set. Its matrix then takes 32 MB, and leaves the cache.
MOST_ENTRIES = 2000
_LEAST_ROOM = 200  # for new entries: their matrix costs about as much as a few passes over the data
_MOST_SWEEPS = 1000  # ill conditioning that needs more is better met by a factorisation
_MOST_WORK = 1e9  # of the sweeps of one call, so that Ctrl-C and the time limit stay prompt


class GramSet:
    """Some pieces of x.

    Attributes
    ----------
    columns
        Their entries, a piece after the other.
    complete
        Whether there was room for every piece that would move.
    """

    def __init__(self, objective: DenseObjective, pieces: Array, *, complete: bool = True) -> None:
        groups = objective.pieces
        self.pieces = pieces
        self.complete = complete
        self._objective = objective
        if len(groups) == groups.size:
            self.columns = groups.members[pieces]
            self._starts = np.arange(pieces.size + 1)
        else:
            own = groups.take(pieces)
            self.columns = own.members
            self._starts = own.starts

    @classmethod
    def choose(cls, objective: DenseObjective, x: Array, violations: Array) -> "GramSet | None":
        """Take the non-zero pieces and the most violated. Return None if they are too many."""
        groups = objective.pieces
        if groups.size <= _LEAST_ROOM and 2 * np.count_nonzero(violations) > len(groups):
            return cls(objective, objective.every)  # whole rows are copied faster than most of each
        held = np.logical_or.reduceat(x[groups.members] != 0, groups.starts[:-1])
        room = max(int(np.count_nonzero(held)), _LEAST_ROOM * len(groups) // groups.size, 1)
        candidates = ((violations > 0) & ~held).nonzero()[0]
        if not (complete := candidates.size <= room):
            candidates = candidates[np.argpartition(-violations[candidates], room)[:room]]
        held[candidates] = True
        pieces = held.nonzero()[0]
        members = cls(objective, pieces if pieces.size else objective.every[:1], complete=complete)
        # Beyond twice the samples, a row of the matrix is longer than a sweep's two of the data.
        most = min(MOST_ENTRIES, 2 * (objective.A.shape[0] + _LEAST_ROOM))
        return members if members.columns.size <= most else None

    def holds(self, violations: Array) -> bool:
        """Tell whether every piece that would move is a member."""
        return np.count_nonzero(violations[self.pieces]) == np.count_nonzero(violations)

    def model(self, units: Array, gram: Array | None = None) -> Model:
        """Bind the sweeps, with a unit for each piece of x. A quadratic loss gives its ``gram``."""
        objective = self._objective
        size = self.columns.size
        return Model(
            prox=objective.shrink,
            starts=self._starts,
            offsets=objective.pieces.starts[self.pieces],
            units=units[self.pieces],
            hessian=np.empty((size, size)) if gram is None else objective.term.curvature * gram,
            most_sweeps=min(_MOST_SWEEPS, int(_MOST_WORK / size**2)),
            residual=math.inf,
            stale=gram is None,
        )
