"""The smallest pieces of x that have a prox of their own, and how far each is from optimal."""

import math

from asyncprox.kernels.closures import Closure, Closures
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel


class Pieces(Frame):
    """Runs of consecutive rows, each a window of one proximal term."""

    starts: Array  # (pieces + 1,)
    term: Array  # which closure each piece calls
    offset: Array  # and the row of that term's variable where the piece begins
    unit: Array  # the root of each piece's mean curvature, which makes lengths comparable
    proxes: Closures


class Survey(Frame):
    """A trial step from x on every piece. Lengths are in the pieces' units."""

    pieces: Pieces
    cuts: Array  # the pieces of each task
    x: Array
    gradient: Array
    at_zero: Array  # the gradient at x = 0
    steps: Array
    stepped: Array  # out: where the step lands
    violation: Array  # out: the length of the gradient mapping
    size: Array  # out: the length of x
    slope: Array  # out: the length of the gradient, or of its change since 0 if that is more


class TiledProduct(Frame):
    """out ← matrix·x, a range of rows a task."""

    product: Closure
    cuts: Array
    x: Array
    out: Array


@kernel
def multiply_tile(job: TiledProduct, tile: int, worker: int) -> None:
    """Form one range of rows."""
    job.product(job.x, job.out, job.cuts[tile], job.cuts[tile + 1])


@kernel
def apply_prox(pieces: Pieces, piece: int, x: Array, step: float) -> None:
    """Replace one piece of x by its prox."""
    window = x[pieces.starts[piece] : pieces.starts[piece + 1]]
    pieces.proxes[pieces.term[piece]](window, step, pieces.offset[piece], 0)


@kernel
def survey_tile(survey: Survey, tile: int, worker: int) -> None:
    """Measure one range of pieces."""
    pieces, x, gradient, stepped = survey.pieces, survey.x, survey.gradient, survey.stepped
    for piece in range(survey.cuts[tile], survey.cuts[tile + 1]):
        first, last, step = pieces.starts[piece], pieces.starts[piece + 1], survey.steps[piece]
        for i in range(first, last):
            for c in range(x.shape[1]):
                stepped[i, c] = x[i, c] - step * gradient[i, c]
        apply_prox(pieces, piece, stepped, step)
        move = size = slope = change = 0.0
        for i in range(first, last):
            for c in range(x.shape[1]):
                move += (stepped[i, c] - x[i, c]) ** 2
                size += x[i, c] ** 2
                slope += gradient[i, c] ** 2
                change += (gradient[i, c] - survey.at_zero[i, c]) ** 2
        unit = pieces.unit[piece]
        survey.violation[piece] = math.sqrt(move) / (step * unit)
        survey.size[piece] = math.sqrt(size) * unit
        survey.slope[piece] = math.sqrt(max(slope, change)) / unit
