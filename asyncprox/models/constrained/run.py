"""What the runs of all constrained methods share: checks, verdicts and the adaptation of ρ."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from asyncprox import checks
from asyncprox.acceleration.rho import ResidualBalance
from asyncprox.certificates.constrained import Certificate
from asyncprox.engine.protocol import Context, Measurement, Method, Run
from asyncprox.engine.result import Status
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import SUM_ROUNDING
from asyncprox.models.constrained.optimality import Optimality, Residuals
from asyncprox.models.constrained.plan import Plan
from asyncprox.models.constrained.row_penalties import RowPenalties
from asyncprox.models.constrained.state import State
from asyncprox.models.constrained.verdicts import Verdicts
from asyncprox.models.intervals import EPOCHS_PER_CHECK, growing_interval
from asyncprox.problems.constrained import require_constrained

_COLLAPSE = 1e-3  # of the first ρ: a good one is seldom so far below what the data suggest


@dataclass(frozen=True, kw_only=True)
class LagrangianMethod(Method):
    """The settings that every method for `Constrained` has."""

    rho: float | None = None
    adaptive: bool = True
    equilibrate: bool = True

    default_epochs: ClassVar[int] = 200_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rho is not None:
            checks.number("rho", self.rho, strict=True)

    def accept(self, problem: Any, *, coupling: bool = False) -> None:
        """Raise unless the problem is constrained, and has a coupling term only if allowed."""
        name = type(self).__name__
        require_constrained(problem, name)
        if problem.smooth is not None and not coupling:
            raise ValueError(f"{name} cannot handle a smooth term that couples blocks; use BSUMM")


class LagrangianRun(Run):
    """A run that repeats ``plan`` once an epoch. Subclasses set it, or override `iterate`.

    Parameters
    ----------
    reported
        The stacked x to check and return, if not the state's own.
    """

    plan: Plan
    #: Whether `adapt` may change the rows' weights too. It then calls `set_rho`.
    reweighs: ClassVar[bool] = False

    def __init__(
        self,
        method: LagrangianMethod,
        state: State,
        context: Context,
        reported: Array | None = None,
    ) -> None:
        self.state = state
        self.context = context
        self.epochs = 0
        self.optimality = Optimality(state, reported)
        self.optimality.refresh()
        if reported is not None:
            state.frame.r[:] = self.optimality.r
        self._balance = ResidualBalance(self.optimality.natural_rho) if method.adaptive else None
        reweighs = self.reweighs and method.adaptive and method.equilibrate
        self._row_penalties = RowPenalties.of(state) if reweighs else None
        earlier = context.tuning.get("rho") if method.adaptive or method.rho is None else None
        state.rho = earlier or method.rho or self.optimality.natural_rho
        self._refreshed = 0
        self._first_rho = state.rho
        self.certificate = Certificate(state.problem, self.optimality.x)
        self._verdicts = self._fresh_verdicts()
        self._certified = False
        self._refused: Residuals | None = None  # a check to adapt to, if the run goes on

    def iterate(self, epochs: int) -> float:
        """Do some epochs, and return how many."""
        return self.plan.run(self.state.pool, epochs)

    def inspect(self) -> Residuals:
        """Check the iterate. r is recomputed now and then, so that its rounding cannot build up."""
        refresh = self.epochs >= self._refreshed + EPOCHS_PER_CHECK
        if refresh:
            self._refreshed = self.epochs
        return self.optimality.measure(estimate=True, refresh=refresh)

    def adapt(self, residuals: Residuals) -> None:
        """Change the method's parameters after a check."""
        rho = None
        if self._balance and max(residuals.primal, residuals.dual) >= SUM_ROUNDING:
            suggested = residuals.force / residuals.size
            rho = self._balance.propose(self.epochs, self.state.rho, residuals.imbalance, suggested)
        if (self._row_penalties and self._row_penalties.update(self.epochs)) or rho:
            self.set_rho(rho or self.state.rho)

    def set_rho(self, rho: float) -> None:
        """Change ρ. A method with memory, such as momentum, also clears that here."""
        self.state.rho = rho

    def interval(self) -> int:
        return growing_interval(self.epochs)

    def advance(self, epochs: int) -> float:
        if self._refused is not None:
            self.adapt(self._refused)
            self._refused = None
        done = self.iterate(epochs)
        self.epochs += math.ceil(done)
        return done

    def measure(self) -> Measurement:
        residuals = self.inspect()
        verdict = self._verdicts.judge(
            self.epochs, residuals, self.optimality.x, self.state.frame.y
        )
        if verdict == "diverged" and math.isfinite(residuals.worst) and self._give_up_adapting():
            verdict = None
        measurement = self.report(residuals, verdict)
        if measurement.verdict is None and self.context.tol <= residuals.worst < math.inf:
            self.adapt(residuals)
        return measurement

    def _give_up_adapting(self) -> bool:
        """Go on at the first ρ for good, if a far smaller one may be what threw x out."""
        if self._balance is None or self.state.rho > _COLLAPSE * self._first_rho:
            return False
        self._balance = None
        self.set_rho(self._first_rho)
        self._verdicts = self._fresh_verdicts()
        return True

    def _fresh_verdicts(self) -> Verdicts:
        return Verdicts(self.certificate, self.optimality, self.context.tol)

    def certify(self) -> Measurement:
        residuals = self.optimality.measure()
        self._refused = residuals if self._certified else None
        self._certified = True
        point = self.optimality.x, self.state.frame.y
        return self.certificate.confirm(
            self.report(residuals), *point, self.context.tol, self.epochs
        )

    def report(self, residuals: Residuals, verdict: Status | None = None) -> Measurement:
        """Return a check as the driver records it."""
        extras = {"primal": residuals.primal, "dual": residuals.dual, "rho": self.state.rho}
        return Measurement(residuals.objective, residuals.worst, verdict, extras)

    def solution(self) -> tuple[list[Array], Array | None]:
        return self.state.problem.unstack(self.optimality.x, self.state.frame.y)

    def tuning(self) -> dict[str, float]:
        return {"rho": self.state.rho}

    def advice(self, status: Status) -> str:
        if status != "infeasible" and not all(b.prox.convex for b in self.state.problem.blocks):
            return "With a nonconvex prox the run may never settle: try another x0 or method."
        if status == "diverged":
            return "The objective may also be unbounded below."
        return self.certificate.advice(self.optimality.x, self.context.tol)
