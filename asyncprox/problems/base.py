"""What all problems have in common."""

from abc import ABC, abstractmethod


class Problem(ABC):
    """Validated data that says what to minimise. Solving never changes it."""

    @property
    @abstractmethod
    def work(self) -> float:
        """Roughly how many floating-point operations an epoch takes."""
