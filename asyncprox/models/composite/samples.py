"""A composite problem as samples."""

from typing import Any, cast

import numpy as np
import scipy.sparse

from asyncprox.engine.order import BlockOrder, Order
from asyncprox.engine.protocol import Context, Updates
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import PROX
from asyncprox.kernels.models import samples as kernels
from asyncprox.kernels.prox.entrywise import Entrywise, shrink
from asyncprox.kernels.rounding import TINY
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.schedules.chunks import ANTICIPATE, Chunking
from asyncprox.kernels.schedules.updates import STAGE, Stages
from asyncprox.kernels.sizes import TILE_ENTRIES
from asyncprox.kernels.smooth.losses import Targets
from asyncprox.memory import aligned_matrix, require_memory, scratch
from asyncprox.problems.composite import Composite
from asyncprox.smooth.losses import LinearLoss
from asyncprox.smooth.matrices import sparse_lines


def require_samples(problem: Any) -> LinearLoss:
    """Return a problem's loss, or raise an error that says why it has no samples to update."""
    instead = "use BlockMethod, which updates blocks of x"
    if not isinstance(problem, Composite):
        raise TypeError(f"SampleMethod needs a Composite, not a {type(problem).__name__}")
    loss = problem.smooth
    if not isinstance(loss, LinearLoss) or loss.matrix_free:
        raise ValueError(
            "SampleMethod needs a sum over samples, such as LeastSquares or Logistic on a matrix, "
            f"which this {type(loss).__name__} is not; {instead}"
        )
    if loss.target.size > len(loss.target):
        raise ValueError(f"SampleMethod needs one target for each sample; {instead}")
    for prox, _ in problem.terms(loss.shape[0]):
        if prox.separable != "entries":
            raise ValueError(
                f"SampleMethod needs an entrywise penalty, not {type(prox).__name__}; {instead}"
            )
    return loss


def sample_updates(samples: kernels.Samples, propose: Closure, order: Order, seed: int) -> Updates:
    """Return the updates of a method with this `Stages.propose`. A sample counts as a block."""
    count = samples.lipschitz.size
    entries = samples.matrix.data.size + count
    return Updates(
        stages=Stages(
            read=STAGE.bind(kernels.read, samples),
            prepare=STAGE.bind(kernels.prepare, samples),
            propose=propose,
            write=STAGE.bind(kernels.write, samples),
        ),
        order=BlockOrder(order, count, seed),
        colours=np.zeros(count, np.int64),
        reveal=STAGE.bind(kernels.reveal, samples),
        chunking=Chunking(
            size=1 + TILE_ENTRIES * count // samples.table.shape[1] // entries,
            anticipate=ANTICIPATE.bind(kernels.anticipate, samples),
            writes=samples.writes,
        ),
    )


def _nonzero_rows(loss: LinearLoss) -> Any:
    """Return A as a CSR array that stores no zero. It may share the user's memory."""
    if isinstance(loss.A, float):
        matrix = loss.A * scipy.sparse.eye_array(len(loss.target), format="csr")
    elif isinstance(loss.A, np.ndarray):  # SciPy would look for the zeros far more slowly
        count, size = loss.A.shape
        index = np.int32 if loss.A.size <= np.iinfo(np.int32).max else np.int64
        columns = np.arange(size, dtype=index)
        parts = loss.A.ravel(), np.tile(columns, count), size * np.arange(count + 1, dtype=index)
        matrix = scipy.sparse.csr_array(parts, loss.A.shape)
    else:
        matrix = scipy.sparse.csr_array(loss.A)
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return matrix


def _lipschitz(loss: LinearLoss, matrix: Any) -> Array:
    """Return the constant of each ∇fᵢ. It is positive, so that an update may divide by it."""
    squares = np.square(matrix.data, dtype=np.float64)
    lengths = scipy.sparse.csr_array((squares, matrix.indices, matrix.indptr), matrix.shape).sum(1)
    if loss.sample_weight is not None and loss.curvature > 0:
        lengths *= loss.sample_weight / loss.sample_weight.max()
    return np.maximum(loss.curvature * lengths, TINY)


def bind_samples(loss: LinearLoss, memory: int, shared: int, context: Context) -> kernels.Samples:
    """Return a loss as samples with ``memory`` floats each, and ``shared`` arrays like x."""
    matrix = _nonzero_rows(loss)
    count, size = matrix.shape
    slots = context.executor.slots
    width = kernels.SHARED + shared
    room = width * int(np.diff(matrix.indptr).max())
    floats = size * width + count * memory + 2 * slots * room
    require_memory(8 * floats, "SampleMethod", "Lower memory, shared or the delay.")
    table = aligned_matrix(size, width)
    touching = np.bincount(matrix.indices, minlength=size)
    np.divide(1.0, touching, out=table[:, kernels.SHARE], where=touching > 0)
    bound = loss.bind_loss()
    return kernels.Samples(
        matrix=sparse_lines(matrix),
        loss=bound,
        targets=cast(Targets, bound.derivative.frame).values,
        lipschitz=_lipschitz(loss, matrix),
        memory=np.zeros((count, memory)),
        table=table,
        pool=context.pool.state,
        derivatives=np.zeros(count),
        writes=np.zeros(2 * STRIDE, np.int64),
        read_at=np.zeros(slots * STRIDE, np.int64),
        copies=scratch(slots, room, 1)[..., 0],
        changes=scratch(slots, room, 1)[..., 0],
    )


def bind_prox(problem: Composite, size: int) -> Closure:
    """Return the penalty's `SAMPLE_PROX`."""
    terms = problem.terms(size)
    proxes = [prox.bind((entries.size,)) for prox, entries in terms]
    weights = cast(Entrywise, proxes[0].frame)
    if len(terms) == 1 and proxes[0]._kernel is shrink and weights.uniform:
        return kernels.SAMPLE_PROX.bind(kernels.elastic_prox, weights)
    term, offset = np.zeros((2, size if len(terms) > 1 else 0), np.int64)
    for number, (_, entries) in enumerate(terms if term.size else ()):
        term[entries] = number
        offset[entries] = np.arange(entries.size)
    frame = kernels.Terms(proxes=PROX.table(proxes), term=term, offset=offset)
    return kernels.SAMPLE_PROX.bind(kernels.entrywise_prox, frame)
