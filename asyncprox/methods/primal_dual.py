"""The primal–dual method of Condat and Vũ, which needs only products with the constraint."""

import time
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from asyncprox import checks
from asyncprox.acceleration.rho import ResidualBalance
from asyncprox.certificates.constrained import Certificate
from asyncprox.certificates.status import Measurement, Status
from asyncprox.engine.protocol import Context, Method, Run
from asyncprox.kernels.frames import Array
from asyncprox.models.constrained.matrix_free import MatrixFree
from asyncprox.models.constrained.start import load_start
from asyncprox.models.constrained.verdicts import Verdicts
from asyncprox.models.intervals import growing_interval
from asyncprox.problems.constrained import Constrained, require_constrained


@dataclass(frozen=True, kw_only=True)
class PrimalDual(Method):
    """A matrix-free method for `Constrained`, and the default when a block is a large operator.

    With f the smooth terms and d the number of blocks, an epoch is

        x̃ⱼ = prox_{τⱼ rⱼ}(xⱼ − τⱼ (∇ⱼf(x) + Aⱼᵀy)),   τⱼ = 1 / (ρ d ‖Aⱼ‖² + Lⱼ),
        ỹ = y + ρ (A(2x̃ − x) − b),
        (x, y) ← (x, y) + relaxation · ((x̃, ỹ) − (x, y)).

    It runs on one thread. A block has one step, so it slows if its columns differ in scale.

    Parameters
    ----------
    rho
        The dual step ρ to begin with. By default it is chosen from the data.
    adaptive
        Change ρ, ever more rarely, so that the primal and dual residuals fall together.
    relaxation
        Between 0 and 1.5, for which convergence is proved at a fixed ρ.

    References
    ----------
    Condat, "A primal–dual splitting method for convex optimization involving Lipschitzian,
    proximable and linear composite terms", 2013.
    """

    rho: float | None = None
    adaptive: bool = True
    relaxation: float = 1.45

    default_epochs: ClassVar[int] = 100_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rho is not None:
            checks.number("rho", self.rho, strict=True)
        checks.number("relaxation", self.relaxation, maximum=1.5, strict=True)

    def start(self, problem: Any, context: Context) -> Run:
        require_constrained(problem, "PrimalDual")
        return _PrimalDualRun(self, problem, context)

    def useful_workers(self, problem: Any) -> int:
        return 1


class _PrimalDualRun(Run):
    @np.errstate(all="ignore")
    def __init__(self, method: PrimalDual, problem: Constrained, context: Context) -> None:
        self._method = method
        self._problem = problem
        self._context = context
        self._epochs = 0
        self._model = model = MatrixFree(problem)
        self._x = np.zeros(model.shape)
        self._y = np.zeros(model.b.shape)
        load_start(problem, context, self._x, self._y)
        self._r = model.product(self._x) - model.b
        self._certificate = Certificate(problem, self._x)
        self._verdicts = Verdicts(self._certificate, model, context.tol)
        natural = model.natural_rho
        self._rho = method.rho or context.tuning.get("rho", natural)
        self._balance = ResidualBalance(natural) if method.adaptive else None
        # The last (x̃, ỹ), which lies in the terms' sets, and a subgradient of the r's there.
        self._point: tuple[Array, Array, Array | None] = self._x.copy(), self._y.copy(), None

    def interval(self) -> int:
        return growing_interval(self._epochs)

    @np.errstate(all="ignore")
    def advance(self, epochs: int) -> float:
        model, x, y, r, rho = self._model, self._x, self._y, self._r, self._rho
        steps = 1 / (rho * len(model.spans) * model.squared_norms + model.lipschitz)
        for done in range(epochs):
            if time.perf_counter() > self._context.pool.deadline:
                return done
            forward = x - steps * (model.objective.gradient(x) + model.adjoint(y))
            new_x = model.prox(forward, steps)
            new_r = model.product(new_x) - model.b
            new_y = y + rho * (2 * new_r - r)
            for old, new in ((x, new_x), (y, new_y), (r, new_r)):
                old += self._method.relaxation * (new - old)
            self._point = (new_x, new_y, (forward - new_x) / steps)
            self._epochs += 1
        return epochs

    @np.errstate(all="ignore")
    def measure(self) -> Measurement:
        residuals = self._model.check(*self._point)
        if self._balance is not None:
            proposed = self._balance.propose(
                self._epochs, self._rho, residuals.imbalance, self._rho
            )
            self._rho = proposed or self._rho
        verdict = self._verdicts.judge(self._epochs, residuals, *self._point[:2])
        return Measurement(residuals.objective, residuals.worst, verdict)

    @np.errstate(all="ignore")
    def certify(self) -> Measurement:
        residuals = self._model.check(*self._point)
        estimate = Measurement(residuals.objective, residuals.worst)
        return self._certificate.confirm(
            estimate, *self._point[:2], self._context.tol, self._epochs
        )

    def solution(self) -> tuple[list[Array], Array]:
        return self._problem.unstack(*self._point[:2])

    def advice(self, status: Status) -> str:
        return self._certificate.advice(self._point[0], self._context.tol)

    def tuning(self) -> dict[str, float]:
        return {"rho": self._rho}
