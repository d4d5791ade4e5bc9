"""Problems of many blocks, tied together by a linear constraint."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from asyncprox import checks
from asyncprox.errors import warn
from asyncprox.kernels.frames import Array
from asyncprox.memory import require_memory
from asyncprox.problems.base import Problem
from asyncprox.problems.stack import Stack, stored_entries
from asyncprox.prox.base import Prox, Shape
from asyncprox.prox.entrywise import Zero
from asyncprox.prox.parameters import check_shape, settle
from asyncprox.smooth import matrices
from asyncprox.smooth.base import Smooth
from asyncprox.smooth.convexity import is_semidefinite, least_eigenvalue, made_semidefinite
from asyncprox.smooth.operators import Operator
from asyncprox.smooth.quadratic import Quadratic

_Built = TypeVar("_Built")
_COPIES = 4  # of x and of b: the fewest that any method holds


@dataclass(frozen=True, eq=False)
class Block:
    """One unknown xⱼ of a `Constrained` problem, with the cost smooth(xⱼ) + prox(xⱼ).

    Parameters
    ----------
    A : (m, n) dense or sparse, a linear operator, or a number
        The block adds A xⱼ to the constraint. A number is a multiple of the identity. An
        operator has ``shape``, ``matvec`` and ``rmatvec``, as SciPy's and PyLops's do.
    prox
        An operator from `asyncprox.prox`.
    smooth
        A term from `asyncprox.smooth`.
    """

    A: Any
    prox: Any = None
    smooth: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.prox, Prox | None):
            raise TypeError(f"prox must be an operator such as prox.L1(1.0), not {self.prox!r}")
        _check_smooth(self.smooth)
        settle(self, A=matrices.checked_map("A", self.A), prox=self.prox or Zero())


@dataclass(frozen=True, eq=False)
class Constrained(Problem):
    """Minimise Σ (smoothⱼ + proxⱼ)(xⱼ) + smooth(x) subject to Σ Aⱼxⱼ = b.

    The multipliers y of a result are those of the Lagrangian objective + ⟨y, Σ Aⱼxⱼ − b⟩. State
    l ≤ Ax ≤ u as Ax − s = 0, with the slack block ``Block(-1, prox=prox.Box(l, u))``.

    Parameters
    ----------
    blocks
        A list of `Block`.
    b : (m,) or (m, k)
        Block j's unknown has shape (nⱼ,) or (nⱼ, k), where nⱼ counts the columns of Aⱼ.
    smooth
        A term that couples the blocks. Its x is all their unknowns, stacked along the first axis.

    Notes
    -----
    Solvers work in float64, on a copy of the matrices. The result is float32 if b and every
    matrix are.
    """

    blocks: Sequence[Block]
    b: Any
    smooth: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.blocks, Sequence):
            raise TypeError(f"blocks must be a list of Block, not {type(self.blocks).__name__}")
        if not self.blocks:
            raise ValueError("blocks is empty")
        settle(self, blocks=tuple(self.blocks), b=checks.dense("b", self.b, (1, 2)))
        fitted: set[tuple[int, Shape]] = set()
        for j, block in enumerate(self.blocks):
            self._check_block(f"blocks[{j}]", block, fitted)
        _check_smooth(self.smooth)
        unknowns = sum(math.prod(self.shape_of(block)) for block in self.blocks)
        stored = sum(np.size(block.A) for block in self.blocks)
        require_memory(
            8.0 * (_COPIES * (unknowns + self.b.size) + stored),
            f"A constrained problem with {unknowns} unknowns",
            "Solve for fewer columns of b at a time, or make A sparse.",
        )
        if self.smooth is not None and self.smooth.shape is not None:
            stacked = (self.spans[-1].stop, *self.b.shape[1:])
            check_shape("smooth, which couples the blocks,", self.smooth.shape, stacked)

    @functools.cached_property
    def stack(self) -> Stack:
        """The blocks' matrices side by side."""
        if self.matrix_free:
            raise ValueError(
                "this method needs the entries of every block's A, and one is a large operator "
                "without short rows; use PrimalDual, or name no method"
            )
        return Stack([block.A for block in self.blocks], len(self.b), self.stacked_shape[1])

    @functools.cached_property
    def matrix_free(self) -> bool:
        """Whether some block's A is known by its products alone."""
        return any(isinstance(block.A, Operator) for block in self.blocks)

    @property
    def convex(self) -> bool:
        """Whether every prox term is convex."""
        return all(block.prox.convex for block in self.blocks)

    @functools.cached_property
    def spans(self) -> list[slice]:
        """Each block's rows in the stacked unknown."""
        ends = itertools.accumulate((self.shape_of(block)[0] for block in self.blocks), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def stacked_shape(self) -> tuple[int, int]:
        """The shape of all unknowns, one below the other. A vector is one column."""
        return self.spans[-1].stop, math.prod(self.b.shape[1:])

    @functools.cached_property
    def dtype(self) -> np.dtype[Any]:
        """The type of the solution."""
        kinds = {block.A.dtype for block in self.blocks if not isinstance(block.A, float)}
        return np.result_type(self.b.dtype, *kinds)

    @functools.cached_property
    def work(self) -> float:
        terms = [self.smooth, *(block.smooth for block in self.blocks)]
        size, columns = self.stacked_shape
        rows = len(self.b)
        entries = sum(stored_entries(block.A, rows) for block in self.blocks)
        per_column = 4.0 * entries + 10.0 * (size + rows)
        return per_column * columns + sum(term.work for term in terms if term is not None)

    @functools.cached_property
    def nonconvex_quadratic(self) -> str | None:
        """The name of a `Quadratic` term that is not convex, if there is one."""
        for j, term in enumerate([*(block.smooth for block in self.blocks), self.smooth]):
            if isinstance(term, Quadratic) and not is_semidefinite(term.P):
                return f"blocks[{j}].smooth" if j < len(self.blocks) else "smooth"
        return None

    def renewed(self) -> Self:
        """Return the problem for one solve, or raise unless its quadratic terms are convex."""
        problem = super().renewed()
        if problem.nonconvex_quadratic:
            blocks = [
                dataclasses.replace(block, smooth=_convexified(f"blocks[{j}].smooth", block.smooth))
                for j, block in enumerate(problem.blocks)
            ]
            smooth = _convexified("smooth", problem.smooth)
            return dataclasses.replace(problem, blocks=blocks, smooth=smooth)
        return problem

    def derived(self, build: Callable[["Constrained"], _Built]) -> _Built:
        """Return ``build(self)``, which the parts of a solve share."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return self._derived[build]

    @functools.cached_property
    def _derived(self) -> dict[Any, Any]:
        return {}

    def shape_of(self, block: Block) -> Shape:
        """Return the shape of a block's unknown."""
        return (len(self.b) if isinstance(block.A, float) else block.A.shape[1], *self.b.shape[1:])

    def value(self, x: Array) -> float:
        """Return the objective at the stacked x, without the terms that are sets."""
        total = 0.0 if self.smooth is None else self.smooth._value(x)
        for block, span in zip(self.blocks, self.spans, strict=True):
            part = x[span]
            total += 0.0 if block.prox.is_indicator else block.prox._value(part)
            total += 0.0 if block.smooth is None else block.smooth._value(part)
        return total

    def unstack(self, x: Array, y: Array) -> tuple[list[Array], Array]:
        """Return copies of the blocks of the stacked x, and of y, in the user's shapes and type."""
        dtype = self.dtype
        with np.errstate(over="ignore"):
            x = x.reshape(-1, *self.b.shape[1:]).astype(dtype)
            y = y.astype(dtype)
        return [x[span] for span in self.spans], y.reshape(self.b.shape)

    def _check_block(self, name: str, block: Any, fitted: set[tuple[int, Shape]]) -> None:
        if not isinstance(block, Block):
            raise TypeError(f"{name} must be a Block, not {type(block).__name__}")
        if not isinstance(block.A, float) and block.A.shape[0] != len(self.b):
            raise ValueError(f"{name}.A has {block.A.shape[0]} rows, but b has {len(self.b)}")
        shape = self.shape_of(block)
        if block.smooth is not None and block.smooth.shape is not None:
            check_shape(f"{name}.smooth", block.smooth.shape, shape)
        if (id(block.prox), shape) not in fitted:
            fitted.add((id(block.prox), shape))
            try:
                block.prox.bind(shape)
            except ValueError as error:
                raise ValueError(f"{name}.prox: {error}") from None


def require_constrained(problem: Any, method: str) -> None:
    """Raise unless the problem is `Constrained`."""
    if not isinstance(problem, Constrained):
        raise TypeError(
            f"{method} needs a Constrained problem, not a {type(problem).__name__}; "
            "use SAPALM or PALM, or ARock for a fixed point"
        )


def _convexified(name: str, term: Any) -> Any:
    """Return a smooth term, or a `Quadratic` without the defect that rounding has left in it."""
    if not isinstance(term, Quadratic) or is_semidefinite(term.P):
        return term
    least = least_eigenvalue(term.P)
    defect = f"{name} has a P that is not positive semidefinite"
    defect += "" if math.isnan(least) else f" (its least eigenvalue is {least:.3g})"
    if (matrix := made_semidefinite(term.P)) is None:
        raise ValueError(f"{defect}, so the problem is not convex")
    warn(f"{defect}. Rounded data explain that, so a semidefinite P near it is used.")
    return Quadratic(matrix, term.q)


def _check_smooth(smooth: Any) -> None:
    if not isinstance(smooth, Smooth | None):
        raise TypeError(f"smooth must be a term such as smooth.LeastSquares(A, b), not {smooth!r}")
