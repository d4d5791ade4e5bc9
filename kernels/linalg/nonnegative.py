"""Many small non-negative least-squares problems, each solved exactly."""

import math

import numpy as np

from asyncprox.kernels.frames import Array
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.copies import copy
from asyncprox.kernels.linalg.linear import add_multiple, dot
from asyncprox.kernels.linalg.products import combine_rows
from asyncprox.kernels.linalg.vectors import reshaped
from asyncprox.kernels.rounding import RANK_ROUNDING, SUM_ROUNDING

_PATIENCE = 3  # block exchanges without progress, before single ones, which cannot cycle
MOST_EXCHANGES = 100  # for each unknown; only rounding could make the exchanges go on so long


@kernel
def _solve_on(gram: Array, target: Array, free: Array, factor: Array, x: Array) -> None:
    """Solve the equations of the unknowns listed in ``free``, by Cholesky's method.

    ``factor`` gets the upper triangle, with the inverse pivots on its diagonal and the target as
    one more column. Its last two rows are scratch space.
    """
    size = free.size
    weights = reshaped(factor, len(factor) - 2, 1, size)
    row = reshaped(factor, len(factor) - 1, 1, size + 1)
    for j in range(size):
        for k in range(j):
            weights[0, k] = -factor[k, j]
        for i in range(j, size):
            row[0, i - j] = gram[free[j], free[i]]
        row[0, size - j] = target[free[j]]
        floor = SUM_ROUNDING * row[0, 0]  # for dependent columns
        combine_rows(weights, factor, row, j, size + 1, 0, j)
        inverse = 1.0 / math.sqrt(max(row[0, 0], floor))
        for i in range(j, size + 1):
            factor[j, i] = inverse * row[0, i - j]
        factor[j, j] = inverse
    solution = row[0]
    for j in range(size - 1, -1, -1):
        later = dot(factor[j, j + 1 : size], solution[j + 1 :])
        x[free[j]] = solution[j] = (factor[j, size] - later) * factor[j, j]


@kernel
def nonnegative_rows(grams: Array, targets: Array, rows: Array) -> None:
    """Replace each row x by the minimiser of ½xᵀGx − targetᵀx over x ≥ 0.

    ``grams`` holds one G for all rows, or one for each. The method is block principal pivoting
    (Kim and Park, 2011), from the positive entries of x.
    """
    rank = rows.shape[1]
    factor = np.empty((rank + 2, rank + 1))
    descent = np.empty(rank)
    listed = np.empty(rank, np.int64)
    is_free, is_wrong = np.empty(rank, np.bool_), np.empty(rank, np.bool_)
    for row in range(len(rows)):
        gram = grams[row % len(grams)]
        target = targets[row]
        x = rows[row]
        for c in range(rank):
            is_free[c] = x[c] > 0.0 and gram[c, c] > 0.0
        fewest = rank + 1
        patience = _PATIENCE
        for _ in range(MOST_EXCHANGES * rank):
            count = 0
            for c in range(rank):
                listed[count] = c
                x[c] = 0.0
                count += is_free[c]
            _solve_on(gram, target, listed[:count], factor, x)
            copy(target, descent)
            for c in listed[:count]:
                add_multiple(-x[c], gram[c], descent)
            wrong = last = 0
            for c in range(rank):
                would_enter = descent[c] > RANK_ROUNDING * abs(target[c])
                is_wrong[c] = x[c] < 0.0 if is_free[c] else would_enter
                wrong = wrong + is_wrong[c]
                last = c if is_wrong[c] else last
            if wrong == 0:
                break
            patience = _PATIENCE if wrong < fewest else patience - 1
            fewest = min(wrong, fewest)
            for c in range(rank):
                is_free[c] ^= is_wrong[c] and (patience >= 0 or c == last)
        for c in range(rank):
            x[c] = max(x[c], 0.0)
