"""Restates the total variation of an image, whose prox is inexact, as a norm of new unknowns.

They stand for the differences z = Kx, and a stiff quadratic ties them to x. That lowers the
minimum a little, so a lower bound for the restated problem holds for the problem itself.
"""

import math

import numpy as np
import scipy.linalg

from asyncprox.certificates.barrier import minimise_with_barrier
from asyncprox.certificates.penalty import FlatPenalty
from asyncprox.certificates.proximal_newton import Metric, ModelSolution, minimise_model
from asyncprox.kernels.frames import Array
from asyncprox.prox import L1, L21, PSD, LogDet, Prox, TotalVariation, Zero


class Lifting:
    """A penalty with no image's variation left in it. ``exact`` says if every prox now is."""

    def __init__(self, terms: list[tuple[Prox, Array]]) -> None:
        self.size = count = sum(entries.size for _, entries in terms)
        self.exact = True
        self._terms: list[tuple[Prox, Array]] = []
        self._neighbours = np.empty((0, 2), np.int64)  # the two entries of each difference
        self._squared_weights = 0.0
        for term, entries in terms:
            if type(term) is TotalVariation and entries.size > max(entries.shape):
                down = np.vstack([entries[1:], entries[-1:]])
                across = np.hstack([entries[:, 1:], entries[:, -1:]])
                pairs = np.stack([down, entries, across, entries], axis=-1).reshape(-1, 2)
                self._neighbours = np.vstack([self._neighbours, pairs])
                self.size = count + len(self._neighbours)
                new = np.arange(self.size - len(pairs), self.size)
                norm = L21(term.weight, axis=1) if term.isotropic else L1(term.weight)
                self._terms += [
                    (Zero(), entries.ravel()),
                    (norm, new.reshape(-1, 2 if term.isotropic else 1)),
                ]
                self._squared_weights += len(pairs) * term.weight**2
            else:
                self._terms.append((term, entries))
                self.exact &= type(term) is TotalVariation or not getattr(
                    term, "warm_started", False
                )
        self._penalty = FlatPenalty(self._terms)

    def minimise_model(
        self, metric: Metric, x: Array, gradient: Array, enough: float
    ) -> ModelSolution:
        """Do what `minimise_model` does, for the penalty as it was given."""
        term, entries = self._terms[0]
        if isinstance(term, PSD | LogDet) and entries.size == self.size:
            return minimise_with_barrier(term, metric, x.reshape(entries.shape), gradient, enough)
        if self.size == x.size:
            return minimise_model(self._penalty, metric, x, gradient, enough)
        K = np.subtract(*np.eye(x.size)[self._neighbours.T])
        # A difference then strays from its z by so little that the penalty changes by ``enough``.
        stiffness = math.sqrt(self._squared_weights / enough) or 1.0
        root = scipy.linalg.block_diag(metric.root, -stiffness * np.eye(len(K)))
        root[x.size :, : x.size] = stiffness * K
        inverse = scipy.linalg.block_diag(metric.inverse_root, -np.eye(len(K)) / stiffness)
        inverse[x.size :, : x.size] = K @ metric.inverse_root
        lifted = np.append(x, K @ x), np.pad(gradient, (0, len(K)))
        found = minimise_model(self._penalty, Metric(root, inverse), *lifted, enough)
        found.x = found.x[: x.size]
        found.subgradient = found.subgradient[: x.size] + found.subgradient[x.size :] @ K
        return found
