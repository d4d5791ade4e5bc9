"""Wide data under a plain ridge penalty, whose solution is a combination of the samples."""

import numpy as np
from scipy.linalg import lapack

from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import RANK_ROUNDING, SUM_ROUNDING
from asyncprox.models.composite.dense_newton import MOST_STEPS
from asyncprox.models.composite.dense_objective import DenseObjective
from asyncprox.models.composite.gram_set import MOST_ENTRIES
from asyncprox.models.dense import DenseMatrix
from asyncprox.prox import SquaredL2

# Of Newton's step. It is far too long on Huber's flat pieces, and too short on the logistic tail.
_LENGTHS = 2.0 ** np.arange(-20, 3)


def row_space_start(objective: DenseObjective) -> Array:
    """Return the minimiser x = Aᵀβ, by Newton's method on β, or zero if that is no use."""
    A, penalty = objective.A, objective.penalty
    samples, width = A.X.shape
    ridge = penalty.weight if type(penalty) is SquaredL2 else 0.0
    plain = np.ndim(ridge) == 0 and ridge > 0
    wide = samples < width / 2 and samples <= MOST_ENTRIES and not objective.is_small
    if not (plain and wide and objective.start.gradient.any()) or A.pool.overdue():
        return objective.start.x
    gram = DenseMatrix(A.X.T, A.pool).gram(np.arange(samples))
    return A.backward(_combination(objective, gram, ridge))


def _combination(objective: DenseObjective, gram: Array, ridge: float) -> Array:
    """Minimise loss(Kβ) + λ⟨β, Kβ⟩/2, for K = AAᵀ.

    With the loss's derivative u and curvature S², a step δ solves (λI + SKS)S⁻¹δ = −S⁻¹(u + λβ).
    """
    loss = objective.term
    beta = np.zeros(len(gram))
    z = np.zeros(len(gram))
    value = objective.start.value
    for _ in range(MOST_STEPS):
        duals = loss.derivative(z)
        roots = np.sqrt(loss.curvature * objective.curvatures(duals, RANK_ROUNDING))
        system = gram * roots
        system *= roots[:, None]
        system.flat[:: len(gram) + 1] += ridge
        descent = -(duals + ridge * beta) / np.where(roots > 0, roots, np.inf)
        _, scaled, failed = lapack.dposv(system.T, descent, overwrite_a=True)
        move = roots * scaled
        image = gram @ move
        trials = [(beta + length * move, z + length * image) for length in _LENGTHS]
        values = np.array([loss.loss(zs) + ridge * (betas @ zs) / 2 for betas, zs in trials])
        if failed or not values.min() < value * (1 + SUM_ROUNDING) or objective.A.pool.overdue():
            break
        if values.min() > value * (1 - SUM_ROUNDING):  # the values can tell no more
            return beta + move
        value = values.min()
        beta, z = trials[values.argmin()]
    return beta
