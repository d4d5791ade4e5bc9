"""What the runs of all constrained methods share: checks, verdicts and the adaptation of ρ."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from asyncprox import checks
from asyncprox.engine.protocol import Context, Measurement, Method, Run
from asyncprox.engine.result import Status
from asyncprox.kernels.frames import Array
from asyncprox.methods.constrained.optimality import Optimality, Residuals
from asyncprox.methods.constrained.penalty import Emphasis, Penalty
from asyncprox.methods.constrained.plan import Plan
from asyncprox.methods.constrained.state import State
from asyncprox.problems.constrained import Constrained

_REFRESH = 10  # epochs after which r is recomputed, so that rounding cannot build up in it
_BLOW_UP = 1e6  # the growth of the violation that counts as divergence
_RUN_AWAY = 1e10  # and of x itself


@dataclass(frozen=True, kw_only=True)
class LagrangianMethod(Method):
    """The settings that every method for `Constrained` has."""

    rho: float | None = None
    adaptive: bool = True
    equilibrate: bool = True

    default_epochs: ClassVar[int] = 200_000

    def __post_init__(self) -> None:
        if self.rho is not None:
            checks.number("rho", self.rho, strict=True)
        checks.choice("adaptive", self.adaptive, (True, False))
        checks.choice("equilibrate", self.equilibrate, (True, False))

    def accept(self, problem: Any, *, coupling: bool = False) -> None:
        """Raise unless the problem is constrained, and has a coupling term only if allowed."""
        name = type(self).__name__
        if not isinstance(problem, Constrained):
            raise TypeError(
                f"{name} needs a Constrained problem, not a {type(problem).__name__}; "
                "use SAPALM or PALM"
            )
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
        self.state, self.context, self.epochs = state, context, 0
        self.optimality = Optimality(state, reported)
        self.optimality.refresh()
        if reported is not None:
            state.frame.r[:] = self.optimality.r
        self._penalty = Penalty(state, self.optimality.natural_rho) if method.adaptive else None
        emphatic = self.reweighs and method.adaptive and method.equilibrate
        self._emphasis = Emphasis.of(state) if emphatic else None
        earlier = context.tuning.get("rho") if method.adaptive or method.rho is None else None
        state.rho = earlier or method.rho or self.optimality.natural_rho
        self._refreshed = 0
        self._first: Residuals | None = None
        self._watched: tuple[int, float, Array | None] = (0, math.inf, None)

    def iterate(self, epochs: int) -> float:
        """Do some epochs, and return how many."""
        return self.plan.run(self.state.pool, epochs)

    def inspect(self) -> Residuals:
        """Check the iterate as cheaply as is safe."""
        refresh = self.epochs >= self._refreshed + _REFRESH
        if refresh:
            self._refreshed = self.epochs
        return self.optimality.measure(estimate=True, refresh=refresh)

    def adapt(self, residuals: Residuals) -> None:
        """Change the method's parameters after a check."""
        rho = self._penalty.propose(self.epochs, residuals) if self._penalty else None
        if (self._emphasis and self._emphasis.update(self.epochs)) or rho:
            self.set_rho(rho or self.state.rho)

    def set_rho(self, rho: float) -> None:
        """Change ρ. A method with memory, such as momentum, also clears that here."""
        self.state.rho = rho

    def interval(self) -> int:
        return min(max(2 if self.state.pooled else 10, self.epochs // 8), 2000)

    def advance(self, epochs: int) -> float:
        done = self.iterate(epochs)
        self.epochs += math.ceil(done)
        return done

    def measure(self) -> Measurement:
        residuals = self.inspect()
        measurement = self.report(residuals, self.judge(residuals))
        if measurement.verdict is None and self.context.tol <= residuals.worst < math.inf:
            self.adapt(residuals)
        return measurement

    def certify(self) -> Measurement:
        return self.report(self.optimality.measure())

    def report(self, residuals: Residuals, verdict: Status | None = None) -> Measurement:
        """Return a check as the driver records it."""
        extras = {"primal": residuals.primal, "dual": residuals.dual, "rho": self.state.rho}
        return Measurement(residuals.objective, residuals.worst, verdict, extras)

    def judge(self, residuals: Residuals) -> Status | None:
        """Return "diverged" or "infeasible", if the run has shown either."""
        first = self._first = self._first or residuals
        if not math.isfinite(residuals.worst):
            return "diverged"
        excess = max(residuals.violation / _BLOW_UP, residuals.size / _RUN_AWAY)
        if excess > max(first.violation, first.size) and excess > self.optimality.term_size:
            return "diverged"
        return "infeasible" if self._is_infeasible(residuals) else None

    def solution(self) -> tuple[list[Array], Array | None]:
        return self.state.solution(self.optimality.x)

    def tuning(self) -> dict[str, float]:
        return {"rho": self.state.rho}

    def advice(self, status: Status) -> str:
        if status != "infeasible" and not all(b.prox.convex for b in self.state.problem.blocks):
            return "With a nonconvex prox the run may never settle: try another x0 or method."
        return "The objective may also be unbounded below." if status == "diverged" else ""

    def _is_infeasible(self, residuals: Residuals) -> bool:
        """Try the multipliers' drift as a certificate, if the violation has stopped falling."""
        epoch, violation, earlier = self._watched
        if self.epochs < max(epoch + 10, 1.25 * epoch):
            return False
        y = self.state.frame.y
        stalled = residuals.primal > self.context.tol and residuals.violation > 0.9 * violation
        self._watched = self.epochs, residuals.violation, y.copy() if stalled else None
        return stalled and earlier is not None and self.optimality.refutes(y - earlier)
