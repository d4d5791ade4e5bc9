"""The adaptation of ρ."""

import math

from asyncprox.methods.constrained.optimality import Residuals
from asyncprox.methods.constrained.state import State

_IMBALANCE = 5.0
_LARGEST_CHANGE = 100.0


class Penalty:
    """Balances the primal and dual residuals, ever more rarely so that the method converges."""

    def __init__(self, state: State) -> None:
        self._state, self._changed = state, 0

    def propose(self, epochs: int, residuals: Residuals) -> float | None:
        """Return a new ρ, or None to keep it."""
        if epochs < 1.5 * self._changed or math.isnan(residuals.imbalance):
            return None
        factor = min(max(math.sqrt(residuals.imbalance), 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        if 1 / _IMBALANCE < factor**2 < _IMBALANCE:
            return None
        self._changed = epochs
        return self._state.rho * factor
