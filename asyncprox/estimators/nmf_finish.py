"""When a non-negative factorisation is good enough, given scikit-learn's ``tol``."""

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse

from asyncprox.kernels.sizes import PANEL_ENTRIES

# scikit-learn's tol is relative to its first, large gradient. This ratio gives a like loss.
_TOL_RATIO = 50.0


class Finish:
    """Ends a fit once its components and its objective have settled, or once it is exact.

    In a close fit, moves that are small beside the components still remove most of the loss.
    """

    def __init__(self, A: Any, energy: float, tol: float) -> None:
        self._A = A
        self._energy = energy
        self._tol = tol
        self._epoch = 0
        self._objective = math.inf
        self.reached = False

    def is_reached(self, epoch: int, objective: float, residual: float) -> bool:
        """Take note of a check, and say whether the fit may end there."""
        tol = self._tol
        change = abs(self._objective - objective) / (epoch - self._epoch)
        self._epoch = epoch
        self._objective = objective
        settled = residual < _TOL_RATIO * tol and change < tol * objective
        may_be_exact = objective < tol * tol * self._energy  # which spares finding the variation
        self.reached = settled or (may_be_exact and objective < tol * tol * self._variation)
        return self.reached

    @functools.cached_property
    def _variation(self) -> float:
        """The data's sum of squares, without what an offset or a few huge columns add to it."""
        n, p = self._A.shape
        sample = self._A[:: 1 + n * p // PANEL_ENTRIES]
        sample = sample.toarray() if scipy.sparse.issparse(sample) else sample
        variances = np.ma.masked_invalid(sample).var(axis=0, dtype=np.float64).filled(0)
        return n * p * float(np.median(variances))
