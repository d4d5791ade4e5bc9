"""The method for a constrained problem whose caller names none."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncprox.engine.protocol import Context, Method, Run
from asyncprox.methods.async_pdmm import AsyncPDMM
from asyncprox.methods.constrained.acceleration import AcceleratedRun
from asyncprox.methods.constrained.balanced import BalancedALM
from asyncprox.methods.constrained.run import LagrangianMethod
from asyncprox.methods.constrained.state import State, is_free
from asyncprox.problems.constrained import Constrained


def choose_method(problem: Any, *, scheduled: bool) -> Method:
    """Pick a method that converges on every convex problem: ADMM if it is safe and exact."""
    if scheduled:
        return AsyncPDMM()
    blocks = range(len(problem.blocks))
    safe = len(blocks) <= 2 and problem.smooth is None and problem.stack.diagonal.any()
    return (
        AcceleratedADMM() if safe and all(_is_exact(problem, j) for j in blocks) else BalancedALM()
    )


@dataclass(frozen=True, kw_only=True)
class AcceleratedADMM(LagrangianMethod):
    """ADMM on one or two blocks, with one whose AⱼᵀAⱼ is diagonal going last."""

    def start(self, problem: Any, context: Context) -> Run:
        state, stack = State(problem, context), problem.stack
        run, order = AcceleratedRun(self, state, context), np.argsort(stack.diagonal, kind="stable")
        plan = state.rounds(order[:, None], dual=order == order[-1])
        # An exact update forgets the first block's old value, so the norm leaves that out.
        run.accelerate(plan, (stack.block_of != order[0]) | ~state.exact[stack.block_of], skew=0.0)
        return run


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
