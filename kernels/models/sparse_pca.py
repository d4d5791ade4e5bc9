"""An epoch of sparse PCA on the loadings alone, given products with the covariance C = AᵀA.

For loadings X with unit rows, the best scores are U = AXᵀM, where M = (XXᵀ + Λ)⁻¹ and the diagonal
Λ comes from the penalty. The update of the loadings needs only UᵀA = M·XC and UᵀU = M·XCXᵀ·M, so U
is never formed. Tasks take a group of components or a strip of columns. Both are cut by the
problem's size alone, so no bit depends on the workers.
"""

import math

from asyncprox.kernels.acceleration.momentum import extrapolated, momentum_weight
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.fortran import routine
from asyncprox.kernels.linalg.products import combine_rows
from asyncprox.kernels.linalg.square import square
from asyncprox.kernels.linalg.vectors import reshaped
from asyncprox.kernels.linalg.views import segment
from asyncprox.kernels.models.factorization.factor import copy_tile, zeros
from asyncprox.kernels.rounding import RANK_ROUNDING

#: The rows of a strip's report: each component's squared move, squared size and overshoot.
MOVE, SIZE, OVERSHOOT = range(3)
LANES = 8  # of a vector, whose dense arithmetic takes as long as one listed non-zero
# A squared sine between loadings below which M, applied twice, would make rounding into scores.
_DEPENDENT = 1e-4
_UPPER = ord("U")  # the lower triangle, as C stores it
_dpotrf = routine("lapack", "dpotrf")
_dpotri = routine("lapack", "dpotri")


class Rows(Frame):
    """A matrix, with a list of the non-zeros of each row that has few."""

    values: Array  # (rank, columns)
    counts: Array  # (rank,) a count beyond the lists' length marks a dense row
    indices: Array  # (rank, longest list), like the next
    entries: Array
    groups: Array  # edges of the rows


@kernel
def _list_non_zeros(rows: Rows, c: int) -> None:
    row, indices, entries = rows.values[c], rows.indices[c], rows.entries[c]
    count = 0
    for j in range(row.size):
        if count == indices.size:
            count += 1
            break
        indices[count] = j
        count += row[j] != 0.0
    for i in range(min(count, indices.size)):
        entries[i] = row[indices[i]]
    rows.counts[c] = count


@kernel
def list_non_zeros(rows: Rows, group: int, worker: int) -> None:
    """The `TASK` that lists the non-zeros of a group of rows."""
    for c in range(rows.groups[group], rows.groups[group + 1]):
        _list_non_zeros(rows, c)


@fast_kernel
def _dot(rows: Rows, c: int, other: Array) -> float:
    row, indices, entries = rows.values[c], rows.indices[c], rows.entries[c]
    total = 0.0
    if LANES * rows.counts[c] > row.size:
        for j in range(row.size):
            total += row[j] * other[j]
    else:
        for i in range(rows.counts[c]):
            total += entries[i] * other[indices[i]]
    return total


class StoredProduct(Frame):
    rows: Rows
    matrix: Array  # (columns, columns) of float32 or float64
    bands: Array  # edges of the columns
    out: Array
    scratch: Array  # (workers, largest group * widest band)


@fast_kernel
def _add_lines(rows: Rows, c: int, matrix: Array, start: int, total: Array) -> None:
    """Add row c's product with a band, four lines at a time so that their loads overlap."""
    weights, lines, count = rows.entries[c], rows.indices[c], rows.counts[c]
    for i in range(0, count - 3, 4):
        a = segment(matrix, lines[i], start, total.size)
        b = segment(matrix, lines[i + 1], start, total.size)
        d = segment(matrix, lines[i + 2], start, total.size)
        e = segment(matrix, lines[i + 3], start, total.size)
        wa, wb, wd, we = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(total.size):
            total[j] += wa * a[j] + wb * b[j] + wd * d[j] + we * e[j]
    for i in range(count - count % 4, count):
        weight = weights[i]
        line = segment(matrix, lines[i], start, total.size)
        for j in range(total.size):
            total[j] += weight * line[j]


@kernel
def multiply(job: StoredProduct, index: int, worker: int) -> None:
    """The `TASK` that multiplies a group of rows by a band of the matrix."""
    rows, matrix = job.rows, job.matrix
    band, group = divmod(index, rows.groups.size - 1)
    first, last = rows.groups[group], rows.groups[group + 1]
    start, stop = job.bands[band], job.bands[band + 1]
    sums = zeros(job.scratch, worker, last - first, stop - start)
    unlisted = 0
    for c in range(first, last):
        unlisted += rows.counts[c] > rows.indices.shape[1]
    if unlisted:
        thin = reshaped(rows.values, first, last - first, matrix.shape[0])
        combine_rows(thin, matrix, sums, start, stop, 0, matrix.shape[0])
    else:
        for c in range(first, last):
            _add_lines(rows, c, matrix, start, sums[c - first])
    copy_tile(sums, 0, reshaped(job.out, first, last - first, matrix.shape[0]), start, stop - start)


class DiagonalProduct(Frame):
    rows: Rows
    diagonal: Array
    out: Array


@kernel
def add_diagonal(job: DiagonalProduct, c: int, worker: int) -> None:
    """The `TASK` that adds a row's product with a diagonal matrix."""
    row = job.rows.values[c]
    diagonal = job.diagonal
    out = job.out[c]
    for j in range(row.size):
        out[j] += row[j] * diagonal[j]


class Epoch(Frame):
    """The state of the descent. Arrays have one row per component."""

    loadings: Rows  # V between epochs, and X within one
    previous: Array  # V an epoch earlier
    cross: Array  # XC, and after the epoch UᵀA for scores of unit length
    lengths: Array  # (rank,) of the rows that X had before it was scaled
    ridges: Array  # (rank,) the diagonal of Λ
    damping: float  # added to it while the loadings are nearly dependent
    gains: Array  # (rank,) each component's share of `gain`
    overlaps: Array  # (rank, rank) XXᵀ, like the next three
    inverse: Array  # M
    scatter: Array  # XCXᵀ
    scores_gram: Array  # UᵀU
    prox: Closure
    alpha: float
    sweeps: int
    strips: Array  # edges of the columns
    width: int  # of the tiles that a strip is swept in
    reports: Array  # (strips, 3 * rank)
    totals: Array  # (3, rank) their sum
    gain: float  # half the energy less the objective, at X and its best scores
    momentum_age: int  # epochs since momentum restarted
    tiles: Array  # (slots, rank * width) scratch, like the next
    crosses: Array
    weights: Array  # (workers, largest group * rank) scratch
    live: Array  # (slots, 2 * rank) scratch: the packed rows' components, then the reverse


@fast_kernel
def extrapolate(epoch: Epoch, group: int, worker: int) -> None:
    """The first `TASK`: go on along the last move, but not across zero, and scale the rows."""
    rows = epoch.loadings
    weight = momentum_weight(epoch.momentum_age)
    for c in range(rows.groups[group], rows.groups[group + 1]):
        row = rows.values[c]
        old = epoch.previous[c]
        squares = 0.0
        absolute_sum = 0.0
        for j in range(row.size):
            ahead = extrapolated(row[j], old[j], weight)
            ahead = row[j] if ahead * row[j] <= 0.0 else ahead
            old[j] = row[j]
            row[j] = ahead
            squares += ahead * ahead
            absolute_sum += abs(ahead)
        epoch.lengths[c] = math.sqrt(squares)
        epoch.ridges[c] = epoch.alpha * absolute_sum / squares if squares else 1.0
        scale = 1.0 / epoch.lengths[c] if squares else 0.0
        for j in range(row.size):
            row[j] *= scale
        _list_non_zeros(rows, c)


@kernel
def _fill_symmetric(rows: Rows, others: Array, out: Array, group: int) -> None:
    for c in range(rows.groups[group], rows.groups[group + 1]):
        for d in range(c + 1):
            out[c, d] = out[d, c] = _dot(rows, d, others[c])


@kernel
def find_overlaps(epoch: Epoch, group: int, worker: int) -> None:
    _fill_symmetric(epoch.loadings, epoch.loadings.values, epoch.overlaps, group)


@kernel
def find_scatter(epoch: Epoch, group: int, worker: int) -> None:
    _fill_symmetric(epoch.loadings, epoch.cross, epoch.scatter, group)


@kernel
def _factorise(epoch: Epoch, damping: float) -> float:
    """Put the Cholesky factor of M⁻¹ in the place of M, and return its least squared pivot."""
    factor = epoch.inverse
    rank = factor.shape[0]
    epoch.damping = damping
    copy_tile(epoch.overlaps, 0, factor, 0, rank)
    for c in range(rank):
        factor[c, c] += epoch.ridges[c] + damping
    least = 0.0 if _dpotrf((_UPPER, rank, factor, rank, 0)) else math.inf
    for c in range(rank):
        least = min(least, square(factor[c, c]))
    return least


@kernel
def invert(epoch: Epoch, index: int, worker: int) -> None:
    """The `TASK` that finds M."""
    inverse = epoch.inverse
    rank = inverse.shape[0]
    failed = _factorise(epoch, 0.0) < _DEPENDENT and _factorise(epoch, _DEPENDENT) == 0.0
    _dpotri((_UPPER, rank, inverse, rank, 0))
    for c in range(rank):
        for d in range(c + 1):
            inverse[c, d] = inverse[d, c] = math.nan if failed else inverse[c, d]


@kernel
def find_scores_gram(epoch: Epoch, group: int, worker: int) -> None:
    """The `TASK` that finds some rows of UᵀU, and their components' gains."""
    first, last = epoch.loadings.groups[group], epoch.loadings.groups[group + 1]
    rank = epoch.inverse.shape[0]
    half = zeros(epoch.weights, worker, last - first, rank)
    combine_rows(
        reshaped(epoch.inverse, first, last - first, rank), epoch.scatter, half, 0, rank, 0, rank
    )
    for c in range(first, last):
        for d in range(rank):
            epoch.scores_gram[c, d] = 0.0
    rows = reshaped(epoch.scores_gram, first, last - first, rank)
    combine_rows(half, epoch.inverse, rows, 0, rank, 0, rank)
    for c in range(first, last):
        # The ridge charges for the mean of two squared lengths, and the penalty for their product.
        squared_length = max(epoch.scores_gram[c, c], 0.0)
        excess = squared_length / 2.0 - math.sqrt(squared_length) * epoch.lengths[c]
        fitted = (half[c - first, c] + epoch.damping * squared_length) / 2.0
        epoch.gains[c] = fitted + epoch.ridges[c] * excess


@fast_kernel
def _is_zero(row: Array) -> bool:
    total = 0.0
    for j in range(row.size):
        total += abs(row[j])
    return total == 0.0


@kernel
def _sweep_tile(epoch: Epoch, cross: Array, start: int, slot: int) -> None:
    """Run coordinate descent by components.

    Only the rows that are not zero are kept, packed together, so that the others cost little.
    """
    rank, width = cross.shape
    packed = reshaped(epoch.tiles, slot, rank, width)
    live = segment(epoch.live, slot, 0, rank)
    places = segment(epoch.live, slot, rank, rank)
    weights = reshaped(epoch.weights, slot, 1, rank)
    count = 0
    for c in range(rank):
        places[c] = -1
        row = segment(epoch.loadings.values, c, start, width)
        new = packed[count]
        if not _is_zero(row):
            for j in range(width):
                new[j] = row[j]
            places[c] = count
            live[count] = c
            count += 1
    for sweep in range(epoch.sweeps):
        for c in range(rank):
            if sweep and places[c] < 0:
                continue
            place = count if places[c] < 0 else places[c]
            gram = epoch.scores_gram[c]
            target = cross[c]
            new = packed[place]
            step = 1.0 / gram[c] if gram[c] > 0.0 else 0.0
            for i in range(count):
                weights[0, i] = -step * gram[live[i]]
            weights[0, place] = 0.0
            for j in range(width):
                new[j] = step * target[j]
            result = reshaped(packed, place, 1, width)
            combine_rows(weights, packed, result, 0, width, 0, count)
            epoch.prox(result, epoch.alpha * math.sqrt(step), c, start)
            if place == count and not _is_zero(new):
                places[c] = count
                live[count] = c
                count += 1


@fast_kernel
def _write_tile(epoch: Epoch, cross: Array, start: int, slot: int, report: Array) -> None:
    """Store a tile as it is for scores of unit length, and report its move."""
    rank, width = cross.shape
    packed = reshaped(epoch.tiles, slot, rank, width)
    places = segment(epoch.live, slot, rank, rank)
    for c in range(rank):
        length = math.sqrt(max(epoch.scores_gram[c, c], 0.0))
        scale = 1.0 / length if length else 0.0
        target = cross[c]
        out = segment(epoch.cross, c, start, width)
        for j in range(width):
            out[j] = scale * target[j]
        if places[c] < 0:
            continue
        source = packed[places[c]]
        row = segment(epoch.loadings.values, c, start, width)
        old = segment(epoch.previous, c, start, width)
        earlier_length = epoch.lengths[c]
        moved = size = overshoot = 0.0
        for j in range(width):
            new = length * source[j]
            move = new - earlier_length * row[j]
            moved += move * move
            size += new * new
            overshoot -= move * (new - old[j])
        for j in range(width):
            row[j] = length * source[j]
        report[MOVE, c] += moved
        report[SIZE, c] += size
        report[OVERSHOOT, c] += overshoot


@kernel
def update_strip(epoch: Epoch, strip: int, worker: int) -> None:
    """The `TASK` that updates the loadings of a strip of columns."""
    rank = epoch.inverse.shape[0]
    report = zeros(epoch.reports, strip, epoch.totals.shape[0], rank)
    # Where workers outnumber strips, each strip has scratch space rather than each worker.
    slot = strip if epoch.strips.size - 1 <= epoch.tiles.shape[0] else worker
    for start in range(epoch.strips[strip], epoch.strips[strip + 1], epoch.width):
        width = min(epoch.width, epoch.strips[strip + 1] - start)
        x = reshaped(epoch.tiles, slot, rank, width)
        copy_tile(epoch.cross, start, x, 0, width)
        cross = zeros(epoch.crosses, slot, rank, width)
        combine_rows(epoch.inverse, x, cross, 0, width, 0, rank)
        _sweep_tile(epoch, cross, start, slot)
        _write_tile(epoch, cross, start, slot, report)


@kernel
def close(epoch: Epoch, index: int, worker: int) -> None:
    """The last `TASK`: sum the reports, and restart momentum if it has overshot."""
    totals = reshaped(epoch.totals, 0, 1, epoch.totals.size)[0]
    for i in range(totals.size):
        totals[i] = 0.0
    for strip in range(epoch.reports.shape[0]):
        report = epoch.reports[strip]
        for i in range(totals.size):
            totals[i] += report[i]
    gain = overshoot = 0.0
    for c in range(epoch.gains.size):
        gain += epoch.gains[c]
        overshoot += epoch.totals[OVERSHOOT, c]
    fell = gain < epoch.gain * (1.0 - RANK_ROUNDING)
    epoch.momentum_age = 0 if fell or overshoot > 0.0 else epoch.momentum_age + 1
    epoch.gain = gain
