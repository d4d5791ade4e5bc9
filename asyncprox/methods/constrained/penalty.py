"""The adaptation of ρ, and of its weight on each row. Both change ever more rarely."""

import math
from typing import Any

import numpy as np

from asyncprox.kernels.frames import Array
from asyncprox.methods.constrained.optimality import Residuals
from asyncprox.methods.constrained.state import State
from asyncprox.prox import Box

_IMBALANCE = 5.0
_LARGEST_CHANGE = 100.0
_RANGE = 1e8  # how far ρ may stray from what the data suggest
_ROUNDING = 1e-13  # residuals below this are noise
_EMPHASIS, _MOST_EMPHASIS = 4.0, 1000.0


class Penalty:
    """Balances the primal and dual residuals."""

    def __init__(self, state: State, natural: float) -> None:
        self._state, self._natural, self._changed = state, natural, 0
        self._seen: list[float] = []

    def propose(self, epochs: int, residuals: Residuals) -> float | None:
        """Return a new ρ, or None to keep it."""
        if math.isnan(residuals.imbalance) or max(residuals.primal, residuals.dual) < _ROUNDING:
            return None
        imbalance = min(max(residuals.imbalance, _LARGEST_CHANGE**-2), _LARGEST_CHANGE**2)
        # Along a spiral the two residuals take turns, so one check says little.
        self._seen = [*self._seen[-3:], math.log(imbalance)]
        mean = sum(self._seen) / len(self._seen)
        if epochs < 1.5 * self._changed or abs(mean) < math.log(_IMBALANCE):
            return None
        self._changed, self._seen = epochs, []
        rho = self._state.rho * math.exp(mean / 2)
        # A b of rounding errors suggests far too small an x, which the iterate then corrects.
        natural = min(self._natural, residuals.force / residuals.size)
        return min(max(rho, natural / _RANGE), self._natural * _RANGE)


class Emphasis:
    """Raises the penalty on rows whose slack rests on a bound, and lowers it on the others.

    Once the active rows are known, the first kind are equations and the second no constraint at
    all, so ADMM then takes nearly a Newton step on a quadratic program.
    """

    def __init__(self, state: State, slack: int) -> None:
        stack = state.problem.stack
        self._state, self._box = state, state.problem.blocks[slack].prox
        self._slack, self._rows = state.frame.x[stack.span(slack), 0], abs(stack.matrix(slack))
        self._factors, self._changed = np.ones(stack.rows), 0
        self._equations = self._held(np.equal(self._box.lower, self._box.upper))
        self._always, self._never = np.ones((2, stack.rows), bool)

    @classmethod
    def of(cls, state: State) -> "Emphasis | None":
        """Return one if the problem is a factored block and a `Box` slack."""
        blocks, factored = state.problem.blocks, state.frame.terms.factored
        if len(blocks) != 2 or factored.sum() != 1 or state.problem.b.ndim > 1:
            return None
        slack = int(factored.argmin())
        fits = isinstance(blocks[slack].prox, Box) and blocks[slack].smooth is None
        return cls(state, slack) if fits and state.reweighable else None

    def update(self, epochs: int) -> bool:
        """Take note of a check, and return whether the state's weights have changed."""
        held = self._held((self._slack == self._box.lower) | (self._slack == self._box.upper))
        always, never = self._always & held, self._never & ~held
        if epochs < max(20, 1.3 * self._changed):
            self._always, self._never = always, never
            return False
        self._always, self._never, self._changed = held, ~held, epochs
        old = self._factors
        choices: list[Any] = [_MOST_EMPHASIS, old * _EMPHASIS, old / _EMPHASIS]
        new = np.select([self._equations, always, never], choices, np.sqrt(old))
        new = new.clip(1 / _MOST_EMPHASIS, _MOST_EMPHASIS)
        if np.abs(np.log(new / old)).max() < 0.5:
            return False
        self._factors = new
        self._state.reweigh(new / old)
        return True

    def _held(self, resting: Array) -> Array:
        """Return the rows with no slack that is free to move."""
        return self._rows @ np.broadcast_to(~resting, self._slack.shape).astype(float) == 0
