"""The solution in a workspace, and its objective and residual on the user's own data."""

import numpy as np

from asyncprox.engine.protocol import Measurement
from asyncprox.kernels.frames import Array
from asyncprox.models.factorization import panels
from asyncprox.models.factorization.workspace import Workspace

_PANEL_ENTRIES = 1 << 17  # of the misfit, formed at a time in the second-level cache
_DIGITS = 1e5  # the loss must be this many times its rounding error


def as_solution(factors: list[Array], space: Workspace) -> list[Array]:
    """Copy factors into the user's shapes, and into the precision of a workspace's data."""
    left, right = factors
    solution = [np.empty(factor.shape, space.data.dtype) for factor in (left.T, right)]
    with np.errstate(over="ignore"):
        panels.copy_to(solution[0].T, left, space.pool)
        panels.copy_to(solution[1], right, space.pool)
    return solution


def certified(space: Workspace) -> Measurement:
    """Measure the factors in a workspace against its data."""
    data = space.data
    with np.errstate(all="ignore"):
        report = space.assess()
        loss = report.loss
        # The reported loss is a difference, which keeps few digits when the fit is close.
        if loss < _DIGITS * np.finfo(data.dtype).eps * data.energy and not data.is_sparse:
            loss = _direct_loss(space)
        return Measurement(loss + space.penalty(), report.residual)


def _direct_loss(space: Workspace) -> float:
    data, (left, right) = space.data, space.factors
    height = max(1, _PANEL_ENTRIES // data.shape[1])

    def panel_loss(top: int) -> float:
        rows = slice(top, top + height)
        misfit = data.block(rows) - left[:, rows].T @ right
        if data.gaps is not None:
            misfit[data.gaps[rows].nonzero()] = 0
        return 0.5 * float(np.vdot(misfit, misfit))

    return sum(space.pool.map(panel_loss, range(0, data.shape[0], height)))
