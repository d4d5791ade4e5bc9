"""A sum of proximal terms as a function of one flat x, known by its value and its prox alone."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.prox.pieces import prox_of_pieces
from asyncprox.kernels.rounding import EPS, INPUT_ROUNDING, TINY
from asyncprox.prox.base import Prox, Separation
from asyncprox.prox.entrywise import Box, Zero
from asyncprox.prox.groups import Groups

# A difference spans these shares of a piece: the longest that crosses no kink keeps most digits.
_SPANS = (INPUT_ROUNDING, INPUT_ROUNDING**1.5, INPUT_ROUNDING**2)
_BEND = 0.01  # of the slope: a larger difference between the two sides is a kink


class _Term(NamedTuple):
    term: Prox
    prox: Closure
    entries: Array  # their places in x, in the term's own shape
    starts: Array  # the first row of each piece
    pieces: slice


class FlatPenalty:
    """Σ rⱼ(x[entriesⱼ]), cut into *pieces*: the smallest sets of rows with a prox of their own.

    Attributes
    ----------
    pieces, labels
        The entries of each piece, and the piece of each entry.
    is_clipped : (entries,)
        Where the prox only clips to bounds, if any, and so has no rounding error.
    """

    def __init__(self, terms: Iterable[tuple[Prox, Array]]) -> None:
        self.terms = list(terms)
        self._terms: list[_Term] = []
        sizes: list[int] = []
        for term, entries in self.terms:
            rows = len(entries)
            parts = term.separate(rows) or Separation(np.arange(rows), np.array([0, rows]), term)
            first = len(sizes)
            sizes += (np.diff(parts.starts) * entries[0].size).tolist()
            prox = parts.term.bind(entries.shape)
            pieces = slice(first, len(sizes))
            self._terms.append(_Term(parts.term, prox, entries[parts.order], parts.starts, pieces))
        members = np.concatenate([own.entries.ravel() for own in self._terms])
        self.pieces = Groups(members, np.cumsum([0, *sizes]), members.size)
        self.labels = self.pieces.labels
        self.is_clipped = np.zeros(members.size, bool)
        for term, entries in self.terms:
            self.is_clipped[entries] = isinstance(term, Box | Zero)
        self.convex = all(own.term.convex for own in self._terms)

    def value(self, x: Array) -> float:
        return sum(own.term._value(x[own.entries]) for own in self._terms)

    def prox(self, x: Array, steps: Array) -> Array:
        """Return the prox of x, or of each row of x, with a step for each piece."""
        result = np.empty_like(x)
        for own in self._terms:
            points = x.take(own.entries, axis=-1)
            matrices = points.reshape(-1, len(own.entries), own.entries[0].size)
            prox_of_pieces(own.prox, matrices, own.starts, steps[own.pieces])
            result[..., own.entries] = points
        return result

    def project(self, x: Array) -> Array:
        """Return the nearest point at which the penalty is finite."""
        return self.prox(x, np.full(len(self.pieces), np.sqrt(TINY)))

    def largest(self, values: Array) -> Array:
        """Return the largest of each piece's values, along the last axis."""
        by_piece = values[..., self.pieces.members]
        return np.maximum.reduceat(by_piece, self.pieces.starts[:-1], axis=-1)

    def jacobian_root(self, x: Array, steps: Array) -> Array:
        """Return an R with RRᵀ the prox's Jacobian at x, from differences.

        Pieces do not affect each other, so one difference moves an entry of every piece.
        """
        pieces = self.pieces
        place = np.empty(x.size, np.int64)
        place[pieces.members] = np.arange(x.size) - pieces.starts[pieces.owners]
        moved = place == np.arange(place.max() + 1)[:, None]
        centre = self.prox(x, steps)
        size = np.maximum(self.largest(np.maximum(abs(x), abs(centre))), np.sqrt(TINY))[self.labels]
        slopes = np.zeros(moved.shape)
        noise = np.zeros(moved.shape)
        pending = np.ones(moved.shape, bool)
        for span in _SPANS:
            if not (rows := np.flatnonzero(pending.any(axis=1))).size:
                break
            move = span * size * moved[rows]
            forward = (self.prox(x + move, steps) - centre) / (span * size)
            backward = (centre - self.prox(x - move, steps)) / (span * size)
            slopes[rows] = np.where(pending[rows], (forward + backward) / 2, slopes[rows])
            noise[pending] = len(moved) * EPS / span
            kink = (
                self.largest(abs(forward - backward))
                - self.largest(abs(forward + backward)) * _BEND
            )
            pending[rows] &= kink[:, self.labels] > noise[rows]
        jacobian = slopes[place] * (self.labels == self.labels[:, None])
        jacobian = np.where(abs(jacobian) < abs(jacobian.T), jacobian, jacobian.T)
        used = np.flatnonzero(jacobian.diagonal() > 0)  # a held entry must stay exactly so
        values, vectors = np.linalg.eigh(jacobian[np.ix_(used, used)])
        kept = values > noise[place, np.arange(x.size)][used] @ vectors**2
        root = np.zeros((x.size, np.count_nonzero(kept)))
        root[used] = vectors[:, kept] * np.sqrt(values[kept])
        return root
