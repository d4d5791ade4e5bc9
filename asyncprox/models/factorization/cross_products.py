"""Binds the data to the kernels that multiply it by a factor."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.engine.program import Phase, Program
from asyncprox.kernels.frames import Array
from asyncprox.kernels.linalg.sparse_products import SPAN, cut_rows
from asyncprox.kernels.models.factorization import operands, split_products
from asyncprox.kernels.models.factorization.factor import Factor
from asyncprox.kernels.models.factorization.operands import CROSS, PACK, Operand
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.sizes import LINE
from asyncprox.memory import aligned_matrix
from asyncprox.models.factorization.data import Data
from asyncprox.models.factorization.sparse import sparse_rows, stored_parts
from asyncprox.models.factorization.tiling import chunk_edges, part_edges, tile_edges


def scratch(slots: int, size: int, allocate: Callable[[int], Array] = np.empty) -> Array:
    """Return a row of at least ``size`` entries per slot, each on cache lines of its own.

    By default they are left for the workers to fill: zeroing them would be serial work.
    """
    return aligned_matrix(slots, size + -size % LINE, allocate)


def factor_of(values: Array, extrapolated: Array | None = None) -> Factor:
    """Show a matrix with one row per component to the kernels."""
    ahead = values if extrapolated is None else extrapolated
    return Factor(values=values, extrapolated=ahead, version=np.ones(STRIDE, np.int64))


@dataclass(frozen=True)
class TileSizes:
    """The sizes of the products for the tiles of one factor: the left one if ``axis`` is 0."""

    data: Data
    axis: int
    rank: int
    edges: Array
    slots: int
    snapshots: int

    @property
    def other_length(self) -> int:
        return self.data.shape[1 - self.axis]

    @functools.cached_property
    def chunks(self) -> Array:
        return chunk_edges(self.other_length, self.rank)

    @functools.cached_property
    def widest(self) -> int:
        return int(np.diff(self.edges).max())

    def tile_scratch(self) -> Array:
        return scratch(self.slots, self.rank * self.widest)


def bind_operand(sizes: TileSizes, use_singles: Array, pool: Pool) -> tuple[Operand, Array]:
    """Return the data's operand, and where it leaves the energy that it fills in at gaps.

    Snapshots that are packed while ``use_singles[0]`` is set are multiplied in float32, if the
    data bear it.
    """
    data, axis, chunks = sizes.data, sizes.axis, sizes.chunks
    if not data.bears_rounding:
        use_singles = np.array([data.dtype is np.float32 and not data.is_sparse])
    cuts = {"edges": sizes.edges, "chunks": chunks}
    if data.is_sparse:
        operand = _sparse_operand(sizes, use_singles, pool)
    else:
        operand = _dense_operand(sizes, use_singles)
    if data.offset is not None:
        vectors = np.ones(data.shape[0]), data.offset
        centred = operands.Centred(
            inner=operand,
            along_own=vectors[axis],
            along_other=vectors[1 - axis],
            shifts=np.empty((sizes.snapshots, sizes.rank)),
            parts=np.empty((sizes.snapshots, chunks.size - 1, sizes.rank)),
            **cuts,
        )
        operand = Operand(
            pack=PACK.bind(operands.pack_centred, centred),
            cross=CROSS.bind(operands.centred_product, centred),
        )
    if data.gaps is None:
        return operand, np.zeros(0)
    imputed = operands.Imputed(
        inner=operand,
        gaps=sparse_rows(data.gaps if axis == 0 else data.gaps.T.tocsr()),
        tables=_tables(sizes),
        energy=np.zeros(data.shape[axis]),
        **cuts,
    )
    pack = PACK.bind(operands.pack_imputed, imputed)
    return Operand(pack=pack, cross=CROSS.bind(operands.imputed_product, imputed)), imputed.energy


def _dense_operand(sizes: TileSizes, use_singles: Array) -> Operand:
    data, rank, snapshots, chunks = sizes.data, sizes.rank, sizes.snapshots, sizes.chunks
    product = operands.mixed_product if data.bears_rounding else operands.double_product
    product = operands.single_product if data.dtype is np.float32 else product
    length = 0 if product is operands.double_product else sizes.other_length
    dense = operands.Dense(
        data=data.stored,
        edges=sizes.edges,
        chunks=chunks,
        along_rows=(sizes.axis == 0) != data.transposed,
        triangular=data.triangular,
        use_singles=use_singles,
        holds_singles=np.zeros(snapshots, bool),
        singles=np.empty((snapshots, rank, length), np.float32),
        scales=np.empty((snapshots, rank)),
        squares=np.empty((snapshots, chunks.size - 1, rank)),
    )
    pack = operands.pack_dense if length else operands.pack_nothing
    return Operand(pack=PACK.bind(pack, dense), cross=CROSS.bind(product, dense))


def _tables(sizes: TileSizes) -> operands.Tables:
    width = sizes.rank + -sizes.rank % (SPAN // 8)
    return operands.Tables(
        width=width,
        other=scratch(sizes.snapshots, sizes.other_length * width),
        own=scratch(sizes.slots, 0 if sizes.data.gaps is None else sizes.widest * width),
        out=scratch(sizes.slots, sizes.widest * width, np.zeros),
    )


def _sparse_operand(sizes: TileSizes, use_singles: Array, pool: Pool) -> Operand:
    stored = sizes.data.stored
    edges = sizes.edges
    doubles = _tables(sizes)
    along = sizes.data.rows_along(sizes.axis)
    rows = sparse_rows(stored if along is None else along)
    cuts = np.empty((edges.size if along is None else 0, stored.shape[0]), rows.pointers.dtype)
    if along is None:
        spans = itertools.pairwise(stored_parts(stored))
        pool.map(lambda span: cut_rows(rows, edges, cuts, *span), spans)
    views = {name: getattr(doubles, name).view(np.float32) for name in ("other", "own", "out")}
    sparse = operands.Sparse(
        rows=rows,
        edges=edges,
        chunks=sizes.chunks,
        along_rows=along is not None,
        cuts=cuts,
        use_singles=use_singles,
        holds_singles=np.zeros(sizes.snapshots, bool),
        doubles=doubles,
        singles=operands.Tables(width=sizes.rank + -sizes.rank % (SPAN // 4), **views),
    )
    pack = PACK.bind(operands.pack_sparse, sparse)
    return Operand(pack=pack, cross=CROSS.bind(operands.sparse_product, sparse))


class CrossProduct:
    """Computes S·Aᵀ (axis 0) or S·A (axis 1) on the pool, for S of ``rank`` rows.

    Call it with S, or give it a run's ``factors`` and run its phase.

    Attributes
    ----------
    job, phase
        The compiled state, and the tasks that multiply once S is packed.
    filled_energy
        See `bind_operand`.
    """

    def __init__(
        self,
        data: Data,
        axis: int,
        rank: int,
        pool: Pool,
        use_singles: Array | None = None,
        factors: list[Factor] | None = None,
    ) -> None:
        use_singles = np.zeros(1, bool) if use_singles is None else use_singles
        parts = part_edges(data, axis)
        edges = tile_edges(data, axis, rank, -(-pool.workers // (parts.size - 1)))
        tasks = (parts.size - 1) * (edges.size - 1)
        sizes = TileSizes(data, axis, rank, edges, min(pool.workers, tasks), snapshots=1)
        operand, self.filled_energy = bind_operand(sizes, use_singles, pool)
        self._data = data
        self._pool = pool
        self.shape = parts.size - 1, rank, data.shape[axis]
        factors = factors or [factor_of(np.empty((0, 0))) for _ in range(2)]
        own = factors[axis]
        other = factors[1 - axis]
        self.job = split_products.SplitProduct(
            operand=operand,
            other=other,
            own=own,
            chunks=sizes.chunks.size - 1,
            edges=edges,
            parts=parts,
            results=np.empty((0, 0, 0)),
            total=np.empty((0, 0)),
            targets=edges,
            own_tiles=scratch(pool.workers, 0) if data.gaps is None else sizes.tile_scratch(),
            out_tiles=sizes.tile_scratch(),
        )
        self.phase: Phase = (TASK.bind(split_products.multiply, self.job), tasks)

    def _phases(self) -> list[Phase]:
        job = self.job
        pack = TASK.bind(split_products.pack, job)
        chunks = np.arange(job.chunks)
        phases = [(pack, chunks), (pack, chunks + chunks.size), self.phase]
        if self.shape[0] > 1:
            phases.append((TASK.bind(split_products.add_parts, job), self.shape[1]))
        return phases

    @functools.cached_property
    def _program(self) -> Program:
        return Program.of(*self._phases())

    def _point_at(self, other: Array, out: Array) -> None:
        self.job.other.extrapolated = other
        self.job.total = out
        self.job.results = out[None] if self.shape[0] == 1 else np.empty(self.shape)

    def phases(self, other: Array, out: Array) -> list[Phase]:
        """Return the tasks that multiply by whatever ``other`` holds when they run."""
        self._point_at(other, out)
        return self._phases()

    def __call__(self, other: Array, own: Array | None = None, out: Array | None = None) -> Array:
        """Multiply by ``other``. Missing entries are those of its product with ``own``, or 0."""
        job = self.job
        nothing = np.empty((0, 0))
        out = np.empty(self.shape[1:]) if out is None else out
        self._point_at(np.ascontiguousarray(other, np.float64), out)
        job.own.extrapolated = nothing if own is None else own
        self._pool.run(self._program)
        self._pool.bytes_read += self._data.traffic
        job.other.extrapolated = job.total = nothing
        job.results = nothing[None]
        return out
