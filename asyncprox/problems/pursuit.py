"""Principal component pursuit: the problem that robust PCA solves."""

from dataclasses import dataclass

from asyncprox import prox
from asyncprox.kernels.frames import Array
from asyncprox.problems.base import Problem
from asyncprox.problems.constrained import Block, Constrained


@dataclass(frozen=True, eq=False)
class ComponentPursuit(Problem):
    """Minimise ‖L‖* + α‖S‖₁ + ‖X − L − S‖²/(2·noise), with X = L + S if noise is 0.

    X is a checked C-contiguous float64 matrix. A solve needs it to be no wider than it is tall.
    """

    X: Array
    alpha: float
    noise: float

    @property
    def work(self) -> float:
        return self.X.size * (40.0 + 3.0 * min(self.X.shape[1], 50))

    def constrained(self) -> Constrained:
        """Return the same problem in blocks: L, S and, if there is noise, X − L − S."""
        terms = [prox.Nuclear(1.0), prox.L1(self.alpha)]
        dense = [prox.SquaredL2(1 / self.noise)] if self.noise else []
        return Constrained([Block(1.0, prox=term) for term in terms + dense], self.X)
