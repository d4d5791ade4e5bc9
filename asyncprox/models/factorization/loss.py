"""The loss of a fit that is too close to be found as a difference."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.kernels.sizes import PANEL_ENTRIES
from asyncprox.models.factorization.data import Data

_DIGITS = 1e5  # the loss must be this many times its rounding error


def loss_is_blurred(loss: float, data: Data, *, at_worst: bool = True) -> bool:
    """Whether a loss that was found as a difference keeps too few digits, and can be redone.

    The columns' errors add up ``at_worst``, and otherwise as a random walk.
    """
    if data.is_sparse and math.prod(data.shape) > PANEL_ENTRIES:
        return False
    size = data.energy if at_worst else scipy.linalg.norm(data.column_energy)
    return bool(loss < _DIGITS * np.finfo(data.dtype).eps * size)


def column_losses(data: Data, factors: Sequence[Array], pool: Pool) -> Array:
    """Return each column's loss from the misfit itself, which is formed a panel at a time."""
    left, right = factors
    height = max(1, PANEL_ENTRIES // data.shape[1])

    def panel_loss(top: int) -> Array:
        rows = slice(top, top + height)
        misfit = data.block(rows) - left[:, rows].T @ right
        if data.gaps is not None:
            misfit[data.gaps[rows].nonzero()] = 0
        return 0.5 * np.einsum("ij,ij->j", misfit, misfit)

    return sum(pool.map(panel_loss, range(0, data.shape[0], height)), np.zeros(data.shape[1]))
