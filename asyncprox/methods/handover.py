"""A run on a `Constrained` problem that goes on with other methods when its own is slow or fails.

There are two kinds of method. `InteriorPoint`, `Elimination` and `NewtonALM` take few, costly
steps, and either succeed or are exhausted. Each starts once the epochs have cost as much as it
would, so the whole takes about twice as long as the better method alone. First-order methods never
finish trying. When one stalls or diverges, the next goes on from the best point with a fresh ρ.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from asyncprox.certificates.status import Measurement, Status
from asyncprox.engine.protocol import Context, Method, Run
from asyncprox.kernels.frames import Array
from asyncprox.methods.elimination import Elimination, elimination_is_affordable
from asyncprox.methods.interior_point import InteriorPoint
from asyncprox.methods.newton_alm import NewtonALM, newton_is_affordable
from asyncprox.models.quadratic.system import OVERHEAD, is_affordable
from asyncprox.problems.constrained import Constrained

_THROUGH_PYTHON = 10  # compiled epochs that cost as much as one with an operator's products


class _Kept(NamedTuple):
    """The certified point at which a run was left."""

    state: Measurement
    solution: tuple[list[Array], Array | None]
    advice: str


class Handover(Run):
    """A run of several methods in turn, which reports the best point of any.

    Parameters
    ----------
    first
        The method to begin with.
    others
        First-order methods, which take turns after it.
    """

    def __init__(
        self, problem: Constrained, context: Context, first: Method, others: Sequence[Method] = ()
    ) -> None:
        self._problem = problem
        self._context = context
        self._method = first
        self._run = first.start(problem, context)
        in_time = functools.partial(is_affordable, deadline=context.pool.deadline)
        self._resorts: dict[Method, Callable[..., bool]]
        self._resorts = {
            InteriorPoint(): in_time,
            Elimination(): elimination_is_affordable,
            NewtonALM(): newton_is_affordable,
        }
        self._resorts.pop(first, None)
        self._others = list(others)
        self._epochs = 0.0
        self._state = Measurement(math.inf, math.inf)  # of the run, at the last check
        self._reviewed = 0.0, math.inf  # an epoch, and the least residual up to it
        self._least = math.inf
        self._kept: _Kept | None = None
        self._reported: _Kept | None = None  # the kept point, while it is better than the run's

    def interval(self) -> int:
        return self._run.interval()

    def advance(self, epochs: int) -> float:
        self._review()
        done = self._run.advance(epochs)
        self._epochs += done * (_THROUGH_PYTHON if self._problem.matrix_free else 1)
        return done

    def measure(self) -> Measurement:
        state = self._run.measure()
        if state.status(self._context.tol) == "diverged":
            self._others = [method for method in self._others if method != self._method]
            if self._hand_over(failed=True):
                state = self._run.certify()
        return self._better(state)

    def certify(self) -> Measurement:
        return self._better(self._run.certify())

    def solution(self) -> tuple[list[Array], Array | None]:
        if self._reported is None:
            return self._run.solution()
        x, y = self._reported.solution
        return [block.copy() for block in x], None if y is None else y.copy()

    def tuning(self) -> dict[str, float]:
        return self._run.tuning()

    def advice(self, status: Status) -> str:
        return self._reported.advice if self._reported else self._run.advice(status)

    def _better(self, state: Measurement) -> Measurement:
        self._state = state
        kept = self._kept
        proved = state.verdict in ("infeasible", "unbounded")
        if kept is None or proved or self._is_better(state, kept.state):
            self._reported = None
            return state
        self._reported = kept
        failed = state.status(self._context.tol) == "diverged"
        return dataclasses.replace(kept.state, verdict="diverged" if failed else None)

    def _review(self) -> None:
        """Hand over from an exhausted run, or consider it each time that the epochs double."""
        if hasattr(self._run, "exhausted"):
            if self._run.exhausted:
                self._hand_over(failed=True)
            return
        self._least = min(self._least, self._state.residual)
        epoch, residual = self._reviewed
        if self._epochs >= max(2 * epoch, OVERHEAD / 2):
            self._reviewed = self._epochs, self._least
            stalled = self._least > residual / 2
            self._hand_over(failed=stalled, takes_turns=self._others != [self._method])

    def _hand_over(self, *, failed: bool, takes_turns: bool = True) -> bool:
        """Start the next method that is due, and return whether there was one."""
        for method, is_due in self._resorts.items():
            if is_due(self._problem, self._epochs, at_once=failed):
                del self._resorts[method]
                self._start(method, warm=not isinstance(method, InteriorPoint))
                return True
        if failed and takes_turns and self._others:
            self._others.append(self._others.pop(0))
            self._start(self._others[-1], warm=True)
            return True
        return False

    def _start(self, method: Method, *, warm: bool) -> None:
        state = self._run.certify()
        if not state.is_broken and (self._kept is None or self._is_better(state, self._kept.state)):
            self._kept = _Kept(state, self._run.solution(), self._run.advice("max_epochs"))
        is_near = warm and self._kept and self._kept.state.residual < 1
        x, y = self._kept.solution if self._kept and is_near else (self._context.x0, None)
        context = dataclasses.replace(self._context, x0=x, y0=y, tuning={})
        self._method = method
        self._run = method.start(self._problem, context)
        self._least = math.inf
        self._reviewed = self._epochs, math.inf

    def _is_better(self, state: Measurement, other: Measurement) -> bool:
        return self._rank(state) < self._rank(other)

    def _rank(self, state: Measurement) -> tuple[float, float]:
        """A point without a bound may yet be good, so its own errors count if they are less."""
        errors = (state.extras.get(name, math.inf) for name in ("primal", "dual"))
        return min(state.residual, max(*errors, self._context.tol)), state.objective
