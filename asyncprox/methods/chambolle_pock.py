"""The primal-dual method of Chambolle and Pock, for total variation and its like."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from asyncprox import checks
from asyncprox.certificates.constrained import Certificate
from asyncprox.certificates.constrained.analysis_form import AnalysisForm, analysis_form
from asyncprox.certificates.status import GAP_PER_TOL, Measurement, gap_residual
from asyncprox.engine.protocol import Context, Method, Run
from asyncprox.kernels.frames import Array
from asyncprox.kernels.linalg.linear import SparseLines
from asyncprox.kernels.methods.chambolle_pock import Saddle, ascend_tile, descend_tile, shift_steps
from asyncprox.kernels.rounding import FORMULA_ROUNDING, RANK_ROUNDING, TINY
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.models.constrained.plan import Plan
from asyncprox.models.constrained.start import given_start
from asyncprox.models.intervals import EPOCHS_PER_CHECK
from asyncprox.problems.constrained import require_constrained

_TILE = 1 << 12  # entries: some ten microseconds of work, within a core's own cache
_FIRST_STEP = 0.1  # as a share of the range of x, for a y of its greatest size
# A check costs several epochs, so the next is placed where the gap should meet the tolerance, if
# it falls as this power of the epochs; but no further ahead than this share of them.
_RATE, _LONGEST = 3.0, 0.5


@dataclass(frozen=True, kw_only=True)
class ChambollePock(Method):
    """Primal-dual steps for a `Constrained` fit under a norm of Kx, such as total variation.

    One block is a slack z = Kx − b under `L1` or `GroupL2`, which is h. The other has the cost g:
    a `Box`, and a `LeastSquares` or `Quadratic` with a diagonal Hessian. Further rows may each
    fix one unknown. An epoch is::

        x⁺ = prox_{τg}(x − τKᵀy),   y⁺ = prox_{σh*}(y + σ(K(x⁺ + θ(x⁺ − x)) − b)).

    Nothing is factorised. Every iterate meets the constraint, and the residual is a duality gap.

    Parameters
    ----------
    accelerate
        If g is strongly convex, shrink τ and grow σ by θ < 1 each epoch, so that the error falls
        as 1/k². Otherwise θ is 1.
    relaxation
        When θ is 1, move this many times as far as the step: a number between 0 and 2.
    adaptive
        When θ is 1, bring τ/σ toward the squared ratio of the recent moves of x and y.

    References
    ----------
    Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications
    to imaging", 2011.
    """

    accelerate: bool = True
    relaxation: float = 1.9
    adaptive: bool = True

    default_epochs: ClassVar[int] = 200_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.number("relaxation", self.relaxation, strict=True) >= 2:
            raise ValueError(f"relaxation must be below 2, not {self.relaxation}")

    def start(self, problem: Any, context: Context) -> Run:
        require_constrained(problem, "ChambollePock")
        form = problem.derived(analysis_form)
        if isinstance(form, str):
            raise ValueError(f"ChambollePock needs {form}; use BalancedALM or ADMM")
        return _Run(self, problem, form, context)


class _Run(Run):
    def __init__(
        self, method: ChambollePock, problem: Any, form: AnalysisForm, context: Context
    ) -> None:
        self._problem = problem
        self._form = form
        self._context = context
        x, y = self._start()
        # Pock and Chambolle's diagonal steps: these sums bound the norm of K.
        sums = np.maximum(abs(form.transposed) @ np.ones(y.size), TINY)
        self._norm = float((abs(form.matrix) @ np.ones(x.size)).max()) or 1.0
        self._sums = sums
        self._certificate = Certificate(problem)
        movable = form.lower < form.upper
        modulus = np.min(form.curvature / sums, where=movable, initial=1e300) * method.accelerate
        spread = np.ptp(x) or np.abs(form.offset).max() / self._norm or 1.0
        tau = _FIRST_STEP * spread / (form.radii.max() or 1.0)
        tau = context.tuning.get("tau", max(tau, 1.0 / modulus) if modulus else tau)
        y_cuts = np.unique(form.starts.searchsorted(np.append(np.arange(0, y.size, _TILE), y.size)))
        widths = np.diff(form.starts)
        self._state = state = Saddle(
            rows=_lines(form.matrix),
            columns=_lines(form.transposed),
            **{name: getattr(form, name) for name in ("offset", "curvature", "linear")},
            lower=form.lower,
            upper=form.upper,
            starts=form.starts,
            radii=form.radii,
            pairs=bool(np.all(widths == 2)),
            x_cuts=np.append(np.arange(0, x.size, _TILE), x.size),
            y_cuts=y_cuts,
            x=x.copy(),
            y=y.copy(),
            new_x=x,
            new_y=y,
            ahead=np.empty(x.size),
            steps=1.0 / np.maximum(sums, RANK_ROUNDING * sums.max()),
            tau=tau,
            sigma=1.0 / (tau * self._norm),
            modulus=modulus,
            relaxation=1.0 if modulus else method.relaxation,
        )
        self._plan = Plan(
            (TASK.bind(descend_tile, state), state.x_cuts.size - 1),
            (TASK.bind(ascend_tile, state), y_cuts.size - 1),
            (TASK.bind(shift_steps, state), 1),
        )
        self._anchor = (x.copy(), y.copy()) if method.adaptive and not modulus else None
        self._epochs = 0
        self._last = Measurement(math.inf, math.inf)
        self._measured = -1

    def interval(self) -> int:
        excess = self._last.residual / max(self._context.tol, TINY)
        share = min(max(excess, 1.0) ** (1 / _RATE) - 1, _LONGEST)
        return EPOCHS_PER_CHECK + int(share * (self._epochs + 2 * EPOCHS_PER_CHECK))

    def advance(self, epochs: int) -> float:
        done = self._plan.run(self._context.pool, epochs)
        self._epochs += math.ceil(done)
        return done

    def measure(self) -> Measurement:
        """Return the duality gap, which `AnalysisForm` finds from x, y and the data alone."""
        if self._anchor is not None:
            self._balance(*self._anchor)
        return self._gap()

    def certify(self) -> Measurement:
        state = self._gap()
        if self._problem.dtype == np.float64:
            return state
        stacked = self._form.restore(self._state.new_x, self._state.new_y)[0]
        cost = self._certificate.cost_of_rounding(stacked, state.objective)
        return Measurement(state.objective, state.residual + gap_residual(cost, state.objective))

    def _gap(self) -> Measurement:
        if self._measured != self._epochs:
            x = self._state.new_x
            objective, gap, flat_gap = self._form.measure(x, self._state.new_y)
            rounding = FORMULA_ROUNDING * self._form.radii.max() * (self._sums @ np.abs(x))
            # The first part is nearly exact, so it is held to tol itself, as peers hold theirs.
            residual = gap_residual(GAP_PER_TOL * gap + flat_gap, objective, GAP_PER_TOL * rounding)
            self._measured = self._epochs
            self._last = Measurement(objective, residual if math.isfinite(objective) else math.nan)
        return self._last

    def solution(self) -> tuple[list[Array], Array | None]:
        return self._problem.unstack(*self._form.restore(self._state.new_x, self._state.new_y))

    def tuning(self) -> dict[str, float]:
        return {"tau": self._state.tau}

    def _balance(self, x: Array, y: Array) -> None:
        """Move τ half the way, in its logarithm, to where x and y have come equally far."""
        state = self._state
        moves = np.sum((state.new_x - x) ** 2 / state.steps), np.sum((state.new_y - y) ** 2)
        if min(moves) > 0:
            state.tau = math.sqrt(state.tau * math.sqrt(moves[0] / moves[1] / self._norm))
            state.sigma = 1.0 / (state.tau * self._norm)
        x[:], y[:] = state.new_x, state.new_y

    def _start(self) -> tuple[Array, Array]:
        if self._context.x0 is None:
            return self._form.start(), np.zeros(self._form.offset.size)
        x, y = given_start(self._problem, self._context)
        return self._form.lift(x.ravel(), y.ravel())


def _lines(matrix: Any) -> SparseLines:
    """Return a CSR array with unsigned indices, which spare each use a test of its sign."""
    indices, indptr = matrix.indices.astype(np.uint32), matrix.indptr.astype(np.uint64)
    return SparseLines(data=matrix.data, indices=indices, indptr=indptr, by_rows=True)
