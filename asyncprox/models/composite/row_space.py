"""Wide data under a plain ridge penalty, whose solution is a combination of the samples."""

from dataclasses import replace

import numpy as np

from asyncprox.engine.protocol import Context
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import RANK_ROUNDING
from asyncprox.models.composite.dense_objective import DenseObjective
from asyncprox.models.composite.gram_run import GramRun
from asyncprox.models.composite.gram_set import MOST_ENTRIES
from asyncprox.models.dense import DenseMatrix
from asyncprox.prox import SquaredL2

_TOL_SHARE = 0.01  # since a residual is not the same in the two bases


def row_space_start(objective: DenseObjective, context: Context) -> Array:
    """Return the minimiser found in an orthonormal basis of A's rows, or zero if that is no use.

    With AAᵀ = UΛUᵀ and x = AᵀUΛ^(−1/2)·v, the predictions are UΛ^(1/2)·v and ‖x‖ = ‖v‖.
    """
    A, penalty = objective.A, objective.penalty
    samples, width = A.X.shape
    plain = type(penalty) is SquaredL2 and np.ndim(penalty.weight) == 0 and penalty.weight > 0
    wide = samples < width / 2 and samples <= MOST_ENTRIES and not objective.is_small
    if not (plain and wide and objective.start.gradient.any()) or A.pool.overdue():
        return objective.start.x
    gram = DenseMatrix(A.X.T, A.pool).gram(np.arange(samples))
    if not np.isfinite(gram).all():
        return objective.start.x
    values, vectors = np.linalg.eigh(gram)
    kept = values > RANK_ROUNDING * values[-1]
    roots = np.sqrt(values[kept])
    parts = penalty.separate(roots.size)
    assert parts is not None
    scores = DenseMatrix(np.ascontiguousarray(vectors[:, kept] * roots), A.pool)
    reduced = DenseObjective(objective.term, scores, penalty, parts)
    v = GramRun(reduced, reduced.start.x, replace(context, tol=_TOL_SHARE * context.tol)).finish()
    return A.backward(vectors[:, kept] @ (v / roots))
