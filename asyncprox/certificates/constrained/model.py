"""A constrained problem as the certificates read it, and a point of it with its natural sizes."""

import functools
import math
from typing import Any

import numpy as np

from asyncprox.certificates.constrained.analysis_form import AnalysisForm, analysis_form
from asyncprox.certificates.constrained.linear import LinearMap
from asyncprox.certificates.constrained.terms import Domain, Penalties, Penalty, smooth_terms
from asyncprox.certificates.newton import positive
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import FORMULA_ROUNDING, RANK_ROUNDING, ROOT_ROUNDING, SUM_ROUNDING
from asyncprox.problems.constrained import Constrained


class Model:
    """min f(x) + r(x) subject to Ax = b, on flat vectors.

    Without ``costs``, f is 0 and r is the set on which it was finite.

    Attributes
    ----------
    columns, rows
        Units: x·columns, (Ax)/rows, y·rows and a gradient over columns are each of one kind.
        They steer Newton's steps, and tell computed zeros.
    is_linked
        Which entries of x are in a row or have a curvature. No rounding spills into the others.
    roots
        About the root of the diagonal of f's Hessian.
    curvature
        That part of the Hessian which is known to be constant and diagonal.
    stated
        |b|, or infinity where b is zero but for rounding. No larger row may hide such a datum.
    """

    def __init__(self, problem: Constrained, *, costs: bool = True) -> None:
        self._problem = problem
        self.A = LinearMap.of(problem)
        self.b = problem.b.astype(np.float64).ravel()
        self.penalties = Penalties(problem, Penalty if costs else Domain)
        self.fits = smooth_terms(problem) if costs else []
        curvature = np.zeros(problem.stacked_shape)
        for fit in self.fits:
            if fit.diagonal is not None:
                curvature[fit.rows] += np.reshape(fit.diagonal, (-1, 1))
        self.curvature = curvature.ravel()
        self.roots = sum((fit.roots() for fit in self.fits), np.zeros(curvature.size))
        self.singletons = self.A.singletons()
        self.rows, columns = self._units()
        self.columns = positive(columns)
        self.is_linked = columns > 0
        sizes = np.abs(self.b)
        self.stated = np.where(sizes > RANK_ROUNDING * self.rows, sizes, math.inf)

    def value(self, x: Array) -> float:
        """Return the objective, without the terms that are sets."""
        smooth = sum(fit.value(fit.map.product(x)) for fit in self.fits)
        return smooth + self.penalties.value(x)

    @functools.cached_property
    def value_near_zero(self) -> float:
        """The objective at the point of the terms' sets that is nearest to zero."""
        return self.value(self.projected(np.zeros(self.columns.size)))

    def projected(self, x: Array) -> Array:
        """Return the nearest point in the terms that are sets."""
        nearest = x.copy()
        for penalty in self.penalties.each:
            if penalty.is_set:
                penalty.prox(nearest, np.zeros(x.size))
                part = x[penalty.at]
                moved = np.abs(nearest[penalty.at] - part).max()
                # The rounding of a projection would spoil the small entries of a point in the set.
                if (
                    penalty.term.separable != "entries"
                    and moved < FORMULA_ROUNDING * abs(part).sum()
                ):
                    nearest[penalty.at] = part
        return nearest

    @functools.cached_property
    def analysis_form(self) -> AnalysisForm | None:
        """The problem as total variation or its like, which knows a box that holds a solution."""
        form = self._problem.derived(analysis_form)
        return form if isinstance(form, AnalysisForm) and form.on_a_graph else None

    def _units(self) -> tuple[Array, Array]:
        """Take units from the curvature, or else from the columns that are not slack."""
        A = self.A
        known = self.roots
        if not known.any():
            known = 1.0 if A.matrix_free else A.column_terms(np.ones(self.b.size))
            known = known * ~self.singletons
        rows = A.row_terms(ratio(1.0, known))
        if not rows.all():
            unit = known.max() or 1.0
            rows = np.where(rows > 0, rows, A.row_terms(np.full(known.size, 1 / unit)))
        rows = np.where(rows > 0, rows, rows.max() or 1.0)
        columns = A.column_terms(1 / rows)
        return rows, np.maximum(columns, self.roots)


def ratio(top: Any, bottom: Array) -> Array:
    """Return the quotient where the divisor is positive, and zero elsewhere."""
    return np.divide(top, bottom, out=np.zeros(bottom.size), where=bottom > 0)


class Point:
    """An x in the terms' sets and multipliers y, with what both bounds need to know of them.

    Attributes
    ----------
    violation, row_terms
        Ax − b, and the size of its terms.
    size
        The largest entry of x, in the model's units.
    row_noise
        The violation that rounding explains: that of the row's terms, and of the largest row's.
    """

    def __init__(self, model: Model, x: Array, y: Array) -> None:
        self.model = model
        self.x = x
        self.y = y
        self.predictions = [fit.map.product(x) for fit in model.fits]
        self.values = [fit.value(z) for fit, z in zip(model.fits, self.predictions, strict=True)]
        self.penalty = model.penalties.value(x)
        self.objective = float(sum(self.values) + self.penalty)
        self.violation = model.A.product(x) - model.b
        self.row_terms = model.A.row_terms(x) + np.abs(model.b)
        self.size = float(np.max(np.abs(x) * model.columns) or np.max(self.row_terms / model.rows))
        spill = np.minimum(FORMULA_ROUNDING * self.size * model.rows, ROOT_ROUNDING * model.stated)
        self.row_noise = SUM_ROUNDING * self.row_terms + spill
        self.size = self.size or 1.0

    @functools.cached_property
    def derivatives(self) -> list[Array]:
        return [fit.derivative(z) for fit, z in zip(self.model.fits, self.predictions, strict=True)]

    @functools.cached_property
    def descent(self) -> Array:
        """−∇f(x) − Aᵀy, which at a solution is a subgradient of r."""
        total = -self.model.A.adjoint(self.y)
        for fit, derivative in zip(self.model.fits, self.derivatives, strict=True):
            total -= fit.map.adjoint(derivative)
        return total

    @functools.cached_property
    def gradient_noise(self) -> Array:
        """The rounding error of ∇f(x)."""
        parts = zip(self.model.fits, self.predictions, self.derivatives, strict=True)
        noises = (fit.map.column_terms(fit.noise(z, derivative)) for fit, z, derivative in parts)
        return sum(noises, np.zeros(self.x.size))

    @functools.cached_property
    def _largest_term(self) -> float:
        """The largest multiplier in the model's units, or a typical slope if that is larger."""
        gradients = self.gradient_noise / SUM_ROUNDING / self.model.columns
        gradients = gradients[gradients > 0]
        typical = np.exp(np.log(gradients).mean()) if gradients.size else 0.0
        return float(max(np.max(np.abs(self.y) * self.model.rows), typical))

    @functools.cached_property
    def force(self) -> float:
        """The size of a gradient: that of its terms, or the objective's mean slope if larger."""
        extent = self.size * self.x.size
        slope = abs(self.objective) / extent
        if slope > self._largest_term:  # a constant, as in a logistic loss, is no slope near x = 0
            slope = np.fmin(slope, abs(self.objective - self.model.value_near_zero) / extent)
        return float(max(self._largest_term, slope if slope < math.inf else 0.0) or 1.0)

    def column_noise(self, y: Array) -> Array:
        """Return the error in each entry of `descent` that rounding explains, at this y."""
        spill = FORMULA_ROUNDING * self.force * self.model.columns * self.model.is_linked
        return self.model.A.column_terms(SUM_ROUNDING * y) + self.gradient_noise + spill

    @property
    def steps(self) -> Array:
        """For each entry, the step at which a gradient as large as `force` moves x by its size."""
        return self.size / self.force / self.model.columns**2

    def objective_noise(self, *, spills: bool = True) -> float:
        """Return how far the objective may move as x does by its rounding error.

        That of the largest entry ``spills`` into the others, if a method computed them together.
        """
        model = self.model
        error = (
            SUM_ROUNDING * np.abs(self.x) + spills * FORMULA_ROUNDING * self.size / model.columns
        )
        moved = self.x + error * np.random.default_rng(0).choice([-1.0, 1.0], error.size)
        if spills:
            moved = model.penalties.prox(moved, np.zeros(error.size))
        total = abs(model.value(moved) - self.objective)
        for fit, z, derivative in zip(model.fits, self.predictions, self.derivatives, strict=True):
            if not fit.is_loss:  # its terms may cancel
                total += fit.noise(z, derivative) @ np.abs(z)
        return float(total) if math.isfinite(total) else 0.0
