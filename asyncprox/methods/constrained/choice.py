"""The method for a constrained problem whose caller names none."""

from typing import Any

from asyncprox.engine.protocol import Method
from asyncprox.methods.admm import ADMM


def choose_method(problem: Any, *, scheduled: bool) -> Method:
    """Pick a method that converges on every convex problem."""
    return ADMM()
