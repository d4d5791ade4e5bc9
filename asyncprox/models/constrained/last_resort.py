"""What the runs of the default's last resorts share. They take few steps, and judge each."""

from abc import abstractmethod

import numpy as np

from asyncprox.certificates.constrained import Certificate
from asyncprox.certificates.status import Measurement, Status
from asyncprox.engine.protocol import Context, Run
from asyncprox.kernels.frames import Array
from asyncprox.problems.constrained import Constrained


class LastResortRun(Run):
    """A run whose epoch is one `_step`, and whose ``_state`` is always certified."""

    _state: Measurement

    def __init__(self, problem: Constrained, context: Context) -> None:
        self._problem = problem
        self._context = context
        self._certificate = Certificate(problem)

    @property
    @abstractmethod
    def exhausted(self) -> bool:
        """Whether further steps would be of no use."""

    @abstractmethod
    def _step(self) -> None: ...

    @abstractmethod
    def _stacked(self) -> tuple[Array, Array]:
        """Return the flat x and y."""

    def interval(self) -> int:
        return 1

    @np.errstate(all="ignore")
    def advance(self, epochs: int) -> float:
        for done in range(epochs):
            if self._state.residual < self._context.tol or self.exhausted:
                break
            if done and self._context.pool.overdue():
                return done
            self._step()
        return epochs

    def measure(self) -> Measurement:
        return self._state

    def certify(self) -> Measurement:
        return self._state

    def solution(self) -> tuple[list[Array], Array | None]:
        return self._problem.unstack(*self._stacked())

    def advice(self, status: Status) -> str:
        return self._certificate.advice(self._stacked()[0], self._context.tol)
