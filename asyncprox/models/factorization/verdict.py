"""The solution in a workspace, and its objective and residual on the user's own data."""

from typing import Any

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Measurement
from asyncprox.kernels.frames import Array
from asyncprox.models.factorization import panels
from asyncprox.models.factorization.loss import column_losses, loss_is_blurred
from asyncprox.models.factorization.workspace import Workspace


def as_solution(factors: list[Array], dtype: Any, pool: Pool) -> list[Array]:
    """Copy factors into the user's shapes and precision."""
    left, right = factors
    solution = [np.empty(factor.shape, dtype) for factor in (left.T, right)]
    with np.errstate(over="ignore"):
        panels.copy_to(solution[0].T, left, pool)
        panels.copy_to(solution[1], right, pool)
    return solution


def certified(space: Workspace) -> Measurement:
    """Measure the factors in a workspace against its data."""
    with np.errstate(all="ignore"):
        report = space.assess()
        loss = report.loss
        if loss_is_blurred(loss, space.data):
            loss = column_losses(space.data, space.factors, space.pool).sum()
        return Measurement(loss + space.penalty(), report.residual)
