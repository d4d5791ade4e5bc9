"""The proximal map of an image's total variation, by accelerated projected ascent on its dual.

The prox of v is v + div q, for the field q, of length at most λ at each pixel, that makes it
shortest (Beck and Teboulle, 2009). The answer is a running mean of those images, whose duality
gap closes much faster than the last one's.

A field is an array of shape (2, rows + 1, columns + 1): the parts down and across, each behind a
first row and column of zeros, so that the divergence needs no test for the border.
"""

import math

import numpy as np

from asyncprox.kernels.acceleration.momentum import extrapolated, momentum_weight
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.square import square
from asyncprox.kernels.prox.entrywise import clamp
from asyncprox.kernels.rounding import EPS, SUM_ROUNDING

_STEP = 1 / 8  # the squared norm of the gradient operator is below 8
_BETWEEN_GAPS = 10  # iterations; a gap costs about one
# The pixels that a call visits: at least 0.2 ms of work, which costs a solve little and serves a
# small image well, and at most 0.2 s, so that Ctrl-C and time limits are heard.
_LEAST_VISITS, _MOST_VISITS = 1e5, 1e8
_LONGEST_EXTENSION = 250  # iterations; a solve that is slow for other reasons must not pay more
# A call on a new image cuts its gap fivefold, so that its error is below its move. An image is
# new if it doubles the gap. On an old one the ascent goes on for an eighth longer, which removes
# about a fifth of the error. Either way a solve's residual shows how inexact the prox still is.
_REDUCTION = 0.2
_NEW_IMAGE = 2.0
_EXTENSION = 1 / 8


class ImageVariation(Frame):
    """A multiple of the total variation, and where the next call starts. It serves one block."""

    weight: float
    isotropic: bool
    bound: float  # the last λ
    field: Array  # q
    ahead: Array  # its extrapolation
    image: Array  # the last answer
    momentum_age: int  # iterations since the image was new
    gap: float  # the least since then, over λ
    error: float  # the last answer's gap over its objective, or 0 at the level of rounding


@fast_kernel
def _image_row(v: Array, field: Array, i: int, out: Array) -> None:
    """Write row i of v + div q, and its last pixel once more."""
    given = v[i]
    above = field[0, i, 1:]
    below = field[0, i + 1, 1:]
    across = field[1, i + 1]
    right = across[1:]
    for j in range(given.size):
        out[j] = given[j] + ((below[j] - above[j]) + (right[j] - across[j]))
    out[given.size] = out[given.size - 1]


@fast_kernel
def _ascend(
    v: Array, field: Array, ahead: Array, mean: Array, rows: Array, bound: float, isotropic: bool,
    momentum: float, share: float,
) -> None:  # fmt: skip
    """Take one step from the extrapolated field ``ahead``, in a single pass over the image."""
    height, width = v.shape
    _image_row(v, ahead, 0, rows[0])
    for i in range(height):
        here = below = rows[i & 1]
        if i + 1 < height:
            below = rows[~i & 1]
            _image_row(v, ahead, i + 1, below)
        right = here[1:]
        average = mean[i]
        down, across = field[0, i + 1, 1:], field[1, i + 1, 1:]
        next_down, next_across = ahead[0, i + 1, 1:], ahead[1, i + 1, 1:]
        for j in range(width):
            average[j] += share * (here[j] - average[j])
        for j in range(width):
            a = next_down[j] + _STEP * (below[j] - here[j])
            b = next_across[j] + _STEP * (right[j] - here[j])
            if isotropic:
                factor = bound / max(math.sqrt(a * a + b * b), bound)
                a, b = factor * a, factor * b
            else:
                a, b = clamp(a, -bound, bound), clamp(b, -bound, bound)
            next_down[j] = extrapolated(a, down[j], momentum)
            next_across[j] = extrapolated(b, across[j], momentum)
            down[j], across[j] = a, b


@fast_kernel
def variation(u: Array, isotropic: bool) -> float:
    """Return the sum of the lengths of an image's gradients."""
    height, width = u.shape
    total = 0.0
    for i in range(height):
        here = u[i]
        right = u[i, 1:]
        below = u[min(i + 1, height - 1)]
        for j in range(width - 1):
            a = below[j] - here[j]
            b = right[j] - here[j]
            total += math.sqrt(a * a + b * b) if isotropic else abs(a) + abs(b)
        total += abs(below[width - 1] - here[width - 1])
    return total


@fast_kernel
def _objective(v: Array, u: Array, bound: float, isotropic: bool) -> float:
    given = v.ravel()
    answer = u.ravel()
    squares = 0.0
    for i in range(given.size):
        squares += square(answer[i] - given[i])
    return 0.5 * squares + bound * variation(u, isotropic)


@fast_kernel
def _moments(v: Array) -> tuple[float, float, float]:
    """Return a vector's mean, its ℓ1 norm, and half its squared distance from the mean."""
    total = size = squares = 0.0
    for i in range(v.size):
        total += v[i]
        size += abs(v[i])
    mean = total / v.size
    for i in range(v.size):
        squares += square(v[i] - mean)
    return mean, size, 0.5 * squares


@fast_kernel
def _dual_objective(v: Array, field: Array, centre: float) -> float:
    """Return the lower bound that a field proves, ‖v‖²/2 − ‖v + div q‖²/2."""
    total = 0.0  # div q sums to 0, so centring v changes only the rounding
    for i in range(v.shape[0]):
        given = v[i]
        above = field[0, i, 1:]
        below = field[0, i + 1, 1:]
        across = field[1, i + 1]
        right = across[1:]
        for j in range(given.size):
            divergence = (below[j] - above[j]) + (right[j] - across[j])
            total -= divergence * ((given[j] - centre) + 0.5 * divergence)
    return total


@kernel
def _rescale(source: Array, factor: float, offset: float, out: Array) -> None:
    given = source.ravel()
    result = out.ravel()
    for i in range(given.size):
        result[i] = factor * given[i] + offset


@kernel
def denoise_image(term: ImageVariation, x: Array, step: float, row: int, column: int) -> None:
    """Replace a whole image by a closer estimate of its prox, or by NaN if it is not finite."""
    centre, size, flat = _moments(x.ravel())  # flat is the objective of the constant image
    bound = step * term.weight
    isotropic = term.isotropic
    term.error = 0.0
    if not math.isfinite(size):
        x.fill(math.nan)
        return
    if 4.0 * bound <= EPS * size / x.size:  # no pixel can move further than that
        return

    field = term.field
    ahead = term.ahead
    mean = term.image
    rows = np.empty((2, x.shape[1] + 1))
    if bound != term.bound:
        _rescale(field, bound / term.bound, 0.0, field)
        _rescale(ahead, bound / term.bound, 0.0, ahead)
        term.bound = bound
    objective = min(_objective(x, mean, bound, isotropic), flat)
    gap = objective - _dual_objective(x, field, centre)
    new = not gap <= _NEW_IMAGE * bound * term.gap
    if new:
        _rescale(field, 1.0, 0.0, ahead)
        _rescale(x, 1.0, 0.0, mean)  # the last answer may be in other units altogether
    first = age = 0 if new else term.momentum_age
    # The mean of many images drifts by their rounding, so a smaller gap may never be reached.
    goal = max(_REDUCTION * gap, SUM_ROUNDING * objective) if new else math.inf
    least = max(_LEAST_VISITS / x.size, min(_EXTENSION * first, _LONGEST_EXTENSION))

    while (age - first) * x.size < _MOST_VISITS:
        for _ in range(_BETWEEN_GAPS):
            share = 3.0 / (age + 3.0)  # so the k-th image has a weight of about k²
            _ascend(x, field, ahead, mean, rows, bound, isotropic, momentum_weight(age), share)
            age += 1
        objective = min(_objective(x, mean, bound, isotropic), flat)
        gap = objective - _dual_objective(x, field, centre)
        rounding = EPS * (100.0 * objective + bound * size)
        term.error = gap / objective if gap > rounding else 0.0
        if term.error == 0.0 or (age - first >= least and gap <= goal):
            break

    if objective == flat:  # as it is at large λ, where the mean would never get flat enough
        x.fill(centre)
    else:
        _rescale(mean, 1.0, 0.0, x)
    term.momentum_age = age
    term.gap = gap / bound if new else min(gap / bound, term.gap)
