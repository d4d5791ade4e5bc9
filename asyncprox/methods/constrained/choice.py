"""The method for a constrained problem whose caller names none."""

from typing import Any

import numpy as np

from asyncprox.engine.protocol import Method
from asyncprox.methods.admm import ADMM
from asyncprox.methods.async_pdmm import AsyncPDMM
from asyncprox.methods.constrained.balanced import BalancedALM
from asyncprox.methods.constrained.state import is_free
from asyncprox.problems.constrained import Constrained


def choose_method(problem: Any, *, scheduled: bool) -> Method:
    """Pick a method that converges on every convex problem: ADMM if it is safe and exact."""
    if scheduled:
        return AsyncPDMM()
    blocks = range(len(problem.blocks))
    if len(blocks) <= 2 and problem.smooth is None and all(_is_exact(problem, j) for j in blocks):
        return ADMM()
    return BalancedALM()


def _is_exact(problem: Constrained, j: int) -> bool:
    """Return whether ADMM could minimise over a block without linearising its penalty."""
    block, stack = problem.blocks[j], problem.stack
    if is_free(block):
        return True
    if not stack.diagonal[j] or block.prox.separable in ("entries", "rows"):
        return bool(stack.diagonal[j])
    matrix = stack.matrix(j)
    norms = (matrix * matrix).sum(axis=0)
    return bool(np.ptp(norms) <= 1e-12 * norms.max())
