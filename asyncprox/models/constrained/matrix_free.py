"""A constrained problem seen through products alone. x is all blocks' unknowns, as one matrix."""

import math

import numpy as np

from asyncprox.certificates.constrained.linear import LinearMap
from asyncprox.certificates.constrained.terms import Penalties, Penalty
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import ROOT_ROUNDING, TINY
from asyncprox.models.constrained.objective import StackedObjective
from asyncprox.models.constrained.optimality import Residuals
from asyncprox.problems.constrained import Constrained
from asyncprox.smooth import matrices

_NORM_SLACK = 0.02  # a step this much too short is cheaper than the products that would save it


class MatrixFree:
    """The terms and the linear map. Arrays with a value for each block repeat it down its rows."""

    def __init__(self, problem: Constrained) -> None:
        self.spans = problem.spans
        blocks = problem.blocks
        self.b = problem.b.astype(np.float64).reshape(len(problem.b), -1)
        self.shape = self.spans[-1].stop, self.b.shape[1]
        self._A = LinearMap.of(problem)
        self._penalties = Penalties(problem, Penalty)
        self.objective = StackedObjective(problem)
        self.squared_norms, self.lipschitz = np.zeros((2, self.shape[0], 1))
        for block, span in zip(blocks, self.spans, strict=True):
            self.squared_norms[span] = matrices.squared_norm(block.A, _NORM_SLACK) or 1.0
        for term, span, _ in self.objective.smooths:
            self.lipschitz[span] += term.lipschitz
        self._units = np.sqrt(self.squared_norms)
        self._first_gradient = self.objective.gradient(np.zeros(self.shape))
        #: The size of an x that the data suggest, and that of the gradients over it.
        self.largest_size, self.natural_rho = self._natural_sizes()

    def product(self, x: Array) -> Array:
        return self._A.product(x).reshape(self.b.shape)

    def adjoint(self, y: Array) -> Array:
        return self._A.adjoint(y).reshape(self.shape)

    def prox(self, x: Array, steps: Array) -> Array:
        result = np.array(x, order="C")
        for prox, span in zip(self.objective.proxes, self.spans, strict=True):
            prox(result[span], steps[span.start, 0], 0, 0)
        return result

    def _natural_sizes(self) -> tuple[float, float]:
        curvature = np.where(self.lipschitz > 0, self.lipschitz, np.inf)
        x = self.adjoint(self.b) / self.squared_norms - self._first_gradient / curvature
        size = np.linalg.norm(x * self._units)
        penalty = self._penalties.value(self.prox(x, np.zeros(curvature.shape)).ravel())
        rho = (np.linalg.norm(self._first_gradient / self._units) + penalty / size) / size
        return float(size), float(rho) if 0 < rho < math.inf else 1.0

    def check(self, x: Array, y: Array, subgradient: Array | None) -> Residuals:
        """Measure a point, given a subgradient of the proximal terms there if one is known."""
        objective = self.objective.value(x, {})
        forces = self.objective.gradient(x), self.adjoint(y)
        dual_residual = np.add(*forces) + (0.0 if subgradient is None else subgradient)
        size = np.linalg.norm(x * self._units) + np.linalg.norm(self.b) + TINY
        force = max(np.linalg.norm(each / self._units) for each in (*forces, self._first_gradient))
        violation = np.linalg.norm(self.product(x) - self.b)
        stationarity = np.linalg.norm(dual_residual / self._units)
        # Where all forces vanish at the optimum, the data give their scale.
        force = max(force, ROOT_ROUNDING * self.natural_rho * size)
        return Residuals(
            objective=objective,
            primal=float(violation / size),
            dual=1.0 if subgradient is None else float(stationarity / force),
            gap=0.0,
            imbalance=float(violation / size / (stationarity / force)),
            size=float(size),
            force=float(force),
            violation=float(violation),
            stationarity=float(stationarity),
        )
