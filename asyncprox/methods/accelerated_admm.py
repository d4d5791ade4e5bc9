"""Two-block ADMM with Anderson acceleration."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncprox.engine.protocol import Context
from asyncprox.methods.accelerated_runs import AcceleratedMethod, AcceleratedRun
from asyncprox.models.constrained.state import State


@dataclass(frozen=True, kw_only=True)
class AcceleratedADMM(AcceleratedMethod):
    """`ADMM` that extrapolates from its recent epochs, for `Constrained` with one or two blocks.

    A block whose AⱼᵀAⱼ is diagonal, such as a slack, is updated last.

    Parameters
    ----------
    anderson
        Start each epoch from the combination of up to 40 earlier iterates whose moves best cancel,
        and go back if the next move is longer than the last. It is left out where it would cost
        more than an epoch, and with a nonconvex prox.
    handover
        Go on with Newton steps once the epochs have cost as much as those would: `InteriorPoint`
        if it accepts the problem, or else dense ones. With no method named, `solve` always does.
    rho, adaptive, equilibrate
        As for `ADMM`.

    References
    ----------
    Walker and Ni, "Anderson acceleration for fixed-point iterations", 2011.
    """

    def _start(self, problem: Any, context: Context) -> AcceleratedRun:
        self.accept(problem)
        stack = problem.stack
        if stack.blocks > 2:
            raise ValueError(
                f"AcceleratedADMM needs one or two blocks, not {stack.blocks}; use BalancedALM"
            )
        state = State(problem, context, equilibrate=self.equilibrate)
        run = AcceleratedRun(self, state, context)
        order = np.argsort(stack.diagonal, kind="stable")
        plan = state.rounds(order[:, None], dual=order == order[-1])
        # An exact update forgets the first block's old value, so the norm leaves that out.
        run.accelerate(plan, (stack.block_of != order[0]) | ~state.exact[stack.block_of], skew=0.0)
        return run
