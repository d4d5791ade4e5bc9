"""The curvature of f, and planes that lie under it, from gradients on an ellipsoid around x."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from asyncprox.certificates.hessians import RESOLVED
from asyncprox.certificates.newton import FLAT, flat_fall, linear_fall, positive
from asyncprox.certificates.proximal_newton import Metric
from asyncprox.kernels.frames import Array

_MOST_PASSES = 6  # which can correct a guess of the curvature by sixty decades


class Secants:
    """A matrix H that maps each axis of an ellipsoid to the change of ∇f along it.

    The axes are those of H itself, and are found again until they agree with it. So they come to
    resolve curvatures that differ by far more than one difference could. On a large ellipsoid H is
    an average, which sees the kinks and bends that a long step would meet.

    Attributes
    ----------
    metric
        H. A direction of no curvature has been given `FLAT`.
    scale
        The root of H's diagonal.
    """

    def __init__(self, gradient: Callable[[Array], Array], diagonal: Array) -> None:
        self._gradient = gradient
        self._set_root(np.diag(np.sqrt(positive(diagonal))))

    def _set_root(self, root: Array) -> None:
        self.scale = positive(np.linalg.norm(root, axis=0))
        values = np.zeros(len(root))
        turn = np.eye(len(root))
        if (curved := np.flatnonzero(root.any(axis=0))).size:  # the others must stay apart
            _, values[curved], turn[np.ix_(curved, curved)] = np.linalg.svd(
                (root / self.scale)[:, curved]
            )
        self._flat = values < RESOLVED
        probed = np.maximum(values, RESOLVED)[:, None]
        self._probe_root = probed * turn * self.scale
        self._axes = turn / probed / self.scale
        values = np.where(self._flat, math.sqrt(FLAT), values)[:, None]
        self.metric = Metric(values * turn * self.scale, (turn / values / self.scale).T)

    def measure(self, x: Array, gradient: Array, depth: float) -> bool:
        """Fit H to the ellipsoid on which f's tangents pass about ``depth`` under f(x).

        Tell whether that lies within f's domain.
        """
        self._x = x
        self._at_x = gradient
        self._radius = radius = math.sqrt(depth)
        for _ in range(_MOST_PASSES):
            self._moves = (x + radius * np.vstack([self._axes, -self._axes])) - x
            self._changes = np.array([self._gradient(x + move) for move in self._moves]) - gradient
            forward, backward = np.split(self._changes, 2)
            whitened = (forward - backward) @ self._axes.T / (2 * radius)
            if not np.isfinite(whitened).all():
                return False
            curvatures = abs(whitened.diagonal())
            settled = (curvatures < 3) & (self._flat | (curvatures > 1 / 3))
            values, vectors = np.linalg.eigh((whitened + whitened.T) / 2)
            settled &= np.count_nonzero(abs(values) > 1 / 3) >= np.count_nonzero(~self._flat)
            root = (
                np.sqrt(np.maximum(abs(values), RESOLVED))[:, None] * vectors.T @ self._probe_root
            )
            curved = self._changes.any(axis=0)
            self._set_root(root * curved if curved.any() else root)
            if settled.all():
                break
        return True

    def fall(self, slope: Array, enough: float) -> float:
        """Bound how far f plus a linear term, whose gradient at x is this slope, can fall.

        For a convex f the tangents at the probes lie under it, and so does any mean of them. A
        mean whose slope is zero is a proof. While some slope remains, a further probe goes down
        it, as in Wolfe's method. What is left at last counts as along a direction of no curvature.
        """
        depths = np.append(0.0, abs(np.sum(self._changes * self._moves, axis=1))) / enough
        whiten = self.metric.inverse_root / math.sqrt(enough)
        flat_part = self.metric.inverse_root @ (self._flat * (self.metric.root @ self._x))
        slopes = np.vstack([slope, slope + self._changes])
        for _ in range(slope.size + _MOST_PASSES):
            shares = _least_mean(slopes @ whiten)
            left = shares @ slopes
            rest = left @ whiten
            # The softer side sets an entry's scale: a huge sample may curve f on one side alone.
            reach = np.minimum(slopes.max(axis=0), -slopes.min(axis=0)).clip(0) / math.sqrt(enough)
            scale = np.where(self._changes.any(axis=0), reach, self.scale)
            as_if_flat = np.where(left == 0, 0.0, left / scale) ** 2 / (FLAT * enough)
            bound = shares @ depths + (rest @ rest + as_if_flat.sum()) / 2
            linear = (slopes == slope).all(axis=0)
            bound += linear_fall(left[linear], self._at_x[linear], self._x[linear]) / enough
            bound += flat_fall(left, slope - self._at_x, flat_part) / enough
            if bound < 1:
                return enough * float(bound)
            if not (length := np.linalg.norm(rest)) > 0 or shares @ depths >= 1:
                break
            if (probe := self._turning_point(slope, -enough * whiten @ rest / length)) is None:
                break
            move, change = probe
            depths = np.append(depths, abs(change @ move) / enough)
            slopes = np.vstack([slopes, slope + change])
        return math.inf

    def escape(self, slope: Array) -> Array:
        """Return a long move of the entries whose slope had one sign at every probe, or zero."""
        slopes = np.sign(slope + self._changes)
        one_sided = np.all(slopes == np.sign(slope), axis=0) & self._changes.any(axis=0)
        move = -np.sign(slope) * one_sided * self._radius / self.scale
        probe = self._turning_point(slope, move) if one_sided.any() else None
        return probe[0] if probe else np.zeros(slope.size)

    def _turning_point(self, slope: Array, move: Array) -> tuple[Array, Array] | None:
        """Return a multiple of a move at which the slope along it has turned, and ∇f's change."""
        for factor in 2.0 ** np.arange(-_MOST_PASSES, -2 * math.log2(FLAT * RESOLVED)):
            change = self._gradient(self._x + factor * move) - self._at_x
            if (slope + change) @ move > 0:
                return factor * move, change
        return None


def _least_mean(vectors: Array) -> Array:
    """Return the shares of the rows in their shortest mean."""
    system = np.vstack([vectors.T, np.ones(len(vectors))])
    try:
        shares = nnls(system, np.eye(len(system))[-1])[0]
    except (RuntimeError, ValueError):  # out of iterations, or a probe overflowed
        return np.eye(len(vectors))[0]
    return shares / shares.sum()
