"""The method that `solve` uses when it is given none."""

from asyncprox.engine.protocol import Method
from asyncprox.problems.base import Problem


def default_method(problem: Problem, *, scheduled: bool) -> Method:
    """Pick a method; an asynchronous one if the caller chose a schedule."""
    if type(problem).__name__ == "Constrained":
        from asyncprox.methods.constrained.choice import choose_method

        return choose_method(problem, scheduled=scheduled)
    from asyncprox.methods.sapalm import SAPALM

    return SAPALM()
