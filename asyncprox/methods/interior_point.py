"""A regularised primal-dual interior-point method."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from asyncprox.certificates.constrained import Certificate
from asyncprox.certificates.factorisation import OutOfTimeError, check_time
from asyncprox.engine.protocol import Context, Measurement, Method, Run
from asyncprox.engine.result import Status
from asyncprox.kernels.frames import Array
from asyncprox.models.constrained.start import given_start
from asyncprox.models.quadratic.attempts import Attempts
from asyncprox.models.quadratic.diagnosis import diagnose
from asyncprox.models.quadratic.statement import foreign_term
from asyncprox.models.quadratic.system import restated
from asyncprox.problems.constrained import Constrained, require_constrained


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(Method):
    """Newton steps along the central path, for a `Constrained` linear or quadratic program.

    The terms may be `Box`, `NonNegative`, `L1`, `SquaredL2`, `ElasticNet`, `Hinge`, `Quantile`,
    `Simplex`, `Affine`, an anisotropic `TotalVariation`, `Quadratic`, `LeastSquares` and `Huber`.
    They are restated as min ⟨x, Px⟩/2 + ⟨q, x⟩ with Ax = b and bounds on x. With the distances s
    to the bounds and their multipliers z, an epoch factorises::

        [[P + diag(z/s) + δI, Aᵀ], [A, −δI]]

    and takes a predictor and a corrector step toward s·z = μ, for a μ that falls to zero. It
    usually takes ten to a hundred epochs, whatever the units. It runs on one thread.

    Parameters
    ----------
    polish
        At the end, put each unknown on the bound or kink that it nears and solve for the others.
        The result is kept if it is better. It then has exact zeros, and errors of rounding only.

    References
    ----------
    Mehrotra, "On the implementation of a primal-dual interior point method", 1992. Friedlander and
    Orban, "A primal-dual regularized interior-point method for convex quadratic programs", 2012.
    """

    polish: bool = True

    default_epochs: ClassVar[int] = 500

    def start(self, problem: Any, context: Context) -> Run:
        require_constrained(problem, "InteriorPoint")
        if (term := foreign_term(problem)) is not None:
            raise ValueError(
                "InteriorPoint needs piecewise linear or quadratic terms, not "
                f"{type(term).__name__}; use BalancedALM or ADMM"
            )
        return _Run(self, problem, context)

    def useful_workers(self, problem: Any) -> int:
        return 1


class _Run(Run):
    def __init__(self, method: InteriorPoint, problem: Constrained, context: Context) -> None:
        self._polishes = method.polish
        self._problem = problem
        self._tol = context.tol
        self._statement, self._system = restated(problem)
        self._system.deadline = context.pool.deadline
        start = None
        if context.x0 is not None:
            start = np.concatenate(self._statement.lift(*given_start(problem, context)))
        self._attempts = Attempts(self._system, start)
        self._verdict: Status | None = None
        self._attempts.succeeded = self._attempts.best.error < self._tol
        self._refusal = 0.0  # the certificate's residual, while it stands
        self._diagnosed = False
        self._certificate = Certificate(problem)

    @property
    def exhausted(self) -> bool:
        return self._attempts.exhausted

    def interval(self) -> int:
        return 1

    def advance(self, epochs: int) -> float:
        for done in range(epochs):
            try:
                if done:
                    check_time(self._system.deadline)
                # The two linear programs cost more than a second attempt, which often succeeds.
                if self._attempts.failures > 1 and not self._diagnosed:
                    self._verdict = diagnose(self._system)
                    self._diagnosed = True
                if self._verdict or self._attempts.succeeded:
                    break
                self._attempts.advance(self._tol, polishes=self._polishes)
            except OutOfTimeError:
                return done
        return epochs

    def measure(self) -> Measurement:
        best = self._attempts.best
        extras = {"primal": best.primal, "dual": best.dual}
        residual = best.error if self._attempts.succeeded else max(best.error, self._refusal)
        return Measurement(best.objective, residual, self._verdict, extras)

    def certify(self) -> Measurement:
        estimate = self.measure()
        x, y = self._point()
        if not estimate.residual < self._tol:
            return dataclasses.replace(estimate, objective=self._problem.value(x))
        found = self._certificate.measure(x, y, self._tol, estimated=True)
        if not found.residual < self._tol:
            self._refusal = found.residual
            self._attempts.refuse()
        residual = max(estimate.residual, found.residual)
        return Measurement(found.objective, residual, self._verdict, estimate.extras)

    def advice(self, status: Status) -> str:
        return self._certificate.advice(self._point()[0], self._tol)

    def solution(self) -> tuple[list[Array], Array | None]:
        return self._problem.unstack(*self._point())

    def _point(self) -> tuple[Array, Array]:
        return self._statement.restore(*self._attempts.solution())
