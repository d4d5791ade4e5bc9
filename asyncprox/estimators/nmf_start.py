"""The starts of non-negative factorisation that scikit-learn names."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils import check_array, check_random_state

from asyncprox.engine.pool import Pool
from asyncprox.estimators.base import seed_for
from asyncprox.estimators.nmf_scores import improve_scores
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import INPUT_ROUNDING
from asyncprox.models.factorization import panels
from asyncprox.models.factorization.data import Data
from asyncprox.models.factorization.nonnegative_start import (
    is_close,
    nonnegative_factors,
    positive_parts,
)
from asyncprox.models.factorization.run import require_factor_memory
from asyncprox.models.factorization.start import losses_of, singular_pairs
from asyncprox.models.factorization.terms import is_cone
from asyncprox.models.factorization.workspace import is_nearly_dependent
from asyncprox.problems.factorization import Factorization

INITS = (None, "random", "nndsvd", "nndsvda", "nndsvdar", "custom")
_NEAR = 1e-2  # the share of the loss that is not worth another start
_SPECK = 1e-2  # of the data's mean: the size of the random entries that "nndsvdar" fills in


def nmf_start(
    problem: Factorization, init: str | None, random_state: Any, pool: Pool
) -> tuple[list[Array], float]:
    """Return [W, H], and the objective above which other starts are worth trying."""
    require_factor_memory(problem)
    rank = problem.rank
    rng = check_random_state(random_state)
    if init == "random" or (init is None and rank > min(problem.A.shape)):
        return random_start(problem, rng), math.inf
    if rank > min(problem.A.shape):
        raise ValueError(
            f"init = '{init}' can only be used when n_components <= min(n_samples, n_features)"
        )
    data = Data.to_factorise(problem, pool)
    left, right = (rows[:rank] for rows in singular_pairs(data, rank, pool, seed_for(random_state)))
    if init is None:
        return _own_start(problem, data, left, right, pool)
    factors = positive_parts(left, right, pool)
    for factor in factors:
        gaps = factor == 0
        if init == "nndsvda":
            factor[gaps] = _mean(problem.A)
        elif init == "nndsvdar":
            factor[gaps] = _SPECK * _mean(problem.A) * abs(rng.standard_normal(gaps.sum()))
    return [factors[0].T, factors[1]], math.inf


def random_start(problem: Factorization, rng: Any) -> list[Array]:
    """Return a [W, H] whose product has about the data's mean."""
    n, p = problem.A.shape
    rank = problem.rank
    size = math.sqrt(_mean(problem.A) / rank)
    H, W = (size * abs(rng.standard_normal(shape)) for shape in ((rank, p), (n, rank)))
    return [W, H]


def _own_start(
    problem: Factorization, data: Data, left: Array, right: Array, pool: Pool
) -> tuple[list[Array], float]:
    losses = losses_of((left, right), data, pool)
    scores, H = nonnegative_factors(left, right, losses, pool)
    W = scores.T
    if is_nearly_dependent(panels.gram(H, pool)):
        # Sweeps would put all of a huge column's misfit on the first component.
        W = W.copy()
        improve_scores(problem.A, W, H, 0.0, 0.0, pool)
    unpenalised = is_cone(problem.left) and is_cone(problem.right)
    if unpenalised and data.gaps is None and is_close(right, losses, pool):
        # No fit is below the truncated SVD's loss, and a close one should come near it.
        return [W, H], losses.sum() + max(_NEAR * losses.sum(), INPUT_ROUNDING * data.energy / 2)
    return [W, H], math.inf


def custom_start(W: Any, H: Any, shape: tuple[int, int], rank: int | None) -> list[Array]:
    """Check the user's W and H. With no ``rank``, H gives it."""
    if W is None or H is None:
        raise ValueError("init='custom' needs both W and H")
    W, H = check_array(W, input_name="W"), check_array(H, input_name="H")
    rank = rank or len(H)
    for name, factor, wanted in (("H", H, (rank, shape[1])), ("W", W, (shape[0], rank))):
        for axis, ordinal in enumerate(("first", "second")):
            if factor.shape[axis] != wanted[axis]:
                raise ValueError(
                    f"Array with wrong {ordinal} dimension passed to NMF (input {name}): "
                    f"its shape must be {wanted}, not {factor.shape}"
                )
        check_non_negative(name, factor)
        if not factor.any():
            raise ValueError(f"{name} is full of zeros, from where no update moves")
    return [W, H]


def _stored(A: Any) -> Array:
    return A.data if scipy.sparse.issparse(A) else A


def check_non_negative(name: str, A: Any) -> None:
    """Check a matrix that may be sparse or hold NaN."""
    if np.fmin.reduce(_stored(A), axis=None, initial=0) < 0:
        raise ValueError(f"Negative values in data passed to NMF (input {name})")


def _mean(A: Any) -> float:
    """Return the mean of the entries that are not NaN."""
    values = _stored(A)
    count = math.prod(A.shape)
    if math.isnan(total := values.sum(dtype=np.float64)):
        total = np.nansum(values, dtype=np.float64)
        count = count - int(np.isnan(values).sum())
    return float(total) / max(count, 1)
