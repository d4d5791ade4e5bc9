"""Bounds on the optimum from both sides: a point that is feasible, and a dual point that is.

A method's (x, y) is neither. Each is corrected until what is left of its infeasibility is the
rounding error of its own terms. A bound rests on that test alone, and not on how it was reached.
"""

import math
from collections.abc import Iterator

import numpy as np

from asyncprox.certificates.constrained.dual import DualPoint
from asyncprox.certificates.constrained.model import Point, ratio
from asyncprox.certificates.constrained.steps import SHORT, MultiplierStep, ProximalStep
from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import RANK_ROUNDING, SUM_ROUNDING

# Whether a step keeps to the kinks at which x lies, and whether it pins entries. The first way is
# the quickest and tightest if x has found the right kinks, and the second does not depend on that.
# Only the last always has a solution.
_WAYS = (True, True), (False, True), (True, False)


def feasible_points(
    point: Point, iterations: int, leeway: float = 1.0, *, is_zero: bool = False
) -> Iterator[Array]:
    """Yield points near x, in the terms' sets, that meet Ax = b: the cheapest first.

    What is left of the violation may be ``leeway`` times its rounding error, or as much as a
    factorisation leaves. If the objective ``is_zero``, slack has to take up even that.
    """
    model = point.model
    A = model.A
    noise = max(leeway, RANK_ROUNDING / SUM_ROUNDING) * point.row_noise

    def is_met(violation: Array) -> bool:
        return bool(np.all(np.abs(violation) <= noise))

    if is_met(point.violation) and not (is_zero and model.singletons.any()):
        yield point.x
        return
    # Slack takes up the violation of its rows. A term that does not separate is dearer to
    # evaluate, and a set may have no room.
    x, violation = point.x, point.violation
    for kind in ((False, True), (False, False), (True, True)):
        slack = np.zeros(x.size)
        for penalty in model.penalties.each:
            if (penalty.is_set, penalty.term.separable == "entries") == kind:
                slack[penalty.at] = model.singletons[penalty.at]
        if slack.any():
            squares = A.product(slack * A.adjoint(np.ones(violation.size)))
            x = x - slack * A.adjoint(ratio(violation, squares))
            x = model.projected(x) if kind[0] else x
            if is_met(violation := A.product(x) - model.b):
                yield x
                # A user reads such slack off the other unknowns, so that point has to be good too.
                if not (kind[0] or model.singletons.all()) and math.isfinite(model.value(x)):
                    return
                break

    # The first way pays by skipping the columns that kinks hold, which an operator cannot do.
    for kinks, pins in _WAYS[A.matrix_free :]:
        step = ProximalStep(point, noise, iterations, kinks=kinks)
        yield from (current.x for current in step.iterates(pins=pins) if step.is_done(current))


def duality_gaps(point: Point, iterations: int, leeway: float, *, is_zero: bool) -> Iterator[float]:
    """Yield upper bounds on F(x) − min F, the cheapest first."""
    model = point.model
    A = model.A
    noise = leeway * point.column_noise(point.y)
    dual = DualPoint(point, point.y)
    yield dual.gap(noise)
    if is_zero:
        yield dual.gap(noise, scale=0.0)
    if dual.scalings is not None:
        # The multipliers take up the excess of the columns that share no row.
        excess = dual.scalings[0] * (model.curvature == 0)
        if excess.any():
            squares = A.column_terms(np.ones(point.y.size)) ** 2
            yield DualPoint(point, point.y + A.product(ratio(excess, squares))).gap(noise)

    if model.analysis_form is not None:
        yield abs(point.objective - model.analysis_form.lower_bound(point.x, point.y))
    for kinks, pins in _WAYS:
        step = MultiplierStep(point, noise, iterations, kinks=kinks)
        earlier = None
        fall = 0.0
        for current in step.iterates(pins=pins):
            if step.is_done(current):
                yield step.gap(current)
                yield current.dual.gap(step.noise)
                return
            if earlier is not None:
                fall += abs(earlier.gradient @ (current.at - earlier.at)) / 2
                yield current.dual.gap(step.noise)
            earlier = current
    if dual.scalings is None or any(fit.opaque for fit in model.fits):
        # The user's own functions may be too inexact to reach rounding. What remains is an
        # estimate, which stands only if the search has found next to no descent.
        reach = np.abs(point.x) + np.abs(current.at)
        yield step.gap(current) + np.abs(current.gradient) @ reach + fall / SHORT
