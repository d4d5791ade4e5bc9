"""The test that a solution of a `Constrained` problem has to pass."""

import dataclasses
import functools
import math
from collections.abc import Iterable

import numpy as np

from asyncprox.certificates.constrained.bounds import duality_gaps, feasible_points
from asyncprox.certificates.constrained.model import Model, Point
from asyncprox.certificates.constrained.rays import (
    falls_without_limit,
    has_feasible_point,
    separates,
)
from asyncprox.certificates.constrained.steps import SHORT
from asyncprox.certificates.newton import FLAT
from asyncprox.certificates.status import GAP_PER_TOL, Measurement, allowed_gap, gap_residual
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import EPS, EPS32, RANK_ROUNDING, ROOT_ROUNDING, SUM_ROUNDING
from asyncprox.problems.constrained import Constrained

# Steps of conjugate gradients that a bound may always take: some tenths of a second at most sizes.
_ITERATIONS = 1000


class Certificate:
    """Judges points of one problem, from its data alone.

    If zero is feasible and costs nothing, the data may have no size. Zero is then what rounding
    leaves of the stacked ``start``.
    """

    def __init__(self, problem: Constrained, start: Array | None = None) -> None:
        self.problem = problem
        self._start = start.flatten() if start is not None and start.any() else None
        self._refused = Measurement(math.nan, math.inf)
        self._retry = math.inf, 0  # at this estimate, or after so many epochs
        self.refusals = 0

    @functools.cached_property
    def model(self) -> Model:
        return Model(self.problem)

    @functools.cached_property
    def _domain(self) -> Model:
        return Model(self.problem, costs=False)

    def confirm(
        self, estimate: Measurement, x: Array, y: Array, tol: float, epochs: int
    ) -> Measurement:
        """Return a method's own estimate, with the residual of `measure` if it claims success.

        A refusal stands until the estimate has fallen fourfold or the epochs have doubled.
        """
        if not estimate.residual < tol:
            return estimate
        found = self._refused
        if estimate.residual < self._retry[0] or epochs >= self._retry[1]:
            found = self.measure(x, y, tol, epochs=epochs, estimated=True)
            if not found.residual < tol:
                self._refused = found
                self._retry = estimate.residual / 4, 2 * epochs
                self.refusals += 1
        return dataclasses.replace(estimate, residual=max(found.residual, estimate.residual))

    @np.errstate(all="ignore")
    def is_infeasible(self, x: Array, drift: Array, epochs: int) -> bool:
        """Tell whether a drift of the multipliers proves that no point is feasible."""
        return separates(self._domain, x.ravel(), drift.ravel(), _ITERATIONS + epochs)

    @np.errstate(all="ignore")
    def is_unbounded(self, x: Array, drift: Array, growth: float, epochs: int) -> bool:
        """Tell whether a drift of x, which is ``growth`` times the data, proves unboundedness."""
        rays = x.ravel(), drift.ravel(), np.max(np.abs(x.ravel()) * self.model.columns) / growth
        return falls_without_limit(self.model, self._domain, *rays, _ITERATIONS + epochs)

    @np.errstate(all="ignore")
    def measure(
        self, x: Array, y: Array, tol: float, *, epochs: int = 0, estimated: bool = False
    ) -> Measurement:
        """Return a residual that is under ``tol`` only if the stacked x keeps the promise.

        The ``epochs`` that the point has cost are the work that a bound may take in turn. If the
        solution is zero, no row has a size of its own: a method must have ``estimated`` them met.
        """
        model = self.model
        x = x.ravel()
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            return Measurement(math.nan, math.nan)
        point = Point(model, model.projected(x), y.ravel())
        objective = point.objective if np.array_equal(x, point.x) else model.value(x)
        residual = self._row_error(point) / GAP_PER_TOL
        if estimated and residual >= tol and self._is_all_error(point, tol):
            residual = 0.0
        if residual < tol and all(penalty.term.convex for penalty in model.penalties.each):
            error = abs(objective - point.objective) + self.cost_of_rounding(x, objective)
            residual = max(residual, self._gap_residual(point, error, tol, _ITERATIONS + epochs))
        return Measurement(objective, residual)

    @np.errstate(all="ignore")
    def cost_of_rounding(self, x: Array, objective: float) -> float:
        """Return how much the objective rises as x is rounded to the result's type."""
        if self.problem.dtype == np.float64:
            return 0.0
        value = self.model.value
        rise = value(x.astype(self.problem.dtype).astype(np.float64)) - objective
        is_zero = abs(objective) < abs(value(x * (1 + 2 * EPS32)) - objective)
        return rise if rise > 2 * EPS32 * abs(objective) and not is_zero else 0.0

    def advice(self, x: Array, tol: float) -> str:
        """Say so if rounding alone keeps x from converging."""
        if self.problem.dtype != np.float64:
            objective = self.model.value(x.ravel())
            if self.cost_of_rounding(x.ravel(), objective) > allowed_gap(objective, tol):
                return "Rounding the result to float32 spoils the objective: use float64."
        return ""

    def _gap_residual(self, point: Point, error: float, tol: float, iterations: int) -> float:
        """Bound |F(x) − min F|, to which the ``error`` of the result's own objective adds."""
        model = self.model
        objective = point.objective
        # A looser tol allows a larger change of the data, at the same condition number.
        leeway = max(1.0, math.sqrt(FLAT) * tol / SUM_ROUNDING)
        if self._swamps_the_data(point) and not has_feasible_point(self._domain, iterations):
            return 1.0
        if not model.fits and all(penalty.is_set for penalty in model.penalties.each):
            # Every feasible point is optimal, but rows may hold ever better as x runs off.
            return float(next(feasible_points(point, iterations, leeway), None) is None)
        # No objective is zero beside the product of the largest entries of x and of the gradient.
        is_small = abs(objective) < ROOT_ROUNDING * point.size * point.force * point.x.size
        rounding = point.objective_noise() if is_small else 0.0
        may_vanish = self._start is not None or self._is_violated(point, tol)
        rounding = max(rounding, self._remnant if may_vanish else 0.0)
        is_zero = abs(objective) <= rounding
        if not is_zero:
            error += EPS * (np.abs(point.y) @ point.row_terms)  # Ax − b is only known so well
        enough = allowed_gap(objective, tol, rounding) - error
        gap = _least(duality_gaps(point, iterations, leeway, is_zero=is_zero), enough)
        if gap <= enough:
            values = (
                objective if x is point.x else model.value(x)
                for x in feasible_points(point, iterations, leeway, is_zero=is_zero)
            )
            gap = max(gap, _least((value - objective for value in values), enough))
        return gap_residual(gap + error, objective, rounding)

    @functools.cached_property
    def _remnant(self) -> float:
        """The objective at what rounding leaves of a first step, if zero is feasible and free."""
        model = self.model
        if self._violation_at_zero < math.inf:
            return 0.0
        origin = model.projected(np.zeros(model.columns.size))
        if origin.any() or model.value(origin) != 0:
            return 0.0
        lengths = 1 / model.penalties.tied(model.columns) ** 2
        descent = Point(model, origin, np.zeros(model.b.size)).descent
        step = model.penalties.prox(lengths * descent, lengths)
        # A set or a slope gives the data a size, and a start beyond that must loosen nothing.
        slope = np.max(np.abs(step) * model.columns) or math.inf
        reach = min(self._least_datum, slope) / model.columns
        start = step if self._start is None else self._start
        remnant = SUM_ROUNDING * start.clip(-reach, reach)
        value = model.value(model.penalties.prox(remnant, origin))
        return abs(value) if math.isfinite(value) else 0.0

    def _swamps_the_data(self, point: Point) -> bool:
        """Tell whether x is so large that its rounding could hide a contradiction in the data."""
        stated = self._least_datum if self._least_datum < math.inf else 0.0
        return (
            max(self._violation_at_zero, stated) < np.max(point.row_noise / self.model.rows) / SHORT
        )

    @functools.cached_property
    def _violation_at_zero(self) -> float:
        """That of the point of the sets which is nearest to zero, or infinity if it has none."""
        model = self.model
        nearest = model.projected(np.zeros(model.columns.size))
        violation = model.A.product(nearest) - model.b if nearest.any() else model.b
        return float(np.max(np.abs(violation) / model.rows)) or math.inf

    def _is_all_error(self, point: Point, tol: float) -> bool:
        """Tell whether zero is feasible and as good as x, and x is violated beside its own size."""
        model = self.model
        if self._violation_at_zero < math.inf:
            return False
        origin = model.projected(np.zeros(point.x.size))
        as_good = model.value(origin) <= point.objective + allowed_gap(point.objective, tol)
        return as_good and self._is_violated(point, tol)

    def _is_violated(self, point: Point, tol: float) -> bool:
        """Tell whether the violation is large beside all of x, as it is if x is only error."""
        return bool(np.max(np.abs(point.violation) / self.model.rows) > tol * point.size)

    def _row_error(self, point: Point) -> float:
        """Return the largest violation of a row, relative to its own terms."""
        violation = np.maximum(np.abs(point.violation) - point.row_noise, 0.0)
        # Where all terms vanish at the optimum, the smallest datum gives the scale.
        least = np.clip(self._least_datum, RANK_ROUNDING * point.size, point.size)
        floor = np.minimum(least * self.model.rows, self.model.stated)
        return float(np.max(violation / (point.row_terms + floor)))

    @functools.cached_property
    def _least_datum(self) -> float:
        """The least entry of b, or size of a set, in the model's units."""
        model = self.model
        data = [np.abs(model.b) / model.rows]
        for penalty in model.penalties.each:
            columns = penalty.part(model.columns)
            for name in ("lower", "upper"):
                data.append(np.abs(getattr(penalty.term, name, 0.0) * columns).ravel())
            data.append(np.ravel(getattr(penalty.term, "radius", 0.0)) * columns.mean())
        sizes = np.concatenate(data)
        sizes = sizes[sizes < math.inf]
        computed_zero = RANK_ROUNDING * min(sizes.max(), 1.0)
        return float(sizes.min(initial=math.inf, where=sizes > computed_zero))


def _least(bounds: Iterable[float], enough: float) -> float:
    """Return the least of some bounds, but look no further than one that is enough."""
    least = math.inf
    for bound in bounds:
        if (least := float(np.fmin(least, bound))) <= enough:
            break
    return least
