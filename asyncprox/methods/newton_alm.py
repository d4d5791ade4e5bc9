"""The method of multipliers with Newton steps: the default's last resort for small problems."""

from dataclasses import dataclass
from typing import Any

from asyncprox.certificates.constrained.model import Point
from asyncprox.certificates.status import Measurement, allowed_gap
from asyncprox.engine.protocol import Context, Method, Run
from asyncprox.kernels.frames import Array
from asyncprox.models.constrained.last_resort import LastResortRun
from asyncprox.models.constrained.multipliers import NewtonMultipliers
from asyncprox.models.quadratic.system import ALWAYS_AFFORDABLE, step_budget
from asyncprox.problems.constrained import Constrained
from asyncprox.smooth.losses import LinearLoss

# The penalties have crossed the whole range of float64's digits twice after this many updates.
_MOST_UPDATES = 32
_PASSES = 10  # that a step makes over its dense matrix, beside the factorisation


@dataclass(frozen=True)
class NewtonALM(Method):
    """`NewtonMultipliers` as a method. An epoch is a Newton step."""

    def start(self, problem: Any, context: Context) -> Run:
        return _Run(problem, context)


def newton_is_affordable(problem: Constrained, epochs: float, *, at_once: bool = False) -> bool:
    """Return whether a solve costs less than this many epochs, or ``at_once`` next to nothing."""
    size, width = problem.stacked_shape
    terms = [problem.smooth, *(block.smooth for block in problem.blocks)]
    samples = sum(len(term.target) for term in terms if isinstance(term, LinearLoss))
    rows = (len(problem.b) + samples + size) * width
    has_slack = any(isinstance(block.A, float) for block in problem.blocks)
    factorised = (size - len(problem.b) * has_slack) * width
    cost = rows * (_PASSES * size * width + factorised**2)
    # Ctrl-C has to wait for a step, which BLAS does at ten times the rate of other work.
    return cost <= min(step_budget(problem.work, epochs, at_once), _PASSES**2 * ALWAYS_AFFORDABLE)


class _Run(LastResortRun):
    def __init__(self, problem: Constrained, context: Context) -> None:
        super().__init__(problem, context)
        self._iteration = NewtonMultipliers(self._certificate.model)
        self._state = Measurement(self._certificate.model.value(self._iteration.x), 1.0)

    @property
    def exhausted(self) -> bool:
        return self._iteration.updates >= _MOST_UPDATES or self._state.is_broken

    def _stacked(self) -> tuple[Array, Array]:
        return self._iteration.x, self._iteration.y

    def _step(self) -> None:
        if self._iteration.step():
            self._judge()

    def _judge(self) -> None:
        """Ask the certificate, which costs several steps, unless the objective is still moving."""
        x, y = self._stacked()
        tol = self._context.tol
        earlier = self._state.objective
        point = Point(self._certificate.model, x, y)
        self._state = Measurement(point.objective, 1.0)
        settled = abs(point.objective - earlier) <= allowed_gap(point.objective, tol)
        # An objective on its way to zero never settles.
        if settled or abs(point.objective) <= point.objective_noise():
            self._state = self._certificate.measure(x, y, tol)
