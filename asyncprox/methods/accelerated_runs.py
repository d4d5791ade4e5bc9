"""What `AcceleratedADMM` and `BalancedALM` share: Anderson acceleration, and a second resort."""

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from asyncprox.acceleration.anderson import LONGEST_MEMORY, SHORTEST_MEMORY, recent_moves
from asyncprox.engine.protocol import Context, Run
from asyncprox.kernels.acceleration.anderson import Moves, jump
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.constrained.moves import MoveNorm, record_move
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.methods.handover import Handover
from asyncprox.models.constrained.plan import Plan
from asyncprox.models.constrained.run import LagrangianMethod, LagrangianRun
from asyncprox.models.constrained.state import State

_ALWAYS_AFFORDABLE = 1e6  # entries of memory: under a millisecond an epoch
_WORK_PER_ENTRY = 4  # flops: a product and a sum in each of two passes


@dataclass(frozen=True, kw_only=True)
class AcceleratedMethod(LagrangianMethod):
    """A proximal point method, which Anderson acceleration suits."""

    anderson: bool = True
    handover: bool = False

    def start(self, problem: Any, context: Context) -> Run:
        self.accept(problem, coupling=True)
        if not (self.handover and problem.convex):
            return self._start(problem, context)
        alone = dataclasses.replace(self, handover=False)
        return Handover(problem, context, alone, [alone])

    @abstractmethod
    def _start(self, problem: Any, context: Context) -> LagrangianRun:
        """Set up the method's own iteration."""


class AcceleratedRun(LagrangianRun):
    """A run that extrapolates from its recent epochs, if that costs no more than they do."""

    reweighs = True

    def __init__(self, method: AcceleratedMethod, state: State, context: Context) -> None:
        super().__init__(method, state, context)
        self._extrapolates = method.anderson and all(b.prox.convex for b in state.problem.blocks)
        self._history: Moves | None = None

    def accelerate(self, plan: Plan, counted: Array, skew: float) -> None:
        """Set the plan of an epoch. The other arguments give its norm, as in `MoveNorm`."""
        self.plan = plan
        iterate = self.state.iterate.ravel()
        affordable = max(_ALWAYS_AFFORDABLE, self.state.problem.work / _WORK_PER_ENTRY)
        memory = min(int(affordable / iterate.size), LONGEST_MEMORY)
        if memory < SHORTEST_MEMORY or not self._extrapolates:
            return
        self._history = history = recent_moves(iterate, memory)
        norm = MoveNorm(state=self.state.frame, history=history, counted=counted, skew=skew)
        self.plan = Plan((TASK.bind(jump, history), 1), plan, (TASK.bind(record_move, norm), 1))

    def set_rho(self, rho: float) -> None:
        super().set_rho(rho)
        if self._history is not None:
            self._history.accepted = 0
