"""PDMM without barriers."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from asyncprox import checks
from asyncprox.acceleration.safeguard import Backoff, Safeguard
from asyncprox.engine.order import ORDERS, BlockOrder, Order, longest_interval
from asyncprox.engine.protocol import Context, Measurement, Run, Updates
from asyncprox.engine.result import Status
from asyncprox.kernels.methods import async_pdmm as kernels
from asyncprox.kernels.methods import pdmm_buckets
from asyncprox.kernels.rounding import TINY
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.schedules.updates import STAGE, Stages
from asyncprox.kernels.sizes import TILE_ENTRIES
from asyncprox.memory import aligned_matrix, scratch
from asyncprox.models.constrained.buckets import Bucketing
from asyncprox.models.constrained.optimality import Residuals
from asyncprox.models.constrained.run import LagrangianMethod, LagrangianRun
from asyncprox.models.constrained.state import State
from asyncprox.models.intervals import run_with_refreshes
from asyncprox.models.step_rules import TABULATED_DELAYS, StepRule, check_step_rule, step_factors
from asyncprox.problems.stack import Stack
from asyncprox.prox.base import is_reentrant

_ROWS_PER_LOCK = 64  # adding to so many entries costs about as much as taking a contended lock
# A stable primal-dual run oscillates, so its residuals rise for a while, but seldom this much.
_GROWTH = 10.0
_WAIT = 100  # epochs of full steps with no new best: longer than one such oscillation
_BACK_OFF = 2.0  # finds a stable step in a few tries, and overshoots it by half at most
_MOST_CAUTION = 1e4  # steps so short make no progress, so delay cannot be what is wrong
_PATIENCE = 8  # improvements that earn a longer step; doubled by each failure, so that tries end


@dataclass(frozen=True, kw_only=True)
class AsyncPDMM(LagrangianMethod):
    """Lock-free PDMM, for `Constrained`.

    Each worker draws one of the J blocks, and reads a possibly stale residual r̂ = Ax − b and
    multiplier ŷ on that block's rows. With the step γ = step·rule(delay), it sets

        xⱼ ← argmin fⱼ(xⱼ + Δ) + ⟨ŷ + ρr̂, AⱼΔ⟩ + ρ‖AⱼΔ‖²/2γ,   r ← r + AⱼΔ,   y ← y + τρr.

    With no delay this is `PDMM` with k = 1, where τ = 1/(2J − 1). Convergence under stale reads
    is measured, not proved.

    Parameters
    ----------
    order
        "random", "shuffle" (a new permutation each epoch) or "cyclic", which may diverge.
    step
        The fraction of the full step.
    step_rule
        How the step shrinks with delay: "adaptive" is 1 / (1 + 2d/J) for each update's measured
        delay d, "worst_case" is 1 / (1 + 2d/√J) for the longest d, "ignore" is 1, and a function
        ``rule(delay, blocks)`` gives your own factor. τ shrinks by the factor at the mean delay.
    watchdog
        When the residuals grow, go back to the best state and shorten the steps of stale updates.
        They lengthen again after steady progress. Until then ρ is at most what the data suggest.
    buckets
        Let several workers join many blocks into a few buckets, which then count as
        the J blocks. Buckets come in shuffled order, and so do the blocks of each, which share a
        private copy of r. The watchdog's first objection ends this, as does ``order="cyclic"``.
    rho, adaptive, equilibrate, linearize
        As for `ADMM`.
    """

    order: Order = "random"
    step: float = 1.0
    step_rule: StepRule = "adaptive"
    watchdog: bool = True
    linearize: bool = False
    buckets: bool = True

    asynchronous: ClassVar[bool] = True
    default_epochs: ClassVar[int] = 1_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("order", self.order, ORDERS)
        checks.number("step", self.step, strict=True)
        check_step_rule(self.step_rule)

    @classmethod
    def plain(cls, **changes: Any) -> Self:
        """Return the bare iteration, with none of our additions but the ``changes`` given."""
        off = dict.fromkeys(("adaptive", "equilibrate", "watchdog", "buckets"), False)
        settings: dict[str, Any] = {**off, "step_rule": "ignore", **changes}
        return cls(**settings)

    def start(self, problem: Any, context: Context) -> Run:
        self.accept(problem)
        state = State(
            problem, context, equilibrate=self.equilibrate, linearize=self.linearize, pooled=False
        )
        return (_WatchedRun if self.watchdog else _Run)(self, state, context)

    def useful_workers(self, problem: Any) -> int:
        self.accept(problem)
        return min(super().useful_workers(problem), len(problem.blocks))


class _Run(LagrangianRun):
    def __init__(self, method: AsyncPDMM, state: State, context: Context) -> None:
        super().__init__(method, state, context)
        self._method = method
        self._executor = executor = context.executor
        caution = context.tuning.get("caution", 1.0)
        bucketed = method.buckets and method.order != "cyclic" and caution == 1
        self._arrange(Bucketing.choose(state.problem.stack, executor) if bucketed else None)
        adapts = method.adaptive or method.watchdog or method.step_rule != "ignore"
        self._checks_only_look = not adapts and executor.revision.plain_pdmm_ignores_checks
        self._mean_delay = float(executor.nominal_delay)
        self._stale = False  # whether the last round differed from PDMM's
        self._step_fraction = 1.0  # at the mean delay
        # How many times more than at first a delay shortens the step.
        first = caution if method.watchdog else 1.0
        self._caution = Backoff(first, _BACK_OFF, decay=1 / _BACK_OFF, least=1.0)

    def _arrange(self, buckets: Bucketing | None) -> None:
        """Bind the updates of buckets, or of single blocks."""
        self._buckets = buckets
        seed = self.context.seed
        self._blocks = buckets.count if buckets else self.state.problem.stack.blocks
        self._dual = dual = _shared_dual(self.state, buckets, self._executor.slots)
        frame, module = (buckets.bind(dual, seed), pdmm_buckets) if buckets else (dual, kernels)
        stages = {name: STAGE.bind(getattr(module, name), frame) for name in Stages.__annotations__}
        self._updates = Updates(
            stages=Stages(**stages),
            # Independent draws would leave a third of the buckets out of each epoch.
            order=BlockOrder("shuffle" if buckets else self._method.order, self._blocks, seed),
            colours=np.zeros(self._blocks, np.int64),
            reveal=STAGE.bind(module.reveal, frame),
            droppable=self._executor.slots * _only_proxes(self.state),
        )

    def interval(self) -> int:
        return min(super().interval(), longest_interval(self._blocks))

    def iterate(self, epochs: int) -> float:
        executor = self._executor
        if (rho := executor.decide("rho", self.state.rho, low=TINY)) != self.state.rho:
            self.set_rho(rho)
        self._set_steps()
        if self._checks_only_look:
            span = range(self.epochs, self.epochs + epochs)
            delays = run_with_refreshes(executor, self._updates, span, self._refresh)
        else:
            kernels.pack(self._dual)
            delays = executor.run(self._updates, epochs)
        kernels.unpack(self._dual)
        self._mean_delay = delays.mean
        self._stale = delays.max > 0 or bool(self._buckets)
        return delays.count / self._blocks

    def _refresh(self) -> None:
        if self._updates.order.taken:
            kernels.unpack(self._dual)
        self.optimality.refresh()
        kernels.pack(self._dual)

    def set_rho(self, rho: float) -> None:
        super().set_rho(rho)
        self._executor.discard_reads()

    def report(self, residuals: Residuals, verdict: Status | None = None) -> Measurement:
        plain = super().report(residuals, verdict)
        return replace(plain, extras={**plain.extras, **self.tuning()})

    def tuning(self) -> dict[str, float]:
        return super().tuning() | {"caution": self._caution.value}

    def advice(self, status: Status) -> str:
        return f"PDMM has no stale reads. {super().advice(status)}" if status == "diverged" else ""

    def _set_steps(self) -> None:
        method = self._method
        blocks = self._blocks
        executor = self._executor
        bound = max(executor.nominal_delay, executor.delays.max)
        rule = step_factors(method.step_rule, blocks, bound, lambda d: 1 / (1 + 2 * d / blocks))
        delays = np.arange(max(rule.size, bound + TABULATED_DELAYS))
        factors = rule[np.minimum(delays, rule.size - 1)]
        typical = np.interp(self._mean_delay, delays, factors)
        self._dual.tau = typical / (2 * blocks - 1)
        extra = 2 * (self._caution.value - 1) * delays / blocks
        factors = factors / (1 + extra * factors)
        self._dual.by_delay = method.step * factors
        self._step_fraction = float(np.interp(self._mean_delay, delays, factors))


class _WatchedRun(_Run):
    """Keeps the best state, and returns to it with more caution when the residuals grow."""

    def __init__(self, method: AsyncPDMM, state: State, context: Context) -> None:
        super().__init__(method, state, context)
        self._best = self.optimality.measure()
        self._best_iterate = state.iterate.copy()
        self._before_rise = self._best, state.iterate.copy()
        self._last_change = 0  # the epoch of the last progress or back-off
        self._improved = True  # at the last check
        self._improvements = 0
        self._patience = _PATIENCE

    def inspect(self) -> Residuals:
        residuals = super().inspect()
        executor = self._executor
        before = self._caution.value
        improved, undo = self._review(residuals)
        self._caution.value = executor.decide("caution", float(self._caution.value), low=1)
        raised = self._method.adaptive and self.state.rho > self.optimality.natural_rho
        if raised and self._caution.value > before and executor.revision.undoes_rises:
            self._undo_rises()
            undo = True
        if self._buckets and self._caution.value > 1:
            # Shorter steps hardly tame a whole bucket, so single blocks are the better remedy.
            self._caution.value = 1.0
            self._arrange(None)
        if executor.decide("keep", improved):
            self._best = residuals
            self._best_iterate[:] = self.state.iterate
        if not executor.decide("undo", undo):
            return residuals
        self.state.iterate[:] = self._best_iterate
        executor.discard_reads()
        return self._best

    def _review(self, residuals: Residuals) -> tuple[bool, bool]:
        """Adapt the caution. Return whether this is the best state, and whether to go back."""
        caution = self._caution
        best = self._merit(self._best)  # at the current ρ
        safeguard = Safeguard(self._best, best, tolerance=_GROWTH - 1, keeps_best=True)
        grown = not safeguard.accepts(residuals, self._merit(residuals), may_increase=self._stale)
        improved = safeguard.kept is residuals
        # In a cycle a lucky check is sometimes the best so far, but seldom two in a row.
        confirmed = self._improved or not self._executor.revision.confirms_progress
        self._improved = improved
        if improved:
            if confirmed:
                self._last_change = self.epochs
            self._improvements += 1
            if self._improvements >= self._patience:
                caution.relax()
                self._improvements = 0
            return True, False
        # A prox can hold an instability to a cycle. Past this caution, that is not the cause.
        waited = self._step_fraction * (self.epochs - 2 * self._last_change)
        stuck = waited > _WAIT and caution.value < len(self.state.problem.blocks) / 2
        if not (grown or stuck) or caution.value > _MOST_CAUTION:
            return False, False
        caution.tighten()
        self._last_change = self.epochs
        self._improvements = 0
        self._patience *= 2
        return False, grown

    def _merit(self, residuals: Residuals) -> float:
        return math.hypot(residuals.violation, residuals.stationarity / self.state.rho)

    def _undo_rises(self) -> None:
        """Return to the natural ρ, and to the best state of before it was exceeded, if better.

        Delay makes Ax − b oscillate at any ρ. The adaptation answers that by raising ρ, which only
        inflates y and hides the oscillation from the safeguard.
        """
        self.set_rho(self.optimality.natural_rho)
        earlier, iterate = self._before_rise
        if self._executor.decide("earlier", not self._merit(self._best) < self._merit(earlier)):
            self._best = earlier
            self._best_iterate[:] = iterate

    def adapt(self, residuals: Residuals) -> None:
        if self._balance and self._executor.revision.undoes_rises:
            self._balance.may_rise = self._caution.value == 1
        super().adapt(residuals)

    def set_rho(self, rho: float) -> None:
        if self.state.rho <= self.optimality.natural_rho < rho:
            self._before_rise = self._best, self._best_iterate.copy()
        super().set_rho(rho)


def _only_proxes(state: State) -> bool:
    """Tell whether no block has a gradient, a system or a prox that works in space of its own."""
    terms, blocks = state.frame.terms, state.problem.blocks
    if terms.smooth.any() or terms.factored.any():
        return False
    sizes = np.diff(state.problem.stack.starts).tolist()
    return all(map(is_reentrant, (block.prox for block in blocks), sizes))


def _shared_dual(state: State, buckets: Bucketing | None, slots: int) -> kernels.SharedDual:
    stack = state.problem.stack
    band = _band(buckets or stack, stack.columns)
    edges = buckets.touched_at if buckets else stack.touched_at[stack.first_piece]
    return kernels.SharedDual(
        state=state.frame,
        pool=state.pool.state,
        # Aligned, so that no short row straddles two cache lines.
        rows=aligned_matrix(stack.rows, kernels.R + 2 * stack.columns),
        writes=np.zeros(2 * STRIDE, np.int64),
        locks=np.zeros(((stack.rows >> band) + 1) * STRIDE, np.int64),
        band=band,
        tau=0.0,
        by_delay=np.ones(1),
        slots=scratch(slots, np.diff(edges).max(), stack.columns),
        moves=scratch(slots, np.diff(stack.starts).max(), stack.columns),
        proposals=scratch(slots, np.diff((buckets or stack).starts).max(), stack.columns),
    )


def _band(parts: Stack | Bucketing, columns: int) -> int:
    """Return the log₂ of the fewest rows under one lock for which locking stays cheap."""
    touched = parts.touched[:TILE_ENTRIES]  # enough to be typical
    writes = np.searchsorted(parts.touched_at, touched.size)
    allowed = 2 * writes + touched.size * columns / _ROWS_PER_LOCK
    band = 0
    while np.count_nonzero(np.diff(touched >> band)) > allowed:
        band += 1
    return band
