"""The method that `solve` uses when it is given none."""

from asyncprox.engine.protocol import Method
from asyncprox.methods.arock import ARock
from asyncprox.methods.async_pdmm import AsyncPDMM
from asyncprox.methods.constrained_choice import choose_method
from asyncprox.methods.palm import PALM
from asyncprox.methods.pursuit import PursuitADMM
from asyncprox.methods.sapalm import SAPALM
from asyncprox.models.constrained.splitting import suits_splitting
from asyncprox.models.factorization.terms import FactorTerms
from asyncprox.problems.base import Problem
from asyncprox.problems.constrained import Constrained
from asyncprox.problems.factorization import Factorization
from asyncprox.problems.fixed_point import FixedPoint
from asyncprox.problems.multiblock import MultiBlock
from asyncprox.problems.pursuit import ComponentPursuit

_PALM = PALM()  # checking its settings anew would take a thirtieth of a small solve


def default_method(problem: Problem, deadline: float, *, scheduled: bool, seeded: bool) -> Method:
    """Pick a method: asynchronous if given a schedule, or if that wins and no seed forbids it."""
    if isinstance(problem, ComponentPursuit):
        return PursuitADMM()
    if isinstance(problem, FixedPoint):
        return ARock()
    if isinstance(problem, Constrained):
        if not scheduled:
            return choose_method(problem, deadline)
        return ARock() if suits_splitting(problem) else AsyncPDMM()
    return SAPALM() if scheduled or (not seeded and _lock_free_wins(problem)) else _PALM


def _lock_free_wins(problem: Problem) -> bool:
    """Whether there are many weakly coupled blocks, on which lock-free updates pay.

    On a `Composite` they pay only if the solution has many non-zeros, which only a solve shows.
    """
    if isinstance(problem, MultiBlock):  # PALM cannot share out blocks that may read each other
        return SAPALM().useful_workers(problem) > 1
    if not isinstance(problem, Factorization) or problem.stored_only:
        return False
    terms = FactorTerms((problem.left, problem.right))
    return terms.can_tile(0) and terms.can_tile(1)
