"""What every smooth term offers."""

from abc import ABC, abstractmethod
from typing import Any

from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.prox.base import Shape


class Smooth(ABC):
    """A term f(x) with a Lipschitz gradient. Instances are immutable and can be pickled."""

    @property
    @abstractmethod
    def shape(self) -> Shape | None:
        """The shape of x, or None if the term does not fix it."""

    @property
    @abstractmethod
    def lipschitz(self) -> float:
        """An upper bound on the Lipschitz constant of the gradient."""

    @property
    @abstractmethod
    def work(self) -> float:
        """Roughly how many floating-point operations a gradient takes."""

    @abstractmethod
    def bind(self, shape: Shape) -> Closure:
        """Return a `GRADIENT` closure, for one thread at a time, or raise if x cannot fit."""

    @abstractmethod
    def value(self, x: Any) -> float:
        """Return f(x)."""

    @abstractmethod
    def gradient(self, x: Any) -> Array:
        """Return the gradient of f at x."""
