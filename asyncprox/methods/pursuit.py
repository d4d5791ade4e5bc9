"""ADMM for principal component pursuit, with each epoch fused into one pass over the data."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from asyncprox import checks
from asyncprox.certificates.pursuit import OUTSIZED, DualityGap, Split
from asyncprox.certificates.status import PROMISE
from asyncprox.engine.protocol import Context, Measurement, Method, Run
from asyncprox.kernels.frames import Array
from asyncprox.kernels.methods import pursuit as kernels
from asyncprox.kernels.models.pursuit import COST, GAP, LOW_RANK, MULTIPLIER, VIOLATION
from asyncprox.kernels.rounding import ROOT_ROUNDING
from asyncprox.models.pursuit.lines import absorb_outlying_lines
from asyncprox.models.pursuit.passes import passes_for, tile_height
from asyncprox.models.pursuit.penalty import FASTEST, RELAXATION, PenaltyCycles, first_rho
from asyncprox.problems.pursuit import ComponentPursuit

_PLAIN_EPOCHS = 12  # over-relaxation overshoots while the rank is still being found
_LATE_RELAXATION = 1.85  # later cycles face slow errors alone, which fall in proportion to this
_GAP_PER_DUAL = 0.1  # a low guess of the gap over the dual residual, which is mostly 0.05 to 3
_CLOSING_EPOCHS = 60  # ρ has then grown 10¹⁰-fold, and rounding is all that is left


@dataclass(frozen=True, kw_only=True)
class PursuitADMM(Method):
    """ADMM for `ComponentPursuit`, in one pass over the data an epoch.

    With h the cost of R = X − L, and U the multiplier over ρ, an epoch is

        R ← prox_{h/ρ}(X − V),   U ← X − V − R,   L ← prox_{‖·‖*/ρ}(V + 2U),
        V ← V + relaxation·(L − V − U).

    Only the singular values above 1/ρ are computed, from those of the last epoch. The result has
    the same bits for any number of workers.

    A run has converged when its duality gap is below 100·tol of the objective, and ‖X − L − S‖
    below tol·‖L‖. Huge entries, columns and offsets are left out of both scales.

    Parameters
    ----------
    rho
        The first penalty. By default it follows from the size of a typical entry.
    adaptive
        Cycle ρ through the scales of the data until the gap is small. Then keep the multipliers
        that show it, and raise ρ until the constraint holds. Before each cycle, move into L what
        the entries of a column have in common if they are all outliers.
    relaxation
        Between 0 and 2. The plain iteration has 1. By default it rises from 1 as the run goes on.

    References
    ----------
    Lin, Chen and Ma, "The augmented Lagrange multiplier method for exact recovery of corrupted
    low-rank matrices", 2010.
    """

    rho: float | None = None
    adaptive: bool = True
    relaxation: float | None = None

    default_epochs: ClassVar[int] = 20_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rho is not None:
            checks.number("rho", self.rho, strict=True)
        if self.relaxation is not None:
            checks.number("relaxation", self.relaxation, maximum=2.0, strict=True)

    def start(self, problem: Any, context: Context) -> Run:
        if not isinstance(problem, ComponentPursuit):
            raise TypeError(
                f"PursuitADMM needs a ComponentPursuit, not a {type(problem).__name__}; "
                "leave out the method to get one that suits"
            )
        return _Run(self, problem, context)


class _Run(Run):
    def __init__(self, method: PursuitADMM, problem: ComponentPursuit, context: Context) -> None:
        self._method = method
        self._tol = context.tol
        self._pool = context.pool
        self._duality = duality = DualityGap(problem, context.pool)
        X = duality.X
        tuning = context.tuning if method.adaptive else {}
        rho = tuning.get("rho") or method.rho or first_rho(problem.alpha, duality.entry)
        self._state = kernels.Pursuit(
            data=X,
            iterate=np.zeros(X.shape),
            alpha=problem.alpha,
            noise=problem.noise,
            outsized=OUTSIZED * duality.spread,
            rho=rho,
            next_rho=rho,
            relaxation=1.0,
            height=min(tile_height(X.shape[1]), len(X)),
            first=np.empty((0, 0)),
            second=np.empty((0, 0)),
        )
        self._passes = passes_for(self._state, context.pool)
        self._cycles = PenaltyCycles(int(tuning.get("sweep", 0)), follows_dual=problem.noise == 0)
        self._epochs = self._checked = 0
        self._growth = 1.0  # of ρ
        self._norm = duality.entry * math.sqrt(X.size)  # of L
        self._latest = Measurement(math.nan, math.nan)
        self._split: Split | None = None  # of the present iterate, once asked for
        self._proof: tuple[Array, float | None] | None = None  # a y with a small gap, and its norm
        if context.x0 is not None:
            self._begin_at(context.x0, context.y0)
        elif method.adaptive:
            self._absorb_lines()
        self._passes.refit(self._accuracy())
        if self._proof:
            self._check_gap()

    def interval(self) -> int:
        return min(self._cycles.stride, self._passes.longest_stride)

    def advance(self, epochs: int) -> float:
        end = self._epochs + epochs
        while stride := min(self.interval(), end - self._epochs):
            self._split = None
            self._state.relaxation = self._method.relaxation or self._relaxation()
            sums = self._passes.advance(stride, self._growth, self._accuracy())
            self._epochs += stride
            self._assess(sums, stride)
            if self._pool.overdue():
                break
        return epochs - (end - self._epochs)

    def measure(self) -> Measurement:
        return self._latest

    def certify(self) -> Measurement:
        return self._judged().measurement()

    def solution(self) -> tuple[list[Array], Array]:
        split = self._judged()
        self._split = None  # handed over, to spare a copy
        return self._duality.solution(split)

    def tuning(self) -> dict[str, float]:
        # Saved results know the number of the cycle by this name.
        return {"rho": self._state.rho, "sweep": self._cycles.number}

    def _begin_at(self, x0: Any, y0: Array | None) -> None:
        state = self._state
        turned = self._duality.turned
        shape = turned(state.data).shape
        if not (isinstance(x0, list | tuple) and x0):
            raise TypeError("x0 must be a Result, or a list that starts with L")
        low = checks.dense("x0[0]", x0[0], 2)
        y = np.zeros(shape) if y0 is None else checks.dense("x0.y", y0, 2)
        if not low.shape == y.shape == shape:
            raise ValueError(f"x0[0] must have shape {shape}, not {low.shape}")
        y = np.clip(np.array(turned(y), np.float64, order="C"), -state.alpha, state.alpha)
        y[np.isnan(state.data)] = 0
        state.iterate[:] = turned(low) + y / state.rho
        self._proof = y, None

    def _relaxation(self) -> float:
        if self._cycles.number and not self._proof:
            return _LATE_RELAXATION
        return RELAXATION if self._epochs >= _PLAIN_EPOCHS else 1.0

    def _accuracy(self) -> float:
        """Let rounding take a twentieth of the violation allowed, and likewise of the gap."""
        size = self._duality.size(self._norm)
        allowed = size if self._proof else min(size, PROMISE / self._state.next_rho)
        return self._tol / 20 * allowed / max(self._norm, size)

    def _assess(self, sums: list[float], epochs: int) -> None:
        """Estimate the residual from the sums of a pass, check the gap if due, and choose ρ."""
        duality = self._duality
        tol = self._tol
        rho = self._state.rho
        cycle = self._cycles.number
        self._norm = math.sqrt(sums[LOW_RANK])
        violation = math.sqrt(sums[VIOLATION])
        size = duality.size(self._norm)
        y_norm = math.sqrt(sums[MULTIPLIER]) or rho * size
        primal = violation / size
        dual = rho * violation / y_norm
        gap = duality.relative(sums[GAP], sums[COST]) + _GAP_PER_DUAL * dual
        is_due = self._epochs >= self._checked + 2  # a check costs two epochs
        if self._proof:
            self._review_proof(closed=primal < tol)
        elif gap < PROMISE * tol and is_due and (primal < tol or self._method.adaptive):
            gap = self._check_gap()
        rank = len(self._passes.directions)
        extras = {"primal": primal, "dual": dual, "rho": rho, "rank": rank}
        residual = primal if self._proof else max(primal, gap / PROMISE, tol)
        self._latest = Measurement(sums[COST], residual, None, extras)
        if self._method.adaptive:
            if not self._proof:
                self._cycles.count(epochs, dual)
            self._steer(y_norm, size)
            if self._cycles.number > cycle and self._absorb_lines():
                self._split = None
                self._passes.refit(self._accuracy())

    def _steer(self, y_norm: float, size: float) -> None:
        """Set the next ρ, and its growth an epoch."""
        state = self._state
        aim = math.inf
        growth = FASTEST
        if not self._proof:
            sizes = max(self._norm, size), size, self._duality.spread_norm
            aim, growth = self._cycles.steer(*(y_norm / size for size in sizes))
        state.next_rho = min(aim, FASTEST * state.rho)
        self._growth = min(growth, FASTEST)

    def _absorb_lines(self) -> bool:
        state = self._state
        knee = state.alpha * (1 / state.rho + state.noise)
        # The gap left is about the spread over the line's size. More would only cost digits.
        most = self._duality.spread / max(10 * self._tol, ROOT_ROUNDING)
        return absorb_outlying_lines(state.data, state.iterate, state.alpha, knee, most)

    def _check_gap(self) -> float:
        """Measure the gap, and keep the multipliers if it is small enough."""
        split = self._judged()
        self._proof = (split.y, split.y_norm) if split.gap < PROMISE * self._tol else None
        self._checked = self._epochs
        return split.gap

    def _review_proof(self, *, closed: bool) -> None:
        """Go back to cycling if the multipliers kept have ceased to prove anything."""
        overdue = self._epochs > self._checked + _CLOSING_EPOCHS
        if overdue or (closed and not self._judged().gap < PROMISE * self._tol):
            self._proof = self._split = None
            self._cycles.restart()

    def _judged(self) -> Split:
        if self._split is None:
            y, y_norm = self._proof or (np.empty(self._state.data.shape), None)
            low, marks = self._passes.split(y[:0] if self._proof else y)
            self._split = self._duality.judge(low, marks, y, self._passes.directions, y_norm)
        return self._split
